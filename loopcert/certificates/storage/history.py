"""The record of a training run, as its directory holds it. docs/formats.md describes the files."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

from loopcert.errors import InputError
from loopcert.files.jsonfile import parse_json, read_json
from loopcert.files.text import MAX_BYTES, read_text, reading, require_size

FORMAT = "loopcert-run"
FORMAT_VERSION = 3
HEADER, START, EPOCHS, CONTROLLER = "run.json", "start.json", "epochs.jsonl", "controller.npz"
CERTIFICATE = "controller-certificate.json"
_FIELDS = ("epoch", "verdict", "loop", "certificate")

Record: TypeAlias = dict[str, Any]
"""The JSON object of an epoch, of the start or of a change. Of its values, reading checks only `epoch`."""


@dataclass(frozen=True, eq=False)
class History:
    """The header, the record of the starting weights (`None` until it is written) and one record an epoch.

    If it `is_torn`, the log ends in a part of one more line, which a power cut may leave.
    """

    folder: Path
    header: dict[str, Any]
    start: Record | None
    epochs: list[Record]
    is_torn: bool = False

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
        epochs, is_torn = _read_epochs(folder / EPOCHS, version)
        if epochs and start is None:
            raise InputError(f"{folder / START} is missing; a run with epochs needs it.")
        return cls(folder, header, start, epochs, is_torn)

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
        return path_inside(self.folder, relative, may_be_linked=self.header["format_version"] == 1)


def path_inside(folder: Path, relative: object, *, may_be_linked: bool = False) -> Path:
    """A run's own file. Unless it `may_be_linked`, not even a symbolic link may lead out of the folder."""
    if not isinstance(relative, str) or PurePosixPath(relative).is_absolute() or ".." in relative or "\0" in relative:
        raise InputError(f"A record of {folder} names {relative!r}; expected a path inside the directory.")
    path = folder / relative
    if not may_be_linked and not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise InputError(f"{path} leads out of {folder}; expected the file itself inside the directory.")
    return path


def _read_epochs(path: Path, version: int) -> tuple[list[Record], bool]:
    """The records, and whether a torn line follows them. Version 1 replaced its log whole, so it has no such line."""
    if not path.exists():
        return [], False
    if version == 1:
        lines = [line for line in read_text(path).split("\n") if line.strip()]
        return [_parsed(line, number, path) for number, line in enumerate(lines, 1)], False
    epochs: list[Record] = []
    # The limit is on a line, as the log grows for as long as the run goes on.
    with reading(path, "UTF-8 text", limited=False), path.open("rb") as stream:
        while line := stream.readline(MAX_BYTES + 1):
            require_size(f"A line of {path}", len(line))
            if not line.strip():
                continue
            if not stream.peek(1) and _is_torn(line):
                return epochs, True
            epochs.append(_parsed(line.decode("utf-8-sig"), len(epochs) + 1, path))
    return epochs, False


def _is_torn(line: bytes) -> bool:
    """Whether a last line has zeros for blocks that never reached the disk, or stops before its object ends."""
    if b"\0" in line:
        return True
    if line.endswith(b"\n"):
        return False
    try:
        parse_json(line.decode("utf-8-sig"), EPOCHS)
    except (json.JSONDecodeError, UnicodeDecodeError):
        return True
    return False


def _parsed(line: str, epoch: int, path: Path) -> Record:
    with reading(path, f"JSON on line {epoch}", limited=False):
        return _record(parse_json(line, str(path)), epoch, path)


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
