"""`certify`, margins and the gate on the differential equation itself, against an independent integrator."""

from dataclasses import replace

import control
import numpy as np
import pytest
from helpers.flows import PENDULUM, feedback, flow_plant, pendulum_loop, random_flow_loop, rate_of, true_path
from scipy import linalg
from scipy.integrate import solve_ivp
from scipy.io import loadmat

import loopcert
from loopcert import InputError, Loop, Plant, certify, check
from loopcert.systems.flow import Flow
from loopcert.systems.integration import euler

QUICK = {"objective": "feasible"}


def levels(certificate, states):
    offsets = states - certificate.center
    return np.einsum("...i,ij,...j->...", offsets, certificate.P, offsets)


def falls_at_its_rate(result, rate=None, samples=6):
    cert = result.certificate
    for x in result.region.boundary(samples) if not result.region.is_global else np.eye(len(cert.center)) * 30:
        along = levels(cert, true_path(result.loop, x, 3, 1, rate)[:, :])
        if not (along[:, 1] <= cert.rate**2 * along[:, 0] + 1e-12).all():
            return False
    return True


@pytest.fixture(scope="module")
def pendulum():
    return certify(pendulum_loop(), multiplier="sector", time_limit=3)


def test_v_falls_along_the_true_flow(pendulum):
    assert pendulum.certified and falls_at_its_rate(pendulum, samples=16)
    assert "the differential equation itself, with u held over each period of 0.05" in pendulum.reason
    assert "not the continuous flow" not in " ".join([pendulum.reason, *pendulum.assumptions])


def test_its_region_is_near_that_of_the_rk4_map():
    flow, as_map = (certify(pendulum_loop(method=method), **QUICK).region for method in ("flow", "rk4"))
    assert flow.mean_radius > 0.5 * as_map.mean_radius


def test_so_is_that_of_a_reactor_whose_signals_differ_by_many_powers_of_ten():
    reaction = "7.2e10 * exp(-8750 / T) * c"
    derivative = {"c": f"1 - c - {reaction}", "T": f"350 - T + 209.2 * {reaction} + 2.092 * (300 + u - T)"}
    loops = (
        Loop(flow_plant(derivative, 0.02, method=method), feedback([0, -8.0], 30.0, 2800.0))
        for method in ("flow", "rk4")
    )
    flow, as_map = (certify(loop, equilibrium=[0.5, 350], **QUICK).region for loop in loops)
    assert flow.mean_radius > 0.5 * as_map.mean_radius


@pytest.mark.parametrize("term", ["cos", "exp", "abs", "quotient", "clip", "drag", "nested", "sqrt"])
def test_random_plants_at_and_off_the_origin(term):
    result = certify(random_flow_loop(term, seed=4), **QUICK)
    assert result.certified and falls_at_its_rate(result, samples=3)
    u, _ = result.loop.decide(result.equilibrium[None], np.zeros((1, 0)))
    assert np.allclose(rate_of(result.loop.plant)(result.equilibrium, u[0]), 0, atol=1e-12)


def test_a_plant_with_bounded_slopes_can_be_global():
    result = certify(Loop(flow_plant({"x": "0.5 * sin(x) + u"}, 0.1), feedback([-3.0])))
    assert result.region.is_global and falls_at_its_rate(result)


def test_a_loop_whose_euler_map_is_stable_is_unstable():
    """dx/dt = 10 x + u with u = -19 x: Euler gives 1 - 9 T, and the flow 1 - 0.9 (exp(10 T) - 1)."""
    loops = {
        method: Loop(flow_plant({"x": "10 * x + u"}, 0.2, method=method), feedback([-19.0]))
        for method in ("euler", "flow")
    }
    with pytest.warns(UserWarning, match='Use method "flow"'):
        assert certify(loops["euler"]).certified
    result = certify(loops["flow"])
    assert result.verdict == "unstable" and result.mode.eigenvalue == pytest.approx(1 - 0.9 * np.expm1(2.0))


def test_a_loop_whose_rk4_map_is_unstable_is_certified():
    stiff = {"x": "y", "y": "-400 * y + 400 * (sin(x) + u)"}
    result = certify(Loop(flow_plant(stiff, 0.1), feedback([-3.0, 0.0], 5.0)), **QUICK)
    assert result.certified and falls_at_its_rate(result, samples=2)


@pytest.mark.slow
def test_a_kink_in_the_plant_never_gives_unstable_from_one_side():
    """Each side's own linear plant would overshoot and grow. The true one is damped far more once it has crossed."""
    result = certify(Loop(flow_plant({"x": "-10.5 * x - 9.5 * abs(x) + u"}, 0.5), feedback([-6.0])))
    assert abs(true_path(result.loop, [1.0], 30)[-1, -1]) < 1e-3 and result.verdict != "unstable"
    assert result.certified or "abs(x)" in result.reason


@pytest.mark.parametrize("dt", [0.1, 0])
def test_the_fixed_points_that_rk4_adds_are_no_equilibria(dt):
    result = certify(Loop(flow_plant({"x": "-x - x**3 + u"}, dt), feedback([-1.0], 1.0)), **QUICK)
    assert result.certified and result.other_equilibria == ()
    wells = certify(Loop(flow_plant({"x": "4 * x - x**3 + u"}, dt), feedback([0.0])), equilibrium=[2], **QUICK)
    assert np.ravel(wells.other_equilibria) == pytest.approx([0, -2])


def test_no_proof_uses_the_approximation(pendulum, monkeypatch):
    within = certify(pendulum.loop, within=[0.6, 1.5], **QUICK).certificate
    monkeypatch.setattr(Flow, "approximation", lambda flow, _: euler(flow.derivative, [np.full((2, 2), np.nan)]))
    assert within.basin.share == 1 and check(replace(within, loop=pendulum_loop()))


def test_an_angle_counts_modulo_whole_turns():
    plant = flow_plant(
        {"theta": "omega", "omega": "-4 * sin(theta) - 2 * omega + u"}, 0.1, angles=["theta"], outputs=["omega"]
    )
    result = certify(Loop(plant, feedback([-1.0], 3.0)), within=[[5.5, -0.5], [7.0, 0.5]], equilibrium=[0, 0], **QUICK)
    assert result.basin.share == 1 and result.certificate.basin.angles.tolist() == [0]


def test_an_uncertain_mass_is_covered_to_its_ends():
    derivative = PENDULUM | {"omega": "10 * sin(theta) + u / m"}
    loop = Loop(flow_plant(derivative, 0.05, parameters={"m": (0.8, 1.3)}), feedback([-22.0, -6.0], 12.0))
    result = certify(loop, **QUICK)
    assert result.certified
    for m in (0.8, 1.3):
        ends = [true_path(loop, x, 120, 1, rate_of(loop.plant, m=m))[-1, -1] for x in result.region.boundary(2)]
        assert abs(np.array(ends)).max() < 1e-3
    assert certify(Loop(loop.plant.with_parameters({"m": (0.8, 2.5)}), loop.controller)).verdict == "unstable"


def test_noise_leaves_a_residual_at_the_samples():
    derivative = PENDULUM | {"omega": PENDULUM["omega"] + " + wind"}
    plant = flow_plant(derivative, 0.05, parameters={"wind": (-0.02, 0.02)}, varying=["wind"])
    loop = Loop(plant, feedback([-22.0, -6.0], 12.0)).uncertain(measurement=1e-4)
    result = certify(loop, **QUICK)
    assert result.certificate.residual > 0.02 / 12 and "That distance is at the samples." in result.reason
    assert "may change at each sample, but not within a period" in result.reason


@pytest.mark.slow
def test_the_gain_margin_is_that_of_the_exact_hold():
    loop = pendulum_loop(dt=0.1)
    hold = linalg.expm(0.1 * np.array([[0, 1, 0], [10, -0.2, 1], [0, 0, 0]]))[:2]
    gains = np.linspace(0.2, 5, 4801)
    radii = np.array([abs(np.linalg.eigvals(hold @ np.vstack([np.eye(2), [-22 * k, -6 * k]]))).max() for k in gains])
    least, most = gains[radii < 1][[0, -1]]
    low, high = loopcert.margins(loop, time_limit=30).gain
    assert least - 1e-3 <= low < 1.1 * least and 0.9 * most < high <= most + 1e-3


@pytest.mark.parametrize("level", ["epoch", "live"])
def test_the_gate_takes_good_weights_and_no_others(level):
    loop, state = pendulum_loop(), np.array([0.8, 0.0])
    gate = loopcert.Gate(loop, level=level, **({"state": state} if level == "live" else {}))
    assert gate.decision.certificate is not None and check(gate.decision.certificate)
    proposal = replace(loop, controller=feedback([22.0, 6.0], 12.0))
    decision = gate.propose(proposal, **({"state": state, "steps": 5} if level == "live" else {}))
    assert decision.certificate.sampling is not None and check(decision.certificate, decision.loop)
    assert abs(true_path(decision.loop, [0.01, 0.0], 200, 1)[-1, -1]).max() < 0.01


class TestLinearPlants:
    A, B = np.array([[0.0, 1.0], [4.0, -0.1]]), np.array([[0.0], [1.0]])

    def loop(self, dt=0.1):
        return Loop(Plant.from_continuous(self.A, self.B, dt=dt), feedback([-9.0, -4.0], 5.0))

    def test_they_get_the_same_claim(self):
        result = certify(self.loop(), **QUICK)
        assert "the differential equation itself" in result.reason and "dx/dt = A x + B u" in " ".join(
            result.assumptions
        )
        assert falls_at_its_rate(result, lambda x, u: self.A @ x + self.B @ u)

    def test_a_proof_of_the_rounded_matrices_says_so(self):
        loop = self.loop()
        rounded = Loop(Plant(loop.plant.A, loop.plant.B, dt=0.1), loop.controller)
        answer = check(certify(rounded, **QUICK).certificate, loop)
        assert answer and "not about its continuous flow" in answer.reason

    def test_matrices_that_are_not_the_hold_are_no_way_to_a_proof(self):
        loop = self.loop()
        other = replace(loop.plant.hold, continuous=replace(loop.plant.hold.continuous, A=self.A + np.diag([0, 9.0])))
        forged = replace(loop, plant=replace(loop.plant, hold=other))
        assert not check(certify(loop, **QUICK).certificate, forged)

    @pytest.mark.parametrize(
        ("A", "gains"),
        [
            ([[1e6 - 2**-7, 1e6], [-1e6, -1e6 - 2**-7]], [0.0, 0.0]),  # Both poles are -1/128.
            ([[-1e3, 1e3], [1e3, -1e3]], [0.0, 0.0]),  # The sum of the states is conserved.
            ([[0.0, 1.0], [-1e6, 0.0]], [0.0, 0.0]),
        ],
    )
    def test_the_error_of_the_exponential_is_no_instability(self, A, gains):
        assert certify(Loop(Plant.from_continuous(A, self.B, dt=1.0), feedback(gains, 1.0))).verdict == "undecided"

    def test_an_orbit_of_one_period_is_no_equilibrium(self):
        plant = Plant.from_continuous([[0, 2 * np.pi], [-2 * np.pi, 0]], self.B, dt=1.0)
        result = certify(Loop(plant, feedback([-1.0, -1.0], 1.0, 0.3)))
        assert (
            result.verdict == "undecided"
            and result.other_equilibria == ()
            and "line of equilibria" not in result.reason
        )
        assert result.equilibrium == pytest.approx([np.tanh(0.3 - result.equilibrium[0]) / (2 * np.pi), 0])

    def test_a_changed_plant_is_discrete(self):
        plant = self.loop().plant
        assert plant.flow is not None and replace(plant, nodes=1).flow is not None
        assert replace(plant, A=0.5 * plant.A).flow is None and replace(plant, dt=0.2).flow is None


class TestContinuousFeedback:
    def test_v_decays_at_the_stated_rate(self):
        result = certify(pendulum_loop(dt=0), **QUICK)
        cert, rate = result.certificate, rate_of(result.loop.plant)
        assert result.certified and "decay rate is at least" in result.reason and result.spectral_radius is None
        assert "rate" not in result.summary() and 0 < result.summary()["decay_rate"] == cert.decay_rate
        for x in result.region.boundary(200):
            slope = 2 * x @ cert.P @ rate(x, result.loop.decide(x[None], np.zeros((1, 0)))[0][0])
            assert slope <= -2 * cert.decay_rate * levels(cert, x)
            pushed = slope + 2 * np.linalg.norm(cert.P @ x) * cert.disturbance
            assert pushed <= 1e-9 * levels(cert, x) or levels(cert, x) < 0.999

    def test_matlab_gets_the_rate_in_time(self, tmp_path):
        certificate = certify(pendulum_loop(dt=0), **QUICK).certificate
        certificate.export_mat(tmp_path / "proof.mat")
        stored = loadmat(tmp_path / "proof.mat")
        assert "rate" not in stored and stored["decay_rate"] == certificate.decay_rate

    def test_a_pole_on_the_right_is_unstable(self):
        result = certify(Loop(flow_plant(PENDULUM, 0), feedback([-6.0, -2.8])))
        assert result.verdict == "unstable" and result.mode.pole == pytest.approx(1.0)
        assert "a pole with the real part 1 > 0" in result.reason

    @pytest.mark.parametrize("damping", [0.0, 1e-9, 1e-3])
    def test_a_swing_that_euler_would_amplify_is_not_unstable(self, damping):
        plant = Plant.from_continuous([[0, 1], [-100, -damping]], [[0], [1]], dt=0)
        result = certify(Loop(plant, feedback([0.0, 0.0], 1.0)))
        assert result.verdict != "unstable" and (damping or not result.certified)

    def test_python_control_gives_one(self):
        plant = Plant.from_control(control.ss([[1.0]], [[1.0]], [[1.0]], 0), dt=0)
        result = certify(Loop(plant, feedback([-4.0])))
        assert result.region.is_global and 0 < result.certificate.decay_rate <= 3

    def test_it_is_simulated_with_the_feedback_never_held(self):
        loop = pendulum_loop(dt=0)
        rate = rate_of(loop.plant)
        closed = solve_ivp(
            lambda _, x: rate(x, [12 * np.tanh(x @ [-22, -6] / 12)]), (0, 1), [0.5, 0], "DOP853", rtol=1e-12, atol=1e-13
        )
        assert np.allclose(loopcert.simulate(loop, [0.5, 0], 2, dt=0.5).x[-1], closed.y[:, -1], atol=1e-8)

    @pytest.mark.parametrize(
        ("ask", "cause"),
        [
            (lambda loop: certify(loop, within=1.0), "reach sets go from sample to sample"),
            (lambda loop: certify(loop, rate=0.9), "read decay_rate"),
            (lambda loop: certify(loop, multiplier="zames-falb"), "its filter counts steps"),
            (lambda loop: loopcert.prove(loop, {}), "reach sets go from sample to sample"),
            (loopcert.margins, "step by step"),
            (loopcert.Gate, "count steps"),
            (lambda loop: loop.uncertain(delay=1), "must be known exactly"),
            (lambda loop: loopcert.simulate(loop, [0, 0], 5), "give dt"),
            (
                lambda loop: replace(loop, controller=loopcert.Network([loopcert.Layer([[1, 1]], R=[[0.5]])])),
                "has a state",
            ),
        ],
    )
    def test_what_does_not_apply_is_refused_by_cause(self, ask, cause):
        with pytest.raises(InputError, match=cause):
            ask(pendulum_loop(dt=0))
