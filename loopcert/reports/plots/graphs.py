"""The network, coloured by each node's margin or by its share of the trouble."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from loopcert.certificates import Certificate
from loopcert.certificates.statements.words import MOST_LISTED, node_name
from loopcert.reports.plots.style import BLUE, RED, axes, certificate_of
from loopcert.systems import GRNN, AnyLoop, Loop
from loopcert.systems.graphs import block_pattern
from loopcert.systems.matrices import Array, Matrix
from loopcert.training import Change
from loopcert.verify import Region, Result
from loopcert.verify.instability import mode_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_NODES = 40
"""Up to this many fit on a circle, with their names."""
_MOST_LINKS = 25_000
"""More than this cannot be told apart, so only every k-th is drawn."""
_LANDMARKS = 24
"""The far-apart nodes whose distances place all others. Each costs one search of the graph."""
_THINNEST = 0.02
"""A layout whose width is less than this share of its length is a chain, and would be drawn as one line."""
_LONGEST_LABEL = 14
"""In letters: what fits between the circle and the figure's edge."""


@dataclass(frozen=True, eq=False)
class _Colouring:
    """One value a node, and what it means. The worst nodes are drawn last, so that others do not hide them."""

    values: Array
    meaning: str
    high_is_bad: bool


def _colouring(source: Result | Certificate) -> _Colouring | None:
    if isinstance(source, Result) and source.mode is not None:
        shares = mode_shares(source.loop.lure(), source.mode.vector)
        return _Colouring(shares, "share of the unstable mode", high_is_bad=True)
    if isinstance(source, Result) and source.certificate is None:
        if not source.nodes:
            return None
        blamed = np.isin(np.arange(source.loop.nodes), source.nodes)
        return _Colouring(blamed.astype(float), "blocks the proof", high_is_bad=True)
    region = Region.of(certificate_of(source))
    if region.is_global:
        return None
    return _Colouring(region.node_radii(), "displacement that one node may take", high_is_bad=False)


def _links(loop: AnyLoop) -> Matrix:
    if isinstance(loop, Loop):
        links = loop.plant.adjacency()
        if isinstance(loop.controller, GRNN):
            links = links + block_pattern(loop.controller.S, loop.nodes)
    else:
        owners = loop.state_nodes()
        rows, columns = (abs(loop.A) + abs(loop.B) @ abs(loop.C)).nonzero()
        links = sparse.csr_array((np.ones(len(rows)), (owners[rows], owners[columns])), shape=(loop.nodes, loop.nodes))
    return sparse.csr_array(links + links.T)


def _landmark_distances(links: Matrix) -> Array:
    """The hops from each node (row) to each landmark (column). A landmark is the node farthest from those before."""
    distances = [csgraph.dijkstra(links, indices=0, unweighted=True)]
    while len(distances) < _LANDMARKS:
        farthest = int(np.min(distances, axis=0).argmax())
        distances.append(csgraph.dijkstra(links, indices=farthest, unweighted=True))
    hops = np.array(distances).T
    is_connected = np.isfinite(hops)
    beyond_all = 1.2 * hops[is_connected].max() + 1
    return np.where(is_connected, hops, beyond_all)


def _layout(links: Matrix) -> Array:
    """A circle for a few nodes. Else classical scaling of the distances to some far-apart nodes, in linear time."""
    count = links.shape[0]
    if count <= _FEW_NODES:
        angles = 2 * np.pi * np.arange(count) / count
        return np.stack([np.sin(angles), np.cos(angles)], axis=1)
    squares = _landmark_distances(links) ** 2
    squares = squares - squares.mean(axis=0)
    squares = squares - squares.mean(axis=1, keepdims=True)
    coordinates, spread, _ = np.linalg.svd(squares, full_matrices=False)
    if spread[1] > _THINNEST * spread[0]:
        # Nodes with the same distances would hide each other.
        jitter = 0.02 / np.sqrt(count) * np.random.default_rng(0).standard_normal((count, 2))
        return coordinates[:, :2] + jitter
    # A chain is wound into rows.
    side = int(np.sqrt(count))
    place_in_chain = np.argsort(np.argsort(coordinates[:, 0]))
    row, column = np.divmod(place_in_chain, side)
    column = np.where(row % 2 == 1, side - 1 - column, column)
    return np.stack([column, -row], axis=1).astype(float)


def _draw_links(ax: "Axes", links: Matrix, places: Array) -> None:
    from matplotlib.collections import LineCollection

    is_few = len(places) <= _FEW_NODES
    ends = np.array(sparse.triu(links, 1).nonzero()).T
    stride = len(ends) // _MOST_LINKS + 1
    segments = list(places[ends[::stride]])
    width = 0.7 if is_few else 0.2
    ax.add_collection(LineCollection(segments, colors="#b6bcc6", linewidths=width, rasterized=not is_few))


def _draw_nodes(ax: "Axes", places: Array, colouring: _Colouring | None) -> None:
    is_few = len(places) <= _FEW_NODES
    scatter = partial(
        ax.scatter,
        s=float(np.clip(9000 / len(places), 3, 130)),
        edgecolors="#374151",
        linewidths=0.5 if is_few else 0.0,
        zorder=2,
        rasterized=not is_few,
    )
    x, y = places.T
    if colouring is None:
        scatter(x, y, color=BLUE)
        return
    if colouring.high_is_bad:
        order, colours = np.argsort(colouring.values), "OrRd"
    else:
        order, colours = np.argsort(-colouring.values), "viridis"
    dots = scatter(x[order], y[order], c=colouring.values[order], cmap=colours, vmin=0)
    ax.figure.colorbar(dots, ax=ax, label=colouring.meaning, shrink=0.85)


def _draw_names(ax: "Axes", loop: AnyLoop, places: Array) -> None:
    """Just outside the unit circle, and running away from it."""
    for node, (x, y) in enumerate(places):
        if abs(x) < 0.2:
            side = "center"
        elif x > 0:
            side = "left"
        else:
            side = "right"
        name = node_name(loop, node)[:_LONGEST_LABEL]
        ax.text(1.16 * x, 1.16 * y, name, ha=side, va="center", fontsize="small", parse_math=False)


def plot_graph(source: Result | Certificate, ax: "Axes | None" = None) -> "Axes":
    """Colours show how far each node alone may be displaced; without a certificate, where the trouble is."""
    ax = axes(ax)
    links = _links(source.loop)
    places = _layout(links)
    _draw_links(ax, links, places)
    _draw_nodes(ax, places, _colouring(source))
    if source.loop.nodes <= _FEW_NODES:
        _draw_names(ax, source.loop, places)
        ax.margins(0.25)
    else:
        ax.margins(0.03)
    ax.set_axis_off()
    return ax


def plot_failures(loop: AnyLoop, failed: Sequence[Change], ax: "Axes") -> "Axes":
    """The network with these links and nodes marked, and named if they are few."""
    ends = np.array([change.link or (change.node, change.node) for change in failed]).T
    lost = sparse.csr_array((np.ones(len(failed)), tuple(ends)), shape=(loop.nodes, loop.nodes))
    links = sparse.csr_array(_links(loop) + lost + lost.T)
    places = _layout(links)
    _draw_links(ax, links, places)
    _draw_nodes(ax, places, None)
    for change, (start, end) in zip(failed, places[ends.T], strict=True):
        name = change.subject(loop) if len(failed) <= MOST_LISTED else None
        ax.plot(*np.array([start, end]).T, "--", color=RED, zorder=3)
        ax.plot(*(start + end) / 2, "X", color=RED, markersize=9, zorder=4, label=name)
    if loop.nodes <= _FEW_NODES:
        _draw_names(ax, loop, places)
    if len(failed) <= MOST_LISTED:
        for text in ax.legend(loc="center" if loop.nodes <= _FEW_NODES else "best", fontsize="small").get_texts():
            text.set_parse_math(False)
    ax.margins(0.25 if loop.nodes <= _FEW_NODES else 0.03)
    ax.set_axis_off()
    return ax
