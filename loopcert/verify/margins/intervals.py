"""The proved interval of one constant: sub-intervals are added on each side, up to the limit of the linearised loop."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.certificate import MOST_PIECES
from loopcert.errors import InputError
from loopcert.systems import Loop, NonlinearPlant
from loopcert.systems.matrices import Array
from loopcert.verify.margins.scheduler import Task
from loopcert.verify.robust.joining import joined
from loopcert.verify.robust.members import linearised
from loopcert.verify.robust.parts import loop_of

Interval: TypeAlias = tuple[float, float]

FURTHEST = 100.0
"""A constant is followed from zero to this many times its value; one that is zero, to plus and minus this."""
_SCAN_POINTS, _BISECTIONS = 40, 14
"""The exact limit is looked for in steps of 12%, and then placed to about 1e-5."""
_NEAR = 0.01
"""The proof stops this fraction short of the exact limit, towards which its parts get ever narrower."""
_LEAST_STEP, _LEAST_STEP_WITH_COVER = 2e-4, 0.01
"""As fractions of the constant's value. With a box to cover, each try takes an optimisation."""
_GROWTH = 1.5
"""After a success the next part is this much wider, and after a failure half as wide."""
_DOUBT = 3
"""After this many failures and no success, the nominal value itself is tried."""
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

    def range_in(self, loop: Loop) -> Interval:
        """The ends of the constant in a loop that `between` has made."""
        if self.name is None:
            return loop.uncertainty.gain
        assert isinstance(loop.plant, NonlinearPlant)
        return loop.plant.ranges[self.name]

    def scan(self, side: int) -> Array:
        """Values ever further from the nominal one, below it or above."""
        factors = np.geomspace(1, FURTHEST, _SCAN_POINTS + 1)[1:]
        if not self.value:
            return side * factors**3 / FURTHEST**2
        return self.value * (factors if side * self.value > 0 else np.append(1 / factors, 0.0))


@dataclass(eq=False)
class Side(Task):
    """The search from the nominal value in one `direction`, -1 or 1. Its parts hold all up to `reached`.

    If the loop `is_smooth`, it first finds the linearised loop's `limit`. That is `None` if there is none, and counts
    only once the side `has_scanned`.
    """

    axis: Axis
    direction: int
    is_smooth: bool
    limit: float | None = field(default=None, init=False)
    has_scanned: bool = field(default=False, init=False)

    @property
    def reached(self) -> float:
        """The far end of the last part."""
        if not self.search.parts:
            return self.axis.value
        return self.axis.range_in(loop_of(self.search.parts[-1]))[self.direction > 0]

    def steps(self) -> Iterator[None]:
        values = self.axis.scan(self.direction)
        target = float(values[-1])
        if self.is_smooth:
            yield from self._scan(values)
        if self.limit is not None:
            target = self.limit - self.direction * _NEAR * min(abs(self.limit), abs(self.limit - self.axis.value))
        yield from self._march(target)

    def _scan(self, values: Array) -> Iterator[None]:
        """Find the last stable value along `values`. The equilibrium is followed."""
        rest = self.search.rest

        def is_stable(value: float) -> bool:
            nonlocal rest
            member = self.axis.between(value, value)
            radius, s = (np.inf, rest) if member is None else linearised(member, rest)
            if radius < 1:
                rest = s
            return radius < 1

        stable = self.axis.value
        for unstable in values.tolist():
            if not is_stable(unstable):
                for _ in range(_BISECTIONS):
                    yield
                    middle = (stable + unstable) / 2
                    stable, unstable = (middle, unstable) if is_stable(middle) else (stable, middle)
                self.limit = stable
                break
            stable = unstable
            yield
        self.has_scanned = True

    def _march(self, target: float) -> Iterator[None]:
        axis, search = self.axis, self.search
        step = (target - axis.value) / 2
        least = _LEAST_STEP if search.options.cover is None else _LEAST_STEP_WITH_COVER
        failures = 0
        while (reached := self.reached) != target:
            if len(search.parts) >= MOST_PIECES // 2:
                self.obstacle = f"a certificate may have only {MOST_PIECES:,} pieces"
                return
            yield
            following = target if abs(step) >= abs(target - reached) else reached + step
            loop = axis.between(reached, following)
            warm = search.parts[-1] if search.parts and search.options.cover is not None else None
            if loop is not None and (part := search.quick(loop, warm)) is not None:
                search.keep(part)
                step, search.rest = _GROWTH * (following - reached), part.equilibrium[: len(search.rest)]
                continue
            step, reason = (following - reached) / 2, "the equations have no value" if loop is None else search.reason
            if abs(step) < least * max(abs(reached), least * abs(target - axis.value)):
                self.obstacle = reason
                return
            failures += 1
            if not search.parts and failures == _DOUBT and search.quick(axis.loop) is None:
                self.obstacle = f"even at the nominal value {search.reason}"
                return


def proved_interval(below: Side, above: Side) -> tuple[Interval, Certificate] | str:
    """What two sides have proved together, or a clause on why there is nothing."""
    parts = below.search.parts + above.search.parts
    if not parts:
        return above.obstacle or below.obstacle or "the linearised loop leaves no room"
    whole = below.axis.between(below.reached, above.reached)
    if whole is None:
        return "interval arithmetic finds no value for the equations over all of the parts at once"
    certificate = joined(whole, parts, may_follow=True)
    return certificate if isinstance(certificate, str) else ((below.reached, above.reached), certificate)
