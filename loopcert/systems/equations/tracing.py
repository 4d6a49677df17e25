"""The equations of a plant that is given as Python functions."""

import inspect
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.equations.description import MAX_NAMES, Equations, Parameter
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.equations.recording import REFUSALS, TRACER_FOLDERS, Scalar, Tape, Untraceable, text_of
from loopcert.systems.equations.shadow import is_users, shadowed
from loopcert.systems.equations.syntax import require_name
from loopcert.systems.equations.terms import Term, traced
from loopcert.systems.matrices import Array

_AGREEMENT = 1e-5
"""The equations must match the function to this share of its values and arguments: loose enough for float32."""
_SCALES = (0.1, 0.1, 1.0, 1.0, 10.0)
"""The sizes of the random points at which they are compared."""
_FAR_SCALES = (1e2, 1e3, 1e4, 1e6, 1e-3)
"""Tried if none of those is in the function's domain."""
_NUDGES = 8
"""The number of nearby points that show how much a value depends on the rounding of the arguments."""
_MISLEADING = (("t", "x"), ("t", "y"), ("t", "state"), ("u", "x"), ("action", "state"))
"""First two parameters which show that the function expects other arguments than (x, u)."""
_IMPURE = "it must depend on its arguments alone, with no noise and no state of its own"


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
    if (dt is not None or method is not None) and str(method).lower() not in ("euler", "rk4", "discrete"):
        raise InputError(
            'Say what the function returns: method="euler" or "rk4" for dx/dt, or "discrete" for the next x.'
        )
    x_names, u_names, tape = _names("states", states, "x"), _names("inputs", inputs, "u"), Tape()
    at_rest = dict.fromkeys(x_names, "0")
    equations = Equations(x_names, u_names, next=at_rest, parameters=parameters, varying=varying, dt=dt)
    values = NonlinearPlant(equations).nominal.equations.parameters
    dynamics, texts = _recorded("The function", function, values, tape, x_names, u_names)
    if len(texts) != len(x_names):
        raise InputError(f"The function returns {len(texts)} values; expected one for each of {len(x_names)} states.")
    sensor, read = None, None
    if outputs is not None:
        sensor, read = _recorded("The output function", outputs, values, tape, x_names)
    taken = {*dynamics.parameters, *(() if sensor is None else sensor.parameters)}
    if strays := [name for name in values if name not in taken]:
        raise InputError(f"The function has no keyword argument {strays[0]}; add it, or leave out that parameter.")
    table, define = dict(zip(x_names, texts, strict=True)), tape.definitions(texts + (read or []))

    equations = replace(equations, next=table, outputs=read, angles=_angle_names(angles, x_names), define=define)
    as_map = NonlinearPlant(equations)
    for changed in _members(as_map):
        member = as_map.with_parameters(changed) if changed else as_map
        _require_agreement(dynamics.at(changed), member.step, len(x_names), len(u_names))
        if sensor is not None:
            _require_agreement(sensor.at(changed), member.measure, len(x_names))
    if method is not None and method.lower() != "discrete":
        return NonlinearPlant(replace(equations, next=None, derivative=table, method=method, substeps=substeps))
    if substeps != 1:
        raise InputError('substeps belongs to method="euler" or "rk4"; this function is a discrete map already.')
    return as_map


@dataclass(frozen=True)
class Call:
    """A user's function, and the way to `invoke` it on its `parameters` and on our vectors."""

    title: str
    function: Callable[..., ArrayLike]
    invoke: Callable[..., ArrayLike]
    parameters: Mapping[str, object]

    def __call__(self, *vectors: Array) -> ArrayLike:
        return self.invoke(self.function, self.parameters, *vectors)

    def at(self, values: Mapping[str, object]) -> "Call":
        """With these values for those of its parameters that they name."""
        return replace(self, parameters={name: values.get(name, own) for name, own in self.parameters.items()})


def _members(plant: NonlinearPlant) -> list[dict[str, float]]:
    """The changes that give the middle of the ranges, their lower ends and their upper ends."""
    ends = [{name: both[side] for name, both in plant.ranges.items()} for side in (0, 1)]
    return [{}, *ends] if plant.ranges else [{}]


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
) -> tuple[Call, list[str]]:
    """The way to call a function, and its record. A lone state or input is a number if a vector does not work."""
    if isinstance(function, Call):
        return function, _trace(function, tape, *names)
    _require_signature(title, function)
    sizes = [len(part) for part in names]
    own = {name: value for name, value in values.items() if _takes(function, name)}
    choices = product(*((False, True) if size == 1 else (False,) for size in sizes))
    calls = [Call(title, function, partial(_by_keyword, as_number), own) for as_number in choices]
    # Terms go first: a function that keeps its first arguments must not get to keep numbers of ours.
    with suppress(InputError):
        _trace(calls[0], tape, *names)
    tape.require_room()
    chosen = next((candidate for candidate in calls if _works(candidate, sizes)), calls[0])
    return chosen, _trace(chosen, tape, *names)


def _require_signature(title: str, function: Callable[..., ArrayLike]) -> None:
    if not callable(function):
        raise InputError(f"{title} must be callable, got {type(function).__name__}.")
    try:
        first = tuple(inspect.signature(function).parameters)[:2]
    except (TypeError, ValueError):
        return
    if first in _MISLEADING:
        raise InputError(f"{title} takes ({', '.join(first)}, …); the state must come first. Reorder with a lambda.")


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
    for scale in (0.5, 1e3):
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", "Conversion of an array", DeprecationWarning)  # An error in new NumPy.
            call(*(scale * np.linspace(1, 0.5, size) for size in sizes))
            return True
    return False


def _trace(call: Call, tape: Tape, *names: list[str]) -> list[str]:
    """Run the function on terms: as it is, and if that fails as a copy with a more lenient NumPy."""
    try:
        return _run_twice(call, tape, names)
    except InputError:
        raise
    except Exception:
        pass
    try:
        function = shadowed(call.function)
        own_call = getattr(function, "__dict__", {}).get("__call__", function)
        return _run_twice(replace(call, function=own_call), tape, names)
    except InputError:
        raise
    except Exception as error:
        hint = " A parameter is traced as a state is." if call.parameters else ""
        raise InputError(_explained(f"{call.title} cannot be traced", error) + hint) from error


def _run_twice(call: Call, tape: Tape, names: Sequence[list[str]]) -> list[str]:
    """Noise or a state of its own, however small, makes the second record differ from the first."""
    records = []
    call = call.at({name: Term(tape, name) for name in call.parameters})
    for _ in range(2):
        refusals: list[Untraceable] = []
        token = REFUSALS.set(refusals)
        try:
            result = call(*(traced(np.array([Term(tape, name) for name in part], dtype=object)) for part in names))
        finally:
            REFUSALS.reset(token)
        if refusals:
            raise refusals[0]
        records.append([text_of(entry) for entry in _flat(result)])
    if records[0] != records[1]:
        raise InputError(f"{call.title} does something else when it is called again; {_IMPURE}.")
    return records[0]


def _flat(value: object) -> list[Scalar]:
    if isinstance(value, np.ndarray | list | tuple):
        parts = np.asarray(value).ravel().tolist() if isinstance(value, np.ndarray) else value
        return [entry for part in parts for entry in _flat(part)]
    if isinstance(value, Term):
        return [value]
    if not isinstance(value, int | float | np.integer | np.floating):
        raise Untraceable(f"it returns {type(value).__name__}, where numbers are expected")
    return [float(value)]


def _explained(start: str, error: BaseException) -> str:
    """A message with the cause, and the user's own line if there is one."""
    frames = traceback.extract_tb(error.__traceback__)
    outer = [frame for frame in frames if not frame.filename.startswith(TRACER_FOLDERS)]
    own = [frame for frame in outer if is_users(frame.filename)] or outer
    root = error
    while not isinstance(root, Untraceable) and root.__cause__ is not None:
        root = root.__cause__
    cause = str(root) if isinstance(root, Untraceable) else f"{type(error).__name__}: {error}"
    if own:
        code = f" ({own[-1].line})" if own[-1].line else ""
        return f"{start} at line {own[-1].lineno} of {Path(own[-1].filename).name}{code}: {cause}."
    if isinstance(error, TypeError):
        cause += "; expected function(x, u) and outputs(x), with any other argument in parameters, or fixed by a lambda"
    return f"{start}: {cause}."


def _require_agreement(call: Call, ours: Callable[..., Array], *sizes: int) -> None:
    """A function that tests the types of its arguments, for one, does not do on numbers what its trace shows."""
    rng = np.random.default_rng(0)
    compared, failure = 0, None
    for count, scale in enumerate(_SCALES + _FAR_SCALES):
        if compared and count >= len(_SCALES):
            return
        signed = [scale * rng.standard_normal(size) for size in sizes]
        for point in (signed, [abs(part) for part in signed]):
            nudged = [part * (1 + _AGREEMENT * rng.choice([-1, 1], (_NUDGES, len(part)))) for part in point]
            with np.errstate(all="ignore"):
                found = ours(*(np.vstack(rows) for rows in zip(point, nudged, strict=True)))
                if not np.isfinite(found).all():
                    continue
                try:
                    expected = _flat(call(*(part.copy() for part in point)))
                except Exception as error:  # The point may be outside the domain of a part that the result leaves out.
                    failure = error
                    continue
            if not _agrees(expected, found[0], found[1:]):
                raise InputError(f"{call.title} gives other values on numbers than its traced equations; {_IMPURE}.")
            compared += 1
    if not compared and failure is not None:
        raise InputError(_explained(f"{call.title} fails on numbers", failure)) from failure


def _agrees(expected: list[Scalar], found: Array, nearby: Array) -> bool:
    if len(expected) != len(found) or any(isinstance(entry, Term) for entry in expected):
        return False
    sizes = abs(found) + 1e-3 * abs(found).max() + 1e-9  # An entry that cancels to zero keeps its terms' rounding.
    return bool((abs(np.array(expected) - found) <= _AGREEMENT * sizes + abs(nearby - found).max(axis=0)).all())
