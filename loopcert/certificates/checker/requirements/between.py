"""Bounds on the states and on each requirement's margin between two samples, from the sweeps of a flow."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import EPS, TINY
from loopcert.certificates.checker.reach.integration import Sweep, is_lost
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import WatchedStep, Zonotopes
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop

_FRACTIONS = np.arange(9)[:, None, None] / 8
"""Each substep is looked at in these parts, so that a trajectory can pass the corner of an obstacle."""
_SIDES = np.reshape([-1.0, 1.0], (2, 1, 1, 1))


class Between:
    """Gathers one period of one batch. `observer` watches x and the margins, as functions of x and of what is held."""

    def __init__(self, driven: DrivenLoop, observer: Staged, at_sample: Array) -> None:
        self.driven, self.observer, self.x = driven, observer, driven.loop.plant_states
        signals = len(driven.requirements.names.signals)
        self.signals, self.margins = at_sample[..., :signals].copy(), at_sample[..., signals:]
        self.deciding = self._least(self.margins)
        rows, self.jacobian = observer.watched, None
        """That of the watched signals, if they are linear."""
        if not rows.reads_neurons:
            self.jacobian = np.zeros((len(observer.inverse.mid), len(rows.weights)))
            self.jacobian[rows.reads] = rows.weights.T

    def note(self, sweep: Sweep) -> None:
        """Add one substep."""
        sets, (ends, whole) = sweep.sets, self._bounds(sweep)
        rounding = (4 * EPS * abs(ends).max(axis=1, keepdims=True) + TINY) * _SIDES
        at_instants = (1 - _FRACTIONS) * ends[:, :1] + _FRACTIONS * ends[:, 1:] + rounding
        low, high = at_instants
        in_parts = np.array([np.minimum(low[:-1], low[1:]), np.maximum(high[:-1], high[1:])])
        is_known = np.isfinite(ends).all(axis=(0, 1)) & ~np.isnan(whole).any(axis=0)
        at_instants, in_parts = (
            np.where(is_known, [np.maximum(low, whole[0]), np.minimum(high, whole[1])], _SIDES * np.inf)
            for low, high in (at_instants, in_parts)
        )
        self.signals[0, sets, : self.x] = np.minimum(self.signals[0, sets, : self.x], in_parts[0, ..., : self.x].min(0))
        self.signals[1, sets, : self.x] = np.maximum(self.signals[1, sets, : self.x], in_parts[1, ..., : self.x].max(0))

        # A margin that does not read x keeps its value of the sample, whose bounds are tighter.
        at_instants, in_parts = (
            self._least(np.where(self.driven.margin_moves, own[..., self.x :], self.margins[:, None, sets]))
            for own in (at_instants, in_parts)
        )
        least = np.minimum(self.deciding[:, sets], [in_parts[0].min(axis=0), at_instants[1].min(axis=0)])
        greatest = np.maximum(self.deciding[:, sets], [at_instants[0].max(axis=0), in_parts[1].max(axis=0)])
        self.deciding[:, sets] = np.where(self.driven.requirements.takes_greatest, greatest, least)

    def _bounds(self, sweep: Sweep) -> tuple[Array, Array]:
        """Those at the two ends of the substep, which may be interpolated, and those over all of it."""
        rows = self.observer.watched
        if self.jacobian is not None:
            error = (rows.gain_error * (sweep.extent + sweep.stray).max(axis=1) + rows.bias_error).T
            return sweep.at_ends(np.zeros(1), rows.bias.T, self.jacobian, error), _SIDES[:, 0] * np.inf
        step = WatchedStep(self.observer, sweep.around())
        for _ in step.forward():
            pass
        return sweep.at_ends(step.sets.center, *step.watched_map()), np.array(step.ranges())

    def ranges(self, following: Zonotopes) -> Array:
        """The further columns of a model, once the period has ended in these sets."""
        lost, takes_greatest = is_lost(following), self.driven.requirements.takes_greatest
        self.signals[0, lost, : self.x], self.signals[1, lost, : self.x] = -np.inf, np.inf
        self.deciding[0, lost[:, None] & ~takes_greatest] = -np.inf
        self.deciding[1, lost[:, None] & takes_greatest] = np.inf
        return np.concatenate([self.signals, self.deciding], axis=2)

    def _least(self, margins: Array) -> Array:
        """The range of each requirement's least margin."""
        return np.minimum.reduceat(margins, self.driven.requirements.first_places, axis=-1)
