"""Descent on the checker's local test. The process group works out each node's part, and this adds the parts up."""

from dataclasses import dataclass

import numpy as np

from loopcert.certificates.certificate import Local
from loopcert.systems.matrices import Array
from loopcert.verify.engines.dense.riccati import spread_of
from loopcert.verify.engines.local.node_barrier import Point
from loopcert.verify.engines.local.process_group import Member, ProcessGroup
from loopcert.verify.engines.network.layout import Scaled
from loopcert.verify.engines.network.node_descent import Gradient, NodeDescent

_POWER_LENGTH = 0.35
"""The power times the length of a step, so that one step changes the barrier by about this exponent."""
_SQUARINGS = (2, 9)
"""The least and the most, for powers from 4 to 512."""
_MOST_BLAMED = 1000


@dataclass(eq=False)
class LocalDescent(NodeDescent):
    """R keeps the plant's state apart from the memory, so that a link that reads only x has no other columns."""

    group: ProcessGroup
    """Its members must be connected to this loop."""
    warm: Local | None
    solver = "sharing"
    pace = 0.6
    is_exact = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.norms = np.full(self.layout.nodes, np.inf)
        """Each node's norm, at the point where the worst of them was least."""
        point = _point(self.settled()[0])
        self.totals: Array = np.sum(self.group.ask(Member.start, point, self.warm and self.warm.shares), axis=0)

    def first_root(self) -> Array:
        """From the axes of a warm start, if there is one."""
        return self.allowed(super().first_root() if self.warm is None else np.linalg.inv(self.warm.axes))

    def root_of(self, P: Array) -> Array:
        """Lower triangular."""
        return np.ascontiguousarray(np.linalg.cholesky(P[:, ::-1, ::-1]).swapaxes(1, 2)[:, ::-1, ::-1])

    def allowed(self, by_X: Array) -> Array:
        """The test depends on the axes, so they turn too."""
        by_X[:, : self.layout.own, self.layout.own :] = 0
        return by_X

    def gradient(self, G: Scaled, barrier: float, length: float, level: float) -> Gradient:
        """The sum over the processes. The weights γ take their own step on the way."""
        squarings = int(np.clip(np.rint(np.log2(_POWER_LENGTH / length)), *_SQUARINGS))
        first, *others = self.group.ask(Member.gradient, _point(G), self.totals, squarings, level)
        total = sum(others, first)
        self.totals = total.totals
        by_u = total.by_out - total.by_into
        by_spread = (total.by_out + total.by_into) / (2 * spread_of(G.sector))
        neuron_excess = total.excess[self.group.member.links.owners]
        return Gradient(total.by_X, by_u, total.by_gain, by_spread, total.excess[:, None, None], neuron_excess)

    def norm(self, G: Scaled, tolerance: float) -> float:
        """The worst node's, which is exact."""
        norms = np.sum(self.group.ask(Member.norms, _point(G), self.totals), axis=0)
        if norms.max() <= self.norms.max():
            self.norms = norms
        return float(norms.max())

    def blamed(self) -> tuple[int, ...]:
        """Those that failed their own test when the search came nearest."""
        count = np.clip(np.count_nonzero(self.norms >= 1), 1, _MOST_BLAMED)
        return tuple(np.argsort(-self.norms, kind="stable")[:count].tolist())

    def local_proof(self, G: Scaled) -> Local:
        """The axes, and the weights γ that the processes have agreed on."""
        first, *others = self.group.ask(Member.weights, self.totals)
        return Local(self.allowed(G.inverse.copy()), self.group.member.links.owners, sum(others, first))


def _point(G: Scaled) -> Point:
    gain, into, out = (column[:, 0] for column in G.channels)
    return Point(G.R / G.rate, G.inverse, gain, into, out)
