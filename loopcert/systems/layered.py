"""Feed-forward and stacked recurrent controllers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.activations import LINEAR, TANH, Activation
from loopcert.systems.branched import AnyNetwork
from loopcert.systems.circuit import Builder, Circuit
from loopcert.systems.matrices import Array, MatrixLike, as_matrix, as_vector, dense, set_fields


@dataclass(frozen=True, eq=False, init=False)
class Layer:
    """out(t) = σ(W in(t) + R out(t-1) + b). W is outputs × inputs. Without `R` the layer has no memory.

    A layer keeps what it is given. A `Network` checks it, so the fields have these types in `Network.layers`.
    """

    W: Array
    b: Array
    activation: Activation
    R: Array | None

    def __init__(
        self, W: MatrixLike, b: ArrayLike = 0.0, activation: Activation | str = LINEAR, R: MatrixLike | None = None
    ) -> None:
        set_fields(self, W=W, b=b, activation=activation, R=R)


@dataclass(frozen=True, eq=False, init=False)
class Network(AnyNetwork):
    """A chain of layers from the plant's output y to its input u, with no sign added: u = network(y)."""

    layers: tuple[Layer, ...]
    notes: tuple[str, ...] = field(kw_only=True)

    def __init__(self, layers: Sequence[Layer], *, notes: tuple[str, ...] = ()) -> None:
        if not layers:
            raise InputError("A network needs at least one layer.")
        checked = []
        width = None
        for k, layer in enumerate(layers, 1):
            W = dense(as_matrix(f"W{k}", layer.W, (None, width)))
            width = len(W)
            R = None if layer.R is None else dense(as_matrix(f"R{k}", layer.R, (width, width)))
            b = as_vector(f"b{k}", layer.b, width)
            checked.append(Layer(W, b, Activation.parse(layer.activation), R))
        set_fields(self, layers=tuple(checked), notes=notes)

    @classmethod
    def mlp(
        cls,
        weights: Sequence[MatrixLike],
        biases: Sequence[ArrayLike] | None = None,
        activation: Activation | str = TANH,
    ) -> "Network":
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
        self,
        input_scale: ArrayLike = 1.0,
        input_offset: ArrayLike = 0.0,
        output_scale: ArrayLike = 1.0,
        output_offset: ArrayLike = 0.0,
    ) -> "Network":
        """u = output_scale · network(input_scale · (y - input_offset)) + output_offset, element by element.

        The scalings become linear layers, so no weight is rounded. `output_scale=-1` gives negative feedback.
        """
        shift = as_vector("input_offset", input_offset, self.inputs)
        before = as_vector("input_scale", input_scale, self.inputs)
        after = as_vector("output_scale", output_scale, self.outputs)
        offset = as_vector("output_offset", output_offset, self.outputs)
        layers = []
        if shift.any():
            layers.append(Layer(np.eye(self.inputs), -shift))
        if (before != 1).any():
            layers.append(Layer(np.diag(before)))
        layers.extend(self.layers)
        if (after != 1).any() or offset.any():
            layers.append(Layer(np.diag(after), offset))
        return replace(self, layers=tuple(layers))

    def circuit(self, *, with_neuron: bool = False) -> Circuit:
        """From y and the memory to u and the next memory. Of linear layers, only the last may get neurons."""
        builder = Builder(y=self.inputs, memory=self.memory)
        signal, memory = builder.inputs
        kept = [builder.pick(memory, slice(0))]
        used = 0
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
        signal = y
        kept = [np.empty((len(y), 0))]
        used = 0
        for layer in self.layers:
            h = signal @ layer.W.T + layer.b
            if layer.R is not None:
                h += memory[:, used : used + len(layer.R)] @ layer.R.T
                used += len(layer.R)
            signal = layer.activation(h)
            if layer.R is not None:
                kept.append(signal)
        return signal, np.hstack(kept)
