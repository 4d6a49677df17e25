"""A certificate for one part of an uncertain loop: one delay, and one box of its constants."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.verify import instability
from loopcert.verify.equilibria import newton
from loopcert.verify.equilibria.choice import follow_equilibrium
from loopcert.verify.options import Options
from loopcert.verify.result import Undecided
from loopcert.verify.search import assembly, budgets
from loopcert.verify.search.plan import tracking_plan
from loopcert.verify.search.verdict import judge
from loopcert.verify.theorem.local_loop import LocalLoop

_QUICK_RESERVE = 0.1
"""The share of the linear loop's margin that a quick certificate spends on its rate."""
_NOISE_RESERVES = (0.1, 0.3, 0.55)
"""Under noise these shares are tried in turn. The first gives the largest region, and the last absorbs about most."""


@dataclass(eq=False)
class PartSearch:
    """Searches about the equilibrium into which `rest`, the nominal loop's, moves. `reason` explains a failure."""

    options: Options
    rest: Array
    deadline: float
    reason: str = ""
    is_hard: bool | None = None
    """Whether even exact constants need more than Riccati equations. It is found out at the first failure."""

    def quick(self, loop: Loop) -> Certificate | None:
        """The first certificate that meets the options."""
        options = self.options
        if options.cover is not None or options.has_boxes or loop.is_noisy:
            return self.optimised(loop, "feasible")
        if (certificate := self._by_riccati(loop)) is not None:
            return certificate
        middle = np.repeat(loop.ranges.mean(axis=1)[:, None], 2, axis=1)
        if self.is_hard is None:
            self.is_hard = self._by_riccati(loop.narrowed(middle, loop.uncertainty.delay[1])) is None
        is_last_chance = self.is_hard or (loop.ranges == middle).all()
        return self.optimised(loop, "feasible") if is_last_chance else None

    def _by_riccati(self, loop: Loop) -> Certificate | None:
        """A few Riccati equations, which fail as quickly as they succeed."""
        if (found := self._about_rest(loop)) is None:
            return None
        local, radius = found
        rate = min(self.options.rate or 1.0, 1 - _QUICK_RESERVE * (1 - radius))
        self.reason = "no certificate was found"
        with suppress(np.linalg.LinAlgError):
            for candidate in tracking_plan(local, None, rate, is_smooth=False, may_keep=False):
                if isinstance(answer := assembly.checked(local, candidate), Certificate):
                    return answer
                self.reason = f"the checker refused the answer, as {answer}"
        return None

    def optimised(self, loop: Loop, objective: str) -> Certificate | None:
        """The best certificate that a shortened search finds."""
        if (found := self._about_rest(loop)) is None:
            return None
        local, radius = found
        for options in self._tries(loop, objective, radius):
            result = judge(local, options, self.deadline, effort=budgets.CORE_EFFORT)
            if result.certificate is not None:
                return result.certificate
            self.reason = result.reason if result.verdict == "undecided" else "no certificate was found"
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

    def _about_rest(self, loop: Loop) -> tuple[LocalLoop, float] | None:
        """The loop about its equilibrium, and its spectral radius at the middle gains, if that leaves any hope."""
        try:
            local = LocalLoop(loop, loop.lure(), follow_equilibrium(loop, _padded(loop, self.rest)))
        except Undecided as failure:
            self.reason = str(failure)
            return None
        radius = instability.spectral_radius(local.lure, instability.nominal_slopes(local))
        if local.equilibrium.obstacle is not None or not radius < (self.options.rate or 1.0):
            self.reason = local.equilibrium.obstacle or f"the linearised loop decays by only {radius:.5g} a step"
            return None
        return local, radius


def _padded(loop: Loop, rest: Array) -> Array:
    """An s of the nominal loop, with a delay line that holds its u."""
    x = loop.plant_states
    u, _ = loop.decide(rest[None, :x], rest[None, x:])
    return np.concatenate([rest, np.tile(u[0], loop.uncertainty.delay[1])])


def linearised(member: Loop, rest: Array) -> tuple[float, Array]:
    """The spectral radius of an exact loop at the equilibrium into which `rest` moves, and that point's (x, memory).

    The radius is infinite if Newton's method finds none.
    """
    lure = member.lure()
    with np.errstate(all="ignore"):
        s = _padded(member, rest)
        if s.any() or not lure.rests_at_origin:
            s = newton.solve(lure, s[None])[0]
        if not np.isfinite(s).all():
            return np.inf, rest
        slopes = lure.slopes(lure.evaluate(s)[0])
    return instability.spectral_radius(lure, slopes) if np.isfinite(slopes).all() else np.inf, s[: len(rest)]


def narrowed(loop: Loop, ranges: Array, delay: int) -> Loop | None:
    """As `Loop.narrowed`, or `None` if the equations have no value there."""
    try:
        return loop.narrowed(ranges, delay)
    except InputError:
        return None
