"""From the equations of a node and of a link to a sparse circuit. Each expression is lowered once for the graph."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.activations import Activation
from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.equations.constants import Constant, Numbers, entries, is_uncertain
from loopcert.systems.equations.description import Equations
from loopcert.systems.equations.graph import Graph
from loopcert.systems.equations.lowering import Lowering, Value, Variable, names_in, names_needed
from loopcert.systems.equations.syntax import Expression, parse
from loopcert.systems.matrices import Array

ENDS = {"_j": 0, "_i": 1}
"""The endings of a node's names in a link j → i, each with its column in the graph's edges."""
_PARITIES = {"sin": -1.0, "tan": -1.0, "atan": -1.0, "tanh": -1.0, "cos": 1.0, "abs": 1.0}
"""f(-h) / f(h), where that is a constant."""


def parsed_links(
    equations: Equations, graph: Graph, numbers: Collection[str], definitions: Mapping[str, Expression]
) -> dict[str, Expression]:
    """The link's expressions. At its ends they may read what a node knows before any sum over links."""
    summed = set(equations.link)
    for name, expression in definitions.items():
        if expression.names & summed:
            summed.add(name)
    own = [*equations.states, *equations.inputs, *graph.node_parameters, *definitions]
    at_ends = [name + ending for name in own if name not in summed for ending in ENDS]
    others = dict.fromkeys([*graph.link_parameters, *numbers])
    if clashes := [name for name in at_ends if name in others]:
        raise InputError(f"In a link, {clashes[0]} is {clashes[0][:-2]} at one end; give the parameter another name.")
    known = dict.fromkeys(at_ends) | others
    return {name: parse(f"link.{name}", text, known) for name, text in equations.link.items()}


def names_at_ends(expression: Expression, graph: Graph, numbers: Collection[str]) -> list[str]:
    """The names of a node that a link's expression reads at either end."""
    names = expression.names.difference(graph.link_parameters, numbers)
    return sorted({name[:-2] for name in names if name[-2:] in ENDS})


def lowered_on_graph(
    graph: Graph,
    wanted: list[Expression],
    output: str,
    numbers: Mapping[str, Constant],
    definitions: Mapping[str, Expression],
    links: Mapping[str, Expression],
    names: Mapping[str, Collection[str]],
) -> Circuit:
    """The circuit from the vectors with these `names` at each node to the `wanted`, all stacked node by node.

    The vector p, if there is one, holds parameters that all nodes and links share.
    """
    builder = Builder(**{key: len(own) * (1 if key == "p" else graph.nodes) for key, own in names.items()})
    values: dict[str, Value] = {name: Numbers(each) for name, each in graph.node_parameters.items()}
    on_links: dict[str, Value] = {}
    for signal, (key, own) in zip(builder.inputs, names.items(), strict=True):
        if key == "p":
            for k, name in enumerate(own):
                values[name] = Variable(builder.pick(signal, np.full(graph.nodes, k)))
                on_links[name] = Variable(builder.pick(signal, np.full(graph.links, k)))
            continue
        vector = switched_off(builder, signal, graph.unactuated, graph.nodes) if key == "u" else signal
        values |= {name: Variable(builder.pick(vector, slice(k, None, len(own)))) for k, name in enumerate(own)}
    nodes = Lowering(builder, {**numbers, **values}, graph.nodes)

    needed = names_needed(names_in(wanted), definitions)
    sums = {name: expression for name, expression in links.items() if name in needed}
    if graph.links:
        read = sorted({name for expression in sums.values() for name in names_at_ends(expression, graph, numbers)})
        nodes.define(read, definitions)
        across = _LinkLowering(builder, graph, {**numbers, **on_links})
        for name in read:
            across.gather(name, nodes)
        nodes.values |= {name: across.summed(expression) for name, expression in sums.items()}
    else:
        nodes.values |= dict.fromkeys(sums, 0.0)

    by_name = builder.stack(nodes.signals(wanted, definitions))
    by_node = np.arange(len(wanted) * graph.nodes).reshape(len(wanted), -1).T.ravel()
    return builder.finish(**{output: builder.pick(by_name, by_node)})


def switched_off(builder: Builder, signal: Signal, chosen: Array, nodes: int) -> Signal:
    """A vector that is stacked node by node, with zeros at the `chosen` nodes."""
    if not len(chosen):
        return signal
    is_on = np.repeat(~np.isin(np.arange(nodes), chosen), builder.sizes[signal] // nodes)
    return builder.affine((sparse.csr_array(sparse.diags_array(1.0 * is_on)), signal))


class _LinkLowering(Lowering):
    """Variables have one entry a link. Two opposite links share the neuron of an odd or even function of a difference.

    That halves the neurons, and the proof then knows that what leaves one node arrives at the other.
    """

    def __init__(self, builder: Builder, graph: Graph, numbers: Mapping[str, Value]) -> None:
        own = {name: Numbers(each) for name, each in graph.link_parameters.items()}
        super().__init__(builder, {**numbers, **own}, graph.links)
        self.graph = graph
        self._paired = np.flatnonzero(graph.opposites >= 0)
        self._twins: set[frozenset[Value]] = set()
        """Each holds one variable of a node, as read at the two ends."""
        self._odd: set[Value] = set()
        """The variables that have exactly the opposite value on the opposite link."""

    def gather(self, name: str, nodes: Lowering) -> None:
        """Make a node's value known at both ends of every link."""
        value = nodes.values[name]
        for ending, column in ENDS.items():
            index = self.graph.edges[:, column]
            if isinstance(value, Variable):
                self.values[name + ending] = Variable(self.builder.pick(value.signal, index))
            elif isinstance(value, Numbers):
                self.values[name + ending] = Numbers(value.values[index], value.factor)
            else:
                self.values[name + ending] = value
        self._twins.add(frozenset(self.values[name + ending] for ending in ENDS))

    def summed(self, expression: Expression) -> Value:
        """For each node, the sum of an expression over the links that end there."""
        graph, value = self.graph, self._value(expression, expression.tree)
        to = graph.edges[:, 1]
        if isinstance(value, Numbers | float) and not is_uncertain(value):
            totals = np.bincount(to, np.broadcast_to(entries(value), graph.links), graph.nodes)
            if not np.isfinite(totals).all():
                raise InputError(f"In {expression.place}: the sum is too large for a floating-point number.")
            return Numbers(totals)
        adder = sparse.csr_array((np.ones(graph.links), (to, np.arange(graph.links))), (graph.nodes, graph.links))
        return Variable(self.builder.affine((adder, self._signal(value))))

    def _has_parity(self, numbers: Array | float, sign: float) -> bool:
        each = np.broadcast_to(numbers, self.width)
        return np.array_equal(each[self.graph.opposites[self._paired]], sign * each[self._paired])

    def _sum(self, *terms: tuple[Array | float, Value]) -> Variable:
        def is_odd(factor: Array | float, value: Value) -> bool:
            if isinstance(value, Numbers | float):
                return self._has_parity(factor * entries(value), -1.0)
            return value in self._odd and self._has_parity(factor, 1.0)

        total = super()._sum(*terms)
        factors, values = zip(*terms, strict=True)
        is_difference = len(set(values)) == 2 and frozenset(values) in self._twins and factors == (1.0, -1.0)
        if is_difference or all(is_odd(*term) for term in terms):
            self._odd.add(total)
        return total

    def _neurons(self, place: str, functions: Activation | tuple[Activation, ...], value: Value) -> Variable:
        sign = _parity(functions) if isinstance(functions, Activation) else None
        if sign is None or value not in self._odd or not len(self._paired):
            return super()._neurons(place, functions, value)
        links, opposites = np.arange(self.width), self.graph.opposites
        has_own = opposites < links
        shared = self.builder.apply(functions, self.builder.pick(self._signal(value), links[has_own]), place=place)
        neuron = (np.cumsum(has_own) - 1)[np.where(has_own, links, opposites)]
        spread = sparse.csr_array((np.where(has_own, 1.0, sign), (links, neuron)), (self.width, has_own.sum()))
        result = Variable(self.builder.affine((spread, shared)))
        if sign < 0:
            self._odd.add(result)
        return result


def _parity(function: Activation) -> float | None:
    if function.name == "power":
        return -1.0 if function.low % 2 else 1.0
    if function.name == "saturation":
        return -1.0 if function.low == -function.high else None
    return _PARITIES.get(function.name)
