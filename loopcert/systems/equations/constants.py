"""Parts of an expression that hold no variable. They are computed at once, in double precision."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.equations.ranges import Range, folded
from loopcert.systems.matrices import Array

_ON_NUMBERS: dict[str, Callable[..., float]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": math.pow,
    "UAdd": operator.pos,
    "USub": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
    "clip": lambda value, low, high: min(max(value, low), high),
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt")},
}
_ROUNDINGS = Range(1 - 2.0**-50, 1 + 2.0**-50)
"""Holds the three roundings by which a product may differ when its factors are taken in another order."""


@dataclass(frozen=True, eq=False, repr=False)
class Numbers:
    """One number for each node or link, all times an uncertain `factor` if there is one."""

    values: Array
    factor: Range | None = None


Constant: TypeAlias = Numbers | Range | float


def is_uncertain(value: object) -> bool:
    """Whether it is a constant that holds a range."""
    return isinstance(value, Range) or (isinstance(value, Numbers) and value.factor is not None)


def entries(value: Numbers | float) -> Array | float:
    """The numbers of a constant that is not uncertain."""
    return value.values if isinstance(value, Numbers) else value


def computed(place: str, name: str, parts: Sequence[Constant]) -> Constant | None:
    """The result of an operation, or `None` if it would need another range at each node or link."""
    alike = [part for part in parts if not isinstance(part, Numbers)]
    if len(alike) == len(parts):
        return folded(place, name, alike) if any(map(is_uncertain, alike)) else _number(place, name, alike)
    values = [1.0 if isinstance(part, Range) else entries(part) for part in parts]
    if not any(map(is_uncertain, parts)):
        return Numbers(_each(place, name, values))
    if name not in ("Mult", "Div", "UAdd", "USub"):
        return None
    factors = [_factor(part) for part in parts]
    factor = factors[0] if len(parts) == 1 else folded(place, "Mult", [folded(place, name, factors), _ROUNDINGS])
    assert isinstance(factor, Range)
    return Numbers(_each(place, name, values), factor)


def _factor(part: Constant) -> Range | float:
    if isinstance(part, Numbers):
        return part.factor or 1.0
    return part if isinstance(part, Range) else 1.0


def _each(place: str, name: str, values: Sequence[Array | float]) -> Array:
    """Entry by entry as for one number, since NumPy's own functions round differently on different processors."""
    columns = [column.tolist() for column in np.broadcast_arrays(*values)]
    return np.array([_number(place, name, row) for row in zip(*columns, strict=True)])


def _number(place: str, name: str, parts: Sequence[Range | float]) -> float:
    try:
        value = float(_ON_NUMBERS[name](*parts))
    except ZeroDivisionError:
        raise InputError(f"In {place}: this divides by zero.") from None
    except ValueError:
        raise InputError(f"In {place}: this has no real value.") from None
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise InputError(f"In {place}: this is too large for a floating-point number.")
    return value
