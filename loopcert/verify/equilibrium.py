"""Finding the equilibrium of a loop with biases, and proposing an enclosure of it for the checker to prove."""

from dataclasses import dataclass

import numpy as np

from loopcert.systems import AnyLoop, LureLoop
from loopcert.systems.matrices import Array, dense
from loopcert.verify.constants import slope_constants
from loopcert.verify.result import Undecided

MAX_UNKNOWNS = 4000
"""Newton's method and the proof of the enclosure are dense."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """(s*, h*, z*) in floating point. The true (s*, z*) lies within `radius`, and the true h* within `tolerance`."""

    s: Array
    h: Array
    z: Array
    radius: Array
    tolerance: Array


def find_equilibrium(loop: AnyLoop) -> Equilibrium:
    """The origin if the loop rests there. Else the nearest one that Newton's method finds from the origin."""
    lure = loop.lure()
    n, q = lure.states, lure.neurons
    if lure.rests_at_origin:
        return Equilibrium(np.zeros(n), np.zeros(q), np.zeros(q), np.zeros(n + q), np.zeros(q))
    if any(f.name == "slope_restricted" for f in lure.groups):
        raise Undecided("With biases, each slope-restricted function has its own equilibrium; name the activation.")
    if n + q > MAX_UNKNOWNS:
        raise Undecided(
            f"The loop does not rest at the origin, and enclosing its equilibrium takes {n + q:,} unknowns, past the "
            f"limit of {MAX_UNKNOWNS:,}; use an activation with σ(0) = 0 and no biases."
        )
    with np.errstate(all="ignore"):
        s = _newton(lure, np.zeros(n))
        if s is None:
            settled = np.zeros(n)
            for _ in range(2000):
                settled = lure.step(settled)
            starts = [settled, *(np.random.default_rng(0).standard_normal((12, n)) * np.logspace(-1, 1, 12)[:, None])]
            found = [s for start in starts if (s := _newton(lure, start)) is not None]
            s = min(found, key=np.linalg.norm, default=None)
    if s is None:
        raise Undecided("No isolated equilibrium was found; check the biases, the feedback sign and the input limits.")
    return _enclosed(lure, s)


def _newton(lure: LureLoop, s: Array) -> Array | None:
    for _ in range(60):
        miss = lure.step(s) - s
        h, z = lure.evaluate(s)
        try:
            step = np.linalg.solve(np.eye(len(s)) - dense(lure.linearised(lure.slopes(h))), miss)
        except np.linalg.LinAlgError:
            return None
        terms = abs(lure.A) @ abs(s) + abs(lure.B) @ (abs(z) + abs(h)) + abs(lure.state_bias) + abs(s)
        if (abs(miss) <= 1e-12 * terms + 1e-15 * terms.max()).all():
            return s + step
        shares = (1.0, 0.5, 0.2, 0.05, 0.01)
        trials = (s + share * step for share in shares)
        s = next((t for t in trials if np.linalg.norm(lure.step(t) - t) < np.linalg.norm(miss)), s + step)
    return None


def _enclosed(lure: LureLoop, s: Array) -> Equilibrium:
    """Grow a radius until the Krawczyk map sends its box well into itself."""
    h, z = lure.evaluate(s)
    A, B, C, D = (dense(matrix) for matrix in (lure.A, lure.B, lure.C, lure.D))
    point, inputs = np.concatenate([s, z]), abs(np.hstack([C, D]))
    noise = 1e-13 + 2e-15 * len(point)
    h_noise = noise * (inputs @ abs(point) + abs(lure.neuron_bias))
    s_noise = noise * (abs(np.hstack([A, B])) @ abs(point) + abs(lure.state_bias) + abs(s))
    miss = np.concatenate([abs(lure.step(s) - s) + s_noise, h_noise + noise * abs(z)])
    miss += 1e-3 * noise * miss.max() + 1e-90
    radius = np.zeros(len(point))
    for _ in range(30):
        tolerance = 2 * (inputs @ radius + h_noise) + 1e-90
        slopes = np.empty((2, len(h)))
        for f, index in lure.groups.items():
            slopes[:, index] = slope_constants(f, 0.0, 0.0, h[index], tolerance[index])
        middle, spread = slopes.mean(axis=0)[:, None], (slopes[1] - slopes[0]) / 2
        try:
            R = abs(np.linalg.inv(np.block([[A, B], [middle * C, middle * D]]) - np.eye(len(point))))
        except np.linalg.LinAlgError:
            break
        needed = R @ (2 * miss + np.concatenate([np.zeros(len(s)), spread * (inputs @ radius)]))
        needed += 1e-6 * needed.max()
        if (1.01 * needed < radius).all():
            return Equilibrium(s, h, z, radius, tolerance)
        radius = 1.1 * needed
    raise Undecided("The equilibrium is not isolated, or sits on a kink, so it cannot be enclosed; check the biases.")
