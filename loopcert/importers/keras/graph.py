"""Which layer of a model feeds which, and the walk from its inputs to its outputs."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from loopcert.errors import InputError
from loopcert.importers.keras.config import MODELS, Data, Layer, Source, arguments, decoded, leaves, substituted
from loopcert.importers.keras.values import Value

Caller = Callable[[Layer, list[Data], dict[str, Data]], list[Value]]
"""Gives the outputs of a layer from its positional and named arguments."""


class Graph:
    """A Sequential or a functional model. `inputs` and `outputs` are `Source`s, nested as the model nests them."""

    def __init__(self, model: Layer) -> None:
        self.model = model
        self.layers: dict[str, Layer] = {}
        self.nodes: dict[str, list[list[Data]]] = defaultdict(list)
        """For each call of each layer, its positional and its named arguments."""
        self.inputs: Data
        self.outputs: Data
        if model.kind == "Sequential":
            self._link_in_order()
            return
        self.layers = {layer.name: layer for layer in model.parts}
        if len(self.layers) < len(model.parts):
            raise InputError(f"Two layers of {model} have one name.")
        for layer in model.parts:
            self.nodes[layer.name] = [list(arguments(node)) for node in layer.entry["inbound_nodes"]]
        self.inputs, self.outputs = (decoded(model.config[end]) for end in ("input_layers", "output_layers"))
        self._count_nodes_from_zero()

    def run(self, wanted: Source, known: dict[tuple[str, int], list[Value]], call: Caller) -> Value:
        """One tensor. Only the layers that it needs are called, and `known` gains the outputs of each call."""
        waiting, opened = [wanted], set()
        while waiting:
            key = waiting[-1].layer, waiting[-1].node
            if key in known:
                waiting.pop()
                continue
            node = self.nodes[key[0]][key[1]]
            missing = [source for source in _sources(node) if (source.layer, source.node) not in known]
            if missing and key in opened:
                raise InputError(f"{self.layers[key[0]]} depends on its own output.")
            opened.add(key)
            waiting += reversed(missing)
            if not missing:
                args, named = substituted(node, lambda source: known[source.layer, source.node][source.place])
                known[key] = call(self.layers[key[0]], args, named)
        return known[wanted.layer, wanted.node][wanted.place]

    def given(self, values: list[Value]) -> dict[tuple[str, int], list[Value]]:
        """What is known at the start of a run on these inputs."""
        return {(source.layer, source.node): [x] for source, x in zip(leaves(self.inputs), values, strict=True)}

    def _link_in_order(self) -> None:
        self.inputs = self.outputs = Source("", 0, 0)
        for layer in self.model.parts:
            if layer.kind != "InputLayer":
                if self.layers.setdefault(layer.name, layer).kind != layer.kind or not layer.name:
                    raise InputError(f"The layers of {self.model} do not each have a name of their own.")
                self.nodes[layer.name].append([[self.outputs], {}])
                self.outputs = Source(layer.name, len(self.nodes[layer.name]) - 1, 0)
                if layer.config.get("return_state"):
                    raise InputError(f"{layer} returns its state, which a Sequential cannot pass on.")

    def _count_nodes_from_zero(self) -> None:
        """Keras 2 counts the calls of most nested models from 1. Keras 3 does so only in a model's own outputs."""
        if any(layer.is_called_by_keras_3 for layer in self.model.parts):
            self.outputs = substituted(
                self.outputs, lambda x: replace(x, node=x.node - (self.layers[x.layer].kind == "Functional"))
            )
        used = defaultdict(set)
        for source in _sources([self.outputs, self.nodes]):
            used[source.layer].add(source.node)
        for name, numbers in used.items():
            count = len(self.nodes[name]) or 1
            first = min(numbers) if count == 1 or self.layers[name].kind in MODELS else 0
            if numbers != set(range(first, first + count)):
                raise InputError(
                    f"The calls of the shared {self.layers[name]} are misnumbered; save it with a newer Keras."
                )

        def renumbered(source: Source) -> Source:
            return replace(source, node=source.node - min(used[source.layer]))

        self.outputs = substituted(self.outputs, renumbered)
        self.nodes.update(substituted(self.nodes, renumbered))


def _sources(structure: Data) -> list[Source]:
    return [leaf for leaf in leaves(structure) if isinstance(leaf, Source)]
