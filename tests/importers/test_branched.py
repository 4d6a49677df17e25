"""Branched networks through the whole product, and the tensors that importers build them from, against plain NumPy."""

import json
from dataclasses import replace

import control
import numpy as np
import pytest
from helpers.support import PENDULUM, ROOT, assert_converges, pendulum
from scipy import signal, sparse, special
from typer.testing import CliRunner

import loopcert as lc
from loopcert.certificates.statements.assumptions import assumptions
from loopcert.cli import app
from loopcert.files import fingerprint, from_arrays, to_arrays
from loopcert.importers.operators import OPERATORS
from loopcert.importers.operators.cells import Cell, Gate
from loopcert.importers.tensors import Model
from loopcert.systems import BranchedNetwork
from loopcert.training.gate.interpolation import interpolate

K = np.array([[-2.2, -0.9]])
NET = lc.Network.mlp([-K, [[-1.0]]])
STORED = ROOT / "tests" / "stored" / "v2"
PLAIN = {
    "tanh": np.tanh,
    "relu": lambda h: np.maximum(h, 0),
    "elu": lambda h: np.where(h > 0, h, np.expm1(-abs(h))),
    "softplus": lambda h: np.logaddexp(0, h),
    "silu": lambda h: h * special.expit(h),
    "gelu": lambda h: h * special.ndtr(h),
    "gelu_tanh": lambda h: h / 2 * (1 + np.tanh(np.sqrt(2 / np.pi) * (h + 0.044715 * h**3))),
}


def quick(loop, **options):
    result = lc.certify(loop, objective="feasible", **options)
    assert result.certified, result.reason
    return result


def run(net, ys):
    """The outputs over a sequence of inputs, from a memory of zero."""
    memory, us = np.zeros((1, net.memory)), []
    for y in ys:
        u, memory = net.step(np.reshape(y, (1, -1)), memory)
        us.append(u[0])
    return np.array(us)


def random_operation(rng, model, shape):
    """One operation on x of this shape, with `other` of any shape: for tensors, and for arrays."""
    c, row = rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape), rng.uniform(0.1, 0.9, shape[-1])
    W, b, name = rng.standard_normal((3, shape[-1])), rng.standard_normal(3), rng.choice(list(PLAIN))
    order = rng.permutation(shape[-1])

    def both(function):
        return function, function

    choices = [
        (lambda x, other: x.dense(W, b), lambda x, other: x @ W.T + b),
        (lambda x, other: x.dense(W), lambda x, other: x @ W.T),
        (lambda x, other: x.apply(name), lambda x, other: PLAIN[name](x)),
        both(lambda x, other: x + c),
        both(lambda x, other: row - x),
        both(lambda x, other: -x / c * row),
        both(lambda x, other: x[..., order[:2]]),
        (lambda x, other: x.moved(np.transpose), lambda x, other: x.T),
        (lambda x, other: x.mapped(lambda v: v.cumsum(0)), lambda x, other: x.cumsum(0)),
        (lambda x, other: OPERATORS["clip"](x, -row, 0.7), lambda x, other: np.clip(x, -row, 0.7)),
        (lambda x, other: OPERATORS["leaky_relu"](x, row), lambda x, other: np.where(x > 0, x, row * x)),
        (lambda x, other: OPERATORS["leaky_relu"](x, c), lambda x, other: np.where(x > 0, x, c * x)),
        (lambda x, other: OPERATORS["elu"](x, 0.3), lambda x, other: np.where(x > 0, x, 0.3 * np.expm1(-abs(x)))),
        (lambda x, other: OPERATORS["maximum"](x, row), lambda x, other: np.maximum(x, row)),
        (
            lambda x, other: OPERATORS["batch_norm"](x, c, row, 0.1, 2, 3),
            lambda x, other: 2 * (x - c) / (row + 0.1) ** 0.5 + 3,
        ),
        (lambda x, other: model.concatenate([x, c, x], 0), lambda x, other: np.concatenate([x, c, x])),
        both(lambda x, other: x - other[:1]),
        both(lambda x, other: other[-1:] * x),
        (
            lambda x, other: OPERATORS["divide"](x, other[:1] * other[:1] + 1.0),
            lambda x, other: x / (other[:1] * other[:1] + 1.0),
        ),
        (lambda x, other: OPERATORS["minimum"](x, other[:1]), lambda x, other: np.minimum(x, other[:1])),
        (lambda x, other: OPERATORS["maximum"](x, other[-1:]), lambda x, other: np.maximum(x, other[-1:])),
    ]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", range(60))
def test_random_operations_equal_numpy_s_and_survive_the_lure_form_and_a_file(seed):
    rng = np.random.default_rng(seed)
    shape = [(3,), (2, 3)][seed % 2]
    model, ys = Model(shape), rng.standard_normal((4, *shape))
    made = [(model.y, ys)]
    for _ in range(rng.integers(8)):
        x, values = made[-1] if rng.random() < 0.8 else made[rng.integers(len(made))]
        other, others = made[rng.integers(len(made))]
        ours, plain = random_operation(rng, model, x.shape)
        results = [plain(v, w.ravel()) for v, w in zip(values, others, strict=True)]
        made.append((ours(x, other.reshaped([-1])), np.array(results)))
    u, expected = made[-1]
    assert u.shape == expected.shape[1:]
    expected, ys, net = expected.reshape(4, -1), ys.reshape(4, -1), model.controller(u)
    np.testing.assert_allclose(run(net, ys), expected, atol=1e-11)

    B = rng.standard_normal((net.inputs, net.outputs))
    loop = lc.Loop(lc.Plant(np.eye(net.inputs), B), net)
    again = from_arrays(to_arrays(loop), strict=True)
    assert fingerprint(again) == fingerprint(loop)
    np.testing.assert_allclose(again.lure().step(ys), ys + expected @ B.T, atol=1e-10)


def test_a_chain_becomes_the_network_of_its_layers():
    rng, model = np.random.default_rng(0), Model([2])
    W, R, b, V = (rng.standard_normal(shape) for shape in ((3, 2), (3, 3), 3, (1, 3)))
    h = model.state([3])
    (following,) = OPERATORS["rnn"](Cell([Gate(W, R, b, 0.0)], OPERATORS["tanh"]), model.y, h)
    model.keep(h, following)
    following.apply("relu")  # A dead branch.
    net = model.controller(following.dense(V) + 0.5)
    expected = lc.Network([lc.Layer(W, b, "tanh", R), lc.Layer(V, 0.5)])
    assert fingerprint(lc.Loop(PENDULUM, net)) == fingerprint(lc.Loop(PENDULUM, expected))


def test_a_state_is_kept_only_if_u_depends_on_it_at_some_time():
    model = Model([1])
    unused, last, before = model.state([2]), model.state([1]), model.state([1])
    model.keep(unused, unused * 2.0 + last)
    model.keep(last, model.y)
    model.keep(before, last)
    delayed, direct = model.controller(before), model.controller(model.y * 3.0)
    assert run(delayed, [1, 2, 3, 4]).ravel().tolist() == [0, 0, 1, 2]
    assert delayed.memory == 2 and "left out: 2" in delayed.notes[0]
    assert isinstance(direct, lc.Network) and direct.memory == 0


def test_a_state_that_is_not_the_layer_s_output_makes_no_chain():
    model = Model([1])
    h = model.state([1])
    (total,) = OPERATORS["rnn"](Cell([Gate([[1.0]], [[0.5]], 0.0, 0.0)], lambda x: x), model.y, h)
    model.keep(h, total)
    np.testing.assert_allclose(run(model.controller(total.apply("tanh")), [2, 2]).ravel(), np.tanh([2, 3]))


def gated(kind, units, seed=0, bias=1.0):
    """u = K y + V h for a cell with PyTorch's initial weights, and the same step in NumPy for samples in rows."""
    rng, gates, model = np.random.default_rng(seed), 4 if kind == "lstm" else 3, Model([2])
    W, R, V, b, c = (
        rng.uniform(-1, 1, shape) / units**0.5
        for shape in ((gates, units, 2), (gates, units, units), (1, units), (gates, units), (gates, units))
    )
    V, b, c, h = 0.3 * V, bias * b, bias * c, model.state([units])
    weights = Cell(list(map(Gate, W, R, b, c)), OPERATORS["tanh"], resets_after=kind == "gru")
    if kind == "lstm":
        cell = model.state([units])
        following, next_cell = OPERATORS["lstm"](weights, model.y, h, cell)
        model.keep(cell, next_cell)
    else:
        (following,) = OPERATORS["gru"](weights, model.y, h)
    model.keep(h, following)

    def step(y, memory):
        h, cell = memory[:, :units], memory[:, units:]
        fed, recalled = y @ W.swapaxes(1, 2) + b[:, None], h @ R.swapaxes(1, 2) + c[:, None]
        gate = special.expit(fed + recalled)
        if kind == "lstm":
            cell = gate[1] * cell + gate[0] * np.tanh(fed[2] + recalled[2])
            h = gate[3] * np.tanh(cell)
        else:
            reset = gate[1] * recalled[2] if kind == "gru" else (gate[1] * h) @ R[2].T + c[2]
            h = (1 - gate[0]) * np.tanh(fed[2] + reset) + gate[0] * h
        return y @ K.T + h @ V.T, np.hstack([h, cell])

    return lc.Loop(PENDULUM, model.controller(model.y.dense(K) + following.dense(V))), step


def distance_after_plain_run(step, x, memory, center):
    for _ in range(400):
        u, memory = step(x, memory)
        x = x @ PENDULUM.A.T + u @ PENDULUM.B.T
    return abs(x - center).max()


@pytest.mark.parametrize("kind", ["gru", "gru that resets first", "lstm"])
@pytest.mark.parametrize(("units", "bias"), [(2, 0.0), (4, 1.0), (9, 0.3)])
def test_gated_cells_are_certified_and_converge_by_their_own_equations(kind, units, bias):
    loop, step = gated(kind, units, seed=units, bias=bias)
    point = np.split(np.random.default_rng(0).standard_normal((5, loop.lure().states)), [2], axis=1)
    np.testing.assert_allclose(np.hstack(loop.controller.step(*point)), np.hstack(step(*point)), atol=1e-13)
    result = quick(loop)
    memory = np.tile(result.certificate.memory, (20, 1))
    assert distance_after_plain_run(step, result.region.boundary(20), memory, result.region.center) < 1e-6


@pytest.mark.parametrize("kind", ["gru", "lstm"])
def test_a_gated_cell_has_a_basin_from_a_memory_of_zero(kind):
    loop, step = gated(kind, 3)
    result = lc.certify(loop, within=[0.3, 0.6])
    corners = np.array([[0.3, 0.6], [-0.3, 0.6], [0.3, -0.6], [-0.3, -0.6]])
    assert result.basin.share == 1
    assert distance_after_plain_run(step, corners, np.zeros((4, loop.controller.memory)), result.region.center) < 1e-6


@pytest.mark.parametrize("name", ["elu", "softplus", "silu", "gelu", "gelu_tanh"])
def test_smooth_rectifiers_are_certified_locally_and_globally(name):
    assert_converges(quick(pendulum(name, biased=True)).certificate)
    weak = lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network.mlp([[[1.0]], [[0.4]]], activation=name))
    assert lc.certify(weak).region.is_global


def test_a_linear_state_follows_its_equations():
    rng = np.random.default_rng(0)
    A, B, C, D, B_u, r = (0.4 * rng.standard_normal(shape) for shape in ((4, 4), (4, 3), (2, 4), (2, 3), (4, 2), 3))
    ys = rng.standard_normal((6, 3))
    for reads, read in (("y", slice(3)), ("state", slice(3, 7)), ("both", slice(7))):
        W, R = rng.standard_normal((2, 7))[:, read], rng.standard_normal((2, 2))
        net = lc.Network([lc.Layer(W, 0.1, "tanh", R)])
        state, h, expected = np.zeros(4), np.zeros(2), []
        for y in ys:
            h = np.tanh(W @ np.append(y, state)[read] + R @ h + 0.1)
            expected.append(np.clip(h + C @ state + D @ (y - r), -1, 1))
            state = A @ state + B @ (y - r) + B_u @ expected[-1]
        found = net.with_state(sparse.csr_array(A), B, C, D, B_u=B_u, reads=reads, setpoint=r, limit=1)
        np.testing.assert_allclose(run(found, ys), expected, atol=1e-13)


def test_linear_systems_of_other_libraries_respond_as_they_do_there():
    silent, ys = lc.Network([lc.Layer([[0.0]])]), np.random.default_rng(0).standard_normal(12)
    pi = control.tf([2, 3], [1, 0])
    sampled = control.c2d(control.ss(pi), 0.1)
    expected = control.forced_response(sampled, U=ys).outputs
    for net in (
        silent.with_state(pi, dt=0.1),
        silent.with_state(sampled),
        silent.with_state(signal.lti([2, 3], [1, 0]), dt=0.1),
        silent.with_state([[0.0]], [[1.0]], [[3.0]], [[2.0]], dt=0.1),
    ):
        np.testing.assert_allclose(run(net, ys).ravel(), expected, atol=1e-12)
        assert "0.1" in net.notes[-1]
    twice = silent.with_state(sampled).with_state(sampled)
    np.testing.assert_allclose(run(twice, ys).ravel(), 2 * expected, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[1.0]],), {}, "B is missing"),
        (([[1.0]], [[1.0, 0.0]]), {}, "no effect on u"),
        (([[1.0]], [[1.0]], [[1.0]]), {}, "has 2 inputs; expected 1"),
        (([[1.0]], [[1.0, 0.0]], [[1.0, 1.0]]), {}, r"C must be a matrix of shape \(1, 1\)"),
        (([[np.nan]], [[1.0, 0.0]], [[1.0]]), {}, "A has NaN"),
        (([[1.0]], [[1.0, 0.0]], [[1.0]]), {"reads": "x"}, "reads must be"),
        (([[1.0]], [[1.0, 0.0]], [[1.0]]), {"limit": -1}, "limit must be positive"),
        (([[1.0]], [[1.0, 0.0]], [[1.0]]), {"dt": 0}, "dt must be"),
        ((control.tf(1, [1, 0]),), {}, "is continuous"),
        ((control.tf(1, [1, 0], 0.1),), {"dt": 0.2}, "already discrete"),
        ((control.tf(1, [1, 0], 0.1),), {"reads": "both"}, "no state"),
        ((control.tf(1, [1, 0], 0.1), [[1.0]]), {}, "its own B"),
    ],
)
def test_a_bad_linear_state_is_named(arguments, options, message):
    with pytest.raises(lc.InputError, match=message):
        NET.with_state(*arguments, **options)


def with_integrator(net=NET, gain=-1.0):
    return lc.Loop(PENDULUM, net.with_state([[1.0]], [[0.05, 0.0]], [[gain]], setpoint=[0.1, 0.0]))


def test_an_integrator_rests_at_its_setpoint():
    """There 0.5 x + 0.4 u = 0, and the integrator makes up what the network lacks."""
    result = quick(with_integrator())
    np.testing.assert_allclose(result.certificate.equilibrium[:3], [0.1, 0, 0.125 - np.tanh(0.22)], atol=1e-12)
    assert_converges(result.certificate, steps=1000)
    assert lc.certify(with_integrator(gain=1.0)).verdict == "unstable"


def test_a_loop_with_no_neuron_is_certified_globally():
    assert lc.certify(lc.Loop(PENDULUM, lc.Network([lc.Layer(K)]))).region.is_global
    loop = with_integrator(lc.Network([lc.Layer(K)]))
    certificate = lc.certify(loop).certificate
    assert certificate.is_global and lc.check(certificate, from_arrays(to_arrays(loop)))
    assert "Beside linear maps it has nothing." in assumptions(loop)[0]


def test_a_network_with_no_step_and_a_constant_one(tmp_path):
    plant, model = lc.Plant([[0.9]], [[-0.5]]), Model([1])
    for u, center in ((model.y, 0.0), (model.constant([0.1]), -0.5)):
        lc.save(lc.Loop(plant, model.controller(u)), tmp_path / "loop.mat")
        np.testing.assert_allclose(quick(lc.load(tmp_path / "loop.mat")).region.center, [center])


@pytest.mark.parametrize("suffix", ["npz", "json", "mat"])
def test_files_keep_every_number(suffix, tmp_path):
    net = gated("lstm", 3)[0].controller.with_state([[0.5]], [[0.1, 0.0]], [[0.1]], limit=[[-np.inf], [2.0]])
    loop, path = lc.Loop(PENDULUM, net, 3.0), tmp_path / f"loop.{suffix}"
    lc.save(loop, path)
    again = lc.load(path)
    assert to_arrays(again)["format_version"] == 2 and fingerprint(again) == fingerprint(loop) and not again.notes
    for name in "ABCD":
        assert np.array_equal(getattr(again.lure(), name), getattr(loop.lure(), name))
    assert fingerprint(lc.Loop(PENDULUM, lc.load_controller(path, names={"input_limit": ""}), 3.0)) == fingerprint(loop)


def test_a_fingerprint_tells_weights_functions_and_wiring_apart():
    loops = [with_integrator(), with_integrator(gain=-1 - 1e-15), with_integrator(NET.scaled(input_scale=2))]
    loops += [with_integrator(lc.Network.mlp([-K, [[-1.0]]], activation="atan")), gated("gru", 2)[0]]
    loops.append(gated("gru that resets first", 2)[0])
    assert len(set(map(fingerprint, loops))) == len(loops)


def test_the_stored_sample_still_opens():
    """It has every kind of step, so this also fixes the order of their neurons."""
    certificate, loop = lc.load_certificate(STORED / "branched.json"), lc.load(STORED / "branched.npz")
    assert lc.check(certificate, loop)
    assert_converges(certificate, steps=1000)


def edited(path, value):
    """The arrays of a small GRU, with one place in its steps changed. A text in the path is the first such step."""
    arrays = to_arrays(gated("gru", 2)[0])
    place = document = json.loads(arrays["branched_steps"])
    if len(path) == 2:
        place = next(step for step in document["steps"] if step["kind"] == path[0])
    place[path[-1]] = value
    return arrays | {"branched_steps": json.dumps(document)}


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["delay"], 1, "exactly these keys"),
        (["inputs"], 10**12, "whole number from 1"),
        (["inputs"], True, "whole number from 1"),
        (["u"], -1, "whole number from 0"),
        (["next_memory"], 10**6, "whole number from 0"),
        (["steps"], [{"kind": "pick", "sources": [0], "entries": [0]}] * 20_001, "at most 20,000"),
        (["steps"], [{"kind": "pick", "sources": [0] * 200_000, "entries": [0]}], "the limits are"),
        (["steps"], [[]], "kind of signal 2"),
        (["steps"], [], "the steps need"),
        (["pick", "entries"], [2], "from 0 to 1"),
        (["pick", "entries"], [0.0], "whole numbers"),
        (["pick", "sources"], [2], "from 0 to 1"),
        (["pick", "sources"], [], "cannot have 0 sources"),
        (["affine", "size"], 10**5, "too small"),
        (["affine", "sources"], [0], "expected zeros"),
        (["affine", "bias"], [1], "exactly these keys"),
        (["apply", "functions"], ["softmax"], "Unknown activation"),
        (["apply", "functions"], ["product"], "no activation"),
        (["apply", "functions"], ["tanh"] * 3, "one for each"),
        (["multiply", "sources"], [0], "cannot have 1 sources"),
    ],
)
def test_bad_steps_are_named(path, value, message):
    with pytest.raises(lc.InputError, match=message):
        from_arrays(edited(path, value))


def test_bad_arrays_are_named():
    arrays = to_arrays(with_integrator())
    weights, text = arrays["branched_weights"].toarray(), arrays["branched_steps"]
    factors = {"inputs": 2, "memory": 1, "steps": [{"kind": "multiply", "sources": [0, 1]}], "u": 1, "next_memory": 1}
    wide = {"inputs": 20_000, "memory": 0, "steps": [{"kind": "multiply", "sources": [0, 0]}], "u": 2, "next_memory": 1}
    for change, message in (
        ({"branched_weights": np.vstack([weights, weights[:1]])}, "the steps need"),
        ({"branched_weights": weights * np.nan}, "NaN"),
        ({"branched_weights": None}, "is missing"),
        ({"branched_steps": text[:-1]}, "not JSON"),
        ({"branched_steps": 3.0}, "must be text"),
        ({"branched_steps": json.dumps(json.loads(text) | {"next_memory": 0})}, "values of its memory"),
        ({"branched_steps": json.dumps(factors)}, "differ in length"),
        ({"branched_steps": json.dumps(wide), "branched_weights": None}, "limit on the product"),
        ({"kind": "mlp"}, "no place"),
        ({"W1": np.eye(2)}, "no place"),
        ({"activation": "relu"}, "no place"),
        ({"output_scale": 2.0}, "no place"),
    ):
        with pytest.raises(lc.InputError, match=message):
            from_arrays(arrays | change)


def test_assumptions_describe_it_as_read():
    assert assumptions(gated("gru", 4)[0])[0] == (
        "The controller is a branched network from 2 inputs to 1 output, with biases. "
        "Beside linear maps it has 4 sigmoid, 4 sigmoid, 4 products, 4 tanh, 4 products."
    )
    said = " ".join(assumptions(with_integrator(lc.Network.mlp([-K, [[-1.0]]], activation="slope_restricted(0, 1)"))))
    assert "u = net(y) + C ξ" in said and "covers every such function" in said and "memory (1 value)" in said


def test_the_gate_shortens_an_update_of_the_weights_and_refuses_another_structure():
    old, new = with_integrator(), from_arrays(to_arrays(with_integrator(gain=1.0)))
    assert fingerprint(interpolate(old, new, 0.3)) == fingerprint(with_integrator(gain=0.7 * -1.0 + 0.3))
    gate = lc.Gate(old)
    decision = gate.propose(new)
    assert 0 < decision.step < 0.5 and lc.check(decision.certificate, with_integrator(gain=2 * decision.step - 1))
    for other in (with_integrator(NET.scaled(input_scale=2)), lc.Loop(PENDULUM, NET)):
        with pytest.raises(lc.InputError, match="not in its weights alone"):
            gate.propose(other)
    gate = lc.Gate(gated("gru", 3)[0])
    assert gate.propose(gated("gru", 3, bias=0.9)[0]).step == 1


def test_the_command_line_scales_negates_and_reports_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = with_integrator().controller
    assert isinstance(net, BranchedNetwork)
    lc.save(replace(with_integrator(), controller=net.scaled(0.5, [0.2, 0], -0.25, 0.1)), "net.npz")
    np.savez("plant.npz", A=PENDULUM.A, B=PENDULUM.B)
    start = "certify --plant plant.npz --controller net.npz --feedback negative --objective feasible"
    undone = "--input-scale 2 --input-offset -0.1,0 --output-scale 4 --output-offset -0.4"
    done = CliRunner().invoke(app, f"{start} {undone} --out cert.json --report report.html --no-margins".split())
    assert done.exit_code == 0, done.output
    ys = np.random.default_rng(0).standard_normal((5, 2))
    np.testing.assert_allclose(run(lc.load_certificate("cert.json").loop.controller, ys), run(net, ys), atol=1e-13)
    assert "Branched network with memory" in (tmp_path / "report.html").read_text()
    assert "give --out." in str(CliRunner().invoke(app, ["certify", "net.npz", "--output", "cert.json"]).exception)


@pytest.mark.needs("onnx")
@pytest.mark.parametrize(("choice", "verdict"), [("u", "certified"), ("1", "certified"), ("0", "unstable")])
def test_the_output_flag_takes_a_name_or_an_index(choice, verdict, tmp_path, monkeypatch):
    import onnx
    from onnx import helper, numpy_helper

    monkeypatch.chdir(tmp_path)
    y, value, u = (
        helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, [1, size])
        for name, size in (("y", 2), ("value", 1), ("u", 1))
    )
    nodes = [helper.make_node("MatMul", ["y", "K"], ["u"]), helper.make_node("Neg", ["u"], ["value"])]
    graph = helper.make_graph(nodes, "net", [y], [value, u], [numpy_helper.from_array(K.T, "K")])
    onnx.save(helper.make_model(graph), "net.onnx")
    np.savez("plant.npz", A=PENDULUM.A, B=PENDULUM.B)
    command = f"certify --plant plant.npz --controller net.onnx --feedback positive --json --output {choice}"
    assert json.loads(CliRunner().invoke(app, command.split()).stdout)["verdict"] == verdict
