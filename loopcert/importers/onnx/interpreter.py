"""Running a graph, on numbers or on tensors."""

from collections.abc import Mapping, Sequence

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.onnx.calls import Call, Refusal, Run
from loopcert.importers.onnx.graph import MOST_NODES, Graph, Node
from loopcert.importers.onnx.operators import READERS, unknown
from loopcert.importers.onnx.patterns import Patterns
from loopcert.importers.operators.values import Value, require_within_limits
from loopcert.importers.tensors import Tensor


class Misfit(Refusal):
    """An operator cannot take operands of these shapes."""


def evaluate(graph: Graph, wanted: Sequence[str], given: Mapping[str, Value], run: Run) -> list[Value]:
    """The `wanted` values, from only the operators that they need.

    A refusal is passed along as a value, since a later operator may turn out to end a pattern that holds its cause.
    """
    values: dict[str, Value | InputError] = {**given, **graph.constants}
    patterns = Patterns(graph, values, run.notes)
    elements = 0
    run.operators += 1
    for node in graph.needed(wanted):
        run.operators += 1
        if run.operators > MOST_NODES:
            raise InputError(f"The model takes more than the limit of {MOST_NODES:,} operators to run.")
        with np.errstate(all="ignore"):
            function = None if run.model is None else patterns.match(node)
            results = _results(node, values, run) if function is None else [function]
        values.update(zip(node.outputs, results, strict=False))
        elements += sum(result.size for result in results if not isinstance(result, InputError))
        require_within_limits([elements])
    outputs = []
    for name in wanted:
        if isinstance(value := values[name], InputError):
            raise value
        outputs.append(value)
    return outputs


def _results(node: Node, values: Mapping[str, Value | InputError], run: Run) -> Sequence[Value | InputError]:
    """One for each output."""
    sources = {}
    for name in node.sources:
        if isinstance(value := values[name], InputError):
            return [value] * len(node.outputs)
        sources[name] = value
    try:
        made = _operate(node, sources, run)
    except InputError as refusal:
        return [refusal] * len(node.outputs)
    surplus = Refusal(f"The operator {node} is not supported: one of its optional outputs is used.")
    return [*made, *[surplus] * (len(node.outputs) - len(made))]


def _operate(node: Node, sources: Mapping[str, Value], run: Run) -> list[Value]:
    def inner(graph: Graph, inputs: Sequence[Value]) -> list[Value]:
        given = {port.name: value for port, value in zip(graph.inputs, inputs, strict=True)}
        return evaluate(graph, [port.name for port in graph.outputs], {**sources, **given}, run)

    if node.kind not in READERS:
        raise unknown(node)
    call = Call(node, [sources.get(name) for name in node.inputs], run, inner)
    call.ignore("consumed_inputs")
    try:
        result = READERS[node.kind](call)
    except Refusal:
        raise
    except InputError as refusal:
        raise InputError(f"In the operator {node}: {refusal}") from None
    except (ValueError, IndexError, TypeError, ArithmeticError):
        shapes = ", ".join(str(value.shape) for value in call.operands if value is not None)
        raise Misfit(f"The operator {node} does not fit its attributes and its inputs, of shapes {shapes}.") from None
    if unasked := sorted(node.attributes.keys() - call.asked):
        raise call.refusal(f"its attribute {unasked[0]} is not known")
    results = result if isinstance(result, list) else [result]
    return [value if isinstance(value, Tensor) else np.asarray(value) for value in results]
