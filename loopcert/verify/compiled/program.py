"""A loop's stages as a few flat arrays, so that one kernel reads any circuit and is compiled only once."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from loopcert.certificates.checker.arithmetic.nonlinearity import elementary, uncertain
from loopcert.certificates.checker.arithmetic.nonlinearity.paired import Paired
from loopcert.certificates.checker.arithmetic.nonlinearity.piecewise import Piecewise
from loopcert.certificates.checker.arithmetic.nonlinearity.restricted import SlopeRestricted
from loopcert.certificates.checker.arithmetic.nonlinearity.sigmoidal import Sigmoid, Tanh
from loopcert.certificates.checker.arithmetic.nonlinearity.smooth import Curve, Smooth, Wave
from loopcert.certificates.checker.reach.stages import Stage, Staged
from loopcert.systems.matrices import Array
from loopcert.verify.compiled.lines import Kind

KIND, START, STOP, GATHERS, FORWARD, BACKWARD, PAST = range(7)
"""The columns of `Program.stages`."""
BIAS, GAIN_ERROR, BIAS_ERROR = range(3)
"""The columns of `Program.rows`, which are the fields of the checker's `Rows`."""
BAND = 2
"""A matrix is multiplied this many rows at a time, so that each entry that is read serves them all."""

_TILE = 64
"""All bands take this many columns before any takes more, so that the entries stay in the processor's first cache."""
_PARAMETERS = 8
"""Room for the most that a function has: an exponent, a period and its turning points."""
_OPERATIONS_A_NEURON = 50
"""About what its function and its line cost."""
_IDENTITY = Kind.PIECEWISE, (0.0, -math.inf, math.inf)


class Program(NamedTuple):
    """Stage k makes the entries of v from its `START` to its `STOP`. The last stage makes the result.

    Its matrix is the `bands` from `FORWARD` to `BACKWARD`, and the transpose is those from there to `PAST`. A band
    lists the `BAND` entries that it adds to, and the range of its terms. Term p is `weights[p]` times entry `reads[p]`.
    One last entry of v is spare, for bands that have too few rows.

    `rows` has a row for each entry, and `parameters` one for each stage's function. `reaches[k, j]` says whether the
    errors of stage j reach stage k, which gathers them or makes the result.
    """

    stages: Array
    parameters: Array
    rows: Array
    bands: Array
    reads: Array
    weights: Array
    reaches: Array

    @classmethod
    def of(cls, loop: Staged) -> "Program":
        """The stages of a loop, and then its next state."""
        entries = loop.stages[-1].place.stop
        parts = [(stage.rows, stage.place.start, stage.gathers, _function_of(stage)) for stage in loop.stages]
        parts.append((loop.following, entries, False, _IDENTITY))
        spare = entries + len(loop.following.weights)
        stages, parameters = (
            np.zeros((len(parts), PAST + 1), dtype=np.int64),
            np.full((len(parts), _PARAMETERS), np.nan),
        )
        row_terms, is_read = np.zeros((spare + 1, 3)), np.zeros((len(parts), spare), dtype=bool)
        bands = [_Band(np.full(BAND, spare), np.arange(0), np.zeros((0, BAND)))]  # A circuit may have no other.
        for k, (rows, start, gathers, (kind, numbers)) in enumerate(parts):
            made, read = start + np.arange(len(rows.weights)), np.arange(entries)[rows.reads]
            is_neuron = read >= loop.stages[0].place.start
            ahead = _bands(rows.weights, made, read, spare)
            back = _bands(rows.weights.T[is_neuron], read[is_neuron], made, spare)
            stages[k] = kind, start, made[-1] + 1, gathers, *np.cumsum([len(bands), len(ahead), len(back)])
            bands += ahead + back
            parameters[k, : len(numbers)] = numbers
            row_terms[made] = np.hstack([rows.bias, rows.gain_error, rows.bias_error])
            is_read[k, read] = rows.sizes.any(axis=0)
        targets, reads, weights = zip(*bands, strict=True)
        ends = np.cumsum([0, *map(len, reads)])
        table = np.column_stack([targets, ends[:-1], ends[1:]]).astype(np.uint32)
        terms = np.concatenate(reads).astype(np.uint32), np.ascontiguousarray(np.vstack(weights))
        return cls(stages, parameters, row_terms, table, *terms, _reaches(stages, is_read))

    def operations(self, generators: int) -> int:
        """About how many multiplications one step of one set takes. A single state has no generators."""
        n = self.stages[0, START] if generators else 0
        return int(self.weights.size * (2 + n) / 2 + len(self.rows) * (_OPERATIONS_A_NEURON + generators * n))


class _Band(NamedTuple):
    targets: Array
    reads: Array
    weights: Array


def _bands(matrix: Array, targets: Array, reads: Array, spare: int) -> list[_Band]:
    """Columns that are zero throughout a band are left out of it."""
    missing = -len(matrix) % BAND
    matrix, targets = np.pad(matrix, [(0, missing), (0, 0)]), np.pad(targets, (0, missing), constant_values=spare)
    bands = []
    for left, top in product(range(0, matrix.shape[1], _TILE), range(0, len(matrix), BAND)):
        block = matrix[top : top + BAND, left : left + _TILE]
        if (is_used := block.any(axis=0)).any():
            bands.append(_Band(targets[top : top + BAND], reads[left : left + _TILE][is_used], block.T[is_used]))
    return bands


def _reaches(stages: Array, is_read: Array) -> Array:
    """An error passes through every stage but one that gathers. `is_read[k]` marks the entries that stage k reads."""
    reaches = np.zeros((len(stages), len(stages)), dtype=bool)
    for k in [*np.flatnonzero(stages[:, GATHERS]), len(stages) - 1]:
        is_reached = is_read[k].copy()
        for j in reversed(range(k)):
            reaches[k, j] = is_reached[stages[j, START] : stages[j, STOP]].any()
            if reaches[k, j] and not stages[j, GATHERS]:
                is_reached |= is_read[j]
    return reaches


def _function_of(stage: Stage) -> tuple[Kind, tuple[float, ...]]:
    """The kind of a stage's function, and its parameters."""
    match function := stage.function:
        case Piecewise():
            return Kind.PIECEWISE, (function.leak, function.first, function.last)
        case Sigmoid():
            return Kind.TANH, (0.5, 0.5, 0.5)
        case Tanh():
            return Kind.TANH, (1.0, 1.0, 0.0)
        case Paired():
            return Kind.PRODUCT, ()
        case uncertain.Error():
            return Kind.SECTOR, (0.0, 0.0, function.bound)
        case uncertain.Unmodelled():
            return Kind.SECTOR, (0.0, 0.0, math.nan)
        case uncertain.Gain() | SlopeRestricted():
            return Kind.SECTOR, (function.least, function.most, 0.0)
    assert isinstance(function, Smooth)
    kind = Kind.LENGTH if function is elementary.LENGTH else Kind[stage.activation.name.upper()]
    if isinstance(function.value, Wave):
        return kind, (0.0, 2 * math.pi, function.value.peak, function.value.peak + math.pi)
    curves = [curve for curve in (function.value, function.curvature) if isinstance(curve, Curve)]
    return kind, (stage.activation.low, 0.0, *{0.0}.union(*(curve.turns for curve in curves)))
