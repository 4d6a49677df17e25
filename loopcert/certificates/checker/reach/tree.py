"""The tree of cells, in coordinates in which the box is [0, 1] along each state. All its arithmetic is exact."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from loopcert.certificates.cells import GRID, LEAF, OPEN, OUTSIDE_WIDTHS, Cells, Partition
from loopcert.systems.matrices import Array

_MOST_PAIRS = 100_000
"""A search of the tree goes on in parts past this many (box, node) pairs, to bound its memory."""


class Malformed(Exception):
    """The splits do not describe one tree."""


@dataclass(eq=False)
class Tree:
    """Node i is the box [low[i], high[i]]. Unless it is a leaf, it is cut at `cut[i]` along `axis[i]`.

    Its two parts are `first[i]` and the next. `lowest` and `highest` are the least and the greatest rank of the cells
    in it. An open cell has an infinite rank. `inner` is that of the `Partition`.
    """

    axis: Array
    first: Array
    cut: Array
    low: Array
    high: Array
    lowest: Array
    highest: Array
    inner: Array | None

    @staticmethod
    def of(cells: Cells | Partition) -> "Tree":
        """The tree that `cells` lists level by level. As each node is cut in two, no cells overlap."""
        cells = cells if isinstance(cells, Partition) else cells.partition
        axis, size = cells.splits, (len(cells.splits), cells.dimensions)
        is_leaf = axis == LEAF
        if len(axis) != 2 * (~is_leaf).sum() + 1 or is_leaf.sum() != len(cells.ranks):
            raise Malformed("the splits and the list of cells do not fit together")
        first, (cut, lowest, highest) = 2 * np.cumsum(~is_leaf) - 1, np.zeros((3, len(axis)))
        tree = Tree(axis, first, cut, np.zeros(size), np.ones(size), lowest, highest, cells.inner)
        levels, nodes = [], np.arange(1)
        while len(parents := nodes[~is_leaf[nodes]]):
            if (tree.high[parents, axis[parents]] - tree.low[parents, axis[parents]]).min() <= GRID:
                raise Malformed("a cell is halved more than 40 times along one state")
            levels.append(parents)
            nodes = tree.place_halves(parents)
        if 1 + 2 * sum(map(len, levels)) != len(axis):
            raise Malformed("some cells are not parts of the box")
        tree.lowest[is_leaf] = tree.highest[is_leaf] = np.where(cells.ranks == OPEN, np.inf, cells.ranks)
        for parents in reversed(levels):
            tree.gather_ranks(parents)
        return tree

    @staticmethod
    def around(outside: Partition) -> "Tree":
        """The tree of a basin's cells `outside` its box, in the coordinates of that box.

        A leaf that is the box itself gets the rank 0, and so asks nothing: the box has a tree of its own.
        """

        def placed(fractions: Array) -> Array:
            return OUTSIDE_WIDTHS * (fractions - 0.5) + 0.5

        tree, is_leaf = Tree.of(outside), outside.splits == LEAF
        is_box = ((placed(tree.low) == 0) & (placed(tree.high) == 1)).all(axis=1)[is_leaf]
        steps, ranks = np.where(is_box, 0, [outside.steps, outside.ranks])
        tree = Tree.of(replace(outside, steps=steps, ranks=ranks))
        return replace(tree, cut=placed(tree.cut), low=placed(tree.low), high=placed(tree.high), inner=None)

    def place_halves(self, parents: Array) -> Array:
        """Give the two parts of these nodes their boxes. Returns them, each left one before its right one."""
        left, axis = self.first[parents], self.axis[parents]
        for half in (left, left + 1):
            self.low[half], self.high[half] = self.low[parents], self.high[parents]
        cut = cuts(self.low[parents, axis], self.high[parents, axis], axis, self.inner)
        self.cut[parents] = self.high[left, axis] = self.low[left + 1, axis] = cut
        return np.stack([left, left + 1], axis=1).ravel()

    def gather_ranks(self, parents: Array) -> None:
        """Take the ranks of these nodes from their halves."""
        left = self.first[parents]
        self.lowest[parents] = np.minimum(self.lowest[left], self.lowest[left + 1])
        self.highest[parents] = np.maximum(self.highest[left], self.highest[left + 1])

    def share_of(self, nodes: Array) -> Fraction:
        """The fraction of the box that these nodes fill. Their widths are whole numbers of `GRID`."""
        volumes = np.ones(len(nodes), dtype=object)
        for low, high in zip(self.low.T, self.high.T, strict=True):
            volumes *= ((high[nodes] - low[nodes]) / GRID).astype(np.int64).astype(object)
        return int(volumes.sum()) * Fraction(GRID) ** self.low.shape[1]

    def volumes(self, nodes: Array) -> Array:
        """The fraction of the box that each of them fills, rounded."""
        return np.prod(self.high[nodes] - self.low[nodes], axis=1)

    def rank_over(self, low: Array, high: Array, enough: Array | float) -> Array:
        """For each box, a bound on the ranks of cells that cover it. It is infinite unless proved cells do.

        The bound is made no sharper than `enough`, which must be finite.
        """
        is_in_box = ((self.low[0] <= low) & (low <= high) & (high <= self.high[0])).all(axis=1)
        rank, enough = np.where(is_in_box, 0.0, np.inf), np.broadcast_to(enough, len(low))
        waiting = [(np.arange(len(low)), np.zeros(len(low), dtype=int))]
        while waiting:
            boxes, nodes = waiting.pop()
            matters = self.highest[nodes] > rank[boxes]
            boxes, nodes = boxes[matters], nodes[matters]
            highest = self.highest[nodes]
            is_final = (highest == self.lowest[nodes]) | (highest <= enough[boxes])
            is_final |= ((low[boxes] <= self.low[nodes]) & (self.high[nodes] <= high[boxes])).all(axis=1)
            np.maximum.at(rank, boxes[is_final], highest[is_final])
            boxes, nodes = boxes[~is_final], nodes[~is_final]
            left, axis, cut = self.first[nodes], self.axis[nodes], self.cut[nodes]
            meets_left, meets_right = low[boxes, axis] <= cut, high[boxes, axis] > cut
            boxes = np.concatenate([boxes[meets_left], boxes[meets_right]])
            nodes = np.concatenate([left[meets_left], left[meets_right] + 1])
            for start in range(0, len(boxes), _MOST_PAIRS):
                waiting.append((boxes[start : start + _MOST_PAIRS], nodes[start : start + _MOST_PAIRS]))
        return rank

    def rank_at(self, points: Array) -> Array:
        """The rank of the cell that holds each point; infinite outside the box. A face counts to the upper cell."""
        is_in_box = ((points >= 0) & (points <= 1)).all(axis=1)
        going, nodes = np.flatnonzero(is_in_box), np.zeros(len(points), dtype=int)
        while len(going := going[self.lowest[nodes[going]] < self.highest[nodes[going]]]):
            left, axis = self.first[nodes[going]], self.axis[nodes[going]]
            nodes[going] = left + (points[going, axis] >= self.cut[nodes[going]])
        return np.where(is_in_box, self.highest[nodes], np.inf)


def cuts(low: Array, high: Array, axes: Array, inner: Array | None) -> Array:
    """Where intervals along these axes are cut: at the lowest face of `inner` inside them, or else in the middle.

    Each interval has its ends on the grid, and is wider than one step of it. So the cut is inside it, and on the grid.
    """
    cut = np.floor((low + high) / (2 * GRID)) * GRID
    for face in () if inner is None else inner[::-1, axes]:
        cut = np.where((low < face) & (face < high), face, cut)
    return cut
