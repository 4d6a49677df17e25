"""Figures of a training run. Each takes the epochs' records: `Run.epochs`, or the lines of `epochs.jsonl`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.reports.plots.style import BLUE, GREEN, GREY, HUGE, ORANGE, RED, axes, label, log_scale, whole_ticks
from loopcert.systems.matrices import Array
from loopcert.training.trainer.directory import JsonObject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Records: TypeAlias = Sequence[JsonObject]

_FEW_EPOCHS = 30
"""Below this there is room for a dot at each epoch."""
_WIDE_RANGE = 30
"""Past this ratio of the largest radius to the least, a linear axis would hide the small ones."""


def column(records: Records, name: str) -> Array:
    """One field of every record, with NaN where it is null."""
    try:
        return np.array([record.get(name) for record in records], dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or as many numbers, in every epoch's record.") from None


def cut_updates(records: Records) -> Records:
    """The epochs whose update was shortened or dropped. The start, epoch 0, had none."""
    steps = column(records, "step")
    return [record for record, step in zip(records, steps, strict=True) if step < 1 and record["epoch"] > 0]


def _mark_cuts(ax: "Axes", records: Records, name: str) -> None:
    """On the curve of the field `name`."""
    if cut := cut_updates(records):
        size = 6 if len(cut) < _FEW_EPOCHS else 3
        ax.plot(column(cut, "epoch"), column(cut, name), "v", color="black", markersize=size, label="update cut")


def _by_epoch(ax: "Axes", records: Records, name: str) -> "Axes":
    changed = [record["epoch"] for record in records if record.get("change")]
    for count, epoch in enumerate(changed):
        ax.axvline(epoch - 0.5, color=GREY, linestyle=":", label="network changed" if count == 0 else None)
    whole_ticks(ax)
    return label(ax, "epoch", name, legend=True)


def plot_losses(records: Records, ax: "Axes | None" = None) -> "Axes":
    """The mean loss a node and sample, in training and in testing, with the range of the nodes' training losses.

    Updates that were cut are marked.
    """
    ax, epochs = axes(ax), column(records, "epoch")
    if (by_node := column(records, "node_train_loss")).ndim == 2:
        least, most = by_node.min(axis=1), by_node.max(axis=1)
        ax.fill_between(epochs, least, most, color=BLUE, alpha=0.15, linewidth=0, label="range of nodes")
    marker = "." if len(records) < _FEW_EPOCHS else ""
    ax.plot(epochs, column(records, "train_loss"), color=BLUE, marker=marker, label="training")
    ax.plot(epochs, column(records, "test_loss"), "--", color=ORANGE, label="test")
    _mark_cuts(ax, records, "train_loss")
    if (column(records, "train_loss") > 0).any():
        log_scale(ax)
    return _by_epoch(ax, records, "loss a node")


def plot_against_ungated(records: Records, ungated: Records, field: str, name: str, ax: "Axes") -> "Axes":
    """One field of a run, and of the same run without the gate."""
    for run, style, colour, which in (records, "-", BLUE, "with the gate"), (ungated, "--", RED, "without"):
        ax.plot(column(run, "epoch"), np.minimum(column(run, field), HUGE), style, color=colour, label=which)
    _mark_cuts(ax, records, field)
    if (column([*records, *ungated], field) > 0).any():
        log_scale(ax)
    return _by_epoch(ax, records, name)


def plot_radii(records: Records, ungated: Records, ax: "Axes") -> "Axes":
    """The spectral radius with and without the gate, and the limit of stability."""
    ax.axhline(1, color=GREY, linewidth=0.8)
    return plot_against_ungated(records, ungated, "spectral_radius", "spectral radius", ax)


def plot_decisions(records: Records, ax: "Axes | None" = None) -> "Axes":
    """The fraction of each update that was applied."""
    ax = axes(ax)
    epochs, step = column(records, "epoch"), column(records, "step")
    certified = np.array([record["verdict"] == "certified" for record in records], dtype=bool)
    for chosen, marker, colour, name in (
        (certified & (step == 1), "o", GREEN, "whole"),
        (certified & (step > 0) & (step < 1), "v", ORANGE, "shortened"),
        (certified & (step == 0), "x", RED, "dropped"),
        (~certified, "s", GREY, "not certified"),
    ):
        if chosen.any():
            ax.plot(epochs[chosen], step[chosen], marker, color=colour, markersize=4, label=f"{name} ({chosen.sum()})")
    ax.set_ylim(-0.05, 1.05)
    return _by_epoch(ax, records, "share of the update applied")


def plot_growth(records: Records, ax: "Axes | None" = None) -> "Axes":
    """The certified region's mean radius. Global certificates are marked along the top."""
    ax = axes(ax)
    epochs, radius = column(records, "epoch"), column(records, "mean_radius")
    if np.isfinite(radius).any():
        ax.plot(epochs, radius, ".-", color=BLUE, markersize=3, label="mean radius")
        if np.nanmax(radius) > _WIDE_RANGE * np.nanmin(radius):
            log_scale(ax)
        else:
            ax.set_ylim(0, 1.1 * np.nanmax(radius))
    else:
        ax.set_yticks([])
    if len(global_epochs := epochs[column(records, "global") == 1]):
        top = np.full(len(global_epochs), 0.97)
        ax.plot(global_epochs, top, "^", color=GREEN, transform=ax.get_xaxis_transform(), label="global")
    return _by_epoch(ax, records, "certified region")
