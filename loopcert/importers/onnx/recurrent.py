"""Operators that run over time: RNN, GRU, LSTM and Loop. On tensors they take one step, and on numbers several."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.onnx.calls import Call, SamplesMix
from loopcert.importers.onnx.graph import MOST_NODES
from loopcert.importers.operators import OPERATORS
from loopcert.importers.operators.cells import Cell, split_gates
from loopcert.importers.operators.values import Value, moved, own, placed, require_within_limits
from loopcert.importers.stepping import run_steps
from loopcert.importers.tensors import Model, Tensor
from loopcert.systems.matrices import Array

_Cell: TypeAlias = Callable[..., list[Tensor]]
"""From the input and the states, h first, to the next states."""

_DEFAULT_FUNCTIONS = {"RNN": ("tanh",), "GRU": ("sigmoid", "tanh"), "LSTM": ("sigmoid", "tanh", "tanh")}
_GATES = {"RNN": (0,), "GRU": (0, 1, 2), "LSTM": (0, 2, 3, 1)}
"""Where ONNX keeps the gates, in the order in which a `Cell` lists them."""
_LENGTHS, _FIRST_STATE, _PEEPHOLES = 4, 5, 7
"""Places among the operands."""
_MOST_STEPS = 100
"""The longest sequence that is run on numbers. Trials are shorter, so a longer one is a fixed window."""


def recurrent(call: Call) -> list[Value]:
    """All values of h, and the last of each state."""
    if call.choice("direction", "forward", "reverse", "bidirectional") != "forward":
        raise call.refusal("it is bidirectional or runs backward, so it needs measurements from the future")
    is_batch_first = call.integer("layout")

    def time_first(value: Value) -> Value:
        return moved(lambda v: v.swapaxes(0, 1), value) if is_batch_first else value

    cell, x = _cell(call), time_first(call[0])
    steps, samples, _ = x.shape
    if steps > _MOST_STEPS:
        raise _window(call, steps)
    if call.optional(_LENGTHS) is not None and (call.fixed(_LENGTHS) != steps).any():
        raise call.refusal("its sequence_lens differ from the length of its input")
    shape = (1, samples, call[2].shape[-1])
    given = [call.optional(_FIRST_STATE + k) for k in range(2 if call.node.kind == "LSTM" else 1)]
    starts = [np.zeros(shape) if start is None else time_first(start) for start in given]
    if any(start.shape != shape for start in starts):
        raise ValueError("a state has another shape")
    if isinstance(x, Tensor) or any(isinstance(start, Tensor) for start in starts):
        ends = _one_step(call, cell, x, starts)
        history = ends[0]
    else:
        history, *ends = _all_steps(cell, x, [np.asarray(start) for start in starts])
    history = moved(lambda v: v.swapaxes(0, 1)[:, :, None] if is_batch_first else v[:, None], history)
    return [history, *map(time_first, ends)]


def _cell(call: Call) -> _Cell:
    kind = call.node.kind
    call.ignore("hidden_size", "output_sequence")
    if call.attribute("clip") is not None or call.integer("input_forget"):
        raise call.refusal("it clips or couples its gates")
    if call.optional(_PEEPHOLES) is not None and call.fixed(_PEEPHOLES).any():
        raise call.refusal("it has peepholes")
    functions = [OPERATORS[name] for name in _functions(call)]
    rows = call[1].shape[1]
    biases = np.zeros((2, rows)) if call.optional(3) is None else call.fixed(3).reshape(2, rows)
    (inward,), (backward,) = call.fixed(1), call.fixed(2)
    gates = split_gates(_GATES[kind], inward, backward, *biases)
    resets_after = kind == "GRU" and bool(call.integer("linear_before_reset"))
    cell = Cell(gates, functions[0 if kind == "RNN" else 1], functions[0], resets_after)
    return partial(OPERATORS[kind.lower()], cell)


def _functions(call: Call) -> list[str]:
    defaults, given = _DEFAULT_FUNCTIONS[call.node.kind], call.attribute("activations")
    names = [name.lower() for name in (defaults if given is None else given if isinstance(given, tuple) else ())]
    if len(names) < len(defaults) or not {"tanh", "sigmoid", "relu"}.issuperset(names):
        raise call.refusal(f"its activations are {given}; expected Tanh, Sigmoid or Relu")
    if call.node.kind == "LSTM" and names[1] != names[2]:
        raise call.refusal("its candidate and its output have different activations")
    call.ignore("activation_alpha", "activation_beta")
    return names


def _one_step(call: Call, cell: _Cell, x: Value, starts: list[Value]) -> list[Value]:
    if x.shape[0] != 1:
        raise _window(call, x.shape[0])
    if not isinstance(x, Tensor):
        raise call.refusal("its input is a constant")
    rows = np.all([own(value).all(axis=-1) for value in (x, *starts)], axis=0)
    if not rows.any():
        raise SamplesMix
    if rows.sum() > 1:
        raise call.refusal("it runs on several sequences that are not a batch")
    where = np.broadcast_to(rows[..., None], starts[0].shape)
    states = [(start, None) if isinstance(start, Tensor) else call.carried(start, where) for start in starts]
    ends = cell(x[rows], *(state[where] for state, _ in states))
    for (_, keep), end in zip(states, ends, strict=True):
        if keep is not None:
            keep(end)
    return [placed(end, where) for end in ends]


def _all_steps(cell: _Cell, x: Array, starts: list[Array]) -> list[Value]:
    require_within_limits([len(x), starts[0].size])
    model = Model(x.shape[-1:])
    states = [model.state(start.shape[-1:]) for start in starts]
    ends = cell(model.y, *states)
    for state, end in zip(states, ends, strict=True):
        model.keep(state, end)
    history, memory = run_steps(model.controller(ends[0]), x, np.hstack([start[0] for start in starts]))
    return [history, *np.split(memory[None], len(starts), axis=-1)]


def _window(call: Call, steps: int) -> InputError:
    return call.refusal(
        f"it runs over a fixed window of {steps} steps, which is another controller than one that keeps its state; "
        "export one step, with the state as further inputs and outputs"
    )


def loop(call: Call) -> list[Value]:
    """Keras's recurrent layers are exported as loops over time."""
    body = call.graph("body")
    trips = MOST_NODES if call.optional(0) is None else int(call.fixed(0).item())
    goes_on: Value = np.array(True) if call.optional(1) is None else call.fixed(1)
    values = [call[place] for place in range(2, len(call.operands))]
    is_traced = call.run.model is not None
    if is_traced and call.optional(0) is not None and trips > 1:
        raise _window(call, trips)
    keepers = {}
    for k, start in enumerate(values):
        changes = body.origins(body.outputs[1 + k].name) != {body.inputs[2 + k].name}
        if is_traced and changes and not isinstance(start, Tensor) and start.dtype.kind == "f":
            where = own(start)
            if call.run.samples > 1:
                where[1:] = False
            values[k], keep = call.carried(start, where)
            keepers[k] = (keep, where)
    history: list[list[Value]] = []
    while len(history) < trips:
        if isinstance(goes_on, Tensor) or (is_traced and history and goes_on.all()):
            raise call.refusal("it does not end after one step")
        if not goes_on.all():
            break
        condition, *results = call.evaluate(body, [np.array(len(history)), goes_on, *values])
        goes_on = goes_on if call.optional(1) is None else condition
        values, scanned = results[: len(values)], results[len(values) :]
        history.append(scanned)
    if not history:
        raise call.refusal("it takes no step")
    for k, (keep, where) in keepers.items():
        end = values[k]
        if not isinstance(end, Tensor) or end.shape != where.shape:
            raise call.refusal("it carries a value that is not a state")
        if not own(end)[where].all():
            raise SamplesMix
        keep(end[where])
    return [*values, *(moved(lambda *parts: np.stack(parts), *series) for series in zip(*history, strict=True))]


def branch(call: Call) -> list[Value]:
    """If, on a condition that shapes decide."""
    call.ignore("then_branch", "else_branch")
    return call.evaluate(call.graph("then_branch" if call.fixed(0).item() else "else_branch"), [])
