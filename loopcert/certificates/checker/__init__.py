"""The independent checker: the only source of the verdict "certified".

It imports no solver and nothing from `verify`. docs/theory.md proves the claims from the rules listed here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from loopcert.certificates.cells import percent
from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.arithmetic.balls import TooLarge, up
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.rules import (
    basin,
    homogeneous,
    lyapunov,
    noise,
    piecewise,
    premises,
    product,
    region,
)
from loopcert.certificates.statements.coverage import coverage, difference
from loopcert.files import fingerprint
from loopcert.printable import Printable
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads

RULES = (
    premises.well_formed,
    piecewise.one_delay,
    premises.equilibrium,
    premises.domain,
    premises.sector,
    premises.slope,
    premises.sector_weights,
    premises.rate,
    premises.dominance,
    premises.oddness,
    premises.time_invariance,
    premises.shared_function,
    premises.common_slope,
    lyapunov.positive,
    lyapunov.decrease,
    lyapunov.state_box,
    lyapunov.containment,
    region.center,
    region.accuracy,
    region.region,
    region.radii,
    region.disturbance,
    region.ultimate_bound,
    noise.noise,
    region.cover,
    product.product,
    homogeneous.homogeneity,
    homogeneous.cone,
)
BASIN_RULES = (
    basin.partition,
    basin.share,
    basin.periodicity,
    basin.entry,
    basin.flow,
    basin.order,
    basin.envelope,
)
PIECE_RULES = (
    piecewise.coverage,
    piecewise.shown_proof,
    piecewise.common_claims,
    piecewise.common_region,
    piecewise.common_basin,
)


@dataclass(frozen=True)
class Check:
    """The checker's answer, true if the certificate is valid. `rule` names the first rule that failed."""

    valid: bool
    reason: str
    rule: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "reason", Printable(self.reason))

    def __bool__(self) -> bool:
        return self.valid


def check(certificate: Certificate, loop: AnyLoop | None = None) -> Check:
    """Prove every claim of a certificate again, with rounding errors bounded.

    With `loop`, also prove that the certificate is about that very plant and those very weights.
    """
    if loop is not None and fingerprint(loop) != fingerprint(certificate.loop):
        how = difference(certificate.loop, loop)
        return Check(False, f"The certificate is about another loop: {how}.", "same_loop")
    with np.errstate(all="ignore"), blas_threads(certificate.P):
        refusal = first_fault(certificate) if certificate.pieces is None else _first_fault_in_pieces(certificate)
    if refusal is not None:
        return refusal
    reason = "Every claim of the certificate is proved, with rounding errors bounded."
    if certificate.pieces is not None:
        reason += f" {coverage(certificate)}"
    if certificate.residual:
        reason += " Under its noise the loop need not converge, but ends within the residual of its equilibrium."
    if certificate.follows_equilibrium:
        reason += " The ellipsoid is centred on each plant's own equilibrium."
    if certificate.needs_memory and certificate.pieces is not None:
        reason += " From the ellipsoid, the memory and any delay line must start as the true plant's own piece states."
    elif certificate.needs_memory and certificate.basin is not None:
        reason += " From the ellipsoid, the controller's memory must start at the value in the certificate."
    elif certificate.needs_memory:
        reason += " The controller's memory must start at the value in the certificate: nothing is proved from zero."
    if certificate.basin is not None and certificate.basin.share < 1:
        part = f"Only {percent(certificate.basin.share)}" if certificate.basin.share else "No cell"
        reason += f" {part} of the basin's box is claimed."
    if certificate.basin is not None and len(certificate.basin.angles):
        reason += " From the basin, angles converge modulo 2π."
    if certificate.loop.discretisation is not None:
        reason += f" It is about {certificate.loop.discretisation}, not the continuous flow."
    return Check(True, reason)


def first_fault(certificate: Certificate, is_tested: Array | None = None) -> Check | None:
    """The first rule that one proof breaks. `is_tested` is for `by_nodes`."""
    try:
        proof = Proof(certificate, is_tested)
    except TooLarge as error:
        return Check(False, f"The proof is too large to check: {error}.", RULES[0].__name__)
    fault = _first_broken(RULES, proof)
    if fault is not None or certificate.basin is None:
        return fault
    return _first_broken(BASIN_RULES, basin.BasinProof(proof, certificate.basin))


def _first_fault_in_pieces(certificate: Certificate) -> Check | None:
    parts = certificate.parts()
    for k, part in enumerate(parts):
        if (fault := first_fault(part)) is not None:
            return replace(fault, reason=f"{fault.reason[:-1]}, in piece {k}.")
    return _first_broken(PIECE_RULES, certificate, parts)


def _first_broken(rules: Sequence[Callable[..., None]], *arguments: object) -> Check | None:
    for rule in rules:
        try:
            rule(*arguments)
        except Refused as refusal:
            return Check(False, f"The proof fails: {refusal}.", rule.__name__)
        except np.linalg.LinAlgError:
            return Check(False, "The proof fails: a matrix that must be invertible is singular.", rule.__name__)
        except TooLarge as error:
            return Check(False, f"The proof is too large to check: {error}.", rule.__name__)
    return None


def center_error(certificate: Certificate) -> Array:
    """For a valid certificate, how far each entry of `center` can be from the true equilibrium, or from any of them."""
    if certificate.pieces is not None:
        errors = [abs(part.center - certificate.center) + center_error(part) for part in certificate.parts()]
        worst = np.max(errors, axis=0)
        return np.where(worst == 0, 0.0, up(worst))
    with np.errstate(all="ignore"), blas_threads(certificate.P):
        proof = Proof(certificate)
        return proof.enclosure.error[: proof.x]
