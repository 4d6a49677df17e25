"""Figures, each for your own matplotlib axes too, and the HTML report."""

from loopcert.reports.basins import plot_basin
from loopcert.reports.graphs import plot_graph
from loopcert.reports.margin_plot import plot_margins
from loopcert.reports.page import report
from loopcert.reports.regions import plot_bounds, plot_mode, plot_region, plot_sectors
from loopcert.reports.responses import Comparison, compare, plot_response
from loopcert.reports.runs import plot_decisions, plot_growth, plot_losses

__all__ = [
    "Comparison",
    "compare",
    "plot_basin",
    "plot_bounds",
    "plot_decisions",
    "plot_graph",
    "plot_growth",
    "plot_losses",
    "plot_margins",
    "plot_mode",
    "plot_region",
    "plot_response",
    "plot_sectors",
    "report",
]
