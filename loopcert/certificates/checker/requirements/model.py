"""A driven loop laid out for reach sets, which bounds its states, its inputs and the margins of its comparisons."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.reach.cell_images import Reach
from loopcert.certificates.checker.reach.sampled import Sampled
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import WatchedStep, Zonotopes
from loopcert.certificates.checker.requirements.between import Between
from loopcert.certificates.checker.requirements.exact import ExactRanges
from loopcert.certificates.requirements import Coordinates
from loopcert.systems.flow import SampledLoop
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop
from loopcert.systems.uncertainty import middle_and_radius


class Model:
    """The loop over (w, v), where v stands for the first entries of p, which are held within the box `held`.

    An entry with a width is middle + radius·v, so that v is in [-1, 1]. One without is v itself. The other entries of p
    are disturbances. As the frame is block triangular, a step leaves v exactly as it is.

    Bounds come as `ranges`, of shape (2, sets, columns): the lower and upper ends of the requirements' `columns`.
    """

    def __init__(self, driven: DrivenLoop, coordinates: Coordinates, held: Array) -> None:
        self.driven, self.states, self.kept = driven, driven.states, coordinates.generators
        has_width = held[0] < held[1]
        middles, radii = np.array([middle_and_radius(*ends) for ends in held.T.tolist()]).reshape(-1, 2).T
        self.held = np.where(has_width, [[-1.0], [1.0]], held)
        """The box of v."""
        self.origin = np.concatenate([coordinates.origin, np.where(has_width, middles, 0.0)])
        self.frame = np.diag(np.concatenate([np.zeros(self.states), np.where(has_width, radii, 1.0)]))
        self.frame[: self.states, : self.states + coordinates.shear.shape[1]] = np.hstack(
            [coordinates.frame, coordinates.shear]
        )
        self.observer = Staged.of(driven.closed(len(has_width), "margins"), self.origin, self.frame)
        circuit, self._between = driven.closed(len(has_width), "signals"), None
        self.loop: Staged
        if driven.flow is None:
            self.loop = Staged.of(circuit, self.origin, self.frame)
        else:
            self.loop = loop = Sampled.of_loop(SampledLoop(circuit, driven.flow), self.origin, self.frame)
            self._between = Staged.of(driven.observer(), loop.offset[: loop.moving], np.diag(loop.units[: loop.moving]))
        self.exact, self.columns = ExactRanges(driven), driven.requirements.columns.total

    def from_box(self, box: Array) -> Reach:
        """The reach sets from a box over s and the held entries of p. Its axes are those of `free_axes`."""
        low, axes = Ball.exact(box[0]), free_axes(box)
        edges = self.loop.inverse[:, axes].T.scale_rows((Ball.exact(box[1]) - low)[axes])
        return Reach(self.loop, self.loop.inverse @ (low - Ball.exact(self.origin)), edges, self.kept)

    def from_core(self, radius: Array) -> Reach:
        """The reach sets from the box |w_i| ≤ radius_i, with v anywhere in its own box."""
        low, high = np.hstack([[-radius, radius], self.held])
        return Reach(self.loop, Ball.exact(low), Ball.exact(np.diag(high - low)), self.kept)  # Each width is exact.

    def step(self, sets: Zonotopes, tracked: int, times: Array | None = None) -> tuple[Array, Zonotopes]:
        """The ranges over these sets, and sets that hold the next states. A range that is not known is infinite.

        The sets of a core have no `times`, as they stand for any. A flow's whole period then counts for each window.
        """
        return self.taken(WatchedStep(self.loop, sets), tracked, times)

    def taken(self, step: WatchedStep, tracked: int, times: Array | None) -> tuple[Array, Zonotopes]:
        """The same, for a step of this loop that is set up already."""
        if not isinstance(self.loop, Sampled) or self._between is None:
            following = step.image(self.kept, tracked)
            return self._at_sample(step), following
        sampled = self.loop.sample(step)
        at_sample = self._at_sample(step)
        between = Between(self.driven, self._between, at_sample, self.driven.requirements.windows(times, len(sampled)))
        following = self.loop.period_from(
            sampled, self.kept, tracked, between.note, finely=self.driven.has_curved_margins
        )
        return np.concatenate([at_sample, between.ranges(following)], axis=2), following

    def _at_sample(self, step: WatchedStep) -> Array:
        parts = [step.ranges()]
        if len(self.observer.watched.weights):
            observed = WatchedStep(self.observer, step.sets)
            for _ in observed.forward():
                pass
            parts.append(observed.ranges())
        low, high = np.concatenate(parts, axis=2)
        is_known = np.isfinite(low) & np.isfinite(high)
        ranges = np.array([np.where(is_known, low, -np.inf), np.where(is_known, high, np.inf)])
        return self.exact.narrowed(ranges)


def free_axes(box: Array) -> Array:
    """The entries along which a box has a width. A single point has its first entry as its one axis."""
    axes = np.flatnonzero(box[0] < box[1])
    return axes if len(axes) else np.arange(1)
