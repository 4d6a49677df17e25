"""tanh and the sigmoid."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import TINY, Ball, down
from loopcert.certificates.checker.arithmetic.nonlinearity.base import LINE_ROUNDING, Enclosure, Interval, Line, outward
from loopcert.systems.matrices import Array

_PAD = 1e-12
"""The relative error of a chord of tanh: the library's, and that of a rounded exponent of up to 750."""
_LEAST_SLOPE = 1e-9
"""A line is no flatter than this, so that 1 - slope still tells where it touches."""


class Tanh(Enclosure):
    """σ'(h) = gain · tanh'(stretch · h)."""

    stretch, gain = 1.0, 1.0
    is_odd, fixes_zero = True, True

    def values(self, low: Array, high: Array) -> Interval:
        return outward(np.tanh(low), np.tanh(high))

    def slopes(self, low: Array, high: Array) -> Interval:
        far, near = np.maximum(-low, high), np.maximum(0.0, np.maximum(low, -high))
        return self._padded(_derivative(self.stretch * far), _derivative(self.stretch * near), _PAD)

    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        # A chord is a mean of tanh', so moving h* by r changes it by a factor of at most exp(2r) ≤ 1 + 4r.
        pad = np.where(star.rad < 0.1, _PAD + 5 * star.rad, np.inf)
        return self._padded(*_chords(self.stretch * star.mid, self.stretch * low, self.stretch * high), pad)

    def line(self, center: Array, radius: Array) -> Line:
        """The secant's slope λ. tanh(h) - λ h has its one peak where tanh h = √(1 - λ), and its one trough opposite."""
        low, high = center - radius, center + radius
        bottom, top = np.tanh(low), np.tanh(high)
        slope = np.clip((top - bottom) / (high - low + TINY), _LEAST_SLOPE, 1.0)
        height = np.sqrt(1 - slope)
        turn = np.arctanh(height)
        peak = height - slope * turn
        at_low, at_high = bottom - slope * low, top - slope * high
        most = np.maximum(np.maximum(at_low, at_high), np.where(abs(turn - center) <= radius, peak, at_low))
        least = np.minimum(np.minimum(at_low, at_high), np.where(abs(turn + center) <= radius, -peak, at_low))
        return Line(slope, (most + least) / 2 + slope * center, (most - least) / 2)

    def _padded(self, least: Array, most: Array, pad: Array | float) -> Interval:
        return self.gain * np.fmax(least * (1 - pad) - TINY, 0.0), self.gain * np.fmin((most + TINY) * (1 + pad), 1.0)


class Sigmoid(Tanh):
    """σ(h) = (1 + tanh(h / 2)) / 2."""

    stretch, gain = 0.5, 0.25
    is_odd, fixes_zero = False, False

    def values(self, low: Array, high: Array) -> Interval:
        return outward(1 / (1 + np.exp(-low)), 1 / (1 + np.exp(-high)))

    def line(self, center: Array, radius: Array) -> Line:
        slope, value, error = super().line(center / 2, radius / 2)
        return Line(slope / 4, 0.5 + value / 2, error / 2 + LINE_ROUNDING)


def _derivative(a: Array) -> Array:
    """tanh'(a) without cancellation."""
    decay = np.exp(-2 * abs(a))
    return 4 * decay / (1 + decay) ** 2


def _chord(a: Array, v: Array) -> Array:
    """(tanh(a + v) - tanh(a)) / v without cancellation; tanh'(a) at v = 0, and 0 at infinity."""
    b, length = a + v, np.abs(v)
    gap = np.maximum(0.0, np.maximum(np.minimum(a, b), -np.maximum(a, b)))
    mean = np.where(length > TINY, -np.expm1(-2 * length) / length, 2.0)
    return 2 * mean * np.exp(-2 * gap) / ((1 + np.exp(-2 * abs(a))) * (1 + np.exp(-2 * abs(b))))


def _chords(a: Array, low: Array, high: Array) -> Interval:
    """Mirror to a ≥ 0. The chord then rises with v up to one tangent point left of zero, and falls after it."""
    if not a.any():
        return _chord(a, np.maximum(-low, high)), np.ones(low.shape)
    a, low, high = abs(a), np.where(a < 0, -high, low), np.where(a < 0, -low, high)
    at_low = _chord(a, low)
    # At a point p ≤ 0 where tanh' exceeds the chord from a, the tangent point is further left: tanh'(p) bounds all.
    p = _right_of_tangent(a)
    p = np.where(_derivative(p) > _chord(a, p - a) * (1 + 3 * _PAD), p, 0.0)
    return np.minimum(at_low, _chord(a, high)), np.where(down(a + low) > p, at_low, _derivative(p))


def _right_of_tangent(a: Array) -> Array:
    """A guess at a point p ≤ 0 just right of the one whose tangent passes through (a, tanh a). It is not trusted."""
    size = np.maximum(a, 1e-3)
    t, top = np.minimum(size / 2, 0.5 * np.log(2 * size + 1.5)), np.tanh(size)
    for _ in range(6):  # Newton's method on (tanh t + tanh a) cosh² t = t + a.
        rise = np.tanh(t) + top
        t = t - (rise * np.cosh(t) ** 2 - t - size) / (rise * np.sinh(2 * t))
    t = np.where(a < 1e-3, a / 2, t)
    return np.minimum(2.5 * _PAD / np.tanh(t) - t, 0.0)
