"""ONNX graphs, read by running their operators on the tensors of a `Model`."""

import os

from loopcert.errors import InputError
from loopcert.files.text import reading
from loopcert.systems import BranchedNetwork, Network


def read_onnx(
    path: str | os.PathLike[str], *, stateful: bool = False, output: str | int | None = None
) -> Network | BranchedNetwork:
    """The controller in an `.onnx` file, for one sample and one plant step.

    stateful: says that recurrent operators keep their state between plant steps, although the file restarts it.
    output: the name or the index of the output that is u.
    """
    try:
        from loopcert.importers.onnx.parsing import parse
    except ImportError:
        raise InputError("Reading ONNX needs the onnx package; install it, or the onnx extra.") from None
    from loopcert.importers.onnx.assembly import as_controller

    with reading(path, "an ONNX model"):
        graph = parse(path)
    return as_controller(graph, output, stateful)
