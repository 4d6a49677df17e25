"""Certificates that one condition of the checker alone refuses, or one term of a bound.

`scripts/mutate_checker.py` lists the conditions that still lack one.
"""

from dataclasses import replace

import numpy as np
import pytest
from helpers import basin_proofs, homogeneous_proofs, local_proofs, piecewise_proofs
from helpers.dense_proofs import broken_rules, changed, valid
from helpers.support import refuse_switch, ring
from helpers.uncertain_loops import certified, plant
from scipy import sparse

import loopcert as lc
from loopcert.certificates import Multipliers
from loopcert.certificates.checker import by_nodes
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.rules import noise, piecewise
from loopcert.systems import BranchedNetwork
from loopcert.systems.circuit import Builder

SIDES = np.array([[-1.0], [1.0]])


def assert_residual_is_at_least(certificate, least):
    assert lc.check(certificate)
    false = replace(certificate, residual=least)
    assert "more than the stated residual" in lc.check(false).reason
    assert broken_rules(false) == ["noise"]


def test_reading_y_in_float32_is_noise():
    """For u = 1·y the theory allows one rounding for reading y, and three for the row. This claim allows 3.5."""
    builder = Builder(y=1, memory=0)
    loop = lc.Loop(plant(["0.001 * sin(x) - 0.3 * u + 83.3"]), BranchedNetwork(builder.finish(u=0, memory=1)))
    cert = certified(loop.uncertain(float32=True), bound=1.0).certificate
    in_one_step = 0.3 * 3.5 * noise.UNIT * cert.center[0]
    assert_residual_is_at_least(cert, in_one_step / (1 - cert.rate))


@pytest.mark.parametrize(("function", "bias"), [("relu", -1.0), ("saturation(-10, 0)", 1.0)])
def test_noise_can_push_a_neuron_out_of_its_box(function, bias):
    """The neuron is flat on its box. An error of 1.5 switches it on, and then x rests at a distance of 0.005 / 0.51."""
    controller = lc.Network([lc.Layer([[1.0]], bias, function), lc.Layer([[-0.01]])])
    loop = lc.Loop(lc.Plant([[0.5]], [[1.0]]), controller).uncertain(measurement=1.5)
    certificate = certified(loop, bound=0.5).certificate
    assert_residual_is_at_least(certificate, 0.005 / 0.52)


@pytest.mark.parametrize("product", ["u * (1 + x)", "(1 + x) * u"])
def test_noise_passes_through_either_factor_of_a_product(product):
    """With y = x - 0.01, x rests at the root of 0.1 x² + 0.599 x - 0.001, which is above 0.0016."""
    loop = lc.Loop(plant([f"0.5 * x + {product}"]), lc.Network([lc.Layer([[-0.1]])])).uncertain(measurement=0.01)
    assert_residual_is_at_least(certified(loop, bound=0.3).certificate, 0.0016)


def test_a_product_in_float32_is_as_large_as_both_its_neurons():
    builder = Builder(y=1, memory=0)
    square = builder.multiply(0, 0)
    controller = BranchedNetwork(builder.finish(u=builder.affine((np.array([[0.1]]), square)), memory=1))
    loop = lc.Loop(lc.Plant([[0.5]], [[1.0]]), controller).uncertain(float32=True)
    proof = Proof(certified(loop, bound=0.5).certificate)
    (signal,) = loop.circuit.neurons_of
    assert noise._Errors(proof, np.zeros(2), loop.controller_signals).sizes[signal] >= 1 / proof.cert.P[0, 0]


def cone_by_hand(loop, P, bound):
    """For a loop of one neuron, with the weakest claims."""
    cert, n = homogeneous_proofs.with_cone(homogeneous_proofs.flip, overshoot=10.0, steps=20, tolerance=1e-6), len(P)
    sector = np.array([[0.0], [1.0]])
    neuron = {"bounds": bound * SIDES, "sector": sector, "slope": sector, "multipliers": Multipliers(np.ones(1))}
    origin = {"center": np.zeros(n), "equilibrium": np.zeros(n + 1), "equilibrium_radius": np.zeros(n + 1)}
    claims = {"rate": 0.9, "inner_radius": 1e-3, "outer_radius": 1e9, "ultimate_gain": 1e30}
    return replace(cert, loop=loop, P=np.array(P), matrix=np.array(P), **neuron, **origin, **claims)


def test_a_cone_needs_a_frame_that_is_proved_to_fit_p():
    loop = lc.LureLoop(np.eye(2) / 2, np.zeros((2, 1)), [[1.0, 0.0]], None, "relu")
    assert lc.check(cone_by_hand(loop, [[1, 1], [1, 1 + 1e-6]], np.inf))
    false = cone_by_hand(loop, [[1, 1], [1, 1 + 1e-12]], np.inf)
    assert "ill-conditioned" in lc.check(false).reason
    assert broken_rules(false) == ["cone"]


@pytest.mark.parametrize("limits", ["-1, 1000", "-1000, 1"])
def test_a_limit_inside_the_box_of_a_cone_is_not_taken_as_idle(limits):
    """From 50 on the side of the limit at 1, the state grows."""

    def with_limits(text):
        return cone_by_hand(lc.LureLoop([[1.2]], [[-0.7]], [[1.0]], None, f"saturation({text})"), [[50.0**-2]], 100.0)

    assert lc.check(with_limits("-1000, 1000"))
    false = with_limits(limits)
    assert abs(false.loop.step(50 * SIDES)).max() > 50
    assert broken_rules(false) == ["cone"]


def test_a_cone_keeps_to_its_boxes_in_the_step_that_reaches_the_rate():
    loop = lc.LureLoop([[0.5]], [[0.1]], [[1.0]], None, "relu")
    assert lc.check(cone_by_hand(loop, [[1.0]], 1.01))
    assert broken_rules(cone_by_hand(loop, [[1.0]], 0.99)) == ["cone"]


def test_an_equilibrium_by_contraction_takes_no_state_box():
    """With a state box the rules hold only from the stated memory, and not on a whole ellipsoid."""
    cert = local_proofs.valid("sigmoid")
    assert broken_rules(replace(cert, state_box=np.tile(1e3 * SIDES, len(cert.equilibrium) * 2 // 3))) == [
        "equilibrium"
    ]


def test_an_equilibrium_by_contraction_lies_in_the_ellipsoid():
    """Here V ≤ 1 is smaller than the rounding of the point. `accuracy` refuses that too, as it needs √V ≤ 1/2."""
    cert, scale = local_proofs.valid("sigmoid"), 2.0**60
    lengths = {name: getattr(cert, name) / scale for name in ("inner_radius", "outer_radius", "disturbance")}
    forms = {"P": cert.P * scale**2, "matrix": cert.matrix * scale**2, "multipliers": cert.multipliers.scaled(scale**2)}
    false = replace(cert, local=replace(cert.local, axes=cert.local.axes / scale), **lengths, **forms)
    assert broken_rules(false) == ["equilibrium", "accuracy", "region"]


def test_a_cover_that_is_not_finished_in_its_cuts_is_refused(monkeypatch):
    """Two cuts reach only the upper piece. The gap lies below it."""
    cert = piecewise_proofs.valid("apart")
    false = piecewise_proofs.with_piece(cert, 0, ranges=np.array([[0.96, 1.0]]))
    monkeypatch.setattr(piecewise, "_CUTS_A_PIECE", 1)
    assert lc.check(false).rule == "coverage"


def edited(cert, name, index, change):
    """With `change` applied to some entries of one array."""
    array = np.array(getattr(cert, name))
    array[index] = change(array[index])
    return replace(cert, **{name: array})


def one_side(kind, name, side, factor, entries=slice(None)):
    return edited(valid(kind), name, (side, entries), lambda values: factor * values)


def with_product(**edits):
    cert = valid("product")
    claim = cert.product
    return replace(cert, product=replace(claim, **{name: edit(getattr(claim, name)) for name, edit in edits.items()}))


def with_taps(cert, taps, d):
    """They are so small that the matrix inequality does not notice."""
    return replace(cert, multipliers=Multipliers(cert.multipliers.mu, 1e-9 * np.array(d), 1e-9 * np.array([taps])))


def two_neurons(bias=0.0):
    controller = lc.Network([lc.Layer([[1.0], [1.0]], [0.0, bias], "tanh"), lc.Layer([[-0.1, 0.1]])])
    loop = lc.Loop(lc.Plant([[0.5]], [[1.0]]), controller)
    return certified(loop, bound=1.0, multiplier="sector").certificate


def with_memory_box(side, end):
    """The memory is tanh of something, and starts at zero."""
    return edited(valid("boxed"), "state_box", (side, -1), lambda _: end)


def sharing_memory(**fields):
    """A GRNN's memory serves as the filter of its Zames-Falb term."""
    cert = certified(ring(2), bound=1.0, multiplier="zames-falb").certificate
    assert Proof(cert).shares_memory
    return replace(cert, matrix=4 * cert.matrix, **fields)


def as_lure(kind, **fields):
    cert = valid(kind)
    return replace(cert, loop=replace(cert.loop, **fields))


def narrower_envelope(side):
    cert = piecewise_proofs.valid("basins")
    return replace(cert, basin=edited(cert.basin, "envelope", side, lambda ends: 0.999 * ends))


def far_apart():
    """The centre at the top lies outside the last piece's region, which is tiny, but the top's is tinier still."""
    loop = piecewise_proofs.scalar(1.0, -0.2, bias=0.1, gain=(0.95, 1.05))
    ends = [[[0.95, 1.0]], [[1.0, 1.05]], [[1.05, 1.05]]]
    cert = piecewise_proofs.in_pieces(loop, *((ranges, 0) for ranges in ends), bound=1.0)
    return replace(piecewise_proofs.with_piece(cert, 2, matrix=[[1e8]]), matrix=[[1e12]])


def wide_product():
    """A claim of the right sizes for a ring whose input limits add a layer."""
    neurons = {"bounds": np.ones(24), "sector": np.tile([[0.0], [1.0]], 24), "shares": np.full((6, 30), 0.01)}
    return replace(valid("product").product, **neurons)


FALSE = {
    "well_formed": [
        ("rows", lambda: changed("plain", P=lambda P: np.eye(len(P) + 1))),
        ("P is not symmetric", lambda: edited(valid("plain"), "P", (-1, -2), lambda entry: entry + 1e-9)),
        ("matrix is not symmetric", lambda: edited(valid("plain"), "matrix", (0, 1), lambda entry: entry + 1e-9)),
        ("surround", lambda: one_side("plain", "bounds", 0, 0.0)),
        ("surround", lambda: one_side("plain", "bounds", 1, 0.0)),
        ("sparse P needs", local_proofs.with_zero_taps),
        ("sparse P needs", lambda: replace(cert := piecewise_proofs.valid("family"), P=sparse.csr_array(cert.P))),
    ],
    "equilibrium": [
        ("class of functions", lambda: as_lure("offset", activation="slope_restricted(0, 1)")),
        ("no equilibrium", lambda: changed("global", equilibrium=lambda point: point + 0.1)),
        ("no equilibrium", lambda: as_lure("global", activation=["tanh", "sigmoid"])),
        ("no equilibrium", lambda: as_lure("global", activation=["tanh", "saturation(1, 2)"])),
        ("no equilibrium", lambda: as_lure("global", activation=["tanh", "saturation(-2, -1)"])),
        ("no equilibrium", lambda: replace(local_proofs.valid("sigmoid"), rate=1.5)),
        ("no equilibrium", lambda: replace(local_proofs.valid("sigmoid"), rate=-0.9)),
    ],
    "slope": [("slope interval", lambda: one_side("plain", "slope", 1, 0.999))],
    "rate": [("between 0 and 1", lambda: replace(valid("plain"), rate=1.0))],
    "dominance": [
        ("row of neuron 0", lambda: with_taps(two_neurons(), [[0, 1], [0, 0]], [0.5, 2])),
        ("column of neuron 1", lambda: with_taps(two_neurons(), [[0, 1], [0, 0]], [2, 0.5])),
    ],
    "oddness": [
        ("not odd", lambda: edited(with_taps(two_neurons(), -np.eye(2), [2, 2]), "bounds", 0, lambda low: 0.9 * low)),
        ("not odd", lambda: with_taps(two_neurons(0.1), -np.diag([0, 1]), [2, 2])),
    ],
    "state_box": [
        ("leaves the state box", lambda: one_side("boxed", "state_box", 0, 0.99, slice(4))),
        ("leaves the state box", lambda: one_side("boxed", "state_box", 1, 0.99, slice(4))),
        ("starts outside", lambda: with_memory_box(0, 1e-3)),
        ("starts outside", lambda: with_memory_box(1, -1e-3)),
        ("leaves its box", lambda: with_memory_box(0, -1e-3)),
        ("leaves its box", lambda: with_memory_box(1, 1e-3)),
    ],
    "containment": [
        ("leave its box", lambda: one_side("plain", "bounds", 0, 0.999)),
        ("leave its box", lambda: one_side("plain", "bounds", 1, 0.999)),
    ],
    "region": [
        ("must start at zero", lambda: sharing_memory(memory=np.full(4, 1e-3))),
        ("global claim", lambda: replace(valid("global"), state_box=1e9 * SIDES)),
        ("exceeds the ellipsoid", lambda: changed("plain", memory=lambda memory: memory + 0.01)),
    ],
    "radii": [
        ("must be positive", lambda: changed("plain", inner_radius=lambda radius: -radius)),
        ("must be positive", lambda: changed("plain", outer_radius=lambda radius: -radius)),
    ],
    "disturbance": [("disturbance", lambda: replace(valid("plain"), disturbance=-1.0))],
    "cover": [
        ("no weights", lambda: replace(valid("covering"), cover_weights=None)),
        ("do not bound", lambda: changed("covering", cover=lambda box: 100 * box, cover_weights=lambda t: t / 1e4)),
    ],
    "product": [
        ("out of range", lambda: with_product(rate=lambda rate: -rate)),
        ("out of range", lambda: with_product(rate=lambda _: 1.0)),
        ("out of range", lambda: with_product(bounds=lambda bounds: 0 * bounds)),
        ("do not separate", lambda: with_product(shapes=lambda shapes: shapes + 1e-12)),
        ("product's sector", lambda: with_product(sector=lambda sector: sector + [[1e-3], [0]])),
        ("product's sector", lambda: with_product(sector=lambda sector: sector - [[0], [1e-3]])),
        ("leave its box", lambda: with_product(shapes=lambda shapes: 2 * shapes)),
        ("exceed one", lambda: with_product(shares=lambda shares: 2 * shares)),
        ("no share", lambda: with_product(shares=lambda shares: 0 * shares)),
        (
            "single layer",
            lambda: replace(local_proofs.certified(replace(ring(6), input_limit=9.0)), product=wide_product()),
        ),
        ("at the origin", lambda: replace(local_proofs.valid("sigmoid"), product=valid("product").product)),
    ],
    "common_basin": [
        ("stated share", lambda: piecewise_proofs.with_cells(piecewise_proofs.valid("basins"), share=-0.5)),
        ("leaves the envelope", lambda: narrower_envelope(0)),
        ("leaves the envelope", lambda: narrower_envelope(1)),
    ],
    "common_region": [("exceeds that of piece", far_apart)],
    "order": [
        ("not proved before", lambda: basin_proofs.claim(ranks=[2, 1, 2])),
    ],
}


@pytest.mark.parametrize(
    ("rule", "words", "make"),
    [(rule, *case) for rule, cases in FALSE.items() for case in cases],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_condition_is_the_first_to_refuse(rule, words, make):
    """Where a condition has two sides, each case breaks one."""
    answer = lc.check(make())
    assert answer.rule == rule and words in answer.reason


def test_a_switch_needs_a_plain_certificate_a_whole_state_and_a_time():
    plain, states = valid("plain"), np.zeros((1, 8))
    assert refuse_switch(plain, plain, states, 100) is None
    assert "no plain sector" in refuse_switch(None, valid("boxed"), states, 100)
    assert "wrong shape" in refuse_switch(None, plain, states[0], 100)
    assert "wrong shape" in refuse_switch(None, plain, states[:, :4], 100)
    assert "different states" in refuse_switch(plain, plain, states, -1)


def test_only_one_local_proof_is_divided_among_processes():
    whole = [by_nodes.Report(np.ones(2, dtype=bool), None)]
    assert not by_nodes.verdict(valid("plain"), whole)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, 1.0), (1.0, np.inf)])
def test_the_image_of_a_half_line_is_not_bounded(low, high):
    least, most = Ball.exact([[1.0, 0.0], [0.0, 1.0]]).image(np.array([low, 0.0]), np.array([high, 1.0]))
    assert (least[0], most[0]) == (-np.inf, np.inf) and (least[1], most[1]) == pytest.approx((0, 1))


def test_a_frame_must_be_proved_invertible():
    loop = lc.LureLoop(np.eye(2) / 2, np.zeros((2, 1)), [[1.0, 0.0]])
    with pytest.raises(np.linalg.LinAlgError):
        Staged.of(loop.circuit, np.zeros(2), np.array([[1, 1], [1, 1 + 2.0**-51]]))
