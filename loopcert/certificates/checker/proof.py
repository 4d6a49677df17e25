"""What the rules share: the certificate, its rebuilt model, and the signals of the augmented loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker.arithmetic.balls import Ball, identity, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.arithmetic.nonlinearity import enclosure
from loopcert.certificates.checker.rebuild import rebuild
from loopcert.systems.matrices import Array, Matrix, block_diagonal, dense, diagonal_blocks


class Refused(Exception):
    """A rule does not hold. The message says why."""


def require(holds: Any, message: str) -> None:
    """Refuse unless every entry of `holds` is true. `{}` in the message becomes the index of the first that is not."""
    if not np.all(holds):
        raise Refused(message.format(int(np.argmin(holds))))


@dataclass(frozen=True, eq=False)
class Distances:
    """Distances from the stated (s, z), entry by entry.

    The map sends the stated enclosure to within `image`. If that is inside it, the equilibrium is within `error`.
    `rounding` estimates the error that double precision alone causes in this loop, and `offset` the error of the
    point itself. With an uncertain gain both `error` and `rounding` hold the spread of the equilibria, and so
    `offset` is measured from the nearest of them, and is compared with `own_rounding`, which holds no spread.
    """

    image: Array
    error: Array
    rounding: Array
    offset: Array | float = 0.0
    own_rounding: Array | float = 0.0


class Proof:
    """A certificate in ball arithmetic.

    All signals are offsets from the true equilibrium, written as rows over v = (ξ, w). The augmented state is
    ξ = (x, h(t-1), z(t-1), …, h(t-K), z(t-K), memory). A memory that is z(t-1) itself, as a GRNN's is, need not be
    listed twice if the loop rests at the origin; the size of P tells whether it is. w = z - gain·h; any gain gives the
    same inequality, and the middle of the sector gives the best conditioned one.
    """

    distances: Distances
    """How far the equilibrium is from the stated point. The rule `equilibrium` sets it."""

    def __init__(self, certificate: Certificate, is_tested: Array | None = None) -> None:
        self.cert = certificate
        self.is_tested = np.ones(certificate.loop.nodes, dtype=bool) if is_tested is None else is_tested
        """The nodes whose inequality of a local proof is tested here: all, unless other processes test the rest."""
        self.sparse = sparse.issparse(certificate.P)
        self.model = rebuild(certificate.theorem_loop.circuit, certificate.loop.plant_states, self.sparse)
        self.P = Ball.exact(certificate.P)
        self.n, self.q = self.model.B.mid.shape
        self.x, self.order = certificate.loop.plant_states, certificate.multipliers.order
        self.at_origin = self.model.rests_at_origin() and not certificate.equilibrium.any()
        history = 2 * self.order * self.q
        may_share = self.order > 0 and self.model.memory_is_z and self.at_origin
        self.shares_memory = may_share and certificate.P.shape[0] == self.x + history
        self.size = self.n + history - (self.q if self.shares_memory else 0)
        first_memory = self.x + (self.q if self.shares_memory else history)
        self.s_index = np.concatenate([np.arange(self.x), first_memory + np.arange(self.n - self.x)])
        self.gain = np.zeros(self.q) if certificate.kind is Kind.NODE_WISE else certificate.sector.mean(axis=0)

    def stored(self, matrix: Matrix) -> Ball:
        """An exact matrix, sparse if P is."""
        return Ball.exact(sparse.csr_array(matrix) if self.sparse else dense(matrix))

    def owners(self, *lengths: int) -> Array:
        """The node of each entry, for vectors of these lengths laid end to end."""
        return np.concatenate([np.arange(length) * self.cert.loop.nodes // max(length, 1) for length in lengths])

    def by_neuron(self, bound: Callable[..., tuple[Array, Array]], *arguments: Any) -> Array:
        """Two rows from a function of `nonlinearity`, applied to each neuron with its own activation."""
        result = np.full((2, self.q), np.nan)
        for f, index in self.model.groups.items():
            result[:, index] = bound(f, *(argument[index] for argument in arguments))
        return result

    @cached_property
    def is_dynamic(self) -> Array:
        """Whether each neuron stands for unmodelled dynamics."""
        marks = np.zeros(self.q, dtype=bool)
        for f, index in self.model.groups.items():
            marks[index] = enclosure(f).has_state
        return marks

    @property
    def has_many_equilibria(self) -> bool:
        """Whether uncertain constants may give each plant another equilibrium."""
        return not self.at_origin and any(enclosure(f).moves_equilibrium for f in self.model.groups)

    @cached_property
    def equilibrium(self) -> Ball:
        """The enclosure of (s*, z*). At the origin it is exact."""
        return Ball(self.cert.equilibrium, self.cert.equilibrium_radius * (not self.at_origin))

    def inputs_at(self, point: Ball) -> Ball:
        """h at a point (s, z)."""
        return self.model.C @ point[: self.n] + self.model.D @ point[self.n :] + self.model.c

    @cached_property
    def h_star(self) -> Ball:
        """The enclosure of h*."""
        return Ball.exact(np.zeros(self.q)) if self.at_origin else self.inputs_at(self.equilibrium)

    @cached_property
    def h_box(self) -> tuple[Array, Array]:
        """A box that holds h itself, not its offset."""
        low, high = self.cert.bounds
        return (low, high) if self.at_origin else (-up(-self.h_star.low - low), up(self.h_star.high + high))

    @cached_property
    def basis(self) -> Ball:
        """The rows of v."""
        return identity(self.size + self.q, self.sparse)

    def past(self, steps: int) -> tuple[Ball, Ball]:
        """h(t - steps) and z(t - steps)."""
        if steps == 0:
            return self.h, self.h.scale_rows(Ball.exact(self.gain)) + self.basis[self.size :]
        start = self.x + 2 * (steps - 1) * self.q
        return self.basis[start : start + self.q], self.basis[start + self.q : start + 2 * self.q]

    @cached_property
    def h(self) -> Ball:
        """h(t), layer by layer."""
        direct = self.model.C @ self.basis[self.s_index]
        first, *later = self.model.layers or [np.arange(self.q)]
        if not later:
            return direct
        h, known = direct[first], first
        for layer in later:
            weights = self.model.D[layer][:, known]
            is_read = weights.size.sum(axis=0) != 0
            reads = known[is_read]
            z = h[is_read].scale_rows(Ball.exact(self.gain[reads])) + self.basis[self.size + reads]
            h = Ball.grid([[h], [direct[layer] + weights[:, is_read] @ z]])
            known = np.concatenate([known, layer])
        return h[np.argsort(known)]

    def above(self, slope: Array, steps: int = 0) -> Ball:
        """z - slope·h at time t - steps."""
        if steps == 0:
            return self.basis[self.size :] - self.h.scale_rows(Ball.exact(slope) - Ball.exact(self.gain))
        h, z = self.past(steps)
        return z - h.scale_rows(Ball.exact(slope))

    def following(self) -> Ball:
        """ξ(t+1)."""
        s = self.model.A @ self.basis[self.s_index] + self.model.B @ self.past(0)[1]
        if self.order == 0:
            return s
        rows = [s[: self.x], *(signal for steps in range(self.order) for signal in self.past(steps))]
        return Ball.grid([[part] for part in (rows if self.shares_memory else [*rows, s[self.x :]])])

    @cached_property
    def xi_owners(self) -> Array:
        """The node of each entry of ξ."""
        return self.owners(self.x, self.size - self.x)

    @cached_property
    def inverse(self) -> Matrix:
        """An approximation of P⁻¹, on which nothing is assumed."""
        if not self.sparse:
            return np.linalg.inv(self.cert.P)
        order = np.argsort(self.xi_owners, kind="stable")
        blocks = diagonal_blocks(self.cert.P[order][:, order], self.cert.loop.nodes)
        back = np.argsort(order)
        return block_diagonal(np.linalg.inv(blocks))[back][:, back]

    @cached_property
    def floor(self) -> Array | None:
        """f with P ⪰ diag(f) ≻ 0, if that can be proved."""
        root = np.sqrt(abs(self.cert.P.diagonal()))
        return positive_floor(self.P, self.xi_owners, shift=float(0.2 / np.max(root * (abs(self.inverse) @ root))))

    def reach(self, rows: Ball) -> Array:
        """Upper bounds on |t ξ| over ξᵀ P ξ ≤ 1, for each row t.

        For any y and e = t - y P: t P⁻¹ tᵀ = (t + e)·y + e P⁻¹ eᵀ, and the last term is at most Σ e_i² / f_i.
        """
        y = Ball.exact(rows.mid @ self.inverse)
        e = rows - y @ self.P
        assert self.floor is not None
        square = ((rows + e) * y).row_sums() + (e * e) @ Ball.exact(up(1 / self.floor))
        return up(np.sqrt(square.high))
