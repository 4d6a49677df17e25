"""The claims on the cells of a start box, of a recurrent set and of a witness, and the bounds that they give."""

from dataclasses import dataclass
from threading import Lock

import numpy as np

from loopcert.certificates.cells import Partition
from loopcert.certificates.checker.reach.cell_images import Reach
from loopcert.certificates.checker.reach.following import CellClaim, tree_of
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.certificates.checker.requirements.cores import Core, unbounded
from loopcert.certificates.checker.requirements.model import Model
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.systems.matrices import Array


@dataclass(frozen=True, eq=False)
class Tube:
    """Bounds over time on all trajectories from some cells.

    `own[:, t]` holds step t of the cells that are followed that far. `births[t]` is the latest time at which a cell of
    exactly t steps had the age 0 in the `core`: infinite if one never had, and -∞ if there is no such cell.
    """

    own: Array
    births: Array
    core: Core | None

    @property
    def steps(self) -> int:
        """After this time, every cell is in the core's hands."""
        return len(self.births) - 1

    def at(self, times: Array) -> Array:
        """The ranges at these times. Those of a time after `steps` hold for all later times too."""
        latest = np.concatenate([[-np.inf], np.maximum.accumulate(self.births)])[np.minimum(times, self.steps + 1)]
        nothing = unbounded(len(times), self.own.shape[2])
        later = nothing if self.core is None else self.core.ranges_from(times - latest)
        later = np.where((latest == -np.inf)[:, None], -nothing, later)
        own = np.where((times <= self.steps)[:, None], self.own[:, np.minimum(times, self.steps)], -nothing)
        return hull(own, later)

    def over(self, horizon: float) -> Array:
        """The ranges over all times up to the horizon, as two rows."""
        low, high = self.at(np.arange(int(min(horizon, self.steps + 1)) + 1))
        return np.array([low.min(axis=0), high.max(axis=0)])


def hull(one: Array, other: Array) -> Array:
    """Ranges that hold both."""
    return np.array([np.minimum(one[0], other[0]), np.maximum(one[1], other[1])])


class Followed(CellClaim):
    """Each cell has a positive slack in each of the `claims`. The cells lie in the start box, unless they are those
    `of_core`: then each must be in the core at its rank.

    After `follow`, `tube` and `least_slack` hold for all proved cells, unless something is `broken`. With `inputs`, the
    held entries of p take the values of row t at step t, and those of the last row from then on.
    """

    def __init__(
        self,
        model: Model,
        reach: Reach,
        cells: Partition,
        core: Core | None,
        slack: Slack,
        claims: Array,
        *,
        of_core: bool = False,
        inputs: Array | None = None,
    ) -> None:
        super().__init__(reach, cells, tree_of(cells))
        self.model, self.core, self.slack, self.claims = model, core, slack, claims
        self.of_core, self.inputs = of_core, inputs
        times = max(int(cells.steps.max()), 0) + 1
        self.tube = Tube(-unbounded(times, model.columns), np.full(times, -np.inf), core)
        self.least_slack = np.full(len(slack.first), np.inf)
        self.lock = Lock()

    def watch(self, steps: Array, ranks: Array) -> "_Watch":
        return _Watch(self, steps, ranks)


class _Watch:
    def __init__(self, claim: Followed, steps: Array, ranks: Array) -> None:
        self.claim, self.steps, self.ranks = claim, steps, ranks
        self.own = unbounded(steps[0] + 1, claim.model.columns)
        self.so_far, self.births = claim.slack.initial(len(steps)), np.full(len(steps), np.inf)
        self.seen = -1

    def advance(self, time: int, sets: Zonotopes, going: int) -> Zonotopes:
        claim, count = self.claim, len(sets)
        if claim.inputs is not None:
            sets = _with_inputs(sets, claim.inputs[min(time, len(claim.inputs) - 1)])
        enters = np.flatnonzero(self.ranks[:count] == time)
        if claim.core is not None and len(enters):
            self.births[enters] = time - claim.core.age_of(sets[enters])
        ranges, following = claim.model.step(sets, claim.reach.x, None if claim.of_core else np.full(count, time))
        if time == 0 and not claim.of_core:
            ranges = claim.model.exact.narrowed(ranges, is_start=True)
        self.own[:, time] = ranges[0].min(axis=0), ranges[1].max(axis=0)
        self.so_far[:count] = claim.slack.updated(self.so_far[:count], ranges, np.full(count, time))
        self.seen = time
        return following[:going]

    def _final(self) -> Array:
        return self.claim.slack.final(self.so_far, np.minimum(self.steps, self.seen), self.births, self.claim.core)

    def faults(self) -> dict[str, Array]:
        holds = (self._final()[:, self.claim.claims] > 0).all(axis=1)
        return {"claim": ~holds | (self.claim.of_core & np.isinf(self.births))}

    def accept(self) -> None:
        claim, times = self.claim, self.own.shape[1]
        with claim.lock:
            claim.tube.own[:, :times] = hull(claim.tube.own[:, :times], self.own)
            np.maximum.at(claim.tube.births, self.steps, self.births)
            claim.least_slack = np.minimum(claim.least_slack, self._final().min(axis=0))


def _with_inputs(sets: Zonotopes, values: Array) -> Zonotopes:
    """The same sets with exactly these last entries. The others stay true, as a witness's frame has no shear."""
    center, generators, first = sets.center.copy(), sets.generators.copy(), sets.center.shape[1] - len(values)
    center[:, first:], generators[:, :, first:] = values, 0.0
    return Zonotopes(center, generators)
