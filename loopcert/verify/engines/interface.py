"""What every engine is asked, and what it provides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.options import Options
from loopcert.verify.theorem.bounds import Boxes, unbounded
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.multipliers import ZamesFalb


@dataclass(frozen=True, eq=False)
class Problem:
    """One question to an engine. The last three fields are for a dense P; the other engines choose their own."""

    centred: CentredLoop
    options: Options
    objective: Objective
    radius: float
    """The spectral radius of the linearised loop."""
    fixed_boxes: Boxes | None = None
    family: ZamesFalb | None = None
    """The Zames-Falb multipliers, or `None` for the sector term alone."""
    near: Candidate | None = None
    """A candidate at whose region the volume may be linearised."""

    @property
    def boxes(self) -> Boxes:
        """The activation bounds on which the LMI is posed. If none are fixed, the certificate is to be global."""
        return self.fixed_boxes or unbounded(self.centred)


@dataclass(frozen=True)
class Engine:
    """A method of finding Lyapunov functions. Nothing that it proposes is trusted."""

    refusal: Callable[[CentredLoop, Options], str | None]
    """Its preconditions: a sentence on why it cannot take this loop with these options, or `None` if it can."""
    candidates: Callable[[Problem], Iterator[Candidate]]
    """Its proposals, for as long as the caller wants more. It may raise `Undecided` to say why it has none."""
