"""Keras models, read from their configuration and weights: Keras is not imported, and no stored code runs."""

import io
import math
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.chain import Chain, unsupported
from loopcert.files.hdf5 import Budget
from loopcert.files.jsonfile import parse_json
from loopcert.files.text import reading, require_size
from loopcert.systems import Activation, Network

_SUPPORTED = "Dense, SimpleRNN, Activation, ReLU, LeakyReLU, Rescaling, Flatten or Dropout"
_ACTIVATIONS = {"tanh": "tanh", "relu": "relu", "sigmoid": "sigmoid", "linear": "linear"}
_ACTIVATIONS |= {"leaky_relu": "leaky_relu(0.2)", "hard_tanh": "saturation(-1, 1)", "relu6": "saturation(0, 6)"}


def from_keras(model: Any) -> Network:
    """The network of a Keras model in memory: a `Sequential`, or a functional model that is one chain."""
    for part in (model, *getattr(model, "layers", ())):
        if not type(part).__module__.startswith(("keras.", "tf_keras.")):  # A subclass may compute anything.
            raise unsupported(f"The custom class {type(part).__name__}", _SUPPORTED)
    config = {"class_name": type(model).__name__, "config": model.get_config()}
    return _network(config, lambda name, _: model.get_layer(name).get_weights())


def read_keras(path: str | os.PathLike[str]) -> Network:
    """The network in a `.keras` archive or an `.h5` file."""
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

                return _network(parse_json(config, str(path)), numbered)
        with h5py.File(path, "r") as file:
            if "model_config" not in file.attrs:
                raise InputError(f"{path} has no model_config, so its layers are unknown; save the whole model.")

            def named(name: str, _: str) -> list[Any]:
                layer = budget.child(file, f"model_weights/{name}")
                return [budget.read(budget.child(layer, _text(key))) for key in layer.attrs["weight_names"]]

            return _network(parse_json(_text(file.attrs["model_config"]), str(path)), named)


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


def _network(model: dict[str, Any], weights_of: Callable[[str, str], list[Any]]) -> Network:
    """`weights_of` takes a layer's name, and its place in a `.keras` archive."""
    chain, seen, has_time = Chain(), Counter[str](), False
    for layer in _layers(model):
        kind, config = layer["class_name"], layer["config"]
        name, place = f"{kind} {config['name']!r}", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind).lower()
        place, seen[kind] = place + f"_{seen[kind]}" * (seen[kind] > 0), seen[kind] + 1
        if not (layer.get("module") or "keras").startswith(("keras", "tf_keras")):
            raise unsupported(f"The custom layer {name}", _SUPPORTED)
        shape = config.get("batch_shape") or config.get("batch_input_shape")
        if shape and chain.width is None:
            chain.width, has_time = shape[-1], None in shape[1:-1] or math.prod(shape[1:-1]) > 1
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
