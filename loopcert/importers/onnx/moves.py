"""Operators that make constants, or only move elements."""

import math

import numpy as np

from loopcert.importers.onnx.calls import Call
from loopcert.importers.onnx.graph import HALF_PRECISION, HALVES
from loopcert.importers.operators.values import Value, broadcast, moved, own, placed, require_within_limits, reshaped
from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array

# The numbers of ONNX's types.
_SINGLE_AND_DOUBLE = (1, 11)
_WHOLE = {2: "u1", 3: "i1", 4: "u2", 5: "i2", 6: "i4", 7: "i8", 9: "bool", 12: "u4", 13: "u8"}
_ENDLESS = 10**9
"""Exporters write an open end of a slice as a number at least this large."""


def constant(call: Call) -> Value:
    for name in ("value", "value_float", "value_floats", "value_int", "value_ints"):
        if (value := call.array(name)) is not None:
            return value
    raise call.refusal("it holds no dense array of numbers")


def constant_of_shape(call: Call) -> Value:
    value = call.array("value")
    return broadcast(np.zeros(()) if value is None else value.reshape(()), call.fixed(0).tolist())


def shape(call: Call) -> Value:
    lengths = call[0].shape
    return np.array(lengths[call.integer("start") : call.integer("end", len(lengths))], dtype=np.int64)


def arange(call: Call) -> Value:
    start, stop, step = (call.fixed(place).item() for place in range(3))
    require_within_limits([max(math.ceil((stop - start) / step), 0)])
    return np.arange(start, stop, step)


def cast(call: Call) -> Value:
    """Real numbers stay as they are: a proof is about exact arithmetic."""
    call.ignore("saturate", "round_mode")
    if call.node.kind == "CastLike":
        like = call[1]
        return _as_type(call, "f8" if isinstance(like, Tensor) else like.dtype.name)
    code = call.integer("to")
    if code in HALVES:
        call.run.notes.append(HALF_PRECISION)
    elif code not in (*_SINGLE_AND_DOUBLE, *_WHOLE):
        raise call.refusal(f"it casts to ONNX's type {code}, which is text or a coarse number")
    return _as_type(call, _WHOLE.get(code, "f8"))


def _as_type(call: Call, name: str) -> Value:
    x = call[0]
    if not isinstance(x, Tensor):
        return x.astype(name, copy=False)
    if np.dtype(name).kind != "f":
        raise call.refusal("it rounds a signal to whole numbers, so the controller jumps")
    return x


def dropout(call: Call) -> Value:
    call.ignore("ratio", "seed")
    if call.is_training() or (call.optional(2) is not None and call.fixed(2).any()):
        raise call.refusal("it is in training mode, and so random; export the model after eval()")
    call.run.notes.append("Dropout was passed over, as it is outside training.")
    return call[0]


def reshape(call: Call) -> Value:
    x, copies = call[0], not call.integer("allowzero")
    lengths = call.integers("shape", 1)
    return reshaped(x, [x.shape[axis] if copies and not length else length for axis, length in enumerate(lengths)])


def flatten(call: Call) -> Value:
    return reshaped(call[0], [math.prod(call[0].shape[: call.integer("axis", 1)]), -1])


def squeeze(call: Call) -> Value:
    return moved(lambda v: v.squeeze(call.integers("axes", 1) or None), call[0])


def unsqueeze(call: Call) -> Value:
    return moved(lambda v: np.expand_dims(v, call.integers("axes", 1)), call[0])


def transpose(call: Call) -> Value:
    """A transpose is a layer even where it moves nothing. The fingerprints of saved loops count that layer."""
    x = moved(lambda v: v.transpose(call.integers("perm") or None), call[0])
    if not isinstance(x, Tensor) or not own(x).any():
        return x
    ours = x[own(x)]
    signal = ours.whole()
    return placed(ours.mapped(np.copy) if signal == x.signal else x.model.tensor(signal, ours.shape), own(x))


def expand(call: Call) -> Value:
    return broadcast(call[0], np.broadcast_shapes(call[0].shape, tuple(call.fixed(1).tolist())))


def tile(call: Call) -> Value:
    repeats = call.fixed(1).tolist()
    if len(call.operands) > 2 or len(repeats) != len(call[0].shape):
        raise call.refusal("it does not give one count for each axis")
    require_within_limits([call[0].size, *repeats])
    return moved(lambda v: np.tile(v, repeats), call[0])


def concat(call: Call) -> Value:
    require_within_limits([sum(value.size for value in call.values)])
    return moved(lambda *parts: np.concatenate(parts, call.integer("axis", 1)), *call.values)


def split(call: Call) -> list[Value]:
    axis, count = call.integer("axis"), call.integer("num_outputs", len(call.node.outputs))
    if count != len(call.node.outputs):
        raise call.refusal("num_outputs is not the number of its outputs")
    return _pieces(call[0], axis, call.integers("split", 1) or (-(-call[0].shape[axis] // count),) * count)


def split_to_sequence(call: Call) -> Value:
    """A sequence is an array of objects."""
    x, axis, given = call[0], call.integer("axis"), call.array("split", 1)
    lengths = call.integers("split", 1) or (1,)
    if given is None or given.ndim == 0:
        lengths *= -(-x.shape[axis] // lengths[0])
    keeps_axis = call.integer("keepdims", 1) or given is not None
    sequence = np.empty(len(lengths), dtype=object)
    for place, piece in enumerate(_pieces(x, axis, lengths)):
        sequence[place] = piece if keeps_axis else moved(lambda v: v.squeeze(axis), piece)
    return sequence


def _pieces(x: Value, axis: int, lengths: tuple[int, ...]) -> list[Value]:
    places = np.split(np.arange(x.shape[axis]), np.cumsum(lengths))[:-1]
    return [_taken(x, index, axis) for index in places]


def _taken(x: Value, index: Array, axis: int) -> Value:
    require_within_limits([x.size // max(x.shape[axis], 1), index.size])
    return moved(lambda v: np.take(v, index, axis), x)


def sliced(call: Call) -> Value:
    x = call[0]
    starts = call.integers("starts", 1)
    axes = call.integers("axes", 3) or range(len(starts))
    steps = call.integers("steps", 4) or (1,) * len(starts)
    index = [slice(None)] * len(x.shape)
    for axis, start, end, step in zip(axes, starts, call.integers("ends", 2), steps, strict=True):
        call.run.takes_tail |= -_ENDLESS < start < -x.shape[axis]
        index[axis] = slice(max(start, -x.shape[axis]), end, step)
    return moved(lambda v: v[tuple(index)], x)


def gather(call: Call) -> Value:
    return _taken(call[0], call.fixed(1), call.integer("axis"))


def extract_features(call: Call) -> Value:
    return moved(np.atleast_2d, _taken(call[0], call.fixed(1).ravel(), -1))


def _along_axis(call: Call) -> tuple[Array, ...]:
    """The NumPy index of GatherElements and ScatterElements."""
    index = list(np.indices(call[1].shape, sparse=True))
    index[call.integer("axis")] = call.fixed(1)
    return tuple(index)


def gather_elements(call: Call) -> Value:
    return moved(lambda v: v[_along_axis(call)], call[0])


def scatter(call: Call) -> Value:
    """An assignment to some elements."""
    call.choice("reduction", "none")
    index = tuple(np.moveaxis(call.fixed(1), -1, 0)) if call.node.kind == "ScatterND" else _along_axis(call)

    def assign(target: Array, updates: Array) -> Array:
        result = target.copy()
        result[index] = updates
        return result

    return moved(assign, call[0], call[2])


def where(call: Call) -> Value:
    require_within_limits(np.broadcast_shapes(*(value.shape for value in call.values)))
    condition = call.fixed(0)

    def choose(yes: Array, no: Array) -> Array:
        return np.where(condition, yes, no)

    return moved(choose, call[1], call[2])


def pad(call: Call) -> Value:
    call.choice("mode", "constant")
    x, filling = call[0], call.array("value", 2)
    widths = np.zeros((len(x.shape), 2), dtype=np.int64)
    widths[list(call.integers("axes", 3) or range(len(widths)))] = np.reshape(call.integers("pads", 1), (2, -1)).T
    if (widths < 0).any():
        raise call.refusal("it pads by a negative width")
    require_within_limits([length + sum(ends) for length, ends in zip(x.shape, widths.tolist(), strict=True)])
    if filling is None:
        filling = np.zeros((), dtype=float if isinstance(x, Tensor) else x.dtype)
    return moved(lambda v, fill: np.pad(v, widths, constant_values=fill.item()), x, filling)
