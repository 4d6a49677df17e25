"""What follows from the proofs and witnesses of a certificate, once each has passed its rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal, TypeAlias

import numpy as np

from loopcert.certificates.cells import OPEN, rounded_down
from loopcert.certificates.checker.requirements.cores import unbounded
from loopcert.certificates.checker.requirements.exact import JUST_HOLDS
from loopcert.certificates.checker.requirements.tubes import Followed, Tube, hull
from loopcert.certificates.requirements import ReachProof, RequirementsCertificate, Witness
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import delays_of

Verdict: TypeAlias = Literal["certified", "violated", "undecided"]


@dataclass(frozen=True, eq=False)
class Finding:
    """What is proved of one requirement.

    `slack` is in the unit of its conditions. For a violated one it is not positive, and the `witness` misses by at
    least that much. For any other, no trajectory from the start box has less; it is -∞ if none is bounded.
    `share` is the fraction of the start box and of the constants' ranges from which it holds, with any one delay.
    """

    name: str
    verdict: Verdict
    slack: float
    share: float
    witness: Witness | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The `findings` on each requirement, and for each delay the `tubes` of those proofs that cover the whole box.

    For the number of a requirement and a delay, `best_proofs` has the proof that shows it from the most of the box.
    """

    certificate: RequirementsCertificate
    findings: tuple[Finding, ...]
    tubes: Sequence[Sequence[Tube]]
    best_proofs: dict[tuple[int, int], ReachProof]

    def is_proved_with(self, requirement: int, delay: int) -> bool:
        """Whether the requirement of this number holds from the whole box, if the loop has this delay."""
        proof = self.best_proofs.get((requirement, delay))
        return proof is not None and bool((proof.cells.steps != OPEN).all())

    @property
    def verdict(self) -> Verdict:
        """Certified only if there are requirements, and every one of them is."""
        verdicts = {finding.verdict for finding in self.findings}
        if verdicts == {"certified"}:
            return "certified"
        return "violated" if "violated" in verdicts else "undecided"

    def at(self, times: Array) -> Array:
        """The ranges of the requirements' `columns` at these steps, from the whole start box."""
        return self._combined([[tube.at(times) for tube in own] for own in self.tubes], len(times))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """(low, high) for each state and input, over the whole horizon and from the whole start box."""
        asked = self.certificate.requirements
        ranges = self._combined([[tube.over(asked.horizon) for tube in own] for own in self.tubes])
        low, high = ranges[:, asked.columns.signals]
        if asked.between_samples:
            last = np.ceil(asked.end) - 1
            periods = self._combined([[tube.over(last) for tube in own] for own in self.tubes])
            low, high = hull(np.array([low, high]), periods[:, asked.columns.over_period])
        return {name: (float(low[k]), float(high[k])) for k, name in enumerate(asked.names.signals)}

    def _combined(self, ranges: list[list[Array]], *times: int) -> Array:
        """All proofs of one delay hold, so their bounds intersect. The loop may have any of the delays."""
        nothing = unbounded(*times, self.certificate.requirements.columns.total)
        return reduce(hull, (reduce(_intersection, own, nothing) for own in ranges))


def _intersection(one: Array, other: Array) -> Array:
    return np.array([np.maximum(one[0], other[0]), np.minimum(one[1], other[1])])


def outcome_of(
    certificate: RequirementsCertificate, proofs: Sequence[Followed], witnesses: Sequence[Followed]
) -> Outcome:
    """`proofs` and `witnesses` are what the rules have found for those of the certificate, in the same order."""
    items, delays = certificate.requirements.items, delays_of(certificate.loop)
    slacks, shares = np.full((len(delays), len(items)), -np.inf), np.zeros((len(delays), len(items)))
    tubes: list[list[Tube]] = [[] for _ in delays]
    best_proofs = {}
    for proof, followed in zip(certificate.proofs, proofs, strict=True):
        row, share = delays.index(proof.delay), rounded_down(followed.tree.share_of(proof.cells.proved_nodes))
        for k in np.flatnonzero((followed.least_slack > 0) & (share > shares[row])).tolist():
            shares[row, k], best_proofs[k, proof.delay] = share, proof
        if share == 1:
            slacks[row] = np.maximum(slacks[row], followed.least_slack)
            tubes[row].append(followed.tube)

    findings = []
    for item, slack, share in zip(items, slacks.min(axis=0).tolist(), shares.min(axis=0).tolist(), strict=True):
        findings.append(Finding(item.name, "certified" if slack > 0 else "undecided", _shown(slack), share))
    for witness, followed in zip(certificate.witnesses, witnesses, strict=True):
        k = witness.requirement
        missed_by = _shown(float(followed.least_slack[k]))
        findings[k] = Finding(items[k].name, "violated", -missed_by, findings[k].share, witness)
    return Outcome(certificate, tuple(findings), tubes, best_proofs)


def _shown(slack: float) -> float:
    """A comparison that just holds has no slack."""
    return 0.0 if 0 < slack <= JUST_HOLDS else slack
