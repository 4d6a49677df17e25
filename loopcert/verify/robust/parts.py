"""A certificate for one sub-interval of an uncertain loop: one delay, and one box of its constants."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from loopcert.certificates import Certificate, check
from loopcert.certificates.checker.arithmetic.nonlinearity import enclosure
from loopcert.errors import InputError
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array, as_box
from loopcert.verify import clock, instability
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.dense import riccati
from loopcert.verify.equilibria.choice import follow_equilibrium
from loopcert.verify.findings import Undecided
from loopcert.verify.options import Options
from loopcert.verify.robust.members import padded
from loopcert.verify.search import assembly, budgets, warm_start
from loopcert.verify.search.flow_weights import with_fitted_weights
from loopcert.verify.search.verdict import judge
from loopcert.verify.theorem import bounds
from loopcert.verify.theorem.centred_loop import CentredLoop

_QUICK_RESERVE = 0.1
"""The fraction of the linear loop's margin that a quick certificate spends on its rate."""
_NOISE_RESERVES = (0.1, 0.3, 0.55)
"""Under noise these shares are tried in turn. The first gives the largest region, and the last absorbs about most."""
_PROBES = (1e-3, 1e-7)
"""A part that fails on these multiples of the linear loop's ellipsoid is too wide, and is not tried on the others."""
_CHECK_SLACK = 1.3
"""The check of all parts gets this many times what one has taken, for each."""


def require_within_limits(loop: Loop) -> None:
    """Refuse a loop that is too large for a dense P in each of many parts."""
    states = loop.plant_states + loop.controller.memory + loop.uncertainty.delay[1] * loop.plant.inputs
    if states > budgets.NETWORK_STATES:
        raise InputError(
            f"Uncertainty and margins take loops of up to {budgets.NETWORK_STATES} states, with memory and any delay "
            f"line; this one has {states:,}. Ask about a smaller part, or certify the exact loop."
        )
    if (rows := states + loop.circuit.neurons) > budgets.DENSE_FALLBACK_ROWS:
        raise InputError(
            f"Uncertainty and margins take loops of up to {budgets.DENSE_FALLBACK_ROWS:,} states and neurons together; "
            f"this one has {rows:,}. Certify the exact loop."
        )


@dataclass(eq=False)
class PartSearch:
    """Searches about the equilibrium into which `rest`, the nominal loop's, moves.

    `reason` is a clause on the last failure. `parts` are the certificates that its caller has chosen to `keep`. If it
    `may_follow`, a part whose plants share no region gets one that is centred on each plant's own equilibrium.
    """

    options: Options
    rest: Array
    deadline: float
    may_follow: bool = False
    reason: str = field(default="", init=False)
    parts: list[Certificate] = field(default_factory=list, init=False)
    _is_hard: bool | None = field(default=None, init=False)
    """Whether even exact constants need more than Riccati equations. It is found out at the first failure."""
    _one_check: float = field(default=0.0, init=False)

    @property
    def is_late(self) -> bool:
        """Whether the deadline has passed."""
        return clock.now() > self.deadline

    @property
    def check_seconds(self) -> float:
        """What the checker will need for the `parts`, once they are joined."""
        return _CHECK_SLACK * self._one_check * len(self.parts)

    def keep(self, part: Certificate) -> None:
        """Add to the `parts`. The second is checked again from the start, to see how long that takes."""
        self.parts.append(part)
        if len(self.parts) == 2:
            loop, start = loop_of(part), clock.now()
            check(replace(part, loop=loop.narrowed(loop.ranges, loop.uncertainty.delay[1])))
            self._one_check = clock.now() - start

    def quick(self, loop: Loop, warm: Certificate | None = None) -> Certificate | None:
        """The first certificate that meets the options. `warm` is one of a nearby part, or of a nearby loop."""
        options = self.options
        if options.has_boxes or options.engine not in ("auto", "riccati") or loop.is_noisy:
            return self.optimised(loop, "feasible")
        if (found := self._about_rest(loop)) is None:
            return None
        if (certificate := self._by_riccati(*found, warm)) is not None:
            return certificate
        middle, reason = middle_of(loop.ranges), self.reason
        if options.cover is not None or (loop.ranges == middle).all():
            return self.optimised(loop, "feasible")
        if self._is_hard is None and (exact := self._about_rest(loop.narrowed(middle, loop.uncertainty.delay[1]))):
            self._is_hard = self._by_riccati(*exact) is None
        self.reason = reason
        return self.optimised(loop, "feasible") if self._is_hard else None

    def _by_riccati(self, centred: CentredLoop, radius: float, warm: Certificate | None = None) -> Certificate | None:
        """A few Riccati equations, which fail as quickly as they succeed."""
        rate = min(self.options.rate or 1.0, 1 - _QUICK_RESERVE * (1 - radius))
        self.reason = self._nothing_found(centred.loop)
        given = self.options.cover
        cover = None if given is None else as_box("cover", given, centred.lure.plant_states, centred.lure.nodes)
        with suppress(np.linalg.LinAlgError):
            for candidate in _quick_plan(centred, Objective("feasible", rate, self.deadline), warm):
                if isinstance(answer := assembly.checked(centred, candidate, cover), Certificate):
                    return answer
                self.reason = f"the checker refused what was found ({answer.finding})"
        return None

    def optimised(self, loop: Loop, objective: str) -> Certificate | None:
        """The best certificate that a shortened search finds."""
        if (found := self._about_rest(loop)) is None:
            return None
        centred, radius = found
        self.reason = self._nothing_found(loop)
        for options in self._tries(loop, objective, radius):
            result = judge(centred, options, self.deadline, effort=budgets.CORE_EFFORT)
            if result.certificate is not None or self.is_late:
                return result.certificate
        return None

    def _tries(self, loop: Loop, objective: str, radius: float) -> Iterator[Options]:
        options = replace(self.options, objective=objective, multiplier="sector", warm_start=None)
        if options.engine == "auto":
            options = replace(options, engine="riccati")
        if not loop.is_noisy or objective == "disturbance":
            yield options
            return
        for reserve in _NOISE_RESERVES:
            rate = min(options.rate or 1.0, 1 - reserve * (1 - radius))
            yield replace(options, rate=rate)
        yield replace(options, objective="disturbance")

    def _nothing_found(self, loop: AnyLoop) -> str:
        options = self.options
        demands = {
            "holds the box to cover": options.cover is not None,
            "keeps to the given bounds": options.has_boxes,
            "has the given rate": options.rate is not None,
            "absorbs the noise": loop.is_noisy,
        }
        wanted = " and ".join(words for words, is_demanded in demands.items() if is_demanded)
        return f"no sector certificate was found that {wanted}" if wanted else "no sector certificate was found"

    def _about_rest(self, loop: Loop) -> tuple[CentredLoop, float] | None:
        """The loop about its equilibrium, and its spectral radius at the middle gains, if that leaves any hope."""
        try:
            centred = CentredLoop.at(loop, follow_equilibrium(loop, padded(loop, self.rest)))
        except Undecided:
            self.reason = "no equilibrium was found at which the equations have a value"
            return None
        if self.may_follow and any(enclosure(f).moves_equilibrium for f in centred.lure.groups):
            centred = replace(centred, may_follow=True)
        if centred.equilibrium.obstacle is not None:
            self.reason = "the equilibrium could not be enclosed"
            return None
        radius = instability.nominal_radius(centred)
        if not radius < (self.options.rate or 1.0):
            self.reason = f"the linearised loop has a spectral radius of {radius:.6g}"
            if radius < 1:
                self.reason += ", which is slower than the given rate"
            if instability.rests_on_kink(centred):
                self.reason = "the loop rests on kinks whose sectors are too wide for a sector certificate"
            return None
        return with_fitted_weights(centred), radius


def _quick_plan(centred: CentredLoop, objective: Objective, warm: Certificate | None) -> Iterator[Candidate]:
    """A global candidate, then those near the warm start, and then one from the linearised loop's ellipsoid."""
    lure, rate, boxes = centred.lure, objective.rate, bounds.unbounded(centred)
    if np.isfinite(boxes.sector).all() and (found := riccati.solve_fixed(centred, boxes, rate)):
        yield found
    if centred.is_scale_free:
        return
    fits = warm is not None and (len(warm.P), len(warm.multipliers.mu)) == (lure.states, lure.neurons)
    if warm is not None and fits and not warm_start.is_stale(warm, rate):
        yield from riccati.solve_warm(centred, rate, warm)
    covariance = riccati.linear_ellipsoid(centred, instability.nominal_slopes(centred), rate)
    if covariance is None:
        return
    probes = (
        riccati.solve_fixed(centred, riccati.around(centred, size**2 * covariance).boxes(), rate) for size in _PROBES
    )
    if (small := next(filter(None, probes), None)) is not None:
        yield riccati.solve_searched(centred, objective, covariance) or small


def loop_of(part: Certificate) -> Loop:
    """That of a part, which is never a bare Lur'e loop."""
    assert isinstance(part.loop, Loop)
    return part.loop


def middle_of(ranges: Array) -> Array:
    """Ranges that hold only the middle of these."""
    return np.repeat(ranges.mean(axis=1)[:, None], 2, axis=1)


def narrowed(loop: Loop, ranges: Array, delay: int) -> Loop | None:
    """As `Loop.narrowed`, or `None` if the equations have no value there."""
    try:
        return loop.narrowed(ranges, delay)
    except InputError:
        return None
