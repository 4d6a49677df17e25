"""One epoch of the paper's Algorithm 1, for the nodes that this process holds. It knows nothing of certificates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.training import optimisers
from loopcert.training.consensus import mixing_matrix
from loopcert.training.gradients import Messages, Rollout, pack
from loopcert.training.samples import Samples
from loopcert.training.settings import Settings
from loopcert.training.team import Team

NODE_DATA = ("weights", "moments", "x", "z")
"""With `pace`, all that a learner carries from one epoch to the next."""


@dataclass
class Pace:
    """The answer to refusals: a share of the learning rate, and a share of the gradient that leads inward."""

    trust: float = 1.0
    caution: float = 0.0
    updates: int = 0


class Learner:
    """Call `propose`, then `adopt` with the weights that the gate allows. `cost` selects the TensorFlow back end."""

    def __init__(self, loop: Loop, settings: Settings, team: Team, cost: Callable[..., Any] | None = None) -> None:
        self.settings, self.team, self.cost, self.pace = settings, team, cost, Pace()
        self.samples = Samples(loop, settings, team)
        self.weights = pack(loop.grnn.node_weights)[team.nodes]
        self.moments = np.zeros((len(self.weights), 2, self.weights.shape[1]))
        self.x, self.z = self.samples.start()
        self.connect(loop)

    def connect(self, loop: Loop) -> None:
        """Use this loop's plant and graph from now on."""
        self.mix = self.team.exchange(mixing_matrix(loop.grnn.S, self.settings.mixing))
        if self.cost is None:
            self.backend: Any = Messages(loop, self.settings, self.team)
        else:
            from loopcert.training.autodiff import Autodiff

            self.backend = Autodiff(loop, self.cost)

    def propose(self, epoch: int, *, keep_first: bool = False) -> tuple[Array, Rollout, int]:
        """Run the horizon and step: the proposed weights, the rollout, and how many samples had diverged before it."""
        settings, pace, train = self.settings, self.pace, np.s_[..., : self.settings.batch]
        self.x, self.z, self._noise, lost = self.samples.draw(epoch, self.x, self.z, keep_first=keep_first)
        x, z = np.ascontiguousarray(self.x[train]), np.ascontiguousarray(self.z[train])
        rollout = self.backend.run(self.weights, x, z, self._noise[train], terminal_factor=1.0)
        self.x[train], self.z[train], gradient = rollout.x, rollout.z, rollout.gradient
        if pace.caution > 0.01 and settings.gradient == "exact":
            gradient = self._steered(gradient, epoch)
        if settings.shared:
            gradient = np.broadcast_to(self.team.total(gradient.sum(axis=0)) / self.team.count, gradient.shape)
        step, self._moments = optimisers.direction(settings, gradient, self.moments, pace.updates + 1)
        proposal = self.weights - pace.trust * optimisers.learning_rate(settings, epoch) * step
        if share := pace.trust * optimisers.consensus_share(settings, epoch):
            proposal += share * (self.mix(proposal[:, :, None])[:, :, 0] - proposal)
        return proposal, rollout, lost

    def _steered(self, gradient: Array, epoch: int) -> Array:
        """Turn each node's gradient towards the one that damps the linearised loop, which leads off the gate's edge.

        Samples that saturate the neurons call for ever higher gains, and would keep a run pressed against it.
        """
        inward = self.backend.run(self.weights, *self.samples.small(epoch), terminal_factor=10.0).gradient
        length, other = (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300 for rows in (gradient, inward))
        return (1 - self.pace.caution) * gradient + self.pace.caution * length * (inward / other)

    def adopt(self, weights: Array, step: float, *, is_fair: bool = True) -> Array:
        """Take the weights that were allowed, a share `step` of the proposal, and return each node's test loss.

        Unless the refusal `is_fair`, the optimiser forgets the step and keeps its pace.
        """
        pace, test = self.pace, np.s_[..., self.settings.batch :]
        if is_fair:
            self.moments, pace.updates = self._moments, pace.updates + 1
            is_whole = step > 0.9
            pace.trust = min(1.04 * pace.trust, 1.0) if is_whole else max(pace.trust * max(step, 0.25), 1e-3)
            pace.caution = 0.9 * pace.caution if is_whole else (1 + pace.caution) / 2
            if step == 0:
                self.moments[:, 0] = 0.0
        self.weights = weights
        x, z = np.ascontiguousarray(self.x[test]), np.ascontiguousarray(self.z[test])
        rollout = self.backend.run(weights, x, z, self._noise[test])
        self.x[test], self.z[test] = rollout.x, rollout.z
        return rollout.losses
