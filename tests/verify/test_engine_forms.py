"""Each engine's own form of the inequality is the theorem's LMI, in other coordinates.

The identities are algebraic, so they are tested on P and multipliers that certify nothing. The changes of coordinates
are written out here from the Lur'e matrices, without the engines' help.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers.support import pendulum, random_grnn
from scipy.linalg import block_diag

import loopcert as lc
from loopcert import verify
from loopcert.certificates import Multipliers
from loopcert.systems.matrices import dense
from loopcert.verify.engines.candidate import Objective
from loopcert.verify.engines.conic import sdp
from loopcert.verify.engines.conic.program import Program
from loopcert.verify.engines.dense import descent, riccati
from loopcert.verify.engines.dense.barrier import Barrier, Point
from loopcert.verify.engines.dense.box_rules import GivenBoxes, RelaxedBoxes, SampledBoxes
from loopcert.verify.engines.interface import Problem
from loopcert.verify.engines.network.layout import Layout, Scaled
from loopcert.verify.instability import nominal_slopes
from loopcert.verify.options import Options
from loopcert.verify.theorem.bounds import from_radii
from loopcert.verify.theorem.centred_loop import CentredLoop

RATE = 0.97


def shuffled_lure():
    """Six states, four of them the plant's, on two nodes. Its nine neurons are out of order, and links skip a layer."""
    rng, depth = np.random.default_rng(0), np.array([2, 0, 1, 0, 2, 1, 0, 1, 0])
    A, B, C, D = (0.15 * rng.standard_normal(shape) for shape in ((6, 6), (6, 9), (9, 6), (9, 9)))
    functions = ["tanh", "tanh", "leaky_relu(0.2)"] * 3
    return lc.LureLoop(A, B, C, D * (depth[:, None] > depth), functions, plant_states=4, nodes=2)


def with_products():
    """A pendulum whose input gain and damping depend on its state. A bias moves it off the origin."""

    def step(x, u):
        gravity, damping = 0.5 * np.sin(x[0]), 0.95 + 0.1 * x[0] * x[1]
        return [x[0] + 0.05 * x[1], gravity + damping * x[1] + 0.4 * np.cos(x[0]) * u[0]]

    return lc.Loop(lc.Plant.from_function(step, 2, 1), pendulum(biased=True).controller)


def wide_relu():
    """So many neurons that descent leaves out those that are linear on their boxes."""
    return pendulum("relu", biased=True, widths=(110, 7))


LOOPS = {
    "grnn": lambda: random_grnn(0, 0.5, nodes=5),
    "limited grnn": lambda: replace(random_grnn(1, 0.5, nodes=5), input_limit=0.2),
    "biased layers": lambda: pendulum(biased=True, widths=(5, 4, 3)),
    "shuffled": shuffled_lure,
    "products": with_products,
}
each_loop = pytest.mark.parametrize("name", LOOPS)


def on_random_boxes(name):
    rng, local = np.random.default_rng(1), CentredLoop.of(LOOPS[name]())
    return rng, local, from_radii(local, rng.uniform(0.25, 0.4, local.lure.neurons))


def random_root(rng, *shape):
    """Well conditioned, and neither symmetric nor triangular."""
    return np.eye(shape[-1]) + 0.3 * rng.standard_normal((*shape, shape[-1])) / np.sqrt(shape[-1])


def half_width(sector):
    return (sector[1] - sector[0]) / 2


def centring(lure, sector):
    """The map from (s, w) to (s, z), for z = (middle of the sector)·h + w."""
    gain, (q, n) = np.diag(sector.mean(axis=0)), lure.C.shape
    z = np.linalg.solve(np.eye(q) - gain @ dense(lure.D), np.hstack([gain @ dense(lure.C), np.eye(q)]))
    return np.vstack([np.eye(n, n + q), z])


def sector_lmi(loop, sector, P, mu):
    return verify.lmi(verify.augmented_system(loop, sector), P, verify.multiplier_matrix(Multipliers(mu)), RATE)


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10 * abs(expected).max())


def assert_is_the_scaled_lmi(G, loop, sector, R, u, columns=slice(None)):
    """ρ² (Gᵀ G - I) is the LMI for P = Rᵀ R and μ = ρ² exp(2u) / (2 spread), over (R s, exp(u) w / √spread)."""
    spread = half_width(sector)
    M = sector_lmi(loop, sector, R.T @ R, RATE**2 * np.exp(2 * u) / (2 * spread))
    T = (centring(loop.lure(), sector) @ block_diag(np.linalg.inv(R), np.diag(np.sqrt(spread) / np.exp(u))))[:, columns]
    assert_same(RATE**2 * (G.T @ G - np.eye(len(G))), T.T @ M @ T)


@each_loop
def test_the_channels_are_the_lmi(name):
    """With ρ² ν² = 2 μ spread², the bounded-real form is the LMI over (s, w / spread), divided by ρ²."""
    rng, local, boxes = on_random_boxes(name)
    n, spread = local.lure.states, half_width(boxes.sector)
    R, mu = random_root(rng, n), rng.uniform(0.5, 2, len(spread))
    P, channels = R.T @ R, riccati.Channels.of(local, boxes.sector, RATE)
    system = np.block([[channels.A, channels.B], [channels.C, channels.D]])
    storage = block_diag(P, np.diag(2 * mu * spread**2 / RATE**2))
    T = centring(local.lure, boxes.sector) * np.append(np.ones(n), spread)
    assert_same(
        RATE**2 * (system.T @ storage @ system - storage), T.T @ sector_lmi(local.loop, boxes.sector, P, mu) @ T
    )


@pytest.mark.parametrize(
    ("name", "rule"), [*product(LOOPS, ["given", "relaxed"]), ("biased layers", "sampled"), ("products", "sampled")]
)
def test_the_matrix_of_the_descent_is_the_lmi(name, rule):
    rng, local, boxes = on_random_boxes(name)
    rule = {"given": GivenBoxes(local, boxes), "relaxed": RelaxedBoxes(local), "sampled": SampledBoxes(local)}[rule]
    n, q = local.lure.states, local.lure.neurons
    point = Point(5 * random_root(rng, n), rng.standard_normal(q))
    landscape, inverse = Barrier(local, Objective("volume", RATE), point.R, rule), np.linalg.inv(point.R)
    fit = rule.fit(inverse)
    G, columns = landscape.scaled_loop(point, inverse, fit), np.append(np.arange(n), n + fit.bent)
    assert sorted(fit.bent) == list(range(q))
    assert_is_the_scaled_lmi(G, local.loop, fit.sector, point.R, point.u, columns)


@each_loop
def test_the_operator_of_the_network_engine_is_the_lmi(name):
    rng, local, boxes = on_random_boxes(name)
    layout, n, q = Layout(local.lure), local.lure.states, local.lure.neurons
    R, u = random_root(rng, layout.nodes, layout.size), rng.standard_normal(q)
    operator = Scaled(layout, R, np.linalg.inv(R), u, boxes.sector, RATE)
    G = operator.forward(np.eye(n + q))[0]
    by_node = np.eye(n)[layout.order]
    assert_is_the_scaled_lmi(G, local.loop, boxes.sector, block_diag(*R) @ by_node, u)
    assert_same(dense(layout.to_loop_order(R)), by_node.T @ block_diag(*R) @ by_node)
    assert_same(operator.backward(np.eye(n + q))[0], G.T)
    assert operator.norm(np.ones(n + q), 1e-10)[0] == pytest.approx(np.linalg.norm(G, 2))


@each_loop
@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(
    "family", [None, lc.ZamesFalb(0, "all"), lc.ZamesFalb(1, odd=False), lc.ZamesFalb(2, "layer", "causal")]
)
def test_the_gap_of_the_program_is_the_lmi(name, family, plain):
    """For the P and multipliers of the candidate that it hands back, and over (ξ, z) = T (its own unknowns)."""
    rng, local, boxes = on_random_boxes(name)
    program = Program.of(Problem(local, Options(), Objective("volume", RATE), 0.0, boxes, family), plain=plain)
    size, q = len(program.root), local.lure.neurons
    R, theta = random_root(rng, size), rng.uniform(0.5, 2, len(program.theta_scale))
    found = program.candidate(R.T @ R, theta, "interior", "kronecker")
    if family is None:
        system = verify.augmented_system(local.loop, boxes.sector)
    else:
        system = verify.augmented_system(local.loop, boxes.sector, found.slope, family.order, at_origin=local.at_origin)
    M = verify.lmi(system, found.P, verify.multiplier_matrix(found.multipliers), RATE)
    T = np.vstack([program.signals[:size], program.signals[size + q :]])
    assert_same(program.root @ T[:size], np.eye(size, size + q))
    assert np.linalg.matrix_rank(T[size:, size:] / np.linalg.norm(T[size:, size:], axis=0)) == q
    assert_same(-program.gap(R.T @ R, theta), T.T @ M @ T)
    Q = (sdp._multiplier_basis(program) @ theta).reshape(len(program.output_norms), -1)
    assert_same(verify.lmi(program.system, R.T @ R, Q, RATE), T.T @ M @ T)


def feasible_start(local):
    covariance = riccati.linear_ellipsoid(local, nominal_slopes(local), RATE)
    return riccati.solve_searched(local, Objective("volume", RATE), covariance)


@pytest.mark.parametrize("make", [*LOOPS.values(), wide_relu], ids=[*LOOPS, "wide relu"])
def test_the_candidates_of_the_riccati_engine_satisfy_the_lmi(make):
    """This covers the way back from ν and u to μ, also for the neurons that descent leaves out."""
    local = CentredLoop.of(make())
    start = feasible_start(local)
    for found in (start, next(descent.centred(local, start, 5))):
        sector, mu = found.boxes.sector, found.multipliers.mu
        T = centring(local.lure, sector) / np.sqrt(np.append(found.P.diagonal(), mu))
        assert np.linalg.eigvalsh(T.T @ sector_lmi(local.loop, sector, found.P, mu) @ T)[-1] < 0


def assert_gradient(landscape, point):
    """Against central differences, along symmetric X and along u apart, so that neither hides the other."""
    rng, n, q = np.random.default_rng(2), len(point.R), len(point.u)
    gradient, found, expected = landscape(point)[1], [], []
    for _ in range(4):
        X, u = rng.standard_normal((n, n)), rng.standard_normal(q)
        steps = 1e-6 * np.array([np.append(X + X.T, np.zeros(q)), np.append(np.zeros(n * n), u)])
        found.append(steps @ gradient)
        expected.append([(landscape(point.moved(step))[0] - landscape(point.moved(-step))[0]) / 2 for step in steps])
    # The engine takes each sector's derivative as a one-sided difference, which is good to about 1e-4.
    error = np.linalg.norm(np.subtract(found, expected), axis=0) / np.linalg.norm(expected, axis=0)
    assert error.max() < 1e-3


def landscape_and_point(loop, rule, objective):
    """A few steps into the descent, where the sectors are wide enough to pull on the gradient."""
    local = CentredLoop.of(loop)
    start = next(descent.centred(local, feasible_start(local), 20))
    balance = riccati.balance_of(start.multipliers.mu, start.boxes.sector) / RATE**2
    point = Point(np.linalg.cholesky(start.P).T, np.log(balance) / 2).shrunk(1.1)
    first = start.boxes.bounds[1, local.lure.layers[0]]
    rules = {
        "given": GivenBoxes(local, start.boxes),
        "relaxed": RelaxedBoxes(local),
        "first layer given": RelaxedBoxes(local, 0.95 * first),
        "sampled": SampledBoxes(local),
    }
    return Barrier(local, objective, point.R, rules[rule], barrier=0.7), point


@pytest.mark.parametrize("rule", ["given", "relaxed", "first layer given"])
@pytest.mark.parametrize("make", [*LOOPS.values(), wide_relu], ids=[*LOOPS, "wide relu"])
def test_the_gradient_of_the_descent(make, rule):
    assert_gradient(*landscape_and_point(make(), rule, Objective("volume", RATE)))


@pytest.mark.parametrize("make", [LOOPS["biased layers"], with_products, wide_relu])
def test_the_gradient_of_the_descent_on_sampled_boxes(make):
    assert_gradient(*landscape_and_point(make(), "sampled", Objective("volume", RATE)))


def test_the_gradient_of_a_weighted_trace_with_a_memory_that_rests_off_zero():
    loop = replace(shuffled_lure(), state_bias=np.linspace(0.05, 0.3, 6), activation="tanh")
    objective = Objective("trace", RATE, weights=np.array([1.0, 2, 3, 4]), memory_weight=3.0)
    assert_gradient(*landscape_and_point(loop, "relaxed", objective))


@pytest.mark.parametrize("rule", ["given", "relaxed"])
def test_the_gradient_on_the_way_to_a_feasible_point(rule):
    landscape, point = landscape_and_point(with_products(), rule, Objective("volume", RATE))
    assert_gradient(replace(landscape, level=1.2), point)
