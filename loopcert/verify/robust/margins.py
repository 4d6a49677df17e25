"""`margins`: how wrong the model may be, one thing at a time, with a certificate for each answer."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopcert.certificates import Certificate, check
from loopcert.certificates.assumptions import assumptions
from loopcert.errors import InputError
from loopcert.systems import Loop, NonlinearPlant
from loopcert.systems.uncertainty import MOST_DELAY
from loopcert.threads import blas_threads
from loopcert.verify.certification import certify
from loopcert.verify.options import Options
from loopcert.verify.progress import Status, showing
from loopcert.verify.result import Result
from loopcert.verify.robust.intervals import Axis, Interval, proved_interval
from loopcert.verify.robust.joining import joined
from loopcert.verify.robust.parts import PartSearch, linearised
from loopcert.verify.search.noisy import with_noise

DEFAULT_SECONDS = 60.0
_DISTURBANCE_TIME = 1 / 3
"""The share of the time that the search for the disturbance may take. The other margins share the rest equally."""
_MOST_DELAY_STATES = 300
"""A longer delay line makes each proof take seconds."""


@dataclass(frozen=True, eq=False)
class Margins:
    """What the proof survives. Each figure is proved with all else nominal, and is `None` if nothing is proved.

    gain: an interval of constant factors on all inputs.
    delay: steps. Every constant delay up to it is proved.
    disturbance: a bound on what may be added to x in each step. Under it, x ends within `ultimate_bound`.
    parameters: an interval for each named parameter of the plant.
    float32: if the proof survives running the controller in float32, how near the equilibrium x then ends.
    exact: for "gain", "delay" and each parameter, the limit of the linearised loop. An end is `None` if none was found.
    certificates: for each of those and for "disturbance" and "float32", one that the checker has accepted.
    nominal: the result for the loop as it is, with the objective "disturbance".
    """

    nominal: Result
    gain: Interval | None = None
    delay: int | None = None
    disturbance: float | None = None
    ultimate_bound: float | None = None
    parameters: Mapping[str, Interval | None] = field(default_factory=dict)
    float32: float | None = None
    exact: Mapping[str, Any] = field(default_factory=dict)
    certificates: Mapping[str, Certificate] = field(default_factory=dict)
    was_stopped: bool = False
    """Whether the time limit has cut some margin short."""

    def __bool__(self) -> bool:
        return self.nominal.certified

    def summary(self) -> dict[str, Any]:
        """The figures as plain values, ready for JSON. A disturbance that may be of any size is left out."""
        nominal = self.nominal
        figures: dict[str, Any] = {"verdict": nominal.verdict, "reason": nominal.reason}
        if (certificate := nominal.certificate) is not None:
            figures |= {"gain": self.gain and list(self.gain), "delay": self.delay, "global": certificate.is_global}
            if not certificate.is_global:
                figures |= {"disturbance": self.disturbance, "ultimate_bound": self.ultimate_bound}
            figures["ultimate_gain"] = certificate.ultimate_gain
            figures["parameters"] = {name: ends and list(ends) for name, ends in self.parameters.items()}
            figures |= {"float32": self.float32 is not None, "float32_residual": self.float32}
            figures["exact"] = {
                name: list(ends) if isinstance(ends, tuple) else ends for name, ends in self.exact.items()
            }
            figures["stopped"] = self.was_stopped
        figures["assumptions"] = list(assumptions(nominal.loop, nominal.certificate))
        return figures

    def __repr__(self) -> str:
        if not self:
            return f"Margins({self.nominal.verdict}: {self.nominal.reason})"
        return f"Margins(gain={self.gain}, delay={self.delay}, disturbance={self.disturbance:.3g})"


def margins(
    loop: Loop,
    *,
    cover: ArrayLike | None = None,
    equilibrium: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Margins:
    """Prove how far the actuator's gain, a delay, a disturbance and each named parameter may go.

    cover: a box of states that must still be held. Without one, each plant converges from near its own equilibrium.
    equilibrium, progress: as for `certify`.
    time_limit: seconds for all margins together, by default 60. One that is cut short is smaller, and still proved.

    Of an uncertain loop, the margins are those of its nominal one.
    """
    if not isinstance(loop, Loop):
        raise InputError(f"margins takes a Loop, with a plant and its inputs; got {type(loop).__name__}.")
    options = Options(objective="feasible", cover=cover, time_limit=time_limit)
    loop, seconds, start = loop.nominal, time_limit or DEFAULT_SECONDS, time.monotonic()
    nominal = certify(
        loop,
        objective="disturbance",
        cover=cover,
        equilibrium=equilibrium,
        time_limit=_DISTURBANCE_TIME * seconds,
        progress=progress,
    )
    if nominal.certificate is None:
        return Margins(nominal)
    status = Status("proving the margins")
    with np.errstate(all="ignore"), blas_threads(), showing(status, progress):
        search = PartSearch(options, nominal.certificate.equilibrium[: loop.lure().states], start + seconds)
        return _all_margins(loop, nominal, search, status)


def _all_margins(loop: Loop, nominal: Result, search: PartSearch, status: Status) -> Margins:
    base, end = nominal.certificate, search.deadline
    assert base is not None
    values = loop.plant.equations.parameters if isinstance(loop.plant, NonlinearPlant) else {}
    axes = [Axis(loop, None, 1.0), *(Axis(loop, name, float(np.mean(value))) for name, value in values.items())]
    certificates: dict[str, Certificate | None] = {"disturbance": base}
    exact: dict[str, Any] = {}
    is_smooth = nominal.spectral_radius is not None and not loop.lure().has_class
    was_stopped = False

    def share_time(tasks_left: int) -> None:
        search.deadline = time.monotonic() + (end - time.monotonic()) / tasks_left

    share_time(len(axes) + 1)
    certificates["float32"] = _in_float32(loop, base, search)
    delay, certificates["delay"], exact["delay"] = _delay(loop, search)
    intervals: list[Interval | None] = []
    for k, axis in enumerate(axes):
        was_stopped |= time.monotonic() > search.deadline
        status.doing = f"proving the range of {axis.name or 'the gain'}"
        share_time(len(axes) - k)
        proved, certificates[axis.key], exact[axis.key] = proved_interval(axis, search)
        intervals.append(proved)
    rounded = certificates["float32"]
    return Margins(
        nominal,
        gain=intervals[0],
        delay=delay,
        disturbance=base.disturbance,
        ultimate_bound=float(np.nextafter(base.ultimate_gain * base.disturbance, np.inf)),
        parameters=dict(zip(values, intervals[1:], strict=True)),
        float32=None if rounded is None else rounded.residual,
        exact=exact if is_smooth else {},
        certificates={name: certificate for name, certificate in certificates.items() if certificate is not None},
        was_stopped=was_stopped or time.monotonic() > search.deadline,
    )


def _in_float32(loop: Loop, base: Certificate, search: PartSearch) -> Certificate | None:
    """The disturbance's own proof if that can take the noise, and else a new one with sector multipliers."""
    rounded = loop.uncertain(float32=True)
    certificate = with_noise(replace(base, loop=rounded))
    return certificate if check(certificate) else search.optimised(rounded, "disturbance")


def _delay(loop: Loop, search: PartSearch) -> tuple[int | None, Certificate | None, int | None]:
    """The proved delay with its certificate, and the linearised loop's, if that is within the limits."""
    most = min(MOST_DELAY, max(_MOST_DELAY_STATES // loop.plant.inputs, 1))
    parts: list[Certificate] = []
    exact = None
    for delay in range(most + 1):
        delayed = loop.uncertain(delay=(delay, delay))
        if not linearised(delayed, search.rest)[0] < 1:
            exact = delay - 1
            break
        is_open = len(parts) == delay and (not parts or time.monotonic() < search.deadline)
        if is_open and (part := search.quick(delayed)) is not None:
            parts.append(part)
    certificate = joined(loop.uncertain(delay=len(parts) - 1), parts) if parts else None
    return (len(parts) - 1, certificate, exact) if isinstance(certificate, Certificate) else (None, None, exact)
