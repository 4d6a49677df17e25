"""From the flags that describe a loop to the loop."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import loopcert
from loopcert.cli.arguments import Names, Period, parse_box, parse_names, parse_vector
from loopcert.errors import InputError

if TYPE_CHECKING:
    from loopcert.systems import AnyLoop


@dataclass(frozen=True)
class LoopFlags:
    """The files of a loop, and what to do to them."""

    loop: Annotated[Path | None, Argument(help="An .npz, .mat or .json file, or a folder of CSV files.")] = None
    plant: Annotated[Path | None, Option(help="Instead of LOOP: a TOML file of equations, or A and B.")] = None
    controller: Annotated[Path | None, Option(help="With --plant: an ONNX or Keras model, or named arrays.")] = None
    feedback: Annotated[
        str | None, Option(help="With --controller: positive for u = net(y), negative for u = -net(y).")
    ] = None
    stateful: Annotated[
        bool, Option("--stateful", help="A Keras or ONNX model keeps its recurrent state between plant steps.")
    ] = False
    output: Annotated[
        str | None, Option(metavar="NAME", help="Which of the model's outputs is u: a name, or an index from 0.")
    ] = None
    entries: Annotated[
        str | None, Option(metavar="I,J,…", help="Which entries of that output are u, from 0, such as a policy's mean.")
    ] = None
    input_scale: Annotated[str | None, Option(metavar="K", help="The network reads K·(y - input offset).")] = None
    input_offset: Annotated[str | None, Option(metavar="Y", help="Subtract this from y, before the scale.")] = None
    output_scale: Annotated[str | None, Option(metavar="K", help="Multiply the network's output by this.")] = None
    output_offset: Annotated[str | None, Option(metavar="U", help="Add this to the output, after the scale.")] = None
    input_limit: Annotated[str | None, Option(metavar="BOX", help="Saturate u: R, R1,R2,… or LOW:HIGH.")] = None
    dt: Period = None
    name: Names = None

    @property
    def files(self) -> list[Path | None]:
        """What is read, and so must not be written."""
        return [self.loop, self.plant, self.controller]

    def read(self) -> "AnyLoop":
        """The loop with its scalings, its sign and its limit, in that order."""
        loop = _with_scalings(
            _from_files(self),
            input_scale=self.input_scale,
            input_offset=self.input_offset,
            output_scale=self.output_scale,
            output_offset=self.output_offset,
        )
        return _with_input_limit(_with_feedback(loop, self.feedback), self.input_limit)


def _from_files(flags: LoopFlags) -> "AnyLoop":
    """The loop as the files give it, before any scaling or sign."""
    loop, plant, controller = flags.files
    feedback, output, dt, names = flags.feedback, flags.output, flags.dt, parse_names(flags.name)
    if output is not None and controller is None:
        raise InputError("--output chooses among the outputs of a --controller; to write the certificate, give --out.")
    if flags.entries is not None and controller is None:
        raise InputError("--entries chooses among the output values of a --controller.")
    if loop is not None and plant is None and controller is None and feedback is None:
        return loopcert.load(loop, names=names, dt=dt)
    if loop is not None or plant is None or controller is None:
        raise InputError("Give either a loop file, or --plant, --controller and --feedback.")
    if feedback not in ("positive", "negative"):
        raise InputError(
            "Say which sign closes the loop: --feedback positive for u = net(y), or negative for u = -net(y)."
        )
    of_plant, of_controller = _share_names(names, is_one_file=plant == controller)
    chosen = int(output) if output is not None and re.fullmatch(r"-?[0-9]{1,9}", output) else output
    entries = None if flags.entries is None else _parse_entries(flags.entries)
    net = loopcert.load_controller(
        controller, names=of_controller, stateful=flags.stateful, output=chosen, entries=entries
    )
    return loopcert.Loop(loopcert.load_plant(plant, names=of_plant, dt=dt), net)


def _parse_entries(text: str) -> list[int]:
    if not re.fullmatch(r" *[0-9]{1,9} *(, *[0-9]{1,9} *)*", text):
        raise InputError(f"--entries must be indices from 0 between commas, such as 0,1; got {text!r}.")
    return [int(entry) for entry in text.split(",")]


def _share_names(names: dict[str, str], *, is_one_file: bool) -> tuple[dict[str, str], dict[str, str]]:
    """The name mappings for the plant's file and for the controller's. One that leaves an array out is for both."""
    from loopcert.files.loading import PLANT_NAMES
    from loopcert.files.schema import NAME

    of_plant, of_controller = {}, {}
    for key, value in names.items():
        ours = key if NAME.fullmatch(key) else value
        if is_one_file or not key or not value:
            of_plant[key] = value
            of_controller[key] = value
        elif ours in PLANT_NAMES:
            of_plant[key] = value
        else:
            of_controller[key] = value
    return of_plant, of_controller


def _with_scalings(loop: "AnyLoop", **texts: str | None) -> "AnyLoop":
    """The loop with the arguments of `Network.scaled` applied to its controller."""
    given = {key: text for key, text in texts.items() if text is not None}
    if not given:
        return loop
    flags = {key: f"--{key.replace('_', '-')}" for key in given}
    if not isinstance(loop, loopcert.Loop) or isinstance(loop.controller, loopcert.GRNN):
        raise InputError(f"{', '.join(flags.values())} needs a layered network; scale this loop's weights instead.")
    scalings = {key: parse_vector(flags[key], text) for key, text in given.items()}
    typed = ", ".join(f"{flags[key]} {text}" for key, text in given.items())
    note = f"Linear layers in the controller apply {typed}."
    return replace(loop, controller=loop.controller.scaled(**scalings), notes=(*loop.notes, note))


def _with_feedback(loop: "AnyLoop", feedback: str | None) -> "AnyLoop":
    """The loop with u = -net(y), if the feedback is negative."""
    if feedback != "negative":
        return loop
    assert isinstance(loop, loopcert.Loop), "a sign is taken only with a plant and a controller"
    net = loop.controller
    if not isinstance(net, loopcert.GRNN):
        net = net.scaled(output_scale=-1)
        place = "as the controller's last linear layer"
    else:
        net = net.with_weights([net.theta1, net.theta2, net.theta3, -net.theta4])
        place = "to theta4"
    note = f"The feedback is negative, u = -net(y): the minus sign was added {place}."
    return replace(loop, controller=net, notes=(*loop.notes, note))


def _with_input_limit(loop: "AnyLoop", text: str | None) -> "AnyLoop":
    """The loop with u saturated, if a limit is given."""
    if text is None:
        return loop
    if not isinstance(loop, loopcert.Loop) or loop.input_limit is not None:
        raise InputError("--input-limit needs a plant and a controller that have no limit yet.")
    return replace(loop, input_limit=parse_box("--input-limit", text))  # type: ignore[arg-type]
