"""Coordinates for reach sets, and a core for all that comes after them: a recurrent box, or the theorem's ellipsoid."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import linalg

from loopcert.certificates.cells import MOST_STEPS, Partition
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.certificates.checker.requirements.cores import Core, Ellipsoid
from loopcert.certificates.checker.requirements.model import Model
from loopcert.certificates.checker.requirements.rules import recurrent_core
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.certificates.checker.rules.basin import entry_level
from loopcert.certificates.requirements import Coordinates, RecurrentSet
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop
from loopcert.verify.basin.proving import core_frame
from loopcert.verify.cells.search import CellSearch
from loopcert.verify.findings import Undecided
from loopcert.verify.options import Options
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.requirements.goals import Returning, Setting
from loopcert.verify.requirements.survey import Survey, Trials, points_in, slopes
from loopcert.verify.search.budgets import CORE_EFFORT
from loopcert.verify.search.verdict import judge
from loopcert.verify.theorem.centred_loop import CentredLoop

_GENERATORS_A_STATE, _MOST_GENERATORS, _FOR_DISTURBANCES = 25, 200, 150
"""Disturbances add errors in every step. A lightly damped loop needs that many more apart to stay near the truth."""
_SIZES = ((2.5, 0.15), (1.6, 0.03), (1.2, 0.003), (5.0, 0.01))
"""A box is this many times as wide as the late simulated states, and at least that fraction of all trajectories.
A large one is entered sooner, so it goes first. With many cells the small ones do, as they need fewer."""
_CELLS = (0, 128, 4000, 80_000)
"""Every size of box is tried whole, and then with few cells, before any is tried with more."""
_TIGHT = 0.5
"""A box that proves less than this fraction of the slack that simulation finds is cut into a few cells."""
_LEFT_OF_TRANSIENT = 0.003
"""A box's cells are followed until the linearised loop has left this fraction of their extent."""
_SHALLOW = 8
"""If they blur on the way, they are followed for this many times fewer steps, or only as far as the limits need."""
_ROUNDNESS = 1e-3
"""The frame is shaped to the late states, with this fraction of a ball added so that none of its axes vanishes."""
_MOST_PATIENCE = 500
"""More steps than this add more to the time of a check than tighter bounds are worth."""
_LATENESS, _LEAST_LATENESS = 2, 20
"""A cell may take this many times as long to the core as the slowest simulation did, and this many steps more."""
_GLOBAL_SLACK = 2.0
"""Under a global certificate the core is this much larger than the simulated trajectories."""


def _generators(driven: DrivenLoop) -> int:
    return min(_GENERATORS_A_STATE * driven.states, _MOST_GENERATORS) + _FOR_DISTURBANCES * bool(driven.disturbances)


def plain_coordinates(driven: DrivenLoop, scales: Array, constants: int) -> Coordinates:
    """Each state in the unit of its scale."""
    return Coordinates(np.zeros(len(scales)), np.diag(scales), np.zeros((len(scales), constants)), _generators(driven))


def without_core(survey: Survey, held: Array) -> Setting:
    """For a horizon that cells can be followed to."""
    coordinates = plain_coordinates(survey.driven, survey.scales, held.shape[1])
    model = Model(survey.driven, coordinates, held)
    return Setting(coordinates, model, _spread(survey, coordinates), survey.steps)


def _spread(survey: Survey, coordinates: Coordinates) -> float:
    return float(np.linalg.norm(abs(np.linalg.inv(coordinates.frame)) @ survey.scales)) / 2


def holds_in_core(core: Core, slack: Slack) -> Array:
    """For each requirement, whether its conditions hold in the end, in this core."""
    return slack.at_once(core.ranges[:, -1]) > 0


@dataclass(frozen=True, eq=False)
class _Shape:
    """Coordinates about the late states, the half-widths of those over w, and the linearised loop's `decay` a step."""

    coordinates: Coordinates
    extent: Array
    decay: float

    @classmethod
    def of(cls, survey: Survey, held: Array) -> "_Shape":
        """The shear follows the late states across the constants. The linearised loop contracts in the frame."""
        scales, late = survey.scales, survey.late[:, survey.typical]
        has_width = held[0] < held[1]
        constants = survey.trials.inputs(0)[survey.typical, : held.shape[1]]
        v = (2 * (constants - held[0]) / (held[1] - held[0]) - 1)[:, has_width]
        fit = np.linalg.lstsq(np.column_stack([v, np.ones(len(v))]), late.mean(axis=0), rcond=None)[0]
        offsets = (late - v @ fit[:-1] - fit[-1]).reshape(-1, len(scales)) / scales

        shape = offsets.T @ offsets / len(offsets)
        shape += max(_ROUNDNESS * np.trace(shape), _ROUNDNESS**3) * np.eye(len(scales))
        A = survey.late_slopes() * scales / scales[:, None]
        decay = float(abs(np.linalg.eigvals(A)).max())
        if decay < 1 - 1 / MOST_STEPS:
            shape = linalg.solve_discrete_lyapunov(A / ((1 + decay) / 2), shape)
        squares, axes = np.linalg.eigh((shape + shape.T) / 2)
        root = axes * np.sqrt(np.maximum(squares, np.finfo(float).eps * squares.max()))
        w = np.linalg.solve(root, offsets.T).T
        low, high, frame = w.min(axis=0), w.max(axis=0), scales[:, None] * root
        coordinates = Coordinates(fit[-1] + frame @ (low + high) / 2, frame, fit[:-1].T, _generators(survey.driven))
        p = (
            survey.driven.ranges.mean(axis=0)
            if has_width.any()
            else survey.trials.inputs(0)[survey.typical].mean(axis=0)
        )
        at_middle, _ = slopes(survey.driven, coordinates.origin[None], p[None], scales)
        if abs(np.linalg.eigvals(np.nan_to_num(at_middle[0, : len(scales)], posinf=0, neginf=0))).max() > 1:
            decay = 1.0  # As in the middle of a limit cycle. Sets near such a point only grow.
        return cls(coordinates, (high - low) / 2, decay)

    @property
    def depth(self) -> int:
        """After this many steps, little is left of where in a box a trajectory has started."""
        if self.decay >= 1:
            return 1
        return int(np.clip(np.log(_LEFT_OF_TRANSIENT) / np.log(max(self.decay, 0.5)), 1, MOST_STEPS // 3))


def with_recurrent_box(survey: Survey, held: Array, slack: Slack, claims: Array, budget: Budget) -> Setting | None:
    """A recurrent box about the late states, in which the requirements of `claims` hold in the end if that can be had.

    `held` is the box of the entries of p that never change.
    """
    if not survey.is_bounded.any():
        return None
    shape = _Shape.of(survey, held)
    proposals = _proposals(survey, shape, Model(survey.driven, shape.coordinates, held), slack, claims, budget)
    best = _meeting(proposals, claims, budget)
    if best is None:
        return None
    wanted = _TIGHT * np.nan_to_num(survey.late_least[survey.typical].min(axis=0), posinf=0)
    if best.holds[claims].all() and (slack.at_once(best.core.ranges[:, -1]) < wanted)[claims].any():
        best = replace(best.box, new_cells=_CELLS[1]).proved(claims, budget.part(_TIGHT), wanted) or best
    setting = _setting(survey, shape.coordinates, best.box.model, best.core, best.box.depth, budget)
    return replace(setting, recurrent=best.recurrent)


def _meeting(proposals: "Iterator[_Proposal]", claims: Array, budget: Budget) -> "_Found | None":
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
        search = CellSearch(goal, Partition.undivided(goal.reach.x), budget.deadline, self.new_cells)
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


def _proposals(
    survey: Survey, shape: _Shape, model: Model, slack: Slack, claims: Array, budget: Budget
) -> Iterator[_Proposal]:
    """Boxes to which simulations return, the cheapest first."""
    spread = _spread(survey, shape.coordinates) / np.sqrt(model.states)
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
        if budget.is_spent() or (has_returned.all() and step >= max(least, 2 * holds_from)):
            break
    if not has_returned.all():
        return None
    return 0 if holds_from > step else holds_from


def with_ellipsoid(survey: Survey, budget: Budget) -> Setting | None:
    """The theorem's region of attraction about the point at which an exact loop comes to rest."""
    driven = survey.driven
    if driven.loop.is_uncertain or not survey.is_bounded.any() or budget.is_spent():
        return None
    guess = survey.late[-1, survey.typical][0, : driven.loop.plant_states]
    try:
        centred = CentredLoop.of(driven.loop, guess, None)
    except Undecided:
        return None
    options = Options(multiplier="sector", objective="feasible")
    theorem = judge(
        centred, options, budget.deadline, effort=CORE_EFFORT, on_interrupt=budget.interrupt.set
    ).certificate
    if theorem is None:
        return None
    proof, origin = Proof(theorem), theorem.equilibrium[: driven.states]
    frame = core_frame(theorem)
    if theorem.is_global:
        furthest = survey.size + abs(origin)
        frame = frame * _GLOBAL_SLACK * np.linalg.norm(abs(np.linalg.inv(frame)) @ furthest)
    coordinates = Coordinates(origin, frame, np.zeros((driven.states, 0)), _generators(driven))
    model = Model(driven, coordinates, np.zeros((2, 0)))
    try:
        core = Ellipsoid(model, proof, entry_level(proof, frame, enters_later=True))
    except Refused:
        return None
    return replace(_setting(survey, coordinates, model, core, survey.steps, budget), ellipsoid=theorem)


def _setting(survey: Survey, coordinates: Coordinates, model: Model, core: Core, depth: int, budget: Budget) -> Setting:
    """A set takes longer to enter the core than its points do, by up to about the `depth` in which a transient dies."""
    trials, to_frame = survey.trials, np.linalg.inv(model.frame)
    held, is_outside = trials.inputs(0)[:, : model.held.shape[1]], survey.typical.copy()
    slowest = survey.steps
    for step, s, _ in islice(survey.driven.run(trials.starts, trials.inputs), survey.steps):
        points = Zonotopes((np.hstack([s, held]) - model.origin) @ to_frame.T, np.zeros((len(s), 0, len(to_frame))))
        is_outside &= core.age_of(points) < 0
        if not is_outside.any():
            slowest = step
        if not is_outside.any() or budget.is_spent():
            break
    last_entry = _LATENESS * slowest + depth + _LEAST_LATENESS
    spread, patience = _spread(survey, coordinates), min(depth, _MOST_PATIENCE)
    return Setting(coordinates, model, spread, MOST_STEPS, core, last_entry, patience)
