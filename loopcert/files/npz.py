"""The native loop file: an `.npz` without pickles."""

import io
import math
import os
import zipfile
from collections.abc import Mapping

import numpy as np

from loopcert.errors import InputError
from loopcert.files import conversions
from loopcert.files.atomic import write_atomically
from loopcert.files.sparse_parts import split_sparse
from loopcert.files.text import FLOAT_BYTES, MAX_ARRAYS, MAX_BYTES, reading, require_size
from loopcert.systems.matrices import Array

_HEADER_BYTES = 2**14
"""Enough of a member to hold its header: NumPy refuses one of over 10,000 bytes."""
_QUICK_LEVEL = 1
"""Of compression. Higher levels take longer, and find little more in floats."""


def read_npz(
    path: str | os.PathLike[str], *, limited: bool = True, limit: int = MAX_BYTES, content: bytes | None = None
) -> dict[str, Array]:
    """The arrays of an `.npz` file, or of its `content` if that was read already.

    Their sizes, as float64, are read from the headers before anything is expanded.
    """
    source = path if content is None else io.BytesIO(content)
    with reading(path, "an .npz archive", limited=limited, limit=limit), zipfile.ZipFile(source) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is an archive with no array in it; save it again.")
        if len(members) > MAX_ARRAYS:
            raise InputError(f"{path} has {len(members):,} arrays; the limit is {MAX_ARRAYS:,}.")
        total = 0
        for member in members:
            name = member.filename.removesuffix(".npy")
            shape, kind = _header(archive, member)
            if kind.hasobject:
                raise conversions.PICKLED_MEMBER.refusal(f"{name} in {path} is", conversions.quoted(path))
            total += abs(math.prod(shape)) * max(kind.itemsize, FLOAT_BYTES)
            if limited:
                require_size(f"{path}, with {name} expanded,", total, limit)
        arrays = {}
        for member in members:
            name = member.filename.removesuffix(".npy")
            if name in arrays:
                raise InputError(f"{name} appears twice in {path}; keep one.")
            with archive.open(member) as stream:
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
        return arrays


def _header(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type that a member declares."""
    with archive.open(member) as stream:
        start = io.BytesIO(stream.read(_HEADER_BYTES))
    is_first_version = np.lib.format.read_magic(start) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, kind = read(start)
    return shape, kind


def write_npz(path: str | os.PathLike[str], arrays: Mapping[str, object]) -> None:
    """Write named arrays atomically."""
    write_atomically(path, npz_bytes(arrays))


def npz_bytes(arrays: Mapping[str, object], *, compressed: bool = False) -> bytes:
    """The content of an `.npz` file. The same arrays always give the same bytes."""
    buffer = io.BytesIO()
    if not compressed:
        np.savez(buffer, allow_pickle=False, **split_sparse(arrays))
        return buffer.getvalue()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, value in split_sparse(arrays).items():
            member = io.BytesIO()
            np.save(member, value, allow_pickle=False)
            undated = zipfile.ZipInfo(f"{name}.npy")
            archive.writestr(undated, member.getbuffer(), zipfile.ZIP_DEFLATED, _QUICK_LEVEL)
    return buffer.getvalue()
