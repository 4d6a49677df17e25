"""Recurrent layers and their cells, one step at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.keras.activations import activation
from loopcert.importers.keras.calls import Call, Handover
from loopcert.importers.keras.config import CELLS, Layer, leaves
from loopcert.importers.keras.values import Mixing, Value
from loopcert.importers.operators import OPERATORS
from loopcert.importers.operators.cells import Cell, split_gates
from loopcert.importers.tensors import Tensor, unsupported

_GATES = {"SimpleRNN": 1, "GRU": 3, "LSTM": 4}


def dropout(call: Call, layer: Layer) -> None:
    """Pass over a layer's dropout or noise, which must be switched off."""
    if not any(layer.config.get(option) for option in ("rate", "stddev", "dropout", "recurrent_dropout")):
        return
    if call.is_training:
        raise unsupported(f"{layer}, called with training=True and so random,", "dropout that is switched off")
    what = "GaussianNoise" if layer.kind == "GaussianNoise" else "Dropout"
    call.reading.model.notes.append(f"{what} was taken as switched off, as it is outside training.")


def recurrent_layer(call: Call) -> list[Value]:
    """The output of SimpleRNN, GRU, LSTM or RNN, and then its states if it returns them."""
    layer, reading = call.layer, call.reading
    x, *given = leaves(call.inputs)  # Keras 2 stores the initial state among the inputs.
    given = given or [state for state in leaves(call.state) if state is not None]
    if len(x.shape) != 3 or x.shape[1] != 1 or x.is_sequence != reading.has_time:
        raise Mixing
    if layer.config.get("stateful"):
        if given or any(map(layer.is_twin_of, reading.keeping)):
            how = "given an initial state" if given else "called twice"
            raise unsupported(f"{layer}, which is stateful and {how},", "one call that keeps its own state")
        reading.keeping.append(layer)
    elif not given:
        reading.forgetting.append(layer)
    cells = _cells(layer.parts[0]) if layer.parts else [layer]
    output, states = _step(call, cells, x, given)
    if call.config.get("return_sequences"):
        output = replace(x, tensor=output.tensor.reshaped([1, 1, -1]))
    return [output, *states] if call.config.get("return_state") else [output]


def bare_cell(call: Call) -> list[Value]:
    """The output and the next states of a cell that is called by itself."""
    if call.inputs.is_sequence or len(call.inputs.shape) != 2:
        raise Mixing
    output, states = _step(call, _cells(call.layer), call.inputs, leaves(call.state))
    return [output, *states]


def _cells(cell: Layer) -> list[Layer]:
    cells = cell.parts if cell.kind == "StackedRNNCells" else [cell]
    for part in cells:
        if part.kind not in CELLS:
            raise unsupported(f"The cell {part}", ", ".join(CELLS))
    return cells


def _step(call: Call, cells: list[Layer], x: Value, given: list[Value]) -> tuple[Value, list[Value]]:
    """One step of a stack of cells. With no `given` states, each cell keeps its own in the controller's memory."""
    model, signal = call.reading.model, x.tensor
    counts = [2 if cell.kind.startswith("LSTM") else 1 for cell in cells]
    if given and (len(given) != sum(counts) or not all(isinstance(state, Value) for state in given)):
        raise unsupported(f"{call.layer} with a constant or incomplete initial state", "states that the model takes")
    made: list[Tensor] = []
    for cell, count in zip(cells, counts, strict=True):
        dropout(call, cell)
        size = len(cell.named_weights()["recurrent_kernel"])
        before = [state.tensor for state in given[len(made) : len(made) + count]]
        before = before or [model.state([size]) for _ in range(count)]
        after = _advance(call, cell, signal, before)
        for old, new in zip(before, after, strict=True):
            if given:
                call.reading.handovers.append(Handover(call.layer, old, new))
            else:
                model.keep(old, new)
        made += after
        signal = after[0]
    return Value(signal.reshaped([1, -1]), x.lead[:1]), [Value(new.reshaped([1, -1]), x.lead[:1]) for new in made]


def _advance(call: Call, cell: Layer, x: Tensor, states: list[Tensor]) -> list[Tensor]:
    """The next states of one cell. The first is also its output."""
    kind = cell.kind.removesuffix("Cell")
    weights = cell.named_weights()
    width = weights["kernel"].shape[1]
    resets_after = bool(cell.config.get("reset_after"))
    shape = (2, width) if resets_after else (width,)
    bias = weights.get("bias", np.zeros(shape))
    if bias.shape != shape or weights["recurrent_kernel"].shape != (width / _GATES[kind], width):
        raise InputError(f"The weights of {cell} do not have the shapes of a {kind}.")
    b, c = bias if resets_after else (bias, np.zeros(width))
    gates = split_gates(range(_GATES[kind]), weights["kernel"].T, weights["recurrent_kernel"].T, b, c)
    if kind == "SimpleRNN":
        return OPERATORS["rnn"](Cell(gates, _on_vectors(call, cell, "activation")), x, *states)
    inner, outer = (_on_vectors(call, cell, option) for option in ("activation", "recurrent_activation"))
    return OPERATORS[kind.lower()](Cell(gates, inner, outer, resets_after), x, *states)


def _on_vectors(call: Call, cell: Layer, option: str) -> Callable[[Tensor], Tensor]:
    """The activation that an option names. In Keras it gets a batch of vectors."""
    function = activation(call.reading, cell, option)
    return lambda vector: function(Value(vector[None], (1,))).tensor[0]
