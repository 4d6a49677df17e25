"""Writing a run directory so that a kill at any moment loses at most the epoch under way.

Every file is renamed into place. An epoch's own files come first, then the checkpoint, which also holds its record,
then the log; so the log never names a missing file and is at most one line behind.
"""

import errno
import json
import os
import tempfile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from loopcert import __version__
from loopcert.certificates import Certificate
from loopcert.certificates.history import CONTROLLER, EPOCHS, FORMAT, FORMAT_VERSION, HEADER, START, History
from loopcert.certificates.storage import certificate_bytes
from loopcert.errors import InputError
from loopcert.files import to_arrays
from loopcert.files.atomic import write_atomically
from loopcert.files.npz import read_npz, write_npz
from loopcert.files.text import reading
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array

CHECKPOINT, UNCERTIFIED, WEIGHTS = "checkpoint.npz", "uncertified.npz", "epochs"
_RUN_FILES = (HEADER, START, EPOCHS, CONTROLLER, UNCERTIFIED, CHECKPOINT, WEIGHTS)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)

JsonObject: TypeAlias = dict[str, Any]
"""A run's header, an epoch's record or a checkpoint's notes. docs/formats.md gives the fields."""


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


def _lock(folder: Path) -> BaseFileLock:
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


def _json(value: JsonObject, indent: int | None = None) -> bytes:
    return json.dumps(value, allow_nan=False, indent=indent).encode() + b"\n"


class RunDirectory:
    """A locked directory. The lock is the operating system's, so it ends with the process."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.lines: list[bytes] = []
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.lock = _lock(self.folder)
        except OSError as error:
            raise InputError(f"Cannot write {folder}: {error.strerror}.") from None

    def close(self) -> None:
        """Release the lock."""
        self.lock.release()

    def begin(self, identity: JsonObject, *, resume: bool) -> None:
        """Claim the directory for the run of this `identity`: its starting loop, back end and settings."""
        identity = json.loads(_json(identity))  # As it will read back, with lists for tuples.
        if resume and (self.folder / HEADER).exists():
            history = History.read(self.folder)
            self._require_resumable(history, identity)
            self.lines = [_json(record) for record in history.epochs]
        elif taken := [name for name in _RUN_FILES if (self.folder / name).exists()]:
            raise InputError(f"{self.folder} already holds a run ({taken[0]}); resume it, or choose another directory.")
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "loopcert": __version__}
        write_atomically(self.folder / HEADER, _json(header | identity, indent=1))
        (self.folder / WEIGHTS).mkdir(exist_ok=True)
        for stray in (*self.folder.glob(".loopcert-*.tmp"), *self.folder.glob(f"{WEIGHTS}/.loopcert-*.tmp")):
            stray.unlink()

    def _require_resumable(self, history: History, identity: JsonObject) -> None:
        was = history.header | history.settings
        now = identity | identity["settings"]
        differs = [name for name in now if name not in ("settings", "epochs") and was.get(name) != now[name]]
        if differs:
            raise InputError(f"{self.folder} holds another run, which differs in {', '.join(differs)}.")
        done = len(history.epochs)
        if done > now["epochs"]:
            raise InputError(f"{self.folder} already has {done} epochs, more than the {now['epochs']} asked for.")
        if done and not (self.folder / CHECKPOINT).exists():
            raise InputError(f"{self.folder / CHECKPOINT} is missing, so the run cannot go on.")

    def store(self, stem: str, loop: AnyLoop, certificate: Certificate | None, state: Array | None) -> list[str | None]:
        """Write a loop, its certificate and the live state, and return their relative paths."""
        loop_file = f"{WEIGHTS}/{stem}.npz"
        write_npz(self.folder / loop_file, to_arrays(loop), durable=False)
        certificate_file = state_file = None
        if certificate is not None:
            certificate_file = f"{WEIGHTS}/{stem}.json"
            write_atomically(self.folder / certificate_file, certificate_bytes(certificate), durable=False)
        if state is not None:
            state_file = f"{WEIGHTS}/{stem}-state.npz"
            write_npz(self.folder / state_file, {"s": state}, durable=False)
        return [loop_file, certificate_file, state_file]

    def commit(self, arrays: dict[str, Array], notes: JsonObject) -> None:
        """Complete the epoch of `notes["record"]`."""
        for name in (CONTROLLER, UNCERTIFIED):  # A finished run is being extended; the file is also among its epochs.
            (self.folder / name).unlink(missing_ok=True)
        write_npz(self.folder / CHECKPOINT, arrays | {"notes": np.frombuffer(_json(notes), np.uint8)}, durable=False)
        self._log(notes["record"])

    def restore(self) -> tuple[dict[str, Array], JsonObject] | None:
        """What was last committed, if anything was."""
        path = self.folder / CHECKPOINT
        if not path.exists():
            return None
        arrays = read_npz(path, limited=False)
        with reading(self.folder / HEADER, f"in step with {CHECKPOINT}"):
            notes = json.loads(arrays.pop("notes").tobytes())
            epoch = notes["record"]["epoch"]
            if epoch - len(self.lines) not in (0, 1):
                raise InputError(
                    f"{path} is at epoch {epoch} and {EPOCHS} at {len(self.lines)}; they do not belong together."
                )
        del self.lines[max(epoch - 1, 0) :]
        self._log(notes["record"])
        return arrays, notes

    def finish(self, loop: AnyLoop, *, in_force: bool) -> None:
        """Write the final loop, under a name that says if it may not run."""
        write_npz(self.folder / (CONTROLLER if in_force else UNCERTIFIED), to_arrays(loop))

    def _log(self, record: JsonObject) -> None:
        if record["epoch"] == 0:
            write_atomically(self.folder / START, _json(record), durable=False)
        else:
            self.lines.append(_json(record))
        write_atomically(self.folder / EPOCHS, b"".join(self.lines), durable=False)
