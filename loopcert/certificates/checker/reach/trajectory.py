"""Enclosures of the states that follow one given state, with every rounding error bounded."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from loopcert.certificates.checker.arithmetic.balls import Ball, FixedMatrix
from loopcert.certificates.checker.reach.sampled import advanced, staged
from loopcert.certificates.checker.reach.stages import stage_groups
from loopcert.certificates.checker.reach.zonotopes import Step, Zonotopes
from loopcert.certificates.checker.rebuild import rebuild
from loopcert.systems import AnyLoop
from loopcert.systems.circuit import Circuit
from loopcert.systems.matrices import Array

_GENERATORS_A_STATE, _MOST_GENERATORS = 8, 200
"""With this many generators unboxed, the errors of some steps stay apart, and turn with the state."""


def by_intervals(circuit: Circuit, state: Array, *, as_sparse: bool) -> Iterator[Ball]:
    """The work is linear in the weights, but a radius can grow with each step even where the loop contracts.

    The enclosures end where an activation input may leave its function's domain.
    """
    n = len(state)
    model = rebuild(circuit, n, as_sparse)
    inputs = _over_all_signals(model.C, model.D, model.c)
    groups = stage_groups(model, np.zeros(circuit.neurons, dtype=bool))
    stages = [(function, index, FixedMatrix(inputs[index])) for function, index in groups]
    following = FixedMatrix(_over_all_signals(model.A, model.B, model.b))
    mid, rad = np.zeros((2, n + circuit.neurons + 1))  # Of (s, z, 1).
    mid[:n], mid[-1] = state, 1.0
    while True:
        for function, index, rows in stages:
            h = rows.times(mid, rad)
            low, high = h.low, h.high
            if not (np.isfinite(h.size) & function.is_defined(low, high)).all():
                return
            z = Ball.between(*function.values(low, high))
            mid[n + index], rad[n + index] = z.mid, z.rad
        s = following.times(mid, rad)
        mid[:n], rad[:n] = s.mid, s.rad
        yield s


def _over_all_signals(on_s: Ball, on_z: Ball, bias: Ball) -> Ball:
    column = bias[:, None]
    if sparse.issparse(on_s.mid):
        column = Ball(sparse.csr_array(column.mid), sparse.csr_array(column.rad))
    return Ball.grid([[on_s, on_z, column]])


def by_zonotopes(loop: AnyLoop, state: Array, origin: Array, frame: Array) -> Iterator[Ball]:
    """For a small loop. The sets lie in the coordinates w of s = origin + frame·w, and so seldom grow."""
    stages, n = staged(loop, origin, frame), len(state)
    start = stages.inverse @ (Ball.exact(state) - Ball.exact(origin))
    sets = Zonotopes.of(start[None], Ball.exact(np.zeros((1, 0, n))))
    while True:
        sets = advanced(Step(stages, sets), min(_GENERATORS_A_STATE * n, _MOST_GENERATORS), 0)
        yield Ball.exact(frame) @ Ball(sets.center[0], sets.radius()[0]) + Ball.exact(origin)
