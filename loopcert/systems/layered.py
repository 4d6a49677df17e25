"""Feed-forward and stacked recurrent controllers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.activations import LINEAR, TANH, Activation
from loopcert.systems.circuit import Builder, Circuit
from loopcert.systems.matrices import Array, as_matrix, as_vector, dense


@dataclass(frozen=True, eq=False)
class Layer:
    """out(t) = σ(W in(t) + R out(t-1) + b). W is outputs × inputs. Without `R` the layer has no memory."""

    W: Array
    b: Any = 0.0
    activation: Any = LINEAR
    R: Array | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """A chain of layers from the plant's output y to its input u, with no sign added: u = network(y)."""

    layers: Sequence[Layer]
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not self.layers:
            raise InputError("A network needs at least one layer.")
        checked: list[Layer] = []
        for k, layer in enumerate(self.layers, 1):
            W = dense(as_matrix(f"W{k}", layer.W, (None, len(checked[-1].W) if checked else None)))
            R = None if layer.R is None else dense(as_matrix(f"R{k}", layer.R, (len(W), len(W))))
            checked.append(Layer(W, as_vector(f"b{k}", layer.b, len(W)), Activation.parse(layer.activation), R))
        object.__setattr__(self, "layers", tuple(checked))

    @classmethod
    def mlp(cls, weights: Sequence[Any], biases: Sequence[Any] | None = None, activation: Any = TANH) -> "Network":
        """A feed-forward network with `activation` in every layer but the last, which is linear."""
        biases = [0.0] * len(weights) if biases is None else biases
        if len(biases) != len(weights):
            raise InputError(f"Expected one bias for each of the {len(weights)} layers, got {len(biases)}.")
        last = len(weights) - 1
        return cls([Layer(W, biases[k], LINEAR if k == last else activation) for k, W in enumerate(weights)])

    @property
    def inputs(self) -> int:
        """The length of y."""
        return self.layers[0].W.shape[1]

    @property
    def outputs(self) -> int:
        """The length of u."""
        return self.layers[-1].W.shape[0]

    @property
    def memory(self) -> int:
        """The number of past outputs that the recurrent layers keep."""
        return sum(len(layer.W) for layer in self.layers if layer.R is not None)

    def scaled(
        self, input_scale: Any = 1.0, input_offset: Any = 0.0, output_scale: Any = 1.0, output_offset: Any = 0.0
    ) -> "Network":
        """u = output_scale · network(input_scale · (y - input_offset)) + output_offset, element by element.

        The scalings become linear layers, so no weight is rounded. `output_scale=-1` gives negative feedback.
        """
        shift = as_vector("input_offset", input_offset, self.inputs)
        before = as_vector("input_scale", input_scale, self.inputs)
        after = as_vector("output_scale", output_scale, self.outputs)
        offset = as_vector("output_offset", output_offset, self.outputs)
        layers = [Layer(np.eye(self.inputs), -shift)] if shift.any() else []
        layers += [Layer(np.diag(before))] if (before != 1).any() else []
        layers += self.layers
        layers += [Layer(np.diag(after), offset)] if (after != 1).any() or offset.any() else []
        return replace(self, layers=layers)

    def circuit(self, *, with_neuron: bool = False) -> Circuit:
        """From y and the memory to u and the next memory. Of linear layers, only the last may get neurons."""
        builder = Builder(y=self.inputs, memory=self.memory)
        signal, memory = builder.inputs
        kept, used = [builder.pick(memory, slice(0))], 0
        for layer in self.layers:
            terms = [(layer.W, signal)]
            if layer.R is not None:
                terms.append((layer.R, builder.pick(memory, slice(used, used + len(layer.R)))))
                used += len(layer.R)
            signal = builder.affine(*terms, bias=layer.b)
            if layer.activation != LINEAR or (with_neuron and layer is self.layers[-1]):
                signal = builder.apply(layer.activation, signal)
            if layer.R is not None:
                kept.append(signal)
        return builder.finish(u=signal, memory=builder.stack(kept))

    def step(self, y: Array, memory: Array) -> tuple[Array, Array]:
        """u(t) and the next memory from y(t) and the memory. Each argument has one sample a row."""
        signal, kept, used = y, [np.empty((len(y), 0))], 0
        for layer in self.layers:
            h = signal @ layer.W.T + layer.b
            if layer.R is not None:
                h += memory[:, used : used + len(layer.R)] @ layer.R.T
                used += len(layer.R)
            signal = layer.activation(h)
            if layer.R is not None:
                kept.append(signal)
        return signal, np.hstack(kept)
