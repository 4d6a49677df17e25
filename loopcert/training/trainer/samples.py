"""Initial states and noise. Each node draws its own, so a run does not depend on who holds the node or on a restart."""

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems import Loop
from loopcert.systems.matrices import Array, as_array
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer.settings import Settings

DIVERGED, DIED_OUT = 25.0, 1e-3
"""A simulated sample starts afresh when a state passes the first multiple of its scale, or all are below the second."""
_NEAR_REST = 1e-3
"""At this multiple of its scale, a state leaves the neurons in their linear range."""


class Samples:
    """The training samples followed by the test samples, along the last axis."""

    def __init__(self, loop: Loop, settings: Settings, communicator: Communicator) -> None:
        self.settings, self.communicator = settings, communicator
        self.memory = loop.grnn.memory // loop.nodes
        self.mean = by_node("initial_mean", settings.initial_mean, loop)[communicator.nodes, :, None]
        self.std = by_node("initial_std", settings.initial_std, loop)[communicator.nodes, :, None]
        self.noise = by_node("noise", settings.noise, loop)[communicator.nodes, :, None]
        self.scale = abs(self.mean) + self.std + self.noise
        self.count = settings.batch + settings.test_samples

    def _normal(self, epoch: int, steps: int) -> Array:
        draws = np.empty((len(self.mean), steps, self.mean.shape[1], self.count))
        for node, out in zip(self.communicator.nodes, draws, strict=True):
            np.random.default_rng([self.settings.seed, epoch, node]).standard_normal(out=out)
        return draws.swapaxes(0, 1)

    def start(self) -> tuple[Array, Array]:
        """x(0) and z(-1) = 0."""
        x = self.mean + self.std * self._normal(0, 1)[0]
        return x, np.zeros((len(x), self.memory, self.count))

    def draw(self, epoch: int, x: Array, z: Array, *, keep_first: bool) -> tuple[Array, Array, Array, int]:
        """The epoch's x, z and noise, and how many samples had diverged. The first, if live, is reset only then."""
        draws = self._normal(epoch, self.settings.horizon + 1)
        has_scale = self.scale > 0
        relative = abs(x) / np.where(has_scale, self.scale, 1.0)
        size = np.where(has_scale, relative, 0.0).max(axis=1)
        flags = np.stack([~(size < DIVERGED), size > DIED_OUT])  # A NaN has diverged too.
        diverged, alive = self.communicator.total(flags.sum(axis=1)) > 0  # At any node.
        fresh = ~alive
        if self.settings.lifetime is not None and epoch > 1:
            fresh |= (np.arange(self.count) + epoch) % self.settings.lifetime == 0
        if keep_first:
            fresh[0] = False
        fresh |= diverged
        if fresh.any():
            x = np.where(fresh, self.mean + self.std * draws[0], x)
            z = np.where(fresh, 0.0, z)
        draws[1:] *= self.noise
        return x, z, draws[1:], int(diverged.sum())

    def near_rest(self, epoch: int) -> tuple[Array, Array, Array]:
        """x, z and noise for a batch so near rest that the loop is linear on it."""
        x = _NEAR_REST * self.scale * self._normal(epoch, 1)[0, ..., : self.settings.batch]
        z = np.zeros((len(x), self.memory, x.shape[2]))
        return x, z, np.zeros((self.settings.horizon, 1, 1, 1))


def by_node(name: str, value: ArrayLike, loop: Loop) -> Array:
    """One row a node, from a number, one value for each state of a node, or one for each state of the plant."""
    given = as_array(name, value)
    shape = (loop.nodes, loop.plant_states // loop.nodes)
    if given.shape not in ((), shape[1:], shape, (loop.plant_states,)):
        raise InputError(
            f"{name} must be a number, or have length {shape[1]} or {loop.plant_states}; got {given.shape}."
        )
    return given.reshape(shape) if given.size == loop.plant_states else np.broadcast_to(given, shape)
