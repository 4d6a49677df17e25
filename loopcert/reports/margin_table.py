"""The margins in words, for the terminal and the report. Each proved figure is rounded to its safe side."""

from dataclasses import dataclass
from typing import TypeAlias

from loopcert.certificates.checker import center_error
from loopcert.certificates.statements.answers import center
from loopcert.certificates.statements.caveats import at_the_samples, memory_start
from loopcert.certificates.statements.rounding import DIGITS, at_least, at_most, inward
from loopcert.certificates.statements.words import corners
from loopcert.reports.plots.style import certificate_of
from loopcert.reports.wording import Table
from loopcert.systems import AnyLoop, Loop, NonlinearPlant
from loopcert.verify import Margins
from loopcert.verify.margins.intervals import FURTHEST, Axis, Interval

Limits: TypeAlias = tuple[float | None, float | None]

_NOTHING = "not proved"
_NOT_REACHED = "no answer in the time allowed"


@dataclass(frozen=True)
class Span:
    """The margin of one number. `exact` is `None` without a linearised loop, and an end of it if none was found."""

    name: str
    nominal: float
    proved: Interval | None
    exact: Limits | None
    key: str


def parameter_keys(loop: AnyLoop) -> dict[str, str]:
    """For each parameter of the plant, its key in `Margins.certificates` and `Margins.exact`."""
    if not isinstance(loop, Loop):
        return {}
    return {name: Axis(loop, name, value).key for name, value in _parameters(loop).items()}


def _parameters(loop: AnyLoop) -> dict[str, float]:
    if not isinstance(loop, Loop) or not isinstance(loop.plant, NonlinearPlant):
        return {}
    values = loop.plant.nominal.equations.parameters
    return {name: value for name, value in values.items() if not isinstance(value, tuple)}


def spans(margins: Margins) -> list[Span]:
    """The gain, the delay, and then each parameter."""
    loop, exact = margins.nominal.loop, margins.exact
    delays = None if margins.delay is None else (0, margins.delay)
    found = [
        Span("gain", 1.0, margins.gain, exact.get("gain"), "gain"),
        Span("delay in steps", 0, delays, (0, exact["delay"]) if "delay" in exact else None, "delay"),
    ]
    keys = parameter_keys(loop)
    for name, value in _parameters(loop).items():
        key = keys[name]
        found.append(Span(f"{key} = {value:.6g}", value, margins.parameters.get(name), exact.get(key), key))
    return found


def interval(ends: Interval | None) -> str:
    """A proved interval."""
    if ends is None:
        return _NOTHING
    low, high = inward(*ends)
    return low if low == high else f"{low} to {high}"


def _limits(limits: Limits | None) -> str:
    if limits is None:
        return ""
    low, high = (None if end is None else f"{end:.{DIGITS}g}" for end in limits)
    if low is None or (high is None and limits[0] == 0):
        return "no limit found" if high is None else f"up to {high}"
    if high is None:
        return f"from {low}"
    return low if low == high else f"{low} to {high}"


def _proved(span: Span, margins: Margins) -> str:
    """A search that was cut short has found no limit, only a part of the margin."""
    if span.key not in margins.unfinished:
        return interval(span.proved)
    if span.proved is None or span.proved[0] == span.proved[1]:
        return _NOT_REACHED
    return f"at least {interval(span.proved)}"


def rows(margins: Margins) -> Table:
    """The table, with its head. The nominal loop must be certified."""
    table: Table = [("margin", "proved", "linearised loop")]
    table += [(span.name, _proved(span, margins), _limits(span.exact)) for span in spans(margins)]
    certificate = certificate_of(margins.nominal)
    if certificate.is_global:
        table.append(("disturbance", f"any; x ends within {at_most(certificate.ultimate_gain)} times its norm", ""))
    else:
        assert margins.disturbance is not None and margins.ultimate_bound is not None
        ending = f"x ends within {at_most(margins.ultimate_bound)}"
        table.append(("disturbance", f"{at_least(margins.disturbance)}; {ending}", ""))
    rounding = _NOT_REACHED if "float32" in margins.unfinished else _NOTHING
    if margins.float32 is not None:
        rounding = f"yes; x ends within {at_most(margins.float32)}"
    table.append(("float32", rounding, ""))
    return table if margins.exact else [row[:2] for row in table]


def subject(margins: Margins) -> str:
    """Which equilibrium they are about."""
    certificate = certificate_of(margins.nominal)
    cautions = [caution.sentence for caution in margins.nominal.cautions]
    place = center(certificate, center_error(certificate))
    return " ".join([*cautions, f"These are the margins of the equilibrium at {place}."])


def meaning(margins: Margins) -> list[str]:
    """What the table claims, and what it does not."""
    certificate = certificate_of(margins.nominal)
    sentences = ["Each margin is for one change at a time, with all else nominal. They need not hold together."]
    if certificate.cover is None:
        sentences.append(
            "For each constant in an interval, the loop converges from near that plant's own equilibrium. "
            "How near may shrink towards the ends."
        )
    else:
        sentences.append(
            "For each constant in an interval, the loop converges to that plant's own equilibrium from the box "
            f"{corners(certificate.cover)}."
        )
    starts = {key: memory_start(proof, "each certificate") for key, proof in margins.certificates.items()}
    starts = {key: start for key, start in starts.items() if start}
    if len(set(starts.values())) > 1:
        sentences += [f"For the margin “{key}”: {start}" for key, start in starts.items()]
    else:
        sentences += set(starts.values())
    sentences.append(
        "The disturbance is a bound on the norm of what is added to x in each step. With it, and in float32, "
        "“ends within” is a distance from the equilibrium, for a start in that certificate's region."
    )
    sentences += filter(None, [at_the_samples(margins.nominal.loop)])
    if margins.exact:
        sentences.append(
            "The linearised loop's limits are computed, not proved, and no margin can pass them. They are sought from "
            f"zero to {FURTHEST:g} times the nominal value."
        )
    elif margins.nominal.spectral_radius is None or certificate.loop.lure().has_class:
        sentences.append("The loop has no one linearisation here, so there are no exact limits to compare with.")
    # One sentence does for all that time has cut short.
    sentences += [reason for key, reason in margins.reasons.items() if key not in margins.unfinished]
    if margins.was_stopped:
        sentences.append("Time cut some margins short. What is shown is proved, and a longer search may prove more.")
    return sentences
