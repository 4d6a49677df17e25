"""A controller that was read, run on numbers, so that a reader can compare it with the model itself."""

from collections.abc import Iterable

import numpy as np

from loopcert.systems import BranchedNetwork, Network
from loopcert.systems.matrices import Array


def run_steps(controller: Network | BranchedNetwork, ys: Iterable[Array], memory: Array) -> tuple[Array, Array]:
    """u by step, sample and entry, and the last memory. Each y has one sample a row."""
    us = []
    for y in ys:
        with np.errstate(all="ignore"):
            u, memory = controller.step(y, memory)
        us.append(u)
    return np.array(us), memory
