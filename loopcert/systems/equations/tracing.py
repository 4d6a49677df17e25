"""The equations of a plant that is given as Python functions."""

import re
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.equations.plant import Equations, NonlinearPlant
from loopcert.systems.equations.shadow import shadowed
from loopcert.systems.equations.syntax import require_name
from loopcert.systems.equations.terms import Tape, Term, Untraceable, text_of, traced
from loopcert.systems.matrices import Array

_MOST_NAMES = 10_000
_AGREEMENT = 1e-5
"""The equations must match the function to this share: loose enough for float32 constants, and no looser."""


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
) -> NonlinearPlant:
    """See `Plant.from_function`."""
    if dt is not None and method is None:
        raise InputError(
            'With dt, say what the function returns: method="euler" or "rk4" for dx/dt, or "discrete" for the next x.'
        )
    x_names, u_names, tape = _names("states", states, "x"), _names("inputs", inputs, "u"), Tape()
    texts = _trace(function, tape, x_names, u_names)
    if len(texts) != len(x_names):
        raise InputError(f"The function returns {len(texts)} values; expected one for each of {len(x_names)} states.")
    read = None if outputs is None else _trace(outputs, tape, x_names)
    table, define = dict(zip(x_names, texts, strict=True)), {name: text for text, name in tape.names.items()}
    if any(isinstance(angle, int) and not 0 <= angle < len(x_names) for angle in angles):
        raise InputError(f"angles must name states, or count them from 0 to {len(x_names) - 1}.")
    named = [x_names[angle] if isinstance(angle, int) else angle for angle in angles]

    as_map = NonlinearPlant(Equations(x_names, u_names, table, None, read, named, {}, define, dt))
    _require_agreement("The function", function, as_map.step, len(x_names), len(u_names))
    if outputs is not None:
        _require_agreement("outputs", outputs, as_map.measure, len(x_names))
    if method in (None, "discrete") and substeps == 1:
        return as_map
    return NonlinearPlant(Equations(x_names, u_names, None, table, read, named, {}, define, dt, method, substeps))


def trace_system(system: Any, dt: float | None, method: str | None, substeps: int) -> NonlinearPlant:
    """The plant of a python-control `NonlinearIOSystem`."""
    if system.dt is None:
        raise InputError("The plant has no timebase (dt=None); set its dt to 0 if continuous, or to its period.")
    if system.updfcn is None or not system.nstates or not system.ninputs:
        raise InputError("The nonlinear system must state its states and its inputs, and have an update function.")
    if system.dt == 0:
        if dt is None:
            raise InputError("The plant is continuous; give the sampling period dt.")
        method = method or "rk4"
    else:
        period = dt if system.dt is True else system.dt
        if (dt is not None and period != dt) or method not in (None, "discrete"):
            raise InputError(f"The plant is already discrete with period {period}; leave out dt and method.")
        dt, method = period, "discrete"
    time, parameters = _Unusable("the time t"), dict(system.params)
    no_input = np.full(system.ninputs, _Unusable("the input u in its outputs"))
    update, output = system.updfcn, system.outfcn
    return trace_plant(
        _Bound(update, lambda f, x, u: f(time, x, u, parameters)),
        [_identifier(label) for label in system.state_labels],
        [_identifier(label) for label in system.input_labels],
        dt=dt,
        method=method,
        substeps=substeps,
        outputs=None if output is None else _Bound(output, lambda f, x: f(time, x, no_input, parameters)),
        angles=(),
    )


class _Bound:
    """A user's function with some arguments filled in, which can still be `shadowed`."""

    def __init__(self, function: Callable[..., ArrayLike], call: Callable[..., ArrayLike]) -> None:
        self.function, self.call = function, call

    def __call__(self, *arguments: Array) -> ArrayLike:
        return self.call(self.function, *arguments)


class _Unusable(Term):
    """An argument on which the result must not depend."""

    def __init__(self, what: str) -> None:
        self.tape, self.what = Tape(), what

    @property
    def name(self) -> str:  # type: ignore[override]
        raise Untraceable(f"it depends on {self.what}")


def _identifier(label: str) -> str:
    return re.sub(r"\W", "", label)


def _names(key: str, given: int | Sequence[str], letter: str) -> list[str]:
    if isinstance(given, int | np.integer) and 0 < given <= _MOST_NAMES:
        return [f"{letter}{k}" for k in range(given)]
    if not isinstance(given, list | tuple):
        raise InputError(f"{key} must be a list of names, or their number from 1 to {_MOST_NAMES:,}; got {given!r}.")
    return [require_name(key, name) for name in given]


def _trace(function: Callable[..., ArrayLike], tape: Tape, *names: list[str]) -> list[str]:
    """Run the function on terms: as it is, and if that fails as a copy with a more lenient NumPy."""
    if not callable(function):
        raise InputError(f"Expected a function, got {type(function).__name__}.")

    def run(version: Callable[..., ArrayLike]) -> list[str]:
        arguments = (traced(np.array([Term(tape, name) for name in entries], dtype=object)) for entries in names)
        return [text_of(entry) for entry in _flat(version(*arguments))]

    try:
        return run(function)
    except InputError:
        raise
    except Exception:
        pass
    try:
        return run(
            _Bound(shadowed(function.function), function.call) if isinstance(function, _Bound) else shadowed(function)
        )
    except InputError:
        raise
    except Exception as error:
        raise InputError(_explained(error)) from error


def _flat(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray | list | tuple):
        parts = np.asarray(value).ravel().tolist() if isinstance(value, np.ndarray) else value
        return [entry for part in parts for entry in _flat(part)]
    if not isinstance(value, Term | int | float | np.integer | np.floating):
        raise Untraceable(f"it returns {type(value).__name__}, where numbers are expected")
    return [value]


def _explained(error: BaseException) -> str:
    libraries = (str(Path(__file__).parent), str(Path(np.__file__).parent))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    while not isinstance(error, Untraceable) and error.__cause__ is not None:
        error = error.__cause__
    cause = str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
    if not frames:
        return f"The function cannot be traced: {cause}."
    last = frames[-1]
    return f"The function cannot be traced at line {last.lineno} of {Path(last.filename).name} ({last.line}): {cause}."


def _require_agreement(what: str, function: Callable[..., ArrayLike], ours: Callable[..., Array], *sizes: int) -> None:
    """A function that keeps a state of its own, draws random numbers or tests types is not what one trace shows."""
    rng = np.random.default_rng(0)
    for scale in (0.1, 0.1, 1.0, 1.0, 10.0):
        point = [scale * rng.standard_normal(size) for size in sizes]
        for arguments in (point, [abs(part) for part in point]):
            with np.errstate(all="ignore"):
                found = ours(*(part[None] for part in arguments))[0]
                if not np.isfinite(found).all():
                    continue
                expected = np.array(_flat(function(*(part.copy() for part in arguments))), dtype=float)
            tolerance = _AGREEMENT * (abs(found) + 1e-3 * abs(found).max() + 1e-9)
            if expected.shape != found.shape or not (abs(expected - found) <= tolerance).all():
                raise InputError(
                    f"{what} gives other values on numbers than its traced equations do; it must depend on its "
                    "arguments alone, with no noise and no state of its own."
                )
