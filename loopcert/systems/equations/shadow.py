"""A copy of a function whose NumPy makes arrays that can hold terms. The user's own modules are left untouched.

NumPy's protocols see only calls with a traced argument. They miss `np.zeros(2)` that is filled in afterwards,
`np.linalg.solve` on an `np.array([…])`, `math.sin`, and the built-in `min`, `max` and `float`.
"""

import builtins
import math
from collections.abc import Callable
from functools import partial, reduce
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from loopcert.systems.equations.terms import Term, Traced, call_function, call_ufunc, traced

_MAKERS = (np.zeros, np.ones, np.empty, np.full, np.eye, np.identity)
_CONVERTERS = (np.array, np.asarray, np.asanyarray)
_FROM_MATH = {
    getattr(math, name): getattr(np, name)
    for name in ["sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "fabs", "sinh", "cosh"]
}
_FROM_MATH |= {math.atan: np.arctan, math.pow: np.power, math.hypot: np.hypot}


def shadowed(function: Any) -> Any:
    """The copy of a function, a method or a partial call. Functions of its own module that it calls are copied too."""
    return _Copier().copy(function)


class _Copier:
    def __init__(self) -> None:
        self.spaces: dict[int, dict[str, Any]] = {}
        self.copies: dict[FunctionType, FunctionType] = {}

    def copy(self, function: Any) -> Any:
        if isinstance(function, MethodType):
            return MethodType(self.copy(function.__func__), function.__self__)
        if isinstance(function, partial):
            return partial(self.copy(function.func), *function.args, **function.keywords)
        if not isinstance(function, FunctionType):
            return function
        if function in self.copies:
            return self.copies[function]
        home, cells = function.__globals__, function.__closure__ or ()
        is_new = id(home) not in self.spaces
        space = self.spaces.setdefault(id(home), dict(home))
        closure = tuple(CellType() for _ in cells)
        twin = self.copies[function] = FunctionType(function.__code__, space, None, function.__defaults__, closure)
        twin.__kwdefaults__ = function.__kwdefaults__
        for ours, theirs in zip(closure, cells, strict=True):
            try:
                ours.cell_contents = self._stand_in(theirs.cell_contents, home)
            except ValueError:  # The cell is empty.
                continue
        if is_new:
            space |= {name: self._stand_in(value, home) for name, value in list(home.items())}
            for name, replacement in _BUILTINS.items():
                space.setdefault(name, replacement)
        return twin

    def _stand_in(self, value: Any, home: dict[str, Any]) -> Any:
        if isinstance(value, FunctionType) and value.__globals__ is home:
            return self.copy(value)
        return _wrapped(value)


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _wrapped(getattr(self._module, name))


def _wrapped(value: Any) -> Any:
    if value is np or value is np.linalg or value is math:
        return _Module(value)
    if any(value is maker for maker in _MAKERS):
        return partial(_made, value)
    if any(value is converter for converter in _CONVERTERS):
        return partial(_converted, value)
    if type(value) is type(math.sin) and value in _FROM_MATH:
        return _FROM_MATH[value]
    if isinstance(value, np.ufunc):
        return lambda *inputs: call_ufunc(value, "__call__", inputs, {})
    if type(value) is type(np.stack):
        return lambda *arguments, **options: call_function(value, arguments, options)
    return value


def _made(maker: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    array = maker(*arguments, **options)
    return array.astype(object).view(Traced) if array.dtype.kind == "f" else array


def _converted(converter: Callable[..., Any], value: Any, *arguments: Any, **options: Any) -> Any:
    objects = converter(value, dtype=object)
    if any(isinstance(entry, Term) for entry in objects.flat):
        return traced(objects)
    return _made(converter, value, *arguments, **options)


def _extreme(ufunc: np.ufunc, builtin: Callable[..., Any], *values: Any, **options: Any) -> Any:
    entries = list(values[0] if len(values) == 1 else values)
    return reduce(ufunc, entries) if any(isinstance(entry, Term) for entry in entries) else builtin(entries, **options)


class _Float(float):
    """`float`, but a term stays a term."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        value = value.item() if isinstance(value, Traced) else value
        return value if isinstance(value, Term) else builtins.float(value)


_BUILTINS = {
    "min": partial(_extreme, np.minimum, builtins.min),
    "max": partial(_extreme, np.maximum, builtins.max),
    "float": _Float,
}
