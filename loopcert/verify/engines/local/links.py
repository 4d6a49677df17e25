"""A sparse loop as dense blocks, one for each node and each node or neuron that acts on it.

With z = gain·h + w, the loop is a matrix M from (s, w) to (s(t+1), h). A node's rows are its next state and the neurons
that it owns. The pattern is that of the checker's enclosure, in which nothing cancels.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from loopcert.systems.matrices import Array, Matrix, scale_rows
from loopcert.verify.engines.network.layout import Layout
from loopcert.verify.findings import Undecided

_MOST_PATHS, _MOST_PATHS_A_ROW = 4e7, 500.0
"""The most paths through neurons, about 2 GB, unless there are so few for each state and neuron."""
_MOST_OWNED = 64
"""Every node's block is as large as the largest."""
_MOST_BLOCKS = 8192
"""About so many are worked on at once, which keeps them in the cache."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of one width. Each acts on the node `target` of its group, and reads some `columns` of M.

    Those are states of the node `source`, or else one neuron. `entries` are their places among all blocks' columns.
    """

    target: Array
    columns: Array
    source: Array | None
    entries: slice
    rows: int
    to_targets: Matrix
    """The sum over the blocks of each node of the group."""

    def of(self, data: Array) -> Array:
        """Their part of M's data, transposed, in the shape (blocks, width, rows of a node)."""
        return data.reshape(-1, self.rows)[self.entries].reshape(*self.columns.shape, -1)


@dataclass(frozen=True, eq=False)
class Group:
    """The nodes `Links.nodes[nodes]`, with all blocks that act on them.

    The `parts` read a node's plant state, or its memory too, or one neuron. Each of the `neurons` that these nodes own
    has the row `slots` of the group's node `places`.
    """

    nodes: slice
    parts: list[Blocks]
    neurons: Array
    places: Array
    slots: Array


class Links:
    """The rows of M for the nodes that are held, and for the neurons that act on them.

    `nodes` have such rows, and `is_tested` marks the held ones among them. The blocks have one entry for each of
    their columns: it is the column `columns` of M, in the rows of the node `nodes[targets]`.
    """

    def __init__(self, layout: Layout, is_held: Array) -> None:
        self.layout, lure = layout, layout.lure
        n, size = lure.states, layout.size
        self.owners = _owners(layout)
        counts = np.bincount(self.owners, minlength=layout.nodes)
        if counts.max() > _MOST_OWNED:
            raise Undecided(f"A local proof takes up to {_MOST_OWNED} neurons a node, not {counts.max():,}.")
        self.rows = size + int(counts.max())
        slots = np.empty(lure.neurons, dtype=int)
        firsts = np.repeat(np.cumsum(counts) - counts, counts)
        slots[np.argsort(self.owners, kind="stable")] = size + np.arange(lure.neurons) - firsts
        self._row_nodes = np.concatenate([np.arange(n) // size, self.owners])
        self._row_slots = np.concatenate([np.arange(n) % size, slots])

        direct = sparse.block_array([[layout.A, layout.B], [layout.C, layout.D]], format="csr")
        is_needed = is_held[self._row_nodes]
        for _ in lure.layers:
            is_needed[n:] |= (abs(direct).T @ is_needed)[n:] > 0
        direct = scale_rows(1.0 * is_needed, direct)
        direct.eliminate_zeros()
        self.nodes = np.unique(self._row_nodes[is_needed])
        self.is_tested = is_held[self.nodes]

        pattern = _pattern(direct, layout)
        self.groups = self._groups(self._firsts(pattern.tocoo()), np.flatnonzero(is_needed[n:]))
        parts = [(group.nodes.start, part) for group in self.groups for part in group.parts]
        targets = [np.repeat(first + part.target, part.columns.shape[1]) for first, part in parts]
        self.targets = np.concatenate([np.arange(0), *targets])
        self.columns = np.concatenate([np.arange(0), *(part.columns.ravel() for _, part in parts)])
        places = (self.nodes[self.targets], self.columns)
        self._entries = sparse.csr_array((np.arange(len(self.columns)), places), (layout.nodes, direct.shape[1]))
        entries = direct.tocoo()
        self.direct = np.zeros(len(self.columns) * self.rows)
        self.direct[self._places(entries.row, entries.col)] = entries.data
        self._paths = [self._paths_through(layer, pattern) for layer in lure.layers]

    def closed(self, gain: Array) -> Array:
        """The data of M."""
        data = self.direct
        for layer, paths in zip(self.layout.lure.layers, self._paths, strict=True):
            data = data + paths.matrix(self.direct, data) @ gain[layer]
        return data

    def by_gain(self, data: Array, by_data: Array) -> Array:
        """A gradient in the data of M, carried to the gains."""
        by_gain = np.empty(self.layout.lure.neurons)
        for layer, paths in zip(self.layout.lure.layers, self._paths, strict=True):
            by_gain[layer] = paths.matrix(data, data).T @ by_data
        return by_gain

    def _places(self, rows: Array, columns: Array) -> Array:
        if not len(rows):
            return np.arange(0)
        return self._entries[self._row_nodes[rows], columns] * self.rows + self._row_slots[rows]

    def _firsts(self, pattern: Matrix) -> list[tuple[Matrix, int]]:
        """For each kind of block: a matrix with an entry at each one's node and first column, and their width."""
        layout, nodes = self.layout, self._row_nodes[pattern.row]
        is_state, within = pattern.col < layout.lure.states, pattern.col % layout.size
        firsts = pattern.col - is_state * within

        def marked(chosen: Array) -> Matrix:
            marks = np.ones(np.count_nonzero(chosen), dtype=bool)
            shape = (layout.nodes, pattern.shape[1])
            return sparse.csr_array((marks, (nodes[chosen], firsts[chosen])), shape)[self.nodes]

        wide = marked(is_state & (within >= layout.own))
        return [(marked(is_state) > wide, layout.own), (wide, layout.size), (marked(~is_state), 1)]

    def _groups(self, kinds: list[tuple[Matrix, int]], neurons: Array) -> list[Group]:
        before = sum(firsts.indptr[:-1] for firsts, _ in kinds)
        bounds = np.append(np.flatnonzero(np.diff(before // _MOST_BLOCKS, prepend=-1)), len(self.nodes))
        neurons = neurons[np.argsort(self.owners[neurons], kind="stable")]
        places = np.searchsorted(self.nodes, self.owners[neurons])
        slots = self._row_slots[self.layout.lure.states + neurons]
        groups, start = [], 0
        for begin, end in pairwise(bounds.tolist()):
            parts = []
            for firsts, width in kinds:
                if (own := firsts[begin:end]).nnz:
                    parts.append(self._blocks(own, width, start))
                    start = parts[-1].entries.stop
            owned = slice(*np.searchsorted(places, [begin, end]))
            groups.append(Group(slice(begin, end), parts, neurons[owned], places[owned] - begin, slots[owned]))
        return groups

    def _blocks(self, firsts: Matrix, width: int, start: int) -> Blocks:
        first, count = firsts.indices.astype(int), firsts.nnz
        target = np.repeat(np.arange(firsts.shape[0]), np.diff(firsts.indptr))
        source = first // self.layout.size if first[0] < self.layout.lure.states else None
        adder = sparse.csr_array((np.ones(count), np.arange(count), firsts.indptr), (firsts.shape[0], count))
        columns, entries = first[:, None] + np.arange(width), slice(start, start + count * width)
        return Blocks(target, columns, source, entries, self.rows, adder)

    def _paths_through(self, layer: Array, pattern: Matrix) -> "_Paths":
        neurons = self.layout.lure.states + layer
        acts, reads = pattern.T.tocsr()[neurons], pattern[neurons]
        read_counts = np.diff(reads.indptr)
        counts = np.diff(acts.indptr) * read_counts.astype(np.int64)
        starts = np.append(0, np.cumsum(counts))
        index_type = sparse.get_index_dtype(maxval=max(len(self.direct), starts[-1]))
        out, into, ends = (np.empty(starts[-1], index_type) for _ in range(3))
        for first in range(0, len(layer), _MOST_BLOCKS):
            some = np.arange(first, min(first + _MOST_BLOCKS, len(layer)))
            own, paths = np.repeat(some, counts[some]), slice(starts[first], starts[some[-1] + 1])
            acting, reading = np.divmod(np.arange(paths.start, paths.stop) - starts[own], read_counts[own])
            rows, columns = acts.indices[acts.indptr[own] + acting], reads.indices[reads.indptr[own] + reading]
            out[paths], into[paths] = self._places(rows, neurons[own]), self._places(neurons[own], columns)
            ends[paths] = self._places(rows, columns)
        values = self.direct[out] * self.direct[into]
        fixed = sparse.csc_array((values, ends, starts.astype(index_type)), (len(self.direct), len(layer)))
        return _Paths(fixed, None if len(self.layout.lure.layers) == 1 else (out, into))


@dataclass(frozen=True, eq=False)
class _Paths:
    """The entries of M that each neuron of a layer adds to. Behind other layers, the `places` of both factors."""

    fixed: Matrix
    places: tuple[Array, Array] | None

    def matrix(self, acting: Array, reading: Array) -> Matrix:
        if self.places is None:
            return self.fixed
        values = acting[self.places[0]] * reading[self.places[1]]
        return sparse.csc_array((values, self.fixed.indices, self.fixed.indptr), self.fixed.shape)


def _pattern(direct: Matrix, layout: Layout) -> Matrix:
    """Layer by layer, whatever a neuron acts on also gets what that neuron reads."""
    pattern = sparse.csr_array(1.0 * (direct != 0))
    for layer in layout.lure.layers:
        neurons = layout.lure.states + layer
        acts, reads = pattern[:, neurons], pattern[neurons]
        paths = np.bincount(acts.indices, minlength=len(layer)) * np.diff(reads.indptr).astype(float)
        if paths.sum() > max(_MOST_PATHS, _MOST_PATHS_A_ROW * direct.shape[0]):
            hub = int(layer[paths.argmax()] * layout.nodes // layout.lure.neurons)
            raise Undecided(
                f"Node {hub} both hears very many nodes and acts on very many through B, which joins every pair of "
                "them and makes the closed loop dense; thin out its links, or let its input act on itself alone.",
                (hub,),
            )
        pattern = sparse.csr_array(pattern + acts @ reads)
    return pattern


def _owners(layout: Layout) -> Array:
    """Who checks each neuron: the node that remembers it, or else one of few links among those that it moves."""
    lure, n = layout.lure, layout.lure.states
    moves = abs(layout.B)
    for _ in lure.layers[1:]:
        moves = abs(layout.B) + moves @ abs(layout.D)
    links = np.bincount(np.arange(n) // layout.size, (moves != 0).sum(axis=1))
    is_memory = np.arange(n) % layout.size >= layout.own
    by_links = scale_rows(1 / (2 + np.repeat(links, layout.size)), 1.0 * (moves != 0))
    scores = sparse.csr_array((by_links + scale_rows(1.0 * is_memory, 1.0 * (layout.B != 0))).T)
    owners = np.arange(lure.neurons) * layout.nodes // lure.neurons
    entries = scores.tocoo()
    best = np.lexsort([entries.col, -entries.data, entries.row])
    neurons, firsts = np.unique(entries.row[best], return_index=True)
    owners[neurons] = entries.col[best[firsts]] // layout.size
    return owners
