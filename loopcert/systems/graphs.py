"""Graphs and graph shift operators. An edge j → i means that node i hears node j, so S[i, j] may be nonzero."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.matrices import Matrix, MatrixLike, as_square

if TYPE_CHECKING:
    import networkx as nx

GraphLike: TypeAlias = "nx.Graph | MatrixLike"
"""A networkx graph, or its adjacency matrix."""

SHIFTS = ("adjacency", "laplacian", "normalized_adjacency", "normalized_laplacian")
_DRAWS = 1000
"""Random graphs tried for a connected one. With the default probabilities the first few suffice."""


def adjacency(graph: GraphLike) -> Matrix:
    """The sparse matrix with entry (i, j) the weight of the edge j → i, without self-loops.

    `graph` is a networkx graph, whose nodes keep their order, or such a matrix already.
    """
    if hasattr(graph, "is_directed"):
        import networkx as nx

        if nx.number_of_nodes(graph) == 0:
            raise InputError("The graph has no nodes.")
        graph = nx.to_scipy_sparse_array(graph, dtype=float).T
    matrix = sparse.csr_array(as_square("The adjacency matrix", graph))
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


def node_labels(graph: GraphLike) -> list[str] | None:
    """The names of a networkx graph's nodes, in order. A matrix has none."""
    if not hasattr(graph, "is_directed"):
        return None
    import networkx as nx

    return [str(node) for node in nx.nodes(graph)]


def shift_operator(graph: GraphLike, kind: str = "normalized_adjacency") -> Matrix:
    """The sparse shift S: W, D - W, or either between two factors D^(-1/2), for adjacency W and in-degrees D.

    A node that hears nobody counts as having degree one in the normalisation.
    """
    kind = kind.replace("normalised", "normalized").replace("-", "_")
    if kind not in SHIFTS:
        raise InputError(f"Unknown shift operator {kind!r}; expected one of {', '.join(SHIFTS)}.")
    W = adjacency(graph)
    S = sparse.diags_array(W.sum(axis=1)) - W if kind.endswith("laplacian") else W
    if kind.startswith("normalized"):
        degree = abs(W).sum(axis=1)
        root = sparse.diags_array(np.where(degree > 0, degree, 1.0) ** -0.5)
        S = root @ S @ root
    return sparse.csr_array(S)


def block_pattern(matrix: Matrix, nodes: int) -> Matrix:
    """The sparse 0/1 matrix of the nonzero off-diagonal blocks of a matrix of `nodes` × `nodes` blocks."""
    rows, columns = matrix.nonzero()
    i = rows // (matrix.shape[0] // nodes)
    j = columns // (matrix.shape[1] // nodes)
    off = i != j
    counts = sparse.csr_array((np.ones(off.sum()), (i[off], j[off])), shape=(nodes, nodes))
    return (counts > 0).astype(float)


def gaussian_partition_graph(
    nodes: int, seed: int = 0, *, cluster: float = 8, inside: float = 0.8, between: float = 0.2
) -> "nx.DiGraph":
    """A weakly connected, directed Gaussian random partition graph: the paper's topology.

    Clusters have about `cluster` nodes. An edge has probability `inside` within one and `between` across two.
    """
    import networkx as nx

    if nodes < 1:
        raise InputError(f"A graph needs at least one node, got {nodes}.")
    seeds = np.random.default_rng(seed).integers(2**31, size=_DRAWS)
    size = min(cluster, nodes)
    for draw in seeds:
        graph = nx.gaussian_random_partition_graph(nodes, size, size, inside, between, directed=True, seed=int(draw))
        if nx.is_weakly_connected(graph):
            return graph
    raise InputError(f"No connected graph came up with {inside=} and {between=}; raise them.")
