"""Local sector and slope constants of an activation on an interval [h* + low, h* + high].

For tanh on [-h̄, h̄] they are [tanh(h̄)/h̄, 1] and [1 - tanh²(h̄), 1]. They are the checker's own enclosures, widened a
little so that what it finds on another machine falls inside them.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.systems import Activation
from loopcert.systems.matrices import Array

_FRACTION = 2e-11
"""The widening, as a fraction of each constant: some twenty times the checker's own allowance for rounding."""
_KINK_SLACK = 1e-9
"""A sector beside a kink is at least this wide, since the engines divide by its width."""
_TOLERANCE_SLACK = 2.4
"""The checker's ball for h* is not centred where ours is."""
_LEAST_SLACK = 1e-100
"""Widens a constant of zero too, past the checker's allowance for underflow."""
_END_SLACK = 1 + 1e-14
"""Covers the rounding of an interval's ends."""


def sector_constants(
    activation: str | Activation, low: ArrayLike, high: ArrayLike, center: ArrayLike = 0.0, tolerance: ArrayLike = 0.0
) -> Array:
    """[α̲, ᾱ] with α̲ ≤ (σ(h* + v) - σ(h*)) / v ≤ ᾱ for low ≤ v ≤ high, and any h* within `tolerance` of `center`."""
    left, right, star, radius = np.broadcast_arrays(*map(_floats, (low, high, center, tolerance)))
    return sector_about(Activation.parse(activation), Ball(star, radius), left, right)


def sector_about(f: Activation, star: Ball, low: Array, high: Array) -> Array:
    """The same for arguments that need no conversion, as in the inner loop of a search."""
    enclosure = nonlinearity.enclosure(f)
    slack: float | Array = _KINK_SLACK if f.kinks else _LEAST_SLACK
    with np.errstate(all="ignore"):
        least, most = enclosure.chords(Ball(star.mid, _TOLERANCE_SLACK * star.rad), low, high)
        if enclosure.looseness:
            slack = slack + enclosure.looseness * (most - least)
        return _widened(f, least, most, slack)


def slope_constants(
    activation: str | Activation, low: ArrayLike, high: ArrayLike, center: ArrayLike = 0.0, tolerance: ArrayLike = 0.0
) -> Array:
    """[σ̲, σ̄] that holds the chord between any two points of the interval."""
    f = Activation.parse(activation)
    star, radius = _floats(center), _floats(tolerance)
    left = star + _END_SLACK * (_floats(low) - radius)
    right = star + _END_SLACK * (_floats(high) + radius)
    with np.errstate(all="ignore"):
        least, most = nonlinearity.slopes(f, *np.broadcast_arrays(left, right))
        is_exact = np.isinf(f.function.bend)
        return np.stack([least, most]) if is_exact else _widened(f, least, most, _LEAST_SLACK)


def _floats(value: ArrayLike) -> Array:
    return np.asarray(value, dtype=np.float64)


def _widened(f: Activation, least: Array, most: Array, slack: float | Array) -> Array:
    floor, ceiling = _all_slopes(f)
    least, most = least - _FRACTION * abs(least) - slack, most + _FRACTION * abs(most) + slack
    return np.array([np.fmax(least, floor), np.fmin(most, ceiling)])


@lru_cache(maxsize=1024)
def _all_slopes(f: Activation) -> tuple[float, float]:
    """No widening goes past the slopes that the function has anywhere."""
    if nonlinearity.enclosure(f).has_state:
        return -np.inf, np.inf
    least, most = nonlinearity.slopes(f, np.full(2, -np.inf), np.full(2, np.inf))
    return float(least[0]), float(most[0])
