"""A sign of life from a search that takes more than a moment."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from threading import Event, Thread

from loopcert.certificates.statements.rounding import percent
from loopcert.verify.clock import is_compiling

_QUIET_SECONDS = 2.0
"""A quicker search shows nothing."""
_UNASKED_SECONDS = 20.0
"""A program that has not asked for progress and has no terminal hears nothing for this long."""
_BAR_SECONDS, _LINE_SECONDS = 0.1, 10.0
"""How often a terminal's bar is drawn, and how often a log gets a line."""


@dataclass(eq=False)
class Status:
    """What the search is doing. `share` reads the fraction of the box that it has so far, if there is a box."""

    doing: str
    share: Callable[[], float] | None = None


@contextmanager
def showing(status: Status, progress: bool | None) -> Iterator[None]:
    """Show `status` on stderr as it changes, unless `progress` is false: as a bar on a terminal, and else in lines."""
    if progress is False or sys.stderr is None:
        yield
        return
    done = Event()
    first_line = _QUIET_SECONDS if progress else _UNASKED_SECONDS
    show = _draw_bar if sys.stderr.isatty() else partial(_print_lines, wait=first_line)
    ticker = Thread(target=show, args=(status, done), daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()


def _text(status: Status) -> str:
    if is_compiling.is_set():
        return "compiling the search, which only its first use needs"
    return status.doing if status.share is None else f"{status.doing}, {percent(status.share())} of the box"


def _print_lines(status: Status, done: Event, wait: float) -> None:
    start = time.monotonic()
    while not done.wait(wait):
        print(f"{time.monotonic() - start:.0f} s: {_text(status)}", file=sys.stderr, flush=True)
        wait = _LINE_SECONDS


def _draw_bar(status: Status, done: Event) -> None:
    start = time.monotonic()
    if done.wait(_QUIET_SECONDS):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[seconds]:.0f} s")
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(_text(status), total=None, seconds=_QUIET_SECONDS)
        while not done.wait(_BAR_SECONDS):
            bar.update(task, description=_text(status), seconds=time.monotonic() - start)
            if status.share is not None:
                bar.update(task, total=1.0, completed=status.share())
