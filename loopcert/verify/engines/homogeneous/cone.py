"""Certificates for a small loop whose equilibrium lies where an activation is not differentiable.

Simulation chooses P and the rate. The checker's reach sets then give the overshoot and the activation bounds.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loopcert.certificates import Multipliers
from loopcert.certificates.certificate import MOST_CONE_STEPS, Cone
from loopcert.certificates.checker.rules import homogeneous
from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.dense import riccati
from loopcert.verify.engines.homogeneous.rays import Rays
from loopcert.verify.engines.interface import Engine
from loopcert.verify.options import Options
from loopcert.verify.theorem.bounds import LEAST_FRACTION, Boxes, unbounded
from loopcert.verify.theorem.centred_loop import CentredLoop

_RATE_FRACTIONS = (0.5, 0.1)
"""The fractions of the simulated margin, 1 - growth, that the rate takes. Simulation can miss the slowest direction."""
_TOLERANCE_FRACTION = 0.05
"""Disturbances first get about this fraction of the margin that the rate leaves."""
_TOLERANCE_FACTOR, _TOLERANCE_TRIALS = 3.0, 6
_MORE_OVERSHOOT, _MORE_STEPS, _LEAST_STEPS = 2.0, 4, 30
"""A set needs more than the simulated states, by up to these factors."""
_SLACK, _SPARE_STEPS = 1.002, 1.25
"""For another machine's rounding."""
_WORK_FRACTION = 0.25
"""The fraction of the checker's limit that the first proof may take."""
_GROWN_WORK, _LEAST_WORK = 3.0, 5e6
"""A proof on wider activation bounds may take this many times the first one's work, or else about a second."""
_NARROW, _WIDE, _SIZE_TRIALS = 1e-4, 100.0, 7
"""Bounds reach from this fraction of the way to the nearest bend, where neurons are as good as linear, to this many
times that way. The size between is bisected this often.
"""
_LOOSE_FILL, _TIGHT_FILLS = 4.0, (1.1, 1.5)
"""Cells may take this many times their bounds. In the end they are halved until they take only one of the others."""


def obstacle(centred: CentredLoop) -> str | None:
    """What a cone needs and this loop lacks, if anything."""
    lure = centred.lure
    if centred.loop.is_uncertain or lure.has_uncertain_neurons:
        return "an exactly known loop"
    if centred.loop.is_continuous:
        return "a sampled loop"
    if not centred.at_origin:
        return "a loop that rests at the origin with no biases"
    if lure.states > homogeneous.MOST_STATES or lure.neurons > homogeneous.MOST_NEURONS:
        return f"at most {homogeneous.MOST_STATES} states, memory included, and {homogeneous.MOST_NEURONS:,} neurons"
    return None


def candidates(centred: CentredLoop, objective: Objective) -> Iterator[Candidate]:
    """A global cone, or else ever wider ones. Where simulation shows no decay at the objective's rate, none."""
    rays = Rays(centred)
    growth = rays.growth()
    if not growth < objective.rate:
        return
    for rate in dict.fromkeys(min(1 - fraction * (1 - growth), objective.rate) for fraction in _RATE_FRACTIONS):
        trials = _Trials(centred, objective, rays, rate, growth)
        if trials.is_bounded and np.isfinite(centred.global_sector).all() and (found := trials.at(np.inf)) is not None:
            yield trials.most_tolerant(found)
        trials.most_work = _WORK_FRACTION * homogeneous.MOST_WORK
        if (first := trials.at(_NARROW)) is None:
            continue
        if not trials.is_bounded:
            yield trials.most_tolerant(first)
            continue
        yield from trials.widened(first)
        return


def _refusal(centred: CentredLoop, options: Options) -> str | None:
    lacking = obstacle(centred) if options.leaves_proof_open else "a free choice of the multiplier and the bounds"
    return lacking and f"The cone engine needs {lacking}."


ENGINE = Engine(_refusal, lambda problem: candidates(problem.centred, problem.objective))


class _Found(NamedTuple):
    """A candidate, with the trial that gave it. Its h took `fill` times the bounds before P was scaled to them."""

    candidate: Candidate
    size: float
    fill: float
    work: float


class _Trials:
    """Covers of the surface of one ellipsoid, at one rate. At a size of 1, some h just reaches its bend."""

    def __init__(self, centred: CentredLoop, objective: Objective, rays: Rays, rate: float, growth: float) -> None:
        self.centred, self.objective = centred, objective
        self.rate, self.most_work = rate, _LEAST_WORK
        self.straight, bend = _straight_ranges(centred)
        self.is_bounded = bool(np.isfinite(bend).any())
        self.P = rays.fitted(rate, bend)
        runs = rays.runs(self.P, rate)
        self.reach = runs.reach.max(axis=0)
        if (taken := (self.reach / bend).max()) > 0:
            self.P, self.reach = self.P * taken**2, self.reach / taken
        steps = min(max(_MORE_STEPS * runs.steps, _LEAST_STEPS), MOST_CONE_STEPS)
        tolerance = _TOLERANCE_FRACTION * (rate - growth) / runs.overshoot**2
        self.limits = Cone(_MORE_OVERSHOOT * runs.overshoot, steps, tolerance)

    def bounds(self, size: float) -> Array:
        """A neuron that the derivative does not move, such as a product, is bounded by relaxation."""
        if size == np.inf:
            return unbounded(self.centred).bounds
        width = size * self.reach
        if not width.all():
            covariance = (size * self.limits.overshoot) ** 2 * np.linalg.inv(self.P)
            width = np.where(width > 0, width, riccati.around(self.centred, covariance).width)
        return np.array([np.minimum(self.straight[0], -width), np.maximum(self.straight[1], width)])

    def at(self, size: float, most_fill: float = _LOOSE_FILL, tolerance: float | None = None) -> _Found | None:
        """The cone on activation bounds of this size, if the checker's cells pass."""
        centred, bounds = self.centred, self.bounds(size)
        is_global = np.isinf(bounds).all()
        P, sector = self.P if is_global else self.P / size**2, centred.sector(*bounds)
        limits = replace(self.limits, tolerance=tolerance or self.limits.tolerance)
        loop = homogeneous.homogeneous(centred.theorem_loop.circuit, homogeneous.frame_of(P), bounds, sector)
        surface = homogeneous.Surface(loop, most_fill * bounds, self.rate, limits)
        if not surface.passes(lambda work: work <= self.most_work and not self.objective.out_of_time):
            return None
        fill = 1.0 if is_global else max(most_fill * surface.fill, LEAST_FRACTION)
        P = P * (_SLACK * fill) ** 2
        rows = np.zeros((0, len(P))) if is_global else np.linalg.cholesky(P).T  # They keep P at this scale.
        steps = min(int(_SPARE_STEPS * surface.steps) + 1, MOST_CONE_STEPS)
        cone = Cone(_SLACK * surface.overshoot, steps, limits.tolerance / _SLACK)
        boxes, unused = Boxes(bounds, sector, rows), Multipliers(np.zeros(centred.lure.neurons))
        return _Found(Candidate(boxes, unused, P, self.rate, "cone", "zonotopes", cone=cone), size, fill, surface.work)

    def widened(self, first: _Found) -> Iterator[Candidate]:
        """Bisect the size. A search that ends at its first certificate gets the narrowest only as a last resort."""
        self.most_work = min(max(_GROWN_WORK * first.work, _LEAST_WORK), self.most_work)
        if self.objective.kind != "feasible":
            yield first.candidate
        best = first
        low, high = _NARROW, _WIDE
        for _ in range(_SIZE_TRIALS):
            size = float(np.sqrt(low * high))
            if np.array_equal(self.bounds(size), best.candidate.boxes.bounds):
                low = size
            elif (found := self.at(size)) is None:
                high = size
            else:
                best, low = found, size
                yield found.candidate
        if best is first and self.objective.kind == "feasible":
            yield first.candidate
        for most_fill in _TIGHT_FILLS:
            if best.fill * low / best.size > most_fill and (found := self.at(low, most_fill)) is not None:
                yield found.candidate
                break

    def most_tolerant(self, found: _Found) -> Candidate:
        """A global cone loses nothing by a larger tolerance, so that is raised while proofs stay quick."""
        if self.objective.kind == "feasible":
            return found.candidate
        self.most_work = _LEAST_WORK
        for k in range(1, _TOLERANCE_TRIALS + 1):
            if (better := self.at(np.inf, tolerance=self.limits.tolerance * _TOLERANCE_FACTOR**k)) is None:
                break
            found = better
        return found.candidate


def _straight_ranges(centred: CentredLoop) -> tuple[Array, Array]:
    """Bounds in which each neuron is positively homogeneous, and about how far its h can go before it bends."""
    straight, bend = np.zeros((2, centred.lure.neurons)), np.zeros(centred.lure.neurons)
    for f, index in centred.lure.groups.items():
        bend[index] = f.function.bend
        if np.isinf(f.function.bend):
            low = max((kink for kink in f.kinks if kink < 0), default=-np.inf)
            high = min((kink for kink in f.kinks if kink > 0), default=np.inf)
            straight[:, index], bend[index] = [[low], [high]], min(-low, high)
    return straight, bend
