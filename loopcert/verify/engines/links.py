"""A sparse loop as dense blocks, one for each node and each node or neuron that acts on it.

With z = gain·h + w, the loop is a matrix M from (s, w) to (s(t+1), h). A node's rows are its next state and the neurons
that it owns. The pattern is that of the checker's enclosure, in which nothing cancels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from loopcert.systems.matrices import Array, Matrix, scale_rows
from loopcert.verify.engines.nodewise import Layout
from loopcert.verify.result import Undecided

_MOST_PATHS, _MOST_PATHS_A_ROW = 4e7, 500.0
"""The most paths through neurons, about 2 GB, unless there are so few for each state and neuron."""
_MOST_OWNED = 64
"""Every node's block is as large as the largest."""
_MOST_BLOCKS = 8192
"""So many are worked on at once, which keeps them in the cache."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of one width. Each acts on the node `Links.nodes[target]`, and reads some `columns` of M.

    Those are states of the node `source`, or else one neuron. `entries` are their places among all blocks' columns.
    """

    target: Array
    columns: Array
    source: Array | None
    entries: slice
    rows: int
    to_targets: Matrix
    """The sum over each node's blocks, from the first target to the last."""

    def of(self, data: Array) -> Array:
        """Their part of M's data, transposed, in the shape (blocks, width, rows of a node)."""
        return data.reshape(-1, self.rows)[self.entries].reshape(*self.columns.shape, -1)


class Links:
    """The rows of M for the nodes that are held, and for the neurons that act on them.

    `nodes` have such rows, and `is_tested` marks the held ones among them. Each of their `neurons` has the row `slots`
    of the node `nodes[places]`. The `parts` read a node's plant state, or its memory too, or one neuron.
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
        self.is_tested, self.neurons = is_held[self.nodes], np.flatnonzero(is_needed[n:])
        self.places, self.slots = np.searchsorted(self.nodes, self.owners[self.neurons]), slots[self.neurons]

        pattern = _pattern(direct, layout)
        self.parts = self._parts(pattern.tocoo())
        by_part = [self._key(self.nodes[part.target, None], part.columns).ravel() for part in self.parts]
        keys = np.concatenate([np.arange(0), *by_part])
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]
        entries = direct.tocoo()
        self.direct = np.zeros(len(keys) * self.rows)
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

    def _key(self, nodes: Array, columns: Array) -> Array:
        return nodes.astype(np.int64) * len(self._row_nodes) + columns

    def _places(self, rows: Array, columns: Array) -> Array:
        found = self._order[np.searchsorted(self._keys, self._key(self._row_nodes[rows], columns))]
        return found * self.rows + self._row_slots[rows]

    def _parts(self, pattern: Matrix) -> list[Blocks]:
        layout, n = self.layout, self.layout.lure.states
        is_state = pattern.col < n
        keys = self._key(
            self._row_nodes[pattern.row], np.where(is_state, pattern.col // layout.size * layout.size, pattern.col)
        )
        wide = np.unique(keys[is_state & (pattern.col % layout.size >= layout.own)])
        chosen = [
            (np.setdiff1d(keys[is_state], wide), layout.own),
            (wide, layout.size),
            (np.unique(keys[~is_state]), 1),
        ]
        parts, start = [], 0
        for own_keys, width in chosen:
            for begin in range(0, len(own_keys), _MOST_BLOCKS):
                nodes, first = np.divmod(own_keys[begin : begin + _MOST_BLOCKS], len(self._row_nodes))
                target, count = np.searchsorted(self.nodes, nodes), len(nodes)
                source = first // layout.size if first[0] < n else None
                entries = slice(start, start + count * width)
                adder = sparse.csr_array((np.ones(count), (target - target[0], np.arange(count))))
                parts.append(Blocks(target, first[:, None] + np.arange(width), source, entries, self.rows, adder))
                start = entries.stop
        return parts

    def _paths_through(self, layer: Array, pattern: Matrix) -> "_Paths":
        neurons = self.layout.lure.states + layer
        acts, reads = pattern.T.tocsr()[neurons], pattern[neurons]
        read_counts = np.diff(reads.indptr)
        counts = np.diff(acts.indptr) * read_counts.astype(np.int64)
        starts = np.append(0, np.cumsum(counts))
        own = np.repeat(np.arange(len(layer)), counts)
        acting, reading = np.divmod(np.arange(starts[-1]) - starts[own], read_counts[own])
        rows, columns = acts.indices[acts.indptr[own] + acting], reads.indices[reads.indptr[own] + reading]
        out, into = self._places(rows, neurons[own]), self._places(neurons[own], columns)
        shape = (len(self.direct), len(layer))
        fixed = sparse.csc_array((self.direct[out] * self.direct[into], self._places(rows, columns), starts), shape)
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
