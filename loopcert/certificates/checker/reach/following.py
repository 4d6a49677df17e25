"""The one check of cells: each is followed for its steps, and a claim says what must hold on the way."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from loopcert.certificates.cells import OPEN, Partition
from loopcert.certificates.checker.proof import Refused
from loopcert.certificates.checker.reach.cell_images import Reach
from loopcert.certificates.checker.reach.tree import Malformed, Tree
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.systems.matrices import Array
from loopcert.threads import on_all_cores

RETRIES = 8
"""Which generators get boxed can turn on one rounding, and a long reach set can magnify that many times. So a cell
that fails is tried in halves this many times. The centres of such halves of the `GRID` are still floats."""


class Watch(Protocol):
    """Looks at the reach sets of one batch of cells, which are in the falling order of their steps."""

    def advance(self, time: int, sets: Zonotopes, going: int) -> Zonotopes:
        """Note the sets of the cells that reach this time, and return the next sets of the first `going` of them."""

    def faults(self) -> dict[str, Array]:
        """For each thing that is claimed, whether each cell breaks it. The first is one without which all is void."""

    def accept(self) -> None:
        """No cell has a fault, so what was seen of them stands."""


class CellClaim(ABC):
    """What is claimed of the proved cells of a partition. Threads share it, and only ever add to what is `broken`."""

    gathers = True
    """Whether a watch keeps what it has seen. The cells that pass in a batch that fails are then followed again."""

    def __init__(self, reach: Reach, cells: Partition, tree: Tree) -> None:
        self.reach, self.cells, self.tree = reach, cells, tree
        self.broken: set[str] = set()
        self._is_void = False

    @abstractmethod
    def watch(self, steps: Array, ranks: Array) -> Watch:
        """A watch for a batch of cells."""

    def follow(self, *further: tuple[Partition, Tree], may_halve: bool = True) -> None:
        """Follow all proved cells, and those of `further` trees, on all cores. No single point is worth halving."""
        retries = RETRIES if may_halve else 0
        proved = [_proved_cells(*tree) for tree in ((self.cells, self.tree), *further)]
        low, high, steps, ranks = map(np.concatenate, zip(*proved, strict=True))
        on_all_cores(
            lambda batch: self._follow(low[batch], high[batch], steps[batch], ranks[batch], retries),
            self._batches(steps),
        )

    def _batches(self, steps: Array) -> list[Array]:
        """Cells with like steps go together, so that a batch stays full until near its end."""
        longest_first, size = np.argsort(-steps, kind="stable"), self.reach.batch
        return [longest_first[start : start + size] for start in range(0, len(steps), size)]

    def _follow(self, low: Array, high: Array, steps: Array, ranks: Array, retries: int) -> None:
        if self._is_void or not len(steps):
            return
        watch, sets = self.watch(steps, ranks), self.reach.start(low, high)
        for time in range(steps[0] + 1):
            is_lost = np.isnan(sets.generators[:, -1]).any(axis=1).all()
            sets = watch.advance(time, sets, int((steps > time).sum()))
            if is_lost:
                break  # No later set bounds anything, and a watch takes a time that it has not seen as unbounded.
        faults = watch.faults()
        failed = np.zeros(len(steps), dtype=bool)
        for name, is_broken in faults.items():
            failed |= is_broken & (name not in self.broken)
        if not failed.any():
            watch.accept()
        elif retries:
            lows, highs = np.concatenate(_halves(self.reach, low[failed], high[failed]), axis=1)
            own_steps, own_ranks = np.tile(steps[failed], 2), np.tile(ranks[failed], 2)
            for batch in self._batches(own_steps):
                self._follow(lows[batch], highs[batch], own_steps[batch], own_ranks[batch], retries - 1)
            if self.gathers:
                self._follow(low[~failed], high[~failed], steps[~failed], ranks[~failed], retries - 1)
        else:
            self.broken.update(name for name, is_broken in faults.items() if is_broken.any())
            if next(iter(faults)) in self.broken:
                self._is_void = True


def tree_of(cells: Partition, *, is_outside: bool = False) -> Tree:
    """The tree, or a refusal if the splits describe none. As cells come from halving, they do not overlap."""
    try:
        return Tree.around(cells) if is_outside else Tree.of(cells)
    except Malformed as fault:
        raise Refused(str(fault)) from None


def _proved_cells(cells: Partition, tree: Tree) -> tuple[Array, Array, Array, Array]:
    """Their lower and upper corners, steps and ranks."""
    nodes, is_proved = cells.proved_nodes, cells.steps != OPEN
    return tree.low[nodes], tree.high[nodes], cells.steps[is_proved], cells.ranks[is_proved]


def _halves(reach: Reach, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """Each cell is cut across its longest edge, as the frame measures it."""
    edges = np.linalg.norm(reach.start(low, high).generators[:, : reach.x], axis=2)
    is_cut = np.arange(reach.x) == edges.argmax(axis=1)[:, None]
    middle = (low + high) / 2
    return [(low, np.where(is_cut, middle, high)), (np.where(is_cut, middle, low), high)]
