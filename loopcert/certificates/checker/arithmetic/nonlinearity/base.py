"""What the checker must know of a function."""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import TINY, Ball
from loopcert.systems.matrices import Array

Interval: TypeAlias = tuple[Array, Array]

LIBRARY_ERROR = 2e-14
"""NumPy's elementary functions are taken to be accurate to half of this, some fifty times their usual error."""
LINE_ROUNDING = 4 * LIBRARY_ERROR
_HUGE = 1e300
"""A value that overflows is at least this large. Sums of some thousands of these are still floats."""


class Enclosure(ABC):
    """Each method works entry by entry. The ends of an interval may be infinite, and a bound of NaN claims nothing."""

    is_odd: bool
    """Whether σ(-h) = -σ(h)."""
    fixes_zero: bool
    """Whether σ(0) = 0 exactly."""
    is_static = True
    """Whether z is a fixed function of the neuron's own h."""
    has_state = False
    """Whether z depends on past inputs, so that only a running sum of its sector term is known."""
    moves_equilibrium = False
    """Whether it stands for many functions, each of which may give the loop another equilibrium."""
    looseness = 0.0
    """By what share of its width rounding may move a sector from one machine to the next. Only searches use it."""

    def is_defined(self, low: Array, high: Array) -> Array:
        """Whether [low, high] lies in the function's domain."""
        return np.ones(np.shape(low), dtype=bool)

    def resting_values(self, low: Array, high: Array) -> Interval:
        """Bounds on the function by which the equilibrium is defined."""
        return self.values(low, high)

    def resting_slopes(self, low: Array, high: Array) -> Interval:
        """Bounds on that function's chords."""
        return self.slopes(low, high)

    def noise(self, star: Ball) -> Array:
        """A bound on what the real neuron adds to z beyond its sector, for any h* in `star`."""
        return np.zeros(star.mid.shape)

    @abstractmethod
    def values(self, low: Array, high: Array) -> Interval:
        """Bounds on σ over [low, high]."""

    @abstractmethod
    def slopes(self, low: Array, high: Array) -> Interval:
        """Bounds on the chord of σ between any two points of [low, high]."""

    @abstractmethod
    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        """Bounds on (σ(h* + v) - σ(h*)) / v for every h* in `star` and every v ≠ 0 in [low, high]."""

    @abstractmethod
    def line(self, center: Array, radius: Array) -> "Line":
        """A line that stays near σ within `radius` of `center`."""


class Line(NamedTuple):
    """|σ(h) - value - slope·(h - center)| ≤ error, up to rounding.

    The caller adds the rounding: `LINE_ROUNDING` · (|value| + error + (1 + |slope|)·|h|) + `TINY`, at the largest h.
    """

    slope: Array
    value: Array
    error: Array


def outward(least: Array, most: Array) -> Interval:
    """Widen two computed values by the library's error."""
    return capped(
        least * (1 - np.copysign(LIBRARY_ERROR, least)) - TINY,
        most * (1 + np.copysign(LIBRARY_ERROR, most)) + TINY,
    )


def capped(least: Array, most: Array) -> Interval:
    """A value that has overflowed to +∞ is no lower bound, and one at -∞ no upper bound."""
    return np.minimum(least, _HUGE), np.maximum(most, -_HUGE)
