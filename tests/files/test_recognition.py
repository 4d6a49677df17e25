"""Files are known by their content. One that is not read is named, and the lines in its message do convert it."""

import gzip
import json
import os
import pickle
import shutil
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.io.matlab import MatlabObject

import loopcert as lc
from loopcert.files import fingerprint

pytestmark = pytest.mark.filterwarnings("ignore")
LOADERS = (lc.load, lc.load_plant, lc.load_controller)
ENDINGS = ("", ".bin", ".pb", ".pt", ".npz", ".mat", ".json", ".toml", ".onnx", ".keras", ".h5", ".nnet")
ARRAYS = {"W1": np.array([[1.0, 0.5], [0.0, 2.0], [1.0, 1.0]]), "W2": np.array([[-0.6, 0.1, 0.2]])}
PLANT = {"A": np.diag([0.5, 0.6]), "B": np.array([[0.0], [0.1]])}
Y = np.random.default_rng(0).standard_normal((20, 2)).astype("float32")
U = np.tanh(Y @ ARRAYS["W1"].T) @ ARRAYS["W2"].T
LFS = b"version https://git-lfs.github.com/spec/v1\noid sha256:" + b"0" * 64 + b"\nsize 12\n"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refusal(path, what):
    """The lines that the message gives, once every loader has named the file under every ending."""
    copies = [] if os.path.isdir(path) else [shutil.copy(path, f"copy{ending}") for ending in ENDINGS]
    for name in (*copies, path):
        for loader in LOADERS:
            with pytest.raises(lc.InputError, match=what) as caught:
                loader(name)
            assert "damaged" not in str(caught.value)
    return [line.strip() for line in str(caught.value).splitlines() if line.startswith("    ")]


def convert(path, what, **given):
    """Run the two lines, with the names that the message asks for."""
    first, second = refusal(path, what)
    exec(f"{first}\n{second}", given)


def assert_computes(path, expected=U):
    np.testing.assert_allclose(lc.load_controller(path).step(Y, np.zeros((len(Y), 0)))[0], expected, atol=1e-5)


def wrapped(path, wrapping):
    if wrapping == "gzip":
        Path("wrapped").write_bytes(gzip.compress(Path(path).read_bytes()))
    elif wrapping == "zip":
        with zipfile.ZipFile("wrapped", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("notes.txt", "best run")
            archive.write(path, "runs/{best}")
    elif wrapping:
        with tarfile.open("wrapped", wrapping) as archive:
            archive.add(path)
    return "wrapped" if wrapping else path


@pytest.mark.parametrize("ending", ["npz", "mat", "json"])
def test_loop_files_are_read_under_any_ending(ending):
    loop = lc.Loop(lc.Plant(**PLANT), lc.Network.mlp(list(ARRAYS.values())))
    lc.save(loop, f"loop.{ending}")
    for other in ENDINGS:
        assert fingerprint(lc.load(shutil.copy(f"loop.{ending}", f"copy{other}"))) == fingerprint(loop)


def test_equations_are_read_under_any_ending():
    Path("plant.txt").write_text('states = ["x"]\ninputs = ["u"]\n[next]\nx = "sin(x) + u"\n')
    assert lc.load_plant("plant.txt").step(np.ones((1, 1)), np.ones((1, 1))).item() == pytest.approx(np.sin(1) + 1)
    with pytest.raises(lc.InputError, match="plant alone"):
        lc.load_controller("plant.txt")


def assert_is_controller_under_any_ending(path, what, expected=U):
    for ending in ENDINGS:
        assert_computes(shutil.copy(path, f"copy{ending}"), expected)
        for loader in (lc.load, lc.load_plant):
            with pytest.raises(lc.InputError, match=f"controller alone, as {what}"):
                loader(f"copy{ending}")


@pytest.mark.parametrize(
    ("content", "what", "lines"),
    [
        (b"", "is empty", 0),
        (b"\xef\xbb\xbf \r\n", "is empty", 0),
        (LFS, "Git LFS pointer", 2),
        (b"\n<!DOCTYPE html>\n<html>", "web page", 0),
        (b"# Created by Octave 8.4.0\n# name: A\n# type: scalar\n1\n", "Octave's own format", 2),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500), "workbook", 2),
        (b"PK\x05\x06" + bytes(18), "no array in it", 0),
        ((640).to_bytes(8, "little") + b'{"a":{}}'.ljust(640), "safetensors", 2),  # It starts as a pickle does.
    ],
)
def test_small_files_are_named(content, what, lines):
    Path("file").write_bytes(content)
    assert len(refusal("file", what)) == lines


def test_a_pointer_in_a_csv_folder_is_named():
    os.mkdir("loop")
    Path("loop/A.csv").write_bytes(LFS)
    assert refusal("loop", "A.csv is a Git LFS pointer") == ["git lfs install", "git lfs pull"]


class Marker:
    def __reduce__(self):
        return os.mkdir, ("loaded",)


@pytest.mark.parametrize("wrapping", ["", "gzip", "zip", "w", "w:xz"])
@pytest.mark.parametrize("protocol", [0, 1, 2, 5])
def test_pickles_are_named_in_any_wrapping_and_never_loaded(protocol, wrapping):
    Path("file").write_bytes(pickle.dumps(Marker(), protocol))
    refusal(wrapped("file", wrapping), "pickle, which is never loaded")
    assert not os.path.exists("loaded")


@pytest.mark.needs("joblib")
@pytest.mark.parametrize("wrapping", ["", "gzip", "zip", "w:bz2"])
def test_a_pickled_dictionary_converts(wrapping):
    Path("file").write_bytes(pickle.dumps(ARRAYS))
    convert(wrapped("file", wrapping), "pickle")
    assert_computes("converted.npz")


@pytest.mark.needs("joblib")
@pytest.mark.parametrize("compress", [0, 3, "gzip", "bz2", "lzma", "xz"])
def test_joblib_files_convert(compress):
    import joblib

    joblib.dump(ARRAYS, "file", compress=compress)
    convert("file", "joblib file")
    assert_computes("converted.npz")


def test_numpy_and_hdf5_files_convert():
    np.save("objects.npy", ARRAYS)
    convert("objects.npy", "Python objects")
    assert_computes("converted.npz")
    np.save("gain.npy", [[1.0, 2.0]])
    convert("gain.npy", "one array")
    assert_computes("converted.npz", Y @ [[1.0], [2.0]])
    np.savez("ragged.npz", W=np.array(list(ARRAYS.values()), dtype=object))
    convert("ragged.npz", "W in .* is a pickle")
    assert_computes("converted.json")
    with h5py.File("arrays.h5", "w") as file:
        file.update(ARRAYS)
    convert("arrays.h5", "HDF5 file that is neither|no MATLAB class")
    assert_computes("converted.npz")


@pytest.mark.parametrize("keys", [("0.weight", "2.weight"), ("dense/kernel:0", "dense_1/kernel:0"), ("arr_0", "arr_1")])
def test_a_frameworks_arrays_have_no_architecture(keys):
    np.savez("file.npz", **dict(zip(keys, ARRAYS.values(), strict=True)))
    convert("file.npz", "no architecture", W=list(ARRAYS.values()), b=[np.zeros(3), [0]], activation=["tanh", "linear"])
    assert_computes("converted.json")
    assert lc.load_controller("file.npz", names=dict(zip(ARRAYS, keys, strict=True))).inputs == 2


@pytest.mark.parametrize(("wrapping", "result"), [("gzip", ""), ("zip", "/runs/{best}"), ("w:gz", "/net.npz")])
def test_other_archives_unpack(wrapping, result):
    np.savez("net.npz", **ARRAYS)
    convert(wrapped("net.npz", wrapping), "compressed file|archive of other files")
    assert_computes(f"converted{result}")


@pytest.mark.parametrize(
    ("kind", "call"),
    [("ss", "ssdata(it)"), ("network", "net = it;"), ("dlnetwork", "Network(it,"), ("rlDDPGAgent", "getActor(it)")],
)
def test_matlab_objects_are_named(kind, call):
    scipy.io.savemat("file.mat", {"it": MatlabObject(np.array([[(1.0,)]], dtype=[("field", object)]), kind)})
    first, second = refusal("file.mat", f"it is a MATLAB {kind} object")
    assert first.startswith("load('file.mat');")
    assert call in first + second


@pytest.mark.needs("pandas", "openpyxl")
def test_a_workbook_converts():
    import pandas

    with pandas.ExcelWriter("loop.xlsx") as book:
        for name, value in (PLANT | ARRAYS).items():
            pandas.DataFrame(value).to_excel(book, sheet_name=name, header=False, index=False)
    convert("loop.xlsx", "workbook")
    assert_computes("converted")
    np.testing.assert_array_equal(lc.load("converted").plant.B, PLANT["B"])


@pytest.mark.needs("sklearn", "skl2onnx")
def test_a_scikit_learn_model_converts():
    import joblib
    from sklearn.neural_network import MLPRegressor

    model = MLPRegressor(hidden_layer_sizes=(3,), max_iter=2, random_state=0).fit(Y, U.ravel())
    joblib.dump(model, "model.joblib", compress=3)
    convert("model.joblib", "scikit-learn model")
    assert_is_controller_under_any_ending("converted.onnx", "an ONNX model", model.predict(Y)[:, None])


def torch_network(trained=True):
    import torch

    net = torch.nn.Sequential(torch.nn.Linear(2, 3, bias=False), torch.nn.Tanh(), torch.nn.Linear(3, 1, bias=False))
    if trained:
        net.load_state_dict({"0.weight": torch.tensor(ARRAYS["W1"]), "2.weight": torch.tensor(ARRAYS["W2"])})
    return net


@pytest.mark.needs("torch", "onnxscript", "safetensors", "joblib")
@pytest.mark.parametrize(
    ("saving", "wrapping", "what"),
    [
        ("module", "", "PyTorch checkpoint"),
        ("state", "zip", "zip archive that holds a PyTorch state dict"),
        ("checkpoint", "", "state dict"),
        ("legacy", "", "state dict"),
        ("pickled module", "", "PyTorch module in a pickle"),
        ("pickled state", "", "state dict"),
        ("script", "", "TorchScript"),
        ("program", "", "torch.export"),
        ("safetensors", "", "safetensors file: weights with no architecture. ONNX and Keras"),
    ],
)
def test_pytorch_files_convert(saving, wrapping, what):
    import safetensors.torch
    import torch

    net, path = torch_network(), "file.pt2" if saving == "program" else "file.pt"
    state = net.state_dict()
    {
        "module": lambda: torch.save(net, path),
        "state": lambda: torch.save(state, path),
        "checkpoint": lambda: torch.save({"epoch": 3, "model_state_dict": state}, path),
        "legacy": lambda: torch.save({"model": state}, path, _use_new_zipfile_serialization=False),
        "pickled module": lambda: Path(path).write_bytes(pickle.dumps(net)),
        "pickled state": lambda: Path(path).write_bytes(pickle.dumps(state)),
        "script": lambda: torch.jit.script(net).save(path),
        "program": lambda: torch.export.save(torch.export.export(net, (torch.zeros(1, 2),)), path),
        "safetensors": lambda: safetensors.torch.save_file(state, path),
    }[saving]()
    convert(wrapped(path, wrapping), what, net=torch_network(trained=False), n=2)
    assert_computes("converted.onnx")


@pytest.mark.needs("stable_baselines3")
@pytest.mark.parametrize("name", ["PPO", "A2C", "SAC", "DDPG"])
def test_stable_baselines3_archives_convert(name):
    import stable_baselines3

    options = {"buffer_size": 1} if name in ("SAC", "DDPG") else {}
    model = getattr(stable_baselines3, name)("MlpPolicy", "Pendulum-v1", policy_kwargs={"net_arch": [4]}, **options)
    model.save("model.zip")
    np.savez("plant.npz", A=0.5 * np.eye(3), B=np.ones((3, 1)))
    convert("model.zip", "stable-baselines3 archive", plant="plant.npz", env=None)
    y = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    u = lc.load("converted.npz").controller.step(y, np.zeros((20, 0)))[0]
    np.testing.assert_allclose(u, model.predict(y, deterministic=True)[0], atol=1e-5)


def keras_model(trained=True):
    import keras

    hidden, last = keras.layers.Dense(3, "tanh", use_bias=False), keras.layers.Dense(1, use_bias=False)
    model = keras.Sequential([keras.Input((2,)), hidden, last])
    if trained:
        model.set_weights([W.T for W in ARRAYS.values()])
    return model


@pytest.mark.needs("tensorflow", "joblib")
def test_keras_files_convert():
    model = keras_model()
    model.save_weights("file.weights.h5")
    convert("file.weights.h5", "Keras weights with no architecture", model=keras_model(trained=False))
    assert_is_controller_under_any_ending("converted.keras", "a Keras model")
    model.save("whole.h5")
    assert_is_controller_under_any_ending("whole.h5", "a Keras model")
    Path("config").write_text(model.to_json())
    Path("pickle").write_bytes(pickle.dumps(model))
    for path, what in (("config", "architecture with no weights"), ("pickle", "Keras model in a pickle")):
        os.remove("converted.keras")
        convert(path, what, weights="file.weights.h5")
        assert_computes("converted.keras")
    shutil.unpack_archive("converted.keras", "folder", "zip")
    convert("folder", "unpacked")
    assert_computes("converted.zip")


@pytest.mark.needs("tensorflow")
def test_tensorflow_files_are_named():
    import tensorflow as tf

    module = tf.Module()
    module.W = tf.Variable([[1.0], [2.0]])
    module.act = tf.function(lambda x: tf.tanh(x @ module.W), input_signature=[tf.TensorSpec([1, 2])], autograph=False)
    tf.saved_model.save(module, "policy", signatures=module.act)
    for path in ("policy", "policy/saved_model.pb"):
        assert '--saved-model "policy"' in refusal(path, "SavedModel")[1]
    Path("lite").write_bytes(tf.lite.TFLiteConverter.from_saved_model("policy").convert())
    assert '--tflite "lite"' in refusal("lite", "TFLite")[1]
    Path("graph").write_bytes(module.act.get_concrete_function().graph.as_graph_def().SerializeToString())
    assert '--graphdef "graph"' in refusal("graph", "frozen TensorFlow graph")[1]
    with pytest.raises(lc.InputError, match="TensorFlow checkpoint"):
        lc.load_controller("policy/variables/variables.index")


def test_a_file_that_is_cut_short_or_unknown_is_an_input_error():
    np.savez("net.npz", **ARRAYS)
    Path("pickle").write_bytes(pickle.dumps(ARRAYS))
    samples = [
        Path(wrapped(path, kind)).read_bytes() for path in ("net.npz", "pickle") for kind in ("gzip", "zip", "w")
    ]
    rng = np.random.default_rng(0)
    for content in (*samples, json.dumps([1, 2]).encode(), rng.bytes(300), b"\x08" + rng.bytes(300)):
        for length in rng.integers(len(content), size=20):
            Path("file").write_bytes(content[:length])
            with pytest.raises(lc.InputError):
                lc.load_controller("file")
