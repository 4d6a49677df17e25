"""What the checker must know of a function."""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np

from loopcert.certificates.checker.balls import Ball, down, up
from loopcert.systems.matrices import Array

Interval: TypeAlias = tuple[Array, Array]

LIBRARY_ERROR = 2e-14
"""NumPy's elementary functions are taken to be accurate to half of this, some fifty times their usual error."""


class Enclosure(ABC):
    """Each method works entry by entry. The ends of an interval may be infinite."""

    is_odd: bool
    """Whether σ(-h) = -σ(h)."""
    fixes_zero: bool
    """Whether σ(0) = 0 exactly."""

    @abstractmethod
    def values(self, low: Array, high: Array) -> Interval:
        """Bounds on σ over [low, high]."""

    @abstractmethod
    def slopes(self, low: Array, high: Array) -> Interval:
        """Bounds on the chord of σ between any two points of [low, high]."""

    @abstractmethod
    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        """Bounds on (σ(h* + v) - σ(h*)) / v for every h* in `star` and every v ≠ 0 in [low, high]."""


def outward(least: Array, most: Array) -> Interval:
    """Widen two computed values by the library's error."""
    below, above = (LIBRARY_ERROR * np.where(np.isfinite(end), abs(end), 0.0) for end in (least, most))
    return down(least - below), up(most + above)
