"""The mixing matrix W of D-SGD: θ_i ← Σ_j W_ij θ_j."""

import numpy as np
from scipy import sparse

from loopcert.systems.graphs import block_pattern
from loopcert.systems.matrices import Matrix


def mixing_matrix(S: Matrix, rule: str = "metropolis") -> Matrix:
    """W_ij = 1 / (1 + max(d_i, d_j)) on the symmetrised graph of S, which is doubly stochastic.

    The `"printed"` rule is the paper's 1 / max(d_i, d_j) on the directed graph. It does not keep the mean of the
    weights there, and on an even ring it oscillates for ever.
    """
    links = block_pattern(S, S.shape[0])
    if rule != "printed":
        links = links.maximum(links.T)
    links = sparse.coo_array(links)
    degree = np.bincount(links.row, minlength=S.shape[0])
    larger = np.maximum(degree[links.row], degree[links.col])
    weights = 1 / larger if rule == "printed" else 1 / (1 + larger)
    W = sparse.csr_array((weights, links.coords), shape=S.shape)
    return sparse.csr_array(W + sparse.diags_array(1 - W.sum(axis=1)))
