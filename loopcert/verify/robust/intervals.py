"""The proved interval of one constant: parts are added on each side, up to the limit of the linearised loop."""

import time
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.certificate import MOST_PIECES
from loopcert.errors import InputError
from loopcert.systems import Loop, NonlinearPlant
from loopcert.systems.matrices import Array
from loopcert.verify.robust.joining import joined
from loopcert.verify.robust.parts import PartSearch, linearised

Interval: TypeAlias = tuple[float, float]

FURTHEST = 100.0
"""A constant is followed from zero to this many times its value; one that is zero, to plus and minus this."""
_SCAN_POINTS, _BISECTIONS = 40, 14
"""The exact limit is looked for in steps of 12%, and then placed to about 1e-5."""
_NEAR = 0.01
"""The proof stops this share short of the exact limit, towards which its parts get ever narrower."""
_LEAST_STEP, _LEAST_STEP_WITH_COVER = 2e-4, 0.01
"""As shares of the constant's value. With a box to cover, each try takes an optimisation."""
_GROWTH = 1.5
"""After a success the next part is this much wider, and after a failure half as wide."""
_TAKEN = ("gain", "delay", "disturbance", "float32")


@dataclass(frozen=True, eq=False)
class Axis:
    """The parameter `name` of an exact loop's plant, or with no name the actuator's gain, and its nominal `value`."""

    loop: Loop
    name: str | None
    value: float

    @property
    def key(self) -> str:
        """Its name among the margins."""
        if self.name is None:
            return "gain"
        return f"parameter {self.name}" if self.name in _TAKEN else self.name

    def between(self, one: float, other: float) -> Loop | None:
        """The loop with the constant anywhere between these, or `None` if the equations have no value there."""
        ends = min(one, other), max(one, other)
        if self.name is None:
            return self.loop.uncertain(gain=ends)
        assert isinstance(self.loop.plant, NonlinearPlant)
        try:
            return replace(self.loop, plant=self.loop.plant.with_parameters({self.name: ends}))
        except InputError:
            return None

    def scan(self, side: int) -> Array:
        """Values ever further from the nominal one, below it or above."""
        factors = np.geomspace(1, FURTHEST, _SCAN_POINTS + 1)[1:]
        if not self.value:
            return side * factors**3 / FURTHEST**2
        return self.value * (factors if side * self.value > 0 else np.append(1 / factors, 0.0))


def proved_interval(
    axis: Axis, search: PartSearch
) -> tuple[Interval | None, Certificate | None, tuple[float | None, float | None]]:
    """The interval, its certificate, and the exact limits. The lower side may take half of the time."""
    parts: list[Certificate] = []
    ends, limits, deadline = [], [], search.deadline
    for side in (-1, 1):
        last, limit = _exact_limit(axis, axis.scan(side), search.rest)
        target = last if limit is None else last - side * _NEAR * min(abs(last), abs(last - axis.value))
        own_deadline = deadline if side > 0 else (time.monotonic() + deadline) / 2
        ends.append(_marched(axis, target, replace(search, deadline=own_deadline), parts))
        limits.append(limit)
    whole = axis.between(*ends)
    certificate = joined(whole, parts, may_follow=True) if parts and whole is not None else None
    if not isinstance(certificate, Certificate):
        return None, None, (limits[0], limits[1])
    return (ends[0], ends[1]), certificate, (limits[0], limits[1])


def _exact_limit(axis: Axis, values: Array, rest: Array) -> tuple[float, float | None]:
    """The last stable value along `values`, and the same again if it is a limit. The equilibrium is followed."""

    def is_stable(value: float) -> bool:
        nonlocal rest
        member = axis.between(value, value)
        radius, s = (np.inf, rest) if member is None else linearised(member, rest)
        if radius < 1:
            rest = s
        return radius < 1

    stable = axis.value
    for unstable in values:
        if not is_stable(unstable):
            break
        stable = float(unstable)
    else:
        return stable, None
    for _ in range(_BISECTIONS):
        middle = float(stable + unstable) / 2
        stable, unstable = (middle, unstable) if is_stable(middle) else (stable, middle)
    return stable, stable


def _marched(axis: Axis, target: float, search: PartSearch, parts: list[Certificate]) -> float:
    """Add parts from the nominal value towards `target`. Returns how far they reach."""
    reached, step, most = axis.value, (target - axis.value) / 2, len(parts) + MOST_PIECES // 2
    least = _LEAST_STEP if search.options.cover is None else _LEAST_STEP_WITH_COVER
    while reached != target and len(parts) < most and time.monotonic() < search.deadline:
        following = target if abs(step) >= abs(target - reached) else reached + step
        loop = axis.between(reached, following)
        part = None if loop is None else search.quick(loop)
        if part is not None:
            parts.append(part)
            step, reached = _GROWTH * (following - reached), following
            search.rest = part.equilibrium[: len(search.rest)]
            continue
        step = (following - reached) / 2
        if abs(step) < least * max(abs(reached), least * abs(target - axis.value)):
            break
    return reached
