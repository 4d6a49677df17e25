"""Each rule refuses a certificate that breaks it alone, and no mutation of a file gets a false claim through."""

import json
import subprocess
import sys
from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
from helpers.dense_proofs import broken_rules, changed, mutate, valid
from helpers.support import assert_converges, ring
from scipy import sparse

import loopcert as lc
from loopcert.certificates import Multipliers, Product
from loopcert.certificates.certificate import Kind
from loopcert.certificates.checker import rulebook
from loopcert.certificates.checker.proof import require


def tapped(kind, index, value, d=1.0, **fields):
    """A tap so small that the matrix inequality does not notice."""
    cert = valid(kind)
    q, old = len(cert.multipliers.mu), cert.multipliers
    taps, diagonal = (np.zeros((1, q, q)), np.zeros(q)) if old.taps is None else (old.taps.copy(), old.d)
    taps[index] = value
    return replace(cert, multipliers=Multipliers(old.mu, diagonal + d * 1e-9, taps), **fields)


def indefinite():
    """An unstable state with a negative weight in P satisfies the inequality."""
    cert = lc.certify(lc.LureLoop([[0.5, 0], [0, 0.5]], [[-0.1], [0]], [[1, 0]], plant_states=1)).certificate
    loop = replace(cert.loop, A=np.diag([0.5, 2.0]))
    return replace(cert, loop=loop, P=cert.P * [[1, 0], [0, -1]])


def moved(shift, radius):
    """A global certificate whose point is off, with a true enclosure."""
    point = valid("offset").equilibrium + shift
    return replace(valid("offset"), equilibrium=point, center=point[:1], equilibrium_radius=np.full(2, radius))


def one_shape_for_two_nodes():
    """The shape is true of the whole state, but would be read as that of each node."""
    layers = [np.eye(2), np.diag([-0.1, -0.7])]
    loop = lc.Loop(lc.Plant(np.diag([0.5, 1.2]), np.eye(2)), lc.Network.mlp(layers))
    cert = lc.certify(loop, bound=2.0, multiplier="sector", objective="feasible").certificate
    product = Product(np.diag([0.1, 0.1])[None], np.full(2, 0.11), [[0.99] * 2, [1, 1]], [[0.8, 0.09, 0.09]], 0.9)
    diagonal = sparse.csr_array(np.diag(cert.P.diagonal()) * 1.001)
    smaller = {"inner_radius": cert.inner_radius / 2, "disturbance": 0.0, "ultimate_gain": 3 * cert.ultimate_gain}
    cert = replace(cert, P=diagonal, matrix=diagonal, product=product, **smaller)
    assert lc.check(cert)
    return replace(cert, loop=replace(loop, plant=replace(loop.plant, nodes=2)))


BREAKS = {
    "sampling": lambda: changed("flow", sampling=lambda own: replace(own, gains=0.9 * own.gains)),
    "continuous_feedback": lambda: changed(
        "continuous", multipliers=lambda own: replace(own, d=0 * own.mu, taps=np.zeros((1, len(own.mu), len(own.mu))))
    ),
    "well_formed": lambda: changed("plain", equilibrium_radius=lambda r: r - 1),
    "one_delay": lambda: changed("delayed", loop=lambda loop: loop.uncertain(delay=1)),
    "equilibrium": lambda: changed("biased", equilibrium_radius=lambda r: 0 * r),
    "domain": lambda: changed("bilinear", bounds=lambda bounds: bounds - [[0, 1, 0, 0], [0] * 4]),
    "time_invariance": lambda: tapped("bilinear", (0, 2, 2), 1e-12),
    "sector": lambda: changed("plain", sector=lambda s: s + [[1e-6], [0]]),
    "slope": lambda: changed("plain", slope=lambda s: s + [[1e-6], [0]]),
    "sector_weights": lambda: replace(
        valid("global"),
        multipliers=Multipliers(
            valid("global").multipliers.mu * [1, -1e-9], valid("global").multipliers.mu * [0, 1], np.zeros((1, 2, 2))
        ),
    ),
    "rate": lambda: changed("plain", rate=lambda rate: -rate),
    "dominance": lambda: tapped("plain", (0, 0, 0), 1e-9, d=0.5),
    "oddness": lambda: tapped("uneven", (0, 1, 1), -1e-12),
    "shared_function": lambda: tapped("global", (0, 0, 1), 1e-12),
    "common_slope": lambda: tapped("plain", (0, 0, 1), 1e-12, slope=valid("plain").slope - [[0.1, 0, 0, 0], [0] * 4]),
    "positive": indefinite,
    "decrease": lambda: changed("plain", multipliers=lambda m: m.scaled(1e-3)),
    "state_box": lambda: changed("boxed", state_box=lambda box: box * ([0.99] * 4 + [1] * 4)),
    "containment": lambda: changed("plain", bounds=lambda bounds: bounds * (1 - 1e-6)),
    "center": lambda: changed("plain", center=lambda x: x + 0.01, matrix=lambda M: 4 * M),
    "moving_center": lambda: replace(valid("plain"), follows_equilibrium=True),
    "accuracy": lambda: moved(1e-9, 1e-8),
    "region": lambda: changed("plain", matrix=lambda M: M * (1 - 1e-9)),
    "radii": lambda: changed("plain", inner_radius=lambda r: r * 1.001),
    "disturbance": lambda: changed("plain", disturbance=lambda w: w * 1.001),
    "ultimate_bound": lambda: changed("plain", ultimate_gain=lambda gain: gain * 0.999),
    "noise": lambda: changed("noisy", residual=lambda residual: residual * 0.99),
    "cover": lambda: changed("covering", cover=lambda box: box * 100),
    "product": lambda: changed("product", product=lambda product: replace(product, rate=0.5)),
    "homogeneity": lambda: tapped("cone", (0, 0, 0), 0.0),
    "cone": lambda: changed("cone", cone=lambda cone: replace(cone, steps=2)),
}


ONE_PROOF = [rules for kind, rules in rulebook.RULES.items() if kind is not Kind.PIECEWISE]
ONE_PROOF += [claim.rules for claim in rulebook.CLAIMS if "basin" not in claim.fields]


def test_every_kind_has_its_rules():
    assert set(rulebook.RULES) == set(Kind)


@dataclass(frozen=True, eq=False)
class Extended(lc.Certificate):
    deadline: float | None = None


@pytest.mark.parametrize("lacking", ["everything", "rules", "join", "sentence", "nothing"])
def test_a_claim_is_refused_without_its_rule_its_join_and_its_sentence(monkeypatch, lacking):
    def deadline(proof):
        require(proof.cert.deadline > 1, "the deadline is too early")

    parts = {"rules": (deadline,), "join": lambda *_: None, "sentence": lambda _: "It is in time."}
    if lacking != "everything":
        claim = rulebook.Claim(("deadline",), **{name: None if name == lacking else parts[name] for name in parts})
        monkeypatch.setattr(rulebook, "CLAIMS", (*rulebook.CLAIMS, claim))
    plain = Extended(**{field.name: getattr(valid("plain"), field.name) for field in fields(lc.Certificate)})
    answer = lc.check(replace(plain, deadline=2.0))
    assert lc.check(plain)
    if lacking == "nothing":
        assert "It is in time." in answer.reason and lc.check(replace(plain, deadline=0.5)).rule == "deadline"
    else:
        assert answer.rule == "known_claims"


@pytest.mark.parametrize("rule", sorted({*BREAKS, *(rule.__name__ for rules in ONE_PROOF for rule in rules)}))
def test_each_rule_alone_refuses(rule):
    certificate = BREAKS[rule]()
    assert lc.check(certificate).rule == rule
    # The outer radius says P ≻ 0 once more, so nothing can break `positive` without it.
    # Outside its domain a function has no sector and no slope.
    also = {"positive": ["radii"], "domain": ["sector", "slope", "containment"]}
    assert set(broken_rules(certificate)) - set(also.get(rule, [])) == {rule}


@pytest.mark.parametrize(
    ("make", "rule", "message"),
    [
        (lambda: changed("offset", center=lambda x: x + 1e-9), "center", "centre"),
        (lambda: moved(1e-9, 1e-8), "accuracy", "off by more"),
        (lambda: moved(0.0, 1000.0), "accuracy", "far wider"),
        (lambda: changed("biased", matrix=lambda M: 1e40 * M), "accuracy", "too small"),
        (one_shape_for_two_nodes, "product", "one shape for each node"),
        (lambda: changed("product", memory=lambda z: z + 1e-3, matrix=lambda M: 4 * M), "product", "memory"),
    ],
)
def test_each_condition_on_what_is_shown_alone_refuses(make, rule, message):
    certificate = make()
    assert message in lc.check(certificate).reason
    assert broken_rules(certificate) == [rule]


def test_a_certificate_is_tied_to_its_very_weights():
    loop = ring(2)
    nudged = loop.with_weights([*loop.controller.weights[:3], np.nextafter(loop.controller.theta4, 1)])
    assert lc.check(valid("plain"), loop)
    assert lc.check(valid("plain"), nudged).rule == "same_loop"
    assert lc.check(replace(valid("plain"), loop=ring(2, gain=0.0))).rule == "decrease"


def test_a_local_proof_cannot_be_called_global():
    assert lc.check(changed("plain", matrix=lambda M: 0 * M)).rule == "region"


def test_disturbances_at_the_limit_keep_the_state_within_the_ultimate_bound():
    cert, lure = valid("plain"), valid("plain").loop.lure()
    s = np.hstack([lc.Region.of(cert).boundary(50), np.zeros((50, 4))])
    for _ in range(1000):
        s = lure.step(s)
        uphill = (s @ cert.P)[:, :4]
        s[:, :4] += cert.disturbance * uphill / np.linalg.norm(uphill, axis=1, keepdims=True)
        assert ((s @ cert.P) * s).sum(axis=1).max() <= 1
    assert np.linalg.norm(s[:, :4], axis=1).max() <= cert.ultimate_gain * cert.disturbance


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["plain", "biased", "boxed", "covering", "product", "taps", "global"])
@pytest.mark.slow
def test_a_mutated_file_is_refused_or_still_true(kind, tmp_path):
    path, rng, outcomes = tmp_path / "cert.json", np.random.default_rng(0), set()
    valid(kind).save(path)
    text = path.read_text()
    assert lc.check(lc.load_certificate(path), valid(kind).loop)
    for _ in range(150):
        path.write_text(json.dumps(mutate(json.loads(text), rng)))
        try:
            certificate = lc.load_certificate(path)
        except lc.InputError:
            outcomes.add("unreadable")
            continue
        outcomes.add(is_valid := lc.check(certificate).valid)
        if is_valid and (certificate.is_global or lc.Region.of(certificate).radii[-1] > 1e-9):
            assert_converges(certificate, steps=150)
    assert outcomes == {"unreadable", True, False}


@pytest.mark.parametrize(("edit", "message"), [({"format_version": 99}, "Upgrade"), ({"safe": True}, "unknown fields")])
def test_newer_files_and_unchecked_claims_are_refused(edit, message, tmp_path):
    valid("plain").save(path := tmp_path / "cert.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | edit))
    with pytest.raises(lc.InputError, match=message):
        lc.load_certificate(path)


def test_checking_loads_no_solver_and_nothing_from_verify(tmp_path):
    valid("plain").save(tmp_path / "cert.json")
    command = [sys.executable, "-X", "importtime", "-m", "loopcert", "check", tmp_path / "cert.json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "loopcert.certificates.checker.rules.lyapunov" in loaded
    assert not any(name.startswith("loopcert.importers") for name in loaded)
    heavy = ("cvxpy", "clarabel", "scs", "matplotlib", "tensorflow", "control", "loopcert.verify")
    assert not [name for name in loaded if name.startswith(heavy)]
