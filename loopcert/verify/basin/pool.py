"""The reach sets of cells. Each is followed until it lands or has grown past hope, and another takes its place."""

from dataclasses import dataclass, fields

import numpy as np

from loopcert.certificates.cells import MOST_RANK
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.systems.matrices import Array

_MARGIN = 1.02
"""A set must land even if it were this much larger, as it may be on another machine."""
_SHIFT = 1e-9
"""The same for its centre, as a fraction of the box."""
STRIDE = 3
"""Steps between two looks for a landing, each of which costs about a step of a small loop."""
_MOST_BLUR = 2.0
"""A cell is given up once its errors are this many times its own spread, and larger than that spread's mean so far."""
_UNCERTAIN_BLUR = 5.0
"""In an uncertain loop even a point spreads, so errors of up to this many cores are no reason to give up."""


@dataclass(eq=False)
class ReachSets:
    """One row for each cell. `low` and `high` are a box around its reach sets so far, in the tree's coordinates.

    `pull` sums the lengths that its edges have had. `ranks` is finite once it has landed.
    """

    nodes: Array
    centers: Array
    generators: Array
    times: Array
    limits: Array
    pull: Array
    low: Array
    high: Array
    ranks: Array
    has_turned: Array

    @staticmethod
    def starting(flow: CellImages, tree: Tree, nodes: Array, limits: Array) -> "ReachSets":
        """Cells that may flow for their `limits` steps. Generators of zero give them the shape of later sets."""
        low, high, count = tree.low[nodes], tree.high[nodes], len(nodes)
        sets = flow.start(low, high)
        generators = np.concatenate([sets.generators, np.zeros((count, flow.kept, flow.n))], axis=1)
        times, ranks, has_turned = np.zeros(count, int), np.full(count, np.inf), np.zeros(count, bool)
        return ReachSets(
            nodes, sets.center, generators, times, limits, np.zeros(low.shape), low, high, ranks, has_turned
        )

    @staticmethod
    def joined(parts: "list[ReachSets]") -> "ReachSets":
        """All of them, in order."""
        return ReachSets(
            *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(ReachSets))
        )

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: Array | slice) -> "ReachSets":
        return ReachSets(*(getattr(self, field.name)[rows] for field in fields(self)))


def advance(flow: CellImages, tree: Tree, cells: ReachSets) -> tuple[ReachSets, ReachSets]:
    """The cells that go on, `STRIDE` steps later, and those that have ended."""
    sets = Zonotopes(cells.centers, cells.generators)
    _land(flow, tree, cells, sets, _noted_hull(flow, cells, sets))
    goes_on = np.isinf(cells.ranks) & _has_hope(cells, flow) & (cells.times < cells.limits)
    going = cells[goes_on]
    if len(going):
        sets = flow.step(sets[goes_on])
        for _ in range(STRIDE - 1):
            _noted_hull(flow, going, sets)
            sets = flow.step(sets)
        going.centers, going.generators, going.times = sets.center, sets.generators, going.times + STRIDE
    return going, cells[~goes_on]


def _noted_hull(flow: CellImages, cells: ReachSets, sets: Zonotopes) -> Ball:
    hull = flow.hull(sets)
    radius = _MARGIN * hull.rad + _SHIFT * (1 + abs(hull.mid))
    cells.low, cells.high = np.minimum(cells.low, hull.mid - radius), np.maximum(cells.high, hull.mid + radius)
    return Ball(hull.mid, radius)


def _land(flow: CellImages, tree: Tree, cells: ReachSets, sets: Zonotopes, hull: Ball) -> None:
    is_in_core = _MARGIN * flow.core_distance(sets) <= 1
    cells.ranks[is_in_core] = cells.times[is_in_core]
    cells.has_turned[is_in_core] = flow.turns_to_core(sets.center[is_in_core]).any(axis=1)
    if flow.n > flow.x:
        return
    boxes, has_moved = flow.turned_to_box(hull)
    low, high = boxes.low, boxes.high
    tried = np.flatnonzero(~is_in_core & (cells.times > 0))
    covered = tried[np.isfinite(tree.rank_over(low[tried], high[tried], MOST_RANK))]
    cells.ranks[covered] = cells.times[covered] + tree.rank_over(low[covered], high[covered], 0.0)
    cells.has_turned[covered] = has_moved[covered]


def _has_hope(cells: ReachSets, flow: CellImages) -> Array:
    """Also adds to the `pull` of those that have."""
    lengths = np.sqrt(np.einsum("skn,skn->sk", cells.generators, cells.generators))
    edges, blur = lengths[:, : flow.x], lengths[:, flow.x :].sum(axis=1)
    mean_spread = cells.pull.sum(axis=1) / np.maximum(cells.times / STRIDE, 1)
    has_hope = blur < np.maximum(_MOST_BLUR * edges.sum(axis=1), mean_spread)
    if flow.is_uncertain:
        has_hope |= blur < _UNCERTAIN_BLUR
    cells.pull[has_hope] += edges[has_hope]
    return has_hope
