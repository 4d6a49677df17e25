"""The network, coloured by each node's margin or by its share of the trouble."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from loopcert.certificates import Certificate
from loopcert.reports.style import BLUE, axes, certificate_of, node_name
from loopcert.systems import GRNN, AnyLoop, Loop
from loopcert.systems.graphs import block_pattern
from loopcert.systems.matrices import Array, Matrix
from loopcert.verify import Region, Result
from loopcert.verify.instability import mode_shares

_FEW, _MOST_LINKS = 40, 25_000


def _links(loop: AnyLoop) -> Matrix:
    if isinstance(loop, Loop):
        links = loop.plant.adjacency()
        links = links + block_pattern(loop.controller.S, loop.nodes) if isinstance(loop.controller, GRNN) else links
    else:
        owners, (rows, columns) = loop.state_nodes(), (abs(loop.A) + abs(loop.B) @ abs(loop.C)).nonzero()
        links = sparse.csr_array((np.ones(len(rows)), (owners[rows], owners[columns])), shape=(loop.nodes,) * 2)
    return sparse.csr_array(links + links.T)


def _layout(links: Matrix) -> Array:
    """A circle for a few nodes. Else classical scaling of the distances to some far-apart nodes, in linear time."""
    count = links.shape[0]
    if count <= _FEW:
        angles = 2 * np.pi * np.arange(count) / count
        return np.stack([np.sin(angles), np.cos(angles)], axis=1)
    distances = [np.zeros(count)]
    for k in range(24):
        farthest = int(np.min(distances[min(k, 1) :], axis=0).argmax())
        distances.append(csgraph.dijkstra(links, indices=farthest, unweighted=True))
    hops = np.array(distances[1:]).T
    squares = np.where(np.isfinite(hops), hops, 1.2 * hops[np.isfinite(hops)].max() + 1) ** 2
    squares = squares - squares.mean(axis=0)
    axes_of, spread, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    if spread[1] > 0.02 * spread[0]:
        return axes_of[:, :2] + 0.02 / np.sqrt(count) * np.random.default_rng(0).standard_normal((count, 2))
    side = int(np.sqrt(count))  # A chain is wound into rows.
    row, column = np.divmod(np.argsort(np.argsort(axes_of[:, 0])), side)
    return np.stack([np.where(row % 2, side - 1 - column, column), -row], axis=1).astype(float)


def plot_graph(source: Result | Certificate, ax: Any = None) -> Any:
    """Colours show how far each node alone may be displaced; without a certificate, where the trouble is."""
    from matplotlib.collections import LineCollection

    loop, ax, values, name, colours = source.loop, axes(ax), None, "", "OrRd"
    if isinstance(source, Result) and source.mode is not None:
        values, name = mode_shares(loop.lure(), source.mode.vector), "share of the unstable mode"
    elif isinstance(source, Result) and source.certificate is None:
        values, name = (
            (1.0 * np.isin(np.arange(loop.nodes), source.nodes) if source.nodes else None),
            "blocks the proof",
        )
    elif not (region := Region.of(certificate_of(source))).is_global:
        values, name, colours = region.node_radii(), "displacement that one node may take", "viridis"
    links, is_few = _links(loop), loop.nodes <= _FEW
    places, ends = _layout(links), np.array(sparse.triu(links, 1).nonzero()).T
    ends = ends[:: len(ends) // _MOST_LINKS + 1]
    ax.add_collection(
        LineCollection(list(places[ends]), colors="#b6bcc6", linewidths=0.7 if is_few else 0.2, rasterized=not is_few)
    )
    order = np.arange(loop.nodes) if values is None else np.argsort(values if colours == "OrRd" else -values)
    paint = {"color": BLUE} if values is None else {"c": values[order], "cmap": colours, "vmin": 0}
    size = float(np.clip(9000 / loop.nodes, 3, 130))
    dots = ax.scatter(
        *places[order].T,
        s=size,
        edgecolors="#374151",
        linewidths=0.5 * is_few,
        zorder=2,
        rasterized=not is_few,
        **paint,
    )
    for node in range(loop.nodes) if is_few else ():
        side = "center" if abs(places[node, 0]) < 0.2 else "left" if places[node, 0] > 0 else "right"
        ax.text(
            *1.16 * places[node], node_name(loop, node)[:14], ha=side, va="center", fontsize="small", parse_math=False
        )
    if values is not None:
        ax.figure.colorbar(dots, ax=ax, label=name, shrink=0.85)
    ax.margins(0.25 if is_few else 0.03)
    ax.set_axis_off()
    return ax
