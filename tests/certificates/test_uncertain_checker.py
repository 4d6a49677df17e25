"""Each condition of the rules on uncertainty refuses a certificate that breaks it alone."""

import json
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers.dense_proofs import mutate
from helpers.piecewise_proofs import following, following_pieces, in_pieces, scalar, valid, with_cells, with_piece
from helpers.support import refuse_switch
from helpers.uncertain_loops import certified, members, pendulum, plant, step
from scipy import sparse

import loopcert as lc
from loopcert.certificates import Multipliers, Product
from loopcert.certificates.cells import LEAF, OPEN
from loopcert.certificates.certificate import Kind, Piece
from loopcert.certificates.checker import rulebook
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.reach import subdivision
from loopcert.certificates.checker.rules import basin, cover, lyapunov, noise, piecewise, premises, region
from loopcert.certificates.checker.rules import product as product_rule
from loopcert.certificates.statements.assumptions import assumptions
from loopcert.systems import BranchedNetwork
from loopcert.systems.circuit import Builder

SIDES = np.array([[-1.0], [1.0]])


def changed(kind, **edits):
    cert = valid(kind)
    return replace(cert, **{name: edit(getattr(cert, name)) for name, edit in edits.items()})


def tiny_tap(kind, neuron):
    cert = valid(kind)
    q = len(cert.multipliers.mu)
    taps = np.zeros((1, q, q))
    taps[0, neuron, neuron] = 1e-13
    return replace(cert, multipliers=Multipliers(cert.multipliers.mu, np.full(q, 1e-12), taps))


def neuron_of(kind, name):
    return next(index[0] for f, index in valid(kind).loop.circuit.groups.items() if f.name == name)


def dynamics_in(low, high, measurement=1e-6):
    """The sector of the dynamics, whose gain is 0.1. Nothing is asked of the claims."""
    cert = valid("noisy dynamics")
    sector = cert.sector.copy()
    sector[:, neuron_of("noisy dynamics", "unmodelled")] = low, high
    loop = cert.loop.uncertain(unmodelled=0.1, measurement=measurement)
    return replace(cert, loop=loop, sector=sector, disturbance=0.0, residual=1e9)


def boxes_for_static_dynamics():
    """The last box is wide enough if |Δ(h)| ≤ 0.1 |h| in each step, but dynamics can save up."""
    cert = valid("dynamics")
    bounds, before = cert.bounds.copy(), neuron_of("dynamics", "unmodelled")
    bounds[:, -1:] = SIDES * 1.001 * (1 + cert.sector[1, before]) * abs(bounds[:, before]).max() / 4
    assert (abs(bounds) <= abs(cert.bounds)).all()
    return replace(cert, bounds=bounds)


def in_float32(*weights, scale=1.0):
    """A proof for a loop with these weights, in which x reaches `scale` times as far."""
    cert = valid("global")
    lengths = {name: getattr(cert, name) * scale for name in ("inner_radius", "outer_radius")}
    forms = {"P": cert.P / scale**2, "matrix": cert.P / scale**2, "disturbance": 0.0}
    mu = cert.multipliers.mu / (scale * weights[0]) ** 2
    loop = scalar(*weights, float32=True)
    return replace(cert, loop=loop, multipliers=Multipliers(mu), residual=1e300, **lengths, **forms)


def wide_equilibrium():
    return changed("noise off zero", equilibrium_radius=lambda radius: radius + 1e-6)


def with_product():
    cert, (bounds, sector) = valid("gain"), (np.full(2, 1.0), [[0.7, 0.9], [1.0, 1.1]])
    claim = Product(np.full((1, 1, 1), 0.1), bounds, sector, [[0.3, 0.3, 0.3]], 0.99)
    return replace(cert, product=claim)


def noise_beyond_envelope():
    """The core is small enough for the envelope, but the ellipsoid in which the noise is held is not."""
    cert = valid("noisy basin")
    reach = cert.P[0, 0] ** -0.5
    cells = {"box": SIDES * 0.05 * reach, "frame": [[0.1 * reach]], "envelope": SIDES * 0.2 * reach}
    return with_cells(cert, **cells, splits=[LEAF], steps=[0], ranks=[0], depth=None)


def float32_basin():
    cert = valid("exact basin")
    cert = with_cells(cert, envelope=2 * SIDES * cert.outer_radius)
    return replace(cert, loop=cert.loop.uncertain(float32=True), disturbance=0.0, residual=1.0)


def one_piece_of_an_exact_loop():
    cert = valid("global")
    return replace(cert, pieces=(Piece(cert.loop.ranges, 0, cert),))


def just_inside(follows):
    """The region fits in each piece's own, but only about that piece's centre."""
    cert = valid("apart")
    share = 3.9 if follows else 1.0001
    matrix = share * np.max([part.matrix for part in cert.parts()], axis=0)
    return replace(cert, matrix=matrix, follows_equilibrium=follows)


def following_with_cover():
    """The box lies in the ellipsoid about the stated centre, which is only one plant's."""
    cert = following()
    return replace(cert, cover=cert.center + SIDES * 1e-3, cover_weights=2 * cert.matrix[0])


def following_from_no_equilibrium():
    """The stated point is in the enclosure, but no gain rests there."""
    cert = following()
    point = cert.equilibrium + np.eye(len(cert.equilibrium))[0] * 1e-6
    return replace(cert, equilibrium=point, center=point[:1])


def fixed_region_of_a_following_piece():
    """It lies in the piece's ellipsoid about the stated centre, which is only one plant's."""
    cert = following()
    return replace(cert, pieces=(Piece(cert.loop.ranges, 0, cert),), matrix=5 * cert.matrix, follows_equilibrium=None)


def all_open(k):
    return with_cells(valid("basins"), k, share=0.0, splits=[LEAF], steps=[OPEN], ranks=[OPEN])


def with_angles(kind, angles, *, k=None, is_free=True):
    envelope = np.array(valid(kind).basin.envelope)
    envelope[:, [0] if k is not None else angles] = SIDES * (np.inf if is_free else 1e3)
    cert = with_cells(valid(kind), envelope=envelope, angles=angles)
    return cert if k is None else with_cells(cert, k, envelope=envelope, angles=[0])


def undeclared_angle():
    """The loop is periodic in x, but its plant does not say that x is an angle."""
    cert = with_angles("periodic basins", [0])
    own = cert.loop.plant
    return replace(cert, loop=replace(cert.loop, plant=replace(own, equations=replace(own.equations, angles=()))))


def with_any_delay(loop):
    return replace(loop, uncertainty=replace(loop.uncertainty, delay=(0, 1)))


def global_pieces():
    return in_pieces(scalar(1.0, -0.2, gain=(0.9, 1.1)), ([[0.9, 1.0]], 0), ([[1.0, 1.1]], 0))


def too_much_noise():
    cert = valid("noise off zero")
    return replace(cert, loop=cert.loop.uncertain(measurement=1.0), residual=1e9)


def with_all_disturbance(cert):
    return replace(cert, disturbance=(1 - 1e-9) * (1 - cert.rate) * cert.inner_radius)


def larger(name):
    return lambda: changed("pieces", **{name: lambda value: value * (1 + 1e-9)})


def smaller(name):
    return lambda: changed("pieces", **{name: lambda value: value * (1 - 1e-9)})


CONDITIONS = {
    "one_delay": [
        ("several delays", lambda: replace(part := valid("pieces").parts()[0], loop=with_any_delay(part.loop))),
    ],
    "moving_center": [
        ("follows the equilibrium", lambda: replace(valid("gain"), follows_equilibrium=True)),
        ("no uncertain constant", lambda: replace(valid("noise off zero"), follows_equilibrium=True)),
        ("takes no cover", following_with_cover),
        ("does not start at the equilibrium", lambda: replace(following(delay=1), memory=[0.0])),
    ],
    "region": [("exceeds the ellipsoid", lambda: replace(following(), matrix=0.999 * following().P))],
    "equilibrium": [("no equilibrium", lambda: changed("family", equilibrium_radius=lambda r: np.minimum(r, 1e-3)))],
    "sector": [("stated sector", lambda: changed("gain", sector=lambda sector: sector - [[0, 0], [0, 1e-3]]))],
    "time_invariance": [
        ("is uncertain", lambda: tiny_tap("gain", 1)),
        ("is uncertain", lambda: tiny_tap("dynamics", neuron_of("dynamics", "unmodelled"))),
    ],
    "containment": [("leave its box", boxes_for_static_dynamics)],
    "accuracy": [
        ("far wider", wide_equilibrium),
        ("off by more than rounding", following_from_no_equilibrium),
    ],
    "noise": [
        ("is negative", lambda: replace(valid("gain"), residual=-1.0)),
        ("can absorb", too_much_noise),
        ("no room", lambda: with_all_disturbance(valid("noisy"))),
        ("stated residual", lambda: changed("noisy", residual=lambda residual: residual * 0.99)),
        ("stated residual", lambda: replace(valid("noisy"), residual=None)),
        ("sector multipliers", lambda: tiny_tap("noisy", 1)),
        ("sector multipliers", lambda: replace(valid("noisy"), state_box=SIDES * 1e3)),
        ("sector multipliers", lambda: changed("noisy", P=sparse.csr_array)),
        ("unbounded region", lambda: replace(in_float32(1.0, -0.2), matrix=[[0.0]])),
        ("input may overflow", lambda: in_float32(1e-30, -0.2e30, scale=1e38)),
        ("controller may overflow", lambda: in_float32(1e30, -0.2e-30, scale=1e8)),
        ("too large for float32", lambda: in_float32(1e38, -0.2e-38, scale=1e-5)),
        ("symmetric sector", lambda: dynamics_in(-0.101, 0.1011)),
        ("too large", lambda: dynamics_in(-0.1000001, 0.1000001, measurement=2e-6)),
    ],
    "entry": [("float32", float32_basin)],
    "envelope": [("leaves the envelope", noise_beyond_envelope)],
    "coverage": [
        ("exact loop", one_piece_of_an_exact_loop),
        ("delay of 0", lambda: changed("pieces", pieces=lambda own: own[:2])),
        ("delay of 0", lambda: changed("pieces", pieces=lambda own: own[:3])),
        ("delay of 1", lambda: with_piece(valid("pieces"), 1, ranges=np.array([[np.nextafter(1.0, 2), 1.05]]))),
        ("delay of 0", lambda: changed("apart", loop=lambda loop: loop.uncertain(gain=(0.95, np.nextafter(1.05, 2))))),
    ],
    "shown_proof": [
        *(("at the top", larger(name)) for name in ("P", "bounds", "sector", "slope")),
        *(
            ("at the top", lambda name=name: changed("pieces", **{name: lambda value: value + 1e-9}))
            for name in ("center", "memory", "equilibrium", "equilibrium_radius")
        ),
        ("at the top", lambda: changed("pieces", multipliers=lambda weights: weights.scaled(2.0))),
        ("at the top", lambda: replace(valid("pieces"), state_box=np.tile(SIDES, 2))),
        ("at the top", lambda: replace(valid("apart"), product=with_product().product)),
    ],
    "common_claims": [
        *((f"larger {name}", smaller(name)) for name in ("rate", "ultimate_gain", "outer_radius", "residual")),
        *((f"smaller {name}", larger(name)) for name in ("disturbance", "inner_radius")),
        ("larger residual", lambda: replace(valid("pieces"), residual=None)),
        ("smaller disturbance", lambda: replace(valid("pieces"), disturbance=-1.0)),
        ("below 1", lambda: replace(valid("pieces"), rate=1.0)),
        ("does not cover", larger("cover")),
        ("does not cover", lambda: with_piece(valid("pieces"), 2, cover=None)),
    ],
    "common_region": [
        ("not symmetric", lambda: changed("basins", matrix=lambda M: 2 * M + [[0, 1e-9], [0, 0]])),
        ("no ellipsoid", lambda: replace(global_pieces(), matrix=[[-1.0]])),
        ("exceeds that of piece", lambda: changed("pieces", matrix=lambda M: 0 * M)),
        ("exceeds that of piece 1", lambda: just_inside(None)),
        ("exceeds that of piece", lambda: just_inside(True)),
        ("exceeds that of piece", lambda: replace(cert := following_pieces(), matrix=0.999 * cert.matrix)),
        ("the whole does not", fixed_region_of_a_following_piece),
    ],
    "common_basin": [
        ("do not fit together", lambda: with_cells(valid("basins"), splits=[0, LEAF])),
        ("stated share", lambda: with_cells(valid("basins"), splits=[0, LEAF, LEAF], steps=[0, -1], ranks=[999, -1])),
        ("no basin", lambda: with_piece(valid("basins"), 1, basin=None)),
        ("no basin", lambda: with_cells(valid("basins"), box=2 * valid("basins").basin.box)),
        ("not proved in piece 1", lambda: all_open(1)),
        ("or later", lambda: with_cells(valid("basins"), ranks=np.maximum(valid("basins").basin.ranks - 1, 0))),
        ("leaves the envelope", lambda: with_cells(valid("basins"), envelope=0.999 * valid("basins").basin.envelope)),
        ("first piece", lambda: with_cells(valid("basins"), frame=2 * valid("basins").basin.frame)),
        ("not periodic", lambda: with_angles("basins", [0])),
        ("no angle", undeclared_angle),
        ("bounds an angle", lambda: with_angles("periodic basins", [0], is_free=False)),
        ("only modulo", lambda: with_angles("periodic basins", [], k=1)),
    ],
}


def broken_conditions(certificate, monkeypatch):
    """Check with no condition stopping the others."""
    broken = []

    def note(holds, message):
        if not np.all(holds):
            broken.append(message)

    for module in (premises, lyapunov, region, cover, noise, product_rule, basin, piecewise):
        monkeypatch.setattr(module, "require", note)
    try:
        if not (answer := lc.check(certificate)):
            broken.append(answer.reason)
    except AssertionError:  # What follows rests on that condition.
        pass
    return broken


@pytest.mark.parametrize(
    ("rule", "words", "make"),
    [(rule, *case) for rule, cases in CONDITIONS.items() for case in cases],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_condition_alone_refuses(rule, words, make, monkeypatch):
    certificate = make()
    answer = lc.check(certificate)
    assert answer.rule == rule and words in answer.reason
    assert all(words in message for message in broken_conditions(certificate, monkeypatch))


def test_every_rule_on_pieces_is_broken_above():
    assert {
        rule.__name__ for rule in (*rulebook.RULES[Kind.PIECEWISE], *(claim.join for claim in rulebook.CLAIMS))
    } <= set(CONDITIONS)


def test_a_piece_is_checked_for_its_part_of_this_very_loop():
    """Its proof holds a loop of its own, which is true but is not the one that counts."""
    cert = valid("pieces")
    wider = lc.check(with_piece(cert, 3, ranges=np.array([[1.0, 9.0]])))
    assert wider.rule == "sector" and "in piece 3" in wider.reason
    assert lc.check(replace(cert, loop=replace(cert.loop, plant=lc.Plant([[1.5]], [[1.0]])))).rule == "decrease"
    assert lc.check(cert, cert.loop) and lc.check(cert, cert.loop.nominal).rule == "same_loop"


def test_a_region_that_follows_has_half_of_each_piece_s():
    assert lc.check(replace(valid("apart"), follows_equilibrium=True))


def test_a_proof_about_each_own_equilibrium_proves_no_fixed_region():
    assert lc.check(replace(following(), follows_equilibrium=None)).rule == "accuracy"


@pytest.mark.parametrize("claim", ["basin", "product"])
def test_a_proof_about_each_own_equilibrium_takes_no_claim_on_fixed_states(claim):
    claims = {"basin": valid("exact basin").basin, "product": with_product().product}
    assert lc.check(replace(following(), **{claim: claims[claim]})).rule == "moving_center"


def test_a_product_of_ellipsoids_takes_no_uncertain_neuron():
    assert "takes no" in lc.check(with_product()).reason


def test_subdivision_is_not_used_for_uncertain_neurons():
    assert not subdivision.stays_in_boxes(Proof(changed("gain", bounds=lambda bounds: np.tile(1e9 * SIDES, 2))))


def test_a_controller_that_only_passes_y_on_still_rounds_it():
    builder = Builder(y=1, memory=0)
    identity = BranchedNetwork(builder.finish(u=0, memory=1))
    loop = lc.Loop(plant(["0.1 * sin(x) - 0.3 * u + 100.1"]), identity).uncertain(float32=True)
    assert certified(loop).certificate.residual > 0.3 * 77 * 2.0**-24


@pytest.mark.parametrize("kind", ["gain", "dynamics", "noisy", "pieces"])
def test_no_switch_is_proved_for_an_uncertain_loop(kind):
    """In pieces there is no one V, and under noise or dynamics V need not fall."""
    cert, exact = valid(kind), valid("global")
    assert "uncertain" in refuse_switch(None, cert, np.zeros((1, len(cert.P))), 10)
    assert refuse_switch(None, exact, np.zeros((1, 1)), 10) is None


@pytest.mark.parametrize("size", [1, 2, 3])
def test_coverage_agrees_with_a_grid(size):
    """All faces are whole numbers, so the boxes cover the whole exactly if they hold each cell's centre."""
    rng, answers = np.random.default_rng(size), set()
    for _ in range(150):
        whole = np.array([[0, 3]] * size)
        whole[0] = whole[0] if rng.random() < 0.8 else 1
        boxes = np.sort(rng.choice([-1, 0, 0, 1, 2, 3, 3], (rng.integers(1, 6**size), size, 2)), axis=2)
        points = np.array(list(product(*(np.arange(low + 0.5, high) if low < high else [low] for low, high in whole))))
        holds = (boxes[:, None, :, 0] <= points) & (points <= boxes[:, None, :, 1])
        answers.add(truth := holds.all(axis=2).any(axis=0).all())
        assert piecewise._covers(1.0 * boxes, 1.0 * whole) == truth
    assert answers == {True, False}


def test_the_start_of_the_memory_is_told_from_every_piece():
    """The first piece may start at zero where another may not."""
    layers = [lc.Layer([[1.0]], activation="tanh", R=[[0.1]]), lc.Layer([[-0.2]])]
    loop = lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network(layers)).uncertain(gain=(0.9, 1.1), delay=(1, 1))
    cert = in_pieces(loop, ([[0.9, 1.0]], 1), ([[1.0, 1.1]], 1), bound=1.0)
    assert "starts at zero" in assumptions(loop, cert)[-1]
    cert = with_piece(cert, 1, memory=[1e-3, 0.0], matrix=1.5 * cert.pieces[1].proof.matrix)
    answer = lc.check(cert)
    assert answer and "own piece" in answer.reason
    assert not [sentence for sentence in assumptions(loop, cert) if re.search("starts? at zero(?! is not)", sentence)]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file["pieces"][0].update(delay=1.0), "whole number"),
        (lambda file: file["pieces"][0].update(delay=10**400), "delay"),
        (lambda file: file["pieces"][0].update(ranges=[[1.0, 0.9]]), "low"),
        (lambda file: file["pieces"][0].update(ranges=[]), "shape"),
        (lambda file: file["pieces"][0].update(safe=True), "unknown fields"),
        (lambda file: file["pieces"][0]["proof"].update(loop=file["loop"]), "no loop of its own"),
        (lambda file: file["pieces"][0]["proof"].update(pieces=file["pieces"][1:]), "one list"),
        (lambda file: file.update(pieces=[]), "1 to 1000"),
        (lambda file: file.update(pieces=[{}] * 1001), "at most 1000"),
        (lambda file: file.update(follows_equilibrium="no"), "must be true"),
        (lambda file: file.update(residual="inf"), "residual"),
        (lambda file: file["loop"].update(loop_uncertainty='{"jitter": 1}'), "some of the keys"),
        (lambda file: file["loop"].update(loop_uncertainty='{"float32": "false"}'), "true or false"),
        (lambda file: file["loop"].update(activation=["gain(1, 2)", "linear"]), "Unknown activation"),
    ],
)
def test_a_malformed_file_is_refused(edit, message, tmp_path):
    valid("pieces").save(path := tmp_path / "cert.json")
    edit(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
    with pytest.raises(lc.InputError, match=message):
        lc.load_certificate(path)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mutated_file_in_pieces_is_refused_or_still_true(tmp_path):
    loop, path, outcomes = pendulum(delay=1, bias=0.1, measurement=1e-3), tmp_path / "cert.json", set()
    certified(loop).certificate.save(path)
    text, rng = path.read_text(), np.random.default_rng(0)
    for _ in range(40):
        document = json.loads(text)
        mutate(document["pieces"] if rng.random() < 0.5 else document, rng)
        path.write_text(json.dumps(document))
        try:
            certificate = lc.load_certificate(path)
        except lc.InputError:
            outcomes.add("unreadable")
            continue
        outcomes.add(is_valid := lc.check(certificate, loop).valid)
        for part, case, rest in members(certificate) if is_valid else ():
            s = np.hstack([lc.Region.of(certificate).boundary(10), np.tile(part.memory, (10, 1))])
            for _ in range(100):
                s = step(loop, s, case, 1e-3)
            assert np.linalg.norm((s - rest)[:, :2], axis=1).max() <= certificate.residual
    assert outcomes == {"unreadable", True, False}
