"""Each function's value, and the line that stays near it on a range. The lines are those that the checker chooses."""

import math
from enum import IntEnum

import numpy as np

from loopcert.systems.functions import GELU_CUBIC, GELU_GAIN
from loopcert.systems.matrices import Array
from loopcert.verify.compiled.compiler import helper
from loopcert.verify.compiled.lanes import LANES, LaneArray, Lanes, as_floats, log, maximum, minimum, sqrt, where

CENTER, RADIUS, SLOPE, VALUE, STRAY, OWN_ERROR = range(6)
"""The columns of an array of neurons. Within the radius of the centre, |σ(h) - value - slope·(h - center)| ≤ stray.

The stray is NaN if that range leaves the function's domain. The own error adds the rounding of the neuron's input.
"""

_TINY = 1e-120
"""Added to a width that is divided by."""
_LEAST_TANH_SLOPE = 1e-9
"""The checker's line for tanh is no flatter than this."""
_FLAT_TANH = 20.0
"""Beyond this, tanh is ±1 in double precision."""
_HALVINGS, _TERMS = 6, 14
"""exp(-2h) is a series of these many terms at -2h / 2⁶, which is then squared six times. That is exact to 1e-15."""


class Kind(IntEnum):
    """The families of functions. The comments name their parameters."""

    PIECEWISE = 0  # The slope outside an interval, and its two ends. Inside it the function is the identity.
    TANH = 1  # a, b and c in a·tanh(b·h) + c.
    SECTOR = 2  # The least and the greatest gain, and a bound on an added error.
    PRODUCT = 3
    LENGTH = 4  # The square root of a sum of squares.
    # Each smooth function has its exponent, its period or 0, and the points at which it or its curvature turns.
    SIN = 5
    COS = 6
    TAN = 7
    ATAN = 8
    EXP = 9
    LOG = 10
    SQRT = 11
    POWER = 12
    ELU = 13
    SOFTPLUS = 14
    SILU = 15
    GELU = 16
    GELU_TANH = 17


@helper
def activate(kind: int, parameters: Array, h: LaneArray) -> None:
    """Replace each neuron's input by its output. A sector takes its middle gain."""
    a, b, c = parameters[0], parameters[1], parameters[2]
    floats = as_floats(h)
    for k in range(len(h)):
        if kind == Kind.PIECEWISE:
            inside = minimum(maximum(h[k], b), c)
            h[k] = inside + a * (h[k] - inside)
        elif kind == Kind.TANH:
            h[k] = a * _tanh(b * h[k]) + c
        elif kind == Kind.SECTOR:
            h[k] *= (a + b) / 2
        elif kind == Kind.PRODUCT:
            h[k] = h[k - 1] if k % 2 else h[k] * h[k + 1] * 0.5
        else:
            for lane in range(LANES):
                floats[k, lane] = _value_and_curvature(kind, floats[k, lane], a)[0]


@helper
def fit_lines(kind: int, parameters: Array, neurons: LaneArray) -> None:
    """Each row gets its `SLOPE`, `VALUE` and `STRAY`, from its `CENTER` and `RADIUS`."""
    a, b, c = parameters[0], parameters[1], parameters[2]
    floats = as_floats(neurons)
    for k in range(len(neurons)):
        center, radius = neurons[k, CENTER], neurons[k, RADIUS]
        if kind == Kind.PIECEWISE:
            slope, value, stray = _piecewise_line(center, radius, a, b, c)
        elif kind == Kind.TANH:
            slope, value, stray = _tanh_line(b * center, b * radius)
            slope, value, stray = a * b * slope, a * value + c, a * stray
        elif kind == Kind.SECTOR:
            slope, value, stray = (a + b) / 2, (a + b) / 2 * center, (b - a) / 2 * (abs(center) + radius) + c
        elif kind == Kind.PRODUCT:  # The first neuron of a pair takes the whole error of the tangent plane.
            slope = neurons[k ^ 1, CENTER]
            value, stray = 0.5 * center * slope, radius * neurons[k ^ 1, RADIUS] * (1 - k % 2)
        else:
            for lane in range(LANES):
                line = _smooth_line(kind, parameters, floats[k, CENTER, lane], floats[k, RADIUS, lane])
                floats[k, SLOPE, lane], floats[k, VALUE, lane], floats[k, STRAY, lane] = line
            continue
        neurons[k, SLOPE], neurons[k, VALUE], neurons[k, STRAY] = slope, value, stray


@helper
def _piecewise_line(center: Lanes, radius: Lanes, leak: float, first: float, last: float) -> tuple[Lanes, Lanes, Lanes]:
    """The secant's slope. The function is furthest from that line at its two kinks, or at the ends nearest to them."""
    low, high = center - radius, center + radius
    left, right = minimum(maximum(low, first), last), minimum(maximum(high, first), last)
    fraction = minimum((right - left) / (high - low + _TINY), 1.0)
    least = left - fraction * (minimum(left, high) - center)
    most = right - fraction * (maximum(right, low) - center)
    return (
        leak + (1 - leak) * fraction,
        leak * center + (1 - leak) / 2 * (least + most),
        (1 - leak) / 2 * abs(most - least),
    )


@helper
def _tanh(h: Lanes) -> Lanes:
    """From plain arithmetic, which runs on all lanes at once. The C library's tanh takes ten times as long."""
    x = minimum(abs(h), _FLAT_TANH) * (-2 / 2**_HALVINGS)
    decay = x * (1 / _TERMS)  # It becomes exp(x) - 1, and then exp(-2|h|) - 1.
    for term in range(_TERMS - 1, 0, -1):
        part = x * (1 / term)
        decay = part + part * decay
    for _ in range(_HALVINGS):
        decay *= 2 + decay
    return where(h < 0.0, decay, -decay) / (2 + decay)


@helper
def _tanh_line(center: Lanes, radius: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The secant's slope λ. tanh(h) - λ h has its one peak where tanh h = √(1 - λ), and its one trough opposite."""
    low, high = center - radius, center + radius
    bottom, top = _tanh(low), _tanh(high)
    slope = minimum(maximum((top - bottom) / (high - low + _TINY), _LEAST_TANH_SLOPE), 1.0)
    height = sqrt(1 - slope)
    turn = 0.5 * log((1 + height) * (1 + height) / slope)
    peak = height - slope * turn
    at_low, at_high = bottom - slope * low, top - slope * high
    most = maximum(maximum(at_low, at_high), where(abs(turn - center) <= radius, peak, at_low))
    least = minimum(minimum(at_low, at_high), where(abs(turn + center) <= radius, -peak, at_low))
    return slope, 0.5 * (most + least) + slope * center, 0.5 * (most - least)


@helper
def _smooth_line(kind: int, parameters: Array, center: float, radius: float) -> tuple[float, float, float]:
    """The secant, from which σ strays by at most |σ''|·radius² / 2; or a level line, if that is nearer."""
    low, high, exponent, period = center - radius, center + radius, parameters[0], parameters[1]
    if kind == Kind.LENGTH:
        low = max(low, 0.0)
        slope = 1 / (math.sqrt(low) + math.sqrt(high))
        least, most = math.sqrt(low) - slope * (low - center), 1 / (4 * slope) + slope * center
        return slope, (least + most) / 2, abs(most - least) / 2
    if not _is_defined(kind, exponent, low, high):
        return 0.0, 0.0, math.nan
    (at_low, low_bend), (at_high, high_bend) = (
        _value_and_curvature(kind, low, exponent),
        _value_and_curvature(kind, high, exponent),
    )
    bottom, top = min(at_low, at_high), max(at_low, at_high)
    concave, convex = min(min(low_bend, high_bend), 0.0), max(max(low_bend, high_bend), 0.0)
    for place in range(2, len(parameters)):
        turn = parameters[place]
        if period:
            turn += period * np.rint((center - turn) / period)
        if low < turn < high:
            value, bend = _value_and_curvature(kind, turn, exponent)
            bottom, top, concave, convex = min(bottom, value), max(top, value), min(concave, bend), max(convex, bend)
    sag = radius * radius / 2
    if high > low and (convex - concave) * sag < top - bottom:
        middle = (at_low + at_high - (convex + concave) * sag) / 2
        return (at_high - at_low) / (high - low), middle, (convex - concave) * sag / 2
    return 0.0, (bottom + top) / 2, (top - bottom) / 2


@helper
def _is_defined(kind: int, exponent: float, low: float, high: float) -> bool:
    if kind == Kind.LOG or kind == Kind.SQRT:
        return low > 0
    if kind == Kind.TAN:
        return np.rint(low / math.pi) == np.rint(high / math.pi)
    return exponent >= 0 or low > 0 or high < 0


@helper
def _value_and_curvature(kind: int, h: float, exponent: float) -> tuple[float, float]:
    """σ(h) and σ''(h) of a smooth function."""
    if kind == Kind.SIN or kind == Kind.COS:
        wave = math.sin(h) if kind == Kind.SIN else math.cos(h)
        return wave, -wave
    if kind == Kind.POWER:
        return h ** int(exponent), exponent * (exponent - 1) * h ** int(exponent - 2)
    if kind == Kind.TAN:
        tangent = math.tan(h)
        return tangent, 2 * tangent * (1 + tangent * tangent)
    if kind == Kind.ATAN:
        return math.atan(h), -2 * h / ((1 + h * h) * (1 + h * h))
    if kind == Kind.EXP:
        return math.exp(h), math.exp(h)
    if kind == Kind.LOG:
        return math.log(h), -1 / (h * h)
    if kind == Kind.SQRT or kind == Kind.LENGTH:
        return math.sqrt(h), -0.25 / (h * math.sqrt(h))
    if kind == Kind.ELU:
        return (h, 0.0) if h > 0 else (math.expm1(h), math.exp(h))
    if kind == Kind.GELU:
        return h * math.erfc(-h / math.sqrt(2.0)) / 2, math.exp(-h * h / 2) * (2 - h * h) / math.sqrt(2 * math.pi)
    # The others are made from the sigmoid of some g, whose derivatives in h are `rise` and `bend`.
    g, rise, bend = h, 1.0, 0.0
    if kind == Kind.GELU_TANH:
        gain, square = 2 * GELU_GAIN, GELU_CUBIC * h * h
        g, rise, bend = gain * h * (1 + square), gain * (1 + 3 * square), gain * 6 * GELU_CUBIC * h
    sigmoid = 1 / (1 + math.exp(-g))
    bell = sigmoid * (1 - sigmoid)
    if kind == Kind.SOFTPLUS:
        return max(h, 0.0) + math.log1p(math.exp(-abs(h))), bell
    return h * sigmoid, bell * (2 * rise + h * bend + h * rise * rise * (1 - 2 * sigmoid))
