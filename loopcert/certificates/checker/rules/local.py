"""The decrease of V, proved node by node. The work is linear in the links, on any graph.

With s = L u / ρ, z = gain·h + w and w = c v, the loop is a matrix G from (u, v) to (R s(t+1), spread·h / c). If
‖G‖ ≤ 1 then V(t+1) ≤ ρ² V(t), since |w| ≤ spread·|h|. Let g_ic be the part of column c in the rows of node i. By
Cauchy-Schwarz, ‖G‖ ≤ 1 if Σ_c g_ic g_icᵀ / γ_ic ≺ I at each node i, for shares with Σ_i γ_ic ≤ 1 in each column c.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from loopcert.certificates.checker.arithmetic.balls import Ball, down, identity, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.proof import Proof, Refused, require
from loopcert.systems.matrices import Array, Matrix, block_diagonal, diagonal_blocks

_SLACK = 1e-6
"""L and R are larger than they need be by this share, so that rounding allows the proof that they are large enough."""
_NODES_AT_ONCE = 2000
"""This bounds the memory, and keeps the work in the cache."""
_HUGE = 1e100
"""Entries are cut to this before a failed node is looked for, so that nothing overflows."""


def decrease(proof: Proof) -> None:
    """V(t+1) ≤ ρ² V(t), while every h is in its box."""
    cert, n, local = proof.cert, proof.n, proof.cert.local
    assert local is not None
    is_plain = proof.sparse and cert.multipliers.taps is None and not proof.is_dynamic.any()
    require(is_plain, "a local proof needs a sparse P, sector multipliers and no unmodelled dynamics")
    state_nodes = proof.xi_owners
    back, column_nodes = np.argsort(np.argsort(state_nodes, kind="stable")), np.sort(state_nodes)
    L = Ball.exact(block_diagonal((1 + _SLACK) * local.axes)[back])
    R = Ball.exact(block_diagonal((1 + _SLACK) * np.linalg.inv(local.axes))[:, back])
    is_large = positive_floor(L.T @ (proof.P @ L) - identity(n, True), column_nodes) is not None
    require(
        is_large and positive_floor(R.T @ R - proof.P, state_nodes) is not None, "the nodes' axes are not those of P"
    )

    c = 1 / np.sqrt(2 * cert.multipliers.mu)
    require((c > 0) & (c < np.inf), "the sector multiplier of neuron {} is not positive")
    spread = (Ball.exact(cert.sector) - Ball.exact(proof.gain)).size.max(axis=0)
    shares, row_nodes = sparse.csr_array(local.shares), np.concatenate([column_nodes, local.owners])
    require(Ball.exact(abs(shares).T).row_sums().high <= 1, "the shares of column {} exceed one")

    is_tested = proof.is_tested[row_nodes]
    h = proof.h[np.flatnonzero(is_tested[n:])].scale_rows(Ball.exact(up(spread / c)[is_tested[n:]]))
    G = Ball.grid([[R[np.flatnonzero(is_tested[:n])] @ proof.following()], [h]])
    per_rate = Ball.between(down(1 / np.float64(cert.rate)), up(1 / np.float64(cert.rate)))
    zeros = Ball.exact(sparse.csr_array((n, proof.q)))
    G = G @ Ball.grid([[L * per_rate, zeros], [zeros.T, proof.stored(sparse.diags_array(c))]])
    row_nodes = row_nodes[is_tested]
    for rows in _batches(row_nodes):
        _test_nodes(G[rows.ravel()], row_nodes[rows[:, 0]], shares)


def _batches(row_nodes: Array) -> Iterator[Array]:
    """Every row once, in tables that have a line for each node with all of its rows."""
    order = np.argsort(row_nodes, kind="stable")
    counts = np.bincount(row_nodes)[row_nodes[order]]
    for count in np.unique(counts):
        table = order[counts == count].reshape(-1, count)
        yield from (table[start : start + _NODES_AT_ONCE] for start in range(0, len(table), _NODES_AT_ONCE))


def _test_nodes(G: Ball, nodes: Array, shares: Matrix) -> None:
    """The inequality of each of these nodes, which have equally many rows of G, one node after the other."""
    sizes = G.size
    require(np.isfinite(sizes.data), "the scaled loop is out of the range of floating point")
    rows, columns = sizes.nonzero()
    if not len(rows):
        return
    owners = np.arange(sizes.shape[0]) // (sizes.shape[0] // len(nodes))
    share = shares[nodes[owners[rows]], columns]
    if not (share > 0).all():
        raise Refused(f"node {nodes[owners[rows[share.argmin()]]]} has no share of something that acts on it")
    gap = identity(len(owners), True) - shared_squares(G, rows, columns, owners, share)
    if positive_floor(gap, owners) is None:
        blocks = np.nan_to_num(diagonal_blocks(gap.mid, len(nodes)), nan=-_HUGE).clip(-_HUGE, _HUGE)
        least = np.linalg.eigvalsh(blocks)[:, 0]
        raise Refused(f"the inequality does not hold at node {nodes[least.argmin()]}")


def shared_squares(T: Ball, rows: Array, columns: Array, row_nodes: Array, share: Array) -> Ball:
    """Σ_c t_ic t_icᵀ / γ_ic for each node i, as one block-diagonal matrix. Each entry of T is listed with its γ."""
    # One column for each pair of a node and a column of T, so that no product joins two nodes.
    pairs, place = np.unique(row_nodes[rows] * np.int64(T.mid.shape[1]) + columns, return_inverse=True)

    def spread(values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, (rows, place)), shape=(len(row_nodes), len(pairs)))

    # `down` makes a tiny root negative. Its inverse must then be infinite, and not a bound of the wrong sign.
    least_root = np.maximum(down(np.sqrt(share)), 0.0)
    entries = T[rows, columns] * Ball.between(down(1 / up(np.sqrt(share))), up(1 / least_root))
    terms = Ball(spread(entries.mid), spread(entries.rad))
    return terms @ terms.T
