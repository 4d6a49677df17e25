"""The answer of `prove`, as users see it."""

import math
from dataclasses import dataclass, field
from html import escape
from itertools import islice
from typing import Any

import numpy as np

from loopcert.certificates.checker.reach.tree import Tree
from loopcert.certificates.checker.requirements.model import free_axes
from loopcert.certificates.checker.requirements.outcome import Finding, Outcome, Verdict
from loopcert.certificates.requirements import RequirementsCertificate, Witness
from loopcert.certificates.statements import requirements as sentences
from loopcert.errors import InputError
from loopcert.printable import Printable
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop, delays_of


@dataclass(frozen=True, eq=False)
class Counterexample:
    """A trajectory that the checker has proved to break the `requirement` of this name.

    It starts from the plant's `state` and the controller's `memory`, with these constant `parameters` and this `delay`.
    `disturbances` has a value for each step, and the last one goes on for ever. `trajectory` has the plant's states
    and `inputs` its inputs, with one row a step, as they were simulated in floating point.
    """

    requirement: str
    state: Array
    memory: Array
    parameters: dict[str, float]
    delay: int
    disturbances: dict[str, Array] = field(repr=False)
    trajectory: Array = field(repr=False)
    inputs: Array = field(repr=False)
    margins: Array = field(repr=False)
    """The larger side less the smaller one, for each comparison of all requirements, with one row a step."""
    path: Array | None = field(default=None, repr=False)
    """For a flow, the plant's states at the start and then after each eighth of a period. The break may be there."""

    @classmethod
    def of(cls, certificate: RequirementsCertificate, witness: Witness) -> "Counterexample":
        """The witness of a certificate, with its simulation."""
        asked, x = certificate.requirements, certificate.loop.plant_states
        driven = DrivenLoop(certificate.loop, asked, witness.delay)
        rows = witness.disturbances[np.minimum(np.arange(witness.steps + 1), len(witness.disturbances) - 1)]
        start = np.concatenate([witness.start, np.zeros(driven.states - len(witness.start))])
        with np.errstate(all="ignore"):
            simulation = driven.run(start[None], lambda time: np.concatenate([witness.constants, rows[time]])[None])
            _, states, values = (np.vstack(part) for part in zip(*islice(simulation, len(rows)), strict=True))
            path = None
            if driven.flow is not None:
                periods = driven.path(states, np.hstack([np.tile(witness.constants, (len(rows), 1)), rows]))
                path = np.vstack([states[:1, :x], *periods])
        return cls(
            asked.items[witness.requirement].name,
            witness.start[:x],
            witness.start[x:],
            dict(zip(driven.constants, witness.constants.tolist(), strict=True)),
            witness.delay,
            dict(zip(driven.disturbances, rows.T, strict=True)),
            values[:, :x],
            values[:, x : asked.columns.signals.stop],
            values[:, asked.columns.margins],
            path,
        )

    def summary(self) -> dict[str, Any]:
        """As plain values. The trajectory is left out, since it follows from the rest."""
        figures = {"requirement": self.requirement, "state": self.state.tolist(), "memory": self.memory.tolist()}
        figures |= {"parameters": self.parameters, "delay": self.delay, "steps": len(self.trajectory) - 1}
        return figures | {"disturbances": {name: values.tolist() for name, values in self.disturbances.items()}}


@dataclass(frozen=True, eq=False)
class Answer:
    """What the checker has proved of some requirements. It is true only if every one of them is certified.

    The `reason` says that in sentences, and `next_step` what to try if something is undecided.
    """

    reason: str
    outcome: Outcome = field(repr=False)
    next_step: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "reason", Printable(self.reason))

    @property
    def verdict(self) -> Verdict:
        """One of "certified", "violated" and "undecided"."""
        return self.outcome.verdict

    @property
    def certified(self) -> bool:
        """Whether every requirement holds from the whole start box."""
        return self.verdict == "certified"

    def __bool__(self) -> bool:
        return self.certified

    @property
    def requirements(self) -> tuple[Finding, ...]:
        """The name, the verdict, the slack and the proved share of each, in the order of the file."""
        return self.outcome.findings

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """(low, high) for each state and input, from the whole start box and over the whole horizon; else infinite."""
        return self.outcome.bounds

    @property
    def certificate(self) -> RequirementsCertificate:
        """All that was proved, whatever the verdict. `check` accepts it only if that is "certified"."""
        return self.outcome.certificate

    @property
    def counterexamples(self) -> tuple[Counterexample, ...]:
        """One for each violated requirement."""
        witnesses = [finding.witness for finding in self.requirements if finding.witness is not None]
        return tuple(Counterexample.of(self.certificate, witness) for witness in witnesses)

    @property
    def counterexample(self) -> Counterexample | None:
        """That of the first violated requirement."""
        return next(iter(self.counterexamples), None)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """Short sentences on what was read, assumed and left out."""
        return sentences.assumptions(self.certificate)

    def cells(self, requirement: int = 0, delay: int | None = None) -> Array:
        """The cells from which the requirement of this number is proved. If the delay is uncertain, say with which.

        It has the shape (count, 2, entries): the lower and the upper corner of each cell, over the plant's state, the
        controller's state and then the uncertain constants.
        """
        loop, asked = self.certificate.loop, self.certificate.requirements
        if requirement not in range(len(asked.items)):
            raise InputError(f"requirement must be a number from 0 to {len(asked.items) - 1}.")
        delays = delays_of(loop)
        if delay not in delays and (delay is not None or len(delays) > 1):
            raise InputError(f"Each delay has its own cells; give one from {delays[0]} to {delays[-1]} as delay.")
        box = DrivenLoop(loop, asked, 0).start
        proof = self.outcome.best_proofs.get((requirement, delays[0] if delay is None else delay))
        if proof is None:
            return np.zeros((0, *box.shape))
        tree, nodes, axes = Tree.of(proof.cells), proof.cells.proved_nodes, free_axes(box)
        cells = np.tile(box, (len(nodes), 1, 1))
        cells[:, :, axes] = box[0, axes] + np.stack([tree.low[nodes], tree.high[nodes]], 1) * (box[1] - box[0])[axes]
        return cells

    def summary(self) -> dict[str, Any]:
        """The figures as plain values, ready for JSON. A bound or a slack that is infinite is `None`."""
        figures: dict[str, Any] = {"verdict": self.verdict, "reason": self.reason}
        figures["requirements"] = [
            {"name": each.name, "verdict": each.verdict, "slack": _finite(each.slack), "share": each.share}
            for each in self.requirements
        ]
        figures["bounds"] = {name: [_finite(end) for end in ends] for name, ends in self.bounds.items()}
        if (counterexample := self.counterexample) is not None:
            figures["counterexample"] = counterexample.summary()
        if self.next_step:
            figures["next_step"] = self.next_step
        return figures | {"assumptions": list(self.assumptions)}

    def __repr__(self) -> str:
        return f"Answer({self.verdict}: {self.reason})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in sentences.table(self.outcome)
        )
        return f'<p><b>{self.verdict}</b>: {escape(self.reason)}</p><table style="text-align:left">{rows}</table>'


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
