"""The descent of `descent` for a node-wise P, at a cost linear in the network. Each node takes its own step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from loopcert.certificates.certificate import Local
from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import FLOOR, Objective
from loopcert.verify.engines.dense.riccati import LEAST_SLOPE
from loopcert.verify.engines.network.layout import Layout, Scaled
from loopcert.verify.engines.network.sector_trend import SectorTrend
from loopcert.verify.engines.network.small_blocks import positive_inverse, transposed
from loopcert.verify.theorem.bounds import LARGEST_BOUND, LEAST_FRACTION, Boxes, fed_by_state, from_reach
from loopcert.verify.theorem.centred_loop import CentredLoop

_LEAST_SQUARE = 1e-40
"""Keeps the reach of a row of zeros positive, as it is divided by."""
_WIDTH_PER_MARGIN, _LEAST_WIDTH = 0.01, 1e-5
"""A sector's least width, as a fraction of its upper slope: little of the loop's margin, but enough for the checker."""
_FORGETTING = 0.1
"""The weight of the latest gradient in the mean of their squares."""
_CATCH_UP, _LONGEST_CATCH_UP = 0.5, 0.2
"""A node that catches up steps by this fraction of its excess, up to this length. More than either oscillates."""
_RETREAT_ON_FIXED_BOXES = 4
"""On fixed activation bounds, a retreat goes this many times its fraction of the way back."""


class Gradient(NamedTuple):
    """The gradient of a barrier on ‖G‖."""

    by_X: Array
    """For a step R ← (I + X) R, with one block a node."""
    by_u: Array
    by_gain: Array
    """In the middle of each neuron's sector."""
    by_spread: Array
    """In its half-width."""
    node_excess: Array | float = 0.0
    """The logarithm of the factor by which each node misses the bound on ‖G‖, if that is known."""
    neuron_excess: Array | float = 0.0
    """The same for the node that owns each neuron."""


@dataclass(eq=False)
class NodeDescent(ABC):
    """Descent over P = Rᵀ R, the multipliers' logarithms u and, unless `boxes` fixes them, the activation bounds."""

    centred: CentredLoop
    layout: Layout
    objective: Objective
    boxes: Boxes | None
    start: Array
    """The blocks of the first P."""
    u: Array
    margin: float
    """The demanded rate less the spectral radius."""
    solver: ClassVar[str]
    pace = 1.0
    """The fraction of a round's steps that it needs. Exact gradients need fewer than sampled ones."""
    is_exact = False

    def __post_init__(self) -> None:
        self.R = self.first_root()
        self.floor = FLOOR * transposed(self.R) @ self.R
        """The objective has the term tr(floor·P⁻¹), which keeps P from falling far below its start."""
        self.fed = fed_by_state(self.centred)
        rows = (
            self.layout.C[self.fed] if self.boxes is None else sparse.csr_array(self.boxes.rows)[:, self.layout.order]
        )
        self.squares = self.layout.squares(rows) if rows.shape[0] else sparse.csr_array((0, self.R.size))
        self.mean_squares = [np.zeros((len(self.R), 1, 1)), np.zeros(len(self.u))]
        self.steps, self.trend = 0, SectorTrend(self.centred)

    def first_root(self) -> Array:
        """The R at which descent starts."""
        return self.root_of(self.start)

    @abstractmethod
    def gradient(self, G: Scaled, barrier: float, length: float, level: float) -> Gradient:
        """The gradient of a barrier on ‖G‖ < `level`, for a step of this `length`."""

    @abstractmethod
    def norm(self, G: Scaled, tolerance: float) -> float:
        """What the checker will find for ‖G‖, to about this `tolerance`."""

    @abstractmethod
    def blamed(self) -> tuple[int, ...]:
        """The nodes that block the proof, the worst first."""

    def allowed(self, by_X: Array) -> Array:
        """The part of a gradient along which R moves."""
        return (by_X + by_X.swapaxes(1, 2)) / 2

    def root_of(self, P: Array) -> Array:
        """An R of the allowed form for these blocks."""
        return np.linalg.cholesky(P).swapaxes(1, 2)

    def local_proof(self, G: Scaled) -> Local | None:
        """What the checker needs beside P and the multipliers."""
        return None

    def _reach(self, covariance: Array) -> Array:
        """The largest |t s| over the ellipsoid of these blocks of P⁻¹, for each row t that must be contained."""
        return np.sqrt(np.maximum(self.squares @ covariance.ravel(), _LEAST_SQUARE))

    def _widened(self, sector: Array) -> Array:
        """A sector no narrower than the sparse checker's arithmetic can resolve."""
        low, high = sector
        least = max(_WIDTH_PER_MARGIN * self.margin, _LEAST_WIDTH) * np.maximum(abs(high), LEAST_SLOPE)
        return np.stack([np.minimum(low, high - least), high])

    def step(self, barrier: float, length: float, level: float, *, catches_up: bool = False) -> None:
        """One step of about this `length` on objective + `barrier`·(-log det), towards ‖G‖ < `level`.

        If it `catches_up`, the nodes that are far from that level take longer ones.
        """
        Rt = transposed(self.R)
        P = Rt @ self.R
        covariance = positive_inverse(P)
        inverse, reach = covariance @ Rt, self._reach(covariance)
        sector, change, widths = self._sector(reach)
        G = Scaled(self.layout, self.R, inverse, self.u, sector, self.objective.rate)
        gradient = self.gradient(G, barrier, length, level)
        if change is None:
            slack = 1 - reach**2
            by_square = (1 + np.maximum(1 - slack / barrier, 0.0)) / np.maximum(slack, barrier)
        else:
            by_width = gradient.by_gain * change.mean(axis=0) + gradient.by_spread * (change[1] - change[0]) / 2
            slopes = abs(self.centred.lure.slopes(self.centred.equilibrium.h + widths))
            for layer in reversed(self.centred.lure.layers[1:]):
                by_width += (abs(self.layout.D[layer]).T @ by_width[layer]) * slopes
            by_square = by_width[self.fed] / (2 * reach)
        by_covariance = (self.squares.T @ (barrier * by_square)).reshape(P.shape)
        by_X = barrier * gradient.by_X
        if self.boxes is None or not self.boxes.is_global:
            by_covariance += self.floor
            by_X += 2 * self._objective(P, Rt)
        by_X -= 2 * (self.R @ covariance @ by_covariance @ inverse)
        by_X = self.allowed(by_X)
        self.steps += 1
        longest = max(length, _LONGEST_CATCH_UP) if catches_up else length
        for_R = np.clip(_CATCH_UP * gradient.node_excess, length, longest)
        for_u = np.clip(_CATCH_UP * gradient.neuron_excess, length, longest)
        squares = np.einsum("ijk,ijk->i", by_X, by_X)[:, None, None]
        self.R = self.R - for_R / self._typical(0, squares) * by_X @ self.R
        self.u = self.u - for_u * gradient.by_u / self._typical(1, gradient.by_u**2)

    def _sector(self, reach: Array) -> tuple[Array, Array | None, Array]:
        """The sector, its derivative by the width if the activation bounds are searched, and that width."""
        if self.boxes is not None:
            return self._widened(self.boxes.sector), None, self.boxes.bounds[1]
        widths = np.zeros(self.centred.lure.neurons)
        widths[self.fed] = reach
        for layer in self.centred.lure.layers[1:]:
            largest_z = abs(self.centred.outputs(np.outer([-1, 1], widths))).max(axis=0)
            widths[layer] += abs(self.layout.D[layer]) @ largest_z
        sector, change = self.trend.at(widths)
        return self._widened(sector), change, widths

    def _objective(self, P: Array, Rt: Array) -> Array:
        """Half the gradient in X of the volume's or the trace's term."""
        own = self.layout.own
        columns, rows = self.R[:, :, :own], Rt[:, :own]
        if self.objective.kind != "trace":
            return columns @ positive_inverse(P[:, :own, :own]) @ rows
        weighted = columns * np.resize(self.objective.weights, (len(P), 1, own))
        return self.centred.lure.plant_states / (weighted * columns).sum() * (weighted @ rows)

    def _typical(self, slot: int, square: Array) -> Array:
        """The recent size of a gradient. Momentum is left out: with the chains' own lag it makes R oscillate."""
        self.mean_squares[slot] += max(_FORGETTING, 1 / self.steps) * (square - self.mean_squares[slot])
        return np.sqrt(self.mean_squares[slot] + 1e-30)

    def retreat(self, fraction: float, R: Array, u: Array) -> None:
        """Lower ‖G‖: narrow searched bounds by `fraction`, or on fixed ones move that far to a feasible (R, u)."""
        if self.boxes is None:
            self.R, self.u = self.R * (1 + fraction), self.u + np.log1p(fraction)
            return
        fraction = min(_RETREAT_ON_FIXED_BOXES * fraction, 1.0)
        P = (1 - fraction) * self.R.swapaxes(1, 2) @ self.R + fraction * R.swapaxes(1, 2) @ R
        self.R = self.root_of(P)
        self.u = np.log((1 - fraction) * np.exp(2 * self.u) + fraction * np.exp(2 * u)) / 2

    def settled(self) -> tuple[Scaled, Boxes]:
        """The present point with containment tight."""
        inverse = np.linalg.inv(self.R)
        reach = self._reach(inverse @ transposed(inverse))
        boxes = self.boxes or from_reach(self.centred, np.clip(reach, LEAST_FRACTION * reach.max(), LARGEST_BOUND))
        boxes = replace(boxes, sector=self._widened(boxes.sector))
        scale = reach.max() if self.boxes is not None and len(reach) else 1.0
        R, u = self.R * scale, self.u + np.log(scale)
        return Scaled(self.layout, R, inverse / scale, u, boxes.sector, self.objective.rate), boxes
