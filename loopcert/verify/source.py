"""After a proof, a traced plant is compared with the user's function again, over the very states that were proved."""

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.answer import Counterexample
from loopcert.certificates.checker.requirements.outcome import Outcome
from loopcert.certificates.region import Region
from loopcert.systems import Loop, NonlinearPlant
from loopcert.systems.matrices import Array

_SAMPLES = 48
"""From each set. Each takes one call of the user's function."""
_TUBE_TIMES = 8
"""The sets of this many times are sampled, from the start of a tube to its end."""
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


def require_same_plant_within(outcome: Outcome) -> None:
    """The same for requirements, over the start box, the proved bounds and the trajectory of each counterexample."""
    loop, asked = outcome.certificate.loop, outcome.certificate.requirements
    if not isinstance(loop, Loop) or not isinstance(loop.plant, NonlinearPlant) or loop.plant.source is None:
        return
    rng, x = np.random.default_rng(0), loop.plant_states
    starts = _samples_in(asked.start, rng)
    samples = [np.hstack([starts[:, :x], loop.decide(starts[:, :x], starts[:, x:])[0]])]
    steps = max((tube.steps for own in outcome.tubes for tube in own), default=0)
    tube = outcome.at(np.unique(np.linspace(0, min(steps + 1, asked.horizon), _TUBE_TIMES).astype(int)))
    for box in [np.array(list(outcome.bounds.values())).T, *tube[:, :, : len(asked.names.signals)].swapaxes(0, 1)]:
        if np.isfinite(box).all():
            samples.append(_samples_in(box, rng))
    for witness in outcome.certificate.witnesses:
        broken = Counterexample.of(outcome.certificate, witness)
        samples.append(np.hstack([broken.trajectory, broken.inputs]))
    rows = np.vstack(samples)
    loop.plant.compare_with_source(*np.hsplit(rows[np.isfinite(rows).all(axis=1)], [x]))


def _samples_in(box: Array, rng: np.random.Generator) -> Array:
    """Some are on its faces and at its corners."""
    return box[0] + (box[1] - box[0]) * np.clip(rng.uniform(-0.25, 1.25, (_SAMPLES, box.shape[1])), 0, 1)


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
        for box in cells.box, np.where(np.isfinite(cells.envelope), cells.envelope, cells.box):
            samples.append(_samples_in(box[:, : len(region.center)], rng))
    return np.vstack(samples)
