"""The record of what a function does with single numbers, as one named expression for each operation."""

import math
import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.equations.lowering import MAX_STEPS

TRACER_FOLDERS = (str(Path(__file__).parent), str(Path(np.__file__).parent))
REFUSALS: ContextVar[list["Untraceable"]] = ContextVar("refusals")
"""Those raised in the present trace. A function that catches one takes a path that it does not take on numbers."""


class Untraceable(Exception):
    """The function does something that no equation can say. The message is the cause."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        REFUSALS.get([]).append(self)


def _user_line() -> int:
    """The line of the innermost call that is neither ours nor NumPy's."""
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(TRACER_FOLDERS):
        frame = frame.f_back
    return frame.f_lineno


class Tape:
    """One definition for each operation, named after the line that made it."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self._operands: dict[str, list[str]] = {}

    def define(self, text: str, operands: list[str]) -> str:
        """The name of an expression in these names."""
        if text not in self.names:
            self.require_room()
            self.names[text] = name = f"_line{_user_line()}_{len(self.names)}"
            self._operands[name] = operands
        return self.names[text]

    def require_room(self) -> None:
        """Refuse a function that has filled the tape."""
        if len(self.names) >= MAX_STEPS:
            raise InputError(f"The function takes more than the limit of {MAX_STEPS:,} operations.")

    def definitions(self, wanted: list[str]) -> dict[str, str]:
        """The expression of each name that the `wanted` need, in order."""
        needed = set(wanted)
        for name, operands in reversed(self._operands.items()):
            if name in needed:
                needed.update(operands)
        return {name: text for text, name in self.names.items() if name in needed}


class Symbol:
    """One number that depends on the states or the inputs."""

    def __init__(self, tape: Tape, name: str) -> None:
        self.tape, self.name = tape, name


Scalar: TypeAlias = Symbol | float


def text_of(value: Scalar) -> str:
    """A symbol or a number, as it stands in an expression."""
    if isinstance(value, Symbol):
        return value.name
    if isinstance(value, complex):
        raise Untraceable("it computes with complex numbers")
    if not math.isfinite(value):
        raise Untraceable(f"it computes with the number {value}")
    return f"({float(value)!r})" if value < 0 else repr(float(value))


def equals(value: Scalar, number: float) -> bool:
    """Whether it is this very number, whatever the state."""
    return not isinstance(value, Symbol) and value == number


def _written(template: str, on_numbers: Callable[..., float], *parts: Scalar) -> Scalar:
    symbols = [part for part in parts if isinstance(part, Symbol)]
    if not symbols:
        return float(on_numbers(*parts))
    text, tape = template.format(*map(text_of, parts)), symbols[0].tape
    return type(symbols[0])(tape, tape.define(text, [symbol.name for symbol in symbols]))


def _add(a: Scalar, b: Scalar) -> Scalar:
    if equals(a, 0) or equals(b, 0):
        return b if equals(a, 0) else a
    return _written("{} + {}", np.add, a, b)


def _multiply(a: Scalar, b: Scalar) -> Scalar:
    if equals(a, 0) or equals(b, 0):
        return 0.0
    if equals(a, 1) or equals(b, 1):
        return b if equals(a, 1) else a
    return _written("{} * {}", np.multiply, a, b)


def _extreme(name: str, neutral: float, a: Scalar, b: Scalar) -> Scalar:
    if equals(a, neutral) or equals(b, neutral):
        return b if equals(a, neutral) else a
    return _written(f"{name}({{}}, {{}})", np.minimum if name == "min" else np.maximum, a, b)


def _clip(value: Scalar, low: Scalar | None, high: Scalar | None) -> Scalar:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if equals(low, -math.inf) or equals(high, math.inf):
        return _extreme("min", math.inf, _extreme("max", -math.inf, value, low), high)
    return _written("clip({}, {}, {})", np.clip, value, low, high)


_TEMPLATES = {name: f"{name}({{}})" for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt")} | {
    "subtract": "{} - {}",
    "divide": "{} / {}",
    "power": "{} ** {}",
    "float_power": "{} ** {}",
    "negative": "-{}",
    "positive": "{}",
    "conjugate": "{}",
    "square": "{} ** 2",
    "reciprocal": "1 / {}",
    "absolute": "abs({})",
    "fabs": "abs({})",
    "arctan": "atan({})",
    "hypot": "sqrt({} ** 2 + {} ** 2)",
    "sinh": "(exp({0}) - exp(-{0})) / 2",
    "cosh": "(exp({0}) + exp(-{0})) / 2",
    "expm1": "exp({}) - 1",
    "log1p": "log(1 + {})",
    "exp2": "exp({} * log(2))",
    "log2": "log({}) / log(2)",
    "log10": "log({}) / log(10)",
    **dict.fromkeys(("deg2rad", "radians"), f"{{}} * {math.pi / 180!r}"),
    **dict.fromkeys(("rad2deg", "degrees"), f"{{}} * {180 / math.pi!r}"),
}
OPERATIONS: dict[str, Callable[..., Scalar]] = {
    **{name: partial(_written, template, getattr(np, name)) for name, template in _TEMPLATES.items()},
    **dict.fromkeys(("minimum", "fmin"), partial(_extreme, "min", math.inf)),
    **dict.fromkeys(("maximum", "fmax"), partial(_extreme, "max", -math.inf)),
    "add": _add,
    "multiply": _multiply,
    "clip": _clip,
}
"""NumPy's element-wise functions, by their names."""
