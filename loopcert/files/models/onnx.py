"""ONNX graphs that are one chain of dense layers, in any of the forms that exporters give them."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.models.chain import Chain, unsupported
from loopcert.files.text import reading, require_size
from loopcert.systems import Activation, Network
from loopcert.systems.matrices import Array

_SUPPORTED = (
    "Gemm, MatMul, Add, Sub, Mul, Div, Conv as a dense layer, Flatten, Reshape, Relu, LeakyRelu, Tanh, Sigmoid or Clip"
)
_PLAIN = {"Relu": "relu", "Tanh": "tanh", "Sigmoid": "sigmoid"}


def read_onnx(path: str | os.PathLike[str]) -> Network:
    """The network in an `.onnx` file, for one sample: an axis without a fixed length has length one."""
    try:
        import onnx
    except ImportError:
        raise InputError("Reading ONNX needs the onnx package; install it, or the onnx extra.") from None
    with reading(path, "an ONNX model"):
        model = onnx.load(path, load_external_data=False)
        graph = model.graph
        require_size(f"{path}, expanded,", 8 * sum(abs(math.prod(tensor.dims)) for tensor in graph.initializer))
        onnx.load_external_data_for_model(model, os.path.dirname(os.path.abspath(path)))
        constants = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
        inputs = [entry for entry in graph.input if entry.name not in constants]
        walk = _Walk([axis.dim_value or 1 for axis in inputs[0].type.tensor_type.shape.dim])
        signal = inputs[0].name
        for node in graph.node:
            name = f"{node.op_type} {node.name or node.output[0]!r}"
            attributes = {entry.name: onnx.helper.get_attribute_value(entry) for entry in node.attribute}
            if node.domain not in ("", "ai.onnx"):
                raise unsupported(f"The operator {node.domain}.{name}", _SUPPORTED)
            if node.op_type == "Constant":
                (value,) = attributes.values()
                constants[node.output[0]] = (
                    onnx.numpy_helper.to_array(value) if "value" in attributes else np.array(value)
                )
            elif node.op_type == "Identity" and node.input[0] in constants:
                constants[node.output[0]] = constants[node.input[0]]
            elif [source for source in node.input if source and source not in constants] != [signal]:
                raise unsupported(f"The operator {name}, which does not take just the output before it,", "one chain")
            else:
                operands = [constants.get(source) for source in node.input] + [None] * 2
                walk.add(name, node.op_type, list(node.input).index(signal), operands, attributes)
                signal = node.output[0]
        if len(inputs) != 1 or [output.name for output in graph.output] != [signal]:
            raise InputError(f"{path} must have one input, and the end of its chain as its one output.")
        return walk.chain.network()


class _Walk:
    """The chain so far, and the shape of the signal, whose entries the chain takes in row-major order."""

    def __init__(self, shape: list[int]) -> None:
        self.shape, self.chain = tuple(shape), Chain(math.prod(shape))

    def add(self, name: str, kind: str, place: int, operands: list[Any], attributes: dict[str, Any]) -> None:
        """`place` is the signal's among the operands."""
        other, get = operands[1 if place == 0 else 0], attributes.get
        if kind in _PLAIN:
            self.chain.activate(name, Activation(_PLAIN[kind]))
        elif kind == "LeakyRelu":
            self.chain.activate(name, Activation("leaky_relu", get("alpha", float(np.float32(0.01)))))
        elif kind == "Clip" and place == 0:
            ends = (
                get(key, far) if end is None else end.item()
                for key, far, end in zip(("min", "max"), (-np.inf, np.inf), operands[1:], strict=False)
            )
            self.chain.activate(name, Activation("saturation", *ends))
        elif kind in ("Add", "Sub") and "axis" not in attributes:
            if kind == "Sub" and place == 1:
                self._linear(name, np.negative)
            self._shift(name, other.astype(float) * (-1 if kind == "Sub" and place == 0 else 1))
        elif (kind == "Mul" or (kind == "Div" and place == 0)) and "axis" not in attributes:
            self._linear(name, lambda v: v * other if kind == "Mul" else v / other)
        elif kind == "MatMul":
            self._linear(name, lambda v: other @ v if place else v @ other)
        elif kind == "Gemm" and place < 2:

            def product(v: Array) -> Array:
                v = v if v.ndim == 2 else v.reshape(len(v), -1)
                a, b = (other, v) if place else (v, other)
                return get("alpha", 1.0) * ((a.T if get("transA") else a) @ (b.T if get("transB") else b))

            self._linear(name, product)
            if operands[2] is not None:
                self._shift(name, get("beta", 1.0) * operands[2].astype(float))
        elif kind == "Conv" and place == 0:
            is_plain = not any(get("pads", ())) and set(get("dilations", ())) <= {1} and get("group", 1) == 1
            is_plain &= get("auto_pad", b"VALID") in (b"VALID", b"NOTSET") or math.prod(other.shape[2:]) == 1
            if not is_plain or self.shape != (1, *other.shape[1:]):
                raise unsupported(f"The operator {name}, whose kernel slides over its input,", _SUPPORTED)
            self.chain.linear(name, other.reshape(len(other), -1), operands[2])
            self.shape = (1, len(other), *(1,) * (other.ndim - 2))
        elif place == 0:
            self._rearrange(name, kind, other, operands[2], attributes)
        else:
            raise unsupported(f"The operator {name}", _SUPPORTED)

    def _rearrange(self, name: str, kind: str, operand: Any, training: Any, attributes: dict[str, Any]) -> None:
        v = np.broadcast_to(0.0, self.shape)
        listed = attributes.get("axes", attributes.get("shape", operand))
        if kind == "Flatten":
            self.shape = v.reshape(math.prod(self.shape[: attributes.get("axis", 1)]), -1).shape
        elif kind == "Reshape":
            self.shape = v.reshape([length or self.shape[axis] for axis, length in enumerate(listed)]).shape
        elif kind == "Squeeze":
            self.shape = v.squeeze(None if listed is None else tuple(listed)).shape
        elif kind == "Unsqueeze":
            self.shape = np.expand_dims(v, tuple(listed)).shape
        elif kind == "Transpose":
            self._linear(name, lambda v: v.transpose(attributes.get("perm")))
        elif kind != "Identity" and (kind != "Dropout" or training):
            raise unsupported(f"The operator {name}", _SUPPORTED)

    def _linear(self, name: str, function: Callable[[Array], Array]) -> None:
        """The matrix of a linear function, from its values on unit vectors, which round nothing."""
        size, shape = math.prod(self.shape), function(np.zeros(self.shape)).shape
        require_size(f"The operator {name}", 8 * size * max(size, math.prod(shape)))
        W = np.stack([function(unit.reshape(self.shape)).ravel() for unit in np.eye(size)], axis=1)
        self.chain.linear(name, W)
        self.shape = shape

    def _shift(self, name: str, constant: Array) -> None:
        shape = np.broadcast_shapes(self.shape, constant.shape)
        if math.prod(shape) != math.prod(self.shape):
            self._linear(name, lambda v: np.broadcast_to(v, shape))
        self.chain.shift(name, np.broadcast_to(constant, shape).ravel())
        self.shape = shape
