"""Figures of one certificate or one unstable mode. Each takes matplotlib axes, or makes some, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.reports.style import BLUE, GREEN, GREY, RED, axes, certificate_of, label, state_name
from loopcert.systems import LureLoop
from loopcert.systems.matrices import Array
from loopcert.verify import Region, Result
from loopcert.verify.evidence import Settling

_MOST_BARS = 200


def _paths(lure: LureLoop, s: Array, steps: int, states: Sequence[int]) -> Array:
    """These states by step and sample. Only they are kept, so a large loop needs little memory."""
    path = [s[:, states]]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            s = lure.step(s)
            path.append(s[:, states])
    return np.clip(np.array(path), -1e100, 1e100)


def _outline(region: Region, count: int) -> Array:
    angles = np.linspace(0, 2 * np.pi, count + 1) + 0.2
    points = (
        np.stack([np.cos(angles), np.sin(angles)], axis=1) if len(region.center) == 2 else np.array([[1.0], [-1.0]])
    )
    return region.center + points if region.is_global else region.from_unit_ball(points)


def plot_region(source: Result | Certificate, ax: Any = None, states: Sequence[int] | None = None) -> Any:
    """The region's cut along two states, with trajectories from its boundary and from the nearest that escape.

    By default the states are those of the node with the least room. A single state is drawn against time.
    """
    certificate, ax = certificate_of(source), axes(ax)
    region, lure = Region.of(certificate), certificate.loop.lure()
    if states is None:
        first = min(
            int(region.node_radii().argmin()) * (lure.plant_states // lure.nodes), max(lure.plant_states - 2, 0)
        )
        states = range(first, min(first + 2, lure.plant_states))
    if len(states := list(states)) > 2:
        raise InputError(f"A figure shows one or two states, got {len(states)}.")
    cut, is_large = region.slice(states), lure.states > 2000

    def starts(points: Array) -> Array:
        s = np.tile(np.append(region.center, certificate.memory), (len(points), 1))
        s[:, states] = points
        return s

    edge, escaping = _outline(cut, 6 if is_large else 12), np.zeros((0, len(states)))
    with np.errstate(all="ignore"):
        settles = Settling(certificate)
        for factor in () if region.is_global else (2, 5, 30) if is_large else (1.2, 1.5, 2, 3, 5, 8, 15, 30):
            ring = cut.center + factor * (edge - cut.center)
            if len(escaping := ring[~settles(starts(ring)[:, : lure.plant_states])][:6]):
                break
    steps = 30 if is_large else int(np.clip(10 * settles.blocks, 60, 600))
    kinds = (edge, GREEN, "-", "converges"), (escaping, RED, "--", "does not converge")
    for points, colour, style, name in (kind for kind in kinds if len(kind[0])):
        path = _paths(lure, starts(points), steps, states)
        across = path[..., 0] if len(states) == 2 else np.tile(np.arange(steps + 1)[:, None], len(points))
        ax.plot(across, path[..., -1], style, color=colour, linewidth=0.8)[0].set_label(name)
        ax.plot(across[0], path[0, :, -1], "o", color=colour, markersize=3)
    outline = _outline(cut, 200)
    shown = np.vstack([outline, escaping])
    if not region.is_global and len(states) == 1:
        ax.axhspan(outline.min(), outline.max(), color=BLUE, alpha=0.2, label="certified")
    elif not region.is_global:
        ax.fill(*outline.T, facecolor=BLUE + "33", edgecolor=BLUE, label="certified")
    reach = 1.35 * abs(shown - cut.center).max(axis=0)
    ax.set_ylim(cut.center[-1] - reach[-1], cut.center[-1] + reach[-1])
    if len(states) == 2:
        ax.set_xlim(cut.center[0] - reach[0], cut.center[0] + reach[0])
    names = ["step", *(state_name(certificate.loop, index) for index in states)]
    return label(ax, names[-2], names[-1], legend=True)


def _intervals(ax: Any, interval: Array, colour: str, name: str, width: float = 0.8) -> None:
    """One bar a neuron; past a few hundred, one for the hull of each run of neurons."""
    starts = np.unique(np.linspace(0, interval.shape[1], _MOST_BARS, endpoint=False).astype(int))
    low, high = np.minimum.reduceat(interval[0], starts), np.maximum.reduceat(interval[1], starts)
    spacing = interval.shape[1] / len(starts)
    ax.bar(starts, high - low, width * spacing, low, color=colour, edgecolor=colour, linewidth=0.4, label=name)
    ax.use_sticky_edges = False
    ax.xaxis.get_major_locator().set_params(integer=True)


def plot_bounds(source: Result | Certificate, ax: Any = None) -> Any:
    """Each neuron's box on h - h*. An unbounded one is left blank."""
    bounds, ax = certificate_of(source).bounds, axes(ax)
    _intervals(ax, np.where(np.isfinite(bounds), bounds, np.nan), BLUE, "box")
    return label(ax, "neuron", "bound on h − h*")


def plot_sectors(source: Result | Certificate, ax: Any = None) -> Any:
    """Each neuron's sector, inside its slope interval."""
    certificate, ax = certificate_of(source), axes(ax)
    _intervals(ax, certificate.slope, "#c9ced6", "slope")
    _intervals(ax, certificate.sector, BLUE, "sector", 0.5)
    return label(ax, "neuron", "gain of the activation", legend=True)


def plot_mode(result: Result, ax: Any = None) -> Any:
    """A small step along the unstable mode, simulated, beside the growth that its eigenvalue predicts."""
    if (mode := result.mode) is None:
        raise InputError("This figure needs an unstable mode, and the result has none.")
    lure, ax, growth = result.loop.lure(), axes(ax), abs(mode.eigenvalue)
    vector = (mode.vector / mode.vector[abs(mode.vector).argmax()] * abs(mode.vector).max()).real
    s, steps, distances = (
        mode.equilibrium + 1e-4 * vector / np.linalg.norm(vector),
        int(np.clip(14 / np.log(growth), 4, 2000)),
        [],
    )
    with np.errstate(all="ignore"):
        for _ in range(steps):
            distances.append(min(np.linalg.norm(s - mode.equilibrium), 1e100))
            s = lure.step(s)
        ax.semilogy(
            np.minimum(1e-4 * growth ** np.arange(steps), 1e100), ":", color=GREY, label=f"× {growth:.5g} a step"
        )
    ax.semilogy(distances, color=RED, label="simulated")
    return label(ax, "step", "distance from the equilibrium", legend=True)
