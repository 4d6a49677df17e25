"""Differentiable functions, each given by curves for its value and its first two derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import Ball, down, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Enclosure, Interval, Line, outward
from loopcert.systems.matrices import Array

_PIECES = 32
"""A box is cut into this many pieces on each side of h*. The sector is then about 0.1% wider than the true one."""
_MEAN_ERROR = 1e-13
"""The rounding of a mean over the pieces, as a share of the largest slope."""
_BOUNDED_REACH = 12.0
"""Beyond this distance from h*, a chord of a bounded function is bounded by the function's range."""
_LARGEST_ANGLE = 1e6
"""Up to here a peak of a wave is placed to within 1e-9, where the wave is within 1e-18 of it."""


class Range(Protocol):
    """Bounds on one function over intervals."""

    def __call__(self, low: Array, high: Array) -> Interval: ...


@dataclass(frozen=True)
class Curve:
    """A function that is monotone between its `turns`. They may be rounded, as it is flat there.

    `slack` is an absolute error, for a formula that cancels. Beyond `flat_outside` it changes by less than that.
    """

    function: Callable[[Array], Array]
    turns: tuple[float, ...] = ()
    slack: float = 0.0
    flat_outside: tuple[float, float] | None = None

    def __call__(self, low: Array, high: Array) -> Interval:
        points = np.array([low, high, *(np.minimum(np.maximum(turn, low), high) for turn in self.turns)])
        values = self.function(points if self.flat_outside is None else np.clip(points, *self.flat_outside))
        return outward(values.min(axis=0) - self.slack, values.max(axis=0) + self.slack)


@dataclass(frozen=True)
class Wave:
    """A function of period 2π between -1 and 1, with its peak at `peak` and its trough half a period on."""

    function: Callable[[Array], Array]
    peak: float

    def __call__(self, low: Array, high: Array) -> Interval:
        ends = self.function(np.array([low, high]))
        least, most = outward(ends.min(axis=0), ends.max(axis=0))
        first, last = (low - self.peak) / (2 * np.pi), (high - self.peak) / (2 * np.pi)
        is_far = np.maximum(-low, high) > _LARGEST_ANGLE
        has_peak, has_trough = np.ceil(first) <= last, np.ceil(first - 0.5) <= last - 0.5
        return (
            np.where(has_trough | is_far, -1.0, np.maximum(least, -1.0)),
            np.where(has_peak | is_far, 1.0, np.minimum(most, 1.0)),
        )


@dataclass(frozen=True)
class Smooth(Enclosure):
    """Outside its `domain`, every bound is NaN and so fails each later comparison."""

    value: Range
    slope: Range
    curvature: Range
    domain: Callable[[Array, Array], Array] | None = None
    is_odd: bool = False
    fixes_zero: bool = False
    is_bounded: bool = False
    looseness = 1e-3

    def is_defined(self, low: Array, high: Array) -> Array:
        return super().is_defined(low, high) if self.domain is None else self.domain(low, high)

    def values(self, low: Array, high: Array) -> Interval:
        return self._where_defined(self.value(low, high), low, high)

    def slopes(self, low: Array, high: Array) -> Interval:
        return self._where_defined(self.slope(low, high), low, high)

    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        box = down(star.low + low), up(star.high + high)
        flattest, steepest = self.slope(*box)
        ends = np.array([low, high])
        if self.is_bounded:
            ends = np.clip(ends, -_BOUNDED_REACH, _BOUNDED_REACH)
        least, most = self._chords_up_to(star, ends)
        if self.is_bounded and (abs(ends) == _BOUNDED_REACH).any():
            (bottom, top), (below, above) = self.value(*box), self.value(star.low, star.high)
            far = up(np.maximum(top - below, above - bottom) / _BOUNDED_REACH)
            is_cut = (abs(ends) == _BOUNDED_REACH).any(axis=0)
            least, most = (
                np.where(is_cut, np.minimum(least, -far), least),
                np.where(is_cut, np.maximum(most, far), most),
            )
        # Every chord is also a slope. That is all that is known where an end is infinite, and the pieces give NaN.
        is_finite = np.isfinite(least + most)
        least = np.where(is_finite, np.maximum(least, flattest), flattest)
        most = np.where(is_finite, np.minimum(most, steepest), steepest)
        return self._where_defined((least, most), *box)

    def line(self, center: Array, radius: Array) -> Line:
        """The secant, from which σ strays by at most |σ''|·radius² / 2; or a level line, if that is nearer."""
        low, high = down(center - radius), up(center + radius)
        ends = np.array([low, high])
        below, above = self.value(ends, ends)
        slope = (below[1] - below[0]) / (high - low)
        along, sag = slope * (ends - center), (high - low) ** 2 / 8
        concave, convex = self.curvature(low, high)
        least = (below - along).min(axis=0) - np.maximum(convex, 0.0) * sag
        most = (above - along).max(axis=0) - np.minimum(concave, 0.0) * sag
        bottom, top = self.values(low, high)
        is_better = most - least < top - bottom
        least, most = np.where(is_better, least, bottom), np.where(is_better, most, top)
        return Line(np.where(is_better, slope, 0.0), (least + most) / 2, (most - least) / 2)

    def _chords_up_to(self, star: Ball, ends: Array) -> Interval:
        """A chord to the end of piece k is both a difference of values and the mean of the first k pieces' slopes.

        A chord into the next piece is a mean of that one and a slope there, whose weight is at most 1 / (k + 1).
        """
        count = np.arange(_PIECES + 1).reshape(-1, *(1,) * ends.ndim)
        v = count / _PIECES * ends
        left, right = down(star.low + v), up(star.high + v)
        flat, steep = self.slope(np.minimum(left[:-1], left[1:]), np.maximum(right[:-1], right[1:]))
        bottom, top = self.value(left, right)
        quotients = np.array([bottom[1:] - top[:1], top[1:] - bottom[:1]]) / v[1:]
        k = count[1:]
        least = np.fmax(down(quotients.min(axis=0)), np.cumsum(flat, axis=0) / k)
        most = np.fmin(up(quotients.max(axis=0)), np.cumsum(steep, axis=0) / k)
        k = k[:-1]
        least = np.minimum(least[:-1], (k * least[:-1] + flat[1:]) / (k + 1)).min(axis=(0, 1))
        most = np.maximum(most[:-1], (k * most[:-1] + steep[1:]) / (k + 1)).max(axis=(0, 1))
        error = _MEAN_ERROR * np.maximum(-flat, steep).max(axis=(0, 1))
        return np.minimum(least, flat[0].min(axis=0)) - error, np.maximum(most, steep[0].max(axis=0)) + error

    def _where_defined(self, bounds: Interval, low: Array, high: Array) -> Interval:
        if self.domain is None:
            return bounds
        is_inside = self.domain(low, high)
        return np.where(is_inside, bounds[0], np.nan), np.where(is_inside, bounds[1], np.nan)
