"""Running a user's function on terms, and saying where and why that fails."""

import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.equations.recording import RUN, TRACER_FOLDERS, Run, Scalar, Tape, Untraceable, text_of
from loopcert.systems.equations.shadow import is_users, shadowed
from loopcert.systems.equations.terms import Term, traced
from loopcert.systems.matrices import Array

Instructions: TypeAlias = set[tuple[CodeType, int, int]]
"""The code, the line and the offset of each bytecode instruction that has run."""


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


class Trace(NamedTuple):
    """The `texts` of a function's results on the tape, and the `instructions` of the user's code that made them."""

    texts: list[str]
    instructions: Instructions


def trace(call: Call, tape: Tape, names: Sequence[list[str]]) -> Trace:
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
        raise InputError(explained(f"{call.title} cannot be traced", error) + hint) from error


def _run_twice(call: Call, tape: Tape, names: Sequence[list[str]]) -> Trace:
    """Noise or a state of its own, however small, makes the second record differ from the first."""
    call = call.at({name: Term(tape, name) for name in call.parameters})
    first = Run()
    texts = _run(call, tape, names, first)
    with watched() as instructions:
        again = _run(call, tape, names, Run(conversions_copy=first.changes_precision))
    if texts == again:
        return Trace(texts, instructions)
    if first.changes_precision and texts == _run(call, tape, names, Run()):
        raise InputError(
            f"{call.title} writes to an array that it has converted, and whether NumPy copies that array depends on "
            "its precision. Convert with np.array, which always copies, or leave out the dtype."
        )
    raise InputError(
        f"{call.title} does something else when it is called again; it must depend on its arguments alone, with no "
        "noise and no state of its own."
    )


def _run(call: Call, tape: Tape, names: Sequence[list[str]], run: Run) -> list[str]:
    tape.dropped.clear()
    token = RUN.set(run)
    try:
        result = call(*(traced(np.array([Term(tape, name) for name in part], dtype=object)) for part in names))
    finally:
        RUN.reset(token)
    if run.refusals:
        raise run.refusals[0]
    return tape.finished([text_of(entry) for entry in flat(result)])


@contextmanager
def watched() -> Iterator[Instructions]:
    """Collect the instructions of the user's own code that run meanwhile. A debugger is suspended for that time."""
    instructions: Instructions = set()
    is_watched = cache(is_users)

    def note(frame: FrameType, event: str, _: object) -> Any:
        if event == "call":
            file = frame.f_code.co_filename  # Code that a library generates, as for a dataclass, has its globals.
            if not (is_watched(file) and is_watched(frame.f_globals.get("__file__") or file)):
                return None
            frame.f_trace_opcodes = True
        elif event in ("line", "opcode"):
            instructions.add((frame.f_code, frame.f_lineno or 0, frame.f_lasti))
        return note

    previous = sys.gettrace()
    sys._getframe().f_trace_opcodes = True  # Python 3.12 reports instructions only if some frame has asked before.
    sys.settrace(note)
    try:
        yield instructions
    finally:
        sys.settrace(previous)


def flat(value: object) -> list[Scalar]:
    """The entries of a function's result."""
    if isinstance(value, np.ndarray | list | tuple):
        parts = np.asarray(value).ravel().tolist() if isinstance(value, np.ndarray) else value
        return [entry for part in parts for entry in flat(part)]
    if isinstance(value, Term):
        return [value]
    if not isinstance(value, int | float | np.integer | np.floating):
        raise Untraceable(f"it returns {type(value).__name__}, where numbers are expected")
    return [float(value)]


def explained(start: str, error: BaseException) -> str:
    """A message with the cause, and the user's own line if there is one."""
    frames = traceback.extract_tb(error.__traceback__)
    outer = [frame for frame in frames if not frame.filename.startswith(TRACER_FOLDERS)]
    own = [frame for frame in outer if is_users(frame.filename)] or outer
    root = error
    while not isinstance(root, Untraceable) and root.__cause__ is not None:
        root = root.__cause__
    cause = str(root) if isinstance(root, Untraceable) else f"{type(error).__name__}: {error}"
    if own:
        return f"{start} at {place(own[-1])}: {cause}."
    if isinstance(error, TypeError):
        cause += "; expected function(x, u) and outputs(x), with any other argument in parameters, or fixed by a lambda"
    return f"{start}: {cause}."


def place(frame: traceback.FrameSummary) -> str:
    """A line of the user's code, in words."""
    code = f" ({frame.line})" if frame.line else ""
    return f"line {frame.lineno} of {Path(frame.filename).name}{code}"
