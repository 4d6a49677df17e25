"""The objective "disturbance": (1 - rate)·(inner radius) is largest at some rate between 1 and the linear loop's."""

from collections.abc import Callable

import numpy as np

from loopcert.certificates import Certificate

_FIRST_FRACTIONS = (0.5, 0.25)
"""Shares of the linear loop's margin. A faster rate needs a smaller region, and the product mostly peaks near half."""
_MORE_TRIES = 3
_GOLDEN = 0.382


def best_share(certificate_at: Callable[[float], Certificate | None]) -> tuple[float, Certificate | None]:
    """The share of the margin whose certificate tolerates most, by golden sections, and that certificate."""
    found: dict[float, Certificate | None] = {0.0: None, 1.0: None}

    def tolerated(share: float) -> float:
        certificate = found[share]
        return -share if certificate is None else certificate.disturbance  # Where all fail, slower rates are easier.

    for share in _FIRST_FRACTIONS:
        found[share] = certificate_at(share)
        if tolerated(share) == np.inf:
            return share, found[share]
    for _ in range(_MORE_TRIES):
        shares = sorted(found)
        k = max(range(1, len(shares) - 1), key=lambda k: tolerated(shares[k]))
        other = max(shares[k - 1], shares[k + 1], key=lambda share: abs(share - shares[k]))
        if found[shares[k]] is None:
            other = 0.0
        share = shares[k] + (_GOLDEN if other else 1 - _GOLDEN) * (other - shares[k])
        found[share] = certificate_at(share)
    best = max(sorted(found)[1:-1], key=tolerated)
    return best, found[best]
