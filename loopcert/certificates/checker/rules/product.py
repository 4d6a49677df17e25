"""The rule on the product of node ellipsoids. Row i of each inequality involves only nodes near node i."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import Ball, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.proof import Proof, require
from loopcert.certificates.checker.rules.local import shared_squares
from loopcert.systems.matrices import block_diagonal


def product(proof: Proof) -> None:
    """If every node is in its ellipsoid, every h is in its box and every node moves into its ellipsoid times ρ.

    With s = L u, |u_j| ≤ 1, node i's next state is a sum of terms T_ij u_j, one for each node or neuron j that acts on
    it. That sum lies in ρ times its ellipsoid if Σ_j T_ij T_ijᵀ / γ_ij ≺ ρ² L_i L_iᵀ for shares with Σ_j γ_ij ≤ 1.
    """
    claim = proof.cert.product
    assert claim is not None
    model, (N, size, _), own = proof.model, claim.shapes.shape, proof.x // len(claim.shapes)
    require(proof.cert.loop.nodes == N, "the product does not have one shape for each node of the loop")
    require(proof.at_origin, "a product needs a loop that rests at the origin")
    require(not proof.cert.memory.any(), "a product needs a memory that starts at zero")
    require(all(nonlinearity.enclosure(f).is_static for f in model.groups), "a product of ellipsoids takes no a·b")
    require(proof.sparse and model.depth == 1, "a product needs a sparse P and a single layer")
    require(0 < claim.rate < 1 and (claim.bounds > 0).all(), "the product's rate or bounds are out of range")
    require(not claim.shapes[:, own:, :own].any(), "the product's shapes do not separate the plant's states")
    least, most = proof.by_neuron(nonlinearity.chords, proof.h_star, -claim.bounds, claim.bounds)
    require((claim.sector[0] <= least) & (most <= claim.sector[1]), "neuron {} leaves the product's sector")

    by_node = np.argsort(proof.xi_owners, kind="stable")
    blocks = Ball.exact(block_diagonal(claim.shapes))
    L, column_nodes = blocks[np.argsort(by_node)], np.arange(proof.n) // size
    h = model.C @ L
    squares = ((h * h) @ Ball.exact(sparse.csr_array((np.ones(proof.n), (np.arange(proof.n), column_nodes))))).size
    squares.data = up(np.sqrt(squares.data))
    require(Ball.exact(squares).row_sums().high <= claim.bounds, "the product lets neuron {} leave its box")

    gain = Ball.exact(claim.sector.mean(axis=0))
    residual = Ball.exact((Ball.exact(claim.sector) - gain).size.max(axis=0)) * Ball.exact(claim.bounds)
    T = Ball.grid([[model.A @ L + model.B @ h.scale_rows(gain), model.B.T.scale_rows(residual).T]])[by_node]
    shares = sparse.csr_array(claim.shares)
    require(Ball.exact(abs(shares)).row_sums().high <= 1, "the shares of node {} exceed one")
    rows, columns = T.size.nonzero()
    share = shares[rows // size, np.concatenate([column_nodes, N + np.arange(proof.q)])[columns]]
    require(share > 0, "a node has no share for something that acts on it")
    rate = Ball.exact(claim.rate)
    gap = (blocks @ blocks.T) * (rate * rate) - shared_squares(T, rows, columns, column_nodes, share)
    require(positive_floor(gap, column_nodes) is not None, "a node can leave its ellipsoid of the product")


def shown_proof(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """No product follows from those of the pieces."""
    require(cert.product is None, "the proof at the top is not that of the first piece, as pieces share no product")
