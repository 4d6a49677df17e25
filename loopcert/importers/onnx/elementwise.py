"""The attributes of ONNX's element-wise operators, and its rules for whole numbers and for old opsets."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from loopcert.importers.onnx.calls import Call, Operator
from loopcert.importers.operators import OPERATORS
from loopcert.importers.operators.values import Value, each, reshaped
from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array

_NUMPY_BROADCASTING = 7
"""The first opset that broadcasts as NumPy does."""


def unary(name: str, **defaults: float) -> Operator:
    """An operator of the table, whose parameters are these attributes in this order."""
    return lambda call: OPERATORS[name](call[0], *(call.number(key, value) for key, value in defaults.items()))


def binary(name: str) -> Operator:
    return lambda call: OPERATORS[name](call[0], _second(call))


def folded(name: str) -> Operator:
    return lambda call: reduce(OPERATORS[name], call.values)


def _second(call: Call) -> Value:
    """In old opsets, `axis` says where the axes of the second operand begin among those of the first."""
    value = call[1]
    rank = len(call[0].shape)
    is_broadcast = call.integer("broadcast")
    axis = call.integers("axis") if call.node.opset < _NUMPY_BROADCASTING else ()
    if not (is_broadcast and axis) or value.size == 1:
        return value
    after = rank - axis[0] % rank - len(value.shape)
    if after < 0:
        raise ValueError("the axis leaves too few axes after it")
    return reshaped(value, value.shape + (1,) * after)


def on_constants(operation: Callable[..., Array], cause: str) -> Operator:
    """An operator that may work on weights and shapes, but for this `cause` not on a signal."""

    def operator(call: Call) -> Value:
        if any(isinstance(value, Tensor) for value in call.values):
            raise call.refusal(cause)
        return each(operation, *call.values)

    return operator


def remainder(call: Call) -> Value | list[Value]:
    return on_constants(np.fmod if call.integer("fmod") else np.mod, "a remainder jumps")(call)


def divide(call: Call) -> Value | list[Value]:
    """Whole numbers are divided toward zero."""
    if _is_whole(call[0]) and not isinstance(call[1], Tensor):
        return each(lambda a, b: (a - np.fmod(a, b)) // b, call[0], _second(call))
    return binary("divide")(call)


def power(call: Call) -> Value | list[Value]:
    """The result has the type of the base."""
    if not _is_whole(call[0]):
        return binary("power")(call)
    if isinstance(call[1], Tensor):
        raise call.refusal("its exponent depends on y, and its result is rounded to whole numbers")
    return each(lambda a, b: np.float_power(a, b).astype(a.dtype), call[0], _second(call))


def _is_whole(value: Value) -> bool:
    return not isinstance(value, Tensor) and value.dtype.kind in "iu"


def clip(call: Call) -> Value:
    low, high = (call.optional(k) if k < len(call.operands) else call.array(key) for k, key in ((1, "min"), (2, "max")))
    return OPERATORS["clip"](call[0], low, high)


def prelu(call: Call) -> Value:
    """In old opsets, a vector of slopes has one for each channel."""
    slope = call.fixed(1)
    if call.node.opset < _NUMPY_BROADCASTING and slope.ndim == 1:
        slope = slope.reshape(-1, *(1,) * (len(call[0].shape) - 2))
    return OPERATORS["leaky_relu"](call[0], slope)


def gelu(call: Call) -> Value:
    return OPERATORS["gelu" if call.choice("approximate", "none", "tanh") == "none" else "gelu_tanh"](call[0])


def shrink(call: Call) -> Value:
    threshold = call.number("lambd", 0.5)
    if call.number("bias", 0.0) != threshold:
        raise call.refusal("its bias differs from its lambd, so it jumps")
    return OPERATORS["soft_shrink"](call[0], threshold)


def scaler(call: Call) -> Value:
    x = call[0]
    for attribute, name in (("offset", "subtract"), ("scale", "multiply")):
        if (numbers := call.array(attribute)) is not None:
            x = OPERATORS[name](x, numbers)
    return x
