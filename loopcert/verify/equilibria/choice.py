"""Which equilibrium a verdict is about."""

import numpy as np

from loopcert.systems import AnyLoop, LureLoop
from loopcert.systems.matrices import Array
from loopcert.verify.clock import time_is_up
from loopcert.verify.equilibria import diagnosis, newton
from loopcert.verify.equilibria.enclosure import Equilibrium, enclosed
from loopcert.verify.equilibria.networks import resting_network
from loopcert.verify.findings import Undecided

MAX_UNKNOWNS = 4000
"""Newton's method and the proof of the enclosure are dense."""
_MOST_DENSE_IN_NETWORK = 1500
"""Past this many, a sparse network gets a node-wise P, whose own contraction encloses the equilibrium."""
_SAME = 1e-6
"""Two solutions are one equilibrium if they differ by this fraction of their size."""
_MOST_OTHERS = 8
_AT_POLE = 1e-5
"""Newton's method stops about this far from an equilibrium at which the equations have no value."""


def find_equilibrium(loop: AnyLoop, guess: Array | None = None, box: Array | None = None) -> Equilibrium:
    """The equilibrium that the user most likely means.

    That is the nearest to a `guess` at x. Without one, the search starts at the centre of the `box`, or else at the
    origin. It takes that start if that is an equilibrium, else the stable equilibrium at which the loop settles from
    there, else the nearest stable one, else the nearest. Those in the box come before all others.
    """
    lure = loop.lure()
    n, q = lure.states, lure.neurons
    anchor = np.zeros(lure.plant_states)
    if guess is not None:
        anchor = guess
    elif box is not None:
        anchor = box.mean(axis=0)
    is_class = lure.has_class
    origin = Equilibrium(np.zeros(n), np.zeros(q), np.zeros(q), np.zeros(n + q), np.zeros(q))
    if lure.rests_at_origin and (is_class or n + q > _most_unknowns(lure) or not anchor.any()):
        diagnosis.require_defined(loop, origin.s)
        return origin
    if is_class:
        raise Undecided(
            "With biases, or a function such as cos that is not zero at zero, each slope-restricted function may have "
            "its own equilibrium; name the activation."
        )
    if lure.is_sparse and n + q > _MOST_DENSE_IN_NETWORK:
        return resting_network(loop, np.append(anchor, np.zeros(n - len(anchor))), prefers_stable=guess is None)
    if n + q > MAX_UNKNOWNS:
        raise Undecided(
            f"The loop does not rest at the origin, and enclosing its equilibrium takes {n + q:,} unknowns, past the "
            f"limit of {MAX_UNKNOWNS:,} for a loop that is no sparse network; use σ(0) = 0 and no biases."
        )
    with np.errstate(all="ignore"):
        s = _nearest(loop, anchor) if guess is not None else _likeliest(loop, anchor, box)
        if time_is_up():
            raise Undecided("The search for the equilibrium was stopped by the time limit; allow it more time.")
        if s is None or np.allclose(s[: len(anchor)], anchor, rtol=_AT_POLE, atol=_AT_POLE):
            diagnosis.require_defined(loop, newton.with_resting_memory(lure, anchor[None])[0])
        if s is None:
            raise Undecided(diagnosis.no_equilibrium(loop))
        diagnosis.require_defined(loop, s)
        if loop.flow is not None and not newton.rests_at(lure, s[None])[0]:  # Each form has its own rounding.
            polished = newton.solve(lure, s[None])[0]
            s = polished if np.allclose(polished, s, rtol=_SAME, atol=_SAME * abs(s).max()) else s
        return origin if lure.rests_at_origin and not s.any() else enclosed(loop, s)


def follow_equilibrium(loop: AnyLoop, before: Array) -> Equilibrium:
    """The equilibrium into which the state `before` has moved with the weights, stable or not."""
    lure = loop.lure()
    if lure.rests_at_origin and not before.any():
        return find_equilibrium(loop)
    if lure.is_sparse and lure.states + lure.neurons > _MOST_DENSE_IN_NETWORK:
        return resting_network(loop, before, prefers_stable=False)
    with np.errstate(all="ignore"):
        if (s := newton.followed(lure, before)) is not None:
            return enclosed(loop, s)
    return find_equilibrium(loop, before[: lure.plant_states])


def same_equilibrium(loop: AnyLoop, s: Array) -> Equilibrium:
    """The equilibrium `s` of another form of this loop. It is moved only if it is not at rest here."""
    lure = loop.lure()
    is_at_origin = lure.rests_at_origin and not s.any()
    if not is_at_origin and newton.rests_at(lure, s[None])[0]:
        return enclosed(loop, s)
    return follow_equilibrium(loop, s)


def other_equilibria(loop: AnyLoop, rest: Array) -> tuple[Array, ...]:
    """The plant states of the equilibria found beside `rest`, the nearest first. There may be more."""
    lure = loop.lure()
    if lure.has_class or lure.states + lure.neurons > _most_unknowns(lure) or time_is_up():
        return ()
    x, angles, kept = lure.plant_states, list(loop.angles), [rest]
    found = _solutions(loop, rest[:x], None)
    for s in found[np.argsort(np.linalg.norm(found - rest, axis=1), kind="stable")]:
        known = np.array(kept)
        apart = s - known
        apart[:, angles] = np.sin(apart[:, angles] / 2)  # Zero for whole turns.
        is_near = np.linalg.norm(apart, axis=1) <= _SAME * np.linalg.norm(s)
        is_joined = newton.are_joined(loop.resting_form, known, s)
        if len(kept) <= _MOST_OTHERS and not (is_near | is_joined).any():
            kept.append(s)
    return tuple(s[:x] for s in kept[1:])


def _most_unknowns(lure: LureLoop) -> int:
    return _MOST_DENSE_IN_NETWORK if lure.is_sparse and not lure.rests_at_origin else MAX_UNKNOWNS


def _solutions(loop: AnyLoop, anchor: Array, box: Array | None) -> Array:
    """Equilibria, with repeats, from starts at and around `anchor` and at the origin."""
    lure = loop.resting_form
    at_rest = np.append(anchor, np.zeros(lure.states - len(anchor)))
    starts = [at_rest, np.zeros(lure.states), newton.with_resting_memory(lure, anchor[None])]
    found = newton.solve(lure, np.vstack([*starts, newton.scattered(lure, anchor, box)]))
    return _tidied(lure, _unwound(loop, found[np.isfinite(found).all(axis=1)], anchor))


def _unwound(loop: AnyLoop, found: Array, anchor: Array) -> Array:
    """Take whole turns off each angle, wherever the loop rests there too."""
    if not loop.angles or not len(found):
        return found
    angles, unwound = list(loop.angles), found.copy()
    unwound[:, angles] -= 2 * np.pi * np.round((found[:, angles] - anchor[angles]) / (2 * np.pi))
    polished = newton.solve(loop.resting_form, unwound)
    return np.where(np.isclose(polished, unwound, atol=_SAME).all(axis=1, keepdims=True), polished, found)


def _tidied(lure: LureLoop, found: Array) -> Array:
    """Set to zero the entries that are only rounding, so that a loop whose biases cancel rests at the origin itself."""
    if not len(found):
        return found
    size = abs(found)
    for limit in (1e-9 * np.maximum(size.max(axis=1, keepdims=True), 1.0), 1e-12):
        rounded = np.where(size < limit, 0.0, found)
        found = np.where(newton.rests_at(lure, rounded)[:, None], rounded, found)
    return found


def _settled(loop: AnyLoop, anchor: Array) -> Array:
    """The stable equilibrium at which the loop settles from `anchor` with a memory of zero, as no row or one."""
    lure = loop.lure()
    start = np.append(anchor, np.zeros(lure.states - len(anchor)))
    last = newton.settled(lure, start)
    found = newton.solve(loop.resting_form, last[None])
    is_approached = np.linalg.norm(last - found[0]) <= np.linalg.norm(start - found[0])
    if not (is_approached and _are_stable(lure, found)[0]):
        return found[:0]
    return _tidied(lure, _unwound(loop, found, anchor))


def _are_stable(lure: LureLoop, found: Array) -> Array:
    """With a margin that rounding cannot fake: on a line of equilibria the spectral radius is 1."""
    return abs(np.linalg.eigvals(newton.jacobians(lure, found))).max(axis=1) < 1 - 1e-12


def _nearest(loop: AnyLoop, guess: Array) -> Array | None:
    found = np.vstack([_solutions(loop, guess, None), _settled(loop, guess)])
    return min(found, key=lambda s: float(np.linalg.norm(s[: len(guess)] - guess)), default=None)


def _likeliest(loop: AnyLoop, anchor: Array, box: Array | None) -> Array | None:
    lure, x = loop.lure(), len(anchor)

    def are_in_box(found: Array) -> Array:
        if box is None:
            return np.ones(len(found), dtype=bool)
        return ((box[0] <= found[:, :x]) & (found[:, :x] <= box[1])).all(axis=1)

    start = newton.with_resting_memory(lure, anchor[None])
    beside = _tidied(lure, newton.solve(loop.resting_form, start))
    if newton.rests_at(loop.resting_form, start)[0]:
        return start[0]
    if (beside[0, :x] == anchor).all():
        return beside[0]
    settled = _settled(loop, anchor)
    if are_in_box(settled).any():
        return settled[0]
    found = _solutions(loop, anchor, box)
    if are_in_box(found).any():
        found = found[are_in_box(found)]
    elif len(settled):
        return settled[0]
    if not len(found):
        return None
    distance = np.linalg.norm(found[:, :x] - anchor, axis=1)
    return found[np.lexsort([distance, ~_are_stable(lure, found)])[0]]
