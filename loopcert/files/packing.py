"""A tree of named values as a small JSON index and one block of numbers, which is exact and compresses well.

It knows no field by name. docs/formats.md describes the layout.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files.jsonfile import parse_json, without_infinities
from loopcert.files.sparse_parts import join_sparse, split_sparse
from loopcert.files.text import FLOAT_BYTES, MAX_BYTES, require_size
from loopcert.systems.matrices import Array, Matrix

NUMBERS = "numbers"
PACKED_CERTIFICATE = "loopcert_certificate"
"""The name of the index in a certificate's file."""
_MARK = "@"
"""The key of an object that stands for an array. No field has this name."""
_WORD = "<u8"
_TYPES = {"float": "<f8", "int": "<i8"}
_KINDS = {"f": "float", "i": "int", "u": "int"}


def pack(tree: Mapping[str, object], name: str) -> dict[str, Array]:
    """Two arrays for an `.npz` file: the bytes of the index, under this `name`, and the numbers."""
    words = [np.empty(0, _WORD)]
    index = json.dumps(_describe(tree, words), separators=(",", ":"), allow_nan=False).encode()
    # All first bytes, then all second bytes, and so on: signs, exponents and indices then lie in runs.
    planes = np.concatenate(words).view(np.uint8).reshape(-1, FLOAT_BYTES).T
    return {name: np.frombuffer(index, np.uint8), NUMBERS: planes.ravel().view(_WORD)}


def unpack(members: Mapping[str, Array], name: str, source: str, limit: int = MAX_BYTES) -> Any:
    """The inverse of `pack`. A damaged index raises whatever it meets: call this within `reading`."""
    index, numbers = parse_json(members[name].tobytes().decode(), source), members[NUMBERS]
    if numbers.dtype != _WORD or numbers.ndim != 1:
        raise ValueError("its numbers are not one row of 64-bit words")
    reader = _Reader(numbers.view(np.uint8).reshape(FLOAT_BYTES, -1).T.ravel().view(_WORD), limit)
    tree = reader.value(index)
    if reader.left.size:
        raise ValueError("it has more numbers than its index lists")
    return tree


def _describe(value: object, words: list[Array]) -> object:
    """A value's entry in the index. Its numbers are added to `words`."""
    if isinstance(value, Mapping):
        return {name: _describe(entry, words) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(entry, words) for entry in value]
    if sparse.issparse(value):
        return _describe_sparse(value, words)
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in _KINDS:
        return _describe_array(value, words)
    return without_infinities(value)


def _describe_array(array: Array, words: list[Array]) -> object:
    kind = _KINDS[array.dtype.kind]
    bits = np.ascontiguousarray(array, dtype=_TYPES[kind]).view(_WORD)
    entry = {_MARK: kind, "shape": array.shape}
    if bits.ndim == 2 and np.array_equal(bits, bits.T):
        words.append(bits[np.tri(len(bits), dtype=bool)])
        return entry | {"symmetric": True}
    words.append(bits.ravel())
    return entry


def _describe_sparse(matrix: Matrix, words: list[Array]) -> object:
    is_symmetric = matrix.shape[0] == matrix.shape[1] and (matrix != matrix.T).nnz == 0
    parts = split_sparse({"M": sparse.tril(matrix) if is_symmetric else matrix})
    return {_MARK: "sparse", "symmetric": is_symmetric, "parts": _describe(parts, words)}


class _Reader:
    """Hands out the words in the order of the index."""

    def __init__(self, words: Array, limit: int) -> None:
        self.left, self.limit = words, limit
        self.entries = 0

    def value(self, entry: object) -> object:
        if isinstance(entry, list):
            return [self.value(item) for item in entry]
        if not isinstance(entry, dict):
            return entry
        if _MARK not in entry:
            return {name: self.value(item) for name, item in entry.items()}
        is_symmetric = entry.get("symmetric", False)
        content = "parts" if entry[_MARK] == "sparse" else "shape"
        if entry.keys() - {"symmetric"} != {_MARK, content} or type(is_symmetric) is not bool:
            raise ValueError(f"an array in its index must have {content}, and may be symmetric")
        if content == "parts":
            return self._sparse(entry[content], is_symmetric)
        return self._array(entry[content], is_symmetric).view(_TYPES[entry[_MARK]])

    def _array(self, shape: list[int], is_symmetric: bool) -> Array:
        if not all(type(length) is int and length >= 0 for length in shape):
            raise ValueError("a shape in its index is not of whole numbers")
        self.entries += math.prod(shape)
        require_size("A packed file, once expanded,", FLOAT_BYTES * self.entries, self.limit)
        if not is_symmetric:
            return self._take(math.prod(shape)).reshape(shape)
        rows, columns = shape
        if rows != columns:
            raise ValueError("a symmetric matrix in its index is not square")
        words = self._take(rows * (rows + 1) // 2)
        square, lower = np.empty(shape, _WORD), np.tri(rows, dtype=bool)
        square[lower] = square.T[lower] = words
        return square

    def _sparse(self, parts: dict[str, object], is_symmetric: bool) -> Matrix:
        (matrix,) = join_sparse({name: self.value(part) for name, part in parts.items()}).values()
        if not sparse.issparse(matrix):
            raise ValueError("a sparse matrix in its index lacks its parts")
        if not is_symmetric:
            return matrix
        if sparse.triu(matrix, 1).nnz:
            raise InputError("A packed symmetric matrix has entries above its diagonal; expected the lower half alone.")
        return sparse.csr_array(matrix + sparse.tril(matrix, -1).T)

    def _take(self, count: int) -> Array:
        if count > len(self.left):
            raise ValueError("it has fewer numbers than its index lists")
        taken, self.left = self.left[:count], self.left[count:]
        return taken
