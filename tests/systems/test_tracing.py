"""Plants from Python functions and from python-control, against those functions run on numbers."""

import math
from contextlib import suppress
from functools import partial
from math import sin

import control
import numpy as np
import pytest
import scipy.linalg
from helpers.support import assert_same_step, euler, rk4

import loopcert as lc

A, B = np.array([[0, 1.0], [-2, -3]]), np.array([[0], [1.0]])


def pendulum(x, u, length=0.5):
    theta, omega = x
    return np.array([omega, 9.81 / length * np.sin(theta) - 0.1 * omega + u[0]])


def filled(x, u):
    dx = np.zeros(2)
    dx[0] = x[1]
    dx[1] = sin(x[0]) + float(u[0])
    dx *= 0.1
    return x + dx


def in_place(x, u):
    np.clip(u, -1, 0.5, out=u)
    np.multiply(x, 2, x)
    x[1] += u[0]
    x[:1] -= x[1]
    return x


def scattered(x, u):
    flows, gains = np.zeros_like(x), np.zeros((2, 2))
    np.add.at(flows, [0, 1, 1], np.sin(x[[0, 1, 0]]))
    np.fill_diagonal(gains, 2.0)
    gains[0, 1] = u[0]
    return gains @ flows


def converted(x, u):
    x, gain = np.asarray(x, dtype=np.float64), 2.0
    print(f"{x[0]:.2f}")
    return [np.float64(x[0]).copy() * (gain if isinstance(gain, float) else 1), x[1].real + np.squeeze(u)]


def mass(x):
    return np.array([[3 + 2 * np.cos(x[1]), 1 + np.cos(x[1])], [1 + np.cos(x[1]), 1.5]])


class Model:
    def __init__(self, friction):
        self.friction = friction

    @staticmethod
    def gravity(theta):
        return math.sin(theta)

    def drag(self, speed):
        return self.friction * max(-1, min(1, speed))

    def __call__(self, x, u):
        self.last = x
        return x[1], self.gravity(x[0]) - self.drag(x[1]) + u[0]


MODEL = Model(2.0)
FUNCTIONS = {
    **{function.__name__: function for function in (pendulum, filled, in_place, scattered, converted)},
    "partial": partial(pendulum, length=2.0),
    "object": Model(3.0),
    "method": Model(4.0).__call__,
    "global object": lambda x, u: MODEL(x, u),
    "matrices": lambda x, u: A @ np.tanh(x) + B.dot(u) + x @ A + np.einsum("ij,j->i", A, x) + np.outer(x, x) @ x,
    "columns": lambda x, u: A @ x.reshape(2, 1) + B * u,
    "solve": lambda x, u: np.linalg.solve(mass(x), B @ u - x**3),
    "solve with a zero pivot": lambda x, u: np.linalg.solve([[0, 2], [np.exp(x[0]), u[0]]], x),
    "lists": lambda x, u: np.diag([x[0], 2]) @ np.maximum([x[1], 0], [u[0], x[0]]) + np.dot([x[0], 1], [2, u[0]]),
    "scipy": lambda x, u: scipy.linalg.solve(mass(x), x) + scipy.linalg.inv(A) @ x,
    "inverse": lambda x, u: np.linalg.inv(mass(x)) @ x * np.linalg.det(mass(x)) + np.linalg.solve(A, x),
    "norms": lambda x, u: x * np.linalg.norm(x) + np.linalg.norm(x, 1) - np.linalg.norm(mass(x), np.inf, axis=0),
    "reductions": lambda x, u: x.mean() + np.prod(x) + np.cumsum(x) + x.max(initial=0.2) - np.amin(x) + sum(x),
    "stacks": lambda x, u: np.r_[x[1], u] + np.concatenate([u, x[:1]]) * np.hstack([1, u]) + np.roll(x, 1),
    "cross": lambda x, u: np.cross([x[0], x[1], u[0]], np.r_[1, x])[:2] + np.polyval([1, 2, 3], u[0]),
    "differences": lambda x, u: np.sin(np.subtract.outer(x, x)).sum(axis=1) + math.cos(u[0]),
    "limits": lambda x, u: np.clip(x, [-1, 0], [0.5, np.inf]) + np.maximum(x, u) * np.fmin(0, x) + u.clip(max=0.1),
    "smooth": lambda x, u: np.tan(x) + np.arctan(u) / np.cosh(x) - np.sinh(-x) + np.expm1(x) + np.exp2(u),
    "logarithms": lambda x, u: np.log(abs(x)) + np.log10(x**2) * np.log2(x**-2) + np.log1p(u * u) + abs(x) ** 0.5,
    "math": lambda x, u: [math.hypot(*x, 1) + math.pow(x[1], 3), math.log(abs(u[0]), 3) + math.radians(x[0])],
    "units": lambda x, u: np.radians(x) + np.rad2deg(u) - (-2.0) ** 2 * x - np.hypot(x, -2),
    "constant entry": lambda x, u: [0, -1.5],
    "scalar test": lambda x, u: x * (u[0] if np.isscalar(u[0]) else 2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_traced_function_gives_its_own_values(name):
    assert_same_step(lc.Plant.from_function(FUNCTIONS[name], 2, 1), FUNCTIONS[name])
    assert sin is math.sin and np.zeros(1).dtype == float


@pytest.mark.parametrize("method", [euler, rk4])
def test_a_derivative_with_outputs_and_names(method):
    options = {"dt": 0.1, "method": method.__name__, "substeps": np.int64(2), "angles": [np.int64(0)]}
    plant = lc.Plant.from_function(pendulum, ["q", "w"], ["u"], outputs=lambda x: [np.cos(x[0]), *x], **options)
    assert_same_step(plant, method(pendulum, 0.1, 2))
    assert plant.measure([1, 2]).tolist() == [np.cos(1), 1, 2]
    assert (plant.state_names, plant.angles) == (("q", "w"), (0,))
    assert_same_step(lc.Plant.from_function(pendulum, 2, 1, dt=0.1, method="discrete"), pendulum)


def test_a_lone_state_or_input_may_be_a_number():
    plant = lc.Plant.from_function(lambda x, u: np.array([x[1], u - np.sin(x[0])]), 2, 1)
    assert_same_step(plant, lambda x, u: [x[1], u[0] - np.sin(x[0])])
    plant = lc.Plant.from_function(lambda x, u: math.tanh(x) + max(u, 0), 1, 1)
    assert_same_step(plant, lambda x, u: np.tanh(x) + np.maximum(u, 0))


def test_single_precision_is_taken_as_exact():
    def network(x, u):
        x = x.astype(np.float32)
        return np.array(np.sin(x) - np.roll(np.sin(x), 1), dtype=np.float32)

    assert_same_step(lc.Plant.from_function(network, 100, 1), lambda x, u: np.sin(x) - np.roll(np.sin(x), 1))


def test_a_domain_far_from_the_origin():
    plant = lc.Plant.from_function(lambda x, u: [math.sqrt(x[0] - 200) + u[0]], 1, 1)
    assert plant.step([209], [1]).tolist() == [4]


@pytest.mark.needs("sympy")
@pytest.mark.parametrize("module", ["numpy", "math"])
def test_sympy(module):
    import sympy

    a, b, c = sympy.symbols("a b c")
    entries = [sympy.Max(a, b) + abs(c), sympy.sin(a) / 3 + sympy.sqrt(1 + b**2) + sympy.pi]
    function = sympy.lambdify([[a, b], [c]], sympy.Matrix(entries) if module == "numpy" else entries, module)
    plant = lc.Plant.from_function(function, 2, 1)
    assert_same_step(plant, lambda x, u: [max(x) + abs(u[0]), np.sin(x[0]) / 3 + np.hypot(1, x[1]) + np.pi])


def branching(x, u):
    if x[0] > 100:
        return 0 * x
    return x


def hiding_a_branch(x, u):
    with suppress(Exception):
        return branching(x, u)
    return x


def filling_a_constant(x, u):
    gains = A.copy()
    gains[0, 0] = x[0]
    return gains @ x


@pytest.mark.parametrize("function", [branching, hiding_a_branch])
def test_a_branch_is_refused_with_its_line(function):
    line = branching.__code__.co_firstlineno + 1
    with pytest.raises(lc.InputError, match=rf"line {line} of test_tracing.py \(if x\[0\] > 100:\): it branches"):
        lc.Plant.from_function(function, 2, 1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, u: np.where(x > 100, 0, x), "line .*branches"),
        (lambda x, u: x * (x[0] != 0), "line .*branches"),
        (lambda x, u: np.sort(x), "line .*branches"),
        (lambda x, u: x + {0.0: 1.0}.get(x[0], 0.0), "line .*dictionary"),
        (lambda x, u: np.sign(x), "line .*jump"),
        (lambda x, u: x % 6.28, "line .*angles"),
        (lambda x, u: x ^ 2, r"line .*write \*\*"),
        (lambda x, u: np.round(x, 12), "line .*rounds"),
        (lambda x, u: x + 1e-9 * x.astype(int), "line .*converts .* to int"),
        (lambda x, u: x + 1e-9 * np.array(x, dtype=int), "line .*converts .* to int"),
        (lambda x, u: np.multiply(x, 1 + 1e-9, out=x.copy(), where=[True, False]), "line .*where="),
        (lambda x, u: np.arcsin(x), "line .*arcsin is not supported"),
        (lambda x, u: np.interp(x, [0, 1], [0, 2]), "line .*interp is not supported"),
        (lambda x, u: scipy.linalg.expm(np.outer(x, x)) @ x, "line .* of test_tracing.py"),
        (lambda x, u: np.real(np.exp(1j * x)), "line .*complex"),
        (lambda x, u: x * np.nan, "line .*nan"),
        (lambda x, u: x**1.5, "line .*exponent"),
        (lambda x, u: x / 0, "line .*divides by zero"),
        (lambda x, u: x[2], "line .*IndexError"),
        (filling_a_constant, "line .*np.zeros inside the function"),
        (lambda x, u: x[0], "returns 1 values; expected one for each of 2"),
        (lambda x, u: None, "returns NoneType"),
        (lambda x, u: x if x.dtype == object else 2 * x, "other values on numbers"),
        (lambda x, u: x if x.dtype == object else 1 / 0, "fails on numbers at line"),
        (lambda t, x, u: x, "state must come first"),
        (lambda u, x: u + x, "state must come first"),
        (lambda x, u, p: x, r"expected function\(x, u\)"),
        ("x + u", "must be callable"),
    ],
)
def test_what_no_equation_can_say_is_refused(function, message):
    with pytest.raises(lc.InputError, match=message):
        lc.Plant.from_function(function, 2, 1)


def test_noise_and_hidden_state_are_refused():
    rng, past, first = np.random.default_rng(0), [np.zeros(2)], {}

    def delayed(x, u):
        past.append(x)
        return x + 1e-9 * past[-2] * len(past)

    def from_the_start(x, u):
        return x - first.setdefault("x", x.copy())

    for function in (lambda x, u: x + 1e-12 * rng.normal(), delayed, from_the_start):
        with pytest.raises(lc.InputError, match="no noise and no state of its own"):
            lc.Plant.from_function(function, 2, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.1}, "Say what the function returns"),
        ({"dt": 0.1, "method": "rk45"}, "Say what the function returns"),
        ({"method": "rk4"}, "sampling period"),
        ({"substeps": 2}, "substeps belongs"),
        ({"states": "ab"}, "states must be a list"),
        ({"states": 10**9}, "1,000"),
        ({"states": ["a", "a"]}, "again"),
        ({"angles": "x0"}, "angles must be a list"),
        ({"angles": [2]}, "from 0 to 1"),
        ({"outputs": lambda x, u: x}, r"output function .*outputs\(x\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(lc.InputError, match=message):
        lc.Plant.from_function(pendulum, **{"states": 2, "inputs": 1, **options})


def test_an_endless_function_meets_the_limit():
    def endless(x, u):
        while True:
            x = np.sin(x)

    with pytest.raises(lc.InputError, match="limit of 20,000"):
        lc.Plant.from_function(endless, 2, 1)


def system(update=lambda t, x, u, p: pendulum(x, u, p["length"]), output=None, **options):
    return control.nlsys(update, output, **{"states": 2, "inputs": 1, "params": {"length": 2.0}, **options})


def test_python_control():
    truth = partial(pendulum, length=2.0)
    assert_same_step(lc.Plant.from_control(system(), dt=0.1), rk4(truth, 0.1))
    assert_same_step(lc.Plant.from_control(system(), dt=0.1, method="euler", substeps=2), euler(truth, 0.1, 2))
    assert_same_step(lc.Plant.from_control(system(lambda t, x, u, p: filled(x, u), dt=True)), filled)
    sensed = system(output=lambda t, x, u, p: np.sin(x[:1]) + np.zeros((1, 1)) @ u, dt=0.1, states=["q", "q dot"])
    plant = lc.Plant.from_control(sensed)
    assert_same_step(plant, truth)
    assert (plant.measure([1, 2]).tolist(), plant.dt, plant.state_names) == ([np.sin(1)], 0.1, ("q", "qdot"))
    assert lc.Plant.from_control(system(dt=1, states=["lambda", "x"])).state_names == ("x0", "x1")


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (system(), {}, "continuous; give"),
        (system(), {"dt": 0.1, "method": "discrete"}, "continuous, so method"),
        (system(dt=0.1), {"method": "rk4"}, "already discrete"),
        (system(dt=0.1), {"dt": 0.2}, "already discrete"),
        (system(dt=None), {}, "no timebase"),
        (system(lambda t, x, u, p: x * np.cos(t), dt=1), {}, "line .*depends on the time"),
        (system(lambda t, x, u, p: x if t < 100 else -x, dt=1), {}, "line .*branches"),
        (system(output=lambda t, x, u, p: x + u, dt=1), {}, "output function .*depends on the input"),
        (system(output=lambda t, x, u, p: x, outputs=1, dt=1), {}, "states 1 outputs, but it gives 2"),
        (system(outputs=2) * control.tf(1, [1, 1]), {"dt": 0.1}, "interconnected"),
    ],
)
def test_bad_python_control_systems(given, options, message):
    with pytest.raises(lc.InputError, match=message):
        lc.Plant.from_control(given, **options)
