"""Figures of one certificate or one unstable mode. Each takes matplotlib axes, or makes some, and returns them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.statements.widths import alone
from loopcert.certificates.statements.words import state_name
from loopcert.errors import InputError
from loopcert.reports.plots.style import (
    BLUE,
    GREEN,
    GREY,
    HUGE,
    ORANGE,
    RED,
    axes,
    certificate_of,
    label,
    log_scale,
    whole_ticks,
)
from loopcert.systems.matrices import Array
from loopcert.verify import Region, Result
from loopcert.verify.evidence import Settling, simulated_member, simulation_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 200
"""More would be thinner than their own outlines."""
_LARGE_STATES = 2000
"""Past this, simulation takes most of a figure's time, so it has fewer and shorter trajectories."""
_ESCAPE_FACTORS = (1.2, 1.5, 2, 3)
"""The multiples of the region's boundary on which starts that escape are sought. Any further would dwarf it."""
_LARGE_ESCAPE_FACTORS = (1.5, 3)
_LONGEST = 5
"""A frame ends at this many times what each state may go alone, so that a long slanted cut is a band and no line."""
_DOT = 0.1
"""A cut that spans less than this fraction of a frame, along any state, is too small to read."""
_MOST_TICKS = 6
"""Off the origin their labels are long, and more would run together."""
_MOST_ESCAPES = 6
"""More would hide the trajectories that converge."""
_MODE_STEP = 1e-4
"""A step along the mode that is small enough for the loop to be linear at first."""
_MODE_GROWTH = 14
"""The mode is followed until it would have grown by e¹⁴, about a million, which is well past the linear range."""


def _paths(step: Callable[[Array], Array], s: Array, steps: int, states: Sequence[int]) -> Array:
    """These states by step and sample. Only they are kept, so a large loop needs little memory."""
    path = [s[:, states]]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            s = step(s)
            path.append(s[:, states])
    return np.clip(np.array(path), -HUGE, HUGE)


def outline_of(region: Region, count: int) -> Array:
    """Points round a cut along two states, or both ends of one along a single state."""
    if len(region.center) == 2:
        angles = np.linspace(0, 2 * np.pi, count + 1) + 0.2  # Turned, so that no point lies on an axis.
        points = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    else:
        points = np.array([[1.0], [-1.0]])
    if region.is_global:
        return region.center + points
    return region.from_unit_ball(points)


def frame(cut: Region) -> Array:
    """How far from its centre a figure of this cut should reach, along each state."""
    return np.minimum(_extent(cut), _LONGEST * alone(cut))


def is_dot(cut: Region, reach: Array) -> bool:
    """Whether the cut is lost in a figure of this `reach`."""
    return bool((frame(cut) < _DOT * reach).any())


def _extent(cut: Region) -> Array:
    return np.linalg.norm(cut.from_unit_ball(np.eye(len(cut.center))) - cut.center, axis=0)


def _is_cropped(cut: Region) -> bool:
    return not cut.is_global and bool((frame(cut) < _extent(cut)).any())


def _edge(cut: Region, count: int) -> Array:
    """Starts on the boundary. Those of a cropped cut are spread over the part that is in the frame."""
    if not _is_cropped(cut):
        return outline_of(cut, count)
    rays = outline_of(Region(np.diag(cut.matrix.diagonal()), np.zeros(2)), count)
    return cut.center + rays / np.sqrt(cut.level(cut.center + rays))[:, None]


def tightest_states(region: Region) -> range:
    """Two states, or the only one, from the first of the node with the least slack."""
    node, states = int(region.node_radii().argmin()), len(region.center)
    first = min(node * (states // region.nodes), max(states - 2, 0))
    return range(first, min(first + 2, states))


def _starts(certificate: Certificate, states: Sequence[int], points: Array) -> Array:
    """One s for each point: the equilibrium, with the point in these states."""
    s = np.tile(np.append(certificate.center, certificate.memory), (len(points), 1))
    s[:, states] = points
    return s


def _nearest_escapes(
    certificate: Certificate, states: Sequence[int], edge: Array, simulation: Settling, factors: Sequence[float]
) -> Array:
    """Points that do not converge, on the first multiple of the `edge` that has any."""
    center = certificate.center[states]
    for factor in factors:
        ring = center + factor * (edge - center)
        x0 = _starts(certificate, states, ring)[:, : certificate.loop.plant_states]
        escaping = ring[simulation.fails(x0)]
        if len(escaping):
            return escaping[:_MOST_ESCAPES]
    return np.zeros((0, len(states)))


def _draw_paths(ax: "Axes", paths: Array, colour: str, style: str, name: str) -> None:
    """Two states against each other, or one against time, with a dot at each start."""
    length, samples, states = paths.shape
    times = np.tile(np.arange(length)[:, None], samples)
    across = paths[..., 0] if states == 2 else times
    lines = ax.plot(across, paths[..., -1], style, color=colour, linewidth=0.8)
    lines[0].set_label(name)
    ax.plot(across[0], paths[0, :, -1], "o", color=colour, markersize=3)


def plot_region(source: Result | Certificate, ax: "Axes | None" = None, states: Sequence[int] | None = None) -> "Axes":
    """The region's cut along two states, with trajectories from its boundary and from the nearest that escape.

    By default the states are those of the node with the least slack. A single state is drawn against time.
    Escapes more than three times as far as the boundary, and the ends of a long thin cut, are out of the frame.
    Of an uncertain loop one plant is simulated, in the middle of the first piece.
    """
    certificate, ax = simulated_member(certificate_of(source)), axes(ax)
    region, lure = Region.of(certificate), certificate.loop.lure()
    if states is None:
        states = tightest_states(region)
    states = list(states)
    if len(states) > 2:
        raise InputError(f"A figure shows one or two states, got {len(states)}.")
    cut = region.slice(states)
    is_large = lure.states > _LARGE_STATES

    edge = _edge(cut, 6 if is_large else 12)
    escaping = np.zeros((0, len(states)))
    with np.errstate(all="ignore"):
        simulation = Settling(certificate)
        if not region.is_global:
            factors = _LARGE_ESCAPE_FACTORS if is_large else _ESCAPE_FACTORS
            escaping = _nearest_escapes(certificate, states, edge, simulation, factors)
    steps = 30 if is_large else int(np.clip(10 * simulation.target.time_constant, 150, 600))
    for points, colour, style, name in (edge, GREEN, "-", "converges"), (escaping, RED, "--", "does not converge"):
        if len(points):
            paths = _paths(simulation.step, _starts(certificate, states, points), steps, states)
            _draw_paths(ax, paths, colour, style, name)

    outline = outline_of(cut, 200)
    if not region.is_global:
        if len(states) == 1:
            ax.axhspan(outline.min(), outline.max(), color=BLUE, alpha=0.2, label="certified")
        else:
            name = "certified (ends out of view)" if _is_cropped(cut) else "certified"
            ax.fill(*outline.T, facecolor=BLUE + "33", edgecolor=BLUE, label=name)

    reach = np.ones(len(states)) if region.is_global else frame(cut)
    reach = 1.35 * abs(np.vstack([reach, escaping - cut.center])).max(axis=0)
    if _is_cropped(cut):
        reach = frame(cut)
    ax.set_ylim(cut.center[-1] - reach[-1], cut.center[-1] + reach[-1])
    across = "step"
    if len(states) == 2:
        ax.set_xlim(cut.center[0] - reach[0], cut.center[0] + reach[0])
        ax.locator_params(axis="x", nbins=_MOST_TICKS)
        across = state_name(certificate.loop, states[0])
    return label(ax, across, state_name(certificate.loop, states[-1]), legend=True)


def can_share_a_figure(own: Certificate, tolerant: Certificate) -> bool:
    """Whether neither region would be a dot in `plot_trade`."""
    states = tightest_states(Region.of(own))
    first, second = (Region.of(certificate).slice(states) for certificate in (own, tolerant))
    return not is_dot(first, frame(second)) and not is_dot(second, frame(first))


def plot_trade(own: Certificate, tolerant: Certificate, ax: "Axes") -> "Axes":
    """Two bounded regions of one loop, cut along the same states as `plot_region` cuts the first."""
    states = list(tightest_states(Region.of(own)))
    for certificate, colour, style, name in (own, BLUE, "-", "this certificate"), (tolerant, ORANGE, "--", "tolerant"):
        outline = outline_of(Region.of(certificate).slice(states), 200)
        if len(states) == 1:  # A band, as wide as the figure.
            outline = np.column_stack([[0, 1, 1, 0], np.repeat(outline[:, 0], 2)])
        ax.fill(*outline.T, facecolor=colour + "33", edgecolor=colour, linestyle=style, label=name)
    if len(states) == 1:
        ax.set_xticks([])
    elif _is_cropped(cut := Region.of(own).slice(states)):
        reach = np.maximum(frame(cut), frame(Region.of(tolerant).slice(states)))
        across_ends, up_ends = np.column_stack([cut.center - reach, cut.center + reach])
        ax.set(xlim=across_ends, ylim=up_ends)
    across = state_name(own.loop, states[0]) if len(states) == 2 else ""
    return label(ax, across, state_name(own.loop, states[-1]), legend=True)


def _intervals(ax: "Axes", interval: Array, colour: str, name: str, width: float = 0.8) -> None:
    """One bar a neuron; past a few hundred, one for the hull of each run of neurons."""
    starts = np.unique(np.linspace(0, interval.shape[1], _MOST_BARS, endpoint=False).astype(int))
    low = np.minimum.reduceat(interval[0], starts)
    high = np.maximum.reduceat(interval[1], starts)
    spacing = interval.shape[1] / len(starts)
    ax.bar(starts, high - low, width * spacing, low, color=colour, edgecolor=colour, linewidth=0.4, label=name)
    ax.use_sticky_edges = False
    whole_ticks(ax)


def plot_bounds(source: Result | Certificate, ax: "Axes | None" = None) -> "Axes":
    """Each neuron's box on h - h*. An unbounded one is left blank."""
    bounds, ax = certificate_of(source).bounds, axes(ax)
    _intervals(ax, np.where(np.isfinite(bounds), bounds, np.nan), BLUE, "box")
    return label(ax, "neuron", "bound on h − h*")


def plot_sectors(source: Result | Certificate, ax: "Axes | None" = None) -> "Axes":
    """Each neuron's sector, inside its slope interval."""
    certificate, ax = certificate_of(source), axes(ax)
    _intervals(ax, certificate.slope, "#c9ced6", "slope")
    _intervals(ax, certificate.sector, BLUE, "sector", 0.5)
    return label(ax, "neuron", "gain of the activation", legend=True)


def plot_mode(result: Result, ax: "Axes | None" = None) -> "Axes":
    """A small step along the unstable mode, simulated, beside the growth that its eigenvalue predicts."""
    if (mode := result.mode) is None:
        raise InputError("This figure needs an unstable mode, and the result has none.")
    ax = axes(ax)
    step, growth = simulation_step(result.loop), abs(mode.eigenvalue)
    # Turn the complex vector until its largest entry is real, so that its real part is not small.
    largest = mode.vector[abs(mode.vector).argmax()]
    vector = (mode.vector / largest * abs(mode.vector).max()).real
    s = mode.equilibrium + _MODE_STEP * vector / np.linalg.norm(vector)
    steps = int(np.clip(_MODE_GROWTH / np.log(growth), 4, 2000))
    distances = []
    with np.errstate(all="ignore"):
        for _ in range(steps):
            distances.append(min(float(np.linalg.norm(s - mode.equilibrium)), HUGE))
            (s,) = step(s[None])
        predicted = np.minimum(_MODE_STEP * growth ** np.arange(steps), HUGE)
        ax.plot(predicted, ":", color=GREY, label=f"× {growth:.5g} a step")
    ax.plot(distances, color=RED, label="simulated")
    log_scale(ax)
    return label(ax, "step", "distance from the equilibrium", legend=True)
