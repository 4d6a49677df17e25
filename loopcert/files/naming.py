"""From the names and shapes that people save to ours. Nothing is ever transposed."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files.schema import NAME
from loopcert.systems.matrices import as_array, require_dense_room

_PART = re.compile(r"(.*?)((?:_(?:row|col|data|shape))?)", re.IGNORECASE | re.DOTALL)
_TEXTS = ("kind", "activation", "state_names", "node_names")


def _ours(name: str) -> str | None:
    """Our name for a field, in any letter case and at any depth of structs."""
    match = _PART.fullmatch(name.rpartition(".")[2].strip())
    assert match is not None
    stem = "dt" if match[1] == "Ts" else match[1]
    spelled = (spelling for spelling in (stem, stem.lower(), stem.upper()) if NAME.fullmatch(spelling))
    return next((spelling + match[2].lower() for spelling in spelled), None)


def our_names(found: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """Rename the fields. `names` maps ours to theirs, or theirs to ours; an empty name leaves that array out."""
    chosen: dict[str, str] = {}
    for ours, theirs in names.items():
        if not NAME.fullmatch(ours):
            ours, theirs = theirs, ours
        if not NAME.fullmatch(ours):
            raise InputError(f"Neither {theirs!r} nor {ours!r} is one of our names, such as A, B, W1 or theta1.")
        for matches in (
            [name for name in found if name == theirs],
            [name for name in found if f".{name}".endswith(f".{theirs}")],
            [name for name in found if f".{name}".lower().endswith(f".{theirs}".lower())],
        ):
            if matches:
                break
        if theirs and len(matches) != 1:
            known = ", ".join(list(matches or found)[:30])
            raise InputError(f"{theirs} must name one array to be read as {ours}; the file has {known}.")
        chosen[ours] = matches[0] if theirs else ""
    sources = dict(chosen)
    for name in found:
        if name in chosen.values() or (ours_too := _ours(name) or name) in chosen:
            continue
        if ours_too in sources:
            raise InputError(f"Both {sources[ours_too]} and {name} could be {ours_too}; choose one by a name mapping.")
        sources[ours_too] = name
    return {ours: found[theirs] for ours, theirs in sources.items() if theirs}


def restore_axes(arrays: dict[str, Any], *, is_stacked: bool) -> dict[str, Any]:
    """Put back axes of length one where the other arrays leave one way to do it.

    If `is_stacked`, as in CSV files, node-wise weights may also be the nodes' blocks from top to bottom.
    """
    arrays = {
        name: as_array(name, value, infinite=True) if _is_numeric(name, value) else value
        for name, value in arrays.items()
    }
    for name in ("A", "S", "D", *(name for name in arrays if re.fullmatch(r"R\d+", name))):
        if np.shape(arrays.get(name, [])) in ((), (1,)):
            arrays[name] = arrays[name].reshape(1, 1)
    states = (np.shape(arrays["A"]) or (0,))[0] if "A" in arrays else None
    _as_matrix(arrays, "B", rows=states)
    _as_matrix(arrays, "C", columns=states)
    width = np.shape(arrays["C"])[0] if np.ndim(arrays.get("C", 0)) else states
    for k in range(1, len(arrays) + 1):
        if f"W{k}" in arrays:
            _as_matrix(arrays, f"W{k}", columns=width)
            width = (np.shape(arrays[f"W{k}"]) or (0,))[0]
    if all(np.ndim(arrays.get(name, 0)) == 2 and 0 not in arrays[name].shape for name in "SB") and "theta1" in arrays:
        _restore_thetas(arrays, is_stacked)
    return arrays


def _is_numeric(name: str, value: Any) -> bool:
    return bool(NAME.fullmatch(name)) and name not in _TEXTS and not sparse.issparse(value)


def _as_matrix(arrays: dict[str, Any], name: str, rows: int | None = None, columns: int | None = None) -> None:
    if name in arrays and arrays[name].ndim < 2:
        if (size := arrays[name].size) == (rows or columns):
            arrays[name] = arrays[name].reshape((size, 1) if rows else (1, size))
        elif (rows or columns) == 1:
            arrays[name] = arrays[name].reshape((1, size) if rows else (size, 1))


def _restore_thetas(arrays: dict[str, Any], is_stacked: bool) -> None:
    N, outputs = arrays["S"].shape[0], np.shape(arrays.get("C", arrays["B"]))
    n, m = (outputs or (0,))[0] // N, arrays["B"].shape[1] // N
    p = arrays["theta1"].shape[-1] if arrays["theta1"].ndim > 1 else 1
    for k, block in enumerate(((p, p), (n, p), (n, p), (p, m)), 1):
        if (theta := arrays.get(f"theta{k}")) is None or theta.shape in (block, (N, *block)):
            continue
        require_dense_room(f"theta{k}", theta)
        theta = theta.toarray() if sparse.issparse(theta) else theta
        for full in (block, (N, *block)):
            trimmed = theta.shape + (1,) * (len(full) - theta.ndim) == full
            squeezed = theta.ndim < 2 and theta.size == np.prod(full) == max(full)
            if trimmed or squeezed or (is_stacked and len(full) == 3 and theta.shape == (N * block[0], block[1])):
                arrays[f"theta{k}"] = theta.reshape(full)
                break
