import io
import json
import struct
import subprocess
import sys
import zipfile
import zlib
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
from helpers.support import pendulum, random_grnn, ring
from scipy import sparse

import loopcert as lc
from loopcert.files import fingerprint, to_arrays
from loopcert.files.csvfolder import read_folder

LOOPS = {
    "grnn": random_grnn(0),
    "sparse": ring(3),
    "one of each": random_grnn(0, nodes=1, sizes=(1, 1, 1)),
    "one neuron a node": random_grnn(0, nodes=2, sizes=(2, 1, 1)),
    "mlp": pendulum("leaky_relu(0.1)", biased=True, limit=[[-np.inf], [0.5]]),
    "lure": lc.LureLoop([[0.5]], [[1, 2]], [[1], [3]], [[0, 0], [1, 0]], "slope_restricted(0, 2, odd)"),
}


def as_matlab_keeps(value):
    """MATLAB drops trailing axes of length one, down to two."""
    if sparse.issparse(value) or isinstance(value, str):
        return value
    value = np.atleast_2d(np.asarray(value, dtype=float))
    return value[..., 0] if value.ndim == 3 and value.shape[2] == 1 else value


def write_v73(group, arrays):
    for name, value in arrays.items():
        if isinstance(value, dict):
            write_v73(group.create_group(name), value)
        elif sparse.issparse(value):
            value, item = value.tocsc(), group.create_group(name)
            item.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            item.attrs["MATLAB_sparse"] = value.shape[0]
        elif isinstance(value, str):
            group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")).attrs["MATLAB_class"] = b"char"
        else:
            group.create_dataset(name, data=value.T).attrs["MATLAB_class"] = b"double"


@pytest.mark.parametrize("ending", ["npz", "json", "mat"])
@pytest.mark.parametrize("name", LOOPS)
def test_what_is_saved_loads_bit_for_bit(name, ending, tmp_path):
    lc.save(LOOPS[name], tmp_path / f"loop.{ending}")
    assert fingerprint(lc.load(tmp_path / f"loop.{ending}")) == fingerprint(LOOPS[name])


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize("name", LOOPS)
def test_matlab_structs_with_dropped_axes_and_own_names(name, version, tmp_path):
    fields = {key: as_matlab_keeps(value) for key, value in to_arrays(LOOPS[name]).items() if key != "node_names"}
    content = {"model": {"plant": {"AG": fields.pop("A"), "BG": fields.pop("B")}, **fields}, "notes": np.ones((1, 1))}
    if version == "5":
        scipy.io.savemat(tmp_path / "loop.mat", content, do_compression=True)
    else:
        with h5py.File(tmp_path / "loop.mat", "w", userblock_size=512) as file:
            write_v73(file, content)
    with pytest.warns(UserWarning, match="notes"):
        assert fingerprint(lc.load(tmp_path / "loop.mat", names={"A": "AG", "B": "plant.BG"})) == fingerprint(
            LOOPS[name]
        )
    with pytest.raises(lc.InputError, match=r"A is missing.*plant\.AG" if name != "lure" else "missing"):
        lc.load(tmp_path / "loop.mat")


def test_a_matlab_cell_of_layers(tmp_path):
    loop, cell = pendulum(), np.empty(3, dtype=object)
    for k, layer in enumerate(loop.controller.layers):
        cell[k] = layer.W
    scipy.io.savemat(tmp_path / "loop.mat", {"A": loop.plant.A, "B": loop.plant.B, "W": cell})
    assert fingerprint(lc.load(tmp_path / "loop.mat")) == fingerprint(loop)


STYLES = {
    "plain": lambda text: text.encode(),
    "mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "european": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "titled": lambda text: ("Gewichte für Lauf 3\n\nfirst,second\n" + text.replace("\n", "\n\n")).encode("cp1252"),
    "spaces": lambda text: text.replace(",", "  ").upper().encode(),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("loop", [pendulum(biased=True), random_grnn(0)])
def test_csv_folders_as_people_save_them(loop, style, tmp_path):
    for name, value in to_arrays(loop).items():
        if isinstance(value, np.ndarray):
            rows = value.reshape(-1, value.shape[-1] if value.ndim > 1 else 1)
            text = "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())
            (tmp_path / f"{name.swapcase()}.CSV").write_bytes(STYLES[style](text))
    assert fingerprint(lc.load(tmp_path)) == fingerprint(loop)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0\n0,1\n", [[1, 0], [0, 1]]),
        ("0\n0,53\n", [[0], [0.53]]),
        (",0,1\n0,0.5,2.0\n1,3.0,4.0\n", [[0.5, 2], [3, 4]]),
        ("state,u\nangle,0.5\nrate,\u22122\n", [[0.5], [-2]]),
        ('"0,5","1,25"\n', [[0.5, 1.25]]),
        ("1,234;2,500\n", "decimals or thousands"),
        ("1.0,2.0\n3.0\n4.0,5.0\n", "1 values on line 2"),
        ("1.0,oops\n3.0,4.0\n", "'oops' on line 1"),
        ("1.0,,2.0\n3.0,4.0,5.0\n", "'' on line 1"),
        ("#DIV/0!,2.0\n3.0,4.0\n", "'#DIV/0!' on line 1"),
        ("1;2\n#NV;4\n", "'#NV' on line 2"),
        ("n/a\n0.5\n", "'n/a' on line 1"),
        ("# gains, final!\n0.5\n", [[0.5]]),
        ("1+2i,3\n4,5\n", "real number"),
    ],
)
def test_csv_tables_are_read_or_refused_by_cause(text, expected, tmp_path):
    (tmp_path / "A.csv").write_text(text, encoding="utf-8")
    if isinstance(expected, str):
        with pytest.raises(lc.InputError, match=expected):
            read_folder(tmp_path)
    else:
        assert read_folder(tmp_path)["A"].tolist() == expected


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"W1": np.ones((2, 4))}, "W2 must be a matrix|W1 has"),
        ({"B": np.ones((1, 2))}, r"B must be a matrix of shape \(2, any\)"),
        ({"W2": None}, "W2 is missing"),
        ({"A": np.full((2, 2), np.nan)}, "A has NaN"),
        ({"W3": np.ones((1, 3)) * 1j}, "W3 has complex"),
        ({"format_version": 99}, "upgrade"),
        ({"W1": np.array([{}], dtype=object)}, "W1 .* pickle"),
        ({"b7": np.ones(2)}, "b7 has no place"),
        ({"a": np.eye(2)}, "Both A and a"),
        ({"Ts": 0}, "continuous"),
        ({"D": np.ones((2, 1))}, "feedthrough"),
    ],
)
def test_bad_loop_files_name_the_array(edit, message, tmp_path):
    np.savez(tmp_path / "loop.npz", **{k: v for k, v in (to_arrays(pendulum()) | edit).items() if v is not None})
    with pytest.raises(lc.InputError, match=message):
        lc.load(tmp_path / "loop.npz")


def test_a_timebase_is_never_guessed(tmp_path):
    (path := tmp_path / "plant.json").write_text(json.dumps({"A": -2, "B": 1}))
    assert lc.load_plant(path).A.item() == -2
    assert lc.load_plant(path, dt=0.5).A.item() == pytest.approx(np.exp(-1))
    path.write_text(json.dumps({"A": -2, "B": 1, "dt": 0.1}))
    with pytest.raises(lc.InputError, match="already discrete"):
        lc.load_plant(path, dt=0.5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ending", ["npz", "json", "mat"])
def test_damaged_files_give_a_loop_or_an_input_error(ending, tmp_path):
    loop = ring(2)
    lc.save(replace(loop, plant=replace(loop.plant, state_names=list("abcd"))), path := tmp_path / f"loop.{ending}")
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for length in (0, 10, len(content) // 2, len(content) - 9):
        path.write_bytes(content[:length])
        with pytest.raises(lc.InputError):
            lc.load(path)
    refused = 0
    for _ in range(300):
        damaged = bytearray(content)
        damaged[rng.integers(len(content))] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            lc.load(path).lure()
        except lc.InputError:
            refused += 1
    assert refused > 30


def npz_bomb(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (50_000, 50_000)})
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy", header.getvalue() + bytes(10**7))


def mat_bomb(path):
    scipy.io.savemat(path, {})
    body = zlib.compress(struct.pack("<II", 14, 4 * 10**9) + bytes(10**7))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(body)) + body)


def hdf5_bomb(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", compression="gzip").attrs["MATLAB_class"] = b"double"


def sparse_bomb(path):
    parts = {"row": [0], "col": [0], "data": [1.0], "shape": [10**6, 10**6]}
    np.savez(path, A=np.eye(2), B=np.eye(2), **{f"W1_{name}": part for name, part in parts.items()})


def deep_struct(path):
    value = np.ones(1)
    for _ in range(60):
        value = {"inner": value}
    scipy.io.savemat(path, value)


def looped_struct(path):
    with h5py.File(path, "w") as file:
        group = file.create_group("a")
        group["a"] = group


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npz", npz_bomb, "limit is 1 GiB"),
        ("a.mat", mat_bomb, "limit is 1 GiB"),
        ("a.mat", hdf5_bomb, "limit is 1 GiB"),
        ("a.npz", sparse_bomb, "must be dense"),
        ("a.mat", deep_struct, "nested deeper"),
        ("a.mat", looped_struct, "nested deeper"),
        ("a.json", lambda path: path.write_text("[" * 10**5 + "]" * 10**5), "nested deeper"),
    ],
)
@pytest.mark.slow
def test_files_past_the_limits_are_refused_under_a_memory_cap(name, write, message, tmp_path):
    write(tmp_path / name)
    capped = 'ulimit -v 1500000; OPENBLAS_NUM_THREADS=1 exec "$0" -m loopcert certify "$1"'
    done = subprocess.run(["sh", "-c", capped, sys.executable, tmp_path / name], capture_output=True, text=True)
    assert done.returncode == 2
    assert message in done.stderr
