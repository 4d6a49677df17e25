"""A loop as named arrays: the layout shared by every loop file and by certificates."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files import leftovers
from loopcert.systems import GRNN, Activation, AnyLoop, Layer, Loop, LureLoop, Network, Plant
from loopcert.systems.activations import LINEAR
from loopcert.systems.matrices import MAX_DIMENSION, Matrix, as_array

FORMAT_VERSION = 1
KINDS = ("grnn", "mlp", "lure")
SCALINGS = ("input_scale", "input_offset", "output_scale", "output_offset")
LABELS = ("state_names", "node_names", "dt")
NAME = re.compile(
    r"[ABCDS]|(theta|W|b|R)\d+|kind|format_version|activation|slope|odd|input_limit|state_bias|neuron_bias"
    r"|plant_states|nodes|" + "|".join(SCALINGS + LABELS)
)
"""Every name that means something in some kind of loop."""
_DEFAULT_NOTE = "No activation was given, so tanh was assumed."
_PARTS = ("row", "col", "data", "shape")


def to_arrays(loop: AnyLoop) -> dict[str, Any]:
    """The named arrays of a loop. Sparse matrices stay whole; see `split_sparse`."""
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if isinstance(loop, LureLoop):
        arrays |= {"kind": "lure", "A": loop.A, "B": loop.B, "C": loop.C, "state_names": loop.state_names}
        arrays["D"] = loop.D if len(loop.layers) > 1 else None
        arrays |= {name: getattr(loop, name) for name in ("state_bias", "neuron_bias") if getattr(loop, name).any()}
        arrays["plant_states"] = loop.plant_states if loop.plant_states != loop.states else None
        arrays["nodes"] = loop.nodes if loop.nodes != 1 else None
        activations = list(loop.groups)
        if len(activations) > 1 and isinstance(loop.activation, tuple):
            activations = list(loop.activation)
    else:
        plant, controller = loop.plant, loop.controller
        arrays |= {name: getattr(plant, name) for name in ("A", "B", "C", *LABELS)}
        arrays["input_limit"] = loop.input_limit
        if isinstance(controller, GRNN):
            arrays |= {"kind": "grnn", "S": controller.S}
            arrays |= {f"theta{k}": theta for k, theta in enumerate(controller.weights, 1)}
            activations = [controller.activation]
        else:
            arrays |= {"kind": "mlp", "nodes": plant.nodes if plant.nodes != 1 else None}
            for k, layer in enumerate(controller.layers, 1):
                arrays |= {f"W{k}": layer.W, f"b{k}": layer.b if layer.b.any() else None, f"R{k}": layer.R}
            activations = [layer.activation for layer in controller.layers]
            if activations[-1] == LINEAR and len(set(activations[:-1])) == 1:
                activations = activations[:1]
    if len(activations) > 1 or (arrays["kind"] == "mlp" and "W2" not in arrays):
        arrays["activation"] = [str(activation) for activation in activations]
    elif (only := activations[0]).name == "slope_restricted":
        arrays |= {"activation": only.name, "slope": np.array([only.low, only.high]), "odd": only.odd}
    else:
        arrays["activation"] = str(only)
    return {name: value for name, value in arrays.items() if value is not None}


def from_arrays(arrays: Mapping[str, Any], *, strict: bool = False) -> AnyLoop:
    """The loop that named arrays describe. Sparse matrices may be whole or in their four parts.

    An array that means something in another kind of loop is an error, since ignoring it would certify another loop
    than the user's. So is one that looks like a part of this loop. Any other extra array gets a warning and a note,
    unless `strict`.
    """
    left = join_sparse(arrays)
    require_known_version(left)
    left.pop("format_version", None)
    if "kind" in left:
        kind = " ".join(_texts("kind", left.pop("kind"))).strip().lower()
    else:
        kind = "grnn" if "theta1" in left else "mlp" if "W1" in left else ""
    if kind not in KINDS:
        given = repr(kind) if kind else "none, and there is neither theta1 nor W1"
        raise InputError(f"kind must be one of {', '.join(KINDS)}, got {given}.")
    loop = _read_lure(left) if kind == "lure" else _read_closed_loop(kind, left)
    if misplaced := sorted(name for name in left if strict or NAME.fullmatch(name)):
        raise InputError(f"{', '.join(misplaced)} has no place in this {kind} loop; remove or rename it.")
    if isinstance(loop, LureLoop):
        leftovers.refuse_lure_parts(left, loop)
    else:
        leftovers.refuse_controller_parts(left, loop.controller)
        leftovers.refuse_plant_parts(left, loop.plant, loop.plant.outputs)
    if not left:
        return loop
    return replace(loop, notes=loop.notes + leftovers.report_ignored(left, "a loop"))


def require_known_version(arrays: Mapping[str, Any]) -> None:
    """Refuse a file from a later release, before anything else in it is taken to mean what it means today."""
    if (version := _integer("format_version", arrays.get("format_version", FORMAT_VERSION))) > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version}, but this loopcert reads loop files up to {FORMAT_VERSION}; upgrade it."
        )


def fingerprint(loop: AnyLoop) -> str:
    """The SHA-256 of a loop's numbers and activations. Labels, dense or sparse storage and sharing do not count."""
    if isinstance(loop, Loop) and isinstance(loop.controller, GRNN):
        loop = loop.with_weights(loop.controller.node_weights)
    digest = hashlib.sha256()
    for name, value in sorted(to_arrays(loop).items()):
        if name in (*LABELS, "format_version"):
            continue
        if sparse.issparse(value):
            index, data = value.tocoo().coords, value.tocoo().data
        elif isinstance(value, np.ndarray):
            index, data = value.nonzero(), value[value != 0]
        else:
            digest.update(f"{name}={value};".encode())
            continue
        digest.update(f"{name}{tuple(int(length) for length in value.shape)}{len(data)};".encode())
        digest.update(np.array(index, dtype="<i8").tobytes() + data.astype("<f8").tobytes())
    return digest.hexdigest()


def split_sparse(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each sparse matrix M by `M_row`, `M_col`, `M_data` and `M_shape`."""
    flat: dict[str, Any] = {}
    for name, value in arrays.items():
        if sparse.issparse(value):
            coo = value.tocoo()
            parts = (coo.row.astype(np.int32), coo.col.astype(np.int32), coo.data, np.array(coo.shape))
            flat |= {f"{name}_{part}": array for part, array in zip(_PARTS, parts, strict=True)}
        else:
            flat[name] = value
    return flat


def join_sparse(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `split_sparse`."""
    joined = dict(arrays)
    for name in {key.rpartition("_")[0] for key in arrays if key.rpartition("_")[2] in _PARTS}:
        if not (NAME.fullmatch(name) or f"{name}_row" in arrays):
            continue
        if name in arrays:
            raise InputError(f"{name} is given twice, as a dense and as a sparse matrix; keep one.")
        joined[name] = _sparse_matrix(name, *(_take(joined, f"{name}_{part}", "sparse matrix") for part in _PARTS))
    return joined


def _sparse_matrix(name: str, row: Any, col: Any, data: Any, shape: Any) -> Matrix:
    size, values = as_array(f"{name}_shape", shape).ravel(), as_array(f"{name}_data", data).ravel()
    if size.shape != (2,) or (size % 1).any() or not ((size >= 1) & (size <= MAX_DIMENSION)).all():
        raise InputError(
            f"{name}_shape must be two whole numbers from 1 to {MAX_DIMENSION:,}, got {size[:3].tolist()}."
        )
    indices = []
    for part, given, length in (("row", row, size[0]), ("col", col, size[1])):
        index = as_array(f"{name}_{part}", given).ravel()
        if index.shape != values.shape or (index % 1).any() or not ((index >= 0) & (index < length)).all():
            raise InputError(f"{name}_{part} must hold {len(values)} whole numbers from 0 to {int(length) - 1}.")
        indices.append(index.astype(np.int32))
    return sparse.csr_array((values, tuple(indices)), shape=(int(size[0]), int(size[1])))


def _take(left: dict[str, Any], name: str, what: str) -> Any:
    if name not in left:
        others = [other for other in left if not NAME.fullmatch(other)][:20]
        hint = f" If it is one of {', '.join(others)}, map that name to {name}." if others else ""
        for other in others:
            if isinstance(value := left[other], leftovers.Unread):
                hint += f" {other} is {value.what}, which is not read; {value.advice}."
                break
        raise InputError(f"The array {name} is missing; a {what} needs it.{hint}")
    return left.pop(name)


def _texts(name: str, value: Any) -> list[str]:
    entries = np.asarray(value, dtype=object).ravel().tolist()
    texts = [entry.decode(errors="replace") if isinstance(entry, bytes) else entry for entry in entries]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{name} must be text.")
    return texts


def _integer(name: str, value: Any) -> int:
    array = as_array(name, value)
    if array.size != 1 or array.item() % 1 or array.item() < 1:
        raise InputError(f"{name} must be one positive whole number, got {array.ravel()[:3].tolist()}.")
    return int(array.item())


def _names(left: dict[str, Any], name: str) -> list[str] | None:
    return _texts(name, left.pop(name)) if name in left else None


def _activations(left: dict[str, Any]) -> list[Activation]:
    texts = [text.strip().lower() for text in _texts("activation", left.pop("activation", "tanh"))]
    known: dict[str, Activation] = {}
    if "slope_restricted" in texts:
        slope = as_array("slope", _take(left, "slope", "slope_restricted activation")).ravel()
        odd = as_array("odd", left.pop("odd", False)).ravel()
        if slope.size != 2 or odd.tolist() not in ([0], [1]):
            raise InputError(f"Expected slope = [low, high] and odd true or false, got {slope[:3]} and {odd[:3]}.")
        known["slope_restricted"] = Activation("slope_restricted", slope[0], slope[1], bool(odd[0]))
    known |= {text: Activation.parse(text) for text in set(texts) - set(known)}
    return [known[text] for text in texts]


def _read_lure(left: dict[str, Any]) -> LureLoop:
    A, B, C = (_take(left, name, "lure loop") for name in "ABC")
    notes = () if "activation" in left else (_DEFAULT_NOTE,)
    activations = _activations(left)
    return LureLoop(
        A,
        B,
        C,
        left.pop("D", None),
        activations[0] if len(activations) == 1 else activations,
        left.pop("state_bias", 0.0),
        left.pop("neuron_bias", 0.0),
        _integer("plant_states", left.pop("plant_states")) if "plant_states" in left else 0,
        _integer("nodes", left.pop("nodes", 1)),
        _names(left, "state_names"),
        notes=notes,
    )


def _read_closed_loop(kind: str, left: dict[str, Any]) -> Loop:
    left |= {name: _take(left, name, f"{kind} loop") for name in "AB"}  # The plant's absence explains most else.
    controller = read_controller(kind, left)
    return Loop(
        read_plant(left, controller.nodes if isinstance(controller, GRNN) else 1),
        controller,
        left.pop("input_limit", None),
    )


def read_plant(left: dict[str, Any], nodes: int = 1) -> Plant:
    """Take the arrays of a plant out of `left`, and build it."""
    A, B = (_take(left, name, "plant") for name in "AB")
    if as_array("D", left.pop("D", 0.0)).any():
        raise InputError("D is not zero; expected a plant without direct feedthrough from u to y.")
    nodes = _integer("nodes", left.pop("nodes", nodes))
    names = _names(left, "state_names"), _names(left, "node_names")
    return Plant(A, B, left.pop("C", None), nodes, left.pop("dt", None), *names)


def read_controller(kind: str, left: dict[str, Any]) -> GRNN | Network:
    """Take the arrays of a `grnn` or `mlp` controller out of `left`, and build it."""
    by_layer = np.ndim(left.get("activation", "tanh")) > 0  # A lone name never applies to the last layer.
    is_default = "activation" not in left
    notes = [_DEFAULT_NOTE] if is_default else []
    activations = _activations(left)
    if kind == "grnn":
        if len(activations) != 1:
            raise InputError(f"activation must have one entry in a grnn loop, got {len(activations)}.")
        S, theta1, theta2, theta3, theta4 = (
            _take(left, name, "grnn loop") for name in ("S", "theta1", "theta2", "theta3", "theta4")
        )
        return GRNN(S, theta1, theta2, theta3, theta4, activations[0], notes=tuple(notes))
    depth = max((int(name[1:]) for name in left if re.fullmatch(r"W\d{1,4}", name)), default=1)
    weights = [_take(left, f"W{k}", f"mlp loop of {depth} layers") for k in range(1, depth + 1)]
    if depth == 1 and not by_layer:
        notes = []
        if not is_default and activations != [LINEAR]:
            notes = [f"The activation {activations[0]} was not used: only a list of names applies to the last layer."]
    if len(activations) == 1 and (depth > 1 or not by_layer):
        activations *= depth - 1
    if len(activations) not in (depth - 1, depth):
        raise InputError(f"activation must have 1, {depth - 1} or {depth} entries, got {len(activations)}.")
    layers = [
        Layer(W, left.pop(f"b{k}", 0.0), activation, left.pop(f"R{k}", None))
        for k, (W, activation) in enumerate(zip(weights, [*activations, LINEAR], strict=False), 1)
    ]
    if depth > 1 and layers[1].R is not None and leftovers.shape_of(layers[1].R) == (1, 1):
        notes.append("The number R2 was read as the recurrent weight of layer 2, not as a fit score.")
    return Network(layers, notes=tuple(notes)).scaled(**{name: left.pop(name) for name in SCALINGS if name in left})
