"""When to suggest a basin to a user who asked only for the ellipsoid."""

from dataclasses import replace

import numpy as np

from loopcert.certificates.checker.basin import MOST_NEURONS, MOST_STATES
from loopcert.verify.options import Options
from loopcert.verify.result import Result

_FEW_STATES = 6
"""Up to here a basin is mostly far larger than the ellipsoid."""
_WIDER, _SAMPLES, _STEPS = 2.0, 32, 300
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
    for _ in range(_STEPS):
        s = circuit.evaluate(s=s)["next"]
        s = s[~region.contains(s[:, :x])]
        if not len(s):
            hint = " In simulation, states twice as far out return too; give within, a box of states, to prove more."
            return replace(result, reason=result.reason + hint)
    return result
