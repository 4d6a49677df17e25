"""Descent on the checker's local test. The process group works out each node's part, and this adds the parts up."""

import numpy as np

from loopcert.certificates.certificate import Local
from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import Objective
from loopcert.verify.engines.dense.riccati import spread_of
from loopcert.verify.engines.local.node_barrier import Point
from loopcert.verify.engines.local.process_group import Member, ProcessGroup
from loopcert.verify.engines.network.layout import Layout, Scaled
from loopcert.verify.engines.network.node_descent import Gradient, NodeDescent
from loopcert.verify.theorem.bounds import Boxes
from loopcert.verify.theorem.centred_loop import CentredLoop

_POWER_LENGTH = 0.35
"""The power times the length of a step, so that one step changes the barrier by about this exponent."""
_SQUARINGS = (2, 9)
"""The least and the most, for powers from 4 to 512."""
_MOST_BLAMED = 1000


class LocalDescent(NodeDescent):
    """R keeps the plant's state apart from the memory, so that a link that reads only x has no other columns.

    The members of the `group` must be connected to this loop.
    """

    solver = "sharing"
    pace = 0.6
    is_exact = True

    def __init__(
        self,
        centred: CentredLoop,
        layout: Layout,
        objective: Objective,
        boxes: Boxes | None,
        P: Array,
        u: Array,
        margin: float,
        group: ProcessGroup,
        warm: Local | None,
    ) -> None:
        R = self.root_of(P) if warm is None else np.linalg.inv(warm.axes)
        R[:, : layout.own, layout.own :] = 0
        super().__init__(centred, layout, objective, boxes, R, u, margin)
        self.group, self.norms = group, np.full(layout.nodes, np.inf)
        """Each node's norm, at the point where the worst of them was least."""
        G = self.settled()[0]
        self.totals: Array = np.sum(group.ask(Member.start, _point(G), warm and warm.shares), axis=0)

    def root_of(self, P: Array) -> Array:
        """Lower triangular."""
        return np.ascontiguousarray(np.linalg.cholesky(P[:, ::-1, ::-1]).swapaxes(1, 2)[:, ::-1, ::-1])

    def allowed(self, by_X: Array) -> Array:
        """The test depends on the axes, so they turn too."""
        by_X[:, : self.layout.own, self.layout.own :] = 0
        return by_X

    def gradient(self, G: Scaled, barrier: float, length: float, level: float) -> Gradient:
        """The shares move too."""
        squarings = int(np.clip(np.rint(np.log2(_POWER_LENGTH / length)), *_SQUARINGS))
        answers = self.group.ask(Member.gradient, _point(G), self.totals, squarings, level)
        sums = (sum(terms[1:], terms[0]) for terms in zip(*answers, strict=True))
        by_X, out, into, by_gain, excess, self.totals = sums
        by_spread, owners = (out + into) / (2 * spread_of(G.sector)), self.group.member.tests.links.owners
        return Gradient(by_X, out - into, by_gain, by_spread, (excess[:, None, None], excess[owners]))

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
        """The axes, and the process group's shares."""
        first, *others = self.group.ask(Member.proof, self.totals)
        axes = G.inverse.copy()
        axes[:, : self.layout.own, self.layout.own :] = 0
        return Local(axes, first[0], sum((shares for _, shares in others), first[1]))


def _point(G: Scaled) -> Point:
    gain, into, out = (column[:, 0] for column in G.channels)
    return Point(G.R / G.rate, G.inverse, gain, into, out)
