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
        """A plant of equations has its own. On a graph they end in the node's number, as theta_0 does.

        Any other plant has the inputs u0, u1, …, and the states x0, x1, … unless it has labels that can serve.
        """
        plant = loop.plant if isinstance(loop, Loop) else None
        if isinstance(plant, NonlinearPlant):
            equations = plant.equations
            if equations.graph is None:
                return cls(tuple(equations.states), tuple(equations.inputs), tuple(plant.known_names))
            states = tuple(f"{name}_{node}" for node in range(plant.nodes) for name in equations.states)
            inputs = tuple(f"{name}_{node}" for node in range(plant.nodes) for name in equations.inputs)
            return cls(states, inputs, tuple(name for name in equations.parameters if name not in states + inputs))
        inputs = tuple(f"u{k}" for k in range(0 if plant is None else plant.inputs))
        numbered = tuple(f"x{k}" for k in range(loop.plant_states))
        return cls(_from_labels(loop.state_names or (), inputs) or numbered, inputs)

    @property
    def signals(self) -> tuple[str, ...]:
        """The states and then the inputs: all that an answer gives bounds for."""
        return self.states + self.inputs


def _from_labels(labels: Sequence[str], inputs: Sequence[str]) -> tuple[str, ...]:
    """The labels with underscores for spaces and brackets, if they are then distinct names; else none."""
    try:
        names = tuple(require_name("states", re.sub(r"[ \[]", "_", label).replace("]", "")) for label in labels)
    except InputError:
        return ()
    return names if len(set(names).difference(inputs)) == len(names) else ()
