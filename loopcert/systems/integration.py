"""Numerical integration of dx/dt = f(x, u) with u held. Nothing here is exact, and the checker uses none of it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.matrices import Array, Matrix, identity

Rate: TypeAlias = Callable[[Array, Array], Array]
"""From some states, and the numbers of their rows in the whole batch, to their dx/dt."""

_SMALLEST_STATE = 1e-4
"""The error in a state near zero is measured against this size. Constants that cancel in f leave noise there."""
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.8, 0.1, 4.0
"""A step is this fraction of what the error estimate allows, and changes by at most these factors."""


class Accuracy(NamedTuple):
    """The relative error of one step, and the steps after which a period is given up."""

    tolerance: float
    most_steps: int


PRECISE = Accuracy(1e-10, 3000)
"""For the trajectories that users get. It follows a mode that is several thousand times faster than the sampling."""
ROUGH = Accuracy(1e-4, 200)
"""For the simulations that guide a search."""


class Path(NamedTuple):
    """The `states` at some times, with shape (times, rows, states). They are NaN where the integration broke down.

    `fastest` is the state that last limited the step of a row that was given up, if any was.
    """

    states: Array
    fastest: int | None = None


def adaptive_path(rate: Rate, x: Array, times: Array, accuracy: Accuracy) -> Path:
    """The Dormand-Prince method, with a step size for each row. The `times` are positive and rise.

    SciPy's `solve_ivp` takes one trajectory at a time, and one row that diverges would stop a stacked batch.
    """
    from scipy.integrate import RK45

    states, fastest = np.full((len(times), *x.shape), np.nan), None
    rows, now, step = np.arange(len(x)), np.zeros(len(x)), np.full(len(x), times[-1])
    slope = rate(x, rows)
    for _ in range(accuracy.most_steps):
        is_last = step >= times[-1] - now
        step = np.where(is_last, times[-1] - now, step)
        stages = np.empty((len(RK45.E), *x.shape))
        stages[0], h, flat = slope, step[:, None], stages.reshape(len(stages), -1)
        for k, weights in enumerate([*RK45.A[1:], RK45.B], 1):
            end = x + h * (weights[:k] @ flat[:k]).reshape(x.shape)
            stages[k] = rate(end, rows)
        errors = abs(h * (RK45.E @ flat).reshape(x.shape)) / (np.maximum(abs(x), abs(end)) + _SMALLEST_STATE)
        excess = np.nan_to_num(errors.max(axis=1), nan=np.inf) / accuracy.tolerance
        is_taken, later = excess <= 1, np.where(is_last, times[-1], now + step)

        fractions, inside = ((times[:, None] - now) / step)[..., None], 0.0
        for coefficients in (RK45.P.T @ flat)[::-1]:
            inside = (inside + h * coefficients.reshape(x.shape)) * fractions
        is_passed = (now < times[:, None]) & (times[:, None] <= later) & is_taken
        own = slice(None) if len(rows) == states.shape[1] else rows
        states[:, own] = np.where(is_passed[..., None], x + inside, states[:, own])

        x, slope = np.where(is_taken[:, None], end, x), np.where(is_taken[:, None], stages[-1], slope)
        now = np.where(is_taken, later, now)
        step = step * np.clip(_SAFETY * (excess + np.finfo(float).tiny) ** -0.2, _MOST_SHRINKING, _MOST_GROWTH)
        goes_on = ~(is_taken & is_last) & np.isfinite(slope).all(axis=1)
        if not goes_on.any():
            break
        rows, x, slope, now, step, errors = (part[goes_on] for part in (rows, x, slope, now, step, errors))
        if (now + step == now).any():  # The solution escapes there, or leaves the domain of the equations.
            fastest = int(np.nan_to_num(errors[(now + step == now).argmax()], nan=np.inf).argmax())
            slope[now + step == now] = np.nan
    else:
        fastest = int(np.nan_to_num(errors[0], nan=np.inf).argmax())
    return Path(states, fastest)


def hold_integral(jacobian: Array, time: float) -> Array:
    """Γ = ∫ exp(J τ) dτ from 0 to `time`. A linear plant moves by Γ times its first dx/dt."""
    n = len(jacobian)
    return linalg.expm(time * np.block([[jacobian, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]


def runge_kutta(derivative: Circuit, period: float, substeps: int) -> Circuit:
    """The RK4 map of a circuit whose one output is the derivative of its first input. The other inputs are held."""
    builder, rate, x = _stepping(derivative)
    eye, h = identity(builder.sizes[x]), period / substeps
    for _ in range(substeps):
        k1 = rate(x)
        k2 = rate(builder.affine((eye, x), (h / 2 * eye, k1)))
        k3 = rate(builder.affine((eye, x), (h / 2 * eye, k2)))
        k4 = rate(builder.affine((eye, x), (h * eye, k3)))
        x = builder.affine((eye, x), (h / 6 * eye, k1), (h / 3 * eye, k2), (h / 3 * eye, k3), (h / 6 * eye, k4))
    return builder.finish(**dict.fromkeys(derivative.outputs, x))


def euler(derivative: Circuit, steps: Sequence[Matrix]) -> Circuit:
    """The same for x ← x + step·f(x), with each of these matrices in turn. Euler's own are multiples of I."""
    builder, rate, x = _stepping(derivative)
    for step in steps:
        x = builder.affine((identity(builder.sizes[x]), x), (step, rate(x)))
    return builder.finish(**dict.fromkeys(derivative.outputs, x))


def _stepping(derivative: Circuit) -> tuple[Builder, Callable[[Signal], Signal], Signal]:
    builder = Builder.with_inputs_of(derivative)
    given = dict(zip(derivative.inputs, builder.inputs, strict=True))

    def rate(at: Signal) -> Signal:
        (result,) = builder.include(derivative, **given | {derivative.inputs[0]: at}).values()
        return result

    return builder, rate, builder.inputs[0]
