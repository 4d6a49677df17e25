"""Reading HDF5 within the limits, and from the one file alone."""

import math
from typing import Any

from loopcert.errors import InputError
from loopcert.files.text import MAX_ARRAYS, require_size
from loopcert.systems.matrices import Array


class Budget:
    """Counts what is read from one file."""

    def __init__(self, source: object) -> None:
        self.source, self.bytes, self.items = source, 0, 0

    def child(self, group: Any, name: str) -> Any:
        """The item at a path below `group`. A link to elsewhere is refused."""
        import h5py

        self.items += 1
        if self.items > 100 * MAX_ARRAYS:
            raise InputError(f"{self.source} has more than {100 * MAX_ARRAYS:,} items.")
        for part in name.split("/"):
            if not isinstance(group.get(part, getlink=True), h5py.HardLink):
                raise InputError(f"{name} in {self.source} is missing or a link; expected the data itself.")
            group = group[part]
        return group

    def read(self, dataset: Any) -> Array:
        """A dataset's values."""
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name} in {self.source} is stored in another file; expected the data itself.")
        self.bytes += max(math.prod(dataset.shape), math.prod(dataset.chunks or ())) * max(dataset.dtype.itemsize, 8)
        require_size(f"{self.source}, with {dataset.name.lstrip('/')} expanded,", self.bytes)
        return dataset[()]
