"""The figure of a basin. Colour stands for proof, and marks for simulation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.statements.words import state_name
from loopcert.errors import InputError
from loopcert.reports.plots.slices import Slice
from loopcert.reports.plots.style import GREY, RED, axes, certificate_of, label
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads
from loopcert.verify import Region, Result
from loopcert.verify.evidence import simulated_member

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PROVED, NOT_PROVED, NAVY, DARK_RED = "#6db3e2", "#eceef1", "#06325c", "#8f2d00"
_PIXELS = 512
"""Along each state. With a power of two, the edges of large cells are edges of pixels."""
_HALF_LEVEL = 0.5 / 255
"""Added to colours, which are later cut to bytes. Without it a flat area turns to noise, and its image grows."""
_MARGIN = 0.03
"""Around the view, as a fraction of it."""
_FURTHEST = 0.5
"""The view grows to show the ellipsoid, by up to this many widths of the box on each side."""
_DOT = 0.05
"""An ellipsoid that spans less than this fraction of the view along every state gets an inset."""
_INSET_SLACK, _INSET_ZOOM = 0.55, 1.3
"""The inset stands beside the box, in this fraction of its width, and shows this many times the ellipsoid."""
_PATH_STEPS, _ONE_STATE_STEPS = 300, 60


def plot_basin(source: Result | Certificate, ax: "Axes | None" = None, states: Sequence[int] | None = None) -> "Axes":
    """The box along two states: its proved part, the ellipsoid, and simulated states that do not converge.

    By default the states are the first two, and all others are held at the equilibrium. A single state is drawn against
    time. A pixel is coloured as proved only if all of it is, so thin open parts look wider than they are.
    """
    certificate = simulated_member(certificate_of(source))
    if certificate.basin is None:
        raise InputError("This figure needs a basin; certify with within to get one.")
    if states is None:
        states = range(min(2, certificate.loop.plant_states))
    if len(Region.of(certificate).slice(states).center) > 2:
        raise InputError(f"A figure shows one or two states, got {len(states)}.")
    ax = axes(ax)
    with np.errstate(all="ignore"), blas_threads():
        cut = Slice(certificate, certificate.basin, [int(state) for state in states])
        outline = cut.outline()
        view = _view(cut.box, outline)
        _draw_box(ax, cut)
        _draw_ellipsoid(ax, outline, view)
        _draw_escapes(ax, cut, view)

    names = [state_name(certificate.loop, state) for state in cut.states]
    across = names[0] if len(names) == 2 else "step"
    if len(names) < certificate.basin.box.shape[1]:
        where = "at the equilibrium" if cut.meets_equilibrium else "at the box's nearest to the equilibrium"
        across += f"\n(a slice, with all other states {where})"
    ax.set(xlim=_plane(view)[:, 0], ylim=view[:, -1])
    label(ax, across, names[-1], legend=True)
    if len(outline) and len(names) == 2 and _is_dot(outline, view, cut.box):
        _draw_inset(ax, cut, outline, view)
    return ax


def _plane(box: Array) -> Array:
    """A box in the figure's two coordinates. Time is the first for a single state."""
    return box if box.shape[1] == 2 else np.column_stack([[0, _ONE_STATE_STEPS], box])


def _view(box: Array, outline: Array) -> Array:
    reach = _FURTHEST * (box[1] - box[0])
    shown = np.vstack([box, outline.clip(box[0] - reach, box[1] + reach)])
    margin = _MARGIN * np.ptp(shown, axis=0)
    return np.array([shown.min(axis=0) - margin, shown.max(axis=0) + margin])


def _draw_pixels(ax: "Axes", cut: Slice, window: Array) -> Array:
    """On a coarser screen the colours are mixed, so that no thin open part drops out between two samples."""
    from matplotlib.colors import to_rgb

    is_proved = np.atleast_2d(cut.proved_pixels(window, _PIXELS)).T
    colours = np.where(is_proved[..., None], to_rgb(PROVED), to_rgb(NOT_PROVED))
    colours += _HALF_LEVEL
    (left, bottom), (right, top) = _plane(window)
    ax.imshow(colours, extent=(left, right, bottom, top), origin="lower", aspect="auto", interpolation="hanning")
    return is_proved


def _draw_box(ax: "Axes", cut: Slice) -> None:
    is_proved = _draw_pixels(ax, cut, cut.box)
    for colour, name, is_shown in (PROVED, "proved", is_proved.any()), (NOT_PROVED, "not proved", not is_proved.all()):
        if is_shown:
            ax.fill([], [], facecolor=colour, edgecolor=GREY, linewidth=0.4, label=name)
    across, up = _plane(cut.box).T
    ax.plot(across[[0, 1, 1, 0, 0]], up[[0, 0, 1, 1, 0]], color=GREY, linewidth=0.8, label="box")


def _draw_ellipsoid(ax: "Axes", outline: Array, view: Array) -> None:
    if not len(outline):
        return
    is_in_view = ((view[0] <= outline) & (outline <= view[1])).all(axis=1).any()
    name = "ellipsoid" if is_in_view else "ellipsoid (edge out of view)"
    if outline.shape[1] == 2:
        ax.plot(*outline.T, color=NAVY, linewidth=1.2, label=name)
    else:
        ax.hlines(outline[:, 0], 0, _ONE_STATE_STEPS, color=NAVY, linewidth=1.2, label=name)


def _draw_escapes(ax: "Axes", cut: Slice, view: Array) -> None:
    from matplotlib.transforms import Bbox, TransformedBbox

    escaping, is_plane = cut.escaping(), len(cut.states) == 2
    if not len(escaping):
        return
    starts = np.column_stack([np.zeros(len(escaping)), escaping[:, cut.states]])[:, -2:]
    ax.plot(*starts.T, "x", color=RED, markersize=2.5, mew=0.6, clip_on=False, label="fails in simulation")
    for number, start in enumerate(cut.examples(escaping)):
        path = cut.path(start, _PATH_STEPS if is_plane else _ONE_STATE_STEPS)[:, -2:]
        (line,) = ax.plot(*path.T, "--o", color=DARK_RED, linewidth=1, markersize=3.5, markevery=[0])
        line.set_clip_box(TransformedBbox(Bbox(_plane(view)), ax.transData))
        if number == 0:
            line.set_label("simulated path")


def _is_dot(outline: Array, view: Array, box: Array) -> bool:
    middle = outline.mean(axis=0)
    is_in_box = ((box[0] < middle) & (middle < box[1])).all()
    return bool(is_in_box and (np.ptp(outline, axis=0) < _DOT * (view[1] - view[0])).all())


def _draw_inset(ax: "Axes", cut: Slice, outline: Array, view: Array) -> None:
    """The axes get room for it on the right, so that it hides no part of the box."""
    left, right = view[:, 0]
    ax.set_xticks([tick for tick in ax.get_xticks() if left <= tick <= right])
    ax.spines["bottom"].set_bounds(left, right)
    ax.set_xlim(left, right + _INSET_SLACK * (right - left))
    room = _INSET_SLACK / (1 + _INSET_SLACK)
    inset = ax.inset_axes((1 - 0.65 * room, 0.3, 0.65 * room, 0.42))

    middle, reach = (outline.min(axis=0) + outline.max(axis=0)) / 2, _INSET_ZOOM * np.ptp(outline, axis=0) / 2
    window = np.array([middle - reach, middle + reach])
    _draw_pixels(inset, cut, window.clip(*cut.box))
    _draw_ellipsoid(inset, outline, window)
    inset.set(xlim=window[:, 0], ylim=window[:, 1])
    inset.set_title("enlarged", fontsize="small")
    inset.locator_params(nbins=2)
    inset.tick_params(labelsize="x-small", length=2, pad=1)
    ax.plot(*middle, "s", color="black", markersize=12, markerfacecolor="none", mew=0.6)  # A ring would pass for it.
