"""The Lur'e loop: the one form that analysis knows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.activations import PRODUCT, TANH, Activation
from loopcert.systems.circuit import Builder, Circuit, apply_groups, group_functions
from loopcert.systems.functions import partners
from loopcert.systems.matrices import (
    Array,
    Matrix,
    MatrixLike,
    as_matrix,
    as_names,
    as_square,
    as_vector,
    dense,
    scale_rows,
    set_fields,
)


@dataclass(frozen=True, eq=False, init=False)
class LureLoop:
    """s(t+1) = A s + B z + state_bias, h = C s + D z + neuron_bias, z = σ(h).

    `activation` is one function or one for each neuron. D must have no cycle, so that the neurons can be evaluated
    layer by layer. The first `plant_states` entries of s (by default all) are the plant's state x, over which a
    region is stated; the rest is the controller's memory. The matrices are all sparse if A is, and else all dense.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    activation: Activation | tuple[Activation, ...]
    state_bias: Array
    neuron_bias: Array
    plant_states: int
    nodes: int
    state_names: tuple[str, ...] | None
    notes: tuple[str, ...] = field(kw_only=True)

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike | None = None,
        activation: Activation | str | Sequence[Activation | str] = TANH,
        state_bias: ArrayLike = 0.0,
        neuron_bias: ArrayLike = 0.0,
        plant_states: int = 0,
        nodes: int = 1,
        state_names: Sequence[str] | None = None,
        *,
        notes: tuple[str, ...] = (),
    ) -> None:
        set_fields(self, A=as_square("A", A))
        n = self.states
        input_matrix = as_matrix("B", B, (n, None))
        q = input_matrix.shape[1]
        plant_states = plant_states or n
        if not 0 < plant_states <= n:
            raise InputError(f"plant_states must lie between 1 and {n}, got {plant_states}.")
        if nodes < 1 or any(size % nodes for size in (plant_states, n - plant_states)):
            raise InputError(f"The states cannot be shared equally among {nodes} nodes.")
        store = sparse.csr_array if self.is_sparse else dense
        no_feedthrough = sparse.csr_array((q, q)) if self.is_sparse else np.zeros((q, q))
        set_fields(
            self,
            activation=_as_activations(activation, q),
            B=store(input_matrix),
            C=store(as_matrix("C", C, (q, n))),
            D=no_feedthrough if D is None else store(as_matrix("D", D, (q, q))),
            state_bias=as_vector("state_bias", state_bias, n),
            neuron_bias=as_vector("neuron_bias", neuron_bias, q),
            plant_states=plant_states,
            nodes=nodes,
            state_names=as_names("state_names", state_names, plant_states),
            notes=notes,
        )
        _ = self.layers  # This refuses a D with a cycle.

    is_uncertain: ClassVar[bool] = False
    is_noisy: ClassVar[bool] = False
    angles: ClassVar[tuple[int, ...]] = ()
    discretisation: ClassVar[str | None] = None
    flow: ClassVar[None] = None
    sampled: ClassVar[None] = None
    step_time: ClassVar[None] = None
    is_continuous: ClassVar[bool] = False
    is_approximated: ClassVar[bool] = False

    def lure(self) -> "LureLoop":
        """This loop, as every kind of loop has a Lur'e form."""
        return self

    @property
    def resting_form(self) -> "LureLoop":
        """This loop, whose equilibria are its own."""
        return self

    @property
    def middle(self) -> "LureLoop":
        """This loop, as nothing in it is uncertain."""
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
        return group_functions(self.activation, self.neurons)

    @cached_property
    def partners(self) -> Array:
        """For each neuron, the one whose input sets its gain: itself, or in a product the other factor."""
        index, paired = np.arange(self.neurons), self.groups.get(PRODUCT, np.arange(0))
        if len(paired) % 2:
            raise InputError("A product is no activation; its neurons come in pairs.")
        index[paired] = partners(paired)
        return index

    @property
    def has_class(self) -> bool:
        """Whether some neuron stands for a whole class of functions."""
        return any(f.is_class for f in self.groups)

    @property
    def has_uncertain_neurons(self) -> bool:
        """Whether some neuron stands for what is not known of the plant."""
        return any(f.is_unknown for f in self.groups)

    @cached_property
    def circuit(self) -> Circuit:
        """The same step from s to the next, layer by layer."""
        if self.has_uncertain_neurons:
            raise InputError("A Lur'e form cannot say what is uncertain; give the loop that it came from.")
        builder = Builder(s=self.states)
        join = partial(sparse.hstack, format="csr") if self.is_sparse else np.hstack
        known = list(builder.inputs)
        order = np.arange(0)
        for layer in self.layers:
            weights = join([self.C[layer], self.D[layer][:, order]])
            h = builder.affine((weights, builder.stack(known)), bias=self.neuron_bias[layer])
            known.append(builder.apply(self._functions_of(layer), h))
            order = np.append(order, layer)
        weights = join([self.A, self.B[:, order]])
        following = builder.affine((weights, builder.stack(known)), bias=self.state_bias)
        return replace(builder.finish(next=following), neuron_numbers=order)

    def _functions_of(self, neurons: Array) -> Activation | list[Activation]:
        if isinstance(self.activation, Activation):
            return self.activation
        return [self.activation[neuron] for neuron in neurons]

    @cached_property
    def stages(self) -> list["Stage"]:
        """The layers, each with the block of D that feeds it."""
        stages = []
        for layer in self.layers:
            reads = np.flatnonzero(abs(self.D[layer]).sum(axis=0))
            groups = group_functions(self._functions_of(layer), len(layer))
            stages.append(Stage(_as_slice(layer), _as_slice(reads), self.D[layer][:, reads], groups))
        return stages

    @cached_property
    def layers(self) -> tuple[Array, ...]:
        """The neurons in order of evaluation: those of a layer depend on earlier layers only."""
        depends = abs(self.D)
        waiting = np.ones(self.neurons, dtype=bool)
        layers = []
        while waiting.any():
            ready = waiting & (depends @ waiting == 0)
            ready &= ready[self.partners]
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
        with np.errstate(all="ignore"):
            return not (self.state_bias.any() or self.neuron_bias.any() or self.sigma(np.zeros(self.neurons)).any())

    def sigma(self, h: Array) -> Array:
        """σ(h), along the last axis."""
        return apply_groups(self.groups, h)

    def slopes(self, h: Array) -> Array:
        """σ'(h), along the last axis."""
        slopes = np.empty(h.shape)
        for activation, index in self.groups.items():
            slopes[..., index] = activation.derivative(h[..., index])
        return slopes

    def evaluate(self, s: Array) -> tuple[Array, Array]:
        """h and z for a state, or for each row of a batch of states."""
        h = (self.C @ s.T).T + self.neuron_bias
        if len(self.layers) == 1:
            return h, self.sigma(h)
        z = np.empty_like(h)
        for stage in self.stages:
            h[..., stage.neurons] += (stage.weights @ z[..., stage.reads].T).T
            z[..., stage.neurons] = apply_groups(stage.groups, h[..., stage.neurons])
        return h, z

    def step(self, s: Array) -> Array:
        """s(t+1) for a state, or for each row of a batch of states."""
        _, z = self.evaluate(s)
        return (self.A @ s.T + self.B @ z.T).T + self.state_bias

    def through_layers(self, slopes: Array, direct: Matrix) -> Matrix:
        """(I - D diag(slopes))⁻¹ direct: what reaches h if every neuron is replaced by a gain."""
        if sparse.issparse(direct):
            total = direct
            for _ in self.layers[1:]:
                total = direct + self.D @ scale_rows(slopes, total)
            return total
        total = np.array(direct)
        for stage in self.stages[1:]:
            total[stage.neurons] += stage.weights @ (slopes[stage.reads, None] * total[stage.reads])
        return total

    def linearised(self, slopes: Array) -> Matrix:
        """The matrix of the linear loop in which z = diag(slopes) h."""
        return self.A + self.B @ scale_rows(slopes, self.through_layers(slopes, self.C))

    def state_nodes(self) -> Array:
        """The node that each entry of s belongs to."""
        sizes = (self.plant_states, self.states - self.plant_states)
        return np.concatenate([np.repeat(np.arange(self.nodes), size // self.nodes) for size in sizes])


@dataclass(frozen=True, eq=False)
class Stage:
    """A layer's `neurons`, the earlier ones that it `reads`, and that block of D."""

    neurons: Array | slice
    reads: Array | slice
    weights: Matrix
    groups: dict[Activation, Array]


def _as_activations(
    given: Activation | str | Sequence[Activation | str], neurons: int
) -> Activation | tuple[Activation, ...]:
    if isinstance(given, str | Activation):
        return Activation.parse(given)
    activations = tuple(Activation.parse(entry) for entry in given)
    if len(activations) != neurons:
        raise InputError(
            f"activation must have one entry or one for each of {neurons} neurons, got {len(activations)}."
        )
    return activations


def _as_slice(index: Array) -> Array | slice:
    """A run of consecutive indices as a slice, which copies nothing."""
    if len(index) and index[-1] - index[0] == len(index) - 1:
        return slice(index[0], index[-1] + 1)
    return index
