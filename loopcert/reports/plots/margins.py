"""The figure of the margins: each proved interval, inside that of the linearised loop."""

from typing import TYPE_CHECKING

from loopcert.certificates.statements.rounding import DIGITS, inward
from loopcert.errors import InputError
from loopcert.reports.margin_table import Span, spans
from loopcert.reports.plots.style import BLUE, GREY, axes
from loopcert.verify import Margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIGHT = "#d5d9df"
_MOST_SPANS = 10
"""More rows would be lower than their numbers."""
_WITHOUT_LIMIT = 0.8
"""On a side with no limit to scale by, the proved part is drawn this long."""
_LEAST_LABELLED = 0.3
"""A shorter side has no room for its number."""


def plot_margins(margins: Margins, ax: "Axes | None" = None) -> "Axes":
    """One bar for the gain, the delay and each of the first eight parameters.

    Each side of a bar has its own scale, from the nominal value in the middle to the linearised loop's limit.
    """
    if not margins:
        raise InputError("This figure needs margins, and the nominal loop is not certified.")
    ax, shown = axes(ax), spans(margins)[:_MOST_SPANS]
    for row, span in enumerate(shown):
        for end in range(2):
            _draw_side(ax, row, span, end)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.fill([], [], color=BLUE, label="proved")
    if margins.exact:
        ax.fill([], [], color=_LIGHT, label="linearised loop is stable")
    ax.set_yticks(range(len(shown)), [span.name for span in shown], parse_math=False)
    ax.set_xticks([0], ["nominal"])
    ax.set(xlim=(-1.5, 1.5), ylim=(len(shown) - 0.5, -0.5))
    ax.tick_params(left=False)
    ax.spines[["top", "right", "left", "bottom"]].set_visible(False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    return ax


def _draw_side(ax: "Axes", row: int, span: Span, end: int) -> None:
    """The part below the nominal value for `end` 0, and the part above it for 1."""
    side = 2 * end - 1
    outside, inside = ("left", "right") if side > 0 else ("right", "left")
    limit = None if span.exact is None else span.exact[end]
    if limit == span.nominal:
        return
    if span.exact is not None:
        ax.barh(row, side, 0.7, color=_LIGHT)
        text = "none found" if limit is None else f"{limit:.{DIGITS}g}"
        ax.text(1.03 * side, row, text, ha=outside, va="center", color=GREY, fontsize="small")
    if span.proved is None or span.proved[end] == span.nominal:
        return
    if limit is None and side * span.nominal < 0:
        limit = 0.0  # Nothing is sought past it.
    length = _WITHOUT_LIMIT if limit is None else (span.proved[end] - span.nominal) / (limit - span.nominal)
    ax.barh(row, side * length, 0.5, color=BLUE)
    if length >= _LEAST_LABELLED:
        text = inward(*span.proved)[end]
        ax.text(side * (length - 0.02), row, text, ha=inside, va="center", color="white", fontsize="small")
