"""A plant closed with a controller, and its conversion to the Lur'e form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.activations import LINEAR, Activation
from loopcert.systems.grnn import GRNN
from loopcert.systems.layered import Network
from loopcert.systems.lure import LureLoop
from loopcert.systems.matrices import Array, Matrix, as_array, as_vector, block_diagonal, dense
from loopcert.systems.plants import Plant

DENSE_STATES = 300
"""A GRNN loop with more states than this, memory included, has a sparse Lur'e form."""


@dataclass(frozen=True, eq=False)
class Loop:
    """x(t+1) = A x + B sat(u), u = controller(C x).

    `input_limit` saturates u: a number or a vector for ±limit, or two rows with the lower and the upper limits.
    It is kept as the two rows.

    `notes`, here and on plants and controllers, say what a reader skipped, defaulted or guessed. Results list them
    among their assumptions. They are not saved, and are no part of the fingerprint.
    """

    plant: Plant
    controller: Any
    input_limit: Any = None
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        plant, controller = self.plant, self.controller
        if not isinstance(plant, Plant) or not isinstance(controller, GRNN | Network):
            raise InputError(
                f"A loop takes a Plant and a GRNN or a Network, got {type(plant).__name__} "
                f"and {type(controller).__name__}."
            )
        if isinstance(controller, GRNN):
            N, (n, m, _) = controller.nodes, controller.sizes
            takes, gives = N * n, N * m
            reads, writes = f"S and theta2 have {N} nodes of {n} states", f"S and theta4 have {N} nodes of {m} inputs"
        else:
            takes, gives = controller.inputs, controller.outputs
            reads, writes = f"W1 has {takes} columns", f"W{len(controller.layers)} has {gives} rows"
        if plant.outputs != takes:
            raise InputError(
                f"{'A' if plant.C is None else 'C'} has {plant.outputs} rows; expected {takes}, as {reads}."
            )
        if plant.inputs != gives:
            raise InputError(f"B has {plant.inputs} columns; expected {gives}, as {writes}.")
        if isinstance(controller, GRNN) and plant.nodes != controller.nodes:
            if plant.nodes != 1:
                raise InputError(f"S has {controller.nodes} nodes; expected the plant's {plant.nodes}.")
            object.__setattr__(self, "plant", replace(plant, nodes=controller.nodes))
        if self.input_limit is not None:
            object.__setattr__(self, "input_limit", _limits(self.input_limit, plant.inputs))

    @property
    def nodes(self) -> int:
        """The number of subsystems."""
        return self.plant.nodes

    @property
    def plant_states(self) -> int:
        """The length of x."""
        return self.plant.states

    @property
    def state_names(self) -> Sequence[str] | None:
        """The plant's names for the entries of x."""
        return self.plant.state_names

    def with_weights(self, weights: Sequence[Array]) -> "Loop":
        """The same loop with other Θ1 to Θ4 in its GRNN."""
        if not isinstance(self.controller, GRNN):
            raise InputError("with_weights takes the four weight arrays of a GRNN; this loop has a layered network.")
        return replace(self, controller=self.controller.with_weights(weights))

    def lure(self) -> LureLoop:
        """The same dynamics over s = (x, the controller's memory), with input saturation as one more layer."""
        return self._lure

    @cached_property
    def _lure(self) -> LureLoop:
        with np.errstate(over="ignore", invalid="ignore"):
            return _grnn_form(self) if isinstance(self.controller, GRNN) else _layered_form(self)


AnyLoop: TypeAlias = Loop | LureLoop


def _limits(value: Any, inputs: int) -> Array:
    given = as_array("input_limit", value, infinite=True)
    if given.shape in ((2, inputs), (2, 1)):
        limits = np.broadcast_to(given, (2, inputs))
    else:
        upper = as_vector("input_limit", given, inputs, infinite=True)
        limits = np.stack([-upper, upper])
    if not (limits[0] < limits[1]).all():
        raise InputError(f"input_limit must be positive, or lower limits below upper limits, got {given.tolist()}.")
    return as_array("input_limit", limits, infinite=True)


def _saturations(loop: Loop) -> list[Activation]:
    return [] if loop.input_limit is None else [Activation("saturation", *pair) for pair in loop.input_limit.T]


def _grnn_form(loop: Loop) -> LureLoop:
    """𝒜 = blockdiag(A, 0), ℬ = [B K4; I], 𝒞 = [F, K1] with F = K2 + K3 (S ⊗ I)."""
    plant, grnn = loop.plant, loop.controller
    n, q, m = plant.states, grnn.memory, plant.inputs
    large = n + q > DENSE_STATES
    store = sparse.csr_array if large else dense

    def zeros(rows: int, columns: int) -> Matrix:
        return sparse.csr_array((rows, columns)) if large else np.zeros((rows, columns))

    def join(blocks: list[list[Matrix]]) -> Matrix:
        return sparse.block_array(blocks, format="csr") if large else np.block(blocks)

    K1, K2, K3, K4 = (block_diagonal(theta.swapaxes(1, 2), large) for theta in grnn.node_weights)
    identity = np.eye(grnn.sizes[0])
    F = K2 + K3 @ (sparse.kron(store(grnn.S), identity, format="csr") if large else np.kron(dense(grnn.S), identity))
    if plant.C is not None:
        F = F @ store(plant.C)
    A = join([[store(plant.A), zeros(n, q)], [zeros(q, n), zeros(q, q)]])
    B, keep = store(plant.B), sparse.eye_array(q, format="csr") if large else np.eye(q)
    if loop.input_limit is None:
        return LureLoop(A, join([[B @ K4], [keep]]), join([[F, K1]]), None, grnn.activation, 0, 0, n, grnn.nodes)
    return LureLoop(
        A,
        join([[zeros(n, q), B], [keep, zeros(q, m)]]),
        join([[F, K1], [zeros(m, n), zeros(m, q)]]),
        join([[zeros(q, q), zeros(q, m)], [K4, zeros(m, m)]]),
        [grnn.activation] * q + _saturations(loop),
        plant_states=n,
        nodes=grnn.nodes,
    )


def _layered_form(loop: Loop) -> LureLoop:
    """Write every signal as rows over (s, z, 1). Linear layers fold into the next one and add no neurons."""
    plant, network = loop.plant, loop.controller
    saturations = _saturations(loop)
    curved = [layer.activation != LINEAR for layer in network.layers]
    curved[-1] |= not (any(curved) or saturations)  # A Lur'e loop needs a neuron, if only a linear one.
    activations = [lay.activation for lay, kept in zip(network.layers, curved, strict=True) if kept for _ in lay.W]
    activations += saturations
    n = plant.states + network.memory
    basis = np.eye(n + len(activations) + 1)
    x, memory, z, one = basis[: plant.states], basis[plant.states : n], basis[n:-1], basis[-1]
    signal = x if plant.C is None else plant.C @ x
    h_rows, memory_rows = [], []
    for layer, has_neurons in zip(network.layers, curved, strict=True):
        width = len(layer.W)
        signal = layer.W @ signal + np.outer(layer.b, one)
        if layer.R is not None:
            signal, memory = signal + layer.R @ memory[:width], memory[width:]
        if has_neurons:
            h_rows.append(signal)
            signal, z = z[:width], z[width:]
        if layer.R is not None:
            memory_rows.append(signal)
    if saturations:
        h_rows.append(signal)
        signal = z
    following, h = np.vstack([plant.A @ x + plant.B @ signal, *memory_rows]), np.vstack(h_rows)
    A, B, C, D = following[:, :n], following[:, n:-1], h[:, :n], h[:, n:-1]
    return LureLoop(A, B, C, D, activations, following[:, -1], h[:, -1], plant.states)
