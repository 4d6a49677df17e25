"""An uncertain pendulum, and its simulation in plain NumPy, for the tests of uncertain certificates."""

from itertools import product

import numpy as np
from scipy.optimize import fsolve

import loopcert as lc
from loopcert.systems import NonlinearPlant
from loopcert.systems.equations.description import Equations

NOMINAL = {"a": 0.5, "m": 2.5, "c": 0.0}


def plant(following, states=("x",), **keys):
    return NonlinearPlant(Equations(states, ["u"], next=dict(zip(states, following, strict=True)), **keys))


def pendulum(parameters=(), *, varying=(), bias=0.0, seed=0, outputs=None, **uncertainty):
    """Its actuator flattens, so that some neuron comes after all that is uncertain of u."""
    following = ["x + 0.2 * v", "0.9 * v + a * sin(x) + 4 * tanh(u / 4) / m + c"]
    keys = {"parameters": NOMINAL | dict(parameters), "varying": varying, "outputs": outputs, "angles": ["x"]}
    W = np.array([[1.0, 0.3], [0.4, 0.6]]) * np.random.default_rng(seed).uniform(0.93, 1.07, (2, 2))
    controller = lc.Network([lc.Layer(W, [bias, -bias], "tanh"), lc.Layer([[-1.9, -1.6]], bias)])
    return lc.Loop(plant(following, ("x", "v"), **keys), controller).uncertain(**uncertainty)


def certified(loop, **options):
    result = lc.certify(loop, **{"objective": "feasible", **options})
    assert result, result.reason
    return result


def control(loop, y):
    first, last = loop.controller.layers
    return np.tanh(y @ first.W.T + first.b) @ last.W[0] + last.b[0]


def step(loop, s, case, error=0.0, dynamics=lambda u: 0.0):
    """Rows of s = (x, v, the inputs under way, newest first). `case` has the gain and the parameters."""
    x, v = s[:, :2].T
    inputs = np.column_stack([control(loop, s[:, :2] + error), s[:, 2:]])
    u = case["gain"] * inputs[:, -1]
    push = 4 * np.tanh((u + dynamics(u)) / 4) / case["m"]
    return np.column_stack([x + 0.2 * v, 0.9 * v + case["a"] * np.sin(x) + push + case["c"], inputs[:, :-1]])


def intervals(loop):
    return {"gain": loop.uncertainty.gain} | {
        name: value if isinstance(value, tuple) else (value, value)
        for name, value in loop.plant.equations.parameters.items()
    }


def varying_names(loop):
    return [*loop.plant.equations.varying, *["gain"] * loop.uncertainty.gain_varies]


def corners(table):
    return [dict(zip(table, ends, strict=True)) for ends in product(*map(set, table.values()))]


def equilibrium(loop, case, delay):
    return fsolve(lambda s: step(loop, s[None], case)[0] - s, np.zeros(2 + delay), xtol=1e-14, full_output=True)[0]


def members(certificate):
    """(proof, case, its equilibrium) for each corner of each piece. What varies is at its middle."""
    loop = certificate.loop
    for part in certificate.parts():
        table = intervals(part.loop)
        middles = {name: (np.mean(table[name]),) for name in varying_names(loop)}
        for case in corners(table | middles):
            yield part, case, equilibrium(loop, case, part.loop.uncertainty.delay[1])
