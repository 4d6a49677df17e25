"""Requirements are read as they were meant, or refused with their place and cause."""

import math
from dataclasses import replace
from itertools import islice

import networkx as nx
import numpy as np
import pytest
from helpers.requirements import Pendulum, asking, scalar
from helpers.support import ring

import loopcert as lc
from loopcert.files import fingerprint
from loopcert.files.requirements import read_requirements
from loopcert.systems.requirements.driven import DrivenLoop

TIMED = scalar("x + u", -0.5, dt=0.1, parameters={"k": 2.0}, define={"twice": "k * x"})
GOOD = {"always": ["x <= 1"]}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (asking(0, always=["xx <= 1"]), r"condition 1 of require 1.*the name xx is unknown here; did you mean x"),
        (asking(0, name="low", always=["x <= 1", "x < 1"]), r"condition 2 of require 1 \('low'\).*write <= for <"),
        (asking(0, always=["0 <= (x) > 1"]), "character 10.*write >= for >"),
        (asking(0, always=["x == 1"]), "give a tolerance"),
        (asking(0, always=["x != 1"]), "use never"),
        (asking(0, always=["x = 1"]), "no comparison"),
        (asking(0, always=["x =< 1"]), "no comparison"),
        (asking(0, always=["x is 1"]), "compare with <= or >="),
        (asking(0, always=["x + 1"]), "compares nothing"),
        (asking(0, always=["|x| <= 1"]), "write abs"),
        (asking(0, always=["x <= 1 or x >= 2"]), "joins conditions"),
        (asking(0, always=["(x <= 1) <= 1"]), "condition is not supported"),
        (asking(0, always=["__import__('os').getpid() <= 1"]), "no module"),
        (asking(0, always=[]), "must list conditions"),
        (asking(0, always=[True]), "must list conditions"),
        (asking(0, always=["x <= 1"] * 1001), "the limit is 1,000"),
        (asking(0, always=["abs(x) <= 1"] * 501), "limit of 1,000"),
        (asking(0, name="idle"), "has no conditions"),
        (asking(0, name=3, **GOOD), "name of require 1"),
        (asking(0, never=["x >= 2"], **GOOD), "has always and never"),
        (asking(0, alway=["x <= 1"]), "did you mean always"),
        (asking(0, 1, settles=["x <= 1"]), "speaks of all time"),
        (asking(0, during=[2, 1], **GOOD), "during in require 1 is .2, 1., which is empty"),
        (asking(0, during=[0.11, 0.19], **GOOD), "no sample of period 0.1"),
        (asking(0, during=[math.inf, math.inf], **GOOD), "empty"),
        (asking(0, 1, during=[0, 1.1], **GOOD), "beyond the horizon of 1"),
        (asking(0, 1, during=[0, math.inf], **GOOD), "beyond the horizon"),
        (asking(0, during=[-1, 1], **GOOD), "time starts at 0"),
        (asking(0, during=3, **GOOD), "must be .from, to."),
        (asking(0, during=["8 s", 9], **GOOD), "without quotes or a unit"),
        (asking(0, 0.05, **GOOD), "less than one step"),
        (asking(0, 1e12, **GOOD), "past the limit"),
        (asking(0, True, **GOOD), "horizon must be a number"),
        (asking({}, **GOOD), "lacks the state x"),
        (asking({"x": 0, "y": 0}, **GOOD), r"'y' in \[start\] is unknown"),
        (asking({"x": 0, "horizon": 5}, **GOOD), r"horizon stands in \[start\]; move it"),
        (asking([1, 0], **GOOD), "lower end first"),
        (asking([0, 1, 2], **GOOD), "has 3 entries"),
        (asking([0, math.inf], **GOOD), "is bounded"),
        (asking(math.nan, **GOOD), "must be a number"),
        (asking(10**400, **GOOD), "too large"),
        (asking(0, **GOOD) | {"memory": [0]}, "which has 0"),
        (asking(0, **GOOD) | GOOD, "outside a requirement"),
        ({"start": {"x": 0}, "require": GOOD}, "two brackets"),
        ({"start": {"x": 0}, "require": [GOOD] * 101}, "the limit is 100"),
        ({"start": {"x": 0}}, "Nothing is required"),
        ({"require": [GOOD]}, r"need a table \[start\]"),
        ([GOOD], "a path or a dict"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(document, message):
    with pytest.raises(lc.InputError, match=message):
        lc.prove(TIMED, document)


def test_what_reach_sets_cannot_take_is_refused_at_once():
    with pytest.raises(lc.InputError, match="counts whole steps"):
        lc.prove(scalar("x + u"), asking(0, 2.5, **GOOD))
    for uncertainty in ({"float32": True}, {"unmodelled": 0.1}):
        with pytest.raises(lc.InputError, match="cannot combine prove"):
            lc.prove(TIMED.uncertain(**uncertainty), asking(0, **GOOD))
    with pytest.raises(lc.InputError, match="up to 100 states.*has 101"):
        lc.prove(TIMED.uncertain(delay=100), asking(0, **GOOD))
    with pytest.raises(lc.InputError, match="time_limit"):
        lc.prove(TIMED, asking(0, **GOOD), time_limit=0)


@pytest.mark.parametrize(
    ("period", "during", "steps"),
    [
        (0.1, [0.3, 0.7], (3, 7)),
        (0.1, [0.31, 0.69], (4, 6)),
        (1 / 30, [1, 1], (30, 30)),
        (0.02, [8, math.inf], (400, math.inf)),
        (0.1, np.float32([0.1, 0.7]), (1, 7)),
        (float(np.float32(0.1)), [1, 8], (10, 80)),
        (1.0, [1e6 + 0.01, 2e6 - 0.01], (1e6 + 1, 2e6 - 1)),
        (None, np.array([2, 5]), (2, 5)),
    ],
)
def test_a_window_holds_the_samples_at_both_its_ends(period, during, steps):
    (item,) = read_requirements(asking(0, during=during, **GOOD), scalar("x + u", dt=period)).items
    assert (item.first, item.last) == steps


def test_conditions_name_states_inputs_parameters_and_definitions():
    conditions = ["−1 ≤ twice - u <= k + pi", "3 >= abs(x - dt)", "abs(x) >= 1"]
    driven = DrivenLoop(TIMED, read_requirements(asking(0, always=conditions), TIMED), 0)
    _, values = driven.step(np.array([[-2.0]]), np.zeros((1, 0)))
    assert values[0] == pytest.approx([-2, 1, -4, 7 + np.pi, 0.9, 5.1, 1])


def test_a_file_is_read_as_windows_saves_it_and_its_errors_name_it(tmp_path):
    path = tmp_path / "loop.require.toml"
    text = 'horizon = 1\r\n[start]\r\nx = [0, 1]\r\n[[require]]\r\nalways = "x <= 2"\r\n'
    path.write_bytes(text.encode("utf-16"))
    assert read_requirements(path, TIMED).start.tolist() == [[0], [1]]
    for wrong, message in (('"x <= 2"', "x <= 2"), ('"x <= 2"', '"y <= 2"'), ("horizon", "#" * 10**6)):
        path.write_text(text.replace(wrong, message))
        with pytest.raises(lc.InputError, match=r"loop\.require\.toml"):
            read_requirements(path, TIMED)


def test_disturbances_are_short_for_varying_parameters(tmp_path):
    def loop(keys):
        (tmp_path / "plant.toml").write_text(f'states = ["x"]\ninputs = ["u"]\n{keys}\n[next]\nx = "x + u + w"')
        return lc.Loop(lc.load_plant(tmp_path / "plant.toml"), TIMED.controller)

    assert fingerprint(loop("[disturbances]\nw = [-1, 2]")) == fingerprint(
        loop('varying=["w"]\n[parameters]\nw=[-1,2]')
    )
    for keys, message in (
        ("[disturbances]\nw = 1", "must be a range"),
        ("disturbances = [1]", "must be a table"),
        ("[disturbances]\nw = [0, 1]\ndt = 1", "dt stands in .disturbances."),
        ("[disturbances]\nw = [0, 1]\n[parameters]\nw = 1", "keep one"),
    ):
        with pytest.raises(lc.InputError, match=message):
            loop(keys)


@pytest.mark.parametrize("seed", range(8))
def test_the_driven_loop_is_the_loop_with_those_inputs(seed):
    pendulum, rng = Pendulum.random(seed), np.random.default_rng(seed)
    loop = pendulum.loop
    asked = read_requirements(asking({"a": 0, "v": 0}, always=["power <= a - r"]), loop)
    driven = DrivenLoop(loop, asked, pendulum.delay[1])
    inputs = rng.uniform(*driven.ranges, (10, driven.ranges.shape[1]))
    inputs[:, : len(driven.constants)] = inputs[0, : len(driven.constants)]
    start = np.array([0.7, -0.4, 0.2, 0.0])[: driven.states]
    values = np.vstack([row for _, _, row in islice(driven.run(start[None], lambda t: inputs[[t]]), 10)])

    given = dict(zip([*driven.constants, *driven.disturbances], inputs.T, strict=True))
    r, wind, *errors = (
        given.get(name, np.zeros(10)) for name in ("r", "wind", "the error in y[0]", "the error in y[1]")
    )
    gains = given.get("the actuator's gain", np.ones(10))
    true = pendulum.run(*start[:3], r[0], driven.delay, wind, np.array(errors).T, gains)
    margin = true["a"] - r[0] - true["torque"] * true["v"]
    assert values == pytest.approx(np.array([true["a"], true["v"], true["torque"], margin]).T, abs=1e-12)


def test_all_nodes_and_links_of_a_graph_share_a_parameter():
    plant = lc.Plant.on_graph(
        nx.path_graph(3),
        ["a"],
        ["u"],
        link={"pull": "k * sin(a_j - a_i)"},
        derivative={"a": "pull + k * u"},
        dt=0.1,
        method="rk4",
        parameters={"k": (1, 2), "c": 3},
    )
    loop = lc.Loop(plant, lc.Network.mlp([-np.eye(3)]))
    asked = read_requirements(asking({"a_0": 0, "a_1": 0, "a_2": 0}, always=["u_2 <= k + c"]), loop)
    x = np.array([[0.3, -0.2, 0.9]])
    following, values = DrivenLoop(loop, asked, 0).step(x, np.array([[1.7]]))
    assert following == pytest.approx(plant.with_parameters({"k": 1.7}).step(x, -x), abs=1e-15)
    assert values[0, -1] == pytest.approx(5.6)


def test_linear_plants_have_their_labels_or_numbers():
    def names(loop):
        return lc.systems.requirements.names.Names.of(loop).signals

    labelled = lc.Loop(lc.Plant(np.eye(2), [[0], [1]], state_names=["tank level", "flow"]), lc.Network.mlp([[[1, 1]]]))
    assert names(labelled) == ("tank_level", "flow", "u0")
    assert names(lc.Loop(lc.Plant([[1]], [[1]], state_names=["2nd"]), TIMED.controller)) == ("x0", "u0")
    assert names(replace(labelled, plant=replace(labelled.plant, state_names=["x1", "2nd"])))[:2] == (
        "state0",
        "state1",
    )
    assert names(replace(labelled, plant=replace(labelled.plant, state_names=["v'", "−p"])))[:2] == ("x0", "x1")
    with pytest.raises(lc.InputError, match="x_0 is a node's own"):
        names(on_graph(nx.path_graph(2), parameters={"w": 0, "x_0": 1}))
    assert names(ring(2).lure()) == ("x0", "x1", "x2", "x3")


def on_graph(graph, **keys):
    plant = lc.Plant.on_graph(graph, ["x"], ["u"], link={"pull": "x_j"}, next={"x": "pull / 9 + u + w"}, **keys)
    return lc.Loop(plant, lc.Network.mlp([np.eye(plant.nodes) / 2]))


@pytest.mark.parametrize(
    ("edges", "states"),
    [
        ([(2, 0), (0, 1)], ("x_2", "x_0", "x_1")),
        ([("tank A", "tank B")], ("x_tank_A", "x_tank_B")),
        ([((0, 1), (1, 1))], ("x_0_1", "x_1_1")),
        ([(-1, 0)], ("x_at0", "x_at1")),
    ],
)
def test_a_state_on_a_graph_is_named_by_its_nodes_label_and_not_its_position(edges, states):
    assert lc.systems.requirements.names.Names.of(on_graph(nx.Graph(edges), parameters={"w": 0})).states == states


def test_an_unactuated_node_has_no_input_and_the_answer_says_that_nodes_share_a_disturbance():
    loop = on_graph(nx.path_graph(2), parameters={"w": (-0.1, 0.1)}, varying=["w"])
    loop = replace(loop, plant=loop.plant.failed([], [1], []))
    answer = lc.prove(loop, asking({"x_0": 1, "x_1": 1}, 2, always="abs(u_1) <= 1e-9"))
    assert answer and answer.bounds["u_0"][1] >= 0.5 and "same value at every node" in answer.reason
