"""What a report says of the training. Its pictures lead the page, and one with nothing to show becomes a sentence."""

from collections.abc import Callable
from functools import partial

import numpy as np

from loopcert.certificates.statements.words import counted, listed
from loopcert.certificates.storage.history import EPOCHS, History
from loopcert.reports.document import HALF_WIDTH, Page, Section, figure
from loopcert.reports.plots import runs
from loopcert.reports.plots.graphs import plot_failures
from loopcert.reports.plots.outlines import Snapshots, plot_outlines
from loopcert.reports.sections.ungated import without_gate
from loopcert.reports.wording import Rows
from loopcert.training import Change, Settings

_MOST_ROWS = 25
"""Of the gate's decisions: about a screenful. The log has the rest."""
_FEW_DECISIONS = 6
"""Up to this many are easier to read as rows than from a plot."""
_THIRD_WIDTH = (3.5, 3.1)
"""In inches, for three pictures side by side."""

_Picture = tuple[str, Callable[..., object]]


def add_training(page: Page, history: History, records: runs.Records, snapshots: Snapshots) -> bool:
    """The `records` must have the checker's verdicts, and the `snapshots` its regions. Returns if those are drawn."""
    settings = Settings.of(history.settings)
    gate = settings.gate
    ungated, comparison = without_gate(history)
    outlines = _outlines(page, snapshots)
    pictures = _curves(history, records, ungated) + outlines
    inches = _THIRD_WIDTH if len(pictures) > 2 else HALF_WIDTH
    page.pictures = [figure(caption, plot, inches) for caption, plot in pictures]
    page.story = f"{_cuts(records, gate)} {comparison}"

    level = "" if gate == "off" else f"The gate's level was “{gate}”. "
    section = Section("Training", f"{level}Losses and decisions are as the run recorded them.{_regions(records)}")
    left = sum(record.get("left_region") is True for record in records)
    if watched := sum(record.get("left_region") is not None for record in records):
        is_followed = gate == "live" and "reserve" in records[-1]  # Older runs watched only the ellipsoid.
        finding = "not proved to converge after" if is_followed else "outside the ellipsoid during"
        section.text += f" The state was {finding} {left} of the {watched} epochs with weights in force."
    kinds = {(record.get("step") == 1, record["verdict"] == "certified") for record in records}
    section.rows = _decisions(records)
    if len(section.rows) > _FEW_DECISIONS and (len(kinds) > 1 or np.ptp(runs.column(records, "step")) > 0):
        section.draw("The share of each update that was applied.", partial(runs.plot_decisions, records))
    if len({record["global"] for record in records if record["verdict"] == "certified"}) > 1:
        caption = "Which certificates were global, and for the others the radius of a ball of the same volume."
        section.draw(caption, partial(runs.plot_growth, records))
    page.sections.append(section)
    _add_changes(page, [change for change in settings.changes if change.epoch <= len(records)])
    return bool(outlines)


def _add_changes(page: Page, changes: list[Change]) -> None:
    """Name each failure and join, and mark what is still down at the end."""
    loop = page.loop
    if loop is None or not changes or max(max(change.link or [change.node or 0]) for change in changes) >= loop.nodes:
        return
    changes.sort(key=lambda change: change.epoch)
    events = [f"{change.subject(loop)} {change.action}s at epoch {change.epoch}" for change in changes]
    page.answers.append(("What changed?", f"In the network, {listed(events, separator='; ')}."))
    latest = {(change.node, change.link): change for change in changes}
    if failed := [change for change in latest.values() if change.action == "fail"]:
        section = Section(
            "Failures", "What has failed, and has not joined again by the last epoch, is marked with a cross."
        )
        section.draw("The network at the end of the run.", partial(plot_failures, loop, failed))
        page.sections.append(section)


def _curves(history: History, records: runs.Records, ungated: runs.Records) -> list[_Picture]:
    pictures: list[_Picture] = []
    if not ungated:
        if len(records) > 1 and np.isfinite(runs.column(records, "train_loss")).any():
            pictures.append(("Mean loss over the horizon.", partial(runs.plot_losses, records)))
        return pictures
    assert history.start is not None
    losses = partial(runs.plot_against_ungated, records, ungated[1:], "train_loss", "loss a node")
    pictures.append(("Mean training loss over the horizon.", losses))
    gated = [history.start, *records]
    if np.isfinite(runs.column([*gated, *ungated], "spectral_radius")).any():
        caption = "The linearised loop, as recorded. Above 1 it is unstable."
        pictures.append((caption, partial(runs.plot_radii, gated, ungated)))
    return pictures


def _outlines(page: Page, snapshots: Snapshots) -> list[_Picture]:
    states, cuts = snapshots.cuts()
    if not cuts or page.loop is None or page.loop.nodes != snapshots.regions[max(cuts)].nodes:
        return []
    caption = "The checked region as it changes"
    caption += ", with all other states at the equilibrium." if page.loop.plant_states > len(states) else "."
    if any(cut.follows_equilibrium for cut in cuts.values()):
        caption += " Each is drawn about one plant's equilibrium."
    return [(caption, partial(plot_outlines, page.loop, states, cuts))]


def _cuts(records: runs.Records, gate: str) -> str:
    if gate == "off":
        return "The gate was off, so every finite update was applied."
    cut = [str(record["epoch"]) for record in runs.cut_updates(records)]
    updates = counted(len(records), "update")
    if not cut:
        return f"The gate cut none of the {updates}."
    where = f", at {'epoch' if len(cut) == 1 else 'epochs'} {', '.join(cut)}" if len(cut) <= _FEW_DECISIONS else ""
    return f"The gate cut {len(cut)} of {updates}{where}."


def _regions(records: runs.Records) -> str:
    """A sentence to append, on the epochs' regions."""
    is_global = [record["global"] for record in records if record["verdict"] == "certified"]
    if not is_global:
        return ""
    if all(is_global):
        return " Every certified epoch is certified from every state, so it has no region to draw."
    return " Each epoch's region is found quickly, and is not the largest."


def _decisions(records: runs.Records) -> Rows:
    rows = []
    for record in records:
        if change := record.get("change"):
            rows.append((f"Before epoch {record['epoch']}", f"The network changed. {change.get('reason', '')}"))
        if record.get("step") != 1 or record["verdict"] != "certified":
            rows.append((f"Epoch {record['epoch']}", str(record.get("reason", ""))))
    if (more := len(rows) - _MOST_ROWS) > 0:
        rows[_MOST_ROWS:] = [("…", f"{more} more are in {EPOCHS}.")]
    return rows
