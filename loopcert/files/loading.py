"""From a path to a loop, a plant or a controller, whatever the format."""

import json
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.files import csvfolder, keras_models, matlab, naming, onnx_models, schema
from loopcert.files.atomic import write_atomically
from loopcert.files.jsonfile import read_json, with_infinities, without_infinities
from loopcert.files.npz import read_npz, write_npz
from loopcert.files.text import reading
from loopcert.systems import GRNN, AnyLoop, Network, Plant
from loopcert.systems.matrices import as_array, dense

Location: TypeAlias = str | os.PathLike[str]
_MODELS = (".onnx", ".keras", ".h5", ".hdf5")
_PLANT = ("A", "B", "C", "D", "nodes", *schema.LABELS)


def load(path: Location, *, names: Mapping[str, str] | None = None, dt: float | None = None) -> AnyLoop:
    """Read a loop from an `.npz`, `.mat` or `.json` file, or a folder of CSV files.

    names: the file's own name for each of ours, as in `{"A": "AG"}`.
    dt: says that A and B are continuous, and samples them with this period.
    """
    if Path(path).suffix.lower() in _MODELS:
        raise InputError(f"{path} holds a controller alone; give it as the controller, together with a plant.")
    arrays = _arrays(path, names)
    if dt is not None and "lure" in str(arrays.get("kind")).lower():
        raise InputError("dt samples a plant under a controller; a lure loop is always discrete.")
    return schema.from_arrays(_sampled(arrays, dt))


def load_plant(path: Location, *, names: Mapping[str, str] | None = None, dt: float | None = None) -> Plant:
    """Read A, B and optionally C, as `load` does. The file may hold a controller too."""
    arrays = _arrays(path, names)
    if "input_limit" in arrays:
        raise InputError(f"input_limit in {path} belongs to a loop, not a plant; load it whole, or map it to nothing.")
    left = {name: value for name, value in _sampled(arrays, dt).items() if name in _PLANT}
    return schema.read_plant(left)


def load_controller(path: Location, *, names: Mapping[str, str] | None = None) -> Network | GRNN:
    """Read a controller from an ONNX or Keras file, or from named arrays. No sign is added: u = controller(y)."""
    if (suffix := Path(path).suffix.lower()) in _MODELS:
        return onnx_models.read_onnx(path) if suffix == ".onnx" else keras_models.read_keras(path)
    left = {name: value for name, value in _arrays(path, names).items() if name not in _PLANT}
    controller = schema.read_controller("grnn" if "theta1" in left else "mlp", left)
    unused = sorted(set(left) - {"kind", "format_version"})
    if misplaced := [name for name in unused if schema.NAME.fullmatch(name)]:
        raise InputError(f"{misplaced[0]} in {path} has no place in this controller; remove it, or map it to nothing.")
    if unused:
        warnings.warn(f"Ignored arrays that are no part of the controller: {', '.join(unused)}.", stacklevel=2)
    return controller


def save(loop: AnyLoop, path: Location) -> None:
    """Write a loop file: `.json` or `.mat` by the path's ending, and else `.npz`."""
    arrays, suffix = schema.to_arrays(loop), Path(path).suffix.lower()
    if suffix == ".json":
        plain = {name: without_infinities(value) for name, value in schema.split_sparse(arrays).items()}
        write_atomically(path, json.dumps(plain).encode())
    else:
        (matlab.write_mat if suffix == ".mat" else write_npz)(path, arrays)


def _arrays(path: Location, names: Mapping[str, str] | None) -> dict[str, Any]:
    if is_folder := os.path.isdir(path):
        found = csvfolder.read_folder(path)
    else:
        with reading(path, "a loop file"), open(path, "rb") as stream:
            start, suffix = stream.read(16), Path(path).suffix.lower()
        if suffix in (".pt", ".pth", ".pkl", ".pickle") or start[:1] == b"\x80":
            raise InputError(f"{path} is a pickle, which is never loaded; export it to ONNX, or use from_torch.")
        if start.startswith(b"MATLAB") or (suffix == ".mat" and not start.startswith(b"PK")):
            found = matlab.read_mat(path)
        elif start.startswith(b"PK") or suffix == ".npz":
            found = read_npz(path)
        elif suffix == ".json":
            found = _json_fields(path)
        else:
            raise InputError(f"{path} has an unknown format; expected .npz, .mat, .json or a folder of CSV files.")
    arrays = naming.our_names(found, names or {})
    schema.require_known_version(arrays)
    return naming.restore_axes(schema.join_sparse(arrays), is_stacked=is_folder)


def _json_fields(path: Location) -> dict[str, Any]:
    document = read_json(path)
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold one JSON object of named arrays.")
    if document.get("format") == "loopcert-certificate":
        raise InputError(f"{path} is a certificate, not a loop file; check it, or make a report of it.")
    fields, pending = {}, [("", document)]
    while pending:
        prefix, table = pending.pop()
        for name, value in table.items():
            if isinstance(value, dict):
                pending.append((f"{prefix}{name}.", value))
            elif value is not None:
                fields[prefix + name] = with_infinities(value) if re.fullmatch("(?i)input_limit", name) else value
    return fields


def _sampled(arrays: dict[str, Any], dt: float | None) -> dict[str, Any]:
    """The arrays with a discrete plant. A stored period of 0 marks a continuous one, as in MATLAB."""
    stored = as_array("dt", arrays.get("dt", np.zeros(0)))
    if dt is None:
        if stored.size and not stored.any():
            raise InputError("The plant is continuous, as its dt is 0; give the sampling period dt.")
        return arrays
    if stored.any():
        raise InputError(f"The plant is already discrete, with period {stored.flat[0]:g}; leave out dt.")
    plant = replace(schema.read_plant({name: arrays[name] for name in "AB" if name in arrays}), dt=dt)
    if plant.states > 5000:
        raise InputError(f"Sampling makes A dense, which {plant.states:,} states are too many for; give a discrete A.")
    plant = Plant.from_continuous(dense(plant.A), plant.B, dt=dt)
    return arrays | {"A": plant.A, "B": plant.B, "dt": dt}
