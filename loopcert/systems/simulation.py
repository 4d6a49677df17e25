"""Batched simulation by the controller's own equations, not by the Lur'e form that analysis uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.equations.plant import warn_of_breakdown
from loopcert.systems.integration import PRECISE, adaptive_path
from loopcert.systems.linear_model import as_period
from loopcert.systems.loops import AnyLoop, Loop, controller_states
from loopcert.systems.matrices import Array, as_array, as_vector

Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`x` and `memory` have shape (steps + 1, batch, ·) and `u` has (steps, batch, ·).

    The memory at time t is z(t-1). For a bare Lur'e loop, u is z. A single initial state gives no batch axis.
    """

    x: Array
    u: Array
    memory: Array


def advance(loop: AnyLoop, x: Array, memory: Array) -> tuple[Array, Array, Array]:
    """x(t+1), u(t) and the next memory, with one sample a row and no noise."""
    if not isinstance(loop, Loop):
        s = np.hstack([x, memory])
        following = loop.step(s)
        _, z = loop.evaluate(s)
        return following[:, : loop.plant_states], z, following[:, loop.plant_states :]
    if loop.is_continuous and loop.step_time:
        return _advance_continuously(loop, loop.step_time, x, memory)
    u, memory = loop.decide(x, memory)
    return loop.plant.step(x, u), u, memory


def _advance_continuously(loop: Loop, dt: float, x: Array, memory: Array) -> tuple[Array, Array, Array]:
    """The same under continuous feedback, over the time `dt`."""

    def rate(states: Array, _: Array) -> Array:
        return loop.closed_field.evaluate(s=states)["next"]

    (following,), fastest = adaptive_path(rate, x, np.array([dt]), PRECISE)
    warn_of_breakdown(loop.state_names or (), fastest)
    return following, *loop.decide(x, memory)


def simulate(
    loop: AnyLoop,
    x0: ArrayLike,
    steps: int,
    *,
    memory: ArrayLike = 0.0,
    noise: float = 0.0,
    seed: Seed = None,
    dt: float | None = None,
) -> Trajectory:
    """Run the loop from one state, or from each row of `x0`, with Gaussian noise of standard deviation `noise` on x.

    `memory` is the controller's initial memory, one for all samples or one a row. A sample that diverges ends in
    infinities or NaN without a warning. A flow is integrated to about ten digits; if it is too stiff for that, or
    escapes within a period, a warning names the state. Under continuous feedback, `dt` is the time between two rows.
    """
    step = partial(advance, loop)
    if isinstance(loop, Loop) and loop.is_continuous:
        if dt is None:
            raise InputError("Under continuous feedback the loop has no steps; give dt, the time between two rows.")
        step = partial(_advance_continuously, loop, as_period(dt))
    elif dt is not None:
        raise InputError("dt is for continuous feedback; this loop has steps of its own, so leave it out.")
    start = as_array("x0", x0)
    if start.ndim not in (1, 2) or start.shape[-1] != loop.plant_states:
        raise InputError(
            f"x0 must have shape ({loop.plant_states},) or (batch, {loop.plant_states}), got {start.shape}."
        )
    if steps < 1 or not 0 <= noise < np.inf:
        raise InputError(f"steps must be positive and noise nonnegative, got {steps=} and {noise=}.")
    x = np.atleast_2d(start)
    size = controller_states(loop)
    z = as_array("memory", memory)
    if z.shape != (len(x), size):
        z = np.tile(as_vector("memory", z, size), (len(x), 1))
    rng = np.random.default_rng(seed)
    xs, us, zs = [x], [], [z]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            x, u, z = step(x, z)
            if noise:
                x = x + noise * rng.standard_normal(x.shape)
            xs.append(x)
            us.append(u)
            zs.append(z)
    run = Trajectory(np.array(xs), np.array(us), np.array(zs))
    if start.ndim == 1:
        return Trajectory(run.x[:, 0], run.u[:, 0], run.memory[:, 0])
    return run
