"""Bounds on the states and on each requirement's margin between two samples, from the sweeps of a flow."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import TINY
from loopcert.certificates.checker.reach.integration import Sweep
from loopcert.certificates.checker.reach.sampled import is_lost
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import WatchedStep, Zonotopes
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop

_FRACTIONS = np.arange(9)[:, None, None] / 8
"""Each substep is looked at in these parts, so that a trajectory can pass the corner of an obstacle."""
_TIME_ROUNDING = 1e-11
"""A time is placed in its substep to within this fraction. In the shortest substep, rounding is a fifth of that."""
_SIDES = np.reshape([-1.0, 1.0], (2, 1, 1, 1))
_EMPTY = np.reshape([np.inf, -np.inf], (2, 1, 1))


class Between:
    """Gathers one period of one batch. `observer` watches x and the margins, as functions of x and of what is held.

    `windows` has the fractions of the period from which and up to which each requirement counts, with the shape
    (2, sets, requirements). The deciding margins are over those times alone.
    """

    def __init__(self, driven: DrivenLoop, observer: Staged, at_sample: Array, windows: Array) -> None:
        self.driven, self.observer, self.windows, self.x = driven, observer, windows, driven.loop.plant_states
        self.asked = asked = driven.requirements
        self.signals, self.margins = at_sample[..., asked.columns.signals].copy(), at_sample[..., asked.columns.margins]
        self.over_no_time = np.where(asked.takes_greatest, -np.inf, np.inf)
        self.deciding = np.where(windows[0] == 0, self._least(self.margins), self.over_no_time)
        self.throughout = np.full(windows.shape, _EMPTY)
        """The range of each least margin over its window, after the sample. It decides a window of no length."""
        rows, self.jacobian = observer.watched, None
        """That of the watched signals, if they are linear."""
        if not rows.reads_neurons:
            self.jacobian = np.zeros((len(observer.inverse.mid), len(rows.weights)))
            self.jacobian[rows.reads] = rows.weights.T

    def note(self, sweep: Sweep) -> None:
        """Add one substep."""
        sets, x, (ends, whole) = sweep.sets, self.x, self._bounds(sweep)
        is_known = np.asarray(np.isfinite(ends).all(axis=(0, 1)) & ~np.isnan(whole).any(axis=0))
        low, high = np.where(is_known[:, :x], ends[..., :x], _SIDES * np.inf)
        self.signals[0, sets, :x] = np.minimum(self.signals[0, sets, :x], low.min(axis=0))
        self.signals[1, sets, :x] = np.maximum(self.signals[1, sets, :x], high.max(axis=0))

        begin, end = self.windows[:, sets] * sweep.parts[:, None] - sweep.done[:, None]
        at_instants, in_parts = self._in_window(ends[..., x:], whole[..., x:], is_known[:, x:], sets, begin, end)
        # Each time of the window must lie in a part that counts, and each instant that counts must lie in the window.
        is_met = (begin <= 1 + _TIME_ROUNDING) & (end >= -_TIME_ROUNDING) & (self.windows[1, sets] > 0)
        is_inside = (begin <= 1 - _TIME_ROUNDING) & (end >= _TIME_ROUNDING)
        least, greatest = np.where(is_met, [in_parts[0].min(axis=0), in_parts[1].max(axis=0)], _EMPTY)
        self.throughout[0, sets] = np.minimum(self.throughout[0, sets], least)
        self.throughout[1, sets] = np.maximum(self.throughout[1, sets], greatest)
        at_instants = np.where(is_inside, at_instants, self.over_no_time)
        in_parts = np.where(is_met, in_parts, self.over_no_time)
        least = np.minimum(self.deciding[:, sets], [in_parts[0].min(axis=0), at_instants[1].min(axis=0)])
        greatest = np.maximum(self.deciding[:, sets], [at_instants[0].max(axis=0), in_parts[1].max(axis=0)])
        self.deciding[:, sets] = np.where(self.asked.takes_greatest, greatest, least)

    def _bounds(self, sweep: Sweep) -> tuple[Array, Array]:
        """Those at the two ends of the substep, which may be interpolated, and those over all of it."""
        rows = self.observer.watched
        if self.jacobian is not None:
            error = (rows.gain_error * (sweep.size + sweep.stray).max(axis=1) + rows.bias_error).T
            ends = sweep.at_ends(np.zeros(1), rows.bias.T, self.jacobian, error)
            return ends, np.broadcast_to(_SIDES[:, 0] * np.inf, ends[:, 0].shape)
        step = WatchedStep(self.observer, sweep.around())
        for _ in step.forward():
            pass
        return sweep.at_ends(step.sets.center, *step.watched_map()), np.array(step.ranges())

    def _in_window(
        self, ends: Array, whole: Array, is_known: Array, sets: Array, begin: Array, end: Array
    ) -> list[Array]:
        """Each requirement's least margin at some instants from `begin` to `end`, and in the parts between those."""
        first, last = np.clip([begin, end], 0.0, 1.0)[..., self.asked.owners]
        fractions = first + _FRACTIONS * (last - first)
        rounding = (_TIME_ROUNDING * abs(ends).sum(axis=1, keepdims=True) + TINY) * _SIDES
        low, high = (1 - fractions) * ends[:, :1] + fractions * ends[:, 1:] + rounding
        found = []
        for own in (low, high), (np.minimum(low[:-1], low[1:]), np.maximum(high[:-1], high[1:])):
            ranges = np.where(is_known, [np.maximum(own[0], whole[0]), np.minimum(own[1], whole[1])], _SIDES * np.inf)
            # A margin that does not read x keeps its value of the sample, whose bounds are tighter.
            found.append(self._least(np.where(self.driven.margin_moves, ranges, self.margins[:, None, sets])))
        return found

    def ranges(self, following: Zonotopes) -> Array:
        """The further columns of a model, once the period has ended in these sets."""
        lost = is_lost(following)
        self.signals[0, lost, : self.x], self.signals[1, lost, : self.x] = -np.inf, np.inf
        is_unseen, takes_greatest = lost[:, None] & (self.windows[1] > 0), self.asked.takes_greatest
        self.deciding[0, is_unseen & ~takes_greatest] = -np.inf
        self.deciding[1, is_unseen & takes_greatest] = np.inf
        low, high = self.throughout
        is_seen = ~lost[:, None] & (low <= high)
        self.deciding[0] = np.maximum(self.deciding[0], np.where(is_seen & takes_greatest, low, -np.inf))
        self.deciding[1] = np.minimum(self.deciding[1], np.where(is_seen & ~takes_greatest, high, np.inf))
        return np.concatenate([self.signals, self.deciding], axis=2)

    def _least(self, margins: Array) -> Array:
        """The range of each requirement's least margin."""
        return np.minimum.reduceat(margins, self.asked.first_places, axis=-1)
