"""A primal-dual interior-point method that exploits the structure of the theorem's LMI.

P enters only as Fᵀ P F, so the Newton matrix is a short sum of Kronecker products and costs n⁴ to form. A general
solver factors a system several times as wide. Each containment is one concave constraint, 1 / (t P⁻¹ tᵀ) ≥ 1. The
direction is HKM with Mehrotra's correction, from an infeasible start.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import FLOOR
from loopcert.verify.engines.conic.newton import Cones, Iterate, Newton, containment
from loopcert.verify.engines.conic.program import Program, is_definite

TIGHT = 2e-4
"""The relative duality gap of a final answer."""
_MARGIN = 1e-7
"""By how much the LMI is to hold, which leaves the checker slack for rounding. Half of it counts as feasible."""
_COLD_ITERATIONS, _WARM_ITERATIONS, _FEASIBILITY_ITERATIONS = 80, 25, 60
_SHORT_STEP, _COLD_SHORT_STEPS, _WARM_SHORT_STEPS = 0.02, 4, 1
"""More steps in a row than these, each below this fraction of Newton's, mean a stall. A warm start gives up sooner."""
_DIVERGED = 1e13
"""P and X start near the identity, and grow without bound if the program is infeasible."""
_GAP_AIM = 0.6
"""Steps aim at this fraction of the tolerance and no lower, so that the last iterate is still central."""
_APEX_GAP, _APEX_TRACE, _STUCK_STEP = 1e-11, 1e-8, 1e-3
"""Below any of these, the search for a feasible point is heading for the apex of the cone."""
_START = 4
"""The first P and S are this multiple of the identity, which is well inside the containments."""


def solve(
    program: Program, cost: Array | None, tolerance: float = TIGHT, start: Iterate | None = None
) -> Iterate | None:
    """Minimise trace(cost P) to a relative `tolerance`, or stop at the first feasible point if `cost` is `None`.

    The answer is the last strictly feasible iterate, if any. It lies near the central path, so that it can be the
    `start` for a program with slightly different data.
    """
    if cost is None:
        return _feasible(replace(program, rows=program.rows[:0]))
    point = start or _start(program)
    most_short_steps = _COLD_SHORT_STEPS if start is None else _WARM_SHORT_STEPS
    weight = cost * (point.scale / np.vdot(cost, point.P))
    best, short_steps = None, 0
    with suppress(np.linalg.LinAlgError):
        for iteration in range(_COLD_ITERATIONS if start is None else _WARM_ITERATIONS):
            newton = Newton(program, weight, point)
            gap, linear = program.gap(point.P, point.theta), program.linear @ point.theta
            value, eye = float(np.vdot(weight, point.P)), np.eye(len(gap))
            target = Cones(gap - _MARGIN * eye, point.P - FLOOR * np.eye(len(point.P)), np.append(linear, newton.g - 1))
            miss = target.plus(-1, point.S)
            if is_definite(gap - _MARGIN / 2 * eye) and (linear >= 0).all():
                best = replace(point, scale=value)
                duality_gap = point.X.dot(point.S) + abs(point.X.dot(miss))
                if iteration and duality_gap + newton.dual_miss(point.theta) < tolerance * value:
                    break
            has_diverged = max(point.P.trace(), point.X.lmi.trace()) > _DIVERGED
            if program.problem.objective.out_of_time or short_steps > most_short_steps or has_diverged:
                break
            length, direction = newton.step(miss, _GAP_AIM * tolerance * value)
            short_steps = short_steps + 1 if length < _SHORT_STEP else 0
            point = point.plus(length, direction)
    return best


def _feasible(program: Program) -> Iterate | None:
    """With no objective and no margin the problem is homogeneous, so the iterates stay bounded.

    They tend to the centre of the feasible cone if it has one, and else to its apex.
    """
    point, best = replace(_start(program), scale=1.0), None
    with suppress(np.linalg.LinAlgError):
        for _ in range(_FEASIBILITY_ITERATIONS):
            target = Cones(program.gap(point.P, point.theta), point.P, program.linear @ point.theta)
            if is_definite(target.lmi) and is_definite(point.P) and (target.scalars >= 0).all():
                best = point
                if is_definite(target.lmi - point.S.lmi / 2):
                    break
            is_at_apex = point.X.dot(point.S) < _APEX_GAP or point.P.trace() < _APEX_TRACE
            if program.problem.objective.out_of_time or is_at_apex:
                break
            length, direction = Newton(program, 0 * point.P, point).step(target.plus(-1, point.S), 0.0)
            if length < _STUCK_STEP:
                break
            point = point.plus(length, direction)
    return best


def _start(program: Program) -> Iterate:
    n, size = program.system.following.shape
    P, theta = _START * np.eye(n), _inside(program)
    scalars = np.append(program.linear @ theta, containment(program, np.eye(n) / _START) - 1)
    S = Cones(_START * np.eye(size), P - FLOOR * np.eye(n), scalars)
    return Iterate(P, theta, Cones(np.eye(size) / _START, np.eye(n) / _START, 1 / scalars), S, scale=n)


def _inside(program: Program) -> Array:
    """θ > 0 with strictly dominant diagonals."""
    theta, q = np.ones(len(program.theta_scale)), program.weights.neurons
    if len(theta) > 2 * q:
        theta[2 * q :] = 0.5 / abs(program.dominance[:, 2 * q :]).sum(axis=1).max()
    return theta
