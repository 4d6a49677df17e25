"""The weights by which the error of a flow is divided among the entries of dx/dt."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.systems.matrices import Array
from loopcert.verify import instability
from loopcert.verify.engines.candidate import Objective
from loopcert.verify.engines.dense import riccati
from loopcert.verify.theorem import bounds
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.flow_sectors import as_weights

_SIZES = (0.7, 0.3, 0.1, 0.01, 1e-4)
"""The weights are fitted on the first of these multiples of a quick ellipsoid on which the flow is bounded."""


def with_fitted_weights(centred: CentredLoop, nearby: Certificate | None = None) -> CentredLoop:
    """The same loop with weights that suit a region of the likely size, or with those of a `nearby` certificate.

    Each state's error has one sector, so any other proportions would waste some of it.
    """
    if centred.flow is None or centred.has_fitted_weights:
        return centred
    if (
        nearby is not None
        and nearby.sampling is not None
        and nearby.sampling.weights.shape == centred.flow.form.weights.shape
    ):
        return centred.with_weights(nearby.sampling.weights)
    with suppress(np.linalg.LinAlgError):
        for boxes in _likely_bounds(centred):
            if np.isfinite(deviation := centred.flow.deviation(centred.inputs_within(boxes))).all():
                return centred.with_weights(as_weights(deviation))
    return replace(centred, has_fitted_weights=True)


def _likely_bounds(centred: CentredLoop) -> list[Array]:
    """Activation bounds, the widest first, from a certificate that leaves out the flow's error."""
    exact, radius = replace(centred, flow=None), instability.nominal_radius(centred)
    if centred.is_scale_free or not radius < 1 or centred.equilibrium.obstacle is not None:
        return [bounds.unbounded(exact).bounds]
    objective = Objective("feasible", 1 - 0.1 * (1 - radius))
    covariance = riccati.linear_ellipsoid(exact, instability.nominal_slopes(centred), objective.rate)
    if covariance is None:
        return []
    if (found := riccati.solve_searched(exact, objective, covariance)) is not None:
        covariance = found.tight_covariance()
    return [riccati.around(exact, size**2 * covariance).boxes().bounds for size in _SIZES]
