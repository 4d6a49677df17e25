"""`loopcert demo`."""

from dataclasses import replace
from importlib.resources import as_file, files
from math import pi
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import loopcert
from loopcert.cli.answer import print_answer
from loopcert.cli.arguments import make_folder
from loopcert.cli.progress import train_with_progress
from loopcert.cli.report import report
from loopcert.errors import InputError

if TYPE_CHECKING:
    from loopcert.systems import Loop
    from loopcert.training import Run

_FOLDERS = {"gate": "loopcert-demo", "paper": "loopcert-demo-paper", "basin": "loopcert-demo-basin"}
_EPOCHS, _UNGATED_EPOCHS = 120, 30
_LEARNING_RATE = 0.8
"""Ten times the default: bold enough that some whole updates would destabilise the loop."""
_BASIN_SECONDS = 30.0
_SAMPLES, _STEPS = 200, 40
"""For the cost. By then the response has died away."""


def demo(
    kind: Annotated[
        str, Argument(help="gate: gated training. paper: the paper's experiment. basin: a proved swing-up.")
    ] = "gate",
    out: Annotated[
        Path | None, Option(help="The folder to write: loopcert-demo, or loopcert-demo-paper or -basin.")
    ] = None,
    time_limit: Annotated[float, Option(help="For basin: seconds for the proof.")] = _BASIN_SECONDS,
) -> None:
    """Show gated training on an unstable network, the paper's experiment, or a proved swing-up."""
    if kind not in _FOLDERS:
        raise InputError(f"The demos are {', '.join(_FOLDERS)}; got {kind!r}.")
    folder = out or Path(_FOLDERS[kind])
    if kind == "basin":
        _swing_up(folder, time_limit)
    if kind == "paper":
        from loopcert.training import PAPER_SETTINGS

        train_with_progress(loopcert.paper_benchmark(stable=True), PAPER_SETTINGS, folder, resume=True)
    else:
        _gated_training(folder)
    report(folder, folder / "report.html", no_margins=True)


def _gated_training(folder: Path) -> None:
    from loopcert.systems.benchmark import unstable_benchmark

    loop = unstable_benchmark()
    settings = loopcert.Settings(epochs=_EPOCHS, decay_epochs=_EPOCHS, learning_rate=_LEARNING_RATE, consensus=0.0)
    print(f"Training {loop.nodes} nodes that are unstable without control, with every epoch certified.")
    run = train_with_progress(loop, settings, folder, resume=True)
    without_gate = replace(settings, epochs=_UNGATED_EPOCHS, gate="off")
    ungated = loopcert.train(loop, without_gate, out=folder / "ungated", resume=True)
    _print_story(loop, run, ungated)


def _print_story(start: "Loop", run: "Run", ungated: "Run") -> None:
    cut = [record for record in run.epochs if record["step"] < 1]
    print(f"The gate cut {len(cut)} of {len(run.epochs)} updates:")
    for record in cut:
        print(f"  epoch {record['epoch']}, to {record['step']:.0%}: {record['reason']}")
    unstable = sum(record["verdict"] == "unstable" for record in ungated.epochs)
    print(f"Without the gate, the loop is unstable after {unstable} of its first {len(ungated.epochs)} epochs.")
    print(f"In simulation, the cost falls from {_over_lqr(start):.2f} to {_over_lqr(run.loop):.3f} times LQR's.")


def _over_lqr(loop: "Loop") -> float:
    import numpy as np

    from loopcert.reports import compare

    starts = 0.3 * np.random.default_rng(0).standard_normal((_SAMPLES, loop.plant_states))
    cost = compare(loop, starts, _STEPS).cost
    return cost["this controller"] / cost["centralised LQR"]


def _swing_up(folder: Path, seconds: float) -> None:
    make_folder(folder, parents=True)
    data = files("loopcert") / "data"
    with as_file(data / "swing_up.toml") as plant, as_file(data / "swing_up.npz") as policy:
        loop = loopcert.Loop(loopcert.load_plant(plant), loopcert.load_controller(policy))
    print("Proving that a policy trained by SAC swings Gymnasium's pendulum up, over all angles and speeds.")
    result = loopcert.certify(loop, within=[pi, 8], time_limit=seconds, progress=True)
    figures = result.summary()
    if result.certificate is not None:
        result.certificate.save(folder / "cert.json")
        figures["certificate"] = str(folder / "cert.json")
    loopcert.report(result, folder / "report.html", margins=False)
    print_answer(result, figures | {"report": str(folder / "report.html")}, verbose=False, suggests=False)
    raise typer.Exit(0 if result.certified else 1)
