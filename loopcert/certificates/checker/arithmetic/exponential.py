"""The matrix exponential and its integral, with every error bounded."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import EPS, TINY, Ball
from loopcert.systems.matrices import Array

_TOLERANCE, _QUICK_TOLERANCE = EPS / 16, 1e-12
"""What the series leaves out, beside an entry of 1. It is bounded like every other error."""
_MOST_DOUBLINGS = 60
"""Each doubles the relative error, so that after more of them nothing would be left to bound."""


@dataclass(frozen=True, eq=False)
class Exponential:
    """For a stack of matrices X: `mean` holds ∫ exp(X θ) dθ over θ from 0 to 1, and `value` holds exp(X).

    Entry by entry, `variation` bounds ∫ |exp(X θ)| dθ. Where X `is_small` it even bounds ∫ exp(|X| θ) dθ, so that
    `variation` less I bounds ∫ |exp(X θ) - I| dθ.
    """

    mean: Ball
    variation: Array
    is_small: Array
    value: Ball | None

    def __getitem__(self, chosen: Array) -> "Exponential":
        return Exponential(self.mean[chosen], self.variation[chosen], self.is_small[chosen], None)


def exponential(X: Array, *, is_quick: bool = False) -> Exponential:
    """By a Taylor series for Y = X / 2^k, and k doublings. One that `is_quick` has 12 digits, and may have no `value`.

    Each entry of X may be the rounded product of two floats; the bounds hold for the exact one. NaN claims nothing.
    """
    norms = abs(X).sum(axis=-1).max(axis=-1)
    is_known = norms < 2.0**_MOST_DOUBLINGS
    doublings = np.where(is_known, np.maximum(np.frexp(norms)[1], 0), 0)
    Y = np.where(is_known[:, None, None], np.ldexp(X, -doublings[:, None, None]), np.nan)
    norm = float(np.ldexp(norms, -doublings)[is_known].max(initial=0.0))
    tolerance = (_QUICK_TOLERANCE if is_quick else _TOLERANCE) / 2.0 ** doublings.max(initial=0)
    mean, variation = _series(Y, norm, tolerance, 1.0 if is_quick else _has_path(Y))
    if is_quick and not doublings.any():
        return Exponential(mean, variation, is_known, None)
    value = Ball.exact(np.eye(X.shape[-1])) + Ball(Y, 2 * EPS * abs(Y)) @ mean
    for done in range(doublings.max(initial=0)):
        own = doublings > done
        first, half = value[own], Ball.exact(0.5)
        variation[own] = (
            (Ball.exact(variation[own]) + Ball.exact(first.size) @ Ball.exact(variation[own])) * half
        ).size
        for ball, doubled in ((mean, (mean[own] + first @ mean[own]) * half), (value, first @ first)):
            ball.mid[own], ball.rad[own] = doubled.mid, doubled.rad
    return Exponential(mean, variation, is_known & (doublings == 0), value)


def _series(Y: Array, norm: float, tolerance: float, has_path: Array | float) -> tuple[Ball, Array]:
    """Σ Y^k / (k + 1)! and a bound on the same sum for |Y|, whose rows sum to at most `norm` ≤ 1, up to rounding.

    Horner's rule rounds each term at most n + 3 times for each power, and the entry of Y counts as one more. The terms
    that are left out sum to less than twice the first, and are zero where no path leads from the column to the row.
    """
    n, order = Y.shape[-1], 1
    while (tail := 2 * norm ** (order + 1) / factorial(order + 2)) > tolerance:
        order += 1
    both, eye = np.array([Y, abs(Y)]), np.eye(n)
    total = both / (order + 1) + eye
    for k in range(order, 1, -1):
        total = both @ total
        total /= k
        total += eye
    error = (order + 1) * (n + 4) * EPS * total[1] + (tail + TINY) * has_path
    return Ball(total[0], error), (total[1] + error) * (1 + 2 * EPS)


def _has_path(Y: Array) -> Array:
    """1 where some power of some |Y| is not zero, and else 0. It keeps the zeros of a decoupled plant exact."""
    paths = 1.0 * ((Y != 0).any(axis=0) | np.eye(Y.shape[-1], dtype=bool))
    while not np.array_equal(longer := 1.0 * (paths @ paths > 0), paths):
        paths = longer
    return paths
