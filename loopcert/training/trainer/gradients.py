"""Losses and exact gradients by messages between neighbours: the horizon forward, then the costates backward.

Signals have shape (nodes, size, batch). Weights and gradients are in the rows of `rows.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems import Loop
from loopcert.systems.matrices import Array, as_array
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer.filters import Channels, Filters, Trace
from loopcert.training.trainer.plant_passes import Pullback, plant_passes
from loopcert.training.trainer.settings import Settings

_ROUNDING = 1e-12
"""A semidefinite matrix's computed eigenvalues may be below zero by this share of its largest entry."""


@dataclass(frozen=True, eq=False)
class Rollout:
    """Each node's mean loss, the gradient of their sum, the last x and z, and the first sample's x and z by step."""

    losses: Array
    gradient: Array | None
    x: Array
    z: Array
    first_sample: Array


class _Step(NamedTuple):
    """What the backward pass needs of one step."""

    trace: Trace
    Qx: Array
    Ru: Array
    is_unsaturated: Array | None
    through_outputs: Pullback
    through_plant: Pullback


def cost_blocks(loop: Loop, settings: Settings) -> list[Array]:
    """Q, R and the terminal matrix, each as one symmetric block a node."""
    n, m = loop.plant.states // loop.nodes, loop.plant.inputs // loop.nodes
    terminal = settings.Q if settings.terminal is None else settings.terminal
    return [
        _blocks("Q", settings.Q, n, loop.nodes),
        _blocks("R", settings.R, m, loop.nodes),
        _blocks("terminal", terminal, n, loop.nodes),
    ]


def _blocks(name: str, value: ArrayLike, size: int, nodes: int) -> Array:
    given = as_array(name, value)
    if given.shape not in ((), (size,), (size, size), (nodes, size, size)):
        raise InputError(
            f"{name} must be a number, a diagonal of length {size}, or of shape {(size, size)} or "
            f"{(nodes, size, size)}; got shape {given.shape}."
        )
    if given.ndim < 2:
        given = given * np.eye(size)
    blocks = np.broadcast_to(given, (nodes, size, size))
    blocks = (blocks + blocks.swapaxes(1, 2)) / 2
    if np.linalg.eigvalsh(blocks).min() < -_ROUNDING * abs(blocks).max():
        raise InputError(f"{name} must be positive semidefinite.")
    return blocks


class MessagePassing:
    """J_i = mean over samples of Σ_t (x_iᵀ Q_i x_i + u_iᵀ R_i u_i) + x_i(T)ᵀ terminal_i x_i(T), node by node."""

    def __init__(self, loop: Loop, settings: Settings, communicator: Communicator) -> None:
        nodes = communicator.nodes
        self.is_exact = settings.gradient == "exact"
        self.measure, self.advance = plant_passes(loop.plant, communicator)
        self.channels = Channels(loop.grnn, communicator)
        self.Q, self.R, self.terminal = (blocks[nodes] for blocks in cost_blocks(loop, settings))
        self.limit = None
        if loop.input_limit is not None:
            self.limit = loop.input_limit.reshape(2, loop.nodes, -1, 1)[:, nodes]

    def run(self, weights: Array, x: Array, z: Array, noise: Array, *, terminal_factor: float | None = None) -> Rollout:
        """Run `len(noise)` steps. With `terminal_factor`, also find the gradient, with the terminal cost times it."""
        filters = Filters(self.channels, weights)
        losses = np.zeros(len(x))
        tape, first = [], []
        for disturbance in noise:
            y, through_outputs = self.measure(x)
            u, z, trace = filters.forward(y, z)
            if self.limit is not None:
                u = np.clip(u, *self.limit)
            Qx, Ru = self.Q @ x, self.R @ u
            losses += _dot(x, Qx) + _dot(u, Ru)
            x, through_plant = self.advance(x, u)
            if terminal_factor is not None:
                is_unsaturated = None
                if self.limit is not None:
                    is_unsaturated = (self.limit[0] < u) & (u < self.limit[1])
                tape.append(_Step(trace, Qx, Ru, is_unsaturated, through_outputs, through_plant))
            x += disturbance
            first.append(np.concatenate([x[:, :, 0], z[:, :, 0]], axis=1))
        batch = x.shape[2]
        costate = self.terminal @ x
        losses += _dot(x, costate)
        gradient = None
        if terminal_factor is not None:
            gradient = self._backward(tape, filters, terminal_factor * costate) * (2 / batch)
        return Rollout(losses / batch, gradient, x, z, np.stack(first, axis=1))

    def _backward(self, tape: list[_Step], filters: Filters, costate: Array) -> Array:
        """Half the gradient, summed over samples. The printed rule keeps only the direct term R u of ∂J/∂u.

        Each d_v is half of ∂J/∂v; `d_memory` is the part for z that comes through the next step's h.
        """
        d_memory: Array | float = 0.0
        while tape:
            step = tape.pop()
            d_u = step.Ru
            if self.is_exact:
                costate, by_input = step.through_plant(costate)
                d_u += by_input
            if step.is_unsaturated is not None:
                d_u *= step.is_unsaturated  # A saturated input passes no gradient.
            d_h = filters.backward(step.trace, d_u, d_memory)
            if self.is_exact and tape:
                d_y, d_memory = filters.pull_back(d_h)
                costate += step.through_outputs(d_y)[0]
                costate += step.Qx
        return filters.half_gradient()


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("nkb,nkb->n", a, b)
