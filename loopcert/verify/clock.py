"""The user's time limit, which every part of a search can ask about."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from threading import Event

_PROMISED_FACTOR, _PROMISED_SECONDS = 1.2, 2.0
"""An answer comes within the limit times this factor, plus these seconds, or else says why it did not."""
_OVERTIME_FACTOR, _OVERTIME_SECONDS = 1.1, 0.5
"""Evidence and further checks end here, which leaves the rest of that promise for the work under way."""


@dataclass(eq=False)
class TimeLimit:
    """`seconds` from `start`, a time on the clock of `time.monotonic`. Time spent `compiling` does not count."""

    seconds: float
    start: float = field(default_factory=time.monotonic)
    longest_check: float = 0.0
    compiling: float = 0.0

    def excuse(self) -> str:
        """A sentence to append to an answer that has come later than promised. It is empty for one that is in time."""
        spent = time.monotonic() - self.start
        lateness = spent - (_PROMISED_FACTOR * self.seconds + _PROMISED_SECONDS)
        if lateness <= 0:
            return ""
        late = f" This took {spent:.1f} s, past the time limit of {self.seconds:g} s"
        if self.compiling >= lateness:
            return f"{late}, which does not count the {self.compiling:.1f} s of compiling the search at its first use."
        cause = "one step of the search on a loop of this size"
        if self.longest_check >= lateness:
            cause = f"one check, which took {self.longest_check:.1f} s,"
        return f"{late}, as {cause} cannot be cut short."


_CURRENT: ContextVar[TimeLimit | None] = ContextVar("time_limit", default=None)
is_compiling = Event()


@contextmanager
def limited_to(seconds: float) -> Iterator[TimeLimit]:
    """Put a limit, which may be infinite, on all work inside the block."""
    limit = TimeLimit(seconds)
    token = _CURRENT.set(limit)
    try:
        yield limit
    finally:
        _CURRENT.reset(token)


def now() -> float:
    """The time by which deadlines are set. It is that of `time.monotonic`, but stands still while code is compiled."""
    limit = _CURRENT.get()
    return time.monotonic() - (0.0 if limit is None else limit.compiling)


def spent() -> float:
    """The seconds since the limit was put on the work under way."""
    limit = _CURRENT.get()
    return 0.0 if limit is None else now() - limit.start


def time_is_up() -> bool:
    """Whether even the work that follows a search must end now."""
    limit = _CURRENT.get()
    if limit is None:
        return False
    return spent() > _OVERTIME_FACTOR * limit.seconds + _OVERTIME_SECONDS


@contextmanager
def timing_check() -> Iterator[None]:
    """Note how long the checker takes inside the block, in case that makes the answer late."""
    start = time.monotonic()
    yield
    if (limit := _CURRENT.get()) is not None:
        limit.longest_check = max(limit.longest_check, time.monotonic() - start)


@contextmanager
def compiling() -> Iterator[None]:
    """Leave the block's time out of the limit, and let a display of progress say what it is spent on."""
    start = time.monotonic()
    is_compiling.set()
    try:
        yield
    finally:
        is_compiling.clear()
        if (limit := _CURRENT.get()) is not None:
            limit.compiling += time.monotonic() - start
