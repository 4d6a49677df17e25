"""Proof that a matrix is positive definite, whatever the rounding.

Scale M by powers of two, factor M - δI ≈ L Lᵀ with LAPACK, and bound the residual's norm below δ. Nothing is assumed of
the factorisation. A sparse matrix is eliminated in dense fronts, whose residuals add up.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from loopcert.certificates.checker.arithmetic.balls import EPS, TINY, Ball
from loopcert.certificates.checker.arithmetic.dissection import dissect, require_within_limits, row_entries
from loopcert.systems.matrices import Array, Matrix, diagonal_blocks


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
    # By Gershgorin, every matrix of the ball is ⪰ mid - diag(spread). The 2 EPS pay for rounding mid and that diagonal.
    spread = (rad + 2 * EPS * abs(mid)).sum(axis=1) * (1 + (size + 4) * EPS) + size * TINY
    if not (spread < mid.diagonal()).all():
        return None
    mid = mid - (sparse.diags_array(spread, format="csr") if sparse.issparse(mid) else np.diag(spread))
    blocks = _node_blocks(mid, owners) if sparse.issparse(mid) else (np.arange(size), mid[None])
    fronts = dissect(mid, owners) if blocks is None else []
    width = max(len(own) + len(border) for own, border, _ in fronts) if blocks is None else blocks[1].shape[1]
    delta = max(shift, 4 * (width + 4) ** 2 * EPS)
    residual = _eliminate(mid, delta, fronts) if blocks is None else _factor_blocks(blocks[0], blocks[1], delta)
    if residual is None:
        return None
    room = delta - np.max(residual) * (1 + (2 * len(fronts) + 8) * EPS)
    return room * (1 - 4 * EPS) / scale**2 if room > TINY else None


def _scaled(matrix: Matrix, scale: Array) -> Matrix:
    if not sparse.issparse(matrix):
        return matrix * np.outer(scale, scale)
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    factors = np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    return sparse.csr_array((matrix.data * factors, matrix.indices, matrix.indptr), shape=matrix.shape)


def _node_blocks(M: Matrix, owners: Array) -> tuple[Array, Array] | None:
    """An order of the rows and the equal blocks on the diagonal in that order, if M has no other entries."""
    order, counts = np.argsort(owners, kind="stable"), np.bincount(owners)
    if counts.min() != counts.max() or (np.repeat(owners, np.diff(M.indptr)) != owners[M.indices]).any():
        return None
    require_within_limits(counts[0] * max(1.0, len(counts) / 4) ** 0.5)
    return order, diagonal_blocks(M[order][:, order], len(counts))


def _factor_blocks(order: Array, blocks: Array, delta: float) -> Array | None:
    """Bounds on the row sums of |E| in M - δI = L Lᵀ + E with E symmetric, for a block-diagonal M."""
    k = blocks.shape[1]
    blocks = blocks - delta * np.eye(k)
    try:
        L = np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        return None
    error, size = abs(blocks - L @ L.swapaxes(1, 2)), abs(L)
    rounding = 3 * EPS * abs(blocks).sum(axis=2) + (k + 3) * EPS * (size * size.sum(axis=1)[:, None]).sum(axis=2)
    residual = np.empty(len(order))
    residual[order] = ((error.sum(axis=1) + error.sum(axis=2)) / 2 + rounding).ravel() * (1 + 4 * k * EPS) + k * TINY
    return residual


def _eliminate(M: Matrix, delta: float, fronts: list[tuple[Array, Array, int]]) -> Array | None:
    """The same for any sparse M, with M - δI = Σ L Lᵀ + E over the fronts.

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
        front, (rows, entries) = np.zeros((len(index),) * 2), row_entries(M, own)
        live = ~done[M.indices[entries]]
        rows, columns = rows[live], place[M.indices[entries[live]]]
        if (columns < 0).any():
            return None
        front[rows, columns] = front[columns, rows] = M.data[entries[live]]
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
        L = np.vstack(
            [pivot, blas.dtrsm(1.0, pivot, front[:k, k:], lower=True).T if k and len(border) else front[k:, :k]]
        )
        front -= L @ L.T
        # Only the symmetric part of a front counts in the quadratic form, so its rows and columns are averaged.
        left = abs(front[:, :k]).sum(axis=1) + np.concatenate([abs(front[k:, :k]).sum(axis=0), np.zeros(len(border))])
        top = abs(front[:k]).sum(axis=0) + np.concatenate([abs(front[:k, k:]).sum(axis=1), np.zeros(len(border))])
        rounding = (children + 3) * EPS * magnitude + (k + 3) * EPS * (abs(L) @ abs(L).sum(axis=0))
        residual[index] += ((left + top) / 2 + rounding) * (1 + 4 * len(index) * EPS) + len(index) * TINY
        updates.append((border, (front[k:, k:] + front[k:, k:].T) / 2))
        done[own], place[index] = True, -1
    return residual if done.all() and not any(len(rows) for rows, _ in updates) else None
