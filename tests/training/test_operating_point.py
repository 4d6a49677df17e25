"""A verdict is about the equilibrium that the user means, or else begins by saying that it is not."""

import json
import warnings

import numpy as np
import pytest
from helpers.support import cli, ring
from scipy import linalg, optimize

import loopcert as lc


def dynamics(x, u):
    return [x[1], 9.81 * np.sin(x[0]) - x[1] + 8 * u[0]]


PLANT = lc.Plant.from_function(dynamics, ["theta", "omega"], ["torque"], dt=0.05, method="euler")


def pendulum(gain, bias=0.02, limit=1.0):
    """u = -limit·tanh(gain·θ + 0.9 ω + bias), which holds it upright only if 8·limit·gain > 9.81."""
    return lc.Loop(PLANT, lc.Network([lc.Layer([[gain, 0.9]], [bias], "tanh"), lc.Layer([[-limit]])]))


def angle(gain, between, bias=0.02):
    return optimize.brentq(lambda theta: 9.81 * np.sin(theta) - 8 * np.tanh(gain * theta + bias), *between)


WEAK, GOOD = pendulum(0.4), pendulum(3.0)


def test_certify_says_first_that_it_has_passed_over_an_unstable_equilibrium(tmp_path):
    with pytest.warns(UserWarning, match="nearest the origin.*is unstable"):
        result = lc.certify(WEAK, objective="feasible")
    assert result.equilibrium[0] == pytest.approx(angle(0.4, (-3, -1)))
    assert result.reason.startswith(
        f"The equilibrium nearest the origin, at x = ({angle(0.4, (-1, 1)):.4g}, 0), is uns"
    )
    for source in result, result.certificate:
        lc.report(source, tmp_path / "page.html", margins=False)
        headline = (tmp_path / "page.html").read_text().partition("<h1")[2].partition("</h1>")[0]
        assert "is unstable" in headline and "Certified stable" not in headline


def test_there_is_no_caution_for_a_chosen_or_the_nearest_equilibrium():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert lc.certify(WEAK, equilibrium=[-2.4, 0], objective="feasible").cautions == ()
        assert lc.certify(GOOD, objective="feasible").cautions == ()


def test_the_gate_waits_at_the_upright_equilibrium_until_that_is_stable():
    gate = lc.Gate(WEAK)
    assert gate.in_force is None and gate.decision.verdict == "unstable"
    for gain in (0.6, 0.9, 1.1):
        decision = gate.propose(pendulum(gain))
        assert decision.certificate is None
        assert decision.equilibrium[0] == pytest.approx(angle(gain, (-0.3, 0.3)))
    decision = gate.propose(GOOD)
    assert lc.check(gate.certificate, GOOD) and decision.step == 1
    assert decision.equilibrium[0] == pytest.approx(angle(3.0, (-0.3, 0.3)))
    assert f"about x = ({decision.equilibrium[0]:.4g}, 0)" in decision.reason


@pytest.mark.parametrize("start", [GOOD, WEAK], ids=["in force", "nothing in force"])
def test_the_gate_does_not_move_on_when_its_equilibrium_vanishes(start):
    """Near upright this torque overpowers gravity, so the loop rests only after a turn and a half."""
    gate, pushed = lc.Gate(start), pendulum(0.3, bias=-0.3 * 3 * np.pi, limit=3.0)
    assert lc.certify(pushed, objective="feasible").equilibrium[0] == pytest.approx(3 * np.pi)
    for _ in range(2):
        decision = gate.propose(pushed)
        assert decision.step < 1 or decision.certificate is None
        assert abs(decision.equilibrium[0]) < np.pi
    assert gate.propose(GOOD).certificate is not None


def test_a_change_of_the_plant_does_not_move_the_gate():
    gate = lc.Gate(GOOD)
    decision = gate.change(WEAK)
    assert gate.in_force is None and decision.verdict == "unstable" and abs(decision.equilibrium[0]) < 0.1


def test_every_region_holds_a_given_operating_point():
    fallen = lc.Gate(WEAK, equilibrium=[-2.4, 0])
    assert fallen.decision.equilibrium[0] == pytest.approx(angle(0.4, (-3, -1)))
    gate = lc.Gate(GOOD, equilibrium=[0, 0])
    for bias in np.linspace(0.2, 2.0, 6):
        gate.propose(pendulum(3.0, bias))
        assert lc.Region.of(gate.certificate).contains([0, 0])
    too_fast = lc.Gate(GOOD, equilibrium=[0, 50])
    assert too_fast.in_force is None and "would not hold the operating point" in too_fast.decision.reason
    with pytest.raises(lc.InputError, match="equilibrium"):
        lc.Gate(GOOD, equilibrium=[0, 0, 0])


def test_a_run_records_its_equilibrium_and_check_holds_it_to_that(tmp_path):
    run = lc.train(ring(coupling=0.2), epochs=1, batch=4, equilibrium=[0.01] * 8, out=tmp_path)
    assert run.epochs[0]["equilibrium"] == [0.0] * 8 and lc.check_run(tmp_path)
    assert not run.certificate.is_global
    header = json.loads((tmp_path / "run.json").read_text())
    header["settings"]["equilibrium"] = [1e6] * 8
    (tmp_path / "run.json").write_text(json.dumps(header))
    assert "equilibrium that the run demands" in lc.check_run(tmp_path).reason


def test_train_exits_as_check_does(tmp_path):
    """Without the gate, unstable weights are in force at first."""
    lc.save(ring(gain=0.05), tmp_path / "loop.npz")
    done = cli("train", "loop.npz", "--out", "run", "--no-gate", "--epochs", 12, "--json", cwd=tmp_path)
    assert lc.load_certificate(tmp_path / "run" / "controller-certificate.json") is not None
    assert not lc.check_run(tmp_path / "run")
    assert done.returncode == 1 and json.loads(done.stdout)["verdict"] == "invalid"


@pytest.mark.parametrize(("pole", "gain", "truth"), [(12.0, 2.4, "unstable"), (-30.0, 0.1, "stable")])
def test_an_answer_begins_with_a_map_that_disagrees_with_the_exact_sampling(pole, gain, truth):
    plant = lc.Plant.from_function(lambda x, u: [pole * np.sin(x[0]) + 12 * u[0]], 1, 1, dt=0.1, method="euler")
    loop = lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-gain]]]), input_limit=5)
    A, B = linalg.expm(0.1 * np.array([[pole, 12.0], [0, 0]]))[0]
    with pytest.warns(UserWarning, match="differential equation itself"):
        result = lc.certify(loop, objective="feasible")
    assert result.certified == (truth == "unstable")
    assert result.reason.startswith(f"The differential equation itself is {truth}")
    assert f"spectral radius {abs(A - gain * B):.4g}" in result.reason
    if result:
        assert lc.Gate(loop).decision.reason.startswith("The differential equation itself is unstable")
