"""BLAS on one thread where more would be slower, and our own work on all cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before the pools are listed.)
from scipy import sparse
from threadpoolctl import ThreadpoolController

_MOST_SINGLE_THREAD_ROWS = 1500
"""Past this, a dense factorisation gains more from threads than it loses to their waiting."""

_LARGE_BLOCK = 30 * 2**20
"""Just under the 32 MiB up to which glibc adapts."""

_controller = cache(ThreadpoolController)

Part = TypeVar("Part")
Answer = TypeVar("Answer")


def blas_threads(matrix: np.ndarray | sparse.sparray | None = None) -> AbstractContextManager[object]:
    """One BLAS thread, unless the work is on a dense matrix of thousands of rows.

    NumPy and SciPy each bring a thread pool. On smaller matrices, calls that alternate between the two spend most of
    their time waiting for each other's spinning threads.
    """
    if matrix is not None and not sparse.issparse(matrix) and matrix.shape[0] > _MOST_SINGLE_THREAD_ROWS:
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_all_cores(work: Callable[[Part], Answer], parts: Sequence[Part]) -> list[Answer]:
    """The answers for all parts, in order. NumPy lets threads run at once, and is silent here on overflow."""

    def quietly(part: Part) -> Answer:
        with np.errstate(all="ignore"):
            return work(part)

    _keep_freed_memory()
    if len(parts) < 2 or cores() == 1:
        return [quietly(part) for part in parts]
    return list(_pool(os.getpid()).map(quietly, parts))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(cores(), "loopcert")


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed one large block, it keeps smaller ones for reuse. That can halve the time of array work."""
    np.empty(_LARGE_BLOCK, dtype=np.uint8)
