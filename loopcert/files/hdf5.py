"""Reading HDF5 within the limits, and from the one file alone."""

import math
from typing import TYPE_CHECKING

from loopcert.errors import InputError
from loopcert.files.text import FLOAT_BYTES, MAX_ARRAYS, require_size
from loopcert.systems.matrices import Array

if TYPE_CHECKING:
    import h5py

_MAX_ITEMS = 100 * MAX_ARRAYS
"""The most groups and datasets visited in one file. An array may take several, and links can form a cycle."""


class Budget:
    """Counts what is read from one file."""

    def __init__(self, source: object) -> None:
        self.source = source
        self.bytes = 0
        self.items = 0

    def child(self, group: "h5py.Group", name: str) -> "h5py.Group | h5py.Dataset":
        """The item at a path below `group`. A link to elsewhere is refused."""
        import h5py

        self.items += 1
        if self.items > _MAX_ITEMS:
            raise InputError(f"{self.source} has more than {_MAX_ITEMS:,} items.")
        for part in name.split("/"):
            if not isinstance(group.get(part, getlink=True), h5py.HardLink):
                raise InputError(f"{name} in {self.source} is missing or a link; expected the data itself.")
            group = group[part]
        return group

    def read(self, dataset: "h5py.Dataset") -> Array:
        """A dataset's values."""
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name} in {self.source} is stored in another file; expected the data itself.")
        entries = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
        self.bytes += entries * max(dataset.dtype.itemsize, FLOAT_BYTES)
        require_size(f"{self.source}, with {dataset.name.lstrip('/')} expanded,", self.bytes)
        return dataset[()]
