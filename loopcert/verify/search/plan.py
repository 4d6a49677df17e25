"""What is tried, and in which order. Each plan yields candidates until its caller has a certificate that will do."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from loopcert.certificates import Certificate
from loopcert.verify.engines import node_wise
from loopcert.verify.engines.candidate import Candidate
from loopcert.verify.engines.dense import riccati
from loopcert.verify.engines.memory import DENSE_ROWS
from loopcert.verify.findings import Undecided
from loopcert.verify.instability import is_stable_at_kink_ends, rests_on_kink
from loopcert.verify.search import budgets, steps, warm_start
from loopcert.verify.search.choice import ENGINES, node_wise_engine
from loopcert.verify.search.state import Search
from loopcert.verify.theorem import bounds
from loopcert.verify.theorem.centred_loop import CentredLoop


def plan(search: Search) -> Iterator[Candidate]:
    """The attempts of `certify` on a loop that shows no instability."""
    centred, options = search.centred, search.options

    # A large network gets a P with one block a node.
    if name := node_wise_engine(centred, options):
        try:
            yield from ENGINES[name].candidates(search.problem())
            return
        except Undecided:
            if options.engine != "auto" or centred.rows > budgets.DENSE_FALLBACK_ROWS:
                raise
    if centred.rows > DENSE_ROWS:
        raise Undecided(f"The loop has {centred.rows:,} states and neurons, too many for a dense P{_advice(centred)}.")

    # No bound narrows the sector of a neuron on its kink. Where that is too wide for the LMI, a cone may do.
    suits_cone = not ENGINES["cone"].refusal(centred, options) and rests_on_kink(centred)
    if not suits_cone or is_stable_at_kink_ends(centred):
        yield from _by_inequality(search)
    if suits_cone and search.best is None:
        yield from ENGINES["cone"].candidates(search.anew(rate=search.demanded_rate).problem())
    if search.best is None and (failures := search.objective.solver_failures):
        raise Undecided(f'No certificate was found, and {failures[-1]}; try another solver, or engine="auto".')


def _advice(centred: CentredLoop) -> str:
    """What can be done about a loop that is too large for a dense P."""
    if centred.lure.nodes == 1:
        return ", and it is no network of nodes; use a smaller controller, or fewer substeps"
    if (obstacle := node_wise.obstacle(centred)) is None:
        return '; use engine="network" with sector multipliers'
    return f", and the network engine cannot take it, as {obstacle}; certify a smaller part, or change that"


def _by_inequality(search: Search) -> Iterator[Candidate]:
    """The candidates of the LMI with a dense P."""
    centred, options = search.centred, search.options

    # Where no bound narrows any sector, a certificate is global or does not exist.
    if centred.is_scale_free and options.state_box is None:
        yield from steps.without_boxes(search)
        return

    # A global certificate beats any other, but a local one is quicker to find.
    is_hurried = options.objective == "feasible"
    if not options.has_boxes and not is_hurried:
        if search.objective.has_deadline:
            yield from islice(_on_boxes(search), 1)
        yield from steps.without_boxes(search)

    # A Zames-Falb family includes the sector multiplier, but its search for bounds may end in a worse local optimum.
    if options.family is not None and search.boxes is None and not is_hurried:
        sector = replace(search, options=replace(options, multiplier="sector"))
        yield from _with_second_chances(sector)
        yield from steps.family_on_sampled_boxes(sector, options.family)
    yield from _with_second_chances(search)
    if search.best is None and not options.has_boxes and is_hurried:
        yield from steps.without_boxes(search)


def _with_second_chances(search: Search) -> Iterator[Candidate]:
    """Local candidates; then again if there is none at the reserved rate, or none holds a controller state of zero."""
    yield from _on_boxes(search)
    if search.best is None and search.objective.rate != search.demanded_rate:
        yield from _on_boxes(search.anew(rate=search.demanded_rate))
    if search.best is not None and not search.starts_at_zero:
        yield from _on_boxes(search.anew(memory_weight=budgets.MEMORY_INSISTENCE))


def _on_boxes(search: Search) -> Iterator[Candidate]:
    """Local candidates: the sector term by the cheap engine first, then the ladder of multipliers."""
    if search.options.engine == "sdp":
        yield from steps.by_solver(search, _on_boxes)
    elif search.boxes is not None:
        yield from search.noting(steps.sector_on_given_boxes(search, search.boxes))
        yield from search.noting(steps.ladder_on_given_boxes(search, search.boxes))
    else:
        yield from search.noting(steps.sector_on_searched_boxes(search))
        yield from search.noting(steps.ladder_on_searched_boxes(search))
        yield from search.noting(steps.sector_on_sampled_boxes(search))


def tracking_plan(
    centred: CentredLoop, previous: Certificate | None, rate: float, *, is_smooth: bool, may_keep: bool
) -> Iterator[Candidate]:
    """The cheap attempts of the gate, from the certificate of the weights before. See `Tracker` for the flags."""
    is_fresh = previous is not None and not warm_start.is_stale(previous, rate)
    if previous is not None and is_fresh and may_keep:
        yield from warm_start.unchanged(centred, previous, rate)
    boxes = bounds.unbounded(centred)
    if np.isfinite(boxes.sector).all() and (found := riccati.solve_fixed(centred, boxes, rate)):
        yield found
    if previous is not None and is_smooth:
        yield from warm_start.close_to(centred, previous, rate)
    if centred.is_scale_free:
        return
    if previous is not None and is_fresh and not is_smooth:
        yield from riccati.solve_warm(centred, rate, previous)
    yield from warm_start.from_linear_loop(centred, rate, is_smooth=is_smooth)
