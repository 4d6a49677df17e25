"""Layers that several frameworks share, each from the operations of `Tensor`. Weights are outputs × inputs."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.importers.tensors import Tensor
from loopcert.systems import Activation
from loopcert.systems.matrices import Array, as_array

Elementwise = Activation | str | Callable[[Tensor], Tensor]
"""An activation of the table, or one that is made of several steps."""


def clip(x: Tensor, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> Tensor:
    """With one pair of limits, or one for each channel."""
    least, most = as_array("A lower limit", low, infinite=True), as_array("An upper limit", high, infinite=True)
    x = x.broadcast(np.broadcast_shapes(least.shape, most.shape))
    pairs = zip(np.broadcast_to(least, x.shape).ravel(), np.broadcast_to(most, x.shape).ravel(), strict=True)
    return x.apply([Activation("saturation", *pair) for pair in pairs])


def maximum(x: Tensor, other: Tensor | ArrayLike) -> Tensor:
    """The larger of two, element by element."""
    return other + (x - other).apply("relu") if isinstance(other, Tensor) else clip(x, low=other)


def minimum(x: Tensor, other: Tensor | ArrayLike) -> Tensor:
    """The smaller of two, element by element."""
    return x - (x - other).apply("relu") if isinstance(other, Tensor) else clip(x, high=other)


def prelu(x: Tensor, slope: ArrayLike) -> Tensor:
    """x where it is positive, and else slope·x. A learned slope may be negative, or above 1."""
    slopes = np.broadcast_to(as_array("The slope of a PReLU", slope), x.shape)
    if ((slopes >= 0) & (slopes <= 1)).all():
        return x.apply([Activation("leaky_relu", value) for value in slopes.ravel()])
    positive = x.apply("relu")
    return positive + (x - positive) * slopes


def elu(x: Tensor, alpha: float = 1.0) -> Tensor:
    """x where it is positive, and else α (exp x - 1)."""
    if alpha == 1:
        return x.apply("elu")
    positive = x.apply("relu")
    return positive + (x.apply("elu") - positive) * alpha


def normalised(
    x: Tensor, mean: ArrayLike, variance: ArrayLike, epsilon: float, scale: ArrayLike = 1.0, offset: ArrayLike = 0.0
) -> Tensor:
    """scale·(x - mean) / √(variance + ε) + offset, with fixed statistics. The factor is rounded to a double."""
    spread = as_array("A variance", variance) + epsilon
    if not (spread > 0).all():
        raise InputError("A normalisation has a variance that is not positive.")
    return (x - mean) * (as_array("A scale", scale) / np.sqrt(spread)) + offset


def rnn_cell(x: Tensor, h: Tensor, W: Array, R: Array, b: ArrayLike, activation: Activation | str) -> Tensor:
    """The next h = σ(W x + R h + b), as a vector."""
    total = x.model.affine((W, x), (R, h), bias=b)
    return total if Activation.parse(activation).name == "linear" else total.apply(activation)


def gru_cell(
    x: Tensor,
    h: Tensor,
    W: Sequence[Array],
    R: Sequence[Array],
    b: Sequence[Array],
    c: Sequence[Array],
    *,
    resets_after: bool,
    gate: Elementwise = "sigmoid",
    activation: Elementwise = "tanh",
) -> Tensor:
    """The next h, as a vector. Each list has the update gate, the reset gate and the candidate, in that order.

    `b` goes with W and `c` with R. The reset gate acts on R h + c if it `resets_after`, and else on h.
    """
    model, h = x.model, h.reshaped([-1])
    update, reset = (_applied(gate, model.affine((W[k], x), (R[k], h), bias=b[k]) + c[k]) for k in range(2))
    recalled = reset * h.dense(R[2], c[2]) if resets_after else (reset * h).dense(R[2], c[2])
    candidate = _applied(activation, model.affine((W[2], x), bias=b[2]) + recalled)
    return candidate + update * (h - candidate)


def lstm_cell(
    x: Tensor,
    h: Tensor,
    cell: Tensor,
    W: Sequence[Array],
    R: Sequence[Array],
    b: Sequence[Array],
    c: Sequence[Array],
    *,
    gate: Elementwise = "sigmoid",
    activation: Elementwise = "tanh",
) -> tuple[Tensor, Tensor]:
    """The next h and cell, as vectors. Each list has the input gate, forget gate, candidate and output gate.

    `b` goes with W and `c` with R.
    """
    into, forget, candidate, out = (x.model.affine((W[k], x), (R[k], h), bias=b[k]) + c[k] for k in range(4))
    following = _applied(gate, forget) * cell.reshaped([-1]) + _applied(gate, into) * _applied(activation, candidate)
    return _applied(gate, out) * _applied(activation, following), following


def _applied(function: Elementwise, x: Tensor) -> Tensor:
    return x.apply(function) if isinstance(function, Activation | str) else function(x)
