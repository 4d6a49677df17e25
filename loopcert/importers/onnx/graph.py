"""An ONNX graph as plain records, and the questions that its wiring alone answers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from loopcert.systems.matrices import Array

Attribute: TypeAlias = "Array | str | tuple[str, ...] | Graph"

MOST_NODES = 30_000
"""The most operators in a file once its functions are written out, and the most that one run of it may take."""
HALVES = (10, 16)
"""The numbers of ONNX's types float16 and bfloat16."""
HALF_PRECISION = "The model uses half precision; it was read without that rounding."
RECURRENT = ("RNN", "GRU", "LSTM")
WEIGHTED = ("Gemm", "MatMul", "Einsum", "Conv", "ai.onnx.ml.LinearRegressor", "Loop", *RECURRENT)
_MOVES_FIRST_INPUT = (
    *("Identity", "Cast", "CastLike", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand"),
    *("Slice", "Split", "Gather"),
)


@dataclass(frozen=True)
class Port:
    """An input or an output. A free axis has the length `None`, and a shape that is not stated is `None`."""

    name: str
    shape: tuple[int | None, ...] | None
    is_real: bool


@dataclass(frozen=True, eq=False)
class Node:
    """One operator. The `kind` of one outside the standard set starts with its domain. An absent input is ""."""

    kind: str
    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: Mapping[str, Attribute]
    opset: int

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r}"

    @cached_property
    def sources(self) -> tuple[str, ...]:
        """Its inputs, and the values that its own graphs take from around them."""
        inner = [graph for graph in self.attributes.values() if isinstance(graph, Graph)]
        return (*filter(None, self.inputs), *(name for graph in inner for name in graph.borrowed))


@dataclass(frozen=True, eq=False)
class Graph:
    """Each node comes after those that make its inputs. Real constants are doubles."""

    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    nodes: tuple[Node, ...]
    constants: Mapping[str, Array]
    has_halves: bool = False
    """Whether the file has an input, an output or a constant of half precision."""

    @cached_property
    def makers(self) -> dict[str, Node]:
        """The node that makes each value."""
        return {name: node for node in self.nodes for name in node.outputs if name}

    @cached_property
    def borrowed(self) -> list[str]:
        """The values that it uses and does not define."""
        own = {*self.makers, *self.constants, *(port.name for port in self.inputs)}
        used = [*(name for node in self.nodes for name in node.sources), *(port.name for port in self.outputs)]
        return [name for name in used if name not in own]

    def behind(self, names: Iterable[str]) -> set[str]:
        """These values, and all that they are computed from."""
        found = set(names)
        for node in reversed(self.nodes):
            if found.intersection(node.outputs):
                found.update(node.sources)
        return found

    def needed(self, names: Iterable[str]) -> list[Node]:
        """The nodes that it takes to compute these values, in order."""
        found = self.behind(names)
        return [node for node in self.nodes if found.intersection(node.outputs)]

    def origins(self, name: str) -> set[str]:
        """The values of which this one is only a rearrangement."""
        found = {name}
        for node in reversed(self.nodes):
            if found.intersection(node.outputs) and node.kind in (*_MOVES_FIRST_INPUT, "Concat"):
                found.difference_update(node.outputs)
                found.update(node.inputs if node.kind == "Concat" else node.inputs[:1])
        return found

    def feeds(self, name: str, other: str) -> bool:
        """Whether `other` is computed from the operators that make `name`."""
        needed = set(self.needed([other]))
        return all(self.makers.get(origin) in needed for origin in self.origins(name))
