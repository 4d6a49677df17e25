"""The equilibrium of a large sparse loop, with no dense matrix."""

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from loopcert.systems import AnyLoop, LureLoop
from loopcert.systems.matrices import Array
from loopcert.verify.equilibria import newton
from loopcert.verify.equilibria.enclosure import Equilibrium
from loopcert.verify.findings import Undecided

_ITERATIONS = 30
_KRYLOV_TOLERANCE, _KRYLOV_SIZE, _KRYLOV_RESTARTS = 1e-6, 40, 10
_STEP_FRACTIONS = (1.0, 0.5, 0.2, 0.05)
"""The line search takes the first of these fractions of a step that lowers the miss."""
_ENCLOSURE = 1e-10
"""The stated radius as a fraction of the state's size, for each root of a state. The checker's own bound grows so."""
_Z_SLACK = 4.0
"""The radius of z is this many times what the radius of s explains at the present slopes."""


def resting_network(loop: AnyLoop, start: Array, *, prefers_stable: bool) -> Equilibrium:
    """The equilibrium that Newton's method finds from the state `start`, or the one at which the loop settles.

    If it `prefers_stable` the second is tried first, and else only where the first is not found.
    """
    lure = loop.lure()
    with np.errstate(all="ignore"):
        for simulates in (prefers_stable, not prefers_stable):
            s = newton.settled(lure, start) if simulates else start
            if np.isfinite(s).all() and newton.rests_at(lure, (s := _polished(lure, s))[None])[0]:
                return with_wide_enclosure(lure, s)
    raise Undecided("No equilibrium was found by simulation or by Newton's method; give equilibrium, a guess at it.")


def with_wide_enclosure(lure: LureLoop, s: Array) -> Equilibrium:
    """The equilibrium at `s`, with a radius that is far wider than the checker will need and far below any region."""
    h, z = lure.evaluate(s)
    in_s = np.full(lure.states, _ENCLOSURE * np.sqrt(lure.states) * max(abs(s).max(), abs(z).max()))
    in_z, gains = np.zeros(lure.neurons), _Z_SLACK * np.maximum(abs(lure.slopes(h)), 1.0)
    for _ in lure.layers:
        in_z = gains * (abs(lure.C) @ in_s + abs(lure.D) @ in_z) + _ENCLOSURE * abs(z) + 1e-90
    tolerance = 2 * (abs(lure.C) @ in_s + abs(lure.D) @ in_z) + _ENCLOSURE * abs(h) + 1e-90
    return Equilibrium(s, h, z, np.concatenate([in_s, in_z]), tolerance, is_isolated=False)


def _polished(lure: LureLoop, s: Array) -> Array:
    """Newton's method with GMRES, until no step helps."""
    miss = lure.step(s) - s
    for _ in range(_ITERATIONS):
        slopes = lure.slopes(lure.evaluate(s)[0])

        def apply(v: Array, slopes: Array = slopes) -> Array:
            return v - lure.A @ v - lure.B @ (slopes * lure.through_layers(slopes, (lure.C @ v)[:, None])[:, 0])

        operator = sparse_linalg.LinearOperator(lure.A.shape, apply, dtype=float)
        step, _ = sparse_linalg.gmres(
            operator, miss, rtol=_KRYLOV_TOLERANCE, restart=_KRYLOV_SIZE, maxiter=_KRYLOV_RESTARTS
        )
        for fraction in _STEP_FRACTIONS:
            trial = s + fraction * step
            trial_miss = lure.step(trial) - trial
            if np.linalg.norm(trial_miss) < (1 - fraction / 2) * np.linalg.norm(miss):
                s, miss = trial, trial_miss
                break
        else:
            break
    return s
