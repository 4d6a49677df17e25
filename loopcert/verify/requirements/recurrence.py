"""The search for a recurrent set: a box about the late simulated states, to which each of its cells returns."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from loopcert.certificates.cells import MOST_STEPS, Partition
from loopcert.certificates.checker.proof import Refused
from loopcert.certificates.checker.requirements.cores import Core
from loopcert.certificates.checker.requirements.model import Model
from loopcert.certificates.checker.requirements.rules import recurrent_core
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.certificates.requirements import RecurrentSet
from loopcert.systems.matrices import Array
from loopcert.verify.cells.search import CellSearch
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.requirements.coordinates import Shape, spread_over
from loopcert.verify.requirements.goals import Returning, Setting
from loopcert.verify.requirements.settings import holds_in_core, with_core
from loopcert.verify.requirements.survey import Survey, Trials, points_in

_SIZES = ((2.5, 0.15), (1.6, 0.03), (1.2, 0.003), (5.0, 0.01))
"""A box is this many times as wide as the late simulated states, and at least that fraction of all trajectories.
A large one is entered sooner, so it goes first. With many cells the small ones do, as they need fewer."""
_CELLS = (0, 128, 4000, 80_000)
"""Every size of box is tried whole, and then with few cells, before any is tried with more."""
_TIGHT = 0.5
"""A box that proves less than this fraction of the slack that simulation finds is cut into a few cells."""
_SHALLOW = 8
"""If they blur on the way, they are followed for this many times fewer steps, or only as far as the limits need."""


@dataclass(frozen=True, eq=False)
class _Proposal:
    """A box of this `radius`, whose cells may take `most_steps` to return, and are then followed to this `depth`."""

    model: Model
    slack: Slack
    radius: Array
    most_steps: int
    depth: int
    new_cells: int

    def proved(self, claims: Array, budget: Budget, least: Array | float = 0.0) -> "_Found | None":
        """The core, if all cells return, and the requirements in `claims` have the `least` slack from its depth on."""
        late = copy(self.slack)
        late.first, late.last = np.full(len(late.first), self.depth), np.full(len(late.first), np.inf)
        late.needs_one_time = np.zeros(len(late.first), dtype=bool)
        goal = Returning(self.model, self.radius, late, claims, self.depth, self.most_steps)
        goal.least_slack = least
        search = CellSearch(goal, Partition.undivided(goal.reach.x), budget.deadline, self.new_cells, budget.interrupt)
        middle = np.full((1, goal.reach.x), 0.5)
        if self.new_cells and not goal.count_provable(search.tree, middle, budget.is_spent):
            return None
        budget.run(search)
        if not search.is_complete:
            return None
        recurrent = RecurrentSet(self.radius, search.found())
        try:
            return _Found(self, recurrent_core(self.model, recurrent), recurrent)
        except Refused:
            return None


@dataclass(frozen=True, eq=False)
class _Found:
    """A `box` that the checker's rule has accepted as a `core`, with its proof."""

    box: _Proposal
    core: Core
    recurrent: RecurrentSet

    @property
    def holds(self) -> Array:
        return holds_in_core(self.core, self.box.slack)


def with_recurrent_box(survey: Survey, held: Array, slack: Slack, claims: Array, budget: Budget) -> Setting | None:
    """A recurrent box about the late states, in which the requirements of `claims` hold in the end if that can be had.

    `held` is the box of the entries of p that never change.
    """
    if not survey.is_bounded.any():
        return None
    shape = Shape.of(survey, held)
    proposals = _proposals(survey, shape, Model(survey.driven, shape.coordinates, held), slack, claims, budget)
    best = _meeting(proposals, claims, budget)
    if best is None:
        return None
    wanted = _TIGHT * np.nan_to_num(survey.late_least[survey.typical].min(axis=0), posinf=0)
    if best.holds[claims].all() and (slack.at_once(best.core.ranges[:, -1]) < wanted)[claims].any():
        best = replace(best.box, new_cells=_CELLS[1]).proved(claims, budget.part(_TIGHT), wanted) or best
    setting = with_core(survey, shape.coordinates, best.box.model, best.core, best.box.depth, budget)
    return replace(setting, recurrent=best.recurrent)


def _meeting(proposals: Iterator[_Proposal], claims: Array, budget: Budget) -> _Found | None:
    """The first box in which all claims hold, or else the first that recurs. Until one recurs, none is demanded."""
    best: _Found | None = None
    for box in proposals:
        found = box.proved(claims if best else claims[:0], budget)
        if found is not None and box.new_cells and not found.holds[claims].all():
            found = box.proved(claims, budget) or found
        best = found or best
        if best is not None and best.holds[claims].all():
            break
    return best


def _proposals(
    survey: Survey, shape: Shape, model: Model, slack: Slack, claims: Array, budget: Budget
) -> Iterator[_Proposal]:
    """Boxes to which simulations return, the cheapest first."""
    spread = spread_over(survey, shape.coordinates) / np.sqrt(model.states)
    settling: dict[float, int | None] = {}
    for new_cells in _CELLS:
        for choice in range(3 if new_cells else 1):
            for factor, least in _SIZES if new_cells <= _CELLS[1] else sorted(_SIZES):
                if budget.is_spent():
                    return
                radius = np.maximum(factor * np.maximum(shape.extent, shape.extent.max() / 4), least * spread)
                if factor not in settling:
                    settling[factor] = _simulated_settling(survey, model, radius, slack, claims, shape.depth, budget)
                if (needed := settling[factor]) is not None:
                    for depth in _depths(shape.depth, needed)[choice : choice + 1]:
                        yield _Proposal(model, slack, radius, survey.steps, depth, new_cells)


def _depths(linear: int, needed: int) -> list[int]:
    """From the deepest to the shallowest. Simulation has `needed` some steps, and sets need a quarter more at least."""
    shallowest = needed + needed // 4 + 1
    deepest = max(linear, 2 * needed) if linear > 1 else shallowest
    depths = np.clip([deepest, deepest // _SHALLOW, shallowest], shallowest, MOST_STEPS // 2)
    return sorted(set(depths.tolist()), reverse=True)


def _simulated_settling(
    survey: Survey, model: Model, radius: Array, slack: Slack, claims: Array, least: int, budget: Budget
) -> int | None:
    """The steps from the box after which the claimed conditions hold, or 0 if they never do.

    It is `None` if a simulation does not return. Each runs for at least the `least` steps.
    """
    rng, n, driven = np.random.default_rng(0), model.states, survey.driven
    points = model.origin + points_in(np.hstack([[-radius, radius], model.held]), rng) @ model.frame.T
    trials = Trials.of(points, n, driven.ranges[:, model.held.shape[1] :], rng)
    to_frame, has_returned, holds_from = np.linalg.inv(model.frame)[:n], np.zeros(len(points), dtype=bool), 0
    for step, s, values in islice(driven.run(trials.starts, trials.inputs), 1, min(2 * survey.steps, MOST_STEPS)):
        has_returned |= (abs((np.hstack([s, trials.constants]) - model.origin) @ to_frame.T) < radius).all(axis=1)
        if not (slack.at_once(np.array([values, values]))[:, claims] >= 0).all():
            holds_from = step + 1
        is_gone = ~has_returned & ~(abs(s) < survey.limit).all(axis=1)
        if budget.is_spent() or is_gone.any() or (has_returned.all() and step >= max(least, 2 * holds_from)):
            break
    if not has_returned.all():
        return None
    return 0 if holds_from > step else holds_from
