"""A plant given by equations."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.circuit import Affine, Builder, Circuit, Pick
from loopcert.systems.equations.description import FLOW, MAPS, Equations, Parameter
from loopcert.systems.equations.lowering import MAX_STEPS, MAX_VALUES, lowered, names_needed
from loopcert.systems.equations.network import lowered_on_graph, names_at_ends, parsed_links, switched_off
from loopcert.systems.equations.ranges import Range
from loopcert.systems.equations.syntax import Expression, parse, shortened
from loopcert.systems.flow import MOST_FLOW_STATES, Flow
from loopcert.systems.graphs import block_pattern
from loopcert.systems.integration import PRECISE, euler, runge_kutta
from loopcert.systems.matrices import Array, Matrix, as_names, identity


class Source(Protocol):
    """The Python functions from which a plant was traced."""

    def compare(self, parameters: Mapping[str, Parameter], states: Array, inputs: Array) -> None:
        """See `NonlinearPlant.compare_with_source`."""


@dataclass(frozen=True, eq=False)
class NonlinearPlant:
    """x(t+1) = f(x, u), y = g(x). With a derivative, f is its flow with u held over the period, or a map for that.

    `load_plant`, `Plant.from_function` and `Plant.on_graph` make one. On a graph, x, u and y are stacked node by node.
    """

    equations: Equations
    nodes: int = 1
    node_names: Sequence[str] | None = None
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    source: Source | None = field(default=None, kw_only=True, repr=False)
    """The Python functions from which it was traced. They are not saved with it."""

    def __post_init__(self) -> None:
        if (graph := self.equations.graph) is not None:
            if self.nodes not in (1, graph.nodes):
                raise InputError(f"The plant's graph has {graph.nodes:,} nodes, and not {self.nodes:,}.")
            object.__setattr__(self, "nodes", graph.nodes)
        if self.nodes < 1 or self.states % self.nodes or self.inputs % self.nodes:
            raise InputError(f"The plant's states and inputs cannot be shared equally among {self.nodes} nodes.")
        object.__setattr__(self, "node_names", as_names("node_names", self.node_names, self.nodes))
        if self.equations.method == FLOW and self.states > MOST_FLOW_STATES:
            raise InputError(
                f"The flow couples every state with every other, and so takes up to {MOST_FLOW_STATES} states; this "
                f'plant has {self.states:,}. With method = "rk4" the answers are about that map, at any size.'
            )
        if self.dt == 0 and graph is not None and len(graph.removed):
            raise InputError("A failed node is set to zero at a sample, and with dt = 0 there is none; leave it out.")
        self.output_circuit()
        self.circuit()

    @property
    def _copies(self) -> int:
        """How many times the equations stand in the plant."""
        return 1 if self.equations.graph is None else self.nodes

    @property
    def states(self) -> int:
        """The length of x."""
        return self._copies * len(self.equations.states)

    @property
    def inputs(self) -> int:
        """The length of u."""
        return self._copies * len(self.equations.inputs)

    @property
    def outputs(self) -> int:
        """The length of y."""
        return self._copies * len(self.equations.outputs or self.equations.states)

    @cached_property
    def state_names(self) -> Sequence[str]:
        """The names of the entries of x."""
        if self.equations.graph is None:
            return self.equations.states
        return tuple(
            f"{name}[{node}]" for node in self.node_names or range(self.nodes) for name in self.equations.states
        )

    @property
    def dt(self) -> float | None:
        """The sampling period, if known. It is 0 under continuous feedback."""
        return self.equations.dt

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are said to count modulo 2π. A proof that uses this also proves it."""
        is_angle = [name in self.equations.angles for name in self.equations.states]
        return tuple(np.flatnonzero(np.tile(is_angle, self._copies)).tolist())

    @property
    def discretisation(self) -> str | None:
        """The map that stands for the flow, in words; `None` if the equations are discrete, or no map does."""
        equations = self.equations
        if equations.method not in MAPS:
            return None
        parts = f" in {equations.substeps} substeps" if equations.substeps > 1 else ""
        return f"the {MAPS[equations.method]} map of period {equations.dt:g}{parts}"

    @cached_property
    def flow(self) -> Flow | None:
        """The differential equation, if the plant is that and not a map."""
        return self.open_flow(None) if self.equations.method == FLOW else None

    def open_flow(self, parameters: Sequence[str] | None) -> Flow:
        """The same, with one more input p if there are `parameters` for it."""
        derivative = self._lowered_dynamics() if parameters is None else self._lowered_dynamics(p=parameters)
        graph, is_removed = self.equations.graph, None
        if graph is not None and len(graph.removed):
            is_removed = np.repeat(np.isin(np.arange(self.nodes), graph.removed), len(self.equations.states))
        return Flow(self._without_removed(derivative), self.dt or 0.0, is_removed)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """(low, high) for each uncertain parameter."""
        return {name: value for name, value in self.equations.parameters.items() if isinstance(value, tuple)}

    @property
    def constants(self) -> dict[str, tuple[float, float]]:
        """The same for those that do not vary in time."""
        return {name: ends for name, ends in self.ranges.items() if name not in self.equations.varying}

    @cached_property
    def ignored_inputs(self) -> tuple[str, ...]:
        """The names of the inputs on which the next state does not depend; on a graph, at no node."""
        is_read = _entries_read(self.circuit(), "u").reshape(self._copies, -1)
        return tuple(name for k, name in enumerate(self.equations.inputs) if not is_read[:, k].any())

    def compare_with_source(self, states: ArrayLike, inputs: ArrayLike) -> None:
        """Raise `InputError` if the functions of a traced plant differ from its equations at one of these points.

        Both arrays have one sample a row. Uncertain parameters are tried at their middles and at their ends. If a
        function has changed since it was traced, as when a global has a new value, there is only a warning.
        """
        if self.source is None:
            return
        states = _rows("states", states, self.states)
        inputs = _rows("inputs", inputs, self.inputs)
        if len(states) != len(inputs):
            raise InputError(f"There are {len(states)} rows of states and {len(inputs)} of inputs; expected as many.")
        self.source.compare(self.equations.parameters, states, inputs)

    def with_parameters(
        self, values: Mapping[str, float | tuple[float, float]], *, varying: Sequence[str] = ()
    ) -> "NonlinearPlant":
        """The plant with other values or ranges for some parameters. Those `varying` may change in each step."""
        equations = self.equations
        if unknown := [name for name in values if name not in equations.parameters]:
            raise InputError(
                f"The plant has no parameter {unknown[0]}; it has {', '.join(equations.parameters) or 'none'}."
            )
        still_varying = [name for name in equations.varying if name not in values]
        changed = replace(equations, parameters={**equations.parameters, **values}, varying=[*still_varying, *varying])
        return replace(self, equations=changed)

    def failed(
        self, links: Collection[Sequence[int]], unactuated: Collection[int], removed: Collection[int]
    ) -> "NonlinearPlant":
        """The plant without these links (from, to), with no input at some nodes, and with the states of some at 0."""
        equations = self.equations
        if not (links or unactuated or removed):
            return self
        if equations.graph is None:
            raise InputError(
                "Equations with no graph have no node or coupling to lose; write them for a node and a link, or fail "
                "only the controller's links."
            )
        return replace(self, equations=replace(equations, graph=equations.graph.failed(links, unactuated, removed)))

    @cached_property
    def nominal(self) -> "NonlinearPlant":
        """The plant with each uncertain parameter at its middle. `step` and `measure` are those of this one."""
        middles = {name: low / 2 + high / 2 for name, (low, high) in self.ranges.items()}
        return self.with_parameters(middles) if middles else self

    def adjacency(self) -> Matrix:
        """The sparse 0/1 matrix with entry (i, j) set if node j acts on node i."""
        if self.equations.graph is not None:
            return self.equations.graph.adjacency()
        x, u = np.random.default_rng(0).uniform(0.1, 0.2, (2, max(self.states, self.inputs)))
        with np.errstate(all="ignore"):
            slopes = self.circuit().jacobian("x", x=x[: self.states], u=u[: self.inputs])
        A, B = np.hsplit(slopes, [self.states])
        return (block_pattern(A, self.nodes) + block_pattern(B, self.nodes) > 0).astype(float)

    def measure(self, x: ArrayLike) -> Array:
        """y for one x, or for each row of x."""
        y = self.nominal.output_circuit().evaluate(x=_rows("x", x, self.states))["y"]
        return y if np.ndim(x) == 2 else y[0]

    def step(self, x: ArrayLike, u: ArrayLike) -> Array:
        """x(t+1) for one x and u, or for each row of them."""
        states, inputs = _rows("x", x, self.states), _rows("u", u, self.inputs)
        if self.dt == 0:
            raise InputError("With dt = 0 the plant has no step; simulate its loop, and give simulate a dt.")
        if (flow := self.nominal.flow) is None:
            following = self.nominal.circuit().evaluate(x=states, u=inputs)["x"]
        else:
            states, inputs = (
                np.repeat(rows, max(len(states), len(inputs)) // len(rows), 0) for rows in (states, inputs)
            )
            (following,), fastest = flow.path(states, inputs, accuracy=PRECISE)
            warn_of_breakdown(self.state_names, fastest)
        return following if np.ndim(x) == 2 else following[0]

    def output_circuit(self) -> Circuit:
        """From x to y."""
        return self._output_circuit

    def circuit(self) -> Circuit:
        """From x and u to the next x. For a flow it is only an approximation, which no proof uses."""
        return self._circuit

    def open_outputs(self, parameters: Sequence[str]) -> Circuit:
        """The output circuit with one more input p for these parameters."""
        return self._lowered_outputs(p=parameters)

    def open_step(self, parameters: Sequence[str]) -> Circuit:
        """The same for the step of a plant that is a map."""
        return self._lowered_step(p=parameters)

    @property
    def known_names(self) -> list[str]:
        """The parameters, the period and the definitions: what an expression may name beside states and inputs."""
        return [*self._numbers, *self._definitions]

    def lowered(self, wanted: list[Expression], parameters: Sequence[str]) -> Circuit:
        """From x, u and these parameters p to the "values" of some expressions. The plant must have no graph."""
        return self._lowered(wanted, "values", x=self.equations.states, u=self.equations.inputs, p=parameters)

    @property
    def _variables(self) -> list[str]:
        """The names, other than definitions, whose values differ from step to step or from node to node."""
        equations = self.equations
        by_node = () if equations.graph is None else equations.graph.node_parameters
        return [*equations.states, *equations.inputs, *equations.link, *by_node]

    @cached_property
    def _numbers(self) -> dict[str, float | Range]:
        """The parameters, and the period unless its name is taken."""
        equations = self.equations
        taken = {*self._variables, *equations.define}
        if equations.graph is not None:
            taken.update(equations.graph.link_parameters)
        numbers: dict[str, float | Range] = {} if equations.dt is None or "dt" in taken else {"dt": equations.dt}
        for name, value in equations.parameters.items():
            low, high = value if isinstance(value, tuple) else (value, value)
            numbers[name] = low if low == high else Range(low, high, name in equations.varying)
        return numbers

    @cached_property
    def _definitions(self) -> dict[str, Expression]:
        """Each may use those before it."""
        equations, definitions = self.equations, {}
        known = dict.fromkeys([*self._variables, *self._numbers])
        for name, text in equations.define.items():
            traced = re.fullmatch(r"_line(\d+)_\d+", name)
            definitions[name] = parse(f"line {traced[1]} of the function" if traced else f"define.{name}", text, known)
            known[name] = None
        return definitions

    @cached_property
    def _links(self) -> dict[str, Expression]:
        graph = self.equations.graph
        return {} if graph is None else parsed_links(self.equations, graph, self._numbers, self._definitions)

    def _parsed(self, texts: Mapping[str, str]) -> list[Expression]:
        known = dict.fromkeys([*self._variables, *self._numbers, *self._definitions])
        return [parse(place, text, known) for place, text in texts.items()]

    def _lowered(self, wanted: list[Expression], output: str, **names: Sequence[str]) -> Circuit:
        if (graph := self.equations.graph) is not None:
            return lowered_on_graph(graph, wanted, output, self._numbers, self._definitions, self._links, names)
        return lowered(wanted, output, self._numbers, self._definitions, names)

    @cached_property
    def _output_circuit(self) -> Circuit:
        return self._lowered_outputs()

    @cached_property
    def _circuit(self) -> Circuit:
        if self.flow is None:
            return self._lowered_step()
        return self.flow.approximation(self.equations.substeps) if self.dt else self.flow.euler_map(1.0)

    def _lowered_outputs(self, **further: Sequence[str]) -> Circuit:
        equations = self.equations
        if equations.outputs is None:
            builder = Builder(x=self.states, **{key: len(names) for key, names in further.items()})
            return builder.finish(y=builder.inputs[0])
        wanted = self._parsed({f"output {k}": text for k, text in enumerate(equations.outputs, 1)})
        from_input = set(equations.inputs)
        if equations.graph is not None:
            for name, link in self._links.items():
                read = names_needed(names_at_ends(link, equations.graph, self._numbers), self._definitions)
                if not read.isdisjoint(equations.inputs):
                    from_input.add(name)
        for name, expression in self._definitions.items():
            if expression.names & from_input:
                from_input.add(name)
        for expression in wanted:
            if used := expression.names & from_input:
                raise InputError(f"{expression.place} depends on an input through {min(used)}; expected states alone.")
        return self._lowered(wanted, "y", x=equations.states, **further)

    def _lowered_dynamics(self, **further: Sequence[str]) -> Circuit:
        """The expressions of `next` or of `derivative`."""
        equations, (key, table) = self.equations, self.equations.dynamics
        wanted = self._parsed({f"{key}.{name}": table[name] for name in equations.states})
        circuit = self._lowered(wanted, "x", x=equations.states, u=equations.inputs, **further)
        stages = equations.substeps * (1 if equations.method in (None, "euler") else 4)
        if (steps := stages * len(circuit.steps)) > MAX_STEPS:
            raise InputError(f"One step of the plant takes {steps:,} operations; the limit is {MAX_STEPS:,}.")
        if (values := stages * sum(circuit.sizes)) > MAX_VALUES:
            raise InputError(f"One step of the plant makes {values:,} values; the limit is {MAX_VALUES:,}.")
        return circuit

    def _lowered_step(self, **further: Sequence[str]) -> Circuit:
        circuit, method, substeps = self._lowered_dynamics(**further), self.equations.method, self.equations.substeps
        if method == "rk4" and self.dt:
            circuit = runge_kutta(circuit, self.dt, substeps)
        elif method == "euler" and self.dt:
            circuit = euler(circuit, [self.dt / substeps * identity(self.states)] * substeps)
        return self._without_removed(circuit)

    def _without_removed(self, circuit: Circuit) -> Circuit:
        """The same circuit, with a result of zero at the nodes that have failed."""
        graph = self.equations.graph
        if graph is None or not len(graph.removed):
            return circuit
        builder = Builder.with_inputs_of(circuit)
        result = builder.include(circuit, **dict(zip(circuit.inputs, builder.inputs, strict=True)))["x"]
        return builder.finish(x=switched_off(builder, result, graph.removed, self.nodes))


def warn_of_breakdown(state_names: Sequence[str], fastest: int | None) -> None:
    """Say that a simulation could not follow the state of this number, if there is one."""
    if fastest is not None:
        warnings.warn(
            f"{state_names[fastest]} changes too fast to be integrated over one period, so that simulation ends in "
            "NaN. The plant is too stiff there, escapes in finite time, or leaves the domain of its equations.",
            stacklevel=4,
        )


def warn_of_ignored_inputs(plant: NonlinearPlant) -> NonlinearPlant:
    """The same plant. Each function that makes one for the user passes it through here."""
    if plant.ignored_inputs:
        names = shortened(", ".join(plant.ignored_inputs))
        warnings.warn(f"The plant's equations do not depend on {names}, so no controller acts there.", stacklevel=3)
    return plant


def _entries_read(circuit: Circuit, name: str) -> Array:
    """Whether some path with no weight of zero leads from each entry of an input to the next x."""
    is_read = [np.zeros(size, dtype=bool) for size in circuit.sizes]
    is_read[circuit.outputs["x"]][:] = True
    for signal, step in reversed(circuit.numbered_steps()):
        if isinstance(step, Affine):
            terms = list(zip(step.sources, step.matrices, strict=True))
            for source in set(step.sources):
                first, *others = (matrix for other, matrix in terms if other == source)
                is_read[source] |= abs(sum(others, first)).T @ (1.0 * is_read[signal]) > 0
        elif isinstance(step, Pick):
            ends = np.cumsum([circuit.sizes[source] for source in step.sources])
            is_picked = np.bincount(step.index[is_read[signal]], minlength=ends[-1]) > 0
            for source, part in zip(step.sources, np.split(is_picked, ends[:-1]), strict=True):
                is_read[source] |= part
        else:
            for source in step.sources:
                is_read[source] |= is_read[signal]
    return is_read[circuit.inputs.index(name)]


def _rows(name: str, value: ArrayLike, length: int) -> Array:
    rows = np.atleast_2d(np.asarray(value, dtype=float))
    if rows.shape[1:] != (length,):
        raise InputError(f"{name} must have {length} entries, or rows of that many; got shape {np.shape(value)}.")
    return rows
