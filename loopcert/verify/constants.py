"""Local sector and slope constants of an activation on a box [h* + low, h* + high].

For tanh on [-h̄, h̄] they are [tanh(h̄)/h̄, 1] and [1 - tanh²(h̄), 1]. Each result is widened a little, so that the
checker's own rigorous bounds fall inside it.
"""

from typing import Any

import numpy as np

from loopcert.systems import Activation
from loopcert.systems.matrices import Array

_FAR = 1e150
_TANH_SCALE = {"tanh": 1.0, "sigmoid": 0.5}
"""σ(h) = const + k·tanh(k·h)."""


def sector_constants(activation: Any, low: Any, high: Any, center: Any = 0.0, tolerance: Any = 0.0) -> Array:
    """[α̲, ᾱ] with α̲ ≤ (σ(h* + v) - σ(h*)) / v ≤ ᾱ for low ≤ v ≤ high, and any h* within `tolerance` of `center`."""
    f = Activation.parse(activation)
    low, high, center = np.broadcast_arrays(np.maximum(low, -_FAR), np.minimum(high, _FAR), center)
    if f.name == "slope_restricted":
        return slope_constants(f, low, high)
    if f.name in _TANH_SCALE:
        k = _TANH_SCALE[f.name]
        a, ends = k * center, k * np.stack([low, high])
        least, most = _tanh_chord(a, ends).min(axis=0), np.ones(low.shape)
        if a.any():
            most = _tanh_chord(a, np.clip(_tangent(a) - a, *ends))
        return k * k * _widened(least, most, 2e-11 + 12 * tolerance)
    chords = []
    for star in (center - tolerance, center + tolerance):
        first, last = _linear_part(f)[0] - star, _linear_part(f)[1] - star
        for v in (low, high, first, last, -1 / _FAR, 1 / _FAR):
            v = np.where(v == 0, high, np.clip(v, low, high))
            chords.append((np.clip(v, first, last) - np.clip(0.0, first, last)) / v)
    leak = f.low if f.name == "leaky_relu" else 0.0
    shares = np.clip([np.min(chords, axis=0) - 1e-9, np.max(chords, axis=0) + 1e-9], 0.0, 1.0)
    return np.where(shares == 1, 1.0, leak + (1 - leak) * shares)


def slope_constants(activation: Any, low: Any, high: Any, center: Any = 0.0, tolerance: Any = 0.0) -> Array:
    """[σ̲, σ̄] that holds the chord between any two points of the box."""
    f = Activation.parse(activation)
    low, high = np.broadcast_arrays(
        *(center + (1 + 1e-14) * np.add(*end) for end in ((low, -tolerance), (high, tolerance)))
    )
    if f.name == "slope_restricted":
        return np.stack([np.full(low.shape, f.low), np.full(low.shape, f.high)])
    if f.name in _TANH_SCALE:
        k = _TANH_SCALE[f.name]
        steepest, flattest = np.clip(0.0, low, high), np.minimum(np.maximum(abs(low), abs(high)), _FAR)
        return k * k * _widened(_tanh_chord(k * flattest, 0.0), _tanh_chord(k * steepest, 0.0), 2e-11)
    (first, last), leak = _linear_part(f), f.low if f.name == "leaky_relu" else 0.0
    return np.stack(
        [np.where((low < first) | (high > last), leak, 1.0), np.where((high <= first) | (low >= last), leak, 1.0)]
    )


def _linear_part(f: Activation) -> tuple[float, float]:
    """The interval on which a piecewise linear activation has slope one."""
    return (f.low, f.high) if f.name == "saturation" else (-np.inf if f.name == "linear" else 0.0, np.inf)


def _widened(least: Array, most: Array, share: Any) -> Array:
    return np.stack([np.maximum(least * (1 - share) - 1e-100, 0.0), np.minimum(most * (1 + share) + 1e-100, 1.0)])


def _tanh_chord(a: Array, v: Any) -> Array:
    """sinh(v) / (v cosh(a) cosh(a + v)), arranged so that nothing overflows or cancels."""
    b, length = a + v, np.maximum(abs(v), 1 / _FAR)
    nearest = np.where(np.sign(a) == np.sign(b), np.minimum(abs(a), abs(b)), 0.0)
    ends = (1 + np.exp(-2 * abs(a))) * (1 + np.exp(-2 * abs(b)))
    return -2 * np.expm1(-2 * length) / length * np.exp(-2 * nearest) / ends


def _tangent(a: Array) -> Array:
    """The point, across zero from `a`, whose tangent to tanh passes through (a, tanh a): there the chord peaks."""
    size = np.maximum(abs(a), 1e-3)
    t = np.minimum(size / 2, 0.5 * np.log(2 * size + 1.5))
    for _ in range(6):  # Newton's method on (tanh t + tanh a) cosh² t = t + a.
        rise = np.tanh(t) + np.tanh(size)
        t = t - (rise * np.cosh(t) ** 2 - t - size) / (rise * np.sinh(2 * t))
    return np.where(abs(a) < 1e-3, -a / 2, -np.sign(a) * t)
