"""What each element of each tensor of a forward pass stands for.

Each storage has a twin of complex numbers, its tags. The real part of a tag is a constant's value, as a double. The
imaginary part is zero for a constant, and else the element's number among all that were made from the input. So views
have the same tags as they have the same memory, and torch itself can carry out whatever only moves elements.
"""

from bisect import bisect_right

import numpy as np
import torch

from loopcert.errors import InputError
from loopcert.importers.tensors import Model, Tensor
from loopcert.systems.circuit import Pick
from loopcert.systems.matrices import Array


class Provenance:
    """An element may also stand for a refusal, which is raised only if something reads it."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._storages: dict[int, torch.UntypedStorage] = {}
        self._tags: dict[int, torch.Tensor] = {}
        self._made: list[Tensor | InputError] = []
        self._starts = [1]

    def own(self, tensor: torch.Tensor) -> None:
        """Record that the forward pass made this tensor. Its memory is kept, so that no other takes its address."""
        if _address(tensor):
            self._storages[_address(tensor)] = tensor.untyped_storage()

    def owns(self, tensor: torch.Tensor) -> bool:
        """Whether the forward pass made it, so that changing it leaves nothing behind."""
        return _address(tensor) in self._storages or not tensor.numel()

    def varies(self, tensor: torch.Tensor) -> bool:
        """Whether any element is more than a constant."""
        return _address(tensor) in self._tags and bool(self.get(tensor).numpy().imag.any())

    def get(self, tensor: torch.Tensor) -> torch.Tensor:
        """The tags of a tensor, in its shape."""
        tags = self._tags.get(_address(tensor))
        if tags is None:
            return tensor.to_dense().detach().to("cpu", torch.complex128)
        return tags.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def put(self, tensor: torch.Tensor, tags: torch.Tensor) -> None:
        """Give a tensor these tags."""
        address = _address(tensor)
        if not address:
            return
        if address not in self._tags:
            self.own(tensor)
            stored = tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)
            self._tags[address] = stored.to("cpu", torch.complex128, copy=True)
        self.get(tensor).copy_(tags)

    def constant(self, tensor: torch.Tensor) -> torch.Tensor:
        """A copy of a tensor that does not vary, on the CPU, and in doubles if it holds floats."""
        if not tensor.is_floating_point():
            return tensor.detach().to("cpu", copy=True)
        values = self.get(tensor).real if _address(tensor) in self._tags else tensor.detach()
        return values.to("cpu").to(torch.float64, copy=True)

    def write(self, tensor: torch.Tensor, value: Tensor | InputError) -> None:
        """Let a tensor stand for this."""
        start, size = self._starts[-1], value.size if isinstance(value, Tensor) else 1
        self._made.append(value)
        self._starts.append(start + size)
        numbers = torch.from_numpy(1j * np.arange(start, start + size))
        self.put(tensor, numbers.reshape(tensor.shape if isinstance(value, Tensor) else ()))

    def read(self, tensor: torch.Tensor) -> Tensor | Array:
        """What a tensor stands for."""
        if not self.varies(tensor):
            return self.constant(tensor).to_dense().numpy()
        tags = self.get(tensor).numpy().ravel()
        numbers = tags.imag.astype(np.int64)
        owners = np.array([bisect_right(self._starts, number) - 1 for number in numbers.tolist()])
        parts: list[Tensor | Array] = []
        for owner in np.unique(owners):
            made = self._made[owner] if owner >= 0 else None
            if isinstance(made, InputError):
                raise made
            chosen = owners == owner
            if made is None:
                parts.append(tags.real[chosen])
            else:
                parts.append(narrowed(made.reshaped([-1])[numbers[chosen] - self._starts[owner]]))
        joined = parts[0] if len(parts) == 1 else self.model.concatenate(parts)
        return joined[np.argsort(np.argsort(owners, kind="stable"))].reshaped(tensor.shape)  # type: ignore[union-attr]


def narrowed(tensor: Tensor) -> Tensor:
    """The same elements, from their own signal if they lie in one part of a concatenation."""
    builder = tensor.model.builder
    step = builder.steps[tensor.signal - len(builder.names)] if tensor.signal not in builder.inputs else None
    if not isinstance(step, Pick) or len(step.sources) == 1:
        return tensor
    entries, start = np.asarray(step.index[tensor.entries]), 0
    for source in step.sources:
        if start <= entries.min() and entries.max() < start + builder.sizes[source]:
            return Tensor(tensor.model, source, np.asarray(entries - start))
        start += builder.sizes[source]
    return tensor


def _address(tensor: torch.Tensor) -> int:
    """Zero for a tensor with no memory of its own."""
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0
