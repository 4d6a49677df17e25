"""Running a list of rules, and the answer that comes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker import rulebook
from loopcert.certificates.checker.arithmetic.balls import TooLarge
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.requirements.outcome import Outcome
from loopcert.printable import Printable
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads

_TOO_LARGE = "The proof is too large to check"


@dataclass(frozen=True)
class Check:
    """The checker's answer, true if the certificate is valid. `rule` names the first rule that failed.

    A certificate of requirements is valid only if it proves all of them. If its rules hold, it has an `outcome`.
    """

    valid: bool
    reason: str
    rule: str | None = None
    finding: str = field(default="", repr=False, compare=False)
    """What that rule found, as a clause for other sentences."""
    outcome: Outcome | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "reason", Printable(self.reason))

    @property
    def verdict(self) -> str:
        """Either "certified" or "invalid"; for requirements also "violated" or "undecided"."""
        if self.outcome is not None:
            return self.outcome.verdict
        return "certified" if self.valid else "invalid"

    def __bool__(self) -> bool:
        return self.valid


def refusal(rule: str, finding: str, opening: str = "The proof fails") -> Check:
    """The answer for a broken rule."""
    return Check(False, f"{opening}: {finding}.", rule, finding)


def first_fault(certificate: Certificate, is_tested: Array | None = None, place: str = "") -> Check | None:
    """The first rule that is broken. `is_tested` is for `by_nodes`, and `place` is added to the finding."""
    with np.errstate(all="ignore"), blas_threads(certificate.P):
        if (fault := first_broken([rulebook.known_claims], place, certificate)) is not None:
            return fault
        if certificate.kind is Kind.PIECEWISE:
            return _first_fault_in_pieces(certificate)
        try:
            proof = Proof(certificate, is_tested)
        except TooLarge as error:
            return refusal("well_formed", f"{error}{place}", _TOO_LARGE)
        fault = first_broken(rulebook.RULES[certificate.kind], place, proof)
        for claim in rulebook.claims_of(certificate):
            if fault is None:
                fault = first_broken(claim.rules, place, claim.subject(proof))
        return fault


def _first_fault_in_pieces(certificate: Certificate) -> Check | None:
    parts = certificate.parts()
    for k, part in enumerate(parts):
        if (fault := first_fault(part, place=f", in piece {k}")) is not None:
            return fault
    joins = [claim.join for claim in rulebook.claims_of(certificate)]
    return first_broken([*rulebook.RULES[Kind.PIECEWISE], *joins], "", certificate, parts)


def first_broken(rules: Sequence[rulebook.Rule], place: str, *arguments: object) -> Check | None:
    """The refusal of the first of these rules that does not hold, with `place` added to its finding."""
    for rule in rules:
        try:
            rule(*arguments)
        except Refused as finding:
            return refusal(rule.__name__, f"{finding}{place}")
        except np.linalg.LinAlgError:
            return refusal(rule.__name__, f"a matrix that must be invertible is singular{place}")
        except TooLarge as error:
            return refusal(rule.__name__, f"{error}{place}", _TOO_LARGE)
    return None
