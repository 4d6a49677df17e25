"""Containment for a loop of few states: cut the ellipsoid into pieces, on each of which the loop is nearly linear."""

from itertools import product

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import Ball, down, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import MOST_TERMS, SLACK, Step, Zonotopes
from loopcert.systems.matrices import Array

MOST_STATES = 3
"""The number of pieces grows with the power of the states."""
_MOST_PIECES, _MOST_LEVELS = 30_000, 12
_BATCH = 512
_SLACK = 1e-4
"""The share by which the frame exceeds the ellipsoid, so that this can be proved under rounding."""


def stays_in_boxes(proof: Proof) -> bool:
    """Whether every h is in its box for all s with V ≤ 1.

    Those s lie in s* + frame·(unit ball), since [P, Eᵀ; E, frame·frameᵀ] ≻ 0 for the rows E that take s out of ξ.
    """
    n, cert = proof.n, proof.cert
    if any(f.is_unknown for f in proof.model.groups):  # Their lines are of the real neurons, noise and all.
        return False
    frame = (1 + _SLACK) * np.linalg.cholesky(proof.inverse[proof.s_index][:, proof.s_index])
    E, L = proof.basis[proof.s_index][:, : proof.size], Ball.exact(frame)
    schur = Ball.grid([[proof.P, E.T], [E, L @ L.T]])
    if positive_floor(schur, np.zeros(proof.size + n, dtype=int)) is None or proof.q > MOST_TERMS / 2:
        return False
    loop = Staged.of(cert.theorem_loop.circuit, cert.equilibrium[:n], frame)
    offset = (loop.inverse @ Ball(np.zeros(n), proof.equilibrium.rad[:n])).size
    if not offset.sum() < _SLACK:
        return False
    ball = 1 + 2 * _SLACK  # The ball about the stated point that holds the one about s*.
    lowest, highest = up(proof.h_star.high + cert.bounds[0]), down(proof.h_star.low + cert.bounds[1])

    corners = np.array(list(product((-1.0, 1.0), repeat=n)))
    centers, half, pieces = np.zeros((1, n)), 2.0, 0
    for _ in range(_MOST_LEVELS):
        half /= 2
        centers = (centers[:, None] + half * corners).reshape(-1, n)  # These dyadic numbers are exact.
        centers = centers[(np.maximum(abs(centers) - half, 0.0) ** 2).sum(axis=1) <= (ball + _SLACK) ** 2]
        if (pieces := pieces + len(centers)) > _MOST_PIECES:
            return False
        batches = np.split(centers, range(_BATCH, len(centers), _BATCH))
        centers = np.vstack([part[~_are_inside(loop, part, half, ball, lowest, highest)] for part in batches])
        points = centers[:_BATCH][np.linalg.norm(centers[:_BATCH], axis=1) < 1]
        if len(points) and not _are_inside(loop, points, 0.0, ball, lowest, highest).all():
            return False  # No cutting helps where a single state fails.
        if not len(centers):
            return True
    return False


def _are_inside(loop: Staged, centers: Array, half: float, ball: float, lowest: Array, highest: Array) -> Array:
    """For each cube, whether h is in its box on the cube's part of the ball."""
    count, n = centers.shape
    is_inside = np.ones(count, dtype=bool)
    for h in Step(loop, Zonotopes(centers, np.tile(half * np.eye(n), (count, 1, 1)))).forward():
        value, jacobian = h.signal[:, 0], h.signal[:, 1:]
        to_origin = np.einsum("kns,sn->ks", jacobian, centers)
        on_ball = ball * np.sqrt((jacobian**2).sum(axis=1)) + h.error
        on_ball += SLACK * (on_ball + np.einsum("kns,sn->ks", abs(jacobian), abs(centers)))
        low = down(value - np.minimum(h.radius, up(on_ball + to_origin)))
        high = up(value + np.minimum(h.radius, up(on_ball - to_origin)))
        neurons = h.stage.neurons
        is_inside &= ((lowest[neurons, None] <= low) & (high <= highest[neurons, None])).all(axis=0)
    return is_inside
