"""Plants that are differential equations, with an integrator that shares nothing with the package."""

import numpy as np
from scipy.integrate import solve_ivp

from loopcert import Layer, Loop, Network
from loopcert.systems import NonlinearPlant
from loopcert.systems.equations.description import Equations

NAMES = {name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "clip")}
NAMES |= {"atan": np.arctan, "min": min, "max": max}
TERMS = {
    **{name: f"{name}({{a}})" for name in ("sin", "cos", "tanh", "atan", "exp", "abs")},
    "tan": "tan(0.3 * ({a}))",
    "log": "log(6 + {a})",
    "sqrt": "sqrt(6 + {a})",
    "square": "({a})**2",
    "cube": "({a})**3",
    "product": "({a}) * ({b})",
    "quotient": "({a}) / (6 + {b})",
    "min": "min({a}, {b})",
    "max": "max({a}, 0.05)",
    "clip": "clip({a}, -0.1, 0.2)",
    "drag": "({a}) * abs({a})",
    "nested": "sin({a} + cos({b}) * ({a}))",
}
"""A term with each function, of two linear expressions a and b."""
PENDULUM = {"theta": "omega", "omega": "10 * sin(theta) - 0.2 * omega + u"}


def flow_plant(derivative, dt, inputs=("u",), **keys):
    return NonlinearPlant(Equations(list(derivative), list(inputs), derivative=derivative, dt=dt, **keys))


def feedback(gains, limit=None, bias=0.0):
    """u = gains @ x + bias, or with a limit that times tanh of it over the limit."""
    gains = np.atleast_2d(gains)
    if limit is None:
        return Network([Layer(gains, np.full(len(gains), bias), "linear")])
    first = Layer(gains / limit, np.full(len(gains), bias / limit), "tanh")
    return Network([first, Layer(limit * np.eye(len(gains)), activation="linear")])


def pendulum_loop(dt=0.05, limit=12.0, bias=0.0, **keys):
    return Loop(flow_plant(PENDULUM, dt, **keys), feedback([-22.0, -6.0], limit, bias))


def random_flow_loop(term, seed, dt=0.2):
    """Three states under a tanh controller. Each derivative has the term, which reads the states and the input."""
    rng, names = np.random.default_rng(seed), ["a", "b", "c", "u"]

    def linear(size):
        return " + ".join(f"{size * rng.normal():.3f} * {name}" for name in names)

    derivative = {}
    for name in names[:3]:
        text = TERMS[term].format(a=linear(0.6), b=linear(0.6))
        derivative[name] = f"-2 * {name} + {linear(0.6)} + {rng.uniform(0.3, 0.8):.3f} * {text}"
    return Loop(flow_plant(derivative, dt), feedback(0.5 * rng.normal(size=3), 1.0))


def rate_of(plant, **parameters):
    """dx/dt from the text of the equations, by Python's own arithmetic."""
    equations = plant.equations
    codes = [compile(equations.derivative[name], name, "eval") for name in equations.states]
    known = NAMES | dict(equations.parameters) | parameters

    def rate(x, u):
        values = known | dict(zip(equations.states, x, strict=True)) | dict(zip(equations.inputs, u, strict=True))
        return [eval(code, values) for code in codes]

    return rate


def one_period(rate, x, u, dt, moments=10):
    """The states at equal times from 0 to dt, one a row."""
    times = np.linspace(0, dt, moments + 1)
    return solve_ivp(lambda _, x: rate(x, u), (0, dt), x, "DOP853", times, rtol=1e-12, atol=1e-13).y.T


def true_path(loop, x, steps, moments=10, rate=None):
    """The states with shape (steps, moments + 1, states), for a controller without memory."""
    rate, periods = rate or rate_of(loop.plant), []
    for _ in range(steps):
        (u,), _ = loop.decide(np.array([x]), np.zeros((1, 0)))
        periods.append(one_period(rate, x, u, loop.plant.dt, moments))
        x = periods[-1][-1]
    return np.array(periods)
