"""PyTorch's names for the operators of the table. Each rule has the parameters of the ATen operator of its name."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch

from loopcert.errors import InputError
from loopcert.importers.operators import OPERATORS
from loopcert.importers.operators.elementwise import add, clip, divide, leaky_relu, multiply, scaled, subtract
from loopcert.importers.operators.reductions import batch_norm, layer_norm, matmul, per_channel, reduced
from loopcert.importers.operators.values import Value, moved, require_constant, reshaped
from loopcert.importers.tensors import Tensor
from loopcert.importers.torch import internals
from loopcert.importers.torch.recurrent import RECURRENT
from loopcert.systems.matrices import Array

Dimensions: TypeAlias = Sequence[int] | int | None

_LEAST_THRESHOLD = 15
"""From here on, the jump of Softplus at its threshold is less than float32's rounding."""


def computed(name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> list[Tensor | InputError]:
    """The results of an operation, of which at least one argument is a `Tensor`."""
    rule = RULES[name]
    try:
        inspect.signature(rule).bind(*args, **kwargs)
    except TypeError:
        raise InputError("It is not supported with these arguments.") from None
    made = rule(*args, **kwargs)
    return list(made) if isinstance(made, tuple) else [made]


def _divide(a: Value, b: Value, rounding_mode: str | None = None) -> Value:
    if rounding_mode is not None:
        raise InputError("Rounding makes it jump.")
    return divide(a, b)


def _add_product(c: Value, a: Value, b: Value, beta: float = 1, alpha: float = 1) -> Value:
    return add(scaled(matmul(a, b), alpha), scaled(c, beta))


def _linear(x: Value, W: Value, b: Value | None = None) -> Value:
    if isinstance(x, Tensor) and not isinstance(W, Tensor) and not isinstance(b, Tensor):
        return x.dense(np.atleast_2d(W), b)
    product = matmul(x, moved(np.transpose, W))
    return product if b is None else add(product, b)


def _convolution(x: Tensor, W: Array, b: Array | None, *layout: object) -> Tensor:
    require_constant(W, b)
    y = x.mapped(lambda v: torch.convolution(torch.tensor(v), torch.tensor(W), None, *layout).numpy())
    return y if b is None else y + per_channel(b, y)


def _axes(x: Tensor, dim: Dimensions) -> tuple[int, ...] | None:
    """To PyTorch an empty list of axes means all of them, and a single number has an axis 0."""
    return None if dim is None or not x.shape else tuple(np.ravel(dim).tolist()) or None


def _reduce(name: str, x: Tensor, dim: Dimensions = None, keepdim: bool = False, dtype: object = None) -> Value:
    return reduced(name, x, _axes(x, dim), keepdim)


def _spread(
    name: str, x: Tensor, dim: Dimensions = None, *, correction: float | None = None, keepdim: bool = False
) -> Value:
    return reduced(name, x, _axes(x, dim), keepdim, correction=1 if correction is None else correction)


def _norm(x: Tensor, order: float = 2, dim: Dimensions = None, keepdim: bool = False, dtype: object = None) -> Value:
    return reduced("norm", x, _axes(x, dim), keepdim, order=order)


def _layer_norm(
    x: Value, shape: list[int], scale: Any = None, offset: Any = None, epsilon: float = 1e-5, cudnn: bool = True
) -> Value:
    return layer_norm(x, tuple(range(-len(shape), 0)), epsilon, scale, offset)


def _group_norm(
    x: Tensor, groups: int, scale: Any = None, offset: Any = None, epsilon: float = 1e-5, cudnn: bool = True
) -> Value:
    y = reshaped(layer_norm(reshaped(x, [x.shape[0], groups, -1]), (-1,), epsilon), x.shape)
    y = y if scale is None else multiply(y, per_channel(scale, x))
    return y if offset is None else add(y, per_channel(offset, x))


def _batch_norm(x: Tensor, scale: Any, offset: Any, mean: Array, variance: Array, *rest: Any) -> Value:
    training, _momentum, epsilon, _cudnn = rest
    if training:
        raise InputError("It uses the statistics of its batch; expected running statistics, after eval().")
    factor = 1.0 if scale is None else per_channel(scale, x)
    shift = 0.0 if offset is None else per_channel(offset, x)
    return batch_norm(x, per_channel(mean, x), per_channel(variance, x), epsilon, factor, shift)


def _elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    if input_scale != 1:
        raise InputError("An ELU with an input scale is not supported.")
    return OPERATORS["selu"](x, alpha, scale)


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Value:
    if threshold < _LEAST_THRESHOLD:
        raise InputError(f"It jumps at its threshold of {threshold:g}; expected one of at least {_LEAST_THRESHOLD}.")
    x.model.notes.append(
        f"Softplus was taken as smooth. PyTorch makes it linear past its threshold of {threshold:g}, which differs "
        f"by at most {math.exp(-threshold) / abs(beta):.1e}."
    )
    return OPERATORS["softplus"](x, beta)


WHOLE = {*RECURRENT, "linear", "layer_norm", "group_norm", "batch_norm", "rrelu", "log_sigmoid"}
"""Operations that PyTorch makes of others, but that are read in one piece."""
_SAME_NAME = "tanh sigmoid relu silu celu mish log_sigmoid sin cos tan atan sinh cosh exp expm1 log log1p sqrt rsqrt"
_SAME_NAME += " abs reciprocal maximum minimum"
_OTHER_NAMES = {
    "neg": "negative",
    "mul": "multiply",
    "pow": "power",
    "clamp": "clip",
    "clamp_min": "maximum",
    "clamp_max": "minimum",
    "hardsigmoid": "hard_sigmoid",
    "hardswish": "hard_silu",
    "softshrink": "soft_shrink",
    internals.PRELU: "leaky_relu",
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), "matmul"),
}
"""Operations that take just the operands and the parameters of an operator of the table."""

RULES: dict[str, Callable[..., Any]] = {
    **{name: OPERATORS[name] for name in _SAME_NAME.split()},
    **{theirs: OPERATORS[ours] for theirs, ours in _OTHER_NAMES.items()},
    **RECURRENT,
    "add": lambda a, b, alpha=1: add(a, scaled(b, alpha)),
    "sub": lambda a, b, alpha=1: subtract(a, scaled(b, alpha)),
    "rsub": lambda a, b, alpha=1: subtract(b, scaled(a, alpha)),
    "div": _divide,
    "addcmul": lambda c, a, b, value=1: add(c, scaled(multiply(a, b), value)),
    "lerp": lambda a, b, weight: add(a, multiply(subtract(b, a), weight)),
    "linear": _linear,
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "convolution": _convolution,
    **{name: partial(_reduce, name) for name in ("sum", "mean", "prod", "max", "min")},
    **{f"a{name}": partial(_reduce, name) for name in ("max", "min")},
    **{name: partial(_spread, name) for name in ("var", "std")},
    "linalg_vector_norm": _norm,
    "cumsum": lambda x, dim, dtype=None: OPERATORS["cumsum"](x, dim),
    "layer_norm": _layer_norm,
    "group_norm": _group_norm,
    "batch_norm": _batch_norm,
    "hardtanh": lambda x, low=-1, high=1: clip(x, low, high),
    "leaky_relu": lambda x, slope=0.01: leaky_relu(x, slope),
    "rrelu": lambda x, low=1 / 8, high=1 / 3: leaky_relu(x, (low + high) / 2),
    "elu": _elu,
    "softplus": _softplus,
    "gelu": lambda x, approximate="none": OPERATORS["gelu_tanh" if approximate == "tanh" else "gelu"](x),
    internals.SOFTMAX: lambda x, dim, half_to_float: OPERATORS["softmax"](x, (dim,)),
    "glu": lambda x, dim=-1: OPERATORS["glu"](x, dim),
}
