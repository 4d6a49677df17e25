"""The weights as the trainer holds them: one row a node, and then one row for each link that has a weight.

All rows have the places of Θ1 to Θ4. With link weights, a link's row uses that of Θ3, and a node's the other three.
So a hub has many rows, and not a long one.
"""

from collections.abc import Sequence

import numpy as np

from loopcert.systems import GRNN
from loopcert.systems.grnn import Triple, weight_shapes
from loopcert.systems.links import collecting
from loopcert.systems.matrices import Array
from loopcert.training.distributed.communication import Communicator


def pack(weights: Sequence[Array]) -> Array:
    """Node-wise Θ1 to Θ4 as one row a node."""
    return np.hstack([theta.reshape(len(theta), -1) for theta in weights])


def unpack(rows: Array, sizes: Triple, taps: Triple = (1, 1, 1)) -> list[Array]:
    """The inverse of `pack`, for (n, m, p). The arrays are views of the rows."""
    shapes = weight_shapes(sizes, taps)
    parts = np.split(rows, np.cumsum([height * width for height, width in shapes[:3]]), axis=1)
    return [part.reshape(len(rows), *shape) for part, shape in zip(parts, shapes, strict=True)]


def to_rows(grnn: GRNN, weights: Sequence[Array] | None = None) -> Array:
    """The rows of the GRNN's weights, or of arrays like them for some of its nodes and their links."""
    theta1, theta2, theta3, theta4 = grnn.node_weights if weights is None else weights
    if grnn.links is None:
        return pack([theta1, theta2, theta3, theta4])
    nodes = len(theta2)
    of_nodes = pack([theta1, theta2, np.zeros(theta2.shape), theta4])
    rows = np.vstack([of_nodes, np.zeros((len(theta3), of_nodes.shape[1]))])
    unpack(rows, grnn.sizes, grnn.taps)[2][nodes:] = theta3
    return rows


def from_rows(grnn: GRNN, rows: Array, nodes: int | None = None) -> list[Array]:
    """The inverse of `to_rows`. Give the number of `nodes` if the rows are not those of all."""
    theta1, theta2, theta3, theta4 = unpack(rows, grnn.sizes, grnn.taps)
    if grnn.links is None:
        return [theta1, theta2, theta3, theta4]
    nodes = nodes or grnn.nodes
    return [theta1[:nodes], theta2[:nodes], theta3[nodes:], theta4[:nodes]]


class Rows:
    """The rows that one process holds. A link's row is with the node that hears it.

    `communicator` counts each row as a node. `owners` is each held row's place among the held nodes, and `links`
    has the numbers of the held links.
    """

    def __init__(self, grnn: GRNN, communicator: Communicator) -> None:
        owners = np.arange(grnn.nodes)
        self.communicator = communicator
        if grnn.links is not None:
            owners = np.append(owners, grnn.links[:, 1])
            self.communicator = communicator.following(owners)
        self.nodes = len(communicator.nodes)
        self.held = self.communicator.nodes
        self.links = self.held[self.nodes :] - grnn.nodes
        self.owners = np.searchsorted(communicator.nodes, owners[self.held])
        self._sum = collecting(self.owners[self.nodes :], self.nodes)

    def collected(self, of_links: Array) -> Array:
        """Each held node's sum over its own links. This takes no messages."""
        shape = of_links.shape[1:]
        return (self._sum @ of_links.reshape(len(of_links), int(np.prod(shape)))).reshape(self.nodes, *shape)
