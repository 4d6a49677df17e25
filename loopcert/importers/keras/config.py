"""A model's configuration as a tree of layers, the same for Keras 2 and 3, for a file and for a model in memory."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.matrices import Array, as_array

Data: TypeAlias = Any
"""Whatever a configuration holds: numbers, text, and lists and dictionaries of them."""

MODELS = ("Sequential", "Functional", "Model")
CELLS = ("SimpleRNNCell", "GRUCell", "LSTMCell")
PARTS = {**dict.fromkeys(MODELS, "layers"), "StackedRNNCells": "cells", "RNN": "cell", "TimeDistributed": "layer"}
"""The option that holds a class's inner layers, which is also the name of their group in a .keras archive."""


def is_keras(module: str | None) -> bool:
    """Whether a module is one of Keras's own."""
    return (module or "").partition(".")[0] in ("keras", "tf_keras")


@dataclass(eq=False)
class Layer:
    """A layer, an operation or a model. `entry` is all that its owner says of it, such as where it is called."""

    kind: str
    name: str
    config: dict[str, Data]
    entry: dict[str, Data]
    parts: "list[Layer]"
    weights: list[Array] = field(default_factory=list)

    @classmethod
    def parse(cls, entry: dict[str, Data]) -> "Layer":
        """The tree below one entry, as yet without weights."""
        kind, config = entry["class_name"], entry["config"]
        if isinstance(config, list):  # A Sequential, before Keras 2.2.3.
            config = {"layers": config}
        inner = config.get(PARTS.get(kind, ""), []) if is_keras(entry.get("module", "keras")) else []
        if isinstance(inner, dict):
            inner = [inner]
        name = entry.get("name") or config.get("name", "")
        return cls(kind, name, config, entry, [cls.parse(part) for part in inner])

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r}"

    @property
    def is_custom(self) -> bool:
        """Whether it is known to be the user's own. An .h5 file names no modules."""
        return not is_keras(self.entry.get("module", "keras"))

    @property
    def is_operation(self) -> bool:
        """Whether it is a bare function of tensors. Keras 3 has both a layer and an operation named Add."""
        if self.kind in ("TFOpLambda", "SlicingOpLambda"):
            return True
        return self.is_called_by_keras_3 and "trainable" not in self.config and self.kind not in MODELS

    @property
    def is_called_by_keras_3(self) -> bool:
        """Whether its calls are stored in the form of that version."""
        return any(isinstance(node, dict) and "args" in node for node in self.entry.get("inbound_nodes", ()))

    @property
    def folder(self) -> str:
        """Its class, as a .keras archive spells it."""
        return re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", self.kind).lower()

    @property
    def weight_names(self) -> list[str]:
        """The weights that it has of its own, in Keras's order."""
        config = self.config
        bias = ["bias"] if config.get("use_bias", config.get("bias", True)) else []
        if self.kind == "Dense":
            return ["kernel", *bias]
        if self.kind in CELLS or f"{self.kind}Cell" in CELLS:
            return ["kernel", "recurrent_kernel", *bias]
        if self.kind in ("BatchNormalization", "LayerNormalization"):
            learned = ["gamma"] * config.get("scale", True) + ["beta"] * config.get("center", True)
            return learned + ["moving_mean", "moving_variance"] * (self.kind == "BatchNormalization")
        if self.kind == "Normalization" and config.get("mean") is None:
            return ["mean", "variance", "count"]
        return {"PReLU": ["alpha"], "RMSNormalization": ["scale"]}.get(self.kind, [])

    def take_weights(self, names: list[str], arrays: list[Array]) -> None:
        """Keras 2 lists a frozen weight last, so each is taken by its name where they have the usual ones."""
        is_named = sorted(names) == sorted(self.weight_names)
        self.weights = [arrays[names.index(name)] for name in self.weight_names] if is_named else arrays

    def named_weights(self) -> dict[str, Array]:
        """Its weights, which must be all that its kind has and no others."""
        names = self.weight_names
        if len(self.weights) != len(names):
            raise InputError(
                f"{self} has {len(self.weights)} weights where {', '.join(names)} were expected; "
                "the model is not built, or its weights are not stored as those of a plain layer."
            )
        return {name: as_array(f"The {name} of {self}", self.weights[k]) for k, name in enumerate(names)}

    def walk(self) -> "Iterator[Layer]":
        """Itself and all below it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def is_twin_of(self, other: "Layer") -> bool:
        """Whether both describe one layer, which two models share."""
        return (self.kind, self.name, self.weight_names) == (other.kind, other.name, other.weight_names)


@dataclass(frozen=True)
class Source:
    """The output number `place` of the call number `node` of a layer."""

    layer: str
    node: int
    place: int


def decoded(value: Data) -> Data:
    """A stored argument as plain data, slices and `Source`s."""
    if isinstance(value, list | tuple):
        if _is_source(value):
            return Source(*value[:3])
        return [decoded(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    kind, inner = value.get("class_name"), value.get("config", value)
    if kind == "__keras_tensor__":
        return Source(*inner["keras_history"])
    if kind in ("__numpy__", "__tensor__"):
        return np.array(inner["value"])
    if kind == "__tuple__":
        return decoded(inner.get("value", inner.get("items")) if isinstance(inner, dict) else inner)
    if kind == "__ellipsis__":
        return ...
    if kind == "__slice__" or set(value) == {"start", "stop", "step"}:
        return slice(*(decoded(inner[end]) for end in ("start", "stop", "step")))
    return {key: decoded(entry) for key, entry in value.items()}


def arguments(node: Data) -> tuple[list[Data], dict[str, Data]]:
    """The positional and the named arguments of one call of a layer."""
    if isinstance(node, dict) and set(node) == {"args", "kwargs"}:
        return decoded(node["args"]), decoded(node["kwargs"])
    named: dict[str, Data] = {}

    def first(value: Data) -> Data:
        """Keras 2 stores the named arguments beside each tensor of the first one."""
        if isinstance(value, dict):
            return {key: first(entry) for key, entry in value.items()}
        if not isinstance(value[0], str):
            return [first(entry) for entry in value]
        named.update(decoded(value[3]) if len(value) > 3 else {})
        return decoded(value[2]) if value[0] == "_CONSTANT_VALUE" else Source(*value[:3])

    return [first(node)], named


def leaves(structure: Data) -> list[Data]:
    """What nested lists and dictionaries hold, in Keras's order: a dictionary goes by its sorted keys."""
    if isinstance(structure, dict):
        structure = [structure[key] for key in sorted(structure)]
    if isinstance(structure, list | tuple):
        return [leaf for entry in structure for leaf in leaves(entry)]
    return [structure]


def substituted(structure: Data, change: Callable[[Source], Data]) -> Data:
    """The same lists and dictionaries, with each `Source` changed."""
    if isinstance(structure, dict):
        return {key: substituted(entry, change) for key, entry in structure.items()}
    if isinstance(structure, list):
        return [substituted(entry, change) for entry in structure]
    return change(structure) if isinstance(structure, Source) else structure


def _is_source(value: list[Data] | tuple[Data, ...]) -> bool:
    return len(value) in (3, 4) and isinstance(value[0], str) and all(isinstance(n, int) for n in value[1:3])
