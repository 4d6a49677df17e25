"""Writing that leaves the old file or the new one, never a part of either."""

import os
import secrets
from pathlib import Path

from loopcert.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes, *, durable: bool = True) -> None:
    """Write `content` beside `path` and rename it into place.

    That is enough against a killed process. `durable` also flushes it to the disk first, against a power cut.
    """
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".loopcert-{secrets.token_hex(6)}.tmp"
    try:
        if Path(path).exists() and not Path(path).is_file():  # A device or a pipe must not be replaced.
            Path(path).write_bytes(content)
            return
        try:
            with temporary.open("xb") as stream:
                stream.write(content)
                if durable:
                    stream.flush()
                    os.fsync(stream.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
