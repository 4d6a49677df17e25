"""What users do without a proof: simulate the closed loop in plain NumPy. A state has one sample a column."""

import time

import numpy as np
from numpy import cos, sin
from threadpoolctl import threadpool_limits

import loopcert

STATES, STEPS = 1_000_000, 300
BATCHES = (250, 1000, 4000, 16_000)
"""The baseline gets the quickest of these. A million states at once would be slower, as they outgrow the cache."""
ENOUGH_SECONDS = 1.0
"""After a batch that takes this long, no larger one is tried."""


def euler(rates, dt):
    return lambda x, u: x + dt * np.array(rates(*x, *u))


def rk4(rates, dt):
    def step(x, u):
        k1 = np.array(rates(*x, *u))
        k2 = np.array(rates(*(x + dt / 2 * k1), *u))
        k3 = np.array(rates(*(x + dt / 2 * k2), *u))
        k4 = np.array(rates(*(x + dt * k3), *u))
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return step


def pendulum(theta, omega, u):
    return [omega, 9.81 / 0.5 * sin(theta) + (u - 0.1 * omega) / (0.15 * 0.5**2)]


def path(d, theta, u):
    s = sin(theta)
    return [2 * s, 2 * u - cos(theta) / (5 - s)]


def cartpole(x, v, theta, omega, force):
    s, c = sin(theta), cos(theta)
    a = (force + 0.1 * s * (omega**2 - 9.8 * c)) / (1 + 0.1 * s**2)
    return [v, a, omega, 9.8 * s - c * a]


def scg_cartpole(x, v, theta, omega, force):
    s, c = sin(theta), cos(theta)
    q = (force + 0.05 * omega**2 * s) / 1.1
    alpha = (9.8 * s - q * c) / (0.5 * 4 / 3 - 0.05 / 1.1 * c**2)
    return [v, q - 0.05 / 1.1 * alpha * c, omega, alpha]


def pvtol(x, y, theta, vx, vy, omega, u1, u2):
    s, c = sin(theta), cos(theta)
    lift, turn = (u1 + u2) / 4, (u1 - u2) * (0.25 / 0.0475)
    return [vx * c - vy * s, vx * s + vy * c, omega, vy * omega - 9.8 * s, lift - vx * omega - 9.8 * c, turn]


def gym_pendulum(x, u):
    speed = np.clip(x[1] + 0.05 * (15 * sin(x[0]) + 3 * np.clip(u[0], -2, 2)), -8, 8)
    return np.array([x[0] + 0.05 * speed, speed])


PLANTS = {
    "pendulum": euler(pendulum, 0.05),
    "path": euler(path, 0.05),
    "cartpole": euler(cartpole, 0.05),
    "scg_cartpole": rk4(scg_cartpole, 1 / 15),
    "pvtol": euler(pvtol, 0.05),
    "gym_pendulum": gym_pendulum,
}
ACTIVATIONS = {
    "linear": lambda h, _: h,
    "tanh": lambda h, _: np.tanh(h, out=h),
    "relu": lambda h, _: np.maximum(h, 0, out=h),
    "leaky_relu": lambda h, activation: np.maximum(h, activation.low * h, out=h),
    "saturation": lambda h, activation: np.clip(h, activation.low, activation.high, out=h),
}


def closed_loop(loop, plant):
    """One step under a feed-forward network. `plant` is a key of `PLANTS`, or `None` for the loop's own matrices."""
    layers = [(layer.W, layer.b[:, None], layer.b.any(), layer.activation) for layer in loop.controller.layers]

    def step(x):
        signal = np.array([cos(x[0]), sin(x[0]), x[1]]) if plant == "gym_pendulum" else x
        for W, b, has_bias, activation in layers:
            signal = W @ signal
            if has_bias:
                signal += b
            signal = ACTIVATIONS[activation.name](signal, activation)
        if loop.input_limit is not None:
            signal = np.clip(signal, *loop.input_limit[:, :, None])
        return loop.plant.A @ x + loop.plant.B @ signal if plant is None else PLANTS[plant](x, signal)

    return step


def baseline_seconds(loop, plant, box):
    """The time for `STATES` states of the box and `STEPS` steps, from that of a sample.

    It is the quicker of one BLAS thread and all, since threads that wait for a busy core would flatter us.
    """
    with threadpool_limits(1):
        alone = sampled_seconds(loop, plant, box)
    return min(alone, sampled_seconds(loop, plant, box))


def sampled_seconds(loop, plant, box):
    step, rng, estimates = closed_loop(loop, plant), np.random.default_rng(0), []
    x = rng.uniform(*box, (10, box.shape[1]))
    np.testing.assert_allclose(step(x.T).T, loopcert.simulate(loop, x, 1).x[1], atol=1e-9)
    for batch in BATCHES:
        x = rng.uniform(*box, (batch, box.shape[1])).T.copy()
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            for _ in range(STEPS):
                x = step(x)
        seconds = time.perf_counter() - start
        estimates.append(seconds * STATES / batch)
        if seconds > ENOUGH_SECONDS:
            break
    return min(estimates)
