"""A sparse loop with its states sorted by node, and the scaled loop G of `dense.barrier` as an operator on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from loopcert.systems import LureLoop
from loopcert.systems.matrices import Array, Matrix, block_diagonal, diagonal_blocks
from loopcert.verify.engines.dense.doubling import NO_ENERGY
from loopcert.verify.engines.dense.riccati import SLACK, spread_of

_PASSED_BACK = 0.1
"""The fraction of a state's weight that goes to the states that move it."""
_SLOWEST = 0.999
"""A node that is unstable alone is damped to the loop's spectral radius, and at least to this."""
_DOUBLINGS = 12
"""A horizon of 4,096 steps, four time constants at `_SLOWEST`."""
_DENSE_ROWS = 40
"""Up to this size, G is formed: Lanczos' method would span most of the space anyway."""
_LANCZOS_RESTARTS = 60


class Layout:
    """𝒜, ℬ, 𝒞 and 𝒟 over s sorted by node. A node has `size` states, of which the first `own` are the plant's."""

    def __init__(self, lure: LureLoop) -> None:
        self.lure, self.order = lure, np.argsort(lure.state_nodes(), kind="stable")
        self.nodes = lure.nodes
        self.size, self.own = lure.states // lure.nodes, lure.plant_states // lure.nodes
        self.A = sparse.csr_array(lure.A)[self.order][:, self.order]
        self.B = sparse.csr_array(lure.B)[self.order]
        self.C = sparse.csr_array(lure.C)[:, self.order]
        self.D = sparse.csr_array(lure.D)

    @cached_property
    def transposes(self) -> tuple[Matrix, ...]:
        """𝒜ᵀ, ℬᵀ, 𝒞ᵀ and 𝒟ᵀ."""
        return tuple(matrix.T.tocsr() for matrix in (self.A, self.B, self.C, self.D))

    def to_loop_order(self, blocks: Array) -> Matrix:
        """The block-diagonal matrix over s in the loop's own order."""
        back = np.argsort(self.order)
        return block_diagonal(blocks)[back][:, back]

    def blocks_of(self, matrix: Matrix) -> Array:
        """The node blocks of a matrix over s."""
        return diagonal_blocks(matrix[self.order][:, self.order], self.nodes)

    def squares(self, rows: Matrix) -> Matrix:
        """The matrix that maps the stacked node blocks of Σ to t Σ tᵀ, for each row t over the sorted s."""
        parts = sparse.bsr_array(rows, blocksize=(1, self.size))
        outer = (parts.data.swapaxes(1, 2) * parts.data).reshape(-1, 1, self.size**2)
        shape = (rows.shape[0], self.nodes * self.size**2)
        squares = sparse.bsr_array((outer, parts.indices, parts.indptr), shape=shape).tocsr()
        squares.eliminate_zeros()
        return squares

    def local_lyapunov(self, slopes: Array, radius: float) -> Array:
        """For each node, a Lyapunov matrix of its own linearised dynamics that scales with the states' units."""
        closed = sparse.csr_array(self.lure.linearised(slopes))[self.order][:, self.order]
        seen = weights = (self.C**2).sum(axis=0)
        for _ in range(self.size + 2):
            weights = seen + _PASSED_BACK * ((closed**2).T @ weights)
        unseen = weights < NO_ENERGY
        moved = closed**2 @ np.where(unseen, 0.0, 1 / np.maximum(weights, NO_ENERGY)) + (self.B**2).sum(axis=1)
        weights = np.where(unseen, SLACK / np.where(moved > NO_ENERGY, moved, 1.0), weights)
        A = diagonal_blocks(closed, self.nodes)
        P = weights.reshape(self.nodes, -1, 1) * np.eye(self.size)
        own_radii = abs(np.linalg.eigvals(A)).max(axis=1) + 1e-9  # Never zero.
        A *= np.minimum(1.0, min(radius, _SLOWEST) / own_radii)[:, None, None]
        for _ in range(_DOUBLINGS):
            P, A = P + A.swapaxes(1, 2) @ P @ A, A @ A
        return P


@dataclass(frozen=True, eq=False)
class Scaled:
    """G = diag(R, ν) [A B; C D] diag(R, ν)⁻¹ with one block of R a node. The LMI holds if ‖G‖ < 1."""

    layout: Layout
    R: Array
    inverse: Array
    u: Array
    sector: Array
    rate: float

    @cached_property
    def channels(self) -> tuple[Array, Array, Array]:
        """Each neuron's gain, and the scales of its input and its output channel."""
        root, balance = np.sqrt(spread_of(self.sector))[:, None], np.exp(self.u)[:, None]
        return self.sector.mean(axis=0)[:, None], root / balance, root * balance

    def forward(self, v: Array) -> tuple[Array, Array]:
        """G v for each column v, and the h on the way."""
        layout, n = self.layout, self.layout.lure.states
        gain, into, out = self.channels
        s, w = _apply(self.inverse, v[:n]), into * v[n:]
        h = direct = layout.C @ s
        for _ in layout.lure.layers[1:]:
            h = direct + layout.D @ (gain * h + w)
        w += gain * h
        following = layout.A @ s
        following += layout.B @ w
        return np.vstack([_apply(self.R / self.rate, following), out * h]), h

    def backward(self, y: Array) -> tuple[Array, Array]:
        """Gᵀ y for each column y, and the costate of z on the way."""
        At, Bt, Ct, Dt = self.layout.transposes
        gain, into, out = self.channels
        n = self.layout.lure.states
        costate, seen = _apply(self.R.swapaxes(1, 2) / self.rate, y[:n]), out * y[n:]
        by_z = direct = Bt @ costate
        for _ in self.layout.lure.layers[1:]:
            by_z = direct + Dt @ (seen + gain * by_z)
        seen += gain * by_z
        by_s = At @ costate
        by_s += Ct @ seen
        return np.vstack([_apply(self.inverse.swapaxes(1, 2), by_s), into * by_z]), by_z

    def norm(self, start: Array, tolerance: float) -> tuple[float, Array]:
        """An estimate of ‖G‖ from below, by Lanczos' method, and the direction that attains it."""

        def gram(v: Array) -> Array:
            return self.backward(self.forward(v.reshape(len(start), -1))[0])[0]

        if len(start) <= _DENSE_ROWS:
            values, vectors = np.linalg.eigh(gram(np.eye(len(start))))
        else:
            operator = sparse_linalg.LinearOperator((len(start),) * 2, gram, dtype=float)
            try:
                values, vectors = sparse_linalg.eigsh(
                    operator, 1, which="LA", v0=start, tol=tolerance, maxiter=_LANCZOS_RESTARTS
                )
            except sparse_linalg.ArpackError:
                return np.inf, start
        return float(np.sqrt(values[-1])), vectors[:, -1]


def _apply(blocks: Array, columns: Array) -> Array:
    return (np.ascontiguousarray(blocks) @ columns.reshape(*blocks.shape[:2], -1)).reshape(columns.shape)
