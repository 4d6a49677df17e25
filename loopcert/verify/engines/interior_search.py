"""The interior-point engine's outer loop: reweighting for volume, and moving the boxes along the duals.

At an optimum the duals say, for each neuron, what a wider box gains in containment and loses in sector and slope.
Each trial starts from the last one's point on the central path, so it takes a few Newton steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.interior import Iterate, solve
from loopcert.verify.engines.program import Program
from loopcert.verify.theorem import multiplier_matrix
from loopcert.verify.theorem.bounds import Boxes, from_radii, reach
from loopcert.verify.theorem.local_loop import LocalLoop
from loopcert.verify.theorem.multipliers import ZamesFalb, common_slopes

_LOOSE = 0.04
"""The duality gap while the boxes move. It smooths the duals, and leaves room to follow the data."""
_RESTART_GAIN, _RESTART_STEP = 0.01, 0.1
"""A stalled search starts again with steps of this share, as long as each round widens the region by the first."""


@dataclass(frozen=True, eq=False)
class _Solved:
    program: Program
    iterate: Iterate

    def candidate(self) -> Candidate:
        return self.program.candidate(self.iterate.P, self.iterate.theta, "interior", "kronecker")

    def resolved(self, program: Program | None, objective: Objective, tolerance: float) -> "_Solved | None":
        if program is None:
            return None
        iterate = solve(program, objective, program.cost(objective, self.iterate.P), tolerance, self.iterate)
        return None if iterate is None else _Solved(program, iterate)


def on_fixed_boxes(
    local: LocalLoop, objective: Objective, boxes: Boxes, family: ZamesFalb | None
) -> Iterator[Candidate]:
    """Candidates up to the optimum on these boxes."""
    solved = _cold(local, objective, boxes, family, _LOOSE)
    if solved is not None:
        yield solved.candidate()
        if objective.kind != "feasible" and not boxes.is_global:
            yield from _polish(solved, objective)


def on_searched_boxes(
    local: LocalLoop,
    objective: Objective,
    radius: Array,
    family: ZamesFalb | None,
    *,
    fixed: Array,
    beat: float,
    trials: int,
) -> Iterator[Candidate]:
    """Candidates as the boxes move from `radius`, except those of the `fixed` neurons.

    The search gives up early if it stays far from the cost to `beat`.
    """
    solved = best = _cold(local, objective, from_radii(local, radius), family, _LOOSE)
    if solved is None or best is None:
        return
    yield solved.candidate()
    if objective.kind == "feasible":
        return
    costs = [solved.candidate().cost(objective, local.lure.plant_states)]
    steps, last = np.full(len(radius), 0.15), np.zeros(len(radius))
    pull, at_restart = _pull(local, solved, radius, family), np.inf
    for _ in range(trials):
        stalled = len(costs) > 5 and min(costs[:-5]) - min(costs) < 2e-3 + max(0.0, min(costs) - _LOOSE / 3 - beat)
        if stalled or steps.max() < 2e-3:
            # Steps shrink at each kink of the cost, and can die out early. A search that is winning goes on.
            if min(costs) > min(beat, at_restart) - _RESTART_GAIN:
                break
            at_restart, costs = min(costs), [min(costs)]
            steps = np.full(len(radius), _RESTART_STEP)
        if objective.out_of_time:
            break
        pull[fixed] = 0
        moved = radius * np.exp(steps * pull)
        program = Program.of(local, from_radii(local, moved), family, objective.rate, solved.program.root)
        trial = solved.resolved(program, objective, _LOOSE)
        cost = np.inf if trial is None else trial.candidate().cost(objective, local.lure.plant_states)
        if trial is None or cost > min(costs) + 0.02:
            steps = np.minimum(steps, abs(steps * pull).max()) * 0.4
            continue
        solved, radius, last, pull = trial, moved, pull, _pull(local, trial, moved, family)
        steps = np.minimum(steps * np.where(pull * last > 0, 1.35, 0.55), 0.5)
        if cost < min(costs):
            best = solved
            yield best.candidate()
        costs.append(cost)
    yield from _polish(best, objective)


def _cold(
    local: LocalLoop, objective: Objective, boxes: Boxes, family: ZamesFalb | None, tolerance: float
) -> _Solved | None:
    program = Program.of(local, boxes, family, objective.rate)
    if program is None:
        return None
    cost = program.cost(objective)
    iterate = solve(program, objective, cost, tolerance)
    if iterate is None and cost is not None and (inside := solve(program, objective, None)) is not None:
        # Near the edge of feasibility the answer is far from the start, so move the coordinates to a feasible point.
        program = Program.of(local, boxes, family, objective.rate, program.root_at(inside.P))
        iterate = None if program is None else solve(program, objective, program.cost(objective), tolerance)
    return None if program is None or iterate is None else _Solved(program, iterate)


def _polish(solved: _Solved, objective: Objective) -> Iterator[Candidate]:
    """Close the duality gap, after reweighting for as long as the volume grows."""
    x = solved.program.plant_states
    for tolerance in (_LOOSE, 4e-3, 2e-4) if objective.kind == "volume" else (2e-4,):
        for _ in range(8 if objective.kind == "volume" and tolerance > 1e-3 else 1):
            before, trial = solved.candidate().cost(objective, x), solved.resolved(solved.program, objective, tolerance)
            if trial is None or objective.out_of_time:
                break
            solved = trial
            yield solved.candidate()
            if before - solved.candidate().cost(objective, x) < tolerance / 20:
                break


def _pull(local: LocalLoop, solved: _Solved, radius: Array, family: ZamesFalb | None) -> Array:
    """(gain - loss) / (gain + loss) of widening each box: between -1 and 1, and 0 at an optimum."""
    program, iterate, q = solved.program, solved.iterate, len(radius)
    candidate, size = solved.candidate(), len(iterate.P)
    # q_k = ±(constant·h_k - z_k), so the Lagrangian's derivative by that constant is ±2 (Q q)_k · h_k under X.
    outputs = program.outputs * program.output_norms[:, None]
    weighted = multiplier_matrix(candidate.multipliers) @ outputs @ iterate.X.lmi
    h = [program.signals[size : size + q]]
    h += [-program.signals[program.plant_states + 2 * q * k :][:q] for k in range(candidate.multipliers.order)]
    blocks = weighted.reshape(-1, 2, q, weighted.shape[1])
    by_constant = 2 * np.einsum("ksqv,kqv->ksq", blocks, np.array([h[0], *h][: len(blocks)]))[:, ::-1] * [[-1], [1]]
    duals, covariance = iterate.X.scalars[-q:], candidate.covariance()
    g = iterate.S.scalars[-q:] + 1

    def lagrangian(radii: Array) -> float:
        boxes = from_radii(local, radii)
        value = np.vdot(by_constant[0], boxes.sector)
        if family is not None:
            value += np.vdot(by_constant[1:].sum(axis=0), common_slopes(local, family, boxes.bounds))
        return value + 2 * duals * g @ np.log(reach(boxes.rows, covariance) + 1e-30)

    delta = 0.01
    slope = np.array(
        [lagrangian(radius * np.exp(step)) - lagrangian(radius / np.exp(step)) for step in delta * np.eye(q)]
    )
    gain = 2 * duals * g
    loss = np.maximum(slope / (2 * delta) + gain, 0.0)
    return (gain - loss) / (gain + loss)
