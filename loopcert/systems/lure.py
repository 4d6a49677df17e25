"""The Lur'e loop: the one form that analysis knows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.activations import TANH, Activation
from loopcert.systems.matrices import Array, Matrix, as_matrix, as_names, as_square, as_vector, dense, scale_rows


@dataclass(frozen=True, eq=False)
class LureLoop:
    """s(t+1) = A s + B z + state_bias, h = C s + D z + neuron_bias, z = σ(h).

    `activation` is one function or one for each neuron. D must have no cycle, so that the neurons can be evaluated
    layer by layer. The first `plant_states` entries of s (by default all) are the plant's state x, over which a
    region is stated; the rest is the controller's memory. The matrices are all sparse if A is, and else all dense.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix = None
    activation: Any = TANH
    state_bias: Any = 0.0
    neuron_bias: Any = 0.0
    plant_states: int = 0
    nodes: int = 1
    state_names: Sequence[str] | None = None
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        A = as_square("A", self.A)
        n = A.shape[0]
        B = as_matrix("B", self.B, (n, None))
        q = B.shape[1]
        store = sparse.csr_array if sparse.issparse(A) else dense
        no_feedthrough = sparse.csr_array((q, q)) if sparse.issparse(A) else np.zeros((q, q))
        plant_states = self.plant_states or n
        if not 0 < plant_states <= n:
            raise InputError(f"plant_states must lie between 1 and {n}, got {plant_states}.")
        if self.nodes < 1 or any(size % self.nodes for size in (plant_states, n - plant_states, q)):
            raise InputError(f"The states and neurons cannot be shared equally among {self.nodes} nodes.")
        if isinstance(self.activation, str | Activation):
            activation: Any = Activation.parse(self.activation)
        else:
            activation = tuple(Activation.parse(entry) for entry in self.activation)
            if len(activation) != q:
                raise InputError(
                    f"activation must have one entry or one for each of {q} neurons, got {len(activation)}."
                )
        checked = {
            "A": A,
            "B": store(B),
            "C": store(as_matrix("C", self.C, (q, n))),
            "D": no_feedthrough if self.D is None else store(as_matrix("D", self.D, (q, q))),
            "activation": activation,
            "state_bias": as_vector("state_bias", self.state_bias, n),
            "neuron_bias": as_vector("neuron_bias", self.neuron_bias, q),
            "plant_states": plant_states,
            "state_names": as_names("state_names", self.state_names, plant_states),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _ = self.layers

    def lure(self) -> "LureLoop":
        """This loop, as every kind of loop has a Lur'e form."""
        return self

    @property
    def states(self) -> int:
        """The length of s."""
        return self.A.shape[0]

    @property
    def neurons(self) -> int:
        """The length of h and z."""
        return self.B.shape[1]

    @property
    def is_sparse(self) -> bool:
        """Whether the matrices are stored sparsely."""
        return sparse.issparse(self.A)

    @cached_property
    def groups(self) -> dict[Activation, Array]:
        """The neurons of each activation function."""
        if isinstance(self.activation, Activation):
            return {self.activation: np.arange(self.neurons)}
        members: dict[Activation, list[int]] = {}
        for neuron, activation in enumerate(self.activation):
            members.setdefault(activation, []).append(neuron)
        return {activation: np.array(index) for activation, index in members.items()}

    @cached_property
    def layers(self) -> tuple[Array, ...]:
        """The neurons in order of evaluation: those of a layer depend on earlier layers only."""
        depends, waiting, layers = abs(self.D), np.ones(self.neurons, dtype=bool), []
        while waiting.any():
            ready = waiting & (depends @ waiting == 0)
            if not ready.any():
                raise InputError(
                    "D has a cycle, so z = σ(C s + D z) is an implicit equation; "
                    "expected a D that is strictly triangular in some order of the neurons."
                )
            layers.append(np.flatnonzero(ready))
            waiting &= ~ready
        return tuple(layers)

    @cached_property
    def rests_at_origin(self) -> bool:
        """Whether s = 0, h = 0, z = 0 is exactly an equilibrium."""
        return not (self.state_bias.any() or self.neuron_bias.any() or self.sigma(np.zeros(self.neurons)).any())

    def _by_group(self, function: Callable[[Activation, Array], Array], h: Array) -> Array:
        if isinstance(self.activation, Activation):
            return function(self.activation, h)
        values = np.empty(h.shape)
        for activation, index in self.groups.items():
            values[..., index] = function(activation, h[..., index])
        return values

    def sigma(self, h: Array) -> Array:
        """σ(h), along the last axis."""
        return self._by_group(Activation.__call__, h)

    def slopes(self, h: Array) -> Array:
        """σ'(h), along the last axis."""
        return self._by_group(Activation.derivative, h)

    def evaluate(self, s: Array) -> tuple[Array, Array]:
        """h and z for a state, or for each row of a batch of states."""
        h = direct = (self.C @ s.T).T + self.neuron_bias
        for _ in self.layers[1:]:
            h = direct + (self.D @ self.sigma(h).T).T
        return h, self.sigma(h)

    def step(self, s: Array) -> Array:
        """s(t+1) for a state, or for each row of a batch of states."""
        return (self.A @ s.T + self.B @ self.evaluate(s)[1].T).T + self.state_bias

    def through_layers(self, slopes: Array, direct: Matrix) -> Matrix:
        """(I - D diag(slopes))⁻¹ direct: what reaches h if every neuron is replaced by a gain."""
        total = direct
        for _ in self.layers[1:]:
            total = direct + self.D @ scale_rows(slopes, total)
        return total

    def linearised(self, slopes: Array) -> Matrix:
        """The matrix of the linear loop in which z = diag(slopes) h."""
        return self.A + self.B @ scale_rows(slopes, self.through_layers(slopes, self.C))

    def state_nodes(self) -> Array:
        """The node that each entry of s belongs to."""
        sizes = (self.plant_states, self.states - self.plant_states)
        return np.concatenate([np.repeat(np.arange(self.nodes), size // self.nodes) for size in sizes])
