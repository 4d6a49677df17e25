"""An elimination order for a sparse matrix, by nested dissection of its node graph.

No proof rests on this file: a wrong order can only make the test of definiteness fail.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from loopcert.certificates.checker.arithmetic.balls import TooLarge
from loopcert.systems.matrices import Array, Matrix

LEAF_ROWS = 200
MAX_FRONT_ROWS = 6000
"""A front of this many rows takes 0.3 GB, and a few are alive at once."""


def dissect(matrix: Matrix, owners: Array, weight: float = 1.0) -> list[tuple[Array, Array, int]]:
    """Fronts in order of elimination, each as (its own rows, their border rows, its number of children).

    To foresee what a larger matrix needs, each row may stand for `weight` rows.
    """
    rows = len(owners)
    members = sparse.csr_array((np.ones(rows), (owners, np.arange(rows))))
    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    graph = members @ pattern @ members.T
    done = np.zeros(rows, dtype=bool)
    fronts: list[tuple[Array, Array, int]] = []
    borders: list[Array] = []
    for nodes, children in node_order(graph, weight * rows / members.shape[0]):
        own = _columns(members, nodes)
        done[own] = True
        touched = np.unique(np.concatenate([_columns(pattern, own), *(borders.pop() for _ in range(children))]))
        borders.append(touched[~done[touched]])
        require_within_limits(weight * (len(own) + len(borders[-1])))
        fronts.append((own, borders[-1], children))
    return fronts


def neuron_nodes(B: Matrix, D: Matrix, state_nodes: Array, layers: int) -> Array:
    """A node near each neuron: that of the last state which it moves, or else that of a neuron which it feeds.

    The memory comes last among the states, so a neuron that is remembered belongs to the node that remembers it.
    """
    moved = _last_rows(B)
    nodes, fed = state_nodes[moved], _last_rows(D)
    for _ in range(layers - 1):
        nodes = np.where(moved < 0, nodes[fed], nodes)
    is_idle = (moved < 0) & (fed < 0)
    return np.where(is_idle, np.arange(len(nodes)) * (state_nodes.max() + 1) // len(nodes), nodes)


def _last_rows(matrix: Matrix) -> Array:
    """For each column, the last row that is not zero in it; -1 if there is none."""
    rows, columns = matrix.nonzero()
    last = np.full(matrix.shape[1], -1)
    np.maximum.at(last, columns, rows)
    return last


def node_order(graph: Matrix, rows_per_node: float) -> list[tuple[Array, int]]:
    """Groups of nodes, children first, each with its number of children. Raises `TooLarge` if one is too wide."""
    order: list[tuple[Array, int]] = []
    pending = [(np.arange(graph.shape[0]), sparse.csr_array(graph))]
    while pending:
        nodes, inner = pending.pop()
        sides = _sides(inner) if len(nodes) > max(1, LEAF_ROWS / rows_per_node) else np.zeros(len(nodes))
        parts = [part for part in (np.flatnonzero(sides < 0), np.flatnonzero(sides > 0)) if len(part)]
        require_within_limits(np.count_nonzero(sides == 0) * rows_per_node)
        order.append((nodes[sides == 0], len(parts)))
        pending += [(nodes[part], inner[part][:, part]) for part in parts]
    return order[::-1]


def _sides(graph: Matrix) -> Array:
    """-1 or 1 for the nodes of two unconnected halves, and 0 for those that separate them."""
    count, component = csgraph.connected_components(graph, connection="strong")
    if count > 1:
        sizes = np.cumsum(np.bincount(component))
        return np.where(component <= min(np.searchsorted(sizes, sizes[-1] / 2), count - 2), -1, 1)
    level = np.zeros(graph.shape[0])
    for _ in range(2):
        level = csgraph.dijkstra(graph, indices=int(level.argmax()), unweighted=True)
    middle = np.sort(level)[len(level) // 2]
    sides = np.sign(level - middle)
    if (sides > 0).any():
        sides[(sides == 0) & (graph @ (sides > 0) == 0)] = -1
    elif len(level) * 6 < MAX_FRONT_ROWS:
        sides[:] = 0
    return sides


def row_entries(matrix: Matrix, rows: Array) -> tuple[Array, Array]:
    """For each stored entry of these rows: its row's place in `rows`, and its own place in the matrix's data."""
    counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
    starts = np.repeat(matrix.indptr[rows] - np.cumsum(counts) + counts, counts)
    return np.repeat(np.arange(len(rows)), counts), starts + np.arange(len(starts))


def _columns(matrix: Matrix, rows: Array) -> Array:
    return matrix.indices[row_entries(matrix, rows)[1]]


def require_within_limits(rows: float) -> None:
    """Refuse a dense block too wide for memory."""
    if rows > MAX_FRONT_ROWS:
        raise TooLarge(f"factorising on this graph fills in a dense block of {rows:,.0f} rows")
