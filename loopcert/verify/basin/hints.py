"""When to suggest a basin to a user who asked only for the ellipsoid."""

from dataclasses import replace

import numpy as np

from loopcert.certificates.checker.rules.basin import MOST_NEURONS, MOST_STATES
from loopcert.verify.evidence import region_as_target
from loopcert.verify.options import Options
from loopcert.verify.result import Result
from loopcert.verify.settling import Fate, settle

_FEW_STATES = 6
"""Up to here a basin is mostly far larger than the ellipsoid."""
_WIDER, _SAMPLES, _STEPS = 2.0, 32, 512
"""The ellipsoid is loose if this many states on one that much wider all enter it within these steps."""


def with_basin_hint(result: Result, options: Options) -> Result:
    """The result, with a sentence added if the loop is small and simulation shows that its ellipsoid is loose."""
    certificate, region, circuit = result.certificate, result.region, result.loop.circuit
    if certificate is None or region is None or region.is_global or options.objective == "feasible":
        return result
    x = len(region.center)
    if x > _FEW_STATES or circuit.size("s") > MOST_STATES or circuit.neurons > MOST_NEURONS:
        return result
    starts = region.center + _WIDER * (region.boundary(_SAMPLES) - region.center)
    s = np.hstack([starts, np.zeros((_SAMPLES, len(certificate.memory)))])
    endings = settle(result.loop.lure().step, s, _STEPS, region_as_target(certificate, 1.0))
    if (endings.fates != Fate.ARRIVES).any():
        return result
    hint = " In simulation, states twice as far out return too; give within, a box of states, to prove more."
    return replace(result, reason=result.reason + hint)
