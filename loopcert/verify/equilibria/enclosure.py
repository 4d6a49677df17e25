"""An enclosure of an equilibrium, for the checker to prove."""

from dataclasses import dataclass, replace

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.rebuild import rebuild
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array, dense
from loopcert.verify.equilibria import diagnosis, newton

_SPILLS = (1e-6, 1e-12, 1e-20, 1e-30, 1e-60)
"""Each entry of a radius is at least this fraction of the largest, which covers the rounding in Krawczyk's inverse. The
smaller ones are for signals of very different sizes, such as the exponential in a reaction rate."""
_HARMLESS = 1e-6
"""A tolerance on h* of this fraction of 1 + |h*| hardly widens a sector."""
_WORTHWHILE = 10
"""A smaller spill is taken only if it narrows some tolerance by this factor."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """(s*, h*, z*) in floating point. The true (s*, z*) lies within `radius`, and the true h* within `tolerance`.

    If no such radius was found, `obstacle` says why, and nothing can be certified about this point. In a large
    network it is not known to be `is_isolated`: the radius is then a guess, which only a certificate proves.
    """

    s: Array
    h: Array
    z: Array
    radius: Array
    tolerance: Array
    obstacle: str | None = None
    is_isolated: bool = True


def enclosed(loop: AnyLoop, s: Array) -> Equilibrium:
    """The equilibrium at `s`, with a radius or else with an obstacle."""
    best = None
    for spill in _SPILLS:
        found, is_enclosed = _grown(loop, s, spill)
        if not is_enclosed:
            continue
        if best is not None and (best.tolerance < _WORTHWHILE * found.tolerance).all():
            break
        best = found
        if (_avoidable(loop, best, spill) < _HARMLESS * (1 + abs(best.h))).all():
            break
    return best or replace(found, obstacle=diagnosis.not_enclosed(loop, s))


def _avoidable(loop: AnyLoop, found: Equilibrium, spill: float) -> Array:
    """How much of each tolerance a smaller spill might save. What uncertain constants add is there to stay."""
    lure = loop.lure()
    if not lure.has_uncertain_neurons:
        return found.tolerance
    return 2 * spill * found.radius.max() * (abs(lure.C).sum(axis=1) + abs(lure.D).sum(axis=1))


def _grown(loop: AnyLoop, s: Array, spill: float) -> tuple[Equilibrium, bool]:
    """Grow a radius until the Krawczyk map sends its box well into itself, and say whether it does."""
    lure, model = loop.lure(), rebuild(loop.circuit, loop.plant_states, False)
    h, z = lure.evaluate(s)
    A, B, C, D = (dense(matrix) for matrix in (lure.A, lure.B, lure.C, lure.D))
    point, inputs = np.concatenate([s, z]), abs(np.hstack([C, D]))
    noise = 1e-13 + 2e-15 * len(point)
    # Biases that cancel within a linear layer leave no trace in the Lur'e form, except in the checker's radii.
    h_noise = noise * (inputs @ abs(point) + abs(lure.neuron_bias))
    h_noise += 2 * (np.hstack([model.C.rad, model.D.rad]) @ abs(point) + model.c.rad)
    s_noise = noise * (abs(np.hstack([A, B])) @ abs(point) + abs(lure.state_bias) + abs(s))
    s_noise += 2 * (np.hstack([model.A.rad, model.B.rad]) @ abs(point) + model.b.rad)
    z_noise = newton.error_gains(lure, h) * h_noise
    # Each neuron of a product gives half of it, and so has both factors' errors. In a GRU at rest one factor is zero.
    z_noise = np.maximum(z_noise, z_noise[lure.partners]) + noise * abs(z)
    miss = np.concatenate([abs(lure.step(s) - s) + s_noise, z_noise])
    miss += 1e3 * spill * noise * miss.max() + 1e-90
    moved = np.zeros(len(point))  # How far uncertain constants move each z, for which no margin is needed.
    for f, index in lure.groups.items():
        if f.function.is_uncertain:
            low, high = nonlinearity.resting_values(f, h[index], h[index])
            moved[len(s) + index] = (high - low) / 2
    radius = np.zeros(len(point))
    for _ in range(30):
        tolerance = 2 * (inputs @ radius + h_noise) + 1e-90
        slopes = np.empty((2, len(h)))
        for f, index in lure.groups.items():
            slopes[:, index] = nonlinearity.resting_slopes(f, h[index] - tolerance[index], h[index] + tolerance[index])
        middle, spread = slopes.mean(axis=0)[:, None], (slopes[1] - slopes[0]) / 2
        try:
            R = abs(np.linalg.inv(np.block([[A, B], [middle * C, middle * D]]) - np.eye(len(point))))
        except np.linalg.LinAlgError:
            break
        needed = R @ (2 * miss + moved + np.concatenate([np.zeros(len(s)), spread * (inputs @ radius)]))
        needed += spill * needed.max()
        if (1.01 * needed < radius).all():
            return Equilibrium(s, h, z, radius, tolerance), True
        radius = 1.1 * needed
    return Equilibrium(s, h, z, np.zeros(len(point)), 100 * h_noise + 1e-90), False
