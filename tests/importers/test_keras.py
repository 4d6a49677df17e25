"""The Keras reader against Keras's own forward pass."""

import numpy as np
import pytest
from helpers.keras_models import Maker, outputs, own_outputs, read_as
from helpers.support import PENDULUM

import loopcert as lc

pytestmark = [pytest.mark.needs("tensorflow"), pytest.mark.filterwarnings("ignore:.*one call on the whole run")]
WAYS = ("keras", "h5", "memory")
Y = np.random.default_rng(0).standard_normal((4, 3)).astype("f4")


@pytest.fixture(scope="module")
def keras():
    import keras

    keras.utils.set_random_seed(0)
    return keras


def assert_reads(model, expected, folder, inputs=Y, **options):
    """In each way. Returns the controller of the model in memory."""
    for way in WAYS:
        controller = read_as(way, model, folder, **options)
        np.testing.assert_allclose(outputs(controller, inputs), expected, atol=1e-5 * (1 + np.abs(expected).max()))
    assert not any("could not be run" in note for note in controller.notes)
    return controller


def assert_refused(model, cause, folder, ways=WAYS, **options):
    for way in ways:
        with pytest.raises(lc.InputError, match=cause):
            read_as(way, model, folder, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["chain", "graph", "sequence", "stateful", "explicit"])
@pytest.mark.slow
def test_random_models(keras, kind, seed, tmp_path):
    model = Maker(keras, [seed, len(kind)], kind).model()
    assert_reads(model, own_outputs(model, kind, Y), tmp_path)


def test_a_chain_is_a_network_with_the_weights_as_they_are(keras):
    L = keras.layers
    stack = [L.Rescaling(-2.0, 0.5), L.SimpleRNN(2, None, stateful=True), L.ReLU(), L.Dense(1), L.Activation("tanh")]
    network = lc.from_keras(keras.Sequential([keras.Input((1, 3), batch_size=1), *stack]))
    assert [layer.activation.name for layer in network.layers] == ["linear", "linear", "relu", "tanh"]
    np.testing.assert_array_equal(network.layers[1].R, stack[1].get_weights()[1].T)
    np.testing.assert_array_equal(network.layers[3].W, stack[3].get_weights()[0].T)


def test_keras_activations_called_on_a_tensor(keras, tmp_path):
    A, start = keras.activations, keras.Input((3,))
    x = 3.0 * start
    rectifiers = [A.relu(x), A.relu(x, 0.1), A.relu(x, max_value=1.5), A.relu(x, negative_slope=0.3, max_value=6.0)]
    others = [f(x) for f in (A.elu, A.gelu, A.leaky_relu, A.selu, A.silu, A.softplus, A.tanh, A.exponential)]
    model = keras.Model(start, keras.layers.Concatenate()([*rectifiers, *others]))
    assert_reads(model, np.array(model(Y)), tmp_path)
    assert_refused(keras.Model(start, A.relu(x, threshold=0.5)), "threshold", tmp_path)


def test_functions_of_tensorflow_and_of_keras_ops_as_activations(keras, tmp_path):
    import tensorflow as tf

    functions = [tf.nn.leaky_relu, tf.nn.silu, tf.nn.gelu, tf.tanh, keras.ops.gelu, keras.ops.hard_sigmoid]
    start = keras.Input((3,))
    model = keras.Model(start, keras.layers.Concatenate()([keras.layers.Dense(4, f)(3.0 * start) for f in functions]))
    assert_reads(model, model(Y), tmp_path)


def test_one_of_several_outputs_is_chosen(keras, tmp_path):
    L, start = keras.layers, keras.Input((3,))
    mean, odds = L.Dense(2, name="mean")(start), L.Dense(2, "log_softmax", name="odds")(start)
    model = keras.Model(start, [odds, mean])
    assert_refused(model, "2 outputs .0: 'odds', 1: 'mean'", tmp_path)
    assert_refused(model, "log_softmax", tmp_path, output=0)
    assert_refused(model, "no single output 2", tmp_path, ways=["memory"], output=2)
    for output in ("mean", 1, "1"):
        assert_reads(model, model(Y)[1], tmp_path, output=output)
    named = keras.Model(start, {"value": odds, "action": mean})
    assert "u is the output 'action'" in assert_reads(named, named(Y)["action"], tmp_path).notes[0]


def test_several_inputs_share_y_with_a_warning(keras, tmp_path):
    speed, angle = keras.Input((1,)), keras.Input((2,))
    model = keras.Model({"speed": speed, "angle": angle}, keras.layers.Dense(2)(angle) * speed)
    with pytest.warns(UserWarning, match="'angle', 'speed', end to end"):
        assert_reads(model, model({"angle": Y[:, :2], "speed": Y[:, 2:]}), tmp_path)


def test_a_state_that_a_cell_or_the_models_own_equations_renew(keras, tmp_path):
    L, y, h, c = keras.layers, keras.Input((3,)), keras.Input((2,)), keras.Input((2,))
    signal, (next_h, next_c) = L.LSTMCell(2)(y, [h, c])
    cell = keras.Model([c, y, h], [next_h, L.Dense(1)(signal), next_c])
    total = 0.9 * h + y[:, :2]
    own = keras.Model([y, h], [L.Dense(1, "tanh")(total), total])
    of_cell, of_own, zero = [], [], np.zeros((1, 2), "f4")
    hidden = kept = summed = zero
    for row in Y[:, None]:
        hidden, u, kept = map(np.array, cell([kept, row, hidden]))
        v, summed = map(np.array, own([row, summed]))
        of_cell, of_own = [*of_cell, u[0]], [*of_own, v[0]]
    assert assert_reads(cell, np.array(of_cell), tmp_path).memory == 4
    assert_refused(own, "stateful", tmp_path)
    with pytest.warns(UserWarning, match="come back as the input"):
        assert_reads(own, np.array(of_own), tmp_path, stateful=True)


def test_an_input_with_rows_is_all_of_y_if_the_model_mixes_them(keras, tmp_path):
    L, windows = keras.layers, np.hstack([Y, Y[::-1]])
    model = keras.Sequential([keras.Input((2, 3)), L.Dense(2, "tanh"), L.Flatten(), L.Dense(1)])
    controller = assert_reads(model, model(windows.reshape(4, 2, 3)), tmp_path, windows)
    assert "window of past measurements" in controller.notes[0]


def test_a_layer_that_a_sequential_holds_twice(keras, tmp_path):
    twice = keras.layers.Dense(3, "tanh")
    model = keras.Sequential([keras.Input((3,)), twice, keras.layers.Dense(3), twice, keras.layers.Dense(1)])
    np.testing.assert_allclose(outputs(lc.from_keras(model), Y), model(Y), atol=1e-5)
    assert_refused(model, "one layer twice", tmp_path, ways=["keras"])  # The file has lost the second call.


def test_refusals_name_their_cause(keras, tmp_path):
    L = keras.layers
    y, run, step, h = keras.Input((3,)), keras.Input((None, 3)), keras.Input((1, 3), batch_size=1), keras.Input((3,))
    noisy, kept = keras.Sequential([L.Dropout(0.5)]), L.GRU(3, stateful=True, return_sequences=True)
    for cause, start, end in [
        ("Lambda .*code", y, L.Lambda(lambda x: 2 * x)(y)),
        ("activation log_softmax", y, L.Dense(2, "log_softmax")(y)),
        ("across the samples", y, L.Softmax(axis=0)(y)),
        ("across the samples", y, y - keras.ops.max(y)),
        ("Softmax .*axis", y, keras.ops.softmax(y, axis=None)),
        ("norm of a vector", y, keras.ops.norm(L.Reshape((1, 3))(y), 2, axis=(1, 2))),
        ("exponent", y, y**1.25),
        ("last axes", y, L.RMSNormalization(axis=1)(L.Reshape((3, 3))(L.Dense(9)(y)))),
        ("window", run, L.Activation("softmax")(run[:, :, 0])),
        ("window", run, keras.ops.cumsum(run, axis=1)),
        ("threshold", y, L.ReLU(threshold=0.5)(y)),
        ("Dropout .*training=True", y, noisy(y, training=True)),
        ("BatchNormalization .*training=True", y, L.BatchNormalization()(y, training=True)),
        ("operation (Sign|tf.math.sign)", y, keras.ops.sign(y)),
        ("cast to int32", y, keras.ops.cast(y, "int32")),
        ("across the samples", y, y - keras.ops.mean(y, axis=0)),
        ("window", run, run[:, -20:]),
        ("window", run, run[:, ::-1]),
        ("window", run, run[:, 0]),
        ("window", run, run - run[:, -1:]),
        ("window", run, keras.ops.sum(run, axis=1)),
        ("window", y, L.GRU(2)(L.Reshape((3, 1))(y))),
        ("stateful=False", run, L.LSTM(2)(run)),
        ("stateful=False", run, L.GRU(2, return_sequences=True)(run)[:, -1]),
        ("stateful=False", y, L.GRU(2, return_sequences=True)(L.Reshape((1, 3))(y))),
        ("go_backwards", run, L.GRU(2, return_sequences=True, go_backwards=True)(run)),
        ("looks ahead", run, L.Bidirectional(L.GRU(2, return_sequences=True))(run)),
        ("called twice", step, kept(kept(step))),
        ("initial state", [run, h], L.GRU(3, return_sequences=True)(run, initial_state=h)),
    ]:
        assert_refused(keras.Model(start, end), cause, tmp_path, ways=["keras", "memory"])


def test_the_users_own_classes_are_refused(keras, tmp_path):
    class Model(keras.Model):
        def call(self, y):
            return 2 * y

    class GRUCell(keras.layers.GRUCell):
        pass

    subclassed = Model()
    subclassed(Y)
    assert_refused(subclassed, "custom", tmp_path, ways=["keras", "memory"])
    model = keras.Sequential([keras.Input((None, 3)), keras.layers.RNN(GRUCell(2), return_sequences=True)])
    assert_refused(model, "custom", tmp_path, ways=["keras", "memory"])
    with pytest.raises(lc.InputError, match="takes a Keras model, got str"):
        lc.from_keras("net.keras")


def test_a_live_model_is_compared_with_its_call_and_left_as_it_was(keras):
    recurrent, last = keras.layers.LSTM(2, stateful=True, dropout=0.5), keras.layers.Dense(1)
    model = keras.Sequential([keras.Input((1, 3), batch_size=1), recurrent, last])
    model(Y[:1, None])
    before = [np.array(variable) for variable in (*model.variables, *recurrent.states)]
    assert lc.from_keras(model).memory == 4
    assert all(map(np.array_equal, before, (*model.variables, *recurrent.states)))
    call = last.call
    last.call = lambda x, **options: 1.1 * call(x)
    with pytest.raises(lc.InputError, match="own call differs"):
        lc.from_keras(model)


@pytest.mark.parametrize("name", ["GRU", "LSTM"])
@pytest.mark.slow
def test_a_gated_controller_converges_from_its_boundary_when_keras_runs_it(keras, name, tmp_path):
    starts, rng = 12, np.random.default_rng(1)
    cell, last = getattr(keras.layers, name)(2, stateful=True), keras.layers.Dense(1)
    model = keras.Sequential([keras.Input((1, 2), batch_size=starts), cell, last])
    kernel, recurrent, bias = (0.1 * rng.standard_normal(weight.shape) for weight in cell.get_weights())
    # The first unit is close to a PD law behind a quick filter: the gate that holds the past is nearly shut.
    kernel[:, 4], bias[..., 4:6] = [1.1, 0.45], 0.0
    bias += [-1, -1, 0, 0, 0, 0] if name == "GRU" else [2, 2, -2, -2, 0, 0, 2, 2]
    cell.set_weights([kernel, recurrent, bias])
    last.set_weights([np.array([[-2.2], [0.1]]), np.zeros(1)])
    result = lc.certify(lc.Loop(PENDULUM, read_as("keras", model, tmp_path)))
    assert result.certified and not result.certificate.needs_memory
    x = first = result.region.boundary(starts)
    for _ in range(200):
        x = x @ PENDULUM.A.T + model.predict_on_batch(x[:, None].astype("f4")) @ PENDULUM.B.T
    assert np.abs(x).max() < 1e-3 * np.abs(first).max()
