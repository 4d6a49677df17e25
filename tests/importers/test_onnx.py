"""The ONNX reader on hand-built graphs, against onnxruntime. test_onnx_exports.py has the exporters' graphs."""

import numpy as np
import pytest
from helpers.onnx_graphs import BLOCKS, Sketch, random_graph, runtime

import loopcert as lc

pytestmark = pytest.mark.needs("onnx", "onnxruntime")
INPUTS = (1.5 * np.random.default_rng(0).standard_normal((6, 3))).astype("f4")


def outputs(controller, inputs=INPUTS):
    """The rows are steps in time."""
    memory, rows = np.zeros((1, controller.memory)), []
    for y in inputs:
        u, memory = controller.step(y[None].astype(float), memory)
        rows.append(u[0])
    return np.array(rows)


def assert_gives(controller, expected, inputs=INPUTS):
    np.testing.assert_allclose(outputs(controller, inputs), np.reshape(expected, (len(inputs), -1)), 2e-5, 2e-5)


def read_and_compare(path, **options):
    controller = lc.load_controller(path, **options)
    assert_gives(controller, runtime(path)(INPUTS)[0])
    return controller


def said(controller):
    return " ".join(controller.notes)


@pytest.mark.parametrize(("seed", "first"), list(enumerate(BLOCKS)))
def test_random_graphs(seed, first, tmp_path):
    for batch in ("n", len(INPUTS)):
        sketch, u = random_graph(seed, first, batch)
        read_and_compare(sketch.save(tmp_path, u=u))


def test_a_chain_keeps_its_weights_and_its_layers(tmp_path):
    s = Sketch(x=[1, 3])
    mean, W, b, V = s.draw(3), s.draw(3, 4), s.draw(4), s.draw(2, 4)
    hidden = s.Tanh(s.Add(s.MatMul(s.Sub("x", mean), W), b))
    u = s.Mul(s.Clip(s.MatMul(V, s.Transpose(hidden)), -0.5, 0.25), 3.0)
    expected = [
        (np.eye(3), -mean, "linear"),
        (W.T, b, "tanh"),
        (np.eye(4), 0, "linear"),
        (V, 0, "saturation(-0.5, 0.25)"),
        (3 * np.eye(2), 0, "linear"),
    ]
    for layer, (weights, bias, name) in zip(lc.load_controller(s.save(tmp_path, u=u)).layers, expected, strict=True):
        assert np.array_equal(layer.W, weights) and (layer.b == bias).all() and str(layer.activation) == name


def test_matlabs_images_and_old_broadcasting(tmp_path):
    s = Sketch(opset=6, x=[1, 1, 1, 3])
    mean, W, b, shift, slope, V = s.draw(3), s.draw(3, 3), s.draw(3), s.draw(3), s.draw(3), s.draw(2, 3)
    hidden = s.Conv(s.Sub("x", mean, broadcast=1), W.reshape(3, 1, 1, 3), b, pads=[0] * 4, kernel_shape=[1, 3])
    hidden = s.PRelu(s.Add(hidden, shift, broadcast=1, axis=1), slope)
    u = s.Clip(s.Gemm(hidden, V, np.zeros(2), transB=1, broadcast=1), min=-0.5)
    h = (INPUTS - mean) @ W.T + b + shift
    assert_gives(lc.load_controller(s.save(tmp_path, u=u)), np.maximum(np.where(h > 0, h, slope * h) @ V.T, -0.5))


@pytest.mark.parametrize(("shape", "turned"), [([3], 0), ([3], 1), ([1, 1, 3], 0), ([1, 3, 1], 1), ([1, 1, 1, 3], 0)])
def test_gemm_keeps_the_leading_axes_from_opset_29(shape, turned, tmp_path):
    """The mean is over an axis of length one, unless the axes were merged."""
    s = Sketch(opset=29, x=shape)
    W, b = s.draw(3, 4), s.draw(4)
    hidden = s.Tanh(s.Gemm("x", W, b, transA=turned, alpha=0.5))
    controller = lc.load_controller(s.save(tmp_path, u=s.ReduceMean(hidden, [1]) if len(shape) > 1 else hidden))
    assert_gives(controller, np.tanh(0.5 * INPUTS @ W + b))


def test_a_softmax_with_a_mask_does_not_overflow(tmp_path):
    s = Sketch(x=["n", 3])
    read_and_compare(s.save(tmp_path, u=s.Softmax(s.Add("x", [0.0, 0.0, -1e9]))))


def test_a_newer_opset_is_refused(tmp_path):
    from onnx import helper

    s = Sketch(opset=30, x=[1, 3])
    with pytest.raises(lc.InputError, match="opset 30 of ONNX.* opset 29 or lower"):
        lc.load_controller(s.save(tmp_path, u=s.Tanh("x")))
    s, function = Sketch(x=[1, 3]), own_function("Block", [helper.make_node("Tanh", ["a"], ["b"])])
    function.opset_import[0].version = 30
    with pytest.raises(lc.InputError, match="opset 30"):
        lc.load_controller(s.save(tmp_path, [function], u=s.Block("x", domain="own")))


@pytest.mark.parametrize(("kind", "weights"), [("Dropout", []), ("BatchNormalization", [[1.0] * 3, [0.0] * 3] * 2)])
def test_old_opsets_are_in_training_mode_by_default(kind, weights, tmp_path):
    def read(opset, **attributes):
        s = Sketch(opset=opset, x=[1, 3])
        return lc.load_controller(s.save(tmp_path, u=s.Tanh(getattr(s, kind)("x", *weights, **attributes))))

    with pytest.raises(lc.InputError, match="training mode"):
        read(6)
    assert_gives(read(6, is_test=1), outputs(read(7)))


def test_half_precision_is_noted(tmp_path):
    import onnx

    s = Sketch(x=[1, 3])
    path = s.save(tmp_path, u=s.Tanh("x"))
    assert "half precision" not in said(lc.load_controller(path))
    model = onnx.load(path)
    for port in (*model.graph.input, *model.graph.output):
        port.type.tensor_type.elem_type = onnx.TensorProto.FLOAT16
    onnx.save(model, path)
    assert "half precision" in said(lc.load_controller(path))
    s.constants.append(onnx.numpy_helper.from_array(np.ones(1, "f2"), "half"))
    assert "half precision" in said(lc.load_controller(s.save(tmp_path, u=s.Tanh(s.CastLike("x", "half")))))


def cubic(s, x, factor=0.044715):
    return s.Tanh(s.Mul(np.sqrt(2 / np.pi), s.Add(x, s.Mul(factor, s.Mul(x, s.Mul(x, x))))))


def guarded_elu(s, x, guard=0.0):
    """As JAX writes it, so that the exponential never overflows."""
    safe = s.Where(s.Greater(x, guard), s.Expand(0.0, s.Shape(x)), x)
    return s.Where(s.Greater(x, 0.0), x, s.Mul(1.0, s.Sub(s.Exp(safe), 1.0)))


PATTERNS = [
    (lambda s, x: s.Mul(s.Sigmoid(x), x), {"silu"}),
    (lambda s, x: s.Mul(s.Mul(x, s.Add(s.Erf(s.Div(x, s.Sqrt(2.0))), 1.0)), 0.5), {"gelu"}),
    (lambda s, x: s.Mul(x, s.Add(0.5, s.Div(s.Erf(s.Mul(x, 0.5**0.5)), 2.0))), {"gelu"}),
    (lambda s, x: s.Mul(s.Mul(0.5, x), s.Add(1.0, cubic(s, x))), {"gelu_tanh"}),
    (lambda s, x: s.Where(s.Greater(x, 20.0), x, s.Softplus(x)), {"softplus"}),
    (lambda s, x: s.Where(s.Greater(x, 0.0), x, s.Mul(x, 0.2)), {"leaky_relu"}),
    (lambda s, x: s.Where(s.Less(x, 0.0), s.Sub(s.Exp(x), 1.0), x), {"elu"}),
    (lambda s, x: s.Mul(x, s.Cast(s.Greater(x, 0.0), to=1)), {"leaky_relu"}),
    (lambda s, x: s.Where(s.GreaterOrEqual(x, 0.0), x, s.Mul(0.01, x)), {"leaky_relu"}),
    (lambda s, x: s.Where(s.LessOrEqual(s.Mul(x, -2.0), 0.0), x, s.Mul(x, [0.3] * 4)), {"leaky_relu"}),
    (guarded_elu, {"elu"}),
    # Near misses
    (lambda s, x: s.Mul(x, s.Sigmoid(s.Mul(x, 1.00001))), {"sigmoid", "product"}),
    (lambda s, x: s.Mul(x, s.Sigmoid(s.Mul(x, [1.0, 1, 1, 2]))), {"sigmoid", "product"}),
    (lambda s, x: s.Mul(s.Mul(0.5, x), s.Add(1.0, cubic(s, x, 0.0447))), {"tanh", "power", "product"}),
]


@pytest.mark.parametrize(("pattern", "functions"), PATTERNS)
def test_written_out_activations(pattern, functions, tmp_path):
    s = Sketch(x=["n", 3])
    controller = read_and_compare(s.save(tmp_path, u=s.layer(pattern(s, s.layer("x", 3, 4)), 4, 2)))
    assert {function.name for function in controller.circuit().groups} == functions


REFUSALS = [
    (lambda s: s.Add("x", s.RandomNormalLike("x")), "RandomNormalLike .* random"),
    (lambda s: s.Dropout("x", 0.5, True), "Dropout .* training mode"),
    (lambda s: s.BatchNormalization("x", *np.ones((4, 3)), training_mode=1), "training mode"),
    (lambda s: s.Cast(s.ArgMax("x", axis=1), to=1), "ArgMax .* discrete"),
    (lambda s: s.Cast(s.Cast("x", to=7), to=1), "Cast .* whole numbers"),
    (lambda s: s.Mul("x", s.Cast(s.Cast(s.Sigmoid("x"), to=7), to=1)), "Cast .* whole numbers"),
    (lambda s: s.Sign("x"), "Sign .* jump"),
    (lambda s: s.Where(s.Greater("x", 0.1), "x", s.Mul("x", 0.2)), "Greater .* jump"),
    (lambda s: s.Where(s.Greater("x", 2.0), "x", s.Softplus("x")), "Greater .* jump"),
    (lambda s: s.Where(s.GreaterOrEqual("x", 0.0), "x", s.Exp("x")), "GreaterOrEqual .* jump"),
    (lambda s: s.Where(s.Greater("x", [0.0, 0, 1]), "x", s.Mul("x", 0.2)), "Greater .* jump"),
    (lambda s: s.Where(s.Greater("x", 0.0), "x", s.Where(s.Less("x", 0.0), "x", 1.0)), "Greater .* jump"),
    (lambda s: guarded_elu(s, "x", guard=-50.0), "Greater .* jump"),
    (lambda s: s.Mul("x", s.Erf("x")), "Erf .* part of GELU"),
    (lambda s: s.Pow("x", 1.25), "Pow .* exponent"),
    (lambda s: s.Pow("x", "x"), "Pow .* exponent"),
    (lambda s: s.Pow(-2.0, "x"), "Pow .* base .* positive"),
    (lambda s: s.Cast(s.Pow(2, "x"), to=1), "Pow .* whole numbers"),
    (lambda s: s.Shrink("x", lambd=0.5), "Shrink .* jumps"),
    (lambda s: s.Celu("x", alpha=-1.0), "Celu .* positive alpha"),
    (lambda s: s.Softmax("x", axis=0), "mixes .* free axis 0"),
    (lambda s: s.Pow("x", [1.0, 2, 3]), "Pow .* exponent"),
    (lambda s: s.Relu("x", threshold=1.0), "Relu .* attribute threshold"),
    (lambda s: s.Mul("x", s.Sigmoid("x", gain=2.0)), "Sigmoid .* attribute gain"),
    (lambda s: s.Relu("x", domain="own"), "own.Relu .* not supported"),
    (lambda s: s.Dropout("x", outputs=2)[1], "optional outputs"),
    (lambda s: s.layer("x", 4, 2), r"Gemm .* shapes \(1, 3\), \(2, 4\)"),
    (lambda s: s.Mul("x", np.nan), "Mul .* NaN"),
    (lambda s: s.Div("x", 0.0), "Div .* zero"),
    (lambda s: s.Sub("x", s.ReduceMean("x", [0])), "mixes .* free axis 0"),
    (lambda s: s.CumSum("x", 0), "mixes .* free axis 0"),
    (lambda s: s.Relu(s.draw(3)), "does not depend on the model's input"),
    (lambda s: s.Add("x", "missing"), "not defined before it"),
    (lambda s: s.Add("x", s.ConstantOfShape([10**6, 10**6, 1])), "the limit is 1 GiB"),
    (lambda s: s.Tile("x", [10**6, 10**6]), "the limit is 1 GiB"),
]


@pytest.mark.parametrize(("build", "cause"), REFUSALS)
def test_refusals_name_the_cause(build, cause, tmp_path):
    s = Sketch(x=["n", 3])
    with pytest.raises(lc.InputError, match=cause):
        lc.load_controller(s.save(tmp_path, u=build(s)))


@pytest.mark.parametrize("shape", [[-1, 3], [None, 3], ["n", "f"], ["f"], None, ["n", "t", 3]])
def test_free_axes(shape, tmp_path):
    s = Sketch(x=shape)
    mean, W = s.draw(3), s.draw(3, 2)
    assert_gives(lc.load_controller(s.save(tmp_path, u=s.MatMul(s.Sub("x", mean), W))), (INPUTS - mean) @ W)


@pytest.mark.parametrize(
    "build",
    [
        lambda s: s.Sub("x", s.ReduceMean("x", [0])),
        lambda s: s.Add("x", s.Relu(s.Sub(s.Gather("x", [1, 0]), 1000.0))),  # No trial input would show this.
        lambda s: s.Add("x", s.draw(2, 3)),
        lambda s: s.MatMul(s.draw(2, 2), "x"),
        lambda s: s.layer(s.Reshape("x", [1, 6]), 6, 2),
    ],
)
def test_rows_that_mix_or_differ_are_no_batch(build, tmp_path):
    s = Sketch(x=[2, 3])
    path = s.save(tmp_path, u=build(s))
    controller, ys = lc.load_controller(path), INPUTS.reshape(3, 6)
    assert_gives(controller, [runtime(path)(y.reshape(2, 3))[0] for y in ys], ys)
    assert "not taken as a batch" in said(controller)


def test_a_column_is_a_vector_unless_it_meets_weights_row_by_row(tmp_path):
    s = Sketch(x=[3, 1])
    assert_gives(lc.load_controller(s.save(tmp_path, u=s.Tanh("x"))), np.tanh(INPUTS))
    assert lc.load_controller(s.save(tmp_path, u=s.layer("x", 1, 2))).inputs == 1


def test_a_large_fixed_batch_costs_no_neurons(tmp_path):
    s = Sketch(x=[512, 3])
    hidden = s.Reshape(s.Tanh(s.layer("x", 3, 64)), [512, 64])
    controller = lc.load_controller(s.save(tmp_path, u=s.layer(hidden, 64, 2)))
    assert [layer.W.shape for layer in controller.layers] == [(64, 3), (2, 64)]
    assert "batch of 512" in said(controller)


def test_choosing_an_output(tmp_path):
    s = Sketch(x=["n", 3])
    heads = {"noise": s.RandomNormalLike("x"), "left": s.layer("x", 3, 2), "right": s.layer("x", 3, 1)}
    path = s.save(tmp_path, **heads)
    with pytest.raises(lc.InputError, match="0: 'noise', 1: 'left', 2: 'right'.*--output"):
        lc.load_controller(path)
    for wrong in ("middle", 3):
        with pytest.raises(lc.InputError, match="has no output"):
            lc.load_controller(path, output=wrong)
    for choice, index in (("left", 1), (2, 2), ("2", 2)):
        assert_gives(lc.load_controller(path, output=choice), runtime(path)(INPUTS)[index])
    controller = lc.load_controller(s.save(tmp_path, value=heads["right"], action=heads["left"]))
    assert controller.outputs == 2 and "u is 'action'" in said(controller)


def gaussian_policy(folder, batch):
    """(mean, log std), with the constant log std repeated for the batch of 6 that the exporter traced."""
    import onnx

    s = Sketch(x=[batch, 3])
    mean = s.Add(s.MatMul("x", [[-2.2], [-0.9], [0.0]]), s.Mul(0.1, s.Tanh(s.MatMul("x", s.draw(3, 1)))))
    model = s.model(u=s.Concat(mean, s.Tile([[-0.5]], [6, 1]), axis=1))
    model.graph.output[0].CopyFrom(onnx.helper.make_tensor_value_info("u", onnx.TensorProto.FLOAT, [6, 2]))
    onnx.save(model, folder / "net.onnx")
    return folder / "net.onnx"


@pytest.mark.parametrize("batch", ["n", 6])
def test_a_mean_beside_a_constant_log_std(batch, tmp_path):
    path = gaussian_policy(tmp_path, batch)
    assert "batch of 6" in said(read_and_compare(path))
    for entries in ([0], [1, 0]):
        assert_gives(lc.load_controller(path, entries=entries), runtime(path)(INPUTS)[0][:, entries])
    for wrong in ([], [2], [-1], [0.5], "0", [[0]]):
        with pytest.raises(lc.InputError, match="entries of u .* from 0 to 1"):
            lc.load_controller(path, entries=wrong)


def test_entries_on_the_command_line(tmp_path):
    from loopcert.cli.loops import LoopFlags

    np.savez(tmp_path / "plant.npz", A=[[1, 0.05, 0], [0.5, 0.95, 0], [0, 0, 0.5]], B=[[0], [0.4], [0]])
    files = {"plant": tmp_path / "plant.npz", "controller": gaussian_policy(tmp_path, "n"), "feedback": "positive"}
    loop = LoopFlags(**files, entries="0").read()
    assert_gives(loop.controller, runtime(files["controller"])(INPUTS)[0][:, 0])
    assert lc.certify(loop, objective="feasible").certified
    with pytest.raises(lc.InputError, match="--entries must be indices"):
        LoopFlags(**files, entries="mean").read()
    with pytest.raises(lc.InputError, match="--entries chooses"):
        LoopFlags(loop=files["plant"], entries="0").read()


@pytest.mark.parametrize("names", [("state_ins", "state_outs"), ("a", "b")])
def test_an_input_that_is_only_passed_on_is_no_state(names, tmp_path):
    s = Sketch(x=["n", 3], **{names[0]: ["n"]})
    path = s.save(tmp_path, output=s.layer("x", 3, 1), **{names[1]: names[0]})
    controller = lc.load_controller(path)
    assert_gives(controller, runtime(path)(INPUTS, np.ones(6))[0])
    assert controller.memory == 0 and f"not depend on {names[0]!r}" in said(controller)


def test_a_doubtful_input_is_refused_only_if_u_needs_it(tmp_path):
    s = Sketch(x=[1, 3], a=[1, 2])
    path = s.save(tmp_path, p=s.layer("x", 3, 1), q=s.layer("a", 2, 2))
    assert_gives(lc.load_controller(path, output="p"), [runtime(path)(y[None], [[1, 1]])[0] for y in INPUTS])
    with pytest.raises(lc.InputError, match="'a' looks like a state"):
        lc.load_controller(s.save(tmp_path, p=s.Add(s.layer("x", 3, 2), "a"), q="a"))


def test_several_inputs_are_laid_end_to_end(tmp_path):
    s = Sketch(angle=["n", 1], mask=["n", 5], rates=["n", 2])
    path = s.save(tmp_path, u=s.layer(s.Concat("rates", "angle", axis=1), 3, 2))
    controller = lc.load_controller(path)
    assert_gives(controller, runtime(path)(INPUTS[:, :1], np.zeros((6, 5)), INPUTS[:, 1:])[0])
    assert "'angle', 'rates', laid end to end" in said(controller) and "not depend on 'mask'" in said(controller)


CELLS = [
    ("RNN", {}),
    ("RNN", {"activations": ["Relu"]}),
    ("GRU", {}),
    ("GRU", {"linear_before_reset": 1}),
    ("LSTM", {}),
    ("LSTM", {"activations": ["Sigmoid", "Relu", "Relu"]}),
]


@pytest.mark.parametrize("batch", ["n", 2])
@pytest.mark.parametrize(("kind", "attributes"), CELLS)
def test_a_sequence_is_the_run(kind, attributes, batch, tmp_path):
    s = Sketch(x=["t", batch, 3])
    start = [] if batch == "n" else [s.Tile(s.draw(1, 1, 4), [1, 2, 1])]
    path = s.save(tmp_path, u=s.MatMul(s.recurrent(kind, "x", *start, **attributes)[0], s.draw(4, 2)))
    with pytest.warns(UserWarning, match="carried from each plant step"):
        controller = lc.load_controller(path)
    assert_gives(controller, runtime(path)(np.stack([INPUTS, -INPUTS], axis=1))[0][:, 0, 0])


def test_batch_first_layout(tmp_path):
    """onnxruntime has no such layout, so the truth is the same weights with time first."""
    s, twin = Sketch(x=[1, "t", 3]), Sketch(x=["t", 1, 3])
    expected = runtime(twin.save(tmp_path, u=twin.recurrent("LSTM", "x")[0]))(INPUTS[:, None])[0]
    assert_gives(lc.load_controller(s.save(tmp_path, u=s.recurrent("LSTM", "x", layout=1)[0]), stateful=True), expected)


def stepped(path, states, order, inputs=INPUTS, shape=(1, 3)):
    """The first output over time. `order` has the output that is the next value of each state."""
    run, rows = runtime(path), []
    for y in inputs:
        made = run(np.broadcast_to(y, shape), *states)
        rows.append(made[0])
        states = [made[index] for index in order]
    return np.array(rows)


@pytest.mark.parametrize("batch", [1, 5])
def test_states_are_paired_by_their_wiring(batch, tmp_path):
    s = Sketch(x=[1, batch, 3], a=[1, batch, 4], b=[1, batch, 4])
    history, h, c = s.recurrent("LSTM", "x", "a", "b")
    path = s.save(tmp_path, p=s.MatMul(history, s.draw(4, 4)), q=c, r=h)
    controller = lc.load_controller(path)
    assert_gives(controller, stepped(path, np.zeros((2, 1, batch, 4)), [2, 1], shape=(1, batch, 3))[:, 0, 0, 0])
    assert "'r' as the next 'a', 'q' as the next 'b'" in said(controller)


def test_a_written_out_cell_with_its_outputs_in_another_order(tmp_path):
    s = Sketch(x=[1, 3], a=[1, 4], b=[1, 4])
    into, forget, out = (s.Sigmoid(s.Add(s.layer("x", 3, 4), s.layer("a", 4, 4))) for _ in range(3))
    c = s.Add(s.Mul(forget, "b"), into)
    h = s.Mul(out, s.Tanh(c))
    path = s.save(tmp_path, p=s.layer(h, 4, 4), q=c, r=h)
    assert_gives(lc.load_controller(path), stepped(path, np.zeros((2, 1, 4)), [2, 1]))


@pytest.mark.parametrize("names", [("z_in", "z_out"), ("state", "next_state"), ("h0", "hn"), ("sum.1", "sum")])
def test_states_are_paired_by_name(names, tmp_path):
    s = Sketch(x=[1, 3], **{names[0]: [1, 3]})
    path = s.save(tmp_path, force=s.Sub("x", names[0]), **{names[1]: s.Sub(names[0], s.Tanh("x"))})
    assert_gives(lc.load_controller(path), stepped(path, [np.zeros((1, 3))], [1]))


def test_an_lstm_that_returns_no_c_is_refused(tmp_path):
    s = Sketch(x=[1, 1, 3], a=[1, 1, 4], b=[1, 1, 4])
    history, h, _ = s.recurrent("LSTM", "x", "a", "b")
    with pytest.raises(lc.InputError, match="'b' looks like a state"):
        lc.load_controller(s.save(tmp_path, p=history, q=h), output=0)


def test_a_goal_is_not_taken_for_a_state(tmp_path):
    s = Sketch(input_1=[1, 3], input_2=[1, 2])
    both = s.Concat("input_1", "input_2", axis=1)
    path = s.save(tmp_path, output_1=s.layer(both, 5, 1), output_2=s.Tanh(s.layer(both, 5, 2)))
    with pytest.raises(lc.InputError, match="'input_2' looks like a state"):
        lc.load_controller(path)


def gru(s, x="x", **attributes):
    return s.recurrent("GRU", x, **attributes)[0]


def written_out(s):
    h, R = s.draw(1, 3), s.name(s.draw(3, 3))
    for step in range(3):
        h = s.Tanh(s.Add(s.MatMul(h, R), s.Gather("x", step)))
    return h


OTHER_CONTROLLERS = [
    ({"x": [5, 1, 3]}, gru, "fixed window of 5 steps"),
    ({"x": [10**5, 1, 3], "h": [1, 1, 4]}, gru, "fixed window of 100000 steps"),
    ({"x": [1, 5, 3]}, lambda s: gru(s, layout=1), "fixed window of 5 steps"),
    ({"x": [3, 1, 3]}, written_out, "written out over a fixed window"),
    ({"x": ["t", 1, 3]}, lambda s: gru(s, direction="bidirectional"), "bidirectional"),
    ({"x": ["t", 1, 3]}, lambda s: gru(s, direction="reverse"), "runs backward"),
    ({"x": ["t", 1, 3]}, lambda s: gru(s, s.Slice("x", [-1], [-(2**63)], [0], [-1])), "mixes"),
    ({"x": ["t", 1, 3]}, lambda s: gru(s, s.Slice("x", [-100], [2**63 - 1])), "mixes"),
    ({"x": ["t", 1, 3]}, lambda s: s.ReduceMean(gru(s), [0]), "mixes"),
    ({"x": ["t", 1, 3]}, lambda s: gru(s, clip=1.0), "clips"),
    ({"x": ["t", 1, 3]}, lambda s: gru(s, activations=["HardSigmoid", "Tanh"]), "HardSigmoid"),
    ({"x": ["t", 1, 3]}, lambda s: s.recurrent("LSTM", "x", "", "", s.draw(1, 12))[0], "peepholes"),
    (
        {"x": [1, 1, 3], "h": [1, 1, 4]},
        lambda s: s.MatMul(s.recurrent("GRU", "x", "h")[0], s.draw(4)),
        "'h' looks like",
    ),
]


@pytest.mark.parametrize(("inputs", "build", "cause"), OTHER_CONTROLLERS)
def test_other_recurrences_are_refused(inputs, build, cause, tmp_path):
    s = Sketch(**inputs)
    with pytest.raises(lc.InputError, match=cause):
        lc.load_controller(s.save(tmp_path, u=build(s)), stateful=True)


@pytest.mark.parametrize(("shape", "output"), [([1, "n", 3], 0), (["t", 1, 3], 1)])
def test_a_state_that_the_file_forgets_needs_the_users_word(shape, output, tmp_path):
    s, twin = Sketch(x=shape), Sketch(x=["t", 1, 3])
    expected = runtime(twin.save(tmp_path, u=gru(twin)))(INPUTS[:, None])[0]
    path = s.save(tmp_path, u=s.recurrent("GRU", "x")[output])
    with pytest.raises(lc.InputError, match="GRU .* afresh .*from_torch.*--stateful"):
        lc.load_controller(path)
    assert_gives(lc.load_controller(path, stateful=True), expected)


@pytest.mark.parametrize("batch", [1, 2])
def test_a_loop_over_time(batch, tmp_path):
    """As tf2onnx writes Keras's recurrent layers."""
    from onnx import TensorProto, helper

    s = Sketch(x=["t", batch, 3])
    following = s.Tanh(s.Add(s.MatMul(s.Gather("x", "step"), s.draw(3, 4)), s.MatMul("h", "R")))
    types = {"step": TensorProto.INT64, "on": TensorProto.BOOL, "h": TensorProto.FLOAT, "R": TensorProto.FLOAT}
    inputs = [helper.make_tensor_value_info(n, kind, None if n in "hR" else []) for n, kind in types.items()]
    ends = [helper.make_empty_tensor_value_info(s.Identity(name)) for name in ("on", following, "R", following)]
    body, s.nodes = helper.make_graph(s.nodes, "body", inputs, ends), []
    for node in body.node:
        for names in (node.input, node.output):
            names[:] = [name.replace("v", "inner") for name in names]
    for port in body.output:
        port.name = port.name.replace("v", "inner")
    steps = s.Gather(s.Shape("x"), 0)
    path = s.save(tmp_path, u=s.Loop(steps, True, np.zeros((batch, 4)), s.draw(4, 4), body=body, outputs=3)[2])
    with pytest.warns(UserWarning, match="Loop .* carried"):
        controller = lc.load_controller(path)
    assert controller.memory == 4
    assert_gives(controller, runtime(path)(INPUTS[:, None].repeat(batch, axis=1))[0][:, 0])


@pytest.mark.parametrize("kind", ["GRU", "LSTM"])
def test_a_gated_controller_converges_in_onnxruntime(kind, tmp_path):
    names = ["h", "c"][: 1 + (kind == "LSTM")]
    s = Sketch(x=[1, 2], **dict.fromkeys(names, [1, 1, 2]))
    rows = 2 * (3 + (kind == "LSTM"))
    weights = s.draw(1, rows, 2), 0.5 * s.draw(1, rows, 2)
    history, *ends = getattr(s, kind)(
        s.Unsqueeze("x", [0]), *weights, "", "", *names, hidden_size=2, outputs=1 + len(names)
    )
    u = s.Add(s.MatMul("x", [[-2.2], [-0.9]]), s.MatMul(s.Flatten(history), 0.2 * s.draw(2, 1)))
    path = s.save(tmp_path, u=u, **{f"{name}_out": end for name, end in zip(names, ends, strict=True)})
    plant = lc.Plant([[1, 0.05], [0.5, 0.95]], [[0], [0.4]])
    result, run = lc.certify(lc.Loop(plant, lc.load_controller(path)), objective="feasible"), runtime(path)
    assert result.certified
    for x in result.region.boundary(6):
        states = np.zeros((len(names), 1, 1, 2))
        for _ in range(300):
            u, *states = run(x[None], *states)
            x = plant.A @ x + plant.B @ u[0]
        assert np.abs(x).max() < 1e-5


def own_function(name, nodes, attributes=()):
    from onnx import helper

    opsets = [helper.make_opsetid("", 20), helper.make_opsetid("own", 1)]
    return helper.make_function("own", name, ["a"], ["b"], nodes, opsets, attributes)


def test_local_functions(tmp_path):
    from onnx import AttributeProto, helper

    leaky = helper.make_node("LeakyRelu", ["x"], ["b"])
    leaky.attribute.append(helper.make_attribute_ref("alpha", AttributeProto.FLOAT))
    leaky.attribute[0].ref_attr_name = "slope"
    function = own_function("Block", [helper.make_node("Sin", ["a"], ["x"]), leaky], ["slope"])
    s = Sketch(x=["n", 3])
    u = s.Add(s.Block(s.Block("x", domain="own", slope=0.3), domain="own", slope=0.7), "x")
    read_and_compare(s.save(tmp_path, [function], u=u))


@pytest.mark.parametrize(("callee", "cause"), [(0, "nested deeper"), (1, "30,000 operators")])
def test_functions_that_never_end(callee, cause, tmp_path):
    from onnx import helper

    def twice(name):
        return [helper.make_node(name, [a], [b], domain="own") for a, b in ("am", "mb")]

    s = Sketch(x=[1, 3])
    functions = [own_function(f"F{k}", twice(f"F{k + callee}")) for k in range(30)]
    with pytest.raises(lc.InputError, match=cause):
        lc.load_controller(s.save(tmp_path, functions, u=s.F0("x", domain="own")))


def test_external_weights(tmp_path):
    import onnx

    s, path = Sketch(x=["n", 3]), tmp_path / "net.onnx"
    onnx.save(s.model(u=s.layer("x", 3, 2)), path, save_as_external_data=True, location="net.data", size_threshold=0)
    read_and_compare(path)
    (tmp_path / "net.data").unlink()
    with pytest.raises(lc.InputError, match="keeps its weights in 'net.data', which is missing"):
        lc.load_controller(path)


@pytest.mark.parametrize(
    ("inputs", "build"),
    [
        ({"W": [2, 3]}, lambda s: s.MatMul("x", s.Transpose("W"))),
        ({"net/normalization/Sub/y:0": [1, 3]}, lambda s: s.layer(s.Sub("x", "net/normalization/Sub/y:0"), 3, 2)),
    ],
)
def test_weights_that_are_inputs(inputs, build, tmp_path):
    s = Sketch(x=[1, 3], **inputs)
    with pytest.raises(lc.InputError, match="holds no weights"):
        lc.load_controller(s.save(tmp_path, u=build(s)))
