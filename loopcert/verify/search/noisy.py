"""The claims of a certificate whose loop has noise that never dies away."""

from dataclasses import replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.rules.noise import noise_level
from loopcert.systems import Loop

_SLACK = 1.001
"""For another machine's rounding."""
_GLOBAL_LEVEL = 0.1
"""A global certificate has any scale. It gets the one at which the noise takes this share of what the rate absorbs."""
_FLOAT32_REACH = 1e3
"""In float32 nothing is global. Without a box to cover, the region then holds the ball of this radius."""


def with_noise(certificate: Certificate) -> Certificate:
    """The same proof with a residual, and less tolerated disturbance. The checker refuses it if there is no slack."""
    assert isinstance(certificate.loop, Loop)
    if certificate.is_global and certificate.loop.uncertainty.float32:
        certificate = _bounded(certificate)
    try:
        level = _SLACK * noise_level(Proof(certificate))
    except (Refused, AssertionError):
        return certificate
    slack = 1 - certificate.rate
    if not 0 < level < np.inf:
        return certificate
    if certificate.is_global:
        certificate, level = _scaled(certificate, _GLOBAL_LEVEL * slack / level), _GLOBAL_LEVEL * slack
    disturbance = np.inf if certificate.is_global else max(slack - level, 0.0) * certificate.inner_radius / _SLACK
    return replace(certificate, disturbance=disturbance, residual=certificate.outer_radius * level / slack)


def _scaled(certificate: Certificate, factor: float) -> Certificate:
    """With √V times `factor`."""
    return replace(
        certificate,
        P=factor**2 * certificate.P,
        multipliers=certificate.multipliers.scaled(factor**2),
        inner_radius=certificate.inner_radius / factor,
        outer_radius=certificate.outer_radius / factor,
    )


def _bounded(certificate: Certificate) -> Certificate:
    """A global certificate cut down to a large ellipsoid, which holds a memory of zero well inside it."""
    x, reach = len(certificate.center), _FLOAT32_REACH
    if certificate.cover is not None:
        reach = 2 * np.linalg.norm(abs(certificate.cover - certificate.center).max(axis=0))
    certificate = _scaled(certificate, certificate.inner_radius / (2 * reach))
    matrix = 4 * certificate.P[:x, :x]
    weights = None if certificate.cover is None else np.full(x, _SLACK / reach**2)
    return replace(certificate, matrix=matrix, cover_weights=weights, disturbance=0.0)
