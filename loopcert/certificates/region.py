"""The region of attraction: an ellipsoid of plant states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse, special

from loopcert.certificates.certificate import Certificate, Product
from loopcert.errors import InputError
from loopcert.systems.matrices import Array, Matrix, as_array, block_diagonal, diagonal_blocks


@dataclass(frozen=True, eq=False)
class Region:
    """{x : (x - center)ᵀ matrix (x - center) ≤ 1}. An all-zero matrix is the whole space.

    A sparse matrix with one block a node is handled block by block. A `product` of node ellipsoids is a second
    certified set, which only `common_radius` and `product_radius` take into account.

    One that `follows_equilibrium` holds about each uncertain plant's own equilibrium, of which `center` is only one.
    """

    matrix: Matrix
    center: Array
    nodes: int = 1
    product: Product | None = None
    follows_equilibrium: bool = False

    @classmethod
    def of(cls, certificate: Certificate) -> "Region":
        """The region that a certificate claims."""
        follows = bool(certificate.follows_equilibrium)
        return cls(certificate.matrix, certificate.center, certificate.loop.nodes, certificate.product, follows)

    @cached_property
    def is_global(self) -> bool:
        """Whether every state is in the region."""
        return bool(abs(self.matrix).max() == 0)

    @cached_property
    def _blocks(self) -> Array:
        """The matrix as a stack of diagonal blocks: one a node if it has no others, else one in all."""
        if sparse.issparse(self.matrix):
            rows, columns = self.matrix.nonzero()
            size = len(self.center) // self.nodes
            if (rows // size == columns // size).all():
                return diagonal_blocks(self.matrix, self.nodes)
            return self.matrix.toarray()[None]
        return self.matrix[None]

    @cached_property
    def _root(self) -> Array:
        """Blocks T such that x = center + T u runs over the region as u runs over the unit ball."""
        if self.is_global:
            raise InputError("A global region has no boundary.")
        return np.linalg.inv(np.linalg.cholesky(self._blocks)).swapaxes(1, 2)

    @cached_property
    def radii(self) -> Array:
        """The semi-axes, from the shortest to the longest."""
        if self.is_global:
            return np.full(len(self.center), np.inf)
        radii = np.linalg.svd(self._root, compute_uv=False)
        # The least singular value drowns in the rounding of the greatest; the greatest eigenvalue does not.
        radii[:, -1] = np.linalg.eigvalsh(self._blocks)[:, -1] ** -0.5
        return np.sort(radii.ravel())

    @property
    def mean_radius(self) -> float:
        """The geometric mean of the semi-axes: the radius of the ball of the same volume."""
        return np.inf if self.is_global else float(np.exp(np.log(self._root.diagonal(axis1=1, axis2=2)).mean()))

    @property
    def log_volume(self) -> float:
        """The natural logarithm of the volume, which stays in range at any dimension."""
        n = len(self.center)
        return float(n * np.log(np.sqrt(np.pi) * self.mean_radius) - special.gammaln(n / 2 + 1))

    @property
    def volume(self) -> float:
        """The volume; in two dimensions, the area."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_volume))

    @property
    def trace(self) -> float:
        """The trace of the matrix: the sum of 1 / radius²."""
        return float(self.matrix.diagonal().sum())

    def level(self, x: Any) -> Any:
        """(x - center)ᵀ matrix (x - center), for a state or along the last axis of an array of states."""
        states = np.asarray(x, dtype=float)
        if states.shape[-1:] != self.center.shape:
            raise InputError(f"x must have {len(self.center)} entries along its last axis, got shape {states.shape}.")
        offsets = (states - self.center).reshape(-1, len(self.center))
        with np.errstate(over="ignore", invalid="ignore"):
            return ((self.matrix @ offsets.T).T * offsets).sum(axis=1).reshape(states.shape[:-1])[()]

    def contains(self, x: Any) -> Any:
        """Whether a state, or each of an array of states, is in the region."""
        if self.follows_equilibrium and not self.is_global:
            raise InputError(
                "This region is centred on each plant's own equilibrium, so it holds no one set of states; "
                "for a plant that rests at x*, ask whether level(x - x* + center) is at most 1."
            )
        return self.level(x) <= 1

    def boundary(self, count: int, seed: Any = 0) -> Array:
        """`count` random states on the boundary, one a row."""
        directions = np.random.default_rng(seed).standard_normal((count, len(self.center)))
        return self.from_unit_ball(directions / np.linalg.norm(directions, axis=1, keepdims=True))

    def from_unit_ball(self, points: Array) -> Array:
        """The images of the rows of `points` under a linear map of the unit ball onto the region."""
        root = self._root[0] if len(self._root) == 1 else block_diagonal(self._root)
        return self.center + (root @ points.T).T

    def project(self, states: Sequence[int]) -> "Region":
        """The shadow on these coordinates: the values that they take anywhere in the region."""
        index = self._index(states)
        if self.is_global:
            return self.slice(states)
        size = self._root.shape[1]
        rows = self._root[index // size, index % size]
        same_block = np.equal.outer(index // size, index // size)
        return self._along(index, linalg.inv((rows @ rows.T) * same_block))

    def slice(self, states: Sequence[int]) -> "Region":
        """The cut along these coordinates, with all others at the centre. Every point of it is certified."""
        index = self._index(states)
        part = self.matrix[index][:, index]
        return self._along(index, part.toarray() if sparse.issparse(part) else part)

    def node_radii(self) -> Array:
        """For each node, how far its own state may be displaced, in any direction, while all others are at rest."""
        with np.errstate(divide="ignore"):
            return abs(np.linalg.eigvalsh(diagonal_blocks(self.matrix, self.nodes))[:, -1]) ** -0.5

    def common_radius(self) -> float:
        """How far every node's state may be displaced at once, each in any direction, in either certified set."""
        return max(self.ellipsoid_radius(), self.product_radius())

    def ellipsoid_radius(self) -> float:
        """The common radius within the ellipsoid, where the certificate's rate and disturbance hold."""
        if self.is_global or len(self._blocks) != self.nodes:
            return float(self.radii[0] / np.sqrt(self.nodes))
        return float((self.node_radii() ** -2.0).sum() ** -0.5)

    def product_radius(self) -> float:
        """The common radius within the product, which has its own rate and no disturbance; 0 without one."""
        if self.product is None:
            return 0.0
        if len(self.product.shapes) != self.nodes:
            raise InputError(f"The product has {len(self.product.shapes)} shapes; expected one a node, {self.nodes}.")
        own = len(self.center) // self.nodes
        inverses = np.linalg.inv(self.product.shapes[:, :own, :own])
        return float(1 / np.linalg.norm(inverses, 2, axis=(1, 2)).max())

    def _along(self, index: Array, matrix: Array) -> "Region":
        return Region(matrix, self.center[index], follows_equilibrium=self.follows_equilibrium)

    def _index(self, states: Sequence[int]) -> Array:
        index, n = as_array("states", states).ravel(), len(self.center)
        if not len(index) or len(set(index)) != len(index) or not np.isin(index, np.arange(n)).all():
            raise InputError(f"states must be distinct indices from 0 to {n - 1}, got {states}.")
        return index.astype(int)
