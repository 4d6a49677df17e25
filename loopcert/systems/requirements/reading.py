"""From the keys of a requirements file to `Requirements`. Each refusal names its place and its cause."""

import math
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.equations.syntax import parse_condition, shortened
from loopcert.systems.loops import AnyLoop, Loop, controller_states
from loopcert.systems.requirements.names import Names
from loopcert.systems.requirements.specification import Comparison, Mode, Requirement, Requirements

MOST_REQUIREMENTS, MOST_COMPARISONS = 100, 1000
"""Each comparison is bounded in every step of every cell."""
MOST_HORIZON = 10**9
"""In steps. A time is then still placed to a thousandth of a step."""
_LARGEST_START = 1e30
"""Squares of larger numbers, times a loop's gains, leave the range of floating point."""
_LONGEST_NAME = 200
_ON_A_SAMPLE, _MOST_OF_A_STEP = 3e-7, 1e-3
"""A time counts as a sample if it is within this fraction of itself, and within that of a step. 0.3 / 0.1 is not 3 in
floating point, and a time or a period may have been stored in float32."""
_KEYS = ("horizon", "memory", "start", "require")
_REQUIREMENT_KEYS = ("name", *Mode, "during")


class _Clock(NamedTuple):
    """The horizon and the period in the user's unit of time, and whether the times between the samples count."""

    duration: float
    period: float | None
    between_samples: bool


def requirements_of(document: object, loop: AnyLoop) -> Requirements:
    """What a table with the keys of a requirements file asks of this loop."""
    if not isinstance(document, Mapping):
        raise InputError(f"Requirements are a path or a dict with the keys {', '.join(_KEYS)}.")
    _require_known_keys("the requirements", document, _KEYS)
    if loop.is_continuous:
        raise InputError(
            "Requirements are proved from sample to sample, and with dt = 0 there are none; give a period."
        )
    names = Names.of(loop)
    period = loop.plant.dt if isinstance(loop, Loop) else None
    start = _start(document.get("start"), names)
    memory = _memory(document.get("memory"), loop)
    duration = _time("horizon", document.get("horizon", math.inf), period)
    horizon = _sample_at_most(duration, period)
    if duration == 0 and loop.flow is not None:
        raise InputError("horizon is 0; give a positive time.")
    if horizon < 1 and loop.flow is None:
        raise InputError(f"horizon is {duration:g}, which is less than one step of {period or 1:g}.")

    tables = _tables(document.get("require", []))
    clock = _Clock(duration, period, between_samples=loop.flow is not None)
    items = [_requirement(f"require {k}", table, names, clock) for k, table in enumerate(tables, 1)]
    if (count := sum(len(item.comparisons) for item in items)) > MOST_COMPARISONS:
        raise InputError(f"The requirements make {count:,} comparisons; the limit is {MOST_COMPARISONS:,}.")

    plain: dict[str, Any] = {"start": dict(zip(names.states, start, strict=True))}
    if "memory" in document:
        plain["memory"] = memory
    if duration < math.inf:
        plain["horizon"] = duration
    plain["require"] = [_plain(item, table) for item, table in zip(items, tables, strict=True)]
    box = np.array(start + memory).T
    box.flags.writeable = False
    end = _in_steps(duration, period) if clock.between_samples else horizon
    return Requirements(names, box, horizon, period, tuple(items), plain, clock.between_samples, end)


def _plain(item: Requirement, table: Mapping[str, Any]) -> dict[str, object]:
    window = {"during": [float(end) for end in table["during"]]} if "during" in table else {}
    return {"name": item.name, item.mode.value: list(item.conditions), **window}


def _require_known_keys(place: str, table: Mapping[Any, object], known: Collection[str]) -> None:
    """An unknown key is refused, since it could be something that the user believes to be proved."""
    for key in table:
        if key in known:
            continue
        if key in ("horizon", "memory"):
            raise InputError(f"{key} stands in {place}; move it to the top of the file, above every [table].")
        shown = shortened(str(key))
        if known is _KEYS and key in _REQUIREMENT_KEYS:
            raise InputError(f"{shown} stands outside a requirement; write [[require]] above it.")
        close = get_close_matches(shown.lower(), list(known), 1)
        hint = f"did you mean {close[0]}?" if close else f"expected {shortened(', '.join(known))}."
        raise InputError(f"The key {shown!r} in {place} is unknown; {hint}")


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _number(place: str, value: object) -> float:
    if isinstance(value, str):
        raise InputError(f"{place} is the text {shortened(value)!r}; write a number, without quotes or a unit.")
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError(f"{place} must be a number, got {shortened(repr(value))}.")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{place} is too large for a floating-point number.") from None


def _range(place: str, value: Any) -> list[float]:
    if _is_list(value) and len(value) != 2:
        raise InputError(f"{place} has {len(value):,} entries; expected one number, or [low, high].")
    low, high = (_number(place, end) for end in (value if _is_list(value) else (value, value)))
    if low > high:
        raise InputError(f"{place} is [{low:g}, {high:g}]; expected the lower end first.")
    if max(-low, high) > _LARGEST_START:
        raise InputError(f"{place} must lie in ±{_LARGEST_START:g}; a start box is bounded.")
    return [low, high]


def _start(table: object, names: Names) -> list[list[float]]:
    if not isinstance(table, Mapping):
        raise InputError(
            f"The requirements need a table [start], with a number or [low, high] for each state: "
            f"{shortened(', '.join(names.states))}."
        )
    _require_known_keys("[start]", table, names.states)
    if missing := [name for name in names.states if name not in table]:
        raise InputError(f"[start] lacks the state {missing[0]}; each state needs a number, or [low, high].")
    return [_range(f"start.{name}", table[name]) for name in names.states]


def _memory(entries: Any, loop: AnyLoop) -> list[list[float]]:
    size = controller_states(loop)
    if entries is None:
        return [[0.0, 0.0] for _ in range(size)]
    if not _is_list(entries) or len(entries) != size:
        raise InputError(
            f"memory must list a number or [low, high] for each state of the controller, which has {size}; "
            "one range is written as memory = [[-1, 1]]."
        )
    return [_range(f"entry {k} of memory", entry) for k, entry in enumerate(entries, 1)]


def _time(place: str, value: object, period: float | None) -> float:
    time = _number(place, value)
    if time < 0:
        raise InputError(f"{place} is {time:g}; time starts at 0.")
    if time < math.inf and time / (period or 1.0) > MOST_HORIZON:
        raise InputError(f"{place} is past the limit of {MOST_HORIZON:,} steps; write inf for no end.")
    if period is None and time < math.inf and time % 1:
        raise InputError(f"{place} is {time:g}, but the plant has no dt, so that time counts whole steps.")
    return time


def _in_steps(time: float, period: float | None) -> float:
    if (steps := time / (period or 1.0)) == math.inf:
        return steps
    return round(steps) if abs(steps - round(steps)) <= min(_ON_A_SAMPLE * steps, _MOST_OF_A_STEP) else steps


def _sample_at_most(time: float, period: float | None) -> float:
    return time if time == math.inf else math.floor(_in_steps(time, period))


def _tables(value: Any) -> Sequence[Mapping[str, Any]]:
    if isinstance(value, Mapping):
        raise InputError("require must be a list of requirements; in a file, write [[require]] with two brackets.")
    if not isinstance(value, list | tuple) or not all(isinstance(table, Mapping) for table in value):
        raise InputError("require must be a list of tables, each of which starts with [[require]] in a file.")
    if len(value) > MOST_REQUIREMENTS:
        raise InputError(f"There are {len(value):,} requirements; the limit is {MOST_REQUIREMENTS}.")
    return value


def _requirement(place: str, table: Mapping[str, Any], names: Names, clock: _Clock) -> Requirement:
    duration = clock.duration
    name = table.get("name", place.replace("require", "requirement"))
    if not isinstance(name, str) or not name.strip() or len(name) > _LONGEST_NAME:
        raise InputError(f"The name of {place} must be a text of 1 to {_LONGEST_NAME} characters.")
    if "name" in table:
        place += f" ({shortened(name)!r})"
    _require_known_keys(place, table, _REQUIREMENT_KEYS)
    modes = [mode for mode in Mode if mode in table]
    if len(modes) != 1:
        has = " and ".join(modes) or "no conditions"
        raise InputError(f"{place} has {has}; expected exactly one of {', '.join(Mode)}.")
    (mode,) = modes
    if mode is Mode.SETTLES and duration < math.inf:
        raise InputError(
            f"{place} settles, which speaks of all time, but the horizon is {duration:g}; leave out the horizon, "
            "or use always with a window."
        )
    conditions = [table[mode]] if isinstance(table[mode], str) else table[mode]
    if not isinstance(conditions, list | tuple) or not conditions or not all(isinstance(c, str) for c in conditions):
        raise InputError(f'{mode} in {place} must list conditions in quotes, as in {mode} = ["abs(x) <= 1"].')
    if len(conditions) > MOST_COMPARISONS:
        raise InputError(f"{place} has {len(conditions):,} conditions; the limit is {MOST_COMPARISONS:,} in all.")
    known = dict.fromkeys(names.signals + names.others)
    comparisons: list[Comparison] = []
    for k, text in enumerate(conditions, 1):
        for smaller, larger in parse_condition(f"condition {k} of {place}", text, known):
            comparisons += Comparison(smaller, larger).without_absolute_value()
        if len(comparisons) > MOST_COMPARISONS:
            raise InputError(f"{place} passes the limit of {MOST_COMPARISONS:,} comparisons.")
    first, last = _window(f"during in {place}", table.get("during", [0, duration]), clock)
    return Requirement(name, mode, tuple(conditions), tuple(comparisons), first, last)


def _window(place: str, ends: Any, clock: _Clock) -> tuple[float, float]:
    """The first and the last sample in it, or for a flow its very ends, in steps."""
    duration, period = clock.duration, clock.period
    if not _is_list(ends) or len(ends) != 2:
        raise InputError(f"{place} must be [from, to], as in during = [8, inf].")
    begin, end = (_time(place, value, period) for value in ends)
    if begin > end or begin == math.inf:
        raise InputError(f"{place} is [{begin:g}, {end:g}], which is empty; expected the earlier time first.")
    if end > duration:
        raise InputError(f"{place} ends at {end:g}, beyond the horizon of {duration:g}; shorten it, or raise that.")
    first, last = math.ceil(_in_steps(begin, period)), _sample_at_most(end, period)
    if first > last and not clock.between_samples:
        raise InputError(f"{place} is [{begin:g}, {end:g}], which is empty: no sample of period {period:g} is in it.")
    return (_in_steps(begin, period), _in_steps(end, period)) if clock.between_samples else (first, last)
