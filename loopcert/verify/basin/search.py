"""The search for cells: large ones before small ones, and those near the core in time before those far from it."""

import time
from dataclasses import replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import MOST_CELLS, MOST_STEPS, OPEN, Cells, rounded_down
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.systems.matrices import Array
from loopcert.threads import cores, on_all_cores
from loopcert.verify.basin.growing import GrowingTree
from loopcert.verify.basin.points import Arrivals, Points
from loopcert.verify.basin.pool import STRIDE, ReachSets, advance
from loopcert.verify.findings import Stop

_HEAD_START = 10
"""Cells next to the core are halved this many more times before the furthest are tried.

A far cell then flows only until it meets what is proved, which takes a third of the work of going by size alone.
"""
_MISS_DELAY = 2
"""A cell waits for this many halvings of the others, for each generation in which its centre has not converged."""
_FAR_QUANTILE = 0.9
"""Cells slower than this fraction of the waiting ones all count as the furthest."""
_WINDOW = 4
"""Cells up to this many halvings behind the first in line are tried beside it, to fill a batch."""
_FEW_CELLS = 64
"""Fewer cells than this flow hardly quicker, so they are cut further first."""
_THREADS_A_BATCH = 4
"""On less than a quarter of a batch, a thread mostly waits for the interpreter's lock."""
_CHECK_RESERVE = 1.1
"""The checker gets this many times what the search has spent on the steps that it will repeat."""
_SETTLING, _LEAST_SETTLING = 5.0, 40
"""After its centre has arrived, a cell may flow for this many time constants of the linear loop, or this many steps."""
_FIRST_HORIZON, _HORIZON_FACTOR = 300, 2
"""A centre is simulated for this many steps, or for this factor times as many as any has needed."""


class CellSearch:
    """Improves `cells` for the certificate `core`. `radius` is the linearised loop's spectral radius."""

    def __init__(self, core: Certificate, cells: Cells, radius: float, deadline: float, most_cells: int) -> None:
        self.cells, self.deadline, self.is_interrupted = cells, deadline, False
        self.flow, self.points = CellImages(core, cells), Points(core, cells)
        whole = self.flow.start(np.zeros((1, self.flow.x)), np.ones((1, self.flow.x)))
        edges = np.linalg.norm(whole.generators[0, : self.flow.x], axis=1)
        self.tree = GrowingTree(cells, edges, min(most_cells, MOST_CELLS - len(cells.steps)))
        self.settling = int(np.clip(_SETTLING / max(1 - radius, 1 / MOST_STEPS), _LEAST_SETTLING, MOST_STEPS))
        self.horizon = min(max(_FIRST_HORIZON, _HORIZON_FACTOR * self.settling), MOST_STEPS)
        self.share, self.envelope, self.has_turned = cells.share, np.array(cells.envelope), False
        self.waiting = self.tree.open_cells()
        self.flow_seconds, self.work, self.proved_work = 0.0, 0, 0

    def must_stop(self) -> bool:
        """Whether the time that is left is needed for the check."""
        check_seconds = _CHECK_RESERVE * self.flow_seconds * self.proved_work / max(self.work, 1)
        return self.is_interrupted or time.monotonic() + check_seconds > self.deadline

    def run(self, enough: float) -> None:
        """Go on until no more than the share `enough` is open, the cells run out, or it `must_stop`."""
        capacity = cores() * self.flow.batch
        going = ready = self._launched(self.waiting[:0])
        while len(going) + len(ready) + len(self.waiting) and 1 - self.share > enough and not self.must_stop():
            free = capacity - len(going)
            if len(ready) < free:
                ready = ReachSets.joined([ready, self._launched(self._next_in_line(capacity, going.nodes))])
            going, ready = ReachSets.joined([going, ready[:free]]), ready[free:]
            if len(going):
                going = self._advanced(going)

    @property
    def stop(self) -> Stop | None:
        """What has cut the search short, if anything."""
        if self.is_interrupted:
            return Stop.INTERRUPT
        if self.must_stop():
            return Stop.TIME_LIMIT
        return Stop.CELL_LIMIT if self.tree.size + 2 > self.tree.room else None

    def found(self) -> Cells:
        """The claim so far."""
        tree = self.tree
        splits, steps, ranks = tree.listing()
        share = rounded_down(tree.depth[: tree.size][tree.steps[: tree.size] != OPEN])
        return replace(self.cells, share=share, envelope=self.envelope, splits=splits, steps=steps, ranks=ranks)

    def _next_in_line(self, count: int, under_way: Array) -> Array:
        """Take up to `count` waiting cells, or none while they are too few to be worth a simulation."""
        tree, waiting = self.tree, self.waiting
        if 2 * len(waiting) <= len(under_way) or not len(waiting):
            return waiting[:0]
        nodes = np.concatenate([waiting, under_way])
        times = tree.core_times[nodes]
        known = times[np.isfinite(times)]
        far = max(1.0, np.quantile(known, _FAR_QUANTILE)) if len(known) else 1.0
        place = tree.depth[nodes] + _MISS_DELAY * tree.misses[nodes] + _HEAD_START * np.minimum(times / far, 1.0)
        chosen = np.flatnonzero(place[: len(waiting)] <= place.min() + _WINDOW)
        if 2 * len(chosen) <= len(under_way):
            return waiting[:0]
        chosen = chosen[np.argsort(place[chosen])[:count]]
        self.waiting = np.delete(waiting, chosen)
        return waiting[chosen]

    def _launched(self, nodes: Array) -> ReachSets:
        """Reach sets for the cells whose centres converge in simulation. The others are cut, and wait longer."""
        tree = self.tree

        def simulate(batch: Array) -> Arrivals:
            centers = (tree.low[batch] + tree.high[batch]) / 2
            return self.points.arrivals(centers, tree, self.horizon, self.must_stop)

        parts = on_all_cores(simulate, np.array_split(nodes, self._threads(len(nodes))))
        times = np.concatenate([part.times for part in parts])
        arrives = np.isfinite(times)
        tree.core_times[nodes] = times + np.concatenate([part.ranks for part in parts])
        tree.misses[nodes] = np.where(arrives, 0, tree.misses[nodes] + 1)
        self.horizon = min(max(self.horizon, int(_HORIZON_FACTOR * times[arrives].max(initial=0))), MOST_STEPS)
        self._cut(nodes[~arrives], len(nodes))
        limits = np.minimum(times[arrives] + self.settling, MOST_STEPS - STRIDE)
        return ReachSets.starting(self.flow, tree, nodes[arrives], limits)

    def _advanced(self, reach_sets: ReachSets) -> ReachSets:
        """One stride on all cores. The tree changes only after all have ended."""
        count, start = self._threads(len(reach_sets)), time.monotonic()
        parts = on_all_cores(lambda k: advance(self.flow, self.tree, reach_sets[k::count]), range(count))
        going, ended = (ReachSets.joined(list(group)) for group in zip(*parts, strict=True))
        self.flow_seconds += time.monotonic() - start
        self.work += STRIDE * len(going)

        has_landed = np.isfinite(ended.ranks)
        if has_landed.any():
            self._record(ended[has_landed])
        failed = ended[~has_landed]
        self.tree.pull[failed.nodes] = failed.pull
        self._cut(failed.nodes, len(reach_sets))
        return going

    def _threads(self, cells: int) -> int:
        return int(np.clip(_THREADS_A_BATCH * cells / self.flow.batch, 1, cores()))

    def _cut(self, nodes: Array, busy: int) -> None:
        halves = self.tree.split(nodes)
        while len(halves) and busy + len(self.waiting) + len(halves) < _FEW_CELLS and len(halves) < _FEW_CELLS:
            halves = self.tree.split(halves)
        self.waiting = np.concatenate([self.waiting, halves])

    def _record(self, landed: ReachSets) -> None:
        self.tree.prove(landed.nodes, landed.times, landed.ranks)
        self.proved_work += int(landed.times.sum())
        self.share += float(np.ldexp(1.0, -self.tree.depth[landed.nodes]).sum())
        self.has_turned |= bool(landed.has_turned.any())
        around = self.flow.states(Ball.between(landed.low.min(axis=0), landed.high.max(axis=0)))
        self.envelope = np.array([np.minimum(self.envelope[0], around.low), np.maximum(self.envelope[1], around.high)])
