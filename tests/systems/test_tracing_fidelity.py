"""A traced plant is the user's own function, or it is refused with the cause."""

import copy
import math
import pickle
import sys

import control
import networkx as nx
import numpy as np
import pytest
from helpers.uncertain_loops import plant as written

import loopcert as lc
from loopcert.systems.equations.source import Source

ALIASES = {
    "asarray": lambda a: np.asarray(a),
    "asarray of floats": lambda a: np.asarray(a, dtype=float),
    "asanyarray": lambda a: np.asanyarray(a),
    "ascontiguousarray": lambda a: np.ascontiguousarray(a),
    "array with no copy": lambda a: np.array(a, copy=False),
    "astype with no copy": lambda a: a.astype(float, copy=False),
    "the function astype": lambda a: np.astype(a, float, copy=False),
    "broadcast_arrays": lambda a: np.broadcast_arrays(a, np.ones(2))[0],
    "float64": lambda a: np.float64(a),
    "conj": lambda a: a.conj(),
    "ravel": lambda a: np.ravel(a),
    "reshape": lambda a: np.reshape(a, (2, 1)),
    "split": lambda a: np.split(a, 2)[1],
    "squeeze to no axis": lambda a: np.squeeze(a[:1]),
    "atleast_2d": lambda a: np.atleast_2d(a),
    "atleast_1d of two": lambda a: np.atleast_1d(a, np.ones(1))[0],
    "expand_dims": lambda a: np.expand_dims(a, 0),
    "transpose": lambda a: np.transpose(a),
    "flip": lambda a: np.flip(a)[:1],
    "real": lambda a: np.real(a),
    "einsum": lambda a: np.einsum("i->i", a),
    "keyword": lambda a: np.ravel(a=a),
}
COPIES = {
    "array": lambda a: np.array(a),
    "astype": lambda a: a.astype(float),
    "copy": lambda a: a.copy(),
    "ravel of a reversed array": lambda a: np.ravel(a[::-1]),
    "contiguous from a reversed array": lambda a: np.ascontiguousarray(a[::-1]),
}


@pytest.fixture
def uncompared(monkeypatch):
    """The trace itself must be right, and not merely be caught out."""
    monkeypatch.setattr(Source, "compare_at_every_scale", lambda self: None)


def assert_same(function):
    x, u = np.array([0.7, -1.3]), np.array([0.4])
    assert lc.Plant.from_function(function, 2, 1).step(x, u) == pytest.approx(function(x.copy(), u.copy()), rel=1e-12)


@pytest.mark.parametrize("name", ALIASES | COPIES)
@pytest.mark.parametrize("start", [lambda x: np.zeros(2), lambda x: 2 * x], ids=["numbers", "terms"])
def test_a_write_reaches_the_arrays_that_it_reaches_in_numpy(name, start, uncompared):
    view_of = (ALIASES | COPIES)[name]

    def function(x, u):
        whole = start(x)
        view = view_of(whole)
        view[...] += u[0]
        whole[:] += np.sin(x)
        return whole + 3 * np.sum(view)

    assert_same(function)


def test_a_view_of_an_array_that_holds_floats_only(uncompared):
    def function(x, u):
        gains = np.linspace(1, 2, 2)
        np.asarray(gains)[0] = 5.0
        following = np.zeros(2)  # To fill this, the function is traced with a stand-in for np.asarray.
        following[:] = gains * x + u
        return following

    def with_no_axis(x, u):
        total = np.asarray(x[0])
        same = total
        same += u[0]
        return x * total

    def along_an_axis(x, u):
        gains = np.ones_like(x)
        np.put_along_axis(gains, np.array([1]), 4.0, 0)
        return gains * x + u

    for each in (function, with_no_axis, along_an_axis):
        assert_same(each)


def test_a_write_that_cannot_be_followed_is_refused(uncompared):
    def positional_out(x, u):
        gains = np.ones_like(x)
        np.cumsum(np.ones(2), 0, None, gains)
        return gains * x + u

    with pytest.raises(lc.InputError, match="line .*cumsum writes to an argument"):
        lc.Plant.from_function(positional_out, 2, 1)


@pytest.mark.parametrize(("made", "asked"), [(np.float32, np.float32), (np.float32, float), (float, np.float32)])
def test_a_write_whose_reach_depends_on_the_precision_is_refused(made, asked, uncompared):
    def function(x, u):
        following = np.zeros(2, dtype=made)
        np.asarray(following, dtype=asked)[0] += u[0]
        return following + x

    def harmless(x, u):
        x = np.asarray(x, dtype=np.float32)
        x[0] += u[0]
        return x

    with pytest.raises(lc.InputError, match="depends on its precision"):
        lc.Plant.from_function(function, 2, 1)
    assert lc.Plant.from_function(harmless, 2, 1).step([1, 2], [3]).tolist() == [4, 2]


@pytest.mark.parametrize("kind", [float, np.floating, np.generic, (int, float)])
def test_isinstance_says_what_it_says_on_numbers(kind, uncompared):
    plant = lc.Plant.from_function(lambda x, u: x + (min(u[0], 70.0) if isinstance(u[0], kind) else u[0]), 1, 1)
    assert plant.step([1], [500]).tolist() == [71]


@pytest.mark.parametrize(
    "is_number",
    [lambda v: type(v[0]) is np.float64, lambda v: v.dtype == float, lambda v: hasattr(v[0], "is_integer")],
)
def test_any_other_branch_on_a_type_is_refused_however_far_it_acts(is_number):
    def function(x, u):
        return x + (np.minimum(u, 1e30) if is_number(u) else u)

    debugger = sys.gettrace()
    with pytest.raises(lc.InputError, match=r"another branch on numbers .* line \d+ of test_tracing_fidelity.py"):
        lc.Plant.from_function(function, 1, 1)
    assert sys.gettrace() is debugger


def on_numbers_only(effect):
    """A function that differs from its trace with no branch."""
    return lambda x, u, **parameters: 0.5 * x + u + (x.dtype != object) * effect(x, **parameters)


@pytest.mark.parametrize(
    "effect",
    [
        lambda x: np.maximum(x - 300, 0),
        lambda x: np.minimum(x + 1e9, 0),
        lambda x: x * np.exp(-((x / 1e-5) ** 2)),
    ],
)
def test_the_function_is_compared_at_every_scale(effect):
    with pytest.raises(lc.InputError, match="other values on numbers"):
        lc.Plant.from_function(on_numbers_only(effect), 1, 1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u: 1 - np.cos(x.astype(np.float32)) + 0 * u,
        lambda x, u: x.astype(np.float32) ** 4 / (1 + x.astype(np.float32) ** 4) + u,
        lambda x, u: [math.exp(x[0]) + u[0]],
        lambda x, u: np.sin(x.astype(np.float32) / 3) + np.sinh(u),
    ],
)
@pytest.mark.filterwarnings("ignore:The plant's equations")
def test_rounding_and_overflow_at_far_scales_are_no_difference(function):
    x = np.array([0.5])
    assert lc.Plant.from_function(function, 1, 1).step(x, x) == pytest.approx(function(x, x), rel=1e-5)


def bump(x, at=37.0):
    """One at `at`, and zero from 0.001 away."""
    return np.maximum(1 - 1000 * abs(x - at), 0)


@pytest.mark.parametrize("options", [{}, {"dt": 0.1, "method": "rk4"}])
def test_a_later_comparison_names_the_point_and_both_values(options):
    plant = lc.Plant.from_function(on_numbers_only(bump), 1, 1, **options)
    plant.compare_with_source([[1.0], [36.0]], [[0.0], [2.0]])
    for same in (plant, copy.deepcopy(plant), lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.1]]])).nominal.plant):
        with pytest.raises(lc.InputError, match=r"x = \[37\], u = \[2\] it gives \[21.5\], and they give \[20.5\]"):
            same.compare_with_source([[1.0], [37.0]], [[0.0], [2.0]])
    unpickled = pickle.loads(pickle.dumps(plant))
    assert unpickled.source is None and unpickled.step([1], [2]) == plant.step([1], [2])
    assert unpickled.compare_with_source([[37.0]], [[2.0]]) is None


def test_a_later_comparison_follows_the_parameters_and_the_outputs():
    function = on_numbers_only(lambda x, m: bump(m, 1.25))
    plant = lc.Plant.from_function(function, 1, 1, parameters={"m": (1.0, 2.0)})
    plant.compare_with_source([[1.0]], [[0.0]])
    with pytest.raises(lc.InputError, match="m = 1.25"):
        plant.with_parameters({"m": (1.25, 1.5)}).compare_with_source([[1.0]], [[0.0]])
    system = control.nlsys(
        lambda t, x, u, p: p["a"] * x + u,
        lambda t, x, u, p: x + (x.dtype != object) * bump(x),
        states=1,
        inputs=1,
        dt=1,
        params={"a": 0.5, "unused": 1.0},
    )
    with pytest.raises(lc.InputError, match=r"output function .* x = \[37\]"):
        lc.Plant.from_control(system).compare_with_source([[37.0]], [[0.0]])


def test_a_function_that_fails_where_its_equations_do_not():
    def function(x, u):
        _speed = math.sqrt(x[0] + 5)
        return x + u + np.log(x + 9)

    plant = lc.Plant.from_function(function, 1, 1)
    plant.compare_with_source([[-10.0], [0.0]], [[0.0], [0.0]])
    with pytest.raises(lc.InputError, match=r"fails for x = \[-6\], u = \[0\] at line .*ValueError"):
        plant.compare_with_source([[-6.0]], [[0.0]])


def test_a_global_that_changes_later_keeps_its_traced_value():
    settings = {"gain": 0.5}
    plant = lc.Plant.from_function(lambda x, u: settings["gain"] * x + u, 1, 1)
    settings["gain"] = 2.0
    with pytest.warns(UserWarning, match="has changed since"):
        plant.compare_with_source([[1.0]], [[0.0]])
    assert plant.step([1], [0]).tolist() == [0.5]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, t, u=0.0: -x + u, "input must come second, where t stands"),
        (lambda x, t: -x + np.sin(t), "input must come second"),
        (lambda z, s, u=0.0: -z + u * np.cos(s), "input must come second"),
        (lambda z, s, push=0.0: -z + push, "ignores s, which is taken for the input"),
        (lambda t, y, u=0.0: -y + u, "state must come first"),
        (lambda _t, z, u=0.0: -z + u, "state must come first"),
        (lambda time, z: -z, "state must come first"),
        (lambda s, z, push=0.0: -z + push, "ignores s, which is taken for the state"),
    ],
)
def test_scipys_orders_are_refused_by_cause(function, message):
    with pytest.raises(lc.InputError, match=f"{message}.*odeint.*solve_ivp"):
        lc.Plant.from_function(function, 1, 1, dt=0.1, method="rk4")


def test_names_that_only_look_like_the_time():
    assert lc.Plant.from_function(lambda x, t: x + 2 * t, 1, ["t"]).step([1], [1]).tolist() == [3]
    assert lc.Plant.from_function(lambda t, q: t + 2 * q, ["t"], 1).step([1], [1]).tolist() == [3]
    assert lc.Plant.from_function(lambda x, tau, k=2: x + k * tau, 1, 1).step([1], [1]).tolist() == [3]


def test_an_ignored_input_is_named():
    with pytest.warns(UserWarning, match="do not depend on brake"):
        plant = lc.Plant.from_function(lambda x, u: np.sin(x) + u[0], 1, ["motor", "brake"])
    assert plant.ignored_inputs == ("brake",)
    with pytest.warns(UserWarning, match="do not depend on a,"):
        keys = {"link": {"flow": "b_j"}, "derivative": {"x": "flow - x"}, "dt": 0.1, "method": "rk4"}
        assert lc.Plant.on_graph(nx.path_graph(3), ["x"], ["a", "b"], **keys).ignored_inputs == ("a",)


@pytest.mark.parametrize(
    ("text", "ignored"),
    [("x", True), ("x + 0 * sin(u)", True), ("x + (u - u)", True), ("x + u**0", True), ("x * tanh(u)", False)],
)
def test_an_input_that_is_written_but_has_no_effect(text, ignored):
    assert written([text]).ignored_inputs == ("u",) * ignored


def certified_region(plant):
    """Only a lost domain stands between this loop and a global proof."""
    result = lc.certify(lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.1]]])))
    assert result.certified
    return result.region


@pytest.mark.parametrize(
    "dropped",
    [
        lambda a: 0 * np.sqrt(a),
        lambda a: np.sin(np.log(a)) * 0.0,
        lambda a: np.zeros((1, 1)) @ (1 / a),
        lambda a: 0 * a**-2,
        lambda a: np.sqrt(a) ** 0 - 1,
    ],
)
def test_what_a_function_drops_keeps_its_domain(dropped):
    region = certified_region(lc.Plant.from_function(lambda x, u: 0.5 * x + u + dropped(x + 2), 1, 1))
    assert not region.is_global and region.radii.max() <= 2


@pytest.mark.parametrize("text", ["0 * sqrt(x + 2)", "k * log(x + 2)", "0 / (x + 2)", "(sqrt(x + 2)**0 - 1)"])
def test_what_a_file_drops_keeps_its_domain(text):
    region = certified_region(written([f"0.5 * x + u + {text}"], parameters={"k": 0.0}))
    assert not region.is_global and region.radii.max() <= 2


def test_a_basin_stops_at_a_dropped_domain():
    plant = lc.Plant.from_function(lambda x, u: 0.5 * x + u + 0 * np.sqrt(x + 2), 1, 1)
    basin = lc.certify(lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.1]]])), within=4.0).basin
    assert basin.cells().min() >= -2 and basin.cells().max() == 4


def test_zero_times_what_always_has_a_value_costs_no_neuron():
    plant = lc.Plant.from_function(lambda x, u: x + u + 0 * np.exp(x / 3) ** 2, 1, 1)
    assert plant.circuit().neurons == 0


def test_an_unsupported_operation_matters_only_if_a_result_needs_it():
    def function(x, u):
        error = np.array([x[0] % 6.28, np.arctan2(*x)])
        _cost = error @ np.diag([1.0, 0.1]) @ error + np.sign(u) + np.floor(x)
        return np.sin(x) + u

    assert_same(function)
    with pytest.raises(lc.InputError, match="line .*arcsin is not supported"):
        lc.Plant.from_function(lambda x, u: x + u + 0 * np.arcsin(x), 2, 1)
    with pytest.raises(lc.InputError, match="line .*branches"):
        lc.Plant.from_function(lambda x, u: x + u if x[0] % 2 else x, 2, 1)
