"""The rules on what a certificate tells its reader: the equilibrium, the region and disturbances."""

import numpy as np

from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.arithmetic.balls import Ball, down, identity, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.proof import Proof, require
from loopcert.systems.matrices import Array

_POINT_ROUNDINGS = 64
"""The stated point may be off by this many times the loop's rounding. Newton's method ends within one."""
_RADIUS_ROUNDINGS = 1e6
"""The same for the stated radius, which a search pads by a factor of up to some hundreds."""
_SPILL = 1e-3
"""Solving for the point spreads this share of the largest entry's rounding over all others, even exact zeros."""
REGION_FRACTION = 0.5
"""The centre's error may take this share of the region. It is mostly below 1e-5, but stored certificates of very
ill-conditioned loops reach some hundredths. `region` allows for the error, and `common_region` for this share."""


def is_positive(proof: Proof, M: Ball) -> bool:
    return positive_floor(M, proof.owners(proof.x)) is not None


def center(proof: Proof) -> None:
    """The region's centre, which is shown as the equilibrium, is the plant's part of the stated point."""
    cert = proof.cert
    require(cert.center == cert.equilibrium[: proof.x], "entry {} of the region's centre is not the equilibrium's")


def moving_center(proof: Proof) -> None:
    """A region that follows the equilibrium is about each plant's own (x*, memory), and so holds no fixed state."""
    cert = proof.cert
    if not cert.follows_equilibrium:
        return
    require(proof.has_many_equilibria, "the region follows the equilibrium, but no uncertain constant moves that")
    is_alone = cert.cover is None and cert.basin is None and cert.product is None
    require(is_alone, "a proof about each plant's own equilibrium takes no cover, no basin and no product")
    is_at_rest = cert.memory == cert.equilibrium[proof.x : proof.n]
    require(is_at_rest, "entry {} of the memory does not start at the equilibrium that the region follows")


def accuracy(proof: Proof) -> None:
    """The stated point is the equilibrium as nearly as double precision can tell, and is well inside the region.

    A region that follows the equilibrium has the true one as its centre, however far that is from the stated point.
    """
    if proof.at_origin:
        return
    cert, error, rounding = proof.cert, proof.distances.error, proof.distances.rounding
    require(np.isfinite(rounding), "the equilibrium is out of the range of floating point")
    is_narrow = proof.sparse or cert.equilibrium_radius <= _RADIUS_ROUNDINGS * rounding.max()
    require(is_narrow, "entry {} of the equilibrium's radius is far wider than rounding explains")
    miss: Array | float = error
    explained: Array | float = rounding
    if proof.has_many_equilibria:  # The point need only be one of many.
        miss, explained = proof.distances.offset, proof.distances.own_rounding
    is_near = miss <= _POINT_ROUNDINGS * (explained + _SPILL * np.max(explained))
    require(is_near, "entry {} of the stated equilibrium is off by more than rounding explains")
    if cert.follows_equilibrium:
        return
    offset = Ball(np.zeros(proof.x), error[: proof.x])
    level = (offset @ (proof.stored(cert.matrix) @ offset)).size
    require(level <= REGION_FRACTION**2, "the region is too small beside the error of its centre")


def region(proof: Proof) -> None:
    """V ≤ 1 at every state of the stated ellipsoid, with the stated memory. A zero matrix needs unbounded boxes."""
    cert, x = proof.cert, proof.x
    require(not (proof.shares_memory and cert.memory.any()), "a memory that serves as the filter must start at zero")
    if cert.is_global:
        require(np.isinf(cert.bounds).all() and cert.state_box is None, "a global claim rests on bounded boxes")
        return
    offset = Ball.exact(np.concatenate([cert.center, cert.memory])) - proof.equilibrium[: proof.n]
    if cert.follows_equilibrium:  # The centre and the memory are then the true equilibrium's.
        offset = Ball.exact(np.zeros(proof.n))
    M, P_x = proof.stored(cert.matrix), proof.P[:x, :x]
    if not offset.size.any() and abs(M.mid - P_x.mid).max() == 0:
        return
    room = down(1 - up(np.sqrt((offset @ (proof.P[proof.s_index][:, proof.s_index] @ offset)).size)))
    require(room > 0, "the region's centre and memory lie outside the ellipsoid of P")
    require(is_positive(proof, M * Ball.exact(down(room * room)) - P_x), "the region exceeds the ellipsoid of P")


def radii(proof: Proof) -> None:
    """V ≤ 1 wherever |x| ≤ inner radius and the rest of ξ is zero; and √V ≤ K implies |x| ≤ outer radius."""
    inner, outer, x = proof.cert.inner_radius, proof.cert.outer_radius, proof.x
    require(inner > 0 and outer > 0, "the inner and outer radii must be positive")
    ball = identity(x, proof.sparse) * Ball.exact(down(down(1 / inner) / inner))
    require(is_positive(proof, ball - proof.P[:x, :x]), "the inner radius is too large")
    inverse = up(proof.cert.overshoot / outer)
    square = up(inverse * inverse)
    weights = Ball.exact(np.where(np.arange(proof.size) < x, square, 0.0))
    rest = proof.P - identity(proof.size, proof.sparse).scale_rows(weights)
    require(positive_floor(rest, proof.xi_owners) is not None, "the outer radius is too small")


def disturbance(proof: Proof) -> None:
    """√V(t+1) ≤ ρ √V(t) + |w| / inner radius, so |w| ≤ (1 - ρ)·inner radius keeps V ≤ 1."""
    require_disturbance(proof.cert, _absorbed(proof.cert))


def ultimate_bound(proof: Proof) -> None:
    """By the same inequality, limsup |x - x*| ≤ outer radius / ((1 - ρ)·inner radius) · sup |w|."""
    require_ultimate_bound(proof.cert, _absorbed(proof.cert))


def _absorbed(cert: Certificate) -> float:
    """1 - ρ. Under continuous feedback w is added to dx/dt, and so this is for one unit of time."""
    return 1 - cert.rate if cert.decay_rate is None else cert.decay_rate


def require_disturbance(cert: Certificate, absorbed: float) -> None:
    """For a proof that absorbs this fraction of the inner radius in each step."""
    limit = np.inf if cert.is_global else down(absorbed * cert.inner_radius)
    require(0 <= cert.disturbance <= limit, "the tolerated disturbance is too large")


def require_ultimate_bound(cert: Certificate, absorbed: float) -> None:
    """For the same."""
    limit = down(absorbed * cert.inner_radius)
    require(limit > 0 and cert.ultimate_gain >= up(cert.outer_radius / limit), "the ultimate bound is too small")


def holds_point(certificate: Certificate, x: Array) -> bool:
    """Whether the plant state `x` lies in the region of a valid certificate, with rounding bounded."""
    if certificate.is_global:
        return True
    offset = Ball.exact(x) - Ball.exact(certificate.center)
    return not certificate.follows_equilibrium and bool((offset @ (Ball.exact(certificate.matrix) @ offset)).high <= 1)
