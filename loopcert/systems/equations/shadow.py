"""A copy of a function whose NumPy makes arrays that can hold terms. The user's own modules are left untouched.

NumPy's protocols see only calls with a traced argument. They miss `np.zeros(2)` that is filled in afterwards,
`np.linalg.solve` on an `np.array([…])`, `math.sin`, and the built-in `min`, `max` and `float`.
"""

import builtins
import inspect
import math
import sys
import sysconfig
from collections.abc import Callable, Iterator
from functools import partial, reduce
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from loopcert.systems.equations.routines import ROUTINES, objects
from loopcert.systems.equations.terms import Term, Traced, call_function, call_ufunc, conversion_copies, require_real

_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(str(Path(file).parent) for file in (np.__file__, scipy.__file__, __file__)),
)
_MODULES = (np, np.linalg, math, scipy, scipy.linalg)
_MAKERS = (np.zeros, np.ones, np.empty, np.eye, np.identity)
_CONVERTERS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_IN_BOTH = "sin cos tan tanh sinh cosh exp expm1 log log1p log2 log10 sqrt fabs hypot radians degrees"
_FROM_MATH = {getattr(math, name): getattr(np, name) for name in _IN_BOTH.split()}
_FROM_MATH |= {math.atan: np.arctan, math.atan2: np.arctan2, math.pow: np.float_power, math.copysign: np.copysign}


def is_users(file: str | None) -> bool:
    """Whether a source file is the user's own, and not a library's."""
    return file is not None and not file.startswith((*_LIBRARY_FOLDERS, "<frozen"))


def shadowed(function: Callable[..., Any]) -> Callable[..., Any]:
    """The copy of anything callable. The user's own functions and objects that it names are copied too."""
    inner = function.func if isinstance(function, partial) else function
    return _Copier(getattr(inner, "__module__", None)).stand_in(function)


class _Copier:
    def __init__(self, home: str | None) -> None:
        self.home = home
        """The module of the traced function, which counts as the user's even if it is installed."""
        self.spaces: dict[int, dict[str, Any]] = {}
        self.copies: dict[int, Any] = {}

    def stand_in(self, value: Any) -> Any:
        if id(value) in self.copies:
            return self.copies[id(value)]
        if isinstance(value, MethodType):
            return MethodType(self.stand_in(value.__func__), self.stand_in(value.__self__))
        if isinstance(value, partial):
            keywords = {key: self.stand_in(entry) for key, entry in value.keywords.items()}
            return partial(self.stand_in(value.func), *map(self.stand_in, value.args), **keywords)
        if isinstance(value, ModuleType):
            is_wrapped = value in _MODULES or is_users(vars(value).get("__file__"))
            return _Module(value, self) if is_wrapped else value
        if isinstance(value, FunctionType) and (is_users(value.__code__.co_filename) or value.__module__ == self.home):
            return self._function(value)
        if not isinstance(value, type) and self._is_users_class(type(value)):
            return self._instance(value)
        return _wrapped(value)

    def _is_users_class(self, kind: type) -> bool:
        if kind.__module__ == "builtins":
            return False
        module = sys.modules.get(kind.__module__)
        return kind.__module__ in (self.home, "__main__") or is_users(getattr(module, "__file__", None))

    def _function(self, function: FunctionType) -> FunctionType:
        home, cells = function.__globals__, function.__closure__ or ()
        if id(home) not in self.spaces:
            self.spaces[id(home)] = _BUILTINS | home
        space, closure = self.spaces[id(home)], tuple(CellType() for _ in cells)
        twin = self.copies[id(function)] = FunctionType(function.__code__, space, None, function.__defaults__, closure)
        twin.__kwdefaults__ = function.__kwdefaults__
        vars(twin).update(vars(function))
        for ours, theirs in zip(closure, cells, strict=True):
            try:
                ours.cell_contents = self.stand_in(theirs.cell_contents)
            except ValueError:  # The cell is empty.
                continue
        for name in home.keys() & _names_in(function.__code__):
            space[name] = self.stand_in(home[name])
        return twin

    def _instance(self, value: Any) -> Any:
        """An object of the same class, whose own attributes hide the class's methods behind their copies."""
        kind = type(value)
        if not hasattr(value, "__dict__") or hasattr(kind, "__del__") or kind.__new__ is not object.__new__:
            return value  # It holds more than its attributes, or frees something when it goes.
        twin = self.copies[id(value)] = object.__new__(kind)
        attributes = vars(twin)
        for name in dir(kind):
            member = inspect.getattr_static(kind, name, None)
            if isinstance(member, staticmethod):
                attributes[name] = self.stand_in(member.__func__)
            elif isinstance(member, FunctionType) and (name == "__call__" or not name.startswith("__")):
                attributes[name] = MethodType(self.stand_in(member), twin)
        attributes |= {name: self.stand_in(entry) for name, entry in vars(value).items()}
        return twin


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


class _Module:
    def __init__(self, module: ModuleType, copier: _Copier) -> None:
        self._module, self._copier = module, copier

    def __getattr__(self, name: str) -> Any:
        return self._copier.stand_in(getattr(self._module, name))


class _Ufunc:
    def __init__(self, ufunc: np.ufunc) -> None:
        self._ufunc = ufunc

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(self._ufunc, "__call__", *inputs, **options)

    def __getattr__(self, method: str) -> Any:
        return partial(call_ufunc, self._ufunc, method)


def _wrapped(value: Any) -> Any:
    if any(value is maker for maker in _MAKERS):
        return partial(_made, value)
    if any(value is converter for converter in _CONVERTERS):
        return partial(_converted, value)
    if value is np.float64 or value is np.float32:
        return _lenient(value)
    if type(value) is type(math.sin) and value in _FROM_MATH:
        return partial(_from_math, value)
    if isinstance(value, np.ufunc):
        return _Ufunc(value)
    if type(value) is type(np.stack) or any(value is routine for routine in ROUTINES):
        return partial(call_function, value)
    return partial(_made, value) if value is np.full else value


def _made(maker: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    array = maker(*arguments, **options)
    if array.dtype.kind not in "fO":
        return array
    require_real(array.dtype)
    return array.astype(object).view(Traced)


def _converted(converter: Callable[..., Any], value: Any, dtype: DTypeLike | None = None, **options: Any) -> Any:
    """The result shares its memory with `value` if it would on numbers."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        numbers = converter(value, dtype, **options)
        return numbers if np.may_share_memory(numbers, value) else _made(np.asarray, numbers)
    array = converter(value, dtype=object, **options)
    is_shared = isinstance(value, np.ndarray) and np.may_share_memory(np.asarray(array), np.asarray(value))
    has_terms = any(isinstance(entry, Term) for entry in objects(array).flat)
    if not has_terms and not (is_shared and np.dtype(dtype).kind in "fO"):
        return _made(converter, value, dtype, **options)
    array = objects(array).view(Traced)
    return array.copy(order="K") if conversion_copies(dtype) else array


def _from_math(function: Callable[..., float], *values: Any) -> Any:
    if not any(isinstance(value, Term | Traced) for value in values):
        return function(*values)
    if function is math.log and len(values) == 2:
        return np.log(values[0]) / np.log(values[1])
    if function is math.hypot:
        return np.sqrt(sum(value**2 for value in values))
    return _FROM_MATH[function](*values)


def _extreme(ufunc: np.ufunc, builtin: Callable[..., Any], *values: Any, **options: Any) -> Any:
    entries = list(values[0] if len(values) == 1 else values)
    if options or not any(isinstance(entry, Term | Traced) for entry in entries):
        return builtin(entries, **options)
    return reduce(ufunc, entries)


def _lenient(kind: type) -> type:
    """The type `kind` of numbers, but a term stays a term."""

    class Lenient(type):
        dtype = np.dtype(kind)

        def __call__(cls, value: Any = 0.0) -> Any:
            if isinstance(value, Traced):
                return value.item() if kind is float or not value.ndim else value.astype(kind, copy=False)
            return value if isinstance(value, Term) else kind(value)

        def __instancecheck__(cls, value: object) -> bool:
            return isinstance(value, kind)

    return Lenient(kind.__name__, (), {})


_BUILTINS: dict[str, object] = {
    "min": partial(_extreme, np.minimum, builtins.min),
    "max": partial(_extreme, np.maximum, builtins.max),
    "float": _lenient(float),
}
