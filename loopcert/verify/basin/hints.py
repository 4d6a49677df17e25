"""When to suggest a basin to a user who asked only for the ellipsoid, and when requirements in its place."""

from dataclasses import replace

import numpy as np

from loopcert.certificates.checker.rules.basin import MOST_NEURONS, MOST_STATES
from loopcert.systems import Loop
from loopcert.verify.clock import time_is_up
from loopcert.verify.evidence import region_as_target, simulation_step
from loopcert.verify.options import Options
from loopcert.verify.result import Result
from loopcert.verify.settling import Fate, settle

_FEW_STATES = 6
"""Up to here a basin is mostly far larger than the ellipsoid."""
_WIDER, _SAMPLES, _STEPS = 2.0, 32, 512
"""The ellipsoid is loose if this many states on one that much wider all enter it within these steps."""
_NUDGE, _BOUNDED = 0.01, 1.05
"""Simulations start this near the equilibrium. They are bounded if twice those steps take them this factor further."""


def with_basin_hint(result: Result, options: Options) -> Result:
    """The result, with a sentence added if the loop is small and simulation shows that its ellipsoid is loose."""
    certificate, region, circuit = result.certificate, result.region, result.loop.circuit
    if certificate is None or region is None or region.is_global or options.objective == "feasible":
        return result
    x = len(region.center)
    if (
        result.loop.is_continuous
        or x > _FEW_STATES
        or circuit.size("s") > MOST_STATES
        or circuit.neurons > MOST_NEURONS
    ):
        return result
    starts = region.center + _WIDER * (region.boundary(_SAMPLES) - region.center)
    s = np.hstack([starts, np.zeros((_SAMPLES, len(certificate.memory)))])
    endings = settle(simulation_step(result.loop), s, _STEPS, region_as_target(certificate, 1.0))
    if (endings.fates != Fate.ARRIVES).any():
        return result
    hint = " In simulation, states twice as far out return too; give within, a box of states, to prove more."
    return replace(result, reason=result.reason + hint)


def with_prove_hint(result: Result) -> Result:
    """The result, with a sentence added if no equilibrium is certified, and yet simulations near it stay bounded."""
    loop = result.loop
    is_small = loop.circuit.size("s") <= MOST_STATES and loop.circuit.neurons <= MOST_NEURONS
    is_stable = result.spectral_radius is not None and result.spectral_radius < 1
    if (
        result.certified
        or result.reach is not None
        or not is_small
        or loop.is_continuous
        or (is_stable and not loop.is_noisy)
        or time_is_up()
    ):
        return result
    if isinstance(loop, Loop) and (loop.uncertainty.float32 or loop.uncertainty.unmodelled):
        return result
    lure, step = loop.middle.lure(), simulation_step(loop.middle)
    rest = np.zeros(lure.states)
    if result.equilibrium is not None:
        rest[: len(result.equilibrium)] = result.equilibrium
    s = rest + _NUDGE * (1 + abs(rest)) * np.random.default_rng(0).standard_normal((_SAMPLES, lure.states))
    sizes = []
    for _ in range(2 * _STEPS):
        s = step(s)
        sizes.append(abs(s - rest).max())
        if time_is_up():
            return result
    if not np.max(sizes[_STEPS:]) <= _BOUNDED * np.max(sizes[:_STEPS]) < np.inf:
        return result
    hint = " In simulation the loop stays bounded. To show that it meets your limits without converging, use prove."
    return replace(result, reason=result.reason + hint)
