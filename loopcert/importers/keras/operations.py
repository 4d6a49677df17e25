"""Bare functions of tensors: Keras 3's operations, and the TensorFlow functions that Keras 2 wraps in layers."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from loopcert.importers import layers
from loopcert.importers.keras.activations import FUNCTIONS, LEAKY_SLOPE, Function, leaky, rectifier
from loopcert.importers.keras.config import Data, Layer, decoded, leaves
from loopcert.importers.keras.values import TRIAL_STEPS, Operand, Value, combined, mapped, rearranged
from loopcert.importers.tensors import Tensor, unsupported
from loopcert.systems import Activation
from loopcert.systems.matrices import Array, as_array


def _each(function: Function | str) -> Callable[[Value], Value]:
    return lambda x: x.each((lambda tensor: tensor.apply(function)) if isinstance(function, str) else function)


def _pair(function: Callable[..., Tensor]) -> Callable[[Operand, Operand], Value]:
    return lambda x, y: combined(function, x, y)


def _either_way(function: Callable[..., Tensor]) -> Callable[[Operand, Operand], Value]:
    return lambda x, y: combined(function, *((x, y) if isinstance(x, Value) else (y, x)))


def _divide(x: Tensor | Array, y: Tensor | Array) -> Tensor:
    return x / y if isinstance(x, Tensor) else _power(y, -1) * x  # type: ignore[arg-type]


def _power(x: Tensor, exponent: float) -> Tensor:
    if exponent == 0.5:
        return x.apply("sqrt")
    return x if exponent == 1 else x.apply(Activation("power", exponent))


def _clip(x: Value, low: Operand, high: Operand) -> Value:
    if isinstance(low, Value) or isinstance(high, Value):
        raise TypeError("its limits must be constants")
    return combined(layers.clip, x, low, high)


def _matmul(x: Value, y: Operand, transpose_b: bool = False) -> Value:
    if not isinstance(x, Value) or isinstance(y, Value) or np.ndim(y) not in (1, 2):
        raise TypeError("it must multiply a tensor by a constant matrix on its right")
    matrix = as_array("A constant", y)
    x.own_axes(-1)
    if matrix.ndim == 1:
        return x.each(lambda tensor: tensor.dense(matrix[None])[..., 0])
    return x.each(lambda tensor: tensor.dense(matrix if transpose_b else matrix.T))


def _index(x: Value, key: Data) -> Value:
    index = tuple(key) if isinstance(key, list) else (key,)
    ends = [end for part in index if isinstance(part, slice) for end in (part.start, part.stop, part.step)]
    if any(isinstance(part, Value) for part in leaves([key, ends])):
        raise TypeError("its indices must be constants")
    # A window such as x[:, -5:] shows only in a trial that is longer than it.
    return rearranged(lambda a: a[index], x, steps=TRIAL_STEPS + max((abs(end or 0) for end in ends), default=0))


def _cut(x: Value, axis: int, cuts: Sequence[int]) -> list[Value]:
    before = [slice(None)] * x.own_axes(axis)[0]
    return [_index(x, [*before, slice(start, stop)]) for start, stop in pairwise([0, *cuts, None])]


def _split(x: Value, indices_or_sections: int | list[int], axis: int = 0) -> list[Value]:
    pieces = np.split(np.arange(x.shape[x.own_axes(axis)[0]]), indices_or_sections)
    return _cut(x, axis, [int(piece[0]) for piece in pieces[1:]])


def _split_by_sizes(x: Value, num_or_size_splits: int | list[int], axis: int = 0) -> list[Value]:
    if isinstance(num_or_size_splits, int):
        return _split(x, num_or_size_splits, axis)
    rest = x.shape[axis] - sum(size for size in num_or_size_splits if size != -1)
    return _cut(x, axis, np.cumsum([rest if size == -1 else size for size in num_or_size_splits])[:-1].tolist())


def _unstack(x: Value, num: int | None = None, axis: int = 0) -> list[Value]:
    return [rearranged(partial(np.take, indices=k, axis=axis), x) for k in range(x.shape[x.own_axes(axis)[0]])]


def _axes(axis: int | list[int] | None) -> int | tuple[int, ...] | None:
    return tuple(axis) if isinstance(axis, list) else axis


def _reduction(function: Callable[..., Array]) -> Callable[..., Value]:
    return lambda x, axis=None, keepdims=False: mapped(lambda a: function(a, _axes(axis), keepdims=keepdims), x)


def _squeeze(x: Value, axis: int | list[int] | None = None) -> Value:
    if axis is None:  # As Keras infers the shape: a free axis stays, and a batch of exactly one does not.
        axis = [k for k, length in enumerate(x.lead + x.shape[len(x.lead) :]) if length == 1]
    return rearranged(lambda a: np.squeeze(a, _axes(axis)), x)


def _cast(x: Value, dtype: str) -> Value:
    if dtype not in ("float32", "float64"):
        raise TypeError(f"a cast to {dtype} rounds")
    return x


def _rectifier(x: Value, alpha: float = 0.0, max_value: float | None = None, threshold: float = 0.0) -> Value:
    return x.each(rectifier("keras.activations.relu", alpha, max_value, threshold))


def concatenate(xs: list[Operand], axis: int = 0) -> Value:
    """As `numpy.concatenate`."""
    return rearranged(lambda *parts: np.concatenate(parts, axis), *xs)


def stack(xs: list[Operand], axis: int = 0) -> Value:
    """As `numpy.stack`."""
    return rearranged(lambda *parts: np.stack(parts, axis), *xs)


_SAME_NAME = ("tanh", "sigmoid", "relu", "relu6", "selu", "silu", "softplus", "softsign", "log_sigmoid")

OPERATIONS: dict[str, Callable[..., Value | list[Value]]] = {
    "add": _pair(operator.add),
    "subtract": _pair(operator.sub),
    "multiply": _pair(operator.mul),
    "divide": _pair(_divide),
    "true_divide": _pair(_divide),
    "maximum": _either_way(layers.maximum),
    "minimum": _either_way(layers.minimum),
    "negative": _each(operator.neg),
    "square": _each("power(2)"),
    "reciprocal": _each("power(-1)"),
    "power": lambda x, y: x.each(lambda tensor: _power(tensor, float(y))),
    "clip": _clip,
    "matmul": _matmul,
    "dot": _matmul,
    "sum": _reduction(np.sum),
    "mean": _reduction(np.mean),
    **{name: _each(name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs")},
    "absolute": _each("abs"),
    "arctan": _each("atan"),
    **{name: _each(FUNCTIONS[name]) for name in (*_SAME_NAME, "hard_sigmoid", "hard_silu", "hard_tanh")},
    "re_lu": _rectifier,
    "leaky_relu": lambda x, alpha=LEAKY_SLOPE: x.each(lambda tensor: leaky(tensor, alpha)),
    "elu": lambda x, alpha=1.0: x.each(lambda tensor: layers.elu(tensor, alpha)),
    "gelu": lambda x, approximate=False: _each("gelu_tanh" if approximate else "gelu")(x),
    "get_item": _index,
    "take": lambda x, indices, axis: rearranged(lambda a: np.take(a, indices, axis), x),
    "concatenate": concatenate,
    "hstack": lambda xs: concatenate(xs, 1),
    "stack": stack,
    "unstack": _unstack,
    "split": _split,
    "split_by_sizes": _split_by_sizes,
    "reshape": lambda x, shape: rearranged(lambda a: a.reshape(shape), x),
    "squeeze": _squeeze,
    "expand_dims": lambda x, axis: rearranged(lambda a: np.expand_dims(a, axis), x),
    "transpose": lambda x, axes=None: rearranged(lambda a: np.transpose(a, axes), x),
    "swapaxes": lambda x, axis1, axis2: rearranged(lambda a: np.swapaxes(a, axis1, axis2), x),
    "flip": lambda x, axis=None: rearranged(lambda a: np.flip(a, _axes(axis)), x),
    "cast": _cast,
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
}
"""By their names in `keras.ops` and `keras.activations`. An argument that a function here does not take is refused."""

_OF_TENSORFLOW = {
    **{name: name for name in (*_SAME_NAME, "add", "subtract", "multiply", "divide", "maximum", "minimum", "negative")},
    **{name: name for name in ("square", "reciprocal", "sin", "cos", "tan", "exp", "log", "sqrt", "abs", "matmul")},
    **{name: name for name in ("leaky_relu", "elu", "gelu", "stack", "unstack", "reshape", "squeeze", "expand_dims")},
    **{name: name for name in ("transpose", "cast", "stop_gradient")},
    "truediv": "divide",
    "pow": "power",
    "clip_by_value": "clip",
    "reduce_sum": "sum",
    "reduce_mean": "mean",
    "atan": "arctan",
    "swish": "silu",
    "getitem": "get_item",
    "gather": "take",
    "concat": "concatenate",
    "split": "split_by_sizes",
    "identity": "copy",
}
_NAMESPACES = ("", "math", "nn", "linalg", "__operators__", "compat.v1", "compat.v1.nn")

_ARGUMENTS = {
    **dict.fromkeys(("x2", "b"), "y"),
    **dict.fromkeys(("x_min", "clip_value_min"), "low"),
    **dict.fromkeys(("x_max", "clip_value_max"), "high"),
    "negative_slope": "alpha",
    "slice_spec": "key",
    "newshape": "shape",
    "perm": "axes",
}
"""Our names for arguments that the two libraries name otherwise."""
_SWITCHES = ("batch_dims", "conjugate", "transpose_a", "adjoint_a", "adjoint_b", "a_is_sparse", "b_is_sparse")
"""Arguments of TensorFlow's that must be off."""


def operation(layer: Layer, args: list[Data], named: dict[str, Data]) -> list[Value]:
    """The outputs of one call."""
    if "function" in layer.config:
        namespace, _, last = layer.config["function"].rpartition(".")
        shown, name = f"tf.{layer.config['function']}", _OF_TENSORFLOW.get(last) if namespace in _NAMESPACES else None
    else:
        shown, name, named = layer.kind, layer.folder, decoded(layer.config) | named
    if name not in OPERATIONS:
        raise unsupported(
            f"The operation {shown} ({layer.name!r})", "arithmetic, an activation, or a rearrangement of entries"
        )
    given = {
        _ARGUMENTS.get(key, key): value
        for key, value in named.items()
        if key != "name" and value is not None and (key not in _SWITCHES or value)
    }
    return leaves(OPERATIONS[name](*args, **given))
