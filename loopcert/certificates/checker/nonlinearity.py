"""Rigorous bounds on an activation's values, slopes and chords.

`exp`, `expm1` and `tanh` are taken to be accurate to 1e-14, some fifty times their usual error. A neuron's equilibrium
input h* is known only to lie in a ball, and its box [low, high] is an offset from h*.
"""

import numpy as np

from loopcert.certificates.checker.balls import TINY, Ball, down, up
from loopcert.systems import Activation
from loopcert.systems.matrices import Array

_SMOOTH = {"tanh": (1.0, 1.0), "sigmoid": (0.5, 0.25)}
"""σ'(h) = gain · tanh'(stretch · h), as (stretch, gain)."""
_PAD = 1e-12
"""The relative error of a chord of tanh: the library's, and that of a rounded exponent of up to 750."""


def values(f: Activation, low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds on σ over [low, high]. Every named activation is nondecreasing."""
    if f.name == "slope_restricted":
        reach = up(max(abs(f.low), abs(f.high), TINY) * np.maximum(abs(low), abs(high)))
        return -reach, reach
    ends = np.stack([low, high])
    if f.name == "sigmoid":
        ends = 1 / (1 + np.exp(-ends))
    elif f.name == "tanh":
        ends = np.tanh(ends)
    else:
        leak, first, last = _pieces(f)
        ends = np.where(ends < first, leak * ends if leak else first, np.minimum(ends, last))
    error = 2e-14 * np.where(np.isfinite(ends), abs(ends), 0.0)
    return down(ends[0] - error[0]), up(ends[1] + error[1])


def slopes(f: Activation, low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds on the chord of σ between any two points of [low, high]."""
    if f.name == "slope_restricted":
        return np.full(low.shape, f.low), np.full(low.shape, f.high)
    if f.name in _SMOOTH:
        stretch, gain = _SMOOTH[f.name]
        far, near = np.maximum(-low, high), np.maximum(0.0, np.maximum(low, -high))
        return _padded(_chord(stretch * far, 0.0), _chord(stretch * near, 0.0), _PAD, gain)
    leak, first, last = _pieces(f)
    return np.where((low >= first) & (high <= last), 1.0, leak), np.where((high > first) & (low < last), 1.0, leak)


def chords(f: Activation, star: Ball, low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds on (σ(h* + v) - σ(h*)) / v for every v ≠ 0 in [low, high]: the sector."""
    if f.name == "slope_restricted":
        return slopes(f, low, high)
    if f.name in _SMOOTH:
        stretch, gain = _SMOOTH[f.name]
        # A chord is a mean of tanh', so moving h* by r changes it by a factor of at most exp(2r) ≤ 1 + 4r.
        pad = np.where(star.rad < 0.1, _PAD + 5 * star.rad, np.inf)
        return _padded(*_tanh_chords(stretch * star.mid, stretch * low, stretch * high), pad, gain)
    leak, first, last = _pieces(f)
    exact = star.size == 0
    start, stop = (
        np.where(exact, kink, [down(kink - star.high), up(kink - star.low)]) for kink in (first, last)
    )  # Each kink's distance from h*, as an interval.
    right, left = _shares(start, stop, high), _shares(-stop[::-1], -start[::-1], -low)
    least, most = np.minimum(right[0], left[0]), np.maximum(right[1], left[1])
    return np.maximum(leak + (1 - leak) * least - 1e-14, leak), np.minimum(leak + (1 - leak) * most + 1e-14, 1.0)


def is_odd(f: Activation) -> bool:
    """Whether σ(-h) = -σ(h)."""
    return f.name in ("tanh", "linear") or f.odd or (f.name == "saturation" and f.low == -f.high)


def _pieces(f: Activation) -> tuple[float, float, float]:
    """(leak, first, last): σ has slope 1 on [first, last] and slope `leak` outside."""
    if f.name == "saturation":
        return 0.0, f.low, f.high
    return {"relu": (0.0, 0.0, np.inf), "leaky_relu": (f.low, 0.0, np.inf), "linear": (0.0, -np.inf, np.inf)}[f.name]


def _shares(start: Array, stop: Array, length: Array) -> tuple[Array, Array]:
    """The least and the greatest share of [0, v] that lies in [start, stop], over 0 < v ≤ length."""
    least = np.where(start[1] > 0, 0.0, np.where(stop[0] >= length, 1.0, np.maximum(stop[0], 0.0) / length))
    end = np.minimum(length, stop[1])
    most = np.where(start[0] <= 0, 1.0, np.where(start[0] >= end, 0.0, 1 - start[0] / end))
    return least, np.where(stop[1] <= 0, 0.0, most)


def _chord(a: Array, v: Array | float) -> Array:
    """(tanh(a + v) - tanh(a)) / v without cancellation; tanh'(a) at v = 0, and 0 at infinity."""
    b, length = a + v, np.abs(v)
    gap = np.maximum(0.0, np.maximum(np.minimum(a, b), -np.maximum(a, b)))
    mean = np.where(length > TINY, -np.expm1(-2 * length) / length, 2.0)
    return 2 * mean * np.exp(-2 * gap) / ((1 + np.exp(-2 * abs(a))) * (1 + np.exp(-2 * abs(b))))


def _tanh_chords(a: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Mirror to a ≥ 0. The chord then rises with v up to one tangent point left of zero, and falls after it."""
    a, low, high = abs(a), np.where(a < 0, -high, low), np.where(a < 0, -low, high)
    at_low = _chord(a, low)
    least = np.minimum(at_low, _chord(a, high))
    if not a.any():
        return least, np.ones(a.shape)
    # At a point p ≤ 0 where tanh' exceeds the chord from a, the tangent point is further left: tanh'(p) bounds all.
    inside, outside = np.zeros(a.shape), -a
    for _ in range(45):
        p = inside / 2 + outside / 2
        steep = _chord(p, 0.0) > _chord(a, p - a) * (1 + 3 * _PAD)
        inside, outside = np.where(steep, p, inside), np.where(steep, outside, p)
    return least, np.where(down(a + low) > inside, at_low, _chord(inside, 0.0))


def _padded(least: Array, most: Array, pad: Array | float, gain: float) -> tuple[Array, Array]:
    return gain * np.fmax(least * (1 - pad) - TINY, 0.0), gain * np.fmin((most + TINY) * (1 + pad), 1.0)
