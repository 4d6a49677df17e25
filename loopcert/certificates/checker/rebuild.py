"""The Lur'e matrices, rebuilt from the controller's own weights in ball arithmetic.

This repeats `systems.loops` on purpose: one mistake there must not both make and approve a proof.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from loopcert.certificates.checker.balls import Ball, identity
from loopcert.systems import GRNN, Activation, AnyLoop, Loop, LureLoop
from loopcert.systems.matrices import Array, Matrix, dense


@dataclass(frozen=True, eq=False)
class Model:
    """Enclosures of the matrices in s(t+1) = A s + B z + b, h = C s + D z + c, and each neuron's activation."""

    A: Ball
    B: Ball
    C: Ball
    D: Ball
    b: Ball
    c: Ball
    groups: dict[Activation, Array]
    memory_is_z: bool

    def depth(self) -> int | None:
        """The number of layers, or `None` if D has a cycle."""
        links, waiting = self.D.size, np.ones(len(self.c.mid), dtype=bool)
        for layers in range(1, len(waiting) + 1):
            waiting = links @ (1.0 * waiting) != 0
            if not waiting.any():
                return layers
        return None

    def rests_at_origin(self) -> bool:
        """Whether the origin is exactly an equilibrium."""
        unbiased = not (self.b.size.any() or self.c.size.any())
        return unbiased and not any(
            f.name == "sigmoid" or (f.name == "saturation" and not f.low <= 0 <= f.high) for f in self.groups
        )


def rebuild(loop: AnyLoop, as_sparse: bool) -> Model:
    """The model of any kind of loop."""

    def exact(matrix: Matrix) -> Ball:
        return Ball.exact(sparse.csr_array(matrix) if as_sparse else dense(matrix))

    if isinstance(loop, LureLoop):
        A, B, C, D = (exact(matrix) for matrix in (loop.A, loop.B, loop.C, loop.D))
        return Model(A, B, C, D, Ball.exact(loop.state_bias), Ball.exact(loop.neuron_bias), loop.groups, False)

    # Every signal is a matrix of rows over (s, z, 1).
    plant, controller = loop.plant, loop.controller
    runs = _activation_runs(loop)
    n, q = plant.states + controller.memory, sum(count for _, count in runs)
    basis = identity(n + q + 1, as_sparse)
    x, memory, z = basis[: plant.states], basis[plant.states : n], basis[n : n + q]
    signal = x if plant.C is None else exact(plant.C) @ x
    inputs: list[Ball] = []
    kept: list[Ball] = []
    if isinstance(controller, GRNN):
        K1, K2, K3, K4 = (exact(_transposed_blocks(theta, as_sparse)) for theta in controller.node_weights)
        shift = exact(_kron_identity(controller.S, controller.sizes[0], as_sparse))
        inputs.append(K1 @ memory + K2 @ signal + K3 @ (shift @ signal))
        kept.append(z[: controller.memory])
        signal, z = K4 @ kept[0], z[controller.memory :]
    else:
        for layer, (_, count) in zip(controller.layers, runs, strict=False):
            width = len(layer.W)
            signal = exact(layer.W) @ signal + exact(layer.b[:, None]) @ basis[n + q :]
            if layer.R is not None:
                signal, memory = signal + exact(layer.R) @ memory[:width], memory[width:]
            if count:
                inputs.append(signal)
                signal, z = z[:width], z[width:]
            if layer.R is not None:
                kept.append(signal)
    if loop.input_limit is not None:
        inputs.append(signal)
        signal = z
    following = Ball.grid([[exact(plant.A) @ x + exact(plant.B) @ signal], *([rows] for rows in kept)])
    h = Ball.grid([[rows] for rows in inputs])
    b, c = (rows[:, n + q :].row_sums() for rows in (following, h))
    label = np.repeat(np.arange(len(runs)), [count for _, count in runs])
    members = {f: [k for k, run in enumerate(runs) if run[0] == f] for f in {f for f, count in runs if count}}
    groups = {f: np.flatnonzero(np.isin(label, labels)) for f, labels in members.items()}
    memory_is_z = isinstance(controller, GRNN) and loop.input_limit is None
    return Model(following[:, :n], following[:, n:-1], h[:, :n], h[:, n:-1], b, c, groups, memory_is_z)


def _activation_runs(loop: Loop) -> list[tuple[Activation, int]]:
    """Each layer's activation and number of neurons. A linear layer has none, unless no other layer has any."""
    controller = loop.controller
    limits = [] if loop.input_limit is None else [(Activation("saturation", *pair), 1) for pair in loop.input_limit.T]
    if isinstance(controller, GRNN):
        return [(controller.activation, controller.memory), *limits]
    runs = [(lay.activation, 0 if lay.activation.name == "linear" else len(lay.W)) for lay in controller.layers]
    if not any(count for _, count in runs + limits):
        runs[-1] = (runs[-1][0], controller.outputs)
    return runs + limits


def _transposed_blocks(theta: Array, as_sparse: bool) -> Matrix:
    """blockdiag_i(Θ_iᵀ)."""
    nodes, inputs, outputs = theta.shape
    node, i, o = np.indices(theta.shape).reshape(3, -1)
    entries = (theta.ravel(), (node * outputs + o, node * inputs + i))
    return _placed(entries, (nodes * outputs, nodes * inputs), as_sparse)


def _kron_identity(S: Matrix, n: int, as_sparse: bool) -> Matrix:
    """S ⊗ I_n."""
    i, j = S.nonzero()
    k = np.arange(n)[:, None]
    entries = (np.tile(dense(S[i, j]), n), ((i * n + k).ravel(), (j * n + k).ravel()))
    return _placed(entries, (S.shape[0] * n,) * 2, as_sparse)


def _placed(entries: tuple[Array, tuple[Array, Array]], shape: tuple[int, ...], as_sparse: bool) -> Matrix:
    """The matrix with these values at these distinct places."""
    if as_sparse:
        return sparse.coo_array(entries, shape=shape)
    matrix = np.zeros(shape)
    matrix[entries[1]] = entries[0]
    return matrix
