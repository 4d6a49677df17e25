"""A process group's jobs and answers as bytes: a JSON outline, and then the arrays as they are. Nothing is pickled."""

import json
from collections.abc import Callable
from dataclasses import fields, is_dataclass

import numpy as np
from scipy import sparse

from loopcert.certificates.certificate import Certificate, Local, Multipliers, Product
from loopcert.certificates.checker import Check
from loopcert.certificates.checker.by_nodes import Report
from loopcert.files.decoding import from_arrays
from loopcert.files.encoding import to_arrays
from loopcert.systems import AnyLoop, Loop, LureLoop
from loopcert.systems.matrices import Array
from loopcert.verify.engines.local.node_barrier import BarrierGradient, Point

_RECORDS: dict[str, Callable[..., object]] = {
    kind.__name__: kind for kind in (Certificate, Local, Multipliers, Product, Check, Report, Point, BarrierGradient)
}
_WORD = 8
"""Each array starts at a multiple of this many bytes. The first word is the outline's length."""


class Channel:
    """One end of a line. Both ends remember the last loop that passed, so that it is sent only once."""

    def __init__(self) -> None:
        self.loop: AnyLoop | None = None
        self._sent: AnyLoop | None = None
        self._rest: Array = np.empty(0, np.uint8)

    def pack(self, value: object) -> Array:
        """The bytes of nested lists, records, loops, arrays and plain values."""
        arrays: list[Array] = []
        self._sent = self.loop
        outline = json.dumps(self._outline(value, arrays)).encode()
        parts: list[Array] = [np.array([len(outline)], dtype=np.int64), np.frombuffer(outline, np.uint8), *arrays]
        padded = [(np.ravel(part).view(np.uint8), np.zeros(-part.nbytes % _WORD, np.uint8)) for part in parts]
        content = np.concatenate([piece for pair in padded for piece in pair])
        self.loop = self._sent  # Only now, since the other end never hears of a message that failed here.
        return content

    def unpack(self, content: Array) -> object:
        """The value that the other end packed. Tuples come back as lists."""
        self._rest = content
        length = int(self._take("int64", []))
        return self._value(json.loads(self._take("uint8", [length]).tobytes()))

    def _outline(self, value: object, arrays: list[Array]) -> object:
        if isinstance(value, Loop | LureLoop):
            is_known, self._sent = value is self._sent, value
            return {"loop": None if is_known else self._outline(to_arrays(value), arrays)}
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": [value.dtype.str, value.shape]}
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return {"sparse": self._outline([rows.data, rows.indices, rows.indptr, rows.shape], arrays)}
        if is_dataclass(value):
            named = {field.name: getattr(value, field.name) for field in fields(value)}
            return {"record": [type(value).__name__, self._outline(named, arrays)]}
        if isinstance(value, dict):
            return {"named": {name: self._outline(entry, arrays) for name, entry in value.items()}}
        if isinstance(value, list | tuple):
            return [self._outline(entry, arrays) for entry in value]
        return value.item() if isinstance(value, np.generic) else value

    def _value(self, outline: object) -> object:
        match outline:
            case {"loop": arrays}:
                if isinstance(named := self._value(arrays), dict):
                    self.loop = from_arrays(named, strict=True)
                return self.loop
            case {"array": [dtype, shape]}:
                return self._take(dtype, shape)
            case {"sparse": [*parts, shape]}:
                return sparse.csr_array(tuple(map(self._value, parts)), shape=tuple(shape))
            case {"record": [name, {"named": named}]}:
                return _RECORDS[name](**{key: self._value(entry) for key, entry in named.items()})
            case {"named": named}:
                return {key: self._value(entry) for key, entry in named.items()}
            case list():
                return [self._value(entry) for entry in outline]
        return outline

    def _take(self, dtype: str, shape: list[int]) -> Array:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        taken, self._rest = self._rest[:size], self._rest[size + -size % _WORD :]
        return taken.view(dtype).reshape(shape)
