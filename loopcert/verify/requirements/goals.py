"""The two goals of the search for cells: to meet requirements from a start box, and to return to a recurrent set."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import MOST_STEPS
from loopcert.certificates.checker.reach.cell_images import Reach
from loopcert.certificates.checker.reach.zonotopes import WatchedStep, Zonotopes
from loopcert.certificates.checker.requirements.cores import Box, Core
from loopcert.certificates.checker.requirements.model import Model
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.certificates.requirements import Coordinates, RecurrentSet
from loopcert.systems.matrices import Array
from loopcert.verify import clock
from loopcert.verify.cells.growing import GrowingTree
from loopcert.verify.cells.pool import ReachSets
from loopcert.verify.cells.search import Goal
from loopcert.verify.compiled.batches import CompiledStep
from loopcert.verify.compiled.program import Program
from loopcert.verify.requirements.blame import BlamingStep

_STRIDE = 3
"""A batch takes this many steps at a time. The first of them finds which edges of its cells cause their errors."""
_SMALL_QUESTION_SECONDS = 1.0
"""Until then the search takes NumPy's step, so that a small question waits for no compiler. A flow always does, as its
integrator is the checker's."""
_CORE_MARGIN = 1.01
"""A set must be in the core even if it were this much larger, as it may be on another machine."""
_RANGE_MARGIN = 1e-9
"""The same for a range, as a fraction of its ends. The checker halves a cell that it misses by more."""
_MOST_BLUR = 8.0
"""A cell is given up once its errors are this many times the spread of all simulated trajectories."""
_LENGTH_VOTE = 0.2
"""A long edge is worth halving even if it causes no error, as when its set lies across a corner of an obstacle."""
_LEAST_BLAME = 1e-6
"""Errors below this fraction of a set's edges are rounding."""
_FEW_CELLS_OF_FLOW = 16
"""Smaller cells of a flow take shorter substeps, so that it pays less to cut them before they fail."""
_FEW_NODES = 512
"""While the tree is this small, a proved cell is followed further, which tightens the bounds at little cost."""


@dataclass(frozen=True, eq=False)
class Setting:
    """The coordinates in which cells are followed, and their `core` with its proof, if they have one.

    `spread` is the size of the simulated trajectories over w. A cell may take `most_steps`, but is given up unless it
    is in the core by `last_entry`. Once it is proved there, it is worth following for `patience` steps more.
    """

    coordinates: Coordinates
    model: Model
    spread: float
    most_steps: int
    core: Core | None = None
    last_entry: int = MOST_STEPS
    patience: int = 0
    recurrent: RecurrentSet | None = None
    ellipsoid: Certificate | None = None


@dataclass(eq=False)
class WatchedSets(ReachSets):
    """`slacks` are over the times so far. A cell has been in the core at its step in `entries`.

    `births` is the time at which it would have had the age 0 there, or infinity.
    """

    slacks: Array
    entries: Array
    births: Array


class _Watching(Goal[WatchedSets]):
    """Follows cells for at most `most_steps`, while the requirements in `claims` may still hold.

    `spread` is the size of the simulated trajectories over w, by which a set is known to have blown up.
    """

    of_core = False
    least_slack: Array | float = 0.0

    def __init__(
        self, model: Model, reach: Reach, core: Core | None, slack: Slack, claims: Array, most_steps: int, spread: float
    ) -> None:
        self.model, self.reach, self.core, self.slack, self.claims = model, reach, core, slack, claims
        self.most_steps, self.few_cells = min(most_steps, MOST_STEPS), min(self.few_cells, 2 * reach.batch)
        if model.driven.flow is not None:
            self.few_cells = min(self.few_cells, _FEW_CELLS_OF_FLOW)
        edges = np.linalg.norm(reach.edges.mid[:, : model.states], axis=1)
        self.most_blur = _MOST_BLUR * max(spread, edges.sum() / 2)
        self.weights = np.ones(reach.n)
        self.weights[model.states :] = (edges.max() or spread) / 4
        """A constant's own entry never shrinks, and has no unit. Its whole range counts as half of the longest edge."""
        self._program: Program | None = None

    @abstractmethod
    def _judge(self, tree: GrowingTree, cells: WatchedSets, is_bounded: Array) -> None:
        """Set the steps and the rank of each cell that is proved as it stands. Lower its limit to end it."""

    def launched(self, tree: GrowingTree, nodes: Array, must_stop: Callable[[], bool]) -> WatchedSets:
        return self._starting(nodes, tree.low[nodes], tree.high[nodes])

    def _starting(self, nodes: Array, low: Array, high: Array) -> WatchedSets:
        count = len(nodes)
        further = self.slack.initial(count), np.zeros(count, int), np.full(count, np.inf)
        return WatchedSets.starting(self.reach, nodes, (low, high), np.full(count, self.most_steps), *further)

    def count_provable(self, tree: GrowingTree, points: Array, must_stop: Callable[[], bool]) -> int:
        """How many of these single points meet the goal. No halving can help a cell around one that does not."""
        cells, failures = self._starting(np.arange(len(points)), points, points), 0
        while len(cells) and not must_stop():
            cells, ended = self.advance(tree, cells)
            failures += int(np.isinf(ended.ranks).sum())
            cells = cells[np.isinf(cells.ranks)]
        return len(points) - failures

    def advance(self, tree: GrowingTree, cells: WatchedSets) -> tuple[WatchedSets, WatchedSets]:
        ended = cells[:0]
        for turn in range(_STRIDE):
            step = self._step(cells.sets, 0 if turn else self.reach.x)
            ranges, following = self.model.taken(step, self.reach.x, None if self.of_core else cells.times)
            ranges += _RANGE_MARGIN * abs(ranges) * [[[-1.0]], [[1.0]]]
            ranges = self.model.exact.narrowed(ranges, (cells.times == 0) & (not self.of_core))
            cells.slacks = self.slack.updated(cells.slacks, ranges, cells.times)
            self._note_entries(cells)
            is_sharp = self._is_sharp(cells)
            if not turn and isinstance(step, BlamingStep | CompiledStep):
                self._note_pull(cells, step.blame(), is_sharp)
            self._judge(tree, cells, is_sharp & np.isfinite(ranges).all(axis=(0, 2)))
            goes_on = is_sharp & self._may_hold(cells) & (cells.times < cells.limits)
            cells.centers, cells.generators, cells.times = following.center, following.generators, cells.times + 1
            if not goes_on.all():
                cells, ended = cells[goes_on], ended.joined(cells[~goes_on])
            if not len(cells):
                break
        return cells, ended

    def _step(self, sets: Zonotopes, edges: int) -> WatchedStep:
        if self._program is not None:
            return CompiledStep(self.model.loop, self._program, sets, edges)
        return BlamingStep(self.model.loop, sets, edges) if edges else WatchedStep(self.model.loop, sets)

    def prepare(self) -> None:
        if self._program is None and self.model.driven.flow is None and clock.spent() > _SMALL_QUESTION_SECONDS:
            self._program = Program.of(self.model.loop)  # The first step loads the kernel.
            self._step(self.reach.start(*np.zeros((2, 1, self.reach.x))), 0).image(self.reach.kept, self.reach.x)

    def rehearse(self, sets: Zonotopes) -> object:
        return self.model.step(sets, self.reach.x)

    def _note_entries(self, cells: WatchedSets) -> None:
        if self.core is not None:
            enlarged = Zonotopes(_CORE_MARGIN * cells.centers, _CORE_MARGIN * cells.generators)
            births = cells.times - self.core.age_of(enlarged)
            is_earlier = (births < cells.births) & ((cells.times > 0) | (not self.of_core))
            cells.entries[is_earlier], cells.births[is_earlier] = cells.times[is_earlier], births[is_earlier]

    def _is_sharp(self, cells: WatchedSets) -> Array:
        """Whether each set has not blown up."""
        return np.linalg.norm(abs(cells.generators[:, self.reach.x :]).sum(axis=1), axis=1) < self.most_blur

    def _note_pull(self, cells: WatchedSets, blame: Array, is_sharp: Array) -> None:
        """Each step has one vote, so that the last ones of a set that blows up do not outweigh the others."""
        lengths = np.linalg.norm(cells.generators[:, : self.reach.x] * self.weights, axis=2)
        is_blurred = blame.sum(axis=1, keepdims=True) > _LEAST_BLAME * lengths.sum(axis=1, keepdims=True)
        votes = np.nan_to_num(np.where(is_blurred, blame, 0) / blame.sum(axis=1, keepdims=True))
        votes += _LENGTH_VOTE * np.nan_to_num(lengths / lengths.sum(axis=1, keepdims=True))
        cells.pull[is_sharp] += votes[is_sharp]

    def _may_hold(self, cells: WatchedSets) -> Array:
        has_time = self.slack.needs_one_time & (cells.times[:, None] < self.slack.last)
        return ((cells.slacks > self.least_slack) | has_time)[:, self.claims].all(axis=1)


class Meeting(_Watching):
    """A cell of the start box is proved once each claimed requirement has a positive slack over its whole window.

    If it `needs_bounds`, it must also have reached the horizon or the core.
    """

    def __init__(self, setting: Setting, claims: Array, *, needs_bounds: bool) -> None:
        model, asked = setting.model, setting.model.driven.requirements
        reach, most_steps = model.from_box(model.driven.start), int(min(asked.horizon, setting.most_steps))
        super().__init__(model, reach, setting.core, Slack(asked), claims, most_steps, setting.spread)
        self.horizon, self.patience, self.needs_bounds = asked.horizon, setting.patience, needs_bounds
        self.last_entry = setting.last_entry if asked.horizon > MOST_STEPS else MOST_STEPS

    def _judge(self, tree: GrowingTree, cells: WatchedSets, is_bounded: Array) -> None:
        has_entered = np.isfinite(cells.births)
        is_complete = is_bounded & (has_entered | (cells.times >= self.horizon))
        holds = (self.slack.final(cells.slacks, cells.times, cells.births, self.core)[:, self.claims] > 0).all(axis=1)
        is_proved = holds & (is_complete | ((is_bounded | np.isinf(cells.ranks)) & (not self.needs_bounds)))
        cells.steps[is_proved] = cells.times[is_proved]
        cells.ranks[is_proved] = np.where(has_entered, cells.entries, cells.times)[is_proved]
        can_complete = self.core is not None or self.horizon <= self.most_steps
        more = np.where(has_entered, self.patience, MOST_STEPS) if can_complete and tree.size <= _FEW_NODES else 0
        cells.limits = np.where(is_proved, np.minimum(cells.limits, cells.times + more), cells.limits)
        cells.limits[~has_entered & (cells.times >= self.last_entry)] = 0


class Returning(_Watching):
    """A cell of a box is proved once it has been back in the box, and has been followed for `depth` - 1 steps more.

    The claimed requirements must hold from its step `depth` on, so that they do from that age on.
    """

    of_core = True

    def __init__(self, model: Model, radius: Array, slack: Slack, claims: Array, depth: int, most_steps: int) -> None:
        reach, size = model.from_core(radius), float(np.linalg.norm(radius))
        super().__init__(model, reach, Box(model, radius), slack, claims, most_steps + depth, size)
        self.depth = depth

    def _judge(self, tree: GrowingTree, cells: WatchedSets, is_bounded: Array) -> None:
        is_due = cells.times >= cells.births + self.depth - 1
        is_proved = is_due & is_bounded & self._may_hold(cells)
        cells.steps[is_proved], cells.ranks[is_proved] = cells.times[is_proved], cells.entries[is_proved]
        cells.limits[is_due] = 0
