"""Reference loops that rest on a kink."""

import json

import numpy as np
import pytest
from helpers.support import assert_converges

import loopcert as lc


def pendulum(x, u):
    """The plant that Yin's case linearises."""
    return [x[0] + 0.02 * x[1], x[1] + 0.4 * np.sin(x[0]) - 0.08 / 3 * x[1] + 1.6 / 3 * u[0]]


@pytest.mark.parametrize("is_linear", [True, False])
def test_yins_pendulum(cases, is_linear):
    loop = lc.load(cases / "yin_pendulum_relu.npz")
    if not is_linear:
        loop = lc.Loop(lc.Plant.from_function(pendulum, 2, 1), loop.controller, loop.input_limit)
    result = lc.certify(loop)
    assert result.region.mean_radius > 0.6
    assert_converges(result.certificate, steps=2000)


def test_a_basin_around_it(cases):
    result = lc.certify(lc.load(cases / "yin_pendulum_relu.npz"), within=[0.5, 1.0])
    assert result.basin.share == 1
    assert_converges(result.certificate, result.basin.cells().mean(axis=1), steps=2000)


@pytest.mark.parametrize("gain", [4, 1000])
def test_lure_example_6(cases, gain):
    plant = next(plant for plant in json.loads((cases / "lure_plants.json").read_text()) if plant["example"] == 6)
    result = lc.certify(lc.LureLoop(plant["A"], -gain * np.array(plant["B"]), plant["C"], None, "relu"))
    assert result.region.is_global
    assert_converges(result.certificate)


@pytest.mark.parametrize("objective", ["volume", "feasible", "disturbance"])
def test_what_diverges_is_not_certified(cases, objective):
    assert not lc.certify(lc.load(cases / "faults" / "diverges_on_kink.json"), objective=objective).certified
