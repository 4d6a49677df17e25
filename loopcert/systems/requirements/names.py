"""The names by which requirements speak of a loop."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from loopcert.errors import InputError
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.equations.syntax import require_name
from loopcert.systems.loops import AnyLoop, Loop


@dataclass(frozen=True)
class Names:
    """Those of the plant's `states` and `inputs`, and of the `others` that a condition may use."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    others: tuple[str, ...] = ()

    @classmethod
    def of(cls, loop: AnyLoop) -> "Names":
        """A plant of equations has its own. On a graph they end in the node's label, so that theta[3] is theta_3.

        Any other plant has the inputs u0, u1, …, and the states x0, x1, … unless it has labels that can serve.
        """
        plant = loop.plant if isinstance(loop, Loop) else None
        if isinstance(plant, NonlinearPlant):
            return cls._of_equations(plant)
        inputs, labels = tuple(f"u{k}" for k in range(0 if plant is None else plant.inputs)), loop.state_names or ()
        if labels and _are_names([*map(_as_name, labels), *inputs]):
            return cls(tuple(map(_as_name, labels)), inputs)
        stem = "state" if any(re.fullmatch(r"x\d+", _as_name(label)) for label in labels) else "x"
        return cls(tuple(f"{stem}{k}" for k in range(loop.plant_states)), inputs)

    @classmethod
    def _of_equations(cls, plant: NonlinearPlant) -> "Names":
        equations = plant.equations
        if equations.graph is None:
            return cls(tuple(equations.states), tuple(equations.inputs), tuple(plant.known_names))
        nodes = [_as_name(str(label)) for label in plant.node_names or range(plant.nodes)]
        if not _are_names([f"{name}_{node}" for node in nodes for name in (*equations.states, *equations.inputs)]):
            nodes = [f"at{k}" for k in range(plant.nodes)]  # A bare position could be taken for another node's label.
        states = tuple(f"{name}_{node}" for node in nodes for name in equations.states)
        inputs = tuple(f"{name}_{node}" for node in nodes for name in equations.inputs)
        if clashes := sorted(set(equations.parameters).intersection(states + inputs)):
            raise InputError(f"In requirements, {clashes[0]} is a node's own state or input; rename that parameter.")
        return cls(states, inputs, tuple(equations.parameters))

    @property
    def signals(self) -> tuple[str, ...]:
        """The states and then the inputs: all that an answer gives bounds for."""
        return self.states + self.inputs


def _as_name(label: str) -> str:
    """With underscores for what only separates. Any other sign stays, as -p must not become p."""
    return "_".join(re.sub(r"[\[\](),.]", " ", label).split())


def _are_names(names: Sequence[str]) -> bool:
    """Whether expressions can use them all, and tell them apart."""
    try:
        return len({require_name("states", name) for name in names}) == len(names)
    except InputError:
        return False
