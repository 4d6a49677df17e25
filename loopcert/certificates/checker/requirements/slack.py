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
        self.is_flipped = np.array([item.mode is Mode.NEVER for item in items], dtype=bool) ^ negated
        self.needs_one_time = np.array([item.mode is Mode.EVENTUALLY for item in items], dtype=bool) ^ negated
        self.requirements, self.starts = requirements, requirements.columns.margins.start + requirements.first_places
        self.first, self.last = np.floor(requirements.binding_steps)
        """For a flow, a step stands for the period from its sample, as far as that is in the window."""

    def at_sample(self, ranges: Array) -> Array:
        """At the sample of these ranges."""
        margins = ranges[..., : self.requirements.columns.margins.stop]
        return self._signed(*np.minimum.reduceat(margins, self.starts, axis=-1))

    def at_once(self, ranges: Array) -> Array:
        """At their one step."""
        if not self.requirements.between_samples:
            return self.at_sample(ranges)
        return self._signed(*ranges[..., self.requirements.columns.deciding])

    def _signed(self, low: Array, high: Array) -> Array:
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
                later[:, k] = self._in_core(core.ranges_from(ages[:, k]), k)
        return np.where(begins <= self.last, self._joined(so_far, later), so_far)

    def _in_core(self, ranges: Array, k: int) -> Array:
        """A core knows only whole periods. If one time must lie in a window that ends, it is the last sample."""
        if not self.needs_one_time[k] or self.last[k] == np.inf:
            return self.at_once(ranges)[:, k]
        is_in_window = self.requirements.binding_steps[0, k] <= self.last[k]
        return np.where(is_in_window, self.at_sample(ranges)[:, k], -np.inf)

    def _joined(self, one: Array, other: Array) -> Array:
        return np.where(self.needs_one_time, np.maximum(one, other), np.minimum(one, other))
