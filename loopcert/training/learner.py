"""One epoch of the paper's Algorithm 1, for the nodes that this process holds. It knows nothing of certificates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.training import optimisers
from loopcert.training.communication import Communicator
from loopcert.training.consensus import mixing_matrix
from loopcert.training.gradients import MessagePassing, Rollout, pack
from loopcert.training.samples import Samples
from loopcert.training.settings import Settings

NODE_DATA = ("weights", "moments", "x", "z")
"""With `backoff`, all that a learner carries from one epoch to the next."""


@dataclass
class Backoff:
    """The answer to refusals: a share of the learning rate, and a share of the gradient that leads inward."""

    trust: float = 1.0
    caution: float = 0.0
    updates: int = 0


class Learner:
    """Call `propose`, then `adopt` with the weights that the gate allows. `cost` selects the TensorFlow back end."""

    def __init__(
        self, loop: Loop, settings: Settings, communicator: Communicator, cost: Callable[..., Any] | None = None
    ) -> None:
        self.settings, self.communicator, self.cost, self.backoff = settings, communicator, cost, Backoff()
        self.samples = Samples(loop, settings, communicator)
        self.weights = pack(loop.grnn.node_weights)[communicator.nodes]
        self.moments = np.zeros((len(self.weights), 2, self.weights.shape[1]))
        self.x, self.z = self.samples.start()
        self.connect(loop)

    def connect(self, loop: Loop) -> None:
        """Use this loop's plant and graph from now on."""
        self.mix = self.communicator.exchange(mixing_matrix(loop.grnn.S, self.settings.mixing))
        if self.cost is None:
            self.backend: Any = MessagePassing(loop, self.settings, self.communicator)
        else:
            from loopcert.training.autodiff import Autodiff

            self.backend = Autodiff(loop, self.cost)

    def propose(self, epoch: int, *, keep_first: bool = False) -> tuple[Array, Rollout, int]:
        """Run the horizon and step: the proposed weights, the rollout, and how many samples had diverged before it."""
        settings, backoff, train = self.settings, self.backoff, np.s_[..., : self.settings.batch]
        self.x, self.z, self._noise, diverged = self.samples.draw(epoch, self.x, self.z, keep_first=keep_first)
        x, z = np.ascontiguousarray(self.x[train]), np.ascontiguousarray(self.z[train])
        rollout = self.backend.run(self.weights, x, z, self._noise[train], terminal_factor=1.0)
        self.x[train], self.z[train], gradient = rollout.x, rollout.z, rollout.gradient
        if backoff.caution > 0.01 and settings.gradient == "exact":
            gradient = self._towards_damping(gradient, epoch)
        if settings.shared:
            gradient = np.broadcast_to(
                self.communicator.total(gradient.sum(axis=0)) / self.communicator.node_count, gradient.shape
            )
        step, self._moments = optimisers.direction(settings, gradient, self.moments, backoff.updates + 1)
        proposal = self.weights - backoff.trust * optimisers.learning_rate(settings, epoch) * step
        if share := backoff.trust * optimisers.consensus_share(settings, epoch):
            proposal += share * (self.mix(proposal[:, :, None])[:, :, 0] - proposal)
        return proposal, rollout, diverged

    def _towards_damping(self, gradient: Array, epoch: int) -> Array:
        """Turn each node's gradient towards the one that damps the linearised loop, which leads off the gate's edge.

        Samples that saturate the neurons call for ever higher gains, and would keep a run pressed against it.
        """
        inward = self.backend.run(self.weights, *self.samples.near_rest(epoch), terminal_factor=10.0).gradient
        length, other = (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300 for rows in (gradient, inward))
        return (1 - self.backoff.caution) * gradient + self.backoff.caution * length * (inward / other)

    def adopt(self, weights: Array, step: float, *, is_informative: bool = True) -> Array:
        """Take the weights that were allowed, a share `step` of the proposal, and return each node's test loss.

        Unless the refusal `is_informative`, the optimiser forgets the step and keeps its pace.
        """
        backoff, test = self.backoff, np.s_[..., self.settings.batch :]
        if is_informative:
            self.moments, backoff.updates = self._moments, backoff.updates + 1
            is_whole = step > 0.9
            backoff.trust = min(1.04 * backoff.trust, 1.0) if is_whole else max(backoff.trust * max(step, 0.25), 1e-3)
            backoff.caution = 0.9 * backoff.caution if is_whole else (1 + backoff.caution) / 2
            if step == 0:
                self.moments[:, 0] = 0.0
        self.weights = weights
        x, z = np.ascontiguousarray(self.x[test]), np.ascontiguousarray(self.z[test])
        rollout = self.backend.run(weights, x, z, self._noise[test])
        self.x[test], self.z[test] = rollout.x, rollout.z
        return rollout.losses
