"""Files in the layouts of Keras 2, written here by hand and read without TensorFlow."""

import io
import json
import zipfile

import h5py
import numpy as np
import pytest
from helpers.keras_models import outputs

import loopcert as lc

draw = np.random.default_rng(0).standard_normal
Y, W1, W2, B = 3 * draw((6, 2)), draw((2, 2)), draw((2, 2)), draw(2)


def layer(kind, name, *nodes, **config):
    return {"class_name": kind, "name": name, "config": {"name": name, **config}, "inbound_nodes": list(nodes)}


def functional(name, layers, output, *nodes):
    start = layer("InputLayer", f"{name}_y", batch_input_shape=[None, 2])
    ends = {"input_layers": [[f"{name}_y", 0, 0]], "output_layers": [output]}
    return layer("Functional", name, *nodes, layers=[start, *layers], **ends)


def h5(path, model, weights, version="2.15.0"):
    with h5py.File(path, "w") as file:
        file.attrs.update(model_config=json.dumps(model), keras_version=version)
        for owner, arrays in weights.items():
            group = file.create_group(f"model_weights/{owner}")
            group.attrs["weight_names"] = list(arrays)
            group.update(arrays)
    return path


def test_tensorflow_functions_and_slices(tmp_path):
    whole, first = ({"start": None, "stop": stop, "step": None} for stop in (None, 1))
    layers = [
        layer(
            "SlicingOpLambda", "a", ["net_y", 0, 0, {"slice_spec": [whole, first]}], function="__operators__.getitem"
        ),
        layer(
            "TFOpLambda", "b", ["_CONSTANT_VALUE", -1, 2.0, {"y": ["a", 0, 0], "name": None}], function="math.subtract"
        ),
        layer("TFOpLambda", "c", [["b", 0, 0, {"axis": 1}], ["net_y", 0, 0, {"axis": 1}]], function="concat"),
        layer("TFOpLambda", "d", ["c", 0, 0, {"clip_value_min": -1, "clip_value_max": 2}], function="clip_by_value"),
    ]
    model = functional("net", layers, ["d", 0, 0])
    controller = lc.load_controller(h5(tmp_path / "net.h5", model, {}))
    np.testing.assert_allclose(outputs(controller, Y), np.clip(np.hstack([2 - Y[:, :1], Y]), -1, 2))
    layers[3]["config"]["function"] = "random.normal"
    with pytest.raises(lc.InputError, match="tf.random.normal .*not supported"):
        lc.load_controller(h5(tmp_path / "net.h5", model, {}))
    layers[0]["inbound_nodes"][0][0] = "c"
    with pytest.raises(lc.InputError, match="its own output"):
        lc.load_controller(h5(tmp_path / "net.h5", model, {}))


@pytest.mark.parametrize(
    ("function", "arguments", "expected"),
    [
        ("nn.softmax", {}, np.exp(Y) / np.exp(Y).sum(1, keepdims=True)),
        ("math.reduce_max", {"axis": 1, "keepdims": True}, Y.max(1, keepdims=True)),
        ("math.reduce_variance", {"axis": [-1], "keepdims": True}, Y.var(1, keepdims=True)),
        ("math.cumsum", {"axis": 1}, Y.cumsum(1)),
        ("math.cumsum", {"axis": 1, "reverse": True}, "reverse"),
        ("math.cumsum", {}, "axis"),
        ("nn.softmax", {"axis": 0}, "across the samples"),
    ],
)
def test_tensorflow_functions_along_an_axis(function, arguments, expected, tmp_path):
    call = layer("TFOpLambda", "a", ["net_y", 0, 0, arguments], function=function)
    path = h5(tmp_path / "net.h5", functional("net", [call], ["a", 0, 0]), {})
    if isinstance(expected, str):
        with pytest.raises(lc.InputError, match=expected):
            lc.load_controller(path)
    else:
        np.testing.assert_allclose(outputs(lc.load_controller(path), Y), expected)


def test_a_nested_model_that_is_called_twice_and_lists_its_frozen_weights_last(tmp_path):
    layers = [
        layer("Dense", "a", [["inner_y", 0, 0, {}]], activation="tanh", use_bias=False, trainable=False),
        layer("Dense", "b", [["a", 0, 0, {}]], activation="linear", use_bias=False, trainable=True),
    ]
    inner = functional("inner", layers, ["b", 0, 0], [["net_y", 0, 0, {}]], [["inner", 1, 0, {}]])
    model = functional("net", [inner], ["inner", 2, 0])
    controller = lc.load_controller(h5(tmp_path / "net.h5", model, {"inner": {"b/kernel:0": W2, "a/kernel:0": W1}}))
    np.testing.assert_allclose(outputs(controller, Y), np.tanh(np.tanh(Y @ W1) @ W2 @ W1) @ W2)
    with pytest.raises(lc.InputError, match="weights"):
        lc.load_controller(h5(tmp_path / "net.h5", model, {"inner": {"a/kernel:0": W1, "b/kernel:0": W2}}))


def test_hard_sigmoid_is_that_of_the_version_which_saved_the_file(tmp_path):
    model = layer("Sequential", "net", layers=[layer("Dense", "a", activation="hard_sigmoid")])
    weights = {"a": {"a/kernel:0": W1, "a/bias:0": B}}
    for version, slope in (("2.3.1", 0.2), ("3.0.5", 1 / 6)):
        controller = lc.load_controller(h5(tmp_path / "net.h5", model, weights, version))
        np.testing.assert_allclose(outputs(controller, Y), np.clip(slope * (Y @ W1 + B) + 0.5, 0, 1), atol=1e-15)
    with pytest.raises(lc.InputError, match="does not say which"):
        lc.load_controller(h5(tmp_path / "net.h5", model, weights, ""))


@pytest.mark.parametrize(
    "groups",
    [
        ("layers\\dense", "layers\\dense_1"),
        ("_layer_checkpoint_dependencies/dense", "_layer_checkpoint_dependencies/dense_1"),
        ("_layer_checkpoint_dependencies\\dense_2", "_layer_checkpoint_dependencies\\dense_10"),
    ],
)
def test_old_layouts_of_an_archive(groups, tmp_path):
    model = layer("Sequential", "net", layers=[layer("Dense", name, activation="tanh") for name in "ba"])
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        for group, kernel in zip(groups, (W1, W2), strict=True):
            file.update({f"{group}/vars/0": kernel, f"{group}/vars/1": B})
    with zipfile.ZipFile(tmp_path / "net.keras", "w") as archive:
        archive.writestr("config.json", json.dumps(model))
        archive.writestr("model.weights.h5", content.getvalue())
    controller = lc.load_controller(tmp_path / "net.keras")
    np.testing.assert_allclose(outputs(controller, Y), np.tanh(np.tanh(Y @ W1 + B) @ W2 + B))
