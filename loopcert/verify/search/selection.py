"""Which candidates go to the checker, and when."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.checker import Check, refusal
from loopcert.systems.matrices import Array
from loopcert.verify.clock import time_is_up
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.findings import Undecided
from loopcert.verify.search import assembly, budgets
from loopcert.verify.theorem.centred_loop import CentredLoop

_PRODUCT_BONUS = 1e-9
"""Of two candidates with one ellipsoid, the one that also has a product comes first."""


@dataclass(eq=False)
class Selection:
    """`certificate` is one that the checker has accepted. `refusal` and `failure` say why there may be none."""

    centred: CentredLoop
    objective: Objective
    cover: Array | None
    stops_at_first: bool
    certificate: Certificate | None = None
    refusal: Check | None = None
    failure: Undecided | None = None
    _waiting: list[tuple[float, Candidate]] = field(default_factory=list)

    def consider(self, candidates: Iterator[Candidate]) -> None:
        """Check at once what would end the search. Keep the best few of the others, and the first, which is robust."""
        try:
            for candidate in candidates:
                penalty = assembly.memory_penalty(self.centred, candidate)
                if not candidate.boxes.is_global and not (self.stops_at_first and penalty < assembly.OTHER_START):
                    self._keep(candidate, penalty)
                elif self._accepts(candidate):
                    return
                if time_is_up():
                    return
        except Undecided as failure:
            self.failure = failure
        except np.linalg.LinAlgError:
            self._note(refusal("decrease", "the search broke down in floating point"))

    def finish(self) -> Certificate | None:
        """The certificate that ended the search, or else that of the best candidate which the checker accepts.

        Once the time is up, only the first candidate is still tried.
        """
        waiting = [candidate for _, candidate in sorted(self._waiting, key=lambda entry: entry[0])]
        while waiting and self.certificate is None:
            if time_is_up():
                waiting = [candidate for candidate in waiting if candidate is self._waiting[0][1]]
            if waiting:
                self._accepts(waiting.pop(0))
        return self.certificate

    def _keep(self, candidate: Candidate, penalty: float) -> None:
        lure = self.centred.lure
        cost = candidate.cost(self.objective, lure.plant_states) + penalty
        if candidate.product is not None:
            cost -= _PRODUCT_BONUS
        most = budgets.KEPT_CANDIDATES if lure.states < budgets.LARGE_STATES else budgets.KEPT_LARGE_CANDIDATES
        self._waiting.append((cost, candidate))
        self._waiting[1:] = sorted(self._waiting[1:], key=lambda entry: entry[0])[:most]

    def _accepts(self, candidate: Candidate) -> bool:
        answer = assembly.checked(self.centred, candidate, self.cover)
        if isinstance(answer, Check):
            self._note(answer)
            return False
        self.certificate = answer
        return True

    def _note(self, answer: Check) -> None:
        if self.refusal is None:
            self.refusal = answer
