"""Writing that survives a kill or a power cut. When one of these functions returns, its work is on the disk."""

import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from loopcert.errors import InputError

TEMPORARY = ".loopcert-*.tmp"
"""The names of files that are not yet in place. A kill may leave one behind."""
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)
"""What Windows and some network file systems answer when a folder, or a file opened for reading, is to be synced."""


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the operating system's refusal into one message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write `content` beside `path` and rename it into place, which leaves the old file or the new one."""
    target = Path(os.path.realpath(path))
    temporary = target.parent / TEMPORARY.replace("*", secrets.token_hex(6))
    with writing(path):
        if Path(path).exists() and not Path(path).is_file():  # A device or a pipe must not be replaced.
            Path(path).write_bytes(content)
            return
        try:
            _write(temporary, "xb", content)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    sync(target.parent)


def append(path: Path, content: bytes) -> None:
    """Add to the end of a file. A cut may leave any part of `content`, with zero bytes for the rest."""
    with writing(path):
        _write(path, "ab", content)


def make_folder(path: Path) -> None:
    """Make a folder and those above it, if they are missing."""
    with writing(path):
        path = path.absolute()
        missing = [folder for folder in path.parents if not folder.exists()]
        path.mkdir(parents=True, exist_ok=True)
    for folder in (path, *missing):
        sync(folder.parent)


def sync(path: Path) -> None:
    """Put on the disk a file's content, or the names in a folder."""
    with writing(path):
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                _flush(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise


def _write(path: Path, mode: str, content: bytes) -> None:
    with path.open(mode) as stream:
        stream.write(content)
        stream.flush()
        _flush(stream.fileno())


def _flush(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # There, fsync stops at the drive's own cache.
        import fcntl

        with suppress(OSError):  # Not every file system has it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
