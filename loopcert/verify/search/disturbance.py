"""The objective "disturbance": (1 - rate)·(inner radius) is largest at some rate between 1 and the linear loop's."""

from collections.abc import Callable

import numpy as np

from loopcert.certificates import Certificate

_FIRST_FRACTIONS = (0.5, 0.25)
"""Of the linear loop's margin. A faster rate needs a smaller region, and the product mostly peaks near half."""
_MORE_TRIES = 3
_GOLDEN = 0.382


def best_fraction(certificate_at: Callable[[float], Certificate | None]) -> tuple[float, Certificate | None]:
    """The fraction of the margin whose certificate tolerates most, by golden sections, and that certificate."""
    found: dict[float, Certificate | None] = {0.0: None, 1.0: None}

    def tolerated(fraction: float) -> float:
        certificate = found[fraction]
        return -fraction if certificate is None else certificate.disturbance  # Where all fail, slower rates are easier.

    for fraction in _FIRST_FRACTIONS:
        found[fraction] = certificate_at(fraction)
        if tolerated(fraction) == np.inf:
            return fraction, found[fraction]
    for _ in range(_MORE_TRIES):
        fractions = sorted(found)
        k = max(range(1, len(fractions) - 1), key=lambda k: tolerated(fractions[k]))
        other = max(fractions[k - 1], fractions[k + 1], key=lambda fraction: abs(fraction - fractions[k]))
        if found[fractions[k]] is None:
            other = 0.0
        fraction = fractions[k] + (_GOLDEN if other else 1 - _GOLDEN) * (other - fractions[k])
        found[fraction] = certificate_at(fraction)
    best = max(sorted(found)[1:-1], key=tolerated)
    return best, found[best]
