"""The report of a training run. Its verdicts and regions come from the checker, and not from the run's own log."""

import hashlib
import shlex
from pathlib import Path

import numpy as np

from loopcert.certificates import Certificate, RunCheck, check_run
from loopcert.certificates.storage.history import EPOCHS, History
from loopcert.files import load
from loopcert.reports.document import Page
from loopcert.reports.plots import runs
from loopcert.reports.plots.outlines import Snapshots
from loopcert.reports.sections.loop import add_claims, add_diagnosis
from loopcert.reports.sections.training import add_training
from loopcert.systems import AnyLoop
from loopcert.training import Settings
from loopcert.verify import Region, certify

_LONG_SETTING = 40
"""A value of this many letters is an array or a list of changes, and is left out of the line of settings."""
_UNPROVED = {"verdict": "undecided", "global": False, "mean_radius": None}


def run_page(folder: Path, *, margins: bool) -> Page:
    """Check a run directory, and describe the run and its last weights."""
    history = History.read(folder)
    proved: dict[int, dict[str, object]] = {}
    latest: dict[int, Certificate] = {}  # Only one is kept, as a long run's would fill the memory.
    snapshots = Snapshots(len(history.epochs))

    def visit(epoch: int, certificate: Certificate) -> None:
        region = Region.of(certificate)
        radius = None if region.is_global else region.mean_radius
        proved[epoch] = {"verdict": "certified", "global": region.is_global, "mean_radius": radius}
        snapshots.offer(epoch, region)
        latest.clear()
        latest[epoch] = certificate

    answer = check_run(folder, visit=visit)
    settings = Settings.of(history.settings)
    records = [record | proved.get(record["epoch"], _UNPROVED) for record in history.epochs[: answer.epochs]]
    loop = _last_loop(history, records)
    command = f"loopcert check {shlex.quote(folder.resolve().name)}"
    page = Page("certified" if answer else "invalid", _headline(answer, history), answer.reason, loop, command)
    has_outlines = False
    if records:
        has_outlines = add_training(page, history, records, snapshots)
    if answer.epochs in latest:
        page.lead += " The answers below are for the last weights alone, which are certified if kept fixed."
        add_claims(page, latest[answer.epochs], settings, margins=margins, has_outlines=has_outlines)
    elif loop is not None:
        point = history.epochs[-1].get("equilibrium") if history.epochs else None
        result = certify(loop, objective="feasible", equilibrium=point or np.zeros(loop.plant_states))
        if not result:
            page.answers.append(("The last weights?", result.reason))
            add_diagnosis(page, result, settings)
    if (folder / EPOCHS).exists():
        page.provenance.append((f"{EPOCHS} SHA-256", hashlib.sha256((folder / EPOCHS).read_bytes()).hexdigest()))
    page.provenance.append(("Settings", _settings_line(settings)))
    return page


def _last_loop(history: History, records: runs.Records) -> AnyLoop | None:
    last = records[-1] if records else history.start
    if last is None:
        return None
    name = last.get("loop") or last.get("simulated")
    return None if name is None else load(history.path(name))


def _settings_line(settings: Settings) -> str:
    shown = []
    for name, value in settings.plain().items():
        if value not in (None, ()) and len(str(value)) < _LONG_SETTING:
            shown.append(f"{name} = {value}")
    return ", ".join(shown)


def _headline(answer: RunCheck, history: History) -> str:
    if not answer:
        if answer.level == "epoch":
            return "This run is not certified: the live guarantee fails"
        return "This run is not certified"
    if answer.epochs == 0:
        return "Certified starting weights, and no epoch yet"
    if answer.certified_epochs < answer.epochs:
        simulated = answer.epochs - answer.certified_epochs
        headline = f"Certified at {answer.certified_epochs} of {answer.epochs} epochs; {simulated} in simulation only"
    elif history.start is not None and history.start["certificate"] is None:
        headline = f"Certified after each of {answer.epochs} epochs, from an uncertified start"
    elif answer.level == "live":
        headline = "Certified run, switches included"
    else:
        headline = "Certified at every epoch"
    exits = sum(record.get("left_region") is True for record in history.epochs)
    if answer.level == "live" and exits:
        headline += f"; but the state left the region in {exits} of {answer.epochs} epochs"
    return headline
