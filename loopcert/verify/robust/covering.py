"""The verdict on an uncertain loop: its constants are halved until each part has a certificate, for each delay."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.certificate import MOST_PIECES
from loopcert.errors import InputError
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.verify import instability, reasons
from loopcert.verify.basin import proving
from loopcert.verify.basin.answer import Basin
from loopcert.verify.options import Options
from loopcert.verify.progress import Status
from loopcert.verify.region import Region
from loopcert.verify.result import Result, Undecided
from loopcert.verify.robust.joining import joined
from loopcert.verify.robust.parts import PartSearch, linearised, narrowed
from loopcert.verify.search import budgets
from loopcert.verify.theorem.local_loop import LocalLoop

_PATIENCE = 120.0
"""Seconds for all parts together, if the user sets no time limit."""
_NARROWEST = 2.0**-12
"""A part is not cut below this share of a constant's range."""
_NARROWEST_WITH_COVER = 2.0**-5
"""Narrower parts than this hardly widen a region, and so will not come to hold the box or to absorb the noise."""
_MOST_CORNERS = 32
"""How many corners are tested for instability before the search."""
_REFINEMENTS, _WORTHWHILE = 8, 1.15
"""The part with the smallest region is halved up to this often, while that widens it by this factor."""
_BASIN_PARTS = 8
"""A flow treats a constant as if it varied, so a basin needs narrow parts. But they share the time."""


def judge_uncertain(
    loop: Loop, nominal: LocalLoop, options: Options, status: Status, within: Array | None = None
) -> Result:
    """One certificate for all that is uncertain, about the equilibrium into which the `nominal` one moves."""
    _require_fit(loop, options, within)
    start = time.monotonic()
    seconds = options.time_limit or (_PATIENCE if within is None else proving.DEFAULT_SECONDS)
    search = PartSearch(options, nominal.equilibrium.s, start + seconds)
    radius = instability.spectral_radius(nominal.lure, instability.nominal_slopes(nominal))
    quoted = None if instability.rests_on_kink(nominal) else radius
    unproved = Result("undecided", "", loop, spectral_radius=quoted, equilibrium=nominal.center)
    try:
        if (refutation := _refuted(loop, _members(loop), search.rest)) is not None:
            return refutation
        status.doing = "cutting the uncertainty into parts"
        parts = _covered(loop, search, least=1 if within is None else _BASIN_PARTS)
        if isinstance(parts, Result):
            return parts
    except Undecided as failure:
        return replace(unproved, reason=str(failure))

    if options.objective != "feasible":
        status.doing = "growing the region of each part"
        search.deadline = start + seconds * (1 if within is None else budgets.CORE_TIME)
        parts = _grown(loop, search, parts, refinements=_REFINEMENTS if within is None else 0)
    if within is not None:
        parts = _with_basins(parts, within, start + (1 - budgets.AFTER_CELLS) * seconds, radius, status)
    status.doing, status.share = "checking all parts", None
    certificate = joined(loop, parts, may_follow=within is not None)
    if isinstance(certificate, str):
        return replace(unproved, reason=f"No one certificate was found for all that is uncertain, as {certificate}.")
    region = None if certificate.follows_equilibrium else Region.of(certificate)
    reason = reasons.certified(certificate, Region.of(certificate), None) + reasons.about_map(loop)
    basin = None if certificate.basin is None else Basin.of(certificate)
    if basin is not None:
        reason += proving.sentences(basin, certificate, None)
    proved = replace(unproved, verdict="certified", reason=reason, equilibrium=certificate.center)
    return replace(proved, certificate=certificate, region=region, basin=basin)


def _require_fit(loop: Loop, options: Options, within: Array | None) -> None:
    if options.family is not None or options.engine == "network":
        raise InputError("An uncertain loop takes sector multipliers and a dense P; leave out multiplier and engine.")
    if within is not None and (loop.uncertainty.unmodelled or loop.uncertainty.float32):
        raise InputError("The flow of cells cannot bound unmodelled dynamics or float32; leave out within, or those.")


def _members(loop: Loop) -> Iterator[tuple[Array, int]]:
    """Exact plants among the uncertain ones: the middle, and corners, with each delay."""
    least, most = loop.uncertainty.delay
    corners = [np.array(corner) for corner in islice(product(*map(np.unique, loop.ranges)), _MOST_CORNERS)]
    for delay in range(least, most + 1):
        yield loop.ranges.mean(axis=1), delay
        if len(corners) > 1:
            yield from ((corner, delay) for corner in corners)


def _refuted(loop: Loop, members: Iterator[tuple[Array, int]], rest: Array) -> Result | None:
    """The verdict on the first of these members that is unstable."""
    for values, delay in members:
        member = loop.member(values, delay)
        radius, s = linearised(member, rest)
        if not 1 < radius < np.inf:
            continue
        local = LocalLoop.of(member, s[: loop.plant_states])
        if (mode := instability.find_unstable_mode(local, radius)) is not None:
            found = reasons.unstable(local, mode, radius)
            finding = found.reason[0].lower() + found.reason[1:].rpartition("; ")[0]
            reason = f"{_with(loop, np.column_stack([values, values]), delay)}, {finding}; narrow the uncertainty."
            return replace(found, reason=reason + reasons.about_map(loop), equilibrium=local.center)
    return None


def _with(loop: Loop, ranges: Array, delay: int) -> str:
    """Which part of the uncertainty a sentence is about."""
    words = []
    for name, (low, high), whole in zip(loop.constant_names, ranges, loop.ranges, strict=True):
        if whole[0] < whole[1]:
            words.append(f"{name} = {low:.4g}" if low == high else f"{name} from {low:.4g} to {high:.4g}")
    if loop.uncertainty.delay[1]:
        words.append(f"a delay of {delay}")
    return f"With {' and '.join(words) or 'the uncertainty as given'}"


def _shares(loop: Loop, ranges: Array) -> Array:
    """The share of each constant's range that a part spans."""
    whole = np.diff(loop.ranges, axis=1)[:, 0]
    return np.diff(ranges, axis=1)[:, 0] / np.where(whole > 0, whole, np.inf)


def _halves(loop: Loop, ranges: Array) -> list[Array]:
    """Cut across the constant that has been cut least."""
    axis, halves = _shares(loop, ranges).argmax(), [ranges.copy(), ranges.copy()]
    halves[0][axis, 1] = halves[1][axis, 0] = ranges[axis].mean()
    return halves


def _covered(loop: Loop, search: PartSearch, least: int) -> list[Certificate] | Result:
    """Certificates for parts that fill the whole, at `least` so many if it can be cut; or an unstable member."""
    delays = range(loop.uncertainty.delay[0], loop.uncertainty.delay[1] + 1)
    waiting, parts = [(loop.ranges, delay) for delay in delays], []
    while len(waiting) < least and _shares(loop, loop.ranges).any():
        waiting = [(half, delay) for ranges, delay in waiting for half in _halves(loop, ranges)]
    is_demanding = search.options.cover is not None or loop.is_noisy
    narrowest = _NARROWEST_WITH_COVER if is_demanding else _NARROWEST
    while waiting:
        ranges, delay = waiting.pop()
        part = narrowed(loop, ranges, delay)
        if part is not None and (certificate := search.quick(part)) is not None:
            parts.append(certificate)
            continue
        if (refutation := _refuted(loop, iter([(ranges.mean(axis=1), delay)]), search.rest)) is not None:
            return refutation
        if time.monotonic() > search.deadline:
            raise Undecided(
                f"The time limit stopped the search after {len(parts)} parts of the uncertainty; allow more."
            )
        share, middle = _shares(loop, ranges).max(initial=0), np.repeat(ranges.mean(axis=1)[:, None], 2, axis=1)
        if share <= narrowest or len(parts) + len(waiting) + 2 > MOST_PIECES:
            raise Undecided(_why_not(loop, ranges, delay, search.reason))
        if is_demanding and (part := narrowed(loop, middle, delay)) is not None and search.quick(part) is None:
            raise Undecided(_why_not(loop, middle, delay, search.reason))
        waiting += [(half, delay) for half in _halves(loop, ranges)]
    return parts


def _why_not(loop: Loop, ranges: Array, delay: int, reason: str) -> str:
    cause = reason.split("; ")[0].split(", although ")[0].rstrip(".")
    return f"{_with(loop, ranges, delay)}, {cause[0].lower()}{cause[1:]}; narrow the uncertainty, or ask for less."


def _size(certificate: Certificate, objective: str) -> float:
    return certificate.disturbance if objective == "disturbance" else Region.of(certificate).mean_radius


def _grown(loop: Loop, search: PartSearch, parts: list[Certificate], refinements: int) -> list[Certificate]:
    """Each part's region is optimised, the smallest first, as far as the time allows. Ctrl-C keeps what there is."""
    objective = search.options.objective

    def size(certificate: Certificate) -> float:
        return _size(certificate, objective)

    def improved(certificate: Certificate) -> Certificate:
        assert isinstance(certificate.loop, Loop)
        if certificate.is_global or time.monotonic() > search.deadline:
            return certificate
        return max(certificate, search.optimised(certificate.loop, objective) or certificate, key=size)

    parts = sorted(parts, key=size)
    try:
        for k, part in enumerate(parts):
            parts[k] = improved(part)
        for _ in range(min(refinements, MOST_PIECES - len(parts))):
            worst = min(parts, key=size)
            assert isinstance(worst.loop, Loop)
            ranges, delay = worst.loop.ranges, worst.loop.uncertainty.delay[1]
            if worst.is_global or not _shares(loop, ranges).any() or time.monotonic() > search.deadline:
                break
            found = [search.optimised(loop.narrowed(half, delay), objective) for half in _halves(loop, ranges)]
            halves = [half for half in found if half is not None]
            if len(halves) < 2 or min(map(size, halves)) < size(worst):
                break
            parts = [part for part in parts if part is not worst] + halves
            if min(map(size, halves)) < _WORTHWHILE * size(worst):
                break
    except KeyboardInterrupt:
        pass
    return parts


def _with_basins(
    parts: list[Certificate], box: Array, deadline: float, radius: float, status: Status
) -> list[Certificate]:
    """Each part gets an equal share of the time that is left. Its cells are checked with all the others."""
    done, is_interrupted = [], False
    for k, part in enumerate(parts):
        now = time.monotonic()
        own_deadline = now + (deadline - now) / (len(parts) - k)
        cells, stop = proving.find_cells(part, box, own_deadline, radius, status, is_interrupted=is_interrupted)
        is_interrupted = stop == "Ctrl-C"
        done.append(replace(part, basin=cells))
    return done
