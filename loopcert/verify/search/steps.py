"""The steps of the plan for a loop small enough for a dense P. Each yields candidates."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from loopcert.verify.engines.candidate import Candidate
from loopcert.verify.engines.conic import interior_search
from loopcert.verify.engines.dense import descent, riccati
from loopcert.verify.engines.dense.box_rules import GivenBoxes, RelaxedBoxes, SampledBoxes
from loopcert.verify.engines.interface import Problem
from loopcert.verify.instability import may_be_global, nominal_slopes
from loopcert.verify.search import budgets
from loopcert.verify.search.choice import ENGINES
from loopcert.verify.search.state import Search
from loopcert.verify.theorem.bounds import Boxes
from loopcert.verify.theorem.multipliers import ZamesFalb, repeated_groups

_KINK_START = 1e-4
"""The fraction of the linear loop's covariance on which a loop with neurons on a kink is tried."""
_FIRST_GROWTH = 0.05
"""The logarithm of the factor by which sampled bounds first reach beyond the best ellipsoid: five worthwhile gains."""
_SOLVER_SHRINKS = (0.99, 0.6)
"""A general solver gets activation bounds just inside the guide's, and narrower ones if it fails there."""


def without_boxes(search: Search) -> Iterator[Candidate]:
    """Global candidates, from the cheapest multiplier up."""
    centred = search.centred
    objective = replace(search.objective, kind="feasible", rate=search.demanded_rate)
    if not may_be_global(centred, objective.rate):
        return
    problem = replace(search.problem(), objective=objective)
    if search.options.engine == "sdp":
        for family in _ladder(search, budgets.SOLVER_UNKNOWNS, is_global=True):
            if next(ENGINES["interior"].candidates(replace(problem, family=family)), None):  # Else it is a lost cause.
                yield from ENGINES["sdp"].candidates(replace(problem, family=family))
        return
    if search.uses_riccati:
        yield from _first(problem, thorough=centred.is_scale_free or not search.affords(None, budgets.ONE_SOLVE))
    for family in _ladder(search, budgets.ONE_SOLVE if centred.is_scale_free else budgets.MANY_SOLVES, is_global=True):
        if not objective.out_of_time and search.affords(family, budgets.ONE_SOLVE):
            yield from ENGINES["interior"].candidates(replace(problem, family=family))


def sector_on_given_boxes(search: Search, boxes: Boxes) -> Iterator[Candidate]:
    """One Riccati equation, and descent from it where the interior-point method will not follow."""
    if not search.uses_riccati:
        return
    is_last_chance = not search.affords(search.options.family, budgets.ONE_SOLVE)
    yield from _first(search.problem(boxes), thorough=is_last_chance)
    if search.best is not None and is_last_chance:
        yield from descent.grow(search.centred, search.objective, search.best, GivenBoxes(search.centred, boxes))


def ladder_on_given_boxes(search: Search, boxes: Boxes) -> Iterator[Candidate]:
    """The optimum for each multiplier, until two in a row do not pay."""
    if not search.affords(search.options.family, budgets.ONE_SOLVE):
        return
    idle = 0
    for family in _ladder(search, budgets.MANY_SOLVES):
        before = search.cost
        yield from ENGINES["interior"].candidates(search.problem(boxes, family))
        idle = 0 if _has_paid(search, before) else idle + 1
        if idle == 2 or search.objective.out_of_time:
            return


def sector_on_searched_boxes(search: Search) -> Iterator[Candidate]:
    """From an ellipsoid of the linear loop, descent finds good activation bounds for the sector term."""
    centred, objective = search.centred, search.objective
    search.covariance = riccati.linear_ellipsoid(centred, nominal_slopes(centred), objective.rate)
    if search.covariance is None:
        return
    start = riccati.solve_searched(centred, objective, search.covariance, search.first_layer)
    if start is None:  # Neurons on a kink keep their whole sector within any bounds, so one Riccati solve may not do.
        boxes = riccati.around(centred, _KINK_START * search.covariance, search.first_layer).boxes()
        start = descent.find_feasible(centred, objective, boxes)
    if start is None:
        return
    search.covariance = start.tight_covariance()
    if search.uses_riccati:
        yield start
    elif objective.kind == "feasible":
        return
    if search.samples_boxes and not _has_ladder(search):
        objective = replace(objective, effort=budgets.LEAD_IN_EFFORT * objective.effort)
    for grown in descent.grow(centred, objective, start, RelaxedBoxes(centred, search.first_layer)):
        search.covariance = grown.tight_covariance()
        if search.uses_riccati:
            yield grown


def ladder_on_searched_boxes(search: Search) -> Iterator[Candidate]:
    """The interior-point method moves the activation bounds for each multiplier, until one does not pay."""
    covariance = search.covariance
    if covariance is None or (search.best is not None and not _has_ladder(search)):
        return
    fixed = np.arange(0) if search.first_layer is None else search.centred.lure.layers[0]
    for family in _ladder(search, budgets.MANY_SOLVES):
        if search.objective.out_of_time or not search.affords(family, budgets.ONE_SOLVE):
            return
        before = search.cost
        trials = budgets.BOX_TRIALS if search.affords(family, budgets.MANY_SOLVES) else budgets.LARGE_BOX_TRIALS
        for shrink in budgets.BOX_SHRINKS:
            radius = riccati.around(search.centred, shrink**2 * covariance, search.first_layer).radius
            problem = search.problem(family=family)
            yield from interior_search.on_searched_boxes(problem, radius, fixed=fixed, beat=before, trials=trials)
            if search.best is not None:
                covariance = search.best.tight_covariance()
                break
        if family is not None and not _has_paid(search, before):
            return


def sector_on_sampled_boxes(search: Search) -> Iterator[Candidate]:
    """With few states, descent goes on with activation bounds that hold little more than the true range of each h."""
    if search.samples_boxes and search.best_sector is not None:
        yield from descent.grow(search.centred, search.objective, search.best_sector, SampledBoxes(search.centred))


def family_on_sampled_boxes(search: Search, family: ZamesFalb) -> Iterator[Candidate]:
    """From the best ellipsoid of the sector multiplier, the optimum of a family inside ever larger ones.

    The step is halved after a solve whose region gains less than half of it.
    """
    step = _FIRST_GROWTH
    if not search.samples_boxes or search.options.engine != "auto":
        return
    for _ in range(budgets.LARGE_BOX_TRIALS):
        if search.best is None or step < budgets.WORTHWHILE_GAIN or search.objective.out_of_time:
            return
        before = search.cost
        boxes = SampledBoxes(search.centred).around(np.exp(step) * np.linalg.cholesky(search.best.tight_covariance()))
        solved = list(ENGINES["interior"].candidates(search.problem(boxes, family)))
        yield from search.noting(iter(solved[-1:]))
        if search.cost > before - step / 2:
            step /= 2


def _has_ladder(search: Search) -> bool:
    """Whether the interior-point method can add to what descent finds: by name, or with a Zames-Falb term."""
    if not search.uses_riccati:
        return True
    if search.centred.lure.neurons > budgets.LADDER_NEURONS or search.objective.effort < 1:
        return False
    if search.centred.has_gated_memory_off_zero:  # It cannot aim to hold a memory of zero, so its answers would lose.
        return False
    if search.samples_boxes or len(search.centred.lure.layers) > budgets.LADDER_LAYERS:
        return any(family is not None for family in _ladder(search, budgets.MANY_SOLVES))
    return True


def by_solver(search: Search, fast_plan: Callable[[Search], Iterator[Candidate]]) -> Iterator[Candidate]:
    """The fast engines choose the activation bounds and the point at which volume is linearised; the solver finds P."""
    fast_options = replace(search.options, engine="auto", solver=None, multiplier=search.options.family or "sector")
    guide = replace(search, options=fast_options, may_sample=False)
    if search.boxes is None or search.objective.kind == "volume":
        for _ in fast_plan(guide):
            if search.objective.kind == "feasible":
                break
    choices = [] if search.boxes is None else [search.boxes]
    if search.boxes is None and guide.best is not None:
        for shrink in _SOLVER_SHRINKS:
            covariance = shrink**2 * guide.best.tight_covariance()
            choices.append(riccati.around(search.centred, covariance, search.first_layer).boxes())
    for boxes in choices:
        problem = replace(search.problem(boxes, search.options.family), near=guide.best)
        yield from search.noting(ENGINES["sdp"].candidates(problem))
        if search.best is not None:
            return


def _has_paid(search: Search, before: float) -> bool:
    """Until there is a candidate, every step is worth taking."""
    return search.best is None or search.cost <= before - budgets.WORTHWHILE_GAIN


def _first(problem: Problem, *, thorough: bool) -> Iterator[Candidate]:
    """The riccati engine's candidate, or if it has none and the search is `thorough`, one by the method of centres."""
    found = next(ENGINES["riccati"].candidates(problem), None)
    if found is None and thorough:
        found = descent.find_feasible(problem.centred, problem.objective, problem.boxes)
    if found is not None:
        yield found


def _ladder(search: Search, unknowns: float, *, is_global: bool = False) -> Iterator[ZamesFalb | None]:
    """The multipliers to try, the cheapest first. `None` is the sector term alone."""
    yield search.options.family
    if search.options.multiplier != "auto":
        return
    has_repeats = any(len(group) > 1 for group in repeated_groups(search.centred, ZamesFalb(0, "all")))
    for order in budgets.GLOBAL_ORDERS if is_global else budgets.LOCAL_ORDERS:
        choices = []
        if has_repeats:
            choices.append(ZamesFalb(order, "all"))
        if order > 0 and (is_global or not has_repeats):
            choices.append(ZamesFalb(order))
        yield from [family for family in choices if search.affords(family, unknowns)][:1]
