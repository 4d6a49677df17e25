"""Proof that a matrix is positive definite, whatever the rounding.

Scale M by powers of two, factor M - δI ≈ L Lᵀ with LAPACK, and bound the residual's norm below δ. Nothing is assumed of
the factorisation. A sparse matrix is eliminated in dense fronts, whose residuals add up.
"""

import numpy as np
from scipy import linalg, sparse

from loopcert.certificates.checker.balls import EPS, TINY, Ball
from loopcert.certificates.checker.dissection import dissect
from loopcert.systems.matrices import Array, Matrix


def positive_floor(M: Ball, owners: Array, *, shift: float = 0.0) -> Array | None:
    """A positive vector f with vᵀ M v ≥ Σ f_i v_i² for every matrix of the ball and every v, or `None`.

    `owners` gives each row's node and `shift` guesses the least eigenvalue of M scaled to a unit diagonal. Both
    affect only speed and sharpness.
    """
    diagonal = M.mid.diagonal()
    if not ((diagonal > 2.0**-300) & (diagonal < 2.0**300)).all():
        return None
    scale = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
    size = len(scale)
    mid, rad = (_scaled(part + part.T, scale) / 2 for part in (M.mid, M.rad))
    spread = (rad + EPS * abs(mid)).sum(axis=1) * (1 + (size + 4) * EPS) + size * TINY
    if not np.isfinite(spread).all():
        return None
    fronts = dissect(mid, owners) if sparse.issparse(mid) else [(np.arange(size), np.arange(0), 0)]
    width = max(len(own) + len(border) for own, border, _ in fronts)
    delta = max(shift, 2 * float(spread.max()) + 4 * (width + 4) ** 2 * EPS)
    residual = _eliminate(mid, delta, fronts)
    if residual is None:
        return None
    room = delta - np.max(spread + residual) * (1 + (2 * len(fronts) + 8) * EPS)
    return room * (1 - 4 * EPS) / scale**2 if room > TINY else None


def _scaled(matrix: Matrix, scale: Array) -> Matrix:
    if not sparse.issparse(matrix):
        return matrix * np.outer(scale, scale)
    matrix = matrix.tocsr()
    factors = np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    return sparse.csr_array((matrix.data * factors, matrix.indices, matrix.indptr), shape=matrix.shape)


def _eliminate(M: Matrix, delta: float, fronts: list[tuple[Array, Array, int]]) -> Array | None:
    """Bounds on the row sums of |E| in M - δI = Σ L Lᵀ + E with E symmetric, or `None` if a pivot fails.

    A front holds its own rows, which it eliminates, and their border, whose update it hands to its parent. The order
    is not trusted: a front that misses an entry, or a row that is not eliminated once, gives `None`.
    """
    size = M.shape[0]
    residual, place, done = np.zeros(size), np.full(size, -1), np.zeros(size, dtype=bool)
    updates: list[tuple[Array, Array]] = []
    for own, border, children in fronts:
        index, k = np.concatenate([own, border]), len(own)
        if done[index].any() or len(np.unique(index)) != len(index):
            return None
        place[index] = np.arange(len(index))
        if sparse.issparse(M):
            front, entries = np.zeros((len(index),) * 2), M[own].tocoo()
            live = ~done[entries.col]
            rows, columns = entries.row[live], place[entries.col[live]]
            if (columns < 0).any():
                return None
            front[rows, columns] = front[columns, rows] = entries.data[live]
        else:
            front = M.copy()
        front[np.arange(k), np.arange(k)] -= delta
        magnitude = abs(front).sum(axis=1)
        for _ in range(children):
            rows, update = updates.pop()
            at = place[rows]
            if (at < 0).any():
                return None
            front[np.ix_(at, at)] += update
            magnitude[at] += abs(update).sum(axis=1)
        try:
            pivot = np.linalg.cholesky(front[:k, :k])
        except np.linalg.LinAlgError:
            return None
        below = linalg.solve_triangular(pivot, front[:k, k:], lower=True, check_finite=False).T if len(border) else None
        L = pivot if below is None else np.vstack([pivot, below])
        front -= L @ L.T
        # Only the symmetric part of a front counts in the quadratic form, so its rows and columns are averaged.
        left = abs(front[:, :k]).sum(axis=1) + np.concatenate([abs(front[k:, :k]).sum(axis=0), np.zeros(len(border))])
        top = abs(front[:k]).sum(axis=0) + np.concatenate([abs(front[:k, k:]).sum(axis=1), np.zeros(len(border))])
        rounding = (children + 3) * EPS * magnitude + (k + 3) * EPS * (abs(L) @ abs(L).sum(axis=0))
        residual[index] += ((left + top) / 2 + rounding) * (1 + 4 * len(index) * EPS) + len(index) * TINY
        updates.append((border, (front[k:, k:] + front[k:, k:].T) / 2))
        done[own], place[index] = True, -1
    return residual if done.all() and not any(len(rows) for rows, _ in updates) else None
