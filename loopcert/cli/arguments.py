"""The flags that several commands share, and the reading of their text."""

import os
import re
import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

from loopcert.errors import InputError

_DECIMAL_COMMA = re.compile(r"[-+]?0,\d*[1-9]\d*|.*\d,0\d.*")
"""As in 0,5 or 1,05: a list seldom starts with a lone zero, and no number starts with a zero and another digit."""

Names = Annotated[
    list[str] | None,
    Option("--name", metavar="OURS=YOURS", help="Read your array as ours, as in A=AG. YOURS= leaves it out."),
]
Period = Annotated[
    float | None, Option("--dt", help="A and B are continuous: u is held for this period, or with 0 not at all.")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Rate = Annotated[
    float | None, Option(help="Demand that the proved bound on the distance shrinks by this factor a step.")
]
Cover = Annotated[
    str | None, Option(metavar="BOX", help="Demand that the region holds this box: R, R1,R2,… or LOW:HIGH.")
]
Equilibrium = Annotated[
    str | None, Option(metavar="X", help="A guess X1,X2,… at the plant's state in the equilibrium that is meant.")
]
LeastShare = Annotated[
    float | None, Option(metavar="S", help="Exit with status 1 unless this share of the box, up to 1, is proved.")
]
Report = Annotated[Path | None, Option(help="Write an HTML report here, whatever the verdict.")]
NoMargins = Annotated[
    bool, Option("--no-margins", help="Leave the margins out of the report, which saves a few seconds.")
]


def parse_names(pairs: list[str] | None) -> dict[str, str]:
    """The mapping that the uses of --name give."""
    if pairs is None:
        return {}
    names = {}
    for pair in pairs:
        for entry in pair.split(","):
            ours, sign, yours = entry.partition("=")
            if not sign:
                raise InputError(f"--name takes OURS=YOURS, as in A=AG; got {' '.join(pairs)}.")
            names[ours.strip()] = yours.strip()
    return names


def parse_box(flag: str, text: str | None) -> list[float] | list[list[float]] | None:
    """A number or a list, or for LOW:HIGH two rows."""
    if text is None:
        return None
    _warn_of_decimal_comma(flag, text)
    try:
        rows = [[float(word) for word in row.split(",")] for row in text.split(":")]
    except ValueError:
        raise InputError(f"{flag} takes numbers as R, R1,R2,… or LOW:HIGH, got {text!r}.") from None
    return rows if len(rows) > 1 else rows[0]


def parse_vector(flag: str, text: str) -> list[float]:
    """Numbers separated by commas."""
    _warn_of_decimal_comma(flag, text)
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, got {text!r}.") from None


def _warn_of_decimal_comma(flag: str, text: str) -> None:
    if any(_DECIMAL_COMMA.fullmatch(side.strip()) for side in text.split(":")):
        warnings.warn(
            f"In {flag} {text}, a comma separates two numbers. If it is a decimal comma, write a point instead.",
            stacklevel=1,
        )


def require_share(least_share: float | None) -> None:
    """Refuse a --least-share that is no share."""
    if least_share is not None and not 0 <= least_share <= 1:
        raise InputError(f"--least-share takes a share from 0 to 1, as in 0.99; got {least_share:g}.")


def shortfall(share: float, least_share: float | None) -> str:
    """A sentence to append if the proved fraction of the box is less than --least-share demands, and else nothing."""
    if least_share is None or share >= least_share:
        return ""
    return f" The proved share is below the {100 * least_share:g}% that --least-share demands."


def require_writable(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse before the work, not after it."""
    taken = {path.resolve() for path in inputs if path is not None}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"Cannot write {path}: it is also an input or another output.")
        if not _can_write(path):
            raise InputError(f"Cannot write {path}: expected a file in a directory that exists and is writable.")
        taken.add(path.resolve())


def make_folder(folder: Path, *, parents: bool) -> None:
    """Make the folder for a command's files, if it is missing."""
    try:
        folder.mkdir(parents=parents, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def _can_write(path: Path) -> bool:
    if path.is_dir() or not path.parent.is_dir():
        return False
    return path.exists() or os.access(path.parent, os.W_OK)
