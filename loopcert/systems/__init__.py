"""Plants, graphs, activations, controllers, the Lur'e loop and simulation."""

from loopcert.systems.activations import Activation
from loopcert.systems.benchmark import paper_benchmark, random_plant
from loopcert.systems.branched import BranchedNetwork
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.graphs import gaussian_partition_graph, shift_operator
from loopcert.systems.grnn import GRNN
from loopcert.systems.layered import Layer, Network
from loopcert.systems.loops import AnyLoop, Loop
from loopcert.systems.lure import LureLoop
from loopcert.systems.plants import Plant
from loopcert.systems.simulation import Trajectory, simulate

__all__ = [
    "GRNN",
    "Activation",
    "AnyLoop",
    "BranchedNetwork",
    "Layer",
    "Loop",
    "LureLoop",
    "Network",
    "NonlinearPlant",
    "Plant",
    "Trajectory",
    "gaussian_partition_graph",
    "paper_benchmark",
    "random_plant",
    "shift_operator",
    "simulate",
]
