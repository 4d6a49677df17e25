"""`certify`: from a loop to a verdict."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from threading import Event

import numpy as np
from numpy.typing import ArrayLike

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.files import fingerprint
from loopcert.systems import AnyLoop, Loop, LureLoop
from loopcert.systems.loops import controller_states
from loopcert.systems.matrices import Array, as_box, as_vector
from loopcert.threads import blas_threads
from loopcert.verify import clock, reasons
from loopcert.verify.basin import hints, proving, recurrent
from loopcert.verify.basin.landing import MOST_STATES_TO_CHAIN
from loopcert.verify.cautions import cautions_on
from loopcert.verify.clock import limited_to
from loopcert.verify.combinations import Feature, require_compatible
from loopcert.verify.equilibria.choice import other_equilibria
from loopcert.verify.findings import Undecided
from loopcert.verify.options import Options
from loopcert.verify.progress import Status, showing
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.result import Result
from loopcert.verify.robust import parts
from loopcert.verify.robust.covering import judge_uncertain
from loopcert.verify.search import budgets
from loopcert.verify.search.verdict import judge, of_certificate
from loopcert.verify.source import require_same_plant
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.multipliers import ZamesFalb


def certify(
    loop: AnyLoop,
    *,
    bound: ArrayLike | None = None,
    state_box: ArrayLike | None = None,
    objective: str = "volume",
    multiplier: str | ZamesFalb = "auto",
    engine: str = "auto",
    solver: str | None = None,
    rate: float | None = None,
    cover: ArrayLike | None = None,
    time_limit: float | None = None,
    propagation: str = "auto",
    warm_start: Certificate | None = None,
    equilibrium: ArrayLike | None = None,
    within: ArrayLike | None = None,
    progress: bool | None = None,
    memory: ArrayLike | None = None,
) -> Result:
    """Prove that the loop converges from an ellipsoid of plant states, or show that it is unstable.

    bound: a fixed half-width on the first layer's activation inputs, one for all or one for each neuron.
    state_box: an operating range for x, from which interval propagation gives the bounds. With neither, a global
        certificate is tried and then the bounds are searched.
    objective: "volume", "trace", "disturbance" for the largest tolerated one, or "feasible" for the first found.
    multiplier: "auto", "sector", "zames-falb" (the paper's) or a `ZamesFalb`.
    engine: "auto", "riccati", "interior", "network", "local", or "sdp" with the `solver` "clarabel", "scs" or
        "mosek".
    rate: a decay rate to demand: the proved bound on the distance must shrink by this factor a step.
    cover: a box of states that the region must hold. The region is then shaped to the box.
    time_limit: seconds after which the search stops, as it does on Ctrl-C, and the best candidate is checked.
        The answer comes within a fifth more and two seconds, or says why not. With `within` it is 60 by default.
    propagation: how a `bound` reaches later layers: by "interval", as published, or by the tighter "linear".
    warm_start: a certificate of a nearby loop, to start the search from. If it is of this very loop and has a basin
        in the same box `within`, that basin is improved.
    equilibrium: a guess at the plant state that is meant. The nearest equilibrium found is taken. By default it is the
        stable one at which the loop settles from rest, or from the centre of `cover`, `state_box` or `within`.
        If that passes over a nearer one, the answer begins by saying so.
    within: a box of states. As much of it as possible is proved to flow into the ellipsoid, and becomes `basin`.
        The first use compiles the search, which the time limit does not count.
    progress: whether a search of more than two seconds shows progress on stderr. By default it does on a terminal,
        and elsewhere after twenty.
    memory: with `within`, a box of the controller's states, over which the cells then extend too. By default zero.
    """
    if not isinstance(loop, Loop | LureLoop):
        raise InputError(f"certify takes a Loop or a LureLoop, got {type(loop).__name__}; read a file with load.")
    if isinstance(loop, Loop) and loop.is_uncertain:
        parts.require_within_limits(loop)
    _ = loop.circuit  # A loop that has none is refused here, and not in the middle of a search.
    options = Options(
        bound, state_box, objective, multiplier, engine, solver, rate, cover, time_limit, propagation, warm_start
    )
    box = _basin_box(loop, within, memory)
    require_compatible(options.features | {Feature.WITHIN: box is not None}, loop)
    if box is not None:
        proving.require_within_limits(loop, box)
    status = Status("searching for the ellipsoid")
    seconds = options.time_limit or (np.inf if box is None else proving.DEFAULT_SECONDS)
    with np.errstate(all="ignore"), blas_threads(), showing(status, progress), limited_to(seconds) as limit:
        if box is not None and loop.is_uncertain:
            result = _uncertain_within(loop, options, equilibrium, box, status, Budget(limit.start + seconds))
        else:
            result = verdict_on(loop, options, equilibrium, box, status, Event())
        with _keeping_result(Event()):
            result = hints.with_prove_hint(result)
    for caution in result.cautions:
        warnings.warn(caution.sentence, stacklevel=2)
    return replace(result, reason=result.reason + limit.excuse())


def _basin_box(loop: AnyLoop, within: ArrayLike | None, memory: ArrayLike | None) -> Array | None:
    box = None if within is None else as_box("within", within, loop.plant_states, loop.nodes)
    if memory is None:
        return box
    if box is None:
        raise InputError("memory extends the box of a basin; give within too.")
    if not controller_states(loop):
        raise InputError("memory is a range for the controller's state, and this controller has none.")
    return np.hstack([box, as_box("memory", memory, controller_states(loop), 1)])


def _uncertain_within(
    loop: AnyLoop, options: Options, equilibrium: ArrayLike | None, box: Array, status: Status, budget: Budget
) -> Result:
    """The ellipsoid with its cells, and a recurrent set for a loop that is noisy or has no ellipsoid."""
    if equilibrium is not None:
        as_vector("equilibrium", equilibrium, loop.plant_states)  # Bad input is refused before the work.
    bound = None
    if loop.is_noisy:
        bound = recurrent.ultimate_bound(loop, box, budget.part(recurrent.FIRST_FRACTION), status)
        left = 0.0 if budget.interrupt.is_set() else budget.deadline - clock.now()
        options = replace(options, time_limit=max(left, budgets.LEAST_SECONDS))
    result = verdict_on(loop, options, equilibrium, box, status, Event())
    if not loop.is_noisy and result.verdict == "undecided" and result.stopped is None:
        bound = recurrent.ultimate_bound(loop, box, budget, status)
    if bound is None or result.verdict == "unstable":
        return result
    return recurrent.with_ultimate_bound(result, box, bound)


def verdict_on(
    loop: AnyLoop, options: Options, equilibrium: ArrayLike | None, box: Array | None, status: Status, interrupt: Event
) -> Result:
    """The work of `certify`, on checked input. Ctrl-C in the search for an exact loop's ellipsoid sets `interrupt`."""
    start = clock.now()
    guess, named_box = _guess(loop, options, equilibrium), _named_box(loop, options, box)
    try:
        centred = CentredLoop.of(loop.middle, guess, named_box)
    except Undecided as failure:
        return Result("undecided", str(failure), loop)
    cautions = cautions_on(centred, named_box, was_chosen=guess is not None)
    if isinstance(loop, Loop) and loop.is_uncertain:
        result = judge_uncertain(loop, centred, options, status, start, box, takes_interrupt=True)
    elif box is not None:
        result = _within(centred, options, box, start, status)
    else:
        result = judge(centred, options, start + (options.time_limit or np.inf), on_interrupt=interrupt.set)
        with _keeping_result(interrupt):
            result = _with_others(centred, options, result)
            result = hints.with_basin_hint(result, options)
    if result.certificate is not None:
        try:
            require_same_plant(result.certificate)
        except KeyboardInterrupt:  # The answer may not go out without this, and it takes only a moment.
            require_same_plant(result.certificate)
    sentences = [*(caution.sentence for caution in cautions), result.reason + reasons.others(result)]
    return replace(result, reason=" ".join(sentences), cautions=cautions)


@contextmanager
def _keeping_result(interrupt: Event) -> Iterator[None]:
    """Ctrl-C inside the block skips the rest of it, so that a certificate which is already checked is not lost."""
    try:
        yield
    except KeyboardInterrupt:
        interrupt.set()


def _named_box(loop: AnyLoop, options: Options, within: Array | None) -> Array | None:
    """The box that says where the user expects the equilibrium."""
    if options.state_box is not None:
        return as_box("state_box", options.state_box, loop.plant_states, loop.nodes)
    if options.cover is not None:
        return as_box("cover", options.cover, loop.plant_states, loop.nodes)
    return None if within is None else within[:, : loop.plant_states]


def _guess(loop: AnyLoop, options: Options, equilibrium: ArrayLike | None) -> Array | None:
    if equilibrium is not None:
        return as_vector("equilibrium", equilibrium, loop.plant_states)
    stored = options.warm_start
    if stored is None or stored.basin is None or fingerprint(stored.loop) != fingerprint(loop):
        return None
    return stored.center


def _within(centred: CentredLoop, options: Options, box: Array, start: float, status: Status) -> Result:
    """A quick ellipsoid, or the stored one, and then the cells around it."""
    seconds, interrupt = options.time_limit or proving.DEFAULT_SECONDS, Event()
    stored = proving.resumed(centred.loop, options, box, centred.center)
    result = of_certificate(centred, stored) if stored else _core(centred, options, box, start, seconds, interrupt)
    with _keeping_result(interrupt):
        result = _with_others(centred, options, result)
    if result.certificate is None:
        return result
    deadline = start + (1 - budgets.AFTER_CELLS) * seconds
    with _keeping_result(interrupt):
        return proving.with_basin(result, box, deadline, status, is_interrupted=interrupt.is_set())
    return proving.with_unchecked_cells(result, box)


def _core(centred: CentredLoop, options: Options, box: Array, start: float, seconds: float, interrupt: Event) -> Result:
    """An ellipsoid in a fraction of the time if that suffices, and one that cells can enter if the choice is ours."""
    effort = budgets.SMALL_CORE_EFFORT if centred.lure.states <= MOST_STATES_TO_CHAIN else budgets.CORE_EFFORT

    def attempt(options: Options, deadline: float) -> Result:
        return judge(centred, options, deadline, effort=effort, on_interrupt=interrupt.set)

    first_deadline = start + budgets.CORE_TIME * seconds
    result = attempt(options, first_deadline)
    if result.verdict == "undecided" and clock.now() > first_deadline and not interrupt.is_set():
        result = attempt(options, start + seconds)
    if result.certificate is None or options.multiplier != "auto" or interrupt.is_set():
        return result
    if proving.can_be_entered(result.certificate, box):
        return result
    deadline = clock.now() + budgets.CORE_TIME * seconds
    with _keeping_result(interrupt):
        return attempt(replace(options, multiplier="sector"), deadline) or result
    return result


def _with_others(centred: CentredLoop, options: Options, result: Result) -> Result:
    """Find the other equilibria, unless there can be none or a large loop asked only for a quick certificate."""
    is_quick = result.certified and options.objective == "feasible" and centred.lure.states > budgets.FEW_STATES
    if is_quick or (result.region is not None and result.region.is_global):
        return result
    return replace(result, other_equilibria=other_equilibria(centred.loop, centred.equilibrium.s))
