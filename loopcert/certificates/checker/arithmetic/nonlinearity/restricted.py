"""The class of all slope-restricted functions."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import TINY, Ball, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Enclosure, Interval, Line
from loopcert.systems.matrices import Array


class SlopeRestricted(Enclosure):
    """Every σ with σ(0) = 0 and slopes from `least` to `most`."""

    fixes_zero = True

    def __init__(self, least: float, most: float, is_odd: bool) -> None:
        self.least, self.most, self.is_odd = least, most, is_odd

    def values(self, low: Array, high: Array) -> Interval:
        reach = up(max(abs(self.least), abs(self.most), TINY) * np.maximum(abs(low), abs(high)))
        return -reach, reach

    def slopes(self, low: Array, high: Array) -> Interval:
        return np.full(low.shape, self.least), np.full(low.shape, self.most)

    def line(self, center: Array, radius: Array) -> Line:
        """Every member stays between the two lines through the origin."""
        slope, spread = (self.least + self.most) / 2, (self.most - self.least) / 2
        return Line(np.full(center.shape, slope), slope * center, spread * (abs(center) + radius))

    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        return self.slopes(low, high)
