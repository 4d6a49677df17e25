"""The search on uncertain loops: margins against exact limits found here, the gate and the trainer."""

import json
import warnings
from dataclasses import replace
from functools import cache
from itertools import count, product

import numpy as np
import pytest
from helpers.support import PENDULUM, jacobian, mesh, pendulum, radius, ring

import loopcert as lc
from loopcert.systems.matrices import dense
from loopcert.verify.margins import search as module
from loopcert.verify.robust.parts import PartSearch

SMALL = lc.Network.mlp([[[2.2, 0.9]], [[-1.0]]])
LOOP = lc.Loop(PENDULUM, SMALL)


def radius_with(loop, gain=1.0, delay=0):
    """Of a linear plant's loop at the origin, by differences of the controller's own equations."""
    loop = loop.nominal
    x, m, closed = loop.plant_states, loop.plant.inputs, jacobian(loop)
    n, nudges = len(closed), 1e-6 * np.eye(len(closed))
    K = loop.decide(nudges[:, :x], nudges[:, x:])[0].T / 1e-6
    B = np.vstack([dense(loop.plant.B), np.zeros((n - x, m))])
    line = np.eye((delay + 1) * m, n + delay * m, n - m)  # u now, and then each older one.
    line[:m] = np.hstack([K, np.zeros((m, delay * m))])
    following = np.hstack([closed - B @ K, np.zeros((n, delay * m))]) + gain * B @ line[-m:]
    return abs(np.linalg.eigvals(np.vstack([following, line[:-m]]))).max()


def edge(radius_at, start, factor):
    """The first unstable value on a grid from `start`, placed by bisection; or None."""
    values = start * factor ** np.arange(1, 95)
    if (unstable := next((value for value in values if radius_at(value) >= 1), None)) is None:
        return None
    stable = unstable / factor
    for _ in range(20):
        middle = (stable + unstable) / 2
        stable, unstable = (middle, unstable) if radius_at(middle) < 1 else (stable, middle)
    return unstable


def assert_near_inside(proved, radius_at, start):
    low, high = edge(radius_at, start, 1 / 1.05), edge(radius_at, start, 1.05)
    assert proved[0] == 0 if low is None else low < proved[0] < 1.05 * low
    assert proved[1] == pytest.approx(100 * start) if high is None else high / 1.05 < proved[1] < high


def assert_all_check(found, folder):
    loop = found.nominal.loop
    about = {"disturbance": loop, "delay": loop.uncertain(delay=found.delay), "float32": loop.uncertain(float32=True)}
    about["gain"] = loop.uncertain(gain=found.gain or 1)
    for name, ends in found.parameters.items():
        about[name] = ends and replace(loop, plant=loop.plant.with_parameters({name: ends}))
    for name, certificate in found.certificates.items():
        certificate.save(folder / "proof.json")
        assert lc.check(lc.load_certificate(folder / "proof.json"), about[name]), name
    json.dumps(found.summary(), allow_nan=False)


def quick_margins(loop, **options):
    """With the first nominal certificate, since the search for the disturbance takes most of the time."""
    whole = module.verdict_on
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "verdict_on", lambda own, given, *rest: whole(own, first_of(given), *rest))
        return lc.margins(loop, time_limit=3600, **options)


def first_of(options):
    return replace(options, objective="feasible")


@cache
def small_margins():
    return lc.margins(LOOP, time_limit=3600)


def random_feedback(seed):
    """An unstable plant of three states and two inputs, under its LQR gain through tanh."""
    rng = np.random.default_rng(seed)
    A = np.eye(3) + 0.3 * rng.standard_normal((3, 3))
    plant = lc.Plant(1.1 * A / abs(np.linalg.eigvals(A)).max(), 0.3 * rng.standard_normal((3, 2)))
    return lc.Loop(plant, lc.Network.mlp([plant.lqr()[0], -np.eye(2)]))


@pytest.mark.parametrize(
    "build",
    [lambda: random_feedback(0), lambda: random_feedback(1), lambda: ring(2, seed=3, gain=0.6)],
)
def test_gain_and_delay_meet_the_exact_limits(build, tmp_path):
    loop = build()
    found = quick_margins(loop)
    assert_near_inside(found.gain, lambda gain: radius_with(loop, gain), 1.0)
    # Some loops are stable with every delay, so this search must have an end.
    exact = next((d for d in range(30) if radius_with(loop, delay=d + 1) >= 1), None)
    assert found.delay >= 30 if exact is None else found.delay == found.exact["delay"] == exact
    assert (found.reasons, found.was_stopped) == ({}, False)
    assert_all_check(found, tmp_path)


def test_a_parameter_meets_its_exact_limits(tmp_path):
    def swing(x, u, mass):
        return np.array([x[1], 9.81 * np.sin(x[0]) + (8 * u[0] - x[1]) / mass])

    def plant(function, **keys):
        return lc.Plant.from_function(function, 2, 1, dt=0.05, method="euler", **keys)

    def radius_at(mass):
        return radius(lc.Loop(lc.Plant([[1, 0.05], [0.4905, 1 - 0.05 / mass]], [[0], [0.4 / mass]]), SMALL))

    found = quick_margins(lc.Loop(plant(swing, parameters={"mass": 1.0}), SMALL))
    assert_near_inside(found.parameters["mass"], radius_at, 1.0)
    assert_all_check(found, tmp_path)


def test_the_objective_disturbance_beats_the_default_and_holds():
    found = small_margins()
    assert found.disturbance > 10 * lc.certify(LOOP).certificate.disturbance
    pushes = found.disturbance * np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(16) * np.pi / 8])
    x = found.nominal.region.boundary(16)
    for _ in range(600):
        x = PENDULUM.step(x, LOOP.decide(x, x[:, :0])[0]) + pushes
    assert np.linalg.norm(x, axis=1).max() < found.ultimate_bound


def test_a_float32_controller_ends_within_its_bound(tmp_path):
    found = small_margins()
    x = lc.Region.of(found.certificates["float32"]).boundary(16)
    for _ in range(600):
        x = PENDULUM.step(x, -np.tanh(np.float32(x) @ np.float32([[2.2], [0.9]])))
    assert np.linalg.norm(x, axis=1).max() < found.float32 < 1e-3
    assert_all_check(found, tmp_path)


@pytest.mark.slow
def test_with_cover_the_gain_stops_where_the_box_is_lost(tmp_path):
    found = quick_margins(lc.Loop(lc.Plant([[1.5]], [[1.0]]), lc.Network.mlp([[[1.0]], [[-1.2]]])), cover=1.5)
    least = 0.5 * 1.5 / (1.2 * np.tanh(1.5))  # With this gain, the loop rests at the end of the box.
    assert found.exact["gain"][0] < least < found.gain[0] < 1.1 * least
    assert found.reasons["gain"].startswith("No smaller gain") and "holds the box to cover" in found.reasons["gain"]
    assert all((proof.cover == [[-1.5], [1.5]]).all() for proof in found.certificates.values())
    assert_all_check(found, tmp_path)


def test_a_global_loop_takes_any_disturbance(tmp_path):
    found = quick_margins(lc.Loop(lc.Plant([[1.5]], [[1.0]]), lc.Network([lc.Layer([[-0.9]])])))
    assert found.disturbance == np.inf and "disturbance" not in found.summary()
    assert found.exact["gain"] == pytest.approx((0.5 / 0.9, 2.5 / 0.9), rel=1e-4)
    assert found.certificates["gain"].is_global and found.delay == 1
    assert_all_check(found, tmp_path)


def test_a_gain_that_moves_only_some_states_of_the_equilibrium():
    """A hovering craft: its height rests elsewhere, while its tilt and its speeds stay at exactly zero."""

    def hover(x, u):
        height, tilt, climb, turn = x
        return np.array([climb * np.cos(tilt), turn, u[0] + u[1] - 9.8 * np.cos(tilt), 5 * (u[0] - u[1])])

    plant = lc.Plant.from_function(hover, 4, 2, dt=0.05, method="euler")
    gains = [[-2.1, -0.9, -1.7, -0.3], [-1.9, 1.1, -1.6, 0.4]]
    loop = lc.Loop(plant, lc.Network([lc.Layer(gains, [4.9, 4.9])]), [[0, 0], [10, 10]])
    for width in (1e-5, 1e-3):
        assert lc.certify(loop.uncertain(gain=(1, 1 + width)), objective="feasible")


def test_each_margin_that_is_not_proved_says_why():
    late = lc.margins(LOOP, time_limit=1e-9)
    assert late.was_stopped and late.gain is None
    assert "time limit" in (late.reasons["gain"] if late else late.nominal.reason)
    assert lc.margins(lc.Loop(PENDULUM, lc.Network.mlp([[[0.1, 0]], [[1.0]]]))).nominal.verdict == "unstable"
    assert "time limit" in lc.certify(LOOP.uncertain(gain=(0.6, 5)), time_limit=1e-9).reason


def interrupt(monkeypatch, method, after):
    """Ctrl-C comes once, at a call of the search for a part."""
    calls, own = count(), getattr(PartSearch, method)

    def interrupted(*arguments):
        if next(calls) == after:
            raise KeyboardInterrupt
        return own(*arguments)

    monkeypatch.setattr(PartSearch, method, interrupted)


def test_ctrl_c_keeps_the_margins_so_far(monkeypatch, tmp_path):
    whole = small_margins()
    interrupt(monkeypatch, "quick", 8)
    found = quick_margins(LOOP)
    assert found.was_stopped and "Ctrl-C" in " ".join(found.reasons.values())
    assert (found.gain, found.delay) != (whole.gain, whole.delay) and (found.gain or found.delay)
    assert_all_check(found, tmp_path)


@pytest.mark.parametrize(("method", "verdict"), [("quick", "undecided"), ("optimised", "certified")])
def test_ctrl_c_ends_certify_with_a_verdict_but_passes_through_the_gate(monkeypatch, method, verdict):
    uncertain = LOOP.uncertain(gain=(0.8, 1.2))
    interrupt(monkeypatch, method, 0)
    result = lc.certify(uncertain)
    assert result.verdict == verdict and "Ctrl-C" in result.reason
    interrupt(monkeypatch, method, 0)
    with pytest.raises(KeyboardInterrupt):
        lc.Gate(uncertain, least_radius=1e3)


@pytest.mark.parametrize("varies", [False, True])
def test_an_unstable_member_is_named(varies):
    result = lc.certify(LOOP.uncertain(gain=(0.3, 1), gain_varies=varies))
    assert result.verdict == "unstable" and result.reason.startswith("With the gain = 0.3, linearised at the origin")
    assert result.spectral_radius == pytest.approx(radius_with(LOOP, 0.3))


def test_a_warm_start_gives_its_parts():
    def parts(result):
        return sorted((piece.delay, *piece.ranges.ravel()) for piece in result.certificate.pieces)

    margin = small_margins()
    uncertain = LOOP.uncertain(gain=margin.gain)
    warm = lc.certify(uncertain, objective="feasible", warm_start=margin.certificates["gain"])
    assert parts(warm) == sorted((piece.delay, *piece.ranges.ravel()) for piece in margin.certificates["gain"].pieces)
    for other in (margin.certificates["delay"], lc.certify(ring(2), objective="feasible").certificate):
        assert lc.certify(LOOP.uncertain(gain=(0.8, 1.2)), objective="feasible", warm_start=other)


def test_a_basin_s_escapes_are_those_of_a_real_plant_and_it_can_be_resumed(monkeypatch):
    def plant(k):
        return lc.Plant.from_function(lambda x, u, k: k * k * x + u / k, 1, 1, parameters={"k": k})

    monkeypatch.setattr("loopcert.verify.basin.growth._MOST_CELLS", 200)
    network = lc.Network.mlp([[[1.0]], [[-1.0]]])
    loop, options = lc.Loop(plant((1.1, 1.2)), network), {"within": 5, "objective": "feasible", "time_limit": 3600}
    result = lc.certify(loop, **options)
    (escape,), edge = result.basin.escapes, 1.7948  # With k = 1.2, x rests where 0.44 x = tanh(x) / 1.2.
    assert 0.44 * edge == pytest.approx(np.tanh(edge) / 1.2, rel=1e-2)
    assert 0.8 * edge / 5 < result.basin.share < edge / 5
    assert result.basin.failing_share == pytest.approx(1 - edge / 5, abs=0.02)
    member = lc.Loop(plant(float(escape.plant.removeprefix("k = "))), network)
    assert abs(lc.simulate(member, escape.state, 200).x[-1]) > 1e3

    with warnings.catch_warnings(action="error"):
        assert lc.certify(loop, warm_start=result.certificate, **options).basin.share >= result.basin.share
    with pytest.warns(UserWarning, match="in another box"):
        lc.certify(loop, warm_start=result.certificate, **options | {"within": 0.1})


def test_a_large_loop_is_refused():
    loop = mesh(13)
    uncertain = loop.uncertain(gain=(0.9, 1.1))
    for work, given in ((lc.margins, loop), (lc.certify, uncertain), (lc.Gate, uncertain), (lc.train, uncertain)):
        with pytest.raises(lc.InputError, match="up to 640 states"):
            work(given)


def test_the_gate_shortens_an_update_that_would_lose_the_margins():
    def scaled(factor):
        return lc.Loop(PENDULUM, lc.Network.mlp([[[2.2, 0.9]], [[-factor]]]))

    uncertain = LOOP.uncertain(gain=(0.8, 2), delay=1)
    assert radius_with(scaled(2), 2) < 1 < radius_with(scaled(2), 2, 1)
    for update in (scaled(2), lambda share: scaled(1 + share)):
        decision = lc.Gate(uncertain, least_radius=0.0).propose(update)
        assert 0 < decision.step < 1
        assert lc.check(decision.certificate, replace(uncertain, controller=scaled(1 + decision.step).controller))
        assert radius_with(decision.loop, 2, 1) < 1


def test_the_gate_refuses_a_proposal_on_another_plant():
    plant = PENDULUM.uncertain({"k": (-0.05, 0.05)}, A={"k": [[0, 0], [1, 0]]})
    gate, other = lc.Gate(lc.Loop(plant, SMALL)), lc.Loop(plant.with_parameters({"k": 0.01}), SMALL)
    for given in (plant, plant.nominal, plant.with_parameters({"k": (-0.05, 0.05)})):
        decision = gate.propose(lc.Loop(given, SMALL))
        assert decision.step == 1 and decision.loop.plant.ranges == plant.ranges
    with pytest.raises(lc.InputError, match="neither the gate's uncertain one"):
        gate.propose(other)
    assert gate.propose(lambda share: other).reason.startswith("Dropped. The proposed loop's plant")
    with pytest.raises(lc.InputError, match="another uncertainty"):
        lc.Gate(LOOP).propose(LOOP.uncertain(delay=1))
    with pytest.raises(lc.InputError, match="live gate"):
        lc.Gate(pendulum(), level="live").change(pendulum().uncertain(gain=(0.9, 1.1)), state=[0, 0])


def test_the_trainer_keeps_the_margins_through_a_resumed_run(tmp_path):
    exact, settings = ring(2, gain=0.5), {"learning_rate": 0.05, "decay_epochs": 6, "horizon": 10, "least_radius": 0.0}
    loop = exact.uncertain(gain=(0.9, 1.1), delay=1)
    assert radius_with(lc.train(exact, epochs=4, **settings).loop, 1.1, 1) > 1

    lc.train(loop, epochs=2, out=tmp_path, **settings)
    run, proofs = lc.train(loop, epochs=4, out=tmp_path, resume=True, **settings), []
    answer = lc.check_run(tmp_path, run.loop, visit=lambda _, certificate: proofs.append(certificate))
    assert answer and answer.certified_epochs == 4 and "uncertainty" in answer.reason
    assert run.epochs[-1]["test_loss"] < run.epochs[0]["test_loss"]
    for proof in proofs:
        assert proof.loop.uncertainty == loop.uncertainty
        assert max(radius_with(proof.loop, *member) for member in product((0.9, 1.1), (0, 1))) < 1
    with pytest.raises(lc.InputError, match="another run"):
        lc.train(exact, epochs=4, out=tmp_path, resume=True, **settings)
    with pytest.raises(lc.InputError, match="live gate"):
        lc.train(loop, gate="live")
