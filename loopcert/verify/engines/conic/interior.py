"""A primal-dual interior-point method that exploits the structure of the theorem's LMI.

P enters only as Fᵀ P F, so the Newton matrix is a short sum of Kronecker products and costs n⁴ to form. A general
solver factors a system several times as wide. Each containment is one concave constraint, 1 / (t P⁻¹ tᵀ) ≥ 1. The
direction is HKM with Mehrotra's correction, from an infeasible start.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from loopcert.systems.matrices import Array, Matrix
from loopcert.verify.engines.candidate import FLOOR, Objective
from loopcert.verify.engines.conic.newton import Cones, Newton, containment
from loopcert.verify.engines.conic.program import Program, is_definite

TIGHT = 2e-4
"""The relative duality gap of a final answer."""
_MARGIN = 1e-7
"""By how much the LMI is to hold, which leaves the checker room for rounding. Half of it counts as feasible."""
_COLD_ITERATIONS, _WARM_ITERATIONS, _FEASIBILITY_ITERATIONS = 80, 25, 60
_SHORT_STEP, _COLD_SHORT_STEPS, _WARM_SHORT_STEPS = 0.02, 4, 1
"""More steps in a row than these, each below this share of Newton's, mean a stall. A warm start gives up sooner."""
_DIVERGED = 1e13
"""P and X start near the identity, and grow without bound if the program is infeasible."""
_GAP_AIM = 0.6
"""Steps aim at this share of the tolerance and no lower, so that the last iterate is still central."""
_APEX_GAP, _APEX_TRACE, _STUCK_STEP = 1e-11, 1e-8, 1e-3
"""Below any of these, the search for a feasible point is heading for the apex of the cone."""
_START = 4
"""The first P and S are this multiple of the identity, which is well inside the containments."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A strictly feasible P and θ, with the dual point X and the slack S."""

    P: Array
    theta: Array
    X: Cones
    S: Cones
    scale: float
    """The value of the objective, in the units of X. The last scalars of X belong to the containments."""


def solve(
    program: Program, objective: Objective, cost: Array | None, tolerance: float = TIGHT, start: Iterate | None = None
) -> Iterate | None:
    """Minimise trace(cost P) to a relative `tolerance`, or stop at the first feasible point if `cost` is `None`.

    The answer is the last strictly feasible iterate, if any. It lies near the central path, so that it can be the
    `start` for a program with slightly different data.
    """
    if cost is None:
        return _feasible(replace(program, rows=program.rows[:0]), objective)
    n, size = program.system.following.shape
    linear = _linear(program)
    if start is None:
        P, theta, X, S = _start(program)
        scale, iterations, most_short_steps = float(n), _COLD_ITERATIONS, _COLD_SHORT_STEPS
    else:
        P, theta, X, S = start.P, start.theta, start.X, start.S
        scale, iterations, most_short_steps = start.scale, _WARM_ITERATIONS, _WARM_SHORT_STEPS
    weight = cost * (scale / np.vdot(cost, P))
    best, short_steps = None, 0
    for iteration in range(iterations):
        try:
            newton = Newton(program, weight, linear, P, X, S)
            gap, value = program.gap(P, theta), float(np.vdot(weight, P))
            scalars = np.append(linear @ theta, newton.g - 1)
            target = Cones(gap - _MARGIN * np.eye(size), P - FLOOR * np.eye(n), scalars)
            miss = target.plus(-1, S)
            if is_definite(gap - _MARGIN / 2 * np.eye(size)) and (linear @ theta >= 0).all():
                best = Iterate(P, theta, X, S, value)
                if iteration and X.dot(S) + abs(X.dot(miss)) + newton.dual_miss(theta) < tolerance * value:
                    break
            has_diverged = max(P.trace(), X.lmi.trace()) > _DIVERGED
            if objective.out_of_time or short_steps > most_short_steps or has_diverged:
                break
            step, dP, dtheta, dX, dS = newton.step(miss, _GAP_AIM * tolerance * value)
        except np.linalg.LinAlgError:
            break
        short_steps = short_steps + 1 if step < _SHORT_STEP else 0
        P, theta, X, S = P + step * dP, theta + step * dtheta, X.plus(step, dX), S.plus(step, dS)
    return best


def _feasible(program: Program, objective: Objective) -> Iterate | None:
    """With no objective and no margin the problem is homogeneous, so the iterates stay bounded.

    They tend to the centre of the feasible cone if it has one, and else to its apex.
    """
    P, theta, X, S = _start(program)
    linear, best = _linear(program), None
    for _ in range(_FEASIBILITY_ITERATIONS):
        target = Cones(program.gap(P, theta), P, linear @ theta)
        if is_definite(target.lmi) and is_definite(P) and (target.scalars >= 0).all():
            best = Iterate(P, theta, X, S, 1.0)
            if is_definite(target.lmi - S.lmi / 2):
                break
        if objective.out_of_time or X.dot(S) < _APEX_GAP or P.trace() < _APEX_TRACE:
            break
        try:
            step, dP, dtheta, dX, dS = Newton(program, 0 * P, linear, P, X, S).step(target.plus(-1, S), 0.0)
        except np.linalg.LinAlgError:
            break
        if step < _STUCK_STEP:
            break
        P, theta, X, S = P + step * dP, theta + step * dtheta, X.plus(step, dX), S.plus(step, dS)
    return best


def _linear(program: Program) -> Matrix:
    return sparse.vstack([sparse.eye_array(len(program.theta_scale)), program.dominance], format="csr")


def _start(program: Program) -> tuple[Array, Array, Cones, Cones]:
    n, size = program.system.following.shape
    P, theta = _START * np.eye(n), _inside(program)
    scalars = np.append(_linear(program) @ theta, containment(program, P)[0] - 1)
    S = Cones(_START * np.eye(size), P - FLOOR * np.eye(n), scalars)
    return P, theta, Cones(np.eye(size) / _START, np.eye(n) / _START, 1 / scalars), S


def _inside(program: Program) -> Array:
    """θ > 0 with strictly dominant diagonals."""
    theta, q = np.ones(len(program.theta_scale)), program.weights.neurons
    if len(theta) > 2 * q:
        theta[2 * q :] = 0.5 / abs(program.dominance[:, 2 * q :]).sum(axis=1).max()
    return theta
