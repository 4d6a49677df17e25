"""The native loop file: an `.npz` without pickles."""

import io
import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.files.schema import split_sparse
from loopcert.files.text import MAX_ARRAYS, reading, require_size


def read_npz(path: str | os.PathLike[str], *, limited: bool = True) -> dict[str, Any]:
    """The arrays of an `.npz` file. Their sizes, as float64, are read from the headers before anything is expanded."""
    with reading(path, "an .npz archive", limited=limited), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not 0 < len(members) <= MAX_ARRAYS:
            raise InputError(f"{path} has {len(members):,} arrays; expected from 1 to {MAX_ARRAYS:,}.")
        total, arrays = 0, {}
        for member in members:
            with archive.open(member) as stream:
                start = io.BytesIO(stream.read(2**14))
            is_old = np.lib.format.read_magic(start) == (1, 0)
            shape, _, kind = (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(
                start
            )
            if kind.hasobject:
                raise InputError(
                    f"{member.filename[:-4]} in {path} is a pickle, which is never loaded; expected numbers."
                )
            total += abs(math.prod(shape)) * max(kind.itemsize, 8)
            require_size(f"{path}, with {member.filename[:-4]} expanded,", total * limited)
        for member in members:
            if (name := member.filename[:-4]) in arrays:
                raise InputError(f"{name} appears twice in {path}; keep one.")
            with archive.open(member) as stream:
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
        return arrays


def write_npz(path: str | os.PathLike[str], arrays: Mapping[str, Any], *, durable: bool = True) -> None:
    """Write named arrays atomically. The same arrays always give the same bytes."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **split_sparse(arrays))
    write_atomically(path, buffer.getvalue(), durable=durable)
