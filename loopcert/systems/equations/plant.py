"""A plant given by equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.equations.lowering import Expression, Lowering, Value, Variable
from loopcert.systems.equations.syntax import parse, require_name, shortened
from loopcert.systems.graphs import block_pattern
from loopcert.systems.matrices import Array, Matrix, as_array, as_names

METHODS = {"euler": "Euler", "rk4": "RK4"}
MAX_CHARACTERS = 1_000_000
"""The most text in all expressions together."""
MAX_STEPS = 20_000
"""The most operations in one step of the plant, with every stage and substep counted."""
MAX_SUBSTEPS = 100


@dataclass(frozen=True, eq=False)
class Equations:
    """What a plant file holds; docs/formats.md describes the keys. Building one checks it."""

    states: Sequence[str]
    inputs: Sequence[str]
    next: Mapping[str, str] | None = None
    derivative: Mapping[str, str] | None = None
    outputs: Sequence[str] | None = None
    angles: Sequence[str] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    define: Mapping[str, str] = field(default_factory=dict)
    dt: float | None = None
    method: str | None = None
    substeps: int = 1

    def __post_init__(self) -> None:
        checked: dict[str, object] = {key: _list(key, getattr(self, key)) for key in ("states", "inputs", "angles")}
        for key in ("define", "next", "derivative"):
            if (table := getattr(self, key)) is not None:
                texts = {name: _text(f"{key}.{name}", text) for name, text in _table(key, table).items()}
                checked[key] = MappingProxyType(texts)
        if self.outputs is not None:
            checked["outputs"] = tuple(_text("outputs", text) for text in _list("outputs", self.outputs))
        numbers = {name: _number(name, value) for name, value in _table("parameters", self.parameters).items()}
        checked["parameters"] = MappingProxyType(numbers)
        for key, value in checked.items():
            object.__setattr__(self, key, value)
        self._require_names()
        self._require_timing()

    def _require_names(self) -> None:
        seen: dict[str, str] = {}
        for key in ("states", "inputs", "parameters", "define"):
            for name in getattr(self, key):
                if require_name(key, name) in seen:
                    raise InputError(f"The name {name} stands in {seen[name]} and again in {key}; choose another.")
                seen[name] = key
        if not self.states or not self.inputs or self.outputs == ():
            raise InputError("states, inputs and outputs must each have at least one entry.")
        if (self.next is None) == (self.derivative is None):
            raise InputError("Give either next, for a discrete map, or derivative; not both and not neither.")
        key, table = self.dynamics
        for place, names in ((key, table), ("angles", self.angles)):
            if strays := [name for name in names if not isinstance(name, str) or seen.get(name) != "states"]:
                listed = shortened(", ".join(self.states))
                raise InputError(f"{place} names {shortened(str(strays[0]))}, which is no state; those are {listed}.")
        if missing := [name for name in self.states if name not in table]:
            raise InputError(f"{key} has no expression for the state {missing[0]}; each state needs one.")
        if sum(map(len, [*table.values(), *self.define.values(), *(self.outputs or ())])) > MAX_CHARACTERS:
            raise InputError(f"The equations pass the limit of {MAX_CHARACTERS:,} characters in all.")

    def _require_timing(self) -> None:
        if self.dt is not None:
            if (
                isinstance(self.dt, bool)
                or not isinstance(self.dt, int | float | np.floating)
                or not 0 < self.dt < 1e300
            ):
                raise InputError(f"dt must be one positive number, got {shortened(repr(self.dt))}.")
            object.__setattr__(self, "dt", float(self.dt))
        if type(self.substeps) is not int or not 1 <= self.substeps <= MAX_SUBSTEPS:
            raise InputError(f"substeps must be a whole number from 1 to {MAX_SUBSTEPS}.")
        if self.derivative is None:
            if self.method is not None or self.substeps != 1:
                raise InputError("method and substeps belong to a derivative; next is a discrete map already.")
            return
        if self.dt is None:
            raise InputError("A derivative needs the sampling period dt.")
        if not isinstance(self.method, str) or self.method.lower() not in METHODS:
            raise InputError(f'A derivative needs method = "euler" or "rk4", got {shortened(repr(self.method))}.')
        object.__setattr__(self, "method", self.method.lower())

    @property
    def dynamics(self) -> tuple[str, Mapping[str, str]]:
        """The key `next` or `derivative`, and its table."""
        return ("derivative", self.derivative or {}) if self.next is None else ("next", self.next)


@dataclass(frozen=True, eq=False)
class NonlinearPlant:
    """x(t+1) = f(x, u), y = g(x). With a derivative, f is its Euler or RK4 map with u held over the period.

    `load_plant` and `Plant.from_function` make one.
    """

    equations: Equations
    nodes: int = 1
    node_names: Sequence[str] | None = None
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.nodes < 1 or self.states % self.nodes or self.inputs % self.nodes:
            raise InputError(f"The plant's states and inputs cannot be shared equally among {self.nodes} nodes.")
        object.__setattr__(self, "node_names", as_names("node_names", self.node_names, self.nodes))
        self.output_circuit()
        self.circuit()

    @property
    def states(self) -> int:
        """The length of x."""
        return len(self.equations.states)

    @property
    def inputs(self) -> int:
        """The length of u."""
        return len(self.equations.inputs)

    @property
    def outputs(self) -> int:
        """The length of y."""
        return len(self.equations.outputs or self.equations.states)

    @property
    def state_names(self) -> Sequence[str]:
        """The names of the entries of x."""
        return self.equations.states

    @property
    def dt(self) -> float | None:
        """The sampling period, if known."""
        return self.equations.dt

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are said to count modulo 2π. A proof that uses this also proves it."""
        return tuple(index for index, name in enumerate(self.equations.states) if name in self.equations.angles)

    @property
    def discretisation(self) -> str | None:
        """The map that stands for the flow, in words; `None` if the equations are discrete."""
        equations = self.equations
        if equations.method is None:
            return None
        parts = f" in {equations.substeps} substeps" if equations.substeps > 1 else ""
        return f"the {METHODS[equations.method]} map of period {equations.dt:g}{parts}"

    def adjacency(self) -> Matrix:
        """The sparse 0/1 matrix with entry (i, j) set if node j acts on node i."""
        x, u = np.random.default_rng(0).uniform(0.1, 0.2, (2, max(self.states, self.inputs)))
        with np.errstate(all="ignore"):
            slopes = self.circuit().jacobian("x", x=x[: self.states], u=u[: self.inputs])
        links = block_pattern(slopes[:, : self.states], self.nodes) + block_pattern(
            slopes[:, self.states :], self.nodes
        )
        return (links > 0).astype(float)

    def measure(self, x: Array) -> Array:
        """y for each row of x."""
        return self.output_circuit().evaluate(x=x)["y"]

    def step(self, x: Array, u: Array) -> Array:
        """x(t+1) for each row of x and u."""
        return self.circuit().evaluate(x=x, u=u)["x"]

    def output_circuit(self) -> Circuit:
        """From x to y."""
        return self._output_circuit

    def circuit(self) -> Circuit:
        """From x and u to the next x."""
        return self._circuit

    @cached_property
    def _constants(self) -> dict[str, float]:
        """The parameters, and the period unless its name is taken."""
        equations = self.equations
        taken = {*equations.states, *equations.inputs, *equations.define}
        period = {} if equations.dt is None or "dt" in taken else {"dt": equations.dt}
        return period | dict(equations.parameters)

    @cached_property
    def _definitions(self) -> dict[str, Expression]:
        """Each may use those before it."""
        equations, definitions = self.equations, {}
        known = dict.fromkeys([*equations.states, *equations.inputs, *self._constants])
        for name, text in equations.define.items():
            definitions[name] = Expression(f"define.{name}", parse(f"define.{name}", text, known))
            known[name] = None
        return definitions

    def _parsed(self, texts: Mapping[str, str]) -> list[Expression]:
        known = dict.fromkeys([*self.equations.states, *self.equations.inputs, *self._constants, *self._definitions])
        return [Expression(place, parse(place, text, known)) for place, text in texts.items()]

    def _lowered(self, wanted: list[Expression], output: str, **names: Sequence[str]) -> Circuit:
        builder = Builder(**{key: len(entries) for key, entries in names.items()})
        values: dict[str, Value] = dict(self._constants)
        for signal, entries in zip(builder.inputs, names.values(), strict=True):
            values |= {name: Variable(builder.pick(signal, slice(k, k + 1))) for k, name in enumerate(entries)}
        signals = Lowering(builder, values).signals(wanted, self._definitions)
        return builder.finish(**{output: builder.stack(signals)})

    @cached_property
    def _output_circuit(self) -> Circuit:
        equations = self.equations
        if equations.outputs is None:
            builder = Builder(x=self.states)
            return builder.finish(y=builder.inputs[0])
        wanted = self._parsed({f"output {k}": text for k, text in enumerate(equations.outputs, 1)})
        from_input = set(equations.inputs)
        for name, expression in self._definitions.items():
            if expression.names & from_input:
                from_input.add(name)
        for expression in wanted:
            if used := expression.names & from_input:
                raise InputError(f"{expression.place} depends on an input through {min(used)}; expected states alone.")
        return self._lowered(wanted, "y", x=equations.states)

    @cached_property
    def _circuit(self) -> Circuit:
        equations, (key, table) = self.equations, self.equations.dynamics
        wanted = self._parsed({f"{key}.{name}": table[name] for name in equations.states})
        circuit = self._lowered(wanted, "x", x=equations.states, u=equations.inputs)
        steps = len(circuit.steps) * equations.substeps * (4 if equations.method == "rk4" else 1)
        if steps > MAX_STEPS:
            raise InputError(f"One step of the plant takes {steps:,} operations; the limit is {MAX_STEPS:,}.")
        if equations.method is None or equations.dt is None:
            return circuit
        return integrated(circuit, equations.method, equations.dt, equations.substeps)


def integrated(derivative: Circuit, method: str, period: float, substeps: int) -> Circuit:
    """The Euler or RK4 map of a circuit from x and u to dx/dt."""
    builder = Builder(x=derivative.size("x"), u=derivative.size("u"))
    x, u = builder.inputs
    eye, h = np.eye(derivative.size("x")), period / substeps

    def rate(at: Signal) -> Signal:
        return builder.include(derivative, x=at, u=u)["x"]

    for _ in range(substeps):
        k1 = rate(x)
        if method == "euler":
            x = builder.affine((eye, x), (h * eye, k1))
            continue
        k2 = rate(builder.affine((eye, x), (h / 2 * eye, k1)))
        k3 = rate(builder.affine((eye, x), (h / 2 * eye, k2)))
        k4 = rate(builder.affine((eye, x), (h * eye, k3)))
        x = builder.affine((eye, x), (h / 6 * eye, k1), (h / 3 * eye, k2), (h / 3 * eye, k3), (h / 6 * eye, k4))
    return builder.finish(x=x)


def _list(key: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple):
        raise InputError(f'{key} must be a list, as in {key} = ["a", "b"].')
    return tuple(value)


def _table(key: str, value: object) -> Mapping[str, object]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"{key} must be a table with one entry a name.")
    return value


def _text(place: str, value: object) -> str:
    """A number stands for itself."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{shortened(place)} must be an expression in quotes, got {shortened(repr(value))}.")
    return value if isinstance(value, str) else repr(_number(place, value))


def _number(name: str, value: object) -> float:
    number = as_array(f"The parameter {shortened(name)}", value)  # type: ignore[arg-type]
    if isinstance(value, bool) or number.shape != ():
        raise InputError(f"The parameter {shortened(name)} must be one number.")
    return float(number)
