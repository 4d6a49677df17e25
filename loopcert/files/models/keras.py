"""Keras models, read from their configuration and weights: Keras is not imported, and no stored code runs."""

import io
import math
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.hdf5 import Budget
from loopcert.files.jsonfile import parse_json
from loopcert.files.models.chain import Chain, unsupported
from loopcert.files.text import reading, require_size
from loopcert.systems import Activation, Network

_SUPPORTED = "Dense, SimpleRNN, Activation, ReLU, LeakyReLU, Rescaling, Flatten or Dropout"
_ACTIVATIONS = {"tanh": "tanh", "relu": "relu", "sigmoid": "sigmoid", "linear": "linear"}
_ACTIVATIONS |= {"leaky_relu": "leaky_relu(0.2)", "hard_tanh": "saturation(-1, 1)", "relu6": "saturation(0, 6)"}


def from_keras(model: Any, *, stateful: bool = False) -> Network:
    """The network of a Keras model in memory: a `Sequential`, or a functional model that is one chain.

    stateful: says that the recurrent layers keep their state from each plant step to the next, although the model
    was built with `stateful=False` for windows of inputs. Without it such a model is refused.
    """
    for part in (model, *getattr(model, "layers", ())):
        if not _is_keras(type(part).__module__):  # A subclass may compute anything.
            raise unsupported(f"The custom class {type(part).__name__}", _SUPPORTED)
        if (function := getattr(part, "activation", None)) is not None:
            module = getattr(function, "__module__", None) or ""
            if not _is_keras(module) and not module.startswith("tensorflow."):
                name = getattr(function, "__name__", type(function).__name__)
                raise unsupported(f"The custom activation {name} of {part.name!r}", "one of Keras's own")
    config = {"class_name": type(model).__name__, "config": model.get_config()}
    return _network(config, lambda name, _: model.get_layer(name).get_weights(), stateful)


def read_keras(path: str | os.PathLike[str], *, stateful: bool = False) -> Network:
    """The network in a `.keras` archive or an `.h5` file."""
    network = _read(path, stateful)
    notes = ["Layers and activations were taken by name as Keras's own; a file may not show a custom namesake."]
    if any(layer.activation == Activation.parse(_ACTIVATIONS["leaky_relu"]) for layer in network.layers):
        # The one name whose namesakes commonly differ: other libraries give it the slope 0.01.
        notes.append("leaky_relu was read with Keras's slope 0.2; if it is your own function, use a LeakyReLU layer.")
        warnings.warn(notes[-1], stacklevel=3)
    return replace(network, notes=(*network.notes, *notes))


def _is_keras(module: str | None) -> bool:
    return (module or "").partition(".")[0] in ("keras", "tf_keras")


def _read(path: str | os.PathLike[str], stateful: bool) -> Network:
    import h5py

    budget = Budget(path)
    with reading(path, "a Keras model"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                require_size(f"{path}, expanded,", sum(member.file_size for member in archive.infolist()))
                config, content = archive.read("config.json").decode(), archive.read("model.weights.h5")
            with h5py.File(io.BytesIO(content), "r") as file:

                def numbered(_: str, place: str) -> list[Any]:
                    layer = budget.child(file, f"layers/{place}")
                    held = budget.child(layer, "cell/vars" if "cell" in layer else "vars")
                    return [budget.read(budget.child(held, str(k))) for k in range(len(held))]

                return _network(parse_json(config, str(path)), numbered, stateful)
        with h5py.File(path, "r") as file:
            if "model_config" not in file.attrs:
                raise InputError(f"{path} has no model_config, so its layers are unknown; save the whole model.")

            def named(name: str, _: str) -> list[Any]:
                layer = budget.child(file, f"model_weights/{name}")
                return [budget.read(budget.child(layer, _text(key))) for key in layer.attrs["weight_names"]]

            return _network(parse_json(_text(file.attrs["model_config"]), str(path)), named, stateful)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _sources(value: Any, names: set[str]) -> Iterator[str]:
    """The layers that an entry of the configuration refers to."""
    if isinstance(value, str) and value in names:
        yield value
    elif isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _sources(entry, names)


def _layers(model: dict[str, Any]) -> list[dict[str, Any]]:
    config = model["config"]
    if model["class_name"] not in ("Sequential", "Functional", "Model"):
        raise unsupported(f"The model class {model['class_name']}", "Sequential or a functional model")
    if not _is_keras(model.get("module", "keras")):
        raise unsupported(f"The custom model class {model['class_name']}", "Sequential or a functional model")
    layers = config if isinstance(config, list) else config["layers"]
    if model["class_name"] != "Sequential":
        names = [layer["config"]["name"] for layer in layers]
        users = [
            *((name, layer["inbound_nodes"]) for name, layer in zip(names, layers, strict=True)),
            ("output", config["output_layers"]),
        ]
        for k, (name, inbound) in enumerate(users):
            if list(_sources(inbound, set(names))) != names[max(k - 1, 0) : k]:
                kind = layers[k]["class_name"] if k < len(layers) else "model"
                raise unsupported(f"The {kind} {name!r}, which does not take just the layer before it,", "one chain")
    return layers


def _is_called_in_training(call: Any) -> bool:
    if isinstance(call, dict):
        return bool(call.get("training")) or any(map(_is_called_in_training, call.values()))
    return isinstance(call, list | tuple) and any(map(_is_called_in_training, call))


def _state_note(name: str, config: dict[str, Any], is_windowed: bool, stateful: bool) -> str:
    """Without `stateful`, Keras forgets the state after each call. That is harmless if one call is the whole run."""
    note = f"{name} was taken to keep its state from each plant step to the next"
    if stateful or config.get("stateful"):
        return f"{note}."
    if is_windowed or not config.get("return_sequences"):
        raise InputError(
            f"{name} has stateful=False and is built for a window of inputs, so it forgets its state after each call, "
            "which is not supported. If you do carry its state from each plant step to the next, "
            "say so with --stateful (in Python, stateful=True)."
        )
    note += ", as in one call on the whole run; with stateful=False, a call for each step is another controller."
    warnings.warn(note, stacklevel=4)
    return note


def _network(model: dict[str, Any], weights_of: Callable[[str, str], list[Any]], stateful: bool) -> Network:
    """`weights_of` takes a layer's name, and its place in a `.keras` archive."""
    chain, seen, has_time = Chain(), Counter[str](), False
    is_windowed = False
    for layer in _layers(model):
        kind, config = layer["class_name"], layer["config"]
        name, place = f"{kind} {config['name']!r}", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind).lower()
        place, seen[kind] = place + f"_{seen[kind]}" * (seen[kind] > 0), seen[kind] + 1
        if not _is_keras(layer.get("module", "keras")):
            raise unsupported(f"The custom layer {name}", _SUPPORTED)
        if config.get("rate") or config.get("dropout") or config.get("recurrent_dropout"):
            if _is_called_in_training(layer.get("inbound_nodes")):
                raise unsupported(f"{name}, called with training=True and so random,", "dropout that is switched off")
            chain.notes.append("Dropout was taken as switched off, as it is outside training.")
        shape = config.get("batch_shape") or config.get("batch_input_shape")
        if shape and chain.width is None:
            chain.width, has_time = shape[-1], None in shape[1:-1] or math.prod(shape[1:-1]) > 1
            is_windowed = None not in shape[1:-1]
        if kind in ("Dense", "SimpleRNN"):
            if odd := [
                key for key in ("go_backwards", "return_state", "lora_rank", "quantization_config") if config.get(key)
            ]:
                raise unsupported(f"{name} with {odd[0]}", "a plain layer")
            kernel, *rest = weights_of(config["name"], place)
            R = rest.pop(0).T if kind == "SimpleRNN" else None
            if len(rest) != config.get("use_bias", True):
                raise unsupported(f"{name} with {len(rest)} more weights than its kernel", "a plain layer")
            chain.linear(name, kernel.T, rest[0] if rest else None, R, _activation(name, config["activation"]))
            if kind == "SimpleRNN":
                chain.notes.append(_state_note(name, config, is_windowed, stateful))
            has_time &= config.get("return_sequences", True)
        elif kind == "Activation":
            chain.activate(name, _activation(name, config["activation"]))
        elif kind in ("ReLU", "LeakyReLU"):
            chain.activate(name, _rectifier(name, config))
        elif kind == "Rescaling" and chain.width is not None:
            chain.linear(name, np.diag(np.broadcast_to(config["scale"], chain.width)), config["offset"])
        elif kind not in ("InputLayer", "Dropout") and (kind != "Flatten" or has_time):
            raise unsupported(f"The layer {name}", _SUPPORTED)
    return chain.network()


def _activation(name: str, value: Any) -> Activation:
    if isinstance(value, dict) and value.get("class_name") in ("ReLU", "LeakyReLU"):
        return _rectifier(name, value["config"])
    if not isinstance(value, str) or value not in _ACTIVATIONS:
        shown = value.get("config") if isinstance(value, dict) else value
        raise unsupported(f"The activation {str(shown)[:60]} of {name}", ", ".join(_ACTIVATIONS))
    return Activation.parse(_ACTIVATIONS[value])


def _rectifier(name: str, config: dict[str, Any]) -> Activation:
    slope, top = config.get("negative_slope", config.get("alpha", 0.0)), config.get("max_value")
    if config.get("threshold") or (slope and top is not None):
        raise unsupported(f"{name} with a threshold, or with both a slope and a maximum,", "a plain or a leaky ReLU")
    return (
        Activation("saturation", 0.0, top) if top is not None else Activation("leaky_relu" if slope else "relu", slope)
    )
