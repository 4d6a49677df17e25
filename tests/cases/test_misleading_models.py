"""The model files that release 0.2 misread or refused, against the outputs of their own frameworks."""

import numpy as np
import pytest

import loopcert as lc

ONNX = ["gemm29_rank3", "flax_elu", "flax_leaky_relu", "state_ins_passthrough", "rllib_free_log_std"]


def read(cases, name, **options):
    """The controller, its outputs on the stored inputs, and those of the source."""
    path = cases / "misleading" / name
    controller = lc.load_controller(path, **options)
    with np.load(path.with_suffix(".xy.npz")) as stored:
        x, y = stored["x"].astype(float), stored["y"]
    return controller, controller.step(x, np.zeros((len(x), 0)))[0], y


@pytest.mark.needs("onnx")
@pytest.mark.parametrize("name", [*(f"{name}.onnx" for name in ONNX), "keras_activations_relu.keras"])
def test_models_give_their_sources_outputs(cases, name):
    _, ours, theirs = read(cases, name)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.needs("onnx")
def test_half_precision_is_noted(cases):
    controller, ours, theirs = read(cases, "float16_model.onnx")
    assert "half precision" in " ".join(controller.notes)
    np.testing.assert_allclose(ours, theirs, atol=5e-3)


@pytest.mark.needs("onnx")
def test_the_mean_can_be_chosen(cases):
    _, ours, theirs = read(cases, "rllib_free_log_std.onnx", entries=[0])
    np.testing.assert_allclose(ours, theirs[:, :1], atol=1e-5)


def test_an_nnet_file_of_the_competition(cases):
    ours = lc.load_controller(cases / "misleading" / "single_pendulum.nnet")
    theirs = lc.load_controller(cases / "requirements" / "single_pendulum.npz")
    for layer, twin in zip(ours.layers, theirs.layers, strict=True):
        assert np.array_equal(layer.W, twin.W) and np.array_equal(layer.b, twin.b)
        assert layer.activation == twin.activation
