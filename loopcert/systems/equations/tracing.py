"""The equations of a plant that is given as Python functions."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from traceback import FrameSummary

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.equations.calls import Call, Instructions, place, trace, watched
from loopcert.systems.equations.description import FLOW, MAPS, MAX_NAMES, Equations, Parameter
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.equations.recording import Tape
from loopcert.systems.equations.source import Recorded, Source
from loopcert.systems.equations.syntax import require_name
from loopcert.systems.matrices import Array

_TIME_NAMES = ("t", "time")
_STATE_NAMES = ("x", "y", "state")
_INPUT_NAMES = ("u", "action", "control", "inputs")
"""What a function's own arguments are commonly called."""
_TRIAL_SCALES = (0.5, 1e3)
"""The sizes of two points, of which one is likely to lie in a function's domain."""
_REORDER = "Reorder with a lambda, as in lambda x, u: f(x, 0.0, u) for odeint or f(0.0, x, u) for solve_ivp."


def trace_plant(
    function: Callable[..., ArrayLike],
    states: int | Sequence[str],
    inputs: int | Sequence[str],
    *,
    dt: float | None,
    method: str | None,
    substeps: int,
    outputs: Callable[..., ArrayLike] | None,
    angles: Sequence[str | int],
    parameters: Mapping[str, Parameter],
    varying: Sequence[str] = (),
) -> NonlinearPlant:
    """See `Plant.from_function`."""
    is_continuous = isinstance(dt, int | float) and not isinstance(dt, bool) and dt == 0
    if is_continuous and method is None:
        method = FLOW
    if (dt is not None or method is not None) and str(method).lower() not in (FLOW, *MAPS, "discrete"):
        raise InputError(
            'Say what the function returns: method="flow", "euler" or "rk4" for dx/dt, or "discrete" for the next x.'
        )
    x_names, u_names, tape = _names("states", states, "x"), _names("inputs", inputs, "u"), Tape()
    at_rest = dict.fromkeys(x_names, "0")
    label = None if is_continuous and method != "discrete" else dt
    equations = Equations(x_names, u_names, next=at_rest, parameters=parameters, varying=varying, dt=label)
    values = NonlinearPlant(equations).nominal.equations.parameters
    dynamics = _recorded("The function", function, values, tape, x_names, u_names)
    texts = dynamics.texts
    if len(texts) != len(x_names):
        raise InputError(f"The function returns {len(texts)} values; expected one for each of {len(x_names)} states.")
    sensor = None if outputs is None else _recorded("The output function", outputs, values, tape, x_names)
    functions = [dynamics] if sensor is None else [dynamics, sensor]
    if strays := [name for name in values if not any(name in each.call.parameters for each in functions)]:
        raise InputError(f"The function has no keyword argument {strays[0]}; add it, or leave out that parameter.")
    read = None if sensor is None else sensor.texts
    table = dict(zip(x_names, texts, strict=True))
    define = tape.definitions(texts + (read or []))

    equations = replace(equations, next=table, outputs=read, angles=_angle_names(angles, x_names), define=define)
    source = Source(dynamics, sensor, NonlinearPlant(equations))
    source.compare_at_every_scale()
    for recorded in functions:
        _require_same_branches(recorded)
    if method is not None and method.lower() != "discrete":
        equations = replace(equations, next=None, derivative=table, method=method, substeps=substeps, dt=dt)
    elif substeps != 1:
        raise InputError('substeps belongs to method="euler" or "rk4"; this function is a discrete map already.')
    return NonlinearPlant(equations, source=source)


def _by_keyword(
    as_number: tuple[bool, ...], function: Callable[..., ArrayLike], parameters: Mapping[str, object], *vectors: Array
) -> ArrayLike:
    return function(*(x[0] if lone else x for x, lone in zip(vectors, as_number, strict=True)), **parameters)


def _names(key: str, given: int | Sequence[str], letter: str) -> list[str]:
    if isinstance(given, int | np.integer) and 0 < given <= MAX_NAMES:
        return [f"{letter}{k}" for k in range(given)]
    if not isinstance(given, list | tuple) or not 0 < len(given) <= MAX_NAMES:
        raise InputError(f"{key} must be a list of names, or their number, from 1 to {MAX_NAMES:,}.")
    return [require_name(key, name) for name in given]


def _angle_names(angles: Sequence[str | int], states: list[str]) -> list[str]:
    if not isinstance(angles, list | tuple):
        raise InputError("angles must be a list of the states' names or indices.")
    if any(not isinstance(angle, str) and (type(angle) is bool or angle not in range(len(states))) for angle in angles):
        raise InputError(f"angles must name states, or count them from 0 to {len(states) - 1}.")
    return [angle if isinstance(angle, str) else states[int(angle)] for angle in angles]


def _recorded(
    title: str, function: Callable[..., ArrayLike], values: Mapping[str, Parameter], tape: Tape, *names: list[str]
) -> Recorded:
    """The way to call a function, and its record. A lone state or input is a number if a vector does not work."""
    if isinstance(function, Call):
        return Recorded(function, tape, names, *trace(function, tape, names))
    if not callable(function):
        raise InputError(f"{title} must be callable, got {type(function).__name__}.")
    arguments = [name for name in _arguments(function) if name not in values]
    _require_order(title, arguments, names)
    sizes = [len(part) for part in names]
    own = {name: value for name, value in values.items() if _takes(function, name)}
    choices = product(*((False, True) if size == 1 else (False,) for size in sizes))
    calls = [Call(title, function, partial(_by_keyword, as_number), own) for as_number in choices]
    # Terms go first: a function that keeps its first arguments must not get to keep numbers of ours.
    with suppress(InputError):
        trace(calls[0], tape, names)
    tape.require_within_limits()
    chosen = next((candidate for candidate in calls if _works(candidate, sizes)), calls[0])
    recorded = Recorded(chosen, tape, names, *trace(chosen, tape, names))
    _require_no_spare_argument(recorded, arguments)
    return recorded


def _arguments(function: Callable[..., ArrayLike]) -> list[str]:
    """The names of its arguments, if they can be read."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each.name for each in listed if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def _require_order(title: str, arguments: list[str], names: Sequence[list[str]]) -> None:
    """Refuse arguments whose names show another order than (x, u). The user's own `names` mean what they say."""
    if not arguments:
        return
    first, second, *others = [*(name.strip("_") for name in arguments), ""]
    takes = f"{title} takes ({', '.join(arguments)})"
    is_time_first = first in _TIME_NAMES and first not in names[0]
    if is_time_first or (first in _TIME_NAMES + _INPUT_NAMES and second in _STATE_NAMES):
        raise InputError(f"{takes}; the state must come first. {_REORDER}")
    if len(names) == 1 or second in (*_INPUT_NAMES, *names[1]):
        return
    if second in _TIME_NAMES or any(name in (*_INPUT_NAMES, *names[1]) for name in others):
        raise InputError(f"{takes}; the input must come second, where {arguments[1]} stands. {_REORDER}")


def _require_no_spare_argument(recorded: Recorded, arguments: list[str]) -> None:
    """Whatever its name, an unused x or u is likely the time if a later argument is left at its default."""
    if len(recorded.names) == 1 or len(arguments) <= 2 or arguments[1].strip("_") in _INPUT_NAMES:
        return
    used = recorded.tape.needed(recorded.texts)
    for argument, role, names in zip(arguments, ("state", "input"), recorded.names, strict=False):
        if used.isdisjoint(names):
            raise InputError(
                f"{recorded.call.title} ignores {argument}, which is taken for the {role}, and {arguments[2]} is left "
                f"at its default; expected function(x, u) with no time. {_REORDER}"
            )


def _takes(function: Callable[..., ArrayLike], keyword: str) -> bool:
    """One whose signature cannot be read is taken to."""
    try:
        inspect.signature(function).bind_partial(**{keyword: 0.0})
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def _works(call: Call, sizes: list[int]) -> bool:
    """Whether it runs on numbers, small or large."""
    for scale in _TRIAL_SCALES:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", "Conversion of an array", DeprecationWarning)  # An error in new NumPy.
            call(*(scale * np.linspace(1, 0.5, size) for size in sizes))
            return True
    return False


def _require_same_branches(recorded: Recorded) -> None:
    """No branch on a value is traced, so numbers must run the very code that terms ran, at any one point."""
    for scale in _TRIAL_SCALES:
        vectors = [scale * np.linspace(1, 0.5, len(part)) for part in recorded.names]
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            with watched() as on_numbers:
                recorded.call(*vectors)
            break
    else:
        return
    if differing := on_numbers ^ recorded.instructions:
        raise InputError(
            f"{recorded.call.title} takes another branch on numbers than when it is traced, at {_first(differing)}. "
            "It must not test the type of a state, an input or a parameter."
        )


def _first(instructions: Instructions) -> str:
    file, line = min((code.co_filename, line or code.co_firstlineno) for code, line, _ in instructions)
    return place(FrameSummary(file, line, ""))
