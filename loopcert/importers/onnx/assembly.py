"""From a graph to the controller that it is for one sample and one plant step."""

import math
import warnings
from dataclasses import replace

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.onnx import axes
from loopcert.importers.onnx.calls import Run, SamplesMix
from loopcert.importers.onnx.graph import HALF_PRECISION, Graph, Node
from loopcert.importers.onnx.interpreter import evaluate
from loopcert.importers.onnx.roles import Roles, find_roles
from loopcert.importers.onnx.trials import Meaning, Trials
from loopcert.importers.operators.values import Value, own, placed
from loopcert.importers.tensors import Model, Tensor
from loopcert.systems import BranchedNetwork, Network


def as_controller(graph: Graph, output: str | int | None, stateful: bool) -> Network | BranchedNetwork:
    """As `read_onnx`."""
    roles = axes.with_traced_batch(graph, find_roles(graph, output))
    notes = list(roles.notes)
    first = roles.inputs[0]
    if graph.has_halves:
        notes.append(HALF_PRECISION)
    whole = axes.whole_layout(graph, roles, notes)
    layout = axes.batch_layout(graph, roles, whole) or whole
    try:
        controller, run = _traced(graph, roles, layout)
    except SamplesMix:
        layout = whole
        controller, run = _traced(graph, roles, layout)
    shape = layout.shapes[first.name]
    if layout.samples > 1:
        notes.append(f"The input {first.name!r} was taken as a batch of {layout.samples} samples, which do not mix.")
    if math.prod(shape[:-1]) > 1:
        axes.refuse_written_out_window(graph, roles)
        notes.append(
            f"All of the input {first.name!r}, of shape {shape}, is measured at one plant step, in row-major order; "
            "it was not taken as a batch or as a window of past steps."
        )
    trials = Trials(graph, roles, controller)
    free = [axis for axis, length in enumerate(axes.stated(first.shape)) if length is None and shape[axis] == 1]
    meanings = {axis: trials.meaning(layout, axis) for axis in free}
    for axis, meaning in meanings.items():
        if meaning is Meaning.MIXING:
            raise InputError(
                f"The model mixes the entries along the free axis {axis} of {first.name!r}, so they are neither "
                "separate samples nor the steps of a recurrent layer; export it for one sample and one step."
            )
    if run.restarted:
        notes.append(_state_note(run.restarted[0], Meaning.STEPS in meanings.values(), stateful))
    elif stateful and not roles.states:
        notes.append("The model was said to be stateful, but the file shows no state, and none is carried.")
    return replace(controller, notes=tuple(dict.fromkeys([*notes, *run.notes])))


def _traced(graph: Graph, roles: Roles, layout: axes.Layout) -> tuple[Network | BranchedNetwork, Run]:
    """The controller that the first sample sees."""
    model = Model([sum(layout.size(port.name) for port in roles.measured)])
    run = Run(model, layout.samples)
    given, states, start = {}, [], 0
    for port in roles.inputs:
        size = layout.size(port.name)
        if port in roles.states:
            states.append(tensor := model.state([size]))
        else:
            tensor, start = model.y[start : start + size], start + size
        is_first = np.repeat(np.arange(layout.samples) == 0, size)
        given[port.name] = placed(tensor, layout.arranged(port.name, is_first))
    u, *following = evaluate(graph, [roles.u, *roles.states.values()], given, run)
    if not isinstance(u, Tensor) or not u.size:
        raise InputError(f"The output {roles.u!r} does not depend on the model's input.")
    for port, state, value in zip(roles.states, states, following, strict=True):
        model.keep(state, _next_state(port.name, given[port.name], value))
    controller = model.controller(_of_first_sample(u, layout.samples))
    if not Trials(graph, roles, controller).agree(layout):
        if layout.samples > 1:
            raise SamplesMix
        raise InputError("The model as it was read differs from its own graph on trial inputs, so it is refused.")
    return controller, run


def _of_first_sample(u: Tensor, samples: int) -> Tensor:
    """The first sample's part of u. A constant depends on no other sample either, whichever row it stands in."""
    is_own = own(u)
    if is_own.sum() * samples == u.size:
        return u[is_own]
    if u.shape[:1] == (samples,) and is_own[0].all():
        return u[0]
    raise SamplesMix


def _next_state(name: str, state: Tensor, value: Value) -> Tensor:
    if value.size != state.size:
        raise InputError(f"The state {name!r} has shape {state.shape}, but its next value has shape {value.shape}.")
    tensor = value if isinstance(value, Tensor) else state.model.constant(value)
    ours = tensor.reshaped(state.shape)[own(state)]
    if not own(ours).all():
        raise SamplesMix
    return ours


def _state_note(node: Node, is_sequence: bool, stateful: bool) -> str:
    """The file forgets this state after each call. That is harmless if one call is the whole run."""
    note = f"The state of {node} is carried from each plant step to the next"
    if stateful:
        return f"{note}, as you said; the file itself starts it afresh in each call."
    if not is_sequence:
        raise InputError(
            f"The operator {node} starts its state afresh in each call, and the model gives the output of one step, so "
            "as saved it carries no state between plant steps. Export the state as further inputs and outputs, or use "
            "from_torch or from_keras. If your own code does carry it, say so with --stateful (in Python, "
            "stateful=True)."
        )
    note += ", as in one call on the whole run; a call for each step is another controller."
    warnings.warn(note, stacklevel=5)
    return note
