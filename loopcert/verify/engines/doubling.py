"""Lyapunov and Riccati equations by doubling: each step squares the horizon, so about ten suffice.

`scipy.linalg.solve_discrete_are` is not used: on an infeasible indefinite problem it returns a wrong answer silently.
"""

import numpy as np
from scipy.linalg import lapack

from loopcert.systems.matrices import Array

_STEPS = 48


def lyapunov(A: Array, Q: Array, tolerance: float = 1e-9) -> Array | None:
    """X = Aᵀ X A + Q for Q ⪰ 0, or `None` if A is not stable."""
    for _ in range(_STEPS):
        added = A.T @ Q @ A
        Q = Q + added
        if not Q.trace() < 1e200:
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
        if not H.trace() < 1e200:
            return None
        if (added.diagonal() <= 1e-7 * H.diagonal()).all():
            return H
        A, G = A @ A + V @ U, G + A @ G @ A.T + V @ V.T
    return None


def state_weights(A: Array, Q: Array, inputs: Array) -> Array | None:
    """A positive weight for each state that scales with its unit: the energy in Q that it causes, discounted.

    A state that causes none is weighted by how far `inputs` (a covariance) and the other states move it.
    """
    energy = lyapunov(0.9 * A, Q, 1e-2)
    if energy is None:
        return None
    weights = energy.diagonal().copy()
    unseen = weights < 1e-80
    if unseen.any():
        moved = lyapunov(0.9 * A.T, inputs + np.diag(np.where(unseen, 0.0, 1 / np.maximum(weights, 1e-80))), 1e-2)
        if moved is None:
            return None
        weights[unseen] = 1 / np.where(moved.diagonal() > 1e-80, moved.diagonal(), 1.0)[unseen]
    return weights


def geometric_mean(P: Array, Q: Array) -> Array:
    """The geometric mean of P and Q⁻¹. A map that contracts in both norms contracts in this one."""
    L = np.linalg.cholesky(P)
    values, vectors = np.linalg.eigh(L.T @ Q @ L)
    root = L @ vectors * np.maximum(values, 1e-14 * values[-1]) ** -0.25
    return root @ root.T
