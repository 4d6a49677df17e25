"""Losses and exact gradients by messages between neighbours: the horizon forward, then the costates backward.

Signals have shape (nodes, size, batch). A node's four weight matrices are packed into one row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.systems import Loop
from loopcert.systems.matrices import Array, as_array
from loopcert.training.communication import Communicator, Exchange
from loopcert.training.settings import Settings


@dataclass(frozen=True, eq=False)
class Rollout:
    """Each node's mean loss, the gradient of their sum, the last x and z, and the first sample's x and z by step."""

    losses: Array
    gradient: Array | None
    x: Array
    z: Array
    first_sample: Array


def pack(weights: Sequence[Array]) -> Array:
    """Node-wise Θ1 to Θ4 as one row a node."""
    return np.hstack([theta.reshape(len(theta), -1) for theta in weights])


def unpack(rows: Array, sizes: tuple[int, int, int]) -> list[Array]:
    """The inverse of `pack`, for (n, m, p)."""
    n, m, p = sizes
    parts = np.split(rows, np.cumsum([p * p, n * p, n * p]), axis=1)
    return [part.reshape(-1, *shape) for part, shape in zip(parts, ((p, p), (n, p), (n, p), (p, m)), strict=True)]


def cost_blocks(loop: Loop, settings: Settings) -> list[Array]:
    """Q, R and the terminal matrix, each as one symmetric block a node."""
    n, m = loop.plant.states // loop.nodes, loop.plant.inputs // loop.nodes
    terminal = settings.Q if settings.terminal is None else settings.terminal
    return [
        _blocks(*cost, loop.nodes) for cost in (("Q", settings.Q, n), ("R", settings.R, m), ("terminal", terminal, n))
    ]


def _blocks(name: str, value: Any, size: int, nodes: int) -> Array:
    given = as_array(name, value)
    if given.shape not in ((), (size,), (size, size), (nodes, size, size)):
        raise InputError(
            f"{name} must be a number, a diagonal of length {size}, or of shape {(size, size)} or "
            f"{(nodes, size, size)}; got shape {given.shape}."
        )
    blocks = np.broadcast_to(given * np.eye(size) if given.ndim < 2 else given, (nodes, size, size))
    blocks = (blocks + blocks.swapaxes(1, 2)) / 2
    if np.linalg.eigvalsh(blocks).min() < -1e-12 * abs(blocks).max():
        raise InputError(f"{name} must be positive semidefinite.")
    return blocks


class MessagePassing:
    """J_i = mean over samples of Σ_t (x_iᵀ Q_i x_i + u_iᵀ R_i u_i) + x_i(T)ᵀ terminal_i x_i(T), node by node."""

    def __init__(self, loop: Loop, settings: Settings, communicator: Communicator) -> None:
        plant, self.grnn, self.is_exact = loop.plant, loop.grnn, settings.gradient == "exact"
        self.A, self.B, self.S = (communicator.exchange(matrix) for matrix in (plant.A, plant.B, self.grnn.S))
        self.At, self.Bt, self.St = (communicator.exchange(matrix.T) for matrix in (plant.A, plant.B, self.grnn.S))
        self.C: Exchange
        self.Ct: Exchange
        self.C, self.Ct = (
            (np.asarray,) * 2 if plant.C is None else (communicator.exchange(plant.C), communicator.exchange(plant.C.T))
        )
        self.Q, self.R, self.terminal = (blocks[communicator.nodes] for blocks in cost_blocks(loop, settings))
        limit = loop.input_limit
        self.limit = None if limit is None else limit.reshape(2, loop.nodes, -1, 1)[:, communicator.nodes]

    def run(self, weights: Array, x: Array, z: Array, noise: Array, *, terminal_factor: float | None = None) -> Rollout:
        """Run `len(noise)` steps. With `terminal_factor`, also find the gradient, with the terminal cost times it."""
        theta1, theta2, theta3, theta4 = unpack(weights, self.grnn.sizes)
        inward = np.concatenate([theta1, theta2, theta3], axis=1)
        to_h, to_u = (np.ascontiguousarray(theta.swapaxes(1, 2)) for theta in (inward, theta4))
        losses, tape, first = np.zeros(len(x)), [], []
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
                free = None if self.limit is None else (self.limit[0] < u) & (u < self.limit[1])
                slope = self.grnn.activation.derivative(h, z)
                tape.append((inputs, slope, z, Qx, Ru, free))
            x = self.A(x)
            x += self.B(u)
            x += disturbance
            first.append(np.concatenate([x[:, :, 0], z[:, :, 0]], axis=1))
        costate, batch = self.terminal @ x, x.shape[2]
        losses += _dot(x, costate)
        gradient = (
            None
            if terminal_factor is None
            else self._backward(tape, inward, theta4, terminal_factor * costate) * (2 / batch)
        )
        return Rollout(losses / batch, gradient, x, z, np.stack(first, axis=1))

    def _backward(self, tape: list[Any], inward: Array, theta4: Array, costate: Array) -> Array:
        """Half the gradient, summed over samples. The printed rule keeps only the direct term R u of ∂J/∂u."""
        n, _, p = self.grnn.sizes
        by_inward, by_theta4, later = np.zeros(inward.shape), np.zeros(theta4.shape), 0.0
        while tape:
            inputs, slope, z, Qx, by_u, free = tape.pop()
            if self.is_exact:
                by_u += self.Bt(costate)
            if free is not None:
                by_u *= free
            by_h = theta4 @ by_u
            by_h += later
            by_h *= slope
            by_theta4 += z @ by_u.swapaxes(1, 2)
            by_inward += inputs @ by_h.swapaxes(1, 2)
            if self.is_exact and tape:
                later, own, heard = (inward[:, rows] @ by_h for rows in (np.s_[:p], np.s_[p : p + n], np.s_[p + n :]))
                own += self.St(heard)
                costate = self.At(costate)
                costate += self.Ct(own)
                costate += Qx
        return pack([by_inward, by_theta4])


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("nkb,nkb->n", a, b)
