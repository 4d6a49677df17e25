"""The verdict on an uncertain loop: its constants are halved until each part has a certificate, for each delay."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from loopcert.certificates import Certificate, check
from loopcert.certificates.certificate import MOST_PIECES
from loopcert.certificates.region import Region
from loopcert.certificates.statements.words import which_plants
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.verify import instability, reasons
from loopcert.verify.basin import proving
from loopcert.verify.findings import Stop, Undecided
from loopcert.verify.options import Options
from loopcert.verify.progress import Status
from loopcert.verify.result import Result
from loopcert.verify.robust import basins
from loopcert.verify.robust.joining import joined
from loopcert.verify.robust.members import extremes, frozen, refuted
from loopcert.verify.robust.parts import PartSearch, loop_of, middle_of, narrowed
from loopcert.verify.search import budgets
from loopcert.verify.theorem.centred_loop import CentredLoop

_PATIENCE = 120.0
"""Seconds for all parts together, if the user sets no time limit."""
_NARROWEST = 2.0**-12
"""A part is not cut below this fraction of a constant's range."""
_NARROWEST_WITH_COVER = 2.0**-5
"""Narrower parts than this hardly widen a region, and so will not come to hold the box or to absorb the noise."""
_REFINEMENTS, _WORTHWHILE = 8, 1.15
"""The part with the smallest region is halved up to this often, while that widens it by this factor."""


def judge_uncertain(
    loop: Loop,
    nominal: CentredLoop,
    options: Options,
    status: Status,
    start: float,
    within: Array | None = None,
    *,
    takes_interrupt: bool = False,
) -> Result:
    """One certificate for all that is uncertain, about the equilibrium into which the `nominal` one moves.

    The time counts from `start`. If it `takes_interrupt`, Ctrl-C ends the search as the time limit does.
    """
    seconds = options.time_limit or (_PATIENCE if within is None else proving.DEFAULT_SECONDS)
    cover = _Covering(loop, PartSearch(options, nominal.equilibrium.s, start + seconds), status, start + seconds)
    radius = instability.nominal_radius(nominal)
    quoted = None if instability.rests_on_kink(nominal) else radius
    unproved = Result("undecided", "", loop, spectral_radius=quoted, equilibrium=nominal.center)
    stop, stored = None, None
    try:
        if within is not None and (stored := proving.resumed(loop, options, within, nominal.center)) is not None:
            cover.search.parts = stored.parts()
            cover.is_filled = True
        else:
            if (refutation := cover.fill(with_basin=within is not None)) is not None:
                return refutation
            if options.objective != "feasible":
                cover.grow(start + seconds * (1 if within is None else budgets.CORE_TIME), refines=within is None)
                stop = Stop.TIME_LIMIT if cover.search.is_late else None
    except Undecided as failure:
        return replace(unproved, reason=str(failure))
    except KeyboardInterrupt:
        if not takes_interrupt:
            raise
        stop = Stop.INTERRUPT
        if not cover.is_filled:
            return replace(unproved, reason=cover.stopped_by(stop), stopped=stop)

    parts, cells_stop = cover.search.parts, None
    if within is not None:
        deadline = start + (1 - budgets.AFTER_CELLS) * seconds - cover.search.check_seconds
        parts, cells_stop = basins.with_cells(parts, within, deadline, radius, status, stop)
    status.doing, status.share = "checking all parts", None
    certificate = joined(loop, parts, may_follow=within is not None)
    if isinstance(certificate, str) and within is not None:  # A refused cell must not cost what is proved.
        if stored is not None and check(stored):
            return _proved(unproved, stored, stop, Stop.REFUSAL)
        bare = joined(loop, [replace(part, basin=None) for part in parts], may_follow=True)
        if not isinstance(bare, str):
            why = f"Its cells were refused, as {certificate}."
            return proving.without_cells(_proved(unproved, bare, stop or cells_stop, None), bare, within, why)
    if isinstance(certificate, str):
        return replace(unproved, reason=f"No one certificate was found for all that is uncertain, as {certificate}.")
    return _proved(unproved, certificate, stop, cells_stop)


def _proved(unproved: Result, certificate: Certificate, stop: Stop | None, cells_stop: Stop | None) -> Result:
    region = Region.of(certificate)
    reason = reasons.certified(certificate, stop) + reasons.about_map(certificate.loop)
    basin = None if certificate.basin is None else proving.with_evidence(certificate)
    if basin is not None:
        reason += proving.sentences(basin, certificate, cells_stop)
    proved = replace(unproved, verdict="certified", reason=reason, equilibrium=certificate.center, basin=basin)
    proved = replace(proved, stopped=stop if basin is None else cells_stop)
    return replace(proved, certificate=certificate, region=None if certificate.follows_equilibrium else region)


class _Job(NamedTuple):
    """A part to prove, with the certificate of the same part of a nearby loop if there is one."""

    ranges: Array
    delay: int
    warm: Certificate | None = None


@dataclass(eq=False)
class _Covering:
    """Once it `is_filled`, the search's parts hold the whole at every moment. They must be checked by `end`."""

    loop: Loop
    search: PartSearch
    status: Status
    end: float
    is_filled: bool = False

    def fill(self, *, with_basin: bool) -> Result | None:
        """Find a certificate for each part; or else return the verdict on an unstable member."""
        loop, search = self.loop, self.search
        constant = frozen(loop)
        for member in extremes(constant):
            if (refutation := refuted(constant, [member], search.rest)) is not None:
                return refutation
            self._require_time(self.end)
        self.status.doing = "cutting the uncertainty into parts"
        waiting = self._first_jobs()
        while with_basin and len(waiting) < basins.LEAST_PARTS and self._fractions(loop.ranges).any():
            waiting = [_Job(half, job.delay) for job in waiting for half in self._halves(job.ranges)]
        options, needs_size = search.options, search.options.cover is not None or loop.is_noisy
        is_demanding = needs_size or options.has_boxes or options.rate is not None
        narrowest = _NARROWEST_WITH_COVER if needs_size else _NARROWEST
        while waiting:
            ranges, delay, warm = waiting.pop()
            part, middle = narrowed(loop, ranges, delay), middle_of(ranges)
            fraction = self._fractions(ranges).max(initial=0)
            may_cut = fraction > narrowest and len(search.parts) + len(waiting) + 2 <= MOST_PIECES
            self._require_time(self.end)
            if part is not None and (certificate := search.quick(part, warm)) is not None:
                search.keep(certificate)
                continue
            if (refutation := refuted(loop, [(middle[:, 0], delay)], search.rest)) is not None:
                return refutation
            self._require_time(self.end)
            if not may_cut:
                raise Undecided(self._why_not(ranges, delay))
            if is_demanding and (part := narrowed(loop, middle, delay)) is not None and search.quick(part) is None:
                self._require_time(self.end)
                raise Undecided(self._why_not(middle, delay))
            waiting += [_Job(half, delay) for half in self._halves(ranges)]
        self.is_filled = True
        return None

    def grow(self, end: float, *, refines: bool) -> None:
        """Optimise each part's region, the smallest first, and then halve the smallest while that pays."""
        search, objective = self.search, self.search.options.objective
        self.status.doing = "growing the region of each part"

        def size(certificate: Certificate) -> float:
            return certificate.disturbance if objective == "disturbance" else Region.of(certificate).mean_radius

        search.parts = sorted(search.parts, key=size)
        for k, part in enumerate(search.parts):
            if not part.is_global and self._has_time(end):
                search.parts[k] = max(part, search.optimised(loop_of(part), objective) or part, key=size)
        for _ in range(min(_REFINEMENTS, MOST_PIECES - len(search.parts)) if refines else 0):
            worst = min(search.parts, key=size)
            ranges, delay = loop_of(worst).ranges, loop_of(worst).uncertainty.delay[1]
            if worst.is_global or not self._fractions(ranges).any() or not self._has_time(end):
                return
            found = [search.optimised(self.loop.narrowed(half, delay), objective) for half in self._halves(ranges)]
            halves = [half for half in found if half is not None]
            if len(halves) < 2 or min(map(size, halves)) < size(worst):
                return
            search.parts = [part for part in search.parts if part is not worst] + halves
            if min(map(size, halves)) < _WORTHWHILE * size(worst):
                return

    def stopped_by(self, cause: str) -> str:
        """The reason, if it is stopped before it is filled."""
        count = len(self.search.parts)
        return f"The search was stopped by {cause}, with {count} parts of the uncertainty proved; allow it more time."

    def _has_time(self, end: float) -> bool:
        self.search.deadline = end - self.search.check_seconds
        return not self.search.is_late

    def _require_time(self, end: float) -> None:
        if not self._has_time(end):
            raise Undecided(self.stopped_by(Stop.TIME_LIMIT))

    def _first_jobs(self) -> list[_Job]:
        """The warm start's parts, if it has the same ranges and delays; and else the whole, for each delay."""
        loop, warm = self.loop, self.search.options.warm_start
        least, most = loop.uncertainty.delay
        is_alike = warm is not None and isinstance(warm.loop, Loop) and warm.loop.uncertainty.delay == (least, most)
        if warm is None or not is_alike or not np.array_equal(loop_of(warm).ranges, loop.ranges):
            return [_Job(loop.ranges, delay) for delay in range(least, most + 1)]
        if warm.pieces is None:
            return [_Job(loop.ranges, delay, warm) for delay in range(least, most + 1)]
        return [_Job(piece.ranges, piece.delay, piece.proof) for piece in warm.pieces]

    def _fractions(self, ranges: Array) -> Array:
        """The fraction of each constant's range that a part spans."""
        whole = np.diff(self.loop.ranges, axis=1)[:, 0]
        return np.diff(ranges, axis=1)[:, 0] / np.where(whole > 0, whole, np.inf)

    def _halves(self, ranges: Array) -> list[Array]:
        """Cut across the constant that has been cut least."""
        axis, halves = self._fractions(ranges).argmax(), [ranges.copy(), ranges.copy()]
        halves[0][axis, 1] = halves[1][axis, 0] = ranges[axis].mean()
        return halves

    def _why_not(self, ranges: Array, delay: int) -> str:
        which = which_plants(self.loop, ranges, delay) or "the uncertainty as given"
        return f"With {which}, {self.search.reason}; narrow the uncertainty, or ask for less."
