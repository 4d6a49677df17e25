from dataclasses import replace

import numpy as np
import pytest
from helpers.support import assert_converges, pendulum, radius, ring

import loopcert as lc
from loopcert.training.gate import gate as gate_module
from loopcert.verify.search import budgets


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


def test_the_monitor_reports_each_exit_once():
    certificate, heard = lc.Gate(ring(2)).certificate, []
    monitor, edge = (
        lc.Monitor(certificate, lambda time, _: heard.append(time)),
        lc.Region.of(certificate).boundary(1)[0],
    )
    inside = [monitor.observe(size * edge, np.zeros(4)) for size in (0.99, 1.01, 2, 0, np.nan)]
    assert inside == [True, False, False, True, False]
    assert heard == monitor.exits == [1, 4]


def test_an_update_that_no_node_wise_p_can_prove_gets_a_dense_one(monkeypatch):
    """The first node is then unstable by itself, and only its neighbour holds it."""
    monkeypatch.setattr(budgets, "QUICK_NETWORK_STATES", 0)
    plant, zero = lc.Plant([[0.2, -0.5], [0.5, 0.2]], np.eye(2)), np.zeros((2, 1, 1))
    start = lc.Loop(plant, lc.GRNN([[0.0, 1.0], [1.0, 0.0]], zero, zero + 1, zero, zero))
    update = [zero, zero + 1, zero, np.array([[[0.85]], [[-0.3]]])]
    gate = lc.Gate(start)
    assert gate.certificate.kind.has_sparse_p
    decision = gate.propose(update)
    assert decision.step == 1 and not decision.certificate.kind.has_sparse_p
    assert_converges(decision.certificate)
    monkeypatch.setattr(gate_module, "DENSE_FALLBACK_ROWS", 0)
    assert lc.Gate(start).propose(update).step < 1
