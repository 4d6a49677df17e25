"""How long the checker will take over the cells that a search has proved. It is far slower than the search."""

from collections.abc import Callable

import numpy as np

from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.systems.matrices import Array
from loopcert.threads import cores, on_all_cores
from loopcert.verify import clock

_RESERVE = 1.15
"""The checker gets this many times the estimate."""
_SECONDS_A_CELL = 4e-5
"""About what it takes to start a cell, and to find where it has landed."""
_PAUSE = 40.0
"""A step is timed again after this many times as long as that took, or once the cells have doubled."""
_TIMINGS = 5
"""The median of this many timings counts, which evens out the moments of a busy machine."""


class CheckTime:
    """`step` does what the checker does in one step of some sets, of which it takes `batch` at a time.

    `longest` is the most steps of any cell.
    """

    def __init__(self, step: Callable[[Zonotopes], object], batch: int) -> None:
        self._step, self._batch = step, batch
        self._cells, self.longest, self._work = 0, 0, 0
        self._sample: Zonotopes | None = None
        self._timings: list[tuple[float, float]] = []
        self._timed_cells, self._next_timing = 0, 0.0

    def add(self, steps: Array, sets: Zonotopes) -> None:
        """Count cells that are proved after these steps, with these as their last sets."""
        self._cells, self._work = self._cells + len(steps), self._work + int(steps.sum())
        self.longest, self._sample = max(self.longest, int(steps.max())), sets

    def seconds(self) -> float:
        """Every step has a cost of its own, and one for each of its sets."""
        if self._sample is None or not self._work:
            return 0.0
        if self._cells > 2 * self._timed_cells or (self._cells > self._timed_cells and clock.now() > self._next_timing):
            self._time_steps(self._sample)
        one_step, each_set = np.median(self._timings[-_TIMINGS:], axis=0)
        return float(_RESERVE * (one_step * self.longest + each_set * self._work + _SECONDS_A_CELL * self._cells))

    def _time_steps(self, sample: Zonotopes) -> None:
        start, size = clock.now(), min(self._cells, self._batch)
        threads = int(np.clip(self._cells // self._batch, 1, cores()))
        one_step = self._timed([sample[:1]])
        full_step = self._timed([sample[np.arange(size) % len(sample)]] * threads)
        if self._timed_cells < cores() * self._batch:  # The earlier timings were of smaller batches.
            self._timings.clear()
        # While one batch holds all cells, the steps of the longest are all that there are.
        counted = one_step if self._cells <= self._batch else 0.0
        self._timings.append((one_step, max(full_step - counted, 0.0) / (size * threads)))
        self._timed_cells, self._next_timing = self._cells, clock.now() + _PAUSE * (clock.now() - start)

    def _timed(self, batches: list[Zonotopes]) -> float:
        """The quicker of two runs, as the first also pays for its memory."""
        times = [clock.now()]
        for _ in range(2):
            on_all_cores(self._step, batches)
            times.append(clock.now())
        return float(np.diff(times).min())
