"""Simulation until it is plain where each state goes. This gives guidance and evidence, and never a proof."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from loopcert.systems.matrices import Array
from loopcert.verify.clock import time_is_up

_LOOK_EVERY = 16
"""Steps between two tests of which simulations have ended. The first window is this long too."""
_AT_REST, _ROUNDING = 1e-7, 1e-9
"""A state is at rest if over a whole window it moves by less than these shares of its scale and of its own size."""
_SAME_RANGE, _MOST_SHRINKAGE = 0.02, 1e-3
"""A motion is a cycle if its extremes in two windows agree to the first share of its extent, which allows for the
sampling, and that extent has shrunk by less than the second."""
_LIKE_RANGE = 0.1
"""A motion that keeps away from the target, and comes no nearer, needs its extremes to agree only to this share."""
_CYCLE_TIME_CONSTANTS, _LEAST_CYCLE_WINDOW = 5.0, 128
"""Only a window of this many time constants, and steps, can tell a cycle from a slow decay."""
_FAR = 1e6
"""A state this many scales from its target has diverged."""
_RUNAWAY_DISTANCE, _RUNAWAY_GROWTH, _RUNAWAY_EXTENT = 30.0, 1.5, 1.999
"""So has one that is this many times as far as its scale and its start, and that in a long window has gone this many
times as far again without slowing down: a window twice as long has had twice the extent."""


class Fate(IntEnum):
    """How a simulation has ended. It is `OPEN` if it was too short to tell."""

    OPEN = 0
    ARRIVES = 1
    DIVERGES = 2
    RESTS = 3
    CYCLES = 4


@dataclass(frozen=True, eq=False)
class Endings:
    """For each start, its `Fate` and its last state."""

    fates: Array
    states: Array

    @property
    def fails(self) -> Array:
        """Whether each was seen not to converge to the target."""
        return self.fates > Fate.ARRIVES


@dataclass(frozen=True, eq=False)
class Target:
    """The plant state `center` that should be reached, and a typical size `scale` of each of its entries.

    `has_arrived` tells for rows of s whether they are sure to converge. `spectral_radius` is the linearised loop's.
    """

    center: Array
    scale: Array
    has_arrived: Callable[[Array], Array]
    spectral_radius: float

    @property
    def time_constant(self) -> float:
        """The steps in which the slowest mode of the linearised loop changes by a factor of e."""
        return 1 / max(abs(1 - self.spectral_radius), np.finfo(float).eps)

    def distances(self, s: Array) -> Array:
        """How many scales each plant state is from the centre."""
        return abs(s[:, : len(self.center)] - self.center) / self.scale

    def gap(self, extremes: Array) -> Array:
        """How many scales lie between the centre and each box, given by its least and greatest s."""
        low, high = extremes[:, :, : len(self.center)]
        return (np.maximum(low - self.center, self.center - high) / self.scale).max(axis=1)


def settle(step: Callable[[Array], Array], starts: Array, most_steps: int, target: Target | None = None) -> Endings:
    """Simulate from each row of `starts` until its fate is known, or the steps or the time run out.

    The simulation runs in windows, each twice as long as the one before. Only a window that is long beside the loop's
    time constant can show that a state rests, cycles or runs away.
    """
    fates = np.full(len(starts), Fate.OPEN)
    states = np.array(starts, dtype=float)
    going = np.arange(len(states))
    earlier = np.full((2, *states.shape), np.nan)  # The least and the greatest values in the window before.
    done, window = 0, _LOOK_EVERY
    while len(going) and done + window <= most_steps:
        s, first = states[going], states.copy()
        extremes = np.array([s, s])
        for _ in range(window // _LOOK_EVERY):
            if time_is_up() or not len(going):
                return Endings(fates, states)
            for _ in range(_LOOK_EVERY):
                s = step(s)
                np.minimum(extremes[0], s, out=extremes[0])
                np.maximum(extremes[1], s, out=extremes[1])
            states[going] = s
            fates[going] = _fates_of_states(s, target)
            is_open = fates[going] == Fate.OPEN
            going, s, extremes = going[is_open], s[is_open], extremes[:, is_open]
        motion = _Window(window, first[going], s, extremes, earlier[:, going])
        fates[going] = _fates_of_motions(motion, starts[going], target)
        earlier[:, going] = extremes
        going = going[fates[going] == Fate.OPEN]
        done, window = done + window, 2 * window
    return Endings(fates, states)


@dataclass(frozen=True, eq=False)
class _Window:
    """The `first` and the `last` states of some `steps`, and the extremes in them and in the window before."""

    steps: int
    first: Array
    last: Array
    extremes: Array
    earlier_extremes: Array


def _fates_of_states(s: Array, target: Target | None) -> Array:
    fates = np.where(np.isfinite(s).all(axis=1), Fate.OPEN, Fate.DIVERGES)
    if target is not None:
        fates[target.distances(s).max(axis=1) > _FAR] = Fate.DIVERGES
        fates[target.has_arrived(s)] = Fate.ARRIVES
    return fates


def _fates_of_motions(window: _Window, starts: Array, target: Target | None) -> Array:
    fates = np.full(len(starts), Fate.OPEN)
    extent = window.extremes[1] - window.extremes[0]
    earlier_extent = window.earlier_extremes[1] - window.earlier_extremes[0]
    stillness = np.full(extent.shape, _ROUNDING) * abs(window.last).max(axis=1, keepdims=True)
    time_constant = 1.0
    if target is not None:
        stillness[:, : len(target.scale)] += _AT_REST * target.scale
        time_constant = target.time_constant
    is_still = (extent <= stillness).all(axis=1)
    if window.steps >= time_constant:  # Near a saddle a state is still too, but speeds up.
        is_slowing = extent.max(axis=1) <= earlier_extent.max(axis=1)
        fates[is_still & is_slowing] = Fate.RESTS
    if target is None or window.steps < max(_CYCLE_TIME_CONSTANTS * time_constant, _LEAST_CYCLE_WINDOW):
        return fates

    change = abs(window.extremes - window.earlier_extremes).max(axis=0) - stillness
    repeats = (change <= _SAME_RANGE * extent) & (extent + stillness >= (1 - _MOST_SHRINKAGE) * earlier_extent)
    gap, earlier_gap = target.gap(window.extremes), target.gap(window.earlier_extremes)
    keeps_away = (change <= _LIKE_RANGE * extent).all(axis=1) & (gap > 1) & (gap >= earlier_gap)
    fates[(repeats.all(axis=1) | keeps_away) & ~is_still] = Fate.CYCLES
    distances = target.distances(window.last)
    is_far = distances > _RUNAWAY_DISTANCE * target.distances(starts).max(axis=1, keepdims=True, initial=1.0)
    recedes = distances > _RUNAWAY_GROWTH * target.distances(window.first)
    keeps_speed = (extent > _RUNAWAY_EXTENT * earlier_extent)[:, : len(target.scale)]
    fates[(is_far & recedes & keeps_speed).any(axis=1)] = Fate.DIVERGES
    return fates
