"""After a proof, a traced plant is compared with the user's function again, over the very states that were proved."""

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.region import Region
from loopcert.systems import Loop, NonlinearPlant
from loopcert.systems.matrices import Array

_SAMPLES = 48
"""From each set. Each takes one call of the user's function."""
_GLOBAL_SCALES = 1e-3, 1e9
"""A global claim is sampled at distances from the first to the second."""


def require_same_plant(certificate: Certificate) -> None:
    """Refuse a certificate whose plant differs from the function that it was traced from, where the claim holds."""
    loop = certificate.loop
    if not isinstance(loop, Loop) or not isinstance(loop.plant, NonlinearPlant) or loop.plant.equations.graph:
        return
    states = _proved_states(certificate)
    memory = np.tile(certificate.memory[: loop.controller.memory], (len(states), 1))
    inputs, _ = loop.decide(states, memory)
    loop.plant.compare_with_source(states, inputs)


def _proved_states(certificate: Certificate) -> Array:
    """Samples of the region with its boundary, and of the basin's box and envelope with their corners."""
    rng, region = np.random.default_rng(0), Region.of(certificate)
    shape = (_SAMPLES, len(region.center))
    if region.is_global:
        samples = [region.center + np.geomspace(*_GLOBAL_SCALES, _SAMPLES)[:, None] * rng.standard_normal(shape)]
    else:
        reach = np.minimum(rng.uniform(0, 2, (_SAMPLES, 1)), 1.0)
        samples = [region.center + reach * (region.boundary(_SAMPLES) - region.center)]
    if (cells := certificate.basin) is not None and cells.share:
        for low, high in cells.box, np.where(np.isfinite(cells.envelope), cells.envelope, cells.box):
            samples.append(low + (high - low) * np.clip(rng.uniform(-0.25, 1.25, shape), 0, 1))
    return np.vstack(samples)
