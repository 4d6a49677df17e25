"""The graph recurrent controller of the paper, with its predecessors and link weights as other forms of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.activations import TANH, Activation
from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.links import as_links, carrying, collecting, links_of, numbers
from loopcert.systems.matrices import Array, Matrix, MatrixLike, as_array, as_square, block_diagonal, dense, set_fields

Triple: TypeAlias = tuple[int, int, int]
_Value = TypeVar("_Value")

ONE_HOP: Triple = (0, 1, 0)
"""The paper's `hops`: only x is sent, and only to the neighbours."""
_MOST_HOPS = 100
"""Each hop is a round of messages within one step of the plant."""


@dataclass(frozen=True, eq=False, init=False)
class GRNN:
    """h_i = z_i(t-1) Θ1_i + x_i Θ2_i + (Σ_j S_ij x_j) Θ3_i, z_i = σ(h_i), u_i = z_i Θ4_i, with row vectors.

    The weights have shapes (N, p, p), (N, n, p), (N, n, p) and (N, p, m). One without the N axis is shared by all
    nodes. S may use any links, in particular a subset of the plant's.

    hops: (a, b, c) makes graph filters of them. Θ1 then multiplies [Z, S Z, …, SᵃZ] of the step before, Θ3
        [S X, …, SᵇX], and Θ4 [Z, S Z, …, SᶜZ]. So each has one block of rows for each of those.
    recurrent: if false, there is no Θ1 and no memory. A weight with no rows may be given as `None`.
    links: one row (from, to) for each link. Θ3 then has one matrix for each, and its term is Σ_j S_ij x_j Θ3_ij.
    """

    S: Matrix
    theta1: Array
    theta2: Array
    theta3: Array
    theta4: Array
    activation: Activation
    hops: Triple = field(kw_only=True)
    recurrent: bool = field(kw_only=True)
    links: Array | None = field(kw_only=True)
    notes: tuple[str, ...] = field(kw_only=True)

    def __init__(
        self,
        S: MatrixLike,
        theta1: ArrayLike | None,
        theta2: ArrayLike,
        theta3: ArrayLike | None,
        theta4: ArrayLike,
        activation: Activation | str = TANH,
        *,
        hops: ArrayLike = ONE_HOP,
        recurrent: bool = True,
        links: ArrayLike | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        set_fields(
            self,
            S=as_square("S", S),
            activation=Activation.parse(activation),
            theta2=_as_weight("theta2", theta2),
            theta4=_as_weight("theta4", theta4),
            hops=_as_hops(hops, recurrent),
            recurrent=bool(recurrent),
            notes=notes,
        )
        set_fields(self, links=None if links is None else as_links(links, self.S))
        if links is not None and self.hops[1] != 1:
            raise InputError(f"A weight for each link needs x to go one hop, got hops = {self.hops}.")
        shapes = weight_shapes(self.sizes, self.taps)
        for k, (given, shape) in enumerate(zip((theta1, self.theta2, theta3, self.theta4), shapes, strict=True), 1):
            set_fields(self, **{f"theta{k}": self._fitted(f"theta{k}", given, shape)})

    def _fitted(self, name: str, given: ArrayLike | None, shape: tuple[int, int]) -> Array:
        if not shape[0]:
            if given is not None and as_array(name, given).size:
                why = "that is not recurrent" if name == "theta1" else "in which x goes no hops"
                raise InputError(f"A GRNN {why} has no {name}; leave it out.")
            return np.zeros((*self.theta2.shape[:-2], *shape))
        theta = _as_weight(name, given)
        if name == "theta3" and self.links is not None:
            if theta.shape != (len(self.links), *shape):
                raise InputError(
                    f"theta3 must have shape {(len(self.links), *shape)}, one matrix a link, got shape {theta.shape}."
                )
        elif theta.shape not in (shape, (self.nodes, *shape)):
            raise InputError(
                f"{name} must have shape {(self.nodes, *shape)}, or {shape} if shared, got shape {theta.shape}."
            )
        return theta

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
        hops: ArrayLike = ONE_HOP,
        recurrent: bool = True,
    ) -> "GRNN":
        """The paper's start: weights uniform on [0, 1], of which each node has a copy unless they are `shared`."""
        rng = np.random.default_rng(seed)
        shapes = weight_shapes((n, m, p), _taps(_as_hops(hops, recurrent), recurrent))
        theta1, theta2, theta3, theta4 = (rng.uniform(size=shape) for shape in shapes)
        controller = cls(S, theta1, theta2, theta3, theta4, activation, hops=hops, recurrent=recurrent)
        return controller if shared else controller.with_weights(controller.node_weights)

    @property
    def nodes(self) -> int:
        """N."""
        return self.S.shape[0]

    @property
    def sizes(self) -> Triple:
        """(n, m, p): a node's states, inputs and neurons."""
        return self.theta2.shape[-2], self.theta4.shape[-1], self.theta2.shape[-1]

    @property
    def taps(self) -> Triple:
        """The blocks of rows in Θ1, Θ3 and Θ4."""
        return _taps(self.hops, self.recurrent)

    @property
    def name(self) -> str:
        """Its form, in words."""
        name = "multi-hop GRNN" if self.hops[0] or sum(self.hops) > 1 else "GRNN"
        if not self.recurrent:
            name = "graph convolutional network"
        return name if self.links is None else f"{name} with link weights"

    @property
    def weights(self) -> tuple[Array, ...]:
        """Θ1 to Θ4 as they were given."""
        return self.theta1, self.theta2, self.theta3, self.theta4

    @property
    def node_weights(self) -> tuple[Array, ...]:
        """Θ1 to Θ4, each with the N axis, or Θ3 with that of its links."""
        return tuple(
            theta if theta.ndim == 3 else np.broadcast_to(theta, (self.nodes, *theta.shape)) for theta in self.weights
        )

    @property
    def memory(self) -> int:
        """The length of the stacked z(t-1), if it is used."""
        return self.nodes * self.sizes[2] if self.recurrent else 0

    def with_weights(self, weights: Sequence[Array]) -> "GRNN":
        """The same graph and activation with other Θ1 to Θ4."""
        if len(weights) != 4:
            raise InputError(f"A GRNN has four weight arrays, got {len(weights)}.")
        return replace(self, theta1=weights[0], theta2=weights[1], theta3=weights[2], theta4=weights[3])

    def with_link_weights(self, spare: Sequence[Sequence[int]] = ()) -> "GRNN":
        """The same function with a Θ3 for each link of S, and for each `spare` link (from, to) that may join it.

        A link starts from its node's Θ3, or from the mean of that node's links if they have weights already.
        """
        N, theta3 = self.nodes, self.node_weights[2]
        if self.links is None:
            links, of_nodes = links_of(self.S), theta3
            theta3 = of_nodes[links[:, 1]]
        else:
            links, own = self.links, collecting(self.links[:, 1], N)
            means = own @ theta3.reshape(len(links), -1) / np.maximum(own.sum(axis=1), 1)[:, None]
            of_nodes = means.reshape(N, *theta3.shape[1:])
        if len(spare):
            added = as_links(np.unique(as_array("links", spare), axis=0), sparse.csr_array((N, N)))
            added = added[~np.isin(numbers(added, N), numbers(links, N))]
            links, theta3 = np.vstack([links, added]), np.vstack([theta3, of_nodes[added[:, 1]]])
        if not len(links):
            raise InputError("S has no links, so there are none to give a weight.")
        return replace(self, theta3=theta3, links=links)

    def circuit(self, *, as_sparse: bool = False) -> Circuit:
        """h = K1 z(t-1) + K2 y + K3 (S ⊗ I) y, z = σ(h), u = K4 z, with Kk = blockdiag_i(Θ_kiᵀ), and a term a hop."""
        (n, _, p), (memory_taps, heard_taps, output_taps) = self.sizes, self.taps
        theta1, theta2, theta3, theta4 = self.node_weights
        builder = Builder(y=self.nodes * n, memory=self.memory)
        y, memory = builder.inputs

        def spread(matrix: Matrix, signal: Signal, size: int) -> Signal:
            if as_sparse:
                return builder.affine((sparse.kron(matrix, sparse.eye_array(size), format="csr"), signal))
            return builder.affine((np.kron(dense(matrix), np.eye(size)), signal))

        def shifts(signal: Signal, size: int, count: int) -> list[Signal]:
            return powers(lambda sent: spread(self.S, sent, size), signal, count)

        def terms(theta: Array, signals: list[Signal]) -> list[tuple[Matrix, Signal]]:
            blocks = np.split(theta.swapaxes(1, 2), len(signals), axis=2) if signals else []
            return [(block_diagonal(block, as_sparse), signal) for block, signal in zip(blocks, signals, strict=True)]

        if self.links is None:
            heard = terms(theta3, shifts(y, n, 1 + heard_taps)[1:])
        else:
            # Each entry of this product is one weight times 1, so nothing is rounded.
            own = sparse.kron(collecting(self.links[:, 1], self.nodes), sparse.eye_array(p), format="csr")
            K3 = own @ block_diagonal(theta3.swapaxes(1, 2))
            heard = [(K3 if as_sparse else dense(K3), spread(carrying(self.S, self.links), y, n))]
        h = builder.affine(*terms(theta1, shifts(memory, p, memory_taps)), *terms(theta2, [y]), *heard)
        z = builder.apply(self.activation, h)
        u = builder.affine(*terms(theta4, shifts(z, p, output_taps)))
        return builder.finish(u=u, memory=z if self.recurrent else memory)

    def step(self, x: Array, memory: Array) -> tuple[Array, Array]:
        """u(t) and the next memory from x(t) and z(t-1), by the node-wise equations. Each has one sample a row."""
        theta1, theta2, theta3, theta4 = self.node_weights
        memory_taps, heard_taps, output_taps = self.taps
        batch = len(x)
        X, Z = (values.reshape(batch, self.nodes, -1).swapaxes(0, 1) for values in (x, memory))

        def shifts(signal: Array, count: int) -> list[Array]:
            return powers(lambda sent: _along_nodes(self.S, sent), signal, count)

        h = X @ theta2
        if self.recurrent:
            h += np.dstack(shifts(Z, memory_taps)) @ theta1
        if self.links is not None:
            heard = _along_nodes(carrying(self.S, self.links), X)
            h += _along_nodes(collecting(self.links[:, 1], self.nodes), heard @ theta3)
        elif heard_taps:
            h += np.dstack(shifts(X, 1 + heard_taps)[1:]) @ theta3
        Z = self.activation(h)
        U = np.dstack(shifts(Z, output_taps)) @ theta4
        return U.swapaxes(0, 1).reshape(batch, -1), Z.swapaxes(0, 1).reshape(batch, -1)[:, : self.memory]


def powers(shift: Callable[[_Value], _Value], signal: _Value, count: int) -> list[_Value]:
    """The first `count` of v, S v, S²v and so on."""
    found = [signal][:count]
    while len(found) < count:
        found.append(shift(found[-1]))
    return found


def weight_shapes(sizes: Triple, taps: Triple) -> tuple[tuple[int, int], ...]:
    """The shapes of one node's Θ1 to Θ4."""
    n, m, p = sizes
    return (taps[0] * p, p), (n, p), (taps[1] * n, p), (taps[2] * p, m)


def _taps(hops: Triple, recurrent: bool) -> Triple:
    return hops[0] + 1 if recurrent else 0, hops[1], hops[2] + 1


def _along_nodes(matrix: Matrix, signal: Array) -> Array:
    return (matrix @ signal.reshape(len(signal), -1)).reshape(-1, *signal.shape[1:])


def _as_hops(value: ArrayLike, recurrent: object) -> Triple:
    if not isinstance(recurrent, bool | np.bool_):
        raise InputError(f"recurrent must be true or false, got {recurrent!r}.")
    hops = as_array("hops", value)
    if hops.shape != (3,) or (hops % 1).any() or hops.min() < 0 or hops.max() > _MOST_HOPS:
        raise InputError(
            f"hops must be three whole numbers from 0 to {_MOST_HOPS}, for z(t-1), x and z; "
            f"got {hops.ravel()[:4].tolist()}."
        )
    if hops[0] and not recurrent:
        raise InputError("A GRNN that is not recurrent has no z(t-1) to send; the first of its hops must be 0.")
    return int(hops[0]), int(hops[1]), int(hops[2])


def _as_weight(name: str, value: ArrayLike | None) -> Array:
    if value is None:
        raise InputError(f"{name} is missing; this GRNN needs it.")
    theta = as_array(name, value)
    if theta.ndim not in (2, 3) or 0 in theta.shape:
        raise InputError(f"{name} must be a matrix or one matrix a node, got shape {theta.shape}.")
    return theta
