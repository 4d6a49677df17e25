"""A sector certificate from one Riccati equation.

With z = gain·h + spread·w and |w| ≤ |h|, the sector LMI says that the loop from w to h, with each channel scaled by ν,
has gain below one. For fixed ν and a slack W ≻ 0, P is the stabilising solution of a Riccati equation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from loopcert.certificates import Certificate, Multipliers
from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.dense.doubling import ROUGH, geometric_mean, lyapunov, riccati, state_weights
from loopcert.verify.engines.interface import Engine, Problem
from loopcert.verify.engines.memory import DENSE_ROWS, too_large
from loopcert.verify.options import Options
from loopcert.verify.theorem.bounds import Boxes, Relaxation, reach, relax, unbounded
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.inequality import StateSpace

SLACK = 0.02
"""The slack W, as a fraction of each state's own weight."""
_BALANCING_ROUNDS, _ROUNDS_OF_FLOW = 3, 8
"""Rounds that balance ν from no guess. Each costs two Lyapunov equations, and halves the error in log ν. The channels
of a flow's error start many powers of ten off, as they carry all of dx/dt and pass on little of it."""
_IDLE_FRACTION, _IDLE_ENERGY = 1e-6, 1e-30
"""Every channel is credited with this fraction of the mean energy and this amount, so an idle one has a finite ν."""
_CHANNEL_SLACK = 1e-6
"""The fraction of ν² held back, which makes the LMI strict in w as W does in s."""
_LEAST_SPREAD = 1e-13
"""As a fraction of the upper slope. The multiplier of a linear neuron is divided by its spread."""
LEAST_SLOPE = 1e-3
"""Stands in for a smaller upper slope, where a width is a fraction of that."""
_LEAST_MU = 1e-100
"""A stored multiplier may be zero, and its logarithm is needed."""
_WARM_SIZES = (1.1, 0.85)
"""The multiples of a nearby certificate's activation bounds. The wider comes first, so that a region can grow back."""
_LEAST_REACH = 1e-6
"""Keeps the ellipsoid finite if no state moves a neuron that bends."""
_FIRST_SIZE = 2.0
_SHRINKS = (0.7,) * 6 + (0.4,) * 18
"""An ellipsoid is shrunk gently near the size at which neurons bend, and then fast, to about 1e-8 of it."""


def _refusal(centred: CentredLoop, options: Options) -> str | None:
    return too_large(centred, None, np.inf if centred.rows > DENSE_ROWS else 0.0)


def _candidates(problem: Problem) -> Iterator[Candidate]:
    if found := solve_fixed(problem.centred, problem.boxes, problem.objective.rate):
        yield found


ENGINE = Engine(_refusal, _candidates)


@dataclass(frozen=True, eq=False)
class Channels(StateSpace):
    """s(t+1) / ρ = A s + B w, h = C s + D w, with the sector as |w| ≤ |h|."""

    spread: Array
    rounds: int = _BALANCING_ROUNDS

    @classmethod
    def of(cls, centred: CentredLoop, sector: Array, rate: float) -> "Channels":
        """Move the middle of each sector into the linear part."""
        loop, n = centred.matrices, centred.lure.states
        gain, spread = sector.mean(axis=0), spread_of(sector)
        h = np.hstack([loop.C, loop.D])
        for layer in centred.lure.layers[1:]:
            h[layer] += (loop.D[layer] * gain) @ h
        following = (np.hstack([loop.A, loop.B]) + (loop.B * gain) @ h) / rate
        rounds = _ROUNDS_OF_FLOW if centred.loop.is_approximated else _BALANCING_ROUNDS
        return cls(following[:, :n], following[:, n:] * spread, h[:, :n], h[:, n:] * spread, spread, rounds)

    def balanced(self, guess: Array | None = None) -> Array | None:
        """ν² at which each channel passes on as much energy as it receives; `None` if the linear part is unstable.

        From a `guess` at ν² / spread, one round will do.
        """
        weights = self.spread if guess is None else guess * self.spread
        for _ in range(self.rounds if guess is None else 1):
            seen = lyapunov(self.A, self.C.T @ (weights[:, None] * self.C), ROUGH)
            moved = lyapunov(self.A.T, (self.B / weights) @ self.B.T, ROUGH)
            if seen is None or moved is None:
                return None
            passes = ((seen @ self.B) * self.B).sum(axis=0) + weights @ self.D**2
            receives = ((self.C @ moved) * self.C).sum(axis=1) + self.D**2 @ (1 / weights)
            floor = _IDLE_FRACTION * (passes / weights).mean() + _IDLE_ENERGY
            weights = np.sqrt(weights * np.sqrt((passes + floor * weights) / (receives + floor / weights)))
        return weights

    def transposed(self) -> "Channels":
        """The adjoint loop, whose LMI is the same one in P⁻¹ and 1 / ν²."""
        return Channels(self.A.T, self.C.T, self.B.T, self.D.T, self.spread)

    def riccati(self, weights: Array) -> Array | None:
        """The least P that satisfies the LMI with ν² = `weights` and the slack W, if there is one."""
        H = self.C.T @ (weights[:, None] * self.C)
        slack = np.diag(weights) - self.D.T @ (weights[:, None] * self.D)
        diagonal = state_weights(self.A, H, (self.B / weights) @ self.B.T)
        root, failed = lapack.dpotrf(slack * (1 - _CHANNEL_SLACK), lower=True)
        if diagonal is None or failed:
            return None
        root = lapack.dtrtri(root, lower=True)[0]
        B = self.B @ root.T
        cross = root @ (self.D.T * weights) @ self.C
        return riccati(self.A + B @ cross, B @ B.T, H + cross.T @ cross + np.diag(SLACK * diagonal))

    def gramian(self, weights: Array) -> Array | None:
        """A Lyapunov matrix of the linear part, from the weighted energy of h and a fraction for every state."""
        seen = self.C.T @ (weights[:, None] * self.C)
        diagonal = state_weights(self.A, seen, (self.B / weights) @ self.B.T)
        return None if diagonal is None else lyapunov(self.A, seen + np.diag(SLACK * diagonal))


def spread_of(sector: Array) -> Array:
    """Half the width of each sector, kept above zero."""
    return np.maximum((sector[1] - sector[0]) / 2, _LEAST_SPREAD * np.maximum(abs(sector[1]), LEAST_SLOPE))


def solve_fixed(centred: CentredLoop, boxes: Boxes, rate: float, balance: Array | None = None) -> Candidate | None:
    """A candidate on these bounds, or `None` if the balanced choice of ν gives none. `balance` is a guess at it."""
    channels = Channels.of(centred, boxes.sector, rate)
    weights = channels.balanced(balance)
    if weights is None or (P := channels.riccati(weights)) is None:
        return None
    mu = weights * rate**2 / (2 * channels.spread**2)
    found = [Candidate(boxes, Multipliers(mu), P, rate, "riccati", "doubling")]
    if (Q := channels.transposed().riccati(1 / weights)) is not None:
        # Each alone is stretched along slow modes, in opposite ways.
        found.insert(0, replace(found[0], P=geometric_mean(P, Q)))
    return min(found, key=lambda candidate: candidate.cost(Objective("volume"), centred.lure.plant_states))


def balance_of(mu: Array, sector: Array) -> Array:
    """ν² / spread for the sector multiplier μ: the form that changes least when the activation bounds do."""
    return 2 * mu * spread_of(sector)


def warm_balance(warm: Certificate) -> Array:
    """The same from a certificate, and positive."""
    return balance_of(np.maximum(warm.multipliers.mu, _LEAST_MU), warm.sector)


def solve_warm(centred: CentredLoop, rate: float, warm: Certificate) -> Iterator[Candidate]:
    """Candidates on the activation bounds of a nearby loop's certificate: a little wider, then narrower.

    The first layer's bounds keep their proportions. Fitted to each new ellipsoid in turn, they would collapse.
    """
    balance, covariance = warm_balance(warm), np.linalg.inv(warm.P)
    first = abs(warm.bounds[:, centred.lure.layers[0]]).min(axis=0)
    for size in (1.0,) if warm.is_global else _WARM_SIZES:
        boxes = unbounded(centred) if warm.is_global else around(centred, size**2 * covariance, size * first).boxes()
        if found := solve_fixed(centred, boxes, rate, balance):
            yield found


def linear_ellipsoid(centred: CentredLoop, slopes: Array, rate: float) -> Array | None:
    """The covariance of a Lyapunov ellipsoid of the loop at these `slopes`, on which some neuron starts to bend."""
    linear = Channels.of(centred, np.stack([slopes, slopes]), rate)
    bends = np.isfinite(centred.bend)
    typical = np.median(centred.bend[bends])
    scale = np.where(bends, np.maximum(centred.bend, typical), typical)
    P = replace(linear, B=linear.B / linear.spread).gramian(scale**-2.0)
    if P is None:
        return None
    covariance = np.linalg.inv(P)
    reached = reach(linear.C, covariance) / scale
    return covariance / max(reached[bends].max(), _LEAST_REACH) ** 2


def solve_searched(
    centred: CentredLoop, objective: Objective, covariance: Array, first: Array | None = None
) -> Candidate | None:
    """A candidate around the widest multiple of an ellipsoid that gives one. `first` fixes the first layer."""
    size = _FIRST_SIZE
    for shrink in _SHRINKS:
        if found := solve_fixed(centred, around(centred, size**2 * covariance, first).boxes(), objective.rate):
            return found
        if objective.out_of_time:
            break
        size *= shrink
    return None


def around(centred: CentredLoop, covariance: Array, first: Array | None = None) -> Relaxation:
    """The tightest relaxation that holds on the ellipsoid of `covariance`, unless `first` fixes the first layer."""
    return relax(centred, centred.matrices.C, lambda rows, _: reach(rows, covariance), first)
