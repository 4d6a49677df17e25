"""One step of a loop on many zonotopes at once, with every rounding error bounded.

A zonotope is {center + Σ_k ε_k generators[k] : |ε_k| ≤ 1}. For a state w = center + δ in it, each signal is written as

    value + jacobian·δ + e,    |e| ≤ error,

with each neuron replaced by a line that stays near it on its range. Each neuron's own distance from its line reaches
the next state through the lines after it. One backward pass finds how, and each becomes a generator.

Signals are arrays of shape (entries, 1 + n, sets): the value, and then the Jacobian. Whatever overflows or leaves a
function's domain becomes NaN, which fails every later comparison. docs/theory.md derives the rounding budget.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import EPS, TINY, Ball, TooLarge, down, up
from loopcert.certificates.checker.arithmetic.nonlinearity.base import LINE_ROUNDING
from loopcert.certificates.checker.reach.stages import Rows, Stage, Staged
from loopcert.systems.matrices import Array

MOST_TERMS = 16_000
"""The most states, neurons and generators together."""
SLACK = 1e-10
"""A computed sum of magnitudes is raised by this fraction: 18 times what the backward pass over `MOST_TERMS` needs."""


@dataclass(frozen=True, eq=False)
class Zonotopes:
    """`center` has shape (sets, n) and `generators` (sets, count, n)."""

    center: Array
    generators: Array

    @classmethod
    def of(cls, center: Ball, generators: Ball) -> "Zonotopes":
        """Zonotopes that hold all those within the balls. The radii become a box."""
        box = (center.rad + generators.rad.sum(axis=1)) * (1 + SLACK)
        return cls(center.mid, np.concatenate([generators.mid, as_box(box)], axis=1))

    def __len__(self) -> int:
        return len(self.center)

    def __getitem__(self, sets: Array | slice) -> "Zonotopes":
        return Zonotopes(self.center[sets], self.generators[sets])

    def radius(self) -> Array:
        """Half-widths of boxes that hold them."""
        return _summed(abs(self.generators)) * (1 + SLACK)


@dataclass(frozen=True, eq=False)
class Inputs:
    """A stage's h: `signal` and `error` as above, and the `radius` of its range about the value."""

    stage: Stage
    signal: Array
    error: Array
    radius: Array


class Step:
    """The forward pass, and from it the image."""

    def __init__(self, loop: Staged, sets: Zonotopes) -> None:
        count, n = sets.center.shape
        entries = loop.stages[-1].place.stop
        if entries + sets.generators.shape[1] > MOST_TERMS:
            raise TooLarge(f"rounding is bounded for at most {MOST_TERMS:,} states, neurons and generators together")
        self.loop, self.sets, self.n = loop, sets, n
        self.span = 1 + sets.radius().sum(axis=1)
        self.signals = np.empty((entries, 1 + n, count))
        self.signals[:n, 0], self.signals[:n, 1:] = sets.center.T, np.eye(n)[:, :, None]
        self.errors, self.slopes, self.own_errors = np.zeros((3, entries, count))
        self.largest = np.maximum(abs(sets.center).max(axis=1), 1.0) * self.span
        """A bound on |value| + |jacobian|·|δ| + error over all signals so far. Rounding is in proportion to it."""

    def forward(self) -> Iterator[Inputs]:
        """Go through the stages, and yield each one's inputs. They are overwritten when the next is asked for."""
        for depth, stage in enumerate(self.loop.stages):
            h, error, rounding = self._affine(stage.rows)
            if stage.gathers:
                error = np.minimum(error, self._gathered(stage.rows, depth, error, rounding))
                self._keep(stage, h, error, np.zeros(error.shape), error)
            else:
                radius = (self._spread(h[:, 1:]) + error) * (1 + SLACK)
                yield Inputs(stage, h, error, radius)
                self._activate(stage, h, error, rounding, radius)

    def image(self, kept: int, tracked: int) -> Zonotopes:
        """The next states. The first `tracked` generators keep their places, and at most `kept` others stay unboxed."""
        value, jacobian, errors, box = self.affine_map()
        generators = np.concatenate([self.sets.generators @ jacobian, errors], axis=1)
        moved_rounding = (self.n + 2) * EPS * abs(jacobian).max(axis=1) * self.span[:, None]
        return Zonotopes(value, reduced(generators, box + moved_rounding, kept, tracked))

    def affine_map(self) -> tuple[Array, Array, Array, Array]:
        """On each set, the result is value + δ @ jacobian + Σ ε_k errors[k] + e, with |ε_k| ≤ 1 and |e| ≤ box."""
        for _ in self.forward():
            pass
        rows = self.loop.following
        result, error, rounding = self._affine(rows)
        effects = np.concatenate([np.zeros((0, *error.shape)), *self._effects(rows, len(self.loop.stages))])
        jacobian = np.ascontiguousarray(result[:, 1:].transpose(2, 1, 0))
        return result[:, 0].T, jacobian, effects.transpose(2, 0, 1), (rounding + SLACK * error).T

    def _affine(self, rows: Rows) -> tuple[Array, Array, Array]:
        """The signal, its error, and the part of that error which is this map's own rounding."""
        sources = self.signals[rows.reads]
        signal = (rows.weights @ sources.reshape(len(sources), -1)).reshape(-1, *sources.shape[1:])
        signal[:, 0] += rows.bias
        rounding = (rows.gain_error * (1 + SLACK)) * self.largest + rows.bias_error
        return signal, (rows.sizes @ self.errors[rows.reads] + rounding) * (1 + SLACK), rounding

    def _spread(self, jacobian: Array) -> Array:
        """Σ_k |jacobian·generators[k]|, with its rounding."""
        along = self.sets.generators @ np.ascontiguousarray(jacobian.transpose(2, 1, 0))
        rounding = (self.n + 2) * EPS * _largest(jacobian) * self.span
        return _summed(np.abs(along, out=along)).T + rounding

    def _activate(self, stage: Stage, h: Array, error: Array, rounding: Array, radius: Array) -> None:
        slope, value, own = (part.T for part in stage.function.line(h[:, 0].T, radius.T))
        gain, reach = abs(slope), _largest(h[:, 0]) + radius.max(axis=0)
        h[:, 1:] *= slope[:, None]
        h[:, 0] = value
        size = _largest(h) * self.span + own.max(axis=0) + (1 + gain.max(axis=0)) * reach
        own = own + (2 * LINE_ROUNDING * size + TINY)
        self._keep(stage, h, gain * error + own, slope, gain * rounding + own)

    def _keep(self, stage: Stage, signal: Array, error: Array, slope: Array, own_error: Array) -> None:
        self.signals[stage.place], self.errors[stage.place] = signal, error
        self.slopes[stage.place], self.own_errors[stage.place] = slope, own_error
        self.largest = np.maximum(self.largest, _largest(signal) * self.span + error.max(axis=0))

    def _effects(self, rows: Rows, depth: int) -> Iterator[Array]:
        """How the own errors of the stages before `depth` reach `rows`, as arrays of shape (neurons, rows, sets).

        The rounding of this pass is below `SLACK` times the error that the forward pass found for `rows`.
        """
        shape = (self.loop.stages[depth - 1].place.stop, len(rows.weights), len(self.sets))
        weights, is_reached = np.zeros(shape), np.zeros(shape[0], dtype=bool)
        weights[rows.reads], is_reached[rows.reads] = rows.weights.T[:, :, None], rows.sizes.any(axis=0)
        for stage in reversed(self.loop.stages[:depth]):
            if not is_reached[stage.place].any():
                continue
            yield weights[stage.place] * self.own_errors[stage.place, None]
            if not stage.gathers and stage.rows.reads_neurons:
                through = weights[stage.place] * self.slopes[stage.place, None]
                passed = stage.rows.weights.T @ through.reshape(len(through), -1)
                weights[stage.rows.reads] += passed.reshape(-1, *shape[1:])
                is_reached[stage.rows.reads] |= stage.rows.sizes.any(axis=0)

    def _gathered(self, rows: Rows, depth: int, error: Array, rounding: Array) -> Array:
        """A bound on the error of `rows` in which effects of opposite sign cancel, as they do not in `error`."""
        total = rounding + SLACK * error
        for effect in self._effects(rows, depth):
            total += abs(effect).sum(axis=0)
        return total * (1 + SLACK)


class WatchedStep(Step):
    """A step that also bounds the loop's `watched` signals."""

    def __init__(self, loop: Staged, sets: Zonotopes) -> None:
        super().__init__(loop, sets)
        self.is_read = np.zeros(len(self.signals), dtype=bool)
        self.is_read[loop.watched.reads] = loop.watched.sizes.any(axis=0)
        self.values: list[tuple[slice, Array, Array]] = []
        """The range of each function whose neurons are read. A line overshoots it, as at the limit of a saturation."""

    def _activate(self, stage: Stage, h: Array, error: Array, rounding: Array, radius: Array) -> None:
        if stage.function.is_static and self.is_read[stage.place].any():
            self.values.append((stage.place, *stage.function.values(down(h[:, 0] - radius), up(h[:, 0] + radius))))
        super()._activate(stage, h, error, rounding, radius)

    def ranges(self) -> tuple[Array, Array]:
        """Lower and upper bounds of shape (sets, signals), once the forward pass is over. NaN claims nothing."""
        rows = self.loop.watched
        signal, error, rounding = self._affine(rows)
        low, high = self._range(signal, error)
        if self.values:
            least, most = np.zeros((2, *self.errors.shape))
            least[rows.reads], most[rows.reads] = self._range(self.signals[rows.reads], self.errors[rows.reads])
            for place, bottom, top in self.values:
                least[place], most[place] = np.maximum(least[place], bottom), np.minimum(most[place], top)
            sources = Ball.between(least[rows.reads], most[rows.reads])
            # `rounding` holds the radii of the true weights and of the bias.
            by_intervals = Ball.exact(rows.weights) @ sources + Ball(rows.bias, rounding)
            low, high = np.maximum(low, by_intervals.low), np.minimum(high, by_intervals.high)
        return low.T, high.T

    def watched_map(self) -> tuple[Array, Array, Array]:
        """On each set the signals are value + δ @ jacobian, to within an error. The forward pass must be over."""
        signal, error, _ = self._affine(self.loop.watched)
        return signal[:, 0].T, np.ascontiguousarray(signal[:, 1:].transpose(2, 1, 0)), error.T

    def _range(self, signal: Array, error: Array) -> tuple[Array, Array]:
        radius = (self._spread(signal[:, 1:]) + error) * (1 + SLACK)
        return down(signal[:, 0] - radius), up(signal[:, 0] + radius)


def reduced(generators: Array, box: Array, kept: int, tracked: int) -> Array:
    """Add a box, and put into it the generators that lose least by that (Girard's rule)."""
    count, others = generators.shape[0], generators[:, tracked:]
    if others.shape[1] > kept:
        sizes = abs(others)
        loss = np.einsum("skn->sk", sizes) - np.sqrt(np.einsum("skn,skn->sk", others, others))
        chosen = np.argpartition(loss.astype(np.float32), -kept, axis=1)[:, -kept:]
        sets = np.arange(count)[:, None]
        sizes[sets, chosen] = 0
        box, others = box + _summed(sizes), others[sets, chosen]
    return np.concatenate([generators[:, :tracked], others, as_box(box * (1 + SLACK) + TINY)], axis=1)


def as_box(radius: Array) -> Array:
    """The generators of boxes with these half-widths."""
    return radius[:, :, None] * np.eye(radius.shape[1])


def _summed(sizes: Array) -> Array:
    """The sum over the generators of each set."""
    return np.ones(sizes.shape[1]) @ sizes


def _largest(values: Array) -> Array:
    """The largest magnitude for each set, which is the last axis."""
    axes = tuple(range(values.ndim - 1))
    return np.maximum(values.max(axis=axes), -values.min(axis=axes))
