"""The reference requirements, with the verdicts and the extremes that simulation gives."""

import math
import tomllib

import numpy as np
import pytest

import loopcert as lc


def loop_of(cases, name):
    folder = cases / "requirements"
    if name == "tanks":
        return lc.load(folder / "tanks.npz")
    plant = cases / "nonlinear" / "gym_pendulum.toml" if name == "chatter" else folder / f"{name}.toml"
    controller = cases / "nonlinear" / "sb3_ppo.npz" if name == "gusts" else folder / f"{name}.npz"
    return lc.Loop(lc.load_plant(plant), lc.load_controller(controller))


def asked(cases, name):
    return tomllib.loads((cases / "requirements" / f"{name}.require.toml").read_text())


FINITE = [
    "acc",
    "single_pendulum",
    "tora_remain",
    "tora_tanh",
    "unicycle",
    "double_pendulum_less",
    "nav_robust",
    "quad",
]


@pytest.mark.parametrize("name", [*FINITE, "docking", "rail", "gusts", "chatter", "tanks"])
def test_it_is_certified_and_its_bounds_hold_simulations(cases, name):
    loop, document = loop_of(cases, name), asked(cases, name)
    answer = lc.prove(loop, document, time_limit=120)
    assert answer.verdict == "certified"
    low, high = np.array([np.broadcast_to(ends, 2) for ends in document["start"].values()]).T
    starts = low + (high - low) * np.random.default_rng(0).uniform(-0.5, 1.5, (500, len(low))).clip(0, 1)
    run = lc.simulate(loop, starts, round(document["horizon"] / loop.plant.dt) if "horizon" in document else 1000)
    least, most = np.array(list(answer.bounds.values())).T
    signals = np.concatenate([run.x[:-1], run.u], axis=2)
    assert (least <= signals).all() and (signals <= most).all() and np.isfinite(most - least).all()


def test_the_airplane_is_violated(cases):
    loop = loop_of(cases, "airplane")
    answer = lc.prove(loop, asked(cases, "airplane"))
    assert answer.verdict == "violated"
    assert abs(lc.simulate(loop, answer.counterexample.state, 20).x[:, [1, 6, 7, 8]]).max() > 1


@pytest.mark.parametrize(
    ("name", "requirement"),
    [
        ("rail", {"always": "abs(p) <= 0.635"}),
        ("rail", {"always": "abs(p) <= 0.063", "during": [8, math.inf]}),
        ("gusts", {"settles": "theta >= -0.189"}),
        ("chatter", {"settles": "abs(omega) <= 0.085"}),
        ("tanks", {"always": "h1 <= 0.778"}),
    ],
)
def test_a_limit_just_inside_the_simulated_extreme_is_not_certified(cases, name, requirement):
    answer = lc.prove(loop_of(cases, name), asked(cases, name) | {"require": [requirement]}, time_limit=20)
    assert answer.verdict == ("undecided" if name == "chatter" else "violated")
