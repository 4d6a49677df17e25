"""The controller beside centralised LQR and no control, by simulation from the same states with the same noise."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.reports.plots.style import BLUE, GREY, HUGE, ORANGE, axes, label, log_scale
from loopcert.systems import AnyLoop, Loop, Plant
from loopcert.systems.matrices import Array, Matrix, as_array
from loopcert.systems.simulation import advance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LQR_STATES = 600
"""LQR's Riccati equation is dense, so its time grows with the cube of this."""
_SHOWN_DECAY, _SHOWN_GROWTH = 1e-8, 1e3
"""The axis ends at these multiples of the controller's peak, so that no other curve flattens the controller's."""
_STYLES = {"this controller": (BLUE, "-"), "centralised LQR": (ORANGE, "--"), "no control": (GREY, ":")}

_Step: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]
"""From x and the controller's memory to the next x, u and the next memory, with one sample a row."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """By controller: the root mean square of x and of u at each step, and the mean of Σ xᵀ Q x + uᵀ R u."""

    x: dict[str, Array]
    u: dict[str, Array]
    cost: dict[str, float]


def compare(
    loop: AnyLoop,
    x0: ArrayLike,
    steps: int,
    *,
    Q: Matrix = None,
    R: Matrix = None,
    noise: ArrayLike = 0.0,
    memory: ArrayLike = 0.0,
    about: Array | None = None,
) -> Comparison:
    """Simulate from each row of `x0`. LQR sees the whole state and has no input limit.

    It is left out for a plant that has none or has more than 600 states. A bare Lur'e loop has no plant to compare on.
    With an equilibrium s = (x, memory) to be `about`, states and inputs count from their values there, LQR is that of
    the plant linearised there, and no control holds the input at its value there. Without one, a nonlinear plant is
    linearised at the origin if that is an equilibrium.
    """
    start = np.atleast_2d(as_array("x0", x0))
    lure = loop.lure()
    z0 = np.broadcast_to(memory, (len(start), lure.states - lure.plant_states))
    result = Comparison({}, {}, {})
    x_rest, u_rest = np.zeros(1), np.zeros(1)
    if about is not None:
        x_rest = about[: loop.plant_states]
        u_rest = advance(loop, x_rest[None], about[None, loop.plant_states :])[1][0]
    for name, step in _controllers(loop, Q, R, about, u_rest).items():
        x, z = start, z0
        rng = np.random.default_rng(0)
        sizes, cost = [], 0.0
        with np.errstate(all="ignore"):
            for _ in range(steps):
                following, u, z = step(x, z)
                sizes.append([_root_mean_square(x - x_rest), _root_mean_square(u - u_rest)])
                cost += (_quadratic(x - x_rest, Q) + _quadratic(u - u_rest, R)) / len(x)
                x = following
                if np.any(noise):
                    x = x + np.multiply(noise, rng.standard_normal(x.shape))
        result.x[name], result.u[name] = np.array(sizes).T
        result.cost[name] = float(np.nan_to_num(cost, nan=np.inf, posinf=np.inf))
    return result


def _controllers(loop: AnyLoop, Q: Matrix, R: Matrix, about: Array | None, u_rest: Array) -> dict[str, _Step]:
    steps: dict[str, _Step] = {"this controller": partial(advance, loop)}
    if not isinstance(loop, Loop) or loop.is_continuous:
        return steps
    x_rest = np.zeros(loop.plant_states) if about is None else about[: loop.plant_states]

    def state_feedback(K: Array | None, x: Array, memory: Array) -> tuple[Array, Array, Array]:
        u = u_rest + (np.zeros((len(x), loop.plant.inputs)) if K is None else (x_rest - x) @ K.T)
        return loop.plant.step(x, u), u, memory

    exact = loop.nominal
    if about is None and (isinstance(loop.plant, Plant) or exact.lure().rests_at_origin):
        about = np.zeros(loop.plant_states + loop.controller.memory)
    if loop.plant_states <= MAX_LQR_STATES and about is not None:
        with suppress(InputError):
            plant = exact.linearised_plant(about[: loop.plant_states + loop.controller.memory])
            steps["centralised LQR"] = partial(state_feedback, plant.lqr(Q, R)[0])
    steps["no control"] = partial(state_feedback, None)
    return steps


def _root_mean_square(signal: Array) -> float:
    return np.sqrt(np.mean(signal**2))


def _quadratic(rows: Array, M: Matrix) -> float:
    """Σ vᵀ M v over the rows v. `None` stands for M = I."""
    weighted = rows.T if M is None else M @ rows.T
    return np.sum(rows.T * weighted)


def plot_response(comparison: Comparison, ax: "Axes | None" = None, signal: str = "x") -> "Axes":
    """The size of the states (`"x"`) or of the inputs (`"u"`) over time."""
    if signal not in ("x", "u"):
        raise InputError(f'signal must be "x" or "u", got {signal!r}.')
    ax, curves = axes(ax), getattr(comparison, signal)
    own_peak = np.nanmax(np.minimum(curves["this controller"], HUGE))
    top = np.nanmax([*(curve[0] for curve in curves.values()), own_peak])
    for name, curve in curves.items():
        if (curve > 0).any():
            colour, style = _STYLES[name]
            drawable = np.where((curve > 0) & (curve < HUGE), curve, np.nan)
            ax.plot(drawable, style, color=colour, label=name)
    if 0 < top < HUGE:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, _SHOWN_DECAY * top), min(high, _SHOWN_GROWTH * top))
    if ax.lines:
        log_scale(ax)
    what = "states" if signal == "x" else "inputs"
    return label(ax, "step", f"{what}, root mean square", legend=True)
