"""The equilibria of a loop, by Newton's method from many starts at once."""

from functools import lru_cache

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.systems import Activation, LureLoop
from loopcert.systems.matrices import Array, dense
from loopcert.verify.clock import time_is_up
from loopcert.verify.settling import settle

_ROUNDING = 2e-15
"""The relative error allowed to a sum: some ten units in the last place."""
_LEAST_DRIFT, _DRIFT_FRACTION = 1e-9, 1e-6
"""A move of more than this size, and this fraction of the terms that make it, is a drift however large the state is."""
_LARGEST_MOVE = 1e-6
"""Nor is a move of this fraction of the state a rest, however much rounding the terms could explain."""
_BETWEEN = 0.382
"""The fraction of the way between two equilibria that is tested. Halfway may lie a third."""
_ITERATIONS = 40
_STEP_FRACTIONS = np.array([1.0, 0.5, 0.2, 0.05, 0.01])
"""The line search takes the first of these fractions of a step that lowers the miss."""
_WORK = 3e8
"""Multiplications that one Newton step may take over all starts. Large loops get fewer starts."""
_MOST_STARTS, _FEWER_STARTS, _FEW_STATES = 48, 6, 12
"""With many states, random starts seldom lead anywhere new."""
_SETTLING_STEPS = 2048
"""Newton's method takes over from there, so the simulation need only come near."""


@lru_cache(maxsize=1024)
def _has_bounded_slope(f: Activation) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(nonlinearity.slopes(f, np.full(2, -np.inf), np.full(2, np.inf))).all())


def error_gains(lure: LureLoop, h: Array) -> Array:
    """By how much each neuron may magnify an error in its input.

    That is at least 1, for a kink nearby. But where the slope has no bound, 1 is no natural size: exp(-25) may well be
    multiplied by 1e11.
    """
    gains = abs(lure.slopes(h))
    for f, index in lure.groups.items():
        if _has_bounded_slope(f):
            gains[..., index] = np.maximum(gains[..., index], 1.0)
    return gains


def _forcing(lure: LureLoop, s: Array, z: Array, gains: Array) -> Array:
    """The size of the terms behind B z + b for each row of `s`, which is large where biases cancel."""
    in_h = (abs(lure.C) @ abs(s).T).T + abs(lure.neuron_bias)
    for stage in lure.stages[1:]:
        in_z = abs(z[:, stage.reads]) + gains[:, stage.reads] * in_h[:, stage.reads]
        in_h[:, stage.neurons] += (abs(stage.weights) @ in_z.T).T
    return (abs(lure.B) @ (abs(z) + gains * in_h).T).T + abs(lure.state_bias)


def _drifts(lure: LureLoop, s: Array) -> Array:
    """Whether each row of `s` moves. Newton's method strays far out, and to where rounding would excuse any miss."""
    h, z = lure.evaluate(s)
    change = dense(lure.A) - np.eye(lure.states)
    move = abs(s @ change.T + (lure.B @ z.T).T + lure.state_bias).max(axis=1)
    terms = abs(s) @ abs(change).T + _forcing(lure, s, z, abs(lure.slopes(h)))
    is_drift = move > np.maximum(_DRIFT_FRACTION * terms.max(axis=1), _LEAST_DRIFT)
    return is_drift | (move > _LARGEST_MOVE * np.maximum(abs(s).max(axis=1), 1.0))


def rests_at(lure: LureLoop, s: Array) -> Array:
    """Whether each row of `s` is an equilibrium, as far as floating point can tell."""
    h, z = lure.evaluate(s)
    terms = (abs(lure.A) @ abs(s).T).T + abs(s) + _forcing(lure, s, z, error_gains(lure, h))
    noise = _ROUNDING * (terms + terms.max(axis=1, keepdims=True) * 1e-3)
    rests = np.asarray((np.isfinite(noise) & (abs(lure.step(s) - s) <= noise)).all(axis=1))
    if (is_doubtful := rests & (noise.max(axis=1) > _LEAST_DRIFT)).any():
        rests[is_doubtful] = ~_drifts(lure, s[is_doubtful])
    return rests


def are_joined(lure: LureLoop, equilibria: Array, other: Array) -> Array:
    """Whether the loop also rests on the way from each row of `equilibria` to the `other`, as if they were one."""
    return rests_at(lure, equilibria + _BETWEEN * (other - equilibria))


def jacobians(lure: LureLoop, s: Array) -> Array:
    """The derivative of one step at each row of `s`."""
    slopes = lure.slopes(lure.evaluate(s)[0])
    if lure.is_sparse:
        return np.array([dense(lure.linearised(row)) for row in slopes])
    z = slopes[:, :, None] * lure.C
    for layer in lure.layers[1:]:
        z[:, layer] += slopes[:, layer, None] * (lure.D[layer] @ z)
    return lure.A + lure.B @ z


def solve(lure: LureLoop, starts: Array) -> Array:
    """For each row of `starts`, the equilibrium that Newton's method reaches from it in time, or NaN."""
    found, s, live = np.full(starts.shape, np.nan), starts, np.arange(len(starts))
    for _ in range(_ITERATIONS):
        miss, slope = lure.step(s) - s, np.eye(lure.states) - jacobians(lure, s)
        usable = np.isfinite(miss).all(axis=1) & np.isfinite(slope).all(axis=(1, 2))
        s, live, miss, slope = s[usable], live[usable], miss[usable], slope[usable]
        if not len(s):
            break
        trials = s + _STEP_FRACTIONS[:, None, None] * _newton_steps(slope, miss)
        misses = lure.step(trials.reshape(-1, lure.states)).reshape(trials.shape) - trials
        is_better = np.linalg.norm(misses, axis=2) < np.linalg.norm(miss, axis=1)
        done = rests_at(lure, s)
        found[live[done]] = np.where(is_better[0, :, None], trials[0], s)[done]
        following = trials[is_better.argmax(axis=0), np.arange(len(s))]
        going = ~done & (following != s).any(axis=1)
        s, live = following[going], live[going]
        if not len(s) or time_is_up():
            break
    return found


def followed(lure: LureLoop, s: Array) -> Array | None:
    """The equilibrium into which `s`, that of a nearby loop, has moved; `None` if Newton's method finds none."""
    if s.any() or not lure.rests_at_origin:
        with np.errstate(all="ignore"):
            s = solve(lure, s[None])[0]
    return s if np.isfinite(s).all() else None


def _newton_steps(slope: Array, miss: Array) -> Array:
    """Where a slope is singular, as under a saturated input, the shortest step that does best."""
    try:
        return np.linalg.solve(slope, miss[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(slope) @ miss[:, :, None])[:, :, 0]


def settled(lure: LureLoop, s: Array) -> Array:
    """The last state of a long simulation from `s`."""
    return settle(lure.step, s[None], _SETTLING_STEPS).states[0]


def with_resting_memory(lure: LureLoop, x: Array) -> Array:
    """Rows of s: each row of `x`, with the memory that the controller comes to while it keeps reading that state."""
    s = np.hstack([x, np.zeros((len(x), lure.states - lure.plant_states))])
    for _ in range(30 if lure.states > lure.plant_states else 0):
        s[:, lure.plant_states :] = lure.step(s)[:, lure.plant_states :]
    return s


def scattered(lure: LureLoop, around: Array, box: Array | None) -> Array:
    """Starts in opposite pairs at many distances from the plant state `around`, and more in the `box` if given."""
    n, q, x = lure.states, lure.neurons, lure.plant_states
    pairs = int(min(_WORK / (n * (n + q) ** 2), _MOST_STARTS if x <= _FEW_STATES else _FEWER_STARTS) / 2)
    rng = np.random.default_rng(0)
    sensitivity = dense(abs(lure.C[:, :x]).max(axis=0)).ravel()
    unit = 1 / np.where(sensitivity > 0, sensitivity, 1.0)  # This much of a state moves some neuron's input by one.
    offsets = rng.standard_normal((pairs, x)) * unit * np.geomspace(0.03, 100, pairs)[:, None]
    starts = [around + offsets, around - offsets]
    if any(f.function.undefined for f in lure.groups):  # Levels and concentrations are mostly all positive.
        starts.append(abs(around) + abs(offsets))
    if box is not None:
        starts.append(rng.uniform(box[0], box[1], (pairs, x)))
    return with_resting_memory(lure, np.vstack(starts))
