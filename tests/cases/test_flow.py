"""Published loops as differential equations, beside their RK4 maps."""

from dataclasses import replace

import numpy as np
import pytest

import loopcert as lc

PLANTS = {"yang_pendulum": "pendulum", "yang_path": "path", "ditl_cartpole": "cartpole", "ditl_pvtol": "pvtol"}


def with_method(loop, method):
    return replace(loop, plant=replace(loop.plant, equations=replace(loop.plant.equations, method=method)))


def loop_of(folder, plant, controller):
    return with_method(
        lc.Loop(lc.load_plant(folder / f"{plant}.toml"), lc.load_controller(folder / f"{controller}.npz")), "flow"
    )


def test_the_loop_that_only_euler_makes_stable_is_unstable(cases):
    result = lc.certify(with_method(lc.load(cases / "misleading" / "only_euler.npz"), "flow"))
    assert result.verdict == "unstable" and result.spectral_radius == pytest.approx(abs(np.e - 2.7 * (np.e - 1)))


@pytest.mark.parametrize("name", ["yang_path", "ditl_pvtol"])
def test_the_region_is_at_least_half_that_of_the_map(cases, name):
    loop = loop_of(cases / "nonlinear", PLANTS[name], name)
    flow, as_map = (lc.certify(each, multiplier="sector").region for each in (loop, with_method(loop, "rk4")))
    assert flow.mean_radius > 0.5 * as_map.mean_radius


@pytest.mark.parametrize(("name", "box"), [("yang_pendulum", 12), ("yang_path", 3), ("ditl_cartpole", 0.6)])
def test_the_whole_box_is_proved(cases, name, box):
    result = lc.certify(loop_of(cases / "nonlinear", PLANTS[name], name), within=box)
    assert result.basin.share == 1 and result.certificate.sampling is not None


@pytest.mark.parametrize("name", ["acc", "single_pendulum", "tora_remain", "tora_tanh", "unicycle", "nav_robust"])
def test_arch_comp_holds_at_all_times(cases, name):
    folder = cases / "requirements"
    answer = lc.prove(loop_of(folder, name, name), folder / f"{name}.require.toml")
    assert answer.certified and "between the samples too" in answer.reason
