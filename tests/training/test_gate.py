from dataclasses import replace

import numpy as np
import pytest
from helpers.support import assert_converges, pendulum, radius, ring

import loopcert as lc
from loopcert.certificates.checker.rules.switching import refuse_switch
from loopcert.training.gate import gate as gate_module


def test_an_update_is_taken_shortened_or_dropped():
    gate = lc.Gate(ring())
    assert gate.propose(ring(gain=1.1)).step == 1
    decision = gate.propose(ring(gain=-2.0).controller.weights)
    assert 0 < decision.step < 0.5
    np.testing.assert_allclose(decision.loop.controller.theta4, ring(gain=1.1 - 3.1 * decision.step).controller.theta4)
    assert lc.check(gate.certificate, gate.in_force)
    for update in (ring(gain=1e6), [np.nan * theta for theta in ring().controller.weights]):
        assert gate.propose(update).step == 0
        assert gate.in_force is decision.loop


def test_nothing_is_in_force_before_the_first_certificate():
    gate = lc.Gate(ring(gain=-1.0))
    assert gate.propose(ring(gain=-0.5)).verdict == "unstable"
    assert gate.in_force is None
    assert gate.propose(ring()).verdict == "certified"
    assert gate.in_force is not None


def test_steady_pressure_cannot_wear_the_region_or_the_margin_away():
    gate = lc.Gate(ring(3))
    first = lc.Region.of(gate.certificate).mean_radius
    for _ in range(15):
        gate.propose(ring(3, gain=0.0))
    assert lc.Region.of(gate.certificate).mean_radius >= first / 4
    assert radius(gate.in_force) < 0.95


def test_demands_hold_for_every_certificate():
    gate = lc.Gate(ring(2), rate=0.8, cover=0.3)
    assert gate.propose(ring(2, gain=0.3)).step < 1
    assert gate.certificate.rate <= 0.8
    assert lc.Region.of(gate.certificate).contains([0.3, -0.3, 0.3, 0.3])
    assert_converges(gate.certificate)


def test_layered_networks_are_gated_too():
    loop = pendulum(biased=True)
    *hidden, last = loop.controller.layers
    decision = lc.Gate(loop).propose(
        replace(loop, controller=lc.Network([*hidden, replace(last, W=-last.W, b=-last.b)]))
    )
    assert 0 < decision.step < 0.5
    assert_converges(decision.certificate, steps=1500)


def test_another_plant_is_no_update():
    with pytest.raises(lc.InputError, match="differs in A"):
        lc.Gate(ring()).propose(ring(coupling=0.05))


def test_a_solver_crash_costs_one_step(monkeypatch):
    gate = lc.Gate(ring())
    with monkeypatch.context() as patch:
        patch.setattr(gate_module.Tracker, "certificates", lambda *_, **__: 1 / 0)
        decision = gate.propose(ring(gain=1.1))
    assert (decision.step, decision.verdict) == (0, "certified")
    assert "ZeroDivisionError" in decision.reason
    assert gate.propose(ring(gain=1.1)).step == 1


def test_handover_needs_the_live_state_inside():
    gate = lc.Gate(ring(2), level="live")
    assert (
        "outside the new ellipsoid"
        in gate.propose(ring(2, gain=1.05), state=np.full(8, 50.0), steps=99, shorten=False).reason
    )
    assert gate.propose(ring(2, gain=1.05), state=np.full(8, 0.05), steps=99).step == 1
    with pytest.raises(lc.InputError, match="needs the plant's state"):
        gate.propose(ring(2))


def test_under_hostile_updates_the_live_state_obeys_the_proved_envelope():
    gate, rng, switches = lc.Gate(ring(2), level="live"), np.random.default_rng(0), 0
    s = np.append(0.8 * lc.Region.of(gate.certificate).boundary(1), np.zeros(4))
    level = s @ gate.certificate.P @ s
    for _ in range(12):
        for _ in range(3):
            s = gate.in_force.lure().step(s)
        weights = [theta + 0.2 * rng.standard_normal(theta.shape) for theta in gate.in_force.controller.weights]
        switches += gate.propose(weights, state=s, steps=3).step > 0
        assert s @ gate.certificate.P @ s <= 0.999**switches * level
    assert switches > 6


def test_each_switching_rule_alone_refuses():
    old = lc.certify(ring(2), bound=1.0, rate=0.8, multiplier="sector").certificate
    new, rest = replace(old, P=4 * old.P), np.zeros((1, 8))
    enough = int(np.ceil(np.log(0.999 / 4) / (2 * np.log(old.rate))))
    assert refuse_switch(old, new, rest, enough, old.outer_radius) is None
    assert "jump" in refuse_switch(old, new, rest, enough - 1, old.outer_radius)
    assert "outside" in refuse_switch(old, new, rest + 9, enough, old.outer_radius)
    assert "too small" in refuse_switch(old, new, rest, enough, old.outer_radius / 1001)
    assert "wrong shape" in refuse_switch(old, new, rest[:0], enough, old.outer_radius)
    assert "not finite" in refuse_switch(None, replace(old, matrix=0 * old.matrix), rest + np.nan, 0, np.inf)
    assert "different states" in refuse_switch(lc.Gate(ring(3)).certificate, new, rest, enough, old.outer_radius)
    filtered = lc.certify(ring(2), bound=1.0, multiplier="zames-falb", objective="feasible").certificate
    assert "sector" in refuse_switch(None, filtered, rest, 0, np.inf)
    assert "origin" in refuse_switch(None, lc.Gate(pendulum(biased=True)).certificate, rest[:, :2], 0, np.inf)


def test_the_monitor_reports_each_exit_once():
    certificate, heard = lc.Gate(ring(2)).certificate, []
    monitor, edge = (
        lc.Monitor(certificate, lambda time, _: heard.append(time)),
        lc.Region.of(certificate).boundary(1)[0],
    )
    inside = [monitor.observe(size * edge, np.zeros(4)) for size in (0.99, 1.01, 2, 0, np.nan)]
    assert inside == [True, False, False, True, False]
    assert heard == monitor.exits == [1, 4]


def shear(transposed):
    """Each of the two is stable, and their product is not."""
    A = np.array([[0.5, 3.0], [0.0, 0.5]])
    return lc.Loop(lc.Plant(A.T if transposed else A, np.eye(2)), lc.Network.mlp([np.eye(2), -0.01 * np.eye(2)]))


@pytest.mark.parametrize(("dwell", "broke"), [(1, True), (400, False)])
def test_alternating_two_plants_breaks_the_live_guarantee_unless_it_is_slow(dwell, broke):
    x = np.ones(2)
    gate = lc.Gate(shear(False), level="live", state=x)
    first = gate.certificate
    for switch in range(1, 13):
        x = lc.simulate(gate.in_force, x, dwell).x[-1]
        decision = gate.change(shear(switch % 2), state=x, steps=dwell)
        assert decision.switching_broke == ("switching condition broke" in decision.reason)
        assert decision.switching_broke or gate.certificate.outer_radius <= 1000 * first.outer_radius
        assert decision.switching_broke or x @ gate.certificate.P @ x <= 0.999**switch * first.P.sum()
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
