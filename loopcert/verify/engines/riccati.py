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
from loopcert.verify.engines.doubling import geometric_mean, lyapunov, riccati, state_weights
from loopcert.verify.theorem.bounds import Boxes, Relaxation, reach, relax, unbounded
from loopcert.verify.theorem.local_loop import LocalLoop

SLACK = 0.02
"""The slack W, as a share of each state's own weight."""


@dataclass(frozen=True, eq=False)
class Channels:
    """s(t+1) / ρ = A s + B w, h = C s + D w, with the sector as |w| ≤ |h|."""

    A: Array
    B: Array
    C: Array
    D: Array
    spread: Array

    @classmethod
    def of(cls, local: LocalLoop, sector: Array, rate: float) -> "Channels":
        """Move the middle of each sector into the linear part."""
        A, B, C, D = local.matrices
        gain, spread = sector.mean(axis=0), spread_of(sector)
        h = np.hstack([C, D])
        for layer in local.lure.layers[1:]:
            h[layer] += (D[layer] * gain) @ h
        following, n = (np.hstack([A, B]) + (B * gain) @ h) / rate, len(A)
        return cls(following[:, :n], following[:, n:] * spread, h[:, :n], h[:, n:] * spread, spread)

    def balanced(self, weights: Array, rounds: int) -> Array | None:
        """ν² at which each channel passes on as much energy as it receives; `None` if the linear part is unstable."""
        for _ in range(rounds):
            seen = lyapunov(self.A, self.C.T @ (weights[:, None] * self.C), 1e-2)
            moved = lyapunov(self.A.T, (self.B / weights) @ self.B.T, 1e-2)
            if seen is None or moved is None:
                return None
            passes = ((seen @ self.B) * self.B).sum(axis=0) + weights @ self.D**2
            receives = ((self.C @ moved) * self.C).sum(axis=1) + self.D**2 @ (1 / weights)
            floor = 1e-6 * (passes / weights).mean() + 1e-30
            weights = np.sqrt(weights * np.sqrt((passes + floor * weights) / (receives + floor / weights)))
        return weights

    def transposed(self) -> "Channels":
        """The adjoint loop, whose LMI is the same one in P⁻¹ and 1 / ν²."""
        return Channels(self.A.T, self.C.T, self.B.T, self.D.T, self.spread)

    def riccati(self, weights: Array) -> Array | None:
        """The least P that satisfies the LMI with ν² = `weights` and the slack W, if there is one."""
        A, B, C, D = self.A, self.B, self.C, self.D
        H, room = C.T @ (weights[:, None] * C), np.diag(weights) - D.T @ (weights[:, None] * D)
        diagonal = state_weights(A, H, (B / weights) @ B.T)
        root, failed = lapack.dpotrf(room * (1 - 1e-6), lower=True)
        if diagonal is None or failed:
            return None
        root = lapack.dtrtri(root, lower=True)[0]
        B, cross = B @ root.T, root @ (D.T * weights) @ C
        return riccati(A + B @ cross, B @ B.T, H + cross.T @ cross + np.diag(SLACK * diagonal))

    def gramian(self, weights: Array) -> Array | None:
        """A Lyapunov matrix of the linear part, from the weighted energy of h and a share for every state."""
        seen = self.C.T @ (weights[:, None] * self.C)
        diagonal = state_weights(self.A, seen, (self.B / weights) @ self.B.T)
        return None if diagonal is None else lyapunov(self.A, seen + np.diag(SLACK * diagonal))


def spread_of(sector: Array) -> Array:
    """Half the width of each sector, kept above zero."""
    return np.maximum((sector[1] - sector[0]) / 2, 1e-13 * np.maximum(abs(sector[1]), 1e-3))


def solve_fixed(local: LocalLoop, boxes: Boxes, rate: float, balance: Array | None = None) -> Candidate | None:
    """A candidate on these boxes, or `None` if the balanced choice of ν gives none. `balance` is a guess at it."""
    channels = Channels.of(local, boxes.sector, rate)
    weights = (
        channels.balanced(channels.spread, 3) if balance is None else channels.balanced(balance * channels.spread, 1)
    )
    P = None if weights is None else channels.riccati(weights)
    if P is None or weights is None:
        return None
    found = [_candidate(boxes, channels, weights, P, rate)]
    if (Q := channels.transposed().riccati(1 / weights)) is not None:
        # Each alone is stretched along slow modes, in opposite ways.
        found.append(replace(found[0], P=geometric_mean(P, Q)))
    return min(found[::-1], key=lambda candidate: candidate.cost(Objective("volume"), local.lure.plant_states))


def _candidate(boxes: Boxes, channels: Channels, weights: Array, P: Array, rate: float) -> Candidate:
    return Candidate(boxes, Multipliers(weights * rate**2 / (2 * channels.spread**2)), P, rate, "riccati", "doubling")


def balance_of(mu: Array, sector: Array) -> Array:
    """ν² / spread for the sector multiplier μ: the form that changes least when the boxes do."""
    return 2 * mu * spread_of(sector)


def solve_warm(local: LocalLoop, rate: float, warm: Certificate) -> Iterator[Candidate]:
    """Candidates on the boxes of a nearby loop's certificate: a little wider, then narrower.

    The first layer's boxes keep their proportions. Fitted to each new ellipsoid in turn, they would collapse.
    """
    balance = balance_of(np.maximum(warm.multipliers.mu, 1e-100), warm.sector)
    covariance, first = np.linalg.inv(warm.P), abs(warm.bounds[:, local.lure.layers[0]]).min(axis=0)
    for size in (1.0,) if warm.is_global else (1.1, 0.85):
        boxes = unbounded(local) if warm.is_global else around(local, size**2 * covariance, size * first).boxes()
        if found := solve_fixed(local, boxes, rate, balance):
            yield found


def linear_ellipsoid(local: LocalLoop, slopes: Array, rate: float) -> Array | None:
    """The covariance of a Lyapunov ellipsoid of the loop at these `slopes`, on which some neuron starts to bend."""
    linear = Channels.of(local, np.stack([slopes, slopes]), rate)
    bends = np.isfinite(local.bend)
    typical = np.median(local.bend[bends])
    scale = np.where(bends, np.maximum(local.bend, typical), typical)
    P = replace(linear, B=linear.B / linear.spread).gramian(scale**-2.0)
    if P is None:
        return None
    covariance = np.linalg.inv(P)
    return covariance / max(np.max((reach(linear.C, covariance) / scale)[bends]), 1e-6) ** 2


def solve_searched(
    local: LocalLoop, objective: Objective, covariance: Array, first: Array | None = None
) -> Candidate | None:
    """A candidate around the widest multiple of an ellipsoid that gives one. `first` fixes the first layer."""
    size = 2.0
    for step in range(24):
        if found := solve_fixed(local, around(local, size**2 * covariance, first).boxes(), objective.rate):
            return found
        if objective.out_of_time:
            break
        size *= 0.7 if step < 6 else 0.4
    return None


def around(local: LocalLoop, covariance: Array, first: Array | None = None) -> Relaxation:
    """The tightest relaxation that holds on the ellipsoid of `covariance`, unless `first` fixes the first layer."""

    def radius_of(rows: Array, layer: Array) -> Array:
        return first if first is not None and layer is local.lure.layers[0] else reach(rows, covariance)

    return relax(local, local.matrices[2], radius_of)
