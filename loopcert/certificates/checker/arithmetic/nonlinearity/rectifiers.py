"""The smooth relatives of ReLU: ELU, softplus, SiLU and both kinds of GELU.

All are flat to the left, and have the slope 1 to the right.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import erfc

from loopcert.certificates.checker.arithmetic.balls import Ball, down, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Interval, outward
from loopcert.certificates.checker.arithmetic.nonlinearity.smooth import Curve, Smooth
from loopcert.systems.functions import GELU_CUBIC, GELU_GAIN
from loopcert.systems.matrices import Array

_FAR = 60.0
"""Beyond this, slopes and curvatures are within 1e-23 of their limits, and so are the values to the left."""
_VALUE_SLACK = 1e-14
"""Covers a second library function, and the left tail, where the relative error grows as the value vanishes."""
_SLOPE_SLACK = 1e-13
"""Covers a sum of terms that cancel: together they are under 2 in size, and each is off by at most 4e-14 of itself."""
_REACH = 12.0
"""A box is cut into pieces only this far from h*."""
_LEAST_EXPONENT = -700.0
"""A sigmoid below this is under 1e-300, and exp would soon overflow."""


class Rectifier(Smooth):
    """A wide box, or an unbounded one, has a sector little wider than that of its middle."""

    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        """A chord past the reach is a mean of one up to there and of a slope beyond, weighted by their lengths."""
        ends = np.array([low, high])
        near = np.clip(ends, -_REACH, _REACH)
        least, most = super().chords(star, near[0], near[1])
        if np.array_equal(ends, near):
            return least, most
        beyond = 1 - _REACH / np.maximum(abs(ends), _REACH)
        flat, steep = self.slope(down(star.low + np.minimum(ends, near)), up(star.high + np.maximum(ends, near)))
        fall, rise = (beyond * (flat - least)).min(axis=0), (beyond * (steep - most)).max(axis=0)
        least, most = least + np.minimum(fall, 0.0) - _SLOPE_SLACK, most + np.maximum(rise, 0.0) + _SLOPE_SLACK
        flattest, steepest = self.slope(down(star.low + low), up(star.high + high))
        return np.maximum(least, flattest), np.minimum(most, steepest)


def _value(function: Callable[[Array], Array], *turns: float) -> Curve:
    return Curve(function, turns, _VALUE_SLACK, (-_FAR, np.inf))


def _derivative(function: Callable[[Array], Array], *turns: float) -> Curve:
    """Its turns come in pairs, ±turn."""
    return Curve(function, tuple({sign * turn for turn in turns for sign in (-1, 1)}), _SLOPE_SLACK, (-_FAR, _FAR))


def _sigmoid(g: Array) -> Array:
    return 1 / (1 + np.exp(-np.maximum(g, _LEAST_EXPONENT)))


def _bell(g: Array) -> Array:
    """The sigmoid's slope."""
    decay = np.exp(-abs(g))
    return decay / (1 + decay) ** 2


def _elu_curvature(low: Array, high: Array) -> Interval:
    """exp h to the left of zero, and none to the right. The slope has no jump between."""
    return outward(np.zeros(np.shape(low)), np.where(low >= 0, 0.0, np.exp(np.minimum(high, 0.0))))


ELU = Rectifier(
    Curve(lambda h: np.maximum(h, 0.0) + np.expm1(np.minimum(h, 0.0))),
    Curve(lambda h: np.exp(np.minimum(h, 0.0))),
    _elu_curvature,
    fixes_zero=True,
)
SOFTPLUS = Rectifier(
    _value(lambda h: np.maximum(h, 0.0) + np.log1p(np.exp(-abs(h)))), Curve(_sigmoid), _derivative(_bell, 0.0)
)
SILU = Rectifier(
    _value(lambda h: h * _sigmoid(h), -1.2784645427610737),
    _derivative(lambda h: _sigmoid(h) + h * _bell(h), 2.3993572805154675),
    _derivative(lambda h: _bell(h) * (2 - h * np.tanh(h / 2)), 0.0, 3.435840993535111),
    fixes_zero=True,
)


def _normal_share(h: Array) -> Array:
    return erfc(-h / np.sqrt(2)) / 2


def _normal_density(h: Array) -> Array:
    return np.exp(-h * h / 2) / np.sqrt(2 * np.pi)


GELU = Rectifier(
    _value(lambda h: h * _normal_share(h), -0.7517915246935645),
    _derivative(lambda h: _normal_share(h) + h * _normal_density(h), 2**0.5),
    _derivative(lambda h: _normal_density(h) * (2 - h * h), 0.0, 2.0),
    fixes_zero=True,
)


def _cubic(h: Array) -> tuple[Array, Array, Array]:
    """g, g' and g'', where the tanh form of GELU is h·sigmoid(g)."""
    gain, square = 2 * GELU_GAIN, GELU_CUBIC * h * h
    return gain * h * (1 + square), gain * (1 + 3 * square), gain * 6 * GELU_CUBIC * h


def _gelu_tanh_slope(h: Array) -> Array:
    g, rise, _ = _cubic(h)
    return _sigmoid(g) + h * rise * _bell(g)


def _gelu_tanh_curvature(h: Array) -> Array:
    g, rise, bend = _cubic(h)
    return _bell(g) * (2 * rise + h * bend - h * rise * rise * np.tanh(g / 2))


GELU_TANH = Rectifier(
    _value(lambda h: h * _sigmoid(_cubic(np.minimum(h, _FAR))[0]), -0.7524614220710163),
    _derivative(_gelu_tanh_slope, 1.4185040087908283),
    _derivative(_gelu_tanh_curvature, 0.0, 2.013480724624258),
    fixes_zero=True,
)
