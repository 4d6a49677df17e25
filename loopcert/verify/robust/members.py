"""Exact loops among those that an uncertain one stands for. One that is unstable settles the verdict."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from loopcert.certificates.statements.words import which_plants
from loopcert.systems import Loop, NonlinearPlant
from loopcert.systems.matrices import Array
from loopcert.verify import instability, reasons
from loopcert.verify.equilibria import newton
from loopcert.verify.result import Result
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.flow_sectors import flow_map

_MOST_CORNERS = 32
"""How many corners are tested for instability before the search."""


def frozen(loop: Loop) -> Loop:
    """With all that may vary in time held constant, which is one way in which it may."""
    plant = loop.plant
    if isinstance(plant, NonlinearPlant) and plant.equations.varying:
        plant = plant.with_parameters(plant.ranges)
    return replace(loop, plant=plant, uncertainty=replace(loop.uncertainty, gain_varies=False))


def extremes(loop: Loop) -> Iterator[tuple[Array, int]]:
    """Values of the constants with a delay: the middle, and corners, with each delay."""
    least, most = loop.uncertainty.delay
    corners = [np.array(corner) for corner in islice(product(*map(np.unique, loop.ranges)), _MOST_CORNERS)]
    for delay in range(least, most + 1):
        yield loop.ranges.mean(axis=1), delay
        if len(corners) > 1:
            yield from ((corner, delay) for corner in corners)


def refuted(loop: Loop, members: Iterable[tuple[Array, int]], rest: Array) -> Result | None:
    """The verdict on the first of these members that is unstable, at the equilibrium into which `rest` moves."""
    for values, delay in members:
        member = loop.member(values, delay)
        radius, s = linearised(member, rest)
        if not 1 < radius < np.inf or ((s != rest).any() and _settles(member, rest)):
            continue
        centred = CentredLoop.of(member, s[: loop.plant_states])
        radius = instability.nominal_radius(centred)
        if (mode := instability.find_unstable_mode(centred, radius)) is not None:
            which = (
                which_plants(loop, np.column_stack([values, values]), delay) or "all that is uncertain at its middle"
            )
            reason = f"With {which}, {reasons.growth(centred, mode)}; narrow the uncertainty.{reasons.about_map(loop)}"
            return replace(reasons.unstable(centred, mode, radius), reason=reason, equilibrium=centred.center)
    return None


def _settles(member: Loop, rest: Array) -> bool:
    """Whether it goes from `rest` to a stable equilibrium. Newton's method may have jumped to a saddle instead."""
    last = newton.settled(member.lure(), padded(member, rest))
    return bool(np.isfinite(last).all()) and linearised(member, last[: len(rest)])[0] < 1


def padded(loop: Loop, rest: Array) -> Array:
    """An s of the nominal loop, with a delay line that holds its u."""
    if not (delay := loop.uncertainty.delay[1]):
        return rest
    x = loop.plant_states
    u, _ = loop.decide(rest[None, :x], rest[None, x:])
    return np.concatenate([rest, np.tile(u[0], delay)])


def linearised(member: Loop, rest: Array) -> tuple[float, Array]:
    """The spectral radius of an exact loop at the equilibrium into which `rest` moves, and that point's (x, memory).

    The radius is infinite if Newton's method finds none.
    """
    lure = member.lure()
    with np.errstate(all="ignore"):
        if (s := newton.followed(lure, padded(member, rest))) is None:
            return np.inf, rest
        if member.is_approximated:
            lure = flow_map(member, s).lure()
        slopes = lure.slopes(lure.evaluate(s)[0])
    return instability.spectral_radius(lure, slopes) if np.isfinite(slopes).all() else np.inf, s[: len(rest)]
