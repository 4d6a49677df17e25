"""Plain simulation of single states, which gives evidence. It proves nothing."""

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import Cells
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.verify.equilibria import newton
from loopcert.verify.settling import Endings, Target, settle


class Points:
    """Simulations from points of the box, in the tree's coordinates, with the memory at zero.

    Of an uncertain loop they run one real plant: that with these `values` of the constants, or else their middles.
    """

    def __init__(self, certificate: Certificate, cells: Cells, values: Array | None = None) -> None:
        loop, self.origin = certificate.loop, certificate.equilibrium[: len(cells.frame)]
        if isinstance(loop, Loop) and loop.is_uncertain:
            loop = loop.member(loop.ranges.mean(axis=1) if values is None else values, loop.uncertainty.delay[1])
            if (own := newton.followed(loop.lure(), self.origin)) is not None:
                self.origin = own
        self.loop, self.circuit, self.angles = loop, loop.circuit, cells.angles
        self.rate = certificate.rate
        self.x, self.n = cells.box.shape[1], len(cells.frame)
        self.low, self.width = cells.box[0], cells.box[1] - cells.box[0]
        self.to_frame = np.linalg.inv(cells.frame)

    def states(self, points: Array) -> Array:
        """The plant states at these points."""
        return self.low + points * self.width

    def step(self, s: Array) -> Array:
        """The next s, for one a row."""
        return self.loop.step(s)

    def offsets(self, s: Array) -> Array:
        """s less the equilibrium, with angles in [-π, π]."""
        offsets = s - self.origin
        offsets[:, self.angles] -= 2 * np.pi * np.rint(offsets[:, self.angles] / (2 * np.pi))
        return offsets

    def in_frame(self, points: Array) -> Array:
        """The states at these points, as w."""
        return (self._with_memory(points) - self.origin) @ self.to_frame.T

    def endings(self, points: Array, tree: Tree, most_steps: int) -> Endings:
        """Where the simulations go. One has arrived once it is in the core or a proved cell. Angles are wrapped."""
        jacobian = self.circuit.jacobian("next", s=self.origin)
        radius = abs(np.linalg.eigvals(jacobian)).max() if np.isfinite(jacobian).all() else self.rate
        target = Target(self.origin[: self.x], self.width, lambda s: np.isfinite(self._ranks(s, tree)), radius)
        step = self._wrapped_step if len(self.angles) else self.step
        return settle(step, self._with_memory(points), most_steps, target)

    def _wrapped_step(self, s: Array) -> Array:
        return self.origin + self.offsets(self.step(s))

    def _with_memory(self, points: Array) -> Array:
        return np.hstack([self.states(points), np.zeros((len(points), self.n - self.x))])

    def _ranks(self, s: Array, tree: Tree) -> Array:
        """Zero in the core, the rank of the proved cell that holds s, or infinity."""
        is_in_core = np.linalg.norm(self.offsets(s) @ self.to_frame.T, axis=1) < 1
        in_cells = np.inf if self.n > self.x else tree.rank_at(tree_points(s, self.low, self.width, self.angles))
        return np.where(is_in_core, 0.0, in_cells)


def tree_points(x: Array, low: Array, width: Array, angles: Array) -> Array:
    """Plant states in the tree's coordinates. An angle outside the box is turned towards its middle."""
    points = (x - low) / width
    turn, angle = 2 * np.pi / width[angles], points[:, angles]
    points[:, angles] = np.where(abs(angle - 0.5) <= 0.5, angle, angle - turn * np.rint((angle - 0.5) / turn))
    return points
