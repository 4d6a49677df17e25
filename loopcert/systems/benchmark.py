"""Random benchmarks: the paper's, and one that is unstable without control."""

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.graphs import GraphLike, adjacency, gaussian_partition_graph, shift_operator
from loopcert.systems.grnn import GRNN
from loopcert.systems.loops import Loop
from loopcert.systems.matrices import block_diagonal, dense
from loopcert.systems.plants import Plant

_PLANT_DRAWS = 100
"""Random plants tried for a controllable one. Almost every draw is, unless none can be."""
_WEIGHT_DRAWS = 1000
"""Random weights tried for a stable loop. Most are unstable."""
_STABLE_RADIUS = 0.98
"""The spectral radius below which a start counts as stable, with slack left for a certificate."""
_GROWTH, _COUPLING, _FIRST_GAIN = 1.1, 0.04, 0.3
"""A node's growth a step, the size of a link's entries, and the fraction of a node's motion that the start cancels."""


def random_plant(graph: GraphLike, n: int = 2, m: int = 2, seed: int = 0, *, norm: float = 0.995) -> Plant:
    """A controllable plant with standard normal blocks on the graph, scaled to ‖A‖ = `norm` and ‖B‖ = 1."""
    if n < 1 or m < 1 or not norm > 0:
        raise InputError(f"n, m and norm must be positive, got {n=}, {m=} and {norm=}.")
    links = adjacency(graph).toarray() != 0
    np.fill_diagonal(links, True)
    rng = np.random.default_rng(seed)
    for _ in range(_PLANT_DRAWS):
        masks = (np.kron(links, np.ones((n, width))) for width in (n, m))
        A, B = (mask * rng.standard_normal(mask.shape) for mask in masks)
        plant = Plant(norm * A / np.linalg.norm(A, 2), B / np.linalg.norm(B, 2), nodes=len(links))
        if plant.is_controllable():
            return plant
    raise InputError(f"No controllable plant came up with {n=}, {m=} and {norm=}; raise m or norm.")


def paper_benchmark(
    nodes: int = 10, n: int = 2, m: int = 2, p: int = 2, seed: int = 0, *, norm: float = 0.995, stable: bool = False
) -> Loop:
    """The untrained loop of the paper's experiment, on a Gaussian random partition graph.

    S is the adjacency matrix divided by its norm. With the default `norm` the plant is stable without control, but
    most random weights make it unstable. With `stable` they are drawn again until the linearised loop is not.
    """
    graph = gaussian_partition_graph(nodes, seed)
    S = shift_operator(graph, "adjacency").toarray()
    S /= max(1.0, float(np.linalg.norm(S, 2)))
    plant = random_plant(graph, n, m, seed, norm=norm)
    for draw in range(_WEIGHT_DRAWS):
        loop = Loop(plant, GRNN.random(S, n, m, p, seed + draw))
        if not stable:
            return loop
        linearised = dense(loop.lure().linearised(np.ones(nodes * p)))
        if abs(np.linalg.eigvals(linearised)).max() < _STABLE_RADIUS:
            return loop
    raise InputError(f"No stabilising weights came up with {norm=}; lower it, or train from an unstable start.")


def unstable_benchmark(nodes: int = 10, seed: int = 0) -> Loop:
    """A loop on the paper's kind of graph whose nodes are each unstable, under a controller that just holds them.

    A node is a growing rotation of two states. A and B also have weak random blocks along the links.
    """
    S = shift_operator(gaussian_partition_graph(nodes, seed), "adjacency").toarray()
    S /= max(1.0, float(np.linalg.norm(S, 2)))
    rng, eye = np.random.default_rng(seed), np.eye(2)
    own = _GROWTH * np.linalg.qr(rng.standard_normal((nodes, 2, 2)))[0]
    links, blocks = (np.kron(pattern, np.ones((2, 2))) for pattern in (S != 0, np.eye(nodes)))
    A = block_diagonal(own, as_sparse=False) + _COUPLING * links * rng.standard_normal(links.shape)
    B = np.eye(2 * nodes) + _COUPLING * (blocks + links) * rng.standard_normal(links.shape)
    zero = np.zeros(own.shape)
    return Loop(Plant(A, B), GRNN(S, zero, zero + eye, zero, -_FIRST_GAIN * own.swapaxes(1, 2)))
