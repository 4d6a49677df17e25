"""One step of a loop: for single states, and for zonotopes by the method of the checker's `Step`.

Sets are arrays of shape (1 + count, n), with the centre first and then the generators. Rounding is not bounded
here. But where the checker's allowance for it matters, as beside a pole, a set must not pass here and fail there.
"""

from typing import NamedTuple

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import EPS
from loopcert.certificates.checker.arithmetic.nonlinearity.base import LINE_ROUNDING
from loopcert.verify.compiled.compiler import helper
from loopcert.verify.compiled.lanes import LANES, LaneArray, Lanes, as_floats, as_lanes, maximum, minimum, sqrt, where
from loopcert.verify.compiled.lines import CENTER, OWN_ERROR, RADIUS, SLOPE, STRAY, VALUE, activate, fit_lines
from loopcert.verify.compiled.program import (
    BACKWARD,
    BAND,
    BIAS,
    BIAS_ERROR,
    FORWARD,
    GAIN_ERROR,
    GATHERS,
    KIND,
    PAST,
    START,
    STOP,
    Program,
)

_ALLOWANCE = 2.0
"""The main terms of the checker's allowance for rounding are taken this many times, which covers the others."""


class Signals(NamedTuple):
    """Each entry of v, as value + jacobian·δ + e with |e| ≤ error on a set.

    A row of `affine` is the value, and then the Jacobian. A row of `errors` is the error, and then the part of it that
    each of the set's first few generators causes. `neurons` has the columns of `lines.py`.
    """

    affine: LaneArray
    errors: LaneArray
    neurons: LaneArray


@helper
def zeros(rows: int, columns: int) -> LaneArray:
    """A new array."""
    return as_lanes(np.zeros((rows, columns, LANES)))


@helper
def step_points(program: Program, v: LaneArray) -> None:
    """v has a row for each entry, and one column. Its first entries are states, and are replaced by the next ones."""
    stages, entries = program.stages, v.reshape(len(v))
    for entry in range(stages[0, START], len(v)):
        entries[entry] = program.rows[entry, BIAS]
    for k in range(len(stages)):
        _add_product(program, stages[k, FORWARD], stages[k, BACKWARD], v, False)
        activate(stages[k, KIND], program.parameters[k], entries[stages[k, START] : stages[k, STOP]])
    lost = 0.0 * entries[0]  # NaN if any entry has no value, even one that no weight reads.
    for entry in range(stages[-1, START]):
        lost += 0.0 * entries[entry]
    for i in range(stages[0, START]):
        entries[i] = entries[stages[-1, START] + i] + lost


@helper
def forward(program: Program, sets: LaneArray, blamed: int) -> Signals:
    """The signals on these sets. Their errors are divided among the first `blamed` generators."""
    stages, rows, n = program.stages, program.rows, sets.shape[1]
    affine, errors, neurons = zeros(len(rows), 1 + n), zeros(len(rows), 1 + blamed), zeros(len(rows), OWN_ERROR + 1)
    span = largest = 1 + affine[0, 0]  # As lanes from the start, or numba would compile the callees for floats too.
    for i in range(n):
        affine[i, 0], affine[i, 1 + i], largest = sets[0, i], 1.0, maximum(largest, abs(sets[0, i]))
        for k in range(1, len(sets)):
            span += abs(sets[k, i])
    largest *= span

    for k in range(len(stages)):
        start, stop = stages[k, START], stages[k, STOP]
        for entry in range(start, stop):
            rounding = _ALLOWANCE * (rows[entry, GAIN_ERROR] * largest + rows[entry, BIAS_ERROR])
            affine[entry, 0], errors[entry, 0], neurons[entry, OWN_ERROR] = rows[entry, BIAS], rounding, rounding
        _add_product(program, stages[k, FORWARD], stages[k, BACKWARD], affine, False)
        _add_product(program, stages[k, FORWARD], stages[k, BACKWARD], errors, True)
        if stages[k, GATHERS]:
            _gather(program, k, errors, neurons)
        elif k < len(stages) - 1:
            made = Signals(affine[start:stop], errors[start:stop], neurons[start:stop])
            _activate(stages[k, KIND], program.parameters[k], made, sets, span)
        for entry in range(start, stop):
            for j in range(1 + n):
                largest = maximum(largest, abs(affine[entry, j]) * span + errors[entry, 0])
            largest += 0.0 * errors[entry, 0]  # One that is not finite loses the set, even if no weight reads it.
    return Signals(affine, errors, neurons)


@helper
def image(program: Program, signals: Signals, sets: LaneArray, kept: int, tracked: int) -> LaneArray:
    """The next sets. The first `tracked` generators keep their places, and `kept` others stay out of the final box."""
    stages, last = program.stages, len(program.stages) - 1
    result, size = stages[last, START], stages[last, STOP] - stages[last, START]
    effects = _effects(program, last, signals.neurons)
    candidates = zeros(len(sets) + len(effects), size)
    for i in range(size):
        candidates[0, i] = signals.affine[result + i, 0]
        for k in range(1, len(sets)):
            candidates[k, i] = _along(signals.affine, result + i, sets, k)
        for k in range(len(effects)):
            candidates[len(sets) + k, i] = effects[k, i]
    following = _reduced(candidates, kept, 1 + tracked)
    for i in range(size):
        following[1 + tracked + kept + i, i] += signals.neurons[result + i, OWN_ERROR]
    return following


@helper
def _add_product(program: Program, first: int, past: int, v: LaneArray, takes_magnitudes: bool) -> None:
    """Add the products of these bands with each column of v to that column."""
    bands, reads, weights = program.bands, program.reads, program.weights
    for column in range(v.shape[1]):
        for band in range(first, past):
            upper, lower = v[bands[band, 0], column], v[bands[band, 1], column]
            for term in range(bands[band, BAND], bands[band, BAND + 1]):
                a, b, entry = weights[term, 0], weights[term, 1], v[reads[term], column]
                if takes_magnitudes:
                    a, b = abs(a), abs(b)
                upper, lower = upper + a * entry, lower + b * entry
            v[bands[band, 0], column], v[bands[band, 1], column] = upper, lower


@helper
def _along(affine: LaneArray, entry: int, sets: LaneArray, k: int) -> Lanes:
    """An entry's Jacobian times row k of the sets."""
    total = affine[entry, 1] * sets[k, 0]
    for j in range(1, sets.shape[1]):
        total += affine[entry, 1 + j] * sets[k, j]
    return total


@helper
def _activate(kind: int, parameters: LaneArray, stage: Signals, sets: LaneArray, span: Lanes) -> None:
    """Replace the inputs of one stage's neurons by their lines. A neuron's own error is blamed as its range is."""
    affine, errors, neurons = stage
    steepest = 0.0 * span
    for k in range(len(neurons)):
        for j in range(1, affine.shape[1]):
            steepest = maximum(steepest, abs(affine[k, j]))
    for k in range(len(neurons)):
        radius = errors[k, 0] + _ALLOWANCE * (sets.shape[1] + 2) * EPS * steepest * span
        for generator in range(1, len(sets)):
            radius += abs(_along(affine, k, sets, generator))
        neurons[k, CENTER], neurons[k, RADIUS] = affine[k, 0], radius
    fit_lines(kind, parameters, neurons)
    size = reach = gain = 0.0 * span
    for k in range(len(neurons)):
        reach = maximum(reach, abs(neurons[k, CENTER]) + neurons[k, RADIUS])
        gain, size = maximum(gain, abs(neurons[k, SLOPE])), maximum(size, abs(neurons[k, VALUE]))
        for j in range(1, affine.shape[1]):
            size = maximum(size, abs(affine[k, j] * neurons[k, SLOPE]))
    rounding = _ALLOWANCE * 2 * LINE_ROUNDING * (size * span + (1 + gain) * reach)
    for k in range(len(neurons)):
        slope, value, radius = neurons[k, SLOPE], neurons[k, VALUE], neurons[k, RADIUS]
        stray = neurons[k, STRAY] + rounding
        neurons[k, OWN_ERROR] = abs(slope) * neurons[k, OWN_ERROR] + stray
        errors[k, 0] = abs(slope) * errors[k, 0] + stray
        for edge in range(1, errors.shape[1]):
            errors[k, edge] = abs(slope) * errors[k, edge] + stray / radius * abs(_along(affine, k, sets, edge))
        affine[k, 0] = value
        for j in range(1, affine.shape[1]):
            affine[k, j] *= slope


@helper
def _gather(program: Program, k: int, errors: LaneArray, neurons: LaneArray) -> None:
    """Make all errors on the way to stage k its own. Effects of opposite sign cancel in that sum."""
    effects = _effects(program, k, neurons)
    for row in range(effects.shape[1]):
        entry = program.stages[k, START] + row
        total = neurons[entry, OWN_ERROR]
        for cause in range(len(effects)):
            total += abs(effects[cause, row])
        neurons[entry, OWN_ERROR], remaining = total, total / errors[entry, 0]
        for part in range(errors.shape[1]):
            errors[entry, part] *= remaining


@helper
def _effects(program: Program, k: int, neurons: LaneArray) -> LaneArray:
    """For each neuron whose own error reaches stage k, a row with what it adds to each entry of that stage."""
    stages, size, count = program.stages, program.stages[k, STOP] - program.stages[k, START], 0
    gains, effects = zeros(len(neurons), size), zeros(stages[k, START], size)
    for row in range(size):
        gains[stages[k, START] + row, row] = 1.0
    _add_product(program, stages[k, BACKWARD], stages[k, PAST], gains, False)
    for j in range(k - 1, -1, -1):
        if not program.reaches[k, j]:
            continue
        for entry in range(stages[j, START], stages[j, STOP]):
            for row in range(size):
                effects[count, row] = gains[entry, row] * neurons[entry, OWN_ERROR]
                gains[entry, row] *= neurons[entry, SLOPE]
            count += 1
        if not stages[j, GATHERS]:
            _add_product(program, stages[j, BACKWARD], stages[j, PAST], gains, False)
    return effects[:count]


@helper
def _reduced(candidates: LaneArray, kept: int, fixed: int) -> LaneArray:
    """Of the rows after the `fixed` ones, put into a box those that lose least by that (Girard's rule)."""
    count, n = candidates.shape
    reduced, losses, greatest = zeros(fixed + kept + n, n), zeros(count, 1), zeros(kept + 1, 1)
    for k in range(fixed, count):
        total, squares = 0.0, 0.0
        for i in range(n):
            total, squares = total + abs(candidates[k, i]), squares + candidates[k, i] * candidates[k, i]
        losses[k, 0] = loss = total - sqrt(squares)
        for rank in range(min(k - fixed, kept) + 1):  # An insertion sort with no branch, for all lanes at once.
            greatest[rank, 0], loss = maximum(greatest[rank, 0], loss), minimum(greatest[rank, 0], loss)

    for i in range(n):
        for k in range(fixed):
            reduced[k, i] = candidates[k, i]
        for k in range(fixed, count):
            reduced[fixed + kept + i, i] += where(greatest[kept, 0] < losses[k, 0], 0.0, abs(candidates[k, i]))
    source, target, lost, least = as_floats(candidates), as_floats(reduced), as_floats(losses), as_floats(greatest)
    chosen = np.empty(fixed + kept + 1, np.uint32)
    for lane in range(LANES):
        places = fixed
        for k in range(fixed, count):  # Each row is noted, and only one that is kept is not overwritten: no branch.
            chosen[places] = k
            places += least[kept, 0, lane] < lost[k, 0, lane]
        for place in range(fixed, places):
            for i in range(n):
                target[place, i, lane] = source[chosen[place], i, lane]
    return reduced
