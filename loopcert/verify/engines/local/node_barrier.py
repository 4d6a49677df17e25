"""The checker's local test and a barrier on it, for the nodes that one process holds.

Each node checks one small matrix inequality, S_i = Σ_c g_ic g_icᵀ / γ_ic ≺ I, and neighbours agree on the weights γ
that divide each column c of G. The barrier's gradient in S_i is a high power of S_i times a dual variable, the node's
`price`, which rises while the node fails. γ_ic is the node's unnormalised weight, its `bid`, over the sum of the bids
on that column. A bid grows with the barrier's sensitivity to it. Every answer is a term of a sum over the processes.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array, Matrix
from loopcert.verify.engines.local.links import Blocks, Group, Links
from loopcert.verify.engines.network.layout import Layout
from loopcert.verify.engines.network.small_blocks import transposed

_BID_STEP = 1.0
"""The exponent of a bid's update, times the power. A node's price for a weight is as steep as that power."""
_FIRST_PRICE, _PRICE_STEP = 5.0, 0.1
"""A price starts near where most end, and its logarithm moves by at most this a step. A hub's ends far higher."""
_HUB_PRICE, _FEW_BIDS = 0.5, 3.0
"""With more than so many bids a row, a node's price starts higher by this power of their number, to save steps."""
_PRICE_RANGE, _STEEPEST = (-3.0, 25.0), 6.0
"""Limits on the logarithms of a price, and of what a node's excess adds to it."""
_LEAST_FRACTION, _ROUNDING = 1e-9, 1e-9
"""Each weight γ is divided by, and the checker adds them up with rounding."""
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Point:
    """The scalings that turn the loop into G."""

    rows: Array
    """R / ρ, with one block a node."""
    inverse: Array
    """R⁻¹, likewise."""
    gain: Array
    """The middle of each neuron's sector."""
    into: Array
    """The scale of each neuron's column of G."""
    out: Array
    """The scale of its row."""


@dataclass(frozen=True, eq=False)
class BarrierGradient:
    """One process's term of the gradient of the node-wise barrier."""

    by_X: Array
    """For a step R ← (I + X) R, in the shape (nodes, size, size)."""
    by_out: Array
    """In the logarithm of each neuron's `out`."""
    by_into: Array
    """In the logarithm of each neuron's `into`."""
    by_gain: Array
    """In each neuron's `gain`."""
    excess: Array
    """For each node, the logarithm of the factor by which it fails its test, or zero."""
    totals: Array
    """Those of the new bids, in the shape (2, columns of G)."""

    def __add__(self, other: "BarrierGradient") -> "BarrierGradient":
        return BarrierGradient(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


class _Axes:
    """The leading corner of each node's R⁻¹ in each width that blocks have. Packed so, they are read twice as fast."""

    def __init__(self, point: Point, links: Links) -> None:
        widths = {part.columns.shape[1] for group in links.groups for part in group.parts if part.source is not None}
        self.plain = {width: np.ascontiguousarray(point.inverse[:, :width, :width]) for width in widths}
        self.transposed = {width: transposed(corner) for width, corner in self.plain.items()}


class NodeBarrier:
    """The barrier on the nodes that `is_held` marks. `totals` are the sum and the number of each column's bids."""

    def __init__(self, is_held: Array) -> None:
        self.is_held = is_held

    def connect(self, loop: AnyLoop) -> None:
        """Work on this loop from now on. All other methods need one."""
        self.links = links = Links(Layout(loop.lure()), self.is_held)
        self.size, self.states = links.layout.size, links.layout.lure.states
        self.counts = 1.0 * links.is_tested[self.links.targets]
        """1 for a bid that counts, and 0 for that of a node which another process tests."""
        self.width = self.states + links.layout.lure.neurons
        self.bidders = np.bincount(self.links.columns, self.counts, self.width)
        self.bids, self.prices = np.zeros(len(self.links.columns)), np.zeros(len(links.nodes))
        self.excess = np.zeros(len(links.nodes))
        """About the logarithm of each node's norm over the level, at the last gradient."""

    def start(self, point: Point, gamma: Matrix | None) -> Array:
        """Bid these earlier weights γ, or else the length of each g_ic. Returns the totals."""
        bids = np.bincount(self.links.targets, minlength=len(self.prices)) / self.links.rows
        self.prices = _HUB_PRICE * np.log(np.maximum(bids / _FEW_BIDS, 1.0))
        data, axes = self.links.closed(point.gain), _Axes(point, self.links)
        for group in self.links.groups:
            scale = transposed(self._scale(point, group))
            for part in group.parts:
                lengths = np.linalg.norm(self._terms(point, axes, part, data) @ scale[part.target], axis=2)
                self.bids[part.entries] = lengths.ravel()
        if gamma is not None and len(self.bids):
            self.bids = sparse.csr_array(gamma)[self.links.nodes[self.links.targets], self.links.columns]
        return self._totals()

    def weights(self, totals: Array) -> Matrix:
        """γ, with a row for each node of the loop."""
        places = (self.links.nodes[self.links.targets], self.links.columns)
        return sparse.csr_array((self._gamma(totals) * self.counts, places), (self.links.layout.nodes, self.width))

    def norms(self, point: Point, totals: Array) -> Array:
        """√‖S_i‖ for each node of the loop."""
        links, gamma = self.links, self._gamma(totals)
        norms = np.zeros(links.layout.nodes)
        data, axes = links.closed(point.gain), _Axes(point, links)
        for group in links.groups:
            is_tested = links.is_tested[group.nodes]
            S = self._sums(point, axes, group, data, gamma)[-1][is_tested]
            is_finite = np.isfinite(S).all(axis=(1, 2))
            S[~is_finite] = 0
            largest = np.where(is_finite, abs(np.linalg.eigvalsh(S)[:, -1]), np.inf)
            norms[links.nodes[group.nodes][is_tested]] = np.sqrt(largest)
        return norms

    def gradient(self, point: Point, totals: Array, squarings: int, level: float) -> BarrierGradient:
        """The gradient of the barrier on S_i ≺ level²·I, with the power 2^squarings. Prices and bids move too."""
        links, size = self.links, self.size
        gamma = self._gamma(totals)
        data, axes = links.closed(point.gain), _Axes(point, links)
        by_X, by_out = np.zeros(point.rows.shape), np.zeros(len(point.out))
        by_data, payments = np.empty(data.shape), np.empty(len(gamma))
        for group in links.groups:
            terms, scale, S = self._sums(point, axes, group, data, gamma)
            X = self.priced(S / level**2, squarings, group.nodes) * links.is_tested[group.nodes, None, None]
            by_rows = 2 * X @ S
            by_X[links.nodes[group.nodes]] += by_rows[:, :size, :size]
            by_out[group.neurons] = by_rows[group.places, group.slots, group.slots]

            X = transposed(scale) @ X @ scale
            for part, T in zip(group.parts, terms, strict=True):
                width = T.shape[1]
                by_T = T @ X.take(part.target, axis=0)
                by_T *= 2 / gamma[part.entries].reshape(-1, width, 1)
                by_columns = T @ transposed(by_T)
                payments[part.entries] = by_columns.diagonal(axis1=1, axis2=2).ravel()
                if part.source is None:
                    np.multiply(by_T, point.into[part.columns - self.states, None], out=part.of(by_data))
                else:
                    np.matmul(axes.plain[width].take(part.source, axis=0), by_T, out=part.of(by_data))
                    places = part.columns[:, :, None] * size + np.arange(width)
                    np.subtract.at(by_X.ravel(), places.ravel(), by_columns.ravel())
        by_into = np.bincount(self.links.columns, payments, self.width)[self.states :]
        self.bids = gamma * (np.maximum(payments, _TINY) / gamma) ** min(_BID_STEP / 2**squarings, 0.5)
        excess = np.bincount(links.nodes, np.maximum(self.excess, 0) * links.is_tested, len(by_X))
        return BarrierGradient(by_X, by_out, by_into, links.by_gain(data, by_data), excess, self._totals())

    def priced(self, S: Array, squarings: int, nodes: slice) -> Array:
        """price·S^power for these nodes, with its size kept in a logarithm and cut off. The prices move too."""
        X, logarithm = S, np.zeros(len(S))
        for _ in range(squarings):
            trace = np.einsum("ikk->i", X) + _TINY
            X, logarithm = X / trace[:, None, None], 2 * (logarithm + np.log(trace))
            X = X @ X
        trace = np.einsum("ikk->i", X) + _TINY
        self.excess[nodes] = (logarithm / 2 + np.log(trace)) / 2**squarings
        excess = np.clip(logarithm + np.log(trace), -50.0, _STEEPEST)
        self.prices[nodes] = np.clip(self.prices[nodes] + _PRICE_STEP * np.clip(excess, -1, 1), *_PRICE_RANGE)
        return X * (_FIRST_PRICE * np.exp(self.prices[nodes] + excess) / trace)[:, None, None]

    def _totals(self) -> Array:
        self.bids = (self.bids + _TINY) * self.counts
        return np.stack([np.bincount(self.links.columns, self.bids, self.width), self.bidders])

    def _gamma(self, totals: Array) -> Array:
        """γ for each entry of the blocks: positive, and with a sum below one in each column."""
        sums, counts = totals
        fraction = self.bids / np.maximum(sums, _TINY)[self.links.columns] + _LEAST_FRACTION
        return fraction * ((1 - _ROUNDING) / (1 + _LEAST_FRACTION * counts))[self.links.columns]

    def _scale(self, point: Point, group: Group) -> Array:
        """For each node, the matrix that scales its rows."""
        nodes = self.links.nodes[group.nodes]
        scale = np.zeros((len(nodes), self.links.rows, self.links.rows))
        scale[:, : self.size, : self.size] = point.rows[nodes]
        scale[group.places, group.slots, group.slots] = point.out[group.neurons]
        return scale

    def _terms(self, point: Point, axes: _Axes, part: Blocks, data: Array) -> Array:
        """These blocks of M, transposed, with their columns scaled."""
        if part.source is None:
            return part.of(data) * point.into[part.columns - self.states, None]
        return axes.transposed[part.columns.shape[1]].take(part.source, axis=0) @ part.of(data)

    def _sums(
        self, point: Point, axes: _Axes, group: Group, data: Array, gamma: Array
    ) -> tuple[list[Array], Array, Array]:
        """The terms of each part, the scale, and S."""
        terms, scale = [self._terms(point, axes, part, data) for part in group.parts], self._scale(point, group)
        total = np.zeros((len(scale), self.links.rows**2))
        for part, T in zip(group.parts, terms, strict=True):
            squares = (T / gamma[part.entries].reshape(len(T), -1, 1)).swapaxes(1, 2) @ T
            total += part.to_targets @ squares.reshape(len(T), -1)
        return terms, scale, scale @ total.reshape(scale.shape) @ transposed(scale)
