"""What the figures share. The colours stay apart for colour-blind readers, and line styles repeat them for print."""

from typing import TYPE_CHECKING

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.verify import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, GREEN, RED, ORANGE, GREY = "#0072b2", "#009e73", "#d55e00", "#e69f00", "#6b7280"
HUGE = 1e100
"""Diverging curves are cut off here, since matplotlib's own arithmetic would overflow near the largest float."""


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or new ones."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots()[1]


def label(ax: "Axes", x: str, y: str, *, legend: bool = False) -> "Axes":
    """Label the axes with plain text, which is never read as mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small", columnspacing=1)
    return ax


def log_scale(ax: "Axes") -> None:
    """Make the y axis of a finished plot logarithmic, with plain numbers: 0.5 reads better than 5 × 10⁻¹.

    It is also far quicker to draw, without typeset labels and minor ticks.
    """
    from matplotlib import ticker

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 10 * low:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(5))
    else:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def whole_ticks(ax: "Axes") -> None:
    """Put the x ticks at whole numbers. The default locator takes this argument, though its base class does not."""
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def certificate_of(source: Result | Certificate) -> Certificate:
    """The certificate of a result."""
    certificate = source.certificate if isinstance(source, Result) else source
    if certificate is None:
        raise InputError("This figure needs a certificate, and the loop has none.")
    return certificate
