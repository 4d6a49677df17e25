"""The three ways in which operators act: they move elements, act on each, or are linear.

A value is an array of numbers or a `Tensor`. Of a batch only the first sample is followed. The elements of the others
are marked `FOREIGN`, and so is all that is computed from one. A result without the mark provably mixes no samples.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, cast

import numpy as np

from loopcert.errors import InputError
from loopcert.files.text import FLOAT_BYTES, require_size
from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array

Value: TypeAlias = Array | Tensor
Operand: TypeAlias = Value | float

FOREIGN = -1
"""In the entries of a tensor, an element that depends on another sample."""


def require_constant(*parameters: object) -> None:
    """Refuse a signal in the place of a weight."""
    if any(isinstance(parameter, Tensor) for parameter in parameters):
        raise InputError("Its parameters depend on the input; expected constants.")


def require_within_limits(shape: Sequence[int]) -> None:
    """Refuse to make an array that is too large."""
    require_size("An array that the model computes", FLOAT_BYTES * abs(math.prod(map(int, shape))))


def own(value: Value) -> Array:
    """Which elements depend on no other sample."""
    return value.entries != FOREIGN if isinstance(value, Tensor) else np.ones(value.shape, dtype=bool)


def placed(tensor: Tensor, where: Array) -> Tensor:
    """The elements of `tensor` in the places `where`, among foreign ones."""
    entries = np.full(where.shape, FOREIGN)
    entries[where] = tensor.entries.ravel()
    return Tensor(tensor.model, tensor.signal, entries)


def moved(rearrange: Callable[..., Array], *values: Value) -> Value:
    """The result of a NumPy function that only moves, repeats or drops the elements of its arguments."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    if not tensors:
        return np.asarray(rearrange(*values))
    if len(values) == 1:
        return tensors[0].moved(rearrange)
    joined = tensors[0].model.concatenate([reshaped(value, [value.size]) for value in values])
    ends = np.cumsum([value.size for value in values])
    parts = zip(values, np.split(joined.entries, ends[:-1]), strict=True)
    marked = [np.where(own(value), part.reshape(value.shape), FOREIGN) for value, part in parts]
    return joined.moved(lambda _: rearrange(*marked))


def reshaped(value: Value, shape: Sequence[int]) -> Value:
    return moved(lambda v: v.reshape(shape), value)


def broadcast(value: Value, shape: Sequence[int]) -> Value:
    require_within_limits(shape)
    return moved(lambda v: np.broadcast_to(v, shape), value)


def each(function: Callable[..., Value], *operands: Operand) -> Value:
    """A function of each element, with broadcasting. It gets arrays, and tensors without their foreign elements."""
    values = [operand if isinstance(operand, Tensor) else np.asarray(operand) for operand in operands]
    shape = np.broadcast_shapes(*(value.shape for value in values))
    require_within_limits(shape)
    tensors = [value for value in values if isinstance(value, Tensor)]
    if not tensors:
        return np.asarray(function(*values))
    if math.prod(shape) and all(own(tensor).all() for tensor in tensors):
        return function(*values)
    where = np.all([np.broadcast_to(own(tensor), shape) for tensor in tensors], axis=0)
    if not where.any():
        return _all_foreign(tensors[0], shape)
    return placed(cast(Tensor, function(*(broadcast(value, shape)[where] for value in values))), where)


def elementwise(function: Callable[..., Value]) -> Callable[..., Value]:
    """The operator that is `each` of this function."""
    return partial(each, function)


def linear(function: Callable[[Array], Array], value: Value) -> Value:
    """A linear NumPy function. Its matrix comes from unit vectors, and NaN shows where other samples reach."""
    if not isinstance(value, Tensor):
        return np.asarray(function(value))
    inside = own(value)
    if inside.all():
        return value.mapped(lambda v: np.asarray(function(v)))
    where = ~np.isnan(function(np.where(inside, 0.0, np.nan)))
    if not (inside.any() and where.any()):
        return _all_foreign(value, where.shape)

    def on_own(elements: Array) -> Array:
        whole = np.zeros(value.shape)
        whole[inside] = elements
        return function(whole)[where]

    return placed(value[inside].mapped(on_own), where)


def dense(value: Value, W: Array, b: Array | None = None) -> Value:
    """W @ v + b for each vector v along the last axis."""
    if value.shape[-1:] != W.shape[1:]:
        raise ValueError("the weights have another width")
    shape = (*value.shape[:-1], len(W))
    require_within_limits(shape)
    if not isinstance(value, Tensor):
        return value @ W.T + (0 if b is None else b)
    rows = np.asarray(own(value).all(axis=-1))
    if not rows.any():
        return _all_foreign(value, shape)
    return placed(value[rows].dense(W, b), np.broadcast_to(rows[..., None], shape))


def _all_foreign(like: Tensor, shape: Sequence[int]) -> Tensor:
    return Tensor(like.model, like.signal, np.full(shape, FOREIGN))
