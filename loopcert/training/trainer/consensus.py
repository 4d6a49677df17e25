"""The mixing of D-SGD: θ_i ← Σ_j W_ij θ_j."""

import numpy as np
from scipy import sparse

from loopcert.systems import GRNN
from loopcert.systems.graphs import block_pattern
from loopcert.systems.matrices import Array, Matrix
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer.rows import Rows, unpack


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


class Consensus:
    """One round of mixing, for the rows that a process holds.

    With link weights, a node sends the mean of its working links as its Θ3, and all of them move as that mean does.
    So the message keeps its size, and what tells a node's links apart is kept. A node that hears nobody has no say.
    """

    def __init__(self, grnn: GRNN, rule: str, communicator: Communicator) -> None:
        W = mixing_matrix(grnn.S, rule)
        self.grnn, self.rows, self.mix = grnn, Rows(grnn, communicator), communicator.exchange(W)
        self.is_working = np.ones((len(self.rows.held), 1), dtype=bool)
        """False for the row of a link that carries nothing."""
        if grnn.links is not None:
            source, to = grnn.links.T
            works = grnn.S[to, source] != 0
            counts = np.bincount(to[works], minlength=grnn.nodes)
            say = W @ (counts > 0)
            self.is_working[self.rows.nodes :, 0] = works[self.rows.links]
            self._counts = np.maximum(counts, 1)[communicator.nodes, None]
            self._say = say[communicator.nodes, None, None]

    def pull(self, weights: Array) -> Array:
        """From each row to its neighbourhood's mean."""
        if self.grnn.links is None:
            return self.mix(weights[:, :, None])[:, :, 0] - weights
        nodes, form = self.rows.nodes, (self.grnn.sizes, self.grnn.taps)
        sent = weights[:nodes] + self.rows.collected((self.is_working * weights)[nodes:]) / self._counts
        mixed = self.mix(sent[:, :, None])[:, :, 0]
        pull = np.zeros(weights.shape)
        pull[:nodes] = mixed - sent
        own = unpack(sent, *form)[2]
        of_theta3 = np.divide(unpack(mixed, *form)[2], self._say, out=own.copy(), where=self._say > 0) - own
        theta3 = unpack(pull, *form)[2]
        theta3[:nodes] = 0.0
        theta3[nodes:] = of_theta3[self.rows.owners[nodes:]]
        return pull
