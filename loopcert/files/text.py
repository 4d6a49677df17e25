"""The one place where bytes become text, and where a file's size is limited."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager

from loopcert.errors import InputError

MAX_BYTES = 2**30
"""The most that a file, or the arrays in it once expanded, may take. A loop of 10,000 nodes takes 0.01 of it."""
MAX_ARRAYS = 10_000
"""The most arrays in one file or folder."""
MAX_DEPTH = 32
"""The deepest nesting of lists, objects or structs."""
FLOAT_BYTES = 8
"""What a number takes once it is read, however the file stores it."""
_GIB = 2**30
_SHOWN_DETAIL = 200
"""The most characters of a parser's own message that ours repeats."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_size(what: object, size: float, limit: int = MAX_BYTES) -> None:
    """Refuse something larger than the limit."""
    if size > limit:
        raise InputError(f"{what} takes {size / _GIB:,.1f} GiB or more; the limit is {limit / _GIB:g} GiB.")


@contextmanager
def reading(
    path: str | os.PathLike[str], expected: str, *, limited: bool = True, limit: int = MAX_BYTES
) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one message."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{path} is not a regular file; expected {expected}.")
        size = os.path.getsize(path)
        if limited:
            require_size(path, size, limit)
        yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in the available memory.") from None
    except Exception as error:
        detail = str(error).strip().partition("\n")[0][:_SHOWN_DETAIL] or type(error).__name__
        raise InputError(f"{path} is truncated, damaged or not {expected} ({detail}).") from None


def encoding_of(content: bytes) -> str:
    """UTF-8, or UTF-16 or UTF-32 if a byte-order mark or the zero bytes at the start say so."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:2].count(0) == 1:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return encoding


def read_text(path: str | os.PathLike[str], *, errors: str = "strict", limit: int = MAX_BYTES) -> str:
    """A file's text, in the encoding that its start shows."""
    with reading(path, "UTF-8 or UTF-16 text", limit=limit), open(path, "rb") as stream:
        content = stream.read()
        try:
            return content.decode(encoding_of(content), errors)
        except UnicodeDecodeError as error:
            line = error.object[: error.start].count(b"\n") + 1
            raise InputError(f"{path} is not UTF-8 or UTF-16 text on line {line}; save it as UTF-8.") from None
