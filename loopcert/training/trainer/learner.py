"""One epoch of the paper's Algorithm 1, for the nodes that this process holds. It knows nothing of certificates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer import optimisers
from loopcert.training.trainer.consensus import Consensus
from loopcert.training.trainer.gradients import MessagePassing, Rollout
from loopcert.training.trainer.rows import Rows, to_rows
from loopcert.training.trainer.samples import Samples
from loopcert.training.trainer.settings import Settings

if TYPE_CHECKING:
    from loopcert.training.tensorflow.autodiff import Autodiff, Cost

NODE_DATA = ("weights", "moments", "x", "z")
"""With `backoff`, all that a learner carries from one epoch to the next."""

_NEARLY_WHOLE = 0.9
"""A step above this is no refusal: in a large network, a few nodes that were held back must not slow all others."""
_TRUST_GROWTH = 1.04
"""The learning rate doubles again in 18 whole steps, so that the run comes back to the gate's edge slowly."""
_DEEPEST_CUT, _LEAST_TRUST = 0.25, 1e-3
"""The shares of the learning rate that are left after one refusal and after many, so that learning never stops."""
_CAUTION_DECAY = 0.9
"""Caution halves in 7 whole steps."""
_LEAST_CAUTION = 0.01
"""Less would not turn the gradient enough to pay for a second rollout."""
_DAMPING_TERMINAL_FACTOR = 10.0
"""With this weight on the last state, the gradient is mostly that of the slowest mode's decay."""


@dataclass
class Backoff:
    """The answer to refusals. The fields' names are in checkpoints.

    `trust` is the share of the learning rate in use, and `caution` the share of the gradient that seeks damping.
    `updates` counts the optimiser's steps.
    """

    trust: float = 1.0
    caution: float = 0.0
    updates: int = 0

    def note(self, step: float) -> None:
        """Slow down or recover, after the gate has allowed this share of an update."""
        self.updates += 1
        if step > _NEARLY_WHOLE:
            self.trust = min(_TRUST_GROWTH * self.trust, 1.0)
            self.caution = _CAUTION_DECAY * self.caution
        else:
            self.trust = max(self.trust * max(step, _DEEPEST_CUT), _LEAST_TRUST)
            self.caution = (1 + self.caution) / 2


class Learner:
    """Call `propose`, then `adopt` with the weights that the gate allows. `cost` selects the TensorFlow back end."""

    def __init__(self, loop: Loop, settings: Settings, communicator: Communicator, cost: "Cost | None" = None) -> None:
        self.settings, self.communicator, self.cost = settings, communicator, cost
        self.backoff = Backoff()
        self.samples = Samples(loop, settings, communicator)
        self.rows = Rows(loop.grnn, communicator)
        self.weights = to_rows(loop.grnn)[self.rows.held]
        self.moments = np.zeros((len(self.weights), 2, self.weights.shape[1]))
        self.x, self.z = self.samples.start()
        self.connect(loop)

    def communicator_of(self, name: str) -> Communicator:
        """The one that gathers this part of `NODE_DATA`."""
        return self.rows.communicator if name in ("weights", "moments") else self.communicator

    def connect(self, loop: Loop) -> None:
        """Use this loop's plant and graph from now on."""
        self.consensus = Consensus(loop.grnn, self.settings.mixing, self.communicator)
        if self.cost is None:
            self.backend: MessagePassing | Autodiff = MessagePassing(loop, self.settings, self.communicator)
        else:
            from loopcert.training.tensorflow import autodiff  # Loads TensorFlow.

            self.backend = autodiff.Autodiff(loop, self.cost)

    def propose(self, epoch: int, *, keep_first: bool = False) -> tuple[Array, Rollout, int]:
        """Run the horizon and step: the proposed weights, the rollout, and how many samples had diverged before it."""
        settings, backoff = self.settings, self.backoff
        self.x, self.z, self._noise, diverged = self.samples.draw(epoch, self.x, self.z, keep_first=keep_first)
        rollout = self._advance(slice(settings.batch), terminal_factor=1.0)
        gradient = rollout.gradient
        assert gradient is not None
        if backoff.caution > _LEAST_CAUTION and settings.gradient == "exact":
            gradient = self._towards_damping(gradient, epoch)
        if settings.shared:
            mean = self.communicator.total(gradient.sum(axis=0)) / self.communicator.node_count
            gradient = np.broadcast_to(mean, gradient.shape)
        count = backoff.updates + 1
        step, self._moments = optimisers.direction(settings, gradient, self.moments, count, self.rows.owners)
        proposal = self.weights - self.learning_rate(epoch) * step
        share = backoff.trust * optimisers.consensus_share(settings, epoch)
        if share:
            proposal += share * self.consensus.pull(proposal)
        proposal = np.where(self.consensus.is_working, proposal, self.weights)  # A failed link keeps its weight.
        return proposal, rollout, diverged

    def learning_rate(self, epoch: int) -> float:
        """The schedule's, less what refusals have taken."""
        return self.backoff.trust * optimisers.learning_rate(self.settings, epoch)

    def _advance(self, samples: slice, terminal_factor: float | None = None) -> Rollout:
        """Move these samples on by the horizon, with the present weights and this epoch's noise."""
        x = np.ascontiguousarray(self.x[..., samples])
        z = np.ascontiguousarray(self.z[..., samples])
        rollout = self.backend.run(self.weights, x, z, self._noise[..., samples], terminal_factor=terminal_factor)
        self.x[..., samples] = rollout.x
        self.z[..., samples] = rollout.z
        return rollout

    def _towards_damping(self, gradient: Array, epoch: int) -> Array:
        """Turn each node's gradient towards the one that damps the linearised loop, which leads off the gate's edge.

        Samples that saturate the neurons call for ever higher gains, and would keep a run pressed against it.
        """
        x, z, noise = self.samples.near_rest(epoch)
        damping = self.backend.run(self.weights, x, z, noise, terminal_factor=_DAMPING_TERMINAL_FACTOR).gradient
        assert damping is not None
        direction = damping / optimisers.lengths(damping, self.rows.owners)
        caution = self.backoff.caution
        return (1 - caution) * gradient + caution * optimisers.lengths(gradient, self.rows.owners) * direction

    def adopt(self, weights: Array, step: float, *, is_informative: bool = True) -> Array:
        """Take the weights that were allowed, a share `step` of the proposal, and return each node's test loss.

        Unless the gate's answer `is_informative`, the optimiser forgets the step and does not back off.
        """
        if is_informative:
            self.moments = self._moments
            self.backoff.note(step)
            if step == 0:
                self.moments[:, 0] = 0.0  # The momentum would lead to the same refusal again.
        self.weights = weights
        return self._advance(slice(self.settings.batch, None)).losses
