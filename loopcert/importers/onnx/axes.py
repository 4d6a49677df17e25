"""What the axes of a graph's inputs mean: the entries of y, the samples of a batch, or steps in time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.onnx.calls import Run
from loopcert.importers.onnx.graph import RECURRENT, WEIGHTED, Graph, Port
from loopcert.importers.onnx.interpreter import Misfit, evaluate
from loopcert.importers.onnx.roles import Roles
from loopcert.importers.operators.values import require_within_limits
from loopcert.systems.matrices import Array

_MOST_WIDTHS = 64
"""The most lengths that are tried for a free last axis."""


@dataclass(frozen=True)
class Layout:
    """The `shapes` of the inputs for one sample, and the axis of each along which there are `samples` of them."""

    shapes: Mapping[str, tuple[int, ...]]
    axes: Mapping[str, int] = field(default_factory=dict)
    samples: int = 1

    def size(self, name: str) -> int:
        return math.prod(self.shapes[name])

    def arranged(self, name: str, rows: Array) -> Array:
        """An input from its samples, one a row."""
        samples = rows.reshape(self.samples, *self.shapes[name])
        return np.concatenate(samples, self.axes[name]) if name in self.axes else samples[0, ...]


def with_traced_batch(graph: Graph, roles: Roles) -> Roles:
    """An exporter may call the batch axis free, and yet keep its example's length in a constant and in u's shape."""
    shapes = {port.name: stated(port.shape) for port in (*graph.outputs, *roles.measured)}
    batch = next(iter(shapes[roles.u]), None)
    is_free = all(shapes[port.name][:1] == (None,) and shapes[port.name][-1] for port in roles.measured)
    if batch in (None, 1) or roles.states or not is_free:
        return roles
    fixed = [replace(port, shape=(batch, *shapes[port.name][1:])) for port in roles.measured]
    is_traced = not _runs(graph, roles.u, roles.measured) and _runs(graph, roles.u, fixed)
    return replace(roles, measured=fixed) if is_traced else roles


def _runs(graph: Graph, output: str, inputs: list[Port]) -> bool:
    """Whether the operators accept inputs of these shapes, with length one for a free axis."""
    shapes = {port.name: [length or 1 for length in stated(port.shape)] for port in inputs}
    for shape in shapes.values():
        require_within_limits(shape)
    try:
        evaluate(graph, [output], {name: np.broadcast_to(0.0, shape) for name, shape in shapes.items()}, Run())
    except Misfit:
        return False
    return True


def whole_layout(graph: Graph, roles: Roles, notes: list[str]) -> Layout:
    """With every element of the inputs as part of one sample. A free axis has length one, unless weights say more."""
    shapes = {}
    for port in roles.inputs:
        if not port.is_real:
            raise InputError(f"The input {port.name!r} does not hold real numbers; expected continuous measurements.")
        shapes[port.name] = tuple(length or 1 for length in stated(port.shape))
        require_within_limits(shapes[port.name])
    first = roles.inputs[0]
    if len(shapes) == 1 and stated(first.shape)[-1:] == (None,):
        width = _width(graph, roles, shapes[first.name][:-1])
        shapes[first.name] = (*shapes[first.name][:-1], width)
        notes.append(f"The last axis of {first.name!r} has no stated length; by the weights it is {width}.")
    return Layout(shapes)


def stated(shape: tuple[int | None, ...] | None) -> tuple[int | None, ...]:
    """An input with no shape is taken as rows of some width."""
    return (None, None) if shape is None else shape


def _width(graph: Graph, roles: Roles, leading: tuple[int, ...]) -> int:
    """The one length above 1 that the operators accept, since 1 also fits by broadcasting. Any length means a batch."""
    port = roles.inputs[0]
    attributes = [value for node in graph.nodes for value in node.attributes.values() if isinstance(value, np.ndarray)]
    lengths = {length for array in (*graph.constants.values(), *attributes) for length in array.shape if length}
    widths = sorted({1, 2, 3, *lengths})[:_MOST_WIDTHS]
    fitting = [width for width in widths if _runs(graph, roles.u, [replace(port, shape=(*leading, width))])]
    if len(wide := [width for width in fitting if width > 1]) == 1:
        return wide[0]
    if 1 in fitting:
        return 1
    raise InputError(
        f"The last axis of the input {port.name!r} has no stated length, and the weights do not fix one; "
        "export the model with only its batch axis free."
    )


def batch_layout(graph: Graph, roles: Roles, whole: Layout) -> Layout | None:
    """With a fixed axis that may be a batch: the first, or the second in a model that takes sequences."""
    shape = whole.shapes[roles.inputs[0].name]
    is_recurrent = bool(roles.states) or any(node.kind in (*RECURRENT, "Loop") for node in graph.nodes)
    axis = 1 if is_recurrent and len(shape) == 3 and shape[0] == 1 else 0
    if len(shape) < 2 or shape[axis] == 1:
        return None
    if shape[-1] == 1 and not any(node.kind in WEIGHTED for node in graph.nodes):
        return None  # A column that meets no weights is a vector.
    samples, axes, shapes = shape[axis], {}, {}
    for port in roles.inputs:
        lengths = whole.shapes[port.name]
        # A state is (batch, width) or (layers, batch, width).
        place = len(lengths) - 2 if port in roles.states else axis
        if not 0 <= place < len(lengths) or lengths[place] != samples:
            return None
        axes[port.name], shapes[port.name] = place, (*lengths[:place], 1, *lengths[place + 1 :])
    return Layout(shapes, axes, samples)


def refuse_written_out_window(graph: Graph, roles: Roles) -> None:
    """A recurrent layer that an exporter wrote out for each step cuts its input up, and reuses its weights in turn."""
    nodes = graph.needed([roles.u])
    if not any(node.kind in ("Slice", "Split", "Gather") for node in nodes):
        return
    weights_behind: dict[str, frozenset[str]] = {}
    for node in nodes:
        used = frozenset[str]().union(*(weights_behind.get(name, ()) for name in node.sources))
        if node.kind in ("MatMul", "Gemm"):
            weights = graph.constants.keys() & set(node.inputs[:2])
            if weights & used:
                raise InputError(
                    f"The model is a recurrent layer written out over a fixed window of steps ({node} uses its "
                    "weights again), which is another controller than one that keeps its state; export one step, "
                    "with the state as further inputs and outputs."
                )
            used |= weights
        weights_behind.update(dict.fromkeys(node.outputs, used))
