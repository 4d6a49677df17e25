"""What simulation sees in the part of the box that is not proved. Evidence, not proof."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Literal

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import LEAF, MOST_STEPS, OPEN, Cells
from loopcert.certificates.checker.periodicity import is_periodic
from loopcert.certificates.checker.tree import Tree
from loopcert.errors import InputError
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.verify.basin.points import FAR, Points
from loopcert.verify.equilibria.diagnosis import point
from loopcert.verify.robust.words import in_words

_SAMPLES = 1000
"""The share that does not converge is then known to about 3% of the part that is not proved."""
_LEAST_HORIZON, _HORIZON_FACTOR = 1500, 3
"""A sample runs for this many steps, or for this factor times the bound on the steps of the proved cells."""
_WATCH = 200
"""A sample that has not arrived is watched for twice this many more steps."""
_AT_REST = 1e-7
"""Less motion than this share of the box, while watched, is rest."""
_SAME_PLACE = 1e-3
"""Two points of rest nearer than this share of the box count as one."""
_STILL_CLOSING = 0.999
"""A sample whose distance from the equilibrium still falls by this factor gets the benefit of the doubt."""
_MOST_EXAMPLES = 5
_MOST_PLANTS = 4
"""Of an uncertain loop, this many corners of the constants' ranges are simulated."""

Fate = Literal["diverges", "rests", "moves"]


@dataclass(frozen=True, eq=False)
class Escape:
    """A `state` of the box that did not converge in simulation, and the plant state at which that simulation `end`s.

    It `"diverges"`, or leaves the domain of the equations; it `"rests"` elsewhere; or it still `"moves"`.
    Of an uncertain loop, `plant` says which constants and which delay it had.
    """

    state: Array
    fate: Fate
    end: Array
    plant: str = ""

    def __str__(self) -> str:
        start = f"from {point(self.state)} the loop" + (f" with {self.plant}" if self.plant else "")
        if self.fate == "diverges":
            return f"{start} diverges" if np.isfinite(self.end).all() else f"{start} diverges or becomes undefined"
        if self.fate == "rests":
            return f"{start} comes to rest at {point(self.end)}"
        return f"{start} keeps moving, through {point(self.end)}"


def periodic_angles(loop: AnyLoop) -> Array:
    """The plant's angles if the whole loop is periodic in them, or else those in which it is by themselves."""
    if is_periodic(loop.circuit, loop.angles):
        return np.array(loop.angles, dtype=int)
    return np.array([angle for angle in loop.angles if is_periodic(loop.circuit, [angle])], dtype=int)


def find_escapes(core: Certificate, cells: Cells, tree: Tree) -> tuple[float, tuple[Escape, ...]]:
    """An estimate of the share of the box that does not converge, and one example for each place where they go."""
    open_cells = np.flatnonzero(cells.splits == LEAF)[cells.steps == OPEN]
    if not len(open_cells):
        return 0.0, ()
    rng, sizes = np.random.default_rng(0), np.ldexp(1.0, -tree.depth[open_cells])
    chosen = rng.choice(open_cells, _SAMPLES, p=sizes / sizes.sum())
    starts = rng.uniform(tree.low[chosen], tree.high[chosen])
    horizon = int(np.clip(_HORIZON_FACTOR * cells.ranks.max(), _LEAST_HORIZON, MOST_STEPS))
    escapes: dict[bytes, Escape] = {}
    for points, plant in _plants(core, cells):
        starts = starts[[state.tobytes() not in escapes for state in points.states(starts)]]
        arrivals = points.arrivals(starts, tree, horizon)
        is_lost = np.isinf(arrivals.times)
        for escape in watched(points, points.states(starts[is_lost]), arrivals.ends[is_lost]):
            escapes[escape.state.tobytes()] = replace(escape, plant=plant)
        if len(escapes) == _SAMPLES:
            break
    return float(sizes.sum() * len(escapes) / _SAMPLES), _examples(list(escapes.values()), points)


def _plants(core: Certificate, cells: Cells) -> Iterator[tuple[Points, str]]:
    """The loop itself; or some corners of an uncertain one, with the longest delay, each about its own piece's core."""
    loop, angles = core.loop, periodic_angles(core.loop)
    if not isinstance(loop, Loop) or not loop.is_uncertain:
        yield Points(core, replace(cells, angles=angles)), ""
        return
    delay, parts = loop.uncertainty.delay[1], core.parts()
    for corner in map(np.array, islice(product(*map(np.unique, loop.ranges)), _MOST_PLANTS)):
        part = next((part for part in parts if _holds(part.loop, corner, delay)), None)
        if part is None:
            raise InputError("The certificate is not valid: its pieces leave out a corner of the uncertainty.")
        own = replace(cells, angles=angles, frame=(part.basin or cells).frame)
        yield Points(part, own, corner), in_words(loop, np.column_stack([corner, corner]), delay)


def _holds(part: AnyLoop, values: Array, delay: int) -> bool:
    assert isinstance(part, Loop)
    low, high = part.ranges.T
    return part.uncertainty.delay[1] == delay and bool(((low <= values) & (values <= high)).all())


def watched(points: Points, starts: Array, ends: Array) -> list[Escape]:
    """Those of these simulations that are not still closing in on the equilibrium, each with its fate."""
    x = points.x
    is_near = (abs(ends[:, :x] - points.low) < FAR / 2 * points.width).all(axis=1)
    escapes = [Escape(start, "diverges", end[:x]) for start, end in zip(starts[~is_near], ends[~is_near], strict=True)]
    if not is_near.any():
        return escapes
    s = first = ends[is_near]
    motion, peaks = np.zeros(len(s)), np.zeros((2, len(s)))
    for time in range(2 * _WATCH):
        s = points.step(s)
        motion = np.maximum(motion, abs((s - first)[:, :x] / points.width).max(axis=1))
        half = time // _WATCH
        peaks[half] = np.maximum(peaks[half], np.linalg.norm(points.offsets(s) @ points.to_frame.T, axis=1))
    is_closing = (peaks[1] < _STILL_CLOSING * peaks[0]) | (peaks[1] < 1)
    last = (points.origin + points.offsets(s))[:, :x]
    last[abs(last) < _AT_REST * points.width] = 0
    for start, end, moved in zip(starts[is_near][~is_closing], last[~is_closing], motion[~is_closing], strict=True):
        fate: Fate = "rests" if moved < _AT_REST else "moves"
        escapes.append(Escape(start, fate if np.isfinite(moved) else "diverges", end))
    return escapes


def _examples(escapes: list[Escape], points: Points) -> tuple[Escape, ...]:
    """Of those that go to one place, the one that starts nearest to the equilibrium."""

    def distance(first: Array, second: Array) -> float:
        return float(np.linalg.norm((first - second) / points.width))

    def is_like(one: Escape, other: Escape) -> bool:
        return one.fate == other.fate and (one.fate != "rests" or distance(one.end, other.end) < _SAME_PLACE)

    examples: list[Escape] = []
    for escape in sorted(escapes, key=lambda escape: distance(escape.state, points.origin[: points.x])):
        if len(examples) < _MOST_EXAMPLES and not any(is_like(escape, example) for example in examples):
            examples.append(escape)
    return tuple(examples)
