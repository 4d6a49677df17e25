"""What a file is, by its content. Its ending counts only where the content says nothing. No pickle is loaded."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from itertools import islice
from pathlib import Path
from typing import IO

from loopcert.errors import InputError
from loopcert.files import conversions, pickles
from loopcert.files.conversions import Conversion, quoted
from loopcert.files.nnet_lines import starts_as_nnet
from loopcert.files.text import encoding_of, reading


class Format(Enum):
    """What we read, with the endings that say so."""

    NPZ = (".npz",)
    MATLAB = (".mat",)
    JSON = (".json",)
    TOML = (".toml",)
    ONNX = (".onnx",)
    KERAS = (".keras", ".h5", ".hdf5")
    NNET = (".nnet",)
    CSV_FOLDER = ()


@dataclass(frozen=True)
class _Foreign:
    """A file that we will not read. `opener` is the Python that opens it, with `{}` for the path."""

    conversion: Conversion
    part: str = ""
    opener: str = "{}"
    imports: str = ""
    wrapping: str = ""


_HEAD_BYTES = 2**18
"""What is looked at of a file or a member."""
_UNPACKED_BYTES = 2**24
"""The most that is unpacked of a wrapped file. A zip archive in it is known only from its end."""
_MOST_MEMBERS = 8
"""The most members of an archive that are searched for a pickle."""
_MOST_FIELDS = 16
"""The most fields of a protobuf message that are walked. ONNX has the graph among the first seven."""
_HDF5_MARK, _TAR_MARK_AT, _ONNX_GRAPH = b"\x89HDF", 257, 7
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[IO[bytes]], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", lambda stream: gzip.GzipFile(fileobj=stream)),
    "bz2": (rb"BZh\d1AY", bz2.BZ2File),
    "lzma": (rb"\xfd7zXZ|\x5d\0\0", lzma.LZMAFile),
}
_FROM_STREAMS = (
    *(conversions.TORCH_MODULE, conversions.STATE_DICT, conversions.TORCHSCRIPT, conversions.SKLEARN),
    *(conversions.PICKLED_MODULE, conversions.PICKLED_STATE_DICT, conversions.PICKLED_KERAS),
    *(conversions.JOBLIB, conversions.PICKLE, conversions.PICKLED_NPY),
)
"""The pickles, whose loaders take an open file as well as a path."""
_IN_SHELL = (conversions.TFLITE, conversions.SAVED_MODEL, conversions.GRAPH_DEF)
_KERAS_CONFIG = re.compile(r'\{\s*("module":\s*"[\w.]+",\s*)?"class_name":\s*"(Sequential|Functional|Model)"')
_EXPECTED = (
    "expected .npz, .mat, .json or a folder of CSV files; for a controller also ONNX, Keras or .nnet, "
    "and for a plant its equations in .toml"
)


def recognise(path: str | os.PathLike[str]) -> Format:
    """The format of a file or folder. One that we will not read is refused, with the lines that convert it."""
    suffix = Path(path).suffix.lower()
    by_ending = next((kind for kind in Format if suffix in kind.value), None)
    found: Format | _Foreign | None
    if os.path.isdir(path):
        found = _folder(Path(path))
    else:
        with reading(path, "a file that we read", limited=False), open(path, "rb") as stream:
            head = stream.read(_HEAD_BYTES)
            found = _bare(stream, head, by_ending) or _wrapped(stream, head) or _text(path, head, by_ending)
        found = found or by_ending
    if found is None and re.fullmatch(r"\.index|\.data-\d+-of-\d+", suffix):
        raise conversions.TF_CHECKPOINT.refusal(f"{path} is", quoted(Path(path).with_suffix("")))
    if found is None and suffix in (".csv", ".tsv"):
        raise InputError(f"{path} is one table; give the folder that has a CSV file for each array, such as A.csv.")
    if found is None:
        raise InputError(f"{path} has an unknown format; {_EXPECTED}.")
    if isinstance(found, Format):
        return found
    is_graph_of_folder = found.conversion is conversions.SAVED_MODEL and not os.path.isdir(path)
    target = Path(path).parent if is_graph_of_folder else path
    file = f'"{target}"' if found.conversion in _IN_SHELL else found.opener.replace("{}", quoted(target), 1)
    raise found.conversion.refusal(f"{path} is{found.wrapping}", file, found.part, found.imports)


def _folder(path: Path) -> Format | _Foreign:
    try:
        names = set(os.listdir(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if any(name.lower().endswith((".csv", ".tsv")) for name in names):
        return Format.CSV_FOLDER
    if names & {"saved_model.pb", "saved_model.pbtxt"}:
        return _Foreign(conversions.SAVED_MODEL)
    if {"data", "policy.pth"} <= names or {"config.json", "model.weights.h5"} <= names:
        return _Foreign(conversions.UNPACKED)
    return Format.CSV_FOLDER


def _bare(stream: IO[bytes], head: bytes, by_ending: Format | None = None) -> Format | _Foreign | None:
    """The binary formats, other than wrappings of a file."""
    if head.startswith(b"MATLAB"):
        return Format.MATLAB
    if head.startswith(_HDF5_MARK):
        return _hdf5(stream, by_ending)
    if head.startswith(b"\x93NUMPY"):
        has_objects = b"'|O'" in head.partition(b"\n")[0]
        return _Foreign(conversions.PICKLED_NPY if has_objects else conversions.NPY)
    if head[4:8] == b"TFL3":
        return _Foreign(conversions.TFLITE)
    if re.match(rb'....\0{4}\{\s*"', head, re.DOTALL):  # The length of its header may look like any other mark.
        return _Foreign(conversions.SAFETENSORS)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip(stream)
    if head.startswith(b"\xd0\xcf\x11\xe0"):  # The container of Excel's older format.
        return _Foreign(conversions.WORKBOOK)
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        return _Foreign(conversions.OCTAVE)
    if pickles.is_pickle(head):
        return _Foreign(*pickles.conversion_of(head))
    return _protobuf(stream, head)


def _hdf5(stream: IO[bytes], by_ending: Format | None) -> Format | _Foreign:
    import h5py

    with h5py.File(stream, "r") as file:
        if "model_config" in file.attrs:
            return Format.KERAS
        names = list(islice(file, _MOST_MEMBERS))
        if "layer_names" in file.attrs or {"vars", "model_weights", "_layer_checkpoint_dependencies"} & set(names):
            return _Foreign(conversions.KERAS_WEIGHTS)
        own = [name for name in names if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        if any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in own):
            return _Foreign(conversions.OCTAVE)
        if by_ending is Format.MATLAB or any("MATLAB_class" in file[name].attrs for name in own):
            return Format.MATLAB
    return _Foreign(conversions.HDF5)


def _zip(stream: IO[bytes]) -> Format | _Foreign | None:
    """`None` for an archive of other files."""
    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        inner = {name.partition("/")[2]: name for name in names}  # PyTorch puts all in one folder.

        def head(name: str) -> bytes:
            with archive.open(name) as member:
                return member.read(_HEAD_BYTES)

        if "config.json" in names and any(name.startswith("model.weights.") for name in names):
            return Format.KERAS
        if not names or any(name.endswith(".npy") for name in names):
            return Format.NPZ
        if "data" in names and {"policy.pth", "_stable_baselines3_version"} & set(names):
            return _Foreign(conversions.SB3, pickles.sb3_import(head("data")))
        if "archive_format" in inner or "serialized_exported_program.json" in names:
            return _Foreign(conversions.TORCH_PROGRAM)
        if "constants.pkl" in inner:
            return _Foreign(conversions.TORCHSCRIPT)
        if "data.pkl" in inner and "version" in inner:
            return _Foreign(*pickles.conversion_of(head(inner["data.pkl"]), by_torch=True))
        is_open_document = "mimetype" in names and b"spreadsheet" in head("mimetype")
        if is_open_document or {"xl/workbook.xml", "xl/workbook.bin"} & set(names):
            return _Foreign(conversions.WORKBOOK)
    return None


def _protobuf(stream: IO[bytes], head: bytes) -> Format | _Foreign | None:
    """ONNX and a SavedModel both start with a version. A frozen graph starts with a node's name and operation."""
    if re.match(rb"\n[\x80-\xff]{0,4}.\n.[\w./-]+\x12.(Placeholder|Const)", head, re.DOTALL):
        return _Foreign(conversions.GRAPH_DEF)
    if not head.startswith(b"\x08"):
        return None
    stream.seek(0)
    fields = []
    for _ in range(_MOST_FIELDS):
        field, wire_type = divmod(_varint(stream), 8)
        if not field or wire_type not in (0, 2):
            break
        value = _varint(stream)
        if wire_type == 2:
            fields.append(field)
            stream.seek(value, os.SEEK_CUR)
    if _ONNX_GRAPH in fields:
        return Format.ONNX
    return _Foreign(conversions.SAVED_MODEL) if set(fields) == {2} and b"Placeholder" in head else None


def _varint(stream: IO[bytes]) -> int:
    """A protobuf integer of up to 35 bits, or 0 at the end."""
    value = 0
    for shift in range(0, 35, 7):
        byte = int.from_bytes(stream.read(1))
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return value


def _wrapped(stream: IO[bytes], head: bytes) -> _Foreign | None:
    """A compressed file or an archive. A pickle in it is named, since unpacking would only lead to its refusal."""
    stream.seek(0)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(stream) as archive:
            for name in archive.namelist()[:_MOST_MEMBERS]:
                with archive.open(name) as member:
                    if found := _pickle_in(member.read(_UNPACKED_BYTES)):
                        return _inside(found, "zipfile", f"zipfile.ZipFile({{}}).open({name!r})", "a zip archive")
        return _Foreign(conversions.ARCHIVE, "zip")
    if _is_tar(head):
        return _tar(stream.read(_UNPACKED_BYTES))
    for module, (mark, unpack) in _COMPRESSIONS.items():
        if re.match(mark, head):
            content = unpack(stream).read(_UNPACKED_BYTES)
            if _is_tar(content):
                return _tar(content)
            opener = f"{module}.open({{}})"
            if found := _pickle_in(content):
                return _inside(found, module, opener, "a compressed file")
            return _Foreign(conversions.COMPRESSED, opener=opener, imports=f"import {module}; ")
    if re.match(rb"\x78[\x01\x5e\x9c\xda]", head):  # zlib, which joblib uses by default and unpacks by itself.
        return _pickle_in(zlib.decompressobj().decompress(head, _HEAD_BYTES))
    return None


def _is_tar(head: bytes) -> bool:
    return head[_TAR_MARK_AT:].startswith((b"ustar\0", b"ustar  \0"))


def _tar(content: bytes) -> _Foreign:
    try:
        with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
            for entry in islice(archive, _MOST_MEMBERS):
                member = archive.extractfile(entry) if entry.isfile() else None
                if member is not None and (found := _pickle_in(member.read(_UNPACKED_BYTES))):
                    return _inside(found, "tarfile", f"tarfile.open({{}}).extractfile({entry.name!r})", "a tar archive")
    except tarfile.ReadError:  # It goes on past what was unpacked.
        pass
    return _Foreign(conversions.ARCHIVE, "tar")


def _pickle_in(content: bytes) -> _Foreign | None:
    if content.startswith(_HDF5_MARK):
        return None
    try:
        found = _bare(io.BytesIO(content), content[:_HEAD_BYTES])
    except zipfile.BadZipFile:  # It goes on past what was unpacked.
        return None
    return found if isinstance(found, _Foreign) and found.conversion in _FROM_STREAMS else None


def _inside(found: _Foreign, module: str, opener: str, wrapping: str) -> _Foreign:
    return replace(found, opener=opener, imports=f"import {module}; ", wrapping=f" {wrapping} that holds")


def _text(path: str | os.PathLike[str], head: bytes, by_ending: Format | None) -> Format | _Foreign | None:
    text = head.decode(encoding_of(head), "replace").strip()
    if not text and len(head) < _HEAD_BYTES:
        raise InputError(f"{path} is empty; save or copy it again.")
    if text.startswith(conversions.LFS_MARK):
        return _Foreign(conversions.LFS_POINTER)
    if text[:20].lower().startswith(("<!doctype html", "<html")):
        raise InputError(f"{path} is a web page; download the raw file that it shows.")
    if text.startswith("{"):
        return _Foreign(conversions.KERAS_CONFIG) if _KERAS_CONFIG.match(text) else Format.JSON
    if by_ending in (Format.TOML, Format.NNET):
        return by_ending
    if re.search(r"^states *= *\[", text, re.MULTILINE):
        return Format.TOML
    return Format.NNET if starts_as_nnet(text) else None
