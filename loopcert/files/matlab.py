"""MATLAB files of versions 5 to 7.3. Fields of structs get dotted names, such as `sys.A`."""

import io
import math
import os
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.files.hdf5 import Budget
from loopcert.files.text import FLOAT_BYTES, MAX_ARRAYS, MAX_DEPTH, reading, require_size
from loopcert.files.unused_entries import ACTIVATION_NAME, Unread, short_name
from loopcert.systems.matrices import Array

if TYPE_CHECKING:
    import h5py

_Field: TypeAlias = tuple[str, object]

_HEADER_BYTES = 128
"""The header of a version 5 file. Its last two bytes give the byte order."""
_TAG_BYTES = 8
"""An element's tag. Uncompressed elements are also padded to a multiple of this."""
_MAX_ELEMENTS = 500 * MAX_ARRAYS
"""The most elements walked in one file. Each array, cell and field takes several."""
_CELL_BYTES = 1000
"""What an entry of a version 7.3 cell counts against the size limit, so that their number is bounded too."""
_SHOWN = 40
"""The most characters of a class's name that a message repeats."""
_MATRIX, _COMPRESSED, _SPARSE_CLASS, _OPAQUE_CLASS = 14, 15, 5, 17
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


def read_mat(path: str | os.PathLike[str]) -> dict[str, object]:
    """The arrays and texts of a `.mat` file. An object is `Unread`, and an empty array counts as absent."""
    import h5py
    import scipy.io

    with reading(path, "a MATLAB file"):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return dict(_hdf5_fields("", file, Budget(path), 0))
        content = Path(path).read_bytes()
        objects = _survey(content, path)
        with warnings.catch_warnings():  # SciPy files every object under "None", and warns of the repeats.
            warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
            variables = scipy.io.loadmat(io.BytesIO(content))
        names = [name for name in variables if name[:2] != "__" and not _is_opaque(variables[name])]
        return {key: value for name in names for key, value in _fields(name, variables[name])} | objects


def _is_opaque(value: object) -> bool:
    return type(value).__name__ == "MatlabOpaque"


def _unread(kind: str) -> Unread:
    """The stand-in for an object of this MATLAB class."""
    if kind == "string":
        return Unread("a MATLAB string", "save it in single quotes or as cellstr(…)")
    if kind == "function_handle":
        return Unread("a MATLAB function handle", "save the function's name in single quotes")
    if kind in ("ss", "tf", "zpk"):
        return Unread(f"a MATLAB {kind} object", "save its matrices, from [A, B, C, D] = ssdata(sys)", kind)
    what = f"a MATLAB {kind[:_SHOWN]} object" if kind else "a MATLAB object"
    return Unread(what, "save its contents as plain arrays", kind)


def write_mat(path: str | os.PathLike[str], arrays: Mapping[str, object]) -> None:
    """Write named arrays as a version 5 file. A list of texts becomes a cell array."""
    import scipy.io

    buffer = io.BytesIO()
    cells = {name: np.array(value, dtype=object) for name, value in arrays.items() if isinstance(value, list | tuple)}
    scipy.io.savemat(buffer, dict(arrays) | cells, oned_as="column")
    write_atomically(path, buffer.getvalue())


def _require_depth(depth: int, source: object) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{source} is nested deeper than the limit of {MAX_DEPTH} levels.")


def _survey(content: bytes, path: object) -> dict[str, Unread]:
    """Walk the elements' tags first: SciPy's reader allocates what a file declares, and recurses without a limit.

    Returns the variables that are objects, of which SciPy keeps only the last.
    """
    objects = {}
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise InputError(f"{path} is truncated, or no MATLAB file of version 5 or later; save it with -v7.")
    expanded_bytes = 0
    count = 0
    pending = [(memoryview(content)[_HEADER_BYTES:], 0)]
    while pending:
        data, depth = pending.pop()
        _require_depth(depth, path)
        parts = []
        for kind, body in _elements(data, order):
            parts.append(body)
            count += 1
            if count > _MAX_ELEMENTS:
                raise ValueError("an element is cut short or unknown")
            if kind == _COMPRESSED:
                _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, _TAG_BYTES))
                declared = _TAG_BYTES + size
                expanded_bytes += declared
                require_size(f"{path}, expanded,", expanded_bytes)
                pending.append((memoryview(zlib.decompressobj().decompress(body, declared)), depth))
            elif kind == _MATRIX and len(body):
                pending.append((body, depth + 1))
        if depth == 0 or len(parts) <= 2:
            continue
        # The parts of an array are its flags, its dimensions, its name and its data.
        array_class = struct.unpack_from(f"{order}I", parts[0])[0] & 0xFF
        if array_class not in (_SPARSE_CLASS, _OPAQUE_CLASS):
            dimensions = np.frombuffer(parts[1], f"{order}i4", len(parts[1]) // 4)
            entries = math.prod(abs(int(length)) for length in dimensions)
            require_size(f"{path}, expanded,", FLOAT_BYTES * entries)
            if entries > len(data):
                raise ValueError("an array declares more entries than it holds")
        elif array_class == _OPAQUE_CLASS and depth == 1 and len(parts) > 3:
            # An object has no dimensions: its name comes second, and its class fourth.
            name = bytes(parts[1]).decode("latin-1")
            objects[name] = _unread(bytes(parts[3]).decode("latin-1"))
    return objects


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the body of each element in a row of them."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start = at + _TAG_BYTES
        if kind >> 16:  # A small element has its size and its type in the first half of the tag.
            size, kind = divmod(kind, 1 << 16)
            start = at + _TAG_BYTES // 2
        end = start + size
        if end > len(data) or kind not in (*_DATA_TYPES, _MATRIX, _COMPRESSED):
            raise ValueError("an element is cut short or unknown")
        yield kind, data[start:end]
        if kind != _COMPRESSED:
            end += (at - end) % _TAG_BYTES
        at = end


def _fields(name: str, value: Any) -> Iterator[_Field]:
    if sparse.issparse(value):
        if value.format == "csc":
            value.check_format(full_check=True)
        yield name, value
    elif _is_opaque(value):
        kind = value.ravel()[0]["s2" if "s2" in value.dtype.names else "_Class"]
        yield name, _unread(kind.decode("latin-1") if isinstance(kind, bytes) else str(kind))
    elif type(value).__name__ == "MatlabFunction":
        yield name, _unread("function_handle")
    elif type(value).__name__ == "MatlabObject":
        yield name, _unread(value.classname)
    elif type(value) is np.ndarray and value.size:
        if value.dtype.names:
            for k, record in enumerate(value.ravel(order="F"), 1):
                prefix = f"{name}({k})" if value.size > 1 else name
                for field in value.dtype.names:
                    yield from _fields(f"{prefix}.{field}", record[field])
        elif value.dtype.kind == "O":
            yield from _cell(name, [list(_fields("", entry)) for entry in value.ravel(order="F")])
        elif value.dtype.kind == "U":
            texts = [text.rstrip() for text in value.ravel().tolist()]
            yield name, texts[0] if len(texts) == 1 else texts
        else:
            yield name, value


def _cell(name: str, entries: list[list[_Field]]) -> Iterator[_Field]:
    """A cell of texts is a list. The entries of any other cell W are W1, W2 and so on."""
    if len(entries) > 1 and not entries[-1] and ACTIVATION_NAME.fullmatch(short_name(name)):
        entries = [*entries[:-1], [("", "linear")]]  # Version 7.3 stores a field of a struct array as such a cell.
    if all(len(entry) == 1 and isinstance(entry[0][1], str) for entry in entries):
        yield name, [entry[0][1] for entry in entries]
    else:
        for k, entry in enumerate(entries, 1):
            for key, value in entry:
                yield f"{name}{k}{key}", value


def _hdf5_fields(name: str, item: "h5py.Group | h5py.Dataset", budget: Budget, depth: int) -> Iterator[_Field]:
    """Version 7.3 stores every array with its axes reversed."""
    _require_depth(depth, budget.source)
    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if item.attrs.get("MATLAB_empty", 0):
        return
    if "MATLAB_object_decode" in item.attrs or kind == "function_handle":
        yield name, _unread(kind)
    elif "MATLAB_sparse" in item.attrs:
        data, rows, starts = (
            _complex(budget.read(budget.child(item, part))).ravel() if part in item else np.zeros(0, dtype=int)
            for part in ("data", "ir", "jc")
        )
        matrix = sparse.csc_array((data, rows, starts), shape=(int(item.attrs["MATLAB_sparse"]), len(starts) - 1))
        yield from _fields(name, matrix)
    elif hasattr(item, "keys"):
        prefix = f"{name}." if depth > 0 else name
        for key in item:
            if not key.startswith("#"):
                yield from _hdf5_fields(prefix + key, budget.child(item, key), budget, depth + 1)
    elif (values := np.asarray(budget.read(item))).dtype.kind == "O":
        budget.bytes += _CELL_BYTES * values.size
        entries = [list(_hdf5_fields("", item.file[entry], budget, depth + 1)) for entry in values.ravel()]
        yield from _cell(name, entries)
    elif kind == "char":
        lines = np.atleast_2d(values.T).astype("<u2")
        yield from _fields(name, np.array([line.tobytes().decode("utf-16-le") for line in lines]))
    elif kind:
        yield name, _complex(values).T
    else:
        raise InputError(f"{name} in {budget.source} has no MATLAB class, so the order of its axes is unknown.")


def _complex(values: Array) -> Array:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
