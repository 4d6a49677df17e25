"""Initial states and noise. Each node draws its own, so a run does not depend on who holds the node or on a restart."""

from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.systems import Loop
from loopcert.systems.matrices import Array, as_array
from loopcert.training.communication import Communicator
from loopcert.training.settings import Settings

DIVERGED, DIED_OUT = 25.0, 1e-3
"""A simulated sample starts afresh when a state passes the first multiple of its scale, or all are below the second."""


class Samples:
    """The training samples followed by the test samples, along the last axis."""

    def __init__(self, loop: Loop, settings: Settings, communicator: Communicator) -> None:
        self.settings, self.communicator, self.memory = settings, communicator, loop.grnn.sizes[2]
        self.mean, self.std, self.noise = (
            by_node(name, getattr(settings, name), loop)[communicator.nodes, :, None]
            for name in ("initial_mean", "initial_std", "noise")
        )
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
        draws, scale = self._normal(epoch, self.settings.horizon + 1), self.scale
        size = np.where(scale > 0, abs(x) / np.where(scale > 0, scale, 1.0), 0.0).max(axis=1)
        diverged, alive = self.communicator.total(np.stack([~(size < DIVERGED), size > DIED_OUT]).sum(axis=1)) > 0
        fresh = ~alive
        if self.settings.lifetime is not None and epoch > 1:
            fresh |= (np.arange(self.count) + epoch) % self.settings.lifetime == 0
        fresh[0] &= not keep_first
        fresh |= diverged
        if fresh.any():
            x, z = np.where(fresh, self.mean + self.std * draws[0], x), np.where(fresh, 0.0, z)
        draws[1:] *= self.noise
        return x, z, draws[1:], int(diverged.sum())

    def near_rest(self, epoch: int) -> tuple[Array, Array, Array]:
        """x, z and noise for a batch so near rest that the loop is linear on it."""
        x = 1e-3 * self.scale * self._normal(epoch, 1)[0, ..., : self.settings.batch]
        return x, np.zeros((len(x), self.memory, x.shape[2])), np.zeros((self.settings.horizon, 1, 1, 1))


def by_node(name: str, value: Any, loop: Loop) -> Array:
    """One row a node, from a number, one value for each state of a node, or one for each state of the plant."""
    given, shape = as_array(name, value), (loop.nodes, loop.plant_states // loop.nodes)
    if given.shape not in ((), shape[1:], shape, (loop.plant_states,)):
        raise InputError(
            f"{name} must be a number, or have length {shape[1]} or {loop.plant_states}; got {given.shape}."
        )
    return given.reshape(shape) if given.size == loop.plant_states else np.broadcast_to(given, shape)
