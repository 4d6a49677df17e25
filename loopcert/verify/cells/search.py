"""The search for cells: large ones before small ones, and those near the core in time before those far from it."""

import math
import signal
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, current_thread, main_thread
from typing import Generic, TypeVar

import numpy as np

from loopcert.certificates.cells import Partition, most_cells
from loopcert.certificates.checker.reach.cell_images import Reach
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.systems.matrices import Array
from loopcert.threads import cores, on_all_cores
from loopcert.verify import clock
from loopcert.verify.cells.check_time import CheckTime
from loopcert.verify.cells.growing import GrowingTree
from loopcert.verify.cells.pool import ReachSets
from loopcert.verify.findings import Stop

_HEAD_START = 3
"""A cell waits for this many halvings of the others, for each lifetime that its centre is away from the core.

A lifetime is how long a reach set lasts, on average, before it is given up. A cell that is many of them away can only
land in other cells, so it is tried once the proved part has grown near it.
"""
_MISS_DELAY = 2
"""A cell waits for this many halvings of the others, for each generation in which its centre has not converged."""
_FAR_QUANTILE = 0.9
"""Cells slower than this fraction of the waiting ones all count as the furthest."""
_WINDOW = 4
"""Cells up to this many halvings behind the first in line are tried beside it, to fill a batch."""
_THREADS_A_BATCH = 4
"""On less than a quarter of a batch, a thread mostly waits for the interpreter's lock."""
_SLOWEST_CHECK, _SLOWEST_STEP = 30.0, 0.02
"""A check is taken to need at most this many times as long as the search, plus these seconds for each step of its
longest cell. While more time than that is left, it is not timed."""

Sets = TypeVar("Sets", bound=ReachSets)


class Goal(ABC, Generic[Sets]):
    """What a cell's reach sets must do for it to be proved."""

    reach: Reach
    few_cells = 64
    """Fewer cells than this are hardly quicker to follow, so they are cut further first."""
    failures_inside = math.inf
    """After this many cells have failed, the search also proves cells outside the box, for the others to land in."""

    @abstractmethod
    def launched(self, tree: GrowingTree, nodes: Array, must_stop: Callable[[], bool]) -> Sets:
        """The first sets of those cells that are worth following. The others are cut at once."""

    @abstractmethod
    def advance(self, tree: GrowingTree, cells: Sets) -> tuple[Sets, Sets]:
        """The cells that go on, some steps later, and those that have ended. Several threads call it at once."""

    @abstractmethod
    def rehearse(self, sets: Zonotopes) -> object:
        """Do what the checker does in one step of these sets, so that it can be timed."""

    def prepare(self) -> None:  # noqa: B027  (Most goals are ready from the start.)
        """Get ready for the next steps, before the threads begin."""

    def record(self, proved: Sets) -> None:  # noqa: B027  (Most goals keep nothing.)
        """Note what else is claimed of cells that are proved."""

    def threads(self, cells: int) -> int:
        """How many threads this many cells keep busy."""
        return int(np.clip(_THREADS_A_BATCH * cells / self.reach.batch, 1, cores()))


class CellSearch(Generic[Sets]):
    """Proves more of `cells`, adds at most `new_cells` to them, and leaves time to check them by the `deadline`.

    It stops once `interrupt` is set. `work` counts the steps of all cells that have ended, and `failed_work` those
    of the `failures` among them.
    """

    def __init__(self, goal: Goal[Sets], cells: Partition, deadline: float, new_cells: int, interrupt: Event) -> None:
        self.goal, self.deadline, self.interrupt = goal, deadline, interrupt
        edges = np.linalg.norm(goal.reach.edges.mid, axis=1)
        self.tree = GrowingTree(cells, edges, min(new_cells, most_cells(cells.dimensions) - len(cells.steps)))
        self.share = float(self.tree.share_of(cells.proved_nodes))
        self.waiting, self._unwanted = self.tree.open_cells(), np.arange(0)
        self.seconds, self.work, self.failed_work, self.failures = 0.0, 0, 0, 0
        self._check_time = CheckTime(goal.rehearse, goal.reach.batch)
        self.going = self.ready = self._launched(self.waiting[:0])

    @property
    def check_seconds(self) -> float:
        """About how long the checker will take over the cells that this search has proved."""
        return self._check_time.seconds()

    @property
    def has_ended(self) -> bool:
        """Whether no cell is left to try."""
        return self.is_complete or not len(self.going) + len(self.ready) + len(self.waiting)

    @property
    def is_complete(self) -> bool:
        """Whether the whole box is proved."""
        return bool(np.isfinite(self.tree.highest[0]))

    def must_stop(self) -> bool:
        """Whether the time that is left is needed for the check."""
        left = self.deadline - clock.now()
        is_near = left < _SLOWEST_CHECK * self.seconds + _SLOWEST_STEP * self._check_time.longest
        return self.interrupt.is_set() or (is_near and left < self.check_seconds)

    def run(self, enough: float = -1.0, pause: float = math.inf) -> None:
        """Go on until no more than the fraction `enough` is open, the cells run out, or it `must_stop`.

        By default no fraction is enough. It also returns at the time `pause`, and may then be run again.
        """
        capacity = cores() * self.goal.reach.batch
        while not self.has_ended and 1 - self.share > enough and not self.must_stop():
            if clock.now() > pause:
                return
            if self.failures >= self.goal.failures_inside and self.tree.inner is None:
                self.surround()
            free = capacity - len(self.going)
            if len(self.ready) < free:
                self.ready = self.ready.joined(self._launched(self._next_in_line(capacity, self.going.nodes)))
            self.going, self.ready = self.going.joined(self.ready[:free]), self.ready[free:]
            if len(self.going):
                self.going = self._advanced(self.going)

    @property
    def stop(self) -> Stop | None:
        """What has cut the search short, if anything."""
        if self.interrupt.is_set():
            return Stop.INTERRUPT
        if self.must_stop():
            return Stop.TIME_LIMIT
        return Stop.CELL_LIMIT if self.tree.size + 2 > self.tree.room else None

    def surround(self, outside: Partition | None = None) -> None:
        """From now on, also prove the cells outside the box that come to be wanted. Some may be proved already."""
        self.tree.surround(outside)
        nodes = self.tree.open_cells()
        self._unwanted = nodes[self.tree.is_outside[nodes]]

    def found(self) -> Partition:
        """The cells so far."""
        return self.tree.listing()

    def record(self, proved: Sets) -> None:
        """Note that these cells are proved."""
        self.tree.prove(proved.nodes, proved.steps, proved.ranks)
        self._check_time.add(proved.steps, proved.sets)
        self.share += float(self.tree.volumes(proved.nodes[~self.tree.is_outside[proved.nodes]]).sum())
        self.goal.record(proved)

    def _next_in_line(self, count: int, under_way: Array) -> Array:
        """Take up to `count` waiting cells, or none while they are too few to be worth a simulation."""
        tree, waiting = self.tree, self.waiting
        if 2 * len(waiting) <= len(under_way) or not len(waiting):
            return waiting[:0]
        nodes = np.concatenate([waiting, under_way])
        times = tree.core_times[nodes]
        known = times[np.isfinite(times)]
        far = np.quantile(known, _FAR_QUANTILE) if len(known) else 0.0
        lifetime = self.failed_work / self.failures if self.failed_work else np.inf
        place = tree.depth[nodes] + _MISS_DELAY * tree.misses[nodes] + _HEAD_START * np.minimum(times, far) / lifetime
        chosen = np.flatnonzero(place[: len(waiting)] <= place.min() + _WINDOW)
        if 2 * len(chosen) <= len(under_way):
            return waiting[:0]
        chosen = chosen[np.argsort(place[chosen])[:count]]
        self.waiting = np.delete(waiting, chosen)
        return waiting[chosen]

    def _launched(self, nodes: Array) -> Sets:
        launched = self.goal.launched(self.tree, nodes, self.must_stop)
        self._cut(nodes[~np.isin(nodes, launched.nodes)], len(nodes))
        is_wanted = self.tree.is_wanted[self._unwanted]
        self.waiting, self._unwanted = np.append(self.waiting, self._unwanted[is_wanted]), self._unwanted[~is_wanted]
        return launched

    def _advanced(self, cells: Sets) -> Sets:
        """One stride on all cores. The tree changes only after all have ended."""
        self.goal.prepare()
        count, start = self.goal.threads(len(cells)), clock.now()
        parts = on_all_cores(lambda k: self.goal.advance(self.tree, cells[k::count]), range(count))
        going, ended = (first.joined(*others) for first, *others in zip(*parts, strict=True))
        self.seconds += clock.now() - start
        self.work += int(ended.times.sum())

        is_proved = np.isfinite(ended.ranks)
        if is_proved.any():
            self.record(ended[is_proved])
        failed = ended[~is_proved]
        self.failed_work, self.failures = self.failed_work + int(failed.times.sum()), self.failures + len(failed)
        self.tree.pull[failed.nodes] = failed.pull
        self._cut(failed.nodes, len(cells))
        return going

    def _cut(self, nodes: Array, busy: int) -> None:
        halves = self.tree.split(nodes)
        while len(halves) and busy + len(self.waiting) + len(halves) < self.goal.few_cells:
            halves = self.tree.split(halves)
        is_outside = self.tree.is_outside[halves]
        self.waiting = np.append(self.waiting, halves[~is_outside])
        self._unwanted = np.append(self._unwanted, halves[is_outside])


@contextmanager
def on_first_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C calls `action` and raises nothing, so it leaves no work half done. A second one aborts."""
    if current_thread() is not main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        action()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
