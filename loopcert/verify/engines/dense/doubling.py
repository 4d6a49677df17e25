"""Lyapunov and Riccati equations by doubling: each step squares the horizon, so about ten suffice.

`scipy.linalg.solve_discrete_are` is not used: on an infeasible indefinite problem it returns a wrong answer silently.
"""

import numpy as np
from scipy.linalg import lapack

from loopcert.systems.matrices import Array

_STEPS = 48
"""A horizon of 2⁴⁸ steps outlasts any decay that double precision can tell from none."""
_DIVERGED = 1e200
"""A sum past this is about to overflow."""
_RICCATI_TOLERANCE = 1e-7
"""The last step adds at most this fraction, far less than the slack in H."""
ROUGH = 1e-2
"""The tolerance for a Gramian that only sets scales."""
NO_ENERGY = 1e-80
"""An energy below this counts as none, and is not divided by."""
_DISCOUNT = 0.9
"""Keeps a slow mode from taking all the weight."""
_LEAST_EIGENVALUE = 1e-14
"""As a fraction of the largest. A smaller one is rounding error, and may be negative."""


def lyapunov(A: Array, Q: Array, tolerance: float = 1e-9) -> Array | None:
    """X = Aᵀ X A + Q for Q ⪰ 0, or `None` if A is not stable."""
    for _ in range(_STEPS):
        added = A.T @ Q @ A
        Q = Q + added
        if not Q.trace() < _DIVERGED:
            return None
        if (added.diagonal() <= tolerance * Q.diagonal()).all():
            return (Q + Q.T) / 2
        A = A @ A
    return None


def riccati(A: Array, G: Array, H: Array) -> Array | None:
    """The stabilising X = H + Aᵀ X (I - G X)⁻¹ A for G ⪰ 0 and H ≻ 0, or `None` if there is none.

    X is the value of a game over a horizon that doubles, and exists as long as X⁻¹ - G stays positive definite.
    """
    n = len(A)
    for _ in range(_STEPS):
        L, failed = lapack.dpotrf(H, lower=True)
        if failed:
            return None
        GL = G @ L
        inner = -L.T @ GL
        inner.flat[:: n + 1] += 1
        K, failed = lapack.dpotrf(inner, lower=True)
        if failed:
            return None
        K = lapack.dtrtri(K, lower=True)[0]
        U, V = K @ (L.T @ A), A @ (GL @ K.T)  # (I - G H)⁻¹ = I + G L (K Kᵀ)⁻¹ Lᵀ
        added = U.T @ U
        H = H + added
        if not H.trace() < _DIVERGED:
            return None
        if (added.diagonal() <= _RICCATI_TOLERANCE * H.diagonal()).all():
            return H
        A, G = A @ A + V @ U, G + A @ G @ A.T + V @ V.T
    return None


def state_weights(A: Array, Q: Array, inputs: Array) -> Array | None:
    """A positive weight for each state that scales with its unit: the energy in Q that it causes, discounted.

    A state that causes none is weighted by how far `inputs` (a covariance) and the other states move it.
    """
    energy = lyapunov(_DISCOUNT * A, Q, ROUGH)
    if energy is None:
        return None
    weights = energy.diagonal().copy()
    unseen = weights < NO_ENERGY
    if unseen.any():
        seen_sizes = np.where(unseen, 0.0, 1 / np.maximum(weights, NO_ENERGY))
        moved = lyapunov(_DISCOUNT * A.T, inputs + np.diag(seen_sizes), ROUGH)
        if moved is None:
            return None
        weights[unseen] = 1 / np.where(moved.diagonal() > NO_ENERGY, moved.diagonal(), 1.0)[unseen]
    return weights


def geometric_mean(P: Array, Q: Array) -> Array:
    """The geometric mean of P and Q⁻¹. A map that contracts in both norms contracts in this one."""
    L = np.linalg.cholesky(P)
    values, vectors = np.linalg.eigh(L.T @ Q @ L)
    root = L @ vectors * np.maximum(values, _LEAST_EIGENVALUE * values[-1]) ** -0.25
    return root @ root.T
