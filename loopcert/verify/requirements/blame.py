"""Which edge of a cell causes its errors. The search halves that edge."""

import numpy as np

from loopcert.certificates.checker.reach.sampled import Sampled
from loopcert.certificates.checker.reach.stages import Rows, Stage, Staged
from loopcert.certificates.checker.reach.zonotopes import WatchedStep, Zonotopes
from loopcert.systems.matrices import Array


class BlamingStep(WatchedStep):
    """A step that divides each signal's error among the first `edges` generators. That proves nothing.

    A neuron's own error is divided as its input's range is. What is left over belongs to earlier errors.
    """

    def __init__(self, loop: Staged, sets: Zonotopes, edges: int) -> None:
        super().__init__(loop, sets)
        self.edges = sets.generators[:, :edges]
        self.blames = np.zeros((len(self.signals), edges, len(sets)))

    def _activate(self, stage: Stage, h: Array, error: Array, rounding: Array, radius: Array) -> None:
        fractions = abs(self.edges @ h[:, 1:].transpose(2, 1, 0)).transpose(2, 1, 0) / radius[:, None]
        super()._activate(stage, h, error, rounding, radius)
        passed = abs(self.slopes[stage.place, None]) * self._through(stage.rows)
        self.blames[stage.place] = passed + self.own_errors[stage.place, None] * np.nan_to_num(fractions)

    def _gathered(self, rows: Rows, depth: int, error: Array, rounding: Array) -> Array:
        gathered = super()._gathered(rows, depth, error, rounding)
        self.blames[self.loop.stages[depth].place] = self._through(rows) * np.fmin(gathered / error, 1.0)[:, None]
        return gathered

    def _through(self, rows: Rows) -> Array:
        return np.tensordot(rows.sizes, self.blames[rows.reads], 1)

    def image(self, kept: int, tracked: int) -> Zonotopes:
        self._image = super().image(kept, tracked)
        return self._image

    def blame(self) -> Array:
        """The error of the next state that each edge causes, with one row a set. The step must have been taken."""
        loop, blames = self.loop, self._through(self.loop.following)
        if isinstance(loop, Sampled):  # The flow adds about the period times the error of dx/dt at the sample.
            start = Zonotopes(self._image.center[:, : loop.moving], self._image.generators[..., : loop.moving])
            rates = BlamingStep(loop.plant.rates, start, self.edges.shape[1])
            rates.blames[: loop.moving] = blames[: loop.moving]
            for _ in rates.forward():
                pass
            blames[: loop.states] += loop.plant.period * rates._through(loop.plant.rates.following)
            blames = np.tensordot(abs(loop.back.mid.T), blames, 1)
        return blames.sum(axis=0).T
