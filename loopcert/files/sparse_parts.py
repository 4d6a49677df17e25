"""A sparse matrix as four plain arrays, for formats that have no sparse type."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files.schema import NAME, take
from loopcert.systems.matrices import MAX_DIMENSION, Array, Matrix, as_array

_PARTS = ("row", "col", "data", "shape")


def split_sparse(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each sparse matrix M by `M_row`, `M_col`, `M_data` and `M_shape`."""
    flat: dict[str, Any] = {}
    for name, value in arrays.items():
        if sparse.issparse(value):
            coo = value.tocoo()
            parts = (coo.row.astype(np.int32), coo.col.astype(np.int32), coo.data, np.array(coo.shape))
            flat |= {f"{name}_{part}": array for part, array in zip(_PARTS, parts, strict=True)}
        else:
            flat[name] = value
    return flat


def join_sparse(arrays: Mapping[str, object]) -> dict[str, Any]:
    """The inverse of `split_sparse`."""
    joined = dict(arrays)
    for name in {key.rpartition("_")[0] for key in arrays if key.rpartition("_")[2] in _PARTS}:
        if not (NAME.fullmatch(name) or f"{name}_row" in arrays):
            continue
        if name in arrays:
            raise InputError(f"{name} is given twice, as a dense and as a sparse matrix; keep one.")
        row, col, data, shape = (take(joined, f"{name}_{part}", "sparse matrix") for part in _PARTS)
        joined[name] = _sparse_matrix(name, row, col, data, shape)
    return joined


def _sparse_matrix(name: str, row: object, col: object, data: object, shape: object) -> Matrix:
    size = as_array(f"{name}_shape", shape).ravel()
    values = as_array(f"{name}_data", data).ravel()
    if size.shape != (2,) or not _are_whole(size, 1, MAX_DIMENSION):
        raise InputError(
            f"{name}_shape must be two whole numbers from 1 to {MAX_DIMENSION:,}, got {size[:3].tolist()}."
        )
    indices = []
    for part, given, length in (("row", row, size[0]), ("col", col, size[1])):
        index = as_array(f"{name}_{part}", given).ravel()
        if index.shape != values.shape or not _are_whole(index, 0, length - 1):
            raise InputError(f"{name}_{part} must hold {len(values)} whole numbers from 0 to {int(length) - 1}.")
        indices.append(index.astype(np.int32))
    return sparse.csr_array((values, tuple(indices)), shape=(int(size[0]), int(size[1])))


def _are_whole(numbers: Array, least: float, most: float) -> bool:
    return bool(((numbers % 1 == 0) & (numbers >= least) & (numbers <= most)).all())
