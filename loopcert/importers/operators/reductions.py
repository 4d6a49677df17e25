"""Operators that combine the elements along axes: sums, extremes, softmax, normalisations and matrix products."""

from collections.abc import Callable
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.operators.elementwise import add, apply, divide, maximum, minimum, multiply, power
from loopcert.importers.operators.values import (
    Value,
    dense,
    elementwise,
    linear,
    moved,
    require_constant,
    require_within_limits,
    reshaped,
)
from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array, as_array

Axes: TypeAlias = tuple[int, ...]


def reduced(name: str, x: Value, axes: Axes | None, keeps_axes: bool, **parameters: float) -> Value:
    """One of the `REDUCTIONS`, along all axes if `axes` is `None`."""
    axes = tuple(range(len(x.shape))) if axes is None else axes
    result = REDUCTIONS[name](x, axes, **parameters)
    return result if keeps_axes else moved(lambda v: v.squeeze(axes), result)


def _sum(x: Value, axes: Axes) -> Value:
    return linear(lambda v: v.sum(axes, keepdims=True), x)


def _mean(x: Value, axes: Axes) -> Value:
    return linear(lambda v: v.mean(axes, keepdims=True).astype(v.dtype), x)


def _centred(x: Value, axes: Axes) -> Value:
    return linear(lambda v: v - v.mean(axes, keepdims=True), x)


def _sum_of_squares(x: Value, axes: Axes) -> Value:
    return _sum(multiply(x, x), axes)


def _variance(x: Value, axes: Axes, correction: float = 0) -> Value:
    """The sum of squares about the mean, divided by their number less the `correction`."""
    squares = _sum_of_squares(_centred(x, axes), axes)
    return divide(squares, x.size // squares.size - correction)


def _norm(x: Value, axes: Axes, order: float = 2) -> Value:
    if order not in (1, 2):
        raise InputError(f"Expected a norm of order 1 or 2, got {order}.")
    return _sum(apply("abs", x), axes) if order == 1 else apply("sqrt", _sum_of_squares(x, axes))


def _in_turn(operation: Callable[[Value, Value], Value], x: Value, axes: Axes) -> Value:
    """An operation on two values, carried along the axes one element at a time."""
    for axis in axes:
        x = reduce(operation, [moved(partial(np.take, indices=[k], axis=axis), x) for k in range(x.shape[axis])])
    return x


REDUCTIONS: dict[str, Callable[..., Value]] = {
    "sum": _sum,
    "mean": _mean,
    "prod": partial(_in_turn, multiply),
    "max": partial(_in_turn, maximum),
    "min": partial(_in_turn, minimum),
    "sum_of_squares": _sum_of_squares,
    "norm": _norm,
    "var": _variance,
    "std": lambda x, axes, correction=0: apply("sqrt", _variance(x, axes, correction)),
}
"""Each takes a value and some of its axes, and gives a value in which these have length one."""


def softmax(x: Value, axes: Axes, *, is_centred: bool = True) -> Value:
    """Taking the mean out of x changes no value. It tightens the bounds, but overflows if a mask has added -1e9."""
    weights = apply("exp", _centred(x, axes) if is_centred else x)
    return divide(weights, _sum(weights, axes))


def glu(x: Value, axis: int) -> Value:
    """The first half along an axis, times the sigmoid of the second."""
    first, second = (moved(lambda v, k=k: np.split(v, 2, axis)[k], x) for k in range(2))
    return multiply(first, apply("sigmoid", second))


def rms_norm(x: Value, axes: Axes, epsilon: float, scale: Value | None = None, offset: Value | None = None) -> Value:
    """scale·x / √(mean of x² + ε) + offset."""
    y = multiply(x, power(add(_mean(multiply(x, x), axes), epsilon), -0.5))
    y = y if scale is None else multiply(y, scale)
    return y if offset is None else add(y, offset)


def layer_norm(x: Value, axes: Axes, epsilon: float, scale: Value | None = None, offset: Value | None = None) -> Value:
    """`rms_norm` of x less its mean."""
    return rms_norm(_centred(x, axes), axes, epsilon, scale, offset)


@elementwise
def batch_norm(x: Value, mean: Array, variance: Array, epsilon: Array, scale: Array, offset: Array) -> Value:
    """scale·(x - mean) / √(variance + ε) + offset, with fixed statistics. The factor is rounded to a double."""
    require_constant(mean, variance, scale, offset)
    spread = as_array("A variance", variance) + epsilon
    if not (spread > 0).all():
        raise InputError("A normalisation has a variance that is not positive.")
    return (x - mean) * (as_array("A scale", scale) / np.sqrt(spread)) + offset


def per_channel(values: Array, x: Value) -> Array:
    """One number for each channel, shaped to broadcast along axis 1 of x."""
    require_constant(values)
    return values.reshape(values.shape + (1,) * (len(x.shape) - 1 - values.ndim))


def matmul(a: Value, b: Value) -> Value:
    """As `numpy.matmul`."""
    if not isinstance(b, Tensor) and b.ndim == 2:
        return dense(a, b.T)
    rows = a.shape[-2:-1]
    columns = b.shape[-1:] if len(b.shape) > 1 else ()
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *rows, *columns)
    require_within_limits(shape)
    if not isinstance(b, Tensor):
        return linear(lambda v: v @ b, a)
    if not isinstance(a, Tensor):
        return linear(lambda v: a @ v, b)
    left = a if rows else a[None]
    right = b if columns else b[:, None]
    if left.shape[-1] != right.shape[-2]:
        raise ValueError("the inner lengths differ")
    # A row times a column needs no new axis, so that x·x is seen to be a sum of squares.
    if left.size == right.size == left.shape[-1]:
        return reshaped(_sum(multiply(left.reshaped([-1]), right.reshaped([-1])), (0,)), shape)
    return reshaped(_sum(multiply(left[..., None], right[..., None, :, :]), (-2,)), shape)


ALONG_AXES: dict[str, Callable[..., Value]] = {
    "cumsum": lambda x, axis: linear(lambda v: v.cumsum(axis), x),
    "softmax": softmax,
    "glu": glu,
    "rms_norm": rms_norm,
    "layer_norm": layer_norm,
    "batch_norm": batch_norm,
    "matmul": matmul,
}
