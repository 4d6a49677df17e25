"""What the parts of a search hand back, other than certificates."""

from dataclasses import dataclass
from enum import StrEnum

from loopcert.systems.matrices import Array


class Stop(StrEnum):
    """What has cut a search short, in the words that a verdict uses."""

    TIME_LIMIT = "the time limit"
    INTERRUPT = "Ctrl-C"
    CELL_LIMIT = "the limit on cells"
    REFUSAL = "the checker, which refused its new cells"


class Undecided(Exception):
    """A search ends without a proof. The message is one sentence with a next step."""

    def __init__(self, reason: str, nodes: tuple[int, ...] = ()) -> None:
        super().__init__(reason)
        self.nodes = nodes


@dataclass(frozen=True, eq=False)
class Mode:
    """Evidence of instability: an eigenvalue outside the unit circle, and its eigenvector over s.

    It belongs to the loop with z - z* = slopes·(h - h*), near the `equilibrium` s*.
    """

    eigenvalue: complex
    vector: Array
    slopes: Array
    equilibrium: Array
    pole: complex | None = None
    """Under continuous feedback, λ in exp(λ t). The eigenvalue is then for the loop's `step_time`."""


@dataclass(frozen=True)
class Caution:
    """Why a true verdict may not be about what its reader means: as a `clause` for a headline, and as a `sentence`."""

    clause: str
    sentence: str
