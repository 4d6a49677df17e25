"""How activation bounds follow the ellipsoid {R⁻¹ u : |u| ≤ 1} in descent: not at all, by relaxation, or by samples."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import numpy as np

from loopcert.systems.matrices import Array, dense
from loopcert.verify.engines.dense.riccati import around, spread_of
from loopcert.verify.theorem.bounds import SECTOR_STEP, Boxes, Relaxation, bent_neurons, relax
from loopcert.verify.theorem.centred_loop import CentredLoop


@dataclass(frozen=True, eq=False)
class Fit:
    """The sectors on one ellipsoid. With z = gain·h + w, `h` is rows over u and the w of the `bent` neurons.

    The other neurons are linear within their bounds. `pull_back` carries the gradient in each sector's middle and
    spread to that in X, for a step R ← (I + X) R.
    """

    sector: Array
    bent: Array
    h: Array
    pull_back: Callable[[Array, Array], Array] | None = None


@dataclass(frozen=True, eq=False)
class BoxRule(ABC):
    """A way to choose the activation bounds for an ellipsoid."""

    centred: CentredLoop

    @property
    def held_rows(self) -> Array | None:
        """Rows t over s for which the ellipsoid must keep |t s| < 1, if any bounds are fixed."""
        return None

    @abstractmethod
    def fit(self, inverse: Array) -> Fit:
        """The sectors for R⁻¹ = `inverse`."""

    @abstractmethod
    def boxes(self, inverse: Array) -> Boxes:
        """The activation bounds to hand to the checker."""


def fit_on(centred: CentredLoop, sector: Array, inverse: Array, bent: Array | None = None) -> Fit:
    """The fit for sectors that are known. By default only the neurons that are nonlinear on their bounds are `bent`."""
    bent = bent_neurons(centred, sector) if bent is None else bent
    direct = np.hstack([centred.matrices.C @ inverse, centred.matrices.D[:, bent]])
    return Fit(sector, bent, centred.lure.through_layers(sector.mean(axis=0), direct))


@dataclass(frozen=True, eq=False)
class GivenBoxes(BoxRule):
    """Activation bounds that stay as they are."""

    given: Boxes

    @property
    def held_rows(self) -> Array:
        return dense(self.given.rows)

    def fit(self, inverse: Array) -> Fit:
        return fit_on(self.centred, self.given.sector, inverse)

    def boxes(self, inverse: Array) -> Boxes:
        return self.given


@dataclass(frozen=True, eq=False)
class RelaxedBoxes(BoxRule):
    """Each interval is as wide as linear relaxation needs, unless `first` fixes those of the first layer."""

    first: Array | None = None

    @property
    def held_rows(self) -> Array | None:
        if self.first is None:
            return None
        return self.centred.matrices.C[self.centred.lure.layers[0]] / self.first[:, None]

    def fit(self, inverse: Array) -> Fit:
        C = self.centred.matrices.C @ inverse
        relaxed = relax(self.centred, C, lambda rows, _: np.linalg.norm(rows, axis=1), self.first, folds=True)
        return Fit(relaxed.sector, relaxed.bent, relaxed.h, partial(self._pull_back, relaxed))

    def boxes(self, inverse: Array) -> Boxes:
        return around(self.centred, inverse @ inverse.T, self.first).boxes()

    def _pull_back(self, relaxed: Relaxation, by_gain: Array, by_spread: Array) -> Array:
        """`relax` in reverse. A neuron's residual is the bound spread·width on its w."""
        lure, bent = self.centred.lure, relaxed.bent
        linear, leak = relaxed.linear, relaxed.leak
        width, spread = relaxed.width, spread_of(relaxed.sector) * self.centred.overshoot
        lower_change, upper_change = relaxed.sector_change
        gain_change = (upper_change + lower_change) / 2
        spread_change = (upper_change - lower_change) / 2
        by_X = np.zeros((lure.states, lure.states))
        by_residual, by_gain = np.zeros(len(width)), by_gain.copy()
        searched = lure.layers if self.first is None else lure.layers[1:]
        for layer in reversed(searched):
            through_sector = by_gain * gain_change + (by_spread + by_residual * width) * spread_change
            by_width = (through_sector[lure.partners] + by_residual * spread)[layer]
            by_linear = (by_width / relaxed.radius[layer])[:, None] * linear[layer]
            by_X -= linear[layer].T @ by_linear
            if layer is not lure.layers[0]:
                by_leak = by_width[:, None] * np.sign(leak[layer]) * (spread * width)[bent]
                by_gain[bent] += (leak[layer] * (by_linear @ linear[bent].T + by_leak @ leak[bent].T)).sum(axis=0)
                by_residual[bent] += by_width @ abs(leak[layer])
        return by_X


_NORM_ORDER = 200
"""The maximum itself has a corner at each sample, where descent would stall. This adds about 1% to an interval."""
_PADDING = 0.01
"""A sampled interval is widened by this fraction of its half-width, for what lies between the samples."""
_COARSE, _FINE = 14, 64
"""Samples across the ellipsoid during descent, and for the activation bounds that the checker gets."""
_LEAST_WIDTH = 1e-7
"""A neuron that hardly moves still gets an interval of this fraction of |h*| and the median width."""
_NEAR_THE_END = 1 - 20 / _NORM_ORDER
"""A sample below this fraction of the largest adds less than exp(-20) to the norm, and is left out."""
_LEAST_END = 1e-200
"""Is divided by, where no sample lies on one side of h*."""
_STRETCH_LOW = 1 + SECTOR_STEP * np.array([0, 1, 1])
_STRETCH_HIGH = 1 + SECTOR_STEP * np.array([0, 0, 1])
"""The ends of an interval as they are, then with the lower one moved, then with both."""
_FREE_WIDENINGS = (0.05, 0.3)
"""The fractions of its interval by which an end is moved out, in turn, if the sector stays the same."""


class SampledBoxes(BoxRule):
    """Each interval holds the values of h on samples of the ellipsoid.

    Behind a few layers that is far narrower than any relaxation. The checker proves it by cutting the ellipsoid up.
    """

    def fit(self, inverse: Array) -> Fit:
        points = _ball_points(len(inverse), _COARSE)
        h = self._offsets(points, inverse)
        bounds, weights = self._padded(h)
        sectors = self.centred.sector(np.outer(_STRETCH_LOW, bounds[0]), np.outer(_STRETCH_HIGH, bounds[1]))

        def pull_back(by_gain: Array, by_spread: Array) -> Array:
            lower_change, upper_change = np.diff(sectors, axis=1)
            by_ends = (by_gain + by_spread) / 2 * upper_change + (by_gain - by_spread) / 2 * lower_change
            by_ends = by_ends[:, self.centred.lure.partners] / (SECTOR_STEP * bounds)
            by_ends += _PADDING / 2 * (by_ends - by_ends[::-1])
            by_h = weights[0] * by_ends[0] + weights[1] * by_ends[1]
            used = np.flatnonzero(by_h.any(axis=1))
            return -(self._by_state(h[used], by_h[used]) @ inverse).T @ points[used]

        return replace(fit_on(self.centred, sectors[:, 0], inverse), pull_back=pull_back)

    def boxes(self, inverse: Array) -> Boxes:
        """From finer samples. An end that does not affect its sector is moved far out, which spares the checker."""
        h = self._offsets(_ball_points(len(inverse), _FINE), inverse)
        bounds = self._with_slack(np.maximum(-h.min(axis=0), 0.0), np.maximum(h.max(axis=0), 0.0))
        sector, width = self.centred.sector(*bounds), bounds[1] - bounds[0]
        for fraction, (side, sign) in product(_FREE_WIDENINGS, enumerate((-1, 1))):
            wider = bounds.copy()
            wider[side] += sign * fraction * width
            is_free = (self.centred.sector(*wider) == sector).all(axis=0)[self.centred.lure.partners]
            if self.centred.flow is not None:
                is_free[self.centred.flow.causes] = False
            bounds = np.where(is_free, wider, bounds)
        return Boxes(bounds, sector, np.linalg.inv(inverse))

    def around(self, inverse: Array) -> Boxes:
        """The same activation bounds for any other ellipsoid inside this one, which its tangent planes keep there."""
        points = _ball_points(len(inverse), _COARSE)
        normals = points[np.isclose(np.linalg.norm(points, axis=1), 1)]
        return replace(self.boxes(inverse), rows=normals @ np.linalg.inv(inverse))

    def _offsets(self, points: Array, inverse: Array) -> Array:
        rest = self.centred.equilibrium
        return self.centred.lure.evaluate(rest.s + points @ inverse.T)[0] - rest.h

    def _by_state(self, offsets: Array, by_h: Array) -> Array:
        """A gradient in h at each sample, carried back through the layers to s."""
        lure = self.centred.lure
        slopes = lure.slopes(offsets + self.centred.equilibrium.h)
        by_z, by_h = np.zeros(by_h.shape), by_h.copy()
        for stage in reversed(lure.stages):
            by_h[:, stage.neurons] += slopes[:, stage.neurons] * by_z[:, stage.neurons]
            by_z[:, stage.reads] += by_h[:, stage.neurons] @ stage.weights
        return by_h @ self.centred.matrices.C

    def _padded(self, h: Array) -> tuple[Array, Array]:
        """The bounds, and the derivative of each end by each sample. A norm of high order stands in for the maximum."""
        largest = np.maximum([-h.min(axis=0), h.max(axis=0)], _LEAST_END)
        weights, total = np.zeros((2, *h.shape)), np.ones(largest.shape)
        for side, sign in enumerate((-1, 1)):
            samples, neurons = np.nonzero(sign * h > _NEAR_THE_END * largest[side])
            ratios = sign * h[samples, neurons] / largest[side, neurons]
            powers = ratios ** (_NORM_ORDER - 1)
            total[side] = np.maximum(np.bincount(neurons, powers * ratios, h.shape[1]), 1.0)
            weights[side, samples, neurons] = powers * (total[side] ** (1 / _NORM_ORDER - 1))[neurons]
        return self._with_slack(*(largest * total ** (1 / _NORM_ORDER))), weights

    def _with_slack(self, left: Array, right: Array) -> Array:
        rest, width = self.centred.equilibrium, left + right
        slack = _PADDING * width / 2 + _LEAST_WIDTH * (abs(rest.h) + np.median(width)) + 4 * rest.tolerance
        return np.array([-left - slack, right + slack])


@cache
def _ball_points(n: int, across: int) -> Array:
    """Points of the unit ball: a lattice of about this many `across` it, and finer ones on its surface."""
    if n == 1:
        return np.linspace(-1, 1, 4 * across)[:, None]
    angle: Array
    if n == 2:
        axis = np.linspace(-1, 1, across)
        angle = 2 * np.pi * _midpoints(8 * across)
        surface = np.column_stack([np.cos(angle), np.sin(angle)])
    else:  # A coarser lattice, as its size is a cube, and a Fibonacci spiral.
        axis = np.linspace(-1, 1, int(1.6 * across ** (2 / 3)))
        height = 1 - 2 * _midpoints(3 * across**2)
        angle = np.pi * (1 + 5**0.5) * np.arange(len(height))
        radius = np.sqrt(1 - height**2)
        surface = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    lattice = np.array(list(product(axis, repeat=n)))
    return np.vstack([surface, lattice[np.linalg.norm(lattice, axis=1) < 1]])


def _midpoints(count: int) -> Array:
    """The middles of `count` equal parts of [0, 1]."""
    return (np.arange(count) + 0.5) / count
