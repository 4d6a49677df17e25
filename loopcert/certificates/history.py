"""The record of a training run, as its directory holds it. docs/formats.md describes the files."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

from loopcert.errors import InputError
from loopcert.files.jsonfile import parse_json, read_json
from loopcert.files.text import read_text, reading

FORMAT = "loopcert-run"
FORMAT_VERSION = 1
HEADER, START, EPOCHS, CONTROLLER = "run.json", "start.json", "epochs.jsonl", "controller.npz"
_FIELDS = ("epoch", "verdict", "loop", "certificate")

Record: TypeAlias = dict[str, Any]
"""The JSON object of an epoch, of the start or of a change. Of its values, reading checks only `epoch`."""


@dataclass(frozen=True, eq=False)
class History:
    """The header, the record of the starting weights (`None` until it is written) and one record an epoch."""

    folder: Path
    header: dict[str, Any]
    start: Record | None
    epochs: list[Record]

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> "History":
        """Read a run directory, finished or not. Reading proves nothing."""
        folder = Path(folder)
        if not (folder / HEADER).exists():
            raise InputError(f"{folder} is not a run directory: it has no {HEADER}.")
        header = read_json(folder / HEADER)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(f'{folder / HEADER} must be a JSON object with "format": "{FORMAT}".')
        version = header.get("format_version")
        if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
            raise InputError(
                f"{folder} has format_version {version!r}; this loopcert reads runs up to {FORMAT_VERSION}. Upgrade it."
            )
        settings = header.get("settings")
        if not isinstance(settings, dict) or any(type(settings.get(name)) is not int for name in ("horizon", "epochs")):
            raise InputError(f"{folder / HEADER} must have settings with a whole horizon and number of epochs.")
        start = None
        if (folder / START).exists():
            start = _record(read_json(folder / START), 0, folder / START)
        epochs = _read_epochs(folder / EPOCHS)
        if epochs and start is None:
            raise InputError(f"{folder / START} is missing; a run with epochs needs it.")
        return cls(folder, header, start, epochs)

    @property
    def settings(self) -> dict[str, Any]:
        """The training settings."""
        return self.header["settings"]

    def stages(self) -> Iterator[tuple[int, bool, Record]]:
        """In order of time: (epochs completed, whether the network changed just then, the record)."""
        if self.start is not None:
            yield 0, False, self.start
        for record in self.epochs:
            if record.get("change") is not None:
                yield record["epoch"] - 1, True, record["change"]
            yield record["epoch"], False, record

    def path(self, relative: object) -> Path:
        """The file that a record names, which must lie in the directory."""
        if (
            not isinstance(relative, str)
            or PurePosixPath(relative).is_absolute()
            or ".." in relative
            or "\0" in relative
        ):
            raise InputError(f"A record of {self.folder} names {relative!r}; expected a path inside the directory.")
        return self.folder / relative


def _read_epochs(path: Path) -> list[Record]:
    if not path.exists():
        return []
    lines = [line for line in read_text(path).split("\n") if line.strip()]
    epochs = []
    for number, line in enumerate(lines, 1):
        with reading(path, f"JSON on line {number}"):
            epochs.append(_record(parse_json(line, str(path)), number, path))
    return epochs


def _record(value: object, epoch: int, source: Path) -> Record:
    if not isinstance(value, dict) or not all(name in value for name in _FIELDS):
        raise InputError(f"The record of epoch {epoch} in {source} must be an object with {', '.join(_FIELDS)}.")
    if type(value["epoch"]) is not int or value["epoch"] != epoch:
        raise InputError(
            f"{source} has epoch {value['epoch']!r} where {epoch} was expected; a line is missing or moved."
        )
    if value.get("change") is not None:
        _record(value["change"], epoch, source)
    return value
