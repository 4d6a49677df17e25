"""PyTorch's operations on `Tensor`s. Each rule has the parameters of the ATen operator whose name it is under."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias, cast

import numpy as np
import torch

from loopcert.errors import InputError
from loopcert.importers import layers
from loopcert.importers.tensors import Tensor
from loopcert.importers.torch.recurrent import RECURRENT
from loopcert.systems import Activation
from loopcert.systems.matrices import Array

Value: TypeAlias = Tensor | Array | float
Axes: TypeAlias = Sequence[int] | None

_LEAST_THRESHOLD = 15
"""From here on, the jump of Softplus at its threshold is less than float32's rounding."""


def computed(name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> Sequence[Tensor]:
    """The results of an operation, of which at least one argument is a `Tensor`."""
    rule = RULES[name]
    try:
        inspect.signature(rule).bind(*args, **kwargs)
    except TypeError:
        raise InputError("It is not supported with these arguments.") from None
    made = rule(*args, **kwargs)
    return made if isinstance(made, tuple) else (cast(Tensor, made),)


def _require_constant(*values: object) -> None:
    if any(isinstance(value, Tensor) for value in values):
        raise InputError("Its parameters depend on the input; expected constants.")


def _ordered(a: Value, b: Value) -> tuple[Tensor, Value]:
    """A `Tensor` first."""
    return (a, b) if isinstance(a, Tensor) else (b, a)  # type: ignore[return-value]


def _scaled(x: Value, factor: float) -> Value:
    return x if factor == 1 else x * factor


def _add(a: Value, b: Value, alpha: float = 1) -> Value:
    return a + _scaled(b, alpha)


def _subtract(a: Value, b: Value, alpha: float = 1) -> Value:
    return a - _scaled(b, alpha)


def _multiply(a: Value, b: Value) -> Tensor:
    x, other = _ordered(a, b)
    is_square = isinstance(other, Tensor) and other.signal == x.signal and np.array_equal(other.entries, x.entries)
    return _power(x, 2) if is_square else x * other


def _divide(a: Value, b: Value, rounding_mode: str | None = None) -> Tensor:
    if rounding_mode is not None:
        raise InputError("Rounding makes it jump.")
    return a / b if isinstance(a, Tensor) else _power(b, -1) * a


def _power(x: Value, exponent: Value) -> Tensor:
    if not isinstance(x, Tensor):
        if np.min(x) <= 0:
            raise InputError("The base of a power must be positive.")
        return _multiply(exponent, np.log(x)).apply("exp")
    if isinstance(exponent, Tensor) or np.ptp(exponent) or 2 * np.max(exponent) % 1:
        raise InputError("Expected one constant exponent that is whole, or half of a whole number.")
    x, number = x.broadcast(np.shape(exponent)), float(np.max(exponent))
    if number % 1:
        x, number = x.apply("sqrt"), 2 * number
    if number == 0:
        return x.model.constant(np.ones(x.shape))
    return x if number == 1 else x.apply(Activation("power", number))


def _transposed(x: Tensor) -> Tensor:
    return x.moved(np.transpose)


def _product(a: Tensor | Array, b: Tensor | Array) -> Tensor | Array:
    """Of vectors, matrices, or stacks of matrices."""
    if not isinstance(a, Tensor):
        if not isinstance(b, Tensor):
            return a @ b
        return _transposed(_transposed(b).dense(a)) if a.ndim == 2 else b.mapped(lambda v: np.asarray(a @ v))
    if not isinstance(b, Tensor):
        return a.dense(b.T) if b.ndim == 2 else a.mapped(lambda v: np.asarray(v @ b))
    if len(b.shape) == 1:
        return _sum(_multiply(a, b), [-1])
    return _sum(a[..., None] * b[..., None, :, :], [-2])


def _add_product(c: Value, a: Tensor | Array, b: Tensor | Array, beta: float = 1, alpha: float = 1) -> Value:
    return _scaled(_product(a, b), alpha) + _scaled(c, beta)


def _linear(x: Tensor | Array, W: Tensor | Array, b: Tensor | Array | None = None) -> Value:
    if isinstance(x, Tensor) and not isinstance(W, Tensor) and not isinstance(b, Tensor):
        return x.dense(np.atleast_2d(W), b)
    product = _product(x, _transposed(W) if isinstance(W, Tensor) else W.T)
    return product if b is None else product + b


def _convolution(x: Tensor, W: Array, b: Array | None, *layout: object) -> Tensor:
    _require_constant(W, b)
    y = x.mapped(lambda v: torch.convolution(torch.tensor(v), torch.tensor(W), None, *layout).numpy())
    return y if b is None else y + b.reshape(-1, *[1] * (W.ndim - 2))


def _sum(x: Tensor, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Tensor:
    axes = tuple(dim) if dim and x.shape else None
    return x.mapped(lambda v: np.asarray(v.sum(axes, keepdims=keepdim)))


def _mean(x: Tensor, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Tensor:
    axes = tuple(dim) if dim and x.shape else None
    return x.mapped(lambda v: np.asarray(v.mean(axes, keepdims=keepdim)))


def _centred(x: Tensor, dim: Axes) -> Tensor:
    axes = tuple(dim) if dim else None
    return x.mapped(lambda v: v - v.mean(axes, keepdims=True))


def _variance(x: Tensor, dim: Axes = None, *, correction: float | None = None, keepdim: bool = False) -> Tensor:
    squares = _sum(_power(_centred(x, dim), 2), dim, keepdim)
    return squares / (x.size // squares.size - (1 if correction is None else correction))


def _deviation(x: Tensor, dim: Axes = None, *, correction: float | None = None, keepdim: bool = False) -> Tensor:
    return _variance(x, dim, correction=correction, keepdim=keepdim).apply("sqrt")


def _norm(x: Tensor, order: float = 2, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Tensor:
    if order not in (1, 2):
        raise InputError(f"Expected a norm of order 1 or 2, got {order}.")
    return _sum(x.apply("abs"), dim, keepdim) if order == 1 else _sum(_power(x, 2), dim, keepdim).apply("sqrt")


def _layer_norm(
    x: Tensor,
    shape: Sequence[int],
    scale: Value | None = None,
    offset: Value | None = None,
    epsilon: float = 1e-5,
    cudnn: bool = True,
) -> Tensor:
    axes = range(-len(shape), 0)
    if not isinstance(x, Tensor):
        _require_constant(scale, offset)
    centred = _centred(x, axes)
    y = centred * _power(_mean(_power(centred, 2), axes, keepdim=True) + epsilon, -0.5)
    y = y if scale is None else y * scale
    return y if offset is None else y + offset


def _group_norm(
    x: Tensor,
    groups: int,
    scale: Array | None = None,
    offset: Array | None = None,
    epsilon: float = 1e-5,
    cudnn: bool = True,
) -> Tensor:
    _require_constant(scale, offset)
    grouped, channels = x.reshaped([x.shape[0], groups, -1]), (-1, *[1] * (len(x.shape) - 2))
    y = _layer_norm(grouped, grouped.shape[-1:], epsilon=epsilon).reshaped(x.shape)
    y = y if scale is None else y * scale.reshape(channels)
    return y if offset is None else y + offset.reshape(channels)


def _batch_norm(
    x: Tensor,
    scale: Array | None,
    offset: Array | None,
    mean: Array,
    variance: Array,
    training: bool,
    momentum: float,
    epsilon: float,
    cudnn: bool,
) -> Tensor:
    if training:
        raise InputError("It uses the statistics of its batch; expected running statistics, after eval().")
    _require_constant(scale, offset, mean, variance)
    channels = (-1, *[1] * (len(x.shape) - 2))
    scale = np.ones_like(mean) if scale is None else scale
    offset = np.zeros_like(mean) if offset is None else offset
    mean, variance, scale, offset = (part.reshape(channels) for part in (mean, variance, scale, offset))
    return layers.normalised(x, mean, variance, epsilon, scale, offset)


def _clamp(x: Value, low: Value | None = None, high: Value | None = None) -> Value:
    if isinstance(x, Tensor) and not isinstance(low, Tensor) and not isinstance(high, Tensor):
        return layers.clip(x, -np.inf if low is None else low, np.inf if high is None else high)
    if isinstance(x, Tensor) or isinstance(low, Tensor):
        x = x if low is None else layers.maximum(*_ordered(x, low))
    elif low is not None:
        x = np.maximum(x, low)
    return x if high is None else layers.minimum(*_ordered(x, high))


def _leaky_relu(x: Tensor, slope: Array | float = 0.01) -> Tensor:
    _require_constant(slope)
    return layers.prelu(x, slope)


def _elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    if input_scale != 1:
        raise InputError("An ELU with an input scale is not supported.")
    return _scaled(layers.elu(x, alpha), scale)


def _celu(x: Tensor, alpha: float = 1) -> Tensor:
    if alpha <= 0:
        raise InputError(f"Expected a positive alpha, got {alpha}.")
    return x.apply("elu") if alpha == 1 else (x / alpha).apply("elu") * alpha


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    if threshold < _LEAST_THRESHOLD:
        raise InputError(f"It jumps at its threshold of {threshold:g}; expected one of at least {_LEAST_THRESHOLD}.")
    x.model.notes.append(
        f"Softplus was taken as smooth. PyTorch makes it linear past its threshold of {threshold:g}, which differs "
        f"by at most {math.exp(-threshold) / abs(beta):.1e}."
    )
    return x.apply("softplus") if beta == 1 else (x * beta).apply("softplus") / beta


def _hard_sigmoid(x: Tensor) -> Tensor:
    return layers.clip(x + 3, 0, 6) / 6


def _softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    powers = _centred(x, [dim]).apply("exp")
    return powers / _sum(powers, [dim], keepdim=True)


def _glu(x: Tensor, dim: int = -1) -> Tensor:
    first, second = (Tensor(x.model, x.signal, half) for half in np.split(x.entries, 2, dim))
    return first * second.apply("sigmoid")


WHOLE = {*RECURRENT, "linear", "layer_norm", "group_norm", "batch_norm", "rrelu", "log_sigmoid"}
"""Operations that PyTorch makes of others, but that are read in one piece."""
_SAME_NAME = ("tanh", "sigmoid", "relu", "silu", "sin", "cos", "tan", "atan", "exp", "log", "sqrt", "abs")

RULES: dict[str, Callable[..., Value | tuple[Tensor, ...]]] = {
    **{name: partial(Tensor.apply, function=name) for name in _SAME_NAME},
    **RECURRENT,
    "add": _add,
    "sub": _subtract,
    "rsub": lambda a, b, alpha=1: _subtract(b, a, alpha),
    "neg": lambda x: -x,
    "mul": _multiply,
    "div": _divide,
    "reciprocal": lambda x: _power(x, -1),
    "pow": _power,
    "rsqrt": lambda x: _power(x, -0.5),
    "addcmul": lambda c, a, b, value=1: c + _scaled(a * b, value),
    "lerp": lambda a, b, share: a + (b - a) * share,
    "expm1": lambda x: x.apply("exp") - 1,
    "log1p": lambda x: (x + 1).apply("log"),
    "sinh": lambda x: (x.apply("exp") - (-x).apply("exp")) / 2,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) / 2,
    "linear": _linear,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "convolution": _convolution,
    "sum": _sum,
    "mean": _mean,
    "cumsum": lambda x, dim, dtype=None: x.mapped(lambda v: v.cumsum(dim)),
    "var": _variance,
    "std": _deviation,
    "linalg_vector_norm": _norm,
    "layer_norm": _layer_norm,
    "group_norm": _group_norm,
    "batch_norm": _batch_norm,
    "clamp": _clamp,
    "hardtanh": lambda x, low=-1, high=1: layers.clip(x, low, high),
    **dict.fromkeys(("maximum", "clamp_min"), lambda a, b: layers.maximum(*_ordered(a, b))),
    **dict.fromkeys(("minimum", "clamp_max"), lambda a, b: layers.minimum(*_ordered(a, b))),
    **dict.fromkeys(("leaky_relu", "_prelu_kernel"), _leaky_relu),
    "rrelu": lambda x, low=1 / 8, high=1 / 3: layers.prelu(x, (low + high) / 2),
    "elu": _elu,
    "celu": _celu,
    "softplus": _softplus,
    "gelu": lambda x, approximate="none": x.apply("gelu_tanh" if approximate == "tanh" else "gelu"),
    "mish": lambda x: x * x.apply("softplus").apply("tanh"),
    "log_sigmoid": lambda x: -(-x).apply("softplus"),
    "hardsigmoid": _hard_sigmoid,
    "hardswish": lambda x: x * _hard_sigmoid(x),
    "softshrink": lambda x, width=0.5: x - layers.clip(x, -width, width),
    "_softmax": _softmax,
    "glu": _glu,
}
