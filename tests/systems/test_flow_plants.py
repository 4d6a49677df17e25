"""Plants that are differential equations: how they are given, simulated and stored."""

import json
from dataclasses import replace

import control
import networkx as nx
import numpy as np
import pytest
from helpers.flows import PENDULUM, feedback, flow_plant, one_period, pendulum_loop, random_flow_loop, rate_of

import loopcert as lc
from loopcert.files import fingerprint, from_arrays, to_arrays

TOML = """
states = ["theta", "omega"]
inputs = ["u"]
dt = 0.05
[derivative]
theta = "omega"
omega = "10 * sin(theta) - 0.2 * omega + u"
"""


def pendulum(x, u):
    return [x[1], 10 * np.sin(x[0]) - 0.2 * x[1] + u[0]]


def swing_network(nodes, **keys):
    return lc.Plant.on_graph(
        nx.cycle_graph(nodes),
        ["angle", "speed"],
        ["power"],
        link={"pull": "sin(angle_j - angle_i)"},
        derivative={"angle": "speed", "speed": "power + pull - speed - angle"},
        dt=0.2,
        **keys,
    )


def test_every_way_to_give_one_means_the_flow(tmp_path):
    (tmp_path / "plain.toml").write_text(TOML)
    (tmp_path / "named.toml").write_text(f'method = "Flow"{TOML}')
    system = control.nlsys(lambda t, x, u, p: pendulum(x, u), None, states=2, inputs=1)
    plants = [
        lc.load_plant(tmp_path / "plain.toml"),
        lc.load_plant(tmp_path / "named.toml"),
        lc.Plant.from_function(pendulum, 2, 1, dt=0.05, method="flow"),
        lc.Plant.from_control(system, dt=0.05, method="flow"),
    ]
    for plant in plants:
        assert plant.equations.method == "flow" and plant.discretisation is None
        assert np.allclose(
            plant.step([2.0, -9.0], [3.0]), one_period(pendulum, [2.0, -9.0], [3.0], 0.05)[-1], atol=1e-9
        )
    assert lc.Plant.from_control(system, dt=0.05).discretisation == "the RK4 map of period 0.05"


@pytest.mark.parametrize("term", ["sin", "abs", "quotient", "clip", "nested"])
def test_a_simulation_is_the_solution(term):
    loop = random_flow_loop(term, 3, dt=0.7)
    starts = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 3))
    run = lc.simulate(loop, starts, 1)
    for x, u, following in zip(starts, run.u[0], run.x[1], strict=True):
        assert np.allclose(following, one_period(rate_of(loop.plant), x, u, 0.7)[-1], atol=1e-7)


def test_a_row_that_escapes_is_named_and_spares_the_others():
    plant = flow_plant({"calm": "-calm + u", "wild": "wild**2"}, 0.5)
    with pytest.warns(UserWarning, match="wild changes too fast"):
        following = plant.step([[1.0, 1.0], [1.0, 3.0]], [0.0])
    assert following[0] == pytest.approx([np.exp(-0.5), 2.0]) and np.isnan(following[1]).all()


def test_the_fingerprint_tells_the_flow_from_its_maps_and_from_other_periods():
    loops = [pendulum_loop(), pendulum_loop(dt=0.06), pendulum_loop(dt=0), pendulum_loop(method="rk4")]
    assert len({fingerprint(loop) for loop in loops}) == 4
    assert fingerprint(pendulum_loop(substeps=3)) == fingerprint(loops[0])


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_files_keep_the_flow(tmp_path, suffix):
    linear = lc.Loop(lc.Plant.from_continuous([[0, 1], [2, 0]], [[0], [1]], dt=0.1), feedback([-4.0, -3.0], 9.0))
    for loop in (pendulum_loop(), pendulum_loop(dt=0), linear):
        lc.save(loop, tmp_path / f"loop.{suffix}")
        opened = lc.load(tmp_path / f"loop.{suffix}")
        assert to_arrays(loop)["format_version"] == 3 and fingerprint(opened) == fingerprint(loop)
        assert opened.flow.period == loop.flow.period
    assert np.array_equal(opened.plant.hold.continuous.A, [[0, 1], [2, 0]])
    assert to_arrays(pendulum_loop(method="rk4"))["format_version"] == 2


def test_continuous_matrices_must_be_those_that_were_sampled():
    arrays = to_arrays(lc.Loop(lc.Plant.from_continuous([[1.0]], [[1.0]], dt=0.1), feedback([-3.0], 1.0)))
    with pytest.raises(lc.InputError, match="not continuous_A and continuous_B sampled"):
        from_arrays(arrays | {"A": [[0.5]]})
    with pytest.raises(lc.InputError, match="continuous_B is missing"):
        from_arrays({name: value for name, value in arrays.items() if name != "continuous_B"})


@pytest.mark.parametrize("dt", [0.1, 0])
def test_a_file_of_continuous_matrices_is_a_flow(tmp_path, dt):
    (tmp_path / "plant.json").write_text(json.dumps({"A": [[0, 1], [2, 0]], "B": [[0], [1]], "C": [[1, 1]]}))
    plant = lc.load_plant(tmp_path / "plant.json", dt=dt)
    assert plant.flow.period == dt and plant.outputs == 1
    assert np.array_equal(plant.flow.jacobian(np.zeros(2), np.zeros(1)), [[0, 1, 0], [2, 0, 1]])


def test_a_failed_node_stays_at_zero_in_the_flow():
    plant = swing_network(3).failed([], [], [0])
    x = np.array([5.0, 5.0, 0.3, 0.0, -0.2, 0.1])

    def pair(x, _):
        return [x[1], np.sin(x[2] - x[0]) - x[1] - x[0], x[3], np.sin(x[0] - x[2]) - x[3] - x[2]]

    assert np.allclose(plant.step(x, np.zeros(3)), [0, 0, *one_period(pair, x[2:], None, 0.2)[-1]], atol=1e-9)
    loop = lc.Loop(plant, feedback(-0.3 * np.kron(np.eye(3), [0, 1]), 1.0))
    assert lc.certify(loop, within=0.3, objective="feasible").basin.share == 1


def test_continuous_feedback_has_no_sample_at_which_a_node_could_fail():
    plant = swing_network(3)
    with pytest.raises(lc.InputError, match="A failed node is set to zero at a sample"):
        replace(plant, equations=replace(plant.equations, dt=0)).failed([], [], [0])


def test_a_large_network_is_told_to_take_a_map():
    with pytest.raises(lc.InputError, match='up to 200 states; this plant has 202. With method = "rk4"'):
        swing_network(101)


def test_a_map_has_no_period_of_zero():
    with pytest.raises(lc.InputError, match="dt must be one positive number"):
        lc.Plant.from_function(pendulum, 2, 1, dt=0, method="discrete")
    assert replace(flow_plant(PENDULUM, 0).equations, dt=0.1).method == "flow"
