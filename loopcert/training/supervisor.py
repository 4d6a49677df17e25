"""The central part of a run: it asks the gate, watches the live plant and keeps the record."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from loopcert.certificates import check, load_certificate
from loopcert.errors import InputError
from loopcert.files import load
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.training.directory import RunDirectory
from loopcert.training.gate import Decision, Gate, GateHistory
from loopcert.training.gradients import unpack
from loopcert.training.monitor import Monitor
from loopcert.training.settings import Settings
from loopcert.verify.region import Region


class Supervisor:
    """Each method that takes a `state` takes the live plant's s, and returns the record of what is then in force."""

    def __init__(self, settings: Settings, directory: RunDirectory | None) -> None:
        self.settings, self.directory, self.is_gated = settings, directory, settings.gate != "off"
        self.files: list[str | None] = [None] * 3
        self.loop: Any = None

    def _gate(self, **given: Any) -> Gate:
        s = self.settings
        if not self.is_gated:
            return Gate(self.loop, least_radius=0.0, **given)
        return Gate(self.loop, level=s.gate, rate=s.rate, cover=s.cover, least_radius=s.least_radius, **given)

    def start(self, loop: Loop, state: Array) -> dict[str, Any]:
        """Certify the starting weights."""
        self.loop = loop
        self.gate = self._gate(state=state)
        return self._record(0, self.gate.decision, state)

    def change(self, epoch: int, network: Loop, state: Array) -> dict[str, Any]:
        """Certify the present weights on a changed network."""
        decision = self.gate.change(network.with_weights(self.loop.controller.weights), state=state)
        return self._record(epoch, decision, state, "-change")

    def judge(self, epoch: int, proposal: Array, state: Array) -> dict[str, Any]:
        """Put in force as much of the proposed weights, one row a node, as the settings allow."""
        weights = unpack(proposal, self.loop.controller.sizes)
        weights = [theta[0] for theta in weights] if self.settings.shared else weights
        decision = self.gate.propose(weights, state=state, steps=self.settings.horizon, shorten=self.is_gated)
        if not self.is_gated and decision.step == 0 and np.isfinite(proposal).all():
            self.gate.decision = replace(decision, certificate=None)
            decision = self.gate.propose(weights)
        return self._record(epoch, decision, state)

    def has_left(self, states: Array) -> bool | None:
        """Whether any of these states is outside the ellipsoid in force; `None` if there is none."""
        certificate = self.gate.certificate
        return None if certificate is None else bool(Monitor(certificate).level(states).max() > 1)

    def notes(self) -> dict[str, Any]:
        """What `resume` needs, as plain values."""
        decision = self.gate.decision
        return {
            "files": self.files,
            "marks": asdict(self.gate.history),
            "decision": [decision.verdict, decision.spectral_radius],
        }

    def resume(self, notes: dict[str, Any]) -> None:
        """Go on from the files that `notes` names. They may have changed on disk, so the checker sees them again."""
        assert self.directory is not None
        self.files, folder, (verdict, radius) = notes["files"], self.directory.folder, notes["decision"]
        loop, certificate = notes["files"][:2]
        self.loop = load(folder / loop)
        kept = None if certificate is None else load_certificate(folder / certificate)
        if kept is not None and not (answer := check(kept, self.loop)):
            raise InputError(
                f"The run cannot go on, as {folder / certificate} does not hold for {loop}. {answer.reason}"
            )
        if kept is None and "certified" in (verdict, notes["record"]["verdict"]):
            raise InputError(
                f"The run cannot go on, as its checkpoint calls {loop} certified and names no certificate."
            )
        history = GateHistory(**notes["marks"])
        decision = Decision(
            self.loop, kept, verdict, "", spectral_radius=radius, switching_broke=history.switching_broke
        )
        self.gate = self._gate(_resumed=(decision, history))

    def _record(self, epoch: int, decision: Decision, state: Array, suffix: str = "") -> dict[str, Any]:
        certificate = decision.certificate
        if self.directory is not None and (decision.loop is not self.loop or epoch == 0):
            live = state if self.settings.gate == "live" and certificate is not None else None
            self.files = self.directory.store(f"{epoch:06d}{suffix}", decision.loop, certificate, live)
        self.loop, in_force = decision.loop, certificate is not None or not self.is_gated
        return {
            "epoch": epoch,
            "verdict": decision.verdict,
            "step": decision.step,
            "reason": decision.reason,
            "switching_broke": decision.switching_broke,
            "loop": self.files[0] if in_force else None,
            "certificate": self.files[1],
            "state": self.files[2],
            "simulated": None if in_force else self.files[0],
            "blamed_nodes": list(decision.nodes),
            "spectral_radius": finite_or_none(decision.spectral_radius),
            "global": certificate is not None and bool(certificate.is_global),
            "mean_radius": None if certificate is None else finite_or_none(Region.of(certificate).mean_radius),
            "rate": None if certificate is None else certificate.rate,
        }


def finite_or_none(value: float | None) -> float | None:
    """The number, or `None` where JSON has none."""
    return float(value) if value is not None and np.isfinite(value) else None
