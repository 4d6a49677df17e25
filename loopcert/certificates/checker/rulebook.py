"""What the checker runs: one list of rules for each kind of proof, and then those of each further claim.

A rule returns if it holds, and else raises `Refused`. Each may rely on those before it in its list.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TypeAlias

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker.proof import Proof, require
from loopcert.certificates.checker.rules import (
    basin,
    cover,
    homogeneous,
    local,
    lyapunov,
    noise,
    piecewise,
    premises,
    product,
    region,
    sampling,
)
from loopcert.certificates.statements import claims as sentences

Rule: TypeAlias = Callable[..., None]

_PREMISES = (
    premises.well_formed,
    premises.one_delay,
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
    sampling.sampling,
    sampling.continuous_feedback,
)
_REGION = (region.center, region.moving_center, region.accuracy, region.region, region.radii)
_AFTER_DECREASE = (lyapunov.state_box, lyapunov.containment, *_REGION, region.disturbance, region.ultimate_bound)

RULES: dict[Kind, tuple[Rule, ...]] = {
    Kind.DENSE: (*_PREMISES, lyapunov.decrease, *_AFTER_DECREASE),
    Kind.NODE_WISE: (*_PREMISES, lyapunov.decrease, *_AFTER_DECREASE),
    Kind.LOCAL: (*_PREMISES, local.decrease, *_AFTER_DECREASE),
    Kind.HOMOGENEOUS: (
        *_PREMISES,
        *_REGION,
        homogeneous.disturbance,
        homogeneous.ultimate_bound,
        homogeneous.homogeneity,
        homogeneous.cone,
    ),
    # These take the whole certificate and its parts, once each part has passed the rules of its own kind.
    Kind.PIECEWISE: (piecewise.coverage, piecewise.shown_proof, piecewise.common_claims, piecewise.common_region),
}


@dataclass(frozen=True)
class Claim:
    """Something that a certificate may say beyond convergence from its region. It is made if its first field is set.

    rules: prove it of one proof. They take the `subject` that is made from that proof.
    join: the rule that it holds for a certificate in pieces, given that each piece's own claims do.
    sentence: what `check` says of it.
    is_implied: whether leaving the field out says something too, so that the rules always run.
    """

    fields: tuple[str, ...]
    rules: tuple[Rule, ...]
    join: Rule
    sentence: Callable[[Certificate], str]
    subject: Callable[[Proof], object] = lambda proof: proof
    is_implied: bool = False


CLAIMS = (
    Claim(("residual",), (noise.noise,), noise.common_claims, sentences.noise, is_implied=True),
    Claim(("cover", "cover_weights"), (cover.cover,), cover.common_claims, sentences.cover),
    Claim(("product",), (product.product,), product.shown_proof, sentences.product),
    Claim(("basin",), basin.RULES, basin.common_basin, sentences.basin, basin.BasinProof),
)

_THEOREM_FIELDS = {
    *("loop", "matrix", "center", "memory", "rate", "disturbance", "ultimate_gain", "follows_equilibrium"),
    *("equilibrium", "equilibrium_radius", "bounds", "sector", "slope", "multipliers", "P", "state_box"),
    *("inner_radius", "outer_radius", "local", "cone", "pieces", "sampling", "euler_step", "engine", "solver"),
}
"""The fields that the rules of the kinds cover, and the two labels that claim nothing."""


def claims_of(certificate: Certificate) -> list[Claim]:
    """The further claims that it makes."""
    return [claim for claim in CLAIMS if claim.is_implied or getattr(certificate, claim.fields[0]) is not None]


def known_claims(certificate: Certificate) -> None:
    """Each field that is set belongs to the theorem, or to a claim that has its rules, its join and its sentence."""
    known = set(_THEOREM_FIELDS)
    for claim in CLAIMS:
        if claim.rules and callable(claim.join) and callable(claim.sentence):
            known.update(claim.fields)
    for field in fields(certificate):
        is_set = getattr(certificate, field.name) is not None
        require(field.name in known or not is_set, f"the checker has no rule, join and sentence for {field.name}")
