"""When the kernels are compiled, and where their machine code is kept. numba is imported at the first call of one."""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from threading import RLock
from typing import Any, Generic, ParamSpec, TypeVar

from loopcert.verify.clock import compiling

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
"""Division by zero gives infinity, as in NumPy. Products may be fused, but infinity and NaN keep their meaning."""

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_unregistered: list[Callable[..., Any]] = []
_lock = RLock()


def helper(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Mark a function that kernels call. It is compiled as a part of them."""
    _unregistered.append(function)
    return function


class Kernel(Generic[Arguments, Answer]):
    """A function that is compiled at its first call, or read from numba's cache. It releases the interpreter's lock."""

    def __init__(self, function: Callable[Arguments, Answer]) -> None:
        self._function = function
        self._compiled: Callable[Arguments, Answer] | None = None

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        if self._compiled is None:
            with _lock, compiling(), _without_collection():
                self._compiled = self._compiled or _compiled(self._function, arguments)
        return self._compiled(*arguments, **keywords)


def _compiled(function: Callable[..., Any], arguments: tuple[object, ...]) -> Callable[..., Any]:
    """For the types of these arguments, and no others."""
    import numba
    from numba.extending import register_jitable

    import loopcert.verify.compiled.lowering  # noqa: F401

    while _unregistered:
        register_jitable(**_OPTIONS)(_unregistered.pop())
    signature = tuple(map(numba.typeof, arguments))
    # numba names its cache after the function, and would not notice a change to a helper in another file.
    function.__qualname__ = f"{function.__name__}_{_source_digest()}"
    try:
        return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
    except Exception:  # The cache has no folder that can be written, or is damaged. Any other fault is raised again.
        return numba.njit(signature, nogil=True, **_OPTIONS)(function)


@contextmanager
def _without_collection() -> Iterator[None]:
    """numba makes millions of small objects that it keeps. Not looking for cycles among them saves a seventh."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]
