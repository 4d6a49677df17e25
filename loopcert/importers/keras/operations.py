"""Bare functions of tensors: Keras 3's operations, and the TensorFlow functions that Keras 2 wraps in layers."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from loopcert.importers.keras.config import Data, Layer, decoded, leaves
from loopcert.importers.keras.values import TRIAL_STEPS, Operand, Value, combined, rearranged, reduction
from loopcert.importers.operators import OPERATORS
from loopcert.importers.tensors import unsupported
from loopcert.systems.matrices import as_array

LEAKY_SLOPE = 0.2
"""The default of leaky_relu, in both Keras and TensorFlow."""


def _unary(name: str, *parameters: float) -> Callable[[Value], Value]:
    return lambda x: x.each(OPERATORS[name], *parameters)


def _binary(name: str) -> Callable[[Operand, Operand], Value]:
    return lambda x, y: combined(OPERATORS[name], x, y)


def _leaky(x: Value, alpha: float = LEAKY_SLOPE) -> Value:
    return x.each(OPERATORS["leaky_relu"], alpha) if alpha else x.each(OPERATORS["relu"])


def rectifier(name: str, x: Value, alpha: float = 0.0, max_value: float | None = None, threshold: float = 0.0) -> Value:
    """Keras's ReLU with all its options, which a layer and an operation share. `name` is for a refusal."""
    if threshold:
        raise unsupported(f"{name} with a threshold, at which it jumps,", "a continuous function")
    if max_value is None:
        return _leaky(x, alpha)
    if not alpha:
        return x.each(OPERATORS["clip"], 0.0, max_value)
    if alpha < 0 or max_value < 0:
        raise unsupported(f"{name} with a negative slope or limit", "values of zero or more")
    return _leaky(x, alpha).each(OPERATORS["clip"], None, max_value)


def _clip(x: Value, low: Operand, high: Operand) -> Value:
    """Limits that are signals may cross, and Keras's backends differ on which one then holds."""
    if isinstance(low, Value) or isinstance(high, Value):
        raise TypeError("its limits must be constants")
    return combined(OPERATORS["clip"], x, low, high)


def _softmax(x: Value, axis: int | list[int]) -> Value:
    """`axis` has no default, since to `keras.ops` an axis of `None` means all of them."""
    return x.each(OPERATORS["softmax"], x.own_axes(axis))


def _dot(x: Value, y: Operand, transpose_b: bool = False) -> Value:
    if not isinstance(x, Value) or isinstance(y, Value) or np.ndim(y) not in (1, 2):
        raise TypeError("it must multiply a tensor by a constant matrix on its right")
    matrix = as_array("A constant", y)
    x.own_axes(-1)
    return x.each(OPERATORS["matmul"], matrix.T if transpose_b else matrix)


def _matmul(x: Value, y: Operand, transpose_b: bool = False) -> Value:
    if isinstance(x, Value) and isinstance(y, Value) and (x.lead, len(x.shape)) == (y.lead, len(y.shape)):
        axes = x.own_axes([-2, -1])
        return x.each(OPERATORS["matmul"], y.tensor.moved(lambda v: v.swapaxes(*axes) if transpose_b else v))
    return _dot(x, y, transpose_b)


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


def _axes(axis: int | list[int] | None) -> tuple[int, ...] | None:
    return None if axis is None else tuple(leaves(axis))


def _reduction(name: str) -> Callable[..., Value]:
    return lambda x, axis=None, keepdims=False: reduction(name, x, _axes(axis), keepdims)


def _norm(x: Value, axis: int, ord: float = 2, keepdims: bool = False) -> Value:
    if np.size(axis) != 1:
        raise TypeError("it must be the norm of a vector, along one axis")
    return reduction("norm", x, _axes(axis), keepdims, order=ord)


def _squeeze(x: Value, axis: int | list[int] | None = None) -> Value:
    if axis is None:  # As Keras infers the shape: a free axis stays, and a batch of exactly one does not.
        axis = [k for k, length in enumerate(x.lead + x.shape[len(x.lead) :]) if length == 1]
    return rearranged(lambda a: np.squeeze(a, _axes(axis)), x)


def _cast(x: Value, dtype: str) -> Value:
    if dtype not in ("float32", "float64"):
        raise TypeError(f"a cast to {dtype} rounds")
    return x


def concatenate(xs: list[Operand], axis: int = 0) -> Value:
    """As `numpy.concatenate`."""
    return rearranged(lambda *parts: np.concatenate(parts, axis), *xs)


def stack(xs: list[Operand], axis: int = 0) -> Value:
    """As `numpy.stack`."""
    return rearranged(lambda *parts: np.stack(parts, axis), *xs)


_UNARY = "tanh sigmoid relu selu silu mish softplus softsign log_sigmoid negative square reciprocal sqrt rsqrt abs"
_UNARY += " sin cos tan sinh cosh exp expm1 log log1p"
_BINARY = "add subtract multiply divide maximum minimum"

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _unary(name) for name in (*_UNARY.split(), "hard_sigmoid", "hard_silu")},
    **{name: _binary(name) for name in (*_BINARY.split(), "power")},
    **{name: _reduction(name) for name in ("sum", "mean", "prod", "max", "min", "var", "std")},
    "true_divide": _binary("divide"),
    "absolute": _unary("abs"),
    "arctan": _unary("atan"),
    "clip": _clip,
    "relu6": _unary("clip", 0, 6),
    "hard_tanh": _unary("clip", -1, 1),
    "re_lu": partial(rectifier, "keras.activations.relu"),
    "leaky_relu": _leaky,
    "elu": lambda x, alpha=1.0: x.each(OPERATORS["elu"], alpha),
    "celu": lambda x, alpha=1.0: x.each(OPERATORS["celu"], alpha),
    "gelu": lambda x, approximate=False: x.each(OPERATORS["gelu_tanh" if approximate else "gelu"]),
    "soft_shrink": lambda x, threshold=0.5: x.each(OPERATORS["soft_shrink"], threshold),
    "softmax": _softmax,
    "softmax_of_last": partial(_softmax, axis=-1),
    "glu": lambda x, axis: x.each(OPERATORS["glu"], *x.own_axes(axis)),
    "cumsum": lambda x, axis: x.each(OPERATORS["cumsum"], *x.own_axes(axis)),
    "norm": _norm,
    "matmul": _matmul,
    "dot": _dot,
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
    **{name: name for name in (*_UNARY.split(), *_BINARY.split(), "relu6", "leaky_relu", "elu", "gelu", "matmul")},
    **{name: name for name in ("cumsum", "stack", "unstack", "reshape", "squeeze", "expand_dims", "transpose")},
    **{name: name for name in ("cast", "stop_gradient")},
    **{f"reduce_{name}": name for name in ("sum", "mean", "prod", "max", "min", "std")},
    "reduce_variance": "var",
    "softmax": "softmax_of_last",
    "truediv": "divide",
    "pow": "power",
    "clip_by_value": "clip",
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
        shown = f"tf.{layer.config['function']}"
        name = _OF_TENSORFLOW.get(last) if namespace in _NAMESPACES else None
    else:
        shown = layer.kind
        name = layer.folder
        named = decoded(layer.config) | named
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
