"""Certified uncertain loops under the worst that they allow, simulated without the code under test."""

import math
import random
import re
from dataclasses import replace
from functools import cache
from itertools import product

import mpmath
import numpy as np
import pytest
from helpers.support import ring
from helpers.uncertain_loops import (
    certified,
    control,
    corners,
    equilibrium,
    intervals,
    members,
    pendulum,
    plant,
    step,
    varying_names,
)
from mpmath import mpf
from scipy import io, signal

import loopcert as lc
from loopcert.certificates.checker import center_error
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.rules.noise import COMPOUND, COMPOUND_ERROR, FUNCTION_ERROR, noise_level
from loopcert.files import fingerprint
from loopcert.systems.equations.ranges import Range, folded

KINDS = {
    "constants": {"parameters": {"a": (0.2, 0.8), "m": (2.2, 2.8)}, "gain": (0.95, 1.4)},
    "switching": {"parameters": {"a": (0.35, 0.65)}, "varying": ["a"], "gain": (0.9, 1.1), "gain_varies": True},
    "delays": {"delay": 1, "gain": (0.95, 1.05)},
    "measurement": {"measurement": [0.003, 0.01]},
    "moving equilibria": {"parameters": {"m": (2.4, 2.6), "c": (-0.002, 0.003)}, "bias": 0.1},
    "switching off zero": {
        "parameters": {"c": (-0.002, 0.004)},
        "varying": ["c"],
        "bias": 0.1,
        "gain": (0.98, 1.02),
        "gain_varies": True,
    },
    "all together": {"parameters": {"a": (0.48, 0.52)}, "bias": 0.1, "delay": 1, "measurement": 1e-3},
}
ROUNDING = 1e-9


def starts(certificate, part, count=24):
    x = lc.Region.of(certificate).boundary(count)
    return np.hstack([x, np.tile(part.memory, (count, 1))])


def root_v(part, offsets):
    return np.sqrt(np.einsum("...i,ij,...j->...", offsets, part.P, offsets))


def noise_of(part):
    """What the stated residual allows the noise to add to √V in a step."""
    return (part.residual or 0.0) * (1 - part.rate) / part.outer_radius


def worst_step(loop, part, case, rest, s, push):
    """Of all extreme choices of what may change in a step, the one that raises V most; then the worst disturbance."""
    moves = corners({name: intervals(loop)[name] for name in varying_names(loop)})
    errors = set(product(*((-bound, bound) for bound in np.broadcast_to(loop.uncertainty.measurement or 0.0, 2))))
    choices = np.array([step(loop, s, case | move, np.array(error)) for move in moves for error in errors])
    s = choices[root_v(part, choices - rest).argmax(axis=0), np.arange(len(s))]
    uphill = ((s - rest) @ part.P)[:, :2]
    s[:, :2] += push * uphill / (np.linalg.norm(uphill, axis=1, keepdims=True) + 1e-300)
    return s


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_escapes_and_every_figure_holds(kind, seed):
    loop = pendulum(seed=seed, **KINDS[kind])
    result = certified(loop, objective="volume" if seed and kind in ("switching", "measurement") else "feasible")
    certificate, residual = result.certificate, result.certificate.residual or 0.0
    assert {part.loop.uncertainty.delay[1] for part in certificate.parts()} == {0, loop.uncertainty.delay[1]}
    assert ("converges" in result.reason) == (not residual)
    spread, stated = center_error(certificate), re.search(r"within (\S+) of x = \((.*?)\)", result.reason)
    for part, case, rest in members(certificate):
        assert (abs(rest[:2] - certificate.center) <= spread + ROUNDING).all()
        assert not stated or math.dist(rest[:2], map(float, stated[2].split(","))) <= float(stated[1])
        s = np.tile(starts(certificate, part), (2, 1))
        push = np.repeat([0.0, certificate.disturbance], len(s) // 2)[:, None]
        for time in range(1, 61):
            before, s = root_v(part, s - rest), worst_step(loop, part, case, rest, s, push)
            allowed = part.rate * before + noise_of(part) + push[:, 0] / part.inner_radius
            assert (root_v(part, s - rest) <= np.minimum(allowed, 1) + ROUNDING).all()
            bound = (
                certificate.outer_radius * certificate.rate**time + residual + certificate.ultimate_gain * push[:, 0]
            )
            assert (np.linalg.norm((s - rest)[:, :2], axis=1) <= bound + ROUNDING).all()


def test_the_residual_of_a_scalar_loop_is_at_least_the_exact_one():
    """x → 0.3 x - 0.2 e + δ x + c ends at most 0.2 e + c over 1 - 0.3 - δ from zero, and gets there."""
    scalar = plant(["p * x + u + c"], parameters={"p": (0.4, 0.6), "c": (-0.01, 0.01)}, varying=["p", "c"])
    loop = lc.Loop(scalar, lc.Network.mlp([[[-0.2]]])).uncertain(measurement=0.1)
    assert 0.03 / 0.6 <= certified(loop, rate=0.41).certificate.residual < 1.05 * 0.03 / 0.6


def test_the_residual_counts_the_noise_that_passes_through_dynamics():
    """With Δ = 1/2, x → 0.2 x - 0.3 e."""
    loop = lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network.mlp([[[-0.2]]])).uncertain(measurement=0.1, unmodelled=0.5)
    assert certified(loop, rate=0.42).certificate.residual >= 0.03 / 0.8


@pytest.mark.parametrize(
    ("parameters", "uncertainty"),
    [({"a": (0.2, 1.1)}, {}), ({}, {"gain": (0.45, 1.0)}), ({}, {"delay": 4}), ({}, {"unmodelled": 0.55})],
)
def test_a_loop_with_one_unstable_member_is_not_certified(parameters, uncertainty):
    loop, delay = pendulum(parameters, **uncertainty), uncertainty.get("delay", 0)
    table = intervals(loop) | {"gain": (loop.uncertainty.gain[0] - loop.uncertainty.unmodelled,)}
    slopes = [step(loop, 1e-7 * np.eye(2 + delay), case) / 1e-7 for case in corners(table)]
    assert abs(np.linalg.eigvals(slopes)).max() > 1
    assert not lc.certify(loop, objective="feasible")


def test_constants_that_are_each_stable_are_not_certified_to_switch():
    """Each plant shrinks by 0.6 a step or faster, but p = 0 and p = 1 in turn grow by 1.2 a step."""
    following = ["1.2 * p * v + u", "1.2 * (1 - p) * x"]

    def loop(varying):
        switched = plant(following, ("x", "v"), parameters={"p": (0.0, 1.0)}, varying=varying)
        return lc.Loop(switched, lc.Network.mlp([np.zeros((1, 2))]))

    assert lc.certify(loop([]), objective="feasible")
    assert not lc.certify(loop(["p"]), objective="feasible")


class Resonance:
    """For each sample a filter of its own, whose gain on the circle |z| = rate peaks at `gain`."""

    def __init__(self, gain, rate, count):
        angles, signs = np.linspace(0.02, 1.5, count), np.resize([1, -1], count)
        self.feedback = np.column_stack([1.9 * np.cos(angles) * rate, np.full(count, -((0.95 * rate) ** 2))])
        circle = rate * np.exp(1j * np.linspace(0, np.pi, 4000))
        peaks = [abs(1 / np.polyval([*-taps[::-1], 1], 1 / circle)).max() for taps in self.feedback]
        self.scale, self.past = 0.999 * signs * gain / peaks, np.zeros((count, 2))

    def __call__(self, h):
        z = self.scale * h + (self.feedback * self.past).sum(axis=1)
        self.past = np.column_stack([z, self.past[:, 0]])
        return z


class Hoarder:
    """Gives nothing for a while, and then all that its gain allows, at once."""

    def __init__(self, gain, rate, count):
        self.gain, self.rate, self.saved, self.time = gain, rate, np.zeros(count), 0
        self.periods, self.signs = 1 + np.arange(count) // 2 % 12, np.resize([1, -1], count)

    def __call__(self, h):
        self.time, self.saved = self.time + 1, self.rate**2 * self.saved + (self.gain * h) ** 2
        z = np.where(self.time % self.periods, 0.0, self.signs * np.sqrt(self.saved))
        self.saved = np.where(z == 0, self.saved, 0.0)
        return z


@cache
def with_dynamics(is_noisy):
    keys = {"bias": 0.1, "measurement": 2e-3, "delay": 1, "unmodelled": 0.05} if is_noisy else {"unmodelled": 0.3}
    return certified(pendulum(**keys), objective="feasible" if is_noisy else "volume")


@pytest.mark.parametrize("kind", [Resonance, Hoarder])
@pytest.mark.parametrize("is_noisy", [False, True])
def test_unmodelled_dynamics_of_the_stated_gain_keep_the_rate(kind, is_noisy):
    result = with_dynamics(is_noisy)
    loop, certificate, rng = result.loop, result.certificate, np.random.default_rng(0)
    stated_rate = float(re.search(r"Δ\((\S+) z\)", " ".join(result.assumptions))[1])
    for part, case, rest in members(certificate):
        assert stated_rate <= part.rate
        s, at_rest = np.repeat(starts(certificate, part, 20), 24, axis=0), control(loop, rest[None, :2])
        dynamics, inputs = kind(loop.uncertainty.unmodelled, stated_rate, len(s)), []
        errors = np.array(loop.uncertainty.measurement or 0.0) * rng.choice([-1, 1], (len(s), 2))

        def added(u, dynamics=dynamics, at_rest=at_rest, inputs=inputs):
            z = dynamics(u - at_rest)
            inputs.append(u - at_rest + z)
            return z

        for time in range(1, 101):
            s = step(loop, s, case, errors, added)
            allowed = part.rate**time + noise_of(part) * (1 - part.rate**time) / (1 - part.rate)
            assert root_v(part, s - rest).max() <= allowed + ROUNDING
        assert is_noisy or abs(np.array(inputs) / 4).max() <= part.bounds[1, -1]  # The actuator's is the last neuron.


def test_without_noise_dynamics_that_never_fade_still_converge():
    certificate = with_dynamics(False).certificate
    ((part, case, _),) = members(certificate)
    for kind in (Resonance, Hoarder):
        s = np.repeat(starts(certificate, part, 10), 24, axis=0)
        dynamics = kind(certificate.loop.uncertainty.unmodelled, 1.0, len(s))
        for _ in range(400):
            s = step(certificate.loop, s, case, dynamics=dynamics)
            assert root_v(part, s).max() <= 1
        assert abs(s).max() < 1e-3


def test_a_resonance_has_the_gain_that_it_is_given():
    dynamics = Resonance(0.3, 1.0, 3)
    response = np.array([dynamics(np.full(3, float(time == 0))) for time in range(600)])
    assert [abs(signal.freqz(column, worN=8192)[1]).max() for column in response.T] == pytest.approx([0.3] * 3, 2e-3)


IN_FLOAT32 = {
    "tanh": np.tanh,
    "sigmoid": lambda h: 1 / (1 + np.exp(-h)),
    "softplus": lambda h: np.logaddexp(0, h),
    "silu": lambda h: h / (1 + np.exp(-h)),
    "elu": lambda h: np.where(h > 0, h, np.exp(np.minimum(h, 0)) - 1),
    "linear": lambda h: h,
}


def assert_as_accurate_as_assumed(name, function):
    h = np.random.default_rng(0).uniform(-1, 1, 20_000).astype(np.float32) * np.float32([[1e-3], [6], [30]])
    z, truth = function(h), lc.Activation(name)(h.astype(float))
    allowed = COMPOUND_ERROR if name in COMPOUND else FUNCTION_ERROR
    assert z.dtype == np.float32 and (abs(z - truth) <= allowed / 3 * (1 + abs(truth))).all(), name


@pytest.mark.parametrize("name", IN_FLOAT32)
def test_numpy_s_float32_functions_are_as_accurate_as_assumed(name):
    assert_as_accurate_as_assumed(name, IN_FLOAT32[name])


@pytest.mark.needs("torch")
def test_pytorch_s_float32_functions_are_as_accurate_as_assumed():
    import torch

    for name in ("tanh", "sigmoid", "elu", "softplus", "silu", "gelu"):
        function = getattr(torch.nn.functional, name)
        assert_as_accurate_as_assumed(name, lambda h, function=function: function(torch.tensor(h)).numpy())


def test_the_bound_allows_for_the_worst_gelu_that_it_states():
    controller = lc.Network([lc.Layer([[1e-3]], activation="gelu"), lc.Layer([[1.0]])])
    result = certified(lc.Loop(lc.Plant([[0.5]], [[1.0]]), controller).uncertain(float32=True), bound=1e-3, rate=0.51)
    assert "gelu to 1e-05" in " ".join(result.assumptions)
    assert 1e-5 / 0.5 < result.certificate.residual < 1.1e-5 / 0.49


def network_step(network, y, memory, kind):
    """Its first layer is recurrent. Sums run one term at a time, which is the least accurate order."""
    z = y.astype(kind)
    for layer in network.layers:
        W = layer.W if layer.R is None else np.hstack([layer.W, layer.R])
        terms = (z if layer.R is None else np.hstack([z, memory.astype(kind)]))[:, None] * W.astype(kind)
        z = IN_FLOAT32[layer.activation.name](np.cumsum(terms, axis=2)[..., -1] + layer.b.astype(kind))
        memory = memory if layer.R is None else z
        assert z.dtype == kind
    return z.astype(float), memory.astype(float)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(IN_FLOAT32)))
def test_a_real_float32_controller_stays_within_the_bound(seed, name):
    """For odd seeds the loop rests far from zero, where converting y loses the most."""
    rng, far = np.random.default_rng(seed), np.array([300.3, 0.0]) * (seed % 2)
    W, R = rng.standard_normal((6, 2)), 0.05 * rng.standard_normal((6, 6))
    layers = [
        lc.Layer(W, rng.standard_normal(6) - W @ far, name, R),
        lc.Layer(0.04 * rng.standard_normal((2, 6)), far / 2),
    ]
    loop = lc.Loop(lc.Plant(0.5 * np.eye(2), np.eye(2)), lc.Network(layers)).uncertain(float32=True)
    certificate = certified(loop, equilibrium=far).certificate
    rest, level = certificate.equilibrium[:8], noise_level(Proof(certificate))

    def following(s, kind):
        u, memory = network_step(loop.controller, s[:, :2], s[:, 2:], kind)
        return np.hstack([0.5 * s[:, :2] + u, memory])

    s, largest = starts(certificate, certificate, 200), 0.0
    for _ in range(60):
        exact, s = following(s, np.float64), following(s, np.float32)
        largest = max(largest, root_v(certificate, s - exact).max())
        assert root_v(certificate, s - rest).max() <= 1
    assert 0 < largest <= level <= noise_of(certificate)
    assert 0 < np.linalg.norm((s - rest)[:, :2], axis=1).max() <= certificate.residual


def test_a_real_float32_grnn_ends_within_the_residual():
    loop = ring(3).uncertain(float32=True)
    certificate = certified(loop).certificate
    S, (theta1, theta2, theta3, theta4) = loop.grnn.S, (theta.astype(np.float32) for theta in loop.grnn.node_weights)
    S, x, z = (S @ np.eye(3)).astype(np.float32), lc.Region.of(certificate).boundary(50), np.zeros((3, 50, 2), "f4")
    level = noise_level(Proof(certificate))
    for _ in range(100):
        exact = loop.lure().step(np.hstack([x, z.swapaxes(0, 1).reshape(50, 6)]))
        y = x.astype(np.float32).reshape(50, 3, 2).swapaxes(0, 1)
        z = np.tanh(z @ theta1 + y @ theta2 + np.tensordot(S, y, 1) @ theta3)
        x = loop.plant.step(x, (z @ theta4).swapaxes(0, 1).reshape(50, 6).astype(float))
        assert root_v(certificate, np.hstack([x, z.swapaxes(0, 1).reshape(50, 6)]) - exact).max() <= level
    assert z.dtype == np.float32 and np.linalg.norm(x, axis=1).max() <= certificate.residual


@pytest.mark.parametrize("keys", [{}, {"bias": 0.1, "measurement": 1e-3}])
def test_a_basin_holds_for_every_constant(keys):
    loop, rng = pendulum({"a": (0.45, 0.55)}, **keys), np.random.default_rng(0)
    result = certified(loop, within=[0.9, 1.3])
    basin, residual = result.basin, result.certificate.residual or 0.0
    assert basin.share == 1 and basin.steps > 0 and ("proved to converge" in result.reason) == (not residual)
    for a in np.linspace(0.45, 0.55, 9):
        case = corners(intervals(loop))[0] | {"a": a}
        s = np.vstack([list(product(*basin.box.T)), rng.uniform(*basin.box, (100, 2))])
        errors = keys.get("measurement", 0.0) * rng.choice([-1, 1], s.shape)
        for _ in range(150):
            s = step(loop, s, case, errors)
            assert ((basin.envelope[0] <= s) & (s <= basin.envelope[1])).all()
        assert np.linalg.norm(s - equilibrium(loop, case, 0), axis=1).max() <= residual + 1e-6


def test_a_basin_leaves_out_what_one_constant_loses():
    """x → p x² + x / 2 converges exactly where -1 / p < x < 1 / (2 p)."""
    loop = lc.Loop(plant(["p * x**2 + u"], parameters={"p": (0.5, 1.0)}), lc.Network.mlp([[[0.5]]]))
    assert certified(loop, within=[[-0.9], [0.45]]).basin.share == 1
    wider = lc.certify(loop, within=[[-1.2], [0.6]], objective="feasible", time_limit=1.0).basin
    assert wider is None or not wider.contains([[-1.001], [0.501]]).any()


TRUTHS = {
    "Add": lambda a, b: a + b,
    "Sub": lambda a, b: a - b,
    "Mult": lambda a, b: a * b,
    "Div": lambda a, b: a / b,
    "Pow": lambda a, b: a**b,
    "USub": lambda a: -a,
    "abs": lambda a: abs(a),
    "min": lambda a, b: min(a, b),
    "max": lambda a, b: max(a, b),
    "clip": lambda a, low, high: min(max(a, low), high),
    **{
        name: lambda a, *, name=name: getattr(mpmath, name)(a)
        for name in ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt")
    },
}


@pytest.mark.parametrize("name", TRUTHS)
def test_a_folded_range_holds_every_value_or_is_refused(name):
    """The ends, zero and the multiples of π/2 are the extreme points. Small multiples of 2⁻⁵³ are hard to round."""
    rng, held = random.Random(0), 0

    def interval():
        scale = rng.choice([1.0, 1.0, 2.0**-53, 10 ** rng.uniform(-20, 20)])
        low = scale * rng.choice([rng.randint(-6, 6), rng.uniform(-4, 4)])
        return Range(low, low + scale * rng.choice([0.0, 1e-9, 0.3, 5.0]))

    def points(part):
        quarter = mpmath.ceil(part.low / (mpmath.pi / 2))
        special = (part.low, part.high, 0, *((quarter + k) * mpmath.pi / 2 for k in range(4)))
        return [mpf(point) for point in special if part.low <= point <= part.high]

    with mpmath.workprec(300):
        for _ in range(150):
            parts = [interval() for _ in range(TRUTHS[name].__code__.co_argcount)]
            try:
                result = folded("here", name, parts)
            except lc.InputError:
                continue
            held += 1
            assert all(result.low <= TRUTHS[name](*point) <= result.high for point in product(*map(points, parts)))
    assert held > 40


@pytest.mark.parametrize(
    "text", ["tan(p)", "1 / (p - 1.5)", "(p - 1)**-2", "log(p - 1)", "(1.5 - p)**0.5", "x / (p - 2)"]
)
def test_a_range_that_meets_a_pole_or_leaves_a_domain_is_refused(text):
    with pytest.raises(lc.InputError, match="no finite value"):
        plant([f"{text} + u"], parameters={"p": (1.0, 2.0)})


@pytest.mark.parametrize("text", ["p * x - q * x", "(p - q) * x", "(exp(p) - exp(q)) * x", "x / q - x / p"])
def test_two_parameters_with_equal_ranges_are_two(text):
    loop = lc.Loop(plant([f"{text} + u"], parameters={"p": (0.5, 1.5), "q": (0.5, 1.5)}), lc.Network.mlp([[[0.1]]]))
    assert lc.certify(loop, objective="feasible").verdict == "unstable"


def test_every_uncertainty_is_in_the_fingerprint_and_survives_a_file(tmp_path):
    loops = [pendulum(**keys) for keys in KINDS.values()]
    loops += [pendulum(float32=True), pendulum(unmodelled=0.1), pendulum(delay=1), pendulum(delay=(1, 1)), pendulum()]
    loops += [pendulum({"a": (0.4, 0.6)}, varying=names) for names in ([], ["a"])]
    loops += [pendulum(gain=(0.9, 1.1), gain_varies=varies) for varies in (False, True)]
    assert len(set(map(fingerprint, loops))) == len(loops)
    for loop, suffix in product(loops, ("npz", "json", "mat")):
        lc.save(loop, tmp_path / f"loop.{suffix}")
        assert fingerprint(lc.load(tmp_path / f"loop.{suffix}")) == fingerprint(loop)


def test_uncertain_neurons_come_only_from_an_uncertain_loop():
    """Else the verdict would speak of one equilibrium and of convergence."""
    with pytest.raises(lc.InputError, match="give the loop"):
        lc.certify(lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network.mlp([[[0.1]]])).uncertain(gain=(1, 2)).lure())
    with pytest.raises(lc.InputError, match="no activation"):
        layer = lc.Layer([[0.1]], [1.0], lc.Activation("gain", 1, 2))
        lc.certify(lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network([layer])))


def test_a_monitor_says_inside_only_if_every_plant_is():
    certificate = certified(pendulum(**KINDS["all together"])).certificate
    s = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    level = lc.Monitor(certificate).level(s)
    assert (level < 1).any()
    for part, _, rest in members(certificate):
        assert (root_v(part, s[:, : len(rest)] - rest) ** 2 <= level).all()


def test_an_export_says_that_it_holds_one_piece(tmp_path):
    certificate = certified(pendulum(delay=1, measurement=1e-3)).certificate
    certificate.export_mat(tmp_path / "certificate.mat")
    arrays = io.loadmat(tmp_path / "certificate.mat")
    assert (arrays["pieces"], arrays["residual"]) == (2, certificate.residual)
    with pytest.raises(lc.InputError, match="own equilibrium"):
        lc.Region.of(replace(certificate, follows_equilibrium=True)).slice([0]).contains([0.0])
