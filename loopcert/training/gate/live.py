"""The live level's question to the checker: may these weights take over from the state that the plant is in?"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.checker.proof import Refused
from loopcert.certificates.checker.rules.switching import EquilibriumMoved, NotCovered, reserve_after
from loopcert.systems.matrices import Array

_RESERVE_KEPT = 1e-6
"""The gate leaves this much of the reserve, for the rounding of another machine that checks the run."""


class Objection(NamedTuple):
    """A `sentence` on why a certificate will not do, with a remedy.

    If it `is_final`, no other certificate of those weights will do. If it `ends_update`, no shorter step will either.
    """

    sentence: str
    is_final: bool = False
    ends_update: bool = False


@dataclass(frozen=True, eq=False)
class Switch:
    """A switch at the live `states`, `steps` after the last one, which left this `reserve`."""

    states: Array
    steps: int
    reserve: float
    is_change: bool = False

    def judged(self, old: Certificate | None, new: Certificate) -> float | Objection:
        """The reserve after it, or why it may not be made."""
        try:
            reserve = self.reserve - _RESERVE_KEPT
            return reserve_after(old, new, self.states, self.steps, reserve, is_change=self.is_change)
        except NotCovered as finding:
            remedy = "bring the plant nearer to its equilibrium first, or lower the noise"
            return Objection(f"The switch is not proved safe, as {finding}; {remedy}.", is_final=True)
        except EquilibriumMoved as finding:
            remedy = 'pin each proposal to the operating point with loop.pinned, or use level="epoch"'
            return Objection(f"The switch is not proved safe, as {finding}; {remedy}.", is_final=True, ends_update=True)
        except Refused as finding:
            return Objection(f"The switch is not proved safe, as {finding}; {self._remedy_for_jump(old, new)}.")

    def _remedy_for_jump(self, old: Certificate | None, new: Certificate) -> str:
        if self.is_change:
            return "make a new gate to start the guarantee afresh"
        n = new.P.shape[0]
        if old is not None and not np.allclose(old.equilibrium[:n], new.equilibrium[:n]):
            return 'these weights move the point at which the memory rests, so keep that point, or use level="epoch"'
        return "let more steps pass between updates"
