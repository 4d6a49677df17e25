"""The graph of a plant whose equations are those of one node and one link."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.equations.syntax import require_name, shortened
from loopcert.systems.graphs import GraphLike, adjacency
from loopcert.systems.matrices import Array, Matrix, MatrixLike, as_array, as_matrix, as_vector, set_fields

MAX_NODES, MAX_LINKS = 1_000_000, 5_000_000
"""A loop file holds the graph as text, of about 40 bytes a link."""
WEIGHT = "weight"
"""The link parameter that every graph has. It is 1 unless it is given."""
_REQUIRED = {
    "nodes": "their number",
    "edges": "a list of [from, to], with nodes counted from 0",
    "directed": "false if each edge acts both ways, and true if not",
}


@dataclass(frozen=True, eq=False, init=False)
class Graph:
    """A plant file's `[graph]`. It is kept directed, with its links sorted by the node at which they end.

    The inputs of the `unactuated` nodes are zero, and so is the next state of the `removed` ones, which have no links.
    """

    nodes: int
    edges: Array
    directed: bool
    node_parameters: Mapping[str, Array]
    link_parameters: Mapping[str, Array]
    unactuated: Array
    removed: Array

    def __init__(
        self,
        nodes: int,
        edges: ArrayLike,
        directed: bool,
        node_parameters: Mapping[str, ArrayLike] = MappingProxyType({}),
        link_parameters: Mapping[str, ArrayLike] = MappingProxyType({}),
        unactuated: ArrayLike = (),
        removed: ArrayLike = (),
    ) -> None:
        if isinstance(nodes, bool) or not isinstance(nodes, int | np.integer) or not 1 <= nodes <= MAX_NODES:
            raise InputError(f"graph.nodes must be a whole number from 1 to {MAX_NODES:,}.")
        if not isinstance(directed, bool):
            raise InputError(f"graph.directed must be {_REQUIRED['directed']}.")
        ends = _nodes_in("edges", edges, nodes)
        if ends.size and ends.shape[1:] != (2,):
            raise InputError(f"graph.edges must be {_REQUIRED['edges']}. Weights go in graph.link_parameters.")
        ends = ends.reshape(-1, 2)
        on_links = {WEIGHT: np.ones(len(ends))} | _vectors("link_parameters", link_parameters, len(ends))
        rows = np.arange(len(ends))
        if not directed:
            ends, rows = np.vstack([ends, ends[:, ::-1]]), np.tile(rows, 2)
        absent = np.unique(_nodes_in("removed", removed, nodes))
        order = _sorted(ends, directed)
        order = order[~np.isin(ends[order], absent).any(axis=1)]
        set_fields(
            self,
            nodes=int(nodes),
            edges=_read_only(ends[order]),
            directed=True,
            node_parameters=MappingProxyType(_vectors("node_parameters", node_parameters, nodes)),
            link_parameters=MappingProxyType({name: _read_only(each[rows[order]]) for name, each in on_links.items()}),
            unactuated=_read_only(np.unique(_nodes_in("unactuated", unactuated, nodes))),
            removed=_read_only(absent),
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """For `copy` and `multiprocessing`, which cannot take the read-only tables."""
        return Graph, tuple(self.table().values())

    @classmethod
    def from_table(cls, table: object) -> "Graph":
        """An unknown key is refused, since it could change the plant."""
        keys = [field.name for field in fields(cls)]
        if not isinstance(table, Mapping):
            raise InputError(f"graph must be a table with the keys {', '.join(_REQUIRED)}.")
        if strays := [key for key in table if key not in keys]:
            raise InputError(
                f"The key {shortened(str(strays[0]))!r} is unknown in graph; expected {', '.join(keys)}. "
                "The plant's own keys go above every [table]."
            )
        if missing := [key for key in _REQUIRED if key not in table]:
            raise InputError(f"graph.{missing[0]} is missing; expected {_REQUIRED[missing[0]]}.")
        return cls(**table)

    @classmethod
    def of(
        cls, graph: GraphLike, node_parameters: Mapping[str, ArrayLike], link_parameters: Mapping[str, MatrixLike]
    ) -> "Graph":
        """From a networkx graph or an adjacency matrix. A link parameter is a matrix like the latter."""
        weights = adjacency(graph).tocoo()
        if not isinstance(link_parameters, Mapping) or WEIGHT in link_parameters:
            raise InputError(f"link_parameters must be a dictionary of matrices. The graph itself gives {WEIGHT}.")
        on_links = {WEIGHT: weights.data}
        for name, value in link_parameters.items():
            matrix = as_matrix(f"link_parameters[{name!r}]", value, weights.shape)
            on_links[name] = matrix[weights.row, weights.col] if weights.nnz else weights.data
        return cls(weights.shape[0], np.column_stack([weights.col, weights.row]), True, node_parameters, on_links)

    def table(self) -> dict[str, object]:
        """The inverse of `from_table`, in lists."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}

    @property
    def links(self) -> int:
        """Their number. An edge that acts both ways is two."""
        return len(self.edges)

    @cached_property
    def opposites(self) -> Array:
        """For each link, the one that runs the other way; -1 if there is none."""
        source, to = self.edges.T
        keys, wanted = to * self.nodes + source, source * self.nodes + to
        found = np.searchsorted(keys, wanted).clip(max=self.links - 1)
        return np.where(keys[found] == wanted, found, -1)

    def adjacency(self) -> Matrix:
        """The sparse 0/1 matrix with entry (i, j) set for the link j → i."""
        source, to = self.edges.T
        return sparse.csr_array((np.ones(self.links), (to, source)), shape=(self.nodes, self.nodes))

    def failed(
        self, links: Collection[Sequence[int]], unactuated: Collection[int], removed: Collection[int]
    ) -> "Graph":
        """The graph without these links (from, to), and with these nodes among the unactuated and the removed."""
        cut = [source * self.nodes + to for source, to in links]
        stays = ~np.isin(self.edges @ [self.nodes, 1], cut)
        return replace(
            self,
            edges=self.edges[stays],
            link_parameters={name: values[stays] for name, values in self.link_parameters.items()},
            unactuated=np.append(self.unactuated, list(unactuated)),
            removed=np.append(self.removed, list(removed)),
        )


def _nodes_in(key: str, value: ArrayLike, nodes: int) -> Array:
    numbers = as_array(f"graph.{key}", value)
    if (is_stray := (numbers % 1 != 0) | (numbers < 0) | (numbers >= nodes)).any():
        advice = " Weights go in graph.link_parameters." if key == "edges" and numbers.shape[1:] == (3,) else ""
        raise InputError(f"graph.{key} names {numbers[is_stray][0]:g}; the nodes are 0 to {nodes - 1}.{advice}")
    return numbers.astype(np.int64)


def _sorted(ends: Array, directed: bool) -> Array:
    """The order of the links by their last node and then by their first."""
    if len(ends) > MAX_LINKS:
        raise InputError(f"The graph has {len(ends):,} links; the limit is {MAX_LINKS:,}.")
    if (is_loop := ends[:, 0] == ends[:, 1]).any():
        raise InputError(f"graph.edges links node {ends[is_loop][0, 0]} to itself; put that in the node's equations.")
    order = np.lexsort(ends.T)
    if len(repeated := order[1:][~np.diff(ends[order], axis=0).any(axis=1)]):
        advice = "" if directed else ", as each edge acts both ways"
        raise InputError(f"graph.edges has {ends[repeated[0]].tolist()} twice{advice}; keep one.")
    return order


def _vectors(key: str, table: object, length: int) -> dict[str, Array]:
    if not isinstance(table, Mapping):
        raise InputError(f"graph.{key} must be a table with one list of numbers a name.")
    return {
        require_name(f"graph.{key}", name): as_vector(f"graph.{key}.{name}", value, length)
        for name, value in table.items()
    }


def _read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value
