"""From a path to a loop, a plant or a controller that is stored as named arrays or as equations."""

import json
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.files import conversions, csvfolder, decoding, layer_lists, matlab, naming, schema, unused_entries
from loopcert.files.atomic import write_atomically
from loopcert.files.encoding import to_arrays
from loopcert.files.epoch_file import EpochFile
from loopcert.files.equations import equations_text, read_equations
from loopcert.files.jsonfile import read_json, with_infinities, without_infinities
from loopcert.files.npz import read_npz, write_npz
from loopcert.files.packing import PACKED_CERTIFICATE
from loopcert.files.recognition import Format, recognise
from loopcert.files.sparse_parts import join_sparse, split_sparse
from loopcert.systems import GRNN, AnyLoop, BranchedNetwork, Network, NonlinearPlant, Plant
from loopcert.systems.equations.linear import in_continuous_time
from loopcert.systems.matrices import as_array, dense

Location: TypeAlias = str | os.PathLike[str]
_MODELS = {Format.ONNX: "an ONNX model", Format.KERAS: "a Keras model", Format.NNET: "an .nnet network"}
PLANT_NAMES = ("A", "B", "C", "D", "equations", "nodes", *schema.LABELS, *schema.CONTINUOUS)
_HEADER = ("kind", "format_version")
_NO_PERIOD = -1
"""MATLAB's Ts for a discrete system whose period is not given."""
_MAX_SAMPLED_STATES = 5000
"""The most states of a plant that is sampled: its matrix exponential is dense, and takes cubic time."""


@dataclass(frozen=True)
class _Content:
    """A file's arrays under our names, the file's own name for each, and notes on how they were read."""

    arrays: dict[str, Any]
    sources: dict[str, str]
    notes: tuple[str, ...]


def load(path: Location, *, names: Mapping[str, str] | None = None, dt: float | None = None) -> AnyLoop:
    """Read a loop from an `.npz`, `.mat` or `.json` file, or a folder of CSV files.

    names: the file's own name for each of ours, as in `{"A": "AG"}`. An empty name leaves an array out.
    dt: says that A and B are continuous, and samples them with this period.
    """
    content = _read(path, recognise(path), names)
    _explain_missing(path, content.arrays, plant=True, controller=True)
    if dt is not None and "lure" in str(content.arrays.get("kind")).lower():
        raise InputError("dt samples a plant under a controller; a lure loop is always discrete.")
    content = _sampled(content, dt)
    loop = decoding.from_arrays(content.arrays)
    return replace(loop, notes=content.notes + loop.notes) if content.notes else loop


def load_plant(
    path: Location, *, names: Mapping[str, str] | None = None, dt: float | None = None
) -> Plant | NonlinearPlant:
    """Read a TOML file of equations; or A, B and optionally C, as `load` does. The file may hold a controller too."""
    form = recognise(path)
    if form is Format.TOML:
        require_no_renaming(path, names, "equations")
        return read_equations(path, dt)
    content = _read(path, form, names, for_plant=True)
    _explain_missing(path, content.arrays, plant=True, controller=False)
    if "input_limit" in content.arrays:
        raise InputError(f"input_limit in {path} belongs to a loop, not a plant; load it whole, or map it to nothing.")
    content = _sampled(content, dt)
    left = {name: value for name, value in content.arrays.items() if name not in _HEADER}
    plant = decoding.read_nonlinear_plant(left) if "equations" in left else decoding.read_plant(left)
    if isinstance(plant, Plant):
        unused_entries.refuse_plant_parts(left, plant)
    elif both := [name for name in PLANT_NAMES if name in left]:
        raise InputError(f"{path} has both equations and {both[0]}; keep one.")
    else:
        unused_entries.refuse_delays(left)
    of_controller = sorted(name for name in left if schema.NAME.fullmatch(name))
    notes = content.notes + tuple(unused_entries.listing("Not read from the plant's file", of_controller))
    unknown = {name: value for name, value in left.items() if name not in of_controller}
    notes += unused_entries.report_ignored(unknown, "the plant")
    return replace(plant, notes=notes)


def read_controller(path: Location, form: Format, names: Mapping[str, str] | None) -> Network | BranchedNetwork | GRNN:
    """The controller in a file of named arrays, which may hold a plant too."""
    content = _read(path, form, names)
    _explain_missing(path, content.arrays, plant=False, controller=True)
    left = {name: value for name, value in content.arrays.items() if name not in _HEADER}
    of_plant = {name: left.pop(name) for name in PLANT_NAMES if name in left}
    kind = "grnn" if "theta1" in left or schema.RECURRENT in left else "mlp"
    controller = decoding.read_controller(kind, left)
    misplaced = sorted(name for name in left if schema.NAME.fullmatch(name))
    if "A" not in of_plant:  # With no plant around them, these are the controller's own, such as a bias B.
        misplaced += [name for name in "BCD" if name in of_plant and abs(of_plant[name]).sum()]
    if misplaced:
        theirs = content.sources.get(misplaced[0], misplaced[0])
        raise InputError(
            f"{theirs} in {path} has no place in this controller; map it to one of our names, "
            f"or leave it out with --name {theirs}=."
        )
    unused_entries.refuse_controller_parts(left, controller)
    notes = content.notes + tuple(unused_entries.listing("Not read from the controller's file", of_plant))
    notes += unused_entries.report_ignored(left, "the controller")
    return replace(controller, notes=notes + controller.notes)


def save(loop: AnyLoop, path: Location) -> None:
    """Write a loop file: `.json` or `.mat` by the path's ending, and else `.npz`."""
    arrays = to_arrays(loop)
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        plain = {name: without_infinities(value) for name, value in split_sparse(arrays).items()}
        write_atomically(path, json.dumps(plain).encode())
    elif suffix == ".mat":
        matlab.write_mat(path, arrays)
    else:
        write_npz(path, arrays)


def require_no_renaming(path: Location, names: Mapping[str, str] | None, held: str) -> None:
    if renamed := [ours for ours, theirs in (names or {}).items() if ours and theirs]:
        raise InputError(f"{path} holds {held}, and no array to be read as {renamed[0]}.")


def _read(path: Location, form: Format, names: Mapping[str, str] | None, *, for_plant: bool = False) -> _Content:
    if form in _MODELS:
        raise InputError(
            f"{path} holds a controller alone, as {_MODELS[form]}; give it as the controller, together with a plant."
        )
    if form is Format.TOML:
        raise InputError(f"{path} can hold a plant alone; give it as the plant, together with a controller.")
    found = _fields(path, form)
    try:
        found, names = layer_lists.named(found, names or {})
    except InputError:
        if not for_plant:  # A plant does not depend on the layers beside it.
            raise
    sources, notes = naming.sources(found, names or {})
    arrays = {ours: found[theirs] for ours, theirs in sources.items()}
    schema.require_known_version(arrays)
    if "A" in arrays and "equations" in arrays:  # Beside a linear plant it is one of the user's own arrays.
        arrays["equations (beside A)"] = arrays.pop("equations")
    arrays = naming.restore_axes(join_sparse(arrays), is_stacked=form is Format.CSV_FOLDER)
    return _Content(arrays, sources, tuple(notes))


def _explain_missing(path: Location, arrays: Mapping[str, object], *, plant: bool, controller: bool) -> None:
    """If a half of the loop that is needed is missing, refuse what stands in its place for what it is."""
    has_plant = bool({"A", "equations"} & arrays.keys())
    has_controller = bool({"W1", "theta1", "kind", schema.STEPS, schema.RECURRENT} & arrays.keys())
    if plant and not has_plant:
        conversions.refuse_objects(path, arrays, of_plant=True)
    if not has_controller and (controller or not has_plant):
        conversions.refuse_objects(path, arrays, of_plant=False)
        conversions.refuse_bare_weights(path, arrays)
    if not has_controller and not has_plant:
        conversions.refuse_objects(path, arrays, of_plant=True)


def _fields(path: Location, form: Format) -> Mapping[str, object]:
    """A file's fields under their own names."""
    if form is Format.CSV_FOLDER:
        return csvfolder.read_folder(path)
    if form is Format.MATLAB:
        return matlab.read_mat(path)
    if form is not Format.NPZ:
        return _json_fields(path)
    arrays = read_npz(path)
    if PACKED_CERTIFICATE in arrays:
        raise _is_certificate(path)
    epoch = EpochFile.of(path, arrays)
    return arrays if epoch is None else epoch.loop


def _is_certificate(path: Location) -> InputError:
    return InputError(f"{path} is a certificate, not a loop file; check it, or make a report of it.")


def _json_fields(path: Location) -> dict[str, object]:
    document = read_json(path)
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold one JSON object of named arrays.")
    if document.get("format") == "loopcert-certificate":
        raise _is_certificate(path)
    fields = {}
    pending = [("", document)]
    while pending:
        prefix, table = pending.pop()
        for name, value in table.items():
            if isinstance(value, dict):
                pending.append((f"{prefix}{name}.", value))
            elif value is not None:
                fields[prefix + name] = with_infinities(value) if re.fullmatch("(?i)input_limit", name) else value
    return fields


def _sampled(content: _Content, dt: float | None) -> _Content:
    """The content with a discrete plant. As in MATLAB, a stored period of 0 means continuous, and -1 discrete."""
    arrays = dict(content.arrays)
    if "equations" in arrays and dt is not None:
        raise InputError("The plant's equations have their period already; leave out dt.")
    label = content.sources.get("dt", "dt")
    stored = as_array(label, arrays.get("dt", np.zeros(0))).ravel().tolist()
    notes = list(content.notes)
    # A period that we wrote, or that sits in one struct with A, says that A is discrete. A loose one may be the
    # period at which its owner means to sample.
    struct = label.rpartition(".")[0]
    is_beside_A = bool(struct) and content.sources.get("A", "").startswith(f"{struct}.")
    is_loose = "format_version" not in arrays and not is_beside_A
    if dt is None:
        if stored and not any(stored):
            raise InputError(
                f"The plant is continuous, as its {label} is 0; give the sampling period dt, or 0 for continuous "
                "feedback."
            )
        if stored == [_NO_PERIOD]:
            del arrays["dt"]
            notes.append(f"{label} = -1 was read as discrete time with no given period.")
        elif stored and is_loose:
            notes.append(f"A and B were taken as already discrete: {label} samples nothing, but --dt does.")
        return replace(content, arrays=arrays, notes=tuple(notes))
    if any(stored):
        if not is_loose or stored != [dt]:
            raise InputError(
                f"dt = {dt} says that A and B are continuous, but {label} = {stored[0]:g} says that the plant is "
                f"already discrete. If they are continuous, add --name {label}= to leave that out; "
                "only a discrete plant goes without dt."
            )
        notes.append(
            f"{label} in the file was taken as the period to sample with, not as the mark of a discrete plant."
        )
        warnings.warn(notes[-1], stacklevel=3)
    for_sampling = {name: arrays[name] for name in arrays if _is_for_sampling(name)}
    if dt == 0:
        return replace(content, arrays=_in_continuous_time(arrays), notes=tuple(notes))
    plant = replace(decoding.read_plant(for_sampling), dt=dt)
    if plant.states > _MAX_SAMPLED_STATES:
        raise InputError(f"Sampling makes A dense, which {plant.states:,} states are too many for; give a discrete A.")
    sampled = Plant.from_continuous(dense(plant.A), plant.B, dt=dt)
    arrays |= {
        "A": sampled.A,
        "B": sampled.B,
        "dt": dt,
        **dict(zip(schema.CONTINUOUS, (plant.A, plant.B), strict=True)),
    }
    return replace(content, arrays=arrays, notes=(*notes, *sampled.notes))


def _in_continuous_time(arrays: dict[str, Any]) -> dict[str, Any]:
    """The same arrays with equations in the place of the plant's matrices."""
    left = {name: value for name, value in arrays.items() if name != "dt"}
    linear = decoding.read_plant(left)
    labels = {"nodes": linear.nodes if linear.nodes > 1 else None, "node_names": linear.node_names}
    labels = {name: value for name, value in labels.items() if value is not None}
    return left | labels | {"equations": equations_text(in_continuous_time(linear).equations)}


def _is_for_sampling(name: str) -> bool:
    """A and B, and the unknown names that a message on a missing one suggests."""
    return name in ("A", "B") or not schema.NAME.fullmatch(name)
