"""The tree of cells while a search cuts and proves them."""

from dataclasses import replace

import numpy as np

from loopcert.certificates.cells import GRID, LEAF, OPEN, OUTSIDE_WIDTHS, Cells, Partition, rounded_down
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.systems.matrices import Array

_NO_PARENT = -1
_LEAST_OUTSIDE_WIDTH = 2.0**-30
"""Down to here, the middle of a cell outside the box is on the grid of both trees."""


class GrowingTree(Tree):
    """A tree with room for `most_cells`. Only its first `size` nodes are in use.

    `steps` are those of proved cells, and `depth` counts the halvings of the box that would give a node's volume.
    `pull` says how much each edge of a cell matters, `core_times` about how long its centre takes to the core, and
    `misses` for how many generations in a row it never got there.

    The same arrays may hold a basin's cells outside its box, as a second tree from the node `outside_root`. One of
    those `is_wanted` only once some other cell's centre has passed through it.
    """

    def __init__(self, cells: Partition, edge_lengths: Array, most_cells: int) -> None:
        self.size, self.room, self._edge_lengths = 0, len(cells.splits) + 2 * most_cells, edge_lengths
        self.axis, self.first, self.parent, self.misses, self.steps = np.empty((5, self.room), dtype=int)
        self.cut, self.lowest, self.highest, self.depth, self.core_times = np.empty((5, self.room))
        self.low, self.high, self.pull = np.empty((3, self.room, cells.dimensions))
        self.is_outside, self.is_wanted = np.zeros((2, self.room), dtype=bool)
        self.inner, self.outside_root = cells.inner, 0
        self._append(Tree.of(cells), cells.steps)

    def surround(self, outside: Partition | None) -> None:
        """Add the cells outside the box, unless it has an inner one. By default they are all open."""
        x = self.low.shape[1]
        outside = outside or _slabs(x)
        if self.inner is None and self.size + len(outside.splits) <= self.room:
            # The box is the inner one of the tree around it. Its faces pass through none of its own cells.
            self.inner, self.outside_root = np.outer([0.0, 1.0], np.ones(x)), self.size
            self._append(Tree.around(outside), outside.steps)
            self.is_outside[self.outside_root : self.size] = True

    def _append(self, tree: Tree, steps: Array) -> None:
        nodes, parents = self.size + np.arange(len(tree.axis)), self.size + np.flatnonzero(tree.axis != LEAF)
        for name in ("axis", "cut", "low", "high", "lowest", "highest"):
            getattr(self, name)[nodes] = getattr(tree, name)
        self.first[nodes], self.parent[nodes] = self.size + tree.first, _NO_PARENT
        self.parent[self.first[parents]] = self.parent[self.first[parents] + 1] = parents
        self.steps[nodes], self.misses[nodes], self.core_times[nodes] = OPEN, 0, 0.0
        self.steps[nodes[tree.axis == LEAF]] = steps
        widths = tree.high - tree.low
        self.depth[nodes], self.pull[nodes] = -np.log2(widths).sum(axis=1), widths * self._edge_lengths
        self.size += len(nodes)

    def open_cells(self) -> Array:
        """The leaves that are not proved."""
        return np.flatnonzero((self.axis[: self.size] == LEAF) & np.isinf(self.lowest[: self.size]))

    def split(self, nodes: Array) -> Array:
        """Cut open cells across the edge that matters most, as far as there is room. Returns their parts."""
        least_widths = np.where(self.is_outside[nodes], _LEAST_OUTSIDE_WIDTH, GRID)
        can_halve = self.high[nodes] - self.low[nodes] > least_widths[:, None]
        axes = np.where(can_halve, self.pull[nodes], -1.0).argmax(axis=1)
        chosen = np.flatnonzero(can_halve.any(axis=1))[: (self.room - self.size) // 2]
        return self._split_along(nodes[chosen], axes[chosen])

    def cut_out_inner(self) -> Array:
        """Cut the undivided box at each face of `inner`. Returns that one cell."""
        assert self.inner is not None
        node = np.arange(1)
        for axis, (low, high) in enumerate(self.inner.T):
            if low > 0:
                node = self._split_along(node, np.array([axis]))[1:]
            if high < 1:
                node = self._split_along(node, np.array([axis]))[:1]
        return node

    def _split_along(self, nodes: Array, axes: Array) -> Array:
        self.axis[nodes], self.first[nodes] = axes, self.size + 2 * np.arange(len(nodes))
        self.size += 2 * len(nodes)
        halves, parents, axes = self.place_halves(nodes), np.repeat(nodes, 2), np.repeat(axes, 2)
        self.axis[halves], self.steps[halves], self.parent[halves] = LEAF, OPEN, parents
        self.lowest[halves] = self.highest[halves] = np.inf
        self.pull[halves], self.misses[halves] = self.pull[parents], self.misses[parents]
        self.core_times[halves], self.is_outside[halves] = self.core_times[parents], self.is_outside[parents]
        widths = self.high[halves, axes] - self.low[halves, axes]
        fractions = widths / (self.high[parents, axes] - self.low[parents, axes])
        self.pull[halves, axes] *= fractions
        self.depth[halves] = self.depth[parents] - np.log2(fractions)
        return halves

    def prove(self, nodes: Array, steps: Array, ranks: Array) -> None:
        """Note that these cells have landed."""
        self.steps[nodes] = steps
        self.lowest[nodes] = self.highest[nodes] = ranks
        while len(nodes := self.parent[nodes[self.parent[nodes] != _NO_PARENT]]):
            self.gather_ranks(nodes)

    def listing(self) -> Partition:
        """The cells as a certificate holds them. A node with no proved cell becomes one cell."""
        return self._listing(0, None if self.outside_root else self.inner)

    def listing_outside(self) -> Partition | None:
        """The same for the cells outside the box, if any of those is proved."""
        if not self.outside_root:
            return None
        outside = self._listing(self.outside_root, _slabs(self.low.shape[1]).inner)
        return outside if len(outside.proved_nodes) else None

    def _listing(self, root: int, inner: Array | None) -> Partition:
        splits, leaves, nodes = [], [], np.array([root])
        while len(nodes):
            axis = np.where(np.isinf(self.lowest[nodes]), LEAF, self.axis[nodes])
            splits.append(axis)
            leaves.append(nodes[axis == LEAF])
            nodes = (self.first[nodes[axis != LEAF], None] + np.arange(2)).ravel()
        cells = np.concatenate(leaves)
        steps = self.steps[cells]
        ranks = np.where(steps == OPEN, OPEN, self.highest[cells])
        return Partition(self.low.shape[1], np.concatenate(splits), steps, ranks, inner)


def _slabs(x: int) -> Partition:
    """The tree that cuts a slab off each side of the box, axis by axis. The last node but one is the box itself."""
    splits = [0, *(entry for axis in range(x) for entry in (LEAF, axis, axis + 1 if axis + 1 < x else LEAF, LEAF))]
    none, box = np.full(2 * x + 1, OPEN), 0.5 + np.outer([-0.5, 0.5], np.ones(x)) / OUTSIDE_WIDTHS
    return Partition(x, np.array(splits), none, none, box)


def with_partition(cells: Cells, tree: Partition) -> Cells:
    """The same basin with another tree, and the fraction of the box that this proves."""
    share = rounded_down(Tree.of(tree).share_of(tree.proved_nodes))
    return replace(cells, share=share, splits=tree.splits, steps=tree.steps, ranks=tree.ranks, inner=tree.inner)
