"""What an operator is given: its node and operands, and the run that it is part of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.onnx.graph import Attribute, Graph, Node
from loopcert.importers.operators.values import Value, placed
from loopcert.importers.tensors import Model, Tensor
from loopcert.systems.matrices import Array

_WITHOUT_IS_TEST = 7
"""The first opset in which Dropout and BatchNormalization have no such attribute."""


class SamplesMix(Exception):
    """What was taken for a batch is not one."""


class Refusal(InputError):
    """A refusal that names its operator."""


@dataclass
class Run:
    """One pass through a graph: on numbers, or with a `model` on the tensors of the first of `samples` samples."""

    model: Model | None = None
    samples: int = 1
    notes: list[str] = field(default_factory=list)
    restarted: list[Node] = field(default_factory=list)
    """The recurrent operators whose state starts from a constant in each call of the file."""
    takes_tail: bool = False
    """Whether a slice asked for more last elements than there were, as one that keeps a window of a sequence does."""
    operators: int = 0


@dataclass
class Call:
    """An operator must ask for every attribute that it understands, since any other is refused."""

    node: Node
    operands: Sequence[Value | None]
    run: Run
    evaluate: Callable[[Graph, Sequence[Value]], list[Value]]
    """The outputs of one of the node's own graphs, from its inputs."""
    asked: set[str] = field(default_factory=set)

    def __getitem__(self, place: int) -> Value:
        value = self.optional(place)
        if value is None:
            raise Refusal(f"The operator {self.node} lacks its input {place}.")
        return value

    def optional(self, place: int) -> Value | None:
        return self.operands[place] if place < len(self.operands) else None

    @property
    def values(self) -> list[Value]:
        return [self[place] for place in range(len(self.operands))]

    def fixed(self, place: int) -> Array:
        """An operand that must be a constant."""
        value = self[place]
        if isinstance(value, Tensor):
            raise self.refusal(f"its input {self.node.inputs[place]!r} must be a constant, but depends on y")
        return value

    def attribute(self, name: str) -> "Attribute | None":
        self.asked.add(name)
        return self.node.attributes.get(name)

    def array(self, name: str, place: int | None = None) -> Array | None:
        """Numbers that are an attribute, or in later opsets the operand at `place`."""
        value = self.attribute(name)
        if value is None:
            return None if place is None or self.optional(place) is None else self.fixed(place)
        if not isinstance(value, np.ndarray):
            raise self.refusal(f"its attribute {name} does not hold numbers")
        return value

    def integers(self, name: str, place: int | None = None) -> tuple[int, ...]:
        value = self.array(name, place)
        return () if value is None else tuple(int(entry) for entry in value.ravel())

    def integer(self, name: str, default: int = 0) -> int:
        value = self.array(name)
        return default if value is None else int(value.item())

    def number(self, name: str, default: float) -> float:
        """Attributes have single precision, and so have their defaults."""
        value = self.array(name)
        return float(np.float32(default) if value is None else value.item())

    def choice(self, name: str, *allowed: str) -> str:
        """The first of the `allowed` is the default."""
        value = self.attribute(name)
        if value is not None and not (isinstance(value, str) and value in allowed):
            raise self.refusal(f"it has {name} = {value!r}; expected {' or '.join(allowed)}")
        return allowed[0] if value is None else str(value)

    def is_training(self) -> bool:
        """Whether the attribute `is_test` of old opsets leaves the operator in training mode, as it does by default."""
        return not self.integer("is_test", int(self.node.opset >= _WITHOUT_IS_TEST))

    def graph(self, name: str) -> Graph:
        value = self.attribute(name)
        if not isinstance(value, Graph):
            raise self.refusal(f"it has no graph {name}")
        return value

    def ignore(self, *names: str) -> None:
        """Accept attributes that have no effect on the result."""
        self.asked.update(names)

    def refusal(self, cause: str) -> InputError:
        return Refusal(f"The operator {self.node} is not supported: {cause}.")

    def carried(self, start: Array, where: Array) -> tuple[Tensor, Callable[[Tensor], None]]:
        """A state in place of the elements `where` of a constant, and the function that takes its next value."""
        model = self.run.model
        assert model is not None
        self.run.restarted.append(self.node)
        offset = start[where]
        state = model.state(offset.shape)
        if not offset.any():
            return placed(state, where), lambda value: model.keep(state, value)
        self.run.notes.append(f"The memory holds the state of {self.node} less the initial value in the file.")
        return placed(state + offset, where), lambda value: model.keep(state, value - offset)


Operator: TypeAlias = Callable[[Call], Value | list[Value]]
