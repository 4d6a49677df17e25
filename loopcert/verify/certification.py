"""`certify`: from a loop to a verdict."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.systems import AnyLoop, Loop, LureLoop
from loopcert.systems.matrices import as_box, as_vector
from loopcert.threads import blas_threads
from loopcert.verify import reasons
from loopcert.verify.equilibria.choice import other_equilibria
from loopcert.verify.options import Options
from loopcert.verify.result import Result, Undecided
from loopcert.verify.search import budgets
from loopcert.verify.search.verdict import judge
from loopcert.verify.theorem.local_loop import LocalLoop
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
) -> Result:
    """Prove that the loop converges from an ellipsoid of plant states, or show that it is unstable.

    bound: a fixed half-width on the first layer's activation inputs, one for all or one for each neuron.
    state_box: an operating range for x, from which interval propagation gives the bounds. With neither, a global
        certificate is tried and then the bounds are searched.
    objective: "volume", "trace", or "feasible" for the first certificate found.
    multiplier: "auto", "sector", "zames-falb" (the paper's) or a `ZamesFalb`.
    engine: "auto", "riccati", "interior", "network", or "sdp" with the `solver` "clarabel", "scs" or "mosek".
    rate: a decay rate to demand: the proved bound on the distance must shrink by this factor a step.
    cover: a box of states that the region must hold. The region is then shaped to the box.
    time_limit: seconds after which the search stops, as it does on Ctrl-C, and the best candidate is checked.
    propagation: how a `bound` reaches later layers: by "interval", as published, or by the tighter "linear".
    warm_start: a certificate of a nearby loop, to start the search from.
    equilibrium: a guess at the plant state that is meant. The nearest equilibrium found is taken. By default it is the
        stable one at which the loop settles from rest, or from the centre of `cover` or `state_box`.
    """
    if not isinstance(loop, Loop | LureLoop):
        raise InputError(f"certify takes a Loop or a LureLoop, got {type(loop).__name__}; read a file with load.")
    _ = loop.circuit  # A loop that has none is refused here, and not in the middle of a search.
    options = Options(
        bound, state_box, objective, multiplier, engine, solver, rate, cover, time_limit, propagation, warm_start
    )
    deadline = time.monotonic() + (time_limit or np.inf)
    with np.errstate(all="ignore"), blas_threads():
        try:
            local = _about_equilibrium(loop, options, equilibrium)
        except Undecided as failure:
            return Result("undecided", str(failure), loop)
        return _with_others(local, options, judge(local, options, deadline, survives_interrupt=True))


def _about_equilibrium(loop: AnyLoop, options: Options, guess: ArrayLike | None) -> LocalLoop:
    box = None
    if options.state_box is not None:
        box = as_box("state_box", options.state_box, loop.plant_states, loop.nodes)
    elif options.cover is not None:
        box = as_box("cover", options.cover, loop.plant_states, loop.nodes)
    return LocalLoop.of(loop, None if guess is None else as_vector("equilibrium", guess, loop.plant_states), box)


def _with_others(local: LocalLoop, options: Options, result: Result) -> Result:
    """Name the other equilibria, unless there can be none or a large loop asked only for a quick certificate."""
    is_quick = result.certified and options.objective == "feasible" and local.lure.states > budgets.FEW_STATES
    if is_quick or (result.region is not None and result.region.is_global):
        return result
    found = other_equilibria(local.loop, local.equilibrium.s)
    return replace(result, reason=result.reason + reasons.others(found), other_equilibria=found)
