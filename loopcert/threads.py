"""BLAS on one thread where more would be slower."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before the pools are listed.)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def blas_threads(matrix: Any = None) -> AbstractContextManager[Any]:
    """One BLAS thread, unless the work is on a dense matrix of thousands of rows.

    NumPy and SciPy each bring a thread pool. On smaller matrices, calls that alternate between the two spend most of
    their time waiting for each other's spinning threads.
    """
    if matrix is not None and not hasattr(matrix, "nnz") and matrix.shape[0] > 1500:
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")
