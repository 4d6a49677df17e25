"""Tensors that remember which of their axes are the batch and time, and operations that keep those apart.

A model is read for one sample and one step. That says what it does to a sequence only if no operation mixes steps, so
each one that could is first tried on an array with several samples and steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.files.text import FLOAT_BYTES, require_size
from loopcert.importers.operators.reductions import reduced
from loopcert.importers.operators.values import moved
from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array, as_array

TRIAL_SAMPLES, TRIAL_STEPS = 2, 3
"""The fewest that tell the two axes apart, and the last step from the first and the second."""


class Mixing(Exception):
    """An operation acts across the samples of a batch, or across the steps of a sequence."""


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor that starts with a batch axis, and perhaps a time axis, each of length 1.

    `lead` has the lengths that those axes get in a trial.
    """

    tensor: Tensor
    lead: tuple[int, ...]

    @property
    def is_sequence(self) -> bool:
        return len(self.lead) == 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape

    def each(self, function: Callable[..., Tensor], *parameters: object) -> "Value":
        """The result of function(tensor, *parameters), which treats every sample and step alike."""
        return replace(self, tensor=function(self.tensor, *parameters))

    def own_axes(self, axes: int | Sequence[int]) -> tuple[int, ...]:
        """These axes, counted from the front and in order. None may be the batch or time."""
        found = sorted(range(len(self.shape))[axis] for axis in np.ravel(axes))
        if found and found[0] < len(self.lead):
            raise Mixing
        return tuple(found)

    def along(self, axes: int | Sequence[int], values: ArrayLike) -> Array:
        """Numbers for the entries along some axes, shaped to broadcast against this tensor."""
        own = self.own_axes(axes)
        spread = np.broadcast_to(values, [self.shape[axis] for axis in own])
        return spread.reshape([length if axis in own else 1 for axis, length in enumerate(self.shape)])


Operand: TypeAlias = Value | ArrayLike


def combined(function: Callable[..., Tensor], *operands: Operand) -> Value:
    """The result of an element-wise function of tensors and constants, which are broadcast."""
    given = [x if isinstance(x, Value) else as_array("A constant", x, infinite=True) for x in operands]
    lead = _shared_lead(given)
    shape = np.broadcast_shapes(*(x.shape for x in given))
    require_size("A tensor", FLOAT_BYTES * math.prod(shape))
    if math.prod(shape[: len(lead)]) != 1 or any(len(x.shape) != len(shape) for x in given if isinstance(x, Value)):
        raise Mixing
    return Value(function(*(x.tensor if isinstance(x, Value) else x for x in given)), lead)


def rearranged(function: Callable[..., Array], *operands: Operand, steps: int = TRIAL_STEPS) -> Value:
    """The result of a NumPy function that only moves, repeats or drops elements."""
    given = [x if isinstance(x, Value) else as_array("A constant", x) for x in operands]
    lead = _lead_after(function, given, steps)
    return Value(cast(Tensor, moved(function, *(x.tensor if isinstance(x, Value) else x for x in given))), lead)


def reduction(name: str, x: Value, axes: tuple[int, ...] | None, keeps_axes: bool, **parameters: float) -> Value:
    """A reduction of the table. It mixes steps or samples if a sum along the same axes does."""
    lead = _lead_after(lambda a: a.sum(axes, keepdims=keeps_axes), [x], TRIAL_STEPS)
    return Value(cast(Tensor, reduced(name, x.tensor, axes, keeps_axes, **parameters)), lead)


def _shared_lead(operands: Sequence[Value | Array]) -> tuple[int, ...]:
    leads = {x.lead for x in operands if isinstance(x, Value)}
    if not leads:
        raise InputError("An operation of the model takes none of its tensors.")
    if len(leads) > 1:
        raise Mixing
    return leads.pop()


def _lead_after(function: Callable[..., Array], operands: Sequence[Value | Array], steps: int) -> tuple[int, ...]:
    """The leading axes of the result, which has no time axis if it is made from the last step alone."""
    lead = _shared_lead(operands)
    trial = (lead[0], steps)[: len(lead)]
    require_size("A tensor", FLOAT_BYTES * math.prod(trial) * sum(math.prod(x.shape) for x in operands))
    draw = np.random.default_rng(0).standard_normal
    arrays = [draw(trial + x.shape[len(lead) :]) if isinstance(x, Value) else x for x in operands]

    def alone(place: tuple[int, ...]) -> Array:
        part = tuple(slice(k, k + 1) for k in place)
        return function(*(a[part] if isinstance(x, Value) else a for a, x in zip(arrays, operands, strict=True)))

    try:
        whole = function(*arrays)
        first, last = alone((0,) * len(lead)), alone(tuple(length - 1 for length in trial))
    except (ValueError, IndexError):
        raise Mixing from None
    for kept in range(len(lead), 0, -1):
        if first.shape[:kept] != (1,) * kept or whole.shape != trial[:kept] + first.shape[kept:]:
            continue
        start = first if kept == len(lead) else alone((0, steps - 1))
        if np.allclose(whole[(0,) * kept], start) and np.allclose(whole[(-1,) * kept], last):
            return lead[:kept]
    raise Mixing
