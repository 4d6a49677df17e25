"""Each node's own step, and the schedules. No node reads the rows of another."""

import numpy as np

from loopcert.systems.matrices import Array
from loopcert.training.trainer.settings import Settings

_BETAS = 0.9, 0.99
"""Adam's memory of the mean and of the square: about ten and a hundred epochs, as a run has only hundreds."""
_EPSILON = 1e-8
"""Adam's usual floor under the root mean square."""
_TINY = 1e-300
"""Changes no length but zero."""


def lengths(rows: Array, owners: Array | None = None) -> Array:
    """The length of each row, or of all rows of its owner together, as a column that is safe to divide by."""
    squares = (rows**2).sum(axis=1)
    if owners is not None:
        squares = np.bincount(owners, squares)[owners]
    return np.sqrt(squares)[:, None] + _TINY


def learning_rate(settings: Settings, epoch: int) -> float:
    """η for an epoch counted from 1. At `decay_epochs`, inverse and exponential have halved and cosine is at 2%."""
    t = (epoch - 1) / settings.decay_epochs
    if settings.schedule == "constant":
        share = 1.0
    elif settings.schedule == "inverse":
        share = 1 / (1 + t)
    elif settings.schedule == "exponential":
        share = 0.5**t
    else:
        share = 0.51 + 0.49 * float(np.cos(np.pi * min(t, 1.0)))
    return settings.learning_rate * share


def consensus_share(settings: Settings, epoch: int) -> float:
    """How far a node moves towards its neighbourhood's mean. Consensus for ever forces like weights on unlike nodes."""
    is_over = settings.consensus_epochs is not None and epoch > settings.consensus_epochs
    return 0.0 if is_over or settings.shared else settings.consensus


def direction(
    settings: Settings, gradient: Array, moments: Array, count: int, owners: Array | None = None
) -> tuple[Array, Array]:
    """The step for a unit learning rate, and Adam's two moments, of shape (rows, 2, weights), after `count` steps.

    Adam takes each node's gradient at unit length. An unstable loop's is many orders larger than a stable one's, and
    would stall it long after. `owners` gives each row's node, if some have several.
    """
    length = lengths(gradient, owners)
    if settings.optimizer == "sgd":
        if settings.clip is not None:
            gradient = gradient * (settings.clip / np.maximum(length, settings.clip))
        return gradient, moments
    unit = gradient / length
    betas = np.array(_BETAS)[:, None]
    moments = betas * moments + (1 - betas) * np.stack([unit, unit**2], axis=1)
    mean, square = (moments / (1 - betas**count)).swapaxes(0, 1)
    return mean / (np.sqrt(square) + _EPSILON), moments
