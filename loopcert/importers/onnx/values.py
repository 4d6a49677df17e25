"""The three ways in which operators act: they move elements, act on each, or are linear.

A value is an array of numbers or a `Tensor`. Of a batch only the first sample is followed. The elements of the others
are marked `FOREIGN`, and so is all that is computed from one. A result without the mark provably mixes no samples.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from loopcert.files.text import FLOAT_BYTES, require_size
from loopcert.importers.tensors import Tensor
from loopcert.systems import Activation
from loopcert.systems.matrices import Array

Value: TypeAlias = Array | Tensor

FOREIGN = -1
"""In the entries of a tensor, an element that depends on another sample."""


class SamplesMix(Exception):
    """What was taken for a batch is not one."""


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


def each(on_numbers: Callable[..., Array], on_tensors: Callable[..., Tensor], *values: Value) -> Value:
    """A function of each element, with broadcasting. `on_tensors` is for when any argument is a tensor."""
    shape = np.broadcast_shapes(*(value.shape for value in values))
    require_within_limits(shape)
    tensors = [value for value in values if isinstance(value, Tensor)]
    if not tensors:
        return np.asarray(on_numbers(*values))
    where = np.all([np.broadcast_to(own(tensor), shape) for tensor in tensors], axis=0)
    if not where.any():
        return _all_foreign(tensors[0], shape)
    if where.all():
        return on_tensors(*values)
    return placed(on_tensors(*(broadcast(value, shape)[where] for value in values)), where)


def linear(function: Callable[[Array], Array], value: Value) -> Value:
    """A linear NumPy function. Its matrix comes from unit vectors, and NaN shows where other samples reach."""
    if not isinstance(value, Tensor):
        return np.asarray(function(value))
    inside = own(value)
    where = ~np.isnan(function(np.where(inside, 0.0, np.nan)))
    if inside.all():
        return value.mapped(lambda v: np.asarray(function(v)))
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


def apply(function: Activation | str, value: Value) -> Value:
    activation = Activation.parse(function)
    return each(activation, lambda x: x.apply(activation), value)


def add(left: Value, right: Value) -> Value:
    return each(np.add, lambda a, b: a + b, left, right)


def subtract(left: Value, right: Value) -> Value:
    return each(np.subtract, lambda a, b: a - b, left, right)


def multiply(left: Value, right: Value) -> Value:
    """A square is one function, which has tighter bounds than a product."""
    if left is right and isinstance(left, Tensor):
        return apply(Activation("power", 2), left)
    return each(np.multiply, lambda a, b: a * b, left, right)


def divide(left: Value, right: Value) -> Value:
    """Whole numbers are divided toward zero."""
    if isinstance(right, Tensor):
        return multiply(left, apply(Activation("power", -1), right))
    if not isinstance(left, Tensor) and left.dtype.kind in "iu":
        return np.asarray((left - np.fmod(left, right)) // right)
    return each(np.divide, lambda a, b: a / b, left, right)


def scaled(value: Value, factor: float) -> Value:
    return value if factor == 1 else multiply(value, np.array(factor))
