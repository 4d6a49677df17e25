"""A model built one tensor operation at a time, as the importers meet them. Weights are copied and never combined."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files.text import FLOAT_BYTES, require_size
from loopcert.importers.finishing import as_layers, used_states, with_memory_of, without_dead_steps
from loopcert.systems import Activation, BranchedNetwork, Network
from loopcert.systems.circuit import Builder, Pick, Signal
from loopcert.systems.matrices import Array, Matrix, as_array

MOST_STEPS = 10_000
"""The most operations in one model."""


def unsupported(what: str, supported: str) -> InputError:
    """The refusal of a layer, by name."""
    return InputError(f"{what} is not supported, and no layer is skipped; expected {supported}.")


class Model:
    """What has been read so far, for one sample and one plant step. `y` is its input, entries in row-major order."""

    def __init__(self, shape: Sequence[int]) -> None:
        size = math.prod(shape)
        require_size("The model's input", FLOAT_BYTES * size**2)
        self.builder = Builder(y=size, memory=0)
        self.y = Tensor(self, 0, np.arange(size).reshape(shape))
        self.notes: list[str] = []
        self._next_states: dict[Signal, Tensor | None] = {}
        self._bytes = 0

    def state(self, shape: Sequence[int]) -> "Tensor":
        """A new part of the memory, which starts at zero. `keep` must give its next value."""
        start = self.builder.sizes[1]
        size = math.prod(shape)
        self.builder.sizes[1] += size
        signal = self.builder.copy(Pick((1,), start + np.arange(size)), [1], size)
        self._next_states[signal] = None
        return self.tensor(signal, shape)

    def keep(self, state: "Tensor", value: "Tensor") -> None:
        """Pass `value` on as the `state` of the next step."""
        assert state.signal in self._next_states and state.size == value.size
        self._next_states[state.signal] = value

    def constant(self, values: ArrayLike) -> "Tensor":
        """Numbers as a tensor."""
        array = as_array("A constant", values)
        return self.tensor(self.builder.affine(bias=array.ravel()), array.shape)

    def concatenate(self, parts: "Sequence[Tensor | Array]", axis: int = -1) -> "Tensor":
        """As `numpy.concatenate`."""
        tensors = [part if isinstance(part, Tensor) else self.constant(part) for part in parts]
        signals = list(dict.fromkeys(tensor.signal for tensor in tensors))
        starts = np.cumsum([0, *(self.builder.sizes[signal] for signal in signals)])
        entries = [tensor.entries + starts[signals.index(tensor.signal)] for tensor in tensors]
        return Tensor(self, self.builder.stack(signals), np.concatenate(entries, axis))

    def affine(self, *terms: "tuple[Matrix, Tensor]", bias: ArrayLike = 0.0) -> "Tensor":
        """The vector Σ matrix @ (a tensor's entries) + bias. Each matrix is outputs × inputs."""
        checked = []
        for matrix, tensor in terms:
            W = matrix if sparse.issparse(matrix) else as_array("A weight", matrix)
            if W.ndim != 2 or W.shape != (np.shape(terms[0][0])[0], tensor.size):
                raise InputError(f"A weight must be a matrix of {tensor.size} inputs, got shape {W.shape}.")
            self._bytes += FLOAT_BYTES * W.size
            checked.append((W, tensor.whole()))
        require_size("The network", self._bytes)
        size = checked[0][0].shape[0]
        offset = np.broadcast_to(as_array("A bias", bias).ravel(), size)
        return self.tensor(self.builder.affine(*checked, bias=offset), (size,))

    def tensor(self, signal: Signal, shape: Sequence[int]) -> "Tensor":
        """A whole signal in this shape."""
        if len(self.builder.steps) > MOST_STEPS:
            raise InputError(f"The model has more than the limit of {MOST_STEPS:,} operations.")
        return Tensor(self, signal, np.arange(self.builder.sizes[signal]).reshape(shape))

    def controller(self, u: "Tensor") -> Network | BranchedNetwork:
        """The finished controller, without what u does not depend on. A plain chain of layers is a `Network`."""
        following = {state: value.whole() for state, value in self._next_states.items() if value is not None}
        assert len(following) == len(self._next_states), "every state needs its next value"
        output = u.whole()
        states = used_states(self.builder.finish(u=output), following)
        memory = self.builder.stack([following[state] for state in states]) if states else 1
        circuit = without_dead_steps(with_memory_of(self.builder.finish(u=output, memory=memory), states))
        if unused := self.builder.sizes[1] - circuit.size("memory"):
            self.notes.append(f"Recurrent state that u never depends on was left out: {unused:,} of its values.")
        notes = tuple(dict.fromkeys(self.notes))
        layers = as_layers(circuit)
        return BranchedNetwork(circuit, notes=notes) if layers is None else Network(layers, notes=notes)


@dataclass(frozen=True, eq=False)
class Tensor:
    """An array whose elements are the `entries` of one signal. Arithmetic broadcasts as in NumPy."""

    model: Model
    signal: Signal
    entries: Array
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def size(self) -> int:
        return self.entries.size

    def has_elements_of(self, other: "Tensor") -> bool:
        """Whether both hold the same entries of one signal, in the same order."""
        return self.signal == other.signal and np.array_equal(self.entries.ravel(), other.entries.ravel())

    def whole(self) -> Signal:
        """A signal of just these elements, in row-major order."""
        return self.model.builder.pick(self.signal, self.entries.ravel())

    def moved(self, rearrange: Callable[[Array], ArrayLike]) -> "Tensor":
        """The result of any NumPy function that only moves, repeats or drops elements."""
        entries = np.asarray(rearrange(self.entries))
        require_size("A tensor", FLOAT_BYTES * entries.size)
        return Tensor(self.model, self.signal, entries)

    def reshaped(self, shape: Sequence[int]) -> "Tensor":
        return self.moved(lambda entries: entries.reshape(shape))

    def __getitem__(self, index: object) -> "Tensor":
        return self.moved(lambda entries: entries[index])  # type: ignore[call-overload]

    def mapped(self, linear: Callable[[Array], Array]) -> "Tensor":
        """The result of a linear NumPy function. Its matrix comes from unit vectors, which round nothing."""
        shape = linear(np.zeros(self.shape)).shape
        require_size("A linear operation", FLOAT_BYTES * self.size * max(self.size, math.prod(shape)))
        W = np.stack([linear(unit.reshape(self.shape)).ravel() for unit in np.eye(self.size)], axis=1)
        return self.model.affine((W, self)).reshaped(shape)

    def dense(self, W: ArrayLike, b: ArrayLike | None = None) -> "Tensor":
        """W @ v + b for each vector v along the last axis. W is outputs × inputs."""
        matrix = as_array("A weight", W)
        if matrix.ndim != 2 or matrix.shape[1:] != self.shape[-1:]:
            raise InputError(f"A weight of shape {matrix.shape} does not fit its input of shape {self.shape}.")
        count = self.size // self.shape[-1]
        bias = np.tile(np.broadcast_to(0.0 if b is None else b, len(matrix)), count)
        repeated = matrix if count == 1 else sparse.kron(sparse.eye_array(count), matrix, format="csr")
        return self.model.affine((repeated, self), bias=bias).reshaped((*self.shape[:-1], len(matrix)))

    def apply(self, function: Activation | str | Sequence[Activation]) -> "Tensor":
        """One function of every element, or each element's own."""
        functions = Activation.parse(function) if isinstance(function, str) else function
        return self.model.tensor(self.model.builder.apply(functions, self.whole()), self.shape)

    def __add__(self, other: "Tensor | ArrayLike") -> "Tensor":
        return self._sum(other, 1.0)

    def __sub__(self, other: "Tensor | ArrayLike") -> "Tensor":
        return self._sum(other, -1.0)

    def __rsub__(self, other: ArrayLike) -> "Tensor":
        return -self + other

    def __neg__(self) -> "Tensor":
        return self * -1.0

    def __mul__(self, other: "Tensor | ArrayLike") -> "Tensor":
        if isinstance(other, Tensor):
            left, right = self.broadcast(other.shape), other.broadcast(self.shape)
            return self.model.tensor(self.model.builder.multiply(left.whole(), right.whole()), left.shape)
        factors = as_array("A factor", other)
        return self.mapped(lambda v: v * factors)

    def __truediv__(self, other: ArrayLike) -> "Tensor":
        """By a constant, whose reciprocal is rounded to a double."""
        divisors = as_array("A divisor", other)
        if not divisors.all():
            raise InputError("The model divides by a constant of zero.")
        return self * (1 / divisors)

    __radd__, __rmul__ = __add__, __mul__

    def broadcast(self, shape: Sequence[int]) -> "Tensor":
        """This tensor as it would be broadcast against one of `shape`."""
        return self.moved(lambda entries: np.broadcast_to(entries, np.broadcast_shapes(self.shape, tuple(shape))))

    def _sum(self, other: "Tensor | ArrayLike", sign: float) -> "Tensor":
        """The identity is sparse, which tells a bare shift from a layer's own weights."""
        right = other if isinstance(other, Tensor) else as_array("A bias", other)
        left = self.broadcast(right.shape)
        eye = sparse.eye_array(left.size, format="csr")
        if isinstance(right, Tensor):
            total = self.model.affine((eye, left), (sign * eye, right.broadcast(left.shape)))
        else:
            total = self.model.affine((eye, left), bias=sign * np.broadcast_to(right, left.shape))
        return total.reshaped(left.shape)
