"""The rules on a change of weights while the plant runs. They take certificates that `check` has accepted.

Under frozen weights, let W(s) = sup_t V(s(t)) / ρ^(2t) along the trajectory from s, and U = R² W. Then
|x(t) - x*|² ≤ U ρ^(2t), and U falls by ρ² a step. A switch makes U jump, and a reserve of earlier decay must pay for
that. All sizes here are natural logarithms, since a state without noise soon falls below what can be squared.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from math import inf, log
from typing import NamedTuple

import numpy as np

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker.arithmetic.balls import Ball, FixedMatrix, TooLarge
from loopcert.certificates.checker.proof import Proof, Refused, require
from loopcert.certificates.checker.reach import trajectory
from loopcert.certificates.checker.rules.basin import MOST_NEURONS, MOST_STATES
from loopcert.certificates.checker.rules.premises import equilibrium_distances
from loopcert.systems.matrices import Array

CONTRACTION = 0.999
"""q: over many switches, U falls at least by this factor for each."""
FULL_RESERVE = log(100.0)
"""The most earlier decay that is kept for later jumps. It lets the bound on the distance grow tenfold."""
MOST_DEBT = log(1e6)
"""A change of the plant cannot be refused, and may overdraw the reserve by this: a thousandfold distance."""
MOST_STEPS = 1000
"""A state is followed for this many steps towards the ellipsoid."""
_FIRST_SPREAD = 1000.0
"""Runs of format versions 1 and 2 bound V and not U, and so keep each R within this factor of their first."""
_AT_REST = 1000.0
"""A state within this many times the equilibrium's own error is at rest: rounding hides how near it is."""
_SAME_POINT = 1e-7
"""Two equilibria are one operating point if they differ by this fraction of 1 + |x*|, as float32 rounds."""
_LOST = log(4.0)
"""An enclosure is given up once its bounds on V are this far apart."""
_LATER_PEAK = 5
"""The old trajectory is followed for this many steps beyond the new one's peak."""
_LOG_ROUNDING = 1e-9
"""Each switch is charged this much more, for the rounding of some logarithms of sizes up to 1e5."""


class NotCovered(Refused):
    """The weights are not proved to converge from the live state."""


class EquilibriumMoved(Refused):
    """The new weights have another operating point."""


class Bounds(NamedTuple):
    """On the logarithm of a size."""

    low: float
    high: float


class Peak(NamedTuple):
    """Bounds on the logarithm of W, and the step at which the upper one is met."""

    low: float
    high: float
    time: int


class FrozenWeights:
    """What a certificate says about single states, as long as its weights stay in force."""

    def __init__(self, cert: Certificate) -> None:
        require(cert.multipliers.taps is None and cert.state_box is None, "it is no plain sector certificate")
        require(cert.kind is not Kind.HOMOGENEOUS, "its V need not fall at every step")
        require(not cert.loop.is_uncertain, "its loop is uncertain, and the switching condition is for an exact one")
        require(not cert.loop.is_continuous, "its feedback is continuous, and the switching condition counts steps")
        self.cert, self.P, self.n = cert, FixedMatrix(Ball.exact(cert.P)), cert.P.shape[0]
        error = np.zeros(self.n)
        if cert.equilibrium_radius.any():  # Else the valid certificate is about the origin itself.
            error = equilibrium_distances(Proof(cert)).error[: self.n]
        self.equilibrium = Ball(cert.equilibrium[: self.n], error)
        self.is_at_origin = not self.equilibrium.size.any()

    @cached_property
    def rest_level(self) -> float:
        """The V below which a state counts as at rest. At the origin only V = 0 does."""
        hidden = self._form(Ball(np.zeros(self.n), _AT_REST * self.equilibrium.rad)).high
        # Constants that cancel in the weights widen that error at will, so it is capped in the units of x.
        distance = _SAME_POINT * (1 + float(abs(self.cert.center).max()))
        return min(hidden, 2 * (log(distance) - log(self.cert.outer_radius)) - FULL_RESERVE)

    def level(self, s: Ball) -> Bounds:
        """V(s)."""
        return self._form(s if self.is_at_origin else s - self.equilibrium)

    def _form(self, offset: Ball) -> Bounds:
        largest = float((abs(offset.mid) + offset.rad).max())
        if not 0 < largest < inf:
            return Bounds(-inf, -inf if largest == 0 else inf)
        exponent = min(int(np.frexp(largest)[1]), 0)  # Scaling up by a power of two is exact.
        scaled = Ball(np.ldexp(offset.mid, -exponent), np.ldexp(offset.rad, -exponent))
        square = scaled @ self.P.times(scaled.mid, scaled.rad)
        low, high = float(square.low), float(square.high)
        shift = 2 * exponent * log(2.0)
        return Bounds(log(low) + shift if 0 < low < inf else -inf, log(high) + shift if 0 < high < inf else inf)

    def peak(self, state: Array, most_steps: int = MOST_STEPS) -> Peak:
        """W(state). Its upper bound is finite only if the state is proved to reach the ellipsoid in these steps."""
        start = self.level(Ball.exact(state))
        if self.cert.is_global or start.high <= 0:
            return Peak(*start, 0)
        low, growth = start.low, -2 * log(self.cert.rate)
        for states in self._enclosures(state):
            high, peak_time = start.high, 0
            with suppress(np.linalg.LinAlgError, TooLarge):
                for time, s in enumerate(islice(states, most_steps), 1):
                    level = self.level(s)
                    low = max(low, level.low + time * growth)
                    if level.high + time * growth > high:
                        high, peak_time = level.high + time * growth, time
                    if level.high <= 0:
                        return Peak(low, high, peak_time)
                    if not level.high - level.low < _LOST:
                        break
                    if time == most_steps:
                        return Peak(low, inf, time)
        return Peak(low, inf, 0)

    def _enclosures(self, state: Array) -> Iterator[Iterator[Ball]]:
        """The ways to follow a state, the quickest first."""
        cert, loop = self.cert, self.cert.loop
        if not loop.is_approximated:
            yield trajectory.by_intervals(loop.circuit, state, as_sparse=cert.kind.has_sparse_p)
        neurons = cert.theorem_loop.circuit.neurons
        if cert.kind is Kind.DENSE and (self.n <= MOST_STATES or loop.is_approximated) and neurons <= MOST_NEURONS:
            frame = np.linalg.inv(np.linalg.cholesky(cert.P)).T
            yield trajectory.by_zonotopes(loop, state, self.equilibrium.mid, frame)


def covers(cert: Certificate, states: Array) -> bool:
    """Whether these weights, frozen, are proved to converge from each row of `states`."""
    try:
        reserve_after(None, cert, states)
    except Refused:
        return False
    return True


def reserve_after(
    old: Certificate | None,
    new: Certificate,
    states: Array,
    steps: int = 0,
    reserve: float = FULL_RESERVE,
    *,
    is_change: bool = False,
    first_outer: float | None = None,
) -> float:
    """The reserve once `new` has taken over at the live `states` (rows of s), `steps` after `old` did.

    It raises `Refused` if that switch may not be made. If it `is_change` of the plant, it may run into debt. For a
    record of format version 1 or 2, `first_outer` is the outer radius of that run's first certificate.
    """
    with np.errstate(all="ignore"):
        after = FrozenWeights(new)
        is_shaped = states.ndim == 2 and states.shape[1] == after.n and len(states) > 0
        require(is_shaped, "the live state has the wrong shape")
        if not np.isfinite(states).all():
            raise NotCovered("the live state is not finite")
        peaks = [after.peak(state) for state in states]
        if not all(peak.high < inf for peak in peaks):
            raise NotCovered("the live state lies outside the new ellipsoid, and is not proved to reach it")
        is_bounded = first_outer is None or new.outer_radius <= _FIRST_SPREAD * first_outer
        require(is_bounded, "the new P is too small beside the run's first")
        require(first_outer is None or after.is_at_origin, "a run of format version 1 or 2 must rest at the origin")
        if old is None:
            return FULL_RESERVE

        before = FrozenWeights(old)
        require(before.n == after.n and steps >= 0, "the two certificates are over different states")
        has_moved = bool((abs(new.center - old.center) > _SAME_POINT * (1 + abs(old.center))).any())
        if has_moved and not is_change:
            raise EquilibriumMoved(f"the weights move the equilibrium, by {abs(new.center - old.center).max():.3g}")
        floor = max(after.rest_level, after.level(before.equilibrium).low if is_change else -inf)
        funds = reserve - 2 * steps * log(old.rate) + log(CONTRACTION) - _LOG_ROUNDING
        if first_outer is None:
            funds -= 2 * (log(new.outer_radius) - log(old.outer_radius))
        left = FULL_RESERVE
        for state, peak in zip(states, peaks, strict=True):
            if peak.high <= floor:
                continue
            # Any part of the old trajectory gives a lower bound on its W. The start alone is mostly enough.
            if funds + before.level(Ball.exact(state)).low - peak.high < left:
                paid = funds + before.peak(state, peak.time + _LATER_PEAK).low
                left = min(left, max(paid, FULL_RESERVE + floor) - peak.high)
    least = -MOST_DEBT if is_change and first_outer is None else 0.0
    require(left >= least, "V would jump by more than the decay up to now pays for")
    return left
