"""Communication over MPI. METIS divides the graph, and a rank sends only the messages that cross its border."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy

import numpy as np
import pymetis
from mpi4py import MPI
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.matrices import Array, Matrix
from loopcert.training.distributed.communication import Answer, Communicator, Exchange
from loopcert.training.distributed.ranks import Ranks

_LINKS_A_NODE = 6
"""A node costs about as much time as this many of its links."""


def partition(graph: Matrix, parts: int) -> Array:
    """The part of each node of an undirected graph: equal work, few cut links, and no part empty."""
    count = graph.shape[0]
    if parts > count:
        raise InputError(f"There are {parts} ranks for {count} nodes; start at most one rank a node.")
    work = _LINKS_A_NODE + np.diff(graph.indptr)
    _, membership = pymetis.part_graph(parts, pymetis.CSRAdjacency(graph.indptr, graph.indices), vweights=work)
    if len(np.unique(membership)) == parts:
        return np.array(membership)
    return np.arange(count) * parts // count  # METIS left a part empty, so divide the nodes in their order.


class MpiCommunicator(Communicator):
    """All ranks of the job. `bytes_sent` counts the bytes of the messages that this one has sent to its neighbours."""

    def __init__(self, graph: Matrix) -> None:
        self.world = MPI.COMM_WORLD
        self.node_count = graph.shape[0]
        self.bytes_sent = 0
        self.is_root = self.world.rank == 0
        self.owner = self.broadcast(partition(graph, self.world.size)).astype(int)
        self.group = Ranks(self.owner == self.world.rank)
        self.nodes = np.flatnonzero(self.owner == self.world.rank)

    def exchange(self, matrix: Matrix) -> Exchange:
        """As for one process, after swapping the border nodes' messages with the ranks next door."""
        me = self.world.rank
        row_owner, column_owner = (np.repeat(self.owner, size // self.node_count) for size in matrix.shape)
        own = np.flatnonzero(column_owner == me)
        rows = sparse.csr_array(matrix)[row_owner == me]
        inner = rows[:, own]

        # Each entry of the matrix carries one message, from the owner of its column to the owner of its row.
        entries = sparse.coo_array(matrix)
        to, source = row_owner[entries.row], column_owner[entries.col]
        sends = {}  # By rank: which of this one's messages it reads.
        for rank in set(to[source == me]) - {me}:
            columns = np.unique(entries.col[(source == me) & (to == rank)])
            sends[rank] = np.searchsorted(own, columns)
        touched, outer = {}, {}  # By rank: the rows that read its messages, and their entries.
        for rank in set(source[to == me]) - {me}:
            columns = np.unique(entries.col[(to == me) & (source == rank)])
            part = rows[:, columns]
            touched[rank] = np.flatnonzero(np.diff(part.indptr))
            outer[rank] = part[touched[rank]]

        def exchange(messages: Array) -> Array:
            mine = messages.reshape(len(own), -1)
            outgoing = {rank: np.ascontiguousarray(mine[index]) for rank, index in sends.items()}
            incoming = {rank: np.empty((part.shape[1], mine.shape[1])) for rank, part in outer.items()}
            requests = [self.world.Irecv(buffer, int(rank)) for rank, buffer in incoming.items()]
            requests += [self.world.Isend(buffer, int(rank)) for rank, buffer in outgoing.items()]
            self.bytes_sent += sum(buffer.nbytes for buffer in outgoing.values())
            result = inner @ mine
            MPI.Request.Waitall(requests)
            for rank in sorted(incoming):
                result[touched[rank]] += outer[rank] @ incoming[rank]
            return result.reshape(len(messages), -1, messages.shape[-1])

        return exchange

    def following(self, owners: Array) -> "MpiCommunicator":
        """The same ranks, for things that are each held with a node. It counts its own `bytes_sent`."""
        other = copy(self)
        other.node_count, other.owner, other.bytes_sent = len(owners), self.owner[owners], 0
        other.nodes = np.flatnonzero(other.owner == self.world.rank)
        return other

    def gather(self, mine: Array) -> Array:
        """All nodes' rows at the root; zeros elsewhere."""
        whole = np.zeros((self.node_count, *mine.shape[1:]))
        by_rank = np.empty(whole.shape)
        counts = np.bincount(self.owner) * mine[0].size
        self.world.Gatherv(np.ascontiguousarray(mine, dtype=float), (by_rank, counts) if self.is_root else None)
        if self.is_root:
            whole[np.argsort(self.owner, kind="stable")] = by_rank
        return whole

    def total(self, mine: Array) -> Array:
        """The sum over the ranks."""
        result = np.empty(mine.shape)
        self.world.Allreduce(np.ascontiguousarray(mine, dtype=float), result)
        return result

    def broadcast(self, values: Array) -> Array:
        """The root's array."""
        buffer = np.array(values, dtype=float, order="C")
        self.world.Bcast(buffer)
        return buffer

    def at_root(self, work: Callable[[], Answer]) -> Answer | None:
        """Each rank searches and checks its own nodes."""
        if not self.is_root:
            self.group.serve()
            return None
        with self.group.leading():
            return work()

    @contextmanager
    def abort_all_on_failure(self) -> Iterator[None]:
        """Abort the job if this rank fails, since the others would wait for it for ever."""
        try:
            yield
        except BaseException as error:
            if isinstance(error, InputError):
                message, status = f"Error: {error}", 2
            else:
                message, status = traceback.format_exc(), 1
            print(message, file=sys.stderr, flush=True)
            self.world.Abort(status)
