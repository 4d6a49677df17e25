"""Who holds which nodes, and how messages pass between them. Arrays of node data have the node as their first axis."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from loopcert.systems.matrices import Array, Matrix

Exchange: TypeAlias = Callable[[Array], Array]
"""From each node's message, of shape (nodes, k, batch), to the weighted sum of those that it hears."""
Answer = TypeVar("Answer")


class Communicator:
    """One process that holds every node. `mpi.MpiCommunicator` spreads them over several."""

    is_root = True

    def __init__(self, node_count: int) -> None:
        self.node_count = node_count
        self.nodes: Array = np.arange(node_count)

    def exchange(self, matrix: Matrix) -> Exchange:
        """One round of messages: node i gets Σ_j M_ij v_j, and reads v_j only where the block M_ij is not zero."""
        rows = sparse.csr_array(matrix)
        rows.sort_indices()

        def exchange(messages: Array) -> Array:
            sums = rows @ messages.reshape(rows.shape[1], -1)
            return sums.reshape(len(messages), -1, messages.shape[-1])

        return exchange

    def following(self, owners: Array) -> "Communicator":
        """The same processes, for other things in the place of nodes. Thing k is held with node `owners[k]`."""
        return Communicator(len(owners))

    def gather(self, mine: Array) -> Array:
        """All nodes' rows, at the root."""
        return mine

    def total(self, mine: Array) -> Array:
        """The sum over the processes, at each of them."""
        return mine

    def broadcast(self, values: Array) -> Array:
        """The root's array, at each process. The others pass one of the same shape."""
        return values

    def at_root(self, work: Callable[[], Answer]) -> Answer | None:
        """The root does the work and gets its answer. The others help with its local proofs, and get `None`."""
        return work()

    def abort_all_on_failure(self) -> AbstractContextManager[None]:
        """A scope in which one process's failure stops all."""
        return nullcontext()
