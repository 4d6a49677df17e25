"""Operators that act on each element: arithmetic, limits and activations. Operands broadcast as in NumPy."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.operators.values import Operand, Value, each, elementwise, require_constant
from loopcert.importers.tensors import Tensor
from loopcert.systems import Activation
from loopcert.systems.matrices import Array, as_array

SELU_ALPHA, SELU_SCALE = 1.6732632423543772, 1.0507009873554805

add = elementwise(operator.add)
subtract = elementwise(operator.sub)


def apply(function: Activation | str, x: Value) -> Value:
    """One of the functions that a circuit has a step for."""
    activation = Activation.parse(function)
    return each(lambda v: v.apply(activation) if isinstance(v, Tensor) else activation(v), x)


def multiply(a: Operand, b: Operand) -> Value:
    """A signal times itself is read as its square, which has tighter bounds than a product."""
    is_square = isinstance(a, Tensor) and isinstance(b, Tensor) and a.shape == b.shape and a.has_elements_of(b)
    return power(a, 2) if is_square else each(operator.mul, a, b)


def scaled(x: Value, factor: float) -> Value:
    """factor·x, with no step for a factor of 1."""
    return x if factor == 1 else multiply(x, factor)


def divide(a: Operand, b: Operand) -> Value:
    return multiply(a, power(b, -1)) if isinstance(b, Tensor) else each(operator.truediv, a, b)


@elementwise
def power(x: Value, exponent: Value) -> Value:
    """A signal to a constant power, or a positive constant to the power of a signal."""
    if not isinstance(x, Tensor):
        if not isinstance(exponent, Tensor):
            return np.float_power(x, exponent)
        if x.min() <= 0:
            raise InputError("The base of a power must be positive.")
        return apply("exp", exponent * np.log(x))
    if isinstance(exponent, Tensor) or np.ptp(exponent) or 2 * exponent.max() % 1:
        raise InputError("Expected one constant exponent that is whole, or half of a whole number.")
    base = x.broadcast(exponent.shape)
    number = float(exponent.max())
    if number % 1:
        return power(base.apply("sqrt"), 2 * number)
    if number == 0:
        return x.model.constant(np.ones(base.shape))
    return base if number == 1 else base.apply(Activation("power", number))


@elementwise
def maximum(a: Value, b: Value) -> Value:
    if isinstance(a, Tensor):
        return b + (a - b).apply("relu") if isinstance(b, Tensor) else clip(a, low=b)
    return clip(b, low=a) if isinstance(b, Tensor) else np.maximum(a, b)


@elementwise
def minimum(a: Value, b: Value) -> Value:
    if isinstance(a, Tensor):
        return a - (a - b).apply("relu") if isinstance(b, Tensor) else clip(a, high=b)
    return clip(b, high=a) if isinstance(b, Tensor) else np.minimum(a, b)


def clip(x: Value, low: Operand | None = None, high: Operand | None = None) -> Value:
    """min(max(x, low), high). A signal between constant limits is one saturation."""
    if isinstance(x, Tensor) and not isinstance(low, Tensor) and not isinstance(high, Tensor):
        return each(_saturation, x, -np.inf if low is None else low, np.inf if high is None else high)
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def _saturation(x: Tensor, low: Array, high: Array) -> Tensor:
    limits = as_array("A lower limit", low, infinite=True), as_array("An upper limit", high, infinite=True)
    pairs = np.broadcast(x.entries, *limits)
    return x.broadcast(pairs.shape).apply([Activation("saturation", least, most) for _, least, most in pairs])


@elementwise
def leaky_relu(x: Value, slope: Array) -> Value:
    """x where it is positive, and else slope·x. A learned slope may be negative, or above 1."""
    require_constant(slope)
    if not isinstance(x, Tensor):
        return np.where(x > 0, x, slope * x)
    slopes = np.broadcast_to(as_array("The slope of a PReLU", slope), x.shape)
    if ((slopes >= 0) & (slopes <= 1)).all():
        return x.apply([Activation("leaky_relu", value) for value in slopes.ravel()])
    positive = x.apply("relu")
    return positive + (x - positive) * slopes


def elu(x: Value, alpha: float = 1.0) -> Value:
    """x where it is positive, and else α (exp x - 1)."""
    if alpha == 1:
        return apply("elu", x)
    positive = apply("relu", x)
    return add(positive, multiply(subtract(apply("elu", x), positive), alpha))


def celu(x: Value, alpha: float = 1.0) -> Value:
    """α elu(x / α)."""
    if alpha <= 0:
        raise InputError(f"Expected a positive alpha, got {alpha}.")
    return _rescaled("elu", x, 1 / alpha, alpha)


def _rescaled(function: str, x: Value, inner: float, outer: float) -> Value:
    return scaled(apply(function, scaled(x, inner)), outer)


def hard_sigmoid(x: Value, slope: float = 1 / 6, offset: float = 0.5) -> Value:
    """slope·x + offset, kept within [0, 1]."""
    return clip(add(scaled(x, slope), offset), 0.0, 1.0)


_CIRCUIT_FUNCTIONS = "tanh sigmoid relu gelu gelu_tanh sin cos tan atan exp log sqrt abs"

ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: partial(apply, name) for name in _CIRCUIT_FUNCTIONS.split()},
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": divide,
    "negative": lambda x: scaled(x, -1),
    "power": power,
    "square": lambda x: power(x, 2),
    "reciprocal": lambda x: power(x, -1),
    "rsqrt": lambda x: power(x, -0.5),
    "expm1": elementwise(lambda x: apply("exp", x) - 1),
    "log1p": elementwise(lambda x: apply("log", x + 1)),
    "sinh": elementwise(lambda x: (apply("exp", x) - apply("exp", -x)) / 2),
    "cosh": elementwise(lambda x: (apply("exp", x) + apply("exp", -x)) / 2),
    "maximum": maximum,
    "minimum": minimum,
    "clip": clip,
    "leaky_relu": leaky_relu,
    "elu": elu,
    "celu": celu,
    "selu": lambda x, alpha=SELU_ALPHA, scale=SELU_SCALE: scaled(elu(x, alpha), scale),
    "silu": lambda x, beta=1: _rescaled("silu", x, beta, 1 / beta),
    "softplus": lambda x, beta=1: _rescaled("softplus", x, beta, 1 / beta),
    "softsign": lambda x: divide(x, add(apply("abs", x), 1.0)),
    "log_sigmoid": lambda x: _rescaled("softplus", x, -1, -1),
    "mish": lambda x: multiply(x, apply("tanh", apply("softplus", x))),
    "hard_sigmoid": hard_sigmoid,
    "hard_silu": lambda x: multiply(x, hard_sigmoid(x)),
    "soft_shrink": lambda x, threshold=0.5: subtract(x, clip(x, -threshold, threshold)),
}
"""Each takes its operands, and then its parameters."""
