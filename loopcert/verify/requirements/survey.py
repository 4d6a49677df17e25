"""Simulation of a driven loop from many starts. It guides the searches, and proves nothing."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loopcert.certificates.cells import MOST_STEPS
from loopcert.certificates.checker.requirements.exact import ExactRanges
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop

SAMPLES = 192
"""A batch of this size costs little more than one start."""
_LONGEST_WAVE = 200
"""The longest half period of a square wave, in steps. Slower loops are driven hardest by the constant disturbances."""
_FIRST_LOOK = 128
"""A run with no horizon is looked at after this many steps, and then each time that it has doubled."""
_TIME_CONSTANTS = 8.0
"""It lasts at least this many of the linearised loop's, after which a transient is below 0.1%."""
_STEADY = 0.1
"""The late states have settled once their box changes by less than this fraction of its size between two looks."""
_SPECK = 1e-4
"""Or once that change is this fraction of the largest spread, as on the way to an equilibrium."""
_SNAPSHOTS = 64
"""The late states are kept for this many times."""
_FAR, _HUGE = 1e6, 1e60
"""A state that is this many times larger than the start box and the first steps has diverged. Up to a near horizon it
may grow to the second number, whose squares are still far from overflow."""
_DIFFERENCE_STEP = 1e-6
"""For slopes, as a fraction of an entry's scale."""


@dataclass(frozen=True, eq=False)
class Trials:
    """Starts over s, with constants and a square wave for each disturbance. Every array has one row a trial.

    A wave is at `first` for its `half_period`, less its `phase`, and then at `second`.
    """

    starts: Array
    constants: Array
    first: Array
    second: Array
    half_periods: Array
    phases: Array

    @classmethod
    def of(cls, points: Array, states: int, disturbances: Array, rng: np.random.Generator) -> "Trials":
        """From points over s and the constants. A third of them have constant disturbances."""
        shape = (len(points), disturbances.shape[1])
        is_high = rng.random(shape) < 0.5
        first, second = (np.where(choice, disturbances[1], disturbances[0]) for choice in (is_high, ~is_high))
        half_periods = np.floor(np.exp(rng.uniform(0, np.log(_LONGEST_WAVE), shape)))
        is_steady = np.arange(len(points))[:, None] % 3 == 0
        phases = np.floor(rng.uniform(0, half_periods))
        return cls(
            points[:, :states], points[:, states:], first, np.where(is_steady, first, second), half_periods, phases
        )

    def inputs(self, time: int) -> Array:
        """p at this step."""
        is_second = (time + self.phases) // self.half_periods % 2 == 1
        return np.hstack([self.constants, np.where(is_second, self.second, self.first)])


def points_in(box: Array, rng: np.random.Generator, samples: int = SAMPLES) -> Array:
    """The middle of a box, random corners, and as many random points inside."""
    fractions = rng.random((samples, box.shape[1]))
    fractions[1::2], fractions[0] = np.round(fractions[1::2]), 0.5
    return np.clip(box[0] + fractions * (box[1] - box[0]), *box)


def slopes(driven: DrivenLoop, s: Array, p: Array, scales: Array) -> tuple[Array, Array]:
    """The derivatives of `step` by (s, p) at each row, of shape (rows, inputs, outputs). `scales` are those of s."""
    point, n = np.hstack([s, p]), s.shape[1]
    nudges = _DIFFERENCE_STEP * np.concatenate([scales, driven.ranges[1] - driven.ranges[0]])
    moved = (point[:, None] + np.vstack([np.zeros(len(nudges)), np.diag(nudges)])).reshape(-1, len(nudges))
    following, values = (part.reshape(len(s), len(nudges) + 1, -1) for part in driven.step(moved[:, :n], moved[:, n:]))
    return tuple((part[:, 1:] - part[:, :1]) / nudges[:, None] for part in (following, values))  # type: ignore[return-value]


class Survey:
    """What some `trials` do up to the horizon or, if that is far off, until they have settled.

    For each trial and requirement, `slacks` is over the simulated part of the window, and `late_least` and `late_most`
    are the extremes of the slack at one time, over the last half of the run. `spread` is the largest distance between
    the trials along each entry of s, and `late` has some of their last states, with shape (times, trials, states).
    """

    def __init__(self, driven: DrivenLoop, trials: Trials, horizon: float, must_stop: Callable[[], bool]) -> None:
        self.driven, self.trials, self.slack = driven, trials, Slack(driven.requirements)
        self.exact, self.limit = ExactRanges(driven), _HUGE
        self.slacks = self.slack.initial(len(trials.starts))
        self.first_breaks = np.full(self.slacks.shape, np.inf)
        """The step at which each trial first has a negative slack."""
        self.is_bounded = np.ones(len(trials.starts), dtype=bool)
        self.spread, self.size = np.zeros(driven.states), np.zeros(driven.states)
        named = np.concatenate([self.slack.first, self.slack.last])
        least_steps = min(named[named <= MOST_STEPS].max(initial=0), horizon)
        look, before, snapshots = _FIRST_LOOK, None, deque[Array](maxlen=_SNAPSHOTS)
        self.has_settled, self.is_undefined = False, np.zeros(self.slacks.shape[1], dtype=bool)
        self._restart_late()
        is_safe = (self.exact.always[0] == 0)[self.exact.is_margin] & ~driven.margin_moves
        for time, s, values in driven.run(trials.starts, trials.inputs, is_safe):
            self._note(time, s, values)
            if time % (look // 2 // _SNAPSHOTS | 1) == 0:  # An odd stride sees both halves of a two-step cycle.
                snapshots.append(s)
            if time >= min(horizon, MOST_STEPS) or must_stop() or not self.is_bounded.any():
                break
            if time == look:
                self.late = np.array(snapshots)
                box = self.late_box
                if horizon > MOST_STEPS and time >= least_steps and self._has_settled(time, before, box):
                    self.has_settled = True
                    break
                look, before = 2 * look, box
                self._restart_late()
        self.steps, self.late = time, np.array([*snapshots, s])

    def _restart_late(self) -> None:
        self.late_least, self.late_most = np.full(self.slacks.shape, np.inf), np.full(self.slacks.shape, -np.inf)

    def _note(self, time: int, s: Array, values: Array) -> None:
        # A comparison that holds exactly needs no slack, and so must not look like the worst one.
        holds_exactly = self.exact.is_margin & ((self.exact.always if time else self.exact.at_start)[0] == 0)
        ranges = np.array([values, values])
        ranges[..., np.flatnonzero(holds_exactly)] = np.inf
        updated = self.slack.updated(self.slacks, ranges, np.full(len(s), time))
        self.slacks = np.where(np.isnan(updated), self.slacks, updated)
        self.first_breaks[(self.slacks < 0) & np.isinf(self.first_breaks)] = time
        now = self.slack.at_once(ranges)
        self.is_undefined |= np.isnan(now[self.is_bounded & np.isfinite(s).all(axis=1)]).any(axis=0)
        self.late_least, self.late_most = np.fmin(self.late_least, now), np.fmax(self.late_most, now)
        if time <= 1 and self.driven.requirements.horizon > MOST_STEPS:
            self.limit = _FAR * max(np.nan_to_num(abs(s), posinf=0).max(), 1.0)
        self.is_bounded &= (abs(s) < self.limit).all(axis=1)
        typical = s[self._typical()]
        if self.driven.flow is not None:
            between, x = typical.copy(), self.driven.flow.states
            between[:, :x] = values[self._typical(), self.driven.requirements.columns.over_period][:, :x]
            typical = np.vstack([typical, between[(abs(between) < self.limit).all(axis=1)]])
        if len(typical):
            low, high = typical.min(axis=0), typical.max(axis=0)
            self.spread, self.size = np.maximum(self.spread, high - low), np.maximum(self.size, np.maximum(high, -low))

    def _typical(self) -> Array:
        """The trials that stay bounded and have broken no limit; or, if there are none, those that stay bounded."""
        is_good = self.is_bounded & ((self.slacks > 0) | self.slack.needs_one_time).all(axis=1)
        return is_good if is_good.any() else self.is_bounded

    @property
    def typical(self) -> Array:
        """The trials whose late states a core should hold."""
        is_good = self._typical() & (self.late_least[:, np.isinf(self.slack.first)] > 0).all(axis=1)
        return is_good if is_good.any() else self._typical()

    @property
    def least_slacks(self) -> Array:
        """For each requirement, that of the worst trial. It is infinite for a goal that may yet be reached."""
        is_open = self.slack.needs_one_time & (self.slack.last > self.steps) & (not self.has_settled)
        return np.where(is_open, np.inf, self.slacks.min(axis=0))

    @property
    def late_box(self) -> Array:
        """A box around the late states of those trials."""
        states = self.late[:, self.typical]
        return np.array([states.min(axis=(0, 1)), states.max(axis=(0, 1))])

    @property
    def scales(self) -> Array:
        """A positive unit for each entry of s: its spread, or else its size, or else that of the others."""
        scales = np.where(self.spread > _DIFFERENCE_STEP * self.size, self.spread, self.size)
        return np.where(scales > 0, scales, scales[scales > 0].min(initial=1.0))

    def late_slopes(self) -> Array:
        """The mean, over some late states, of the linearised loop's matrix."""
        rows = np.flatnonzero(self.typical)[:_SNAPSHOTS]
        s = self.late[np.arange(len(rows)) % len(self.late), rows]
        following, _ = slopes(self.driven, s, self.trials.inputs(0)[rows], self.scales)
        return np.nan_to_num(following[:, : s.shape[1]].mean(axis=0).T, posinf=0, neginf=0)

    def settles_early(self) -> bool:
        """Whether the transients are over long before the run is, so that a core would save most steps."""
        if self.steps < _FIRST_LOOK or not self.is_bounded.all():
            return False
        return bool(self.steps * (1 - abs(np.linalg.eigvals(self.late_slopes())).max()) >= 2 * _TIME_CONSTANTS)

    def _has_settled(self, time: int, before: Array | None, box: Array) -> bool:
        if before is None or (abs(box - before) > _STEADY * (box[1] - box[0]) + _SPECK * self.scales).any():
            return False
        radius = abs(np.linalg.eigvals(self.late_slopes())).max()
        return bool(radius >= 1 or time * (1 - radius) >= _TIME_CONSTANTS)
