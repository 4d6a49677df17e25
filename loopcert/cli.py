"""The command line. Exit status: 0 certified or valid, 1 not, 2 bad input. Each command imports only what it needs."""

import json
import os
import sys
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import loopcert
from loopcert.errors import InputError

if TYPE_CHECKING:
    from loopcert.systems import AnyLoop

app = typer.Typer(
    help="Checked stability certificates for neural-network controllers.\n\n"
    "Exit status: 0 certified or valid, 1 not, 2 bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

_SHOWN_ENTRIES = 8
"""The most entries of a list that the terminal shows, to fit a line. --json has them all."""

Names = Annotated[
    list[str] | None,
    Option("--name", metavar="OURS=YOURS", help="Read your array as ours, as in A=AG. YOURS= leaves it out."),
]
Period = Annotated[float | None, Option("--dt", help="A and B are continuous: sample them with this period.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Rate = Annotated[
    float | None, Option(help="Demand that the proved bound on the distance shrinks by this factor a step.")
]
Cover = Annotated[
    str | None, Option(metavar="BOX", help="Demand that the region holds this box: R, R1,R2,… or LOW:HIGH.")
]


def main() -> None:
    """Run the command line."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        app(prog_name="loopcert")
    except (InputError, MemoryError) as error:
        reason = str(error) if isinstance(error, InputError) else "The input does not fit in the available memory."
        print(f"Error: {reason}", file=sys.stderr)
        if "--json" in sys.argv:
            print(json.dumps({"verdict": "error", "reason": reason}))
        sys.exit(2)


def _version(asked: bool) -> None:
    if asked:
        print(f"loopcert {loopcert.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    _: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def demo(out: Annotated[Path, Option(help="The run directory.")] = Path("loopcert-demo")) -> None:
    """Run the paper's experiment, certify every epoch and write a report."""
    from loopcert.training import PAPER_SETTINGS

    _train(loopcert.paper_benchmark(stable=True), PAPER_SETTINGS, out, resume=True)
    report(out, out / "report.html")


@app.command()
def certify(
    loop: Annotated[Path | None, Argument(help="An .npz, .mat or .json file, or a folder of CSV files.")] = None,
    plant: Annotated[Path | None, Option(help="Instead of LOOP: a file with A, B and optionally C.")] = None,
    controller: Annotated[Path | None, Option(help="With --plant: an ONNX or Keras model, or named arrays.")] = None,
    feedback: Annotated[
        str | None, Option(help="With --controller: positive for u = net(y), negative for u = -net(y).")
    ] = None,
    stateful: Annotated[
        bool, Option("--stateful", help="A Keras controller keeps its recurrent state between plant steps.")
    ] = False,
    input_scale: Annotated[str | None, Option(metavar="K", help="The network reads K·(y - input offset).")] = None,
    input_offset: Annotated[str | None, Option(metavar="Y", help="Subtract this from y, before the scale.")] = None,
    output_scale: Annotated[str | None, Option(metavar="K", help="Multiply the network's output by this.")] = None,
    output_offset: Annotated[str | None, Option(metavar="U", help="Add this to the output, after the scale.")] = None,
    input_limit: Annotated[str | None, Option(metavar="BOX", help="Saturate u: R, R1,R2,… or LOW:HIGH.")] = None,
    dt: Period = None,
    name: Names = None,
    out: Annotated[Path | None, Option(help="Write the certificate here.")] = None,
    report: Annotated[Path | None, Option(help="Write an HTML report here, whatever the verdict.")] = None,
    mat: Annotated[Path | None, Option(help="Write P and the region here, for MATLAB.")] = None,
    as_json: AsJson = False,
    equilibrium: Annotated[
        str | None, Option(metavar="X", help="A guess X1,X2,… at the plant's state in the equilibrium that is meant.")
    ] = None,
    bound: Annotated[str | None, Option(help="A fixed half-width on the first layer's activation inputs.")] = None,
    state_box: Annotated[str | None, Option(metavar="BOX", help="An operating range: R, R1,R2,… or LOW:HIGH.")] = None,
    objective: Annotated[str, Option(help="volume, trace or feasible.")] = "volume",
    multiplier: Annotated[str, Option(help="auto, sector, zames-falb, or zames-falb:ORDER:STRUCTURE.")] = "auto",
    engine: Annotated[str, Option(help="auto, riccati, interior, sdp or network.")] = "auto",
    solver: Annotated[str | None, Option(help="For the sdp engine: clarabel, scs or mosek.")] = None,
    propagation: Annotated[str, Option(help="From --bound to later layers: auto, interval or linear.")] = "auto",
    rate: Rate = None,
    cover: Cover = None,
    time_limit: Annotated[float | None, Option(help="Seconds, after which the best so far is checked.")] = None,
    tightness: Annotated[
        bool, Option("--tightness", help="Also search by simulation for a state that escapes.")
    ] = False,
) -> None:
    """Prove a loop stable, or show that it is not."""
    _require_writable([out, report, mat], [loop, plant, controller])
    closed = _closed_loop(loop, plant, controller, feedback, _mapping(name), dt, stateful)
    closed = _scaled(
        closed,
        input_scale=input_scale,
        input_offset=input_offset,
        output_scale=output_scale,
        output_offset=output_offset,
    )
    if feedback == "negative":
        closed = _negated(closed)
    if input_limit is not None:
        if not isinstance(closed, loopcert.Loop) or closed.input_limit is not None:
            raise InputError("--input-limit needs a plant and a controller that have no limit yet.")
        closed = replace(closed, input_limit=_numbers("--input-limit", input_limit))
    boxes = {
        key: _numbers(f"--{key.replace('_', '-')}", text)
        for key, text in (("bound", bound), ("state_box", state_box), ("cover", cover))
    }
    result = loopcert.certify(
        closed,
        objective=objective,
        multiplier=multiplier,
        engine=engine,
        solver=solver,
        rate=rate,
        time_limit=time_limit,
        propagation=propagation,
        equilibrium=_vector("--equilibrium", equilibrium),
        **boxes,
    )
    figures = result.summary()
    if result.certificate is not None:
        for label, path, write in (
            ("certificate", out, result.certificate.save),
            ("mat", mat, result.certificate.export_mat),
        ):
            if path is not None:
                write(path)
                figures[label] = str(path)
        if tightness:
            evidence = loopcert.tightness(result)
            figures |= {"tightness": str(evidence), "tightness_ratio": evidence.ratio}
    elif out is not None and out.exists():
        warnings.warn(f"{out} is left as it was; it is no certificate of this loop.", stacklevel=1)
    if report is not None:
        saved = out.name if out is not None and result.certificate is not None else None
        loopcert.report(result, report, name=saved)
        figures["report"] = str(report)
    _finish(figures, as_json, result.certified)


@app.command()
def check(
    source: Annotated[Path, Argument(help="A certificate, or a run directory.")],
    loop: Annotated[Path | None, Option(help="Also prove that it is about this very loop.")] = None,
    dt: Period = None,
    name: Names = None,
    as_json: AsJson = False,
) -> None:
    """Prove a certificate or a whole run again, with no solver."""
    from loopcert.certificates.assumptions import assumptions

    given = None if loop is None else loopcert.load(loop, names=_mapping(name), dt=dt)
    certificate = None if source.is_dir() else loopcert.load_certificate(source)
    answer = loopcert.check_run(source, given) if certificate is None else loopcert.check(certificate, given)
    figures = {"verdict": "certified" if answer else "invalid"} | asdict(answer)
    if certificate is not None and answer.valid:
        figures["assumptions"] = list(assumptions(given or certificate.loop, certificate))
    _finish(figures, as_json, answer.valid)


@app.command()
def train(
    loop: Annotated[Path, Argument(help="A loop file with a GRNN.")],
    out: Annotated[Path, Option(help="The run directory.")],
    config: Annotated[Path | None, Option(help="A TOML file of settings. Flags override it.")] = None,
    epochs: Annotated[int | None, Option(help="The number of epochs in all.")] = None,
    learning_rate: Annotated[float | None, Option(help="The first epoch's learning rate.")] = None,
    seed: Annotated[int | None, Option(help="The seed of the samples and the noise.")] = None,
    optimizer: Annotated[str | None, Option(help="adam or sgd.")] = None,
    gate: Annotated[str | None, Option(help="epoch: certify each epoch. live: the switches too.")] = None,
    no_gate: Annotated[bool, Option("--no-gate", help="Apply every update, and only record its verdict.")] = False,
    rate: Rate = None,
    cover: Cover = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out, with its settings.")] = False,
    dt: Period = None,
    name: Names = None,
    as_json: AsJson = False,
) -> None:
    """Train a GRNN online, with a checked certificate for all weights in force."""
    from loopcert.certificates.history import HEADER, History

    if no_gate and gate not in (None, "off"):
        raise InputError("Give --gate or --no-gate, not both.")
    settings = loopcert.Settings() if config is None else loopcert.Settings.from_toml(config)
    if config is None and resume and (out / HEADER).exists():
        settings = loopcert.Settings.of(History.read(out).settings)
    flags = {"epochs": epochs, "learning_rate": learning_rate, "seed": seed, "optimizer": optimizer, "rate": rate}
    flags |= {"gate": "off" if no_gate else gate, "cover": _numbers("--cover", cover)}
    settings = loopcert.Settings.of(
        settings.plain() | {key: value for key, value in flags.items() if value is not None}
    )
    run = _train(loopcert.load(loop, names=_mapping(name), dt=dt), settings, out, resume=resume)
    if not run.epochs:  # Another MPI rank reports.
        return
    last, steps = run.epochs[-1], [record["step"] for record in run.epochs]
    reason = f"The last weights are in {out / 'controller.npz'}."
    if run.certificate is None:
        reason = f"The last weights have no certificate{', so none are in force' * (settings.gate != 'off')}. "
        reason += last["reason"]
    figures = {"verdict": last["verdict"], "reason": reason, "epochs": len(steps)}
    figures["uncertified_epochs"] = sum(record["verdict"] != "certified" for record in run.epochs)
    figures |= {"shortened": sum(0 < step < 1 for step in steps), "dropped": steps.count(0)}
    figures |= {key: last[key] for key in ("train_loss", "test_loss", "global", "mean_radius", "rate")}
    _finish(figures, as_json, run.certificate is not None)


@app.command()
def report(
    source: Annotated[Path, Argument(help="A certificate, or a run directory.")],
    out: Annotated[Path, Option(help="The HTML file.")] = Path("report.html"),
) -> None:
    """Check a certificate or a run, and write its report as one offline HTML file."""
    _require_writable([out], [source, *(file for ending in ("json*", "npz") for file in source.glob(f"**/*.{ending}"))])
    verdict = loopcert.report(source, out)
    _finish({"verdict": verdict, "reason": f"The report is in {out}."}, False, verdict == "certified")


def _train(loop: Any, settings: Any, out: Path, *, resume: bool) -> Any:
    """Train with a progress bar on a terminal, and else with a line for every tenth of the run."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("training", total=settings.epochs)

        def show(record: dict[str, Any]) -> None:
            line = f"loss {record['train_loss'] or float('nan'):.4g}, step {record['step']:.3g}, {record['verdict']}"
            progress.update(task, completed=record["epoch"], description=line)
            if change := record["change"]:
                console.print(f"{'; '.join(change['events'])}: {change['reason']}")
            if not console.is_terminal and record["epoch"] % max(settings.epochs // 10, 1) == 0:
                console.print(f"epoch {record['epoch']}: {line}")

        return loopcert.train(loop, settings, out=out, resume=resume, on_epoch=show)


def _closed_loop(
    loop: Path | None,
    plant: Path | None,
    controller: Path | None,
    feedback: str | None,
    names: dict[str, str],
    dt: float | None,
    stateful: bool,
) -> "AnyLoop":
    """The loop as the files give it, before any scaling or sign."""
    from loopcert.files.loading import PLANT_NAMES
    from loopcert.files.schema import NAME

    if loop is not None and plant is None and controller is None and feedback is None:
        return loopcert.load(loop, names=names, dt=dt)
    if loop is not None or plant is None or controller is None:
        raise InputError("Give either a loop file, or --plant, --controller and --feedback.")
    if feedback not in ("positive", "negative"):
        raise InputError(
            "Say which sign closes the loop: --feedback positive for u = net(y), or negative for u = -net(y)."
        )
    of_plant, of_controller = {}, {}
    for key, value in names.items():
        is_for_both = plant == controller or not key or not value
        is_for_plant = (key if NAME.fullmatch(key) else value) in PLANT_NAMES
        if is_for_both or is_for_plant:
            of_plant[key] = value
        if is_for_both or not is_for_plant:
            of_controller[key] = value
    net = loopcert.load_controller(controller, names=of_controller, stateful=stateful)
    return loopcert.Loop(loopcert.load_plant(plant, names=of_plant, dt=dt), net)


def _scaled(loop: "AnyLoop", **texts: str | None) -> "AnyLoop":
    """The loop with the arguments of `Network.scaled` applied to its controller."""
    flags = {key: f"--{key.replace('_', '-')}" for key, text in texts.items() if text is not None}
    if not flags:
        return loop
    if not isinstance(loop, loopcert.Loop) or not isinstance(loop.controller, loopcert.Network):
        raise InputError(f"{', '.join(flags.values())} needs a layered network; scale this loop's weights instead.")
    network = loop.controller.scaled(**{key: _vector(flag, texts[key]) or [] for key, flag in flags.items()})
    given = ", ".join(f"{flag} {texts[key]}" for key, flag in flags.items())
    return replace(loop, controller=network, notes=(*loop.notes, f"Linear layers in the controller apply {given}."))


def _negated(loop: Any) -> "AnyLoop":
    """A plant and controller's loop with u = -net(y)."""
    net = loop.controller
    if isinstance(net, loopcert.Network):
        net, place = net.scaled(output_scale=-1), "as the controller's last linear layer"
    else:
        net, place = net.with_weights([*net.weights[:3], -net.theta4]), "to theta4"
    note = f"The feedback is negative, u = -net(y): the minus sign was added {place}."
    return replace(loop, controller=net, notes=(*loop.notes, note))


def _mapping(pairs: list[str] | None) -> dict[str, str]:
    entries = [entry.partition("=") for pair in pairs or () for entry in pair.split(",")]
    if not all(sign for _, sign, _ in entries):
        raise InputError(f"--name takes OURS=YOURS, as in A=AG; got {' '.join(pairs or ())}.")
    return {ours.strip(): yours.strip() for ours, _, yours in entries}


def _numbers(flag: str, text: str | None) -> Any:
    """A number or a list, or for LOW:HIGH two rows."""
    if text is None:
        return None
    try:
        rows = [[float(word) for word in row.split(",")] for row in text.split(":")]
    except ValueError:
        raise InputError(f"{flag} takes numbers as R, R1,R2,… or LOW:HIGH, got {text!r}.") from None
    return rows if len(rows) > 1 else rows[0]


def _vector(flag: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, got {text!r}.") from None


def _require_writable(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse before the work, not after it."""
    taken = {path.resolve() for path in inputs if path is not None}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"Cannot write {path}: it is also an input or another output.")
        if path.is_dir() or not path.parent.is_dir() or not (path.exists() or os.access(path.parent, os.W_OK)):
            raise InputError(f"Cannot write {path}: expected a file in a directory that exists and is writable.")
        taken.add(path.resolve())


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.8g}"
    if not isinstance(value, list):
        return str(value)
    entries = [_shown(entry) for entry in value[:_SHOWN_ENTRIES]]
    if len(value) > _SHOWN_ENTRIES:
        entries.append(f"… {len(value):,} in all")
    return f"[{', '.join(entries)}]"


def _finish(figures: dict[str, Any], as_json: bool, is_good: bool) -> None:
    if as_json:
        print(json.dumps(figures))
    else:
        print(f"{figures['verdict']}: {figures['reason']}")
        for key, value in figures.items():
            if key not in ("verdict", "reason", "valid", "assumptions") and value is not None and value != []:
                print(f"  {key.replace('_', ' '):<19} {_shown(value)}")
        if figures.get("assumptions"):
            print("assumptions:")
            for sentence in figures["assumptions"]:
                print(f"  - {sentence}")
    raise typer.Exit(0 if is_good else 1)
