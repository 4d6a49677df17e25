"""The independent checker: the only source of the verdict "certified".

It imports no solver and nothing from `verify`. `rulebook.py` lists its rules, and docs/theory.md proves the claims
from them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker import rulebook
from loopcert.certificates.checker.arithmetic.balls import TooLarge, up
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.rules.premises import equilibrium_distances
from loopcert.certificates.statements import caveats
from loopcert.certificates.statements.coverage import coverage, difference
from loopcert.files import fingerprint
from loopcert.printable import Printable
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads

_TOO_LARGE = "The proof is too large to check"


@dataclass(frozen=True)
class Check:
    """The checker's answer, true if the certificate is valid. `rule` names the first rule that failed."""

    valid: bool
    reason: str
    rule: str | None = None
    finding: str = field(default="", repr=False, compare=False)
    """What that rule found, as a clause for other sentences."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "reason", Printable(self.reason))

    def __bool__(self) -> bool:
        return self.valid


def refusal(rule: str, finding: str, opening: str = "The proof fails") -> Check:
    """The answer for a broken rule."""
    return Check(False, f"{opening}: {finding}.", rule, finding)


def acceptance(certificate: Certificate) -> Check:
    """The answer for a certificate that has passed every rule."""
    sentences = [
        "Every claim of the certificate is proved, with rounding errors bounded.",
        coverage(certificate),
        *(claim.sentence(certificate) for claim in rulebook.claims_of(certificate)),
        caveats.moving_center(certificate),
        caveats.memory_start(certificate),
        caveats.not_the_flow(certificate.loop),
    ]
    return Check(True, " ".join(filter(None, sentences)))


def check(certificate: Certificate, loop: AnyLoop | None = None) -> Check:
    """Prove every claim of a certificate again, with rounding errors bounded.

    With `loop`, also prove that the certificate is about that very plant and those very weights.
    """
    if loop is not None and fingerprint(loop) != fingerprint(certificate.loop):
        return refusal("same_loop", difference(certificate.loop, loop), "The certificate is about another loop")
    fault = first_fault(certificate)
    return acceptance(certificate) if fault is None else fault


def first_fault(certificate: Certificate, is_tested: Array | None = None, place: str = "") -> Check | None:
    """The first rule that is broken. `is_tested` is for `by_nodes`, and `place` is added to the finding."""
    with np.errstate(all="ignore"), blas_threads(certificate.P):
        if (fault := _first_broken([rulebook.known_claims], place, certificate)) is not None:
            return fault
        if certificate.kind is Kind.PIECEWISE:
            return _first_fault_in_pieces(certificate)
        try:
            proof = Proof(certificate, is_tested)
        except TooLarge as error:
            return refusal("well_formed", f"{error}{place}", _TOO_LARGE)
        fault = _first_broken(rulebook.RULES[certificate.kind], place, proof)
        for claim in rulebook.claims_of(certificate):
            if fault is None:
                fault = _first_broken(claim.rules, place, claim.subject(proof))
        return fault


def _first_fault_in_pieces(certificate: Certificate) -> Check | None:
    parts = certificate.parts()
    for k, part in enumerate(parts):
        if (fault := first_fault(part, place=f", in piece {k}")) is not None:
            return fault
    joins = [claim.join for claim in rulebook.claims_of(certificate)]
    return _first_broken([*rulebook.RULES[Kind.PIECEWISE], *joins], "", certificate, parts)


def _first_broken(rules: Sequence[rulebook.Rule], place: str, *arguments: object) -> Check | None:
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


def center_error(certificate: Certificate) -> Array:
    """For a valid certificate, how far each entry of `center` can be from the true equilibrium, or from any of them."""
    if certificate.kind is Kind.PIECEWISE:
        errors = [abs(part.center - certificate.center) + center_error(part) for part in certificate.parts()]
        worst = np.max(errors, axis=0)
        return np.where(worst == 0, 0.0, up(worst))
    with np.errstate(all="ignore"), blas_threads(certificate.P):
        return equilibrium_distances(Proof(certificate)).error[: len(certificate.center)]
