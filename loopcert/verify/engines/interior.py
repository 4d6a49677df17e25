"""A primal-dual interior-point method that exploits the structure of the theorem's LMI.

P enters only as Fᵀ P F, so the Newton matrix is a short sum of Kronecker products and costs n⁴ to form. A general
solver factors a system several times as wide. Each containment is one concave constraint, 1 / (t P⁻¹ tᵀ) ≥ 1. The
direction is HKM with Mehrotra's correction, from an infeasible start.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from loopcert.systems.matrices import Array, Matrix
from loopcert.verify.engines.candidate import Objective
from loopcert.verify.engines.descent import FLOOR
from loopcert.verify.engines.program import Program

_MARGIN = 1e-7


@dataclass(frozen=True, eq=False)
class _Cones:
    """A point, or a direction, in the cones of the LMI, of P, and of the scalar constraints."""

    lmi: Array
    lyapunov: Array
    scalars: Array

    def plus(self, share: float, other: "_Cones") -> "_Cones":
        return _Cones(
            *(mine + share * its for mine, its in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def dot(self, other: "_Cones") -> float:
        return sum(np.vdot(mine, its) for mine, its in zip(vars(self).values(), vars(other).values(), strict=True))

    def inverse_roots(self) -> tuple[Array, Array]:
        lmi, lyapunov = (lapack.dtrtri(np.linalg.cholesky(part), lower=True)[0] for part in (self.lmi, self.lyapunov))
        return lmi, lyapunov

    def longest_step(self, roots: tuple[Array, Array], direction: "_Cones") -> float:
        parts = zip(roots, (direction.lmi, direction.lyapunov), strict=True)
        least = min(np.linalg.eigvalsh(root @ part @ root.T)[0] for root, part in parts)
        return -1 / min(least, (direction.scalars / self.scalars).min(), -1e-3)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A strictly feasible P and θ, with the dual point X and the slack S."""

    P: Array
    theta: Array
    X: _Cones
    S: _Cones
    scale: float
    """The value of the objective, in the units of X. The last scalars of X belong to the containments."""


def solve(
    program: Program, objective: Objective, cost: Array | None, tolerance: float = 2e-4, start: Iterate | None = None
) -> Iterate | None:
    """Minimise trace(cost P) to a relative `tolerance`, or stop at the first feasible point if `cost` is `None`.

    The answer is the last strictly feasible iterate, if any. It lies near the central path, so that it can be the
    `start` for a program with slightly different data.
    """
    if cost is None:
        return _feasible(replace(program, rows=program.rows[:0]), objective)
    (n, size), linear = program.following.shape, _linear(program)
    P, theta, X, S = _start(program) if start is None else (start.P, start.theta, start.X, start.S)
    weight = cost * ((n if start is None else start.scale) / np.vdot(cost, P))
    best, short_steps = None, 0
    for iteration in range(80 if start is None else 25):
        try:
            newton = _Newton(program, weight, linear, P, X, S)
            gap, value = program.gap(P, theta), float(np.vdot(weight, P))
            target = _Cones(
                gap - _MARGIN * np.eye(size), P - FLOOR * np.eye(n), np.append(linear @ theta, newton.g - 1)
            )
            miss = target.plus(-1, S)
            if not lapack.dpotrf(gap - _MARGIN / 2 * np.eye(size))[1] and (linear @ theta >= 0).all():
                best = Iterate(P, theta, X, S, value)
                if iteration and X.dot(S) + abs(X.dot(miss)) + newton.dual_miss(theta) < tolerance * value:
                    break
            if (
                objective.out_of_time
                or short_steps > (4 if start is None else 1)
                or max(P.trace(), X.lmi.trace()) > 1e13
            ):
                break
            step, dP, dtheta, dX, dS = newton.step(miss, 0.6 * tolerance * value)
        except np.linalg.LinAlgError:
            break
        short_steps = short_steps + 1 if step < 0.02 else 0
        P, theta, X, S = P + step * dP, theta + step * dtheta, X.plus(step, dX), S.plus(step, dS)
    return best


def _feasible(program: Program, objective: Objective) -> Iterate | None:
    """With no objective and no margin the problem is homogeneous, so the iterates stay bounded.

    They tend to the centre of the feasible cone if it has one, and else to its apex.
    """
    (P, theta, X, S), linear, best = _start(program), _linear(program), None
    for _ in range(60):
        target = _Cones(program.gap(P, theta), P, linear @ theta)
        if not any(lapack.dpotrf(part)[1] for part in (target.lmi, P)) and (target.scalars >= 0).all():
            best = Iterate(P, theta, X, S, 1.0)
            if not lapack.dpotrf(target.lmi - S.lmi / 2)[1]:
                break
        if objective.out_of_time or X.dot(S) < 1e-11 or P.trace() < 1e-8:
            break
        try:
            step, dP, dtheta, dX, dS = _Newton(program, 0 * P, linear, P, X, S).step(target.plus(-1, S), 0.0)
        except np.linalg.LinAlgError:
            break
        if step < 1e-3:
            break
        P, theta, X, S = P + step * dP, theta + step * dtheta, X.plus(step, dX), S.plus(step, dS)
    return best


def _linear(program: Program) -> Matrix:
    return sparse.vstack([sparse.eye_array(len(program.theta_scale)), program.dominance], format="csr")


def _start(program: Program) -> tuple[Array, Array, _Cones, _Cones]:
    n, size = program.following.shape
    P, theta = 4 * np.eye(n), _inside(program)
    scalars = np.append(_linear(program) @ theta, _containment(program, P)[0] - 1)
    S = _Cones(4 * np.eye(size), P - FLOOR * np.eye(n), scalars)
    return P, theta, _Cones(np.eye(size) / 4, np.eye(n) / 4, 1 / scalars), S


def _inside(program: Program) -> Array:
    """θ > 0 with strictly dominant diagonals."""
    theta, q = np.ones(len(program.theta_scale)), program.weights.neurons
    if len(theta) > 2 * q:
        theta[2 * q :] = 0.5 / abs(program.dominance[:, 2 * q :]).sum(axis=1).max()
    return theta


def _containment(program: Program, P: Array) -> tuple[Array, Array, Array]:
    """g = 1 / (t P⁻¹ tᵀ), the vectors v with dg = vᵀ dP v, and P⁻¹."""
    inverse = np.linalg.inv(P)
    solved = program.rows @ inverse
    g = 1 / (solved * program.rows).sum(axis=1)
    return g, solved * g[:, None], inverse


class _Newton:
    """The Newton system at one iterate. The unknowns are θ and the upper triangle y of dP = Y + Yᵀ."""

    def __init__(self, program: Program, cost: Array, linear: Array, P: Array, X: _Cones, S: _Cones) -> None:
        self.program, self.cost, self.linear, self.P, self.X, self.S = program, cost, linear, P, X, S
        self.upper = np.triu_indices(len(P))
        self.g, self.v, self.P_inverse = _containment(program, P)
        self.S_roots, self.X_roots = S.inverse_roots(), X.inverse_roots()
        self.inverses = [root.T @ root for root in self.S_roots]

    def adjoint(self, dual: _Cones) -> tuple[Array, Array]:
        """The gradient of ⟨dual, constraints⟩ - objective, in P and in θ."""
        program, n, split = self.program, len(self.P), self.linear.shape[0]
        (i, j, sign), G, H = program.pairs, program.following, program.outputs
        by_P = program.rate**2 * dual.lmi[:n, :n] - G @ dual.lmi @ G.T + dual.lyapunov - self.cost
        by_theta = self.linear.T @ dual.scalars[:split] - 2 * sign * (H @ dual.lmi @ H.T)[i, j]
        return by_P + self.v.T @ (dual.scalars[split:, None] * self.v), by_theta

    def dual_miss(self, theta: Array) -> float:
        """How far the dual point is from feasible, in units of the objective."""
        by_P, by_theta = self.adjoint(self.X)
        return float(abs(np.linalg.eigvals(by_P @ self.P)).sum() + abs(by_theta) @ theta)

    def factor(self) -> None:
        """Form and factor the Newton matrix."""
        for ridge in (1e-14, 1e-10):
            matrix = self._matrix()
            matrix.flat[:: len(matrix) + 1] *= 1 + ridge
            self.cholesky, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return
        raise np.linalg.LinAlgError

    def _matrix(self) -> Array:
        program, n, split = self.program, len(self.P), self.linear.shape[0]
        (i, j, sign), H, (k, m), p = program.pairs, program.outputs, self.upper, len(self.upper[0])
        X, W, duals = self.X.lmi, self.inverses[0], self.X.scalars[split:]
        sides = ((program.rate * np.eye(n, len(X)), 1.0), (program.following, -1.0))
        terms = [(s * t * F @ X @ G.T, F @ W @ G.T) for F, s in sides for G, t in sides]
        terms += [(self.X.lyapunov, self.inverses[1])]
        terms += [(2 * self.v.T @ (duals[:, None] * self.v), self.P_inverse)]
        matrix = np.zeros((p + len(i),) * 2, order="F")
        _add_kronecker(matrix, terms)

        columns = []
        for F, s in sides:
            U, V = H @ X @ F.T, H @ W @ F.T
            columns.append((s, np.stack([U[i], U[j], V[i], V[j]], axis=1)))
        left = np.concatenate([-s * sign[:, None, None] * part for s, part in columns], axis=1)
        right = np.concatenate([part[:, ::-1] for _, part in columns], axis=1)
        matrix[p:, :p] = (left.swapaxes(1, 2) @ right).reshape(len(i), -1).take(k * n + m, 1)
        U, V = H @ X @ H.T, H @ W @ H.T
        Ui, Uj, Vi, Vj = U[i], U[j], V[i], V[j]
        mixed = Ui.take(j, 1) * Vj.take(i, 1)
        own = mixed + mixed.T + Ui.take(i, 1) * Vj.take(j, 1) + Uj.take(j, 1) * Vi.take(i, 1)
        ratio = self.X.scalars / self.S.scalars
        own = own * sign * sign[:, None] + (self.linear.T * ratio[:split]) @ self.linear
        matrix[p:, p:] = own.T
        if len(duals):
            gradients = np.zeros((len(duals), len(matrix)))
            gradients[:, :p] = 2 * self.v[:, k] * self.v[:, m]
            weighted = (ratio[split:] - 2 * duals / self.g)[:, None] * gradients
            matrix = blas.dgemm(1.0, gradients.T, weighted.T, 1.0, matrix, trans_b=True, overwrite_c=True)
        return matrix

    def direction(
        self, miss: _Cones, centre: float, predicted: tuple[_Cones, _Cones] | None
    ) -> tuple[Array, Array, _Cones, _Cones]:
        """dP, dθ, dX and dS towards X S = centre·I, corrected by the `predicted` direction."""

        def response(dS: _Cones) -> _Cones:
            """X + dX."""
            products = [self.X.lmi @ dS.lmi, self.X.lyapunov @ dS.lyapunov, self.X.scalars * dS.scalars]
            if predicted is not None:
                dX, guess = predicted
                extra = [dX.lmi @ guess.lmi, dX.lyapunov @ guess.lyapunov, dX.scalars * guess.scalars]
                products = [first + second for first, second in zip(products, extra, strict=True)]
            lmi, lyapunov = (centre * W - product @ W for product, W in zip(products, self.inverses, strict=False))
            return _Cones((lmi + lmi.T) / 2, (lyapunov + lyapunov.T) / 2, (centre - products[2]) / self.S.scalars)

        by_P, by_theta = self.adjoint(response(miss))
        solution = linalg.cho_solve(
            (self.cholesky, True), np.append(2 * by_P[self.upper], by_theta), check_finite=False
        )
        dP, dtheta = np.zeros_like(self.P), solution[len(self.upper[0]) :]
        dP[self.upper] = solution[: len(self.upper[0])]
        dP = dP + dP.T
        scalars = np.append(self.linear @ dtheta, ((self.v @ dP) * self.v).sum(axis=1))
        dS = miss.plus(1, _Cones(self.program.gap(dP, dtheta), dP, scalars))
        return dP, dtheta, response(dS).plus(-1, self.X), dS

    def step(self, miss: _Cones, least_gap: float) -> tuple[float, Array, Array, _Cones, _Cones]:
        """The length and the direction of one predictor-corrector step, aiming no lower than `least_gap`."""
        self.factor()
        X, S = self.X, self.S
        degree = len(X.lmi) + len(X.lyapunov) + len(X.scalars)
        _, _, dX, dS = self.direction(miss, 0.0, None)
        length = min(1.0, self._longest(dX, dS))
        aim = X.dot(S) * min(max((X.plus(length, dX).dot(S.plus(length, dS)) / X.dot(S)) ** 2, 0.02), 1.0)
        dP, dtheta, dX, dS = self.direction(miss, max(aim, least_gap) / degree, (dX, dS) if aim > least_gap else None)
        return min(1.0, 0.93 * self._longest(dX, dS)), dP, dtheta, dX, dS

    def _longest(self, dX: _Cones, dS: _Cones) -> float:
        return min(self.X.longest_step(self.X_roots, dX), self.S.longest_step(self.S_roots, dS))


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
