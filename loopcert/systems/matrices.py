"""Validation of users' arrays, and the few operations that differ between dense and sparse matrices."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from loopcert.errors import InputError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A float64 `numpy.ndarray` or `scipy.sparse.csr_array`. SciPy ships no types, so this cannot say more."""
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
"""What a user may give for a matrix."""

MAX_DIMENSION = 20_000_000
"""The most rows or columns of a sparse matrix: ten million nodes of two states."""
MAX_DENSE_ENTRIES = 2**27
"""The most entries of a sparse matrix that is made dense: a GiB of float64."""
_DENSE_IDENTITY = 100
"""Up to this size, a dense product is quicker than a sparse one."""


def set_fields(record: object, **values: object) -> None:
    """Store checked values in a frozen dataclass, from its `__init__`."""
    for name, value in values.items():
        object.__setattr__(record, name, value)


def require_dense_fits(name: str, value: Matrix) -> None:
    """Refuse a sparse matrix that must be dense but would take over a GiB."""
    if sparse.issparse(value) and np.prod(value.shape, dtype=float) > MAX_DENSE_ENTRIES:
        raise InputError(
            f"{name} has shape {value.shape}; expected at most {MAX_DENSE_ENTRIES:,} entries, as it must be dense."
        )


def as_array(name: str, value: MatrixLike, *, infinite: bool = False) -> Array:
    """A read-only float64 copy of `value`, which must be real, and finite unless `infinite`."""
    require_dense_fits(name, value)
    try:
        raw = dense(value)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers, but its rows differ in length.") from None
    if raw.dtype.kind == "c":
        raise InputError(f"{name} has complex values; expected real numbers.")
    if raw.dtype.kind in "US":
        raise InputError(f"{name} must hold real numbers, got text.")
    if raw.dtype.kind == "O":
        raise InputError(f"{name} must hold real numbers, got empty or mixed values.")
    if raw.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, got {raw.dtype}.")
    array = np.array(raw, dtype=np.float64, order="C")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {where}" if where else ""
        found = "NaN" if np.isnan(array[where]) else "infinity"
        raise InputError(f"{name} has {found}{place}; expected finite numbers.")
    array.flags.writeable = False
    return array


def as_matrix(name: str, value: MatrixLike, shape: tuple[int | None, int | None] = (None, None)) -> Matrix:
    """A read-only copy of a matrix, sparse if `value` is. `None` in `shape` allows any positive length."""
    is_sparse = sparse.issparse(value)
    matrix: Matrix = value if is_sparse else as_array(name, value)
    fits = matrix.ndim == 2 and all(
        have > 0 and want in (None, have) for want, have in zip(shape, matrix.shape, strict=True)
    )
    if not fits:
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise InputError(f"{name} must be a matrix of shape ({wanted}), got shape {matrix.shape}.")
    if not is_sparse:
        return matrix
    if max(matrix.shape) > MAX_DIMENSION:
        raise InputError(f"{name} has shape {matrix.shape}; the limit is {MAX_DIMENSION:,} rows or columns.")
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data = as_array(name, matrix.data).copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.data = as_array(name, matrix.data)
    return _compact(matrix)


def _compact(matrix: Matrix) -> Matrix:
    """With 32-bit indices where they suffice. SciPy's results keep the wider type, at a third more memory."""
    index_type = sparse.get_index_dtype(maxval=max(matrix.nnz, *matrix.shape))
    matrix.indices, matrix.indptr = (part.astype(index_type, copy=False) for part in (matrix.indices, matrix.indptr))
    return matrix


def as_square(name: str, value: MatrixLike) -> Matrix:
    """As `as_matrix`, for a matrix that must be square."""
    matrix = as_matrix(name, value)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, got shape {matrix.shape}.")
    return matrix


def as_vector(name: str, value: MatrixLike, length: int, *, infinite: bool = False) -> Array:
    """A read-only vector of `length` entries, from a scalar, a row or a column."""
    array = as_array(name, value, infinite=infinite)
    if array.size == 1:
        array = np.full(length, array.item())
    if array.size != length or length not in array.shape:
        raise InputError(f"{name} must be a number or a vector of length {length}, got shape {array.shape}.")
    array = array.reshape(length)
    array.flags.writeable = False
    return array


def as_box(name: str, value: MatrixLike, states: int, nodes: int) -> Array:
    """A box on x as two rows, from a half-width, half-widths for a node or for all states, or (low, high)."""
    given = as_array(name, value)
    is_two_rows = given.ndim == 2 and len(given) == 2
    is_two_ends = given.shape == (2,) and given[0] <= 0  # Two positive numbers are half-widths.
    is_pair = is_two_rows or is_two_ends
    box = given.reshape(2, -1) if is_pair else np.outer([-1, 1], given)
    if (given.ndim > 1 and not is_pair) or box.shape[1] not in (1, states // nodes, states):
        raise InputError(f"{name} must be one half-width, {states} of them, or (low, high); got shape {given.shape}.")
    if not (box[0] < box[1]).all():
        raise InputError(f"{name} must have positive half-widths, or low < high.")
    return np.tile(box, states // box.shape[1])


def as_limits(name: str, value: ArrayLike, length: int) -> Array:
    """The limits of a saturation as two rows, from a number or a vector for ±limit, or from those rows."""
    given = as_array(name, value, infinite=True)
    if given.shape in ((2, length), (2, 1)):
        limits = np.broadcast_to(given, (2, length))
    else:
        upper = as_vector(name, given, length, infinite=True)
        limits = np.stack([-upper, upper])
    if not (limits[0] < limits[1]).all():
        raise InputError(f"{name} must be positive, or lower limits below upper limits, got {given.tolist()}.")
    return as_array(name, limits, infinite=True)


def as_names(name: str, value: Sequence[str] | None, length: int) -> tuple[str, ...] | None:
    """Labels for `length` things, or `None`."""
    if value is None:
        return None
    names = (value,) if isinstance(value, str) else tuple(str(label) for label in value)
    if len(names) != length:
        raise InputError(f"{name} must have {length} entries, got {len(names)}.")
    return names


def dense(matrix: Matrix) -> Array:
    """`matrix` as a NumPy array."""
    require_dense_fits("A sparse matrix", matrix)
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def identity(size: int) -> Matrix:
    """I, which is sparse if it is large."""
    return np.eye(size) if size <= _DENSE_IDENTITY else sparse.eye_array(size, format="csr")


def block_diagonal(blocks: Array, as_sparse: bool = True) -> Matrix:
    """blockdiag(blocks[0], blocks[1], ...) for an array of shape (count, rows, columns)."""
    count, rows, columns = blocks.shape
    index = np.arange(count)
    if as_sparse:
        shape = (count * rows, count * columns)
        return _compact(sparse.bsr_array((blocks, index, np.arange(count + 1)), shape=shape).tocsr())
    matrix = np.zeros((count, rows, count, columns))
    matrix[index, :, index, :] = blocks
    return matrix.reshape(count * rows, count * columns)


def diagonal_blocks(matrix: Matrix, count: int) -> Array:
    """The `count` equal square blocks on the diagonal of `matrix`, as an array of shape (count, size, size)."""
    size = matrix.shape[0] // count
    if not sparse.issparse(matrix):
        return matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]
    entries = matrix.tocoo()
    inside = entries.row // size == entries.col // size
    places = entries.row[inside].astype(np.int64) * size + entries.col[inside] % size
    blocks = np.zeros(count * size * size)
    np.add.at(blocks, places, entries.data[inside])
    return blocks.reshape(count, size, size)


def scale_rows(factors: Array, matrix: Matrix) -> Matrix:
    """diag(factors) @ matrix."""
    if sparse.issparse(matrix):
        return sparse.diags_array(factors).tocsr() @ matrix
    return factors[:, None] * matrix
