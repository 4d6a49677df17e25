"""Rigorous bounds on each function's values, slopes and chords. A new function is one row of `ENCLOSURES`.

A neuron's equilibrium input h* is known only to lie in a ball, and its box [low, high] is an offset from h*.
"""

from collections.abc import Callable
from functools import lru_cache
from math import inf

from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.arithmetic.nonlinearity import elementary, rectifiers, uncertain
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Enclosure, Interval
from loopcert.certificates.checker.arithmetic.nonlinearity.paired import Paired
from loopcert.certificates.checker.arithmetic.nonlinearity.piecewise import Piecewise
from loopcert.certificates.checker.arithmetic.nonlinearity.restricted import SlopeRestricted
from loopcert.certificates.checker.arithmetic.nonlinearity.sigmoidal import Sigmoid, Tanh
from loopcert.systems import Activation
from loopcert.systems.matrices import Array

ENCLOSURES: dict[str, Callable[[Activation], Enclosure]] = {
    "tanh": lambda f: Tanh(),
    "sigmoid": lambda f: Sigmoid(),
    "relu": lambda f: Piecewise(leak=0.0, first=0.0, last=inf),
    "leaky_relu": lambda f: Piecewise(leak=f.low, first=0.0, last=inf),
    "saturation": lambda f: Piecewise(leak=0.0, first=f.low, last=f.high),
    "linear": lambda f: Piecewise(leak=0.0, first=-inf, last=inf),
    "slope_restricted": lambda f: SlopeRestricted(f.low, f.high, f.odd),
    "elu": lambda f: rectifiers.ELU,
    "softplus": lambda f: rectifiers.SOFTPLUS,
    "silu": lambda f: rectifiers.SILU,
    "gelu": lambda f: rectifiers.GELU,
    "gelu_tanh": lambda f: rectifiers.GELU_TANH,
    "sin": lambda f: elementary.SIN,
    "cos": lambda f: elementary.COS,
    "tan": lambda f: elementary.TAN,
    "atan": lambda f: elementary.ATAN,
    "exp": lambda f: elementary.EXP,
    "log": lambda f: elementary.LOG,
    "sqrt": lambda f: elementary.SQRT,
    "abs": lambda f: Piecewise(leak=-1.0, first=0.0, last=inf),
    "power": lambda f: elementary.power(int(f.low)),
    "product": lambda f: Paired(),
    "gain": lambda f: uncertain.Gain(f.low, f.high),
    "varying": lambda f: uncertain.Varying(f.low),
    "error": lambda f: uncertain.Error(f.low),
    "unmodelled": lambda f: uncertain.Unmodelled(f.low),
    "flow_error": lambda f: uncertain.Deviation(f.low),
}


@lru_cache(maxsize=1024)
def enclosure(f: Activation) -> Enclosure:
    """What the checker knows of a function."""
    return ENCLOSURES[f.name](f)


def values(f: Activation, low: Array, high: Array) -> Interval:
    """Bounds on σ over [low, high]."""
    return enclosure(f).values(low, high)


def slopes(f: Activation, low: Array, high: Array) -> Interval:
    """Bounds on the chord of σ between any two points of [low, high]."""
    return enclosure(f).slopes(low, high)


def resting_values(f: Activation, low: Array, high: Array) -> Interval:
    """As `values`, in the equation of the equilibrium."""
    return enclosure(f).resting_values(low, high)


def resting_slopes(f: Activation, low: Array, high: Array) -> Interval:
    """As `slopes`, in the equation of the equilibrium."""
    return enclosure(f).resting_slopes(low, high)


def chords(f: Activation, star: Ball, low: Array, high: Array) -> Interval:
    """Bounds on (σ(h* + v) - σ(h*)) / v for every v ≠ 0 in [low, high]: the sector."""
    return enclosure(f).chords(star, low, high)


def is_odd(f: Activation) -> bool:
    """Whether σ(-h) = -σ(h)."""
    return enclosure(f).is_odd
