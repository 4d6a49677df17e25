"""The function that `descent` minimises, and its gradient.

Write P = Rᵀ R. The sector LMI is ‖G‖ < 1 for G = diag(R, ν) [A B; C D] diag(R, ν)⁻¹, in the notation of `riccati`. A
searched interval is exactly as wide as the ellipsoid needs, so it is a function of R and no constraint. The function is
objective - t·log det(I - Gᵀ G). Steps are taken as R ← (I + X) R, so they do not depend on the units or coordinates of
s. A name `by_y` is the gradient in y.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from loopcert.certificates import Multipliers
from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import FLOOR, Candidate, Objective
from loopcert.verify.engines.dense.box_rules import BoxRule, Fit, SampledBoxes, fit_on
from loopcert.verify.engines.dense.riccati import spread_of
from loopcert.verify.theorem.bounds import Boxes, is_flat
from loopcert.verify.theorem.centred_loop import CentredLoop

BACK_OFF = (1.005, 1.01, 1.02, 1.05, 1.1, 1.3, 2.0)
"""The factors by which an ellipsoid is shrunk, one after another, until it is feasible."""
_FLAT_FLOOR = 1e-6
"""Keeps the balance finite for a neuron that nothing feeds, or that feeds nothing."""
_MEMORY_PULL = 4
"""The cost of a memory of zero sets in once that lies half way out in the ellipsoid, where V is 1/4."""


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
        """The point whose ellipsoid is smaller by this factor, with G the same on the same activation bounds."""
        return Point(factor * self.R, self.u + np.log(factor))


@dataclass(frozen=True, eq=False)
class Barrier:
    """The function to minimise."""

    centred: CentredLoop
    objective: Objective
    start: Array
    """A square root of the first P."""
    rule: BoxRule
    barrier: float = 1.0
    level: float = 1.0
    """The bound on ‖G‖. Above 1 there is no objective: the aim is to become feasible."""

    def scaled_loop(self, point: Point, inverse: Array, fit: Fit) -> Array:
        """G, over s and the bent neurons."""
        loop, bent = self.centred.matrices, fit.bent
        root = np.sqrt(spread_of(fit.sector))[bent]
        balance = np.exp(point.u[bent])
        following = np.hstack([loop.A @ inverse, loop.B[:, bent]]) + (loop.B * fit.sector.mean(axis=0)) @ fit.h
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
        outputs = G @ root.T
        inputs = 2 * (root.T @ root)
        inputs.flat[:: len(G) + 1] -= 2
        by_row, by_column, by_gain = np.zeros((3, len(point.u)))
        by_row[fit.bent] = 2 * (outputs[n:] ** 2).sum(axis=1)
        by_column[fit.bent] = inputs.diagonal()[n:]
        by_X = 2 * (outputs[:n] @ outputs[:n].T) - inputs[:n, :n]
        if fit.pull_back is not None:
            by_gain[fit.bent] = (inputs[n:] * G[n:]).sum(axis=1) * self.level
            spread = spread_of(fit.sector)
            by_X += fit.pull_back(by_gain / spread, (by_row + by_column) / (2 * spread))
        if self.level > 1:
            return value, np.concatenate([(by_X + by_X.T).ravel() / 2, by_row - by_column])

        if (held := self.rule.held_rows) is not None:
            rows = held @ inverse
            row_slack = 1 - (rows**2).sum(axis=1)
            if not (row_slack > 0).all():
                return None
            value -= np.log(row_slack).sum()
            by_X -= 2 * rows.T @ (rows / row_slack[:, None])
        cost, cost_by_X = self._cost(point.R, inverse)
        by_X = cost_by_X + self.barrier * (by_X + by_X.T) / 2
        if not np.isfinite(by_X).all():  # An interval is at the edge of its function's domain.
            return None
        return cost + self.barrier * value, np.concatenate([by_X.ravel(), self.barrier * (by_row - by_column)])

    def _cost(self, R: Array, inverse: Array) -> tuple[float, Array]:
        x = self.centred.lure.plant_states
        if (power := self.objective.power) > 1:
            axes, lengths, _ = np.linalg.svd(R[:, :x], full_matrices=False)
            weights = (lengths / lengths[0]) ** (2 * power)
            cost = x * (2 * np.log(lengths[0]) + np.log(weights.sum()) / power)
            by_X = 2 * x * (axes * weights / weights.sum()) @ axes.T
        elif self.objective.kind == "trace":
            columns = R[:, :x] * np.sqrt(self.objective.weights)
            total = (columns**2).sum()
            cost = x * np.log(total)
            by_X = 2 * x / total * (columns @ columns.T)
        else:
            L = np.linalg.cholesky(R[:, :x].T @ R[:, :x])
            basis = R[:, :x] @ lapack.dtrtri(L, lower=True)[0].T
            cost = 2 * np.log(L.diagonal()).sum()
            by_X = 2 * (basis @ basis.T)
        if (memory := self.centred.equilibrium.s[x:]).any():  # Favour ellipsoids that hold a memory of zero.
            away, weight = R[:, x:] @ memory, x * self.objective.memory_weight
            cost += weight * np.log1p(_MEMORY_PULL * away @ away)
            by_X += 2 * _MEMORY_PULL * weight / (1 + _MEMORY_PULL * away @ away) * np.outer(away, away)
        grown = self.start @ inverse
        return cost + FLOOR * (grown**2).sum(), by_X - 2 * FLOOR * (grown.T @ grown)

    def candidate(self, point: Point) -> Candidate:
        """The candidate at a feasible point."""
        point, boxes = self._with_final_boxes(point)
        u = self.with_flat_balanced(point, boxes.sector).u
        mu = np.exp(2 * u) * self.objective.rate**2 / (2 * spread_of(boxes.sector))
        return Candidate(boxes, Multipliers(mu), point.R.T @ point.R, self.objective.rate, "riccati", "descent")

    def _with_final_boxes(self, point: Point) -> tuple[Point, Boxes]:
        """The bounds for the checker. Finer samples may need wider ones, and then the ellipsoid has to shrink."""
        inverse = np.linalg.inv(point.R)
        boxes = self.rule.boxes(inverse)
        if not isinstance(self.rule, SampledBoxes):
            return point, boxes
        for shrink in BACK_OFF:
            G = self.scaled_loop(point, inverse, fit_on(self.centred, boxes.sector, inverse))
            if np.isfinite(G).all() and np.linalg.norm(G, 2) < 1:
                break
            point, inverse = point.shrunk(shrink), inverse / shrink
            boxes = self.rule.boxes(inverse)
        return point, boxes

    def with_flat_balanced(self, point: Point, sector: Array) -> Point:
        """The point with the best u for each neuron that is linear within its bounds.

        Descent feels no pull on those. Left as they are, they make a wall as soon as their neuron starts to bend.
        """
        flat = np.flatnonzero(is_flat(sector))
        if not len(flat):
            return point
        n, inverse = len(point.R), np.linalg.inv(point.R)
        G = self.scaled_loop(point, inverse, fit_on(self.centred, sector, inverse, np.arange(len(point.u))))
        others = np.setdiff1d(np.arange(len(G)), n + flat)
        core = G[others][:, others]
        rows = G[n + flat][:, others]
        columns = G[others][:, n + flat].T
        floor, eye = _FLAT_FLOOR * spread_of(sector)[flat], np.eye(len(core))
        by_row = abs((rows * np.linalg.solve(eye - core.T @ core, rows.T).T).sum(axis=1)) + floor
        by_column = abs((columns * np.linalg.solve(eye - core @ core.T, columns.T).T).sum(axis=1)) + floor
        u = point.u.copy()
        u[flat] += np.nan_to_num(np.log(by_column / by_row)) / 4
        return Point(point.R, u)
