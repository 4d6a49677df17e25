"""Simulation of a loop as it is very near the origin, where each neuron has one slope on either side of zero."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from loopcert.systems.matrices import Array
from loopcert.verify.instability import nominal_slopes
from loopcert.verify.theorem.centred_loop import CentredLoop

_STARTS_A_STATE = 32
"""Each start comes with its mirror image."""
_MOST_STEPS = 4000
_GONE, _GROWN = 1e-8, 1e6
"""The growth is measured once all states have shrunk by the first factor, or one has grown by the second."""
_SETTLED = 0.1
"""A simulation at a given rate ends once all states are this far below the rate's bound."""
_FITS = 3
"""Each fit of P starts from the surface of the one before."""
_ROUNDNESS = 0.05
"""The weight of the states themselves in a P that is shaped to the neurons. It bounds what those never see."""
_WELL_BELOW = 0.5
_NEAR_ZERO = 1e-300


class Runs(NamedTuple):
    """What states from the surface of an ellipsoid do, measured by that ellipsoid and relative to a rate."""

    starts: Array
    energy: Array
    """For each start, the sum of its squared distances, in balanced units."""
    reach: Array
    """For each start and neuron, the largest |h|, whatever the rate."""
    overshoot: float
    steps: int
    """After so many, each start has once been well below the rate's bound."""


class Rays:
    """The loop's derivative at the origin, which is positively homogeneous."""

    def __init__(self, centred: CentredLoop) -> None:
        self.lure, self.matrices = centred.lure, centred.matrices
        middle = nominal_slopes(centred)
        self.left, self.right = middle.copy(), middle.copy()
        for f, index in self.lure.groups.items():
            if f.kinks:
                self.left[index], self.right[index] = f.derivative(np.array([-_NEAR_ZERO, _NEAR_ZERO]))
        half = np.random.default_rng(0).standard_normal((_STARTS_A_STATE * self.lure.states, self.lure.states))
        self.sphere = np.vstack([half, -half]) / np.tile(np.linalg.norm(half, axis=1), 2)[:, None]
        reads = self.lure.through_layers(np.ones(len(middle)), self.matrices.C)
        links = abs(self.matrices.A) + abs(self.matrices.B) @ abs(reads)
        self.units = linalg.matrix_balance(links, permute=False, separate=True)[1][0]

    def step(self, s: Array) -> tuple[Array, Array]:
        """h and the next state, for each row."""
        h = s @ self.matrices.C.T
        z = np.zeros(h.shape)
        for stage in self.lure.stages:
            own = stage.neurons
            h[:, own] += (stage.weights @ z[:, stage.reads].T).T
            z[:, own] = np.where(h[:, own] > 0, self.right[own], self.left[own]) * h[:, own]
        return h, s @ self.matrices.A.T + z @ self.matrices.B.T

    def growth(self) -> float:
        """The factor a step by which the farthest state moves out in the long run."""
        s, farthest = self.sphere * self.units, [1.0]
        while len(farthest) <= _MOST_STEPS and _GONE < farthest[-1] < _GROWN:
            s = self.step(s)[1]
            farthest.append(float(np.linalg.norm(s / self.units, axis=1).max()))
        if not farthest[-1] < _GROWN:
            return np.inf
        last = len(farthest) - 1
        return float((farthest[last] / farthest[last // 2]) ** (1 / (last - last // 2)))

    def runs(self, P: Array, rate: float) -> Runs:
        """From the surface sᵀ P s = 1."""
        root = np.linalg.cholesky(P)
        s = starts = self.sphere @ np.linalg.inv(root)
        energy, least = ((s / self.units) ** 2).sum(axis=1), np.ones(len(s))
        reach = np.zeros((len(s), self.lure.neurons))
        overshoot, steps = 1.0, 1
        for time in range(_MOST_STEPS):
            h, s = self.step(s)
            s /= rate
            distance = np.linalg.norm(s @ root, axis=1)
            np.maximum(reach, abs(h) * rate**time, out=reach)
            energy += ((s / self.units) ** 2).sum(axis=1)
            if least.max() > _WELL_BELOW:
                steps = time + 1
            least, overshoot = np.minimum(least, distance), max(overshoot, float(distance.max()))
            if not _SETTLED < distance.max() < _GROWN:
                break
        return Runs(starts, energy, reach, overshoot, steps)

    def fitted(self, rate: float, limit: Array) -> Array:
        """P for the states whose runs just keep each |h| within its `limit`; with none, that have one energy."""
        P = np.diag(self.units**-2.0)
        for _ in range(_FITS):
            runs = self.runs(P, rate)
            size = np.sqrt(runs.energy)
            if (taken := (runs.reach / limit).max(axis=1)).any():
                size = np.maximum(taken / taken.max(), _ROUNDNESS * size / size.max())
            surface = runs.starts / size[:, None]
            P = np.linalg.inv(surface.T @ surface)
        return (P + P.T) / 2
