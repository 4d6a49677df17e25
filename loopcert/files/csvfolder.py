"""A folder with one matrix a file, named by the file: `A.csv`, `W1.csv` and so on."""

import csv
import os
import re
from pathlib import Path
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.files import conversions
from loopcert.files.text import MAX_ARRAYS, read_text, reading, require_size
from loopcert.files.unused_entries import ACTIVATION_NAME, Unread, names_activations
from loopcert.systems.matrices import Array

_Row: TypeAlias = tuple[int, list[str]]
"""A line's number in its file, and its cells."""

_CHARACTER_BYTES, _CELL_BYTES = 4, 64
"""About the most that a character takes once decoded, and a cell once split off."""
_SHOWN = 40
"""The most characters of a cell that a message repeats."""
_TEXTS = ("kind", "activation", "state_names", "node_names", "odd")
_OTHER_DATA = ("", ".txt", ".dat", ".npy", ".npz", ".mat", ".json", ".xlsx", ".xls", ".ods")
"""Endings of files that may hold an array that was meant to be read."""
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_ONE_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.IGNORECASE)
_MISSING = re.compile(r'(?:^|[,;\t|])[ "]*(#[\w/]+[!?]|#N/?[AVD]|N/?A|NULL|Err:\d+)[ "]*(?=$|[,;\t|])', re.IGNORECASE)
"""A cell that stands for a lost number, and would pass for a comment, a header or a label."""
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None})


def read_folder(path: str | os.PathLike[str]) -> dict[str, object]:
    """The matrices and texts of the `.csv` and `.tsv` files in a folder.

    Activations may be in a `.txt` file too. Any other file is `Unread`.
    """
    try:
        entries = sorted(file for file in Path(path).iterdir() if not file.name.startswith((".", "~$")))
        files = [file for file in entries if file.suffix.lower() in (".csv", ".tsv")]
        stems = {file.stem.lower() for file in files}
        files += [file for file in entries if _is_activation_text(file) and file.stem.lower() not in stems]
        require_size(f"{path}, once parsed,", _CHARACTER_BYTES * sum(file.stat().st_size for file in files))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not 0 < len(files) <= MAX_ARRAYS or len({file.stem for file in files}) < len(files):
        raise InputError(f"{path} must hold one CSV file for each array, such as A.csv; it has {len(files):,}.")
    texts = {file: read_text(file, errors="strict" if file.stem.lower() in _TEXTS else "replace") for file in files}
    cells = sum(text.count(mark) for text in texts.values() for mark in ",;\t \n")
    require_size(f"{path}, once parsed,", _CELL_BYTES * cells)
    is_european = any(re.search(r"\d,\d+(e[+-]?\d+)?;|;[+-]?\d+,\d", text, re.IGNORECASE) for text in texts.values())
    arrays: dict[str, object] = {}
    for file, text in texts.items():
        if text.startswith(conversions.LFS_MARK):
            raise conversions.LFS_POINTER.refusal(f"{file} is", "")
        with reading(file, "a table of numbers"):
            is_text = file.stem.lower() in _TEXTS or (ACTIVATION_NAME.fullmatch(file.stem) and names_activations(text))
            arrays[file.stem] = _words(file.stem.lower(), text) if is_text else _matrix(file, text, is_european)
    stems = {file.stem.lower() for file in files}
    for file in sorted(set(entries) - set(files)):
        may_be_array = file.suffix.lower() in _OTHER_DATA and file.stem.lower() not in stems and file.is_file()
        if may_be_array:
            stems.add(file.stem.lower())
            arrays[file.stem] = Unread(f"the file {file.name}", "save it as a CSV file")
        else:  # The brackets keep its ending from passing for a field of a struct.
            arrays[f"[{file.name}]"] = Unread("no CSV file", "save it as one")
    return arrays


def _is_activation_text(file: Path) -> bool:
    return file.suffix.lower() == ".txt" and bool(ACTIVATION_NAME.fullmatch(file.stem))


def _words(name: str, text: str) -> str | list[str] | list[int | str]:
    lines = [line.strip() for line in text.splitlines() if line.strip(" ,;\t")]
    if len(lines) > 1 and lines[0].strip('"').lower() == name:  # A header.
        del lines[0]
    if len(lines) == 1 and "(" not in lines[0]:
        lines = next(csv.reader(lines, delimiter=";" if ";" in lines[0] else ","))
    words = [line.strip().removeprefix('"').removesuffix('"') for line in lines if line.strip()]
    if name == "odd":
        return [{"true": 1, "1": 1, "false": 0, "0": 0}.get(word.lower(), word) for word in words]
    return words[0] if len(words) == 1 else words


def _split(lines: list[str], is_european: bool) -> list[list[str]]:
    """The last line, which is data, shows the separator. A lone comma may be a decimal one."""
    last = lines[-1]
    data = [line.strip() for line in lines if re.match(r"\s*[+-]?\d", line)]
    separator = next((mark for mark in ";\t|," if mark in last), None)
    if separator == "," and all(map(_ONE_COMMA.fullmatch, data)):
        is_decimal = is_european or any(re.search(r",0\d|^-0,|^[^,]*$|,\d+e", line, re.IGNORECASE) for line in data)
        if is_decimal:
            separator = ";"
    if separator is None:
        return [[cell.strip('"') for cell in line.split()] for line in lines]
    return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]


def _rows(file: Path, text: str, is_european: bool) -> list[_Row]:
    """The lines that are neither blank nor comments, without their trailing empty cells."""
    numbered = [(k, line) for k, line in enumerate(text.translate(_TIDY).splitlines(), 1) if line.strip(' ,;\t"')]
    for k, line in numbered:
        if lost := _MISSING.search(line):
            raise InputError(f"{file} has {lost[1][:_SHOWN]!r} on line {k}; expected a real number.")
    numbered = [(k, line) for k, line in numbered if not line.lstrip().startswith(("#", "%"))]
    if not numbered:
        raise InputError(f"{file} is empty; expected a table of numbers.")
    table = _split([line for _, line in numbered], is_european)
    rows = [(k, cells) for (k, _), cells in zip(numbered, table, strict=True)]
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    return rows


def _matrix(file: Path, text: str, is_european: bool) -> Array:
    rows = _rows(file, text, is_european)
    _, last = rows[-1]
    width = len(last)
    has_labels = not _NUMBER.fullmatch(last[0])
    while rows:  # Titles and headers.
        _, cells = rows[0]
        has_empty_corner = len(cells) == width and not cells[0]
        if has_labels and has_empty_corner and last[0]:
            pass  # A header above the labels, even if its cells are numbers.
        elif not has_labels and cells == ["", *map(str, range(width - 1))]:  # The index and header that pandas writes.
            has_labels = True
        elif any(map(_NUMBER.fullmatch, cells)) and (len(cells) == width or _NUMBER.fullmatch(cells[0])):
            break
        if has_empty_corner and width > 1:
            has_labels = True
        del rows[0]
    if not rows:
        raise InputError(f"{file} has no row of numbers; expected one row of the matrix a line.")
    for k, cells in rows:
        if len(cells) != width:
            raise InputError(f"{file} has {len(cells)} values on line {k}; expected {width}, as on its last line.")
        if has_labels and _NUMBER.fullmatch(cells[0]) and not cells[0].isdigit():
            raise InputError(f"{file} has labels in its first column, but the number {cells[0]} on line {k}.")
    if has_labels:
        rows = [(k, cells[1:]) for k, cells in rows]
    return _numbers(file, rows)


def _numbers(file: Path, rows: list[_Row]) -> Array:
    commas = [cell for _, cells in rows for cell in cells if "," in cell]
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (has_points or all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)):
        raise InputError(
            f"In {file}, the comma of {commas[0]} may mark decimals or thousands; save it with points alone."
        )
    for k, cells in rows:
        for cell in cells:
            if not _NUMBER.fullmatch(cell) or cell.count(",") + cell.count(".") > 1:
                raise InputError(f"{file} has {cell[:_SHOWN]!r} on line {k}; expected a real number.")
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
