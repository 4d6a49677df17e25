"""Loops for the tests, and truths computed without the code under test."""

import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np

import loopcert as lc
from loopcert.certificates.checker import center_error
from loopcert.certificates.checker.proof import Refused
from loopcert.certificates.checker.rules.switching import reserve_after
from loopcert.certificates.statements.answers import answers
from loopcert.systems import shift_operator
from loopcert.systems.simulation import advance

ROOT = Path(__file__).parents[2]


def jacobian(loop, at=None):
    """Of one step of the controller's own equations, by central differences."""
    x, size = loop.plant_states, loop.lure().states
    at = np.zeros(size) if at is None else at
    ends = []
    for s in (at + 1e-6 * np.eye(size), at - 1e-6 * np.eye(size)):
        following, _, memory = advance(loop, s[:, :x], s[:, x:])
        ends.append(np.hstack([following, memory]))
    return (ends[0] - ends[1]).T / 2e-6


def radius(loop):
    return abs(np.linalg.eigvals(jacobian(loop))).max()


def random_grnn(seed, target=0.8, nodes=3, sizes=(2, 1, 3), activation="tanh"):
    """A random directed loop, with A, Θ1 and Θ4 scaled until the linearised loop has the `target` radius."""
    rng, (n, m, p) = np.random.default_rng(seed), sizes
    links = (rng.random((nodes, nodes)) < 0.5) | np.eye(nodes, dtype=bool)
    A, B = (np.kron(links, np.ones((n, k))) * rng.standard_normal((nodes * n, nodes * k)) for k in (n, m))
    S = links * rng.standard_normal(links.shape)
    thetas = [rng.standard_normal((nodes, *shape)) for shape in ((p, p), (n, p), (n, p), (p, m))]

    def scaled(k):
        return lc.Loop(lc.Plant(k * A, B), lc.GRNN(S, k * thetas[0], thetas[1], thetas[2], k * thetas[3], activation))

    return scaled(target / radius(scaled(1.0)))


def network(graph, seed=0, gain=1.0, coupling=0.1):
    """Unstable rotations on a graph, each damped by its own node's neurons."""
    rng, S = np.random.default_rng(seed), shift_operator(graph)
    N = S.shape[0]
    angle = rng.uniform(0, 1, N)
    A = 1.05 * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
    plant = lc.Plant.from_graph(S, A, np.eye(2), coupling * np.eye(2))
    small = 0.03 * rng.standard_normal((2, N, 2, 2))
    theta4 = -0.6 * np.reshape(gain, (-1, 1, 1)) * A.swapaxes(1, 2)
    return lc.Loop(plant, lc.GRNN(S, small[0], np.tile(np.eye(2), (N, 1, 1)), small[1], theta4))


def ring(nodes=4, **options):
    return network(nx.cycle_graph(nodes), **options)


def mesh(side, **options):
    return network(nx.grid_2d_graph(side, side), **options)


PENDULUM = lc.Plant([[1, 0.05], [0.5, 0.95]], [[0], [0.4]])


def pendulum(activation="tanh", biased=False, limit=None, widths=(4, 3), seed=0):
    """A network of these `widths` whose derivative at the origin is a stabilising gain."""
    rng, sizes = np.random.default_rng(seed), (2, *widths)
    weights = [0.7 * rng.standard_normal(shape) for shape in zip(sizes[1:], sizes, strict=False)]
    biases = [rng.uniform(0.2, 0.6, len(W)) * biased for W in weights]
    hidden = lc.Network([lc.Layer(W, b, activation) for W, b in zip(weights, biases, strict=True)])
    outputs = hidden.step(np.vstack([np.zeros(2), 1e-7 * np.eye(2)]), np.zeros((3, 0)))[0]
    last = np.array([[-2.2, -0.9]]) @ np.linalg.pinv((outputs[1:] - outputs[0]).T / 1e-7)
    offset = (0.01 - last @ outputs[0]) * biased
    return lc.Loop(PENDULUM, lc.Network([*hidden.layers, lc.Layer(last, offset)]), limit)


def assert_converges(certificate, starts=None, steps=400):
    """From the boundary, by the controller's own equations, and no slower than the certificate says."""
    region = lc.Region.of(certificate)
    if starts is None:
        far = 100 * np.random.default_rng(0).standard_normal((40, len(region.center)))
        starts = far if region.is_global else region.boundary(40)
    x = lc.simulate(certificate.loop, starts, steps, memory=certificate.memory).x
    distance = np.linalg.norm(x - region.center, axis=2)
    assert distance[-1].max() < 1e-3 * distance[0].max()
    if not region.is_global and region.level(starts).max() < 1 + 1e-9:
        assert (
            distance.max(axis=1) <= certificate.outer_radius * certificate.rate ** np.arange(steps + 1) + 1e-9
        ).all()


def euler(derivative, dt, substeps=1):
    def step(x, u):
        for _ in range(substeps):
            x = x + dt / substeps * derivative(x, u)
        return x

    return step


def rk4(derivative, dt, substeps=1):
    def slope(x, u):
        h = dt / substeps
        k1 = derivative(x, u)
        k2 = derivative(x + h * k1 / 2, u)
        k3 = derivative(x + h * k2 / 2, u)
        return (k1 + 2 * k2 + 2 * k3 + derivative(x + h * k3, u)) / 6

    return euler(slope, dt, substeps)


def assert_same_step(plant, step):
    """At random points, against a function of one x and one u."""
    rng = np.random.default_rng(1)
    xs, us = rng.uniform(-2, 2, (20, plant.states)), rng.uniform(-2, 2, (20, plant.inputs))
    expected = [np.ravel(step(x.copy(), u.copy())) for x, u in zip(xs, us, strict=True)]
    np.testing.assert_allclose(plant.step(xs, us), expected, rtol=1e-11, atol=1e-12)


def cli(*arguments, **options):
    command = [sys.executable, "-m", "loopcert", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def answers_of(certificate):
    """What its report says, by question."""
    return dict(answers(certificate, center_error(certificate)))


def refuse_switch(*arguments, **options):
    """Why the checker refuses this switch, or None."""
    try:
        reserve_after(*arguments, **options)
    except Refused as finding:
        return str(finding)
    return None
