"""A plant closed with a controller."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.activations import Activation
from loopcert.systems.branched import BranchedNetwork
from loopcert.systems.circuit import Builder, Circuit
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.grnn import GRNN
from loopcert.systems.layered import Network
from loopcert.systems.lure import LureLoop
from loopcert.systems.lure_form import lure_form
from loopcert.systems.matrices import Array, as_limits, set_fields
from loopcert.systems.plants import Plant

Controller: TypeAlias = GRNN | Network | BranchedNetwork

DENSE_STATES = 300
"""A GRNN loop with more states than this, memory included, has a sparse Lur'e form."""


@dataclass(frozen=True, eq=False, init=False)
class Loop:
    """x(t+1) = plant(x, sat(u)), u = controller(y), for the plant's output y.

    `input_limit` saturates u: a number or a vector for ±limit, or two rows with the lower and the upper limits.
    It is kept as the two rows.

    `notes`, here and on plants and controllers, say what a reader skipped, defaulted or guessed. Results list them
    among their assumptions. They are not saved, and are no part of the fingerprint.
    """

    plant: Plant | NonlinearPlant
    controller: Controller
    input_limit: Array | None
    notes: tuple[str, ...] = field(kw_only=True)

    def __init__(
        self,
        plant: Plant | NonlinearPlant,
        controller: Controller,
        input_limit: ArrayLike | None = None,
        *,
        notes: tuple[str, ...] = (),
    ) -> None:
        if not isinstance(plant, Plant | NonlinearPlant) or not isinstance(controller, Controller):
            raise InputError(
                f"A loop takes a Plant and a GRNN or a Network, got {type(plant).__name__} "
                f"and {type(controller).__name__}."
            )
        _require_fit(plant, controller)
        if isinstance(controller, GRNN) and plant.nodes != controller.nodes:
            if plant.nodes != 1:
                raise InputError(f"S has {controller.nodes} nodes; expected the plant's {plant.nodes}.")
            plant = replace(plant, nodes=controller.nodes)
        limits = None if input_limit is None else as_limits("input_limit", input_limit, plant.inputs)
        set_fields(self, plant=plant, controller=controller, input_limit=limits, notes=notes)

    @property
    def grnn(self) -> GRNN:
        """The controller, where only a GRNN will do."""
        if not isinstance(self.controller, GRNN):
            raise InputError("Expected a loop with a GRNN; this one has a layered network.")
        return self.controller

    @property
    def nodes(self) -> int:
        """The number of subsystems."""
        return self.plant.nodes

    @property
    def plant_states(self) -> int:
        """The length of x."""
        return self.plant.states

    @property
    def state_names(self) -> Sequence[str] | None:
        """The plant's names for the entries of x."""
        return self.plant.state_names

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are said to count modulo 2π."""
        return () if isinstance(self.plant, Plant) else self.plant.angles

    @property
    def discretisation(self) -> str | None:
        """The map that stands for a nonlinear plant's flow, in words."""
        return None if isinstance(self.plant, Plant) else self.plant.discretisation

    @property
    def linear_plant(self) -> Plant:
        """The plant, for work that needs its A and B."""
        if not isinstance(self.plant, Plant):
            raise InputError("The built-in trainer needs a linear plant; for this one, gate a trainer of your own.")
        return self.plant

    def linearised_plant(self, s: Array) -> Plant:
        """The plant for offsets from the state s = (x, memory), and from the input that the controller gives there."""
        plant = self.plant
        if isinstance(plant, Plant):
            return plant
        x = s[: plant.states]
        slopes = plant.circuit().jacobian("x", x=x, u=self.decide(x[None], s[None, plant.states :])[0][0])
        C = plant.output_circuit().jacobian("y", x=x)
        return Plant(slopes[:, : plant.states], slopes[:, plant.states :], C, plant.nodes, plant.dt, plant.state_names)

    def decide(self, x: Array, memory: Array) -> tuple[Array, Array]:
        """u(t) within its limits, and the next memory, by the controller's own equations. Samples are rows."""
        u, memory = self.controller.step(self.plant.measure(x), memory)
        return u if self.input_limit is None else np.clip(u, *self.input_limit), memory

    def with_weights(self, weights: Sequence[Array]) -> "Loop":
        """The same loop with other Θ1 to Θ4 in its GRNN."""
        if not isinstance(self.controller, GRNN):
            raise InputError("with_weights takes the four weight arrays of a GRNN; this loop has a layered network.")
        return replace(self, controller=self.controller.with_weights(weights))

    def lure(self) -> LureLoop:
        """The same dynamics over s = (x, the controller's memory), with input saturation as one more layer."""
        return self._lure

    @cached_property
    def circuit(self) -> Circuit:
        """One step from s to the next: the plant's outputs, the controller, the input limit and the plant, joined."""
        plant, controller = self.plant, self.controller
        outputs, dynamics = plant.output_circuit(), plant.circuit()
        if isinstance(controller, GRNN):
            control = controller.circuit(as_sparse=self._is_sparse)
        else:
            control = controller.circuit()
            if self.input_limit is None and not (control.neurons or outputs.neurons or dynamics.neurons):
                control = controller.circuit(with_neuron=True)  # A Lur'e loop needs one, if only a linear one.
        builder = Builder(s=plant.states + controller.memory)
        (s,) = builder.inputs
        x = builder.pick(s, slice(plant.states))
        memory = builder.pick(s, slice(plant.states, None))
        y = builder.include(outputs, x=x)["y"]
        decided = builder.include(control, y=y, memory=memory)
        u = decided["u"]
        if self.input_limit is not None:
            u = builder.apply([Activation("saturation", *limits) for limits in self.input_limit.T], u)
        following = builder.include(dynamics, x=x, u=u)["x"]
        return builder.finish(next=builder.stack([following, decided["memory"]]))

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self.controller, GRNN) and self.plant.states + self.controller.memory > DENSE_STATES

    @cached_property
    def _lure(self) -> LureLoop:
        nodes = self.nodes if isinstance(self.controller, GRNN) else 1
        with np.errstate(over="ignore", invalid="ignore"):
            return lure_form(self.circuit, self.plant.states, nodes, as_sparse=self._is_sparse)


AnyLoop: TypeAlias = Loop | LureLoop


def _require_fit(plant: Plant | NonlinearPlant, controller: Controller) -> None:
    """Refuse a controller that does not take the plant's y and give its u."""
    if isinstance(controller, GRNN):
        N = controller.nodes
        n, m, _ = controller.sizes
        takes, gives = N * n, N * m
        why_takes = f"S and theta2 have {N} nodes of {n} states"
        why_gives = f"S and theta4 have {N} nodes of {m} inputs"
    elif isinstance(controller, BranchedNetwork):
        takes, gives = controller.inputs, controller.outputs
        why_takes, why_gives = f"the controller has {takes} inputs", f"the controller has {gives} outputs"
    else:
        takes, gives = controller.inputs, controller.outputs
        why_takes = f"W1 has {takes} columns"
        why_gives = f"W{len(controller.layers)} has {gives} rows"
    if isinstance(plant, NonlinearPlant):
        for what, has, needs, why in (
            ("outputs", plant.outputs, takes, why_takes),
            ("inputs", plant.inputs, gives, why_gives),
        ):
            if has != needs:
                raise InputError(f"The plant has {has} {what}; expected {needs}, as {why}.")
        return
    if plant.outputs != takes:
        name = "A" if plant.C is None else "C"
        raise InputError(f"{name} has {plant.outputs} rows; expected {takes}, as {why_takes}.")
    if plant.inputs != gives:
        raise InputError(f"B has {plant.inputs} columns; expected {gives}, as {why_gives}.")
