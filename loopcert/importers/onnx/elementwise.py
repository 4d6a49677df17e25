"""Operators that act on each element."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from loopcert.importers import layers
from loopcert.importers.onnx.calls import Call, Operator
from loopcert.importers.onnx.values import (
    Value,
    add,
    apply,
    divide,
    each,
    multiply,
    require_within_limits,
    reshaped,
    scaled,
    subtract,
)
from loopcert.importers.tensors import Tensor
from loopcert.systems import Activation
from loopcert.systems.functions import MAX_POWER
from loopcert.systems.matrices import Array

_NUMPY_BROADCASTING = 7
"""The first opset that broadcasts as NumPy does."""
_SELU_ALPHA, _SELU_GAMMA = 1.6732632423543772, 1.0507009873554805


def function(name: Activation | str) -> Operator:
    return lambda call: apply(name, call[0])


def binary(operation: Callable[[Value, Value], Value]) -> Operator:
    return lambda call: operation(call[0], _second(call))


def _second(call: Call) -> Value:
    """In old opsets, `axis` says where the axes of the second operand begin among those of the first."""
    value, rank = call[1], len(call[0].shape)
    is_broadcast = call.integer("broadcast")
    axis = call.integers("axis") if call.node.opset < _NUMPY_BROADCASTING else ()
    if not (is_broadcast and axis) or value.size == 1:
        return value
    after = rank - axis[0] % rank - len(value.shape)
    if after < 0:
        raise ValueError("the axis leaves no room")
    return reshaped(value, value.shape + (1,) * after)


def folded(operation: Callable[[Value, Value], Value]) -> Operator:
    return lambda call: reduce(operation, call.values)


def on_constants(operation: Callable[..., Array], cause: str) -> Operator:
    """An operator that may work on weights and shapes, but for this `cause` not on a signal."""

    def operator(call: Call) -> Value:
        if any(isinstance(value, Tensor) for value in call.values):
            raise call.refusal(cause)
        require_within_limits(np.broadcast_shapes(*(value.shape for value in call.values)))
        return operation(*call.values)

    return operator


def remainder(call: Call) -> Value | list[Value]:
    return on_constants(np.fmod if call.integer("fmod") else np.mod, "a remainder jumps")(call)


def larger(left: Value, right: Value) -> Value:
    return each(np.maximum, layers.maximum, *_tensor_first(left, right))


def smaller(left: Value, right: Value) -> Value:
    return each(np.minimum, layers.minimum, *_tensor_first(left, right))


def _tensor_first(left: Value, right: Value) -> tuple[Value, Value]:
    return (left, right) if isinstance(left, Tensor) else (right, left)


def clipped(x: Value, low: Array | float, high: Array | float) -> Value:
    return each(np.clip, layers.clip, x, np.asarray(low), np.asarray(high))


def clip(call: Call) -> Value:
    x = call[0]
    low, high = (call.optional(k) if k < len(call.operands) else call.array(key) for k, key in ((1, "min"), (2, "max")))
    if isinstance(x, Tensor) and not isinstance(low, Tensor) and not isinstance(high, Tensor):
        return clipped(x, -np.inf if low is None else low, np.inf if high is None else high)
    x = x if low is None else larger(x, low)
    return x if high is None else smaller(x, high)


def absolute(call: Call) -> Value:
    return each(np.abs, lambda x: x.apply("abs"), call[0])


def power(call: Call) -> Value:
    x, exponents = call[0], _second(call)
    if isinstance(exponents, Tensor):
        raise call.refusal("its exponent depends on y")
    if not isinstance(x, Tensor):
        require_within_limits(np.broadcast_shapes(x.shape, exponents.shape))
        return np.float_power(x, exponents).astype(x.dtype)
    exponent = float(exponents.flat[0])
    if (exponents != exponent).any() or abs(exponent) > MAX_POWER or (exponent % 1 and abs(exponent) != 0.5):
        raise call.refusal(f"its exponent must be one whole number of at most {MAX_POWER} in size, or ±0.5")
    base: Value = x.broadcast(exponents.shape)
    if exponent % 1:
        base, exponent = apply("sqrt", base), 2 * exponent
    if exponent == 0:
        return np.ones(base.shape)
    return base if exponent == 1 else apply(Activation("power", exponent), base)


def leaky(x: Value, slope: Array | float) -> Value:
    return each(lambda v, a: np.where(v > 0, v, a * v), layers.prelu, x, np.asarray(slope))


def prelu(call: Call) -> Value:
    """In old opsets, a vector of slopes has one for each channel."""
    x, slope = call[0], call.fixed(1)
    if call.node.opset < _NUMPY_BROADCASTING and slope.ndim == 1:
        slope = slope.reshape(-1, *(1,) * (len(x.shape) - 2))
    return leaky(x, slope)


def elu(x: Value, alpha: float) -> Value:
    return each(lambda v: np.where(v > 0, v, alpha * np.expm1(v)), lambda v: layers.elu(v, alpha), x)


def selu(call: Call) -> Value:
    return scaled(elu(call[0], call.number("alpha", _SELU_ALPHA)), call.number("gamma", _SELU_GAMMA))


def celu(call: Call) -> Value:
    alpha = call.number("alpha", 1.0)
    if alpha <= 0:
        raise call.refusal("its alpha is not positive")
    return scaled(elu(scaled(call[0], 1 / alpha), 1.0), alpha)


def gelu(call: Call) -> Value:
    return apply("gelu" if call.choice("approximate", "none", "tanh") == "none" else "gelu_tanh", call[0])


def swish(call: Call) -> Value:
    alpha = call.number("alpha", 1.0)
    return scaled(apply("silu", scaled(call[0], alpha)), 1 / alpha)


def softsign(call: Call) -> Value:
    return divide(call[0], add(apply("abs", call[0]), np.ones(())))


def mish(call: Call) -> Value:
    return multiply(call[0], apply("tanh", apply("softplus", call[0])))


def hard_sigmoid(x: Value, alpha: float, beta: float) -> Value:
    return clipped(add(scaled(x, alpha), np.array(beta)), 0.0, 1.0)


def scaler(call: Call) -> Value:
    x, offset, scale = call[0], call.array("offset"), call.array("scale")
    x = x if offset is None else subtract(x, offset)
    return x if scale is None else multiply(x, scale)
