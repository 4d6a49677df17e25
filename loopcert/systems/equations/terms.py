"""Stand-ins for numbers and arrays, which write down what a NumPy function does with them.

They take whatever NumPy's own functions take, so `Any` is the real type of most arguments here.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from loopcert.systems.equations.recording import OPERATIONS, ROUNDS, RUN, Run, Symbol, Untraceable
from loopcert.systems.equations.routines import ROUTINES, elementwise, objects

_BRANCH = "it branches on a state or an input; use np.clip, np.minimum, np.maximum or np.abs instead"
_ADVICE = {
    **dict.fromkeys(("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"), _BRANCH),
    "bitwise_xor": "^ is not a power; write ** instead",
}
_ARRAY_METHODS = ("astype", "copy", "dot", "flatten", "ravel", "reshape", "squeeze", "sum")
"""Those that NumPy's numbers have too."""
_WRITERS = (np.fill_diagonal, np.copyto, np.put, np.put_along_axis, np.place, np.putmask)
"""These change their first argument."""


class _Protocols:
    """NumPy hands these every call that has a traced argument."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        return call_function(function, *arguments, **options)


class Term(_Protocols, NDArrayOperatorsMixin, Symbol):
    """A symbol that behaves as one of NumPy's numbers."""

    shape, ndim, size = (), 0, 1

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` and `np.isscalar` say the same as on numbers."""
        return np.float64

    def __repr__(self) -> str:
        return self.name

    def __format__(self, _: str) -> str:
        return self.name

    def __getattr__(self, name: str) -> Any:
        """On an array of objects, np.sin calls each entry's method sin."""
        if name in OPERATIONS:
            return partial(OPERATIONS[name], self)
        if name in _ARRAY_METHODS:
            method = getattr(objects(self).view(Traced), name)
            return lambda *arguments, **options: traced(method(*arguments, **options))
        if name in ("real", "T"):
            return self
        if isinstance(getattr(np, name, None), np.ufunc):
            return lambda *_: _refuse(name)
        raise AttributeError(f"a state or an input has no attribute {name}")

    def item(self) -> "Term":
        return self

    def __deepcopy__(self, _: object) -> "Term":
        return self

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "it turns a state or an input into a plain number; use NumPy's functions, and make each array that it "
            "fills with np.zeros inside the function"
        )

    def __int__(self, *_: object) -> NoReturn:
        raise Untraceable(ROUNDS)

    def __bool__(self) -> NoReturn:
        raise Untraceable(_BRANCH)

    def __hash__(self) -> NoReturn:
        raise Untraceable("it looks up a state or an input in a dictionary, a set or a cache")

    __index__ = __round__ = __floor__ = __ceil__ = __trunc__ = __int__


class Traced(_Protocols, np.ndarray):  # type: ignore[misc]
    """An array of terms and numbers."""

    def astype(self, dtype: DTypeLike | None, *_: Any, **options: Any) -> Any:
        plain = _plain(self)
        if plain.dtype != object and np.dtype(dtype).kind not in "fO":
            return plain.astype(dtype)
        is_copied = conversion_copies(dtype)
        return self.copy(order="K") if is_copied or options.get("copy", True) else self

    def conj(self) -> Any:
        """NumPy does not copy a real array for this."""
        return self

    conjugate = conj

    def __float__(self) -> float:
        return float(self.item())


def require_real(dtype: DTypeLike | None) -> None:
    """Refuse a type that would change a term. Single precision is taken as exact, like all other arithmetic."""
    if dtype is None or np.dtype(dtype) in (float, object):
        return
    if np.dtype(dtype).kind != "f":
        raise Untraceable(f"it converts a state or an input to {np.dtype(dtype)}")
    RUN.get(Run()).changes_precision = True


def conversion_copies(dtype: DTypeLike | None) -> bool:
    """Whether in this run an array is copied when it is converted to `dtype`, though no copy was asked for."""
    require_real(dtype)
    return dtype is not None and RUN.get(Run()).conversions_copy


def traced(value: Any) -> Any:
    """A result with its arrays of objects made `Traced`. One with no axes is a number, unless it is a view."""
    if type(value) in (list, tuple):
        return type(value)(traced(entry) for entry in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        is_view = isinstance(value.base, np.ndarray) and value.base.ndim > 0
        return objects(value).view(Traced) if value.ndim or is_view else value.item()
    return value


def _plain(value: Any, *, as_numbers: bool = True) -> Any:
    """An argument on which NumPy does not call us back.

    With `as_numbers`, an array without terms becomes a copy in floats. That is read-only, as are its views.
    """
    if type(value) in (list, tuple):
        return type(value)(_plain(entry, as_numbers=as_numbers) for entry in value)
    if isinstance(value, Term):
        return np.array(value, dtype=object)
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    array = np.asarray(value)
    if not as_numbers or any(isinstance(entry, Term) for entry in array.flat):
        return array
    numbers = array.astype(float)
    numbers.flags.writeable = False
    return numbers


def _is_read_only(result: Any) -> bool:
    if type(result) in (list, tuple):
        return any(_is_read_only(entry) for entry in result)
    return isinstance(result, np.ndarray) and not result.flags.writeable


def _has_terms(plain: Any) -> bool:
    if type(plain) in (list, tuple):
        return any(_has_terms(entry) for entry in plain)
    return isinstance(plain, np.ndarray) and plain.dtype == object


def _refuse(name: str) -> NoReturn:
    raise Untraceable(_ADVICE.get(name, f"{name} is not supported on a state or an input"))


def _stored(result: Any, out: Any) -> Any:
    """The result, written to `out` if that is an array."""
    if not isinstance(out, np.ndarray):
        return result
    out[...] = result
    return out


def call_ufunc(ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
    """An element-wise NumPy function, or a matrix product."""
    name = ufunc.__name__
    if options.pop("where", True) is not True:
        _refuse(f"{name} with where=")
    out = options.pop("out", None)
    if method == "__call__" and len(inputs) > ufunc.nin:
        inputs, out = inputs[: ufunc.nin], inputs[ufunc.nin :]
    if method == "at" and name in OPERATIONS:
        target, index, *values = inputs
        if target.dtype != object:
            return ufunc.at(target, index, *(np.asarray(value, dtype=float) for value in values))
        return elementwise(name, ufunc.nin).at(np.asarray(target), index, *map(objects, values))
    plain = _plain(inputs)
    if _has_terms(plain):
        result = traced(_on_terms(ufunc, method, plain, options))
    else:
        result = getattr(ufunc, method)(*plain, **options)
    return _stored(result, out[0] if isinstance(out, tuple) else out)


def _on_terms(ufunc: np.ufunc, method: str, plain: Any, options: Mapping[str, Any]) -> Any:
    name, others = ufunc.__name__, dict(options)
    require_real(others.pop("dtype", None))
    if name == "matmul":
        return np.matmul(*map(objects, plain), **others)
    if name not in OPERATIONS:
        _refuse(name)
    with np.errstate(all="ignore"):
        return getattr(elementwise(name, ufunc.nin), method)(*map(objects, plain), **others)


def call_function(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Any other NumPy function. Most work on arrays of objects as they are."""
    if function is np.astype:
        return arguments[0].astype(*arguments[1:], **options)
    out = options.pop("out", None)
    result = _called(function, arguments, options, as_numbers=True)
    if _is_read_only(result):  # It may be a view of a copy in floats, and must be one of the array itself.
        result = _called(function, arguments, options, as_numbers=False)
    return _stored(result, out)


def _called(function: Callable[..., Any], arguments: Any, options: Mapping[str, Any], *, as_numbers: bool) -> Any:
    plain = _plain(arguments, as_numbers=as_numbers)
    named = {key: _plain(value, as_numbers=as_numbers) for key, value in options.items()}
    if function in _WRITERS:
        return function(np.asarray(arguments[0]), *plain[1:], **named)
    if np.dtype(named.get("dtype")).kind == "f":
        require_real(named.get("dtype"))
    is_numeric = not _has_terms([plain, list(named.values())]) and not function.__name__.endswith("_like")
    try:
        if is_numeric:
            return function(*plain, **named)
        if function in ROUTINES:
            return traced(ROUTINES[function](*plain, **named))
        require_real(named.pop("dtype", None))
        return traced(function(*plain, **named))
    except TypeError as error:
        if "dtype('O')" in str(error) and error.__cause__ is None:  # It has no version for objects.
            _refuse(function.__name__)
        raise
    except ValueError as error:
        if "read-only" in str(error):
            raise Untraceable(f"{function.__name__} writes to an argument; assign its result instead") from None
        raise
