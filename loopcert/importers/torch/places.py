"""Where in a user's module something happened."""

import inspect
import os
import traceback
from collections.abc import Iterable
from types import FrameType

import torch

_LIBRARIES = ("torch", "numpy", "loopcert")
_CALLER = "loopcert.importers.torch.stages"


def here() -> str:
    """The place that the running forward pass has reached."""
    frames = []
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == _CALLER:
            break
        frames.append((frame, line))
    return _place(frames)


def place_of(error: BaseException) -> str:
    """The place at which a forward pass raised this."""
    return _place(reversed(list(traceback.walk_tb(error.__traceback__))))


def described(error: BaseException) -> str:
    """An error of a forward pass and its place, in one line."""
    lines = str(error).strip().splitlines() or [""]
    return f"{type(error).__name__} in {place_of(error)}: {lines[-1].rstrip('.')}"


def _place(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The innermost module, and the innermost line that is the user's own."""
    name = place = None
    for frame, line in frames:
        owner = frame.f_locals.get("self")
        if name is None and isinstance(owner, torch.nn.Module):
            name = type(owner).__name__
        if place is None and frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            place = f" ({os.path.basename(frame.f_code.co_filename)}, line {line})"
    return (name or "forward") + (place or "")
