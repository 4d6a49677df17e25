"""The published controllers on their true plants, in plain NumPy."""

from typing import NamedTuple

import numpy as np
from numpy import cos, sin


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


def pendulum(g, friction):
    return lambda theta, omega, u: [omega, g / 0.5 * sin(theta) + (u - friction * omega) / (0.15 * 0.5**2)]


def path(d, theta, u):
    return [2 * sin(theta), 2 * u - cos(theta) / (5 - sin(theta))]


def cartpole(x, v, theta, omega, force):
    a = (force + 0.1 * sin(theta) * (omega**2 - 9.8 * cos(theta))) / (1 + 0.1 * sin(theta) ** 2)
    return [v, a, omega, 9.8 * sin(theta) - cos(theta) * a]


def scg_cartpole(x, v, theta, omega, force):
    q = (force + 0.05 * omega**2 * sin(theta)) / 1.1
    alpha = (9.8 * sin(theta) - q * cos(theta)) / (0.5 * (4 / 3 - 0.1 * cos(theta) ** 2 / 1.1))
    return [v, q - 0.05 * alpha * cos(theta) / 1.1, omega, alpha]


def pvtol(x, y, theta, vx, vy, omega, u1, u2):
    return [
        vx * cos(theta) - vy * sin(theta),
        vx * sin(theta) + vy * cos(theta),
        omega,
        vy * omega - 9.8 * sin(theta),
        -vx * omega - 9.8 * cos(theta) + (u1 + u2) / 4,
        (u1 - u2) * 0.25 / 0.0475,
    ]


def quadrotor(x, y, theta, vx, vy, omega, u1, u2):
    thrust = (u1 + u2) / 0.486
    return [vx, vy, omega, -sin(theta) * thrust, cos(theta) * thrust - 9.81, 0.25 * (u1 - u2) / 0.00383]


def gym_pendulum(x, u):
    speed = np.clip(x[1] + 0.05 * (15 * sin(x[0]) + 3 * np.clip(u[0], -2, 2)), -8, 8)
    return np.array([x[0] + 0.05 * speed, speed])


STEPS = {
    "pendulum": euler(pendulum(9.81, 0.1), 0.05),
    "yin_pendulum": euler(pendulum(10.0, 0.05), 0.02),
    "path": euler(path, 0.05),
    "cartpole": euler(cartpole, 0.05),
    "pvtol": euler(pvtol, 0.05),
    "scg_cartpole": rk4(scg_cartpole, 1 / 15),
    "quadrotor": rk4(quadrotor, 0.01),
    "gym_pendulum": gym_pendulum,
}


ACTIVATIONS = {
    "linear": lambda h: h,
    "tanh": np.tanh,
    "relu": lambda h: np.maximum(h, 0),
    "leaky_relu": lambda h, leak: np.where(h > 0, h, leak * h),
    "saturation": np.clip,
}


def closed_loop(plant, weights):
    """One step, with one sample a column."""

    def step(x):
        signal = np.array([cos(x[0]), sin(x[0]), x[1]]) if plant == "gym_pendulum" else x
        for k, text in enumerate(weights["activation"], 1):
            name, _, numbers = text.rstrip(")").partition("(")
            parameters = [float(number) for number in numbers.split(",") if number]
            signal = ACTIVATIONS[name](weights[f"W{k}"] @ signal + weights[f"b{k}"][:, None], *parameters)
        return STEPS[plant](x, signal)

    return step


class Known(NamedTuple):
    """The equilibrium is zero but for its `first` state. `volume` is what a prototype of the same theorem reached."""

    plant: str
    spectral_radius: float
    first: float = 0.0
    volume: float = 0.0


KNOWN = {
    "yang_pendulum": Known("pendulum", 0.9151, volume=1.9),
    "yang_pendulum_small": Known("pendulum", 0.9813, volume=0.53),
    "yang_path": Known("path", 0.9826, volume=2.6),
    "ditl_cartpole": Known("cartpole", 0.9825, volume=2e-4),
    "ditl_pvtol": Known("pvtol", 0.9700, volume=0.015),
    "yin_pendulum": Known("yin_pendulum", 0.9886, volume=1.5),
    "sb3_ppo": Known("gym_pendulum", 0.9183, first=-0.1441),
    "sb3_sac": Known("gym_pendulum", 0.8943, first=-0.1752),
    "sb3_ddpg": Known("gym_pendulum", 0.7973, first=0.0786),
    "scg_ppo_cartpole": Known("scg_cartpole", 0.9400, first=0.7241),
    "dai_quad2d": Known("quadrotor", 0.9784),
}
