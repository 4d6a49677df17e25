"""The controller's part of a step at the nodes that one process holds, forward and backward.

Signals have shape (nodes, size, batch). Each d_v is half of ∂J/∂v.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from loopcert.systems import GRNN
from loopcert.systems.grnn import powers
from loopcert.systems.links import carrying
from loopcert.systems.matrices import Array
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer.rows import Rows, from_rows, to_rows


class Trace(NamedTuple):
    """What the backward pass needs. `inputs` stacks the shifts of z(t-1) and of y, and `outputs` those of z."""

    inputs: Array
    heard: Array | None
    h: Array
    outputs: Array


class Channels:
    """The rounds of messages along S and back. With link weights, what arrives is kept apart by link."""

    def __init__(self, grnn: GRNN, communicator: Communicator) -> None:
        self.grnn, self.rows = grnn, Rows(grnn, communicator)
        self.S, self.St = communicator.exchange(grnn.S), communicator.exchange(grnn.S.T)
        if grnn.links is not None:
            entries = sparse.coo_array(carrying(grnn.S, grnn.links))
            count = self.rows.communicator.node_count
            to_links = sparse.csr_array((entries.data, (grnn.nodes + entries.row, entries.col)), shape=(count, count))
            self._along, self._back = (self.rows.communicator.exchange(way) for way in (to_links, to_links.T))

    def along_links(self, y: Array) -> Array:
        """S_ij y_j on each held link."""
        padding = np.zeros((len(self.rows.links), *y.shape[1:]))
        return self._along(np.concatenate([y, padding]))[self.rows.nodes :]

    def back_along_links(self, d_heard: Array) -> Array:
        """The transpose of `along_links`."""
        padding = np.zeros((self.rows.nodes, *d_heard.shape[1:]))
        return self._back(np.concatenate([padding, d_heard]))[: self.rows.nodes]

    def shifted_back(self, stacked: Array, count: int) -> Array:
        """Σ_k (Sᵀ)ᵏ part_k over the `count` parts of `stacked`, in one round of messages for each hop."""
        *nearer, total = np.split(stacked, count, axis=1)
        for part in reversed(nearer):
            total = part + self.St(total)
        return total


class Filters:
    """One rollout's controller. `backward` takes the steps last first, and sums their share of the gradient."""

    def __init__(self, channels: Channels, weights: Array) -> None:
        self.channels, self.grnn = channels, channels.grnn
        theta1, theta2, theta3, self.theta4 = from_rows(self.grnn, weights, channels.rows.nodes)
        self.memory_taps, heard_taps, self.output_taps = self.grnn.taps
        if self.grnn.links is None:
            self.y_taps, self.of_links = 1 + heard_taps, theta3[:0]
            self.of_inputs = np.concatenate([theta1, theta2, theta3], axis=1)
        else:
            self.y_taps, self.of_links = 1, theta3
            self.of_inputs = np.concatenate([theta1, theta2], axis=1)
        self.memory_rows = theta1.shape[1]
        thetas = self.of_inputs, self.of_links, self.theta4
        self.to_h, self.links_to_h, self.to_u = (np.ascontiguousarray(theta.swapaxes(1, 2)) for theta in thetas)
        self.d_of_inputs, self.d_of_links, self.d_theta4 = (np.zeros(theta.shape) for theta in thetas)

    def forward(self, y: Array, memory: Array) -> tuple[Array, Array, Trace]:
        """u, the next memory, and the step's trace."""
        S = self.channels.S
        inputs = np.concatenate(powers(S, memory, self.memory_taps) + powers(S, y, self.y_taps), axis=1)
        h, heard = self.to_h @ inputs, None
        if self.grnn.links is not None:
            heard = self.channels.along_links(y)
            h += self.channels.rows.collected(self.links_to_h @ heard)
        z = self.grnn.activation(h)
        outputs = z if self.output_taps == 1 else np.concatenate(powers(S, z, self.output_taps), axis=1)
        return self.to_u @ outputs, z if self.grnn.recurrent else memory, Trace(inputs, heard, h, outputs)

    def backward(self, trace: Trace, d_u: Array, d_memory: Array | float) -> Array:
        """d_h, from d_u and the part of d_z that comes through the next step's h."""
        d_h = self.channels.shifted_back(self.theta4 @ d_u, self.output_taps)
        d_h += d_memory
        d_h *= self.grnn.activation.derivative(trace.h, trace.outputs[:, : d_h.shape[1]])
        self.d_theta4 += trace.outputs @ d_u.swapaxes(1, 2)
        self.d_of_inputs += trace.inputs @ d_h.swapaxes(1, 2)
        if trace.heard is not None:
            self.d_of_links += trace.heard @ self._on_links(d_h).swapaxes(1, 2)
        return d_h

    def pull_back(self, d_h: Array) -> tuple[Array, Array | float]:
        """d_y, and d_memory for the step before."""
        channels, d_inputs = self.channels, self.of_inputs @ d_h
        d_y = channels.shifted_back(d_inputs[:, self.memory_rows :], self.y_taps)
        if self.grnn.links is not None:
            d_y = d_y + channels.back_along_links(self.of_links @ self._on_links(d_h))
        if not self.grnn.recurrent:
            return d_y, 0.0
        return d_y, channels.shifted_back(d_inputs[:, : self.memory_rows], self.memory_taps)

    def half_gradient(self) -> Array:
        """The sum over the steps and the samples, as rows."""
        ends = [self.memory_rows, self.memory_rows + self.grnn.sizes[0]]
        d_theta1, d_theta2, d_theta3 = np.split(self.d_of_inputs, ends, axis=1)
        if self.grnn.links is not None:
            d_theta3 = self.d_of_links
        return to_rows(self.grnn, [d_theta1, d_theta2, d_theta3, self.d_theta4])

    def _on_links(self, d_h: Array) -> Array:
        rows = self.channels.rows
        return d_h[rows.owners[rows.nodes :]]
