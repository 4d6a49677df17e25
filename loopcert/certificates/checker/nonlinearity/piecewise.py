"""ReLU, its leaky kind and saturation."""

import numpy as np

from loopcert.certificates.checker.balls import Ball, down, up
from loopcert.certificates.checker.nonlinearity.base import Enclosure, Interval, outward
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
        return outward(self._value(low), self._value(high))

    def slopes(self, low: Array, high: Array) -> Interval:
        is_inside, meets = (low >= self.first) & (high <= self.last), (high > self.first) & (low < self.last)
        return np.where(is_inside, 1.0, self.leak), np.where(meets, 1.0, self.leak)

    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        start, stop = _distance(self.first, star), _distance(self.last, star)
        right, left = _shares(start, stop, high), _shares(-stop[::-1], -start[::-1], -low)
        least, most = np.minimum(right[0], left[0]), np.maximum(right[1], left[1])
        return (
            np.maximum(self.leak + (1 - self.leak) * least - _SHARE_ERROR, self.leak),
            np.minimum(self.leak + (1 - self.leak) * most + _SHARE_ERROR, 1.0),
        )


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
