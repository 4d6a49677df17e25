"""Growing the region of a sector certificate by descent over P, the multipliers and the boxes at once.

Write P = Rᵀ R. The sector LMI is ‖G‖ < 1 for G = diag(R, ν) [A B; C D] diag(R, ν)⁻¹, in the notation of `riccati`.
A searched box is exactly as wide as the ellipsoid needs, so it is a function of R and no constraint. L-BFGS minimises
objective - t·log det(I - Gᵀ G) for falling t. Steps are taken as R ← (I + X) R, so they do not depend on the units or
coordinates of s. A step costs a few products of matrices the size of G, and every iterate is a certificate.
"""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from loopcert.certificates import Multipliers
from loopcert.systems.matrices import Array, dense
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.riccati import Channels, around, balance_of, spread_of
from loopcert.verify.theorem.bounds import Boxes, Relaxation, reach, relax
from loopcert.verify.theorem.local_loop import LocalLoop

FLOOR = 1e-6
"""P stays above about this share of its start. Along a state that the controller never sees it would fall for ever."""
PATIENCE = 35.0
"""Seconds that growing a region may take if the user sets no time limit. Only loops of hundreds of states need them."""


@dataclass(frozen=True, eq=False)
class Point:
    """R, and u with ν = √spread·exp(u)."""

    R: Array
    u: Array

    def moved(self, step: Array) -> "Point":
        """The point after a step in (X, u)."""
        n = len(self.R)
        return Point(self.R + step[: n * n].reshape(n, n) @ self.R, self.u + step[n * n :])


@dataclass(frozen=True, eq=False)
class Landscape:
    """The function to minimise. `boxes` fixes all boxes and `first` those of the first layer; the rest are searched."""

    local: LocalLoop
    objective: Objective
    start: Array
    """A square root of the first P."""
    boxes: Boxes | None = None
    first: Array | None = None
    barrier: float = 1.0
    level: float = 1.0
    """The bound on ‖G‖. Above 1 there is no objective: the aim is to become feasible."""

    def scaled_loop(self, point: Point, inverse: Array) -> tuple[Array, Relaxation | None]:
        """G, and the relaxation if boxes are searched."""
        (A, B, C, _), n = self.local.matrices, len(inverse)
        if self.boxes is None:

            def radius_of(rows: Array, layer: Array) -> Array:
                is_fixed = self.first is not None and layer is self.local.lure.layers[0]
                return self.first if is_fixed and self.first is not None else np.linalg.norm(rows, axis=1)

            relaxed = relax(self.local, C @ inverse, radius_of)
            sector, h = relaxed.sector, np.hstack([relaxed.linear, relaxed.leak])
        else:
            relaxed, sector = None, self.boxes.sector
            h = self.local.lure.through_layers(sector.mean(axis=0), np.hstack([C @ inverse, self.local.matrices[3]]))
        root = np.sqrt(spread_of(sector))
        following = np.hstack([A @ inverse, B]) + (B * sector.mean(axis=0)) @ h
        G = np.vstack([point.R @ following / self.objective.rate, (root * np.exp(point.u))[:, None] * h])
        G[:, n:] *= root * np.exp(-point.u)
        return G / self.level, relaxed

    def __call__(self, point: Point) -> tuple[float, Array] | None:
        """The value and its gradient in (X, u), or `None` outside the feasible set."""
        n = len(point.R)
        try:
            inverse = np.linalg.inv(point.R)
        except np.linalg.LinAlgError:
            return None
        G, relaxed = self.scaled_loop(point, inverse)
        slack = -G.T @ G
        slack.flat[:: len(G) + 1] += 1
        L, failed = lapack.dpotrf(slack, lower=True)
        if failed or not np.isfinite(L.diagonal()).all():
            return None
        value = -2 * np.log(L.diagonal()).sum()
        root = lapack.dtrtri(L, lower=True)[0]
        outputs, inputs = G @ root.T, 2 * (root.T @ root)
        inputs.flat[:: len(G) + 1] -= 2
        by_row, by_column = 2 * (outputs[n:] ** 2).sum(axis=1), inputs.diagonal()[n:]
        by_X = 2 * (outputs[:n] @ outputs[:n].T) - inputs[:n, :n]
        if relaxed is not None:
            by_gain = (inputs[n:] * G[n:]).sum(axis=1) * self.level
            spread = spread_of(relaxed.sector)
            by_X += self._through_boxes(relaxed, by_gain / spread, (by_row + by_column) / (2 * spread))
        if self.level > 1:
            return value, np.concatenate([(by_X + by_X.T).ravel() / 2, by_row - by_column])

        if self.boxes is not None or self.first is not None:
            rows = self._fixed_rows() @ inverse
            room = 1 - (rows**2).sum(axis=1)
            if not (room > 0).all():
                return None
            value -= np.log(room).sum()
            by_X -= 2 * rows.T @ (rows / room[:, None])
        cost, cost_by_X = self._objective(point.R, inverse)
        by_X = cost_by_X + self.barrier * (by_X + by_X.T) / 2
        return cost + self.barrier * value, np.concatenate([by_X.ravel(), self.barrier * (by_row - by_column)])

    def _fixed_rows(self) -> Array:
        if self.first is None:
            assert self.boxes is not None
            return dense(self.boxes.rows)
        return self.local.matrices[2][self.local.lure.layers[0]] / self.first[:, None]

    def _objective(self, R: Array, inverse: Array) -> tuple[float, Array]:
        x = self.local.lure.plant_states
        if self.objective.kind == "trace":
            columns = R[:, :x] * np.sqrt(self.objective.weights)
            total = (columns**2).sum()
            cost, by_X = x * np.log(total), 2 * x / total * (columns @ columns.T)
        else:
            L = np.linalg.cholesky(R[:, :x].T @ R[:, :x])
            basis = R[:, :x] @ lapack.dtrtri(L, lower=True)[0].T
            cost, by_X = 2 * np.log(L.diagonal()).sum(), 2 * (basis @ basis.T)
        if (memory := self.local.equilibrium.s[x:]).any():  # Favour ellipsoids that hold a memory of zero.
            away = R[:, x:] @ memory
            weight = x * self.objective.memory_weight
            cost += weight * np.log1p(4 * away @ away)
            by_X += 8 * weight / (1 + 4 * away @ away) * np.outer(away, away)
        grown = self.start @ inverse
        return cost + FLOOR * (grown**2).sum(), by_X - 2 * FLOOR * (grown.T @ grown)

    def _through_boxes(self, relaxed: Relaxation, by_gain: Array, by_spread: Array) -> Array:
        """Carry gradients in each sector's middle and spread back through `relax`, to X."""
        linear, leak, width = relaxed.linear, relaxed.leak, relaxed.width
        spread = spread_of(relaxed.sector)
        gain_change, spread_change = relaxed.sector_change.mean(axis=0), np.diff(relaxed.sector_change, axis=0)[0] / 2
        by_X, by_residual = np.zeros((linear.shape[1],) * 2), np.zeros(len(width))
        layers = self.local.lure.layers
        for layer in layers[:0:-1] if self.first is not None else layers[::-1]:
            by_width = (
                by_gain * gain_change + by_spread * spread_change + by_residual * (spread + spread_change * width)
            )
            by_linear = (by_width / relaxed.radius)[layer, None] * linear[layer]
            by_X -= linear[layer].T @ by_linear
            if layer is not layers[0]:
                by_leak = by_width[layer, None] * np.sign(leak[layer]) * (spread * width)
                by_gain = by_gain + (leak[layer] * (by_linear @ linear.T + by_leak @ leak.T)).sum(axis=0)
                by_residual += by_width[layer] @ abs(leak[layer])
        return by_X

    def candidate(self, point: Point) -> Candidate:
        """The candidate at a feasible point."""
        P, inverse = point.R.T @ point.R, np.linalg.inv(point.R)
        boxes = self.boxes or around(self.local, inverse @ inverse.T, self.first).boxes()
        mu = np.exp(2 * point.u) * self.objective.rate**2 / (2 * spread_of(boxes.sector))
        return Candidate(boxes, Multipliers(mu), P, self.objective.rate, "riccati", "descent")


def grow(
    local: LocalLoop, objective: Objective, start: Candidate, *, searched: bool, first: Array | None = None
) -> Iterator[Candidate]:
    """Ever better candidates from a strictly feasible `start`, on its boxes unless they are `searched`."""
    point = _inside(start)
    R = point.R
    landscape = Landscape(local, objective, R, None if searched else start.boxes, first)
    # Small loops can afford a barrier that costs 0.1% of the radius, and large ones about 2%.
    size = len(R) + len(point.u)
    stages, steps = (7, 150) if size <= 120 else (6, 120) if size <= 300 else (4, 100)
    end = objective.deadline if objective.deadline < np.inf else time.monotonic() + PATIENCE
    for stage in range(stages):
        now = time.monotonic()
        paced = replace(objective, deadline=now + (end - now) / (stages - stage))
        landscape = replace(landscape, objective=paced, barrier=0.5 * 0.35**stage)
        for count, point in enumerate(_minimise(landscape, point, steps), 1):  # noqa: B020
            if size > 300 and count % 20 == 0:
                yield landscape.candidate(point)
        yield landscape.candidate(point)
        if objective.out_of_time:
            return


def centred(local: LocalLoop, start: Candidate, steps: int) -> Iterator[Candidate]:
    """One candidate, if `start` is feasible: a few steps from it towards a large region with margin to spare."""
    point = _inside(start)
    landscape = Landscape(local, Objective("volume", start.rate), point.R, barrier=0.2)
    yield from map(landscape.candidate, deque(_minimise(landscape, point, steps), 1))


def _inside(start: Candidate) -> Point:
    scale = 1.02 * reach(dense(start.boxes.rows), start.covariance()).max() ** 2
    balance = scale * balance_of(start.multipliers.mu, start.boxes.sector) / start.rate**2
    return Point(np.linalg.cholesky(scale * start.P).T, np.log(balance) / 2)


def find_feasible(local: LocalLoop, objective: Objective, boxes: Boxes) -> Candidate | None:
    """A candidate on fixed boxes, by lowering ‖G‖ until it is below one: the method of centres."""
    channels = Channels.of(local, boxes.sector, objective.rate)
    weights = channels.balanced(channels.spread, 3)
    P = None if weights is None else channels.gramian(weights)
    if P is None or weights is None:
        return None
    point = Point(np.linalg.cholesky(P).T, np.log(weights / channels.spread) / 2)
    landscape = plain = Landscape(local, objective, point.R, boxes)
    level = np.inf
    for _ in range(40 if len(P) <= 200 else 12):
        norm = float(np.linalg.norm(plain.scaled_loop(point, np.linalg.inv(point.R))[0], 2))
        if norm < 1 - 1e-9:
            return landscape.candidate(point)
        if objective.out_of_time or level - norm < 1e-3 * (norm - 1):
            break
        level = norm + 0.35 * min(level - norm, 0.5 * norm)
        landscape = replace(plain, level=level)
        point = deque([point, *_minimise(landscape, point, 15)], 1)[0]
    return None


def _minimise(landscape: Landscape, point: Point, steps: int) -> Iterator[Point]:
    """L-BFGS with backtracking. SciPy's cannot step back from outside the domain, nor move its frame."""
    here = landscape(point)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=12)
    for _ in range(steps):
        if here is None or landscape.objective.out_of_time:
            return
        value, gradient = here
        direction, shares = -gradient, list[float]()
        for step, change, curvature in reversed(history):
            shares.append(step @ direction / curvature)
            direction = direction - shares[-1] * change
        direction *= (
            history[-1][2] / (history[-1][1] @ history[-1][1]) if history else 0.02 / (abs(gradient).max() + 1e-9)
        )
        for step, change, curvature in history:
            direction += (shares.pop() - change @ direction / curvature) * step
        direction *= min(1.0, 0.5 / (abs(direction).max() + 1e-30))
        for _ in range(12):
            trial = point.moved(direction)
            here = landscape(trial)
            if here is not None and here[0] <= value + 1e-4 * (gradient @ direction):
                break
            direction *= 0.35
        else:
            if not history:
                return
            here = value, gradient
            history.clear()
            continue
        point, change = trial, here[1] - gradient
        if (curvature := float(direction @ change)) > 1e-14:
            history.append((direction, change, curvature))
        yield point
        if value - here[0] < 1e-9:
            return
