"""Text that can be printed on any terminal."""

import sys

_SPELLED = {"→": "->", "≤": "<=", "≥": ">=", "−": "-", "√": "sqrt ", "π": "pi", "σ": "sigma", "Δ": "Delta", "…": "..."}


class Printable(str):
    """A string that `print` spells out where the terminal lacks its symbols, as under Windows' code page 1252."""

    def __str__(self) -> str:
        text = super().__str__()
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return "".join(letter if letter.encode(encoding, "ignore") else _spelled(letter) for letter in text)


def _spelled(letter: str) -> str:
    return _SPELLED.get(letter) or letter.encode("ascii", "backslashreplace").decode()
