"""Controllers that are more than a chain of layers: with branches, products, gated cells or a linear state."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from loopcert.systems.activations import LINEAR
from loopcert.systems.circuit import Builder, Circuit
from loopcert.systems.matrices import Array, as_vector


@dataclass(frozen=True, eq=False)
class BranchedNetwork:
    """Any circuit from the plant's output y and a memory to its input u and the next memory, with no sign added."""

    wiring: Circuit
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def inputs(self) -> int:
        """The length of y."""
        return self.wiring.size("y")

    @property
    def outputs(self) -> int:
        """The length of u."""
        return self.wiring.size("u")

    @property
    def memory(self) -> int:
        """The number of values that it keeps from one step to the next."""
        return self.wiring.size("memory")

    def scaled(
        self,
        input_scale: ArrayLike = 1.0,
        input_offset: ArrayLike = 0.0,
        output_scale: ArrayLike = 1.0,
        output_offset: ArrayLike = 0.0,
    ) -> "BranchedNetwork":
        """As `Network.scaled`."""
        shift = as_vector("input_offset", input_offset, self.inputs)
        before = as_vector("input_scale", input_scale, self.inputs)
        after = as_vector("output_scale", output_scale, self.outputs)
        offset = as_vector("output_offset", output_offset, self.outputs)
        builder = Builder(y=self.inputs, memory=self.memory)
        y, memory = builder.inputs
        if shift.any():
            y = builder.affine((np.eye(self.inputs), y), bias=-shift)
        if (before != 1).any():
            y = builder.affine((np.diag(before), y))
        made = builder.include(self.wiring, y=y, memory=memory)
        if (after != 1).any() or offset.any():
            made["u"] = builder.affine((np.diag(after), made["u"]), bias=offset)
        return replace(self, wiring=builder.finish(**made))

    def circuit(self, *, with_neuron: bool = False) -> Circuit:
        """From y and the memory to u and the next memory. `with_neuron` passes u through linear neurons."""
        if not with_neuron:
            return self.wiring
        builder = Builder(y=self.inputs, memory=self.memory)
        y, memory = builder.inputs
        made = builder.include(self.wiring, y=y, memory=memory)
        return builder.finish(u=builder.apply(LINEAR, made["u"]), memory=made["memory"])

    def step(self, y: Array, memory: Array) -> tuple[Array, Array]:
        """u(t) and the next memory from y(t) and the memory. Each argument has one sample a row."""
        made = self.wiring.evaluate(y=y, memory=memory)
        return made["u"], made["memory"]
