"""`prove` on a differential equation: all times count."""

import re

import numpy as np
import pytest
from helpers.flows import TERMS, feedback, flow_plant, pendulum_loop, random_flow_loop, true_path

from loopcert import InputError, Layer, Loop, Network, Plant, check, load_plant, prove

THROW = {"h": "v", "v": "-2 + 0 * u"}
"""From h = 0 and v = 1, h is zero at t = 0 and at t = 1, and 1/4 half-way."""


def asked(start, horizon=None, **requirement):
    return {"start": start, "require": [requirement]} | ({} if horizon is None else {"horizon": horizon})


def throw(method="flow"):
    return Loop(flow_plant(THROW | {"v": "-2 + u"}, 1.0, method=method), feedback([0.0, 0.0]))


def verdict(seconds, horizon=1, **requirement):
    return prove(throw(), asked({"h": 0, "v": 1}, horizon, **requirement), time_limit=seconds).verdict


def test_a_peak_between_two_samples_is_violated_and_shown():
    limit = asked({"h": 0, "v": 1}, 1, always=["h <= 0.2"])
    assert prove(throw("rk4"), limit).certified
    answer = prove(throw(), limit)
    assert answer.verdict == "violated" and -0.05 <= answer.requirements[0].slack < -0.045
    assert answer.counterexample.trajectory[:, 0].max() < 0.2 and answer.counterexample.path[4, 0] == pytest.approx(
        0.25
    )


def test_the_bounds_hold_the_peak_and_end_at_the_horizon():
    answer = prove(throw(), asked({"h": 0, "v": 1}, 1, always=["h <= 0.26"]))
    assert answer.certified and "between the samples too" in answer.reason and "Only the samples" not in answer.reason
    assert 0.25 <= answer.bounds["h"][1] < 0.26 and -0.01 < answer.bounds["h"][0] <= 0


@pytest.mark.parametrize(
    ("requirement", "allowed"),
    [
        ({"never": ["h >= 0.24"]}, ["violated"]),
        ({"never": ["h >= 0.26"]}, ["certified"]),
        ({"never": ["h >= 0.2", "v >= 0.6"]}, ["certified"]),
        ({"never": ["h >= 0.2", "v >= 0.1"]}, ["violated"]),
        pytest.param({"never": ["0.4999 <= v <= 0.5001"]}, ["violated", "undecided"], marks=pytest.mark.slow),
        pytest.param({"always": ["h**2 + (v - 0.5)**2 >= 0.05"]}, ["violated", "undecided"], marks=pytest.mark.slow),
        ({"always": ["h**2 + (v - 0.5)**2 >= 0.02"]}, ["certified"]),
        ({"eventually": ["h >= 0.24"]}, ["certified"]),
        ({"eventually": ["h >= 0.26"]}, ["violated"]),
        ({"always": ["h <= 0.2"], "during": [0.4, 0.6]}, ["violated"]),
        ({"always": ["h <= 0.2"], "during": [0.73, 1]}, ["certified"]),
        pytest.param({"always": ["h <= 0.2"], "during": [0.72, 1]}, ["violated", "undecided"], marks=pytest.mark.slow),
        ({"always": ["h <= 0.2"], "during": [0, 0.27]}, ["certified"]),
        pytest.param({"always": ["h <= 0.2"], "during": [0, 0.28]}, ["violated", "undecided"], marks=pytest.mark.slow),
        ({"always": ["h >= 0.24"], "during": [0.5, 0.5]}, ["certified"]),
        ({"never": ["h >= 0.24"], "during": [0.5, 0.5]}, ["violated"]),
        ({"always": ["h >= -0.1"], "during": [0, 1], "horizon": 2}, ["certified"]),
        ({"always": ["h >= -0.1"], "horizon": 1.2}, ["violated"]),
        ({"always": ["h >= -0.3"], "horizon": 1.2}, ["certified"]),
        ({"eventually": ["h >= 0.24"], "during": [0.7, 2], "horizon": 2}, ["violated"]),
        ({"eventually": ["h >= 0.2"], "during": [0.2, 0.3]}, ["certified"]),
        ({"eventually": ["h <= -0.1"], "during": [0, 1], "horizon": 2}, ["violated"]),
        ({"eventually": ["h <= -0.1"], "during": [0, 1.2], "horizon": 2}, ["certified"]),
        ({"eventually": ["h >= 0.24"], "during": [0.5, 0.5]}, ["certified"]),
        ({"always": ["h <= 0.2"], "during": [0.51, 0.52]}, ["violated"]),
        ({"always": ["h <= 0.2"], "horizon": 0.25}, ["certified"]),
        ({"always": ["h <= 0.2"], "horizon": 0.35}, ["violated"]),
        ({"always": ["v <= -0.9"], "during": [1, 1]}, ["certified"]),
    ],
    ids=str,
)
def test_each_kind_of_requirement_over_real_time(requirement, allowed):
    assert verdict(2 if "undecided" in allowed else 30, **requirement) in allowed


@pytest.mark.parametrize("time", [0.15, 0.35])
def test_one_instant_that_rounding_puts_beside_a_substep_is_decided(time):
    loop = Loop(flow_plant({"x": "v", "v": "u - x"}, 0.1), feedback([0.0, 0.0]))
    for offset, expected in (-0.01, "certified"), (0.01, "violated"):
        for mode in "always", "eventually":
            requirement = {mode: [f"x >= {np.cos(time) + offset}"], "during": [time, time]}
            assert prove(loop, asked({"x": 1, "v": 0}, 0.4, **requirement)).verdict == expected


def test_a_failed_node_still_has_its_start_at_time_zero(tmp_path):
    (tmp_path / "plant.toml").write_text(
        'states = ["x"]\ninputs = ["u"]\ndt = 1.0\n[derivative]\nx = "u - x"\n'
        "[graph]\nnodes = 3\nedges = [[0, 1]]\ndirected = false\nremoved = [2]\n"
    )
    loop = Loop(load_plant(tmp_path / "plant.toml"), Network([Layer(np.zeros((3, 3)), activation="linear")]))
    start = {"x_0": 0, "x_1": 0, "x_2": 1}
    assert prove(loop, asked(start, 1, always=["x_2 >= 0.5"], during=[0, 0])).certified
    assert not prove(loop, asked(start, 1, eventually=["x_2 <= 0.5"], during=[0, 0]), time_limit=0.5).certified


@pytest.mark.slow
def test_a_window_after_an_escape_names_the_escape():
    loop = Loop(flow_plant({"x": "x**2 + u"}, 1.0), feedback([0.0]))
    answer = prove(loop, asked({"x": 2}, 1, always=["x >= 0"], during=[0.75, 1]), time_limit=1)
    assert "x escapes within one period" in answer.next_step


def test_a_flow_needs_a_positive_horizon():
    with pytest.raises(InputError, match="give a positive time"):
        verdict(1, horizon=0, always=["h <= 1"])


def test_the_ends_of_a_window_are_part_of_its_meaning():
    start = {"h": 0, "v": 1}
    certificate = prove(throw(), asked(start, 2, always=["h >= -0.1"], during=[0, 1])).certificate
    assert check(certificate, require=asked(start, 2, always=["h >= -0.1"], during=[0, 1]))
    assert (
        check(certificate, require=asked(start, 2, always=["h >= -0.1"], during=[0, 1.5])).rule == "same_requirements"
    )


def test_a_margin_that_cancels_at_the_samples_does_not_between_them():
    loop = Loop(flow_plant({"x": "u"}, 0.5), feedback([-1.0]))
    assert prove(loop, asked({"x": [1, 2]}, 1, always=["x + u >= 0"])).verdict == "violated"


@pytest.mark.slow
def test_a_condition_with_no_value_between_the_samples_is_named():
    answer = prove(throw(), asked({"h": 0, "v": 1}, 1, always=["sqrt(0.2 - h) >= 0.01"]), time_limit=1)
    assert answer.verdict == "undecided" and "a condition has no value" in answer.next_step


@pytest.mark.slow
def test_an_escape_is_named_before_the_limit_that_it_breaks():
    loop = Loop(flow_plant({"x": "x**2 + u"}, 1.0), feedback([0.0]))
    answer = prove(loop, asked({"x": 2}, 1, always=["x <= 10"]), time_limit=1)
    assert answer.verdict == "violated" or "x escapes within one period" in answer.next_step


def test_an_uncertain_sampled_plant_says_that_it_has_lost_its_flow():
    plant = Plant.from_continuous([[-1.0]], [[1.0]], dt=1.0).uncertain({"k": (0, 0.1)}, A={"k": [[1.0]]})
    assert plant.flow is None and "the continuous flow is no longer covered" in plant.notes[-1]


def test_an_input_keeps_its_exact_limit():
    loop = Loop(pendulum_loop().plant, feedback([-22.0, -6.0]), input_limit=6.0)
    assert prove(loop, asked({"theta": [0.3, 0.4], "omega": 0}, 1, always=["abs(u) <= 6"])).certified


@pytest.mark.parametrize(
    "term", [term if k % 9 == 0 else pytest.param(term, marks=pytest.mark.slow) for k, term in enumerate(TERMS)]
)
def test_a_limit_that_is_broken_only_between_samples_is_never_certified(term):
    for seed in range(200):
        loop, rng = random_flow_loop(term, seed, dt=0.6), np.random.default_rng(seed)
        start = rng.uniform(-0.6, 0.6, 3)
        path = true_path(loop, start, 2, 24)
        excess = path.max(axis=(0, 1)) - path[:, [0, -1]].max(axis=(0, 1))
        if excess.max() > 0.003:
            break
    name, peak = "abc"[excess.argmax()], path[..., excess.argmax()].max()
    box = {own: [x - 1e-5, x + 1e-5] for own, x in zip("abc", start, strict=True)}
    broken, kept = (asked(box, 1.2, always=[f"{name} <= {peak + more}"]) for more in (-excess.max() / 2, 0.01))
    assert prove(loop, broken).verdict == "violated"
    answer = prove(loop, kept)
    assert answer.certified
    for k, own in enumerate("abc"):
        assert answer.bounds[own][0] <= path[..., k].min() and path[..., k].max() <= answer.bounds[own][1]


@pytest.mark.slow
def test_a_linear_continuous_plant_counts_all_times_too():
    """A swing of period 1, sampled at that very period, looks constant."""
    plant = Plant.from_continuous([[0, 1], [-4 * np.pi**2, 0]], [[0], [1]], dt=1.0)
    loop, start = Loop(plant, feedback([0.0, 0.0])), {"x0": [0.9, 1.0], "x1": 0}
    assert prove(loop, asked(start, 3, always=["x0 >= 0"])).verdict == "violated"
    assert prove(loop, asked(start, 3, always=["x0 >= -1.05"])).certified
    rounded = Loop(Plant(plant.A, plant.B, dt=1.0), loop.controller)
    certificate = prove(rounded, asked(start, 3, always=["x0 >= 0"])).certificate
    assert check(certificate) and not check(certificate, loop)


@pytest.mark.slow
def test_for_ever_in_the_wind():
    derivative = {"x": "v", "v": "-sin(x) + u + wind"}
    plant = flow_plant(derivative, 0.2, parameters={"wind": (-0.1, 0.1)}, varying=["wind"])
    loop = Loop(plant, feedback([-1.0, -2.0], 4.0)).uncertain(delay=(1, 1))
    answer = prove(loop, asked({"x": [-0.3, 0.3], "v": 0}, settles=["abs(x) <= 0.08"]))
    assert answer.certified and answer.requirements[0].slack <= 0.03
    assert "may change at each sample, but not within a period" in answer.reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("derivative", "start", "cause"),
    [
        ({"x": "-x + u", "y": "y**2"}, {"x": 0, "y": [20, 21]}, "y escapes within one period"),
        ({"x": "-sqrt(x) + u", "y": "-y"}, {"x": [0, 1], "y": 0}, r"sqrt\(x\).* has no value or no slope"),
        ({"x": "u - x", "y": "-1e6 * (y + y**3 - sin(x))"}, {"x": [1, 2], "y": [-1, 1]}, "too stiff in y"),
    ],
)
def test_a_flow_that_cannot_be_followed_names_its_cause(derivative, start, cause):
    loop = Loop(flow_plant(derivative, 0.1), feedback([0.0, 0.0]))
    answer = prove(loop, asked(start, 1, always=["x <= 5"]), time_limit=1)
    assert answer.verdict == "undecided"
    assert re.search(cause, answer.next_step), answer.next_step
