"""Neurons that stand for what is not known of the plant. No two need be alike, so none takes a Zames-Falb tap."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import Ball, down, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Enclosure, Interval, Line, capped
from loopcert.systems.matrices import Array


class Gain(Enclosure):
    """z = θ h for one constant θ from `least` to `most`. The equilibrium may depend on θ."""

    is_odd, fixes_zero, is_static = False, True, False
    moves_equilibrium = True

    def __init__(self, least: float, most: float) -> None:
        self.least, self.most = least, most

    def values(self, low: Array, high: Array) -> Interval:
        corners = np.array(
            [gain * end if gain else np.zeros(end.shape) for gain in (self.least, self.most) for end in (low, high)]
        )
        return capped(down(corners.min(axis=0)), up(corners.max(axis=0)))

    def slopes(self, low: Array, high: Array) -> Interval:
        return np.full(np.shape(low), self.least), np.full(np.shape(low), self.most)

    def chords(self, star: Ball, low: Array, high: Array) -> Interval:
        return self.slopes(low, high)

    def line(self, center: Array, radius: Array) -> Line:
        slope, spread = self.least / 2 + self.most / 2, self.most / 2 - self.least / 2
        return Line(np.full(center.shape, slope), slope * center, spread * (abs(center) + radius))


class Deviation(Gain):
    """A neuron that is zero at the equilibrium, wherever that is, with a gain of at most `size` about it."""

    moves_equilibrium = False

    def __init__(self, size: float) -> None:
        super().__init__(-size, size)

    def resting_values(self, low: Array, high: Array) -> Interval:
        return np.zeros(np.shape(low)), np.zeros(np.shape(low))

    resting_slopes = resting_values


class Varying(Deviation):
    """z = δ(t) h with |δ(t)| ≤ size. The theorem is about δ(t) (h - h*), and the rest, δ(t) h*, is noise."""

    def values(self, low: Array, high: Array) -> Interval:
        """Of δ (h - h*), for an interval that holds h* too."""
        reach = up(self.most * (high - low))
        return -reach, reach

    def noise(self, star: Ball) -> Array:
        return (star * Ball.exact(self.most)).size


class Error(Deviation):
    """z = e(t) with |e(t)| ≤ bound. The theorem is about z = 0, and all of e is noise."""

    def __init__(self, bound: float) -> None:
        super().__init__(0.0)
        self.bound = bound

    def noise(self, star: Ball) -> Array:
        return np.full(star.mid.shape, self.bound)

    def line(self, center: Array, radius: Array) -> Line:
        return Line(np.zeros(center.shape), np.zeros(center.shape), np.full(center.shape, self.bound))


class Unmodelled(Deviation):
    """z = Δ(h - h*) for a causal Δ that starts at rest, with Σ z² ≤ size² Σ (h - h*)². No one z is bounded by that."""

    has_state = True
    looseness = 0.02
    """The sector is stated a little wider, which pays for noise in h."""

    def values(self, low: Array, high: Array) -> Interval:
        return np.full(np.shape(low), -np.inf), np.full(np.shape(low), np.inf)

    def line(self, center: Array, radius: Array) -> Line:
        return Line(*np.full((3, *center.shape), np.nan))
