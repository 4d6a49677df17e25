"""What the steps of one search share."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loopcert.certificates.checker.reach import subdivision
from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.interface import Problem
from loopcert.verify.options import Options
from loopcert.verify.search import assembly
from loopcert.verify.theorem import bounds
from loopcert.verify.theorem.bounds import Boxes
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.multipliers import ZamesFalb, lmi_unknowns


@dataclass(eq=False)
class Search:
    """The problem, and the `best` local candidate so far. `radius` is the linearised loop's spectral radius."""

    centred: CentredLoop
    options: Options
    objective: Objective
    radius: float
    may_sample: bool = True
    best: Candidate | None = field(default=None, init=False)
    cost: float = field(default=np.inf, init=False)
    best_sector: Candidate | None = field(default=None, init=False)
    """The last candidate of the riccati engine, from which descent can go on."""
    starts_at_zero: bool = field(default=False, init=False)
    """Whether some candidate holds a memory of zero."""
    covariance: Array | None = field(default=None, init=False)
    """The ellipsoid around which the next step lays its activation bounds."""

    def anew(self, *, rate: float | None = None, memory_weight: float = 1.0) -> "Search":
        """A search from nothing, with another objective."""
        objective = replace(self.objective, rate=rate or self.objective.rate, memory_weight=memory_weight)
        return Search(self.centred, self.options, objective, self.radius, self.may_sample)

    def problem(self, boxes: Boxes | None = None, family: ZamesFalb | None = None) -> Problem:
        """The question to put to an engine."""
        return Problem(self.centred, self.options, self.objective, self.radius, boxes, family)

    def noting(self, candidates: Iterator[Candidate]) -> Iterator[Candidate]:
        """The same candidates, with `best` kept up to date. Past the deadline no step starts, if there is a best."""
        if self.best is not None and self.objective.out_of_time:
            return
        for candidate in candidates:
            cost = candidate.cost(self.objective, self.centred.lure.plant_states)
            if cost < self.cost:
                self.best, self.cost = candidate, cost
            if candidate.engine == "riccati":
                self.best_sector = candidate
            if assembly.memory_penalty(self.centred, candidate) < assembly.OTHER_START:
                self.starts_at_zero = True
            yield candidate

    @property
    def demanded_rate(self) -> float:
        """The user's rate. The objective's may be faster, by a reserve."""
        return self.options.rate or 1.0

    @cached_property
    def boxes(self) -> Boxes | None:
        """The activation bounds, if the user's choice fixes all of them."""
        centred, options = self.centred, self.options
        if options.state_box is not None:
            return bounds.from_state_box(centred, options.state_box, propagate=not centred.is_scale_free)
        if options.bound is None or (options.propagation == "linear" and len(centred.lure.layers) > 1):
            return None
        return bounds.from_bound(centred, options.bound)

    @cached_property
    def first_layer(self) -> Array | None:
        """The user's half-widths for the first layer."""
        return None if self.options.bound is None else bounds.first_layer_bound(self.centred, self.options.bound)

    @property
    def uses_riccati(self) -> bool:
        """Whether the candidates of the riccati engine count as answers, and not just as starts."""
        return self.options.engine in ("auto", "riccati") and self.options.family is None

    @property
    def samples_boxes(self) -> bool:
        """Whether activation bounds may come from samples. With one layer, relaxation is exact already."""
        lure = self.centred.lure
        is_free = self.uses_riccati and self.first_layer is None and self.may_sample and not lure.has_uncertain_neurons
        return is_free and lure.states <= subdivision.MOST_STATES and len(lure.layers) > 1 and not lure.has_class

    def affords(self, family: ZamesFalb | None, unknowns: float) -> bool:
        """Whether the interior-point method is to run. What the user asked for by name always does."""
        options = self.options
        if options.engine == "riccati":
            return False
        is_named = family == options.family and (family is not None or options.engine != "auto")
        return is_named or lmi_unknowns(self.centred, family) <= unknowns
