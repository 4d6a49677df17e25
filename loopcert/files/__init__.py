"""Readers and writers of users' formats."""

import os

from loopcert.files.npz import read_npz
from loopcert.files.schema import fingerprint, from_arrays, to_arrays
from loopcert.systems import AnyLoop

__all__ = ["fingerprint", "from_arrays", "load", "to_arrays"]


def load(path: str | os.PathLike[str]) -> AnyLoop:
    """Read a loop file."""
    return from_arrays(read_npz(path))
