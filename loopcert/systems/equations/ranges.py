"""Parts of an expression that hold uncertain parameters and no variable, in interval arithmetic."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from loopcert.errors import InputError

Interval: TypeAlias = Any
"""One of mpmath's, which ships no types."""


@dataclass(frozen=True, eq=False)
class Range:
    """An unknown number in [low, high], which is constant unless it `varies`. Two with equal ends are still two."""

    low: float
    high: float
    varies: bool = False


def folded(place: str, name: str, parts: Sequence[Range | float]) -> Range:
    """A range that holds the result of an operation for all values of its parts."""
    from mpmath import iv

    intervals = [iv.mpf([part.low, part.high] if isinstance(part, Range) else part) for part in parts]
    try:
        result = _operations()[name](*intervals)
        low, high = math.nextafter(float(result.a), -math.inf), math.nextafter(float(result.b), math.inf)
    except (ValueError, ArithmeticError, TypeError):
        low = high = math.nan
    if not math.isfinite(high - low):
        raise InputError(f"In {place}: this has no finite value for some parameters in their ranges; narrow those.")
    return Range(low, high, any(isinstance(part, Range) and part.varies for part in parts))


def _operations() -> dict[str, Callable[..., Interval]]:
    from mpmath import iv

    def least(one: Interval, other: Interval) -> Interval:
        return iv.mpf([min(one.a, other.a), min(one.b, other.b)])

    def greatest(one: Interval, other: Interval) -> Interval:
        return -least(-one, -other)

    def power(base: Interval, exponent: Interval) -> Interval:
        is_whole = exponent.a == exponent.b and float(exponent.a).is_integer() and abs(exponent.a) < 1e6
        return base ** int(exponent.a) if is_whole else exp(exponent * iv.log(base))

    def exp(value: Interval) -> Interval:
        if abs(value).b > 1e6:  # No float is that large, and mpmath would try for a long time.
            raise OverflowError
        return iv.exp(value)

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
        "atan": lambda value: iv.mpf([iv.atan2(value.a, 1).a, iv.atan2(value.b, 1).b]),
        "tanh": lambda value: 1 - 2 / (exp(2 * value) + 1),
        "exp": exp,
        **{name: getattr(iv, name) for name in ("sin", "cos", "tan", "log", "sqrt")},
    }
