"""The setting in which the start box's cells are followed: its coordinates, and its core if it has one."""

from dataclasses import replace
from itertools import islice

import numpy as np

from loopcert.certificates.cells import MOST_STEPS
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.certificates.checker.requirements.cores import Core, Ellipsoid
from loopcert.certificates.checker.requirements.model import Model
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.certificates.checker.rules.basin import entry_level
from loopcert.certificates.requirements import Coordinates
from loopcert.systems.matrices import Array
from loopcert.verify.basin.proving import core_frame
from loopcert.verify.findings import Undecided
from loopcert.verify.options import Options
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.requirements.coordinates import generators_for, plain_coordinates, spread_over
from loopcert.verify.requirements.goals import Setting
from loopcert.verify.requirements.survey import Survey
from loopcert.verify.search.budgets import CORE_EFFORT
from loopcert.verify.search.verdict import judge
from loopcert.verify.theorem.centred_loop import CentredLoop

_MOST_PATIENCE = 500
"""More steps than this add more to the time of a check than tighter bounds are worth."""
_LATENESS, _LEAST_LATENESS = 2, 20
"""A cell may take this many times as long to the core as the slowest simulation did, and this many steps more."""
_GLOBAL_SLACK = 2.0
"""Under a global certificate the core is this much larger than the simulated trajectories."""


def without_core(survey: Survey, held: Array) -> Setting:
    """Cells are followed to the horizon or, if that is too far, through the windows that end in time."""
    coordinates = plain_coordinates(survey.driven, survey.scales, held.shape[1])
    model = Model(survey.driven, coordinates, held)
    horizon, windows = survey.driven.requirements.horizon, survey.slack.last
    most_steps = horizon if horizon <= MOST_STEPS else windows[windows <= MOST_STEPS].max(initial=survey.steps)
    return Setting(coordinates, model, spread_over(survey, coordinates), int(most_steps))


def holds_in_core(core: Core, slack: Slack) -> Array:
    """For each requirement, whether its conditions hold in the end, in this core."""
    return slack.at_once(core.ranges[:, -1]) > 0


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
    result = judge(centred, options, budget.deadline, effort=CORE_EFFORT, on_interrupt=budget.interrupt.set)
    theorem = result.certificate
    if theorem is None:
        return None
    proof, origin = Proof(theorem), theorem.equilibrium[: driven.states]
    frame = core_frame(theorem)
    if theorem.is_global:
        furthest = survey.size + abs(origin)
        frame = frame * _GLOBAL_SLACK * np.linalg.norm(abs(np.linalg.inv(frame)) @ furthest)
    coordinates = Coordinates(origin, frame, np.zeros((driven.states, 0)), generators_for(driven))
    model = Model(driven, coordinates, np.zeros((2, 0)))
    try:
        core = Ellipsoid(model, proof, entry_level(proof, frame, with_any_memory=True))
    except Refused:
        return None
    return replace(with_core(survey, coordinates, model, core, survey.steps, budget), ellipsoid=theorem)


def with_core(
    survey: Survey, coordinates: Coordinates, model: Model, core: Core, depth: int, budget: Budget
) -> Setting:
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
    spread, patience = spread_over(survey, coordinates), min(depth, _MOST_PATIENCE)
    return Setting(coordinates, model, spread, MOST_STEPS, core, last_entry, patience)
