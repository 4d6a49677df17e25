"""Plain simulation of single states, which guides the search and gives evidence. It proves nothing."""

from dataclasses import dataclass

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import Cells
from loopcert.certificates.checker.tree import Tree
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.verify.equilibria import newton

FAR = 1e6
"""A state this many boxes away has diverged."""
_LOOK_EVERY = 4
"""Looking a state up in the tree costs a few steps of a small loop. Later looks are further apart."""


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The `times` at which states arrived, infinite if they did not, the `ranks` met there, and the last s."""

    times: Array
    ranks: Array
    ends: Array


class Points:
    """Simulations from points of the box, in the tree's coordinates, with the memory at zero.

    Of an uncertain loop they run one real plant: that with these `values` of the constants, or else their middles.
    """

    def __init__(self, certificate: Certificate, cells: Cells, values: Array | None = None) -> None:
        loop, self.origin = certificate.loop, certificate.equilibrium[: len(cells.frame)]
        if isinstance(loop, Loop) and loop.is_uncertain:
            loop = loop.member(loop.ranges.mean(axis=1) if values is None else values, loop.uncertainty.delay[1])
            own = newton.solve(loop.lure(), self.origin[None])[0]
            self.origin = own if np.isfinite(own).all() else self.origin
        self.circuit, self.angles = loop.circuit, cells.angles
        self.x, self.n = cells.box.shape[1], len(cells.frame)
        self.low, self.width = cells.box[0], cells.box[1] - cells.box[0]
        self.to_frame = np.linalg.inv(cells.frame)

    def states(self, points: Array) -> Array:
        """The plant states at these points."""
        return self.low + points * self.width

    def step(self, s: Array) -> Array:
        """The next s, for one a row."""
        return self.circuit.evaluate(s=s)["next"]

    def offsets(self, s: Array) -> Array:
        """s less the equilibrium, with angles in [-π, π]."""
        offsets = s - self.origin
        offsets[:, self.angles] -= 2 * np.pi * np.rint(offsets[:, self.angles] / (2 * np.pi))
        return offsets

    def arrivals(self, points: Array, tree: Tree, horizon: int) -> Arrivals:
        """Simulate until each state is in the core or a proved cell, has diverged, or `horizon` steps are over."""
        s = np.hstack([self.states(points), np.zeros((len(points), self.n - self.x))])
        times, ends, going, time = np.full(len(s), np.inf), s.copy(), np.arange(len(s)), 0
        ranks = np.zeros(len(s))
        while len(going) and time < horizon:
            stride = max(_LOOK_EVERY, time // _LOOK_EVERY)
            for _ in range(stride):
                s = self.step(s)
            time += stride
            ends[going], places = s, tree_points(s[:, : self.x], self.low, self.width, self.angles)
            has_arrived = np.linalg.norm(self.offsets(s) @ self.to_frame.T, axis=1) < 1
            if self.n == self.x:
                ranks[going] = np.where(has_arrived, 0, tree.rank_at(places))
                has_arrived = np.isfinite(ranks[going])
            times[going[has_arrived]] = time
            goes_on = ~has_arrived & (abs(places).max(axis=1) < FAR)
            s, going = s[goes_on], going[goes_on]
        return Arrivals(times, ranks, ends)


def tree_points(x: Array, low: Array, width: Array, angles: Array) -> Array:
    """Plant states in the tree's coordinates. An angle outside the box is turned towards its middle."""
    points = (x - low) / width
    turn, angle = 2 * np.pi / width[angles], points[:, angles]
    points[:, angles] = np.where(abs(angle - 0.5) <= 0.5, angle, angle - turn * np.rint((angle - 0.5) / turn))
    return points
