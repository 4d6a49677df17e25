"""The record of what a function does with single numbers, as one named expression for each operation."""

import math
import sys
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import FrameType, TracebackType
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.equations.lowering import MAX_STEPS

TRACER_FOLDERS = (str(Path(__file__).parent), str(Path(np.__file__).parent))
ROUNDS = "it rounds a state or an input, which is not supported"


@dataclass
class Run:
    """What is noted during one call of a function on terms."""

    refusals: list["Untraceable"] = field(default_factory=list)
    """A function that catches one of these takes a path that it does not take on numbers."""
    changes_precision: bool = False
    """Whether it has named a precision other than double. Terms have none, so it is then unknown what NumPy copies."""
    conversions_copy: bool = False
    """Such a function is run both ways, and must give the same record."""


RUN: ContextVar[Run] = ContextVar("run")


class Untraceable(Exception):
    """The function does something that no equation can say. The message is the cause."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        RUN.get(Run()).refusals.append(self)


def _user_frame() -> FrameType:
    """The innermost call that is neither ours nor NumPy's."""
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(TRACER_FOLDERS):
        frame = frame.f_back
    return frame


class Tape:
    """One definition for each operation, named after the line that made it."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self._operands: dict[str, list[str]] = {}
        self.domains: dict[str, tuple[str, str]] = {}
        """For each operation that has no value for some operands, what it asks and of which."""
        self.unsupported: dict[str, tuple[str, TracebackType]] = {}
        """Those that no equation can say, with the cause and the place. They do no harm unless a result needs them."""
        self.dropped: list[Symbol] = []
        """What the present run has multiplied by zero."""

    def define(self, text: str, operands: list[str]) -> str:
        """The name of an expression in these names."""
        if text not in self.names:
            self.require_within_limits()
            self.names[text] = name = f"_line{_user_frame().f_lineno}_{len(self.names)}"
            self._operands[name] = operands
        return self.names[text]

    def require_within_limits(self) -> None:
        """Refuse a function that has filled the tape."""
        if len(self.names) >= MAX_STEPS:
            raise InputError(f"The function takes more than the limit of {MAX_STEPS:,} operations.")

    def needed(self, wanted: Iterable[str]) -> set[str]:
        """These names, and all from which they are computed."""
        needed = set(wanted)
        for name, operands in reversed(self._operands.items()):
            if name in needed:
                needed.update(operands)
        return needed

    def definitions(self, wanted: list[str]) -> dict[str, str]:
        """The expression of each name that the `wanted` need, in order."""
        needed = self.needed(wanted)
        return {name: text for text, name in self.names.items() if name in needed}

    def finished(self, results: list[str]) -> list[str]:
        """The results of a run. Zero times NaN is NaN, so the first also keeps the domain of all that was dropped."""
        kept = {self.domains.get(name) for name in self.needed(results)}
        dropped = self.needed(symbol.name for symbol in self.dropped)
        for name, domain in self.domains.items():
            if results and name in dropped and domain not in kept:
                kept.add(domain)
                results = [self.define(f"{results[0]} + 0 * {name}", [results[0], name]), *results[1:]]
        needed = self.needed(results)
        for name, (cause, place) in self.unsupported.items():
            if name in needed:
                raise Untraceable(cause).with_traceback(place)
        return results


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


def _operation(name: str, *parts: Scalar) -> Scalar:
    """One of the `_TEMPLATES` or of the `_UNSUPPORTED`."""
    template = _TEMPLATES.get(name) or f"{name}({', '.join(['{}'] * len(parts))})"
    result = _written(template, getattr(np, name), *parts)
    if not isinstance(result, Symbol):
        return result
    if (domain := _domain(name, parts)) is not None:
        result.tape.domains[result.name] = domain
    if name in _UNSUPPORTED:
        frame = _user_frame()
        place = TracebackType(None, frame, frame.f_lasti, frame.f_lineno)
        result.tape.unsupported.setdefault(result.name, (_UNSUPPORTED[name], place))
    return result


def _domain(name: str, parts: tuple[Scalar, ...]) -> tuple[str, str] | None:
    """What an operation asks of an operand, and that operand; `None` if it has a value for all real numbers."""
    last = parts[-1]
    if name in ("divide", "reciprocal", "floor_divide", "remainder", "fmod"):
        return ("nonzero", text_of(last)) if isinstance(last, Symbol) or last == 0 else None
    if name in ("power", "float_power"):
        is_polynomial = not isinstance(last, Symbol) and last >= 0 and last % 1 == 0
        return None if is_polynomial else (f"power {text_of(last)}", text_of(parts[0]))
    is_restricted = name in ("sqrt", "log", "log1p", "log2", "log10", "tan", "arcsin", "arccos")
    return (name, text_of(last)) if is_restricted else None


def _unless_neutral(template: str, on_numbers: Callable[..., float], neutral: float, a: Scalar, b: Scalar) -> Scalar:
    """An operation on two values. If one is its `neutral` element, the result is the other, and nothing is written."""
    if equals(a, neutral) or equals(b, neutral):
        return b if equals(a, neutral) else a
    return _written(template, on_numbers, a, b)


_minimum = partial(_unless_neutral, "min({}, {})", np.minimum, math.inf)
_maximum = partial(_unless_neutral, "max({}, {})", np.maximum, -math.inf)


def _multiply(a: Scalar, b: Scalar) -> Scalar:
    if equals(a, 0) or equals(b, 0):
        other = b if equals(a, 0) else a
        if not isinstance(other, Symbol):
            return 0.0 if math.isfinite(other) else math.nan
        other.tape.dropped.append(other)
        return 0.0
    return _unless_neutral("{} * {}", np.multiply, 1, a, b)


def _clip(value: Scalar, low: Scalar | None, high: Scalar | None) -> Scalar:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if equals(low, -math.inf) or equals(high, math.inf):
        return _minimum(_maximum(value, low), high)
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
_UNSUPPORTED = {
    **dict.fromkeys(("rint", "floor", "ceil", "trunc", "floor_divide"), ROUNDS),
    **dict.fromkeys(("sign", "heaviside", "copysign"), "a jump is not supported; smooth it with np.tanh or np.clip"),
    **dict.fromkeys(("remainder", "fmod"), "% is not supported; leave an angle unwrapped, and name it in angles"),
    **{name: f"{name} is not supported on a state or an input" for name in ("arcsin", "arccos")},
    "arctan2": "arctan2 is not supported; where x is positive, write np.arctan(y / x)",
}
"""These are refused only if a result depends on them, since a function may compute a cost or a log entry as well."""
OPERATIONS: dict[str, Callable[..., Scalar]] = {
    **{name: partial(_operation, name) for name in (*_TEMPLATES, *_UNSUPPORTED)},
    **dict.fromkeys(("minimum", "fmin"), _minimum),
    **dict.fromkeys(("maximum", "fmax"), _maximum),
    "add": partial(_unless_neutral, "{} + {}", np.add, 0),
    "multiply": _multiply,
    "clip": _clip,
}
"""NumPy's element-wise functions, by their names."""
