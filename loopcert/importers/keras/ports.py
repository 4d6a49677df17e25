"""From a model to a controller: which of its inputs are y, which output is u, and which of both are its state."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.keras.calls import Reading
from loopcert.importers.keras.config import CELLS, MODELS, Data, Layer, Source, decoded, leaves
from loopcert.importers.keras.graph import Graph
from loopcert.importers.keras.layers import AcrossSteps, call_layer, declared_shape, require_understood
from loopcert.importers.keras.values import TRIAL_SAMPLES, TRIAL_STEPS, Value
from loopcert.importers.tensors import Model, unsupported
from loopcert.systems import BranchedNetwork, Network

_ACTIONS = ("u", "action", "actions", "control")
"""Names that mark one of several outputs as the action."""
_SAY_STATEFUL = "say so with --stateful (in Python, stateful=True)"


@dataclass(frozen=True)
class Input:
    """An input of the model, with its `shape` as Keras has it. Axis 1 may be time."""

    name: str
    shape: tuple[int | None, ...]
    has_time: bool

    @property
    def step_shape(self) -> list[int]:
        """For one sample and one step."""
        lead = 1 + self.has_time
        if None in self.shape[lead:]:
            raise InputError(f"The input {self.name!r} has the shape {self.shape}; only batch and time may be free.")
        return [1] * lead + [length for length in self.shape[lead:] if length is not None]


@dataclass(frozen=True)
class Ports:
    """The inputs, the place of u among the outputs, and for each input that is a state the output that renews it."""

    inputs: list[Input]
    action: int
    states: dict[int, int]


@dataclass(frozen=True)
class Result:
    """A controller, and how it was read."""

    controller: Network | BranchedNetwork
    graph: Graph
    ports: Ports
    reading: Reading


def read_model(model: Layer, version: str, stateful: bool, output: str | int | None) -> Result:
    """The controller of a tree that has its weights.

    Axis 1 of an input with more axes is time. If its length is fixed and the model mixes its entries, all of the input
    is y instead.
    """
    if model.kind not in MODELS or model.is_custom or "layers" not in model.config:
        raise unsupported(f"The custom model class {model.kind}", "Sequential or a functional model")
    graph = Graph(model)
    inputs = _inputs(graph)
    try:
        return _read(graph, inputs, version, stateful, output)
    except AcrossSteps:
        if not any(x.has_time for x in inputs) or any(x.has_time and x.shape[1] is None for x in inputs):
            raise
    return _read(graph, [replace(x, has_time=False) for x in inputs], version, stateful, output)


def _read(graph: Graph, inputs: list[Input], version: str, stateful: bool, output: str | int | None) -> Result:
    sources, names = leaves(graph.outputs), _names(graph.outputs)
    states = _handed_states(graph, inputs, version, output is not None) if len(inputs) > 1 else {}
    is_paired_by_order = not states and stateful and _has_states_in_order(graph, inputs)
    if is_paired_by_order:
        states = {k: len(sources) - len(inputs) + k for k in range(1, len(inputs))}
    reading, values = _start(graph, inputs, states, version)
    ports = Ports(inputs, _choose(reading, names, states, output), states)
    run = partial(graph.run, known=graph.given(values), call=partial(call_layer, reading))
    u, kept = run(sources[ports.action]), []
    for k, place in states.items():
        state, following = values[k].tensor, run(sources[place]).tensor
        if state.shape != following.shape:
            raise InputError(f"The output {names[place]!r} does not have the shape of the state {inputs[k].name!r}.")
        reading.model.keep(state, following)
        kept.append((state, following))
        note = f"The output {names[place]!r} was taken to come back as the input {inputs[k].name!r} at the next step."
        (reading.cautions if is_paired_by_order else reading.model.notes).append(note)
    for handover in reading.handovers:
        is_kept = any(old.has_elements_of(handover.given) and new.has_elements_of(handover.made) for old, new in kept)
        if not is_kept and not (is_paired_by_order or handover.layer.kind in CELLS and not reading.has_time):
            raise unsupported(
                f"{handover.layer}, whose initial state is not an input that the model also returns renewed,",
                "return_state=True with each state among the model's outputs",
            )
    _note_inputs(reading, [x for k, x in enumerate(inputs) if k not in states])
    _note_memory(reading, u.is_sequence and all(x.shape[1] is None for x in inputs if x.has_time), stateful)
    return Result(reading.model.controller(u.tensor), graph, ports, reading)


def _inputs(graph: Graph) -> list[Input]:
    if graph.model.kind == "Sequential":
        shapes = [_sequential_shape(graph.model)]
    else:
        shapes = [declared_shape(graph.layers[source.layer]) or [] for source in leaves(graph.inputs)]
    return [
        Input(name or "input", tuple(shape), len(shape) > 2 and shape[1] != 1)
        for name, shape in zip(_names(graph.inputs), shapes, strict=True)
    ]


def _sequential_shape(model: Layer) -> list[int | None]:
    """A Sequential may state the shape of its input in several places, or leave it to its first weights."""
    first = model
    while first.kind in MODELS and first.parts:
        first = first.parts[0]
    built = model.config.get("build_input_shape") or (model.entry.get("build_config") or {}).get("input_shape")
    if shape := declared_shape(first) or decoded(built):
        return shape
    weighted = [layer for layer in model.walk() if layer.weights]
    if not weighted:
        raise InputError(f"{model} is not built, so the size of its input is unknown; start it with keras.Input.")
    has_time = any("return_sequences" in layer.config for layer in model.walk())
    return [None] * (1 + has_time) + [len(weighted[0].weights[0])]


def _names(structure: Data) -> list[str]:
    """A name for each tensor: its key in a dictionary, or else its layer's name."""
    if isinstance(structure, dict) and all(isinstance(entry, Source) for entry in structure.values()):
        return sorted(structure)
    return [source.layer + f":{source.place}" * bool(source.place) for source in leaves(structure)]


def _start(graph: Graph, inputs: list[Input], states: dict[int, int], version: str) -> tuple[Reading, list[Value]]:
    """A new reading and the value of each input. Those that are not states divide y between them, in order."""
    sizes = [0 if k in states else math.prod(x.step_shape) for k, x in enumerate(inputs)]
    reading = Reading(Model([sum(sizes)]), version, any(x.has_time for x in inputs))
    for layer in graph.model.parts:
        if layer.kind == "InputLayer":
            require_understood(reading, layer)
    samples = 1 if any(x.shape[0] == 1 for x in inputs) else TRIAL_SAMPLES
    values = []
    for k, (x, end) in enumerate(zip(inputs, np.cumsum(sizes), strict=True)):
        model, shape = reading.model, x.step_shape
        tensor = model.state(shape) if k in states else model.y[end - sizes[k] : end].reshaped(shape)
        values.append(Value(tensor, (samples, TRIAL_STEPS) if x.has_time else (samples,)))
    return reading, values


def _handed_states(graph: Graph, inputs: list[Input], version: str, is_chosen: bool) -> dict[int, int]:
    """Each input that is a recurrent layer's state, with the output that is its next. A first reading finds them."""
    reading, values = _start(graph, inputs, {}, version)
    known, outputs = graph.given(values), {}
    for place, source in enumerate(leaves(graph.outputs)):
        try:
            outputs[place] = graph.run(source, known, partial(call_layer, reading))
        except InputError:
            if not is_chosen:  # Else the second reading meets it again, if u depends on it.
                raise
    return {
        k: place
        for k, x in enumerate(values)
        for handover in reading.handovers
        if x.tensor.has_elements_of(handover.given)
        for place, output in outputs.items()
        if not output.is_sequence and output.shape == x.shape and output.tensor.has_elements_of(handover.made)
    }


def _has_states_in_order(graph: Graph, inputs: list[Input]) -> bool:
    """Whether the model has the form [y, *states] → [u, *states]."""
    are_lists = isinstance(graph.inputs, list) and isinstance(graph.outputs, list)
    return are_lists and 1 < len(inputs) <= len(leaves(graph.outputs)) and not any(x.has_time for x in inputs)


def _choose(reading: Reading, names: list[str], states: dict[int, int], output: str | int | None) -> int:
    """The place of u among the outputs."""
    listing = ", ".join(f"{place}: {name!r}" for place, name in enumerate(names))
    free = [place for place in range(len(names)) if place not in states.values()] or list(range(len(names)))
    if output is None:
        found = free if len(free) == 1 else [place for place in free if names[place].lower() in _ACTIONS]
        if len(found) != 1:
            raise InputError(
                f"The model has {len(names)} outputs ({listing}); choose u with --output (in Python, output=). "
                f"If it maps [y, *states] to [u, *states], {_SAY_STATEFUL}."
            )
    else:
        found = [place for place, name in enumerate(names) if name == output]
        found = found or [place for place in range(len(names)) if str(place) == str(output)]
        if len(found) != 1:
            raise InputError(f"The model has no single output {output!r}; its outputs are {listing}.")
    if len(free) > 1 or found != free:
        reading.model.notes.append(f"u is the output {names[found[0]]!r}, of {listing}.")
    return found[0]


def _note_inputs(reading: Reading, measured: list[Input]) -> None:
    if len(measured) > 1:
        reading.cautions.append(f"y was taken as the inputs {', '.join(repr(x.name) for x in measured)}, end to end.")
    for x in measured:
        if sum(length > 1 for length in x.step_shape) > 1 or not x.has_time and len(x.shape) > 2 and x.shape[1] != 1:
            reading.model.notes.append(
                f"y is all of the input {x.name!r} of shape {tuple(x.step_shape[1:])}, row by row; "
                "if that is a window of past measurements, the plant must supply them."
            )
        elif x.has_time and x.shape[1] is not None:
            reading.model.notes.append(f"The {x.shape[1]} rows of the input {x.name!r} were taken as steps in time.")


def _note_memory(reading: Reading, may_cover_the_run: bool, stateful: bool) -> None:
    """Without `stateful`, Keras forgets the state after each call. That is harmless if one call is the whole run."""
    taken = "was taken to keep its state from each plant step to the next"
    reading.model.notes += [f"{layer} {taken}." for layer in reading.keeping + reading.forgetting * stateful]
    for layer in [] if stateful else reading.forgetting:
        if not may_cover_the_run:
            raise InputError(
                f"{layer} has stateful=False and is built for a window of inputs, so it forgets its state after each "
                "call, which is not supported. If you do carry its state from each plant step to the next, "
                f"{_SAY_STATEFUL}."
            )
        reading.cautions.append(
            f"{layer} {taken}, as in one call on the whole run; with stateful=False, a call for each step is another "
            "controller."
        )
