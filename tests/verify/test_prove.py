"""`prove` against simulators that share no code with it, and against violations that were planted."""

import math
import signal
from dataclasses import replace

import numpy as np
import pytest
from helpers.requirements import Pendulum, asking, disturbed, scalar
from helpers.support import ring

import loopcert as lc
from loopcert.certificates.cells import LEAF, Partition
from loopcert.files.requirements import read_requirements
from loopcert.systems.requirements.driven import DrivenLoop
from loopcert.verify.cells.search import CellSearch
from loopcert.verify.requirements import falsifying
from loopcert.verify.requirements.survey import Survey, Trials

BOX = [[-0.5, 0.5], [-0.3, 0.3], [-0.2, 0.2]]
START = {"start": {"a": BOX[0], "v": BOX[1]}, "memory": [BOX[2]]}


def seeds(quick, slow):
    return [*quick, *(pytest.param(seed, marks=pytest.mark.slow) for seed in slow)]


@pytest.fixture
def blind(monkeypatch):
    """No counterexample is looked for, so only the reach sets stand between a false requirement and a certificate."""
    for name in ("witness", "lasting_witness"):
        monkeypatch.setattr(falsifying.Falsifier, name, lambda *_, **__: None)


@pytest.mark.parametrize("seed", seeds([2], [0, 1, 3, 4, 5, 6, 7]))
def test_bounds_and_slacks_hold_for_ever_and_a_limit_just_inside_is_violated(seed):
    pendulum = Pendulum.random(seed)
    runs = [pendulum.sampled(BOX, 200, delay) for delay in range(pendulum.delay[1] + 1)]
    late = max(abs(run["a"] - run["r"])[60:].max() for run in runs)
    furthest = max(abs(run["a"]).max() for run in runs)
    require = [
        {"always": [f"abs(a) <= {1.3 * furthest}"]},
        {"always": [f"abs(a - r) <= {1.5 * late + 0.01}"], "during": [12, math.inf]},
    ]
    answer = lc.prove(pendulum.loop, START | {"require": require})
    assert answer.verdict == "certified" and lc.check(answer.certificate, pendulum.loop)
    assert 0 < answer.requirements[0].slack <= 0.3 * furthest and 0 < answer.requirements[1].slack <= late / 2 + 0.01
    low, high = answer.outcome.at(np.arange(200))
    for run in runs:
        for k, name in enumerate(("a", "v", "torque")):
            assert (low[:, [k]] <= run[name]).all() and (run[name] <= high[:, [k]]).all()
            assert answer.bounds[name][0] <= run[name].min() and run[name].max() <= answer.bounds[name][1]

    limit = 0.999 * max(run["v"][10:].max() for run in runs)
    tight = lc.prove(
        pendulum.loop, START | {"horizon": 40, "require": [{"always": f"v <= {limit}", "during": [2, 40]}]}
    )
    assert tight.verdict == "violated" and not tight and not lc.check(tight.certificate)
    replayed = pendulum.replayed(tight.counterexample)
    assert replayed["v"][10:].max() - limit >= -tight.requirements[0].slack > 0
    assert tight.counterexample.trajectory == pytest.approx(np.array([replayed["a"], replayed["v"]]).T, abs=1e-9)


def spiked(seed):
    """x(t+1) = x / 2, but for a spike of height 2 and width 2e-7 at a random place."""
    place = np.random.default_rng(seed).uniform(-0.9, 0.9)

    def step(x):
        return x / 2 + 2 * max(0, 1 - 1e7 * abs(x - place))

    return scalar(f"x + u + 2 * max(0, 1 - 1e7 * abs(x - {place!r}))", -0.5), step


@pytest.mark.parametrize("seed", seeds([0], range(1, 6)))
def test_a_violation_too_narrow_for_sampling_is_found(seed):
    loop, step = spiked(seed)
    answer = lc.prove(loop, asking([-1, 1], 3, always=["x <= 1.2"]), time_limit=20)
    assert answer.verdict == "violated"
    x = [*answer.counterexample.state]
    for _ in range(3):
        x.append(step(x[-1]))
    assert abs(x[0]) <= 1 and max(x) > 1.2


@pytest.mark.parametrize("seed", seeds([0], range(1, 6)))
def test_cells_leave_out_a_narrow_violation_and_little_else(seed, blind):
    loop, _ = spiked(seed)
    answer = lc.prove(loop, asking([-1, 1], 1, always=["x <= 1.2"]), time_limit=1)
    place = np.random.default_rng(seed).uniform(-0.9, 0.9)
    cells, share = answer.cells()[:, :, 0], answer.requirements[0].share
    assert answer.verdict == "undecided" and 0.9 < share < 1 and np.ptp(cells, axis=1).sum() == pytest.approx(2 * share)
    assert not ((cells[:, 0] <= place) & (place <= cells[:, 1])).any()


@pytest.mark.parametrize("seed", seeds([0], range(1, 8)))
def test_a_violation_at_the_edge_of_a_window_counts_and_one_beyond_it_does_not(seed):
    """x falls as 0.9^t, so it is above a limit up to step k and below it from k + 1 on."""
    rng = np.random.default_rng(seed)
    k, dt = int(rng.integers(2, 40)), float(rng.choice([0.1, 0.03, 1 / 30, 0.7]))
    loop, limit = scalar("x + u", -0.1, dt=dt), 0.9 ** (k + 0.5)
    for mode, condition, true, false in (
        ("always", f"x <= {limit}", [k + 1, 50], [k, 50]),
        ("always", f"x >= {limit}", [0, k], [0, k + 1]),
        ("never", f"x <= {limit}", [0, k], [0, k + 1]),
        ("eventually", f"x <= {limit}", [0, k + 1], [0, k]),
        ("eventually", f"x >= {limit}", [k, 50], [k + 1, 50]),
    ):
        for window, verdict in ((true, "certified"), (false, "violated")):
            asked = asking([0.999, 1], 50 * dt, during=[step * dt for step in window], **{mode: condition})
            assert lc.prove(loop, asked).verdict == verdict, asked
    for step, verdict in ((k + 1, "certified"), (k, "violated")):
        assert lc.prove(loop, asking([0.999, 1], settles=f"x <= {limit}", during=[0, step * dt])).verdict == verdict


def one_sequence(seed, steps=30):
    """A filter whose last output is greatest for one pattern of signs of w, and falls short for each other."""
    rng = np.random.default_rng(seed)
    turn = rng.uniform(0.5, 2.5)
    A = 0.97 * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    response = np.array([np.linalg.matrix_power(A, steps - 1 - t)[0, 0] for t in range(steps)])
    plant = lc.Plant.from_function(
        lambda x, u, w: A @ x + np.array([w + u[0], 0]), ["x", "y"], ["u"], parameters={"w": (-1, 1)}, varying=["w"]
    )
    return lc.Loop(plant, lc.Network.mlp([[[0.0, 0.0]]])), response


@pytest.mark.parametrize("seed", seeds([0], range(1, 6)))
def test_a_violation_by_one_disturbance_sequence_only(seed):
    loop, response = one_sequence(seed)
    greatest, gap = abs(response).sum(), abs(response).min()

    def asked(limit):
        return asking({"x": 0, "y": 0}, 30, always=f"x <= {limit}", during=[30, 30])

    assert lc.prove(loop, asked(1.001 * greatest))
    answer = lc.prove(loop, asked(greatest - gap))
    w = answer.counterexample.disturbances["w"][:30]
    assert answer.verdict == "violated" and abs(w).max() <= 1 and response @ w > greatest - gap


@pytest.mark.parametrize("seed", seeds([], range(4)))
def test_reach_sets_alone_refuse_that_sequence(seed, blind):
    loop, response = one_sequence(seed)
    limit = abs(response).sum() - abs(response).min()
    for horizon, window in ((30, [30, 30]), (None, [0, math.inf])):
        answer = lc.prove(loop, asking({"x": 0, "y": 0}, horizon, always=f"x <= {limit}", during=window), time_limit=3)
        assert answer.verdict == "undecided" and answer.requirements[0].share == 0


def test_each_requirement_has_its_own_verdict():
    require = [
        {"settles": "abs(x) <= 0.21"},
        {"settles": "x <= 0.15"},
        {"always": "x**2 <= 1"},
        {"eventually": "x >= 5"},
    ]
    answer = lc.prove(disturbed(), {"start": {"x": [-1, 1]}, "require": require})
    assert [each.verdict for each in answer.requirements] == ["certified", "violated", "undecided", "violated"]
    assert answer.verdict == "violated" and "meets the limit exactly" in answer.next_step
    assert answer.bounds["x"] == pytest.approx((-1, 1)) and len(answer.counterexamples) == 2
    assert answer.counterexample.disturbances["w"][-1] / 0.5 > 0.15


def test_a_constant_keeps_its_value_and_a_disturbance_need_not():
    """x(t+1) = r - x / 2 ends at 2 r / 3 for a constant r, and reaches 2 if r alternates."""
    asked = asking(0, settles="abs(x - 2 * r / 3) <= 1e-3")
    assert lc.prove(scalar("r + u", -0.5, parameters={"r": (-1, 1)}), asked)
    varying = scalar("r + u", -0.5, parameters={"r": (-1, 1)}, varying=["r"])
    assert lc.prove(varying, asking(0, always="x <= 1.99")).verdict == "violated"


def test_a_loop_with_no_stable_equilibrium_meets_its_limits():
    """The origin is unstable, and the loop ends on a cycle between ±0.1915."""
    loop = scalar("0.5 * x + 0.3 * tanh(u)", -10.0)
    result = lc.certify(loop)
    assert result.verdict == "unstable" and result.reason.endswith("use prove.")
    assert "prove" not in lc.certify(scalar("x + u", 0.1)).reason
    answer = lc.prove(loop, asking([-1, 1], settles="abs(x) <= 0.25"))
    assert answer and answer.requirements[0].slack <= 0.25 - 0.1915


@pytest.mark.slow
def test_a_loop_too_slow_for_any_cell_has_the_ellipsoid_as_its_core():
    loop = scalar("x + 1e-5 * tanh(u)", -1.0)
    answer = lc.prove(loop, asking([-0.1, 0.1], always="abs(x) <= 0.01", during=[10**7, math.inf]))
    assert answer and answer.certificate.proofs[0].ellipsoid is not None


def test_an_undecided_answer_gives_the_part_that_is_proved_and_a_next_step(blind):
    """x(t+1) = x² converges from |x| < 1, and diverges beyond."""
    answer = lc.prove(scalar("x**2 + u"), asking([0, 2], settles="x <= 0.01"), time_limit=4)
    assert answer.verdict == "undecided" and 0.4 < answer.requirements[0].share <= 0.5
    assert answer.cells().max() <= 1 and "simulation" in answer.next_step and answer.next_step in answer.reason
    assert answer.bounds["x"] == (-math.inf, math.inf) and answer.summary()["bounds"]["x"] == [None, None]


@pytest.mark.slow
def test_a_short_window_needs_no_core_and_an_endless_one_says_that_it_has_none():
    drifting = scalar("x + 1 + u")
    assert lc.prove(drifting, asking([0, 1], eventually="x >= 5.5"))
    answer = lc.prove(drifting, asking([0, 1], always="x >= -1"), time_limit=2)
    assert answer.verdict == "undecided" and "horizon" in answer.next_step


@pytest.mark.parametrize("loop", [ring(2), ring(2).lure()], ids=["graph controller", "Lur'e form"])
def test_other_kinds_of_loop(loop):
    start = {f"x{k}": [-0.1, 0.1] for k in range(4)}
    answer = lc.prove(loop, asking(start, 20, always="abs(x0) <= 1"))
    x = lc.simulate(loop, np.random.default_rng(0).choice([-0.1, 0.1], (64, 4)), 20).x[..., 0]
    assert answer and answer.bounds["x0"][0] <= x.min() and x.max() <= answer.bounds["x0"][1] < 2 * x.max()


def test_cells_that_the_checker_refuses_are_not_reported(blind, monkeypatch):
    monkeypatch.setattr(CellSearch, "found", lambda _: Partition(1, [LEAF], [5], [5]))
    answer = lc.prove(disturbed(), asking([-1, 1], 5, always="x <= 0.9"), time_limit=0.5)
    assert answer.verdict == "undecided" and "The checker refused" in answer.reason
    assert not any(len(proof.claims) for proof in answer.certificate.proofs)


def test_ctrl_c_keeps_what_is_proved(blind, monkeypatch):
    must_stop, signals = CellSearch.must_stop, [signal.SIGINT]

    def watched(search):
        if search.share > 0.3 and signals:
            signal.raise_signal(signals.pop())
        return must_stop(search)

    monkeypatch.setattr(CellSearch, "must_stop", watched)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        answer = lc.prove(disturbed(), asking([-1, 1], 5, always="x <= 0.3"))
    finally:
        signal.signal(signal.SIGINT, before)
    assert answer.verdict == "undecided" and 0.3 < answer.requirements[0].share <= 0.65 and "Ctrl-C" in answer.reason


def test_a_traced_plant_is_compared_with_its_function_over_the_proved_states(monkeypatch):
    plant = lc.Plant.from_function(lambda x, u: [x[0] + 100 + u[0]], ["x"], ["u"])
    compared = []
    monkeypatch.setattr(type(plant), "compare_with_source", lambda _, states, inputs: compared.append(states))
    assert lc.prove(lc.Loop(plant, lc.Network.mlp([[[0.0]]])), asking([0, 1], 10, always="x >= -1"))
    assert compared[0].min() <= 0 and compared[0].max() >= 1000


def test_cells_are_for_one_delay():
    answer = lc.prove(disturbed().uncertain(delay=1), asking([-1, 1], 3, always="x <= 2"))
    assert answer.cells(0, delay=1).tolist() == [[[-1], [1]]]
    with pytest.raises(lc.InputError, match="from 0 to 1"):
        answer.cells()


def test_the_next_step_names_the_cause():
    assert "has no value" in lc.prove(disturbed(), asking([-1, 1], 3, always="log(x) <= 1"), time_limit=0.3).next_step
    assert "out of time" in lc.prove(disturbed(), asking([-1, 1], always="x <= 2"), time_limit=1e-4).next_step


def test_the_limit_of_a_saturation_and_the_edge_of_the_start_box_are_met_for_ever():
    pendulum = Pendulum.random(2)
    require = [{"always": "abs(torque) <= 0.6"}, {"always": "a <= 1"}]
    answer = lc.prove(pendulum.loop.nominal, {"start": {"a": [0.9, 1], "v": [-0.3, -0.1]}, "require": require})
    assert answer and [each.slack for each in answer.requirements] == [0, 0] and answer.bounds["torque"][0] == -0.6


def test_a_trajectory_may_grow_without_limit_before_the_horizon():
    answer = lc.prove(scalar("2 * x + u"), asking([1, 2], 30, always="x >= 0.5"))
    assert answer and answer.bounds["x"][1] == pytest.approx(2**31, rel=1e-3)


@pytest.mark.slow
def test_a_limit_cycle_meets_its_limits_for_ever():
    """Van der Pol's oscillator, which swings out to about 1.9 under this weak damping."""

    def oscillator(x, u):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]]

    plant = lc.Plant.from_function(oscillator, ["a", "b"], ["u"], dt=0.1, method="euler")
    loop = lc.Loop(plant, lc.Network.mlp([[[0, 1.0]], [[-0.2]]]))
    answer = lc.prove(loop, asking({"a": [1, 1.2], "b": [0, 0.2]}, always="abs(a) <= 3"), time_limit=120)
    assert answer and abs(lc.simulate(loop, [1.1, 0.1], 1000).x[:, 0]).max() < answer.bounds["a"][1]


def test_a_goal_that_a_short_simulation_has_not_reached_is_not_called_broken():
    loop = scalar("x + u", -0.001)
    driven = DrivenLoop(loop, read_requirements(asking(1, eventually="x <= 0.5", during=[0, 900]), loop), 0)
    trials = Trials.of(np.ones((1, 1)), 1, np.zeros((2, 0)), np.random.default_rng(0))
    assert Survey(driven, trials, 100, lambda: False).least_slacks == math.inf
    assert Survey(driven, trials, 900, lambda: False).least_slacks == pytest.approx(0.5 - 0.999**900)


def test_a_requirement_with_no_slack_does_not_hold_up_the_others():
    loop = replace(disturbed(), input_limit=0.3)
    require = [{"never": "u >= 0.3"}, {"eventually": "x >= -0.3"}, {"settles": "abs(x) <= 0.25"}]
    answer = lc.prove(loop, {"start": {"x": [-1, 1]}, "require": require})
    assert [each.verdict for each in answer.requirements] == ["undecided", "certified", "certified"]
    assert np.isfinite(answer.bounds["x"]).all()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_a_state_does_not_matter(unit):
    loop = scalar(f"x + {unit} * tanh(u) + w", -0.5 / unit, parameters={"w": (-0.1 * unit, 0.1 * unit)}, varying=["w"])
    answer = lc.prove(loop, asking([-unit, unit], settles=f"abs(x) <= {0.25 * unit}"))
    assert answer and 0.03 < answer.requirements[0].slack / unit < 0.05
