"""JSON with limits on nesting and no silent choice between repeated keys."""

import json
import os
from collections import Counter
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.text import MAX_DEPTH, read_text, reading, require_size


def read_json(path: str | os.PathLike[str]) -> Any:
    """The value in a JSON file."""
    text = read_text(path)
    with reading(path, "JSON"):
        return parse_json(text, str(path))


def parse_json(text: str, source: str) -> Any:
    """The value in a JSON text from `source`."""
    # A parsed number takes up to 32 bytes, and a list or an object about 100.
    require_size(f"{source}, once parsed,", 32 * text.count(",") + 100 * (text.count("[") + text.count("{")))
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


def without_infinities(value: Any) -> Any:
    """A value for JSON, which has no infinity: it is written as the text "inf" or "-inf"."""
    if isinstance(value, np.ndarray | float) and np.isinf(value).any():
        value = np.where(np.isinf(value), np.asarray(value).astype(str), np.asarray(value, dtype=object))
    return value.tolist() if isinstance(value, np.ndarray) else value


def with_infinities(value: Any) -> Any:
    """The inverse of `without_infinities`, as nested lists."""
    if isinstance(value, list):
        return [with_infinities(entry) for entry in value]
    return float(value) if value in ("inf", "-inf") else value


def _containers(value: Any) -> list[Any]:
    children = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    if {list, dict}.isdisjoint(map(type, children)):
        return []
    return [child for child in children if isinstance(child, list | dict)]


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise InputError(f"The JSON key {repeated[0]!r} appears twice in one object; keep one.")
    return dict(pairs)
