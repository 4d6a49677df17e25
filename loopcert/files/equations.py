"""A plant's equations as a TOML file, and as the one text that loop files and certificates hold."""

import json
import os
from collections.abc import Mapping
from dataclasses import MISSING, fields
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

from loopcert.errors import InputError
from loopcert.files.jsonfile import object_in
from loopcert.files.tomlfile import read_toml
from loopcert.systems.equations.description import MAX_CHARACTERS, Equations
from loopcert.systems.equations.graph import Graph
from loopcert.systems.equations.plant import NonlinearPlant, warn_of_ignored_inputs
from loopcert.systems.equations.syntax import shortened

_KEYS = [field.name for field in fields(Equations)]
_GRAPH_KEYS = [field.name for field in fields(Graph)]
_MOST_BYTES = 8 * MAX_CHARACTERS
"""The size limit of a file. It holds the longest equations in UTF-32, with their comments."""
_KEPT_TEXTS = 4
"""A run asks for its plant's text several times an epoch, and a large graph takes long to write."""


def read_equations(path: str | os.PathLike[str], dt: float | None = None) -> NonlinearPlant:
    """The plant in a TOML file. `dt` is the period for a derivative, if the file has none."""
    document = read_toml(path, _MOST_BYTES, "a file of equations", 'x = "v"')
    if dt is not None:
        if "next" in document or document.get("dt", dt) != dt:
            raise InputError(f"{path} is discrete already, or has another dt than {dt:g}; leave out dt.")
        document["dt"] = dt
    try:
        return warn_of_ignored_inputs(NonlinearPlant(_equations(_with_disturbances(document))))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@lru_cache(maxsize=_KEPT_TEXTS)
def equations_text(equations: Equations) -> str:
    """One JSON object with the keys of a plant file."""
    values = {key: getattr(equations, key) for key in _KEYS}
    if equations.graph is not None:
        values["graph"] = equations.graph.table()
    given = {key: value for key, value in values.items() if value or (key == "dt" and value == 0)}
    return json.dumps({key: dict(value) if isinstance(value, Mapping) else value for key, value in given.items()})


def equations_from_text(text: str) -> Equations:
    """The inverse of `equations_text`."""
    document = object_in(text, "equations")
    if document is None:
        raise InputError("equations must hold one JSON object with the keys of a plant file.")
    return _equations(document)


def _with_disturbances(document: dict[str, Any]) -> dict[str, Any]:
    """The table [disturbances] is short for parameters that are among the `varying`."""
    _require_not_swallowed(document, "disturbances")
    disturbances = document.pop("disturbances", {})
    if not isinstance(disturbances, dict):
        raise InputError("disturbances must be a table with one range a name, as in wind = [-0.5, 0.5].")
    parameters, varying = document.get("parameters", {}), document.get("varying", [])
    if not disturbances or not isinstance(parameters, dict) or not isinstance(varying, list):
        return document  # Those two get their own messages later.
    for name, ends in disturbances.items():
        if name in parameters:
            raise InputError(f"The name {shortened(name)} stands in parameters and again in disturbances; keep one.")
        if not isinstance(ends, list):
            raise InputError(f"The disturbance {shortened(name)} must be a range, as in wind = [-0.5, 0.5].")
    added = [name for name in disturbances if name not in varying]
    return document | {"parameters": parameters | disturbances, "varying": varying + added}


def _equations(document: dict[str, Any]) -> Equations:
    """An unknown key is refused, since it could change the plant."""
    for key in document:
        if key not in _KEYS:
            close = get_close_matches(key[:60].lower(), [*_KEYS, "disturbances"], 1)
            hint = f"did you mean {close[0]}?" if close else f"expected {', '.join(_KEYS)}."
            if key in _GRAPH_KEYS:
                hint = f"write it as graph.{key}."
            raise InputError(f"The key {key[:60]!r} is unknown; {hint}")
    for table in ("parameters", "define", "next", "derivative", "link"):
        _require_not_swallowed(document, table)
    if isinstance(graph := document.get("graph"), dict):
        for table in ("node_parameters", "link_parameters"):
            _require_not_swallowed({f"graph.{table}": graph.get(table)}, f"graph.{table}")
    for field in fields(Equations):
        if field.default is MISSING and field.default_factory is MISSING and field.name not in document:
            raise InputError(f"{field.name} is missing; expected a list of names.")
    return Equations(**document)


def _require_not_swallowed(document: dict[str, Any], table: str) -> None:
    """In TOML, a key that is written below a [table] belongs to that table."""
    entries, states = document.get(table), document.get("states")
    if not isinstance(entries, dict):
        return
    for key in ("states", "inputs", "outputs", "angles", "varying", "method", "substeps", "dt"):
        is_state = isinstance(states, list) and key in states
        is_own_constant = key == "dt" and "next" in document and table in ("parameters", "define")
        if key in entries and not is_state and not is_own_constant:
            raise InputError(f"{key} stands in [{table}]; move it to the top of the file, above every [table].")
