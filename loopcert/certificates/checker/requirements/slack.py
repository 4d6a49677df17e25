"""From the ranges of the margins over time to the slack of each requirement. A positive slack proves it."""

import numpy as np

from loopcert.certificates.checker.requirements.cores import Core
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.specification import Mode, Requirements


class Slack:
    """Lower bounds, with a row for each set and a column for each requirement.

    At one time, the slack is the least margin; for `never` it is minus that. Over a window it is the least of those,
    or for `eventually` the greatest. If `negated`, all is about the opposites of the requirements: minus the slack at
    each time, with the least and the greatest exchanged.
    """

    def __init__(self, requirements: Requirements, *, negated: bool = False) -> None:
        items = requirements.items
        self.first, self.last = np.array([item.binding_steps for item in items], dtype=float).reshape(-1, 2).T
        self.is_flipped = np.array([item.mode is Mode.NEVER for item in items], dtype=bool) ^ negated
        self.needs_one_time = np.array([item.mode is Mode.EVENTUALLY for item in items], dtype=bool) ^ negated
        signals = len(requirements.names.signals)
        self.starts = np.array([signals + requirements.places(k).start for k in range(len(items))], dtype=int)

    def at_once(self, ranges: Array) -> Array:
        """At the one time of these ranges."""
        low, high = np.minimum.reduceat(ranges, self.starts, axis=-1)
        return np.where(self.is_flipped, -high, low)

    def initial(self, sets: int) -> Array:
        """Over no time at all."""
        return np.tile(np.where(self.needs_one_time, -np.inf, np.inf), (sets, 1))

    def updated(self, so_far: Array, ranges: Array, times: Array) -> Array:
        """With one more time of each set, where that is in the window."""
        is_in_window = (self.first <= times[:, None]) & (times[:, None] <= self.last)
        return np.where(is_in_window, self._joined(so_far, self.at_once(ranges)), so_far)

    def final(self, so_far: Array, steps: Array, births: Array, core: Core | None) -> Array:
        """Over the whole window, for sets that were seen up to their `steps`. The core must bound all later times.

        `births` are the times at which they had the age 0, or infinity.
        """
        begins = np.maximum(steps[:, None] + 1.0, self.first)
        later = np.full(so_far.shape, -np.inf)
        if core is not None:
            ages = np.where(self.needs_one_time, self.last, begins) - births[:, None]
            for k in range(len(self.first)):  # An age of ∞ - ∞ is NaN, which counts as negative.
                later[:, k] = self.at_once(core.ranges_from(ages[:, k]))[:, k]
        return np.where(begins <= self.last, self._joined(so_far, later), so_far)

    def _joined(self, one: Array, other: Array) -> Array:
        return np.where(self.needs_one_time, np.maximum(one, other), np.minimum(one, other))
