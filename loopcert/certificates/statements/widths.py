"""How far from the centre of a bounded region each state may start."""

import numpy as np

from loopcert.certificates.region import Region
from loopcert.certificates.statements.rounding import DEFAULT_RESOLUTION, at_least
from loopcert.systems.matrices import Array

_MOST_STATES, _TIGHTEST = 6, 4
"""Of more states than fit on a line, only the few with the least room are named."""
_CENTER_ROUNDING = 1e-4
"""The centre is shown with so many digits that it is off by at most this share of the region."""


def alone(region: Region) -> Array:
    """For each state, while all others are at the centre."""
    return region.matrix.diagonal() ** -0.5


def together(region: Region) -> Array:
    """The half-widths of a box inside the region, in proportion to `alone`."""
    widths = alone(region)
    return widths / np.sqrt(widths @ abs(region.matrix) @ widths)


def resolution(region: Region) -> Array:
    """How finely each entry of the centre must be shown, for its rounding to be negligible beside the region."""
    if region.is_global:
        return np.full(len(region.center), DEFAULT_RESOLUTION)
    return np.minimum(_CENTER_ROUNDING * together(region), DEFAULT_RESOLUTION)


def shown(width: float) -> str:
    """A distance that is proved from the centre as it is shown, if `width` is from the centre itself."""
    return at_least((1 - _CENTER_ROUNDING) * width)


def named_states(region: Region) -> list[int]:
    """The states to quote: all, or of many those with the least room."""
    if len(region.center) <= _MOST_STATES:
        return list(range(len(region.center)))
    return np.argsort(alone(region), kind="stable")[:_TIGHTEST].tolist()
