"""`prove`: from a loop and its requirements to a checked answer."""

from dataclasses import replace

import numpy as np

from loopcert.certificates import check
from loopcert.certificates.answer import Answer
from loopcert.certificates.checker.requirements.outcome import Outcome
from loopcert.certificates.checker.rules.basin import MOST_NEURONS, MOST_STATES
from loopcert.certificates.requirements import RequirementsCertificate, Witness
from loopcert.certificates.statements import requirements as sentences
from loopcert.certificates.statements.words import MOST_LISTED
from loopcert.errors import InputError
from loopcert.files.requirements import RequirementsSource, read_requirements
from loopcert.systems import AnyLoop, Loop, LureLoop
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop, delays_of
from loopcert.systems.requirements.specification import Requirements
from loopcert.threads import blas_threads
from loopcert.verify.basin.proving import DEFAULT_SECONDS
from loopcert.verify.cells.search import on_first_interrupt
from loopcert.verify.clock import limited_to, timing_check
from loopcert.verify.combinations import Feature, require_compatible
from loopcert.verify.flow_diagnosis import along_paths
from loopcert.verify.options import Options
from loopcert.verify.progress import Status, showing
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.requirements.plan import Obstacle, Plan
from loopcert.verify.source import require_same_plant_within

_NEXT_STEPS = {
    Obstacle.TIME: "the search ran out of time; raise the time limit, or narrow the start box",
    Obstacle.CELLS: "the search ran out of cells; narrow the start box, or loosen the limit",
    Obstacle.NO_SLACK: (
        "simulation meets the limit exactly, and rounding hides which side it is on; move the limit a little"
    ),
    Obstacle.UNDEFINED: (
        "in simulation a condition has no value, as log has none below zero; rewrite it, or narrow the start box"
    ),
    Obstacle.BLURRED: (
        "the reach sets are too wide even from the single starts that were tried; loosen the limit, or narrow "
        "the disturbances or the window"
    ),
    Obstacle.NO_CORE: "no set was found that the loop keeps returning to; give a horizon, or more time",
    Obstacle.WIDE_CORE: (
        "the loop's proved ultimate bound does not meet the limit; loosen the limit, or narrow the disturbances"
    ),
    Obstacle.BROKEN_IN_SIMULATION: (
        "a simulation breaks it, though that is not proved; ask the same with always, a window and a horizon"
    ),
    Obstacle.UNBOUNDED_IN_SIMULATION: (
        "some simulations diverge or leave the domain of the equations; narrow the start box, or give a shorter horizon"
    ),
}


def prove(
    loop: AnyLoop, requirements: RequirementsSource, *, time_limit: float | None = None, progress: bool | None = None
) -> Answer:
    """Prove that a loop meets its requirements from a whole box of starts, or find a trajectory that breaks one.

    requirements: the path of a TOML file, or a dict with the same keys: start, memory, horizon and require.
    time_limit: seconds after which the search stops, as it does on Ctrl-C, and what it has is checked. By default 60.
    progress: whether a search of more than two seconds shows progress on stderr. By default it does on a terminal,
        and elsewhere after twenty.

    The answer covers every value of the loop's uncertain constants, disturbances, measurement errors and delay.
    """
    if not isinstance(loop, Loop | LureLoop):
        raise InputError(f"prove takes a Loop or a LureLoop, got {type(loop).__name__}; read a file with load.")
    seconds = Options(time_limit=time_limit).time_limit or DEFAULT_SECONDS
    require_compatible({Feature.PROVE: True}, loop)
    asked = read_requirements(requirements, loop)
    require_within_limits(loop, asked)
    status = Status("simulating")
    with np.errstate(all="ignore"), blas_threads(), showing(status, progress), limited_to(seconds) as limit:
        budget = Budget(limit.start + seconds)
        plans = searched(loop, asked, budget, status)
        answer = checked(loop, asked, plans, status)
        next_step = "" if answer else answer.next_step or _next_step(answer.outcome, plans, budget)
    return replace(answer, reason=f"{answer.reason} {next_step}".strip() + limit.excuse(), next_step=next_step)


def require_within_limits(loop: AnyLoop, asked: Requirements) -> None:
    """Say at once if the loop is too large for reach sets."""
    driven = DrivenLoop(loop, asked, delays_of(loop)[-1])
    if (states := driven.states + driven.ranges.shape[1]) > MOST_STATES:
        raise InputError(
            f"prove takes up to {MOST_STATES} states, with the controller's, the delay line and each uncertain "
            f"parameter counted; this loop has {states:,}."
        )
    if (neurons := driven.neurons) > MOST_NEURONS:
        raise InputError(
            f"prove takes up to {MOST_NEURONS:,} neurons, with the functions in the plant and in the conditions "
            f"counted; this loop has {neurons:,}."
        )


def searched(loop: AnyLoop, asked: Requirements, budget: Budget, status: Status) -> list[Plan]:
    """A plan for each delay, after it has run. Each gets an equal part of the time that is left."""
    witnesses: dict[int, Witness] = {}
    delays, plans = delays_of(loop)[::-1], []
    with on_first_interrupt(budget.interrupt.set):
        for delay in delays:
            plans.append(Plan(DrivenLoop(loop, asked, delay), witnesses, budget.part(1 / len(delays)), status))
        for done, plan in enumerate(plans):
            left = Budget(budget.deadline - sum(other.check_seconds for other in plans), budget.interrupt)
            plan.run(left.part(1 / (len(plans) - done)))
    return plans


def checked(loop: AnyLoop, asked: Requirements, plans: list[Plan], status: Status) -> Answer:
    """The checker's answer on all that the plans have found. A proof that it refuses is left out."""
    status.doing, status.share = "checking", None
    proofs = tuple(proof for plan in plans for proof in plan.proofs())
    certificate = RequirementsCertificate(loop, asked, proofs, tuple(plans[0].witnesses.values()))
    with timing_check():
        answer, next_step = check(certificate), ""
    if answer.outcome is None:
        next_step = f"The checker refused a part of what was found, as {answer.finding}; loosen the limits a little."
        kept = [proof for proof in proofs if check(replace(certificate, proofs=(proof,))).outcome is not None]
        answer = check(replace(certificate, proofs=tuple(kept)))
    assert answer.outcome is not None, "each witness has passed its rules before"
    require_same_plant_within(answer.outcome)
    return Answer(answer.reason, answer.outcome, next_step)


def _next_step(outcome: Outcome, plans: list[Plan], budget: Budget) -> str:
    """A sentence for each undecided requirement, from the first delay with which it is not proved."""
    steps = []
    for k, finding in enumerate(outcome.findings):
        if finding.verdict == "undecided":
            plan = next(plan for plan in plans if not outcome.is_proved_with(k, plan.driven.delay))
            cause = "Ctrl-C stopped the search" if budget.interrupt.is_set() else _cause(plan, plan.obstacle(k))
            steps.append(f"For {sentences.quoted(finding.name)}, {cause}.")
    return " ".join(steps[:MOST_LISTED])


def _cause(plan: Plan, obstacle: Obstacle) -> str:
    """With what makes a flow hard to follow, unless the requirement itself is the obstacle."""
    driven, trials = plan.driven, plan.survey.trials
    if driven.flow is None or obstacle in (Obstacle.NO_SLACK, Obstacle.UNDEFINED):
        return _NEXT_STEPS[obstacle]

    def sample(rows: Array) -> list[Array]:
        return driven.sample(rows, np.broadcast_to(trials.inputs(0)[0], (len(rows), driven.ranges.shape[1])))

    trouble = along_paths(driven.loop, driven.flow, sample, trials.starts, plan.survey.steps + 1)
    if trouble is None:
        return _NEXT_STEPS[obstacle]
    return trouble if not plan.survey.is_bounded.all() else f"{_NEXT_STEPS[obstacle]}. Besides, {trouble}"
