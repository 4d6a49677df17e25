"""JSON with limits on nesting and no silent choice between repeated keys."""

import json
import os
from collections import Counter
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.text import MAX_BYTES, MAX_DEPTH, read_text, reading, require_size

_NUMBER_BYTES, _CONTAINER_BYTES = 32, 100
"""About what a parsed number takes, and a parsed list or object."""


def read_json(path: str | os.PathLike[str], limit: int = MAX_BYTES) -> object:
    """The value in a JSON file."""
    text = read_text(path, limit=limit)
    with reading(path, "JSON", limit=limit):
        return parse_json(text, str(path), limit)


def parse_json(text: str, source: str, limit: int = MAX_BYTES) -> Any:
    """The value in a JSON text from `source`."""
    containers = text.count("[") + text.count("{")
    require_size(f"{source}, once parsed,", _NUMBER_BYTES * text.count(",") + _CONTAINER_BYTES * containers, limit)
    too_deep = InputError(f"{source} is nested deeper than the limit of {MAX_DEPTH} levels.")
    try:
        value = json.loads(text, object_pairs_hook=_unique)
    except RecursionError:
        raise too_deep from None
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        level = [child for parent in level for child in _containers(parent)]
    if level:
        raise too_deep
    return value


def object_in(text: str, source: str) -> dict[str, Any] | None:
    """The JSON object in a text from `source`, or `None` if the text is anything else."""
    try:
        value = parse_json(text, source)
    except json.JSONDecodeError:
        return None
    return value if isinstance(value, dict) else None


def without_infinities(value: object) -> object:
    """A value for JSON, which has no infinity: it is written as the text "inf" or "-inf"."""
    if isinstance(value, np.ndarray | float) and np.isinf(value).any():
        value = np.where(np.isinf(value), np.asarray(value).astype(str), np.asarray(value, dtype=object))
    return value.tolist() if isinstance(value, np.ndarray) else value


def with_infinities(value: object) -> object:
    """The inverse of `without_infinities`, as nested lists."""
    if isinstance(value, list):
        return [with_infinities(entry) for entry in value]
    if isinstance(value, str) and value in ("inf", "-inf"):
        return float(value)
    return value


def _containers(value: object) -> list[object]:
    """The lists and objects directly inside a value."""
    if isinstance(value, dict):
        children = list(value.values())
    elif isinstance(value, list):
        children = value
    else:
        return []
    if {list, dict}.isdisjoint(map(type, children)):  # Quicker than the test below, on a long row of numbers.
        return []
    return [child for child in children if isinstance(child, list | dict)]


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise InputError(f"The JSON key {repeated[0]!r} appears twice in one object; keep one.")
    return dict(pairs)
