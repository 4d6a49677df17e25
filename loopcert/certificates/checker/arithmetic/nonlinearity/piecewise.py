"""ReLU, its leaky kind, the absolute value and saturation."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import TINY, Ball, down, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Enclosure, Interval, Line, outward
from loopcert.systems.matrices import Array

_SHARE_ERROR = 1e-14
"""The rounding of a share between 0 and 1, and of the slope made from it."""


class Piecewise(Enclosure):
    """σ(h) = h on [first, last], with the slope `leak` ≤ 1 outside. With a leak, `first` is 0 and `last` infinite."""

    def __init__(self, leak: float, first: float, last: float) -> None:
        self.leak, self.first, self.last = leak, first, last
        self.is_odd, self.fixes_zero = first == -last, first <= 0 <= last

    def _value(self, h: Array) -> Array:
        return np.where(h < self.first, self.leak * h if self.leak else self.first, np.minimum(h, self.last))

    def values(self, low: Array, high: Array) -> Interval:
        values = self._value(np.stack([low, np.clip(0.0, low, high), high]))
        return outward(values.min(axis=0), values.max(axis=0))

    def slopes(self, low: Array, high: Array) -> Interval:
        is_inside, is_outside = (low >= self.first) & (high <= self.last), (high <= self.first) | (low >= self.last)
        return np.where(is_inside, 1.0, self.leak), np.where(is_outside, self.leak, 1.0)

    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        if self.first == -np.inf and self.last == np.inf:  # The identity, whose chords are exactly 1.
            return np.ones(np.shape(low)), np.ones(np.shape(low))
        start, stop = _distance(self.first, star), _distance(self.last, star)
        right, left = _shares(start, stop, high), _shares(-stop[::-1], -start[::-1], -low)
        least, most = np.minimum(right[0], left[0]), np.maximum(right[1], left[1])
        return (
            np.maximum(self.leak + (1 - self.leak) * least - _SHARE_ERROR, self.leak),
            np.minimum(self.leak + (1 - self.leak) * most + _SHARE_ERROR, 1.0),
        )

    def line(self, center: Array, radius: Array) -> Line:
        """The secant's slope. Whatever the slope, σ is furthest from a line at an end or at a kink."""
        if self.first == -np.inf and self.last == np.inf:
            return Line(np.ones_like(center), center, np.zeros_like(center))
        if self.first == 0 and self.last == np.inf:
            return _rectified(self.leak, center, radius)
        low, high = center - radius, center + radius
        points = np.array([low, high, np.clip(self.first, low, high), np.clip(self.last, low, high)])
        values = self._value(points)
        slope = (values[1] - values[0]) / (high - low + TINY)
        gaps = values - slope * (points - center)
        bottom, top = gaps.min(axis=0), gaps.max(axis=0)
        return Line(slope, (bottom + top) / 2, (top - bottom) / 2)


def _rectified(leak: float, center: Array, radius: Array) -> Line:
    """σ(h) = leak·h + (1 - leak)·max(h, 0), and max(h, 0) - share·h lies between 0 and share·|left end|."""
    right, left = np.maximum(center + radius, 0.0), np.maximum(radius - center, 0.0)
    share = np.minimum(right / np.maximum(radius, TINY) / 2, 1.0)  # The whole width could overflow.
    error = share * left
    error *= (1 - leak) / 2
    slope = leak + (1 - leak) * share if leak else share
    return Line(slope, slope * center + error, error)


def _distance(kink: float, star: Ball) -> Array:
    """kink - h*, as an interval."""
    if np.isinf(kink):
        return np.full((2, *star.mid.shape), kink)
    return np.where(star.size == 0, kink, [down(kink - star.high), up(kink - star.low)])


def _shares(start: Array, stop: Array, length: Array) -> Interval:
    """The least and the greatest share of [0, v] that lies in [start, stop], over 0 < v ≤ length."""
    least = np.where(start[1] > 0, 0.0, np.where(stop[0] >= length, 1.0, np.maximum(stop[0], 0.0) / length))
    end = np.minimum(length, stop[1])
    most = np.where(start[0] <= 0, 1.0, np.where(start[0] >= end, 0.0, 1 - start[0] / end))
    return least, np.where(stop[1] <= 0, 0.0, most)
