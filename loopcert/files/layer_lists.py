"""A network that is saved as a list of layers: `layers(k).W` and `.b`, or `W` and `b` as lists. It gets our names."""

import re
from collections.abc import Mapping

from loopcert.errors import InputError
from loopcert.files import naming
from loopcert.files.schema import STEPS
from loopcert.files.unused_entries import ACTIVATION_NAME, STRAIGHT, Unread, shape_of, short_name, texts_in

_MOST_LAYERS = 1000
_WEIGHTS = re.compile(r"w|weights?", re.IGNORECASE)
_BIASES = re.compile(r"b|(?i:bias|biases)")
_ROLES = {
    "W": _WEIGHTS,
    "b": re.compile(rf"B|{_BIASES.pattern}"),
    "R": re.compile("R"),
    "activation": re.compile(rf"{ACTIVATION_NAME.pattern}|f|fn|fcn|fun|func|phi|sigma", re.IGNORECASE),
}
"""The fields of a layer that are read."""
_LABEL = re.compile(
    r"name|label|index|(n_?|num_?)?(in|out|input|output|unit|neuron|size|width|shape)s?(_?(size|dim|features))?",
    re.IGNORECASE,
)
"""The fields of a layer that cannot change what it computes."""
_DENSE = re.compile(r"dense|linear|affine|fc|fully[ _]?connected(layer)?", re.IGNORECASE)
_OF_STRUCT_ARRAY = re.compile(r"(.+)\((\d{1,9})\)\.(.+)")
_OF_CELL = re.compile(r"((?:.*\.)?\w*layers?_?)(\d{0,9})\.(.+)", re.IGNORECASE)
"""A cell of structs, or a struct array of one layer. Only its name tells it from any other struct."""
_NUMBERED = re.compile(r"(.*?)(?:\((\d{1,9})\)|(\d{1,9}))")


def named(found: Mapping[str, object], names: Mapping[str, str]) -> tuple[dict[str, object], dict[str, str]]:
    """The file's fields with each layer's apart, and the name mapping that reads them as W1, b1 and so on.

    A file that has its controller under our names, or gets them from `names`, is left as it is.
    """
    fields = dict(found)
    if _has_controller(fields, names):
        return fields, dict(names)
    fields = _unrolled(fields, naming.left_out(fields, names))
    chosen, dropped = naming.chosen_by(fields, names)
    used = {*chosen.values(), *dropped}
    free = {name: value for name, value in fields.items() if name not in used}
    layers = _from_structs(free) or _from_lists(free)
    if not layers or {"W1", "theta1"} & set(chosen):
        return fields, dict(names)
    ours = {f"{role}{k}": layer[role] for k, layer in enumerate(layers, 1) for role in "WbR" if role in layer}
    if "activation" not in chosen and (activations := _activations(layers, fields)):
        ours["activation"] = re.sub(r"\(?1\)?(?=\.[^.]+$)", "(:)", layers[0]["activation"])
        for layer in layers:
            fields.pop(layer.get("activation", ""), None)
        fields[ours["activation"]] = activations
    for name in free.keys() & fields.keys():
        if ours.get(short_name(name), name) != name:
            raise InputError(f"Both {ours[short_name(name)]} and {name} could be {short_name(name)}; leave one out.")
    is_told = "activation" in ours | chosen or any(ACTIVATION_NAME.fullmatch(short_name(name)) for name in free)
    if len(layers) > 1 and not is_told and "weight" in short_name(ours["W1"]).lower():
        # These are other programs' names, and their networks have no default activation.
        raise InputError(
            f"{ours['W1']} and the like are weights with no architecture; save their functions beside them, "
            "as activation with one name a layer."
        )
    return fields, ours | dict(names)


def _has_controller(fields: Mapping[str, object], names: Mapping[str, str]) -> bool:
    dropped = naming.left_out(fields, names)
    for name, value in fields.items():
        ours = None if name in dropped else naming.our_name(name)
        if ours in ("W1", "W1_row", "theta1") or (ours == "kind" and " ".join(texts_in(value)).lower() != "mlp"):
            return True
    return STEPS in fields or any(names.get(ours) in fields for ours in ("W1", "theta1"))


def _is_list_of_matrices(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(entry, list) and _holds_list(entry) for entry in value)


def _holds_list(entries: list[object]) -> bool:
    return bool(entries) and isinstance(entries[0], list)


def _is_list_of_layers(value: object) -> bool:
    if not isinstance(value, list) or not all(isinstance(entry, dict) for entry in value):
        return False
    return all(value) and any(_WEIGHTS.fullmatch(key) for entry in value for key in entry)


def _unrolled(fields: Mapping[str, object], dropped: list[str]) -> dict[str, object]:
    """JSON's lists of layers, under the names that MATLAB would give their entries."""
    lists = {name: value for name, value in fields.items() if isinstance(value, list) and name not in dropped}
    weights = [name for name in lists if _WEIGHTS.fullmatch(short_name(name)) and _is_list_of_matrices(lists[name])]
    unrolled = dict(fields)
    for name, value in lists.items():
        short = short_name(name)
        is_beside = len(weights) == 1 and name.removesuffix(short) == weights[0].removesuffix(short_name(weights[0]))
        is_part = _BIASES.fullmatch(short) or (short == "R" and _is_list_of_matrices(value))
        if _is_list_of_layers(value):
            _require_few(name, len(value))
            entries = {f"{name}({k}).{key}": layer[key] for k, layer in enumerate(value, 1) for key in layer}
        elif name in weights or (is_beside and is_part):
            _require_few(name, len(value))
            if is_beside:
                _require_one_each(name, value, weights[0], lists[weights[0]])
            entries = {f"{name}({k})": entry for k, entry in enumerate(value, 1)}
        else:
            continue
        if repeated := entries.keys() & unrolled.keys():
            raise InputError(f"{min(repeated)} is both a name and an entry of {name}; keep one.")
        del unrolled[name]
        unrolled |= {key: entry for key, entry in entries.items() if entry is not None}
    return unrolled


def _require_few(name: str, count: int) -> None:
    if count > _MOST_LAYERS:
        raise InputError(f"{name} has {count:,} layers; the limit is {_MOST_LAYERS:,}.")


def _require_one_each(name: str, entries: list[object], weights_name: str, weights: list[object]) -> None:
    """A bare number fits only a layer of one neuron: else the list may be a single layer's bias."""
    fits = len(entries) == len(weights) and None not in weights
    for entry, W in zip(entries, weights, strict=False):
        fits &= not (isinstance(entry, int | float) and entry != 0 and shape_of(W)[0] > 1)
    if not fits:
        raise InputError(f"{name} must list an array for each of the {len(weights)} layers of {weights_name}.")


def _from_structs(free: Mapping[str, object]) -> list[dict[str, str]]:
    """For each layer, the field of each role. Any other field could change the layer, and is refused."""
    structs: dict[str, dict[int, dict[str, str]]] = {}
    for name in free:
        if match := _OF_STRUCT_ARRAY.fullmatch(name) or _OF_CELL.fullmatch(name):
            structs.setdefault(match[1], {}).setdefault(int(match[2] or 1), {})[name] = match[3]
    networks = [
        struct
        for struct, records in structs.items()
        if any(_WEIGHTS.fullmatch(field) for record in records.values() for field in record.values())
    ]
    if not networks:
        return []
    _require_one(networks)
    layers = {k: _roles(record, free) for k, record in structs[networks[0]].items()}
    return _in_order(networks[0], layers)


def _roles(record: Mapping[str, str], free: Mapping[str, object]) -> dict[str, str]:
    layer: dict[str, str] = {}
    for name, field in record.items():
        role = next((role for role, pattern in _ROLES.items() if pattern.fullmatch(field)), None)
        says_dense = field.lower() in ("type", "class") and _DENSE.fullmatch(" ".join(texts_in(free[name])))
        if role in layer:
            raise InputError(f"Both {layer[role]} and {name} could be this layer's {role}; leave one out.")
        if role is not None:
            layer[role] = name
        elif not says_dense and not _LABEL.fullmatch(field):
            raise InputError(
                f"{name} is not understood, and may change its layer; expected W, b, R and activation. "
                f"If it changes nothing, leave it out with --name {field}=."
            )
    return layer


def _from_lists(free: Mapping[str, object]) -> list[dict[str, str]]:
    """The same for the entries of lists or cells that stand side by side, such as `weights` and `biases`."""
    lists: dict[str, dict[int, str]] = {}
    for name in free:
        if match := _NUMBERED.fullmatch(name):
            lists.setdefault(match[1], {})[int(match[2] or match[3])] = name
    networks = [name for name in lists if _WEIGHTS.fullmatch(short_name(name))]
    if not networks:
        return []
    _require_one(networks)
    struct = networks[0].removesuffix(short_name(networks[0]))
    layers = {k: {"W": name} for k, name in lists[networks[0]].items()}
    for whole, entries in lists.items():
        short = short_name(whole)
        if whole == struct + short and (short == "R" or _BIASES.fullmatch(short)):
            role = "R" if short == "R" else "b"
            for k, name in entries.items():
                if layers.setdefault(k, {}).setdefault(role, name) != name:
                    raise InputError(f"Both {layers[k][role]} and {name} could be {role}{k}; leave one out.")
    return _in_order(networks[0], layers)


def _require_one(networks: list[str]) -> None:
    if len(networks) > 1:
        raise InputError(f"Both {networks[0]} and {networks[1]} hold layers; save the controller's alone.")


def _in_order(whole: str, layers: Mapping[int, dict[str, str]]) -> list[dict[str, str]]:
    _require_few(whole, len(layers))
    for k in range(1, len(layers) + 1):
        if "W" not in layers.get(k, {}):
            raise InputError(f"Layer {k} of {whole} has no weights; expected layers from 1 on, each with its W.")
    return [layers[k] for k in sorted(layers)]


def _activations(layers: list[dict[str, str]], fields: Mapping[str, object]) -> list[str]:
    """One name a layer, or none at all. Only the last layer may go without, and is then linear."""
    if not any("activation" in layer for layer in layers):
        return []
    words = []
    for layer in layers:
        if "activation" not in layer and layer is not layers[-1]:
            raise InputError(f"The layer of {layer['W']} names no activation, though others do; name it, be it linear.")
        name = layer.get("activation")
        value = fields[name] if name else "linear"
        if isinstance(value, Unread):
            raise InputError(f"{name} is {value}.")
        if len(texts := texts_in(value)) != 1:
            raise InputError(f"{name} must be the name of one activation, such as 'tanh'.")
        words.append("linear" if texts[0].lower() in STRAIGHT else texts[0])
    return words
