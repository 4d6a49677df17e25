"""A barrier on the checker's local test, which each node works out from its neighbours' data.

Node i has S_i = Σ_c g_ic g_icᵀ / γ_ic, which must stay below I. The barrier's gradient in S_i is a high power of it,
times a price that rises while the node fails. Each column's shares move towards those who pay most for them.
"""

import numpy as np
from scipy import sparse

from loopcert.certificates.certificate import Local
from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import Objective
from loopcert.verify.engines.links import Links, adder
from loopcert.verify.engines.node_descent import Gradient, NodeDescent
from loopcert.verify.engines.nodewise import Scaled
from loopcert.verify.engines.riccati import spread_of
from loopcert.verify.theorem.bounds import Boxes
from loopcert.verify.theorem.local_loop import LocalLoop

_POWER_LENGTH = 0.35
"""The power times the length of a step, so that one step changes the barrier by about this exponent."""
_SQUARINGS = (2, 9)
"""The least and the most, for powers from 4 to 512."""
_SHARE_STEP = 1.0
"""The exponent of a share's update, times the power. A node's price for a share is as steep as that power."""
_FIRST_PRICE, _PRICE_STEP = 5.0, 0.1
"""A price starts near where most end, and its logarithm moves by at most this a step. A hub's ends far higher."""
_PRICE_RANGE, _STEEPEST = (-3.0, 25.0), 6.0
"""Limits on the logarithms of a price, and of what a node's excess adds to it."""
_LEAST_SHARE, _ROUNDING = 1e-9, 1e-9
"""Each share is divided by, and the checker adds them up with rounding."""
_MOST_BLAMED = 1000


class Sharer(NodeDescent):
    """R keeps the plant's state apart from the memory, so that a link that reads only x has no other columns."""

    solver = "sharing"
    pace = 0.6

    def __init__(
        self,
        local: LocalLoop,
        links: Links,
        objective: Objective,
        boxes: Boxes | None,
        P: Array,
        u: Array,
        margin: float,
        warm: Local | None,
    ) -> None:
        layout = links.layout
        R = self.root_of(P) if warm is None else np.linalg.inv(warm.axes)
        R[:, : layout.own, layout.own :] = 0
        super().__init__(local, layout, objective, boxes, R, u, margin)
        self.links, self.prices, self.norms = links, np.zeros(layout.nodes), np.zeros(layout.nodes)
        self.columns = np.concatenate([kind.columns.ravel() for kind in links.kinds])
        self.targets = np.concatenate([np.repeat(kind.target, kind.columns.shape[1]) for kind in links.kinds])
        self.ends = np.cumsum([kind.columns.size for kind in links.kinds])[:-1]
        self.to_sources = [
            adder(kind.columns[:, 0] // layout.size, layout.nodes) if self._reads_states(kind.columns) else None
            for kind in links.kinds
        ]
        self.shares = (
            None if warm is None else self._normalised(sparse.csr_array(warm.shares)[self.targets, self.columns])
        )

    def root_of(self, P: Array) -> Array:
        """Lower triangular."""
        return np.ascontiguousarray(np.linalg.cholesky(P[:, ::-1, ::-1]).swapaxes(1, 2)[:, ::-1, ::-1])

    def allowed(self, by_X: Array) -> Array:
        """The test depends on the axes, so they turn too."""
        by_X[:, : self.layout.own, self.layout.own :] = 0
        return by_X

    def gradient(self, G: Scaled, barrier: float, length: float, level: float) -> Gradient:
        links, size, n = self.links, self.layout.size, self.local.lure.states
        data, terms, scale, S = self._node_sums(G)
        squarings = int(np.clip(np.rint(np.log2(_POWER_LENGTH / length)), *_SQUARINGS))
        X = self._priced(S / level**2, squarings)
        by_rows = 2 * X @ S
        by_X, out = by_rows[:, :size, :size].copy(), by_rows[links.owners, links.slots, links.slots]

        X = scale.swapaxes(1, 2) @ X @ scale
        by_data, paid = np.empty(data.shape), []
        for kind, T, share, to_sources in zip(links.kinds, terms, self._split_shares(), self.to_sources, strict=True):
            by_T = (T @ X[kind.target]) * (2 / share)[:, :, None]
            paid.append(np.einsum("ewk,ewk->ew", T, by_T).ravel())
            width = T.shape[1]
            if to_sources is None:
                kind.of(by_data)[...] = by_T * G.channels[1][kind.columns - n]
            else:
                kind.of(by_data)[...] = G.inverse[kind.columns[:, 0] // size, :width, :width] @ by_T
                by_columns = to_sources @ (T @ by_T.swapaxes(1, 2)).reshape(len(T), -1)
                by_X[:, :width, :width] -= by_columns.reshape(-1, width, width)
        payments = np.concatenate(paid)
        into = np.bincount(self.columns, payments, n + len(out))[n:]
        step = min(_SHARE_STEP / 2**squarings, 0.5)
        self.shares = self._normalised(self.shares * (np.maximum(payments, 1e-300) / self.shares) ** step)
        return Gradient(by_X, out - into, links.by_gain(data, by_data), (out + into) / (2 * spread_of(G.sector)))

    def norm(self, G: Scaled, tolerance: float) -> float:
        S = self._node_sums(G)[-1]
        if not np.isfinite(S).all():
            return np.inf
        self.norms = np.sqrt(np.linalg.eigvalsh(S)[:, -1])
        return float(self.norms.max())

    def blamed(self) -> tuple[int, ...]:
        """Those that fail their own test."""
        count = np.clip(np.count_nonzero(self.norms >= 1), 1, _MOST_BLAMED)
        return tuple(np.argsort(-self.norms, kind="stable")[:count].tolist())

    def local_proof(self, G: Scaled) -> Local:
        shape = (self.layout.nodes, self.local.rows)
        axes = G.inverse.copy()
        axes[:, : self.layout.own, self.layout.own :] = 0
        return Local(axes, self.links.owners, sparse.csr_array((self.shares, (self.targets, self.columns)), shape))

    def _reads_states(self, columns: Array) -> bool:
        return bool(columns[0, 0] < self.local.lure.states)

    def _split_shares(self) -> list[Array]:
        assert self.shares is not None
        parts = np.split(self.shares, self.ends)
        return [part.reshape(kind.columns.shape) for part, kind in zip(parts, self.links.kinds, strict=True)]

    def _normalised(self, shares: Array) -> Array:
        shares = shares + _LEAST_SHARE * np.bincount(self.columns, shares)[self.columns] + 1e-300
        return shares / np.bincount(self.columns, shares)[self.columns] * (1 - _ROUNDING)

    def _node_sums(self, G: Scaled) -> tuple[Array, list[Array], Array, Array]:
        """The data of M, its blocks with their columns scaled, the scale of each node's rows, and S."""
        links, size, n = self.links, self.layout.size, self.local.lure.states
        gain, into, out = G.channels
        data, terms = links.closed(gain[:, 0]), []
        for kind in links.kinds:
            width = kind.columns.shape[1]
            if self._reads_states(kind.columns):
                terms.append(G.inverse[kind.columns[:, 0] // size, :width, :width].swapaxes(1, 2) @ kind.of(data))
            else:
                terms.append(kind.of(data) * into[kind.columns - n])
        scale = np.zeros((self.layout.nodes, links.rows, links.rows))
        scale[:, :size, :size], scale[links.owners, links.slots, links.slots] = G.R / G.rate, out[:, 0]
        if self.shares is None:
            lengths = [
                np.linalg.norm(T @ scale[kind.target].swapaxes(1, 2), axis=2)
                for kind, T in zip(links.kinds, terms, strict=True)
            ]
            self.shares = self._normalised(np.concatenate([length.ravel() for length in lengths]))
        total = np.zeros((len(scale), links.rows**2))
        for kind, T, share in zip(links.kinds, terms, self._split_shares(), strict=True):
            total += kind.to_targets @ ((T / share[:, :, None]).swapaxes(1, 2) @ T).reshape(len(T), -1)
        return data, terms, scale, scale @ total.reshape(scale.shape) @ scale.swapaxes(1, 2)

    def _priced(self, S: Array, squarings: int) -> Array:
        """price·S^power, with its size kept in a logarithm and cut off. The prices move too."""
        X, logarithm = S, np.zeros(len(S))
        for _ in range(squarings):
            trace = np.einsum("ikk->i", X) + 1e-300
            X, logarithm = X / trace[:, None, None], 2 * (logarithm + np.log(trace))
            X = X @ X
        trace = np.einsum("ikk->i", X) + 1e-300
        excess = np.clip(logarithm + np.log(trace), -50.0, _STEEPEST)
        self.prices = np.clip(self.prices + _PRICE_STEP * np.clip(excess, -1, 1), *_PRICE_RANGE)
        return X * (_FIRST_PRICE * np.exp(self.prices + excess) / trace)[:, None, None]
