"""The native loop file: an `.npz` without pickles."""

import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.files.schema import split_sparse, to_arrays
from loopcert.systems import AnyLoop


def read_npz(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arrays of an `.npz` file."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except Exception as error:
        raise InputError(f"Cannot read {path}: {error}.") from None


def write_npz(path: str | os.PathLike[str], arrays: Mapping[str, Any], *, durable: bool = True) -> None:
    """Write named arrays atomically."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **split_sparse(arrays))
    write_atomically(path, buffer.getvalue(), durable=durable)


def save(loop: AnyLoop, path: str | os.PathLike[str]) -> None:
    """Write a loop file."""
    write_npz(path, to_arrays(loop))
