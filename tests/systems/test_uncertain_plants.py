"""The ways to give a plant uncertain parameters, against the same plants written out by hand."""

from functools import partial

import control
import numpy as np
import pytest
from helpers.support import PENDULUM, assert_same_step, euler, ring
from scipy import sparse

import loopcert as lc


def linear(A, B):
    return lambda x, u: A @ x + B @ u


def scattered(rng, *shape):
    return rng.standard_normal(shape) * (rng.random(shape) < 0.6)


@pytest.mark.parametrize("states", [3, 130])
def test_each_value_of_the_parameters_gives_its_matrices(states):
    rng = np.random.default_rng(states)
    A, B, C = np.eye(states), scattered(rng, states, 2), rng.standard_normal((2, states))
    A[0] = rng.standard_normal(states)
    column = np.outer(rng.standard_normal(states), np.eye(states)[1])
    spring = np.outer(np.eye(states)[0] - np.eye(states)[2], rng.standard_normal(states))
    plant = lc.Plant(A, B, C).uncertain(
        {"x0": (-1, 2), "u1": (0, 1), "_sum0": 0.5},
        A={"x0": column, "u1": sparse.csr_array(spring)},
        B={"_sum0": B[::-1]},
        varying=["u1"],
    )
    assert plant.circuit().neurons == 2
    assert (plant.constants, plant.equations.varying) == ({"x0": (-1, 2)}, ("u1",))
    member = plant.with_parameters({"x0": -0.7, "u1": 0.9})
    assert_same_step(member, linear(A - 0.7 * column + 0.9 * spring, B + 0.5 * B[::-1]))
    np.testing.assert_allclose(member.measure(A), A @ C.T, atol=1e-12)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_corners_are_copied_exactly_and_their_means_lie_between(count):
    rng = np.random.default_rng(count)
    shared = rng.standard_normal((4, 4))
    corners = [
        lc.Plant(shared + scattered(rng, 4, 4), scattered(rng, 4, 2), scattered(rng, 3, 4)) for _ in range(count)
    ]
    plant = lc.Plant.from_corners(corners)
    first = plant.with_parameters(dict.fromkeys(plant.ranges, 0.0))
    assert (first.step(np.eye(4), np.zeros((4, 2))) == corners[0].A.T).all()
    for shares in (*np.tri(count, count - 1, -1), rng.random(count - 1)):
        weights = -np.diff(np.cumprod([1, *shares, 0]))
        A, B, C = (np.tensordot(weights, [getattr(corner, name) for corner in corners], 1) for name in "ABC")
        member = plant.with_parameters(dict(zip(plant.ranges, shares, strict=True)))
        assert_same_step(member, linear(A, B))
        np.testing.assert_allclose(member.measure(np.eye(4)), C.T, atol=1e-12)


def test_labels_are_kept(tmp_path):
    labels = {"nodes": 2, "dt": 0.1, "node_names": ["left", "right"], "notes": ("Sampled.",)}
    given = lc.Plant(np.eye(2), np.eye(2), state_names=["cart position", "v"], **labels)
    for plant in (given.uncertain({"k": (0, 1)}, A={"k": np.eye(2)}), lc.Plant.from_corners([given, given])):
        assert (plant.nodes, plant.dt, plant.node_names) == (2, 0.1, ("left", "right"))
        assert (plant.state_names, plant.notes[0]) == (("cart_position", "v"), "Sampled.")
    odd = lc.Plant(np.eye(2), np.eye(2), state_names=["x[0]", "k"]).uncertain({"k": 1}, A={"k": np.eye(2)})
    assert odd.state_names == ("x0", "x1")
    assert "x0, x1" in odd.notes[0]


def test_a_network_is_certified_up_to_where_a_member_is_unstable(tmp_path):
    loop = ring(3)

    def up_to(most):
        return lc.Loop(loop.plant.uncertain({"k": (0, most)}, A={"k": loop.plant.A}), loop.controller)

    lc.certify(up_to(0.05), objective="feasible").certificate.save(tmp_path / "proof.json")
    assert lc.check(lc.load_certificate(tmp_path / "proof.json"), up_to(0.05))
    assert lc.certify(up_to(1.0)).verdict == "unstable"


def test_corners_that_are_stable_one_by_one_but_not_when_switched():
    A = np.array([[0.1, 1.5], [0, 0.1]])
    corners = [lc.Plant(matrix, [[0], [1]]) for matrix in (A, A.T)]
    assert max(abs(np.linalg.eigvals(A @ A.T))) > 1 > max(abs(np.linalg.eigvals((A + A.T) / 2)))
    idle = lc.Network.mlp([[[0.01, 0]], [[1.0]]])
    assert lc.certify(lc.Loop(lc.Plant.from_corners(corners), idle), objective="feasible")
    assert not lc.certify(lc.Loop(lc.Plant.from_corners(corners, varying=True), idle), objective="feasible")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PENDULUM.uncertain({"k": (0, 1)}), "k has no matrix"),
        (lambda: PENDULUM.uncertain({}, A={"k": np.eye(2)}), "no value or range"),
        (lambda: PENDULUM.uncertain({"k": (0, 1)}, B={"k": np.eye(2)}), r"B\['k'\] must be a matrix of shape \(2, 1\)"),
        (lambda: PENDULUM.uncertain({"k": (0, 1)}, A=np.eye(2)), "A must be a dictionary"),
        (lambda: PENDULUM.uncertain({"k": (1, 0)}, A={"k": np.eye(2)}), "low ≤ high"),
        (lambda: PENDULUM.uncertain({"a b": 1}, A={"a b": np.eye(2)}), "has the name"),
        (lambda: PENDULUM.uncertain({"k": 1}, A={"k": np.eye(2)}, varying=["k"]), "varying names k"),
        (lambda: lc.Plant(np.ones((80, 80)), np.ones((80, 1))).uncertain({}), "5,000 entries"),
        (lambda: lc.Plant.from_corners([PENDULUM]), "2 to 64"),
        (lambda: lc.Plant.from_corners([np.eye(2)] * 2), "list of linear plants"),
        (lambda: lc.Plant.from_corners([PENDULUM] * 2, varying=["k"]), "true or false"),
        (lambda: lc.Plant.from_corners([PENDULUM, lc.Plant(np.eye(2), np.eye(2))]), "Corner 2 differs .* inputs"),
        (lambda: lc.Plant.from_function(swing, 2, 1, parameters={"m": 1, "mass": 1}), "no keyword argument mass"),
        (lambda: lc.Plant.from_function(swing, 2, 1, parameters=[1]), "parameters must be a table"),
        (lambda: lc.Plant.from_function(swing, 2, 1, parameters={"m": (-1, 2)}), "no finite value"),
        (lambda: lc.Plant.from_function(lambda x, u, m: x if m else u, 1, 1, parameters={"m": 1}), "branches.*A param"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(lc.InputError, match=message):
        build()


def test_a_function_is_compared_with_its_trace_at_the_ends_of_the_ranges():
    def two_faced(x, u, m):
        return x + u * (0.0 if type(m) is float and m > 1.9 else m)

    with pytest.raises(lc.InputError, match="other values on numbers"):
        lc.Plant.from_function(two_faced, 1, 1, parameters={"m": (1, 2)})


def swing(x, u, m, length=2.0, order=1):
    return np.array([x[1], sum(9.81 / length * np.sin(x[0]) for _ in range(order)) + u[0] / (m * length**2)])


def test_a_function_gets_the_parameters_that_it_takes():
    given = {"m": (0.06, 0.26), "length": 0.5, "scale": (1, 2)}
    plant = lc.Plant.from_function(
        swing, 2, 1, dt=0.1, method="euler", outputs=lambda x, scale: scale * x, parameters=given, varying=["scale"]
    )
    assert (dict(plant.equations.parameters), plant.constants) == (given, {"m": (0.06, 0.26)})
    member = plant.with_parameters({"m": 0.1, "length": 0.7, "scale": 1.25})
    assert_same_step(member, euler(partial(swing, m=0.1, length=0.7), 0.1))
    assert member.measure([1, 2]).tolist() == [1.25, 2.5]


@pytest.mark.parametrize(
    ("update", "names"),
    [
        (lambda t, x, u, p: swing(x, u, p["m"], p["length"]), ["m", "length"]),
        (lambda t, x, u, p: swing(x, u, p["m"], p["length"], p["order"]), ["m"]),
        (lambda t, x, u, p: swing(x, u, p["m"] if p["m"] > 0 else 1, p["length"]), []),
    ],
)
def test_the_numbers_of_a_python_control_system_get_their_names(update, names):
    given = {"m": 0.15, "length": 3, "order": 1, "unused": 1.0, "a label": "text"}
    plant = lc.Plant.from_control(control.nlsys(update, states=2, inputs=1, params=given, dt=1))
    assert list(plant.equations.parameters) == names
    changed = dict.fromkeys(names, 0.4)
    assert_same_step(plant.with_parameters(changed), lambda x, u: update(0, x, u, given | changed))
