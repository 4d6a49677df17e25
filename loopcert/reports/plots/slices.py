"""What a figure of a basin shows: a slice of its box along one or two states, as pixels, points and paths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import LEAF, OPEN, Cells
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.certificates.scale import anchor
from loopcert.reports.plots.style import HUGE
from loopcert.systems.matrices import Array
from loopcert.verify import Region
from loopcert.verify.basin.escapes import escapes_among, periodic_angles
from loopcert.verify.basin.points import Points, tree_points

_MARKS = 32
"""Simulated starts along each state. All together they cost no more than the basin's own evidence."""
_EXTRA_STARTS = 64
"""If that grid sees no escape, this many random starts look in open cells that are too thin for it."""
_OUTLINE_POINTS = 200


class Slice:
    """The box along `states`. The others are held at the equilibrium, or as near to it as the box allows."""

    def __init__(self, certificate: Certificate, cells: Cells, states: Sequence[int]) -> None:
        self.region, self.cells, self.states = Region.of(certificate), cells, list(states)
        self.tree = Tree.of(cells)
        self.points = Points(certificate, replace(cells, angles=periodic_angles(certificate.loop)))
        self.box, self.center = cells.box[:, self.states], anchor(cells, certificate.equilibrium)
        self.held = np.clip(self.center, *cells.box)
        self.held[self.states] = self.center[self.states]

        self._others = np.setdiff1d(np.arange(len(self.center)), self.states)
        self._place = (self.held - self.points.low) / self.points.width
        nodes = np.flatnonzero(cells.splits == LEAF)[cells.steps == OPEN]
        low, high, place = self.tree.low[nodes], self.tree.high[nodes], self._place
        # As in `Basin.contains`, a face belongs to the cell above it.
        meets = ((low <= place) & ((place < high) | (high == 1)))[:, self._others].all(axis=1)
        self._open_low, self._open_high = low[meets][:, self.states], high[meets][:, self.states]

    @property
    def meets_equilibrium(self) -> bool:
        """Whether the other states are all at the equilibrium."""
        return bool((self.held == self.center).all())

    def proved_pixels(self, window: Array, count: int) -> Array:
        """`count` pixels along each state of a window in the box. One is true only if no open cell overlaps it."""
        start, end = (window - self.box[0]) / (self.box[1] - self.box[0])
        first = np.floor((self._open_low - start) / (end - start) * count).clip(0, count).astype(int)
        past = np.ceil((self._open_high - start) / (end - start) * count).clip(0, count).astype(int)
        # Each cell adds ±1 at its corners, so that sums along all axes count the cells over each pixel.
        overlaps = np.zeros([count + 1] * len(self.states), dtype=int)
        for corner in np.ndindex(*[2] * len(self.states)):
            np.add.at(overlaps, tuple(np.where(corner, past, first).T), (-1) ** sum(corner))
        for axis in range(overlaps.ndim):
            overlaps = overlaps.cumsum(axis)
        return overlaps[(slice(count),) * overlaps.ndim] == 0

    def outline(self) -> Array:
        """Points on the ellipsoid's boundary in this slice, in order. There are none if it is global or misses it."""
        nothing = np.zeros((0, len(self.states)))
        if self.region.is_global:
            return nothing
        cut, offset = self.region.slice(self.states), (self.held - self.center)[: len(self.region.center)]
        offset[self.states] = -np.linalg.solve(cut.matrix, (self.region.matrix @ offset)[self.states])
        room = 1 - offset @ self.region.matrix @ offset
        if room <= 0:
            return nothing
        turn = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS)
        unit = np.stack([np.cos(turn), np.sin(turn)], axis=1) if len(self.states) == 2 else np.array([[-1.0], [1.0]])
        return cut.from_unit_ball(np.sqrt(room) * unit) - cut.center + self.center[self.states] + offset[self.states]

    def escaping(self) -> Array:
        """Plant states of the slice that did not converge in simulation."""
        ticks = (np.arange(_MARKS) + 0.5) / _MARKS
        grid = np.stack(np.meshgrid(*[ticks] * len(self.states)), axis=-1).reshape(-1, len(self.states))
        found = self._lost(grid)
        if len(found) or not len(self._open_low):
            return found
        rng, sizes = np.random.default_rng(0), (self._open_high - self._open_low).prod(axis=1)
        chosen = rng.choice(len(sizes), _EXTRA_STARTS, p=sizes / sizes.sum())
        return self._lost(rng.uniform(self._open_low[chosen], self._open_high[chosen]))

    def _lost(self, shown: Array) -> Array:
        """The states that escape, among these places of the slice in the tree's coordinates."""
        places = np.tile(self._place, (len(shown), 1))
        places[:, self.states] = shown
        places = places[np.isinf(self.tree.rank_at(places))]
        escapes = escapes_among(self.points, places, self.tree)
        return np.array([escape.state for escape in escapes]).reshape(-1, self.points.x)

    def examples(self, escaping: Array) -> Array:
        """The escaping state nearest to the equilibrium, and the nearest on its other side."""
        offsets = (escaping - self.held) / self.points.width
        order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")
        opposite = order[offsets[order] @ offsets[order[0]] < 0]
        return escaping[[order[0], *opposite[:1]]]

    def path(self, start: Array, steps: int) -> Array:
        """Rows of the step and the shown states, from a memory of zero. NaN parts them where an angle wraps round."""
        points = self.points
        s, path = np.append(start, np.zeros(points.n - points.x))[None], [start]
        for _ in range(steps):
            s = points.step(s)
            path.append(s[0, : points.x])
        x = np.clip(path, -HUGE, HUGE)
        turned = points.states(tree_points(x, points.low, points.width, points.angles))
        turns = np.rint((turned - x) / (2 * np.pi))[:, np.intersect1d(points.angles, self.states)]
        wraps = np.flatnonzero(np.diff(turns, axis=0).any(axis=1)) + 1
        return np.insert(np.column_stack([np.arange(steps + 1), turned[:, self.states]]), wraps, np.nan, axis=0)
