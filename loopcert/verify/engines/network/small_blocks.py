"""Stacks of many small matrices, for which NumPy's own routines spend most of their time on calling LAPACK."""

import numpy as np

from loopcert.systems.matrices import Array

_MOST_ROWS = 6
"""Up to this size, elimination is four times as quick as LAPACK. That lead then shrinks, and is gone at 16 rows."""


def transposed(blocks: Array) -> Array:
    """A copy, since NumPy multiplies small matrices twice as fast if they are contiguous."""
    return np.ascontiguousarray(blocks.swapaxes(1, 2))


def positive_inverse(blocks: Array) -> Array:
    """The inverses of positive definite blocks, by Gauss-Jordan elimination of all at once. They need no pivoting."""
    size = blocks.shape[1]
    if size > _MOST_ROWS:
        return np.linalg.inv(blocks)
    entries = blocks.transpose(1, 2, 0).copy()
    for k in range(size):
        pivot = entries[k, k].copy()
        entries[k, k] = 1
        entries[k] /= pivot
        for row in (*range(k), *range(k + 1, size)):
            factor = entries[row, k].copy()
            entries[row, k] = 0
            entries[row] -= factor * entries[k]
    return np.ascontiguousarray(entries.transpose(2, 0, 1))
