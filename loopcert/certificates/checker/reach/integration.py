"""One period of a plant's differential equation on many zonotopes at once, with every error bounded.

Each substep guesses a set that holds the trajectories, replaces f on it by an affine map with a bounded error, and
solves that linear equation. If the solutions stay strictly inside the guess, they hold the true ones. f need not be
smooth. docs/theory.md gives the proof.

A set is an array of shape (sets, 1 + generators, entries): its centre, and then its generators.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import EPS, TINY, down, up
from loopcert.certificates.checker.arithmetic.exponential import Exponential, exponential
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import SLACK, Step, Zonotopes, as_box, reduced
from loopcert.systems.matrices import Array

_MOST_PARTS, _MOST_TRIALS = 64, 200
"""Accuracy asks for at most this many substeps. A set that is not through its period after that many trials is lost."""
_SHORTEST_SUBSTEP = 2**14
"""So is one whose period is cut into more parts than this."""
_OF_LINES, _OF_SIZE, _OF_MOTION = 0.5, 0.01, 3e-4
"""Substeps are so short that moving adds at most the largest of these fractions to a set's errors: of those that it has
standing still, of its own size, and of the distance that it moves."""
_BEND_OF_SIZE, _BEND_OF_MOTION = 0.2, 1e-3
"""The same for its distance from the chord. That is not carried on, and widens only the bounds between the samples."""
_FINE_PARTS = 16
"""For a curved condition, a set moves by about its own size in a substep, if this many substeps allow that."""
_GUESS_FACTOR, _GUESS_FRACTION, _FREE_FACTOR = 1.5, 0.05, 8.0
"""A guess leaves this many times the room that the last affine map needs, and that fraction of the motion. Along a
state that no function reads, room costs nothing, and it leaves the last factor times the motion."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """During one substep, at the fraction θ of it, each state is within `stray` of (1 - θ)·start + θ·end.

    That is with one choice of the generators' factors for both. The entries are x and what is held, in their units.
    `sets` are the numbers of these sets in their batch, and `size` bounds each entry at both ends. Each
    set's period has equal `parts`, of which this substep comes after those that are `done`.
    """

    sets: Array
    start: Array
    end: Array
    stray: Array
    size: Array
    parts: Array
    done: Array

    def at_ends(self, center: Array, value: Array, jacobian: Array, error: Array) -> Array:
        """The ranges of value + (y - center) @ jacobian ± error at both ends, with shape (2, ends, sets, signals).

        As that form is affine, they may be interpolated in θ.
        """
        ends, sizes = np.array([self.start, self.end]), abs(jacobian)
        ends[:, :, 0] -= center
        images = ends @ jacobian
        rounding = SLACK * (self.size + abs(center))
        radius = extent(images[:, :, 1:]) + error + ((self.stray + rounding)[:, None] @ sizes)[:, 0]
        middle, radius = value + images[:, :, 0], radius * (1 + SLACK) + SLACK * abs(value)
        return np.array([down(middle - radius), up(middle + radius)])

    def around(self) -> Zonotopes:
        """Sets that hold the whole substep."""
        return _around(self.start, self.end - self.start, self.stray)


OnSweep: TypeAlias = Callable[[Sweep], None]


@dataclass(frozen=True, eq=False)
class Integrator:
    """`rates` leads from x and what is held to dx/dt. `to_frame` measures a box over x in the loop's own frame."""

    rates: Staged
    period: float
    to_frame: Array

    @property
    def states(self) -> int:
        """The length of x."""
        return len(self.to_frame)

    @cached_property
    def is_read(self) -> Array:
        """Whether a function in dx/dt reads each state."""
        is_read = np.zeros(self.rates.stages[-1].place.stop, dtype=bool)
        for stage in self.rates.stages:
            is_read[stage.rows.reads] |= stage.rows.sizes.any(axis=0)
        return is_read[: self.states]

    def over_period(self, sets: Array, on_sweep: OnSweep | None, *, finely: bool) -> Array:
        """The sets of x a period later, with further generators after their own. A set that is lost is NaN.

        `on_sweep` is told of every substep. Those are shorter if they are to be watched `finely`.
        """
        return _Period(self, sets, on_sweep, finely).ends()


@dataclass(eq=False)
class _ByRows:
    """A record whose fields all have one row a set."""

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(eq=False)
class _Rates(_ByRows):
    """On some set, dx/dt = value + (y - center) @ jacobian + Σ ε_k errors[k] + e, with |ε_k| ≤ 1 and |e| ≤ box."""

    center: Array
    value: Array
    jacobian: Array
    errors: Array
    box: Array

    @classmethod
    def on(cls, loop: Staged, sets: Zonotopes) -> "_Rates":
        return cls(sets.center, *Step(loop, sets).affine_map())

    def over(self, times: Array) -> Exponential:
        """That of each time multiplied by the Jacobian in x. Like the Jacobian, it acts on rows."""
        return exponential(times[:, None, None] * self.jacobian[:, : self.value.shape[1]], is_quick=True)

    @property
    def error(self) -> Array:
        """The box of all errors."""
        return extent(self.errors) + self.box


@dataclass(eq=False)
class _Motion(_ByRows):
    """The solutions of an affine equation over one substep: x moves by `shift`, plus Σ ε_k errors[k] and a `box`.

    On the way it stays within `stray` of the chord of `shift`. `bend` is the part of that which no error causes.
    """

    shift: Array
    errors: Array
    box: Array
    stray: Array
    bend: Array

    @classmethod
    def of(cls, rates: _Rates, hold: Exponential, sets: Array, times: Array) -> "_Motion":
        n, h = rates.value.shape[1], times[:, None]
        offsets = sets.copy()
        offsets[:, 0] -= rates.center
        first = offsets @ rates.jacobian
        first[:, 0] += rates.value
        box = rates.box + SLACK * (abs(rates.value) + _times(extent(offsets), abs(rates.jacobian)))
        error, speed, by_x = extent(rates.errors) + box, extent(first), rates.jacobian[:, :n]
        shift = first @ (h[..., None] * hold.mean.mid)
        rounding = h * _times(speed, hold.mean.rad + SLACK * abs(hold.mean.mid))
        rounding += 2 * EPS * (extent(sets[..., :n]) + extent(shift))

        # A curve is within h/4 ∫ |ẍ| of its chord, within h²/8 max |ẍ|, and within its own length.
        acceleration = extent(first @ by_x) + SLACK * _times(speed, abs(by_x))
        mean = _times(acceleration, hold.variation)
        greatest = np.where(hold.is_small[:, None], acceleration + h * _times(mean, abs(by_x)), np.inf)
        bend = h * np.minimum(h / 4 * np.minimum(mean, greatest / 2), _times(speed, hold.variation))
        by_errors = h * _times(error, hold.variation) * (1 + SLACK)
        # In a short substep an error keeps its direction, but for what the exponential differs from I.
        kept = (h * hold.is_small[:, None])[..., None] * rates.errors
        box = by_errors - extent(kept) * (1 - SLACK) + rounding
        return cls(shift, kept, box * (1 + SLACK), (bend + by_errors + rounding) * (1 + SLACK) + TINY, bend)


class _Period:
    """The sets on their way through one period. Each has its own number of `parts`, of which some are `left`."""

    def __init__(self, plant: Integrator, sets: Array, on_sweep: OnSweep | None, finely: bool) -> None:
        self.plant, self.on_sweep, self.finely = plant, on_sweep, finely
        self.tracked, self.kept = sets.shape[1] - 1, 2 * plant.states
        self.start = sets

    def ends(self) -> Array:
        """The sets of x once the period is over."""
        plant, n = self.plant, self.plant.states
        sets = padded(self.start, 1 + self.tracked + self.kept + n)
        ends, numbers = np.full((*sets.shape[:2], n), np.nan), np.arange(len(sets))
        rates = _Rates.on(plant.rates, Zonotopes(self.start[:, 0], self.start[:, 1:]))
        standing = self._length(plant.period * rates.error)
        parts, left = np.ones((2, len(sets)), dtype=int)
        is_paced, has_failed = np.zeros((2, len(sets)), dtype=bool)
        guess = None
        goes_on = np.isfinite(standing)
        for _ in range(_MOST_TRIALS):
            if not goes_on.any():
                break
            if not goes_on.all():
                by_rows = numbers, sets, standing, parts, left, is_paced, has_failed
                numbers, sets, standing, parts, left, is_paced, has_failed = (each[goes_on] for each in by_rows)
                rates, guess = rates[goes_on], guess and guess[goes_on]
            times = plant.period / parts
            guess = guess or _Motion.of(rates, rates.over(times), sets, times)
            found, hold, motion, is_proved = self._tried(sets, guess, times)
            is_known = np.isfinite(motion.stray).all(axis=1)

            # The first trial that bounds anything sets the pace. A failed one is repeated, and then halved.
            finer = np.where(is_known, np.where(has_failed & ~is_proved, 2, 1), 4)
            if not is_paced.all():
                wanted = np.ceil(self._parts_wanted(sets, found, motion, standing, parts) / parts)
                finer = np.where(is_known & ~is_paced, np.maximum(finer, np.nan_to_num(wanted)), finer).astype(int)
            is_taken = is_proved & (finer == 1)
            is_paced, has_failed = is_paced | is_known, ~is_proved & (finer == 1)
            if is_taken.any():
                own = slice(None) if is_taken.all() else is_taken
                sets[own] = self._moved(numbers[own], sets[own], motion[own], parts[own], left[own])
            if not is_known.all():
                for field in fields(found):
                    getattr(found, field.name)[~is_known] = getattr(rates, field.name)[~is_known]
            parts, left = parts * finer, left * finer - is_taken
            rates, guess = found, None
            if (finer == 1).all() and left.any():
                guess = self._next_guess(found, hold, motion, np.where(is_taken, times, 0.0))
            ends[numbers[left == 0]] = sets[left == 0, :, :n]
            goes_on = (left > 0) & (left < _MOST_TRIALS) & (parts <= _SHORTEST_SUBSTEP)
        return ends

    def _next_guess(self, rates: _Rates, hold: Exponential, motion: _Motion, times: Array) -> _Motion:
        """The last motion, as the linear equation carries it on over these times."""
        by_x = rates.jacobian[:, : self.plant.states]
        shift = motion.shift + motion.shift @ (times[:, None, None] * by_x @ hold.mean.mid)
        return replace(motion, shift=shift)

    def _tried(self, sets: Array, guess: _Motion, times: Array) -> tuple[_Rates, Exponential, _Motion, Array]:
        """The rates on the sets that a `guess` sweeps, the motion that they give, and whether that stays inside."""
        fraction = np.where(self.plant.is_read, _GUESS_FRACTION, _FREE_FACTOR)
        room = _GUESS_FACTOR * guess.stray + fraction * extent(guess.shift)
        room += SLACK * _GUESS_FRACTION * room.max(axis=1, keepdims=True)
        width = sets.shape[2]
        found = _Rates.on(self.plant.rates, _around(sets, _widened(guess.shift, width), _widened(room, width)))
        hold = found.over(times)
        motion = _Motion.of(found, hold, sets, times)
        is_proved = ((extent(motion.shift - guess.shift) + motion.stray) * (1 + SLACK) < room).all(axis=1)
        return found, hold, motion, is_proved

    def _moved(self, numbers: Array, sets: Array, motion: _Motion, parts: Array, left: Array) -> Array:
        """The sets after a substep that is proved. Only its errors, and those of earlier substeps, may be boxed."""
        n, following = self.plant.states, sets.copy()
        following[..., :n] += motion.shift
        if self.on_sweep is not None:
            size = extent(sets) + _widened(extent(motion.shift), sets.shape[2])
            stray = _widened(motion.stray, sets.shape[2])
            self.on_sweep(Sweep(numbers, sets, following, stray, size, parts, parts - left))
        errors = np.concatenate([following[:, 1 + self.tracked :, :n], motion.errors], axis=1)
        following[:, 1 + self.tracked :, :n] = reduced(errors, motion.box, self.kept, 0)
        return following

    def _parts_wanted(self, sets: Array, rates: _Rates, motion: _Motion, standing: Array, parts: Array) -> Array:
        """Into how many parts accuracy would cut the period. That choice proves nothing.

        A line's error grows as the square of its range, which is the set's own plus what it covers in a substep.
        """
        size = self._length(extent(sets[:, 1:, : self.plant.states]))
        distance = parts * self._length(extent(motion.shift))
        allowed = np.maximum.reduce([_OF_LINES * standing, _OF_SIZE * size, _OF_MOTION * distance]) + TINY
        added = np.sqrt(self._length(self.plant.period * rates.error)) - np.sqrt(standing)
        for_lines = added / (np.sqrt(standing + allowed) - np.sqrt(standing))
        may_bend = np.maximum.reduce([allowed, _BEND_OF_SIZE * size, _BEND_OF_MOTION * distance])
        wanted = parts * np.maximum(for_lines, np.sqrt(self._length(motion.bend) / may_bend))
        if self.finely:
            wanted = np.maximum(wanted, np.minimum(distance / (size + TINY), _FINE_PARTS))
        return np.minimum(wanted, _MOST_PARTS)

    def _length(self, box: Array) -> Array:
        """The size over w of a box over x."""
        return np.linalg.norm(box @ self.plant.to_frame, axis=1)


def _around(sets: Array, shift: Array, room: Array) -> Zonotopes:
    """Sets that hold start + θ·shift + e, for θ from 0 to 1 and |e| ≤ room. One generator is the centre's motion."""
    middle, half = sets + shift / 2, shift / 2
    box = (extent(half[:, 1:]) + room + 2 * EPS * (extent(sets) + extent(shift))) * (1 + SLACK)
    return Zonotopes(middle[:, 0], np.concatenate([middle[:, 1:], half[:, :1], as_box(box)], axis=1))


def extent(rows: Array) -> Array:
    """The sum of the magnitudes of each set's rows."""
    return np.ones(rows.shape[-2]) @ abs(rows)


def _times(vectors: Array, matrices: Array) -> Array:
    """Each set's row times its matrix."""
    return np.einsum("sk,skn->sn", vectors, matrices)


def padded(sets: Array, rows: int) -> Array:
    """With generators of zero, up to this many rows."""
    return np.concatenate([sets, np.zeros((len(sets), rows - sets.shape[1], sets.shape[2]))], axis=1)


def _widened(values: Array, width: int) -> Array:
    """With zeros for the entries that are held."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], width - values.shape[-1]))], axis=-1)
