"""Proving a whole training run again: every certificate, and for a live plant every switch."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker import check
from loopcert.certificates.checker.proof import Refused
from loopcert.certificates.checker.rules.region import holds_point
from loopcert.certificates.checker.rules.switching import FULL_RESERVE, covers, reserve_after
from loopcert.certificates.statements.caveats import memory_start, only_sampled
from loopcert.certificates.statements.coverage import difference
from loopcert.certificates.statements.words import counted
from loopcert.certificates.storage.history import CERTIFICATE, CONTROLLER, EPOCHS, History, Record
from loopcert.certificates.storage.reading import load_convergence_certificate
from loopcert.errors import InputError
from loopcert.files import fingerprint, load
from loopcert.files.npz import read_npz
from loopcert.systems import GRNN, AnyLoop, Loop
from loopcert.systems.matrices import Array, as_array, as_box, as_vector


@dataclass(frozen=True)
class RunCheck:
    """`level` is what was proved: `"live"`, `"epoch"` or `"none"`. The run is `valid` if that is all it claims.

    Of its `epochs`, `certified_epochs` ended with weights in force that have a valid certificate.
    """

    valid: bool
    level: str
    reason: str
    epochs: int
    certified_epochs: int = 0

    def __bool__(self) -> bool:
        return self.valid


def check_run(
    folder: str | os.PathLike[str],
    loop: AnyLoop | None = None,
    *,
    visit: Callable[[int, Certificate], None] | None = None,
) -> RunCheck:
    """Check a run directory. With `loop`, also that those are its last weights in force.

    `visit(epoch, certificate)` is called for each epoch whose certificate the checker accepts.
    """
    history = History.read(folder)
    walk = _Walk(history)
    count = len(history.epochs)
    certified = 0
    for epoch, changed, record in history.stages():
        walk.advance(epoch, changed, record)
        if walk.certificate is None or changed:
            continue
        if epoch > 0:
            certified += 1
        if visit is not None:
            visit(epoch, walk.certificate)
    final = history.folder / CONTROLLER
    saved = load(final) if final.exists() else None
    for name, other in ((CONTROLLER, saved), ("The given loop", loop)):
        if other is not None and (walk.loop is None or fingerprint(other) != fingerprint(walk.loop)):
            how = "" if walk.loop is None else f": {difference(walk.loop, other)}"
            walk.faults.append(f"{name} is not the last loop in force{how}.")
    if walk.loop is None:
        walk.faults.append("The run ends with no certified weights in force.")
    elif (exported := history.folder / CERTIFICATE).exists():
        answer = check(load_convergence_certificate(exported), walk.loop)
        if not answer:
            walk.faults.append(f"{CERTIFICATE} does not hold for the last loop in force. {answer.reason}")
    if history.is_torn and saved is not None:  # No cut leaves this: the controller is written after the last line.
        walk.faults.insert(0, f"The run is finished, but the last line of {EPOCHS} is damaged.")
    if walk.faults:
        reason = f"{walk.faults[0]} {certified} of {count} epochs ended with certified weights in force."
        return RunCheck(False, "none", reason, count, certified)
    sentences = _coverage(history, certified)
    if walk.loop is not None and walk.loop.is_uncertain:
        sentences.append("Each certificate covers all of its loop's uncertainty.")
    if walk.loop is not None and (caveat := only_sampled(walk.loop, loop)):
        sentences.append(caveat)
    if walk.memory_caveat:
        sentences.append(walk.memory_caveat)
    if history.settings.get("gate") != "live":
        valid, level = True, "epoch"
        sentences.append("Each is for its weights frozen; nothing is claimed about the switches between them.")
    elif walk.bad_switch is not None:
        valid, level = False, "epoch"
        sentences.insert(0, f"The live guarantee fails, as the switching condition broke {walk.bad_switch}.")
    elif not walk.is_covered:
        valid, level = False, "epoch"
        sentences.insert(
            0, "The live guarantee fails, as the last weights are not proved to converge from the last state."
        )
    else:
        valid, level = True, "live"
        sentences.append(
            "Every switch meets the handover and switching conditions at its recorded state, and the last weights "
            "converge from the last state that is recorded. So the plant converges if no noise acts after that state."
        )
        if older := sum("reserve" not in record for record in history.epochs):
            sentences.append(
                f"In {counted(older, 'epoch')} of format version 1 or 2, switches are held to the older, weaker rule."
            )
        if exits := sum(record.get("left_region") is True for record in history.epochs):
            sentences.append(f"The records say that the state left the region in {counted(exits, 'epoch')} on the way.")
    return RunCheck(valid, level, " ".join(sentences), count, certified)


def _coverage(history: History, certified: int) -> list[str]:
    """Which epochs of a run without faults had certified weights in force."""
    count = len(history.epochs)
    if certified == count:
        sentences = [f"All weights in force over {count} epochs have a valid certificate."]
    else:
        unstable = sum(record["verdict"] == "unstable" for record in history.epochs)
        sentences = [
            f"{certified} of {count} epochs ended with weights in force, each with a valid certificate.",
            f"The other {count - certified} ran in simulation only, and {unstable} of those are recorded as unstable.",
        ]
    if history.start is not None and history.start["certificate"] is None:
        sentences.append("The starting weights have no certificate, and were never in force.")
    if history.is_torn:
        sentences.append(f"The last line of {EPOCHS} is incomplete, and nothing is claimed of its epoch.")
    if count < history.settings["epochs"]:
        sentences.append(f"The run stopped short of {history.settings['epochs']} epochs.")
    return sentences


class _Walk:
    """What is in force, stage by stage, and what has gone wrong so far."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.loop: AnyLoop | None = None
        self.certificate: Certificate | None = None
        self.files: tuple[object, object, bool] | None = None
        self.since = 0
        self.reserve = FULL_RESERVE
        self.first_outer: float | None = np.inf
        """The first certificate's outer radius, until a record of format version 3 comes."""
        self.is_covered = True
        """Whether the weights in force converge from the last state that is recorded."""
        self.faults: list[str] = []
        self.bad_switch: str | None = None
        self.memory_caveat = ""

    def advance(self, epoch: int, changed: bool, record: Record) -> None:
        when = f"after the network changed in epoch {epoch + 1}" if changed else f"at epoch {epoch}"
        files = (record["loop"], record["certificate"], record["verdict"] == "certified")
        is_live = self.history.settings.get("gate") == "live" and self.bad_switch is None
        if "reserve" in record:
            self.first_outer = None
        if files == self.files:
            if is_live and self.certificate is not None and record is self.history.epochs[-1]:
                # Format versions 1 and 2 hold no state after a dropped update, only that of the last switch.
                may_have_left = "reserve" not in record and record.get("left_region") is True
                self.is_covered = not may_have_left and covers(self.certificate, self._live_state(record))
            return
        old_loop, old = self.loop, self.certificate
        self.files = files
        self.certificate = None
        new = (
            None
            if record["certificate"] is None
            else load_convergence_certificate(self.history.path(record["certificate"]))
        )
        if new is not None and record["loop"] == record["certificate"]:  # An epoch's file holds one loop.
            self.loop = new.loop
        else:
            self.loop = None if record["loop"] is None else load(self.history.path(record["loop"]))
        if new is None or self.loop is None:
            if record["verdict"] == "certified" or record["certificate"] is not None:
                self.faults.append(f"The record says certified {when}, but lacks the loop or the certificate.")
            elif self.loop is not None or old_loop is not None:
                self.faults.append(f"The weights in force {when} have no certificate.")
            return
        if not (answer := check(new, None if self.loop is new.loop else self.loop)):
            self.faults.append(f"The certificate {when} is invalid. {answer.reason}")
            return
        self.certificate = new
        self.memory_caveat = self.memory_caveat or memory_start(new, "each certificate")
        if old_loop is not None and not changed and not _same_network(old_loop, self.loop):
            self.faults.append(f"The plant or the graph differs {when}, and no change is recorded.")
        if isinstance(old_loop, Loop) and old_loop.uncertainty != getattr(self.loop, "uncertainty", None):
            self.faults.append(f"The uncertainty differs {when}, which no change of the network explains.")
        if not self._meets_demands(new):
            self.faults.append(
                f"The certificate {when} lacks the rate, covered box or equilibrium that the run demands."
            )
        if is_live:
            if old is None and self.first_outer is not None:
                self.first_outer = new.outer_radius
            steps = (epoch - self.since) * self.history.settings["horizon"]
            try:
                state = self._live_state(record)
                self.reserve = reserve_after(
                    old, new, state, steps, self.reserve, is_change=changed, first_outer=self.first_outer
                )
            except Refused as finding:
                self.bad_switch = f"{when}: {finding}"
        self.since = epoch

    def _live_state(self, record: Record) -> Array:
        path = self.history.path(record.get("state"))
        arrays = read_npz(path)
        if "s" not in arrays:
            raise InputError(f"{path} lacks the array s, the live state.")
        return as_array("s", arrays["s"])

    def _meets_demands(self, certificate: Certificate) -> bool:
        settings, loop = self.history.settings, certificate.loop
        if settings.get("gate") == "off":
            return True
        if settings.get("rate") is not None and not (certificate.rate <= as_array("rate", settings["rate"])).all():
            return False
        point = settings.get("equilibrium")
        if point is not None and not holds_point(certificate, as_vector("equilibrium", point, loop.plant_states)):
            return False
        if settings.get("cover") is None or certificate.is_global:
            return True
        box = as_box("cover", settings["cover"], loop.plant_states, loop.nodes)
        held = certificate.cover
        return held is not None and bool((held[0] <= box[0]).all() and (box[1] <= held[1]).all())


def _same_network(old: AnyLoop, new: AnyLoop) -> bool:
    if not (isinstance(old, Loop) and isinstance(new, Loop) and isinstance(old.controller, GRNN)):
        return False
    try:
        return fingerprint(new.with_weights(old.controller.weights)) == fingerprint(old)
    except InputError:
        return False
