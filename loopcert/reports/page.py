"""One offline HTML file for a result, a certificate or a run. Only what the checker has just proved is claimed."""

import base64
import hashlib
import io
import os
import platform
import shlex
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from loopcert import __version__
from loopcert.certificates import Certificate, RunCheck, check, check_run, load_certificate
from loopcert.certificates.assumptions import assumptions
from loopcert.certificates.history import EPOCHS, History
from loopcert.certificates.storage import certificate_bytes
from loopcert.errors import InputError
from loopcert.files import fingerprint, load
from loopcert.files.atomic import write_atomically
from loopcert.reports import graphs, regions, responses, runs, wording
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import block_diagonal
from loopcert.threads import blas_threads
from loopcert.training import Run, Settings
from loopcert.training.gradients import cost_blocks
from loopcert.training.samples import by_node
from loopcert.verify import Region, Result, certify, tightness

_MOST_ROWS = 25


@dataclass
class _Section:
    title: str
    text: str = ""
    figures: list[tuple[str, str]] = field(default_factory=list)
    rows: wording.Rows = field(default_factory=list)

    def draw(self, caption: str, plot: Callable[..., Any]) -> None:
        """Add a figure as an image, in which no text of the user's can be markup."""
        import matplotlib
        from matplotlib.figure import Figure

        figure, buffer = Figure(figsize=(4.8, 3.4), layout="constrained"), io.BytesIO()
        with matplotlib.rc_context({"font.size": 9, "svg.hashsalt": "loopcert"}), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plot(ax=figure.subplots())
            figure.savefig(buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        self.figures.append((caption, base64.b64encode(buffer.getvalue()).decode()))


@dataclass
class _Page:
    verdict: str
    headline: str
    lead: str
    loop: AnyLoop | None
    command: str
    answers: wording.Rows = field(default_factory=list)
    sections: list[_Section] = field(default_factory=list)
    provenance: wording.Rows = field(default_factory=list)
    proved: Certificate | None = None


def report(
    source: Result | Certificate | Run | str | os.PathLike[str], out: str | os.PathLike[str], *, name: str | None = None
) -> str:
    """Write the report of a result, a certificate or a run, or of the file or directory of one.

    name: for a result or a certificate, the file name that the command to check it shows; `cert.json` by default.

    Returns the verdict that it shows: `"certified"`, `"unstable"`, `"undecided"` or `"invalid"`.
    """
    from jinja2 import Environment, PackageLoader

    with blas_threads():
        page = _page(source, name or "cert.json")
    page.provenance += [("Loop SHA-256 (numbers and activations)", fingerprint(page.loop))] if page.loop else []
    versions = {
        "loopcert": __version__,
        "Python": platform.python_version(),
        "NumPy": version("numpy"),
        "SciPy": version("scipy"),
    }
    page.provenance.append(("Checked and reported with", ", ".join(" ".join(pair) for pair in versions.items())))
    templates = Environment(loader=PackageLoader("loopcert.reports"), autoescape=True, trim_blocks=True)
    text = templates.get_template("report.html").render(
        page=page,
        subject=wording.describe(page.loop) if page.loop else "",
        assumptions=assumptions(page.loop, page.proved) if page.loop else (),
    )
    write_atomically(out, text.encode(errors="replace"))
    return page.verdict


def _page(source: Result | Certificate | Run | str | os.PathLike[str], name: str) -> _Page:
    if isinstance(source, Run):
        if source.folder is None:
            raise InputError("A run's report checks its directory; train with out=DIR.")
        source = source.folder
    if isinstance(source, Result):
        if source.certificate is None:
            return _refusal(source)
        page = _page(source.certificate, name)
        if page.proved is not None:
            page.answers += wording.equilibria(source)
        return page
    if isinstance(source, Certificate):
        return _certificate_page(source, name, certificate_bytes(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"report takes a Result, a Certificate, a Run or a path, got {type(source).__name__}.")
    if (path := Path(source)).is_dir():
        return _run_page(path)
    return _certificate_page(load_certificate(path), path.name, path.read_bytes())


def _certificate_page(certificate: Certificate, name: str, content: bytes) -> _Page:
    command, loop = f"loopcert check {shlex.quote(name)}", certificate.loop
    if answer := check(certificate):
        start = "every initial state" if certificate.is_global else "the region below"
        lead = f"The loop converges from {start}. {answer.reason}"
        page = _Page("certified", "Certified stable", lead, loop, command)
        _add_claims(page, certificate, None)
    else:
        page = _Page("invalid", "Not certified: the certificate is invalid", answer.reason, loop, command)
        page.answers.append(("What to try?", "This says nothing about the loop itself. Certify the loop again."))
    page.provenance.append(("Certificate SHA-256", hashlib.sha256(content).hexdigest()))
    return page


def _add_claims(page: _Page, certificate: Certificate, settings: Settings | None) -> None:
    loop, region = certificate.loop, Region.of(certificate)
    page.proved = certificate
    page.answers += wording.answers(certificate)
    page.provenance += wording.proof(certificate)
    where = _Section("The region", "Every state is certified." if region.is_global else str(tightness(certificate)))
    cut = " All other states start at the equilibrium, and paths are projected." * (loop.plant_states > 2)
    where.draw(f"Simulated trajectories, each from its dot.{cut}", partial(regions.plot_region, certificate))
    if loop.nodes > 1:
        where.draw(
            "The network" + ", coloured by each node's margin" * (not region.is_global) + ".",
            partial(graphs.plot_graph, certificate),
        )
    neurons = _Section(
        "Bounds and sectors", "The proof replaces each activation by the gains that it can have on its box."
    )
    if not region.is_global:
        neurons.draw(
            "On a path from the ellipsoid, no activation input leaves its box.",
            partial(regions.plot_bounds, certificate),
        )
    neurons.draw(
        "Bounds on the chords in each box: through the equilibrium (sector), and between any two points (slope).",
        partial(regions.plot_sectors, certificate),
    )
    page.sections += [where, neurons, _comparison(loop, certificate, settings)]


def _comparison(loop: AnyLoop, certificate: Certificate | None, settings: Settings | None) -> _Section:
    count, rng = (100, 60) if loop.plant_states <= 2000 else (8, 40), np.random.default_rng(0)
    normal, options = rng.standard_normal((count[0], loop.plant_states)), dict[str, Any]()
    if settings is not None and isinstance(loop, Loop):
        mean, std, noise = (
            by_node(name, getattr(settings, name), loop).ravel() for name in ("initial_mean", "initial_std", "noise")
        )
        Q, R, _ = map(block_diagonal, cost_blocks(loop, settings))
        x0, options, given = (
            mean + std * normal,
            {"Q": Q, "R": R, "noise": noise},
            "the run's initial states, noise, Q and R",
        )
    elif certificate is None or certificate.is_global:
        x0, given = 0.1 * normal, "initial states of standard deviation 0.1, and Q = R = I"
    else:
        x0, given = Region.of(certificate).boundary(count[0]), "initial states on the region's boundary, and Q = R = I"
        options = {"memory": certificate.memory}
    steps = count[1]
    for _ in range(2):  # A slow loop gets a longer horizon.
        comparison = responses.compare(loop, x0, steps, **options)
        own = comparison.x["this controller"]
        if loop.plant_states > 200 or not 0.05 * own[0] < own[-1] < 0.8 * own[steps // 2]:
            break
        steps *= 5
    lqr = comparison.cost.get("centralised LQR")
    note = "LQR sees every state and has no input limit." if lqr else "Centralised LQR is not available for this loop."
    section = _Section("Beside LQR and no control" if isinstance(loop, Loop) else "Response")
    section.text = f"Simulation, not proof: {count[0]} samples over {len(own)} steps, with {given}. {note}"
    section.draw("States.", partial(responses.plot_response, comparison, signal="x"))
    section.draw("Inputs.", partial(responses.plot_response, comparison, signal="u"))
    for name, cost in comparison.cost.items():
        section.rows.append(
            (f"Cost, {name}", f"{cost:.4g}" + (f" ({cost / lqr:.4g} times LQR's)" if lqr and cost != lqr else ""))
        )
    return section


def _refusal(result: Result) -> _Page:
    headline = "Unstable" if result.verdict == "unstable" else "Undecided: no proof either way"
    page = _Page(result.verdict, headline, result.reason, result.loop, "loopcert certify LOOP")
    _add_diagnosis(page, result, None)
    return page


def _add_diagnosis(page: _Page, result: Result, settings: Settings | None) -> None:
    page.answers += wording.equilibria(result) + wording.diagnosis(result)
    section = _Section("Where it goes wrong")
    if result.mode is not None:
        section.draw("A small step along the unstable mode.", partial(regions.plot_mode, result))
    if result.loop.nodes > 1:
        section.draw("The network.", partial(graphs.plot_graph, result))
    page.sections += [section] * bool(section.figures) + [_comparison(result.loop, None, settings)]


def _run_page(folder: Path) -> _Page:
    history, proved, last = History.read(folder), dict[int, dict[str, Any]](), dict[int, Certificate]()

    def visit(epoch: int, certificate: Certificate) -> None:
        region = Region.of(certificate)
        proved[epoch] = {"verdict": "certified", "global": region.is_global}
        proved[epoch]["mean_radius"] = None if region.is_global else region.mean_radius
        last.clear()
        last[epoch] = certificate

    answer, settings = check_run(folder, visit=visit), Settings.of(history.settings)
    unproved = {"verdict": "undecided", "global": False, "mean_radius": None}
    records = [record | proved.get(record["epoch"], unproved) for record in history.epochs[: answer.epochs]]
    final = records[-1] if records else history.start or {}
    named = final.get("loop") or final.get("simulated")
    loop = None if named is None else load(history.path(named))
    headline = _run_headline(answer, history)
    command = f"loopcert check {shlex.quote(folder.resolve().name)}"
    page = _Page("certified" if answer else "invalid", headline, answer.reason, loop, command)
    if records:
        page.sections.append(_training(records, settings))
    if (certificate := last.get(answer.epochs)) is not None:
        page.lead += " The figures below are for the last weights alone, which are certified if kept fixed."
        _add_claims(page, certificate, settings)
    elif loop is not None and not (result := certify(loop, objective="feasible")):
        page.answers.append(("The last weights?", result.reason))
        _add_diagnosis(page, result, settings)
    if (folder / EPOCHS).exists():
        page.provenance.append((f"{EPOCHS} SHA-256", hashlib.sha256((folder / EPOCHS).read_bytes()).hexdigest()))
    shown = (
        f"{name} = {value}"
        for name, value in settings.plain().items()
        if value not in (None, ()) and len(str(value)) < 40
    )
    page.provenance.append(("Settings", ", ".join(shown)))
    return page


def _run_headline(answer: RunCheck, history: History) -> str:
    if not answer:
        if answer.level == "epoch":
            return "This run is not certified: the switching condition broke"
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


def _training(records: list[dict[str, Any]], settings: Settings) -> _Section:
    gate = (
        "The gate was off, so every finite update was applied."
        if settings.gate == "off"
        else f"The gate's level was “{settings.gate}”."
    )
    left = sum(record.get("left_region") is True for record in records)
    section = _Section("Training", f"{gate} Losses and decisions are as the run recorded them.")
    if watched := sum(record.get("left_region") is not None for record in records):
        section.text += f" The state was outside the ellipsoid during {left} of the {watched} epochs that had one."
    section.draw("Mean loss over the horizon.", partial(runs.plot_losses, records))
    section.draw(
        "Each epoch's region, from its checked certificate. It is found quickly and is not the largest.",
        partial(runs.plot_growth, records),
    )
    section.draw("The gate's decisions.", partial(runs.plot_decisions, records))
    for record in records:
        if change := record.get("change"):
            section.rows.append((f"Before epoch {record['epoch']}", f"The network changed. {change.get('reason', '')}"))
        if record.get("step") != 1 or record["verdict"] != "certified":
            section.rows.append((f"Epoch {record['epoch']}", str(record.get("reason", ""))))
    if (more := len(section.rows) - _MOST_ROWS) > 0:
        section.rows[_MOST_ROWS:] = [("…", f"{more} more are in {EPOCHS}.")]
    return section
