"""BLAS on one thread where more would be slower."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before the pools are listed.)
from scipy import sparse
from threadpoolctl import ThreadpoolController

_MOST_SINGLE_THREAD_ROWS = 1500
"""Past this, a dense factorisation gains more from threads than it loses to their waiting."""

_controller = cache(ThreadpoolController)


def blas_threads(matrix: np.ndarray | sparse.sparray | None = None) -> AbstractContextManager[object]:
    """One BLAS thread, unless the work is on a dense matrix of thousands of rows.

    NumPy and SciPy each bring a thread pool. On smaller matrices, calls that alternate between the two spend most of
    their time waiting for each other's spinning threads.
    """
    if matrix is not None and not sparse.issparse(matrix) and matrix.shape[0] > _MOST_SINGLE_THREAD_ROWS:
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")
