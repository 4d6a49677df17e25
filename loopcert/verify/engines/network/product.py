"""An invariant product of node ellipsoids, which does not shrink as the network grows.

Node i's next state is Σ_j Â_ij s_j plus what each neuron adds off the middle of its sector. For weights γ with
Σ_j γ_ij ≤ 1, a sum of ellipsoids of covariances Q_ij lies in the one of covariance Σ_j Q_ij / γ_ij. Iterating that map
gives the least invariant product, if there is one; the adjoint iteration gives the matrices W that choose γ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from loopcert.certificates import Product
from loopcert.systems.matrices import Array, Matrix, scale_rows
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.network.layout import Layout
from loopcert.verify.engines.network.small_blocks import transposed
from loopcert.verify.theorem.centred_loop import CentredLoop

_RATE = 0.998
"""The product's own decay rate. Nearly all the margin goes to its size."""
_STEPS, _STEPS_PER_TEST = 60, 5
"""Iterations on one set of activation bounds. The test of invariance takes each node's eigenvalues, so most skip it."""
_BOX_FRACTIONS = (0.03, 0.1, 0.17, 0.25, 0.35, 0.5, 0.7)
"""The ladder of bounds, as fractions of the ellipsoid's. All nodes move at once here, so they must be narrower."""
_FIRST_FRACTION, _SOURCE_FRACTION = 0.1, 0.02
"""The fractions of the ellipsoid's blocks from which Q starts, and that each step adds so that invariance is strict."""
_WEIGHT_SOURCE = 0.05
"""The fraction of P that each step adds to W, which keeps it positive definite."""
_LEAST_FRACTION, _LEAST_SIZE = 1e-6, 1e-100
"""Each γ is divided by, so every term gets at least this fraction, even at a node on which nothing acts."""
_ROUNDING, _SLACK = 1e-9, 1e-6
"""Slack for the checker: in the sectors and the sum of the weights γ, and in invariance and containment."""
_TRACE = 1e-30
"""Keeps an entry in a sparse pattern without changing its value."""
_OVERFLOWING = 30
"""A product that overfills its activation bounds by this factor is diverging."""


def find_product(centred: CentredLoop, layout: Layout, candidate: Candidate, objective: Objective) -> Product | None:
    """The largest product over a ladder of bounds, from narrow to wide, or `None` if even the narrowest has none."""
    has_no_boxes = candidate.boxes.state_box is not None and centred.is_scale_free
    if len(centred.lure.layers) > 1 or layout.nodes == 1 or has_no_boxes or not centred.at_origin:
        return None
    P = layout.blocks_of(candidate.P)
    best, volume = None, -np.inf
    for fraction in _BOX_FRACTIONS:
        if objective.out_of_time:
            break
        product = _on_boxes(centred, layout, P, fraction * candidate.boxes.bounds[1])
        if product is None:
            break
        grown = np.log(product.shapes.diagonal(axis1=1, axis2=2)[:, : layout.own]).sum()
        if grown < volume:
            break
        best, volume = product, grown
    return best


@dataclass(frozen=True, eq=False)
class _Terms:
    """The blocks of a matrix that are not zero, with the node that each acts on and the node or neuron it reads."""

    blocks: Array
    target: Array
    source: Array

    @classmethod
    def of(cls, matrix: Matrix, shape: tuple[int, int]) -> "_Terms":
        parts = sparse.bsr_array(matrix, blocksize=shape)
        return cls(parts.data, np.repeat(np.arange(len(parts.indptr) - 1), np.diff(parts.indptr)), parts.indices)


def _total(index: Array, weights: Array, blocks: Array, count: int) -> Array:
    adder = sparse.csc_array((weights, index, np.arange(len(index) + 1)), shape=(count, len(index)))
    return (adder @ blocks.reshape(len(blocks), -1)).reshape(count, *blocks.shape[1:])


def _on_boxes(centred: CentredLoop, layout: Layout, P: Array, widths: Array) -> Product | None:
    N, size = layout.nodes, layout.size
    sector = centred.sector(-widths, widths)
    residual = ((sector[1] - sector[0]) / 2 + _ROUNDING) * widths
    # The pattern is that of the checker's enclosure, in which nothing cancels.
    pattern = abs(layout.A) + abs(layout.B) @ abs(layout.C)
    closed = layout.A + layout.B @ scale_rows(sector.mean(axis=0), layout.C)
    links = _Terms.of(closed + _TRACE * pattern, (size, size))
    pushes = _Terms.of(scale_rows(residual, layout.B.T).T, (size, 1))
    reads = _Terms.of(layout.C, (1, size))
    pushed = pushes.blocks @ pushes.blocks.swapaxes(1, 2)
    target = np.concatenate([links.target, pushes.target])
    backward = transposed(links.blocks)
    link_count = len(links.target)

    def load(Q: Array) -> float:
        """The largest fraction of its interval that any h takes on the product of covariances Q."""
        reach = np.sqrt(np.maximum((reads.blocks @ Q[reads.source] * reads.blocks).sum(axis=(1, 2)), 0.0))
        return float((np.bincount(reads.target, reach, len(widths)) / widths).max())

    base = np.linalg.inv(P)
    base /= load(base) ** 2
    Q, W = _FIRST_FRACTION * base, P
    for step in range(_STEPS):
        terms = np.concatenate([links.blocks @ Q[links.source] @ backward, pushed])
        sizes = np.sqrt(np.maximum(np.einsum("kab,kab->k", W[target], terms), 0.0))
        sizes += _LEAST_FRACTION * np.bincount(target, sizes, N)[target] + _LEAST_SIZE
        gamma = sizes / np.bincount(target, sizes, N)[target] * (1 - _ROUNDING)
        image = _total(target, 1 / (gamma * _RATE**2), terms, N)
        taken = load(Q)
        is_tested = (step + 1) % _STEPS_PER_TEST == 0
        if is_tested and taken < 1 and np.linalg.eigvalsh(Q - (1 + _SLACK) * image)[:, 0].min() > 0:
            # A larger multiple of an invariant product is invariant too, so fill the activation bounds.
            shapes = np.linalg.cholesky(Q[:, ::-1, ::-1])[:, ::-1, ::-1] * ((1 - _SLACK) / taken)
            columns = np.concatenate([links.source, N + pushes.source])
            weights = sparse.csr_array((gamma, (target, columns)), (N, N + len(widths)))
            return Product(shapes, widths, sector, weights, _RATE)
        if not taken < _OVERFLOWING:
            return None
        Q = image + _SOURCE_FRACTION * base
        pulled = _total(links.source, 1 / gamma[:link_count], backward @ W[links.target] @ links.blocks, N)
        W = (W + pulled + _WEIGHT_SOURCE * P) / 2
    return None
