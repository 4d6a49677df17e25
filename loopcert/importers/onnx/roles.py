"""Which inputs of a graph are y, which output is u, and which pairs of an input and an output are a state."""

import re
from dataclasses import dataclass

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.onnx.calls import Run
from loopcert.importers.onnx.graph import RECURRENT, WEIGHTED, Graph, Node, Port
from loopcert.importers.onnx.interpreter import evaluate

_MOST_PORTS = 64
"""The most inputs or outputs. Each pair of them is looked at."""
_ACTIONS = ("action", "actions", "u", "control", "deterministic_continuous_actions")
_TENSES = {"in", "ins", "input", "out", "outs", "output", "next", "new", "prev", "previous", "old"}
_TENSES |= {"init", "initial", "final"}
_CAPTURED = re.compile(r"/.*/[xy]:0$")
"""TensorFlow's name for a constant operand inside a layer."""
_CELL_ENDS = ("Tanh", "Relu", "Sigmoid", "Mul", "Add")
"""The last operators of cells that an exporter has written out."""


@dataclass(frozen=True)
class Roles:
    measured: list[Port]
    """The inputs that make up y."""
    u: str
    states: dict[Port, str]
    """The output that is the next value of each."""
    notes: list[str]

    @property
    def inputs(self) -> list[Port]:
        return [*self.measured, *self.states]


def find_roles(graph: Graph, output: str | int | None) -> Roles:
    """`output` is the user's choice of u, by name or index."""
    _require_weights(graph)
    if max(len(graph.inputs), len(graph.outputs)) > _MOST_PORTS:
        raise InputError(f"The model has more than the limit of {_MOST_PORTS} inputs or outputs.")
    notes: list[str] = []
    pairs, doubtful = _state_pairs(graph) if len(graph.inputs) > 1 else ({}, [])
    further = {port.name for port in graph.inputs[1:]}
    passed_on = [port.name for port in graph.outputs if graph.origins(port.name) <= further]
    actions = _actions(graph, output, {*pairs.values(), *passed_on}, notes)
    needed = graph.behind(actions)
    for _ in pairs:
        needed = graph.behind([*actions, *(following for port, following in pairs.items() if port.name in needed)])
    for port in doubtful:
        if port.name in needed:
            raise _unpaired(port)
    if len(actions) > 1:
        raise InputError(
            f"The model has {len(graph.outputs)} outputs ({_numbered(graph)}); "
            "choose the one that is u with --output (in Python, output=), by name or index."
        )
    u = actions[0]
    used = [port for port in graph.inputs if port.name in needed]
    measured = [port for port in used if port not in pairs]
    states = {p: pairs[p] for p in used if p in pairs}
    if not measured:
        raise InputError(f"The output {u!r} does not depend on the model's input.")
    if unused := [port.name for port in graph.inputs if port not in used]:
        notes.append(f"The output {u!r} does not depend on {_listed(unused)}, which is no part of y.")
    if len(measured) > 1:
        notes.append(f"y is the inputs {_listed([port.name for port in measured])}, laid end to end in that order.")
    if states:
        passed = ", ".join(f"{following!r} as the next {port.name!r}" for port, following in states.items())
        notes.append(f"The state is carried from each plant step to the next: your code must pass {passed}.")
    return Roles(measured, u, states, notes)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _numbered(graph: Graph) -> str:
    return ", ".join(f"{index}: {port.name!r}" for index, port in enumerate(graph.outputs))


def _require_weights(graph: Graph) -> None:
    further = {port.name for port in graph.inputs[1:]}
    weighted = [node for node in graph.nodes if node.kind in WEIGHTED and node.inputs[1:]]
    if captured := sorted(filter(_CAPTURED.search, further)):
        raise InputError(
            f"The file holds no weights for {captured[0]!r}: tf2onnx made this constant an input of the graph, as it "
            "does in a Normalization layer. Give the Keras file itself."
        )
    has_weights = any(value.dtype.kind == "f" and value.ndim > 1 for value in graph.constants.values())
    if weighted and not has_weights and graph.origins(weighted[0].inputs[1]) <= further:
        raise InputError(
            f"The file holds no weights: {weighted[0].inputs[1]!r} and the others are inputs of its graph. "
            "Export it with its weights (in PyTorch, export_params=True)."
        )


def _actions(graph: Graph, output: str | int | None, states: set[str], notes: list[str]) -> list[str]:
    """The output that is u, or all that may be."""
    names = [port.name for port in graph.outputs]
    left = [name for name in names if name not in states] or names
    named = [name for name in left if name.lower() in _ACTIONS]
    if output is not None:
        indices = {str(index): name for index, name in enumerate(names)}
        u, reason = output if output in names else indices.get(str(output)), "as chosen"
        if not isinstance(u, str):
            raise InputError(f"The model has no output {output!r}; its outputs are {_numbered(graph)}.")
    elif len(left) == 1:
        u, reason = left[0], "the only one that is not a state"
    elif len(named) == 1:
        u, reason = named[0], "by its name"
    elif _is_actor_critic(graph, left):
        u, reason = left[0], "since the others have the form of a value and a log-probability"
    else:
        return left
    if len(names) > 1:
        notes.append(f"Of the outputs {_listed(names)}, u is {u!r}, {reason}.")
    return [u]


def _is_actor_critic(graph: Graph, names: list[str]) -> bool:
    """As stable-baselines3 returns them: the action, a value apart from it, and a number computed from the action."""
    if len(names) != 3:
        return False
    action, value, likelihood = names
    shapes = {port.name: port.shape or () for port in graph.outputs}
    fits = shapes[value][1:] == (1,) and len(shapes[likelihood]) == 1
    is_apart = not graph.feeds(value, action) and not graph.feeds(value, likelihood)
    return fits and is_apart and graph.feeds(action, likelihood)


def _state_pairs(graph: Graph) -> tuple[dict[Port, str], list[Port]]:
    """Each state with its next value, and the inputs that look like states but have none.

    Pairs must have one shape. Names decide, and else the wiring of a cell. The first input is never a state.
    """
    shapes = _shapes(graph)
    names = [port.name for port in graph.outputs]
    pairs: dict[Port, str] = {}

    def free_for(port: Port) -> list[str]:
        return [name for name in names if name not in pairs.values() and shapes[name] == shapes[port.name]]

    for port in graph.inputs[1:]:
        if len(namesakes := [name for name in free_for(port) if _are_namesakes(port.name, name)]) == 1:
            pairs[port] = namesakes[0]
    ends = {name: graph.behind(graph.origins(name)) for name in names if _ends_cell(graph, name)}
    named = set(pairs)
    written_out = [port for port in graph.inputs[1:] if not _starts_recurrence(graph, port.name)]
    # An LSTM's c reaches its next value past no weights. That tells it from h, which reaches both.
    for ports, is_direct in ((graph.inputs[1:], True), (written_out, False)):
        for port in ports:
            reached = _reached_directly(graph, port.name) if is_direct else ends
            found = [name for name in free_for(port) if port.name in ends.get(name, ()) and name in reached]
            if found and port not in pairs:
                pairs[port] = min(reversed(found), key=lambda name: len(ends[name]))
    doubtful = []
    for port in graph.inputs[1:]:
        could_pair = len(names) - len(pairs) > 1 and free_for(port)
        is_like_others = any(shapes[state.name] == shapes[port.name] for state in pairs.keys() - named)
        if port not in pairs and (port not in written_out or could_pair or is_like_others):
            doubtful.append(port)
    if _starts_recurrence(graph, graph.inputs[0].name) and len(pairs) < len(graph.inputs) - 1:
        doubtful.append(graph.inputs[0])
    return pairs, doubtful


def _unpaired(port: Port) -> InputError:
    return InputError(
        f"The input {port.name!r} looks like a state, but no output is clearly its next value. Export the model with "
        "y as its first input, and each state as an input and an output named like h_in and h_out."
    )


def _shapes(graph: Graph) -> dict[str, tuple[int, ...]]:
    """Those of inputs and outputs, without axes of length one. An output that cannot be run has its stated shape."""
    shapes = {port.name: [length or 1 for length in port.shape or ()] for port in (*graph.inputs, *graph.outputs)}
    given = {port.name: np.broadcast_to(0.0, shapes[port.name]) for port in graph.inputs}
    for port in graph.outputs:
        try:
            shapes[port.name] = list(evaluate(graph, [port.name], given, Run())[0].shape)
        except InputError:
            continue
    return {name: tuple(length for length in shape if length != 1) for name, shape in shapes.items()}


def _are_namesakes(before: str, after: str) -> bool:
    """As h_in and h_out, state and next_state, or h0 and hn. PyTorch renames an input h to h.1 beside an output h."""

    def stem(name: str) -> str:
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]|\d+", re.sub(r"[.:]\d+$", "", name))
        return "".join(word for word in map(str.lower, words) if word not in _TENSES)

    ours, theirs = stem(before), stem(after)
    is_word = any(letter.isalpha() for letter in ours)
    return is_word and theirs in (ours, ours.removesuffix("0") + "n")


def _ends_cell(graph: Graph, name: str) -> bool:
    """Whether an output comes from a recurrent operator, or from a written-out cell that feeds another output."""
    kinds = {graph.makers[origin].kind if origin in graph.makers else "" for origin in graph.origins(name)}
    if kinds <= {*RECURRENT, "Loop"}:
        return True
    return kinds <= set(_CELL_ENDS) and any(graph.feeds(name, port.name) for port in graph.outputs if port.name != name)


def _state_slots(node: Node) -> list[tuple[str, str]]:
    """The initial and the final value of each state of a recurrent operator."""
    first_input, first_output = (2, 0) if node.kind == "Loop" else (5, 1)
    slots = list(zip(node.inputs[first_input:], (*node.outputs[first_output:], "", ""), strict=False))
    if node.kind in RECURRENT:  # After one step, the list of all values of h is its final value too.
        return [*slots, *zip(node.inputs[first_input:], node.outputs[:1], strict=False)]
    return slots if node.kind == "Loop" else []


def _reached_directly(graph: Graph, name: str) -> set[str]:
    """The values that depend on this one past no weights, or as the same state of a recurrent operator."""
    found = {name}
    for node in graph.nodes:
        found.update(final for initial, final in _state_slots(node) if initial in found and final)
        if node.kind not in (*WEIGHTED, "Shape") and found.intersection(node.inputs):
            found.update(filter(None, node.outputs))
    return found


def _starts_recurrence(graph: Graph, name: str) -> bool:
    return any(name in graph.origins(initial) for node in graph.nodes for initial, _ in _state_slots(node))
