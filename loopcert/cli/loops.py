"""From the flags that describe a loop to the loop."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import loopcert
from loopcert.cli.arguments import parse_box, parse_vector
from loopcert.errors import InputError

if TYPE_CHECKING:
    from loopcert.systems import AnyLoop


def read_loop(
    loop: Path | None,
    plant: Path | None,
    controller: Path | None,
    feedback: str | None,
    names: dict[str, str],
    dt: float | None,
    stateful: bool,
    output: str | None,
) -> "AnyLoop":
    """The loop as the files give it, before any scaling or sign."""
    if output is not None and controller is None:
        raise InputError("--output chooses among the outputs of a --controller; to write the certificate, give --out.")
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
    net = loopcert.load_controller(controller, names=of_controller, stateful=stateful, output=chosen)
    return loopcert.Loop(loopcert.load_plant(plant, names=of_plant, dt=dt), net)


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


def with_scalings(loop: "AnyLoop", **texts: str | None) -> "AnyLoop":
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


def with_feedback(loop: "AnyLoop", feedback: str | None) -> "AnyLoop":
    """The loop with u = -net(y), if the feedback is negative."""
    if feedback != "negative":
        return loop
    assert isinstance(loop, loopcert.Loop), "read_loop takes a sign only with a plant and a controller"
    net = loop.controller
    if not isinstance(net, loopcert.GRNN):
        net = net.scaled(output_scale=-1)
        place = "as the controller's last linear layer"
    else:
        net = net.with_weights([net.theta1, net.theta2, net.theta3, -net.theta4])
        place = "to theta4"
    note = f"The feedback is negative, u = -net(y): the minus sign was added {place}."
    return replace(loop, controller=net, notes=(*loop.notes, note))


def with_input_limit(loop: "AnyLoop", text: str | None) -> "AnyLoop":
    """The loop with u saturated, if a limit is given."""
    if text is None:
        return loop
    if not isinstance(loop, loopcert.Loop) or loop.input_limit is not None:
        raise InputError("--input-limit needs a plant and a controller that have no limit yet.")
    return replace(loop, input_limit=parse_box("--input-limit", text))  # type: ignore[arg-type]
