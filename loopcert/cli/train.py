"""`loopcert train`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Exit, Option

import loopcert
from loopcert.cli.arguments import AsJson, Cover, Names, Period, Rate, parse_box, parse_names, parse_vector
from loopcert.cli.printing import finish
from loopcert.cli.progress import train_with_progress
from loopcert.cli.uncertainty import UncertaintyFlags
from loopcert.errors import InputError

if TYPE_CHECKING:
    from loopcert.systems import Loop
    from loopcert.training import Run, Settings

_INTERRUPTED = 130
"""The exit status that shells give to a program that Ctrl-C has ended."""


def train(
    loop: Annotated[Path, Argument(help="A loop file with a GRNN.")],
    out: Annotated[Path, Option(help="The run directory.")],
    uncertainty: UncertaintyFlags,
    config: Annotated[Path | None, Option(help="A TOML file of settings. Flags override it.")] = None,
    epochs: Annotated[int | None, Option(help="The number of epochs in all.")] = None,
    learning_rate: Annotated[float | None, Option(help="The first epoch's learning rate.")] = None,
    seed: Annotated[int | None, Option(help="The seed of the samples and the noise.")] = None,
    optimizer: Annotated[str | None, Option(help="adam or sgd.")] = None,
    link_weights: Annotated[bool, Option("--link-weights", help="Give theta3 one matrix for each link.")] = False,
    gate: Annotated[str | None, Option(help="epoch: certify each epoch. live: the switches too.")] = None,
    no_gate: Annotated[bool, Option("--no-gate", help="Apply every update, and only record its verdict.")] = False,
    rate: Rate = None,
    cover: Cover = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out, with its settings.")] = False,
    dt: Period = None,
    name: Names = None,
    as_json: AsJson = False,
    equilibrium: Annotated[
        str | None, Option(metavar="X", help="The operating point X1,X2,…, which every region must hold.")
    ] = None,
) -> None:
    """Train a GRNN online, with a checked certificate for all weights in force."""
    if no_gate:
        if gate not in (None, "off"):
            raise InputError("Give --gate or --no-gate, not both.")
        gate = "off"
    settings = _overridden(
        _base_settings(config, out, resume=resume),
        epochs=epochs,
        learning_rate=learning_rate,
        seed=seed,
        optimizer=optimizer,
        link_weights=link_weights or None,
        rate=rate,
        gate=gate,
        cover=parse_box("--cover", cover),
        equilibrium=None if equilibrium is None else parse_vector("--equilibrium", equilibrium),
    )
    given = uncertainty.added_to(loopcert.load(loop, names=parse_names(name), dt=dt))
    start = cast("Loop", given)  # The trainer refuses any other kind.
    try:
        run = train_with_progress(start, settings, out, resume=resume)
    except KeyboardInterrupt:
        print(
            f"Stopped. The finished epochs are in {out}; to go on, repeat this command with --resume.", file=sys.stderr
        )
        raise Exit(_INTERRUPTED) from None
    if not run.epochs:  # Another MPI rank reports.
        return
    figures, is_good = _figures(run, settings, out), False
    if run.certificate is not None:
        answer = loopcert.check_run(out)
        is_good = answer.valid
        if not is_good:
            reason = f"The last weights are certified, but the run is not. {answer.reason} {figures['reason']}"
            figures |= {"verdict": "invalid", "reason": reason}
    finish(figures, as_json=as_json, is_good=is_good)


def _base_settings(config: Path | None, out: Path, *, resume: bool) -> "Settings":
    """Those of the file, else those of the run that goes on, else the defaults."""
    from loopcert.certificates.storage.history import HEADER, History

    if config is not None:
        return loopcert.Settings.from_toml(config)
    if resume and (out / HEADER).exists():
        return loopcert.Settings.of(History.read(out).settings)
    return loopcert.Settings()


def _overridden(settings: "Settings", **flags: object) -> "Settings":
    given = {key: value for key, value in flags.items() if value is not None}
    return loopcert.Settings.of(settings.plain() | given)


def _figures(run: "Run", settings: "Settings", out: Path) -> dict[str, object]:
    last = run.epochs[-1]
    if run.certificate is not None:
        reason = f"The last weights are in {out / 'controller.npz'}."
    elif settings.gate == "off":
        reason = f"The last weights have no certificate. {last['reason']}"
    else:
        reason = f"The last weights have no certificate, so none are in force. {last['reason']}"
    steps = [record["step"] for record in run.epochs]
    return {
        "verdict": last["verdict"],
        "reason": reason,
        "epochs": len(steps),
        "uncertified_epochs": sum(record["verdict"] != "certified" for record in run.epochs),
        "shortened": sum(0 < step < 1 for step in steps),
        "dropped": steps.count(0),
        **{key: last[key] for key in ("train_loss", "test_loss", "global", "mean_radius", "rate")},
        "equilibrium": last.get("equilibrium"),
    }
