"""The central part of a run: it asks the gate, watches the live plant and keeps the record."""

from dataclasses import asdict, replace
from typing import cast

import numpy as np

from loopcert.certificates import check
from loopcert.certificates.region import Region
from loopcert.certificates.storage.history import path_inside
from loopcert.certificates.storage.reading import load_convergence_certificate
from loopcert.errors import InputError
from loopcert.files import load
from loopcert.systems import Loop
from loopcert.systems.matrices import Array, as_vector
from loopcert.training.gate.gate import Decision, Gate, GateHistory
from loopcert.training.gate.monitor import Monitor
from loopcert.training.trainer.directory import JsonObject, RunDirectory
from loopcert.training.trainer.rows import from_rows
from loopcert.training.trainer.settings import Settings

_MOST_LISTED = 100
"""A record lists an equilibrium of up to this many states. A longer one is in the reason, and in the certificate."""


class Supervisor:
    """Each method that takes a `state` takes the live plant's s, and returns the record of what is then in force."""

    loop: Loop
    gate: Gate
    """Both are set by `start` or by `resume`."""

    def __init__(self, settings: Settings, directory: RunDirectory | None) -> None:
        self.settings, self.directory = settings, directory
        self.is_gated = settings.gate != "off"
        self.files: list[str | None] = [None, None, None]  # The loop, its certificate and the live state.

    def _gate(self, state: Array | None = None, resumed: tuple[Decision, GateHistory] | None = None) -> Gate:
        settings = self.settings
        if not self.is_gated:
            return Gate(self.loop, least_radius=0.0, state=state, equilibrium=settings.equilibrium, _resumed=resumed)
        return Gate(
            self.loop,
            level=settings.gate,
            rate=settings.rate,
            cover=settings.cover,
            least_radius=settings.least_radius,
            state=state,
            equilibrium=settings.equilibrium,
            _resumed=resumed,
        )

    def start(self, loop: Loop, state: Array) -> JsonObject:
        """Certify the starting weights."""
        self.loop = loop
        self.gate = self._gate(state=state)
        return self._record(0, self.gate.decision, state)

    def change(self, epoch: int, network: Loop, state: Array) -> JsonObject:
        """Certify the present weights on a changed network."""
        decision = self.gate.change(network.with_weights(self.loop.grnn.weights), state=state)
        return self._record(epoch, decision, state, "-change")

    def judge(self, epoch: int, proposal: Array, state: Array) -> JsonObject:
        """Put in force as much of the proposed weights, given as rows, as the settings allow."""
        weights = from_rows(self.loop.grnn, proposal)
        if self.settings.shared:
            weights = [theta[0] for theta in weights]
        decision = self.gate.propose(weights, state=state, steps=self.settings.horizon, shorten=self.is_gated)
        if not self.is_gated and decision.step == 0 and np.isfinite(proposal).all():
            # A gate with nothing in force hands every proposal back whole.
            self.gate.decision = replace(decision, certificate=None)
            decision = self.gate.propose(weights)
        return self._record(epoch, decision, state)

    def has_left(self, states: Array) -> bool | None:
        """Whether any of these states is outside the ellipsoid in force; `None` if there is none.

        They are states of the nominal loop, so under uncertainty it is the ellipsoid of a piece that holds that.
        """
        proofs = [] if self.gate.certificate is None else self.gate.certificate.parts()
        own = next((proof for proof in proofs if _holds_nominal(cast(Loop, proof.loop))), None)
        return None if own is None else bool(Monitor(own).level(states).max() > 1)

    @property
    def is_plant_live(self) -> bool:
        """Whether the weights in force are proved to converge from the state at the live gate's last decision."""
        return self.settings.gate == "live" and self.gate.certificate is not None and not self.gate.decision.left_region

    def notes(self) -> JsonObject:
        """What `resume` needs, as plain values."""
        decision = self.gate.decision
        return {
            "files": self.files,
            "marks": asdict(self.gate.history),
            "decision": [decision.verdict, decision.spectral_radius],
            "equilibrium": None if decision.certificate is not None else _listed(decision.equilibrium),
        }

    def resume(self, notes: JsonObject) -> None:
        """Go on from the files that `notes` names. They may have changed on disk, so the checker sees them again."""
        assert self.directory is not None
        folder = self.directory.folder
        self.files = notes["files"]
        loop, certificate = notes["files"][:2]
        verdict, radius = notes["decision"]
        self.loop = cast(Loop, load(path_inside(folder, loop)))
        kept = None if certificate is None else load_convergence_certificate(path_inside(folder, certificate))
        if kept is not None and not (answer := check(kept, self.loop)):
            raise InputError(
                f"The run cannot go on, as {folder / certificate} does not hold for {loop}. {answer.reason}"
            )
        if kept is None and "certified" in (verdict, notes["record"]["verdict"]):
            raise InputError(
                f"The run cannot go on, as its checkpoint calls {loop} certified and names no certificate."
            )
        history = GateHistory(**{name: mark for name, mark in notes["marks"].items() if name != "first_outer"})
        point = notes.get("equilibrium") if kept is None else kept.center
        decision = Decision(
            self.loop,
            kept,
            verdict,
            "",
            spectral_radius=radius,
            switching_broke=history.switching_broke,
            left_region=notes["record"].get("left_region") is True,
            equilibrium=None if point is None else as_vector("equilibrium", point, self.loop.plant_states),
        )
        self.gate = self._gate(resumed=(decision, history))

    def _record(self, epoch: int, decision: Decision, state: Array, suffix: str = "") -> JsonObject:
        certificate = decision.certificate
        if self.directory is not None and (decision.loop is not self.loop or epoch == 0):
            live = state if self.settings.gate == "live" and certificate is not None else None
            stem = f"{epoch:06d}{suffix}"
            self.files = self.directory.store(stem, decision.loop, certificate, live, is_new_network=bool(suffix))
        elif self.directory is not None and self.settings.gate == "live" and certificate is not None:
            self.files = [*self.files[:2], self.directory.store_state(f"{epoch:06d}", state)]
        self.loop = cast(Loop, decision.loop)
        in_force = certificate is not None or not self.is_gated
        loop_file, certificate_file, state_file = self.files
        return {
            "epoch": epoch,
            "verdict": decision.verdict,
            "step": decision.step,
            "reason": decision.reason,
            "equilibrium": _listed(decision.equilibrium) if self.loop.plant_states <= _MOST_LISTED else None,
            "reserve": self.gate.history.reserve if self.settings.gate == "live" else None,
            "switching_broke": decision.switching_broke,
            "loop": loop_file if in_force else None,
            "certificate": certificate_file,
            "state": state_file,
            "simulated": None if in_force else loop_file,
            "blamed_nodes": list(decision.nodes),
            "spectral_radius": finite_or_none(decision.spectral_radius),
            "global": certificate is not None and bool(certificate.is_global),
            "mean_radius": None if certificate is None else finite_or_none(Region.of(certificate).mean_radius),
            "rate": None if certificate is None else certificate.rate,
        }


def _listed(point: Array | None) -> list[float] | None:
    return None if point is None else point.tolist()


def _holds_nominal(loop: Loop) -> bool:
    low, high = loop.uncertainty.gain
    return low <= 1 <= high and not loop.uncertainty.delay[1]


def finite_or_none(value: float | None) -> float | None:
    """The number, or `None` where JSON has none."""
    return float(value) if value is not None and np.isfinite(value) else None
