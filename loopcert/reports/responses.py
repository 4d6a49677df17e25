"""The controller beside centralised LQR and no control, by simulation from the same states with the same noise."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.reports.style import BLUE, GREY, ORANGE, axes, label
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array, Matrix, as_array
from loopcert.systems.simulation import advance

MAX_LQR_STATES = 600
_STYLES = {"this controller": (BLUE, "-"), "centralised LQR": (ORANGE, "--"), "no control": (GREY, ":")}


@dataclass(frozen=True, eq=False)
class Comparison:
    """By controller: the root mean square of x and of u at each step, and the mean of Σ xᵀ Q x + uᵀ R u."""

    x: dict[str, Array]
    u: dict[str, Array]
    cost: dict[str, float]


def compare(
    loop: AnyLoop, x0: Any, steps: int, *, Q: Matrix = None, R: Matrix = None, noise: Any = 0.0, memory: Any = 0.0
) -> Comparison:
    """Simulate from each row of `x0`. LQR sees the whole state and has no input limit.

    It is left out for a plant that has none or has more than 600 states. A bare Lur'e loop has no plant to compare on.
    """
    start, lure = np.atleast_2d(as_array("x0", x0)), loop.lure()
    gains: dict[str, Any] = {"this controller": None}
    if isinstance(loop, Loop):
        with suppress(InputError):
            gains |= {"centralised LQR": loop.plant.lqr(Q, R)[0]} if loop.plant_states <= MAX_LQR_STATES else {}
        gains["no control"] = 0
    result = Comparison({}, {}, {})
    for name, K in gains.items():
        x, z = start, np.broadcast_to(memory, (len(start), lure.states - lure.plant_states))
        rng, sizes, cost = np.random.default_rng(0), [], 0.0
        with np.errstate(all="ignore"):
            for _ in range(steps):
                if isinstance(loop, Loop) and K is not None:
                    u = -x @ K.T if np.ndim(K) else np.zeros((len(x), loop.plant.inputs))
                    following = (loop.plant.A @ x.T + loop.plant.B @ u.T).T
                else:
                    following, u, z = advance(loop, x, z)
                sizes.append([np.sqrt(np.mean(signal**2)) for signal in (x, u)])
                cost += sum(np.sum(v.T * (v.T if M is None else M @ v.T)) for v, M in ((x, Q), (u, R))) / len(x)
                x = following + noise * rng.standard_normal(x.shape) if np.any(noise) else following
        result.x[name], result.u[name] = np.array(sizes).T
        result.cost[name] = float(np.nan_to_num(cost, nan=np.inf, posinf=np.inf))
    return result


def plot_response(comparison: Comparison, ax: Any = None, signal: str = "x") -> Any:
    """The size of the states (`"x"`) or of the inputs (`"u"`) over time."""
    if signal not in ("x", "u"):
        raise InputError(f'signal must be "x" or "u", got {signal!r}.')
    ax, curves = axes(ax), getattr(comparison, signal)
    top = np.nanmax([curve[0] for curve in curves.values()] + [np.nanmax(np.minimum(curves["this controller"], 1e100))])
    for name, curve in curves.items():
        if (curve > 0).any():
            ax.semilogy(
                np.where((curve > 0) & (curve < 1e100), curve, np.nan),
                _STYLES[name][1],
                color=_STYLES[name][0],
                label=name,
            )
    if 0 < top < 1e100:
        ax.set_ylim(max(ax.get_ylim()[0], 1e-8 * top), min(ax.get_ylim()[1], 1e3 * top))
    return label(ax, "step", f"{'states' if signal == 'x' else 'inputs'}, root mean square", legend=True)
