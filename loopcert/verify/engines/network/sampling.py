"""A barrier on ‖G‖ itself, for a proof that the checker factorises.

The barrier -log det(I - Gᵀ G) has the gradient 2 E[y vᵀ] in G, for Gaussian (y, v) with precision [I -G; -Gᵀ I]. A few
chains sample that law by y ← G v + noise and v ← Gᵀ y + noise, so nothing is factorised. Where ‖G‖ passes one the
chains grow, and push back on those nodes alone; the start need not be feasible.
"""

import numpy as np

from loopcert.systems.matrices import Array
from loopcert.verify.engines.dense.riccati import spread_of
from loopcert.verify.engines.network.layout import Scaled
from loopcert.verify.engines.network.node_descent import Gradient, NodeDescent
from loopcert.verify.instability import leading_nodes

_CHAINS = 6
_OVERRELAXATION = 0.8
_ENERGY = 25.0
"""The most that a node's chains may hold, times barrier and margin, at first."""
_CEILING_RISE, _CEILING_FALL, _HIGHEST_CEILING = 1.04, 0.995, 1000.0
"""The factors on that limit when a chain is cut back and when it is not. It rises if one step in nine cuts."""
_STUCK_CEILING = 100
"""A node whose energy limit rose by this factor keeps pushing ‖G‖ past one."""


class Sampler(NodeDescent):
    """Stochastic descent from the blocks of P."""

    solver = "sampling"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rng = np.random.default_rng(0)
        self.y, self.v = self.rng.standard_normal((2, self.centred.rows, _CHAINS))
        self.ceiling = np.ones(len(self.v))
        """A factor on each row's energy limit. It rises where the chains keep being cut back."""
        self.direction = self.v[:, 0]

    def norm(self, G: Scaled, tolerance: float) -> float:
        norm, self.direction = G.norm(self.v.sum(axis=1), tolerance)
        return norm

    def blamed(self) -> tuple[int, ...]:
        """Those of the worst direction, and those whose chains keep growing."""
        layout = self.layout
        energies = (self.direction[: layout.lure.states].reshape(layout.nodes, -1) ** 2).sum(axis=1)
        ceiling = self.ceiling[: layout.lure.states : layout.size]
        stuck = np.argsort(-ceiling, kind="stable")[: np.count_nonzero(ceiling > _STUCK_CEILING)]
        return tuple(dict.fromkeys([*leading_nodes(energies), *stuck.tolist()]))

    def gradient(self, G: Scaled, barrier: float, length: float, level: float) -> Gradient:
        """From one sweep of the chains."""
        energy = _ENERGY / (barrier * self.margin)
        n, shape = self.centred.lure.states, (*G.R.shape[:2], _CHAINS)
        Gv, h = G.forward(self.v)
        self.y = y = self._resampled(self.y, Gv, level, energy)
        Gy, by_z = G.backward(y)
        v, weight = self.v, 2 / (_CHAINS * level)
        self.v = self._resampled(v, Gy, level, energy)
        by_X = y[:n].reshape(shape) @ Gv[:n].reshape(shape).swapaxes(1, 2)
        by_X -= Gy[:n].reshape(shape) @ v[:n].reshape(shape).swapaxes(1, 2)
        out = weight * _row_dots(y[n:], Gv[n:])
        into = weight * _row_dots(v[n:], Gy[n:])
        by_gain = weight * _row_dots(h, by_z)
        return Gradient(weight * by_X, out - into, by_gain, (out + into) / (2 * spread_of(G.sector)))

    def _resampled(self, old: Array, image: Array, level: float, energy: float) -> Array:
        """An overrelaxed Gibbs step. Only second moments matter, so the noise is uniform."""
        new = self.rng.random(old.shape)
        new -= 0.5
        new *= np.sqrt(12 * (1 - _OVERRELAXATION**2))
        new += (1 + _OVERRELAXATION) / level * image
        new -= _OVERRELAXATION * old
        n = self.centred.lure.states
        size = _row_dots(new, new) / (_CHAINS * energy)
        size[:n] = np.repeat(size[:n].reshape(self.layout.nodes, -1).sum(axis=1), self.layout.size)
        size /= self.ceiling
        self.ceiling = np.clip(self.ceiling * np.where(size > 1, _CEILING_RISE, _CEILING_FALL), 1.0, _HIGHEST_CEILING)
        if len(large := np.flatnonzero(size > 1)):
            new[large] /= np.sqrt(size[large, None])
        return new


def _row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ik,ik->i", left, right)
