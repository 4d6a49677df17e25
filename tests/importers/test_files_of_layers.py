"""`.nnet` files and lists of layers, against their own forward pass in NumPy."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
from helpers.support import assert_converges

import loopcert as lc
from loopcert.files import fingerprint

FUNCTIONS = {"tansig": np.tanh, "relu": lambda h: np.maximum(h, 0), "logsig": lambda h: 1 / (1 + np.exp(-h))}
FUNCTIONS["purelin"] = lambda h: h
PLANT = {"A": [[1.1]], "B": [[1.0]]}
W, B = [[[1.0], [2.0]], [[-0.4, -0.1]]], [[0.1, 0.2], [0.3]]
NNET = "// small\n2,1,1,2,\n1,2,1,\n0,\n-9,\n9,\n0,0,\n2,3,\n1,\n-1,\n0,\n0,\n-0.4,0.4,\n0,\n"


def outputs(controller, y):
    return controller.step(y, np.zeros((len(y), controller.memory)))[0]


def random_layers(rng):
    widths = rng.integers(1, 5, rng.integers(2, 6))
    weights = [rng.standard_normal(shape) for shape in zip(widths[1:], widths, strict=False)]
    return weights, [rng.standard_normal(len(W)) for W in weights]


def forward(y, weights, biases, words):
    for W, b, word in zip(weights, biases, words, strict=True):
        y = FUNCTIONS[word](y @ W.T + b)
    return y


@pytest.mark.parametrize("seed", range(12))
def test_nnet_files_are_clipped_normalised_and_scaled(seed, tmp_path):
    rng = np.random.default_rng(seed)
    weights, biases = random_layers(rng)
    widths = [weights[0].shape[1], *map(len, weights)]
    n = widths[0]
    low, high = -rng.uniform(0.5, 2, n), np.where(rng.random(n) < 0.3, np.inf, rng.uniform(0.5, 2, n))
    means, ranges = rng.standard_normal(n + 1), rng.uniform(0.5, 3, n + 1)
    rows = [[len(weights), n, widths[-1], max(widths)], widths, [0], low, high, means, ranges]
    for W, b in zip(weights, biases, strict=True):
        rows += [*W, *b[:, None]]
    path = tmp_path / ["net.nnet", "net.txt"][seed % 2]
    path.write_text("// one\n// two\n" + "".join(",".join(map(str, row)) + ",\n" for row in rows))
    y = 2 * rng.standard_normal((50, n))
    words = ["relu"] * (len(weights) - 1) + ["purelin"]
    expected = forward((y.clip(low, high) - means[:-1]) / ranges[:-1], weights, biases, words) * ranges[-1] + means[-1]
    controller = lc.load_controller(path)
    np.testing.assert_allclose(outputs(controller, y), expected, atol=1e-12)
    lc.save(lc.Loop(lc.Plant(np.eye(n), np.ones((n, widths[-1]))), controller), tmp_path / "loop.npz")
    np.testing.assert_allclose(outputs(lc.load_controller(tmp_path / "loop.npz"), y), expected, atol=1e-12)


def test_a_certified_region_allows_for_the_input_limits(tmp_path):
    """u = -0.6 clip(x, -2, 2), so x⁺ = 1.1 x + u escapes from beyond ±12."""
    (path := tmp_path / "net.nnet").write_text("2,1,1,1,\n1,1,1,\n0,\n-2,\n2,\n0,3,\n2,3,\n1,\n2.5,\n-0.4,\n0,\n")
    result = lc.certify(lc.Loop(lc.Plant(**PLANT), lc.load_controller(path)))
    assert result.certified
    assert 2 < abs(result.region.boundary(2)).max() < 12
    assert_converges(result.certificate)


@pytest.mark.parametrize("name", ["net.nnet", "net.txt"])
def test_an_nnet_header_of_zeros_has_no_normalisation(name, tmp_path):
    (path := tmp_path / name).write_text(NNET.replace("1,2,1,\n0,\n-9,\n9,\n0,0,\n2,3,", "1,2,1,1\n" + "0\n" * 5))
    y = np.array([[1.0], [-20.0]])
    assert outputs(lc.load_controller(path), y) == pytest.approx(-0.4 * y)


def test_entries_of_a_chain(tmp_path):
    np.savez(tmp_path / "net.npz", W1=[[1.0]], W2=[[2.0], [3.0], [4.0]], activation="tanh")
    network = lc.load_controller(tmp_path / "net.npz", entries=[2, 0])
    assert outputs(network, np.ones((1, 1)))[0] == pytest.approx(np.tanh(1) * np.array([4, 2]))


def test_the_largest_float32_is_no_limit(tmp_path):
    (path := tmp_path / "net.nnet").write_text(NNET.replace("-9,\n9,", "-3.4028235e+38,\n3.4028235e+38,"))
    network = lc.load_controller(path)
    assert {layer.activation.name for layer in network.layers} == {"relu", "linear"}
    assert "no limits" in " ".join(network.notes)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (NNET.replace("\n", "\r\n"), "utf-16"),
        (NNET.replace("small", "30°").replace("\n", "\n\n"), "cp1252"),
        (NNET.replace(",\n", "\n").replace(",", ", ").replace("// ", ""), "utf-8-sig"),
    ],
)
def test_nnet_files_as_editors_save_them(text, encoding, tmp_path):
    (path := tmp_path / "net.nnet").write_bytes(text.encode(encoding))
    assert outputs(lc.load_controller(path), np.array([[1.0], [-20.0]])).ravel() == pytest.approx([-0.6, 5.4])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1,2,1,\n0,", "1,2,1,\n1,", "Line 4 .* symmetric"),
        ("1,2,1,", "2,2,1,", "Line 3 .* widths"),
        ("1,2,1,", "1,2,1,3,", "Line 3 .* has 4 widths; expected 3"),
        ("2,1,1,2,", "999999999999,1,1,2,", "Line 3 .* has 3 values"),
        ("1,2,1,", "1,999999999999,1,", "Line 13 .* has 2 values; expected 1"),
        ("-9,\n9,", "0,\n0,", "Line 6 .* not above"),
        ("2,3,", "2,0,", "range of zero"),
        ("2,3,", "2,", "Line 8 .* one for all outputs"),
        ("-0.4,0.4,", "-0,4,0,4,", "Line 13 .* has 4 values"),
        ("-0.4,0.4,", "-0.4,nan,", "Line 13 .* 'nan'"),
        ("0.4,\n0,\n", "0.4,\n", "ends before a bias of layer 2"),
        ("0.4,\n0,\n", "0.4,\n0,\n1,\n", "Line 15 .* after the last"),
    ],
)
def test_bad_nnet_files_name_the_line(old, new, message, tmp_path):
    (path := tmp_path / "net.nnet").write_text(NNET.replace(old, new))
    with pytest.raises(lc.InputError, match=message):
        lc.load_controller(path)


def test_options_that_do_not_apply_are_refused(tmp_path):
    (tmp_path / "net.nnet").write_text(NNET)
    np.savez(tmp_path / "net.npz", W1=[[1.0]])
    for name in ("net.nnet", "net.npz"):
        with pytest.raises(lc.InputError, match="ONNX or Keras model; .* is neither"):
            lc.load_controller(tmp_path / name, output=0)
    with pytest.raises(lc.InputError, match="no array to be read as W1"):
        lc.load_controller(tmp_path / "net.nnet", names={"W1": "K"})


def cell(entries):
    array = np.empty(len(entries), dtype=object)
    for k, entry in enumerate(entries):
        array[k] = entry
    return array


def struct_array(layers):
    return np.array([tuple(layer.values()) for layer in layers], dtype=[(key, object) for key in layers[0]])


def write_struct_array_v73(path, layers):
    """Each field is an array of references, with no class of its own."""
    with h5py.File(path, "w") as file:
        file.create_group("layers").attrs["MATLAB_class"] = b"struct"
        for key in layers[0]:
            references = []
            for k, value in enumerate(layer[key] for layer in layers):
                is_text = isinstance(value, str)
                data = np.array([[ord(c)] for c in value], "u2") if is_text else np.atleast_2d(value).T
                entry = file.create_dataset(f"#refs#/{key}{k}", data=data)
                entry.attrs.update(MATLAB_class=b"char" if is_text else b"double", MATLAB_empty=int(not data.size))
                references.append([entry.ref])
            file.create_dataset(f"layers/{key}", data=references, dtype=h5py.ref_dtype)


def write(path, content):
    if path.suffix == ".json":
        path.write_text(json.dumps(content, default=np.ndarray.tolist))
    else:
        scipy.io.savemat(path, content)
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(10))
def test_every_layout_of_layers_gives_the_same_network(seed, tmp_path):
    rng = np.random.default_rng(seed)
    weights, biases = random_layers(rng)
    words = [str(word) for word in rng.choice(list(FUNCTIONS), len(weights))]
    ours = [{"W": W, "b": b, "activation": word} for W, b, word in zip(weights, biases, words, strict=True)]
    if seed % 2 and len(words) > 1:
        words[-1], ours[-1]["activation"] = "purelin", []
    theirs = [{"Weights": W, "Bias": b, "transferFcn": word} for W, b, word in zip(weights, biases, words, strict=True)]
    layouts = [
        ("mat", {"layers": struct_array(ours)}),
        ("mat", {"net": {"layers": struct_array(theirs)}}),
        ("mat", {"layers": cell(theirs)}),
        ("mat", {"weights": cell(weights), "biases": cell(biases), "act": cell(words)}),
        ("json", {"W": weights, "b": biases, "activation": words}),
        ("json", {"policy": {"weights": weights, "biases": biases, "activations": words}}),
        ("json", {"layers": theirs}),
        ("json", {f"layer{k}": layer for k, layer in enumerate(theirs, 1)}),
    ]
    paths = [write(tmp_path / f"{k}.{ending}", content) for k, (ending, content) in enumerate(layouts)]
    write_struct_array_v73(tmp_path / "v73.mat", ours)
    y = rng.standard_normal((20, weights[0].shape[1]))
    for path in (*paths, tmp_path / "v73.mat"):
        network = lc.load_controller(path)
        np.testing.assert_allclose(
            outputs(network, y), forward(y, weights, biases, words), atol=1e-12, err_msg=path.name
        )
        assert "as W1" in " ".join(network.notes)


def layers(first=(), second=()):
    return {"layers": [{"W": W[0], "b": B[0]} | dict(first), {"W": W[1], "b": B[1]} | dict(second)]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (layers({"scale": 2}), r"layers\(1\).scale is not understood.*--name scale="),
        (layers({"type": "conv"}), "type is not understood"),
        (layers({"bias": B[0]}), "Both .* this layer's b"),
        (layers(second={"act": "tanh"}), "names no activation"),
        (layers({"act": 2}), "name of one activation"),
        (layers({"act": "softmax"}), "Unknown activation 'softmax'"),
        (layers({"act": "relu"}) | {"activation": "tanh"}, "Both .* could be activation"),
        (layers() | {"b1": [1, 1]}, "Both .* could be b1"),
        (layers() | {"critic": layers()["layers"]}, "Both layers and critic hold layers"),
        ({"layers": [{"W": W[0]}, {"activation": "relu"}, {"W": W[1]}]}, "Layer 2 of layers has no weights"),
        ({"layer0": {"W": W[0]}, "layer1": {"W": W[1]}}, "from 1 on"),
        ({"W": W, "b": B[:1]}, "each of the 2 layers"),
        ({"W": W, "b": B[0]}, "each of the 2 layers"),
        ({"W": [*W, None]}, "each of the 3 layers"),
        ({"W": W, "b": B, "bias": B}, "Both .* could be b1"),
        ({"W": [np.transpose(matrix) for matrix in W]}, "2 inputs|takes|shape|columns"),
        ({"weights": W, "biases": B}, "no architecture"),
        ({"W": [[[1.0]]] * 1001}, "limit is 1,000"),
    ],
)
def test_layers_that_are_not_understood_in_full_are_refused(content, message, tmp_path):
    path = write(tmp_path / "loop.json", PLANT | content)
    with pytest.raises(lc.InputError, match=message):
        lc.load(path)


@pytest.mark.filterwarnings("ignore")
def test_name_mappings_and_our_own_names_come_before_lists(tmp_path):
    def read(content, **names):
        return fingerprint(lc.load(write(tmp_path / "loop.json", PLANT | content), names=names))

    plain = {"W1": W[0], "W2": W[1], "b1": B[0], "b2": B[1]}
    assert read(layers({"scale": 2, "name": "fc1", "type": "Dense"}), scale="") == read(plain)
    assert read(layers() | {"critic": layers()["layers"]}, critic="") == read(plain)
    assert read(layers() | {"f": "relu"}, activation="f") == read(plain | {"activation": "relu"})
    assert read({"W": W, "b": [None, 0.3]}) == read(plain, b1="")
    assert read({"W": W, "b": B, "R": [np.eye(2), None]}) == read(plain | {"R1": np.eye(2)})
    assert read(plain | {"W": [[[5.0]]], "history": [{"W": 1, "dt": 2}]}) == read(plain)
    path = write(tmp_path / "loop.mat", PLANT | {"layers": struct_array([{"W": 2.0, "k": 1}, {"W": 3.0, "k": 1}])})
    assert lc.load(path, names={"W1": "layers(2).W"}).controller.layers[0].W.item() == 3
    assert lc.load_plant(path).A.item() == 1.1
