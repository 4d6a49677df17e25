"""One step of the method in `interior`: the Newton system, and how far its direction can be followed."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from loopcert.systems.matrices import Array
from loopcert.verify.engines.conic.program import Program

_RIDGES = (1e-14, 1e-10)
"""Fractions added to the Newton matrix's diagonal, in turn. Near an optimum it is singular to rounding."""
_LEAST_CENTRING = 0.02
"""A step aims at no less than this fraction of the present duality gap."""
_TO_THE_EDGE = 0.93
"""The fraction of the way to the edge of the cones that a step may go."""
_SLOWEST_APPROACH = 1e-3
"""Keeps the longest step finite along a direction that never leaves the cones."""


@dataclass(frozen=True, eq=False)
class Cones:
    """A point, or a direction, in the cones of the LMI, of P, and of the scalar constraints."""

    lmi: Array
    lyapunov: Array
    scalars: Array

    def plus(self, t: float, other: "Cones") -> "Cones":
        """self + t·other."""
        return Cones(self.lmi + t * other.lmi, self.lyapunov + t * other.lyapunov, self.scalars + t * other.scalars)

    def times(self, other: "Cones") -> "Cones":
        """The product in each cone."""
        return Cones(self.lmi @ other.lmi, self.lyapunov @ other.lyapunov, self.scalars * other.scalars)

    def dot(self, other: "Cones") -> float:
        """The inner product."""
        pairs = (self.lmi, other.lmi), (self.lyapunov, other.lyapunov), (self.scalars, other.scalars)
        return sum(np.float64(np.vdot(mine, its)) for mine, its in pairs)

    def inverse_roots(self) -> tuple[Array, Array]:
        """L⁻¹ for the Cholesky factor L of each matrix."""
        lmi, lyapunov = (lapack.dtrtri(np.linalg.cholesky(part), lower=True)[0] for part in (self.lmi, self.lyapunov))
        return lmi, lyapunov

    def longest_step(self, roots: tuple[Array, Array], direction: "Cones") -> float:
        """How far this point, with these `inverse_roots`, can move along `direction` and stay in the cones."""
        parts = zip(roots, (direction.lmi, direction.lyapunov), strict=True)
        least = min(np.linalg.eigvalsh(root @ part @ root.T)[0] for root, part in parts)
        return -1 / min(least, (direction.scalars / self.scalars).min(), -_SLOWEST_APPROACH)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, or a direction: the unknowns P and θ, the dual point X and the slack S.

    The last scalars of X and S belong to the containments.
    """

    P: Array
    theta: Array
    X: Cones
    S: Cones
    scale: float = 1.0
    """The value of the objective, in the units of X."""

    def plus(self, length: float, direction: "Iterate") -> "Iterate":
        """The point after a step of this length."""
        X, S = self.X.plus(length, direction.X), self.S.plus(length, direction.S)
        return Iterate(self.P + length * direction.P, self.theta + length * direction.theta, X, S)


def containment(program: Program, P_inverse: Array) -> Array:
    """g = 1 / (t P⁻¹ tᵀ) for each row t. The ellipsoid keeps every h within its bounds if g ≥ 1."""
    return 1 / ((program.rows @ P_inverse) * program.rows).sum(axis=1)


class Newton:
    """The Newton system at one iterate. The unknowns are θ and the upper triangle y of dP = Y + Yᵀ."""

    def __init__(self, program: Program, cost: Array, point: Iterate) -> None:
        self.program, self.cost = program, cost
        self.P = point.P
        self.X, self.S = point.X, point.S
        self.upper = np.triu_indices(len(point.P))
        self.P_inverse = np.linalg.inv(point.P)
        self.g = containment(program, self.P_inverse)
        self.v = (program.rows @ self.P_inverse) * self.g[:, None]
        """The vectors with dg = vᵀ dP v."""
        self.S_roots, self.X_roots = point.S.inverse_roots(), point.X.inverse_roots()
        self.inverses = [root.T @ root for root in self.S_roots]

    def adjoint(self, dual: Cones) -> tuple[Array, Array]:
        """The gradient of ⟨dual, constraints⟩ - objective, in P and in θ."""
        n, split = len(self.P), self.program.linear.shape[0]
        i, j, sign = self.program.weights.pairs
        G, H = self.program.system.following, self.program.system.outputs
        by_P = (
            self.program.problem.objective.rate**2 * dual.lmi[:n, :n] - G @ dual.lmi @ G.T + dual.lyapunov - self.cost
        )
        by_theta = self.program.linear.T @ dual.scalars[:split] - 2 * sign * (H @ dual.lmi @ H.T)[i, j]
        return by_P + self.v.T @ (dual.scalars[split:, None] * self.v), by_theta

    def dual_miss(self, theta: Array) -> float:
        """How far the dual point is from feasible, in units of the objective."""
        by_P, by_theta = self.adjoint(self.X)
        return float(abs(np.linalg.eigvals(by_P @ self.P)).sum() + abs(by_theta) @ theta)

    def factor(self) -> None:
        """Form and factor the Newton matrix."""
        for ridge in _RIDGES:
            matrix = self._matrix()
            matrix.flat[:: len(matrix) + 1] *= 1 + ridge
            self.cholesky, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return
        raise np.linalg.LinAlgError

    def _matrix(self) -> Array:
        """The lower triangle, over y and then θ."""
        n, split = len(self.P), self.program.linear.shape[0]
        k, m = self.upper
        p = len(k)
        X, W = self.X.lmi, self.inverses[0]
        duals, ratio = self.X.scalars[split:], self.X.scalars / self.S.scalars
        matrix = np.zeros((p + len(self.program.theta_scale),) * 2, order="F")

        # P enters the LMI as Σ s Fᵀ P F over these (F, s).
        sides = [(self.program.problem.objective.rate * np.eye(n, len(X)), 1.0), (self.program.system.following, -1.0)]
        terms = [(s * t * F @ X @ G.T, F @ W @ G.T) for F, s in sides for G, t in sides]
        terms.append((self.X.lyapunov, self.inverses[1]))
        terms.append((2 * self.v.T @ (duals[:, None] * self.v), self.P_inverse))
        _add_kronecker(matrix, terms)
        matrix[p:, :p] = self._mixed_block(sides)
        matrix[p:, p:] = self._theta_block(ratio[:split]).T
        if len(duals):
            gradients = np.zeros((len(duals), len(matrix)))
            gradients[:, :p] = 2 * self.v[:, k] * self.v[:, m]
            weighted = (ratio[split:] - 2 * duals / self.g)[:, None] * gradients
            matrix = blas.dgemm(1.0, gradients.T, weighted.T, 1.0, matrix, trans_b=True, overwrite_c=True)
        return matrix

    def _mixed_block(self, sides: list[tuple[Array, float]]) -> Array:
        """The block with a row for each θ and a column for each y."""
        i, j, which = self.program.distinct_pairs
        k, m = self.upper
        H = self.program.system.outputs
        left, right = [], []
        for F, s in sides:
            U, V = H @ self.X.lmi @ F.T, H @ self.inverses[0] @ F.T
            factors = np.stack([U[i], U[j], V[i], V[j]], axis=1)
            left.append(-s * factors)
            right.append(factors[:, ::-1])
        squares = np.concatenate(left, axis=1).swapaxes(1, 2) @ np.concatenate(right, axis=1)
        block = squares.reshape(len(i), -1).take(k * len(self.P) + m, 1)[which]
        block *= self.program.weights.pairs.sign[:, None]
        return block

    def _theta_block(self, ratio: Array) -> Array:
        """The block over θ, for this `ratio` X / S of its linear constraints."""
        i, j, which = self.program.distinct_pairs
        H = self.program.system.outputs
        U, V = H @ self.X.lmi @ H.T, H @ self.inverses[0] @ H.T
        Ui, Uj, Vi, Vj = U[i], U[j], V[i], V[j]
        mixed = Ui.take(j, 1) * Vj.take(i, 1)
        block = mixed + mixed.T + Ui.take(i, 1) * Vj.take(j, 1) + Uj.take(j, 1) * Vi.take(i, 1)
        block = block.take(which, 1)
        block *= self.program.weights.pairs.sign
        block = block[which]
        block *= self.program.weights.pairs.sign[:, None]
        linear = ((self.program.linear.T * ratio) @ self.program.linear).tocoo()
        block[linear.row, linear.col] += linear.data
        return block

    def direction(self, miss: Cones, centre: float, predicted: Iterate | None) -> Iterate:
        """The direction towards X S = centre·I, corrected by the `predicted` one."""

        def response(dS: Cones) -> Cones:
            """X + dX."""
            products = self.X.times(dS)
            if predicted is not None:
                products = products.plus(1, predicted.X.times(predicted.S))
            lmi_inverse, lyapunov_inverse = self.inverses
            lmi = centre * lmi_inverse - products.lmi @ lmi_inverse
            lyapunov = centre * lyapunov_inverse - products.lyapunov @ lyapunov_inverse
            return Cones((lmi + lmi.T) / 2, (lyapunov + lyapunov.T) / 2, (centre - products.scalars) / self.S.scalars)

        by_P, by_theta = self.adjoint(response(miss))
        gradient = np.append(2 * by_P[self.upper], by_theta)
        solution = linalg.cho_solve((self.cholesky, True), gradient, check_finite=False)
        y, dtheta = np.split(solution, [len(self.upper[0])])
        dP = np.zeros_like(self.P)
        dP[self.upper] = y
        dP = dP + dP.T
        scalars = np.append(self.program.linear @ dtheta, ((self.v @ dP) * self.v).sum(axis=1))
        dS = miss.plus(1, Cones(self.program.gap(dP, dtheta), dP, scalars))
        return Iterate(dP, dtheta, response(dS).plus(-1, self.X), dS)

    def step(self, miss: Cones, least_gap: float) -> tuple[float, Iterate]:
        """The length and the direction of one predictor-corrector step, aiming no lower than `least_gap`."""
        self.factor()
        X, S = self.X, self.S
        degree = len(X.lmi) + len(X.lyapunov) + len(X.scalars)
        predicted = self.direction(miss, 0.0, None)
        length = min(1.0, self._longest(predicted))
        gap, predicted_gap = X.dot(S), X.plus(length, predicted.X).dot(S.plus(length, predicted.S))
        aim = gap * min(max((predicted_gap / gap) ** 2, _LEAST_CENTRING), 1.0)
        corrected = self.direction(miss, max(aim, least_gap) / degree, predicted if aim > least_gap else None)
        return min(1.0, _TO_THE_EDGE * self._longest(corrected)), corrected

    def _longest(self, direction: Iterate) -> float:
        return min(self.X.longest_step(self.X_roots, direction.X), self.S.longest_step(self.S_roots, direction.S))


def _add_kronecker(matrix: Array, terms: list[tuple[Array, Array]]) -> None:
    """Fill the lower triangle with the quadratic form Σ trace(dP A dP Bᵀ), one row of dP at a time."""
    left = np.array([factor for A, B in terms for factor in (A, B)])
    right = np.array([factor.T for A, B in terms for factor in (B, A)])
    n, start = left.shape[1], 0
    rows, columns = np.triu_indices(n)
    for i in range(n):
        rest = n - i
        block = (left[:, i, i:].T @ right[:, i:, i:].reshape(len(right), -1)).reshape(rest * rest, rest)
        k, m = rows[start:] - i, columns[start:] - i
        matrix[start : len(rows), start : start + rest] = block.take(k * rest + m, 0) + block.take(m * rest + k, 0)
        start += rest
