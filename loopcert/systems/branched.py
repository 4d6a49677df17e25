"""Controllers that are more than a chain of layers: with branches, products, gated cells or a linear state."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.activations import LINEAR
from loopcert.systems.circuit import Affine, Builder, Circuit
from loopcert.systems.linear_state import linear_state
from loopcert.systems.matrices import MAX_DENSE_ENTRIES, Array, MatrixLike, as_vector
from loopcert.systems.state_space import LinearSystem

MAX_STEPS = 20_000
MAX_LINKS = 100_000
"""The most sources of all steps together."""
MAX_VALUES = 1_000_000
"""The most values that all steps together read and make."""


def require_within_limits(values: int, links: int) -> None:
    """Refuse a network whose steps so far read and make too much."""
    if values > MAX_VALUES or links > MAX_LINKS:
        raise InputError(
            f"The network's steps read and make {values:,} values or more, from {links:,} sources; "
            f"the limits are {MAX_VALUES:,} and {MAX_LINKS:,}."
        )


class AnyNetwork(ABC):
    """What a `Network` and a `BranchedNetwork` share."""

    notes: tuple[str, ...]

    @abstractmethod
    def circuit(self, *, with_neuron: bool = False) -> Circuit:
        """From y and the memory to u and the next memory."""

    def with_state(
        self,
        A: "MatrixLike | LinearSystem",
        B: MatrixLike | None = None,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        *,
        B_u: MatrixLike | None = None,
        reads: str = "y",
        setpoint: ArrayLike = 0.0,
        limit: ArrayLike | None = None,
        dt: float | None = None,
    ) -> "BranchedNetwork":
        """This network with a linear state ξ beside it, such as an integrator or an observer. No sign is added.

            ξ(t+1) = A ξ + B (y - setpoint) + B_u u,    u = network(y) + C ξ + D (y - setpoint)

        A: may be a python-control or scipy.signal system, in place of all four matrices.
        reads: what the network gets: `"y"`, `"state"` for ξ, or `"both"` for y and then ξ.
        limit: clips u before B_u gets it, which a loop's `input_limit` does not.
        dt: says that A, B and B_u are continuous, and samples them with this period.
        """
        network = self.circuit()
        state = linear_state(network, A, B, C, D, B_u, reads, setpoint, limit, dt)
        return BranchedNetwork(state.around(network), notes=(*self.notes, state.note()))


@dataclass(frozen=True, eq=False)
class BranchedNetwork(AnyNetwork):
    """Any circuit from the plant's output y and a memory to its input u and the next memory, with no sign added."""

    wiring: Circuit
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        """The limits are those of a file too, so whatever is made can be saved and read again."""
        wiring = self.wiring
        if not isinstance(wiring, Circuit):
            raise InputError("A BranchedNetwork comes from load_controller, from_keras, from_torch or with_state.")
        if not self.outputs or wiring.sizes[wiring.outputs["memory"]] != self.memory:
            raise InputError(f"The network must give at least one output, and the {self.memory} values of its memory.")
        if len(wiring.steps) > MAX_STEPS:
            raise InputError(f"The network has {len(wiring.steps):,} steps; the limit is {MAX_STEPS:,}.")
        read = [wiring.sizes[source] for step in wiring.steps for source in step.sources]
        values = sum(read) + sum(wiring.sizes[len(wiring.inputs) :])
        require_within_limits(values, len(read))
        affine = [step for step in wiring.steps if isinstance(step, Affine)]
        weights = sum(len(step.bias) * wiring.sizes[source] for step in affine for source in step.sources)
        if weights > MAX_DENSE_ENTRIES:
            raise InputError(f"The network has {weights:,} weights with its zeros; the limit is {MAX_DENSE_ENTRIES:,}.")
        # Analysis writes each value as a dense row over the inputs, the memory and the neurons.
        width = self.inputs + self.memory + wiring.neurons
        if values * width > MAX_DENSE_ENTRIES:
            raise InputError(
                f"The network's steps read and make {values:,} values, and it has {width:,} inputs, memory values and "
                f"neurons; the limit on the product of the two is {MAX_DENSE_ENTRIES:,}."
            )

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
