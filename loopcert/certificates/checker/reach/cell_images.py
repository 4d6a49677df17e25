"""The reach sets of cells, and where they land, with every rounding error bounded.

Sets are in the coordinates w of a frame. Cells, and the boxes around a basin's sets, are in the tree's coordinates, in
which the whole box is [0, 1] along each axis.
"""

import numpy as np

from loopcert.certificates.cells import Cells
from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.arithmetic.balls import EPS, Ball, down, up
from loopcert.certificates.checker.reach.sampled import Hull, Sampled, advanced, staged
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import SLACK, Step, Zonotopes
from loopcert.systems.matrices import Array

TURN = Ball(np.array(2 * np.pi), np.array(2.0**-50))
"""2π, which is not a float."""
_BATCH_NUMBERS = 400_000
"""A batch's largest arrays have about this many entries, so that they stay near the processor."""
_LEAST_BATCH, _MOST_BATCH = 16, 2048


class Reach:
    """A loop's reach sets from parts of the box {corner + Σ_i t_i edges[i] : 0 ≤ t_i ≤ 1}, which is given over w.

    The box has `x` axes, and the loop has `n` states. A set keeps `kept` of its errors apart.
    """

    def __init__(self, loop: Staged, corner: Ball, edges: Ball, kept: int) -> None:
        self.loop, self.corner, self.edges, self.kept = loop, corner, edges, kept
        self.x, self.n = edges.mid.shape
        widest = max(len(stage.rows.weights) for stage in loop.stages)
        numbers = loop.stages[-1].place.stop * (1 + self.n) + widest * (kept + self.x + self.n) / 4
        if isinstance(loop, Sampled):
            numbers = max(numbers, loop.plant.rates.stages[-1].place.stop * (1 + loop.moving))
        self.batch = int(np.clip(_BATCH_NUMBERS / numbers, _LEAST_BATCH, _MOST_BATCH))

    def start(self, low: Array, high: Array) -> Zonotopes:
        """Sets that hold these cells. Generator i is the cell's extent along axis i."""
        center = Ball.exact((low + high) / 2) @ self.edges + self.corner
        return Zonotopes.of(center, Ball.exact((high - low)[:, :, None] / 2) * self.edges)

    def step(self, sets: Zonotopes) -> Zonotopes:
        """Sets that hold the next states."""
        return advanced(Step(self.loop, sets), self.kept, self.x)


class CellImages(Reach):
    """The reach sets of a basin's cells, whose memory starts at zero. Its core is the unit ball of w."""

    def __init__(self, certificate: Certificate, cells: Cells) -> None:
        x, n = cells.box.shape[1], len(cells.frame)
        origin = certificate.equilibrium[:n]
        loop = staged(certificate.loop, origin, cells.frame)
        self.low, self.width = Ball.exact(cells.box[0]), Ball.exact(cells.box[1]) - Ball.exact(cells.box[0])
        corner = Ball.joined([self.low, Ball.exact(np.zeros(n - x))]) - Ball.exact(origin)
        super().__init__(loop, loop.inverse @ corner, loop.inverse[:, :x].T.scale_rows(self.width), cells.generators)

        self.angles, self.is_uncertain = cells.angles, certificate.loop.is_uncertain
        per_width = Ball.between(down(1 / self.width.high), up(1 / np.maximum(self.width.low, 0.0)))
        self._per_width = per_width
        self._to_tree = Ball.exact(cells.frame[:x]).scale_rows(per_width).T
        self._origin = (Ball.exact(origin[:x]) - self.low) * per_width
        self._turn = TURN * per_width[self.angles]
        self._turn_in_frame = self.loop.inverse[:, self.angles].T * TURN
        self._angle_rows = cells.frame[self.angles]

    def hull(self, sets: Zonotopes) -> Ball:
        """Boxes that hold the plant states of these sets."""
        rows = self._to_tree
        center = Ball.exact(sets.center) @ rows + self._origin
        rounding = sets.radius() @ up(rows.rad + (self.n + 2) * EPS * abs(rows.mid))
        spread = Zonotopes(center.mid, sets.generators @ rows.mid).radius()
        return Ball(center.mid, (spread + rounding + center.rad) * (1 + SLACK))

    def step_with_hull(self, sets: Zonotopes) -> tuple[Zonotopes, Ball | None]:
        """The next sets and, for a flow, boxes that hold the plant's states on the way to them."""
        if not isinstance(self.loop, Sampled):
            return self.step(sets), None
        hull, n = Hull(self.loop, len(sets)), self.loop.states
        following = advanced(Step(self.loop, sets), self.kept, self.x, hull.note)
        return following, (hull.boxes(following) - self.low[:n]) * self._per_width[:n]

    def states(self, boxes: Ball) -> Ball:
        """The same boxes, or their first entries, in the plant's own coordinates."""
        entries = boxes.mid.shape[-1]
        return boxes * self.width[:entries] + self.low[:entries]

    def turned_to_box(self, hull: Ball) -> tuple[Ball, Array]:
        """Boxes moved towards the middle of the user's box by whole turns, and whether each has moved."""
        turns = np.rint((hull.mid[:, self.angles] - 0.5) / self._turn.mid)
        moved = hull[:, self.angles] - Ball.exact(turns) * self._turn
        mid, rad = hull.mid.copy(), hull.rad.copy()
        mid[:, self.angles], rad[:, self.angles] = moved.mid, moved.rad
        return Ball(mid, rad), turns.any(axis=1)

    def turns_to_core(self, centers: Array) -> Array:
        """By how many whole turns the angles of these points are away from the equilibrium's."""
        return np.rint(centers @ self._angle_rows.T / TURN.mid)

    def core_distance(self, sets: Zonotopes) -> Array:
        """A bound on |w| over each set, once it is moved towards the equilibrium by whole turns."""
        center = Ball.exact(sets.center)
        if len(self.angles):
            center = center - Ball.exact(self.turns_to_core(sets.center)) @ self._turn_in_frame
        return greatest_length(center, sets)


def greatest_length(center: Ball, sets: Zonotopes) -> Array:
    """A bound on |w| over each set, with its centre moved to anywhere in `center`."""
    by_box = _length(center.size + sets.radius())
    by_triangles = _length(center.size) + _length(sets.generators).sum(axis=1)
    return up(np.minimum(by_box, by_triangles) * (1 + SLACK))


def _length(vectors: Array) -> Array:
    """Underflow here loses less than `up` adds."""
    return np.sqrt(np.einsum("...n,...n->...", vectors, vectors))
