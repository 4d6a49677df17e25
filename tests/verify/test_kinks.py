"""Loops that rest on a kink: what is certified holds in simulation, and each false cone is refused."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers.dense_proofs import broken_rules
from helpers.homogeneous_proofs import certified, flip, with_cone
from helpers.support import ROOT, assert_converges, refuse_switch
from scipy import sparse

import loopcert as lc
from loopcert.certificates import Multipliers, Product
from loopcert.certificates.certificate import Cone, Piece
from loopcert.certificates.checker.rules import homogeneous
from loopcert.certificates.statements import answers
from loopcert.verify.engines.candidate import Objective
from loopcert.verify.engines.homogeneous import cone
from loopcert.verify.search.assembly import checked
from loopcert.verify.theorem.centred_loop import CentredLoop


def limited():
    """x > 0 is pushed across zero, x < 0 shrinks, and the limit on u loses either beyond |x| = 5."""
    network = lc.Network.mlp([[[1.0], [-1.0]], [[-2.7, 0.7]]], activation="relu")
    return lc.Loop(lc.Plant([[1.2]], [[1.0]]), network, input_limit=1.0)


def curved():
    """A sine, a product of a product, and a limit that is a kink at zero."""

    def step(x, u):
        return [0.5 * x[0] + 0.3 * np.sin(x[1]) + u[0], 0.4 * x[1] + 0.2 * x[0] + x[0] * x[1] * x[1]]

    network = lc.Network.mlp([[[1.0, 0.2]], [[-2.2]]], activation="saturation(0, 0.4)")
    return lc.Loop(lc.Plant.from_function(step, 2, 1), network)


def surface(certificate, count=400):
    """States s with V = 1."""
    w = np.random.default_rng(1).standard_normal((count, len(certificate.P)))
    return w / np.linalg.norm(w, axis=1, keepdims=True) @ np.linalg.inv(np.linalg.cholesky(certificate.P))


def assert_keeps_its_word(certificate, steps=150):
    """The rate with its overshoot, the boxes, and the claims on disturbances."""
    lure, s = certificate.loop.lure(), surface(certificate)
    for time in range(steps):
        level = np.sqrt(((s @ certificate.P) * s).sum(axis=1))
        assert level.max() <= certificate.overshoot * certificate.rate**time * (1 + 1e-9)
        h = lure.evaluate(s)[0]
        assert ((certificate.bounds[0] <= h) & (h <= certificate.bounds[1])).all()
        s = lure.step(s)
    x, s = lure.plant_states, surface(certificate)
    push = np.zeros(s.shape)
    push[:, :x] = s[::-1, :x] / np.linalg.norm(s[::-1, :x], axis=1, keepdims=True)
    size = min(certificate.disturbance, 1e3)
    for _ in range(steps):
        s = lure.step(s) + size * push
    assert np.linalg.norm(s[:, :x], axis=1).max() <= certificate.ultimate_gain * size


def random_loop(seed, growth):
    """Two layers without biases, scaled so that the fastest simulated state grows by `growth` a step."""
    rng, n = np.random.default_rng(seed), 2 + seed % 2
    A, B, C, D = (rng.standard_normal(shape) for shape in ((n, n), (n, 6), (6, n), (6, 6)))
    D[:3], D[3:, 3:] = 0, 0
    activation = ["relu", "leaky_relu(0.2)", "abs"][seed % 3]
    loop, s = lc.LureLoop(A, B, C, D, activation), rng.standard_normal((60, n))
    logs = []
    for _ in range(1500):
        s = loop.step(s)
        logs.append(np.log(np.linalg.norm(s, axis=1)))
        s /= np.exp(logs[-1])[:, None]
    factor = growth / np.exp(np.mean(logs[300:], axis=0).max())
    return lc.LureLoop(factor * A, factor * B, C, D, activation)


def by_cone(loop):
    """The engine alone, since the LMI would take some of these loops first."""
    local = CentredLoop.of(loop)
    with np.errstate(all="ignore"):
        answers = (checked(local, candidate) for candidate in cone.candidates(local, Objective("feasible")))
        return next((answer for answer in answers if isinstance(answer, lc.Certificate)), None)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_loop_keeps_the_stated_bounds(seed):
    certificate = by_cone(random_loop(seed, 0.8))
    assert certificate.is_global
    assert_keeps_its_word(certificate)


@pytest.mark.parametrize("seed", range(8))
def test_a_loop_that_grows_passes_neither_the_search_nor_the_checker(seed):
    loop = random_loop(seed, 1.02)
    assert by_cone(loop) is None
    bounds = np.outer([-np.inf, np.inf], np.ones(6))
    staged = homogeneous.homogeneous(loop.circuit, np.eye(loop.states), bounds, np.ones((2, 6)))
    with np.errstate(all="ignore"):
        assert not homogeneous.Surface(staged, bounds, 0.999, Cone(1e3, 100, 1e-9)).passes(lambda work: work < 2e6)


def test_a_narrow_cone_of_growth_that_simulation_misses():
    """x(t+1) = x / 2, but for a wedge of a millionth of a radian, whose middle grows by 1.5."""
    along, across = np.array([0.6, 0.8]), np.array([-0.8, 0.6])
    C = np.array([across, -across, along])
    D = np.zeros((3, 3))
    D[2, :2] = -1e6
    loop = lc.LureLoop(np.eye(2) / 2, np.outer(along, [0, 0, 1]), C, D, "relu")
    assert loop.step(along) == pytest.approx(1.5 * along)
    assert not lc.certify(loop).certified


@pytest.mark.parametrize("make", [flip, limited, curved])
def test_the_claims_hold_in_simulation(make):
    assert_keeps_its_word(certified(make))
    assert_converges(certified(make))


def test_the_region_is_near_the_range_in_which_the_limit_is_idle():
    assert 0.9 / 2.7 < lc.Region.of(certified(limited)).radii[0] < 5


def test_a_recurrent_network():
    """The memory is one of the cone's states."""
    loop = lc.LureLoop([[0.5, 0], [0, 0]], [[-2.0], [1.0]], [[1.0, 0.3]], None, "relu", plant_states=1)
    certificate = lc.certify(loop).certificate
    assert certificate.cone is not None
    assert_keeps_its_word(certificate)


def test_the_checker_is_sharp_on_a_loop_with_known_figures():
    """From x = 1 the overshoot is 1.5 / ρ; at ρ = 0.75 the states 1.5, 0.75 and 0.375 are first on the rate at 3."""

    def holds(rate=0.75, overshoot=2.01, steps=3, tolerance=1e-6):
        return lc.check(replace(with_cone(flip, overshoot=overshoot, steps=steps, tolerance=tolerance), rate=rate))

    assert holds()
    assert holds(rate=0.6, overshoot=2.51, steps=7)
    assert holds(tolerance=0.026, overshoot=2.1)  # 0.375 + 1.75 δ ≤ 0.75³ up to δ = 0.0268.
    for false in ({"overshoot": 1.999}, {"steps": 2}, {"tolerance": 0.027, "overshoot": 2.1}):
        assert holds(**false).rule == "cone"
    assert holds(rate=0.499, overshoot=10.0, steps=100).rule == "cone"


def with_taps():
    cert = certified(flip)
    return replace(cert, multipliers=Multipliers(cert.multipliers.mu, np.ones(1), np.zeros((1, 1, 1))))


def cone_added(loop):
    """A true certificate of a loop that can have no cone."""
    cert = lc.certify(loop, objective="feasible").certificate
    return replace(cert, cone=certified(flip).cone, outer_radius=1e6, ultimate_gain=1e15, disturbance=0.0)


def changed(make, **edits):
    return replace(certified(make), **{name: edit(getattr(certified(make), name)) for name, edit in edits.items()})


def larger(make, factor):
    """The whole certificate on a larger ellipsoid, with the same boxes."""
    shrunk, grown = (lambda M: M / factor**2), (lambda r: r * factor)
    return changed(make, P=shrunk, matrix=shrunk, inner_radius=grown, outer_radius=grown)


@pytest.mark.parametrize(
    ("make", "rule"),
    [
        (with_taps, "homogeneity"),
        (lambda: cone_added(lc.LureLoop(np.eye(7) / 2, np.zeros((7, 1)), np.ones((1, 7)))), "homogeneity"),
        (lambda: changed(flip, P=sparse.csr_array), "homogeneity"),
        (lambda: changed(limited, state_box=lambda _: [[-10.0], [10.0]]), "homogeneity"),
        (lambda: cone_added(flip(0.5).uncertain(gain=(0.99, 1.01), gain_varies=True)), "homogeneity"),
        (lambda: cone_added(lc.LureLoop([[0.5]], [[0.1]], [[1.0]], None, "relu", [0.1])), "homogeneity"),
        (lambda: larger(limited, 1.1), "cone"),
        (lambda: larger(curved, 1.6), "cone"),
        (lambda: changed(curved, sector=lambda sector: sector + [[-3], [3]]), "cone"),
        (lambda: changed(flip, loop=lambda _: flip(gain=3.0)), "cone"),
        (lambda: changed(limited, outer_radius=lambda R: R * 0.99), "radii"),
        (lambda: changed(limited, disturbance=lambda w: w * 1.001), "disturbance"),
        (lambda: changed(limited, ultimate_gain=lambda gain: gain * 0.999), "ultimate_bound"),
        (lambda: changed(limited, cone=lambda _: None), "decrease"),
    ],
)
def test_each_false_claim_is_refused(make, rule):
    certificate = make()
    assert not lc.check(certificate)
    if rule == "homogeneity":
        assert lc.check(certificate).rule == rule
    else:
        assert [name for name in broken_rules(certificate) if name != "containment"] == [rule]


def test_a_limit_on_one_side_counts_beyond_its_other_end():
    """With u ≥ -2.7 the state 1.2 x + u runs away from x > 13.5, although each neuron is a ReLU near zero."""
    network = lc.Network.mlp([[[1.0], [-1.0]], [[-2.7, 0.7]]], activation="saturation(0, 1)")
    certificate = lc.certify(lc.Loop(lc.Plant([[1.2]], [[1.0]]), network)).certificate
    assert certificate.cone is not None and not certificate.is_global
    everywhere = replace(certificate, bounds=np.outer([-np.inf, np.inf], np.ones(2)), matrix=np.zeros((1, 1)))
    assert lc.check(everywhere).rule == "cone"


def test_what_needs_a_falling_v_refuses_a_cone():
    cert, plain = certified(limited), lc.certify(flip(gain=0.5), multiplier="sector").certificate
    rounded = replace(cert, loop=cert.loop.uncertain(float32=True), residual=1.0)
    assert not lc.check(rounded) and "noise" in broken_rules(rounded)
    product = Product(np.full((1, 1, 1), 0.01), np.ones(1), [[0.0], [1.0]], [[0.5, 0.5]], 0.9)
    assert {"product", "homogeneity"} <= set(broken_rules(replace(certified(flip), product=product)))
    assert refuse_switch(plain, plain, np.zeros((1, 1)), 100) is None
    for old, new in ((None, cert), (cert, plain)):
        assert "need not fall" in refuse_switch(old, new, np.zeros((1, 1)), 100)
    with pytest.raises(lc.InputError, match="no cone"):
        replace(cert, cone=None, pieces=(Piece(cert.loop.ranges, 0, cert),))


def test_the_envelope_of_a_basin_allows_for_the_overshoot():
    basin = lc.certify(limited(), within=3.0).basin
    assert basin.share == 1
    whole = lc.certify(flip(), within=1.0).certificate
    assert whole.basin.envelope[0, 0] <= -1.5
    narrow = replace(whole.basin, envelope=np.array([[-1.45], [1.45]]))
    assert lc.check(replace(whole, basin=narrow)).rule == "envelope"


def test_options():
    assert lc.certify(flip(), rate=0.6).certificate.rate <= 0.6
    assert "slower rate" in lc.certify(flip(), rate=0.45).reason
    assert not lc.certify(flip(), multiplier="sector").certified
    assert lc.certify(limited(), cover=0.2).region.contains([0.2])
    assert lc.certify(limited(), objective="feasible", warm_start=certified(limited)).certified


def test_what_users_are_told():
    cert = certified(limited)
    assert "cone" in dict(answers.proof(cert))["Multipliers"]
    edge = lc.Region.of(cert).radii[0]
    assert lc.Monitor(cert).observe([0.99 * edge]) and not lc.Monitor(cert).observe([1.01 * edge])
    margins = lc.margins(limited())
    assert margins.float32 is None and not margins.exact
    assert margins.disturbance == margins.certificates["disturbance"].disturbance > 0
    many = lc.LureLoop(np.eye(7) / 2, -2 * np.eye(7), np.eye(7), None, "relu")
    assert "at most 6 states" in lc.certify(many).reason


@pytest.mark.parametrize(
    "edit", [{"overshoot": 0.9}, {"steps": 0}, {"steps": 2.5}, {"steps": 10**9}, {"tolerance": 0}, {"more": 1}]
)
def test_the_file(tmp_path, edit):
    certified(limited).save(path := tmp_path / "cone.json")
    document = json.loads(path.read_text())
    assert document["format_version"] == 2 and lc.check(lc.load_certificate(path), limited())
    path.write_text(json.dumps(document | {"cone": document["cone"] | edit}))
    with pytest.raises(lc.InputError, match="cone"):
        lc.load_certificate(path)


def test_the_stored_sample():
    certificate = lc.load_certificate(ROOT / "tests" / "stored" / "v2" / "cone.json")
    assert certificate.cone is not None and lc.check(certificate)
    assert_keeps_its_word(certificate)
