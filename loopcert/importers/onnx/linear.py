"""The attributes of ONNX's operators that combine elements: products with weights, sums and normalisations."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loopcert.importers.onnx.calls import Call, Operator
from loopcert.importers.operators import OPERATORS
from loopcert.importers.operators.elementwise import add, scaled
from loopcert.importers.operators.reductions import layer_norm, matmul, per_channel, reduced
from loopcert.importers.operators.values import Value, dense, linear, moved, require_within_limits, reshaped
from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array, as_array

_EPSILON = 1e-5
"""What ONNX adds to a variance unless told."""
_SOFTMAX_ON_ONE_AXIS = 13
"""Before this opset, Softmax acts on its axis and all later ones together."""
_GEMM_OF_ANY_RANK = 29
"""From this opset on, Gemm keeps the leading axes of its first operand, as MatMul does."""


def gemm(call: Call) -> Value:
    """Older opsets allow only matrices. MATLAB gives them an image, whose axes after the first count as one."""
    call.ignore("broadcast")
    a, b = call[0], call[1]
    if call.node.opset < _GEMM_OF_ANY_RANK:
        a, b = (x if len(x.shape) == 2 else reshaped(x, [x.shape[0], -1]) for x in (a, b))
    elif len(b.shape) != 2:
        raise ValueError("the second operand is no matrix")
    alpha = call.number("alpha", 1.0)
    beta = call.number("beta", 1.0)
    bias = None if call.optional(2) is None else scaled(call[2], beta)
    turn_a, turn_b = (_transposed if call.integer(name) else np.asarray for name in ("transA", "transB"))
    left, right = moved(turn_a, a), moved(turn_b, b)
    require_within_limits([*left.shape[:-1], right.shape[1]])
    if isinstance(left, Tensor) and isinstance(right, Tensor):
        product = scaled(matmul(left, right), alpha)
    elif isinstance(right, Tensor):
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
    strides = call.integers("strides") or (1,) * count
    dilations = call.integers("dilations") or (1,) * count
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
    return result if call.optional(2) is None else add(result, per_channel(call.fixed(2), x))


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


def linear_regressor(call: Call) -> Value:
    call.choice("post_transform", "NONE")
    W = as_array("The coefficients", np.asarray(call.array("coefficients"))).reshape(call.integer("targets", 1), -1)
    return dense(moved(np.atleast_2d, call[0]), W, call.array("intercepts"))


def cumsum(call: Call) -> Value:
    if call.integer("exclusive") or call.integer("reverse"):
        raise call.refusal("it is exclusive or runs in reverse")
    return OPERATORS["cumsum"](call[0], int(call.fixed(1).item()))


def reduction(name: str, **parameters: float) -> Operator:
    def operator(call: Call) -> Value:
        if_empty = () if call.integer("noop_with_empty_axes") else None
        axes = call.integers("axes", 1) or if_empty
        return reduced(name, call[0], axes, bool(call.integer("keepdims", 1)), **parameters)

    return operator


def _axes_from(call: Call, default: int) -> tuple[int, ...]:
    """The attribute `axis`, and all later axes."""
    return tuple(range(len(call[0].shape))[call.integer("axis", default) :])


def softmax(call: Call) -> Value:
    is_old = call.node.opset < _SOFTMAX_ON_ONE_AXIS
    axes = _axes_from(call, 1) if is_old else (call.integer("axis", -1),)
    return OPERATORS["softmax"](call[0], axes, is_centred=False)


def batch_normalization(call: Call) -> Value:
    call.ignore("momentum", "spatial")
    if call.integer("training_mode") or call.is_training() or any(call.node.outputs[1:]):
        raise call.refusal("it is in training mode, and takes its statistics from the batch; export after eval()")
    scale, offset, mean, variance = (per_channel(call.fixed(place), call[0]) for place in range(1, 5))
    return OPERATORS["batch_norm"](call[0], mean, variance, call.number("epsilon", _EPSILON), scale, offset)


def layer_normalization(call: Call) -> Value:
    call.ignore("stash_type")
    normalise = OPERATORS["rms_norm" if call.node.kind == "RMSNormalization" else "layer_norm"]
    return normalise(call[0], _axes_from(call, -1), call.number("epsilon", _EPSILON), call[1], call.optional(2))


def instance_normalization(call: Call) -> Value:
    x = call[0]
    scale, offset = (per_channel(call.fixed(place), x) for place in (1, 2))
    return layer_norm(x, tuple(range(2, len(x.shape))), call.number("epsilon", _EPSILON), scale, offset)
