"""Midpoint-radius arithmetic on dense and sparse arrays, with every rounding error added to the radius.

The one fact assumed is that of IEEE 754 doubles: a sum of k products, in any order, is off by at most k·EPS times the
sum of their magnitudes, plus underflow. Nonzero magnitudes are raised by TINY before they are multiplied, so no bound
underflows and each covers the underflow of its midpoint. An exact zero stays an exact zero. Overflow gives infinity
or NaN, which fails every later comparison.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.systems.matrices import Array, Matrix

EPS = 2.0**-52
TINY = 2.0**-400


class TooLarge(Exception):
    """The check would need more memory than it allows itself."""


def up(x: Any) -> Any:
    """A number no less than the exact result of the one or two operations that gave `x`."""
    return x * (1 + np.copysign(4 * EPS, x)) + TINY


def down(x: Any) -> Any:
    """The counterpart of `up`."""
    return x * (1 - np.copysign(4 * EPS, x)) - TINY


def _lifted(size: Matrix) -> Matrix:
    if sparse.issparse(size):
        size = size.tocsr()
        return sparse.csr_array((_lifted(size.data), size.indices, size.indptr), shape=size.shape)
    return np.where(size == 0, 0.0, size + TINY)


@dataclass(frozen=True, eq=False)
class Ball:
    """All arrays within `rad` of `mid`, entry by entry."""

    mid: Matrix
    rad: Matrix
    __array_ufunc__ = None

    @staticmethod
    def exact(value: Any) -> "Ball":
        """The ball of radius zero."""
        if sparse.issparse(value):
            return Ball(sparse.csr_array(value), sparse.csr_array(value.shape))
        return Ball(np.asarray(value, dtype=np.float64), np.zeros(np.shape(value)))

    @staticmethod
    def between(low: Array, high: Array) -> "Ball":
        """A ball that holds the interval [low, high]."""
        mid = low / 2 + high / 2
        return Ball(mid, np.maximum(high - mid, mid - low) * (1 + 2 * EPS))

    @staticmethod
    def grid(blocks: "list[list[Ball]]") -> "Ball":
        """A block matrix."""
        mids, rads = ([[getattr(ball, part) for ball in row] for row in blocks] for part in ("mid", "rad"))
        if sparse.issparse(mids[0][0]):
            return Ball(sparse.block_array(mids, format="csr"), sparse.block_array(rads, format="csr"))
        return Ball(np.block(mids), np.block(rads))

    @staticmethod
    def joined(parts: "list[Ball]") -> "Ball":
        """Vectors laid end to end."""
        return Ball(np.concatenate([part.mid for part in parts]), np.concatenate([part.rad for part in parts]))

    @property
    def size(self) -> Matrix:
        """An upper bound on the magnitude of each entry."""
        return _lifted(abs(self.mid) + self.rad) * (1 + 2 * EPS)

    @property
    def low(self) -> Array:
        """A lower bound on each entry of a dense ball."""
        return down(self.mid - self.rad)

    @property
    def high(self) -> Array:
        """An upper bound on each entry of a dense ball."""
        return up(self.mid + self.rad)

    @property
    def T(self) -> "Ball":
        """The transpose."""
        return Ball(self.mid.T, self.rad.T)

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.mid[index], self.rad[index])

    def __neg__(self) -> "Ball":
        return Ball(-self.mid, self.rad)

    def __add__(self, other: "Ball") -> "Ball":
        mid = self.mid + other.mid
        return Ball(mid, _lifted(self.rad + other.rad + EPS * abs(mid)) * (1 + 4 * EPS))

    def __sub__(self, other: "Ball") -> "Ball":
        return self + -other

    def __mul__(self, other: "Ball") -> "Ball":
        """The product entry by entry, with broadcasting."""
        return self._product(other, 1, lambda a, b: a * b)

    def __matmul__(self, other: "Ball") -> "Ball":
        if not sparse.issparse(self.mid):
            return self._product(other, self.mid.shape[-1], np.matmul)
        left = self.mid.tocsr(), self.rad.tocsr()
        if sparse.issparse(other.mid):
            right = other.mid.tocsr(), other.rad.tocsr()
            reads = np.maximum(*(np.bincount(part.indices, minlength=part.shape[1]) for part in left))
            lengths = np.maximum(*(np.diff(part.indptr) for part in right))
            if reads @ lengths.astype(float) > max(5e7, 200.0 * (reads.sum() + lengths.sum())):
                raise TooLarge("a node with very many neighbours makes the inequality dense")
        terms = max(int(np.diff(part.indptr).max(initial=1)) for part in left)
        return self._product(other, terms, lambda a, b: a @ b)

    def _product(self, other: "Ball", terms: int, times: Any) -> "Ball":
        right = _lifted(abs(other.mid))
        rad = times(_lifted(abs(self.mid)), _lifted(terms * EPS * right + other.rad))
        if self.rad.sum() != 0:
            rad = rad + times(_lifted(self.rad), _lifted(right + other.rad))
        return Ball(times(self.mid, other.mid), rad * (1 + (terms + 8) * EPS))

    def scale_rows(self, factors: "Ball") -> "Ball":
        """diag(factors) times this matrix."""
        if sparse.issparse(self.mid):
            return Ball(*(sparse.diags_array(part, format="csr") for part in (factors.mid, factors.rad))) @ self
        return self * factors[:, None]

    def row_sums(self) -> "Ball":
        """The sum of each row."""
        return self @ Ball.exact(np.ones(self.mid.shape[1]))

    def image(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Bounds on this matrix times any vector in the box [low, high], whose ends may be infinite."""
        bounded = np.isfinite(low) & np.isfinite(high)
        product = self @ Ball.between(np.where(bounded, low, 0.0), np.where(bounded, high, 0.0))
        unbounded = self.size @ (1.0 * ~bounded) != 0
        return np.where(unbounded, -np.inf, product.low), np.where(unbounded, np.inf, product.high)


class FixedMatrix:
    """A ball of matrices that multiplies many vectors. Its part of the error bound is worked out once."""

    def __init__(self, matrix: Ball) -> None:
        is_sparse = sparse.issparse(matrix.mid)
        size = sparse.csr_array(matrix.size) if is_sparse else matrix.size
        terms = int(np.diff(size.indptr).max(initial=1)) if is_sparse else size.shape[1]
        on_magnitude = _lifted(terms * EPS * size + matrix.rad)
        both = sparse.hstack([size, on_magnitude], format="csr") if is_sparse else np.hstack([size, on_magnitude])
        self.mid, self.bound = matrix.mid, both * (1 + (2 * terms + 8) * EPS)

    def times(self, mid: Array, rad: Array) -> Ball:
        """The product with the vectors within `rad` of `mid`."""
        return Ball(self.mid @ mid, self.bound @ (np.concatenate([rad, abs(mid)]) + TINY))


def identity(size: int, as_sparse: bool) -> Ball:
    """The identity matrix; its rows select coordinates."""
    return Ball.exact(sparse.eye_array(size, format="csr") if as_sparse else np.eye(size))
