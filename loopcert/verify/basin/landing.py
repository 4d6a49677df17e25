"""The basin's goal for the search: a cell is proved once its reach set lies in the core, or in proved cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import MOST_RANK, MOST_STEPS, Cells, Partition, rounded_down
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.systems.matrices import Array
from loopcert.threads import on_all_cores
from loopcert.verify.basin.points import Arrivals, Points
from loopcert.verify.cells.growing import GrowingTree
from loopcert.verify.cells.pool import STRIDE, ReachSets
from loopcert.verify.cells.search import Goal

_MARGIN = 1.02
"""A set must land even if it were this much larger, as it may be on another machine."""
_SHIFT = 1e-9
"""The same for its centre, as a fraction of the box."""
_MOST_BLUR = 2.0
"""A cell is given up once its errors are this many times its own spread, and larger than that spread's mean so far."""
_UNCERTAIN_BLUR = 5.0
"""In an uncertain loop even a point spreads, so errors of up to this many cores are no reason to give up."""
_SETTLING, _LEAST_SETTLING = 5.0, 40
"""After its centre has arrived, a cell may go on for this many time constants of the linear loop, or these steps."""
_FIRST_HORIZON, _HORIZON_FACTOR = 300, 2
"""A centre is simulated for this many steps, or for this factor times as many as any has needed."""


@dataclass(eq=False)
class BasinSets(ReachSets):
    """`low` and `high` are a box around a cell's reach sets so far, in the tree's coordinates.

    `entries` is the step at which it was first in the core, or infinity.
    """

    entries: Array
    low: Array
    high: Array
    has_turned: Array


class Landing(Goal[BasinSets]):
    """Improves `cells` for the certificate `core`. `radius` is the linearised loop's spectral radius."""

    def __init__(self, core: Certificate, cells: Cells, radius: float) -> None:
        self.depth = cells.depth or 1.0
        self.cells, self.images, self.points = cells, CellImages(core, cells), Points(core, cells)
        self.reach = self.images
        self.settling = int(np.clip(_SETTLING / max(1 - radius, 1 / MOST_STEPS), _LEAST_SETTLING, MOST_STEPS))
        self.deepening = int(-np.log(self.depth) / max(1 - radius, 1 / MOST_STEPS))
        self.horizon = min(max(_FIRST_HORIZON, _HORIZON_FACTOR * self.settling), MOST_STEPS)
        self.has_turned, self.hull = False, np.where(cells.share > 0, cells.envelope, np.nan)
        """A box around the reach sets of the proved cells. It is NaN while there are none."""

    def claim(self, found: Partition) -> Cells:
        """The basin of the cells that a search has found."""
        share = rounded_down(Tree.of(found).depth[found.proved_nodes])
        low, high = self.cells.envelope
        envelope = np.array([np.fmin(low, self.hull[0]), np.fmax(high, self.hull[1])])
        claimed = replace(self.cells, share=share, envelope=envelope)
        return replace(claimed, splits=found.splits, steps=found.steps, ranks=found.ranks)

    def launched(self, tree: GrowingTree, nodes: Array, must_stop: Callable[[], bool]) -> BasinSets:
        """The cells whose centres converge in simulation. The others wait longer once they are cut."""

        def simulate(batch: Array) -> Arrivals:
            return self.points.arrivals((tree.low[batch] + tree.high[batch]) / 2, tree, self.horizon, must_stop)

        parts = on_all_cores(simulate, np.array_split(nodes, self.threads(len(nodes))))
        times = np.concatenate([part.times for part in parts])
        arrives = np.isfinite(times)
        tree.core_times[nodes] = times + np.concatenate([part.ranks for part in parts])
        tree.misses[nodes] = np.where(arrives, 0, tree.misses[nodes] + 1)
        self.horizon = min(max(self.horizon, int(_HORIZON_FACTOR * times[arrives].max(initial=0))), MOST_STEPS)
        nodes, limits = nodes[arrives], np.minimum(times[arrives] + self.settling + self.deepening, MOST_STEPS - STRIDE)
        corners = tree.low[nodes], tree.high[nodes]
        return BasinSets.starting(
            self.reach,
            nodes,
            corners,
            limits,
            np.full(len(nodes), np.inf),
            *np.array(corners),
            np.zeros(len(nodes), bool),
        )

    def advance(self, tree: GrowingTree, cells: BasinSets) -> tuple[BasinSets, BasinSets]:
        sets = cells.sets
        self._land(tree, cells, self._noted_hull(cells, self.images.hull(sets)))
        goes_on = np.isinf(cells.ranks) & self._has_hope(cells) & (cells.times < cells.limits)
        going = cells[goes_on]
        if len(going):
            sets = self._step(going, sets[goes_on])
            for _ in range(STRIDE - 1):
                self._noted_hull(going, self.images.hull(sets))
                sets = self._step(going, sets)
            going.centers, going.generators, going.times = sets.center, sets.generators, going.times + STRIDE
        return going, cells[~goes_on]

    def record(self, proved: BasinSets) -> None:
        self.has_turned |= bool(proved.has_turned.any())
        around = self.images.states(Ball.between(proved.low.min(axis=0), proved.high.max(axis=0)))
        self.hull = np.array([np.fmin(self.hull[0], around.low), np.fmax(self.hull[1], around.high)])

    def _step(self, cells: BasinSets, sets: Zonotopes) -> Zonotopes:
        following, between = self.images.step_with_hull(sets)
        if between is not None:
            self._noted_hull(cells, between)
        return following

    def _noted_hull(self, cells: BasinSets, hull: Ball) -> Ball:
        radius, own = _MARGIN * hull.rad + _SHIFT * (1 + abs(hull.mid)), slice(hull.mid.shape[1])
        cells.low[:, own] = np.minimum(cells.low[:, own], hull.mid - radius)
        cells.high[:, own] = np.maximum(cells.high[:, own], hull.mid + radius)
        return Ball(hull.mid, radius)

    def _land(self, tree: Tree, cells: BasinSets, hull: Ball) -> None:
        images, cells.steps = self.images, cells.times
        distances = _MARGIN * images.core_distance(cells.sets)
        cells.entries = np.where(distances <= 1, np.minimum(cells.entries, cells.times), cells.entries)
        is_deep = distances <= self.depth
        cells.ranks[is_deep] = cells.entries[is_deep]
        cells.has_turned[is_deep] = images.turns_to_core(cells.centers[is_deep]).any(axis=1)
        if images.n > images.x:
            return
        boxes, has_moved = images.turned_to_box(hull)
        low, high = boxes.low, boxes.high
        tried = np.flatnonzero(np.isinf(cells.entries) & (cells.times > 0))
        covered = tried[np.isfinite(tree.rank_over(low[tried], high[tried], MOST_RANK))]
        cells.ranks[covered] = cells.times[covered] + tree.rank_over(low[covered], high[covered], 0.0)
        cells.has_turned[covered] = has_moved[covered]

    def _has_hope(self, cells: BasinSets) -> Array:
        """Also adds to the `pull` of those that have."""
        lengths = cells.lengths()
        edges, blur = lengths[:, : self.reach.x], lengths[:, self.reach.x :].sum(axis=1)
        mean_spread = cells.pull.sum(axis=1) / np.maximum(cells.times / STRIDE, 1)
        has_hope = blur < np.maximum(_MOST_BLUR * edges.sum(axis=1), mean_spread)
        if self.images.is_uncertain:
            has_hope |= blur < _UNCERTAIN_BLUR
        cells.pull[has_hope] += edges[has_hope]
        return has_hope
