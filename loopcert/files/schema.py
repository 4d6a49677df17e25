"""The names of a loop's arrays, shared by every loop file and by certificates, and the reading of one entry."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.unused_entries import Unread
from loopcert.systems.matrices import as_array

FORMAT_VERSION = 3
"""The newest version. A loop is written as the first version that can hold it."""
KINDS = ("grnn", "mlp", "lure", "branched")
STEPS, WEIGHTS = "branched_steps", "branched_weights"
"""The two arrays of a `branched` controller."""
UNCERTAINTY = "loop_uncertainty"
"""The arguments of `Loop.uncertain`, as one JSON text."""
GRNN_FORM = HOPS, RECURRENT, LINKS = "grnn_hops", "grnn_recurrent", "grnn_links"
"""The keywords of `GRNN`. The paper's own has none of them."""
SCALINGS = ("input_scale", "input_offset", "output_scale", "output_offset")
CONTINUOUS = ("continuous_A", "continuous_B")
"""The matrices of dx/dt from which A and B were sampled."""
LABELS = ("state_names", "node_names", "dt")
NAME = re.compile(
    r"[ABCDS]|(theta|W|b|R)\d+|kind|format_version|activation|slope|odd|input_limit|state_bias|neuron_bias"
    r"|equations|plant_states|nodes|"
    + "|".join((*SCALINGS, *LABELS, *CONTINUOUS, STEPS, WEIGHTS, UNCERTAINTY, *GRNN_FORM))
)
"""Every name that means something in some kind of loop."""
_SUGGESTED = 20
"""The most of a file's own names that a message offers for a missing array."""


def require_known_version(arrays: Mapping[str, object]) -> None:
    """Refuse a file from a later release, before anything else in it is taken to mean what it means today."""
    version = as_count("format_version", arrays.get("format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version}, but this loopcert reads loop files up to {FORMAT_VERSION}; upgrade it."
        )


def require_readable(path: object, version: int, newest: int) -> None:
    """The same for any other file, of which this release reads the versions up to `newest`."""
    if version > newest:
        raise InputError(f"{path} has format_version {version}; this loopcert reads up to {newest}. Upgrade it.")


def take(left: dict[str, Any], name: str, what: str) -> Any:
    """Remove and return an array that a `what` needs."""
    if name not in left:
        others = [other for other in left if not NAME.fullmatch(other)][:_SUGGESTED]
        hint = f" If it is one of {', '.join(others)}, map that name to {name}." if others else ""
        hint += next((f" {other} is {left[other]}." for other in others if isinstance(left[other], Unread)), "")
        raise InputError(f"The array {name} is missing; a {what} needs it.{hint}")
    return left.pop(name)


def as_texts(name: str, value: object) -> list[str]:
    """The entries of a text or an array of texts."""
    entries = np.asarray(value, dtype=object).ravel().tolist()
    texts = [entry.decode(errors="replace") if isinstance(entry, bytes) else entry for entry in entries]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{name} must be text.")
    return texts


def as_count(name: str, value: object) -> int:
    """One positive whole number."""
    array = as_array(name, value)
    if array.size != 1 or array.item() % 1 or array.item() < 1:
        raise InputError(f"{name} must be one positive whole number, got {array.ravel()[:3].tolist()}.")
    return int(array.item())
