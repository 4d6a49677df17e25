"""The paper's random benchmark."""

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.graphs import GraphLike, adjacency, gaussian_partition_graph, shift_operator
from loopcert.systems.grnn import GRNN
from loopcert.systems.loops import Loop
from loopcert.systems.matrices import dense
from loopcert.systems.plants import Plant

_PLANT_DRAWS = 100
"""Random plants tried for a controllable one. Almost every draw is, unless none can be."""
_WEIGHT_DRAWS = 1000
"""Random weights tried for a stable loop. Most are unstable."""
_STABLE_RADIUS = 0.98
"""The spectral radius below which a start counts as stable, with room left for a certificate."""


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
