"""The time that a part of `prove` may take."""

import math
from dataclasses import dataclass, field
from threading import Event
from typing import Any

from loopcert.verify import clock
from loopcert.verify.cells.search import CellSearch


@dataclass(frozen=True)
class Budget:
    """Until the `deadline`, on the clock of `clock.now`, or until `interrupt` is set."""

    deadline: float
    interrupt: Event = field(default_factory=Event)

    def is_spent(self) -> bool:
        """Whether the work must end now."""
        return self.interrupt.is_set() or clock.now() > self.deadline

    def part(self, fraction: float, most_seconds: float = math.inf) -> "Budget":
        """This fraction of the time that is left."""
        now = clock.now()
        return Budget(now + min(fraction * (self.deadline - now), most_seconds), self.interrupt)

    def run(self, search: CellSearch[Any]) -> None:
        """Go on with a search until it ends, or this time is spent."""
        if not self.is_spent():
            search.run(pause=self.deadline)
