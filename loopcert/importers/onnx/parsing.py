"""From an `.onnx` file to a `Graph`, with its external weights read and its local functions written out."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import onnx
from onnx import AttributeProto, TensorProto, external_data_helper, numpy_helper

from loopcert.errors import InputError
from loopcert.files.text import FLOAT_BYTES, MAX_DEPTH, require_size
from loopcert.importers.onnx.graph import HALVES, MOST_NODES, Attribute, Graph, Node, Port
from loopcert.systems.matrices import Array

_REAL = (TensorProto.FLOAT, TensorProto.DOUBLE, *HALVES)
_STANDARD = ("", "ai.onnx")
_NEWEST_OPSETS = {**dict.fromkeys(_STANDARD, 29), "ai.onnx.ml": 5}
"""The last version of each domain whose specification the operators follow. A later one may change what they mean."""


def parse(path: str | os.PathLike[str]) -> Graph:
    """Whatever this raises that is no `InputError` means that the file is not sound."""
    model = onnx.load(path, format="protobuf", load_external_data=False)
    parser = _Parser(path, model)
    graph = parser.graph(model.graph, _Scope(parser.opset(model.opset_import)))
    if not graph.inputs or not graph.outputs:
        raise ValueError("its graph has no input or no output")
    known = {*graph.constants, *(port.name for port in graph.inputs)}
    for node in graph.nodes:
        if not known.issuperset(node.sources):
            raise ValueError(f"an input of {node} is not defined before it")
        if known.intersection(filter(None, node.outputs)):
            raise ValueError(f"an output of {node} is defined twice")
        known.update(node.outputs)
    if graph.borrowed:
        raise ValueError(f"nothing computes its output {graph.borrowed[0]!r}")
    return replace(graph, has_halves=not parser.types.isdisjoint(HALVES))


@dataclass(frozen=True)
class _Scope:
    """What names and attributes mean in the main graph, or in one call of a function."""

    opset: int
    rename: Callable[[str], str] = str
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    depth: int = 0


class _Parser:
    def __init__(self, path: str | os.PathLike[str], model: onnx.ModelProto) -> None:
        self.path = path
        self.functions = {(entry.domain, entry.name, entry.overload): entry for entry in model.functions}
        self.count = self.bytes = 0
        self.types = {port.type.tensor_type.elem_type for port in (*model.graph.input, *model.graph.output)}

    def opset(self, imports: Sequence[onnx.OperatorSetIdProto], default: int = 1) -> int:
        """The version of the standard operators."""
        for entry in imports:
            newest = _NEWEST_OPSETS.get(entry.domain, entry.version)
            if entry.version > newest:
                raise InputError(
                    f"{self.path} uses opset {entry.version} of {entry.domain or 'ONNX'}, in which an operator may "
                    f"have another meaning; export it with opset {newest} or lower, or update loopcert."
                )
        return next((entry.version for entry in imports if entry.domain in _STANDARD), default)

    def graph(self, graph: onnx.GraphProto, scope: _Scope) -> Graph:
        if graph.sparse_initializer:
            raise InputError(f"{self.path} has sparse weights, which are not supported; export them as dense ones.")
        constants = {scope.rename(tensor.name): self._array(tensor) for tensor in graph.initializer}
        inputs = [_port(entry, scope) for entry in graph.input if scope.rename(entry.name) not in constants]
        outputs = [_port(entry, scope) for entry in graph.output]
        return Graph(tuple(inputs), tuple(outputs), tuple(self._nodes(graph.node, scope)), constants)

    def _nodes(self, nodes: Iterable[onnx.NodeProto], scope: _Scope) -> Iterator[Node]:
        for entry in nodes:
            self.count += 1
            if self.count > MOST_NODES:
                raise InputError(f"{self.path} has more than the limit of {MOST_NODES:,} operators.")
            kind = str(entry.op_type) if entry.domain in _STANDARD else f"{entry.domain}.{entry.op_type}"
            inputs, outputs = tuple(map(scope.rename, entry.input)), tuple(map(scope.rename, entry.output))
            attributes = self._attributes(entry.attribute, scope)
            node = Node(kind, entry.name or "".join(entry.output[:1]), inputs, outputs, attributes, scope.opset)
            function = self.functions.get((entry.domain, entry.op_type, entry.overload))
            yield from [node] if function is None else self._written_out(function, node, scope)

    def _written_out(self, function: onnx.FunctionProto, call: Node, scope: _Scope) -> Iterator[Node]:
        if scope.depth >= MAX_DEPTH:
            raise InputError(f"The functions of {self.path} are nested deeper than the limit of {MAX_DEPTH}.")
        given = dict.fromkeys(["", *function.input], "") | dict(zip(function.input, call.inputs, strict=False))
        prefix = f"{function.name}#{self.count}/"
        inner = _Scope(
            self.opset(function.opset_import, scope.opset),
            lambda name: given.get(name, prefix + name),
            {**self._attributes(function.attribute_proto, scope), **call.attributes},
            scope.depth + 1,
        )
        yield from self._nodes(function.node, inner)
        for theirs, ours in zip(function.output, call.outputs, strict=False):
            yield Node("Identity", call.name, (inner.rename(theirs),), (ours,), {}, scope.opset)

    def _attributes(self, entries: Iterable[AttributeProto], scope: _Scope) -> dict[str, Attribute]:
        found = {}
        for entry in entries:
            if not entry.ref_attr_name:
                found[entry.name] = self._attribute(entry, scope)
            elif entry.ref_attr_name in scope.attributes:
                found[entry.name] = scope.attributes[entry.ref_attr_name]
        return found

    def _attribute(self, entry: AttributeProto, scope: _Scope) -> Attribute:
        match entry.type:
            case AttributeProto.TENSOR:
                return self._array(entry.t)
            case AttributeProto.GRAPH:
                return self.graph(entry.g, scope)
            case AttributeProto.STRING:
                return entry.s.decode(errors="replace")
            case AttributeProto.STRINGS:
                return tuple(text.decode(errors="replace") for text in entry.strings)
            case AttributeProto.INT | AttributeProto.INTS:
                return np.array(onnx.helper.get_attribute_value(entry), dtype=np.int64)
            case AttributeProto.FLOAT | AttributeProto.FLOATS:
                return np.array(onnx.helper.get_attribute_value(entry), dtype=np.float64)
        return "a value of a kind that is not read"

    def _array(self, tensor: TensorProto) -> Array:
        self.bytes += FLOAT_BYTES * abs(math.prod(tensor.dims))
        require_size(f"{self.path}, expanded,", self.bytes)
        if external_data_helper.uses_external_data(tensor):
            self._load(tensor)
        self.types.add(tensor.data_type)
        array = numpy_helper.to_array(tensor)
        return array.astype(np.float64) if tensor.data_type in _REAL else array

    def _load(self, tensor: TensorProto) -> None:
        """The onnx package reads only from the model's own folder."""
        folder = os.path.dirname(os.path.abspath(self.path))
        location = external_data_helper.ExternalDataInfo(tensor).location
        try:
            external_data_helper.load_external_data_for_tensor(tensor, folder)
        except (OSError, ValueError, onnx.checker.ValidationError):
            raise InputError(
                f"{self.path} keeps its weights in {location!r}, which is missing, cut short, or not a plain file "
                "in its folder; copy the two files together."
            ) from None
        tensor.data_location = TensorProto.DEFAULT


def _port(entry: onnx.ValueInfoProto, scope: _Scope) -> Port:
    """Exporters write a free axis as a name, as nothing, as 0 or as -1."""
    tensor = entry.type.tensor_type
    shape = tuple(axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim)
    return Port(scope.rename(entry.name), shape if tensor.HasField("shape") else None, tensor.elem_type in _REAL)
