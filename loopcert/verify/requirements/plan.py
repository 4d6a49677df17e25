"""What `prove` tries, and in which order, for the loop with one delay."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from loopcert.certificates.cells import MOST_STEPS, Partition
from loopcert.certificates.checker.requirements.model import free_axes
from loopcert.certificates.requirements import ReachProof, Witness
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop
from loopcert.verify.cells.search import CellSearch
from loopcert.verify.progress import Status
from loopcert.verify.requirements import settings
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.requirements.falsifying import Falsifier
from loopcert.verify.requirements.goals import Meeting, Setting, WatchedSets
from loopcert.verify.requirements.recurrence import with_recurrent_box
from loopcert.verify.requirements.survey import SAMPLES, Survey, Trials, points_in

_NEW_CELLS = 200_000
"""In one search. This keeps a certificate under some megabytes."""
_FIRST_TURN, _LOOK = 1.0, 0.3
"""A search's first turn has this many seconds, and each later one twice as many. If cells have failed in it, a look for
a counterexample follows, which starts no new work after this fraction of that time."""
_SURVEY, _TOGETHER, _FALSIFYING, _BOUNDS = 0.2, 0.4, 0.15, 0.1
"""The most of the time left that goes to simulation, to all requirements together, to one look for a counterexample,
and to the bounds alone."""
_SPARE_CORE, _FIRST_CORE, _LAST_CORE = 0.1, 0.25, 0.7
"""The same for a box that can be done without, for the ellipsoid, and for a box that nothing else can replace."""
_SPARE_CORE_OF_FLOW = 0.25
"""A flow's steps take over twice as long, both in the search for that box and in the cells that it shortens."""
_BOUNDS_SECONDS = 3.0
"""Bounds decide no verdict, so a search for them alone ends after this long."""
_PROBES = 16
"""If none of this many single points of the open cells can be proved, a search is given up."""
_NO_SLACK = 1e-8
"""A simulated slack this near zero, as a fraction of the states' size, is within the rounding of reach sets."""


class Obstacle(Enum):
    """Why a requirement is left undecided."""

    TIME = auto()
    CELLS = auto()
    NO_SLACK = auto()
    UNDEFINED = auto()
    BLURRED = auto()
    NO_CORE = auto()
    WIDE_CORE = auto()
    BROKEN_IN_SIMULATION = auto()
    UNBOUNDED_IN_SIMULATION = auto()


@dataclass(eq=False)
class _Attempt:
    """One search for cells. It is `given_up` if halving them cannot help."""

    setting: Setting
    goal: Meeting
    search: CellSearch[WatchedSets]
    given_up: bool = False

    @property
    def can_go_on(self) -> bool:
        return not (self.given_up or self.search.has_ended or self.search.must_stop())

    def share(self) -> float:
        return self.search.share

    def proof(self) -> ReachProof:
        setting, delay = self.setting, self.setting.model.driven.delay
        cells = self.search.found()
        return ReachProof(delay, self.goal.claims, setting.coordinates, cells, setting.recurrent, setting.ellipsoid)


class Plan:
    """All requirements are first tried together, with bounds up to the horizon. If that fails, each is tried alone.

    Between the turns of those searches it looks for counterexamples, from the cells that are still open. `witnesses`
    is shared with the plans of the other delays.
    """

    def __init__(self, driven: DrivenLoop, witnesses: dict[int, Witness], budget: Budget, status: Status) -> None:
        self.driven, self.witnesses, self.budget, self.status = driven, witnesses, budget, status
        self.rng, self.attempts = np.random.default_rng(0), list[_Attempt]()
        self.obstacles: dict[int, Obstacle] = {}
        self.held = driven.ranges[:, : len(driven.constants)]
        status.doing = "simulating"
        self.survey = self._survey(points_in(driven.start, self.rng), driven.requirements.horizon, budget.part(_SURVEY))
        self.least_slacks = self.survey.least_slacks
        self.descended: set[int] = set()
        for k in self._pending().tolist():
            self._falsify(self.survey, k, descends=False)

    @property
    def check_seconds(self) -> float:
        """About how long the checker will take over the proofs."""
        return sum(attempt.search.check_seconds for attempt in self.attempts)

    def proofs(self) -> list[ReachProof]:
        """Those of all attempts that have proved a cell."""
        return [attempt.proof() for attempt in self.attempts if attempt.search.share > 0]

    def ultimate_bound(self) -> Array | None:
        """The ranges in which all trajectories end, if some attempt has brought the whole box into its core."""
        for attempt in self.attempts:
            if attempt.search.is_complete and attempt.setting.core is not None:
                return attempt.setting.core.ranges[:, -1]
        return None

    def run(self, budget: Budget) -> None:
        """Search until all is decided, nothing more can be done, or the time is up."""
        self.budget = budget
        if budget.is_spent():
            return
        setting = self._setting()
        provable = self._provable(setting).tolist()
        doubtful = [k for k in provable if self._is_doubtful(k)]
        left, cells = self._try_together(setting, [k for k in provable if k not in doubtful])
        alone = [self._attempt(setting, [k], cells, needs_bounds=False) for k in left]
        alone += [self._attempt(setting, [k], None, needs_bounds=False) for k in doubtful]
        self._take_turns(alone, budget.part(1 - _BOUNDS))
        if cells is not None and not any(self._gives_bounds(attempt) for attempt in self.attempts):
            self._take_turns([self._attempt(setting, [], cells, needs_bounds=True)], budget.part(1.0, _BOUNDS_SECONDS))

    def _try_together(self, setting: Setting, claims: list[int]) -> tuple[list[int], Partition | None]:
        """Returns the claims that are left to try alone, and the cells to start from if the bounds are open."""
        if not self._has_bounds(setting):
            return claims, None
        together = self._attempt(setting, claims, None, needs_bounds=True)
        if not claims:
            self._take_turns([together], self._for_bounds(self.budget))
            return [], None
        has_other_ways = len(claims) > 1 or not self._spans_horizon(claims[0])
        self._take_turns([together], self.budget.part(_TOGETHER if has_other_ways else 1 - _BOUNDS))
        if together.search.is_complete:
            return [], None
        if not has_other_ways:
            return [], together.search.found()
        self.attempts.remove(together)  # Each of the later searches starts from its cells.
        return claims, together.search.found()

    def _for_bounds(self, budget: Budget) -> Budget:
        """The time that the bounds alone may take: all of it, if nothing is required."""
        return budget.part(_BOUNDS, _BOUNDS_SECONDS) if self.driven.requirements.items else budget

    def _has_bounds(self, setting: Setting) -> bool:
        return setting.core is not None or self.driven.requirements.horizon <= setting.most_steps

    def _spans_horizon(self, index: int) -> bool:
        slack = self.survey.slack
        return bool(slack.last[index] >= self.driven.requirements.horizon and not slack.needs_one_time[index])

    def _gives_bounds(self, attempt: _Attempt) -> bool:
        return attempt.search.is_complete and all(map(self._spans_horizon, attempt.goal.claims))

    def _pending(self) -> Array:
        return np.array([k for k in range(len(self.least_slacks)) if k not in self.witnesses], dtype=int)

    def _needs_core(self) -> Array:
        """Those whose window no cell can be followed through."""
        pending, slack = self._pending(), self.survey.slack
        return pending[(slack.last[pending] > MOST_STEPS) & ~slack.needs_one_time[pending]]

    def _setting(self) -> Setting:
        """A recurrent box is quick to find and needs no equilibrium. The ellipsoid serves where a loop is too slow."""
        survey, slack, horizon = self.survey, self.survey.slack, self.driven.requirements.horizon
        if horizon <= MOST_STEPS and not survey.settles_early():
            return settings.without_core(survey, self.held)
        is_lasting = (slack.last >= min(horizon, MOST_STEPS)) & ~slack.needs_one_time
        lasting = np.array([k for k in self._pending() if is_lasting[k] and not self._is_doubtful(k)], dtype=int)
        is_too_slow = survey.steps == MOST_STEPS and not survey.has_settled
        hoped = lasting[is_too_slow | (survey.late_least[survey.typical][:, lasting] > 0).all(axis=0)]

        def box(budget: Budget) -> Setting | None:
            self.status.doing = "searching for a recurrent set"
            return with_recurrent_box(survey, self.held, slack, hoped, budget)

        def ellipsoid(budget: Budget) -> Setting | None:
            self.status.doing = "searching for the ellipsoid"
            return settings.with_ellipsoid(survey, budget)

        is_needed = len(self._needs_core()) or not self.driven.requirements.items
        spare = _SPARE_CORE if self.driven.flow is None else _SPARE_CORE_OF_FLOW
        searches = [(box, _LAST_CORE if is_needed else spare)]
        if not self.driven.loop.is_uncertain:
            quick = [(ellipsoid, _FIRST_CORE)] if is_too_slow else [(box, spare), (ellipsoid, _FIRST_CORE)]
            searches = quick + searches if is_needed else quick
        best = None
        for search, fraction in searches:
            found = search(self.budget.part(fraction))
            if found is not None and self._holds_in(found)[hoped].all():
                return found
            best = best or found
        return best or settings.without_core(survey, self.held)

    def _holds_in(self, setting: Setting) -> Array:
        assert setting.core is not None
        return settings.holds_in_core(setting.core, self.survey.slack)

    def _provable(self, setting: Setting) -> Array:
        """The pending requirements, but for those that no cell can meet in this setting."""
        lacking = [k for k in self._needs_core().tolist() if setting.core is None or not self._holds_in(setting)[k]]
        for k in lacking:
            self._descend(k)
            self.obstacles[k] = Obstacle.NO_CORE if setting.core is None else Obstacle.WIDE_CORE
        return np.setdiff1d(self._pending(), lacking).astype(int)

    def _attempt(self, setting: Setting, claims: list[int], cells: Partition | None, *, needs_bounds: bool) -> _Attempt:
        goal = Meeting(setting, np.array(claims, dtype=int), needs_bounds=needs_bounds)
        cells = cells or Partition.undivided(goal.reach.x)
        search = CellSearch(goal, cells, self.budget.deadline, _NEW_CELLS, self.budget.interrupt)
        self.attempts.append(_Attempt(setting, goal, search))
        return self.attempts[-1]

    def _take_turns(self, attempts: list[_Attempt], budget: Budget) -> None:
        seconds = _FIRST_TURN
        while attempts := [attempt for attempt in attempts if attempt.can_go_on and self._is_wanted(attempt)]:
            for done, attempt in enumerate(attempts):
                if budget.is_spent():
                    return
                search, size = attempt.search, attempt.search.tree.size
                self.status.doing, self.status.share = "proving cells", attempt.share
                search.deadline = self.budget.deadline - (self.check_seconds - search.check_seconds)
                budget.part(1 / (len(attempts) - done), seconds).run(search)
                has_failures = search.tree.size > size or search.has_ended
                if has_failures and not attempt.search.is_complete:
                    self._look_at_open_cells(attempt, self.budget.part(_FALSIFYING, _LOOK * seconds))
            seconds *= 2

    def _is_wanted(self, attempt: _Attempt) -> bool:
        return not any(k in self.witnesses for k in attempt.goal.claims)

    def _look_at_open_cells(self, attempt: _Attempt, budget: Budget) -> None:
        """The smallest open cells are where a requirement is broken, or nearest to it."""
        tree, box = attempt.search.tree, self.driven.start
        nodes = tree.open_cells()
        smallest = nodes[np.argsort(-tree.depth[nodes], kind="stable")[: SAMPLES // 2]]
        nodes = np.concatenate([self.rng.choice(smallest, SAMPLES // 2), self.rng.choice(nodes, SAMPLES // 2)])
        places = self.rng.uniform(tree.low[nodes], tree.high[nodes])
        points, axes = np.tile(box[0], (SAMPLES, 1)), free_axes(box)
        points[:, axes] += places * (box[1] - box[0])[axes]
        nearby = self._survey(np.clip(points, *box), self.survey.steps, budget)
        for k in self._pending().tolist():
            self._falsify(nearby, k, descends=False)
        for k in attempt.goal.claims.tolist():
            if attempt.search.has_ended or not budget.is_spent():
                self._descend(k, nearby)
        if self._is_wanted(attempt) and not attempt.search.has_ended:
            probes = attempt.goal.count_provable(tree, places[-_PROBES:], budget.is_spent)
            attempt.given_up = not probes or any(self._has_no_slack(k) for k in attempt.goal.claims)

    def _survey(self, points: Array, horizon: float, budget: Budget) -> Survey:
        disturbances = self.driven.ranges[:, len(self.driven.constants) :]
        trials = Trials.of(points, self.driven.states, disturbances, self.rng)
        return Survey(self.driven, trials, horizon, budget.is_spent)

    def _descend(self, index: int, nearby: Survey | None = None) -> None:
        """Make the worst trial worse: that of the first survey once, and later those of the surveys `nearby`."""
        survey = nearby if index in self.descended else self.survey
        self.descended.add(index)
        if survey is not None:
            self._falsify(survey, index, descends=True)

    def _falsify(self, survey: Survey, index: int, *, descends: bool) -> None:
        if index in self.witnesses or self.budget.is_spent():
            return
        falsifier = Falsifier(survey, index, self.budget.part(_FALSIFYING))
        witness = falsifier.witness(descends=descends)
        if witness is None and survey is self.survey and not descends:
            witness = falsifier.lasting_witness()
        if witness is not None:
            self.witnesses[index] = witness
        self.least_slacks[index] = min(self.least_slacks[index], falsifier.least)

    def _has_no_slack(self, index: int) -> bool:
        size = min(self.survey.size.max(), max(abs(self.driven.start).max(), 1.0))
        return bool(abs(self.least_slacks[index]) <= _NO_SLACK * size)

    def _is_doubtful(self, index: int) -> bool:
        """Whether simulation shows that it cannot be proved from the whole box."""
        return bool(self.least_slacks[index] < 0) or self._has_no_slack(index)

    def obstacle(self, index: int) -> Obstacle:
        """Why this requirement is not decided, if it is not."""
        survey, slack = self.survey, self.survey.slack
        if self._has_no_slack(index):
            return Obstacle.NO_SLACK
        fails_late = survey.has_settled and slack.last[index] == math.inf and not slack.needs_one_time[index]
        if self.least_slacks[index] < 0 or (fails_late and survey.late_least[:, index].min() < 0):
            return Obstacle.BROKEN_IN_SIMULATION
        if survey.is_undefined.any():  # The conditions are bounded together, so one spoils them all.
            return Obstacle.UNDEFINED
        if not survey.is_bounded.all():
            return Obstacle.UNBOUNDED_IN_SIMULATION
        if index in self.obstacles:
            return self.obstacles[index]
        own = [attempt for attempt in self.attempts if index in attempt.goal.claims]
        if any(attempt.given_up for attempt in own):
            return Obstacle.BLURRED
        return Obstacle.CELLS if any(attempt.search.has_ended for attempt in own) else Obstacle.TIME
