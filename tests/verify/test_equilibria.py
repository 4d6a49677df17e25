"""Each verdict is about the right point, and says what is wrong where there is none."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers.support import assert_converges, jacobian, network, pendulum

import loopcert as lc

ACTIVATIONS = ["tanh", "sigmoid", "relu", "leaky_relu(0.1)", "saturation"]


def planted(seed, radius):
    """clip(net(x) - net(p)) on a plant that rests at p, where the loop has about this spectral radius."""
    rng = np.random.default_rng(seed)
    n, activation = int(rng.integers(1, 4)), ACTIVATIONS[seed % len(ACTIVATIONS)]
    sizes = [n, *rng.integers(8, 12, rng.integers(1, 3))]
    scale = 0.3 if activation == "saturation" else 1.0
    hidden = [
        lc.Layer(scale * rng.standard_normal((b, a)) / a**0.5, scale * rng.uniform(-0.3, 1, b), activation)
        for a, b in zip(sizes, sizes[1:], strict=False)
    ]
    outputs = lc.Network(hidden).step(np.vstack([np.zeros(n), 1e-7 * np.eye(n)]), np.zeros((n + 1, 0)))[0]
    A, B = 1.1 * np.eye(n) + 0.05 * rng.standard_normal((n, n)), np.eye(n) + 0.2 * rng.standard_normal((n, n))
    closed = radius * np.linalg.qr(rng.standard_normal((n, n)))[0]
    last = np.linalg.solve(B, closed - A) @ np.linalg.pinv((outputs[1:] - outputs[0]).T / 1e-7)
    network = lc.Network([*hidden, lc.Layer(last, -last @ outputs[0])])
    return lc.Loop(lc.Plant(A, B), network, 1.0 if seed % 3 else None)


@pytest.mark.parametrize("seed", range(30))
def test_cancelling_biases_leave_the_verdict_at_the_origin(seed):
    stable = lc.certify(planted(seed, 0.8), objective="feasible")
    assert stable.verdict == "certified"
    assert not stable.equilibrium.any()
    assert "to the origin" in stable.reason
    assert_converges(stable.certificate)
    for other in stable.other_equilibria:
        np.testing.assert_allclose(lc.simulate(stable.loop, other, 1).x[1], other, rtol=1e-8, atol=1e-10)
    unstable = lc.certify(planted(seed, 1.05), objective="feasible")
    assert unstable.verdict == "unstable"
    assert "at the origin" in unstable.reason


def bistable(bias):
    """x⁺ = x/2 + tanh(x) + bias rests near ±1.915, and unstably near -2·bias."""
    return lc.LureLoop([[0.5]], [[1.0]], [[1.0]], state_bias=bias)


@pytest.mark.parametrize("bias", [0.05, -0.05, 1e-4])
def test_of_several_the_one_is_taken_at_which_the_loop_settles(bias):
    loop = bistable(bias)
    result = lc.certify(loop, objective="feasible")
    assert result.certified
    np.testing.assert_allclose(result.equilibrium, lc.simulate(loop, [0.0], 500).x[-1], rtol=1e-9)
    assert f"{result.equilibrium[0]:.4g}" in result.reason
    saddle, far = (x[0] for x in result.other_equilibria)
    assert saddle == pytest.approx(-2 * bias, rel=0.02)
    assert far == pytest.approx(lc.simulate(loop, [-3 * np.sign(bias)], 500).x[-1, 0])
    assert f"{far:.4g}" in result.reason


@pytest.mark.parametrize("bias", [0.0, 0.05])
@pytest.mark.parametrize("option", [{"equilibrium": -2}, {"cover": [-2.1, -1.7]}, {"state_box": [-3, -1]}])
def test_a_guess_or_a_box_says_which_is_meant(bias, option):
    result = lc.certify(bistable(bias), **option)
    assert result.certified
    assert result.equilibrium == pytest.approx(lc.simulate(bistable(bias), [-2.0], 500).x[-1])


def test_an_unstable_point_is_judged_when_it_is_the_one_meant():
    assert lc.certify(bistable(0.05), equilibrium=0).verdict == "unstable"
    at_origin = lc.certify(bistable(0.0))
    assert at_origin.verdict == "unstable"
    assert sorted(x[0] for x in at_origin.other_equilibria) == pytest.approx([-1.915008, 1.915008])
    with pytest.raises(lc.InputError, match="equilibrium"):
        lc.certify(bistable(0.0), equilibrium=[1, 2])


def test_the_gate_does_not_move_to_another_equilibrium_when_its_own_is_lost():
    def loop(gain):
        return lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network([lc.Layer([[1.0]], 0, "tanh"), lc.Layer([[gain]], 1e-3)]))

    gate = lc.Gate(loop(0.1))
    assert gate.propose(loop(1.0), shorten=False).step == 0
    assert abs(gate.certificate.center[0]) < 0.01


def cart(C, B, bias=0.0, A=((1.0, 0.1), (0.0, 0.9))):
    plant = lc.Plant(A, B, C, state_names=["position", "speed"])
    return lc.Loop(plant, lc.Network([lc.Layer([[1.0]], bias, "tanh"), lc.Layer([[-0.5]])]))


@pytest.mark.parametrize(
    ("loop", "words"),
    [
        (cart([[0, 1]], [[0], [1]]), ["line of equilibria", "along position", "does not see"]),
        (cart([[0, 1]], [[0], [1]], 0.2), ["drifts along position", "does not see"]),
        (cart([[1, 1]], [[0], [1]], 0.2, [[1, 0], [0, 0.9]]), ["line of equilibria", "on position is uncontrolled"]),
        (cart([[0, 1]], [[0], [1]], 0.0, [[-1, 0], [0, 0.9]]), ["spectral radius 1", "on position is uncontrolled"]),
        (cart([[0, 1]], [[0], [1]], 0.0, [[1.1, 0], [0, 0.9]]), ["modulus 1.1", "on position is uncontrolled"]),
        (lc.LureLoop([[1.0]], [[-0.1]], [[1.0]], state_bias=0.3), ["drifts along x[0], by 0.2 a step"]),
    ],
)
def test_the_reason_says_what_is_really_wrong(loop, words):
    result = lc.certify(loop)
    assert not result.certified
    assert [word for word in words if word not in result.reason] == [], result.reason


def test_on_a_kink_there_is_no_linearisation():
    """The middle slope gives 0.35, but x > 0 grows by 1.3 a step; the second loop swings and grows on no ray."""
    ray = lc.certify(lc.LureLoop([[-0.6]], [[1.9]], [[1.0]], None, "relu"))
    turn = 1.3 * np.array([[0.8, -0.6], [0.6, 0.8]])
    spiral = lc.LureLoop(turn, -0.4 * turn, np.eye(2), None, "relu")
    damped = lc.certify(lc.LureLoop(turn, -0.62 * turn, np.eye(2), None, "relu"))
    assert damped.certified and damped.spectral_radius is None
    assert ray.verdict == "unstable"
    for result in (ray, lc.certify(spiral)):
        assert not result.certified
        assert result.spectral_radius is None
        assert "kink" in result.reason
        assert "is stable" not in result.reason
        assert "spectral radius" not in result.reason


def test_a_margin_below_rounding_is_named():
    result = lc.certify(lc.LureLoop([[1.5 - 1e-8, 3], [0, 0.2]], [[-0.5], [0]], [[1, 0]]))
    assert result.certified or "below what rounding" in result.reason


@pytest.mark.parametrize("objective", ["volume", "feasible"])
@pytest.mark.parametrize("bias", [0.3, 0.8])
def test_a_certificate_from_a_memory_of_zero_is_preferred(bias, objective):
    layers = [lc.Layer([[2.2, 0.9]], bias, "tanh", R=[[0.3]]), lc.Layer([[-1.0]])]
    rest = np.zeros((1, 1))
    for _ in range(100):
        rest = np.tanh(0.3 * rest + bias)
    loop = replace(pendulum(), controller=lc.Network([layers[0], lc.Layer([[-2.0]], 2 * rest[0])]))
    result = lc.certify(loop, objective=objective)
    assert not result.certificate.memory.any()
    assert_converges(result.certificate)


def test_a_certificate_that_needs_another_start_says_so():
    """From a memory of zero the first input throws the plant out of the reach of its limit."""
    layers = [lc.Layer([[0.0], [1.0]], [1.0, 0.0], "tanh", R=[[0.9, 0], [0, 0]]), lc.Layer([[1.0, 0.0], [0.0, 1.0]])]
    rest = 0.0
    for _ in range(200):
        rest = np.tanh(0.9 * rest + 1)
    layers[1] = lc.Layer([[50.0, -0.8]], -50 * rest)
    loop = lc.Loop(lc.Plant([[1.3]], [[1.0]]), lc.Network(layers))
    result = lc.certify(loop, equilibrium=0)
    assert abs(lc.simulate(loop, [0.0], 50).x[-1, 0]) > 100
    assert "a start at zero is not covered" in result.reason
    assert_converges(result.certificate)


@pytest.mark.parametrize("gains", [[0.0, 1, 1, 1], [0.0, 0.0, 1, 0.0]])
def test_a_mode_is_an_eigenvector_of_the_whole_loop(gains):
    chain = nx.path_graph(4, nx.DiGraph)
    loop = network(chain, gain=np.array(gains), coupling=2.0)
    result = lc.certify(loop)
    vector = result.mode.vector / np.linalg.norm(result.mode.vector)
    np.testing.assert_allclose(jacobian(loop) @ vector, result.mode.eigenvalue * vector, atol=1e-6)
    assert result.nodes[0] == 3


def test_of_equal_unstable_nodes_in_a_chain_the_last_has_the_eigenvector():
    loop = lc.LureLoop(1.2 * np.eye(5) + np.eye(5, k=-1), -0.1 * np.eye(5), np.eye(5), nodes=5)
    assert abs(lc.certify(loop).mode.vector).round(9).tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize("engine", ["auto", "riccati", "network", "sdp"])
@pytest.mark.parametrize("activation", ["relu", "slope_restricted(0, 1)"])
def test_a_state_box_holds_the_region_of_a_scale_free_loop(activation, engine):
    grnn = lc.GRNN([[0, 1], [1, 0]], [[0.1]], [[1.0]], [[0.1]], [[-0.3]], activation)
    result = lc.certify(lc.Loop(lc.Plant(0.5 * np.eye(2), np.eye(2)), grnn), state_box=[0.5, 2], engine=engine)
    reach = [result.region.project([k]).radii[0] for k in range(2)]
    assert 0.98 < max(np.divide(reach, [0.5, 2])) <= 1
    assert_converges(result.certificate)
