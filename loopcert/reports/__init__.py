"""Figures, each for your own matplotlib axes too, and the HTML report."""

from loopcert.reports.page import report
from loopcert.reports.plots.basins import plot_basin
from loopcert.reports.plots.graphs import plot_graph
from loopcert.reports.plots.margins import plot_margins
from loopcert.reports.plots.regions import plot_bounds, plot_mode, plot_region, plot_sectors
from loopcert.reports.plots.responses import Comparison, compare, plot_response
from loopcert.reports.plots.runs import plot_decisions, plot_growth, plot_losses
from loopcert.reports.plots.tubes import plot_tube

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
    "plot_tube",
    "report",
]
