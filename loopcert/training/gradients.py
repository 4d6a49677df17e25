"""Losses and exact gradients by messages between neighbours: the horizon forward, then the costates backward.

Signals have shape (nodes, size, batch). A node's four weight matrices are packed into one row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems import Loop
from loopcert.systems.matrices import Array, as_array
from loopcert.training.communication import Communicator, Exchange
from loopcert.training.settings import Settings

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
    """What the backward pass needs of one step. `inputs` stacks z(t-1), y and S y."""

    inputs: Array
    slope: Array
    z: Array
    Qx: Array
    Ru: Array
    is_unsaturated: Array | None


def pack(weights: Sequence[Array]) -> Array:
    """Node-wise Θ1 to Θ4 as one row a node."""
    return np.hstack([theta.reshape(len(theta), -1) for theta in weights])


def unpack(rows: Array, sizes: tuple[int, int, int]) -> list[Array]:
    """The inverse of `pack`, for (n, m, p)."""
    n, m, p = sizes
    shapes = (p, p), (n, p), (n, p), (p, m)
    parts = np.split(rows, np.cumsum([p * p, n * p, n * p]), axis=1)
    return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)]


def cost_blocks(loop: Loop, settings: Settings) -> list[Array]:
    """Q, R and the terminal matrix, each as one symmetric block a node."""
    n, m = loop.linear_plant.states // loop.nodes, loop.linear_plant.inputs // loop.nodes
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
        plant, exchange, nodes = loop.linear_plant, communicator.exchange, communicator.nodes
        self.grnn = loop.grnn
        self.is_exact = settings.gradient == "exact"
        self.A, self.At = exchange(plant.A), exchange(plant.A.T)
        self.B, self.Bt = exchange(plant.B), exchange(plant.B.T)
        self.S, self.St = exchange(self.grnn.S), exchange(self.grnn.S.T)
        self.C: Exchange = _identity
        self.Ct: Exchange = _identity
        if plant.C is not None:
            self.C, self.Ct = exchange(plant.C), exchange(plant.C.T)
        self.Q, self.R, self.terminal = (blocks[nodes] for blocks in cost_blocks(loop, settings))
        self.limit = None
        if loop.input_limit is not None:
            self.limit = loop.input_limit.reshape(2, loop.nodes, -1, 1)[:, nodes]

    def run(self, weights: Array, x: Array, z: Array, noise: Array, *, terminal_factor: float | None = None) -> Rollout:
        """Run `len(noise)` steps. With `terminal_factor`, also find the gradient, with the terminal cost times it."""
        theta1, theta2, theta3, theta4 = unpack(weights, self.grnn.sizes)
        theta123 = np.concatenate([theta1, theta2, theta3], axis=1)
        to_h, to_u = (np.ascontiguousarray(theta.swapaxes(1, 2)) for theta in (theta123, theta4))
        losses = np.zeros(len(x))
        tape, first = [], []
        for disturbance in noise:
            y = self.C(x)
            inputs = np.concatenate([z, y, self.S(y)], axis=1)
            h = to_h @ inputs
            z = self.grnn.activation(h)
            u = to_u @ z
            if self.limit is not None:
                u = np.clip(u, *self.limit)
            Qx, Ru = self.Q @ x, self.R @ u
            losses += _dot(x, Qx) + _dot(u, Ru)
            if terminal_factor is not None:
                is_unsaturated = None
                if self.limit is not None:
                    is_unsaturated = (self.limit[0] < u) & (u < self.limit[1])
                slope = self.grnn.activation.derivative(h, z)
                tape.append(_Step(inputs, slope, z, Qx, Ru, is_unsaturated))
            x = self.A(x)
            x += self.B(u)
            x += disturbance
            first.append(np.concatenate([x[:, :, 0], z[:, :, 0]], axis=1))
        batch = x.shape[2]
        costate = self.terminal @ x
        losses += _dot(x, costate)
        gradient = None
        if terminal_factor is not None:
            gradient = self._backward(tape, theta123, theta4, terminal_factor * costate) * (2 / batch)
        return Rollout(losses / batch, gradient, x, z, np.stack(first, axis=1))

    def _backward(self, tape: list[_Step], theta123: Array, theta4: Array, costate: Array) -> Array:
        """Half the gradient, summed over samples. The printed rule keeps only the direct term R u of ∂J/∂u.

        Each d_v is half of ∂J/∂v; `d_memory` is the part for z that comes through the next step's h.
        """
        n, _, p = self.grnn.sizes
        theta1, theta2, theta3 = theta123[:, :p], theta123[:, p : p + n], theta123[:, p + n :]
        d_theta123, d_theta4 = np.zeros(theta123.shape), np.zeros(theta4.shape)
        d_memory: Array | float = 0.0
        while tape:
            step = tape.pop()
            d_u = step.Ru
            if self.is_exact:
                d_u += self.Bt(costate)
            if step.is_unsaturated is not None:
                d_u *= step.is_unsaturated  # A saturated input passes no gradient.
            d_h = theta4 @ d_u
            d_h += d_memory
            d_h *= step.slope
            d_theta4 += step.z @ d_u.swapaxes(1, 2)
            d_theta123 += step.inputs @ d_h.swapaxes(1, 2)
            if self.is_exact and tape:
                d_memory = theta1 @ d_h
                d_y = theta2 @ d_h
                d_y += self.St(theta3 @ d_h)
                costate = self.At(costate)
                costate += self.Ct(d_y)
                costate += step.Qx
        return pack([d_theta123, d_theta4])


def _identity(messages: Array) -> Array:
    return messages


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("nkb,nkb->n", a, b)
