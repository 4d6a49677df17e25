"""The layers and weights in a .keras archive or an .h5 file. Keras is not imported, and no stored code runs."""

import io
import os
import re
import zipfile
from collections import Counter, defaultdict
from typing import TYPE_CHECKING

from loopcert.errors import InputError
from loopcert.files.hdf5 import Budget
from loopcert.files.jsonfile import parse_json
from loopcert.files.text import MAX_DEPTH, require_size
from loopcert.importers.keras.config import MODELS, PARTS, Layer
from loopcert.systems.matrices import Array

if TYPE_CHECKING:
    import h5py

_CONFIG, _METADATA, _WEIGHTS = "config.json", "metadata.json", "model.weights.h5"
_OLD_LAYERS = "_layer_checkpoint_dependencies"
"""What Keras 2.13 called the group "layers"."""
_STATISTICS = ("moving_mean", "moving_variance", "mean", "variance", "count")
"""The weights that are never trainable."""


def read_stored(path: str | os.PathLike[str]) -> tuple[Layer, str]:
    """The model with its weights, and the version of Keras that saved it."""
    import h5py

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_size(f"{path}, expanded,", sum(member.file_size for member in archive.infolist()))
            present = {_CONFIG, _METADATA, _WEIGHTS}.intersection(archive.namelist())
            members = {name: archive.read(name) for name in present}
        if missing := [name for name in (_CONFIG, _WEIGHTS) if name not in members]:
            raise InputError(f"{path} is an archive with no {missing[0]}; expected what Keras's model.save writes.")
        model = Layer.parse(parse_json(members[_CONFIG].decode(), str(path)))
        with h5py.File(io.BytesIO(members[_WEIGHTS]), "r") as file:
            _Archive(file, Budget(path)).fill(model, ())
        return model, parse_json(members.get(_METADATA, b"{}").decode(), str(path)).get("keras_version", "")
    with h5py.File(path, "r") as file:
        if "model_config" not in file.attrs:
            raise InputError(f"{path} has no model_config, so its layers are unknown; save the whole model.")
        model = Layer.parse(parse_json(_text(file.attrs["model_config"]), str(path)))
        budget = Budget(path)
        for layer in model.parts:
            if any(part.weight_names for part in layer.walk()):
                group = budget.child(file, f"model_weights/{layer.name}")
                names = [_text(name) for name in group.attrs["weight_names"]]
                _distribute(layer, names, [budget.read(budget.child(group, name)) for name in names])
        return model, _text(file.attrs.get("keras_version", ""))


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class _Archive:
    """The weights of a .keras archive, in groups named after each layer's class and its count among its like."""

    def __init__(self, file: "h5py.File", budget: Budget) -> None:
        self.budget = budget
        self.groups: dict[tuple[str, ...], set[str]] = defaultdict(set)
        self.datasets: dict[tuple[str, ...], h5py.Dataset] = {}
        self.filled: list[Layer] = []
        self.is_old = any(name.startswith(_OLD_LAYERS) for name in file)
        self._list(file, ())

    def _list(self, group: "h5py.Group", place: tuple[str, ...]) -> None:
        """Windows writes a path as one name with backslashes."""
        import h5py

        if len(place) > MAX_DEPTH:
            raise InputError(f"The weights in {self.budget.source} are nested deeper than {MAX_DEPTH} levels.")
        for name in group:
            path = (*place, *name.replace(_OLD_LAYERS, "layers").split("\\"))
            if path[0] != "layers":
                continue
            for k in range(len(place), len(path)):
                self.groups[path[:k]].add(path[k])
            item = self.budget.child(group, name)
            if isinstance(item, h5py.Group):
                self._list(item, path)
            else:
                self.datasets[path] = item

    def fill(self, layer: Layer, place: tuple[str, ...]) -> None:
        """Give a layer and its parts the weights below `place`."""
        self.filled.append(layer)
        if layer.weight_names:
            own = (*place, "cell", "vars") if "cell" in self.groups[place] else (*place, "vars")
            layer.weights = [self.budget.read(self.datasets[*own, str(k)]) for k in range(len(self.groups[own]))]
        elif layer.kind in MODELS or layer.kind == "StackedRNNCells":
            self._fill_list(layer.parts, (*place, PARTS[layer.kind]))
        elif layer.parts:
            inner = (*place, PARTS[layer.kind])
            if inner[-1] in self.groups[place]:
                self.fill(layer.parts[0], inner)
            else:
                self._fill_from_twin(layer.parts[0])

    def _fill_list(self, parts: list[Layer], place: tuple[str, ...]) -> None:
        """A layer that is shared is stored only where it is first met. The versions differ in the gaps they leave."""
        free: dict[str, list[str]] = defaultdict(list)
        for name in sorted(self.groups[place], key=lambda name: (len(name), name)):
            free[re.sub(r"_\d+$", "", name)].append(name)
        parts = [part for part in parts if not part.is_operation]
        left = Counter(part.folder for part in parts)
        for folder, count in left.items():
            last = free[folder][-1].removeprefix(folder) if free[folder] else ""
            if last and int(last[1:]) >= count and not self.is_old:
                raise InputError(
                    f"{self.budget.source} has weights for more {folder} layers than it describes. Keras saves a "
                    "Sequential that holds one layer twice in this way; build it as a functional model."
                )
        for part in parts:
            names = free[part.folder]
            left[part.folder] -= 1
            if len(names) <= left[part.folder] and any(map(part.is_twin_of, self.filled)):
                self._fill_from_twin(part)
            elif names:
                self.fill(part, (*place, names.pop(0)))
        for part in parts:
            if free[part.folder] and (part.weight_names or part.parts):
                raise InputError(f"{self.budget.source} has weights for more {part.kind} layers than it describes.")

    def _fill_from_twin(self, layer: Layer) -> None:
        twins = [other for other in self.filled if layer.is_twin_of(other)]
        if len(twins) == 1:
            for ours, theirs in zip(layer.walk(), twins[0].walk(), strict=True):
                ours.weights = theirs.weights


def _distribute(layer: Layer, names: list[str], arrays: list[Array]) -> None:
    """An .h5 file has one list for a layer and all its parts: first the trainable weights, and then the others.

    If the list does not fit, the parts get no weights, and are refused when they are called.
    """
    owners = [part for part in layer.walk() if part.weight_names]
    endings = [re.sub(r"(_\d+)?(:\d+)?$", "", name.rpartition("/")[2]) for name in names]
    if len(owners) == 1:
        owners[0].take_weights(endings, arrays)
        return
    stored = owners
    if len(names) < sum(len(owner.weight_names) for owner in owners):  # A shared layer is there once.
        stored = [owner for k, owner in enumerate(owners) if not any(map(owner.is_twin_of, owners[:k]))]
    slots = [(owner, name) for owner in stored for name in owner.weight_names]
    slots.sort(key=lambda slot: slot[1] in _STATISTICS or not slot[0].config.get("trainable", True))
    if [name for _, name in slots] != endings:
        return
    known = {owner.name for owner in owners}
    for (owner, _), name in zip(slots, names, strict=True):
        if (named := known.intersection(name.split("/"))) and owner.name not in named:
            return
    by_slot = dict(zip(slots, arrays, strict=True))
    for owner in owners:
        source = owner if owner in stored else next(filter(owner.is_twin_of, stored))
        owner.weights = [by_slot[source, name] for name in owner.weight_names]
