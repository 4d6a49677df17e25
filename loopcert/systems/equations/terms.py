"""Stand-ins for numbers and arrays, which write down what a NumPy function does with them."""

import math
import sys
from collections.abc import Callable, Mapping
from functools import partial, reduce
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from loopcert.errors import InputError
from loopcert.systems.equations.plant import MAX_STEPS

_LIBRARIES = (str(Path(__file__).parent), str(Path(np.__file__).parent))


class Untraceable(Exception):
    """The function does something that no equation can say. The message is the cause."""


def user_line() -> tuple[str, int]:
    """The file and the line of the innermost call that is neither ours nor NumPy's."""
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno


class Tape:
    """One definition for each operation, named after the line that made it."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def define(self, text: str) -> "Term":
        """The term for an expression."""
        if len(self.names) > MAX_STEPS:
            raise InputError(f"The function takes more than the limit of {MAX_STEPS:,} operations.")
        return Term(self, self.names.setdefault(text, f"_line{user_line()[1]}_{len(self.names)}"))


class _Protocols:
    """NumPy hands these every call that has a traced argument."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        result = call_ufunc(ufunc, method, inputs, options)
        if out is None or isinstance(out[0], Term):
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        return call_function(function, arguments, options)


def _branch(*_: object) -> NoReturn:
    raise Untraceable("it branches on a state or an input; use np.clip, np.minimum, np.maximum or np.abs instead")


def _refuse(operation: str, *_: object) -> NoReturn:
    raise Untraceable(f"{operation} is not supported on a state or an input")


class Term(_Protocols, NDArrayOperatorsMixin):
    """One number that depends on the states or the inputs."""

    shape, ndim, size = (), 0, 1

    def __init__(self, tape: Tape, name: str) -> None:
        self.tape, self.name = tape, name

    def __repr__(self) -> str:
        return self.name

    def __float__(self) -> NoReturn:
        raise Untraceable("it turns a state or an input into a plain number; use NumPy's functions and np.array([…])")

    def __getattr__(self, name: str) -> Callable[..., "Scalar"]:
        """On an array of objects, np.sin calls each entry's method sin."""
        if name not in _OPERATIONS:
            raise AttributeError(name)
        return partial(_OPERATIONS[name], self)

    def item(self) -> "Term":
        return self

    def __bool__(self) -> NoReturn:
        _branch()

    def __hash__(self) -> int:
        return id(self)

    __int__ = __index__ = __float__


Scalar: TypeAlias = Term | float


class Traced(_Protocols, np.ndarray):  # type: ignore[misc]
    """An array of terms and numbers."""

    def astype(self, *_: Any, **__: Any) -> "Traced":
        return self.copy()

    def __float__(self) -> float:
        return float(self.item())


def traced(value: Any) -> Any:
    """A result with its arrays of objects made `Traced`."""
    if type(value) in (list, tuple):
        return type(value)(traced(entry) for entry in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Traced) if value.ndim else value.item()
    return value


def _plain(value: Any) -> Any:
    """An argument on which NumPy does not call us back. An array without terms becomes one of numbers."""
    if type(value) in (list, tuple):
        return type(value)(_plain(entry) for entry in value)
    if isinstance(value, Term):
        return np.array(value, dtype=object)
    if isinstance(value, np.ndarray) and value.dtype == object:
        array = np.asarray(value)
        return array if any(isinstance(entry, Term) for entry in array.flat) else array.astype(float)
    return value


def _objects(value: Any) -> np.ndarray:
    return np.asarray(np.asarray(value), dtype=object)


def text_of(value: Scalar) -> str:
    """A term or a number, as it stands in an expression."""
    if isinstance(value, Term):
        return value.name
    if not math.isfinite(value):
        raise Untraceable(f"it computes with the number {value}")
    return f"({float(value)!r})" if value < 0 else repr(float(value))


def _written(template: str, on_numbers: Callable[..., float], *parts: Scalar) -> Scalar:
    terms = [part for part in parts if isinstance(part, Term)]
    if not terms:
        return float(on_numbers(*parts))
    return terms[0].tape.define(template.format(*map(text_of, parts)))


def _is(value: Scalar, number: float) -> bool:
    return not isinstance(value, Term) and value == number


def _add(a: Scalar, b: Scalar) -> Scalar:
    if _is(a, 0) or _is(b, 0):
        return b if _is(a, 0) else a
    return _written("{} + {}", np.add, a, b)


def _multiply(a: Scalar, b: Scalar) -> Scalar:
    if _is(a, 0) or _is(b, 0):
        return 0.0
    if _is(a, 1) or _is(b, 1):
        return b if _is(a, 1) else a
    return _written("{} * {}", np.multiply, a, b)


def _extreme(name: str, neutral: float, a: Scalar, b: Scalar) -> Scalar:
    if _is(a, neutral) or _is(b, neutral):
        return b if _is(a, neutral) else a
    return _written(f"{name}({{}}, {{}})", np.minimum if name == "min" else np.maximum, a, b)


def _clip(value: Scalar, low: Scalar | None, high: Scalar | None) -> Scalar:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if _is(low, -math.inf) or _is(high, math.inf):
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
    "deg2rad": f"{{}} * {math.pi / 180!r}",
    "rad2deg": f"{{}} * {180 / math.pi!r}",
}
_OPERATIONS: dict[str, Callable[..., Scalar]] = {
    **{name: partial(_written, template, getattr(np, name)) for name, template in _TEMPLATES.items()},
    "add": _add,
    "multiply": _multiply,
    "minimum": partial(_extreme, "min", math.inf),
    "maximum": partial(_extreme, "max", -math.inf),
    "clip": _clip,
}
_ADVICE = {
    "remainder": "% is not supported; leave an angle unwrapped, and name it in angles",
    "bitwise_xor": "^ is not a power; write ** instead",
}
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "sign", "heaviside")


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: Mapping[str, Any]) -> Any:
    """An element-wise NumPy function, or a matrix product."""
    name, plain = ufunc.__name__, _plain(inputs)
    if all(np.asarray(value).dtype != object for value in plain):
        return getattr(ufunc, method)(*plain, **options)
    if name == "matmul":
        return traced(np.matmul(*map(_objects, plain)))
    if name in _COMPARISONS:
        _branch()
    if name in _ADVICE:
        raise Untraceable(_ADVICE[name])
    if name not in _OPERATIONS:
        _refuse(f"np.{name}")
    kept = {key: value for key, value in options.items() if key in ("axis", "keepdims")}
    operation = np.frompyfunc(_OPERATIONS[name], ufunc.nin, 1, identity=None)
    with np.errstate(all="ignore"):
        return traced(getattr(operation, method)(*map(_objects, plain), **kept))


def call_function(function: Callable[..., Any], arguments: Any, options: Mapping[str, Any]) -> Any:
    """Any other NumPy function. Most work on arrays of objects as they are."""
    return traced(_OWN.get(function, function)(*_plain(arguments), **{k: _plain(v) for k, v in options.items()}))


def _solve(matrix: Any, right: Any) -> Any:
    """Gauss-Jordan elimination down the diagonal, as suits a mass matrix. The checker proves that no pivot vanishes."""
    if np.asarray(matrix).dtype != object:
        return np.linalg.inv(matrix) @ np.asarray(right)
    size = len(matrix)
    rows = list(np.hstack([_objects(matrix), _objects(right).reshape(size, -1)]))
    for k in range(size):
        usable = [j for j in range(k, size) if not _is(rows[j][k], 0)]
        if not usable:
            raise Untraceable("it solves with a singular matrix")
        rows.insert(k, rows.pop(usable[0]))
        rows[k] = np.asarray(rows[k] / rows[k][k])
        for j in range(size):
            if j != k:
                rows[j] = np.asarray(rows[j] - rows[j][k] * rows[k])
    return np.array(rows)[:, size:].reshape(np.shape(right))


def _norm(vector: Any) -> Scalar:
    return _OPERATIONS["sqrt"](reduce(_add, [_OPERATIONS["square"](entry) for entry in _objects(vector).flat]))


def _clipped(value: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    limits = (min if a_min is None else a_min, max if a_max is None else a_max)
    return np.frompyfunc(_clip, 3, 1)(*map(_objects, (value, *limits)))


_OWN: dict[Callable[..., Any], Callable[..., Any]] = {
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    np.linalg.norm: _norm,
    np.clip: _clipped,
    np.max: lambda array, axis=None: call_ufunc(np.maximum, "reduce", (array,), {"axis": axis}),
    np.min: lambda array, axis=None: call_ufunc(np.minimum, "reduce", (array,), {"axis": axis}),
    np.zeros_like: lambda array, **_: np.full(np.shape(array), 0.0, dtype=object),
    np.empty_like: lambda array, **_: np.full(np.shape(array), 0.0, dtype=object),
}
