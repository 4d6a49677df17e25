"""`margins`: how wrong the model may be, one thing at a time, with a certificate for each answer."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopcert.certificates import Certificate
from loopcert.certificates.statements.assumptions import assumptions
from loopcert.errors import InputError
from loopcert.systems import Loop, NonlinearPlant
from loopcert.threads import blas_threads
from loopcert.verify import clock
from loopcert.verify.certification import verdict_on
from loopcert.verify.clock import limited_to
from loopcert.verify.combinations import Feature, require_compatible
from loopcert.verify.findings import Stop
from loopcert.verify.margins.implementation import Delays, Float32
from loopcert.verify.margins.intervals import Axis, Interval, Side, proved_interval
from loopcert.verify.margins.scheduler import Task, take_turns
from loopcert.verify.options import Options
from loopcert.verify.progress import Status, showing
from loopcert.verify.result import Result
from loopcert.verify.robust.parts import PartSearch, require_within_limits
from loopcert.verify.source import require_same_plant

DEFAULT_SECONDS = 60.0
_DISTURBANCE_TIME = 1 / 3
"""The fraction of the time that the search for the disturbance may take. The other margins share the rest equally."""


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
    reasons: for each that is not proved, or that ends short of where the search was to go, sentences on why.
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
    """Whether the time limit or Ctrl-C has cut some margin short."""
    reasons: Mapping[str, str] = field(default_factory=dict)
    unfinished: frozenset[str] = frozenset()
    """The margins whose search was cut short. What they lack says nothing about the loop."""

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
            figures |= {"stopped": self.was_stopped, "reasons": dict(self.reasons)}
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
    time_limit: seconds for all margins together, by default 60. One that this or Ctrl-C cuts short is smaller, and
        still proved.

    Of an uncertain loop, the margins are those of its nominal one.
    """
    if not isinstance(loop, Loop):
        raise InputError(f"margins takes a Loop, with a plant and its inputs; got {type(loop).__name__}.")
    require_compatible({Feature.MARGINS: True}, loop.nominal)
    options = Options(objective="disturbance", cover=cover, time_limit=time_limit)
    loop, seconds, start = loop.nominal, time_limit or DEFAULT_SECONDS, clock.now()
    require_within_limits(loop)
    status, interrupt = Status("searching for the largest disturbance"), Event()
    with np.errstate(all="ignore"), blas_threads(), showing(status, progress), limited_to(seconds):
        share = _DISTURBANCE_TIME * seconds
        nominal = verdict_on(loop, replace(options, time_limit=share), equilibrium, None, status, interrupt)
        is_cut_short, left = clock.now() > start + share, start + seconds - clock.now()
        if nominal.verdict == "undecided" and is_cut_short and left > 0 and not interrupt.is_set():
            hurried = replace(options, objective="feasible", time_limit=left)
            nominal = verdict_on(loop, hurried, equilibrium, None, status, interrupt)
        for caution in nominal.cautions:
            warnings.warn(caution.sentence, stacklevel=2)
        if nominal.certificate is None:
            return Margins(nominal, was_stopped=is_cut_short or interrupt.is_set())
        tasks = _Tasks(loop, nominal, replace(options, objective="feasible"))
        status.doing = "proving the margins"
        try:
            take_turns([] if interrupt.is_set() else tasks.all, start + seconds)
        except KeyboardInterrupt:
            interrupt.set()
        status.doing = "checking the margins"
        try:
            found = tasks.margins(Stop.INTERRUPT if interrupt.is_set() else Stop.TIME_LIMIT)
        except KeyboardInterrupt:  # The nominal certificate is checked already, and proves the disturbance.
            found = _Tasks(loop, nominal, options).margins(Stop.INTERRUPT)
        return replace(found, was_stopped=found.was_stopped or is_cut_short)


class _Tasks:
    """The searches for all margins of an exact loop that is certified."""

    def __init__(self, loop: Loop, nominal: Result, options: Options) -> None:
        assert nominal.certificate is not None
        self.nominal, self.base = nominal, nominal.certificate
        is_smooth = nominal.spectral_radius is not None and not loop.lure().has_class
        values = loop.plant.equations.parameters if isinstance(loop.plant, NonlinearPlant) else {}
        axes = [Axis(loop, None, 1.0), *(Axis(loop, name, float(np.mean(value))) for name, value in values.items())]

        def search(*, may_follow: bool = False) -> PartSearch:
            return PartSearch(options, self.base.equilibrium[: loop.lure().states], np.inf, may_follow)

        def side(axis: Axis, direction: int) -> Side:
            return Side(search(may_follow=options.cover is None), axis, direction, is_smooth)

        self.float32, self.delays = Float32(search(), self.base), Delays(search(), self.base, is_smooth)
        self.sides = [(side(axis, -1), side(axis, 1)) for axis in axes]
        self.all: list[Task] = [self.float32, self.delays, *(side for pair in self.sides for side in pair)]

    def _by_key(self) -> dict[str, tuple[Task, ...]]:
        return {"float32": (self.float32,), "delay": (self.delays,)} | {pair[0].axis.key: pair for pair in self.sides}

    def margins(self, stop: Stop) -> Margins:
        """Join and check what they have. `stop` is what has stopped those that are not done."""
        base, rounded = self.base, next(iter(self.float32.search.parts), None)
        for task in self.all:
            if not task.is_done:
                task.obstacle = f"{stop} stopped the search"
        delay, delayed = self.delays.proved()
        certificates = {"disturbance": base, "delay": delayed} | ({} if rounded is None else {"float32": rounded})
        exact: dict[str, Any] = {"delay": self.delays.limit} if self.delays.has_scanned else {}
        reasons, intervals = {}, {}
        if rounded is None:
            reasons["float32"] = f"Nothing is proved in float32, as {self.float32.obstacle}."
        if self.delays.obstacle is not None:
            reasons["delay"] = f"No longer delay is proved, as {self.delays.obstacle}."
        for below, above in self.sides:
            key, answer = below.axis.key, proved_interval(below, above)
            if below.has_scanned and above.has_scanned:
                exact[key] = below.limit, above.limit
            if isinstance(answer, str):
                reasons[key] = f"No range is proved for {below.axis.name or 'the gain'}, as {answer}."
                continue
            intervals[key], certificates[key] = answer
            for part in below.search.parts + above.search.parts:  # Each may rest far from the nominal equilibrium.
                require_same_plant(part)
            if sentences := [_why_short(side) for side in (below, above) if side.obstacle is not None]:
                reasons[key] = " ".join(sentences)
        return Margins(
            self.nominal,
            gain=intervals.get("gain"),
            delay=delay,
            disturbance=base.disturbance,
            ultimate_bound=float(np.nextafter(base.ultimate_gain * base.disturbance, np.inf)),
            parameters={side.axis.name: intervals.get(side.axis.key) for side, _ in self.sides if side.axis.name},
            float32=None if rounded is None else rounded.residual,
            exact=exact,
            certificates=certificates,
            was_stopped=not all(task.is_done for task in self.all),
            reasons=reasons,
            unfinished=frozenset(key for key, tasks in self._by_key().items() if not all(t.is_done for t in tasks)),
        )


def _why_short(side: Side) -> str:
    size = "larger" if side.direction > 0 else "smaller"
    return f"No {size} {side.axis.name or 'gain'} is proved, as {side.obstacle}."
