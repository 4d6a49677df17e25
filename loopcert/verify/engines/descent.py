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
from loopcert.verify.engines.box_rules import BoxRule, Fit, GivenBoxes, RelaxedBoxes, SampledBoxes
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.riccati import Channels, balance_of, spread_of
from loopcert.verify.theorem.bounds import Boxes, bent_neurons, is_flat, reach
from loopcert.verify.theorem.local_loop import LocalLoop

FLOOR = 1e-6
"""P stays above about this share of its start. Along a state that the controller never sees it would fall for ever."""
PATIENCE = 35.0
"""Seconds that growing a region may take if the user sets no time limit. Only loops of hundreds of states need them."""
_EFFORTS = ((120, (7, 150)), (300, (6, 120)), (np.inf, (4, 100)))
"""Up to each size of G, the stages and the steps of each. The last barrier costs 0.1% of the radius, or 2% if large."""
_SHALLOW = 4
"""A step takes time in proportion to the layers, so a deeper loop gets fewer."""
_FIRST_BARRIER, _BARRIER_FALL, _CENTRING_BARRIER = 0.5, 0.35, 0.2
_FIRST_STEP, _LONGEST_STEP = 0.02, 0.5
"""As shares of R. A longer step could make it singular."""
_BACK_OFF = (1.005, 1.01, 1.02, 1.05, 1.1, 1.3, 2.0)
"""The factors by which an ellipsoid is shrunk, one after another, until it is feasible."""
_SKIPPED_STAGES = 2
"""Sampled boxes go on from a good ellipsoid, which a high barrier would only throw away."""
_FLAT_FLOOR = 1e-6
"""Keeps the balance finite for a neuron that nothing feeds, or that feeds nothing."""


@dataclass(frozen=True, eq=False)
class Point:
    """R, and u with ν = √spread·exp(u)."""

    R: Array
    u: Array

    def moved(self, step: Array) -> "Point":
        """The point after a step in (X, u)."""
        n = len(self.R)
        return Point(self.R + step[: n * n].reshape(n, n) @ self.R, self.u + step[n * n :])

    def shrunk(self, factor: float) -> "Point":
        """The point whose ellipsoid is smaller by this factor, with G the same on the same boxes."""
        return Point(factor * self.R, self.u + np.log(factor))


@dataclass(frozen=True, eq=False)
class Landscape:
    """The function to minimise."""

    local: LocalLoop
    objective: Objective
    start: Array
    """A square root of the first P."""
    rule: BoxRule
    barrier: float = 1.0
    level: float = 1.0
    """The bound on ‖G‖. Above 1 there is no objective: the aim is to become feasible."""

    def scaled_loop(self, point: Point, inverse: Array, fit: Fit) -> Array:
        """G, over s and the bent neurons."""
        (A, B, _, _), bent = self.local.matrices, fit.bent
        root, balance = np.sqrt(spread_of(fit.sector))[bent], np.exp(point.u[bent])
        following = np.hstack([A @ inverse, B[:, bent]]) + (B * fit.sector.mean(axis=0)) @ fit.h
        G = np.vstack([point.R @ following / self.objective.rate, (root * balance)[:, None] * fit.h[bent]])
        G[:, len(inverse) :] *= root / balance
        return G / self.level

    def __call__(self, point: Point) -> tuple[float, Array] | None:
        """The value and its gradient in (X, u), or `None` outside the feasible set."""
        n = len(point.R)
        try:
            inverse = np.linalg.inv(point.R)
        except np.linalg.LinAlgError:
            return None
        fit = self.rule.fit(inverse)
        G = self.scaled_loop(point, inverse, fit)
        slack = -G.T @ G
        slack.flat[:: len(G) + 1] += 1
        L, failed = lapack.dpotrf(slack, lower=True)
        if failed or not np.isfinite(L.diagonal()).all():
            return None
        value = -2 * np.log(L.diagonal()).sum()

        # The barrier's gradients in the scales of G's rows and of its columns.
        root = lapack.dtrtri(L, lower=True)[0]
        outputs, inputs = G @ root.T, 2 * (root.T @ root)
        inputs.flat[:: len(G) + 1] -= 2
        by_row, by_column, by_gain = np.zeros((3, len(point.u)))
        by_row[fit.bent], by_column[fit.bent] = 2 * (outputs[n:] ** 2).sum(axis=1), inputs.diagonal()[n:]
        by_X = 2 * (outputs[:n] @ outputs[:n].T) - inputs[:n, :n]
        if fit.pull_back is not None:
            by_gain[fit.bent] = (inputs[n:] * G[n:]).sum(axis=1) * self.level
            spread = spread_of(fit.sector)
            by_X += fit.pull_back(by_gain / spread, (by_row + by_column) / (2 * spread))
        if self.level > 1:
            return value, np.concatenate([(by_X + by_X.T).ravel() / 2, by_row - by_column])

        if (held := self.rule.held_rows) is not None:
            rows = held @ inverse
            room = 1 - (rows**2).sum(axis=1)
            if not (room > 0).all():
                return None
            value -= np.log(room).sum()
            by_X -= 2 * rows.T @ (rows / room[:, None])
        cost, cost_by_X = self._cost(point.R, inverse)
        by_X = cost_by_X + self.barrier * (by_X + by_X.T) / 2
        if not np.isfinite(by_X).all():  # A box is at the edge of its function's domain.
            return None
        return cost + self.barrier * value, np.concatenate([by_X.ravel(), self.barrier * (by_row - by_column)])

    def _cost(self, R: Array, inverse: Array) -> tuple[float, Array]:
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
            away, weight = R[:, x:] @ memory, x * self.objective.memory_weight
            cost += weight * np.log1p(4 * away @ away)
            by_X += 8 * weight / (1 + 4 * away @ away) * np.outer(away, away)
        grown = self.start @ inverse
        return cost + FLOOR * (grown**2).sum(), by_X - 2 * FLOOR * (grown.T @ grown)

    def candidate(self, point: Point) -> Candidate:
        """The candidate at a feasible point."""
        inverse = np.linalg.inv(point.R)
        boxes = self.rule.boxes(inverse)
        for shrink in _BACK_OFF if isinstance(self.rule, SampledBoxes) else ():  # Finer samples may need wider boxes.
            G = self.scaled_loop(point, inverse, GivenBoxes(self.local, boxes).fit(inverse))
            if np.isfinite(G).all() and np.linalg.norm(G, 2) < 1:
                break
            point, inverse = point.shrunk(shrink), inverse / shrink
            boxes = self.rule.boxes(inverse)
        u = self.with_flat_balanced(point, boxes.sector).u
        mu = np.exp(2 * u) * self.objective.rate**2 / (2 * spread_of(boxes.sector))
        return Candidate(boxes, Multipliers(mu), point.R.T @ point.R, self.objective.rate, "riccati", "descent")

    def with_flat_balanced(self, point: Point, sector: Array) -> Point:
        """The point with the best u for each neuron that is linear on its box.

        Descent feels no pull on those. Left as they are, they make a wall as soon as their neuron starts to bend.
        """
        lure, (_, _, C, D), n = self.local.lure, self.local.matrices, len(point.R)
        flat, inverse = np.flatnonzero(is_flat(sector)), np.linalg.inv(point.R)
        if not len(flat):
            return point
        h = lure.through_layers(sector.mean(axis=0), np.hstack([C @ inverse, D]))
        G = self.scaled_loop(point, inverse, Fit(sector, np.arange(lure.neurons), h))
        others = np.setdiff1d(np.arange(len(G)), n + flat)
        core, rows, columns = G[others][:, others], G[n + flat][:, others], G[others][:, n + flat].T
        floor, eye = _FLAT_FLOOR * spread_of(sector)[flat], np.eye(len(core))
        by_row = abs((rows * np.linalg.solve(eye - core.T @ core, rows.T).T).sum(axis=1)) + floor
        by_column = abs((columns * np.linalg.solve(eye - core @ core.T, columns.T).T).sum(axis=1)) + floor
        u = point.u.copy()
        u[flat] += np.nan_to_num(np.log(by_column / by_row)) / 4
        return Point(point.R, u)


def grow(local: LocalLoop, objective: Objective, start: Candidate, rule: BoxRule) -> Iterator[Candidate]:
    """Ever better candidates from a strictly feasible `start`."""
    point = _inside(start)
    landscape = Landscape(local, objective, point.R, rule)
    first = 0
    if isinstance(rule, SampledBoxes):
        point, first = _backed_off(landscape, point), _SKIPPED_STAGES
    size = len(point.R) + len(bent_neurons(local, start.boxes.sector))
    stages, steps = next(effort for largest, effort in _EFFORTS if size <= largest)
    steps = int(steps * min(1.0, _SHALLOW / len(local.lure.layers)) ** 0.5 * objective.effort)
    end = objective.deadline if objective.has_deadline else time.monotonic() + PATIENCE
    for stage in range(first, stages):
        now = time.monotonic()
        paced = replace(objective, deadline=now + (end - now) / (stages - stage))
        landscape = replace(landscape, objective=paced, barrier=_FIRST_BARRIER * _BARRIER_FALL**stage)
        point = landscape.with_flat_balanced(point, rule.fit(np.linalg.inv(point.R)).sector)
        for count, point in enumerate(_minimise(landscape, point, steps), 1):  # noqa: B020
            if size > _EFFORTS[1][0] and count % 20 == 0:  # A stage is long, and Ctrl-C should not lose it.
                yield landscape.candidate(point)
        yield landscape.candidate(point)
        if objective.out_of_time:
            return


def _backed_off(landscape: Landscape, point: Point) -> Point:
    """A smaller ellipsoid, if the start's own boxes were narrower than this rule's."""
    for shrink in _BACK_OFF:
        if landscape(point) is not None:
            break
        point = point.shrunk(shrink)
    return point


def centred(local: LocalLoop, start: Candidate, steps: int) -> Iterator[Candidate]:
    """One candidate, if `start` is feasible: a few steps from it towards a large region with margin to spare."""
    point = _inside(start)
    landscape = Landscape(local, Objective("volume", start.rate), point.R, RelaxedBoxes(local), _CENTRING_BARRIER)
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
    plain, level = Landscape(local, objective, point.R, GivenBoxes(local, boxes)), np.inf
    for _ in range(40 if len(P) <= 200 else 12):
        inverse = np.linalg.inv(point.R)
        norm = float(np.linalg.norm(plain.scaled_loop(point, inverse, plain.rule.fit(inverse)), 2))
        if norm < 1 - 1e-9:
            return plain.candidate(point)
        has_stalled = level - norm < 1e-3 * (norm - 1)
        if objective.out_of_time or has_stalled:
            break
        level = norm + 0.35 * min(level - norm, 0.5 * norm)
        point = deque([point, *_minimise(replace(plain, level=level), point, 15)], 1)[0]
    return None


def _minimise(landscape: Landscape, point: Point, steps: int) -> Iterator[Point]:
    """L-BFGS with backtracking. SciPy's cannot step back from outside the domain, nor move its frame."""
    here = landscape(point)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=12)
    for _ in range(steps):
        if here is None or landscape.objective.out_of_time:
            return
        value, gradient = here
        direction = _direction(gradient, history)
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


def _direction(gradient: Array, history: deque[tuple[Array, Array, float]]) -> Array:
    """The two-loop recursion, over past steps with their changes of gradient."""
    direction, shares = -gradient, list[float]()
    for step, change, curvature in reversed(history):
        shares.append(step @ direction / curvature)
        direction = direction - shares[-1] * change
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / (change @ change)
    else:
        direction *= _FIRST_STEP / (abs(gradient).max() + 1e-9)
    for step, change, curvature in history:
        direction += (shares.pop() - change @ direction / curvature) * step
    return direction * min(1.0, _LONGEST_STEP / (abs(direction).max() + 1e-30))
