"""The two neurons of a product a·b. They are neighbours along the last axis, with the inputs a and b.

Only the sum of their outputs is ever used, and that sum may be split in any way. About a point (a*, b*),

    a b - a* b* = (b* + δb / 2) δa + (a* + δa / 2) δb,

so each neuron is a gain on its own input, and that gain is set by its partner's input.
"""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import Ball, down, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Enclosure, Interval, Line, capped
from loopcert.systems.functions import partners
from loopcert.systems.matrices import Array


class Paired(Enclosure):
    """The gain varies in time, so it takes no Zames-Falb tap."""

    is_odd, fixes_zero, is_static = False, True, False

    def values(self, low: Array, high: Array) -> Interval:
        """Half of the product each."""
        corners = np.stack([own * partners(other) for own in (low, high) for other in (low, high)])
        return capped(down(corners.min(axis=0) / 2), up(corners.max(axis=0) / 2))

    def slopes(self, low: Array, high: Array) -> Interval:
        """About any point of the box, the gain is a value of the partner's input."""
        return partners(low), partners(high)

    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        return partners(down(star.low + low / 2)), partners(up(star.high + high / 2))

    def line(self, center: Array, radius: Array) -> Line:
        """The tangent plane, split in two. The first neuron takes the whole error, δa·δb."""
        error = radius * partners(radius)
        error[..., 1::2] = 0
        return Line(partners(center), center * partners(center) / 2, error)
