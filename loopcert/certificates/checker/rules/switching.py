"""The rules on a change of weights while the plant runs. They take certificates that `check` has accepted."""

import numpy as np

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker.arithmetic.balls import Ball, TooLarge, down, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.proof import Proof, Refused, require
from loopcert.systems.matrices import Array

CONTRACTION = 0.999
"""q: V falls at least by this factor from one switch to the next."""
SPREAD = 1000.0
"""No outer radius may pass the first one by more than this factor. Else V could fall while x does not."""


def refuse_switch(
    old: Certificate | None, new: Certificate, states: Array, steps: int, first_outer: float
) -> str | None:
    """Why `new` may not take over at the live `states` (rows of s), `steps` after `old` did; `None` if it may."""
    try:
        with np.errstate(all="ignore"):
            proof = Proof(new)
            _stepwise(proof)
            _handover(proof, states)
            require(new.outer_radius <= SPREAD * first_outer, "the new P is too small beside the run's first")
            if old is not None:
                _dwell(proof, old, steps)
    except (Refused, TooLarge) as refusal:
        return str(refusal)
    return None


def _stepwise(proof: Proof) -> None:
    """V is a function of s alone and falls at every step, about one equilibrium for all weights."""
    require(proof.cert.multipliers.taps is None and proof.cert.state_box is None, "it is no plain sector certificate")
    require(proof.cert.kind is not Kind.HOMOGENEOUS, "its V need not fall at every step")
    require(not proof.cert.loop.is_uncertain, "its loop is uncertain, and the switching condition is for an exact one")
    require(proof.at_origin, "the loop does not rest at the origin")


def _handover(proof: Proof, states: Array) -> None:
    """sᵀ P s ≤ 1 for the new P."""
    require(states.ndim == 2 and states.shape[1] == proof.n and len(states) > 0, "the live state has the wrong shape")
    require(np.isfinite(states), "the live state is not finite")
    if not proof.cert.is_global:
        s = Ball.exact(states.T)
        require((s * (proof.P @ s)).T.row_sums().high <= 1, "the live state lies outside the new ellipsoid")


def _dwell(proof: Proof, old: Certificate, steps: int) -> None:
    """P_new ≺ m P_old with m ρ^(2T) ≤ q."""
    require(old.kind is not Kind.HOMOGENEOUS, "the old V need not fall at every step")
    require(old.P.shape == proof.cert.P.shape and steps >= 0, "the two certificates are over different states")
    jump = min(down(CONTRACTION / up(old.rate ** (2.0 * steps) * (1 + 1e-12))), 1e30)
    gap = proof.stored(old.P) * Ball.exact(jump) - proof.P
    owners = proof.xi_owners if old.kind.has_sparse_p else np.zeros(proof.n, dtype=int)
    require(positive_floor(gap, owners) is not None, f"V would jump by more than it has fallen in {steps} steps")
