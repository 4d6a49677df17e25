"""The Python functions from which a plant was traced, and their comparison with its equations on numbers."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.circuit import Builder, Circuit
from loopcert.systems.equations.calls import Call, Instructions, explained, flat, trace
from loopcert.systems.equations.description import Parameter
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.equations.recording import Tape
from loopcert.systems.matrices import Array

_AGREEMENT = 1e-5
"""The equations must match the function to this relative error, which is loose enough for float32."""
_CROSSTALK = 1e-3
"""A routine such as `solve` spreads the rounding of its largest entry, so each entry counts as this fraction of it."""
_LEAST_SIZE = 1e-9
"""Smaller values count as this large, since float32 underflows."""
_ROUNDING = 1e-6
"""The relative error given to each operation to see what rounding can explain: some ulps of float32."""
_TRIALS, _SAFETY = 32, 4
"""So many random sets of those errors are tried, and the worst effect is taken to be at most this times the largest."""
_ERRORS = 97
"""The operations draw their errors in turn from this many. It is prime, so that no short pattern repeats with it."""
_SCALES = 10.0 ** np.arange(-6, 13)
"""The sizes of the points at which a new plant is compared. They span the units in which a plant may be written."""
_MIXED_POINTS = 24
"""At so many further points, each entry has a size of its own."""
_MOST_SHOWN = 20
"""A message lists at most this many entries of a vector."""


@dataclass(frozen=True, eq=False)
class Recorded:
    """A function of the vectors with these `names`, and its `Trace` on the `tape`."""

    call: Call
    tape: Tape
    names: Sequence[list[str]]
    texts: list[str]
    instructions: Instructions

    def has_changed(self) -> bool:
        """Whether it would now be traced otherwise, as after a change to a global that it reads."""
        try:
            return trace(self.call, self.tape, self.names).texts != self.texts
        except InputError:
            return True


@dataclass(frozen=True, eq=False)
class Source:
    """The user's functions, and their equations `as_map`: with no integrator around them."""

    dynamics: Recorded
    sensor: Recorded | None
    as_map: NonlinearPlant

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Most functions cannot be pickled, so a pickled plant has no source, like a saved one."""
        return type(None), ()

    def __deepcopy__(self, _: object) -> "Source":
        return self

    def compare_at_every_scale(self) -> None:
        """A function may fail at some points, which lie outside the domain of a part that its result leaves out."""
        points = _points(self.as_map.states + self.as_map.inputs)
        states, inputs = np.hsplit(points, [self.as_map.states])
        for comparison in self._comparisons(self.as_map.equations.parameters):
            failures = comparison.run(states, inputs)
            if failures and not comparison.agreements:
                raise InputError(explained(f"{comparison.call.title} fails on numbers", failures[0][1]))

    def compare(self, parameters: Mapping[str, Parameter], states: Array, inputs: Array) -> None:
        """See `NonlinearPlant.compare_with_source`."""
        for comparison in self._comparisons(parameters):
            try:
                for point, error in comparison.run(states, inputs)[:1]:
                    raise InputError(explained(f"{comparison.call.title} fails for {point}", error)) from error
            except InputError:
                if not comparison.recorded.has_changed():
                    raise
                warnings.warn(
                    f"{comparison.call.title} has changed since the plant was made from it. The answer is about the "
                    "plant as it was traced then; make the plant again to follow the change.",
                    stacklevel=3,
                )
                return

    def _comparisons(self, parameters: Mapping[str, Parameter]) -> list["_Comparison"]:
        """For the middle of the parameters' ranges, their lower ends and their upper ends."""
        traced_with = self.as_map.equations.parameters
        ends = {name: np.broadcast_to(parameters.get(name, own), 2).tolist() for name, own in traced_with.items()}
        members = [{name: low / 2 + high / 2 for name, (low, high) in ends.items()}]
        if any(low < high for low, high in ends.values()):
            members += [{name: both[side] for name, both in ends.items()} for side in (0, 1)]
        comparisons = []
        for values in members:
            plant = self.as_map if values == traced_with else self.as_map.with_parameters(values)
            comparisons.append(_Comparison(self.dynamics, self.dynamics.call.at(values), plant.circuit()))
            if self.sensor is not None:
                comparisons.append(_Comparison(self.sensor, self.sensor.call.at(values), plant.output_circuit()))
        return comparisons


@dataclass(eq=False)
class _Comparison:
    """A function with numbers for its parameters, and the circuit that must give the same values."""

    recorded: Recorded
    call: Call
    circuit: Circuit
    agreements: int = 0

    def run(self, states: Array, inputs: Array) -> list[tuple[str, Exception]]:
        """Refuse the first point at which they differ. Returns those at which the function raises, with its errors.

        Nothing is proved where the equations have no value, so such points are passed over.
        """
        arguments = [states, inputs][: len(self.circuit.inputs)]
        failures = []
        for *point, found in zip(*arguments, _evaluated(self.circuit, arguments), strict=True):
            if not np.isfinite(found).all():
                continue
            try:
                with np.errstate(all="ignore", over="raise", divide="raise"), warnings.catch_warnings(action="ignore"):
                    expected = flat(self.call(*(vector.copy() for vector in point)))
            except (FloatingPointError, OverflowError):  # Its own number format ends here.
                continue
            except Exception as error:
                failures.append((self._named(point), error))
                continue
            if not self._agrees(expected, found, point):
                raise InputError(
                    f"{self.call.title} gives other values on numbers than its traced equations: for "
                    f"{self._named(point)} it gives {_shown(expected)}, and they give {_shown(found)}. It must depend "
                    "on the values of its arguments alone, with no noise and no state of its own."
                )
            self.agreements += 1
        return failures

    def _named(self, point: list[Array]) -> str:
        vectors = [f"{name} = {_shown(vector)}" for name, vector in zip(self.circuit.inputs, point, strict=True)]
        return ", ".join([*vectors, *(f"{name} = {value:.9g}" for name, value in self.call.parameters.items())])

    def _agrees(self, expected: Sequence[object], found: Array, point: list[Array]) -> bool:
        if len(expected) != len(found) or any(type(entry) is not float for entry in expected):
            return False
        sizes = abs(found) + _CROSSTALK * abs(found).max() + _LEAST_SIZE
        excess = abs(np.array(expected) - found) - _AGREEMENT * sizes
        if (excess <= 0).all():
            return True
        errors = np.random.default_rng(0).uniform(-_ROUNDING, _ROUNDING, (_TRIALS, _ERRORS))
        rounded = _evaluated(self._rounding, [*(np.tile(vector, (_TRIALS, 1)) for vector in point), 1 + errors])
        return bool((excess <= _SAFETY * np.fmax.reduce(abs(rounded - found), initial=0.0)).all())

    @cached_property
    def _rounding(self) -> Circuit:
        """The circuit with one more input, by whose entries all signals are multiplied."""
        circuit = self.circuit
        builder = Builder(**{name: circuit.size(name) for name in circuit.inputs}, factors=_ERRORS)
        *given, factors = builder.inputs
        starts = np.cumsum([0, *circuit.sizes])

        def rounded(made: int, signal: int) -> int:
            own = np.arange(starts[signal], starts[signal + 1]) % _ERRORS
            return builder.multiply(made, builder.pick(factors, own))

        ours = [rounded(signal, signal) for signal in given]
        for signal, step in circuit.numbered_steps():
            made = builder.copy(step, [ours[source] for source in step.sources], circuit.sizes[signal])
            ours.append(rounded(made, signal))
        return builder.finish(**{name: ours[signal] for name, signal in circuit.outputs.items()})


def _evaluated(circuit: Circuit, arguments: Sequence[Array]) -> Array:
    """Its one output."""
    (output,) = circuit.outputs.values()
    with np.errstate(all="ignore"):
        return circuit.signals(arguments)[output]


def _points(size: int) -> Array:
    """Rows of every size. Some have one sign throughout, since many functions are defined for positive states only."""
    rng = np.random.default_rng(0)
    scales = np.vstack([np.tile(_SCALES[:, None], size), rng.choice(_SCALES, (_MIXED_POINTS, size))])
    signed = scales * rng.standard_normal(scales.shape)
    points = np.vstack([signed, abs(signed), -abs(signed)])
    return points[np.argsort(abs(np.log(abs(points))).max(axis=1))]  # A refusal then names a moderate point.


def _shown(values: Sequence[object] | Array) -> str:
    entries = [f"{value:.9g}" for value in values[:_MOST_SHOWN]]
    return f"[{', '.join(entries)}{', …' * (len(values) > _MOST_SHOWN)}]"
