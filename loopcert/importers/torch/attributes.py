"""What a module holds, so that we see what a forward pass changes, and can put it back."""

import random
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import NamedTuple, NoReturn

import numpy as np
import torch

from loopcert.importers.torch.internals import TABLES, WEIGHT_CACHES

_DEPTH = 3
"""How many objects deep we look behind a module's attribute. Deeper lie environments and loggers."""
_MOST_ITEMS = 10_000
"""A longer list or array is data, such as a replay buffer, and its items are not watched."""
_CODE = (type, FunctionType, MethodType, ModuleType)
_MISSING = object()

Slot = tuple[dict[object, object], object]
"""An attribute, as the dictionary that holds it and its key."""


class Unreadable:
    """Stands in for an attribute that a forward pass may overwrite but must not use."""

    def __bool__(self) -> NoReturn:
        raise TypeError("the attribute is read")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("the attribute is read")


class _Watched(NamedTuple):
    """Something that a forward pass may change in place."""

    name: str
    is_same: Callable[[], bool]
    put_back: Callable[[], object]


class Snapshot:
    """The attributes of some modules, and the state of the global random generators."""

    def __init__(self, modules: Sequence[torch.nn.Module]) -> None:
        self._seen: set[int] = set()
        self._tables: list[tuple[str, dict[object, object], dict[object, object]]] = []
        self._values: list[_Watched] = []
        self._generators: list[_Watched] = []
        self._torch_state = torch.get_rng_state()
        self._watch_generator("Python's random", random.getstate, random.setstate)
        self._watch_generator("numpy.random", np.random.get_state, np.random.set_state)  # noqa: NPY002
        for module in modules:
            self._watch(type(module).__name__, module, _DEPTH)
            for layer in module.modules():
                if isinstance(layer, torch.jit.ScriptModule):  # Its tensors are in no dictionary.
                    for name, tensor in (*layer.named_parameters(), *layer.named_buffers()):
                        self._watch(name, tensor, 0)

    def drawn(self) -> list[str]:
        """The generators of Python and NumPy that have given random numbers."""
        return [name for name, is_same, _ in self._generators if not is_same()]

    def altered(self) -> list[str]:
        """The tensors, arrays and lists that were changed in place."""
        names = [name for name, is_same, _ in self._values if not is_same()]
        return [name for name in names if not any(f".{cache}" in name for cache in WEIGHT_CACHES)]

    def assigned(self) -> dict[str, Slot]:
        """The attributes that were given another value."""
        return {
            f"{name}.{key}": (table, key)
            for name, table, saved in self._tables
            for key in _differences(table, saved)
            if key not in WEIGHT_CACHES
        }

    def restore(self) -> None:
        """Put everything back."""
        for _, table, saved in self._tables:
            if _differences(table, saved):
                table.clear()
                table.update(saved)
        for _, is_same, put_back in (*self._values, *self._generators):
            if not is_same():
                put_back()
        torch.set_rng_state(self._torch_state)

    def _watch(self, name: str, value: object, depth: int) -> None:
        if id(value) in self._seen or isinstance(value, _CODE):
            return
        self._seen.add(id(value))
        if isinstance(value, torch.Tensor):
            self._watch_tensor(name, value)
        elif isinstance(value, np.ndarray):
            if value.size <= _MOST_ITEMS:
                old = value.copy()
                watched = _Watched(name, lambda: value.tobytes() == old.tobytes(), partial(np.copyto, value, old))
                self._values.append(watched)
        elif isinstance(value, np.random.Generator):
            bits = value.bit_generator
            self._watch_generator(name, lambda: bits.state, partial(setattr, bits, "state"))
        elif isinstance(value, np.random.RandomState | torch.Generator):
            self._watch_generator(name, value.get_state, value.set_state)
        elif isinstance(value, random.Random):
            with suppress(NotImplementedError):  # The system's generator has no state.
                self._watch_generator(name, value.getstate, value.setstate)
        else:
            inner = _DEPTH if isinstance(value, torch.nn.Module) else depth - (not name.endswith(TABLES))
            for part_name, part in self._parts(name, value) if inner >= 0 else ():
                if not isinstance(part, bool | int | float | str | None):
                    self._watch(part_name, part, inner)

    def _parts(self, name: str, value: object) -> Iterator[tuple[str, object]]:
        """Watch a container or an object, and give what it holds."""
        if isinstance(value, list | deque | tuple):
            items = list(value)
            if not isinstance(value, tuple):
                self._values.append(_Watched(name, partial(_has_items, value, items), partial(_refill, value, items)))
            if len(items) <= _MOST_ITEMS:
                yield from ((f"{name}[{k}]", item) for k, item in enumerate(items))
            return
        table = value if isinstance(value, dict) else getattr(value, "__dict__", None)
        if isinstance(table, dict):
            owner = name.rpartition(".")[0] if name.endswith(TABLES) else name
            self._tables.append((owner, table, dict(table)))
            if len(table) <= _MOST_ITEMS:
                yield from ((f"{owner}.{key}", item) for key, item in table.items())

    def _watch_tensor(self, name: str, tensor: torch.Tensor) -> None:
        if tensor.layout != torch.strided or tensor.is_quantized:
            return
        data, saved = tensor.data, tensor.data.clone()

        def is_same() -> bool:
            if not tensor.is_set_to(data):
                return False
            return torch.equal(data, saved) or torch.allclose(data, saved, rtol=0, atol=0, equal_nan=True)

        def put_back() -> None:
            tensor.data = data.copy_(saved)

        self._values.append(_Watched(name, is_same, put_back))

    def _watch_generator(self, name: str, get: Callable[[], object], put: Callable[..., object]) -> None:
        saved = get()
        self._generators.append(_Watched(name, lambda: _is_equal(get(), saved), lambda: put(saved)))


def _differences(table: dict[object, object], saved: dict[object, object]) -> list[object]:
    if not table and not saved:
        return []
    return [key for key in saved | table if table.get(key, _MISSING) is not saved.get(key, _MISSING)]


def _has_items(container: list[object] | deque[object], items: list[object]) -> bool:
    return len(container) == len(items) and all(a is b for a, b in zip(container, items, strict=True))


def _refill(container: list[object] | deque[object], items: list[object]) -> None:
    container.clear()
    container.extend(items)


def _is_equal(a: object, b: object) -> bool:
    """Of two states of a random generator."""
    if isinstance(a, dict) and isinstance(b, dict):
        return all(_is_equal(a[key], b[key]) for key in a)
    if isinstance(a, tuple) and isinstance(b, tuple) and any(isinstance(part, np.ndarray) for part in a):
        return all(map(_is_equal, a, b))
    return np.array_equal(a, np.asarray(b)) if isinstance(a, np.ndarray | torch.Tensor) else a == b
