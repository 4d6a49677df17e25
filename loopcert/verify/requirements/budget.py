"""The time that a part of `prove` may take."""

import math
import time
from dataclasses import dataclass, field
from threading import Event
from typing import Any

from loopcert.verify.cells.search import CellSearch

_LOOK_SECONDS = 0.2
"""A search for cells looks for Ctrl-C this often."""


@dataclass(frozen=True)
class Budget:
    """Until the `deadline`, on the clock of `time.monotonic`, or until `interrupt` is set."""

    deadline: float
    interrupt: Event = field(default_factory=Event)

    def is_spent(self) -> bool:
        """Whether the work must end now."""
        return self.interrupt.is_set() or time.monotonic() > self.deadline

    def part(self, fraction: float, most_seconds: float = math.inf) -> "Budget":
        """This fraction of the time that is left."""
        now = time.monotonic()
        return Budget(now + min(fraction * (self.deadline - now), most_seconds), self.interrupt)

    def run(self, search: CellSearch[Any]) -> None:
        """Go on with a search until it ends, or this time is spent."""
        while not (search.has_ended or search.must_stop() or self.is_spent()):
            search.run(pause=min(self.deadline, time.monotonic() + _LOOK_SECONDS))
