"""What simulation sees in the part of the box that is not proved. Evidence, not proof."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, product
from typing import Literal

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import LEAF, OPEN, Cells
from loopcert.certificates.checker.reach.periodicity import is_periodic
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.certificates.statements.rounding import DEFAULT_RESOLUTION
from loopcert.certificates.statements.words import point, which_plants
from loopcert.errors import InputError
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.verify.basin.points import Points
from loopcert.verify.settling import Fate

_SAMPLES = 1000
"""The fraction that does not converge is then known to about 3% of the part that is not proved."""
_LEAST_STEPS, _MOST_STEPS, _MOST_WORK = 1024, 8192, 1e9
"""Within these numbers of steps, the samples run for this many steps of one neuron or state in all."""
_RESOLUTION = 1e-5
"""States are shown to this fraction of the box."""
_SAME_PLACE = 1e-3
"""Two points of rest nearer than this fraction of the box count as one."""
_MOST_EXAMPLES = 5
_MOST_PLANTS = 4
"""Of an uncertain loop, this many corners of the constants' ranges are simulated."""

FateName = Literal["diverges", "rests", "moves"]
_NAMES: dict[Fate, FateName] = {Fate.DIVERGES: "diverges", Fate.RESTS: "rests", Fate.CYCLES: "moves"}


@dataclass(frozen=True, eq=False)
class Escape:
    """A `state` of the box that did not converge in simulation, and the plant state at which that simulation `end`s.

    It `"diverges"`, or leaves the domain of the equations; it `"rests"` elsewhere; or it `"moves"` on a cycle.
    Of an uncertain loop, `plant` says which constants and which delay it had.
    """

    state: Array
    fate: FateName
    end: Array
    plant: str = ""
    resolution: Array | float = field(default=DEFAULT_RESOLUTION, repr=False)

    def __str__(self) -> str:
        start = f"from {point(self.state, self.resolution)} the loop" + (f" with {self.plant}" if self.plant else "")
        if self.fate == "diverges":
            return f"{start} diverges" if np.isfinite(self.end).all() else f"{start} diverges or becomes undefined"
        if self.fate == "rests":
            return f"{start} comes to rest at {point(self.end, self.resolution)}"
        return f"{start} keeps moving, through {point(self.end, self.resolution)}"


def periodic_angles(loop: AnyLoop) -> Array:
    """The plant's angles if the whole loop is periodic in them, or else those in which it is by themselves."""
    if is_periodic(loop, loop.angles):
        return np.array(loop.angles, dtype=int)
    return np.array([angle for angle in loop.angles if is_periodic(loop, [angle])], dtype=int)


def find_escapes(core: Certificate, cells: Cells, tree: Tree) -> tuple[float, tuple[Escape, ...]]:
    """An estimate of the fraction of the box that does not converge, and one example for each place where they go."""
    open_cells = np.flatnonzero(cells.splits == LEAF)[cells.steps == OPEN]
    if not len(open_cells):
        return 0.0, ()
    rng, sizes = np.random.default_rng(0), tree.volumes(open_cells)
    chosen = rng.choice(open_cells, _SAMPLES, p=sizes / sizes.sum())
    starts = rng.uniform(tree.low[chosen], tree.high[chosen])
    escapes: dict[bytes, Escape] = {}
    for points, plant in _plants(core, cells):
        starts = starts[[state.tobytes() not in escapes for state in points.states(starts)]]
        for escape in escapes_among(points, starts, tree):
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
        yield Points(part, own, corner), which_plants(loop, np.column_stack([corner, corner]), delay)


def _holds(part: AnyLoop, values: Array, delay: int) -> bool:
    assert isinstance(part, Loop)
    low, high = part.ranges.T
    return part.uncertainty.delay[1] == delay and bool(((low <= values) & (values <= high)).all())


def escapes_among(points: Points, places: Array, tree: Tree) -> list[Escape]:
    """The starts, in the tree's coordinates, that are seen not to converge. One too slow to tell is left out."""
    work_a_step = max(len(places), 1) * (points.circuit.neurons + points.n)
    endings = points.endings(places, tree, int(np.clip(_MOST_WORK / work_a_step, _LEAST_STEPS, _MOST_STEPS)))
    resolution = _RESOLUTION * points.width
    ends = endings.states[:, : points.x]
    ends[abs(ends) < resolution] = 0
    starts = points.states(places)
    return [
        Escape(starts[k], _NAMES[endings.fates[k]], ends[k], resolution=resolution)
        for k in np.flatnonzero(endings.fails)
    ]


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
