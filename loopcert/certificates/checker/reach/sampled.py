"""One step of a loop whose plant is a flow: the controller at a sample, and then the validated period."""

from dataclasses import dataclass, fields

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import EPS, Ball, down, up
from loopcert.certificates.checker.reach.integration import Integrator, OnSweep, Sweep, extent, padded
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import SLACK, Step, Zonotopes, reduced
from loopcert.systems import AnyLoop
from loopcert.systems.flow import SampledLoop
from loopcert.systems.matrices import Array


@dataclass(frozen=True, eq=False)
class Sampled(Staged):
    """A loop whose stages are those of one sample, and lead to y = (x, what is held, the rest of the next state).

    y is counted from `offset` in `units`. The `plant` moves its first entries, and `back` leads from y to w.
    """

    plant: Integrator
    offset: Array
    units: Array
    back: Ball

    @classmethod
    def of_loop(cls, loop: SampledLoop, origin: Array, frame: Array) -> "Sampled":
        """Raises `LinAlgError` if the frame cannot be proved invertible."""
        n, moving = loop.flow.states, loop.moving
        spans = np.linalg.norm(frame, axis=1)
        with np.errstate(all="ignore"):
            held = abs(loop.sampler.evaluate(s=origin[None])["next"][0, n:moving])
            held += np.linalg.norm(loop.sampler.jacobian("next", s=origin)[n:moving] @ frame, axis=1)
        units = np.insert(spans, n, np.where((held > 0) & (held < np.inf), held, 1.0))
        offset = np.insert(origin, n, np.zeros(moving - n))
        sampler = Staged.of(loop.sampler, origin, frame, (offset, np.diag(units)))
        rates = Staged.of(loop.flow.field, offset[:moving], np.diag(units[:moving]), (np.zeros(n), np.diag(units[:n])))
        to_state = np.delete(np.diag(units), np.arange(n, moving), axis=0)
        back = (sampler.inverse @ Ball.exact(to_state)).T
        plant = Integrator(rates, loop.flow.period, abs(back.mid[:n]))
        own = {field.name: getattr(sampler, field.name) for field in fields(Staged)}
        return cls(**own, plant=plant, offset=offset, units=units, back=back)

    @property
    def states(self) -> int:
        """The length of x."""
        return self.plant.states

    @property
    def moving(self) -> int:
        """The length of x and of what is held, together."""
        return len(self.plant.rates.inverse.mid)

    def sample(self, step: Step) -> Zonotopes:
        """The sets over y. None of the step's own generators is boxed, as that would part x from u."""
        return step.image(len(self.units), step.sets.generators.shape[1])

    def period_from(
        self, sampled: Zonotopes, kept: int, tracked: int, on_sweep: OnSweep | None = None, *, finely: bool = False
    ) -> Zonotopes:
        """The next sets over w. Unless a set `is_lost`, `on_sweep` has been told of all its substeps."""
        y = np.concatenate([sampled.center[:, None], sampled.generators], axis=1)
        x = self.plant.over_period(y[..., : self.moving], on_sweep, finely=finely)
        y = padded(y, x.shape[1])
        y[..., : self.states] = x
        rounding = extent(y) @ up(self.back.rad + (y.shape[2] + 2) * EPS * abs(self.back.mid))
        w = y @ self.back.mid
        return Zonotopes(w[:, 0], reduced(w[:, 1:], rounding, kept, tracked))


def staged(loop: AnyLoop, origin: Array, frame: Array) -> Staged:
    """The loop laid out for reach sets: with its flow, if it has one."""
    if loop.sampled is not None:
        return Sampled.of_loop(loop.sampled, origin, frame)
    assert not loop.is_approximated
    return Staged.of(loop.circuit, origin, frame)


def advanced(step: Step, kept: int, tracked: int, on_sweep: OnSweep | None = None) -> Zonotopes:
    """The image of a step, as `Step.image` gives it, through the plant's flow if the loop has one."""
    if not isinstance(step.loop, Sampled):
        return step.image(kept, tracked)
    return step.loop.period_from(step.loop.sample(step), kept, tracked, on_sweep)


class Hull:
    """Boxes around the plant's states during a period, gathered from the sweeps of one batch.

    At each time, the distances of a state from its values at the period's two ends sum to at most its `travel`.
    """

    def __init__(self, loop: Sampled, sets: int) -> None:
        self.loop, self.low = loop, np.full((sets, loop.states), np.inf)
        self.high, self.travel = -self.low, np.zeros(self.low.shape)

    def note(self, sweep: Sweep) -> None:
        """Add one substep."""
        n, sets = self.loop.states, sweep.sets
        travel = (extent(sweep.end - sweep.start) + 3 * sweep.stray)[:, :n] * self.loop.units[:n]
        self.travel[sets] = (self.travel[sets] + travel) * (1 + SLACK)
        for rows in (sweep.start[..., :n], sweep.end[..., :n]):
            radius = (extent(rows[:, 1:]) + sweep.stray[:, :n]) * (1 + SLACK)
            self.low[sets] = np.minimum(self.low[sets], down(rows[:, 0] - radius))
            self.high[sets] = np.maximum(self.high[sets], up(rows[:, 0] + radius))

    def boxes(self, following: Zonotopes) -> Ball:
        """In the plant's own coordinates. They are NaN for a set that was lost on the way to `following`."""
        n = self.loop.states
        inside = Ball.between(np.where(is_lost(following)[:, None], np.nan, self.low), self.high)
        return inside * Ball.exact(self.loop.units[:n]) + Ball.exact(self.loop.offset[:n])


def is_lost(sets: Zonotopes) -> Array:
    """Whether each set bounds nothing."""
    return ~np.isfinite(sets.center + sets.radius()).all(axis=1)
