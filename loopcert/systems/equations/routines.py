"""Our versions of the NumPy routines that do not work on arrays of objects."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from loopcert.systems.equations.recording import OPERATIONS, Scalar, Untraceable, equals
from loopcert.systems.matrices import Array

_LARGEST_DETERMINANT = 5
"""The expansion by minors takes n! products."""


def objects(value: ArrayLike | Scalar | None) -> Array:
    """A plain array of objects, on which NumPy does not call us back."""
    array = np.asarray(np.asarray(value), dtype=object)
    for index, entry in enumerate(array.flat):
        if isinstance(entry, np.ndarray) and entry.size == 1:  # NumPy leaves those of a list wrapped.
            array.flat[index] = entry.item()
    return array


def elementwise(name: str, arguments: int) -> np.ufunc:
    """One of the `OPERATIONS`, for arrays of objects."""
    return np.frompyfunc(OPERATIONS[name], arguments, 1, identity=None)


def _solve(matrix: ArrayLike, right: ArrayLike) -> Array:
    """Gauss-Jordan elimination down the diagonal, as suits a mass matrix. The checker proves that no pivot vanishes."""
    if np.asarray(matrix).dtype != object:
        return np.linalg.inv(np.asarray(matrix, dtype=float)) @ np.asarray(right)
    size = _side(matrix)
    rows = list(np.hstack([objects(matrix), objects(right).reshape(size, -1)]))
    for k in range(size):
        usable = [j for j in range(k, size) if not equals(rows[j][k], 0)]
        if not usable:
            raise Untraceable("it solves with a singular matrix")
        rows.insert(k, rows.pop(usable[0]))
        rows[k] = np.asarray(rows[k] / rows[k][k])
        for j in range(size):
            if j != k:
                rows[j] = np.asarray(rows[j] - rows[j][k] * rows[k])
    return np.array(rows)[:, size:].reshape(np.shape(right))


def _side(matrix: ArrayLike) -> int:
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise Untraceable(f"it needs one square matrix, and has the shape {shape}")
    return shape[0]


def _inverse(matrix: ArrayLike) -> Array:
    return _solve(matrix, np.eye(_side(matrix)))


def _determinant(matrix: ArrayLike) -> Scalar:
    entries, size = objects(matrix), _side(matrix)
    if size > _LARGEST_DETERMINANT:
        raise Untraceable(f"a determinant may have at most {_LARGEST_DETERMINANT} rows")
    if size == 1:
        return entries[0, 0]
    minors = (_determinant(np.delete(entries[1:], k, axis=1)) for k in range(size))
    return reduce(OPERATIONS["add"], [(-1) ** k * entries[0, k] * minor for k, minor in enumerate(minors)])


def _reduced(name: str, array: ArrayLike, axis: int | None = None, *, keepdims: bool = False) -> Array:
    return elementwise(name, 2).reduce(objects(array), axis=axis, keepdims=keepdims)


def _norm(array: ArrayLike, ord: float | None = None, axis: int | None = None, keepdims: bool = False) -> Array:
    is_of_vectors = np.ndim(array) == 1 or isinstance(axis, int)
    if ord is None or (is_of_vectors and ord == 2):
        squares = elementwise("square", 1)(objects(array))
        return elementwise("sqrt", 1)(objects(_reduced("add", squares, axis, keepdims=keepdims)))
    if not is_of_vectors or ord not in (1, np.inf):
        raise Untraceable("of the norms, only the Frobenius norm and a vector's 1, 2 and infinity norms are supported")
    sizes = elementwise("absolute", 1)(objects(array))
    return _reduced("add" if ord == 1 else "maximum", sizes, axis, keepdims=keepdims)


def _clip(
    a: ArrayLike,
    a_min: ArrayLike | None = None,
    a_max: ArrayLike | None = None,
    *,
    min: ArrayLike | None = None,
    max: ArrayLike | None = None,
) -> Array:
    limits = (min if a_min is None else a_min, max if a_max is None else a_max)
    return elementwise("clip", 3)(*map(objects, (a, *limits)))


def _like(maker: Callable[..., Array], model: ArrayLike, *arguments: Any, **options: Any) -> Array:
    """An array that can be filled with symbols, unless it is asked to hold whole numbers."""
    is_symbolic = np.asarray(model).dtype == object
    array = maker(np.zeros(np.shape(model)) if is_symbolic else model, *arguments, **options)
    return array.astype(object) if array.dtype.kind == "f" else array


ROUTINES: dict[Callable[..., object], Callable[..., object]] = {
    **dict.fromkeys((np.linalg.solve, linalg.solve), _solve),
    **dict.fromkeys((np.linalg.inv, linalg.inv), _inverse),
    **dict.fromkeys((np.max, np.amax), partial(_reduced, "maximum")),
    **dict.fromkeys((np.min, np.amin), partial(_reduced, "minimum")),
    **dict.fromkeys((np.zeros_like, np.empty_like), partial(_like, np.zeros_like)),
    np.ones_like: partial(_like, np.ones_like),
    np.linalg.det: _determinant,
    np.linalg.norm: _norm,
    np.clip: _clip,
}
