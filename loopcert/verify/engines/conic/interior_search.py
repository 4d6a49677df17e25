"""The interior-point engine's outer loop: reweighting for volume, and moving the activation bounds along the duals.

At an optimum the duals say, for each neuron, what a wider interval gains in containment and loses in sector and slope.
Each trial starts from the last one's point on the central path, so it takes a few Newton steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from loopcert.systems.matrices import Array
from loopcert.verify.engines.candidate import Candidate
from loopcert.verify.engines.conic.interior import TIGHT, solve
from loopcert.verify.engines.conic.newton import Iterate
from loopcert.verify.engines.conic.program import Program
from loopcert.verify.engines.interface import Engine, Problem
from loopcert.verify.engines.memory import too_large
from loopcert.verify.options import Options
from loopcert.verify.theorem import multiplier_matrix
from loopcert.verify.theorem.bounds import from_radii, reach
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.multipliers import common_slopes, lmi_unknowns

_LOOSE = 0.04
"""The duality gap while the activation bounds move. It smooths the duals, and leaves slack to follow the data."""
_RESTART_GAIN, _RESTART_STEP = 0.01, 0.1
"""A stalled search starts again with steps of this fraction, as long as each round widens the region by the first."""
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.15, 0.5, 2e-3
"""Steps are in the logarithm of each radius."""
_SPEED_UP, _SLOW_DOWN, _AFTER_FAILURE = 1.35, 0.55, 0.4
"""The factors on an interval's step if its pull keeps its sign, if that turns, and on all steps if the trial fails."""
_SETBACK = 0.02
"""A trial fails if its radius is smaller than the best by this fraction. Less may be the duality gap's doing."""
_STALL_TRIALS, _STALL_GAIN = 5, 2e-3
"""A search has stalled if this many trials widen the region by less than this fraction."""
_POLISH_GAIN = _LOOSE / 3
"""About what closing the duality gap will add to the radius."""
_VOLUME_POLISH = ((_LOOSE, 8), (4e-3, 8), (TIGHT, 1))
"""Falling duality gaps, with the most reweightings at each."""
_REWEIGHTINGS_PER_GAP = 20
"""Reweighting stops once this many more, at the last one's gain, would not make up the duality gap."""
_DIFFERENCE = 0.01
"""The step in the logarithm of a radius for the Lagrangian's derivative."""
_BYTES_PER_ENTRY = 40.0
"""Of the Newton matrix, with its copies."""


@dataclass(frozen=True, eq=False)
class _Solved:
    program: Program
    iterate: Iterate

    def candidate(self) -> Candidate:
        return self.program.candidate(self.iterate.P, self.iterate.theta, "interior", "kronecker")

    def cost(self) -> float:
        return self.candidate().cost(self.program.problem.objective, self.program.problem.centred.lure.plant_states)


def _solved(program: Program | None, tolerance: float, start: Iterate | None = None) -> _Solved | None:
    """The solution to this duality gap. `start` is that of a program with slightly different data."""
    if program and (iterate := solve(program, program.cost(None if start is None else start.P), tolerance, start)):
        return _Solved(program, iterate)
    return None


def _refusal(centred: CentredLoop, options: Options) -> str | None:
    return too_large(centred, options.family, _BYTES_PER_ENTRY * lmi_unknowns(centred, options.family) ** 2)


def _candidates(problem: Problem) -> Iterator[Candidate]:
    """Candidates up to the optimum on the problem's activation bounds."""
    if (solved := _cold(problem)) is not None:
        yield solved.candidate()
        if problem.objective.kind != "feasible" and not problem.boxes.is_global:
            yield from _polish(solved)


ENGINE = Engine(_refusal, _candidates)


def on_searched_boxes(
    problem: Problem, radius: Array, *, fixed: Array, beat: float, trials: int
) -> Iterator[Candidate]:
    """Candidates as the activation bounds move from `radius`, except those of the `fixed` neurons.

    The search gives up early if it stays far from the cost to `beat`.
    """

    def on_radii(radii: Array) -> Problem:
        return replace(problem, fixed_boxes=from_radii(problem.centred, radii))

    solved = _cold(on_radii(radius))
    if solved is None:
        return
    best = solved
    yield solved.candidate()
    if problem.objective.kind == "feasible":
        return
    costs = [solved.cost()]
    steps, last = np.full(len(radius), _FIRST_STEP), np.zeros(len(radius))
    pull, at_restart = _pull(solved, radius), np.inf
    for _ in range(trials):
        if _has_stalled(costs, beat) or steps.max() < _SHORTEST_STEP:
            # Steps shrink at each kink of the cost, and can die out early. A search that is winning goes on.
            if min(costs) > min(beat, at_restart) - _RESTART_GAIN:
                break
            at_restart, costs = min(costs), [min(costs)]
            steps = np.full(len(radius), _RESTART_STEP)
        if problem.objective.out_of_time:
            break
        pull[fixed] = 0
        moved = radius * np.exp(steps * pull)
        trial = _solved(Program.of(on_radii(moved), solved.program.root), _LOOSE, solved.iterate)
        if trial is None or (cost := trial.cost()) > min(costs) + _SETBACK:
            steps = np.minimum(steps, abs(steps * pull).max()) * _AFTER_FAILURE
            continue
        solved, radius = trial, moved
        last, pull = pull, _pull(solved, radius)
        steps = np.minimum(steps * np.where(pull * last > 0, _SPEED_UP, _SLOW_DOWN), _LONGEST_STEP)
        if cost < min(costs):
            best = solved
            yield best.candidate()
        costs.append(cost)
    yield from _polish(best)


def _has_stalled(costs: list[float], beat: float) -> bool:
    """Whether the last few trials gained next to nothing, or less than is still missing to `beat`."""
    if len(costs) <= _STALL_TRIALS:
        return False
    gain = min(costs[:-_STALL_TRIALS]) - min(costs)
    missing = max(0.0, min(costs) - _POLISH_GAIN - beat)
    return gain < _STALL_GAIN + missing


def _cold(problem: Problem) -> _Solved | None:
    """A first solution, to a loose duality gap."""
    program = Program.of(problem)
    solved = _solved(program, _LOOSE)
    if solved is None and program and program.cost() is not None and (inside := solve(program, None)):
        # Near the edge of feasibility the answer is far from the start, so move the coordinates to a feasible point.
        return _solved(Program.of(problem, program.root_at(inside.P)), _LOOSE)
    return solved


def _polish(solved: _Solved) -> Iterator[Candidate]:
    """Close the duality gap, after reweighting for as long as the volume grows."""
    objective = solved.program.problem.objective
    for tolerance, reweightings in _VOLUME_POLISH if objective.kind == "volume" else ((TIGHT, 1),):
        for _ in range(reweightings):
            before = solved.cost()
            trial = _solved(solved.program, tolerance, solved.iterate)
            if trial is None or objective.out_of_time:
                break
            solved = trial
            yield solved.candidate()
            if before - solved.cost() < tolerance / _REWEIGHTINGS_PER_GAP:
                break


def _pull(solved: _Solved, radius: Array) -> Array:
    """(gain - loss) / (gain + loss) of widening each interval: between -1 and 1, and 0 at an optimum."""
    centred, family = solved.program.problem.centred, solved.program.problem.family
    q, candidate = len(radius), solved.candidate()
    by_constant, covariance = _by_constants(solved, candidate), candidate.covariance()
    gain = 2 * solved.iterate.X.scalars[-q:] * (solved.iterate.S.scalars[-q:] + 1)

    def lagrangian(radii: Array) -> float:
        boxes = from_radii(centred, radii)
        value = np.vdot(by_constant[0], boxes.sector)
        if family is not None:
            value += np.vdot(by_constant[1:].sum(axis=0), common_slopes(centred, family, boxes.bounds))
        return value + gain @ np.log(reach(boxes.rows, covariance) + 1e-30)

    factors = np.exp(_DIFFERENCE * np.eye(q))
    change = np.array([lagrangian(radius * factor) - lagrangian(radius / factor) for factor in factors])
    loss = np.maximum(change / (2 * _DIFFERENCE) + gain, 0.0)
    return (gain - loss) / (gain + loss)


def _by_constants(solved: _Solved, candidate: Candidate) -> Array:
    """The Lagrangian's derivative by the two constants of each neuron, for the sector and then the slope at each lag.

    q_k = ±(constant·h_k - z_k), so the derivative by that constant is ±2 (Q q)_k · h_k under X.
    """
    program = solved.program
    x, q = program.problem.centred.lure.plant_states, program.weights.neurons
    outputs = program.system.outputs * program.output_norms[:, None]
    weighted = multiplier_matrix(candidate.multipliers) @ outputs @ solved.iterate.X.lmi
    blocks = weighted.reshape(-1, 2, q, weighted.shape[1])
    now = program.signals[len(program.root) :][:q]
    past = [-program.signals[x + 2 * q * k :][:q] for k in range(candidate.multipliers.order)]
    h = np.array([now, now, *past][: len(blocks)])
    upper_then_lower = 2 * np.einsum("ksqv,kqv->ksq", blocks, h)
    return upper_then_lower[:, ::-1] * [[-1], [1]]
