"""The graph recurrent controller of the paper."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.activations import TANH, Activation
from loopcert.systems.circuit import Builder, Circuit
from loopcert.systems.matrices import Array, Matrix, MatrixLike, as_array, as_square, block_diagonal, dense, set_fields


@dataclass(frozen=True, eq=False, init=False)
class GRNN:
    """h_i = z_i(t-1) Θ1_i + x_i Θ2_i + (Σ_j S_ij x_j) Θ3_i, z_i = σ(h_i), u_i = z_i Θ4_i, with row vectors.

    The weights have shapes (N, p, p), (N, n, p), (N, n, p) and (N, p, m). One without the N axis is shared by all
    nodes. S may use any links, in particular a subset of the plant's.
    """

    S: Matrix
    theta1: Array
    theta2: Array
    theta3: Array
    theta4: Array
    activation: Activation
    notes: tuple[str, ...] = field(kw_only=True)

    def __init__(
        self,
        S: MatrixLike,
        theta1: ArrayLike,
        theta2: ArrayLike,
        theta3: ArrayLike,
        theta4: ArrayLike,
        activation: Activation | str = TANH,
        *,
        notes: tuple[str, ...] = (),
    ) -> None:
        set_fields(
            self,
            S=as_square("S", S),
            activation=Activation.parse(activation),
            theta1=_as_weight("theta1", theta1),
            theta2=_as_weight("theta2", theta2),
            theta3=_as_weight("theta3", theta3),
            theta4=_as_weight("theta4", theta4),
            notes=notes,
        )
        n, m, p = self.sizes
        shapes = ((p, p), (n, p), (n, p), (p, m))
        for k, (theta, shape) in enumerate(zip(self.weights, shapes, strict=True), 1):
            if theta.shape not in (shape, (self.nodes, *shape)):
                raise InputError(
                    f"theta{k} must have shape {(self.nodes, *shape)}, or {shape} if shared, got shape {theta.shape}."
                )

    @classmethod
    def random(
        cls,
        S: MatrixLike,
        n: int,
        m: int,
        p: int,
        seed: int = 0,
        *,
        shared: bool = False,
        activation: Activation | str = TANH,
    ) -> "GRNN":
        """The paper's start: weights uniform on [0, 1], of which each node has a copy unless they are `shared`."""
        rng = np.random.default_rng(seed)
        theta1, theta2, theta3, theta4 = (rng.uniform(size=shape) for shape in ((p, p), (n, p), (n, p), (p, m)))
        controller = cls(S, theta1, theta2, theta3, theta4, activation)
        return controller if shared else controller.with_weights(controller.node_weights)

    @property
    def nodes(self) -> int:
        """N."""
        return self.S.shape[0]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """(n, m, p): a node's states, inputs and neurons."""
        return self.theta2.shape[-2], self.theta4.shape[-1], self.theta2.shape[-1]

    @property
    def weights(self) -> tuple[Array, ...]:
        """Θ1 to Θ4 as they were given."""
        return self.theta1, self.theta2, self.theta3, self.theta4

    @property
    def node_weights(self) -> tuple[Array, ...]:
        """Θ1 to Θ4, each with the N axis."""
        return tuple(np.broadcast_to(theta, (self.nodes, *theta.shape[-2:])) for theta in self.weights)

    @property
    def memory(self) -> int:
        """The length of the stacked z(t-1)."""
        return self.nodes * self.sizes[2]

    def with_weights(self, weights: Sequence[Array]) -> "GRNN":
        """The same graph and activation with other Θ1 to Θ4."""
        if len(weights) != 4:
            raise InputError(f"A GRNN has four weight arrays, got {len(weights)}.")
        return replace(self, theta1=weights[0], theta2=weights[1], theta3=weights[2], theta4=weights[3])

    def circuit(self, *, as_sparse: bool = False) -> Circuit:
        """h = K1 z(t-1) + K2 y + K3 (S ⊗ I) y, z = σ(h), u = K4 z, with Kk = blockdiag_i(Θ_kiᵀ)."""
        n = self.sizes[0]
        builder = Builder(y=self.nodes * n, memory=self.memory)
        y, memory = builder.inputs
        K1, K2, K3, K4 = (block_diagonal(theta.swapaxes(1, 2), as_sparse) for theta in self.node_weights)
        if as_sparse:
            shift = sparse.kron(self.S, sparse.eye_array(n), format="csr")
        else:
            shift = np.kron(dense(self.S), np.eye(n))
        heard = builder.affine((shift, y))
        h = builder.affine((K1, memory), (K2, y), (K3, heard))
        z = builder.apply(self.activation, h)
        return builder.finish(u=builder.affine((K4, z)), memory=z)

    def step(self, x: Array, memory: Array) -> tuple[Array, Array]:
        """u(t) and z(t) from x(t) and z(t-1), by the node-wise equations. Each argument has one sample a row."""
        theta1, theta2, theta3, theta4 = self.node_weights
        batch = len(x)
        X, Z = (values.reshape(batch, self.nodes, -1).swapaxes(0, 1) for values in (x, memory))
        heard = (self.S @ X.reshape(self.nodes, -1)).reshape(X.shape)
        Z = self.activation(Z @ theta1 + X @ theta2 + heard @ theta3)
        U = Z @ theta4
        return U.swapaxes(0, 1).reshape(batch, -1), Z.swapaxes(0, 1).reshape(batch, -1)


def _as_weight(name: str, value: ArrayLike) -> Array:
    theta = as_array(name, value)
    if theta.ndim not in (2, 3) or 0 in theta.shape:
        raise InputError(f"{name} must be a matrix or one matrix a node, got shape {theta.shape}.")
    return theta
