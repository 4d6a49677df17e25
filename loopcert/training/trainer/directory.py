"""Writing a run directory so that a kill or a power cut at any moment loses at most the epoch under way.

Each write is on the disk before the next begins. An epoch's own file comes first, then the checkpoint, which also
holds its record, then its line of the log. So nothing names a missing file, and the log lacks at most its last line,
or a part of it.
"""

import json
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from loopcert import __version__
from loopcert.certificates import Certificate
from loopcert.certificates.storage.history import (
    CERTIFICATE,
    CONTROLLER,
    EPOCHS,
    FORMAT,
    FORMAT_VERSION,
    HEADER,
    START,
    History,
    path_inside,
)
from loopcert.certificates.storage.writing import certificate_tree
from loopcert.errors import InputError
from loopcert.files import to_arrays
from loopcert.files.atomic import TEMPORARY, append, make_folder, sync, write_atomically, writing
from loopcert.files.epoch_file import EpochFile, Shared
from loopcert.files.npz import read_npz, write_npz
from loopcert.files.schema import as_count
from loopcert.files.text import reading
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.training.trainer.locking import lock_folder
from loopcert.training.trainer.settings import Settings

CHECKPOINT, UNCERTIFIED, WEIGHTS = "checkpoint.npz", "uncertified.npz", "epochs"
_FINAL_FILES = (CONTROLLER, CERTIFICATE, UNCERTIFIED)
_RUN_FILES = (HEADER, START, EPOCHS, *_FINAL_FILES, CHECKPOINT, WEIGHTS)

JsonObject: TypeAlias = dict[str, Any]
"""A run's header, an epoch's record or a checkpoint's notes. docs/formats.md gives the fields."""


def _json(value: JsonObject, indent: int | None = None) -> bytes:
    return json.dumps(value, allow_nan=False, indent=indent).encode() + b"\n"


class RunDirectory:
    """A locked directory."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.header: JsonObject = {"format": FORMAT, "format_version": FORMAT_VERSION, "loopcert": __version__}
        self.earlier: list[JsonObject] = []  # The records of the epochs before a resume.
        self.shared: Shared | None = None
        make_folder(self.folder)
        with writing(folder):
            self.lock = lock_folder(self.folder)

    def close(self) -> None:
        """Release the lock."""
        self.lock.release()

    def begin(self, identity: JsonObject, *, resume: bool) -> None:
        """Claim the directory for the run of this `identity`: its starting loop, back end and settings."""
        identity = json.loads(_json(identity))  # As it will read back, with lists for tuples.
        if resume and (self.folder / HEADER).exists():
            history = History.read(self.folder)
            self._require_resumable(history, identity)
            self.earlier = history.epochs
            self.header["format_version"] = history.header["format_version"]
        elif taken := [name for name in _RUN_FILES if (self.folder / name).exists()]:
            raise InputError(f"{self.folder} already holds a run ({taken[0]}); resume it, or choose another directory.")
        weights = path_inside(self.folder, WEIGHTS)
        self.header |= identity
        # This syncs the folder, and so also a checkpoint that a killed run had only just renamed.
        write_atomically(self.folder / HEADER, _json(self.header, indent=1))
        make_folder(weights)
        for stray in (*self.folder.glob(TEMPORARY), *weights.glob(TEMPORARY)):
            stray.unlink()

    def _require_resumable(self, history: History, identity: JsonObject) -> None:
        defaults = json.loads(_json(Settings().plain()))  # For the settings that an older release did not have.
        was = history.header | defaults | history.settings
        now = identity | identity["settings"]
        differs = [name for name in now if name not in ("settings", "epochs") and was.get(name) != now[name]]
        if differs:
            raise InputError(f"{self.folder} holds another run, which differs in {', '.join(differs)}.")
        done = len(history.epochs)
        if done > now["epochs"]:
            raise InputError(f"{self.folder} already has {done} epochs, more than the {now['epochs']} asked for.")
        if done and not (self.folder / CHECKPOINT).exists():
            raise InputError(f"{self.folder / CHECKPOINT} is missing, so the run cannot go on.")

    def store(
        self, stem: str, loop: AnyLoop, certificate: Certificate | None, state: Array | None, *, is_new_network: bool
    ) -> list[str | None]:
        """Write a loop, its certificate and the live state as one file, and return the relative path of each."""
        self._upgrade()
        arrays = to_arrays(loop)
        if is_new_network or self.shared is None:
            self.shared = Shared.write(self.folder / WEIGHTS / f"shared-{stem}.npz", arrays)
        name = f"{WEIGHTS}/{stem}.npz"
        tree = None if certificate is None else certificate_tree(certificate)
        EpochFile(arrays, tree, self.shared).write(self.folder / name, state)
        return [None if part is None else name for part in (loop, certificate, state)]

    def store_state(self, stem: str, state: Array) -> str:
        """Write the live state of an epoch that keeps its weights, and return the relative path."""
        self._upgrade()
        name = f"{WEIGHTS}/{stem}-state.npz"
        write_npz(self.folder / name, {"s": state})
        return name

    def commit(self, arrays: dict[str, Array], notes: JsonObject) -> None:
        """Complete the epoch of `notes["record"]`."""
        self._upgrade()
        for name in _FINAL_FILES:  # A finished run is being extended; their content is also among its epochs.
            (self.folder / name).unlink(missing_ok=True)
        own = {"notes": np.frombuffer(_json(notes), np.uint8), "format_version": FORMAT_VERSION}
        write_npz(self.folder / CHECKPOINT, arrays | own)
        record = notes["record"]
        if record["epoch"] == 0:
            self._write_log(record)
        else:
            append(self.folder / EPOCHS, _json(record))

    def restore(self) -> tuple[dict[str, Array], JsonObject] | None:
        """What was last committed, if anything was. The log is brought up to it."""
        path = self.folder / CHECKPOINT
        if not path.exists():
            return None
        arrays = read_npz(path, limited=False)
        if (version := as_count("format_version", arrays.pop("format_version", 1))) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version}; this loopcert reads up to {FORMAT_VERSION}. Upgrade it."
            )
        with reading(self.folder / HEADER, f"in step with {CHECKPOINT}"):
            notes = json.loads(arrays.pop("notes").tobytes())
            epoch, last_loop = notes["record"]["epoch"], notes["files"][0]
            if epoch - len(self.earlier) not in (0, 1):
                raise InputError(
                    f"{path} is at epoch {epoch} and {EPOCHS} at {len(self.earlier)}; they do not belong together."
                )
        if epoch > (asked := self.header["settings"]["epochs"]):
            raise InputError(f"{self.folder} already has {epoch} epochs, more than the {asked} asked for.")
        last_file = path_inside(self.folder, last_loop)
        last = EpochFile.of(last_file, read_npz(last_file))
        self.shared = None if last is None else last.shared
        if epoch > 0:
            self.earlier[epoch - 1 :] = [notes["record"]]
        self._write_log(notes["record"])
        return arrays, notes

    def finish(self, loop: AnyLoop, certificate: Certificate | None, *, in_force: bool) -> None:
        """Write the final loop, under a name that says if it may not run, and its certificate. Each stands alone."""
        write_npz(self.folder / (CONTROLLER if in_force else UNCERTIFIED), to_arrays(loop))
        if certificate is not None:
            certificate.save(self.folder / CERTIFICATE)

    def _write_log(self, latest: JsonObject) -> None:
        """Write the whole log, as is done once when a run starts or resumes."""
        if latest["epoch"] == 0:
            write_atomically(self.folder / START, _json(latest))
        write_atomically(self.folder / EPOCHS, b"".join(_json(record) for record in self.earlier))

    def _upgrade(self) -> None:
        """Before an older run gains an epoch, make it one of today's. Its files stay; version 1 never synced them."""
        if self.header["format_version"] == FORMAT_VERSION:
            return
        weights = self.folder / WEIGHTS
        for path in (*weights.iterdir(), weights, self.folder / START, self.folder / CHECKPOINT):
            if path.is_file() or path.is_dir():
                sync(path)
        self.header["format_version"] = FORMAT_VERSION
        write_atomically(self.folder / HEADER, _json(self.header, indent=1))
