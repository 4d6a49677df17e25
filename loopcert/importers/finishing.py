"""From the circuit of all that an importer has met to the simplest controller that computes the same."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems import BranchedNetwork, Layer, Network
from loopcert.systems.activations import LINEAR
from loopcert.systems.circuit import Affine, Apply, Builder, Circuit, Pick, Signal
from loopcert.systems.matrices import Array, dense

_Y, _MEMORY = 0, 1


def used_states(circuit: Circuit, following: Mapping[Signal, Signal]) -> list[Signal]:
    """The states that u depends on, now or in a later step. `following` has the next value of each."""
    reached: set[Signal] = set()
    pending = [circuit.outputs["u"]]
    while pending:
        signal = pending.pop()
        if signal not in reached and signal > _MEMORY:
            reached.add(signal)
            pending += [following[signal]] if signal in following else circuit.steps[signal - _MEMORY - 1].sources
    return [state for state in following if state in reached]


def with_memory_of(circuit: Circuit, states: list[Signal]) -> Circuit:
    """The circuit with a memory of these states alone. The steps that read any other must be dead."""
    steps, size = dict(circuit.numbered_steps()), 0
    for state in states:
        steps[state] = Pick((_MEMORY,), size + np.arange(circuit.sizes[state]))
        size += circuit.sizes[state]
    return replace(circuit, steps=tuple(steps.values()), sizes=(circuit.sizes[_Y], size, *circuit.sizes[_MEMORY + 1 :]))


def without_dead_steps(circuit: Circuit) -> Circuit:
    """The same circuit without the steps that no output depends on."""
    needed = set(circuit.outputs.values())
    for signal, step in reversed(circuit.numbered_steps()):
        if signal in needed:
            needed.update(step.sources)
    builder = Builder(**{name: circuit.size(name) for name in circuit.inputs})
    ours = {signal: signal for signal in builder.inputs}
    for signal, step in circuit.numbered_steps():
        if signal in needed:
            ours[signal] = builder.copy(step, [ours[source] for source in step.sources], circuit.sizes[signal])
    return builder.finish(**{name: ours[signal] for name, signal in circuit.outputs.items()})


def with_entries(controller: Network | BranchedNetwork, entries: Sequence[int]) -> Network | BranchedNetwork:
    """The controller whose u is only these entries of its output, in this order."""
    index, count = np.atleast_1d(entries), controller.outputs
    if index.ndim > 1 or index.dtype.kind not in "iu" or not index.size or not np.isin(index, range(count)).all():
        raise InputError(f"The entries of u must be a list of whole numbers from 0 to {count - 1}, got {entries!r}.")
    note = f"u is the entries {index.tolist()} of the model's {count} output values, counted from 0, as chosen."
    notes = (*controller.notes, note)
    if isinstance(controller, Network):
        return replace(controller, layers=(*controller.layers, Layer(np.eye(count)[index])), notes=notes)
    builder = Builder(y=controller.inputs, memory=controller.memory)
    made = builder.include(controller.wiring, y=_Y, memory=_MEMORY)
    wiring = builder.finish(u=builder.pick(made["u"], index), memory=made["memory"])
    return replace(controller, wiring=wiring, notes=notes)


def as_layers(circuit: Circuit) -> list[Layer] | None:
    """The layers of a circuit that is one chain, or `None`. Steps join a layer only where that rounds nothing."""
    layers: list[Layer] = []
    ends: list[Signal] = []
    states: dict[Signal, Array] = {}
    used = 0
    tip = _Y
    kept = [circuit.outputs["memory"]]
    stacked = dict(circuit.numbered_steps()).get(kept[0])
    remembered = {*kept, *(stacked.sources if isinstance(stacked, Pick) else ())}
    for signal, step in circuit.numbered_steps():
        is_open = bool(layers) and layers[-1].activation == LINEAR and tip not in remembered
        if isinstance(step, Pick) and step.sources == (_MEMORY,):
            states[signal] = step.index
            continue
        if isinstance(step, Pick) and [signal] == kept and _is_stack(circuit, step):
            kept = list(step.sources)
            continue
        if step.sources[:1] != (tip,):
            return None
        if isinstance(step, Apply) and len(step.groups) == 1:
            layer = layers.pop() if is_open else Layer(np.eye(circuit.sizes[tip]), np.zeros(circuit.sizes[tip]))
            layers.append(replace(layer, activation=next(iter(step.groups))))
        elif isinstance(step, Pick) and len(step.sources) == 1:
            layers.append(Layer(np.eye(circuit.sizes[tip])[step.index], np.zeros(len(step.index))))
        elif isinstance(step, Affine) and len(step.sources) == 1:
            if _is_shift(step) and is_open and layers[-1].R is None and not layers[-1].b.any():
                layers[-1] = replace(layers[-1], b=step.bias)
            else:
                layers.append(Layer(dense(step.matrices[0]), step.bias))
        elif isinstance(step, Affine) and len(step.sources) == 2 and step.sources[1] in states:
            if not np.array_equal(states[step.sources[1]], used + np.arange(len(step.bias))):
                return None
            used += len(step.bias)
            layers.append(Layer(dense(step.matrices[0]), step.bias, R=dense(step.matrices[1])))
        else:
            return None
        tip = signal
        ends[len(layers) - 1 :] = [signal]
    recurrent = [end for end, layer in zip(ends, layers, strict=True) if layer.R is not None]
    keeps_outputs = used == circuit.size("memory") and (not used or recurrent == kept)
    return layers if layers and keeps_outputs and tip == circuit.outputs["u"] else None


def _is_stack(circuit: Circuit, step: Pick) -> bool:
    size = sum(circuit.sizes[source] for source in step.sources)
    return len(step.sources) > 1 and np.array_equal(step.index, np.arange(size))


def _is_shift(step: Affine) -> bool:
    (matrix,) = step.matrices
    is_square = sparse.issparse(matrix) and matrix.shape[0] == matrix.shape[1]
    return is_square and not (matrix - sparse.eye_array(matrix.shape[0])).count_nonzero()
