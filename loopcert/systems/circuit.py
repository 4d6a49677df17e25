"""The circuit: the one form to which every plant, controller and loop lowers.

It is a list of steps, each of which makes a new signal from earlier ones. Signals are vectors, and are known by their
numbers. Lowering copies weights and does no arithmetic on them, so a proof about the circuit is one about the model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.activations import PRODUCT, Activation
from loopcert.systems.matrices import Array, Matrix

Signal: TypeAlias = int


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ_k matrices[k] @ sources[k] + bias. With no sources it is a constant."""

    sources: tuple[Signal, ...]
    matrices: tuple[Matrix, ...]
    bias: Array


@dataclass(frozen=True, eq=False)
class Continuous:
    """dx/dt = A x + B u, with u held over each `period`."""

    A: Array
    B: Array
    period: float


@dataclass(frozen=True, eq=False)
class Hold(Affine):
    """One period of a `continuous` plant. Its `matrices` are rounded, and the checker encloses the exact ones."""

    continuous: Continuous


@dataclass(frozen=True, eq=False)
class Pick:
    """The entries `index` of the sources laid end to end: an affine map that rounds nothing."""

    sources: tuple[Signal, ...]
    index: Array


@dataclass(frozen=True, eq=False)
class Apply:
    """A function of each entry of the one source. `groups` gives the entries of each function."""

    sources: tuple[Signal]
    groups: Mapping[Activation, Array]
    place: str = ""
    """Where it stands in the user's equations."""


@dataclass(frozen=True, eq=False)
class Multiply:
    """The product of the two sources, entry by entry."""

    sources: tuple[Signal, Signal]


Step: TypeAlias = Affine | Pick | Apply | Multiply


@dataclass(frozen=True, eq=False)
class Circuit:
    """The first signals are the named `inputs`, and then each step makes one. `sizes` lists the lengths of all.

    The entries of the `Apply` steps are the neurons, numbered in order unless `neuron_numbers` gives them others.
    Each entry of a `Multiply` step is two neurons in a row, with its two factors as their inputs.
    """

    inputs: tuple[str, ...]
    steps: tuple[Step, ...]
    outputs: Mapping[str, Signal]
    sizes: tuple[int, ...]
    neuron_numbers: Array | None = None

    def size(self, name: str) -> int:
        """The length of an input or an output."""
        return self.sizes[self.inputs.index(name) if name in self.inputs else self.outputs[name]]

    def numbered_steps(self) -> list[tuple[Signal, Step]]:
        """Each step with the signal that it makes."""
        return list(enumerate(self.steps, len(self.inputs)))

    @cached_property
    def neurons_of(self) -> dict[Signal, Array]:
        """The numbers of the neurons of each step that has any."""
        found = {}
        count = 0
        for signal, step in self.numbered_steps():
            if isinstance(step, Apply | Multiply):
                numbers = count + np.arange(self.sizes[signal] * len(step.sources))
                found[signal] = numbers if self.neuron_numbers is None else self.neuron_numbers[numbers]
                count += len(numbers)
        return found

    @cached_property
    def neurons(self) -> int:
        """The number of neurons."""
        return sum(len(numbers) for numbers in self.neurons_of.values())

    @cached_property
    def groups(self) -> dict[Activation, Array]:
        """The neurons of each function."""
        parts: dict[Activation, list[Array]] = {}
        for signal, step in self.numbered_steps():
            if isinstance(step, Apply):
                for function, index in step.groups.items():
                    parts.setdefault(function, []).append(self.neurons_of[signal][index])
            elif isinstance(step, Multiply):
                parts.setdefault(PRODUCT, []).append(self.neurons_of[signal])
        return {function: np.sort(np.concatenate(numbers)) for function, numbers in parts.items()}

    def input_numbers(self, signal: Signal) -> Array:
        """The neurons of a step in the order of its sources laid end to end."""
        count = len(self.steps[signal - len(self.inputs)].sources)
        return self.neurons_of[signal].reshape(-1, count).T.ravel()

    def place_of(self, neuron: int) -> str:
        """Where a neuron stands in the user's equations, or else its number."""
        for signal, step in self.numbered_steps():
            if isinstance(step, Apply) and step.place and neuron in self.neurons_of[signal]:
                return step.place
        return f"neuron {neuron}"

    def pruned(self, *outputs: str) -> "Circuit":
        """The circuit with only these outputs, and only the steps that they need."""
        needed = {self.outputs[name] for name in outputs}
        for signal, step in reversed(self.numbered_steps()):
            if signal in needed:
                needed.update(step.sources)
        builder = Builder.with_inputs_of(self)
        kept = {signal: signal for signal in builder.inputs}
        for signal, step in self.numbered_steps():
            if signal in needed:
                kept[signal] = builder.copy(step, [kept[source] for source in step.sources], self.sizes[signal])
        return builder.finish(**{name: kept[self.outputs[name]] for name in outputs})

    def dependence(self, name: str) -> list[Array]:
        """For each entry of each signal, whether a path with no weight of zero leads to it from this input."""
        marks = [np.full(self.size(own), own == name) for own in self.inputs]
        for signal, step in self.numbered_steps():
            sources = [marks[source] for source in step.sources]
            if isinstance(step, Pick):
                marks.append(np.concatenate(sources)[step.index])
                continue
            if isinstance(step, Affine):
                sources = [abs(matrix) @ (1.0 * own) > 0 for matrix, own in zip(step.matrices, sources, strict=True)]
            marks.append(np.any([np.zeros(self.sizes[signal], dtype=bool), *sources], axis=0))
        return marks

    def jacobian(self, output: str, **point: Array) -> Array:
        """The derivative of an output at one point, by all inputs laid end to end."""
        values = [point[name][None] for name in self.inputs]
        ends = np.cumsum([0, *(value.size for value in values)])
        slopes = [np.eye(stop - start, ends[-1], start) for start, stop in pairwise(ends)]
        for step in self.steps:
            sources = [values[source] for source in step.sources]
            values.append(_value(step, sources, 1))
            slopes.append(_slope(step, sources, [slopes[source] for source in step.sources], ends[-1]))
        return slopes[self.outputs[output]]

    def evaluate(self, **given: Array) -> dict[str, Array]:
        """The outputs for these inputs, all with one sample a row."""
        signals = self.signals([given[name] for name in self.inputs])
        return {name: signals[signal] for name, signal in self.outputs.items()}

    def signals(self, inputs: Sequence[Array]) -> list[Array]:
        """The value of every signal, from those of the inputs in their order."""
        signals = list(inputs)
        for step in self.steps:
            sources = [signals[source] for source in step.sources]
            signals.append(_value(step, sources, samples=len(signals[0])))
        return signals


def _value(step: Step, sources: list[Array], samples: int) -> Array:
    if isinstance(step, Pick):
        return (sources[0] if len(sources) == 1 else np.hstack(sources))[:, step.index]
    if isinstance(step, Apply):
        return apply_groups(step.groups, sources[0])
    if isinstance(step, Multiply):
        return sources[0] * sources[1]
    total = step.bias if sources else np.broadcast_to(step.bias, (samples, len(step.bias)))
    for matrix, source in zip(step.matrices, sources, strict=True):
        term = source @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ source.T).T
        total = total + term
    return total


def _slope(step: Step, values: list[Array], slopes: list[Array], width: int) -> Array:
    if isinstance(step, Pick):
        return np.vstack(slopes)[step.index]
    if isinstance(step, Multiply):
        return values[1].T * slopes[0] + values[0].T * slopes[1]
    if isinstance(step, Apply):
        gains = np.empty(values[0].size)
        for function, index in step.groups.items():
            gains[index] = function.derivative(values[0][0, index])
        return gains[:, None] * slopes[0]
    terms = (matrix @ slope for matrix, slope in zip(step.matrices, slopes, strict=True))
    return sum(terms, np.zeros((len(step.bias), width)))


def apply_groups(groups: Mapping[Activation, Array], h: Array) -> Array:
    """Each function on its own entries, along the last axis."""
    if len(groups) == 1:
        return next(iter(groups))(h)
    z = np.empty(h.shape)
    for function, index in groups.items():
        z[..., index] = function(h[..., index])
    return z


def group_functions(functions: Activation | Sequence[Activation], size: int) -> dict[Activation, Array]:
    """The entries of each function, from one function for all `size` entries or one for each."""
    if isinstance(functions, Activation):
        return {functions: np.arange(size)}
    members: dict[Activation, list[int]] = {}
    for entry, function in enumerate(functions):
        members.setdefault(function, []).append(entry)
    return {function: np.array(index) for function, index in members.items()}


class Builder:
    """Makes a circuit step by step. Each method adds a step, and returns its signal."""

    def __init__(self, **inputs: int) -> None:
        self.names = tuple(inputs)
        self.sizes = list(inputs.values())
        self.steps: list[Step] = []

    @classmethod
    def with_inputs_of(cls, circuit: Circuit) -> "Builder":
        """A builder whose inputs have the names and the sizes of that circuit's."""
        return cls(**{name: circuit.size(name) for name in circuit.inputs})

    @property
    def inputs(self) -> range:
        """The signals of the inputs, in their order."""
        return range(len(self.names))

    def affine(self, *terms: tuple[Matrix, Signal], bias: Array | None = None) -> Signal:
        """Σ matrix @ signal + bias."""
        size = terms[0][0].shape[0] if bias is None else len(bias)
        for matrix, signal in terms:
            assert matrix.shape == (size, self.sizes[signal])
        sources = tuple(signal for _, signal in terms)
        matrices = tuple(matrix for matrix, _ in terms)
        return self._add(Affine(sources, matrices, np.zeros(size) if bias is None else bias), size)

    def pick(self, signal: Signal, index: Array | slice) -> Signal:
        """Some entries of a signal, in any order."""
        chosen = np.arange(self.sizes[signal])[index]
        if np.array_equal(chosen, np.arange(self.sizes[signal])):
            return signal
        return self._add(Pick((signal,), chosen), len(chosen))

    def stack(self, signals: Sequence[Signal]) -> Signal:
        """The signals laid end to end."""
        filled = tuple(signal for signal in signals if self.sizes[signal])
        if not filled:
            return signals[0]
        if len(filled) == 1:
            return filled[0]
        size = sum(self.sizes[signal] for signal in filled)
        return self._add(Pick(filled, np.arange(size)), size)

    def apply(self, functions: Activation | Sequence[Activation], signal: Signal, place: str = "") -> Signal:
        """One function of every entry, or each entry's own."""
        size = self.sizes[signal]
        groups = group_functions(functions, size)
        if PRODUCT in groups:
            raise InputError(
                "A product is no activation; give the loop with its plant's equations, not its Lur'e form."
            )
        return self._add(Apply((signal,), groups, place), size)

    def multiply(self, left: Signal, right: Signal) -> Signal:
        """The product of two signals of one length, entry by entry."""
        assert self.sizes[left] == self.sizes[right]
        return self._add(Multiply((left, right)), self.sizes[left])

    def copy(self, step: Step, sources: Sequence[Signal], size: int) -> Signal:
        """A step of another circuit, on these sources."""
        return self._add(replace(step, sources=tuple(sources)), size)  # type: ignore[arg-type]

    def include(self, circuit: Circuit, **given: Signal) -> dict[str, Signal]:
        """Add all steps of another circuit, on these signals as its inputs. Returns the signals of its outputs."""
        ours = [given[name] for name in circuit.inputs]
        for signal, step in circuit.numbered_steps():
            ours.append(self.copy(step, [ours[source] for source in step.sources], circuit.sizes[signal]))
        return {name: ours[signal] for name, signal in circuit.outputs.items()}

    def finish(self, **outputs: Signal) -> Circuit:
        """The circuit with these outputs."""
        return Circuit(self.names, tuple(self.steps), outputs, tuple(self.sizes))

    def _add(self, step: Step, size: int) -> Signal:
        self.steps.append(step)
        self.sizes.append(size)
        return len(self.sizes) - 1
