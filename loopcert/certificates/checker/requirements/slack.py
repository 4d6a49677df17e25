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
        begin, end = np.array([item.binding_steps for item in items], dtype=float).reshape(-1, 2).T
        self.is_flipped = np.array([item.mode is Mode.NEVER for item in items], dtype=bool) ^ negated
        self.needs_one_time = np.array([item.mode is Mode.EVENTUALLY for item in items], dtype=bool) ^ negated
        self.requirements, self.starts = requirements, requirements.columns.margins.start + requirements.first_places
        # For a flow, step t stands for the whole period from its sample. One time must lie inside the window, while
        # all times must cover it. So of the last step only the sample counts, unless the window goes on after that.
        self.first: Array = np.where(self.needs_one_time, np.ceil(begin), np.floor(begin))
        self.last: Array = np.floor(end)
        self.ends_at_sample = (self.needs_one_time | (self.last == end)) & (end < np.inf)

    def at_once(self, ranges: Array, is_last: Array | bool = False) -> Array:
        """At the one step of these ranges, which for some sets and requirements `is_last` in the window."""
        columns = self.requirements.columns
        low, high = np.minimum.reduceat(ranges[..., : columns.margins.stop], self.starts, axis=-1)
        if self.requirements.between_samples:
            low, high = np.where(is_last & self.ends_at_sample, [low, high], ranges[..., columns.deciding])
        return np.where(self.is_flipped, -high, low)

    def initial(self, sets: int) -> Array:
        """Over no time at all."""
        return np.tile(np.where(self.needs_one_time, -np.inf, np.inf), (sets, 1))

    def updated(self, so_far: Array, ranges: Array, times: Array) -> Array:
        """With one more time of each set, where that is in the window."""
        now = self.at_once(ranges, times[:, None] == self.last)
        is_in_window = (self.first <= times[:, None]) & (times[:, None] <= self.last)
        return np.where(is_in_window, self._joined(so_far, now), so_far)

    def final(self, so_far: Array, steps: Array, births: Array, core: Core | None) -> Array:
        """Over the whole window, for sets that were seen up to their `steps`. The core must bound all later times.

        `births` are the times at which they had the age 0, or infinity.
        """
        begins = np.maximum(steps[:, None] + 1.0, self.first)
        later = np.full(so_far.shape, -np.inf)
        if core is not None:
            ages = np.where(self.needs_one_time, self.last, begins) - births[:, None]
            for k in range(len(self.first)):  # An age of ∞ - ∞ is NaN, which counts as negative.
                later[:, k] = self.at_once(core.ranges_from(ages[:, k]), self.needs_one_time)[:, k]
        return np.where(begins <= self.last, self._joined(so_far, later), so_far)

    def _joined(self, one: Array, other: Array) -> Array:
        return np.where(self.needs_one_time, np.maximum(one, other), np.minimum(one, other))
