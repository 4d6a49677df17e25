"""Parts of an expression that hold uncertain parameters and no variable, in interval arithmetic."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

from loopcert.errors import InputError

Interval: TypeAlias = Any
Context: TypeAlias = Any
"""Those of mpmath, which ships no types."""
_LIBRARY_ERROR = 2.0**-50
"""mpmath rounds its own estimate of a function outwards, and so can miss the true value by a fraction of an ulp."""


@dataclass(frozen=True, eq=False)
class Range:
    """An unknown number in [low, high], which is constant unless it `varies`. Two with equal ends are still two."""

    low: float
    high: float
    varies: bool = False


def folded(place: str, name: str, parts: Sequence[Range | float]) -> Range:
    """A range that holds the result of an operation for all values of its parts."""
    iv = _context()
    intervals = [iv.mpf([part.low, part.high] if isinstance(part, Range) else part) for part in parts]
    try:
        result = _operations()[name](*intervals)
        low, high = math.nextafter(float(result.a), -math.inf), math.nextafter(float(result.b), math.inf)
    except (ValueError, ArithmeticError, TypeError):
        low = high = math.nan
    if not math.isfinite(high - low):
        raise InputError(f"In {place}: this has no finite value for some parameters in their ranges; narrow those.")
    return Range(low, high, any(isinstance(part, Range) and part.varies for part in parts))


@cache
def _context() -> Context:
    """Our own, since any caller may lower the precision of `mpmath.iv`."""
    from mpmath.ctx_iv import MPIntervalContext

    return MPIntervalContext()


@cache
def _operations() -> dict[str, Callable[..., Interval]]:
    iv = _context()

    def widened(function: Callable[[Interval], Interval]) -> Callable[[Interval], Interval]:
        return lambda value: function(value) * iv.mpf([1 - _LIBRARY_ERROR, 1 + _LIBRARY_ERROR])

    def least(one: Interval, other: Interval) -> Interval:
        return iv.mpf([min(one.a, other.a), min(one.b, other.b)])

    def greatest(one: Interval, other: Interval) -> Interval:
        return -least(-one, -other)

    def power(base: Interval, exponent: Interval) -> Interval:
        is_whole = exponent.a == exponent.b and float(exponent.a).is_integer() and abs(exponent.a) < 1e6
        return base ** int(exponent.a) if is_whole else exp(exponent * widened(iv.log)(base))

    def exp(value: Interval) -> Interval:
        if abs(value).b > 1e6:  # No float is that large, and mpmath would try for a long time.
            raise OverflowError
        return widened(iv.exp)(value)

    return {
        "Add": operator.add,
        "Sub": operator.sub,
        "Mult": operator.mul,
        "Div": operator.truediv,
        "Pow": power,
        "UAdd": operator.pos,
        "USub": operator.neg,
        "abs": abs,
        "min": least,
        "max": greatest,
        "clip": lambda value, low, high: least(greatest(value, low), high),
        "atan": widened(lambda value: iv.mpf([iv.atan2(value.a, 1).a, iv.atan2(value.b, 1).b])),
        "tanh": lambda value: 1 - 2 / (exp(2 * value) + 1),
        "exp": exp,
        **{name: widened(getattr(iv, name)) for name in ("sin", "cos", "tan", "log", "sqrt")},
    }
