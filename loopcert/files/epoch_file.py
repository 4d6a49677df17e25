"""The file of one epoch of a run: its loop, less what a shared file beside it holds, and its certificate."""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.files.jsonfile import with_infinities
from loopcert.files.npz import npz_bytes, read_npz
from loopcert.files.packing import NUMBERS, pack, unpack
from loopcert.files.schema import as_count, require_readable
from loopcert.files.sparse_parts import split_sparse
from loopcert.files.text import reading
from loopcert.systems.matrices import Array

FORMAT_VERSION = 2
"""That of the first runs to have such files."""
_INDEX, _STATE = "loopcert_epoch", "s"
_BARE_NAME = re.compile(r"[\w-]+\.npz", re.ASCII)
"""A file in the same folder, on any platform."""


@dataclass(frozen=True, eq=False)
class Shared:
    """An ordinary loop file, whose arrays the epochs beside it need not repeat."""

    name: str
    sha256: str
    arrays: Mapping[str, Array]

    @classmethod
    def write(cls, path: Path, loop: Mapping[str, object]) -> "Shared":
        """Store the named arrays of a loop."""
        content = npz_bytes(loop)
        write_atomically(path, content)
        arrays = {name: np.asarray(value) for name, value in split_sparse(loop).items()}
        return cls(path.name, hashlib.sha256(content).hexdigest(), arrays)

    @classmethod
    def read(cls, owner: str | os.PathLike[str], name: object, sha256: str) -> "Shared":
        """The file that the epoch file `owner` refers to, if it is in the same folder and has this hash."""
        if not isinstance(name, str) or not _BARE_NAME.fullmatch(name):
            raise InputError(f"{owner} refers to {name!r}; expected the name of an .npz file in its own folder.")
        path = Path(os.path.realpath(owner)).with_name(name)
        if Path(os.path.realpath(path)).parent != path.parent:
            raise InputError(f"{owner} refers to {path}, a link that leads outside its folder; put the file there.")
        if not os.path.exists(path):
            raise InputError(
                f"{owner} needs {name}, which holds its run's plant and is missing from {path.parent}; "
                "keep the two files together."
            )
        with reading(path, "an .npz archive"):
            content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() != sha256:
            raise InputError(f"{path} was altered, or is of another run: it lacks the SHA-256 that {owner} gives.")
        return cls(name, sha256, read_npz(path, content=content))

    def holds(self, name: str, value: object) -> bool:
        """Whether it has this very array, bit for bit."""
        if name not in self.arrays:
            return False
        ours, theirs = self.arrays[name], np.asarray(value)
        return (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape) and ours.tobytes() == theirs.tobytes()


@dataclass(frozen=True, eq=False)
class EpochFile:
    """The named arrays of the whole loop, and the fields of its certificate but for the loop."""

    loop: dict[str, Any]
    certificate: dict[str, object] | None
    shared: Shared

    def write(self, path: Path, state: Array | None) -> None:
        """Store it beside its shared file, with the live plant's state as a plain array."""
        arrays = split_sparse(self.loop)
        same = [name for name, value in arrays.items() if self.shared.holds(name, value)]
        tree = {
            "shared": {"file": self.shared.name, "sha256": self.shared.sha256, "arrays": same},
            "loop": {name: value for name, value in arrays.items() if name not in same},
            "certificate": self.certificate,
        }
        members: dict[str, object] = {"format_version": FORMAT_VERSION, **pack(tree, _INDEX)}
        if state is not None:
            members[_STATE] = state
        write_atomically(path, npz_bytes(members, compressed=True))

    @classmethod
    def of(cls, path: str | os.PathLike[str], members: Mapping[str, Array]) -> "EpochFile | None":
        """What the arrays of the `.npz` file at `path` stand for. `None` if it is no epoch file."""
        if _INDEX not in members:
            return None
        with reading(path, "an epoch's file"):
            require_readable(path, as_count("format_version", members["format_version"]), FORMAT_VERSION)
            _require_fields(path, members.keys() - {_STATE}, {"format_version", _INDEX, NUMBERS})
            tree = unpack(members, _INDEX, str(path))
            _require_fields(path, set(tree), {"shared", "loop", "certificate"})
            reference = tree["shared"]
            _require_fields(path, set(reference), {"file", "sha256", "arrays"})
            shared = Shared.read(path, reference["file"], reference["sha256"])
            loop = {name: with_infinities(value) for name, value in tree["loop"].items()}
            for name in reference["arrays"]:
                if name in loop or name not in shared.arrays:
                    raise InputError(f"{path} takes {name} from {shared.name}; expected it there, and only there.")
                loop[name] = shared.arrays[name]
            if not isinstance(tree["certificate"], dict | None):
                raise InputError(f"The certificate in {path} must be an object or null.")
            return cls(loop, tree["certificate"], shared)


def _require_fields(path: str | os.PathLike[str], found: set[str], expected: set[str]) -> None:
    """An unknown field is refused too: it could change the loop, or be a claim that nothing checks."""
    if wrong := sorted(found ^ expected):
        raise InputError(f"{path} {'lacks the' if wrong[0] in expected else 'has the unknown'} field {wrong[0]}.")
