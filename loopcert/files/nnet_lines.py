"""The lines of an `.nnet` text, by which such a file is recognised and then read."""

import re
from collections.abc import Iterator
from itertools import islice

_BLANK = " \t,\0\x1a\ufeff\u00a0"


def starts_as_nnet(text: str) -> bool:
    """Whether a text has the header: four counts, the widths of as many layers as the first says, and a flag."""
    rows = [cells for _, cells in islice(data_lines(text), 3)]
    if len(rows) < 3 or not all(cell.isdecimal() for cells in rows for cell in cells):
        return False
    counts, widths, flag = rows
    return len(counts) == 4 and counts[0] in (str(len(widths) - 1), str(len(widths) - 2)) and len(flag) == 1


def data_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line that is not blank, a comment, or a title above the header."""
    is_above_header = True
    for k, whole in enumerate(re.split(r"\r*\n|\r", text), 1):
        line = whole.partition("//")[0].rstrip(_BLANK).replace("\u2212", "-")
        is_above_header &= not line.lstrip(_BLANK)[:1].isdigit()
        if line and not is_above_header:
            yield k, [cell.strip(_BLANK) for cell in line.split(",")]
