"""TOML as editors and word processors save it."""

import os
import re
import tomllib
from typing import Any

from loopcert.errors import InputError
from loopcert.files.text import read_text
from loopcert.systems.equations.syntax import shortened


def read_toml(path: str | os.PathLike[str], most_bytes: int, what: str, example: str) -> dict[str, Any]:
    """The table in a file. `what` names the kind of file in a message, and `example` shows a line with quotes."""
    if os.path.isfile(path) and os.path.getsize(path) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes:,} bytes for {what}.")
    text = read_text(path, errors="replace")  # A stray byte does no harm in a comment, and is refused anywhere else.
    lines = re.split(r"\r\n?|\n", text.rstrip("\x1a\0").replace("\u00a0", " "))
    try:
        return tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        line = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        shown = f", in {shortened(lines[int(line[1]) - 1])!r}" if line else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{shown}. An expression stands in straight quotes, as in {example}."
        ) from None
