"""Operators that combine elements: products with weights, sums and normalisations."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loopcert.importers import layers
from loopcert.importers.onnx.calls import Call, Operator
from loopcert.importers.onnx.values import (
    Value,
    add,
    apply,
    dense,
    divide,
    each,
    linear,
    moved,
    multiply,
    require_within_limits,
    reshaped,
    scaled,
    subtract,
)
from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array, as_array

_EPSILON = 1e-5
"""What ONNX adds to a variance unless told."""
_SOFTMAX_ON_ONE_AXIS = 13
"""Before this opset, Softmax acts on its axis and all later ones together."""
_GEMM_OF_ANY_RANK = 29
"""From this opset on, Gemm keeps the leading axes of its first operand, as MatMul does."""


def matmul(a: Value, b: Value) -> Value:
    if not isinstance(b, Tensor) and b.ndim == 2:
        return dense(a, b.T)
    rows, columns = a.shape[-2:-1], b.shape[-1:] if len(b.shape) > 1 else ()
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *rows, *columns)
    require_within_limits(shape)
    if not isinstance(b, Tensor):
        return linear(lambda v: v @ b, a)
    if not isinstance(a, Tensor):
        return linear(lambda v: a @ v, b)
    left, right = a if rows else a[None], b if columns else b[:, None]
    if left.shape[-1] != right.shape[-2]:
        raise ValueError("the inner lengths differ")
    return reshaped(linear(lambda v: v.sum(axis=-2), multiply(left[..., None], right[..., None, :, :])), shape)


def gemm(call: Call) -> Value:
    """Older opsets allow only matrices. MATLAB gives them an image, whose axes after the first count as one."""
    call.ignore("broadcast")
    a, b = call[0], call[1]
    if call.node.opset < _GEMM_OF_ANY_RANK:
        a, b = (x if len(x.shape) == 2 else reshaped(x, [x.shape[0], -1]) for x in (a, b))
    elif len(b.shape) != 2:
        raise ValueError("the second operand is no matrix")
    alpha, beta, bias = call.number("alpha", 1.0), call.number("beta", 1.0), call.optional(2)
    bias = None if bias is None else scaled(bias, beta)
    turn_a, turn_b = (_transposed if call.integer(name) else np.asarray for name in ("transA", "transB"))
    left, right = moved(turn_a, a), moved(turn_b, b)
    require_within_limits([*left.shape[:-1], right.shape[1]])
    if isinstance(right, Tensor):
        if isinstance(left, Tensor):
            product = scaled(matmul(left, right), alpha)
        else:
            product = linear(lambda v: alpha * (left @ turn_b(v)), b)
    elif turn_a is _transposed:
        product = linear(lambda v: alpha * (_transposed(v) @ right), a)
    elif isinstance(bias, np.ndarray) and bias.size == math.prod(bias.shape[-1:]):
        return dense(a, alpha * right.T, bias.ravel())
    else:
        product = dense(a, alpha * right.T)
    return product if bias is None else add(product, bias)


def _transposed(array: Array) -> Array:
    """With the last two axes swapped. A vector stays as it is."""
    return array.swapaxes(-1, -2) if array.ndim > 1 else array


def einsum(call: Call) -> Value:
    equation, operands = str(call.attribute("equation")), call.values
    signals = [place for place, operand in enumerate(operands) if isinstance(operand, Tensor)]
    if len(signals) > 1:
        raise call.refusal("several of its operands depend on y; write it with products and sums")
    require_within_limits([operand.size for operand in operands])
    place = signals[0] if signals else 0
    others = [call.fixed(other) for other in range(len(operands)) if other != place]
    return linear(lambda v: np.einsum(equation, *others[:place], v, *others[place:]), operands[place])


def conv(call: Call) -> Value:
    x, kernel = call[0], call.fixed(1)
    call.ignore("kernel_shape")
    count, groups = kernel.ndim - 2, call.integer("group", 1)
    strides, dilations = call.integers("strides") or (1,) * count, call.integers("dilations") or (1,) * count
    spans = [(length - 1) * step + 1 for length, step in zip(kernel.shape[2:], dilations, strict=True)]
    pads = _padding(call, spans, strides)
    padded = [length + before + after for length, (before, after) in zip(x.shape[2:], pads, strict=True)]
    positions = [max(length - span + 1, 1) for length, span in zip(padded, spans, strict=True)]
    require_within_limits([*x.shape[:2], *padded])
    require_within_limits([x.shape[0], *positions, max(len(kernel), x.shape[1] * math.prod(kernel.shape[2:]))])

    def slide(v: Array) -> Array:
        windows = np.pad(v, [(0, 0), (0, 0), *pads])
        for axis, span in enumerate(spans, 2):
            windows = sliding_window_view(windows, span, axis)
        windows = windows[tuple(slice(None, None, step) for step in (1, 1, *strides, *dilations))]
        summed = ([1, *range(-count, 0)], list(range(1, kernel.ndim)))
        pairs = zip(np.split(windows, groups, axis=1), np.split(kernel, groups), strict=True)
        return np.moveaxis(np.concatenate([np.tensordot(*pair, summed) for pair in pairs], axis=-1), -1, 1)

    result = linear(slide, x)
    return result if call.optional(2) is None else add(result, _per_channel(call.fixed(2), x))


def _padding(call: Call, spans: list[int], strides: tuple[int, ...]) -> list[tuple[int, int]]:
    """The zeros before and after each axis."""
    rule = call.choice("auto_pad", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER")
    given = call.integers("pads") or (0,) * 2 * len(spans)
    if rule == "NOTSET":
        return list(zip(given[: len(spans)], given[len(spans) :], strict=True))
    pads = []
    for length, span, stride in zip(call[0].shape[2:], spans, strides, strict=True):
        total = 0 if rule == "VALID" else max((length - 1) // stride * stride + span - length, 0)
        before = total // 2 if rule == "SAME_UPPER" else total - total // 2
        pads.append((before, total - before))
    return pads


def _per_channel(values: Array, x: Value) -> Array:
    return values.reshape(values.shape + (1,) * (len(x.shape) - 1 - values.ndim))


def linear_regressor(call: Call) -> Value:
    call.choice("post_transform", "NONE")
    W = as_array("The coefficients", np.asarray(call.array("coefficients"))).reshape(call.integer("targets", 1), -1)
    return dense(moved(np.atleast_2d, call[0]), W, call.array("intercepts"))


def cumsum(call: Call) -> Value:
    if call.integer("exclusive") or call.integer("reverse"):
        raise call.refusal("it is exclusive or runs in reverse")
    return linear(lambda v: v.cumsum(int(call.fixed(1).item())), call[0])


Reduction = Callable[[Value, tuple[int, ...]], Value]
"""From a value and some of its axes to a value in which these have length one."""


def reduction(operation: Reduction) -> Operator:
    def operator(call: Call) -> Value:
        x, axes = call[0], call.integers("axes", 1)
        keeps_axes, may_skip = call.integer("keepdims", 1), call.integer("noop_with_empty_axes")
        if not axes and not may_skip:
            axes = tuple(range(len(x.shape)))
        result = operation(x, axes)
        return result if keeps_axes else moved(lambda v: v.squeeze(axes), result)

    return operator


def total(x: Value, axes: tuple[int, ...]) -> Value:
    return linear(lambda v: v.sum(axes, keepdims=True), x)


def mean(x: Value, axes: tuple[int, ...]) -> Value:
    return linear(lambda v: v.mean(axes, keepdims=True).astype(v.dtype), x)


def squares(x: Value, axes: tuple[int, ...]) -> Value:
    return total(multiply(x, x), axes)


def pairwise(operation: Callable[[Value, Value], Value]) -> Reduction:
    def along(x: Value, axis: int) -> Value:
        parts = [moved(lambda v, k=k: np.take(v, [k], axis), x) for k in range(x.shape[axis])]
        return reduce(operation, parts)

    return lambda x, axes: reduce(along, axes, x)


def softmax(call: Call) -> Value:
    x, axes = call[0], range(len(call[0].shape))
    is_old = call.node.opset < _SOFTMAX_ON_ONE_AXIS
    summed = tuple(axes[call.integer("axis", 1) :]) if is_old else (call.integer("axis", -1),)
    weights = apply("exp", x)
    return divide(weights, total(weights, summed))


def batch_normalization(call: Call) -> Value:
    call.ignore("momentum", "spatial")
    if call.integer("training_mode") or call.is_training() or any(call.node.outputs[1:]):
        raise call.refusal("it is in training mode, and takes its statistics from the batch; export after eval()")
    x, epsilon = call[0], call.number("epsilon", _EPSILON)
    statistics = [_per_channel(call.fixed(place), x) for place in range(1, 5)]
    return each(
        lambda v, scale, offset, centre, variance: scale * (v - centre) / np.sqrt(variance + epsilon) + offset,
        lambda v, scale, offset, centre, variance: layers.normalised(v, centre, variance, epsilon, scale, offset),
        x,
        *statistics,
    )


def _to_unit_size(call: Call, x: Value, axes: tuple[int, ...]) -> Value:
    spread = add(mean(multiply(x, x), axes), np.array(call.number("epsilon", _EPSILON)))
    return divide(x, apply("sqrt", spread))


def layer_normalization(call: Call) -> Value:
    """RMSNormalization is the same without the mean."""
    call.ignore("stash_type")
    x, bias = call[0], call.optional(2)
    axes = tuple(range(len(x.shape))[call.integer("axis", -1) :])
    centred = x if call.node.kind == "RMSNormalization" else subtract(x, mean(x, axes))
    result = multiply(_to_unit_size(call, centred, axes), call[1])
    return result if bias is None else add(result, bias)


def instance_normalization(call: Call) -> Value:
    x = call[0]
    axes = tuple(range(2, len(x.shape)))
    unit = _to_unit_size(call, subtract(x, mean(x, axes)), axes)
    return add(multiply(unit, _per_channel(call.fixed(1), x)), _per_channel(call.fixed(2), x))
