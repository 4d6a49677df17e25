"""The theorem's LMI on fixed boxes as a semidefinite program, in coordinates that do not depend on the loop's units."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from loopcert.systems.matrices import Array, Matrix, dense
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.doubling import geometric_mean, lyapunov, state_weights
from loopcert.verify.engines.riccati import SLACK, spread_of
from loopcert.verify.theorem import augmented_system
from loopcert.verify.theorem.bounds import Boxes, reach
from loopcert.verify.theorem.local_loop import LocalLoop
from loopcert.verify.theorem.multipliers import Weights, ZamesFalb, common_slopes, count_weights


@dataclass(frozen=True, eq=False)
class Program:
    """Find P and θ ≥ 0 with `gap`(P, θ) ≻ 0, `dominance` θ ≥ 0 and t P⁻¹ tᵀ ≤ 1 for each of the `rows` t.

    The true Lyapunov matrix is rootᵀ P root, so P = I is a Lyapunov matrix of the loop's linear part.
    """

    following: Array
    """ξ(t+1) as rows over (ξ, w)."""
    outputs: Array
    """The outputs q of Ψ, each scaled to norm one."""
    output_norms: Array
    pairs: tuple[Array, Array, Array]
    dominance: Matrix
    rows: Array
    root: Array
    plant_states: int
    rate: float
    theta_scale: Array
    weights: Weights
    boxes: Boxes
    slope: Array
    loop_states: Array
    signals: Array
    """The true (ξ, h, z) as rows over (ξ, w)."""

    @classmethod
    def of(
        cls,
        local: LocalLoop,
        boxes: Boxes,
        family: ZamesFalb | None,
        rate: float,
        root: Array | None = None,
        *,
        plain: bool = False,
    ) -> "Program | None":
        """The program, or `None` if even the linear loop in the middle of the sectors is unstable.

        `root` chooses the coordinates. The best are those in which the answer is near the identity. `plain`
        only rescales ξ and z: worse conditioned, but as sparse as the loop, which a general solver needs to be quick.
        """
        if not np.isfinite(boxes.sector).all():  # A box has left its function's domain.
            return None
        slope, q = common_slopes(local, family, boxes.bounds), local.lure.neurons
        if family is None:
            system = augmented_system(local.loop, boxes.sector)
        else:
            system = augmented_system(local.loop, boxes.sector, slope, family.order, at_origin=local.at_origin)
        size, gain, spread = len(system.A), boxes.sector.mean(axis=0), spread_of(boxes.sector)
        following, outputs, signals = system.centred(local.lure, gain)
        h = signals[size : size + q]

        width = abs(boxes.bounds).min(axis=0)
        width = np.maximum(np.where(np.isfinite(width), width, 1.0), 1e-6 * np.min([width.max(), 1.0]))
        rows = np.zeros((boxes.rows.shape[0], size))
        rows[:, system.loop_states] = dense(boxes.rows)
        if root is None:
            past = outputs[4 * q :, :size] / np.resize(width * (slope[1] - slope[0]), len(outputs[4 * q :]))[:, None]
            seen = np.vstack([h[:, :size] / width[:, None], rows, past / 3])
            P = _balanced_lyapunov(following[:, :size] / rate, following[:, size:] * width, seen)
            if P is None:
                return None
            root = np.linalg.cholesky(P).T * (max(reach(rows, np.linalg.inv(P)).max(), 1e-6) if len(rows) else 1.0)
        inverse = linalg.solve_triangular(root, np.eye(size))
        h_size = np.linalg.norm(h[:, :size] @ inverse, axis=1)
        for layer in local.lure.layers[1:]:  # An input such as cos θ at 0 moves only through other neurons' bends.
            h_size[layer] = np.maximum(h_size[layer], abs(h[layer, size:]) @ (spread * h_size))
        if plain:
            root, spread = np.diag(np.linalg.norm(root, axis=0)), np.ones(q)
            inverse = np.diag(1 / root.diagonal())
            following, outputs, signals = system.centred(local.lure, np.zeros(q))
        back = linalg.block_diag(inverse, np.diag(spread * np.maximum(h_size, 1e-3 * width)))
        outputs, rows = outputs @ back, rows @ inverse
        rows[np.linalg.norm(rows, axis=1) < 1e-6, 0] = 1e-5  # A neuron that no state moves.
        norms = np.linalg.norm(outputs, axis=1)
        weights = Weights.of(local, family, boxes.bounds)
        i, j, _ = pairs = weights.pairs()
        theta_scale = 1 / (norms[i] * norms[j])
        dominance = weights.dominance(rate) @ sparse.diags_array(theta_scale)
        dominance = sparse.diags_array(np.resize(1 / theta_scale[q : 2 * q], dominance.shape[0])) @ dominance
        return cls(
            root @ following @ back,
            outputs / norms[:, None],
            norms,
            pairs,
            sparse.csr_array(dominance),
            rows,
            root,
            local.lure.plant_states,
            rate,
            theta_scale,
            weights,
            boxes,
            slope,
            system.loop_states,
            signals @ back,
        )

    def cost(self, objective: Objective, P: Array | None = None, P_x: Array | None = None) -> Array | None:
        """W such that minimising trace(W P) serves the objective, or `None` if any feasible point will do.

        log det P_x is concave, so its tangent at P bounds it from above, and each solve with that W lowers it. The
        point of tangency may also be given as `P_x`, in the loop's own coordinates.
        """
        if objective.kind == "feasible" or self.boxes.is_global:
            return None
        E = self.root[:, : self.plant_states]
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
        """The matrix of ρ² V(t) - V(t+1) - qᵀ Q q."""
        i, j, sign = self.pairs
        half = np.zeros((len(self.outputs),) * 2)
        np.add.at(half, (i, j), sign * theta)
        gap = -self.following.T @ P @ self.following - self.outputs.T @ (half + half.T) @ self.outputs
        gap[: len(P), : len(P)] += self.rate**2 * P
        return (gap + gap.T) / 2

    def candidate(self, P: Array, theta: Array, engine: str, solver: str) -> Candidate:
        """Back to the loop's own coordinates."""
        multipliers, P = self.weights.multipliers(theta * self.theta_scale), self.root.T @ P @ self.root
        return Candidate(self.boxes, multipliers, P, self.rate, engine, solver, self.slope, self.loop_states)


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


def program_size(local: LocalLoop, family: ZamesFalb | None) -> tuple[int, int]:
    """Upper bounds on the rows of the LMI and on the number of unknowns."""
    size = local.lure.states + (0 if family is None else 2 * family.order * local.lure.neurons)
    return size + local.lure.neurons, size * (size + 1) // 2 + count_weights(local, family)
