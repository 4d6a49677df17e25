"""The tree of cells while a search cuts and proves them."""

import numpy as np

from loopcert.certificates.cells import LEAF, OPEN, Partition
from loopcert.certificates.checker.reach.tree import MOST_HALVINGS, Tree
from loopcert.systems.matrices import Array


class GrowingTree(Tree):
    """A tree with room for `most_cells`. Only its first `size` nodes are in use.

    `steps` are those of proved cells. `pull` says how much each edge of a cell matters, `core_times` about how long
    its centre takes to the core, and `misses` for how many generations in a row it never got there.
    """

    def __init__(self, cells: Partition, edge_lengths: Array, most_cells: int) -> None:
        stored = Tree.of(cells)
        self.size = len(stored.axis)
        self.room = self.size + 2 * most_cells

        def with_room(values: Array) -> Array:
            longer = np.empty((self.room, *values.shape[1:]), values.dtype)
            longer[: self.size] = values
            return longer

        super().__init__(*(with_room(values) for values in vars(stored).values()))
        self.parent, self.misses = (with_room(np.zeros(self.size, dtype=int)) for _ in range(2))
        parents = np.flatnonzero(stored.axis != LEAF)
        self.parent[stored.first[parents]] = self.parent[stored.first[parents] + 1] = parents
        self.steps = with_room(np.full(self.size, OPEN))
        self.steps[np.flatnonzero(stored.axis == LEAF)] = cells.steps
        self.core_times = with_room(np.zeros(self.size))
        self.pull = with_room((stored.high - stored.low) * edge_lengths)

    def open_cells(self) -> Array:
        """The leaves that are not proved."""
        return np.flatnonzero((self.axis[: self.size] == LEAF) & (self.steps[: self.size] == OPEN))

    def split(self, nodes: Array) -> Array:
        """Halve open cells across the edge that matters most, as far as there is room. Returns the halves."""
        can_halve = self.high[nodes] - self.low[nodes] > 2.0**-MOST_HALVINGS
        axes = np.where(can_halve, self.pull[nodes], -1.0).argmax(axis=1)
        chosen = np.flatnonzero(can_halve.any(axis=1))[: (self.room - self.size) // 2]
        nodes, axes = nodes[chosen], axes[chosen]
        self.axis[nodes], self.first[nodes] = axes, self.size + 2 * np.arange(len(nodes))
        self.size += 2 * len(nodes)
        halves, parents = self.place_halves(nodes), np.repeat(nodes, 2)
        self.axis[halves], self.steps[halves], self.parent[halves] = LEAF, OPEN, parents
        self.lowest[halves] = self.highest[halves] = np.inf
        self.pull[halves], self.misses[halves] = self.pull[parents], self.misses[parents]
        self.core_times[halves] = self.core_times[parents]
        self.pull[halves, np.repeat(axes, 2)] /= 2
        return halves

    def prove(self, nodes: Array, steps: Array, ranks: Array) -> None:
        """Note that these cells have landed."""
        self.steps[nodes] = steps
        self.lowest[nodes] = self.highest[nodes] = ranks
        while len(nodes := self.parent[nodes[nodes != 0]]):
            self.gather_ranks(nodes)

    def listing(self) -> Partition:
        """The cells as a certificate holds them. A node with no proved cell becomes one cell."""
        splits, leaves, nodes = [], [], np.arange(1)
        while len(nodes):
            axis = np.where(np.isinf(self.lowest[nodes]), LEAF, self.axis[nodes])
            splits.append(axis)
            leaves.append(nodes[axis == LEAF])
            nodes = (self.first[nodes[axis != LEAF], None] + np.arange(2)).ravel()
        cells = np.concatenate(leaves)
        steps = self.steps[cells]
        ranks = np.where(steps == OPEN, OPEN, self.highest[cells])
        return Partition(self.low.shape[1], np.concatenate(splits), steps, ranks)
