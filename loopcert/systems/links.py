"""Lists of links, one (from, to) a row, for a GRNN that has a weight for each."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.matrices import Array, Matrix, as_array


def links_of(S: Matrix) -> Array:
    """(j, i) for each nonzero S_ij, row by row."""
    to, source = S.nonzero()
    return np.column_stack([source, to]).astype(np.int64)[np.lexsort((source, to))]


def numbers(links: Array, nodes: int) -> Array:
    """One whole number for each link, which no other link has."""
    return links[:, 1] * nodes + links[:, 0]


def as_links(value: ArrayLike, S: Matrix) -> Array:
    """A read-only list that has each link of S once. It may have more, which carry nothing."""
    given, nodes = as_array("links", value), S.shape[0]
    if given.ndim != 2 or given.shape[1] != 2 or not len(given):
        raise InputError(f"links must have one row (from, to) for each link, got shape {given.shape}.")
    if (given % 1).any() or given.min() < 0 or given.max() >= nodes:
        raise InputError(f"links must hold whole numbers from 0 to {nodes - 1}.")
    links = given.astype(np.int64)
    listed, counts = np.unique(numbers(links, nodes), return_counts=True)
    if counts.max() > 1:
        to, source = divmod(listed[counts.argmax()], nodes)
        raise InputError(f"links has the link from node {source} to node {to} twice; keep one.")
    needed = numbers(links_of(S), nodes)
    if len(missing := needed[~np.isin(needed, listed)]):
        to, source = divmod(missing[0], nodes)
        raise InputError(f"links lacks the link from node {source} to node {to}, although S[{to}, {source}] is not 0.")
    links.flags.writeable = False
    return links


def carrying(S: Matrix, links: Array) -> Matrix:
    """The sparse matrix, links × nodes, that puts S_ij v_j on the link from j to i."""
    source, to = links.T
    matrix = sparse.csr_array((S[to, source], (np.arange(len(links)), source)), shape=(len(links), S.shape[0]))
    matrix.eliminate_zeros()
    return matrix


def collecting(hearers: Array, nodes: int) -> Matrix:
    """The sparse matrix, nodes × links, that sums each node's own links."""
    count = len(hearers)
    return sparse.csr_array((np.ones(count), (hearers, np.arange(count))), shape=(nodes, count))
