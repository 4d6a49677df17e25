"""Numbers as they are shown. A figure that is a guarantee is rounded to its safe side."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from math import ceil, floor, isfinite, log10

DEFAULT_RESOLUTION = 1e-3
"""A point is shown to this where no region or box gives it a scale."""
DIGITS, _ALL_DIGITS = 4, 17
_LEAST_PERCENTAGE = 1e-4


def at_least(value: float, digits: int = 3) -> str:
    """A number that is no more than `value`."""
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(float(value))):.{digits}g}"


def at_most(value: float, digits: int = 3) -> str:
    """A number that is no less than `value`."""
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(float(value))):.{digits}g}"


def exactly(value: float) -> str:
    """With every digit, where rounding either way would change what is proved."""
    return repr(float(value) + 0.0).removesuffix(".0")  # Adding zero turns -0 into 0.


def inward(low: float, high: float) -> tuple[str, str]:
    """Ends that read back as floats inside the interval, with more digits if it is narrow."""
    for digits in range(DIGITS, _ALL_DIGITS + 1):
        above = float(Context(digits, ROUND_CEILING).create_decimal(exactly(low)))
        below = float(Context(digits, ROUND_FLOOR).create_decimal(exactly(high)))
        if above < below or (above, below) == (low, high):
            break
    return exactly(above), exactly(below)


def outward(low: float, high: float, digits: int = DIGITS) -> str:
    """An interval that holds this one."""
    return f"[{at_least(low + 0.0, digits)}, {at_most(high, digits)}]"


def resolved(value: float, resolution: float) -> str:
    """`value` in four digits, or in as many more as make it right to the `resolution`."""
    digits = DIGITS
    if isfinite(value) and resolution < abs(value):
        digits = floor(log10(abs(value))) + 1 + ceil(-log10(2 * resolution))
    return f"{value + 0.0:.{min(max(digits, DIGITS), _ALL_DIGITS)}g}"


def percent(fraction: float) -> str:
    """A proved fraction, rounded down so that it never says more than was proved."""
    if 0 < fraction < _LEAST_PERCENTAGE:
        return "under 0.01%"
    return f"{floor(Fraction(fraction) * 10_000) / 100:g}%"


def roughly(fraction: float) -> str:
    """A fraction that simulation has estimated, to two digits."""
    return f"about {float(f'{100 * fraction:.2g}'):g}%"


def factor(rate: float) -> str:
    """A decay rate, rounded up, with enough digits to stay below 1."""
    return at_most(rate, 2 - floor(log10(1 - rate)))


def radius_text(radius: float) -> str:
    """A spectral radius, with enough digits to tell it from 1."""
    margin = min(max(abs(radius - 1), 1e-15), 1.0)
    return f"{radius:.{max(DIGITS, 2 - int(log10(margin)))}g}"
