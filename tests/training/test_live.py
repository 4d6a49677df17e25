"""The live level: what the gate lets through converges, and each rule on a switch refuses by itself."""

import json
from dataclasses import replace
from math import log

import numpy as np
import pytest
from helpers.runs import printed_by_ranks
from helpers.support import PENDULUM, ROOT, mesh, pendulum, refuse_switch, ring

import loopcert as lc
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.rules.switching import FrozenWeights, covers, reserve_after


def linear(closed, offset=(0.0, 0.0)):
    """x⁺ = closed x + offset near the origin, as a plant under a feeble controller."""
    controller = lc.Network.mlp([np.eye(2), -0.01 * np.eye(2)], [np.zeros(2), np.asarray(offset)])
    return lc.Loop(lc.Plant(closed, np.eye(2)), controller)


def shear(transposed, offset=0.0):
    """Each of the two is stable, and their product is not."""
    A = np.array([[0.5, 3.0], [0.0, 0.5]])
    return linear(A.T if transposed else A, (offset * transposed, 0.0))


def scalar(gain, bias=0.0):
    """x⁺ = 1.2 x - gain tanh(x) + bias."""
    return lc.Loop(lc.Plant([[1.2]], [[1.0]]), lc.Network.mlp([[[1.0]], [[-gain]]], [[0.0], [bias]]))


def test_a_state_is_followed_into_the_ellipsoid_exactly_if_it_converges():
    certificate = lc.certify(scalar(0.9), bound=0.5, multiplier="sector").certificate
    edge = 4.498886  # Where 0.2 x = 0.9 tanh(x).
    assert 0.2 * edge == pytest.approx(0.9 * np.tanh(edge), abs=1e-6)
    assert not lc.Region.of(certificate).contains([0.6])
    assert covers(certificate, np.array([[0.6], [-4.0], [edge - 1e-4]]))
    assert not covers(certificate, np.array([[0.6], [edge + 1e-4]]))


@pytest.mark.parametrize("loop", [ring(3), pendulum(), pendulum(biased=True), mesh(8)], ids=range(4))
def test_the_peak_is_that_of_the_simulated_trajectory(loop):
    certificate, rng, outside = lc.Gate(loop).certificate, np.random.default_rng(0), 0
    n = certificate.P.shape[0]
    for level in (0.5, 1.5, 4.0):
        offset = rng.standard_normal(n)
        offset *= np.sqrt(level / (offset @ certificate.P @ offset))
        s, levels = certificate.equilibrium[:n] + offset, []
        peak = FrozenWeights(certificate).peak(s)
        for time in range(60):
            offset = s - certificate.equilibrium[:n]
            if (V := offset @ certificate.P @ offset) > 1e-12:
                levels.append(log(V) - 2 * time * log(certificate.rate))
            s = loop.lure().step(s)
        assert peak.low <= max(levels) + 1e-9 and max(levels) <= peak.high + 1e-9
        outside += level > 1 and peak.high < max(levels) + 1e-6
    assert outside


def test_each_switching_rule_alone_refuses():
    old = lc.certify(ring(2), bound=1.0, rate=0.8, multiplier="sector").certificate
    new, s = replace(old, outer_radius=100 * old.outer_radius), np.full((1, 8), 0.01)
    enough = int(np.ceil(log(0.999 / 1e4) / (2 * log(old.rate))))
    assert reserve_after(old, new, s, enough, 0.0) == pytest.approx(log(0.999e-4 / old.rate ** (2 * enough)), abs=1e-6)
    assert "jump" in refuse_switch(old, new, s, enough - 1, 0.0)
    assert "jump" in refuse_switch(old, new, np.vstack([0 * s, 1e-200 * s]), enough - 1, 0.0)
    assert refuse_switch(old, new, s, enough - 1, 1.0) is None
    assert reserve_after(old, old, s, 10_000, 0.0) == log(100)
    assert reserve_after(old, new, s, 0, 0.0, is_change=True) == pytest.approx(log(0.999e-4))
    assert "jump" in refuse_switch(old, new, s, 0, log(0.01), is_change=True)
    assert "outside" in refuse_switch(old, new, s + 99, enough)
    assert "too small" in refuse_switch(old, old, s, enough, first_outer=old.outer_radius / 1001)
    assert "jump" in refuse_switch(old, replace(old, P=4 * old.P), s, 0, 0.0, is_change=True, first_outer=np.inf)
    assert "origin" in refuse_switch(None, lc.Gate(scalar(0.9, 0.01)).certificate, s[:, :1], first_outer=np.inf)
    assert "wrong shape" in refuse_switch(old, new, s[:0], enough)
    assert "not finite" in refuse_switch(None, old, s + np.nan)
    assert "different states" in refuse_switch(lc.Gate(ring(3)).certificate, new, s, enough)
    filtered = lc.certify(ring(2), bound=1.0, multiplier="zames-falb", objective="feasible").certificate
    assert "sector" in refuse_switch(None, filtered, s)


def test_only_a_change_of_the_plant_may_move_the_equilibrium():
    old, new = (lc.Gate(scalar(0.9, bias)).certificate for bias in (0.0, 0.01))
    assert "move the equilibrium" in refuse_switch(old, new, np.zeros((1, 1)), 1000)
    assert reserve_after(old, new, np.zeros((1, 1)), 0, 0.0, is_change=True) == pytest.approx(log(100))


def test_a_change_may_move_the_equilibrium_by_very_little():
    gate = lc.Gate(scalar(0.9), level="live")
    assert not gate.change(scalar(0.9, 1e-8), state=[0.0], steps=1000).switching_broke


def test_a_level_that_overflows_gives_no_lower_bound():
    certificate = lc.certify(scalar(0.9), bound=0.5, multiplier="sector").certificate
    weights = FrozenWeights(replace(certificate, P=1e4 * certificate.P))
    with np.errstate(all="ignore"):
        for size in 10.0 ** np.arange(150, 157):
            exact = log(1e4 * certificate.P[0, 0]) + 2 * log(size)
            assert weights.level(Ball.exact(np.array([size]))).low <= exact + 1e-10


@pytest.mark.slow
def test_constants_that_cancel_do_not_buy_free_switches():
    def policy(transposed):
        closed = np.array([[0.3, 2.0], [0.0, 0.3]])
        gains = np.c_[(closed.T if transposed else closed) - 0.9 * np.eye(2), np.full(2, 1e6)]
        controller = lc.Network.mlp([np.eye(3, 2), gains], [[0.0, 0.0, 1.0], np.zeros(2)])
        return lc.Loop(lc.Plant(0.9 * np.eye(2), np.eye(2)), controller).pinned([0.0, 0.0])

    x, sizes = np.full(2, 1e-7), []
    gate = lc.Gate(policy(False), level="live", state=x)
    for step in range(1, 60):
        x = lc.simulate(gate.in_force, x, 1).x[-1]
        gate.propose(policy(step % 2), state=x, steps=1, shorten=False)
        sizes.append(np.linalg.norm(x))
    assert max(sizes[30:]) < 1e-7


def test_a_memory_that_moves_its_resting_point_is_named():
    gate = lc.Gate(policy(0, "recurrent").pinned(HELD), level="live", equilibrium=HELD)
    decision = gate.propose(policy(1, "recurrent").pinned(HELD), state=gate.certificate.equilibrium[:5], steps=99)
    assert decision.step == 0 and "memory rests" in decision.reason


def test_handover_needs_the_new_weights_to_converge_from_the_live_state():
    gate = lc.Gate(scalar(0.9), level="live")
    decision = gate.propose(scalar(0.7), state=[4.0], steps=99, shorten=False)
    assert "not proved to reach it; bring the plant nearer" in decision.reason and not decision.left_region
    assert gate.propose(scalar(0.7), state=[4.0], steps=99).step == 0.25  # 0.2 · 4 < gain tanh(4) needs 0.8005.
    assert gate.propose(scalar(0.9), state=[5.0], steps=99).left_region
    assert not gate.propose(scalar(0.9), state=[4.0], steps=99).left_region
    with pytest.raises(lc.InputError, match="needs the plant's state"):
        gate.propose(scalar(0.9))


def hostile(rng, x, closed_to_loop):
    """Of some loops with spectral radius below 0.7, the one that throws x furthest in a step."""
    candidates = []
    for _ in range(8):
        turn = np.linalg.qr(rng.standard_normal((2, 2)))[0]
        candidates.append(turn @ np.array([[rng.uniform(-0.7, 0.7), rng.uniform(0, 3)], [0.0, 0.3]]) @ turn.T)
    return closed_to_loop(max(candidates, key=lambda closed: np.linalg.norm(closed @ x)))


def steered(closed):
    return lc.Loop(lc.Plant(0.9 * np.eye(2), np.eye(2)), lc.Network.mlp([np.eye(2), closed - 0.9 * np.eye(2)]))


@pytest.mark.parametrize("seed", range(4))
def test_under_hostile_weights_the_state_obeys_the_proved_bound_once_noise_stops(seed):
    rng, x, switches, bound = np.random.default_rng(seed), np.full(2, 1e-3), 0, None
    gate = lc.Gate(hostile(rng, x, steered), level="live", state=x, least_radius=0.0)
    for step in range(60):
        x = lc.simulate(gate.in_force, x, 1).x[-1] + (step < 10) * 1e-3 * rng.standard_normal(2)
        if gate.propose(hostile(rng, x, steered), state=x, steps=1, shorten=False).step:
            switches += 1
            if bound is not None:
                bound *= 0.999
            elif step >= 10:
                assert x @ gate.certificate.P @ x <= 1
                bound = 100 * gate.certificate.outer_radius**2 * (x @ gate.certificate.P @ x)
        assert bound is None or x @ x <= bound
    assert 3 < switches < 60 and bound is not None
    assert np.linalg.norm(lc.simulate(gate.in_force, x, 200).x[-1]) < 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_hostile_changes_are_caught_or_do_no_harm(seed):
    rng, x, dwell = np.random.default_rng(seed), np.ones(2), (1, 1, 25, 60)[seed]
    gate = lc.Gate(hostile(rng, x, linear), level="live", state=x)
    for _ in range(30):
        x = lc.simulate(gate.in_force, x, dwell).x[-1]
        decision = gate.change(hostile(rng, x, linear), state=x, steps=dwell)
        assert decision.verdict == "certified"
    assert decision.switching_broke == (np.linalg.norm(x) > 1) == (dwell == 1)


@pytest.mark.parametrize("offset", [0.0, 1e-3])
@pytest.mark.parametrize(("dwell", "broke"), [(1, True), (400, False)])
def test_alternating_two_plants_breaks_the_live_guarantee_unless_it_is_slow(dwell, broke, offset):
    x = np.ones(2)
    gate = lc.Gate(shear(False), level="live", state=x)
    for switch in range(1, 13):
        x = lc.simulate(gate.in_force, x, dwell).x[-1]
        decision = gate.change(shear(switch % 2, offset), state=x, steps=dwell)
        assert decision.switching_broke == ("switching condition broke" in decision.reason)
        assert lc.check(decision.certificate, decision.loop)
    assert decision.switching_broke == broke
    assert (np.linalg.norm(x) > 100) == broke
    for update in (gate.in_force, lambda _: lc.Plant([[np.nan]], [[1]])):
        later = gate.propose(update, state=x, steps=400)
        assert later.switching_broke == ("switching condition broke" in later.reason) == broke


def test_a_spell_without_a_certificate_breaks_the_live_guarantee():
    gate, rest = lc.Gate(ring(2), level="live"), np.zeros(8)
    assert gate.change(ring(2, gain=-1.0), state=rest, steps=99).switching_broke
    decision = gate.change(ring(2), state=rest, steps=99)
    assert (decision.verdict, decision.switching_broke) == ("certified", True)
    assert not lc.Gate(shear(False)).change(shear(True)).switching_broke


def test_weights_wait_until_decay_has_paid_for_a_change():
    x = np.array([1.0, 0.0])
    gate = lc.Gate(linear(0.5 * np.eye(2)), level="live", state=x)
    changed = linear(np.array([[0.5, 0.0], [8.0, 0.5]]))
    assert not gate.change(changed, state=x, steps=0).switching_broke and gate.history.reserve < 0
    assert "let more steps pass" in gate.propose(changed, state=x, steps=0).reason
    assert gate.propose(changed, state=lc.simulate(changed, x, 99).x[-1], steps=99).step == 1


@pytest.mark.slow
def test_no_stored_run_passes_unless_its_plant_converges_once_noise_stops(tmp_path):
    """Reckless updates and links that come and go, a step apart, under noise that often throws the state out."""
    outcomes = set()
    for seed in range(6):
        rng = np.random.default_rng(seed)
        changes = [
            lc.Change(epoch, "fail", link=(0, 2)) if epoch % 2 else lc.Change(epoch, "join", link=(0, 2), weight=weight)
            for epoch, weight in enumerate(rng.uniform(-2, 2, 6), 2)
        ]
        settings = lc.Settings(epochs=8, batch=2, test_samples=1, horizon=1, gate="live", seed=seed, changes=changes)
        run = lc.train(ring(4), settings, learning_rate=0.5, noise=0.3 * 3**seed, out=tmp_path / str(seed))
        is_live = lc.check_run(run.folder).level == "live"
        outcomes.add(is_live)
        if is_live:
            s = np.load(run.folder / run.epochs[-1]["state"])["s"][0]
            assert abs(lc.simulate(run.loop, s[:8], 2000, memory=s[8:]).x[-1]).max() < 1e-9
    assert outcomes == {True, False}


HELD = np.array([0.2, 0.0])
"""The pendulum rests here under u = -0.25."""


def policy(seed, kind):
    rng = np.random.default_rng(seed)
    first = lc.Layer([[0.5, 0.0], [0.0, 0.5], [0.2, 0.2]], 0.1 * rng.standard_normal(3), "tanh")
    last = lc.Layer([[-6.0, -2.0, 0.0]] + 0.2 * rng.standard_normal((1, 3)), rng.standard_normal(1))
    if kind == "squashed":
        last = replace(last, b=0.1 * last.b, activation="tanh")
    if kind == "recurrent":
        first = replace(first, R=0.1 * np.eye(3))
    return lc.Loop(PENDULUM, lc.Network([first, last]))


@pytest.mark.parametrize("kind", ["plain", "squashed", "recurrent"])
def test_pinned_policies_pass_a_live_gate_and_the_plant_ends_at_its_operating_point(kind):
    loop = policy(0, kind).pinned(HELD)
    gate = lc.Gate(loop, level="live", equilibrium=HELD)
    s = gate.certificate.equilibrium[: 2 + loop.controller.memory] + 0.01
    for seed in range(1, 4 if kind == "recurrent" else 9):
        path = lc.simulate(gate.in_force, s[:2], 10 * seed**2, memory=s[2:])
        s = np.r_[path.x[-1], path.memory[-1]]
        decision = gate.propose(policy(seed, kind).pinned(HELD), state=s, steps=10 * seed**2)
        np.testing.assert_allclose(decision.equilibrium, HELD, atol=1e-12)
        assert decision.step == 1 if kind == "plain" else decision.step > 0 or "memory rests" in decision.reason
    path = lc.simulate(gate.in_force, s[:2], 600, memory=s[2:])
    np.testing.assert_allclose([*path.x[-1], *path.u[-1]], [0.2, 0.0, -0.25], atol=1e-9)


def test_a_branched_controller_is_pinned_by_a_constant_shift():
    loop = lc.load_certificate(ROOT / "tests/stored/v2/branched.json").loop
    rest = np.array([0.1, 0.0])  # The set-point of its integrator.
    pinned = loop.pinned(rest)
    memory = np.zeros((1, loop.controller.memory))
    for _ in range(200):
        u, memory = pinned.controller.step(loop.plant.measure(rest[None]), memory)
    np.testing.assert_allclose(loop.plant.step(rest[None], u)[0], rest, atol=1e-12)
    y = np.random.default_rng(0).standard_normal((5, loop.controller.inputs))
    memory = np.repeat(memory, 5, axis=0)
    shift = pinned.controller.step(y, memory)[0] - loop.controller.step(y, memory)[0]
    assert np.ptp(shift, axis=0).max() < 1e-12


def test_a_shortened_update_stays_pinned_and_an_unpinned_one_names_the_remedy():
    gate = lc.Gate(policy(0, "plain").pinned(HELD), level="live", equilibrium=HELD)
    first, last = policy(1, "plain").controller.layers
    reversed_gain = lc.Loop(PENDULUM, lc.Network([first, replace(last, W=-last.W)]))
    decision = gate.propose(reversed_gain.pinned(HELD), state=HELD + 0.01, steps=50)
    assert 0 < decision.step < 0.5
    np.testing.assert_allclose(lc.simulate(decision.loop, HELD, 1).x[-1], HELD, atol=1e-14)
    decision = gate.propose(policy(2, "plain").pinned(HELD + [0.01, 0]), state=HELD + 0.01, steps=50)
    assert decision.step == 0 and "loop.pinned" in decision.reason


@pytest.mark.parametrize(
    ("loop", "arguments", "message"),
    [
        (policy(0, "plain"), ([0.2, 0.1],), r"No input was found .* x\[0\] moves by 0.005"),
        (policy(0, "plain"), (HELD, [0.0]), "That input does not hold"),
        (replace(policy(0, "plain"), input_limit=0.2), (HELD,), "not inside its limits"),
        (policy(0, "plain"), ([0.2],), "equilibrium"),
        (ring(2), (np.zeros(4),), "A GRNN has no bias"),
    ],
)
def test_a_point_that_cannot_be_held_is_refused(loop, arguments, message):
    with pytest.raises(lc.InputError, match=message):
        loop.pinned(*arguments)


def test_a_grnn_must_rest_at_the_origin():
    loop = ring(2)
    with pytest.raises(lc.InputError, match="does not rest at the origin"):
        lc.Gate(replace(loop, controller=replace(loop.controller, activation="sigmoid")), level="live")


@pytest.mark.needs("mpi4py", "pymetis")
@pytest.mark.slow
def test_two_ranks_keep_the_live_guarantee_through_a_link_failure(tmp_path):
    lc.save(mesh(8), tmp_path / "loop.npz")
    change = '[[changes]]\nepoch = 2\naction = "fail"\nlink = [0, 1]'
    (tmp_path / "setup.toml").write_text(f'epochs = 3\ngate = "live"\nbatch = 8\nlearning_rate = 0.005\n{change}')
    printed_by_ranks(2, "train", tmp_path / "loop.npz", "--config", tmp_path / "setup.toml", "--out", tmp_path / "run")
    assert lc.check_run(tmp_path / "run").level == "live"
    assert all(json.loads(line)["step"] > 0 for line in (tmp_path / "run/epochs.jsonl").read_text().splitlines())
