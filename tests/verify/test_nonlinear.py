"""Nonlinear plants through the whole product. The truth is the plant's own NumPy function, run directly."""

from functools import cache

import networkx as nx
import numpy as np
import pytest
from helpers.support import cli

import loopcert as lc
from loopcert.systems import shift_operator

TERMS = [
    lambda a, b: np.sin(a),
    lambda a, b: np.cos(a) * b,
    lambda a, b: np.tan(0.5 * np.tanh(a)),
    lambda a, b: np.arctan(a * b),
    lambda a, b: np.exp(0.5 * a),
    lambda a, b: np.log(2 + np.sin(a) + b**2),
    lambda a, b: np.sqrt(9 + a),
    lambda a, b: a / (1 + b**2),
    lambda a, b: a**3,
]


def spectral_radius(step, x):
    """By complex steps, which are exact to rounding."""
    return abs(np.linalg.eigvals([step(point).imag / 1e-20 for point in x + 1e-20j * np.eye(len(x))])).max()


def random_loop(seed, radius):
    """A loop, its step and its equilibrium, at which it has this spectral radius. Odd seeds rest off the origin."""
    rng, n, m = np.random.default_rng(seed), 1 + seed // 2 % 4, 1 + seed % 3 // 2
    W1, b1, W2 = rng.standard_normal((3, n)), rng.standard_normal(3) * (seed % 2), rng.standard_normal((m, 3))
    linear, mixing, out = (rng.standard_normal(shape) for shape in ((n, n + m), (3, 2, n + m), (n, 3)))
    terms, rest = rng.choice(TERMS, 3, replace=False), rng.uniform(-1, 1, n) * (seed % 2)

    def control(x):
        return W2 @ np.tanh(W1 @ x + b1)

    def raw(x, u):
        v = np.concatenate([x, u])
        return linear @ v + out @ np.array([term(*(0.5 * M @ v)) for term, M in zip(terms, mixing, strict=True)])

    scale, at_rest = radius / spectral_radius(lambda x: raw(x, control(x)), rest), raw(rest, control(rest))

    def plant(x, u):
        return rest + scale * (raw(x, u) - at_rest)

    network = lc.Network([lc.Layer(W1, b1, "tanh"), lc.Layer(W2)])
    return lc.Loop(lc.Plant.from_function(plant, n, m), network), lambda x: plant(x, control(x)), rest


def assert_true_of(step, result, steps=30):
    """From the boundary the state keeps to the proved bounds, and the loop rests at every point that is named."""
    assert result.verdict == "certified", result.reason
    certificate = result.certificate
    rays = np.random.default_rng(0).standard_normal((12, len(certificate.center)))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    for x in certificate.center + rays @ np.linalg.inv(np.linalg.cholesky(certificate.matrix)):
        for t in range(1, steps):
            x = step(x)
            offset, bound = x - certificate.center, certificate.rate**t + 1e-9
            assert np.linalg.norm(offset) <= certificate.outer_radius * bound
            assert certificate.multipliers.taps is not None or offset @ certificate.P @ offset <= bound**2
    for x in (certificate.center, *result.other_equilibria):
        assert step(x) == pytest.approx(x, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_a_stable_linearisation_is_certified_and_nothing_escapes(seed):
    radius = (0.5, 0.9, 0.999)[seed % 3]
    loop, step, rest = random_loop(seed, radius)
    result = lc.certify(loop, equilibrium=rest, objective="feasible")
    assert_true_of(step, result)
    assert result.equilibrium == pytest.approx(rest, abs=1e-9)
    assert result.spectral_radius == pytest.approx(radius)


@pytest.mark.parametrize("seed", range(8))
def test_an_unstable_linearisation_is_never_certified(seed):
    radius = (1.0001, 1.01, 1.5)[seed % 3]
    loop, step, rest = random_loop(seed, radius)
    result = lc.certify(loop, equilibrium=rest)
    assert result.verdict == "unstable" and result.certificate is None
    assert abs(result.mode.eigenvalue) == pytest.approx(radius)
    vector = result.mode.vector
    image = (step(rest + 1e-20j * vector.real).imag + 1j * step(rest + 1e-20j * vector.imag).imag) / 1e-20
    assert image == pytest.approx(result.mode.eigenvalue * vector, abs=1e-7)


def swing(x, u):
    """A pendulum that is pushed sideways."""
    return np.array([x[1], 9.81 * np.sin(x[0]) - 0.5 * x[1] + 8 * u[0] * np.cos(x[0])])


def pendulum(gain=1.0, bias=0.0, **timing):
    plant = lc.Plant.from_function(swing, ["theta", "omega"], ["u"], **({"dt": 0.05, "method": "euler"} | timing))
    return lc.Loop(plant, lc.Network([lc.Layer([[2.4, 0.8]], [bias], "tanh"), lc.Layer([[-gain]])]))


def push(x, gain=1.0, bias=0.0):
    return [-gain * np.tanh(2.4 * x[0] + 0.8 * x[1] + bias)]


def pendulum_step(x, **weights):
    return x + 0.05 * swing(x, push(x, **weights))


@cache
def largest():
    return lc.certify(pendulum(), engine="riccati")


def test_the_largest_region_is_true_and_is_the_nonlinear_plant_s():
    assert_true_of(pendulum_step, largest())
    assert largest().region.contains([0.4, 0.0])
    assert largest().other_equilibria and not any(map(largest().region.contains, largest().other_equilibria))


@pytest.mark.parametrize(
    "options",
    [
        {"bound": 0.2, "objective": "trace", "multiplier": "sector"},
        {"bound": 0.2, "propagation": "linear"},
        {"state_box": [0.1, 0.3]},
        {"cover": [0.02, 0.05], "engine": "riccati", "time_limit": 60},
        {"rate": 0.95},
        {"multiplier": "zames-falb"},
        {"multiplier": lc.ZamesFalb(2, "all"), "bound": 0.2},
        {"engine": "interior"},
        {"engine": "sdp"},
        {"solver": "scs", "bound": 0.1},
    ],
    ids=str,
)
def test_each_option_gives_a_true_certificate(options):
    result = lc.certify(pendulum(), **({"objective": "feasible"} | options))
    assert_true_of(pendulum_step, result)
    assert result.certificate.rate <= options.get("rate", 1)
    assert result.region.contains(options.get("cover", [0, 0]))
    assert (abs(result.region.boundary(50)) <= options.get("state_box", np.inf)).all()
    assert (result.certificate.multipliers.taps is None) == (options.get("multiplier", "sector") == "sector")


def test_a_warm_start_follows_an_equilibrium_off_the_origin():
    nearby = lc.certify(pendulum(), objective="feasible").certificate
    result = lc.certify(pendulum(bias=0.05), objective="feasible", warm_start=nearby)
    assert_true_of(lambda x: pendulum_step(x, bias=0.05), result)
    assert result.equilibrium[0] < -0.02 and "from the origin" in result.reason


def test_bounded_terms_can_give_a_global_certificate():
    plant = lc.Plant.from_function(lambda x, u: 0.3 * np.cos(x) + 0.2 * abs(x - 1) + u, 1, 1)
    result = lc.certify(lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.1]]])))
    x = np.array([-1e6, 3.0, 1e9])
    for _ in range(100):
        x = 0.3 * np.cos(x) + 0.2 * abs(x - 1) - 0.1 * np.tanh(x)
    assert result.region.is_global and x == pytest.approx(result.equilibrium[0])


@pytest.mark.parametrize("options", [{"engine": "riccati"}, {"bound": 1.5}, {"state_box": 1.5}], ids=str)
def test_no_region_reaches_past_the_domain(options):
    """Wherever the plant has a value, the state converges."""
    plant = lc.Plant.from_function(lambda x, u: 0.5 * x + 1e-6 * np.log(1 + x) + u, 1, 1)
    result = lc.certify(lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.1]]])), **options)
    assert 0.9 < result.region.radii[0] < 1 if "engine" in options else result.verdict == "undecided"


@pytest.mark.parametrize(("method", "substeps", "words"), [("euler", 2, "Euler map"), ("rk4", 1, "RK4 map")])
def test_the_verdict_is_about_the_map_and_says_so(method, substeps, words):
    def step(x):
        u, h = push(x), 0.05 / substeps
        for _ in range(substeps):
            k1 = swing(x, u)
            k2 = swing(x + h / 2 * k1, u)
            k3 = swing(x + h / 2 * k2, u)
            x = x + h * (k1 if method == "euler" else (k1 + 2 * k2 + 2 * k3 + swing(x + h * k3, u)) / 6)
        return x

    loop = pendulum(method=method, substeps=substeps)
    result, unstable = lc.certify(loop, objective="feasible"), lc.certify(pendulum(-1.0, method=method))
    assert_true_of(step, result, steps=8)
    assert result.spectral_radius == pytest.approx(spectral_radius(step, np.zeros(2)))
    assert lc.simulate(loop, [2.0, -3.0], 2).x[2] == pytest.approx(step(step(np.array([2.0, -3.0]))), abs=1e-12)
    assert unstable.verdict == "unstable"
    for text in (result.reason, unstable.reason, lc.check(result.certificate).reason, " ".join(result.assumptions)):
        assert f"{words} of period 0.05" in text and "continuous flow" in text


def test_a_stable_flow_whose_euler_map_is_unstable_is_not_certified():
    assert lc.certify(pendulum(dt=0.5)).verdict == "unstable"


@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_a_reactor_in_physical_units(method):
    """Its rate is 7.2e10 times an exponential of about 1e-11. Rounding must be judged on each signal's own scale."""

    def reactor(x, u):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return np.array([1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (300 + u[0] - x[1])])

    cooling = lc.Network([lc.Layer([[0, 0.1]], [-35.0], "tanh"), lc.Layer([[-120.0]])])
    loop = lc.Loop(lc.Plant.from_function(reactor, 2, 1, dt=0.02, method=method), cooling)
    result = lc.certify(loop, equilibrium=[0.5, 350], objective="feasible")
    assert_true_of(lambda x: lc.simulate(loop, x, 1).x[1], result, steps=3)
    assert reactor(result.equilibrium, [-120 * np.tanh(0.1 * result.equilibrium[1] - 35)]) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("term", [np.tanh, np.arctan, lambda x: x / (1 + abs(x))])
def test_a_drift_that_is_lost_in_rounding_far_out_is_no_equilibrium(term):
    plant = lc.Plant.from_function(lambda x, u: x + 0.1 + 0.02 * term(x) + u, 1, 1)
    result = lc.certify(lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.01]]])))
    assert result.equilibrium is None and "drifts" in result.reason


def test_tightness_finds_a_state_that_truly_fails():
    found = lc.tightness(largest())
    x = found.state
    for _ in range(1000):
        x = pendulum_step(x)
    assert 0.5 < found.ratio < 1 and np.linalg.norm(x) > 0.1


def test_the_gate_lets_only_certified_weights_through():
    gate = lc.Gate(pendulum())
    assert gate.propose(pendulum(1.1)).step == 1
    decision = gate.propose(pendulum(-1.0))
    gain = -decision.loop.controller.layers[1].W[0, 0]
    assert 0 < decision.step < 1 and lc.check(decision.certificate, gate.in_force)
    assert spectral_radius(lambda x: pendulum_step(x, gain=gain), np.zeros(2)) < decision.certificate.rate
    with pytest.raises(lc.InputError, match="its equations"):
        gate.propose(pendulum(dt=0.04))
    assert gate.change(pendulum(dt=0.5)).verdict == "unstable" and gate.in_force is None
    assert lc.Gate(pendulum(), level="live").propose(pendulum(), state=[0.1, 0.0], steps=5).step == 1


def test_the_monitor_sees_the_state_leave():
    monitor, x = lc.Monitor(largest().certificate), 0.999 * largest().region.boundary(1)[0]
    for t in range(20):
        assert monitor.observe(x) == (t < 10)
        x = pendulum_step(x) + (t == 9) * np.array([2.0, 0.0])
    assert monitor.exits == [10]


def oscillators(gain=0.7):
    """Four nodes on a ring, coupled by sines, under a GRNN."""
    plant = lc.Plant.from_function(lambda x, u: 1.05 * np.sin(x) + 0.04 * np.sin(np.roll(x, 1) - x) + u, 4, 4)
    return lc.Loop(plant, lc.GRNN(shift_operator(nx.cycle_graph(4)), [[0.1]], [[1.0]], [[0.1]], [[-gain]]))


def test_a_nonlinear_network_takes_the_network_engine_and_a_live_gate():
    result = lc.certify(oscillators(), engine="network", objective="feasible")
    x, z, S = result.region.boundary(20), 0.0, oscillators().controller.S
    for _ in range(50):
        z = np.tanh(0.1 * z + x + 0.1 * x @ S.T)
        x = 1.05 * np.sin(x) + 0.04 * np.sin(np.roll(x, 1, axis=1) - x) - 0.7 * z
    assert abs(x).max() < 1e-9
    gate = lc.Gate(oscillators(), level="live")
    assert gate.propose(oscillators(0.75), state=np.full(8, 0.01), steps=20).step == 1
    # The sines and tanh are bounded, so even this state is back within a step, and is followed into the ellipsoid.
    assert gate.propose(oscillators(0.8), state=np.full(8, 1e4), steps=20, shorten=False).step == 1
    assert abs(lc.simulate(oscillators(0.8), np.full(4, 1e4), 50, memory=np.full(4, 1e4)).x[-1]).max() < 1e-9


def test_a_grnn_on_a_nonlinear_plant_takes_a_zames_falb_term():
    result = lc.certify(oscillators(), multiplier=lc.ZamesFalb(1), objective="feasible")
    assert result.certificate.multipliers.order == 1 and lc.check(result.certificate)


def test_the_report_of_an_unstable_loop_simulates_about_its_equilibrium(tmp_path):
    """About the origin, the tank's equation has no value."""
    tank = lc.Plant.from_function(lambda x, u: 2 - np.sqrt(x) + u, 1, 1, dt=0.1, method="euler")
    result = lc.certify(
        lc.Loop(tank, lc.Network([lc.Layer([[1.0]], [-4.0], "tanh"), lc.Layer([[0.5]])])), equilibrium=4
    )
    assert lc.report(result, tmp_path / "page.html") == "unstable"
    page = (tmp_path / "page.html").read_text()
    assert "Cost, centralised LQR" in page and ">inf" not in page and "step is short enough" in page


PLANT = """
states = ["theta", "omega"]
inputs = ["u"]
dt = 0.05
method = "euler"

[derivative]
theta = "omega"
omega = "9.81 * sin(theta) - 0.5 * omega + 8 * u * cos(theta)"
"""


@pytest.mark.slow
def test_the_command_line_certifies_checks_and_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant, saved = tmp_path / "plant.toml", tmp_path / "cert.json"
    plant.write_text(PLANT)
    np.savez("net.npz", W1=[[2.4, 0.8]], W2=[[1.0]], activation=["tanh", "linear"])
    parts = ["--plant", plant, "--controller", "net.npz", "--feedback", "negative"]
    done = cli("certify", *parts, "--objective", "feasible", "--out", saved)
    assert done.returncode == 0 and "Euler map" in " ".join(done.stdout.split())

    plant.unlink()  # The certificate holds the equations.
    done = cli("check", saved)
    assert done.returncode == 0 and "Euler map" in " ".join(done.stdout.split())
    x = np.array([1.0, -2.0])
    assert lc.simulate(lc.load_certificate(saved).loop, x, 1).x[1] == pytest.approx(pendulum_step(x))
    assert lc.report(saved, "page.html", margins=False) == "certified"
    page = (tmp_path / "page.html").read_text()
    assert "Euler map of period 0.05" in page and "centralised LQR" in page

    saved.write_text(saved.read_text().replace("9.81 * sin", "29.81 * sin"))
    assert not lc.check(lc.load_certificate(saved))
