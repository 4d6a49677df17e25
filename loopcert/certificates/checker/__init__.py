"""The independent checker: the only source of the verdict "certified".

It imports no solver and nothing from `verify`. docs/theory.md proves the claims from the rules listed here.
"""

from dataclasses import dataclass

import numpy as np

from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker import basin, claims, lyapunov, premises, product
from loopcert.certificates.checker.balls import TooLarge
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.files import fingerprint
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads

RULES = (
    premises.well_formed,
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
    claims.center,
    claims.accuracy,
    claims.region,
    claims.radii,
    claims.disturbance,
    claims.ultimate_bound,
    claims.cover,
    product.product,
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


@dataclass(frozen=True)
class Check:
    """The checker's answer, true if the certificate is valid. `rule` names the first rule that failed."""

    valid: bool
    reason: str
    rule: str | None = None

    def __bool__(self) -> bool:
        return self.valid


def check(certificate: Certificate, loop: AnyLoop | None = None) -> Check:
    """Prove every claim of a certificate again, with rounding errors bounded.

    With `loop`, also prove that the certificate is about that very plant and those very weights.
    """
    if loop is not None and fingerprint(loop) != fingerprint(certificate.loop):
        return Check(False, "The certificate is about another loop: the plants or the controllers differ.", "same_loop")
    name = RULES[0].__name__
    try:
        with np.errstate(all="ignore"), blas_threads(certificate.P):
            proof = Proof(certificate)
            for rule in RULES:
                name = rule.__name__
                rule(proof)
            if certificate.basin is not None:
                basin_proof = basin.BasinProof(proof, certificate.basin)
                for basin_rule in BASIN_RULES:
                    name = basin_rule.__name__
                    basin_rule(basin_proof)
    except Refused as refusal:
        return Check(False, f"The proof fails: {refusal}.", name)
    except np.linalg.LinAlgError:
        return Check(False, "The proof fails: a matrix that must be invertible is singular.", name)
    except TooLarge as error:
        return Check(False, f"The proof is too large to check: {error}.", name)
    reason = "Every claim of the certificate is proved, with rounding errors bounded."
    if certificate.needs_memory and certificate.basin is not None:
        reason += " From the ellipsoid, the controller's memory must start at the value in the certificate."
    elif certificate.needs_memory:
        reason += " The controller's memory must start at the value in the certificate: nothing is proved from zero."
    if certificate.basin is not None and len(certificate.basin.angles):
        reason += " From the basin, angles converge modulo 2π."
    if certificate.loop.discretisation is not None:
        reason += f" It is about {certificate.loop.discretisation}, not the continuous flow."
    return Check(True, reason)


def center_error(certificate: Certificate) -> Array:
    """For a valid certificate, how far each entry of `center` can be from the true equilibrium."""
    with np.errstate(all="ignore"), blas_threads(certificate.P):
        proof = Proof(certificate)
        return proof.enclosure.error[: proof.x]
