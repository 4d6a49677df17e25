"""Searches that share the time: each takes one short step in its turn, and can be stopped after any."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from loopcert.verify import clock
from loopcert.verify.robust.parts import PartSearch


@dataclass(eq=False)
class Task(ABC):
    """`obstacle` is a clause on why it has ended short of its aim, if it has."""

    search: PartSearch
    obstacle: str | None = field(default=None, init=False)
    is_done: bool = field(default=False, init=False)

    @abstractmethod
    def steps(self) -> Iterator[None]:
        """Do the work, with a pause after each try."""


def take_turns(tasks: Sequence[Task], deadline: float) -> None:
    """The task that has had least time goes next, until all are done or the checker needs the rest of the time."""
    steps, spent = {task: task.steps() for task in tasks}, dict.fromkeys(tasks, 0.0)
    while spent:
        task, start = min(spent, key=lambda task: spent[task]), clock.now()
        task.search.deadline = deadline - sum(other.search.check_seconds for other in tasks)
        if task.search.is_late:
            return
        try:
            next(steps[task])
            spent[task] += clock.now() - start
        except StopIteration:
            task.is_done = task.obstacle is None or not task.search.is_late  # Else the time may be its obstacle.
            del spent[task]
