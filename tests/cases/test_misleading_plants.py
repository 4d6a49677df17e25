"""Reference NumPy plants that are easily misread."""

import runpy

import numpy as np
import pytest
from helpers.support import assert_same_step

import loopcert as lc


@pytest.fixture
def functions(cases):
    return runpy.run_path(str(cases / "misleading" / "plants.py"))


@pytest.mark.parametrize(("name", "diverges_from"), [("written_in_place", 100.0), ("tests_its_type", 300.0)])
def test_what_diverges_far_away_is_certified_only_nearby(functions, name, diverges_from):
    plant = lc.Plant.from_function(functions[name], 1, 1)
    x = np.array([diverges_from])
    assert plant.step(x, -0.7 * x) == pytest.approx(functions[name](x, -0.7 * x))
    result = lc.certify(lc.Loop(plant, lc.Network([lc.Layer([[-0.7]])])))
    assert result.certified and result.region.radii.max() < diverges_from


def test_the_time_of_odeint_is_not_taken_for_the_input(functions):
    with pytest.raises(lc.InputError, match="input must come second, where t stands"):
        lc.Plant.from_function(functions["odeint_order"], 2, 1, dt=0.05, method="rk4")


def test_an_unused_remainder_is_traced(functions):
    assert_same_step(lc.Plant.from_function(functions["unused_remainder"], 1, 1), functions["unused_remainder"])
