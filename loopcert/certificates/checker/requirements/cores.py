"""A core is a set from which all that follows is bounded: a recurrent box, or a ball in the theorem's ellipsoid.

A trajectory has the age 0 when it is in the core, and each step adds 1. Older trajectories have tighter bounds.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import ndimage

from loopcert.certificates.checker.arithmetic.balls import Ball, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import outward
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.reach.cell_images import greatest_length
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.certificates.checker.requirements.model import Model
from loopcert.certificates.checker.rules.basin import offset_level, sublevel_sets
from loopcert.systems.matrices import Array

_LEVELS, _LEVEL_RATIO = 240, 2 ** (-1 / 6)
"""The ellipsoid's bounds are worked out at these many levels, each this much below the last: down to 1e-12."""
_OLDEST = 2.0**50
"""Sums of ages and steps up to here are exact."""
_LOGARITHM_ERROR = 1e-12
"""Far more than the relative error of a quotient of two of NumPy's logarithms."""


class Core(ABC):
    """`ranges[:, k]` hold for every trajectory of an age of `ages[k]` or more. The ages rise from 0."""

    ages: Array
    ranges: Array

    @abstractmethod
    def age_of(self, sets: Zonotopes) -> Array:
        """An age that all trajectories in each set have. It is -∞ for a set that is not proved to be in the core."""

    def ranges_from(self, ages: Array) -> Array:
        """The ranges that hold at these ages and ever after. They are infinite for a negative age."""
        ranges = self.ranges[:, np.maximum(np.searchsorted(self.ages, ages, side="right") - 1, 0)]
        return np.where((ages >= 0)[..., None], ranges, unbounded(*ranges.shape[1:]))


def unbounded(*shape: int) -> Array:
    """Ranges of this shape that say nothing."""
    return np.array([np.full(shape, -np.inf), np.full(shape, np.inf)])


class Box(Core):
    """The box |w_i| ≤ radius_i. It bounds nothing until `recur` is told that its cells return to it."""

    def __init__(self, model: Model, radius: Array) -> None:
        self.radius, self.ages, self.ranges = radius, np.zeros(1), unbounded(1, model.columns)

    def age_of(self, sets: Zonotopes) -> Array:
        """v is not tested: that of a true trajectory never leaves its box."""
        furthest = up(abs(sets.center) + sets.radius())[:, : len(self.radius)]
        return np.where((furthest <= self.radius).all(axis=1), 0.0, -np.inf)

    def recur(self, tube: Array, steps: Array, returns: Array) -> None:
        """Each cell is back after its `returns`, and `tube[:, r]` holds step r of all whose `steps` reach r.

        At an age t ≥ m, go back to the last return that is at least m steps ago. The next return is not, so the
        trajectory is at a step from m to m + k - 1 of a cell that returns after k. That cell must have those steps.
        What holds from the age m on also holds at greater ages, so the bounds of all smaller m intersect.
        """
        oldest, longest = int((steps + 1 - returns).min()), int(returns.max())
        window = {"size": longest, "axis": 0, "mode": "nearest", "origin": -(longest // 2)}  # Steps m to m + k - 1.
        low, high = ndimage.minimum_filter1d(tube[0], **window), ndimage.maximum_filter1d(tube[1], **window)
        self.ages = np.arange(oldest + 1.0)
        self.ranges = np.array([np.maximum.accumulate(low), np.minimum.accumulate(high)])[:, : oldest + 1]


class Ellipsoid(Core):
    """The ball |w| ≤ 1, on which √V ≤ `level`. At the age t, √V ≤ overshoot·level·ρ^t."""

    def __init__(self, model: Model, proof: Proof, level: float) -> None:
        self.rate, self.offset = proof.cert.rate, up(offset_level(proof) / level)
        ages = np.ceil(np.arange(_LEVELS) * np.log(_LEVEL_RATIO) / np.log(self.rate))
        self.ages = np.unique(np.minimum(ages, _OLDEST))
        _, decays = outward(np.zeros(1), self.rate**self.ages)
        levels = up(up(proof.cert.overshoot * level) * decays)
        self.ranges, _ = model.step(sublevel_sets(proof, model.loop.inverse, model.origin, levels), 0)

    def age_of(self, sets: Zonotopes) -> Array:
        """On a set within |w| ≤ d, √V ≤ level·(d + offset). It counts as old as one that has decayed to that."""
        distance = greatest_length(Ball.exact(sets.center), sets)
        ages = np.floor(np.log(up(distance + self.offset)) / np.log(self.rate) * (1 - _LOGARITHM_ERROR))
        return np.where(distance <= 1, np.clip(ages, 0, _OLDEST), -np.inf)
