"""The smooth functions, each as its value, its slope and its curvature, with the points at which those turn."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import down, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Interval, Line
from loopcert.certificates.checker.arithmetic.nonlinearity.smooth import Curve, Smooth, Wave
from loopcert.systems.matrices import Array

_FAR = (-1e70, 1e70)
"""A fourth power of these is still a float."""

_SINE, _COSINE = Wave(np.sin, np.pi / 2), Wave(np.cos, 0.0)
_MINUS_SINE, _MINUS_COSINE = Wave(lambda h: -np.sin(h), -np.pi / 2), Wave(lambda h: -np.cos(h), np.pi)

SIN = Smooth(_SINE, _COSINE, _MINUS_SINE, is_odd=True, fixes_zero=True, is_bounded=True)
COS = Smooth(_COSINE, _MINUS_SINE, _MINUS_COSINE, is_bounded=True)


def _has_no_pole(low: Array, high: Array) -> Array:
    least, most = _COSINE(low, high)
    return (least > 0) | (most < 0)


def _secant_squared(low: Array, high: Array) -> Interval:
    sizes = abs(np.stack(_COSINE(low, high)))
    return down(1 / sizes.max(axis=0) ** 2), up(1 / sizes.min(axis=0) ** 2)


def _tangent_curvature(low: Array, high: Array) -> Interval:
    return Curve(lambda t: 2 * t * (1 + t * t))(*Curve(np.tan)(low, high))


TAN = Smooth(Curve(np.tan), _secant_squared, _tangent_curvature, _has_no_pole, is_odd=True, fixes_zero=True)
ATAN = Smooth(
    Curve(np.arctan),
    Curve(lambda h: 1 / (1 + h * h), (0.0,)),
    Curve(lambda h: -2 * h / (1 + h * h) ** 2, (-(3**-0.5), 3**-0.5), slack=1e-200, flat_outside=_FAR),
    is_odd=True,
    fixes_zero=True,
)


def _is_positive(low: Array, high: Array) -> Array:
    return low > 0


EXP = Smooth(Curve(np.exp), Curve(np.exp), Curve(np.exp))
LOG = Smooth(Curve(np.log), Curve(lambda h: 1 / h), Curve(lambda h: -1 / (h * h)), _is_positive)
SQRT = Smooth(
    Curve(np.sqrt), Curve(lambda h: 0.5 / np.sqrt(h)), Curve(lambda h: -0.25 / (h * np.sqrt(h))), _is_positive
)


class _Length(Smooth):
    """sqrt of an input that is known not to be negative, though its enclosure may be. Only reach sets use it."""

    def values(self, low: Array, high: Array) -> Interval:
        return self.value(np.maximum(low, 0.0), high)

    def line(self, center: Array, radius: Array) -> Line:
        """The secant's slope λ. As √h - λ h is concave, it is least at an end, and it is never above 1 / (4 λ)."""
        ends = np.array([np.maximum(down(center - radius), 0.0), up(center + radius)])
        below, _ = self.value(ends, ends)
        slope = 1 / np.sqrt(ends).sum(axis=0)
        least, most = (below - slope * (ends - center)).min(axis=0), up(1 / (4 * slope)) + slope * center
        return Line(slope, (least + most) / 2, abs(most - least) / 2)


LENGTH = _Length(SQRT.value, SQRT.slope, SQRT.curvature)


def _excludes_zero(low: Array, high: Array) -> Array:
    return (low > 0) | (high < 0)


def power(n: int) -> Smooth:
    """hⁿ for a whole n other than 0 and 1."""
    return Smooth(
        Curve(lambda h: h**n, (0.0,)),
        Curve(lambda h: n * h ** (n - 1), (0.0,)),
        Curve(lambda h: n * (n - 1) * h ** (n - 2), (0.0,)),
        _excludes_zero if n < 0 else None,
        is_odd=n % 2 == 1,
        fixes_zero=n > 0,
    )
