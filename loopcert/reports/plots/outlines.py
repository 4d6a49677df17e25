"""A run's region as it changes: the outlines of one cut of its ellipsoids, at a handful of epochs."""

from typing import TYPE_CHECKING

import numpy as np

from loopcert.certificates.statements.words import state_name
from loopcert.reports.plots.regions import frame, is_dot, outline_of, tightest_states
from loopcert.reports.plots.style import label, whole_ticks
from loopcert.systems import AnyLoop
from loopcert.verify import Region

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LATER_EPOCHS = 4
"""Beside the start. More outlines could not be told apart."""
_SHADES = (0.8, 0.0)
"""Of viridis, from the first outline to the last: light green to dark violet, which keep their order in print."""
_ALIKE = 0.02
"""Outlines that differ by less than this fraction of the frame lie on each other."""
_SLACK = 1.1
_POINTS = 200


class Snapshots:
    """Of the checked regions of a run, in order, keeps a few: closer together early on, when they change most."""

    def __init__(self, epochs: int) -> None:
        self._due = [0, *np.rint(np.geomspace(1, max(epochs, 1), _LATER_EPOCHS + 1)[1:])]
        self.regions: dict[int, Region] = {}

    def offer(self, epoch: int, region: Region) -> None:
        """Keep the region if one is due. A global one has no outline."""
        if any(kept.nodes != region.nodes for kept in self.regions.values()):
            self.regions.clear()  # Their states were numbered otherwise.
        if self._due and epoch >= self._due[0] and not region.is_global:
            self.regions[epoch] = region
            self._due = [due for due in self._due if due > epoch]

    def cuts(self) -> tuple[list[int], dict[int, Region]]:
        """The states of the last region's tightest node, and each cut along them. None if they show no change."""
        if not self.regions:
            return [], {}
        states = list(tightest_states(self.regions[max(self.regions)]))
        cuts = {epoch: region.slice(states) for epoch, region in self.regions.items()}
        outlines = np.array([outline_of(cut, _POINTS) for cut in cuts.values()])
        if (np.ptp(outlines, axis=0) < _ALIKE * frame(cuts[max(cuts)])).all():
            return [], {}
        return states, cuts


def plot_outlines(loop: AnyLoop, states: list[int], cuts: dict[int, Region], ax: "Axes") -> "Axes":
    """The cuts by epoch. Any that would be a dot are enlarged in an inset; a single state gets a bar an epoch."""
    names = [state_name(loop, state) for state in states]
    if len(states) == 1:
        ends = np.array([outline_of(cut, _POINTS)[:, 0] for cut in cuts.values()])
        ax.vlines(list(cuts), *ends.T, linewidth=4)
        whole_ticks(ax)
        return label(ax, "epoch", names[0])
    _draw(ax, cuts, list(cuts.values()))
    widest = np.max([frame(cut) for cut in cuts.values()], axis=0)
    if dots := [cut for cut in cuts.values() if is_dot(cut, widest)]:
        inset = ax.inset_axes((0.7, 0.1, 0.3, 0.3))
        _draw(inset, cuts, dots)
        inset.set_title("enlarged", fontsize="small", pad=2)
        inset.locator_params(nbins=2)
        inset.tick_params(labelsize="x-small", length=2, pad=1)
    return label(ax, names[0], names[1], legend=True)


def _draw(ax: "Axes", cuts: dict[int, Region], framed: list[Region]) -> None:
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(*_SHADES, len(cuts)))
    for (epoch, cut), colour in zip(cuts.items(), colours, strict=True):
        width = 2.0 if epoch == max(cuts) else 1.2
        ax.plot(
            *outline_of(cut, _POINTS).T, color=colour, linewidth=width, label=f"epoch {epoch}" if epoch else "start"
        )
    corners = np.array([cut.center + side * _SLACK * frame(cut) for cut in framed for side in (-1, 1)])
    low, high = corners.min(axis=0), corners.max(axis=0)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
