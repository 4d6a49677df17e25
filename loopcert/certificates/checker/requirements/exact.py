"""Bounds that hold with no rounding: a saturation's limits, and the start box at step 0.

A reach set is always a little wider than the truth. So without these, `u <= 2` could not be proved for a u that is
clipped at 2, nor `x <= 1` from a box that ends at 1.
"""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import TINY
from loopcert.systems import Activation
from loopcert.systems.circuit import Affine, Apply, Circuit, Pick, Signal
from loopcert.systems.matrices import Array, dense
from loopcert.systems.requirements.driven import DrivenLoop

JUST_HOLDS = TINY
"""Stands for the lower bound 0 of a margin. The comparison then holds, and only a positive slack says so."""
_MOST_TERMS = 2000
"""A signal that takes more products than this to trace gets no exact bound, which keeps the fractions quick."""
_EVERYTHING = (-math.inf, math.inf)
_RANGES = {
    **dict.fromkeys(("tanh", "sin", "cos"), (-1.0, 1.0)),
    **dict.fromkeys(("relu", "abs", "exp", "sqrt"), (0.0, math.inf)),
    "sigmoid": (0.0, 1.0),
}


class ExactRanges:
    """For the columns of a model: the ranges that hold `always`, and those that hold `at_start`, as two rows each."""

    def __init__(self, driven: DrivenLoop) -> None:
        circuit, start = driven.circuit, driven.start[:, : driven.states]
        outputs = circuit.outputs["signals"], circuit.outputs["margins"]
        forms = [_traced(circuit, signal, entry) for signal in outputs for entry in range(circuit.sizes[signal])]
        anywhere = np.tile(np.array(_EVERYTHING)[:, None], driven.states)
        self.always, self.at_start = (
            np.array([_range(circuit, form, (states, driven.ranges)) for form in forms]).T
            for states in (anywhere, start)
        )
        self.is_margin = np.arange(len(forms)) >= circuit.sizes[outputs[0]]

    def narrowed(self, ranges: Array, is_start: Array | bool = False) -> Array:
        """Ranges cut to these at the sample. One that is infinite stays so, as its signal may have no value at all."""
        ranges, later = np.split(ranges, [len(self.is_margin)], axis=2)
        least, most = np.where(np.reshape(is_start, (-1, 1)), self.at_start[:, None], self.always[:, None])
        least = np.where(self.is_margin & (least == 0), JUST_HOLDS, least)
        cut = np.array([np.maximum(ranges[0], least), np.minimum(ranges[1], most)])
        return np.concatenate([np.where(np.isfinite(ranges), cut, ranges), later], axis=2)


Form = tuple[Fraction, dict[tuple[Signal, int], Fraction]]
"""A constant, and a weight for each entry of an input or of a step with neurons."""


def _traced(circuit: Circuit, signal: Signal, entry: int) -> Form | None:
    """One entry as a linear form, by going back through the steps that are linear."""
    constant, terms, count = Fraction(0), {}, 0
    waiting: dict[Signal, dict[int, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    waiting[signal][entry] = Fraction(1)
    while waiting:
        signal = max(waiting)
        step = circuit.steps[signal - len(circuit.inputs)] if signal >= len(circuit.inputs) else None
        for entry, weight in waiting.pop(signal).items():
            if isinstance(step, Pick):
                place = int(step.index[entry])
                for source in step.sources:
                    if 0 <= place < circuit.sizes[source]:
                        waiting[source][place] += weight
                    place -= circuit.sizes[source]
            elif isinstance(step, Affine):
                constant += weight * Fraction(float(step.bias[entry]))
                for matrix, source in zip(step.matrices, step.sources, strict=True):
                    row = dense(matrix[[entry]])[0]
                    if (count := count + int(np.count_nonzero(row))) > _MOST_TERMS:
                        return None
                    for place in np.flatnonzero(row).tolist():
                        waiting[source][place] += weight * Fraction(float(row[place]))
            elif weight:
                terms[signal, entry] = weight
    return constant, terms


def _range(circuit: Circuit, form: Form | None, inputs: tuple[Array, Array]) -> tuple[float, float]:
    if form is None:
        return _EVERYTHING
    constant, terms = form
    ends = []
    for (signal, entry), weight in terms.items():
        low, high = inputs[signal][:, entry] if signal < len(inputs) else _of_neuron(circuit, signal, entry)
        ends.append((weight, low, high) if weight > 0 else (weight, high, low))
    least = _sum_at_most(constant, [(weight, end) for weight, end, _ in ends])
    return least, -_sum_at_most(-constant, [(-weight, end) for weight, _, end in ends])


def _sum_at_most(constant: Fraction, products: list[tuple[Fraction, float]]) -> float:
    """The sum as a float that is no larger. An infinite factor can only lower it."""
    if any(math.isinf(end) for _, end in products):
        return -math.inf
    total = constant + sum(weight * Fraction(float(end)) for weight, end in products)
    try:
        return float(total) if float(total) <= total else math.nextafter(float(total), -math.inf)
    except OverflowError:
        return -math.inf


def _of_neuron(circuit: Circuit, signal: Signal, entry: int) -> tuple[float, float]:
    step = circuit.steps[signal - len(circuit.inputs)]
    if not isinstance(step, Apply):
        return _EVERYTHING
    function: Activation = next(function for function, index in step.groups.items() if entry in index)
    if function.name == "saturation":
        return function.low, function.high
    if function.name == "power" and function.low % 2 == 0:
        return 0.0, math.inf
    return _RANGES.get(function.name, _EVERYTHING)
