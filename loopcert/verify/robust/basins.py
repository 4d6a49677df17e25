"""Cells for each sub-interval of an uncertain loop. The basin of the whole is what they have in common."""

from dataclasses import replace

from loopcert.certificates import Certificate
from loopcert.systems.matrices import Array
from loopcert.verify import clock
from loopcert.verify.basin import proving
from loopcert.verify.findings import Stop
from loopcert.verify.progress import Status

LEAST_PARTS = 2
"""A reach set treats a constant as if it varied, so narrow parts help. But they share the time, so more prove less."""
_ROUNDS = (0.25, 1.0)
"""The share of the time left that each round over the parts takes. After a short first one, Ctrl-C leaves a basin."""


def with_cells(
    parts: list[Certificate], box: Array, deadline: float, radius: float, status: Status, stop: Stop | None
) -> tuple[list[Certificate], Stop | None]:
    """The parts with their cells, and what has cut a search short. `stop` is what stopped that for the ellipsoids.

    Each part gets an equal fraction of each round. Its search ends early, to leave time for the check of its
    cells. That check comes after all searches, so later parts may not use that time.
    """
    parts, is_interrupted = list(parts), stop == Stop.INTERRUPT
    stops: dict[int, Stop | None] = dict.fromkeys(range(len(parts)), Stop.TIME_LIMIT)
    for fraction in _ROUNDS:
        unfinished = [k for k, own_stop in stops.items() if own_stop == Stop.TIME_LIMIT]
        for done, k in enumerate(unfinished):
            start = clock.now()
            own_deadline = start + (deadline - start) / (len(unfinished) / fraction - done)
            cut_like = next((part.basin for part in parts if part.basin and part.basin.share < 1), None)
            cells, stops[k] = proving.find_cells(
                parts[k], box, own_deadline, radius, status, is_interrupted=is_interrupted, cut_like=cut_like
            )
            end = clock.now()
            deadline -= max(own_deadline - end, 0.0) if stops[k] == Stop.TIME_LIMIT else end - start
            parts[k], is_interrupted = replace(parts[k], basin=cells), is_interrupted or stops[k] == Stop.INTERRUPT
    return parts, Stop.INTERRUPT if is_interrupted else next(filter(None, stops.values()), None)
