"""The rules on what a certificate tells its reader: the region, the disturbances and the covered box."""

import numpy as np
from scipy import sparse

from loopcert.certificates.checker.balls import Ball, down, identity, up
from loopcert.certificates.checker.definite import positive_floor
from loopcert.certificates.checker.proof import Proof, require


def _is_positive(proof: Proof, M: Ball) -> bool:
    return positive_floor(M, proof.owners(proof.x)) is not None


def region(proof: Proof) -> None:
    """V ≤ 1 at every state of the stated ellipsoid, with the stated memory. A zero matrix needs unbounded boxes."""
    cert, x = proof.cert, proof.x
    require(not (proof.shares_memory and cert.memory.any()), "a memory that serves as the filter must start at zero")
    if cert.is_global:
        require(np.isinf(cert.bounds).all() and cert.state_box is None, "a global claim rests on bounded boxes")
        require(cert.center == cert.equilibrium[:x], "a global claim is not centred on the equilibrium")
        return
    offset = Ball.exact(np.concatenate([cert.center, cert.memory])) - proof.equilibrium[: proof.n]
    M, P_x = proof.stored(cert.matrix), proof.P[:x, :x]
    if not offset.size.any() and abs(M.mid - P_x.mid).max() == 0:
        return
    room = down(1 - up(np.sqrt((offset @ (proof.P[proof.s_index][:, proof.s_index] @ offset)).size)))
    require(room > 0, "the region's centre and memory lie outside the ellipsoid of P")
    require(_is_positive(proof, M * Ball.exact(down(room * room)) - P_x), "the region exceeds the ellipsoid of P")


def radii(proof: Proof) -> None:
    """V ≤ 1 wherever |x| ≤ inner radius and the rest of ξ is zero; and V ≤ 1 implies |x| ≤ outer radius."""
    inner, outer, x = proof.cert.inner_radius, proof.cert.outer_radius, proof.x
    require(inner > 0 and outer > 0, "the inner and outer radii must be positive")
    ball = identity(x, proof.sparse) * Ball.exact(down(down(1 / inner) / inner))
    require(_is_positive(proof, ball - proof.P[:x, :x]), "the inner radius is too large")
    weights = Ball.exact(np.where(np.arange(proof.size) < x, up(up(1 / outer) / outer), 0.0))
    rest = proof.P - identity(proof.size, proof.sparse).scale_rows(weights)
    require(positive_floor(rest, proof.xi_owners) is not None, "the outer radius is too small")


def disturbance(proof: Proof) -> None:
    """√V(t+1) ≤ ρ √V(t) + |w| / inner radius, so |w| ≤ (1 - ρ)·inner radius keeps V ≤ 1."""
    cert = proof.cert
    limit = np.inf if cert.is_global else down((1 - cert.rate) * cert.inner_radius)
    require(0 <= cert.disturbance <= limit, "the tolerated disturbance is too large")


def ultimate_bound(proof: Proof) -> None:
    """By the same inequality, limsup |x - x*| ≤ outer radius / ((1 - ρ)·inner radius) · sup |w|."""
    cert = proof.cert
    room = down((1 - cert.rate) * cert.inner_radius)
    require(room > 0 and cert.ultimate_gain >= up(cert.outer_radius / room), "the ultimate bound is too small")


def cover(proof: Proof) -> None:
    """The region holds the box: M ≺ diag(t) and Σ t_i r_i² ≤ 1, for the box's extent r about the centre."""
    cert = proof.cert
    if cert.cover is None or cert.is_global:
        return
    require(cert.cover_weights is not None, "the covered box has no weights")
    weights = Ball.exact(cert.cover_weights)
    extent = Ball.exact((Ball.exact(cert.cover) - Ball.exact(cert.center)).size.max(axis=0))
    require((weights @ (extent * extent)).high <= 1, "the region does not cover the stated box")
    gap = proof.stored(sparse.diags_array(weights.mid)) - proof.stored(cert.matrix)
    require(_is_positive(proof, gap), "the weights of the covered box do not bound the region's matrix")
