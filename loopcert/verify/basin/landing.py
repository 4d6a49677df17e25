"""The basin's goal for the search: a cell is proved once its reach set lies in the core, or in proved cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import MOST_STEPS, Cells
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.reach.sampled import Sampled
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.systems.matrices import Array
from loopcert.threads import cores, on_all_cores
from loopcert.verify.basin.points import Points
from loopcert.verify.cells.growing import GrowingTree, with_partition
from loopcert.verify.cells.pool import ReachSets
from loopcert.verify.cells.search import Goal
from loopcert.verify.compiled.flights import MARGIN, SHIFT, Chart, Flights, Nodes, Rules, arrive, fly
from loopcert.verify.compiled.lanes import LANES
from loopcert.verify.compiled.program import Program

_MOST_BLUR = 3.0
"""A cell is given up once its errors are this many times its own spread, and larger than that spread's mean so far."""
_UNCERTAIN_BLUR = 5.0
"""In an uncertain loop even a point spreads, so errors of up to this many cores are no reason to give up."""
_SETTLING, _LEAST_SETTLING = 5.0, 40
"""After its centre has arrived, a cell may go on for this many time constants of the linear loop, or these steps."""
_FIRST_HORIZON, _HORIZON_FACTOR = 300, 2
"""A centre is simulated for this many steps, or for this factor times as many as any has needed."""
_MOST_OPERATIONS, _LONGEST_STRIDE = 2e9, 128
"""A kernel returns after about this many multiplications, a quarter of a second, so that the search can be stopped; and
after this many steps of a cell, so that the others need not wait for it."""
_FAILURES_INSIDE, MOST_STATES_TO_CHAIN = 500, 3
"""After this many cells have failed, those outside the box are proved too. Before that they would only widen the
envelope. With more states than this, a set seldom fits into other cells before it has reached the core."""
_BLAME_VOTE = 0.5
"""The weight of the errors that an edge has caused, beside that of its length, in the choice of the edge to halve."""


@dataclass(eq=False)
class BasinSets(ReachSets):
    """`low` and `high` are a box around a cell's reach sets so far, in the tree's coordinates.

    `entries` is the step at which it was first in the core, or infinity. `blame` sums the errors that each edge has
    caused.
    """

    entries: Array
    low: Array
    high: Array
    has_turned: Array
    blame: Array


class Landing(Goal[BasinSets]):
    """Improves `cells` for the certificate `core`. `radius` is the linearised loop's spectral radius."""

    def __init__(self, core: Certificate, cells: Cells, radius: float) -> None:
        self.cells, self.images, self.points = cells, CellImages(core, cells), Points(core, cells)
        self.equilibrium = core.equilibrium
        self.reach, self.is_flow = self.images, isinstance(self.images.loop, Sampled)
        self.program, self.chart = Program.of(self.images.loop), _chart(cells, core.equilibrium)
        self.guide, self.guide_chart = self.program, _chart(cells, self.points.origin)
        """The loop that centres are simulated with: one plant of an uncertain loop, and for a flow its RK4 map."""
        if core.loop.is_uncertain or self.is_flow:
            self.guide = Program.of(Staged.of(self.points.circuit, self.points.origin, cells.frame))
        if self.reach.n == self.reach.x <= MOST_STATES_TO_CHAIN:
            self.failures_inside = _FAILURES_INSIDE
        harmless_blur = _UNCERTAIN_BLUR if core.loop.is_uncertain else 0.0
        self.rules = Rules(cells.generators, cells.depth or 1.0, _MOST_BLUR, harmless_blur)
        self.settling = int(np.clip(_SETTLING / max(1 - radius, 1 / MOST_STEPS), _LEAST_SETTLING, MOST_STEPS))
        self.deepening = int(-np.log(self.rules.depth) / max(1 - radius, 1 / MOST_STEPS))
        self.horizon = min(max(_FIRST_HORIZON, _HORIZON_FACTOR * self.settling), MOST_STEPS)
        self.has_turned, self.hull = False, np.where(cells.share > 0, cells.envelope, np.nan)
        """A box around the reach sets of the proved cells. It is NaN while there are none."""

    def claim(self, tree: GrowingTree) -> Cells:
        """The basin of the cells that a search has found."""
        low, high = self.cells.envelope
        envelope = np.array([np.fmin(low, self.hull[0]), np.fmax(high, self.hull[1])])
        return replace(with_partition(self.cells, tree.listing()), envelope=envelope, outside=tree.listing_outside())

    def launched(self, tree: GrowingTree, nodes: Array, must_stop: Callable[[], bool]) -> BasinSets:
        """The cells whose centres converge in simulation. The others wait longer once they are cut."""
        times, ranks = self._arrivals(tree, nodes, must_stop)
        arrives = np.isfinite(times)
        tree.core_times[nodes] = times + ranks
        tree.misses[nodes] = np.where(arrives, 0, tree.misses[nodes] + 1)
        self.horizon = min(max(self.horizon, int(_HORIZON_FACTOR * times[arrives].max(initial=0))), MOST_STEPS)
        nodes = nodes[arrives]
        return self.starting(tree, nodes, (tree.low[nodes], tree.high[nodes]), times[arrives])

    def starting(self, tree: GrowingTree, nodes: Array, corners: tuple[Array, Array], arrivals: Array) -> BasinSets:
        """The first sets of the cells with these corners, whose centres land at these times. Some may have landed."""
        limits, count = np.minimum(arrivals + self.settling + self.deepening, MOST_STEPS).astype(int), len(nodes)
        further = np.full(count, np.inf), *np.array(corners), np.zeros(count, bool), np.zeros(corners[0].shape)
        cells = BasinSets.starting(self.reach, nodes, corners, limits, *further)
        self._fly(tree, cells, 0)
        return cells

    def advance(self, tree: GrowingTree, cells: BasinSets) -> tuple[BasinSets, BasinSets]:
        is_going = cells.times < cells.limits
        going = cells[is_going]
        if self.is_flow and len(going):
            self._step_flow(going)
        operations = max(len(going), LANES) * self.program.operations(cells.generators.shape[1])
        self._fly(tree, going, 0 if self.is_flow else int(np.clip(_MOST_OPERATIONS / operations, 1, _LONGEST_STRIDE)))
        goes_on = going.times < going.limits
        ended = cells[~is_going].joined(going[~goes_on])
        ended.steps = ended.times
        ended.pull = (1 - _BLAME_VOTE) * _fractions(ended.pull) + _BLAME_VOTE * _fractions(ended.blame)
        return going[goes_on], ended

    def rehearse(self, sets: Zonotopes) -> object:
        return self.images.states(self.images.hull(sets)), self.images.step_with_hull(sets)

    def threads(self, cells: int) -> int:
        return super().threads(cells) if self.is_flow else _kernel_threads(cells)

    def record(self, proved: BasinSets) -> None:
        self.has_turned |= bool(proved.has_turned.any())
        around = self.images.states(Ball.between(proved.low.min(axis=0), proved.high.max(axis=0)))
        self.hull = np.array([np.fmin(self.hull[0], around.low), np.fmax(self.hull[1], around.high)])

    def _arrivals(self, tree: GrowingTree, nodes: Array, must_stop: Callable[[], bool]) -> Array:
        """When each centre is in the core or a proved cell, and the rank met there, as two rows.

        Unless its parent's centre has failed, it asks for the cells that it passes outside the box, if they are no
        smaller than itself.
        """
        starts = self.points.in_frame((tree.low[nodes] + tree.high[nodes]) / 2)
        size = cores() * max(LANES, int(_MOST_OPERATIONS / (self.horizon * self.guide.operations(0))))
        depths = np.where(tree.misses[nodes], -np.inf, tree.depth[nodes])
        found = np.tile([[np.inf], [0.0]], len(nodes))

        def simulate(rows: Array) -> None:
            found[:, rows] = arrive(
                self.guide, self.guide_chart, _nodes(tree), starts[rows], depths[rows], self.horizon
            )

        for first in range(0, max(len(nodes), 1), size):
            rows, threads = np.arange(len(nodes))[first : first + size], _kernel_threads(len(nodes) - first)
            if not (first and must_stop()):
                on_all_cores(simulate, [rows[k::threads] for k in range(threads)])
        return found

    def _fly(self, tree: GrowingTree, cells: BasinSets, stride: int) -> None:
        flights = Flights(*(getattr(cells, name) for name in Flights._fields))
        fly(self.program, self.chart, _nodes(tree), self.rules, flights, stride)

    def _step_flow(self, cells: BasinSets) -> None:
        """A flow takes the checker's own validated step. Its states between the samples count for the envelope."""
        following, between = self.images.step_with_hull(cells.sets)
        assert between is not None
        radius, own = MARGIN * between.rad + SHIFT * (1 + abs(between.mid)), slice(between.mid.shape[1])
        cells.low[:, own] = np.minimum(cells.low[:, own], between.mid - radius)
        cells.high[:, own] = np.maximum(cells.high[:, own], between.mid + radius)
        cells.centers[:], cells.generators[:], cells.times = following.center, following.generators, cells.times + 1


def _kernel_threads(cells: int) -> int:
    """Each thread should have its lanes filled."""
    return int(np.clip(-(-cells // LANES), 1, cores()))


def _fractions(rows: Array) -> Array:
    """Each entry as a fraction of its row's sum, or zero if that has no meaning."""
    return np.nan_to_num(rows / rows.sum(axis=1, keepdims=True))


def _chart(cells: Cells, equilibrium: Array) -> Chart:
    (low, high), x = cells.box, cells.box.shape[1]
    turns = 2 * np.pi * np.isin(np.arange(x), cells.angles)
    to_tree, in_frame = cells.frame[:x] / (high - low)[:, None], np.linalg.inv(cells.frame).T[:x] * turns[:, None]
    arrays = to_tree, (equilibrium[:x] - low) / (high - low), turns / (high - low), in_frame
    return Chart(*map(np.ascontiguousarray, arrays))


def _nodes(tree: GrowingTree) -> Nodes:
    return Nodes(*(getattr(tree, name) for name in Nodes._fields))
