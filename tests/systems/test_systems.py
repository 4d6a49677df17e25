from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers.support import PENDULUM, mesh, pendulum, radius, random_grnn
from scipy import sparse

import loopcert as lc
from loopcert.systems import shift_operator


def stacked_rnn():
    draw = np.random.default_rng(1).standard_normal
    layers = [
        lc.Layer(draw((3, 1)), draw(3), "relu", 0.3 * draw((3, 3))),
        lc.Layer(draw((2, 3)), draw(2), "linear", 0.3 * draw((2, 2))),
        lc.Layer(draw((4, 2)), draw(4), "sigmoid", 0.3 * draw((4, 4))),
        lc.Layer(draw((1, 4)), draw(1)),
    ]
    return lc.Loop(replace(PENDULUM, C=[[1, 0.5]]), lc.Network(layers).scaled(2, 0.1, -0.5, 0.2), [[-1], [0.3]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: random_grnn(0),
        lambda: replace(random_grnn(1, activation="leaky_relu(0.2)"), input_limit=0.1),
        lambda: mesh(10),
        lambda: pendulum("sigmoid", biased=True, limit=0.5),
        stacked_rnn,
    ],
)
def test_lure_form_has_the_controllers_own_dynamics(make):
    loop = make()
    x0 = np.random.default_rng(0).standard_normal((5, loop.plant_states))
    own, lure = lc.simulate(loop, x0, 8), lc.simulate(loop.lure(), x0, 8)
    np.testing.assert_allclose(lure.x, own.x, atol=1e-10)
    np.testing.assert_allclose(lure.memory, own.memory, atol=1e-10)


def test_grnn_follows_the_papers_node_equations():
    grnn, draw = random_grnn(2).controller, np.random.default_rng(0).standard_normal
    X, Z = draw((3, 2)), draw((3, 3))
    u, z = grnn.step(X.reshape(1, -1), Z.reshape(1, -1))
    for i in range(3):
        heard = sum(grnn.S[i, j] * X[j] for j in range(3))
        z_i = np.tanh(Z[i] @ grnn.theta1[i] + X[i] @ grnn.theta2[i] + heard @ grnn.theta3[i])
        np.testing.assert_allclose(z[0, 3 * i : 3 * i + 3], z_i)
        np.testing.assert_allclose(u[0, i], z_i @ grnn.theta4[i])


def test_an_edge_points_at_the_node_that_hears():
    graph = nx.DiGraph([("a", "b"), ("a", "c"), ("b", "c")])
    assert shift_operator(graph, "laplacian").toarray().tolist() == [[0, 0, 0], [-1, 1, 0], [-1, -1, 2]]
    plant = lc.Plant.from_graph(graph, [[0.5]], [[1]], [[2]])
    assert plant.A.toarray().tolist() == [[0.5, 0, 0], [2, 0.5, 0], [2, 2, 0.5]]
    assert plant.node_names == ("a", "b", "c")


def test_python_control_plants_keep_their_timebase():
    import control

    A, B = [[0, 1], [0, 0]], [[0], [1]]
    plant = lc.Plant.from_control(control.ss(A, B, np.eye(2), 0), dt=0.1)
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), [[1, 0.1, 0.005], [0, 1, 0.1]])
    for dt, message in ((0, "continuous"), (None, "no timebase")):
        with pytest.raises(lc.InputError, match=message):
            lc.Plant.from_control(control.ss(A, B, np.eye(2), 0, dt=dt))


def test_the_benchmark_is_controllable_and_can_start_stable():
    loop = lc.paper_benchmark(4, seed=3, stable=True)
    A, B = loop.plant.A, loop.plant.B
    assert np.linalg.matrix_rank(np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(8)])) == 8
    assert np.linalg.norm(A, 2) == pytest.approx(0.995)
    assert radius(loop) < 1


def test_noise_has_the_stated_standard_deviation():
    loop = lc.LureLoop([[0.0]], [[0.0]], [[1.0]])
    assert lc.simulate(loop, np.zeros((4000, 1)), 2, noise=0.3, seed=0).x[1:].std() == pytest.approx(0.3, rel=0.03)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lc.Plant([[1, 2]], [[1]]), "A must be square"),
        (lambda: lc.Plant([[1]], [[1], [2]]), r"B must be .*\(1, any\), got shape \(2, 1\)"),
        (lambda: lc.Plant(sparse.csr_array([[np.nan]]), [[1]]), "A has NaN"),
        (lambda: lc.Plant([[1j]], [[1]]), "A has complex"),
        (lambda: lc.LureLoop([[0.5]], [[1]], [[1]], [[0.1]]), "D has a cycle"),
        (lambda: lc.Loop(PENDULUM, lc.Network.mlp([np.ones((1, 3))])), "W1 has 3 columns"),
        (lambda: lc.Activation("mish"), "Unknown activation"),
    ],
)
def test_bad_arrays_are_named(make, message):
    with pytest.raises(lc.InputError, match=message):
        make()
