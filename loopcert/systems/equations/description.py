"""What a plant file holds, and the checks that need no parsing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.equations.graph import Graph
from loopcert.systems.equations.lowering import MAX_STEPS
from loopcert.systems.equations.syntax import require_name, shortened
from loopcert.systems.matrices import as_array, set_fields

FLOW = "flow"
MAPS = {"euler": "Euler", "rk4": "RK4"}
"""The methods that put a map in the place of the flow, with their names in a sentence."""
MAX_CHARACTERS = 1_000_000
"""The most text in all expressions together."""
MAX_NAMES = 1000
"""The most states, inputs or outputs; on a graph, of one node."""
MAX_SUBSTEPS = 100
_LISTS = ("states", "inputs", "angles", "varying")

Parameter: TypeAlias = float | tuple[float, float]
"""A value, or a range (low, high)."""


@dataclass(frozen=True, eq=False)
class Equations:
    """What a plant file holds; docs/plants.md describes the keys. Building one checks it."""

    states: Sequence[str]
    inputs: Sequence[str]
    next: Mapping[str, str] | None = None
    derivative: Mapping[str, str] | None = None
    outputs: Sequence[str] | None = None
    angles: Sequence[str] = ()
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    define: Mapping[str, str] = field(default_factory=dict)
    dt: float | None = None
    method: str | None = None
    substeps: int = 1
    varying: Sequence[str] = ()
    link: Mapping[str, str] = field(default_factory=dict)
    graph: Graph | None = None
    """With a graph, all else is about one node, and each name in `link` is a sum over the links that end there."""

    def __post_init__(self) -> None:
        checked: dict[str, object] = {key: _list(key, getattr(self, key)) for key in _LISTS}
        for key in ("define", "next", "derivative", "link"):
            if (table := getattr(self, key)) is not None:
                texts = {name: _text(f"{key}.{name}", text) for name, text in _table(key, table).items()}
                checked[key] = MappingProxyType(texts)
        if self.outputs is not None:
            checked["outputs"] = tuple(_text("outputs", text) for text in _list("outputs", self.outputs))
        numbers = {name: _parameter(name, value) for name, value in _table("parameters", self.parameters).items()}
        checked["parameters"] = MappingProxyType(numbers)
        if self.graph is not None and not isinstance(self.graph, Graph):
            checked["graph"] = Graph.from_table(self.graph)
        set_fields(self, **checked)
        self._require_names()
        self._require_timing()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """For `copy` and `multiprocessing`, which cannot take the read-only tables."""
        return Equations, tuple(dict(value) if isinstance(value, Mapping) else value for value in vars(self).values())

    def _require_names(self) -> None:
        seen: dict[str, str] = {}
        places = {key: getattr(self, key) for key in ("states", "inputs", "parameters", "define", "link")}
        if self.graph is not None:
            places |= {f"graph.{key}": getattr(self.graph, key) for key in ("node_parameters", "link_parameters")}
        elif self.link:
            raise InputError("link needs a graph, with its nodes and edges.")
        for key, own in places.items():
            for name in own:
                if require_name(key, name) in seen:
                    raise InputError(f"The name {name} stands in {seen[name]} and again in {key}; choose another.")
                seen[name] = key
        if self.graph is not None and seen.get("pi", "parameters") != "parameters":
            raise InputError(f"{seen['pi']} has the name pi, which nodes and links share as a number; choose another.")
        if not self.states or not self.inputs or self.outputs == ():
            raise InputError("states, inputs and outputs must each have at least one entry.")
        if (self.next is None) == (self.derivative is None):
            raise InputError("Give either next, for a discrete map, or derivative; not both and not neither.")
        key, table = self.dynamics
        for place, names in ((key, table), ("angles", self.angles)):
            if strays := [name for name in names if not isinstance(name, str) or seen.get(name) != "states"]:
                listed = shortened(", ".join(self.states))
                raise InputError(f"{place} names {shortened(str(strays[0]))}, which is no state; those are {listed}.")
        for name in self.varying:
            if not isinstance(name, str) or not isinstance(self.parameters.get(name), tuple):
                raise InputError(f"varying names {shortened(str(name))}, which is no parameter with a [low, high].")
        if missing := [name for name in self.states if name not in table]:
            raise InputError(f"{key} has no expression for the state {missing[0]}; each state needs one.")
        texts = [*table.values(), *self.define.values(), *self.link.values(), *(self.outputs or ())]
        if sum(map(len, texts)) > MAX_CHARACTERS:
            raise InputError(f"The equations pass the limit of {MAX_CHARACTERS:,} characters in all.")

    def _require_timing(self) -> None:
        if self.dt is not None:
            is_number = isinstance(self.dt, int | float | np.integer | np.floating) and not isinstance(self.dt, bool)
            if not is_number or not 0 <= self.dt < 1e300 or (self.dt == 0 and self.derivative is None):
                raise InputError(f"dt must be one positive number, got {shortened(repr(self.dt))}.")
            object.__setattr__(self, "dt", abs(float(self.dt)))
        is_whole = type(self.substeps) is int or isinstance(self.substeps, np.integer)
        if not is_whole or not 1 <= self.substeps <= MAX_SUBSTEPS:
            raise InputError(f"substeps must be a whole number from 1 to {MAX_SUBSTEPS}.")
        object.__setattr__(self, "substeps", int(self.substeps))
        if self.derivative is None:
            if self.method is not None or self.substeps != 1:
                raise InputError("method and substeps belong to a derivative; next is a discrete map already.")
            return
        if self.dt is None:
            raise InputError("A derivative needs the sampling period dt, or dt = 0 for continuous feedback.")
        method = FLOW if self.method is None else self.method
        if not isinstance(method, str) or method.lower() not in (FLOW, *MAPS):
            raise InputError(f'method must be "flow", "euler" or "rk4", got {shortened(repr(method))}.')
        object.__setattr__(self, "method", method.lower())
        if self.dt == 0 and (self.method != FLOW or self.substeps != 1):
            raise InputError("With dt = 0 the feedback is continuous, and has no step; leave out method and substeps.")

    @property
    def dynamics(self) -> tuple[str, Mapping[str, str]]:
        """The key `next` or `derivative`, and its table."""
        return ("derivative", self.derivative or {}) if self.next is None else ("next", self.next)


def _list(key: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple):
        raise InputError(f'{key} must be a list, as in {key} = ["a", "b"].')
    if len(value) > MAX_NAMES:
        raise InputError(f"{key} has {len(value):,} entries; the limit is {MAX_NAMES:,}.")
    return tuple(value)


def _table(key: str, value: object) -> Mapping[str, object]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"{key} must be a table with one entry a name.")
    if len(value) > MAX_STEPS:
        raise InputError(f"{key} has {len(value):,} entries; the limit is {MAX_STEPS:,}.")
    return value


def _text(place: str, value: object) -> str:
    """A number stands for itself."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{shortened(place)} must be an expression in quotes, got {shortened(repr(value))}.")
    return value if isinstance(value, str) else repr(_number(place, value))


def _parameter(name: str, value: object) -> float | tuple[float, float]:
    if not isinstance(value, list | tuple):
        return _number(name, value)
    if len(value) != 2 or (low := _number(name, value[0])) > (high := _number(name, value[1])):
        raise InputError(f"The parameter {shortened(name)} must be one number, or a range [low, high] with low ≤ high.")
    return low, high


def _number(name: str, value: object) -> float:
    if isinstance(value, str):
        raise InputError(
            f"The parameter {shortened(name)} is text; write a number without quotes, or move an expression to define."
        )
    number = as_array(f"The parameter {shortened(name)}", value)  # type: ignore[arg-type]
    if isinstance(value, bool) or number.shape != ():
        raise InputError(f"The parameter {shortened(name)} must be one number.")
    return float(number)
