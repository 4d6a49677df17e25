"""The plant's part in the forward and the backward pass. Signals have shape (nodes, size, batch)."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from loopcert.systems import NonlinearPlant, Plant
from loopcert.systems.circuit import Affine, Apply, Circuit, Multiply, Pick, Step
from loopcert.systems.matrices import Array, Matrix
from loopcert.training.distributed.communication import Communicator, Exchange

Pullback: TypeAlias = Callable[[Array], list[Array]]
"""From a loss's gradient by a map's result to its gradient by each of the map's arguments."""
Pass: TypeAlias = Callable[..., tuple[Array, Pullback]]
"""From a map's arguments to its result, and to its pullback there."""


def plant_passes(plant: Plant | NonlinearPlant, communicator: Communicator) -> tuple[Pass, Pass]:
    """Those from x to y, and from x and u to the next x. Equations need one process that holds every node."""
    if isinstance(plant, Plant):
        measure = _identity if plant.C is None else _LinearPass(communicator, plant.C)
        return measure, _LinearPass(communicator, plant.A, plant.B)
    outputs, dynamics = plant.nominal.output_circuit(), plant.nominal.circuit()
    return _CircuitPass(outputs) if outputs.steps else _identity, _CircuitPass(dynamics)


def _identity(x: Array) -> tuple[Array, Pullback]:
    return x, lambda gradient: [gradient]


class _LinearPass:
    """Σ matrix @ argument, by messages."""

    def __init__(self, communicator: Communicator, *matrices: Matrix) -> None:
        self.forward: list[Exchange] = [communicator.exchange(matrix) for matrix in matrices]
        self.backward: list[Exchange] = [communicator.exchange(matrix.T) for matrix in matrices]

    def __call__(self, *arguments: Array) -> tuple[Array, Pullback]:
        total, *others = (exchange(argument) for exchange, argument in zip(self.forward, arguments, strict=True))
        for term in others:
            total += term
        return total, lambda gradient: [exchange(gradient) for exchange in self.backward]


class _CircuitPass:
    """A circuit with one output. The pullback runs it again, so that a horizon keeps no signal of the links."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        (self.output,) = circuit.outputs.values()
        self.transposes = {signal: _transposes(circuit, step) for signal, step in circuit.numbered_steps()}

    def __call__(self, *arguments: Array) -> tuple[Array, Pullback]:
        nodes, _, batch = arguments[0].shape
        result = self._signals(arguments)[self.output].T.reshape(nodes, -1, batch)
        return result.copy(), partial(self._pullback, arguments)

    def _signals(self, arguments: tuple[Array, ...]) -> list[Array]:
        """With one sample a row."""
        return self.circuit.signals([argument.reshape(-1, argument.shape[2]).T for argument in arguments])

    def _pullback(self, arguments: tuple[Array, ...], gradient: Array) -> list[Array]:
        values = self._signals(arguments)
        gradients = {self.output: gradient.reshape(-1, gradient.shape[2])}  # With one sample a column.
        for signal, step in reversed(self.circuit.numbered_steps()):
            if (own := gradients.pop(signal, None)) is None:
                continue
            if isinstance(step, Multiply):
                parts = [own * values[source].T for source in reversed(step.sources)]
            elif isinstance(step, Apply):
                parts = [own * _slopes(step, values[step.sources[0]].T, values[signal].T)]
            else:
                parts = [matrix @ own for matrix in self.transposes[signal]]
            for source, part in zip(step.sources, parts, strict=True):
                gradients[source] = gradients[source] + part if source in gradients else part
        return [
            gradients[k].reshape(argument.shape).copy() if k in gradients else np.zeros(argument.shape)
            for k, argument in enumerate(arguments)
        ]


def _transposes(circuit: Circuit, step: Step) -> list[Matrix]:
    """Of the matrix by which a linear step multiplies each source."""
    if isinstance(step, Affine):
        return [matrix.T for matrix in step.matrices]
    if not isinstance(step, Pick):
        return []
    ends, count = np.cumsum([circuit.sizes[source] for source in step.sources]), len(step.index)
    whole = sparse.csr_array((np.ones(count), (step.index, np.arange(count))), shape=(ends[-1], count))
    return [whole[end - circuit.sizes[source] : end] for source, end in zip(step.sources, ends, strict=True)]


def _slopes(step: Apply, h: Array, z: Array) -> Array:
    slopes = np.empty(h.shape)
    for function, index in step.groups.items():
        slopes[index] = function.derivative(h[index], z[index])
    return slopes
