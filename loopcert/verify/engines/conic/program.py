"""The theorem's LMI on fixed bounds as a semidefinite program, in coordinates free of the loop's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from loopcert.systems.matrices import Array, Matrix, dense
from loopcert.verify.engines.candidate import Candidate
from loopcert.verify.engines.dense.doubling import geometric_mean, lyapunov, state_weights
from loopcert.verify.engines.dense.riccati import SLACK, spread_of
from loopcert.verify.engines.interface import Problem
from loopcert.verify.theorem import augmented_system, lmi
from loopcert.verify.theorem.bounds import reach
from loopcert.verify.theorem.inequality import Augmented
from loopcert.verify.theorem.multipliers import Weights, common_slopes

_LEAST_WIDTH = 1e-6
"""As a fraction of the widest bound, or of 1 if that is less. A narrower one would set the scale of every state."""
_PAST_DISCOUNT = 3
"""In the first P, the filter's stored signals count this many times less than the activation bounds."""
_LEAST_REACH = 1e-6
"""A row that reaches less far than this belongs to a neuron that no state moves."""
_IDLE_ROW = 1e-5
"""Such a row gets this entry, so that 1 / (t P⁻¹ tᵀ) is finite and never binds."""
_LEAST_INPUT = 1e-3
"""The size of h, which scales its w, counts as at least this fraction of its interval."""


@dataclass(frozen=True, eq=False)
class Program:
    """Find P and θ ≥ 0 with `gap`(P, θ) ≻ 0, `dominance` θ ≥ 0 and t P⁻¹ tᵀ ≤ 1 for each of the `rows` t.

    The true Lyapunov matrix is rootᵀ P root, so P = I is a Lyapunov matrix of the loop's linear part.
    """

    problem: Problem
    system: Augmented
    """The theorem's augmented system in these coordinates. Each of its outputs q has norm one."""
    output_norms: Array
    """What each output was divided by."""
    rows: Array
    root: Array
    weights: Weights
    slope: Array
    signals: Array
    """The true (ξ, h, z) as rows over (ξ, w)."""

    @classmethod
    def of(cls, problem: Problem, root: Array | None = None, *, plain: bool = False) -> "Program | None":
        """The program, or `None` if even the linear loop in the middle of the sectors is unstable.

        `root` chooses the coordinates. The best are those in which the answer is near the identity. `plain`
        only rescales ξ and z: worse conditioned, but as sparse as the loop, which a general solver needs to be quick.
        """
        centred, boxes = problem.centred, problem.boxes
        if not np.isfinite(boxes.sector).all():  # An interval has left its function's domain.
            return None
        slope, q = common_slopes(centred, problem.family, boxes.bounds), centred.lure.neurons
        filtered = () if problem.family is None else (slope, problem.family.order)
        augmented = augmented_system(centred.theorem_loop, boxes.sector, *filtered, at_origin=centred.at_origin)
        system = augmented.centred(centred.lure, boxes.sector.mean(axis=0))
        size, spread = len(system.A), spread_of(boxes.sector)
        h = system.tie[size : size + q]

        # The coordinates of ξ, and then the scale of each w.
        width = abs(boxes.bounds).min(axis=0)
        width = np.maximum(np.where(np.isfinite(width), width, 1.0), _LEAST_WIDTH * np.min([width.max(), 1.0]))
        rows = np.zeros((boxes.rows.shape[0], size))
        rows[:, system.loop_states] = dense(boxes.rows)
        if root is None:
            past = system.outputs[4 * q :, :size]
            past = past / np.resize(width * (slope[1] - slope[0]), len(past))[:, None]
            seen = np.vstack([h[:, :size] / width[:, None], rows, past / _PAST_DISCOUNT])
            A, B = np.hsplit(system.following, [size])
            P = _balanced_lyapunov(A / problem.objective.rate, B * width, seen)
            if P is None:
                return None
            scale = max(reach(rows, np.linalg.inv(P)).max(), _LEAST_REACH) if len(rows) else 1.0
            root = np.linalg.cholesky(P).T * scale
        inverse = linalg.solve_triangular(root, np.eye(size))
        h_size = np.linalg.norm(h[:, :size] @ inverse, axis=1)
        for layer in centred.lure.layers[1:]:  # An input such as cos θ at 0 moves only through other neurons' bends.
            h_size[layer] = np.maximum(h_size[layer], abs(h[layer, size:]) @ (spread * h_size))
        if plain:
            root, spread = np.diag(np.linalg.norm(root, axis=0)), np.ones(q)
            inverse = np.diag(1 / root.diagonal())
            system = augmented
        back = linalg.block_diag(inverse, np.diag(spread * np.maximum(h_size, _LEAST_INPUT * width)))
        rows = rows @ inverse
        rows[np.linalg.norm(rows, axis=1) < _LEAST_REACH, 0] = _IDLE_ROW

        norms = np.linalg.norm(system.outputs @ back, axis=1)
        weights = Weights.of(centred, problem.family, boxes.bounds)
        return cls(problem, system.scaled(root, back, norms), norms, rows, root, weights, slope, system.tie @ back)

    @cached_property
    def theta_scale(self) -> Array:
        """The true weights are θ times this, which undoes the scaling of the two outputs that each joins."""
        return 1 / (self.output_norms[self.weights.pairs.first] * self.output_norms[self.weights.pairs.second])

    @cached_property
    def dominance(self) -> Matrix:
        """The side conditions of the Zames-Falb term as rows over θ, each scaled by its d."""
        q = self.weights.neurons
        rows = self.weights.dominance(self.problem.objective.rate) @ sparse.diags_array(self.theta_scale)
        return sparse.csr_array(sparse.diags_array(np.resize(1 / self.theta_scale[q : 2 * q], rows.shape[0])) @ rows)

    @cached_property
    def linear(self) -> Matrix:
        """All linear constraints as rows over θ: its signs, and then `dominance`."""
        return sparse.vstack([sparse.eye_array(len(self.theta_scale)), self.dominance], format="csr")

    @cached_property
    def distinct_pairs(self) -> tuple[Array, Array, Array]:
        """Each (i, j) of `pairs` once, and which of them each θ has. The two signs of a tap share one."""
        i, j, _ = self.weights.pairs
        distinct, which = np.unique(i * len(self.output_norms) + j, return_inverse=True)
        return distinct // len(self.output_norms), distinct % len(self.output_norms), which

    def cost(self, P: Array | None = None, P_x: Array | None = None) -> Array | None:
        """W such that minimising trace(W P) serves the objective, or `None` if any feasible point will do.

        log det P_x is concave, so its tangent at P bounds it from above, and each solve with that W lowers it. The
        point of tangency may also be given as `P_x`, in the loop's own coordinates.
        """
        objective = self.problem.objective
        if objective.kind == "feasible" or self.problem.boxes.is_global:
            return None
        E = self.root[:, : self.problem.centred.lure.plant_states]
        if objective.kind == "trace":
            return (E * objective.weights) @ E.T
        if P_x is not None:
            return E @ np.linalg.solve(P_x, E.T)
        basis = np.linalg.qr(E / np.linalg.norm(E, axis=0))[0]
        return basis @ (basis.T if P is None else np.linalg.solve(basis.T @ P @ basis, basis.T))

    def root_at(self, P: Array) -> Array:
        """The `root` in which `P`, scaled until containment is tight, is the identity."""
        scale = reach(self.rows, np.linalg.inv(P)).max() if len(self.rows) else 1.0
        return scale * np.linalg.cholesky(P).T @ self.root

    def gap(self, P: Array, theta: Array) -> Array:
        """Minus the theorem's LMI: the matrix of ρ² V(t) - V(t+1) - qᵀ Q q."""
        i, j, sign = self.weights.pairs
        half = np.zeros((len(self.output_norms),) * 2)
        np.add.at(half, (i, j), sign * theta)
        gap = -lmi(self.system, P, half + half.T, self.problem.objective.rate)
        return (gap + gap.T) / 2

    def candidate(self, P: Array, theta: Array, engine: str, solver: str) -> Candidate:
        """Back to the loop's own coordinates."""
        multipliers = self.weights.multipliers(theta * self.theta_scale)
        P = self.root.T @ P @ self.root
        rate = self.problem.objective.rate
        return Candidate(self.problem.boxes, multipliers, P, rate, engine, solver, self.slope, self.system.loop_states)


def is_definite(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive definite in floating point. That proves nothing."""
    _, failed = lapack.dpotrf(matrix)
    return not failed


def _balanced_lyapunov(A: Array, B: Array, C: Array) -> Array | None:
    """The geometric mean of an observability Gramian and an inverse controllability Gramian.

    Either alone is stretched by 1 / (1 - ρ²) along a slow mode, in opposite ways.
    """
    diagonal = state_weights(A, C.T @ C, B @ B.T)
    if diagonal is None:
        return None
    seen = C.T @ C + np.diag(SLACK / 10 * diagonal)
    P, Q = lyapunov(A, seen), lyapunov(A.T, np.linalg.inv(seen))
    return None if P is None or Q is None else geometric_mean(P, Q)
