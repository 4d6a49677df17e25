"""From a path to a controller, whatever the format."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from loopcert.errors import InputError
from loopcert.files.loading import Location, read_controller, require_no_renaming
from loopcert.files.recognition import Format, recognise
from loopcert.importers.finishing import with_entries
from loopcert.importers.keras import read_keras
from loopcert.importers.nnet import read_nnet
from loopcert.importers.onnx import read_onnx
from loopcert.systems import GRNN, BranchedNetwork, Network

_ONNX_NOTE = "The ONNX file was taken as the whole controller, with no scaling or clipping by the code that calls it."


def load_controller(
    path: Location,
    *,
    names: Mapping[str, str] | None = None,
    stateful: bool = False,
    output: str | int | None = None,
    entries: Sequence[int] | None = None,
) -> Network | BranchedNetwork | GRNN:
    """Read a controller from an ONNX, Keras or `.nnet` file, or named arrays. No sign is added: u = controller(y).

    stateful: says that a model's recurrent layers keep their state between plant steps, as in `from_keras`.
    output: the name or the index of the output that is u, for an ONNX or Keras model with several.
    entries: the indices of u within that output, such as those of the mean in a policy's (mean, log std).
    """
    controller = _whole_controller(path, names, stateful, output)
    if entries is None:
        return controller
    if isinstance(controller, GRNN):
        raise InputError(f"entries chooses among the outputs of a layered network; {path} holds a GRNN.")
    return with_entries(controller, entries)


def _whole_controller(
    path: Location, names: Mapping[str, str] | None, stateful: bool, output: str | int | None
) -> Network | BranchedNetwork | GRNN:
    form = recognise(path)
    if form is Format.ONNX:
        network = read_onnx(path, stateful=stateful, output=output)
        return replace(network, notes=(*network.notes, _ONNX_NOTE))
    if form is Format.KERAS:
        return read_keras(path, stateful=stateful, output=output)
    if output is not None:
        raise InputError(f"output chooses among the outputs of an ONNX or Keras model; {path} is neither.")
    if form is Format.NNET:
        require_no_renaming(path, names, "a whole network")
        return read_nnet(path)
    return read_controller(path, form, names)
