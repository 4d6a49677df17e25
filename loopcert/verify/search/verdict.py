"""One search about one equilibrium, from the options to the verdict."""

from collections.abc import Callable
from dataclasses import replace
from threading import Event

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.region import Region
from loopcert.systems.matrices import as_box
from loopcert.verify import clock, instability, reasons
from loopcert.verify.engines.candidate import Objective
from loopcert.verify.findings import Stop
from loopcert.verify.options import Options
from loopcert.verify.result import Result
from loopcert.verify.search import assembly, budgets, choice, warm_start
from loopcert.verify.search.disturbance import best_fraction
from loopcert.verify.search.flow_weights import with_fitted_weights
from loopcert.verify.search.plan import plan
from loopcert.verify.search.selection import Selection
from loopcert.verify.search.state import Search
from loopcert.verify.theorem import bounds
from loopcert.verify.theorem.centred_loop import CentredLoop


def judge(
    centred: CentredLoop,
    options: Options,
    deadline: float = np.inf,
    *,
    effort: float = 1.0,
    on_interrupt: Callable[[], None] | None = None,
    radius: float | None = None,
) -> Result:
    """The verdict. With `on_interrupt`, Ctrl-C calls that and ends the search as the deadline does.

    `radius` is the spectral radius at the nominal slopes, if the caller has it.
    """
    centred = with_fitted_weights(centred, options.warm_start)
    if centred.loop.is_continuous:  # A Zames-Falb term is about steps.
        options = replace(options, multiplier="sector")
    if options.objective == "disturbance":
        return _most_tolerant(centred, options, deadline, effort, on_interrupt)
    result = _judged(centred, options, _selection(centred, options, deadline, effort), on_interrupt, radius)
    return _placed(centred, result)


def _most_tolerant(
    centred: CentredLoop, options: Options, deadline: float, effort: float, on_interrupt: Callable[[], None] | None
) -> Result:
    """Shortened searches choose the rate, and a whole one follows at that rate."""
    radius = instability.nominal_radius(centred)
    results: list[Result] = []
    stopped = Event()

    def interrupted() -> None:
        stopped.set()
        if on_interrupt is not None:
            on_interrupt()

    def certificate_at(fraction: float, effort: float = min(effort, budgets.CORE_EFFORT)) -> Certificate | None:
        if results and (stopped.is_set() or clock.now() > deadline or results[-1].verdict == "unstable"):
            return None
        rate = min(options.rate or 1.0, 1 - fraction * max(1 - radius, 0.0))
        paced = replace(options, objective="trace", rate=rate)
        selection = _selection(centred, paced, deadline, effort)
        if options.cover is None:
            selection.objective = replace(selection.objective, power=budgets.SHORTEST_AXIS)
        try:
            results.append(_judged(centred, paced, selection, on_interrupt and interrupted))
        except KeyboardInterrupt:
            if on_interrupt is None or not any(results):
                raise
            interrupted()
            return None
        return results[-1].certificate

    fraction, best = best_fraction(certificate_at)
    if best is None:
        certificate_at(0.0, effort)
    elif not best.is_global and effort == 1:
        certificate_at(fraction, effort)
    certified = [(result.certificate.disturbance, k) for k, result in enumerate(results) if result.certificate]
    return _placed(centred, results[max(certified)[1] if certified else -1])


def of_certificate(centred: CentredLoop, certificate: Certificate) -> Result:
    """The result for a stored certificate whose ellipsoid the checker has accepted."""
    region = Region.of(certificate)
    radius = instability.nominal_radius(centred)
    reason = reasons.certified(certificate, None)
    return _placed(centred, Result("certified", reason, centred.loop, certificate, region, radius))


def _placed(centred: CentredLoop, result: Result) -> Result:
    radius = None if instability.rests_on_kink(centred) or centred.loop.is_continuous else result.spectral_radius
    reason = result.reason + reasons.about_map(centred.loop)
    return replace(result, reason=reason, spectral_radius=radius, equilibrium=centred.center)


def _judged(
    centred: CentredLoop,
    options: Options,
    selection: Selection,
    on_interrupt: Callable[[], None] | None,
    known_radius: float | None = None,
) -> Result:
    radius, stopped = None, None
    try:
        selection.consider(warm_start.warm_start(centred, options, selection.objective.rate))
        if selection.certificate is None:
            radius = known_radius or instability.nominal_radius(centred)
            if (mode := instability.find_unstable_mode(centred, radius)) is not None:
                return reasons.unstable(centred, mode, radius)
            if centred.equilibrium.obstacle is not None:
                return Result("undecided", centred.equilibrium.obstacle, centred.loop, spectral_radius=radius)
            choice.require_engine(centred, options)
            objective = _with_reserve(selection.objective, options, radius)
            selection.consider(plan(Search(centred, options, objective, radius)))
    except KeyboardInterrupt:
        if on_interrupt is None:
            raise
        on_interrupt()
        stopped = Stop.INTERRUPT
    if stopped is None and selection.objective.out_of_time:
        stopped = Stop.TIME_LIMIT

    if (certificate := selection.finish()) is not None:
        region = Region.of(certificate)
        reason = reasons.certified(certificate, stopped)
        return Result("certified", reason, centred.loop, certificate, region, radius, stopped=stopped)
    reason = reasons.undecided(centred, options, radius, stopped, selection.refusal, selection.failure)
    nodes = () if selection.failure is None else selection.failure.nodes
    return Result("undecided", reason, centred.loop, spectral_radius=radius, nodes=nodes, stopped=stopped)


def _selection(centred: CentredLoop, options: Options, deadline: float, effort: float) -> Selection:
    """With a box to cover, the region is shaped to it."""
    lure, cover = centred.lure, None
    objective = Objective(options.objective, options.rate or 1.0, deadline, effort=effort)
    if options.bound is not None:
        bounds.first_layer_bound(centred, options.bound)
    if options.cover is not None:
        cover = as_box("cover", options.cover, lure.plant_states, lure.nodes)
        objective = replace(objective, kind="trace", weights=assembly.extent_of(cover, centred.center) ** 2)
    return Selection(centred, objective, cover, stops_at_first=options.objective == "feasible")


def _with_reserve(objective: Objective, options: Options, radius: float) -> Objective:
    if options.rate is not None or options.has_boxes or radius >= 1:
        return objective
    return replace(objective, rate=1 - budgets.RATE_RESERVE[options.objective] * (1 - radius))
