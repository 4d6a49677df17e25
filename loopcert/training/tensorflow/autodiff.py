"""The GRNN loop in TensorFlow, in float64, and the back end that trains any differentiable cost."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import TypeAlias

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems import GRNN, Activation, Loop
from loopcert.systems.grnn import powers
from loopcert.systems.matrices import Array, Matrix, dense
from loopcert.training.trainer.gradients import Rollout
from loopcert.training.trainer.rows import from_rows, to_rows

try:
    import tensorflow as tf
except ImportError:
    raise InputError("This needs TensorFlow; install the tensorflow extra.") from None

Tensor: TypeAlias = tf.Tensor
Cost: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""From x and u, of shape (batch, nodes, ·), to the cost of each sample and node."""

_MOST_DENSE_ENTRIES = 10_000
"""Up to this size one dense product is quicker than gathering the entries."""

_NUMPY = ModuleType("numpy")
"""TensorFlow's copy of NumPy, with the one function that GELU needs beyond it."""
vars(_NUMPY).update(vars(tf.experimental.numpy), erfc=tf.math.erfc)


def multiply(matrix: Matrix, signal: Tensor) -> Tensor:
    """matrix @ signal for each sample of shape (nodes, k). Sparse products use ops that XLA can compile."""
    rows = matrix.shape[0] // signal.shape[1]
    flat = tf.reshape(signal, (-1, matrix.shape[1]))
    if matrix.shape[0] * matrix.shape[1] <= _MOST_DENSE_ENTRIES:
        product = tf.matmul(flat, dense(matrix), transpose_b=True)
    else:
        entries = sparse.coo_array(matrix)
        terms = tf.gather(tf.transpose(flat), entries.col) * entries.data[:, None]
        product = tf.transpose(tf.math.unsorted_segment_sum(terms, entries.row, matrix.shape[0]))
    return tf.reshape(product, (-1, signal.shape[1], rows))


def _activate(f: Activation, h: Tensor) -> Tensor:
    return f.function.value(_NUMPY, h, f.low, f.high)


def controller_step(grnn: GRNN, weights: Sequence[Tensor], y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """u(t) and the next memory, for signals of shape (batch, nodes, ·) and weights of the shapes of the GRNN's."""

    def weighted(signal: Tensor, theta: Tensor) -> Tensor:
        return tf.reduce_sum(signal[..., None] * theta, axis=-2)

    def shifts(signal: Tensor, count: int) -> list[Tensor]:
        shift = sparse.kron(sparse.csr_array(grnn.S), np.eye(signal.shape[2]), format="csr")
        return powers(partial(multiply, shift), signal, count)

    theta1, theta2, theta3, theta4 = weights
    memory_taps, heard_taps, output_taps = grnn.taps
    h = weighted(y, theta2)
    if grnn.recurrent:
        h += weighted(tf.concat(shifts(z, memory_taps), axis=2), theta1)
    if grnn.links is not None:
        source, to = grnn.links.T
        terms = weighted(tf.gather(y, source, axis=1) * grnn.S[to, source][:, None], theta3)
        h += tf.transpose(tf.math.unsorted_segment_sum(tf.transpose(terms, (1, 0, 2)), to, grnn.nodes), (1, 0, 2))
    elif heard_taps:
        h += weighted(tf.concat(shifts(y, 1 + heard_taps)[1:], axis=2), theta3)
    now = _activate(grnn.activation, h)
    return weighted(tf.concat(shifts(now, output_taps), axis=2), theta4), now if grnn.recurrent else z


def loop_step(loop: Loop, weights: Sequence[Tensor], x: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """x(t+1) without noise, u(t) and z(t)."""
    plant = loop.linear_plant
    y = x if plant.C is None else multiply(plant.C, x)
    u, z = controller_step(loop.grnn, weights, y, z)
    if loop.input_limit is not None:
        u = tf.clip_by_value(u, *loop.input_limit.reshape(2, loop.nodes, -1))
    return multiply(plant.A, x) + multiply(plant.B, u), u, z


class Autodiff:
    """As `gradients.MessagePassing`, for J_i = mean over samples of Σ_t cost(x, u)_i + cost(x(T), 0)_i."""

    def __init__(self, loop: Loop, cost: Cost, *, compiled: bool = True) -> None:
        self.loop, self.cost = loop, cost
        self._run = tf.function(self._unrolled, autograph=False) if compiled else self._unrolled

    def run(self, weights: Array, x: Array, z: Array, noise: Array, *, terminal_factor: float | None = None) -> Rollout:
        """Run `len(noise)` steps. With `terminal_factor`, also find the gradient, with the terminal cost times it."""
        x0, z0, disturbances = (tf.constant(np.moveaxis(signal, -1, -3)) for signal in (x, z, noise))
        thetas = [tf.constant(theta) for theta in from_rows(self.loop.grnn, weights)]
        losses, gradients, last_x, last_z, first = self._run(thetas, x0, z0, disturbances, terminal_factor)
        gradient = None if terminal_factor is None else to_rows(self.loop.grnn, [np.asarray(d) for d in gradients])
        return Rollout(losses.numpy(), gradient, np.moveaxis(last_x, 0, -1), np.moveaxis(last_z, 0, -1), first.numpy())

    def _stage(self, x: Tensor, u: Tensor) -> Tensor:
        value = self.cost(x, u)
        if tuple(value.shape) != tuple(x.shape[:2]):
            raise InputError(f"cost must return shape (batch, nodes) = {tuple(x.shape[:2])}, got {tuple(value.shape)}.")
        return tf.reduce_mean(value, axis=0)

    def _unrolled(
        self, weights: list[Tensor], x: Tensor, z: Tensor, noise: Tensor, terminal_factor: float | None
    ) -> tuple[Tensor, list[Tensor], Tensor, Tensor, Tensor]:
        losses, first = 0.0, []
        with tf.GradientTape() as tape:
            if terminal_factor:
                tape.watch(weights)
            for disturbance in tf.unstack(noise):
                following, u, z = loop_step(self.loop, weights, x, z)
                losses = losses + self._stage(x, u)
                x = following + disturbance
                first.append(tf.concat([x[0], z[0]], axis=1))
            last = self._stage(x, tf.zeros_like(u))
            total = tf.reduce_sum(losses + (terminal_factor or 1.0) * last)
        gradients = []
        if terminal_factor:
            gradients = tape.gradient(total, weights, unconnected_gradients="zero")
        return losses + last, gradients, x, z, tf.stack(first, axis=1)
