"""The tree of cells, in coordinates in which the box is [0, 1] along each state. All its arithmetic is exact."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from loopcert.certificates.cells import LEAF, OPEN, Cells, Partition
from loopcert.systems.matrices import Array

MOST_HALVINGS = 40
"""Along one state. Ends and centres of cells, and of a few more halves of them, are then floats."""
_MOST_PAIRS = 100_000
"""A search of the tree goes on in parts past this many (box, node) pairs, to bound its memory."""


class Malformed(Exception):
    """The splits do not describe one tree."""


@dataclass(eq=False)
class Tree:
    """Node i is the box [low[i], high[i]]. Unless it is a leaf, its halves along `axis[i]` are `first[i]` and the next.

    `lowest` and `highest` are the least and the greatest rank of the cells in it. An open cell has an infinite rank.
    """

    axis: Array
    first: Array
    low: Array
    high: Array
    depth: Array
    lowest: Array
    highest: Array

    @staticmethod
    def of(cells: Cells | Partition) -> "Tree":
        """The tree that `cells` lists level by level. As each node is cut in two halves, no cells overlap."""
        cells = cells if isinstance(cells, Partition) else cells.partition
        axis, size = cells.splits, (len(cells.splits), cells.dimensions)
        is_leaf = axis == LEAF
        if len(axis) != 2 * (~is_leaf).sum() + 1 or is_leaf.sum() != len(cells.ranks):
            raise Malformed("the splits and the list of cells do not fit together")
        first = 2 * np.cumsum(~is_leaf) - 1
        tree = Tree(axis, first, np.zeros(size), np.ones(size), np.zeros(len(axis), int), *np.zeros((2, len(axis))))
        levels, nodes = [], np.arange(1)
        while len(parents := nodes[~is_leaf[nodes]]):
            if tree.widths(parents, axis[parents]).min() <= 2.0**-MOST_HALVINGS:
                raise Malformed(f"a cell is halved more than {MOST_HALVINGS} times along one state")
            levels.append(parents)
            nodes = tree.place_halves(parents)
        if 1 + 2 * sum(map(len, levels)) != len(axis):
            raise Malformed("some cells are not parts of the box")
        tree.lowest[is_leaf] = tree.highest[is_leaf] = np.where(cells.ranks == OPEN, np.inf, cells.ranks)
        for parents in reversed(levels):
            tree.gather_ranks(parents)
        return tree

    def widths(self, nodes: Array, axes: Array) -> Array:
        """The width of each node along its own axis."""
        return self.high[nodes, axes] - self.low[nodes, axes]

    def place_halves(self, parents: Array) -> Array:
        """Give the halves of these nodes their boxes. Returns them, each left half before its right one."""
        left, axis = self.first[parents], self.axis[parents]
        for half in (left, left + 1):
            self.low[half], self.high[half] = self.low[parents], self.high[parents]
            self.depth[half] = self.depth[parents] + 1
        self.high[left, axis] = self.low[left + 1, axis] = (self.low[parents, axis] + self.high[parents, axis]) / 2
        return np.stack([left, left + 1], axis=1).ravel()

    def gather_ranks(self, parents: Array) -> None:
        """Take the ranks of these nodes from their halves."""
        left = self.first[parents]
        self.lowest[parents] = np.minimum(self.lowest[left], self.lowest[left + 1])
        self.highest[parents] = np.maximum(self.highest[left], self.highest[left + 1])

    def share_of(self, nodes: Array) -> Fraction:
        """The share of the box that these nodes fill."""
        counts = np.bincount(self.depth[nodes])
        return sum((Fraction(int(count), 2**depth) for depth, count in enumerate(counts)), Fraction(0))

    def rank_over(self, low: Array, high: Array, enough: Array | float) -> Array:
        """For each box, a bound on the ranks of cells that cover it. It is infinite unless proved cells do.

        The bound is made no sharper than `enough`, which must be finite.
        """
        is_in_box = ((low >= 0) & (low <= high) & (high <= 1)).all(axis=1)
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
            left, axis = self.first[nodes], self.axis[nodes]
            cut = self.high[left, axis]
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
            nodes[going] = left + (points[going, axis] >= self.high[left, axis])
        return np.where(is_in_box, self.highest[nodes], np.inf)
