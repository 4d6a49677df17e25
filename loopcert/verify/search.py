"""Which engine tries what, and in which order, on a loop small enough for a dense P."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from loopcert.systems.matrices import Array
from loopcert.verify import bounds
from loopcert.verify.bounds import Boxes
from loopcert.verify.engines import descent, riccati, sdp, tuning
from loopcert.verify.engines.program import program_size
from loopcert.verify.goal import Candidate, Goal
from loopcert.verify.instability import nominal_slopes, spectral_radius
from loopcert.verify.multipliers import ZamesFalb, repeated_groups
from loopcert.verify.options import Options
from loopcert.verify.setting import Setting

_ONE_SOLVE = 2500
"""The most unknowns for which `auto` runs the interior-point method: about three seconds."""
_MANY_SOLVES = 1000
"""The same for a search over boxes, or for a multiplier that may well not pay."""
_PAYS = 0.01
"""A step up the ladder pays if it widens the region by this share."""


@dataclass(eq=False)
class Search:
    """Each method yields candidates. The caller may stop at any time, and goes on if the checker refuses one."""

    setting: Setting
    options: Options
    goal: Goal
    best: Candidate | None = field(default=None, init=False)
    cost: float = field(default=np.inf, init=False)

    def global_candidates(self) -> Iterator[Candidate]:
        """Candidates with no bound on h, from the cheapest multiplier up."""
        setting, options, boxes = self.setting, self.options, bounds.unbounded(self.setting)
        goal = replace(self.goal, objective="feasible", rate=options.rate or 1.0)
        if any(spectral_radius(setting.lure, slopes) >= goal.rate for slopes in boxes.sector):
            return
        if options.engine == "sdp":
            for family in self._families(_MANY_SOLVES / 2, is_global=True):
                if next(tuning.on_fixed_boxes(setting, goal, boxes, family), None):  # Spare the solver a lost cause.
                    yield from sdp.on_fixed_boxes(setting, goal, boxes, family, options.solver or "clarabel")
            return
        if self._uses_riccati:
            yield from self._first_on(
                boxes, goal, thorough=setting.is_scale_free or not self._affords(None, _ONE_SOLVE)
            )
        for family in self._families(_ONE_SOLVE if setting.is_scale_free else _MANY_SOLVES, is_global=True):
            if not goal.out_of_time and self._affords(family, _ONE_SOLVE):
                yield from tuning.on_fixed_boxes(setting, goal, boxes, family)

    def local_candidates(self) -> Iterator[Candidate]:
        """Candidates on the user's boxes or on searched ones."""
        if self.options.engine == "sdp":
            return self._by_solver()
        return self._tracked(self._searched() if self._boxes is None else self._fixed(self._boxes))

    @cached_property
    def _boxes(self) -> Boxes | None:
        """The boxes, if the user's choice fixes all of them."""
        setting, options = self.setting, self.options
        if options.state_box is not None:
            return bounds.from_state_box(setting, options.state_box, propagate=not setting.is_scale_free)
        if options.bound is None or (options.propagation == "linear" and len(setting.lure.layers) > 1):
            return None
        return bounds.from_bound(setting, options.bound)

    @property
    def _uses_riccati(self) -> bool:
        return self.options.engine in ("auto", "riccati") and self.options.family is None

    def _affords(self, family: ZamesFalb | None, unknowns: float) -> bool:
        """Whether the interior-point method is to run. What the user asked for by name always does."""
        if self.options.engine == "riccati":
            return False
        is_named = family == self.options.family and (family is not None or self.options.engine != "auto")
        return is_named or program_size(self.setting, family)[1] <= unknowns

    def _families(self, unknowns: float, *, is_global: bool = False) -> Iterator[ZamesFalb | None]:
        """The ladder of multipliers. `None` is the sector term alone."""
        yield self.options.family
        if self.options.multiplier != "auto":
            return
        repeats = len(repeated_groups(self.setting, ZamesFalb(0, "all"))) < self.setting.lure.neurons
        for order in (0, 1, 2, 4, 7, 11, 16, 24) if is_global else (0, 1, 2, 4):
            choices = [ZamesFalb(order, "all")] * repeats + [ZamesFalb(order)] * (
                order > 0 and (is_global or not repeats)
            )
            if family := next((family for family in choices if self._affords(family, unknowns)), None):
                yield family

    def _tracked(self, candidates: Iterator[Candidate]) -> Iterator[Candidate]:
        for candidate in candidates:
            cost = candidate.cost(self.goal, self.setting.lure.plant_states)
            if cost < self.cost:
                self.best, self.cost = candidate, cost
            yield candidate

    def _first_on(self, boxes: Boxes, goal: Goal, *, thorough: bool) -> Iterator[Candidate]:
        found = riccati.solve_fixed(self.setting, boxes, goal.rate)
        if found is None and thorough:
            found = descent.find_feasible(self.setting, goal, boxes)
        if found is not None:
            yield found

    def _fixed(self, boxes: Boxes) -> Iterator[Candidate]:
        setting, goal, is_exact = self.setting, self.goal, self._affords(self.options.family, _ONE_SOLVE)
        if self._uses_riccati:
            yield from self._first_on(boxes, goal, thorough=not is_exact)
            if self.best is not None and not is_exact:
                yield from descent.grow(setting, goal, self.best, searched=False)
        idle = 0
        for family in self._families(_MANY_SOLVES) if is_exact else ():
            before = self.cost
            yield from tuning.on_fixed_boxes(setting, goal, boxes, family)
            idle = idle + 1 if self.cost > before - _PAYS and self.best is not None else 0
            if idle == 2 or goal.out_of_time:
                return

    def _searched(self) -> Iterator[Candidate]:
        """Descent finds good boxes for the sector. The interior-point method then moves them for each multiplier."""
        setting, options, goal, lure = self.setting, self.options, self.goal, self.setting.lure
        first = None if options.bound is None else bounds.first_layer_bound(setting, options.bound)
        covariance = riccati.linear_ellipsoid(setting, nominal_slopes(setting), goal.rate)
        if covariance is None:
            return
        start = riccati.solve_searched(setting, goal, covariance, first)
        if start is None:  # Neurons on a kink keep their whole sector in any box, so one Riccati solve may not do.
            start = descent.find_feasible(setting, goal, riccati.around(setting, 1e-4 * covariance, first).boxes())
        if start is not None:
            covariance = start.tight_covariance()
            if self._uses_riccati:
                yield start
            if goal.objective != "feasible" or self._uses_riccati:
                for grown in descent.grow(setting, goal, start, searched=True, first=first):
                    covariance = grown.tight_covariance()
                    if self._uses_riccati:
                        yield grown
        fixed = np.arange(0) if first is None else lure.layers[0]
        for family in self._families(_MANY_SOLVES):
            if goal.out_of_time or not self._affords(family, _ONE_SOLVE):
                return
            before = self.cost
            for shrink in (0.97, 0.5, 0.1, 0.01) if self.best is None else (0.97,):
                radius = self._radii(shrink**2 * covariance, first)
                trials = 40 if self._affords(family, _MANY_SOLVES) else 10
                yield from tuning.on_searched_boxes(
                    setting, goal, radius, family, fixed=fixed, beat=before, trials=trials
                )
                if self.best is not None:
                    covariance = self.best.tight_covariance()
                    break
            if family is not None and self.best is not None and self.cost > before - _PAYS:
                return

    def _radii(self, covariance: Array, first: Array | None) -> Array:
        return riccati.around(self.setting, covariance, first).radius

    def _by_solver(self) -> Iterator[Candidate]:
        """The fast engines choose the boxes and the point at which volume is linearised; the solver finds P."""
        setting, options, goal, boxes = self.setting, self.options, self.goal, self._boxes
        guide = Search(
            setting, replace(options, engine="auto", solver=None, multiplier=options.family or "sector"), goal
        )
        if boxes is None or goal.objective == "volume":
            for _ in guide.local_candidates():
                if goal.objective == "feasible":
                    break
        choices = [boxes]
        if boxes is None and guide.best is not None:
            first = None if options.bound is None else bounds.first_layer_bound(setting, options.bound)
            covariance = guide.best.tight_covariance()
            choices = [riccati.around(setting, share**2 * covariance, first).boxes() for share in (0.99, 0.6)]
        for chosen in filter(None, choices):
            solver = options.solver or "clarabel"
            yield from self._tracked(sdp.on_fixed_boxes(setting, goal, chosen, options.family, solver, guide.best))
            if self.best is not None:
                return
