"""Keras models, read from their configuration and weights: Keras is not imported, and no stored code runs."""

import os
import warnings
from dataclasses import replace

from loopcert.files.text import reading
from loopcert.importers.keras.live import Live, check_against_call, read_live
from loopcert.importers.keras.operations import LEAKY_SLOPE
from loopcert.importers.keras.ports import read_model
from loopcert.importers.keras.stored import read_stored
from loopcert.systems import BranchedNetwork, Network

_NAMESAKES = "Layers and activations were taken by name as Keras's own; a file may not show a custom namesake."
_LEAKY = f"leaky_relu was read with Keras's slope {LEAKY_SLOPE}; if it is your own function, use a LeakyReLU layer."


def from_keras(model: Live, *, stateful: bool = False, output: str | int | None = None) -> Network | BranchedNetwork:
    """The controller of a `Sequential` or a functional model in memory, checked against the model's own call.

    stateful: says that the state is kept from each plant step to the next, although the recurrent layers were built
    with `stateful=False` for windows of inputs, or the model maps [y, *states] to [u, *states] by its own equations.
    output: the name or the index of the output that is u, for a model with several.
    """
    result = read_model(*read_live(model), stateful, output)
    return _noted(result.controller, check_against_call(model, result), result.reading.cautions)


def read_keras(
    path: str | os.PathLike[str], *, stateful: bool = False, output: str | int | None = None
) -> Network | BranchedNetwork:
    """The controller in a `.keras` archive or an `.h5` file."""
    with reading(path, "a Keras model"):
        result = read_model(*read_stored(path), stateful, output)
    return _noted(result.controller, [_NAMESAKES], [_LEAKY] * result.reading.names_leaky_relu + result.reading.cautions)


def _noted(controller: Network | BranchedNetwork, notes: list[str], cautions: list[str]) -> Network | BranchedNetwork:
    cautions = list(dict.fromkeys(cautions))
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    return replace(controller, notes=(*controller.notes, *cautions, *notes))
