"""From the names and shapes that people save to ours. Nothing is ever transposed."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files.schema import HOPS, LINKS, NAME, STEPS, UNCERTAINTY
from loopcert.files.unused_entries import ACTIVATION_NAME, Unread, listing, names_activations, shape_of, short_name
from loopcert.systems.matrices import Matrix, as_array, require_dense_fits

_PART = re.compile(r"(.*?)((?:_(?:row|col|data|shape))?)", re.IGNORECASE | re.DOTALL)
_TEXTS = ("kind", "activation", "equations", "state_names", "node_names", STEPS, UNCERTAINTY)
_SHOWN = 30
"""The most of a file's names that a message lists."""


def our_name(name: str) -> str | None:
    """Our name for a field, in any letter case and at any depth of structs."""
    match = _PART.fullmatch(short_name(name))
    assert match is not None
    stem = "dt" if match[1] == "Ts" else match[1]
    for spelling in (stem, stem.lower(), stem.upper()):
        if NAME.fullmatch(spelling):
            return spelling + match[2].lower()
    return None


def sources(found: Mapping[str, object], names: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """The field to read under each name, and notes on every field that is renamed or left out.

    `names` maps ours to theirs, or theirs to ours; an empty name leaves that array out. A field that is none of
    ours keeps its name.
    """
    chosen, dropped = chosen_by(found, names)
    free = {name: value for name, value in found.items() if name not in chosen.values() and name not in dropped}
    spellings = _Spellings(found, chosen, free)
    taken = {ours: theirs for ours, theirs in chosen.items() if theirs}
    for name in free:
        ours = spellings.meaning(name) or name
        if ours in chosen:
            dropped.append(name)
        elif ours in taken:
            raise InputError(f"Both {taken[ours]} and {name} could be {ours}; choose one by a name mapping.")
        else:
            taken[ours] = name
    if "activation" not in taken and "activation" not in chosen and {"W1", "theta1", "kind"} & set(taken):
        lists = [name for name in free if ACTIVATION_NAME.fullmatch(short_name(name)) and names_activations(free[name])]
        if len(lists) == 1 and lists[0] in taken:
            taken["activation"] = taken.pop(lists[0])
    for ours, theirs in taken.items():
        if isinstance(value := found[theirs], Unread) and NAME.fullmatch(ours):
            raise InputError(f"{theirs} is {value}, or leave it out with --name {theirs}=.")
    notes = listing("Read", (f"{theirs} as {ours}" for ours, theirs in taken.items() if ours != theirs))
    notes += listing("Left out by the name mapping", dropped)
    return taken, notes + spellings.notes


def _matches(found: Mapping[str, object], theirs: str) -> list[str]:
    """The fields that a user's name stands for: in full, else within a struct, else in any letter case."""
    if theirs in found:
        return [theirs]
    within = [name for name in found if name.endswith(f".{theirs}")]
    return within or [name for name in found if f".{name}".lower().endswith(f".{theirs}".lower())]


def chosen_by(found: Mapping[str, object], names: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """The user's field for each of our names, empty for none, and the other fields that they leave out."""
    chosen: dict[str, str] = {}
    for ours, theirs in names.items():
        if not NAME.fullmatch(ours):
            ours, theirs = theirs, ours
        if theirs and not ours:
            continue
        if not NAME.fullmatch(ours):
            raise InputError(f"Neither {theirs!r} nor {ours!r} is one of our names, such as A, B, W1 or theta1.")
        matches = _matches(found, theirs) if theirs else [""]
        if len(matches) != 1:
            known = ", ".join(list(matches or found)[:_SHOWN])
            raise InputError(f"{theirs} must name one array to be read as {ours}; the file has {known}.")
        chosen[ours] = matches[0]
    return chosen, [name for name in left_out(found, names) if name not in chosen.values()]


def left_out(found: Mapping[str, object], names: Mapping[str, str]) -> list[str]:
    """The fields that are mapped to nothing under the user's own name. Case counts, so that leaving out b keeps B."""
    own = [key for key, value in names.items() if key and not value and not NAME.fullmatch(key)]
    return [name for theirs in own for name in found if f".{name}".endswith(f".{theirs}")]


class _Spellings:
    """Letter case counts where the other case has a common meaning of its own.

    b is a bias as well as an input matrix, B1 a disturbance matrix as well as a bias, and r2 a fit score.
    """

    def __init__(self, found: Mapping[str, object], chosen: Mapping[str, str], free: Mapping[str, object]) -> None:
        self.found = found
        self.notes: list[str] = []
        self.exact = {short_name(name) for name in free} | {ours for ours, theirs in chosen.items() if theirs}
        self.fields = {ours: name for name in free if (ours := our_name(name))} | dict(chosen)
        layers = [ours[1:] for ours in self.fields if re.fullmatch(r"W\d+", ours)]
        self.has_all_capital_biases = all(f"B{k}" in self.exact for k in layers)

    def meaning(self, name: str) -> str | None:
        """Our name for a field, if it has one."""
        ours, short = our_name(name), short_name(name)
        if ours is None or ours == short:
            return ours
        if short == "b":
            is_input_matrix = ("A" in self.fields or "A_row" in self.fields) and not {"B", "B_row"} & self.exact
            return ours if is_input_matrix else None
        if re.fullmatch(r"B\d+", short):
            return ours if ours not in self.exact and self._is_bias(name, short[1:]) else None
        if re.fullmatch(r"r\d+", short):
            return ours if ours not in self.exact and self._is_recurrent(name, short[1:]) else None
        return ours

    def _shape(self, ours: str) -> tuple[int, ...]:
        return shape_of(self.found.get(self.fields.get(ours, "")))

    def _is_bias(self, name: str, k: str) -> bool:
        if f"W{k}" not in self.fields:
            return False
        value: Matrix = self.found[name]
        shape = shape_of(value)
        states = self._shape("A")[0]
        width = self._shape(f"W{k}")[0]
        is_flat = shape[0] > 0 and np.ndim(value) == 1
        rows = shape[1] if is_flat else shape[0]
        if not states or rows != states:
            return True
        if shape not in ((width, 1), (1, width)):
            return False
        if f"w{k}" in self.exact or self.has_all_capital_biases:
            return True
        note = f"{name} was taken for a disturbance matrix and left out; if it is a bias, give --name b{k}={name}."
        warnings.warn(note, stacklevel=2)
        self.notes.append(note)
        return False

    def _is_recurrent(self, name: str, k: str) -> bool:
        shape = shape_of(self.found[name])
        width = self._shape(f"W{k}")[0]
        if f"W{k}" not in self.fields:
            return False
        if shape != (1, 1):
            return shape[0] == shape[1] or f"w{k}" in self.exact
        is_lower_case = f"w{k}" in self.exact
        may_be_score = k == "2"
        if width > 1 or (may_be_score and not is_lower_case):
            return False
        if is_lower_case and (not may_be_score or "a" in self.exact):
            return True
        raise InputError(
            f"{name} may be the recurrent weight R{k} or just a number, such as a fit score; "
            f"read it with --name R{k}={name}, or leave it out with --name {name}=."
        )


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
    states = _rows(arrays["A"]) if "A" in arrays else None
    _as_matrix(arrays, "B", rows=states)
    _as_matrix(arrays, "C", columns=states)
    width = np.shape(arrays["C"])[0] if np.ndim(arrays.get("C", 0)) else states
    for k in range(1, len(arrays) + 1):
        if f"W{k}" in arrays:
            _as_matrix(arrays, f"W{k}", columns=width)
            width = _rows(arrays[f"W{k}"])
    if "theta1" in arrays and HOPS not in arrays and _is_matrix(arrays.get("S")) and _is_matrix(arrays.get("B")):
        _restore_thetas(arrays, is_stacked)
    return arrays


def _is_numeric(name: str, value: object) -> bool:
    return bool(NAME.fullmatch(name)) and name not in _TEXTS and not sparse.issparse(value)


def _rows(value: Matrix) -> int:
    """The length of the first axis; 0 for a number."""
    return np.shape(value)[0] if np.ndim(value) else 0


def _is_matrix(value: Matrix) -> bool:
    return np.ndim(value) == 2 and 0 not in value.shape


def _as_matrix(arrays: dict[str, Any], name: str, rows: int | None = None, columns: int | None = None) -> None:
    """Make a flat array a row or a column, given either its number of `rows` or of `columns`."""
    if name not in arrays or arrays[name].ndim >= 2:
        return
    size = arrays[name].size
    column, row = (size, 1), (1, size)
    known = rows or columns
    if size == known:
        arrays[name] = arrays[name].reshape(column if rows else row)
    elif known == 1:
        arrays[name] = arrays[name].reshape(row if rows else column)


def _restore_thetas(arrays: dict[str, Any], is_stacked: bool) -> None:
    N = arrays["S"].shape[0]
    n = _rows(arrays.get("C", arrays["B"])) // N
    m = arrays["B"].shape[1] // N
    p = arrays["theta1"].shape[-1] if arrays["theta1"].ndim > 1 else 1
    for k, block in enumerate(((p, p), (n, p), (n, p), (p, m)), 1):
        theta = arrays.get(f"theta{k}")
        count = np.size(arrays[LINKS]) // 2 if k == 3 and LINKS in arrays else N
        shapes = [(count, *block)] if k == 3 and LINKS in arrays else [block, (N, *block)]
        if theta is None or theta.shape in shapes:
            continue
        require_dense_fits(f"theta{k}", theta)
        theta = theta.toarray() if sparse.issparse(theta) else theta
        for full in shapes:
            trimmed = theta.shape + (1,) * (len(full) - theta.ndim) == full
            squeezed = theta.ndim < 2 and theta.size == np.prod(full) == max(full)
            stacked = is_stacked and len(full) == 3 and theta.shape == (count * block[0], block[1])
            if trimmed or squeezed or stacked:
                arrays[f"theta{k}"] = theta.reshape(full)
                break
