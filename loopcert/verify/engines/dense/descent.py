"""Growing the region of a sector certificate by descent over P, the multipliers and the activation bounds at once.

L-BFGS minimises the function of `barrier` for a falling barrier. A step costs a few products of matrices the size of
G, and every iterate is a certificate.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from loopcert.systems.matrices import Array, dense
from loopcert.verify import clock
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.dense.barrier import BACK_OFF, Barrier, Point
from loopcert.verify.engines.dense.box_rules import BoxRule, GivenBoxes, RelaxedBoxes, SampledBoxes
from loopcert.verify.engines.dense.riccati import Channels, balance_of
from loopcert.verify.theorem.bounds import Boxes, bent_neurons, reach
from loopcert.verify.theorem.centred_loop import CentredLoop

PATIENCE = 35.0
"""Seconds that growing a region may take if the user sets no time limit. Only loops of hundreds of states need them."""
_SMALL, _LARGE = 120, 300
_EFFORTS = ((_SMALL, (7, 150)), (_LARGE, (6, 120)), (np.inf, (4, 100)))
"""Up to each size of G, the stages and the steps of each. The last barrier costs 0.1% of the radius, or 2% if large."""
_STEPS_PER_CANDIDATE = 20
"""Past `_LARGE` a stage is long, and Ctrl-C should not lose it."""
_SHALLOW = 4
"""A step takes time in proportion to the layers, so a deeper loop gets fewer."""
_FEW_STATES, _NARROW = 6, 200
"""So does a wider one if it has this few states, as its ellipsoid then has little to learn."""
_FIRST_BARRIER, _BARRIER_FALL, _CENTRING_BARRIER = 0.5, 0.35, 0.2
_SKIPPED_STAGES = 2
"""Sampled activation bounds go on from a good ellipsoid, which a high barrier would only throw away."""
_INSIDE = 1.02
"""A start's P is this multiple of the one with tight containment, where the barrier would be infinite."""

_LEVELS, _FEW_LEVELS, _MANY_STATES = 40, 12, 200
"""The rounds of the method of centres, up to `_MANY_STATES` and past it, where each is costly."""
_STEPS_PER_LEVEL = 15
_LEVEL_KEPT, _WIDEST_LEVEL = 0.35, 0.5
"""Each level keeps the first fraction of the last one's lead over ‖G‖. That lead is capped at the second of ‖G‖."""
_STALLED = 1e-3
"""A round that gains less than this fraction of the way to ‖G‖ = 1 would need a thousand more."""
_BELOW_ONE = 1 - 1e-9
"""A norm below one by more than its rounding error."""

_FIRST_STEP, _LONGEST_STEP = 0.02, 0.5
"""As fractions of R. A longer step could make it singular."""
_HISTORY = 12
"""The past steps that L-BFGS remembers."""
_BACKTRACKS, _BACKTRACK, _ARMIJO = 12, 0.35, 1e-4
"""A step is cut this often, to this fraction, until it gains that fraction of what the gradient promises."""
_LEAST_CURVATURE = 1e-14
"""A step with less says nothing but rounding error about the Hessian."""
_CONVERGED = 1e-9
"""The cost is a logarithm, so this gain is a fraction of the volume."""


def grow(centred: CentredLoop, objective: Objective, start: Candidate, rule: BoxRule) -> Iterator[Candidate]:
    """Ever better candidates from a strictly feasible `start`."""
    point = _inside(start)
    function = Barrier(centred, objective, point.R, rule)
    first = 0
    if isinstance(rule, SampledBoxes):
        point, first = _backed_off(function, point), _SKIPPED_STAGES
    size = len(point.R) + len(bent_neurons(centred, start.boxes.sector))
    stages, steps = next(effort for largest, effort in _EFFORTS if size <= largest)
    steps = int(steps * min(1.0, _SHALLOW / len(centred.lure.layers)) ** 0.5 * objective.effort)
    if len(point.R) <= _FEW_STATES:
        steps = int(steps * min(1.0, _NARROW / centred.lure.neurons))
    end = objective.deadline if objective.has_deadline else clock.now() + PATIENCE
    for stage in range(first, stages):
        now = clock.now()
        paced = replace(objective, deadline=now + (end - now) / (stages - stage))
        function = replace(function, objective=paced, barrier=_FIRST_BARRIER * _BARRIER_FALL**stage)
        point = function.with_flat_balanced(point, rule.fit(np.linalg.inv(point.R)).sector)
        for count, reached in enumerate(_minimise(function, point, steps), 1):
            point = reached
            if size > _LARGE and count % _STEPS_PER_CANDIDATE == 0:
                yield function.candidate(point)
        yield function.candidate(point)
        if objective.out_of_time:
            return


def _backed_off(function: Barrier, point: Point) -> Point:
    """A smaller ellipsoid, if the start's own activation bounds were narrower than this rule's."""
    for shrink in BACK_OFF:
        if function(point) is not None:
            break
        point = point.shrunk(shrink)
    return point


def centred(centred: CentredLoop, start: Candidate, steps: int) -> Iterator[Candidate]:
    """One candidate, if `start` is feasible: a few steps from it towards a large region with margin to spare."""
    point = _inside(start)
    function = Barrier(centred, Objective("volume", start.rate), point.R, RelaxedBoxes(centred), _CENTRING_BARRIER)
    if (last := _last_point(function, point, steps)) is not None:
        yield function.candidate(last)


def _inside(start: Candidate) -> Point:
    scale = _INSIDE * reach(dense(start.boxes.rows), start.covariance()).max() ** 2
    balance = scale * balance_of(start.multipliers.mu, start.boxes.sector) / start.rate**2
    return Point(np.linalg.cholesky(scale * start.P).T, np.log(balance) / 2)


def find_feasible(centred: CentredLoop, objective: Objective, boxes: Boxes) -> Candidate | None:
    """A candidate on fixed activation bounds, by lowering ‖G‖ until it is below one: the method of centres."""
    channels = Channels.of(centred, boxes.sector, objective.rate)
    weights = channels.balanced()
    if weights is None or (P := channels.gramian(weights)) is None:
        return None
    point = Point(np.linalg.cholesky(P).T, np.log(weights / channels.spread) / 2)
    plain = Barrier(centred, objective, point.R, GivenBoxes(centred, boxes))
    level = np.inf
    for _ in range(_LEVELS if len(P) <= _MANY_STATES else _FEW_LEVELS):
        inverse = np.linalg.inv(point.R)
        norm = float(np.linalg.norm(plain.scaled_loop(point, inverse, plain.rule.fit(inverse)), 2))
        if norm < _BELOW_ONE:
            return plain.candidate(point)
        has_stalled = level - norm < _STALLED * (norm - 1)
        if objective.out_of_time or has_stalled:
            break
        level = norm + _LEVEL_KEPT * min(level - norm, _WIDEST_LEVEL * norm)
        point = _last_point(replace(plain, level=level), point, _STEPS_PER_LEVEL) or point
    return None


def _last_point(function: Barrier, point: Point, steps: int) -> Point | None:
    """Where `_minimise` ends, if it takes a step at all."""
    return next(iter(deque(_minimise(function, point, steps), maxlen=1)), None)


def _minimise(function: Barrier, point: Point, steps: int) -> Iterator[Point]:
    """L-BFGS with backtracking. SciPy's cannot step back from outside the domain, nor move its frame."""
    here = function(point)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_HISTORY)
    for _ in range(steps):
        if here is None or function.objective.out_of_time:
            return
        value, gradient = here
        direction = _direction(gradient, history)
        for _ in range(_BACKTRACKS):
            trial = point.moved(direction)
            here = function(trial)
            if here is not None and here[0] <= value + _ARMIJO * (gradient @ direction):
                break
            direction *= _BACKTRACK
        else:
            if not history:
                return
            here = value, gradient
            history.clear()
            continue
        point, change = trial, here[1] - gradient
        if (curvature := float(direction @ change)) > _LEAST_CURVATURE:
            history.append((direction, change, curvature))
        yield point
        if value - here[0] < _CONVERGED:
            return


def _direction(gradient: Array, history: deque[tuple[Array, Array, float]]) -> Array:
    """The two-loop recursion, over past steps with their changes of gradient."""
    direction = -gradient
    alphas: list[float] = []
    for step, change, curvature in reversed(history):
        alphas.append(step @ direction / curvature)
        direction = direction - alphas[-1] * change
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / (change @ change)
    else:
        direction *= _FIRST_STEP / (abs(gradient).max() + 1e-9)
    for step, change, curvature in history:
        direction += (alphas.pop() - change @ direction / curvature) * step
    return direction * min(1.0, _LONGEST_STEP / (abs(direction).max() + 1e-30))
