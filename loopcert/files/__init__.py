"""Our own loop and plant files, and the formats of named arrays that users keep them in."""

from importlib import import_module
from typing import Any

from loopcert.files.decoding import from_arrays
from loopcert.files.encoding import fingerprint, to_arrays
from loopcert.files.loading import load, load_plant, save

__all__ = ["fingerprint", "from_arrays", "load", "load_plant", "save", "to_arrays"]


def __getattr__(name: str) -> Any:
    """The importers' functions were released under this package too. They load on first use."""
    if name in ("from_keras", "from_sb3", "from_torch", "load_controller"):
        return getattr(import_module("loopcert.importers"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
