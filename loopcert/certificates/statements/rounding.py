"""Numbers as they are shown. A figure that is a guarantee is rounded to its safe side."""

from math import ceil, floor, isfinite, log10

DEFAULT_RESOLUTION = 1e-3
"""A point is shown to this where no region or box gives it a scale."""
_LEAST_DIGITS, _ALL_DIGITS = 4, 17


def resolved(value: float, resolution: float) -> str:
    """`value` in four digits, or in as many more as make it right to the `resolution`."""
    digits = _LEAST_DIGITS
    if value and isfinite(value) and resolution < abs(value):
        digits = floor(log10(abs(value))) + 1 + ceil(-log10(2 * resolution))
    return f"{value + 0.0:.{min(max(digits, _LEAST_DIGITS), _ALL_DIGITS)}g}"  # Adding zero turns -0 into 0.
