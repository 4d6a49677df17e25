"""The lock that keeps two runs out of one directory. It is the operating system's, so it ends with the process."""

import errno
import tempfile
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from loopcert.errors import InputError

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def _acquire(path: Path) -> BaseFileLock | None:
    """The operating system's lock on this file, or `None` if it gives none."""
    lock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except (Timeout, NotImplementedError):
        return None
    except OSError as error:
        if error.errno in _NO_LOCKS:
            return None
        raise
    if isinstance(lock, SoftFileLock):  # The platform has only marker files, which outlive a killed run.
        lock.release()
        return None
    return lock


def lock_folder(folder: Path) -> BaseFileLock:
    """Lock a run directory. A file that nobody else knows tells a busy lock from a file system that has none."""
    if (lock := _acquire(folder / ".lock")) is not None:
        return lock
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as private:
        if (probe := _acquire(Path(private) / ".lock")) is None:
            raise InputError(
                f"The file system of {folder} has no file locks, which keep two runs apart; "
                "choose a directory on a local disk."
            )
        probe.release()
    raise InputError(f"{folder} is in use by another run; wait for it, or choose another directory.")
