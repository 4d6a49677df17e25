"""A plant closed with a controller."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.activations import Activation
from loopcert.systems.branched import BranchedNetwork
from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.flow import Flow, SampledLoop, Sampling, probed_jacobian, with_idle_neuron
from loopcert.systems.grnn import GRNN
from loopcert.systems.integration import hold_integral, runge_kutta
from loopcert.systems.layered import Network
from loopcert.systems.lure import LureLoop
from loopcert.systems.lure_form import lure_form
from loopcert.systems.matrices import Array, as_limits, as_vector, set_fields
from loopcert.systems.pinning import holding_input, resting_output, shifted
from loopcert.systems.plants import Plant
from loopcert.systems.uncertainty import EXACT, Uncertainty

Controller: TypeAlias = GRNN | Network | BranchedNetwork

DENSE_STATES = 300
"""A GRNN loop with more states than this, memory included, has a sparse Lur'e form."""
_DENSE_NEURONS = 2000
"""So has one whose plant has more neurons than this, as a few nodes with many links do."""
_STEPS_A_TIME_CONSTANT = 4
"""The approximation of a continuous loop takes this many steps in the time constant of its fastest mode."""
_GAIN = "the gain"
"""The name of the actuator's gain, which no parameter can have."""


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
    uncertainty: Uncertainty = field(kw_only=True)
    notes: tuple[str, ...] = field(kw_only=True)

    def __init__(
        self,
        plant: Plant | NonlinearPlant,
        controller: Controller,
        input_limit: ArrayLike | None = None,
        *,
        uncertainty: Uncertainty = EXACT,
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
        if len(uncertainty.measurement) not in (0, 1, plant.outputs):
            raise InputError(f"measurement must be one bound, or one for each of the {plant.outputs} outputs.")
        set_fields(self, plant=plant, controller=controller, input_limit=limits, uncertainty=uncertainty, notes=notes)
        if self.is_continuous and controller.memory:
            raise InputError(
                "With dt = 0 the feedback is continuous, but this controller has a state, which moves in steps; give "
                "its sampling period as dt."
            )
        if self.is_continuous and self.is_uncertain:
            raise InputError(
                "With dt = 0 the loop must be known exactly, as uncertainty is proved step by step; give the sampling "
                "period as dt."
            )

    def uncertain(
        self,
        *,
        gain: ArrayLike = 1.0,
        gain_varies: bool = False,
        delay: ArrayLike = 0,
        unmodelled: float = 0.0,
        measurement: ArrayLike = 0.0,
        float32: bool = False,
    ) -> "Loop":
        """This loop with all of the following in place of its `uncertainty`. A certificate then covers every case.

        gain: (low, high) for one factor on all inputs, after their limits. It is constant unless `gain_varies`.
        delay: any constant number of steps up to this, from the controller to the plant; or (least, most).
        unmodelled: each input, about its value at rest, passes through 1 + Δ for any dynamics Δ of at most this gain.
        measurement: a bound on the error in each entry of y, or one for each.
        float32: whether the controller rounds to float32.
        """
        return replace(self, uncertainty=Uncertainty(gain, gain_varies, delay, unmodelled, measurement, float32))

    def pinned(self, equilibrium: ArrayLike, input: ArrayLike | None = None) -> "Loop":
        """This loop with its controller π shifted to u = π(y) - π(y*) + u*, so that it rests at that plant state.

        equilibrium: the operating point x*.
        input: the u* that holds the plant there. By default it is worked out from the plant.

        Use it on each proposal to a live gate, whose weights must not move the equilibrium.
        """
        if isinstance(self.controller, GRNN):
            raise InputError("A GRNN has no bias to shift; write the plant in offsets from its operating point.")
        x = as_vector("equilibrium", equilibrium, self.plant.states)
        u = holding_input(self.plant, x, None if input is None else as_vector("input", input, self.plant.inputs))
        if self.input_limit is not None and not ((self.input_limit[0] < u) & (u < self.input_limit[1])).all():
            raise InputError(f"Holding the plant there takes the input {u.tolist()}, which is not inside its limits.")
        shift = u - resting_output(self.controller, self.plant.measure(x[None])[0])
        return replace(self, controller=shifted(self.controller, shift))

    @property
    def is_uncertain(self) -> bool:
        """Whether it stands for more than one exact loop, or has a delay or a gain of its own."""
        return self.uncertainty != EXACT or (isinstance(self.plant, NonlinearPlant) and bool(self.plant.ranges))

    @property
    def is_noisy(self) -> bool:
        """Whether something may keep it from ever coming to rest."""
        has_varying = any(f.name == "varying" for f in self.circuit.groups) if self.is_uncertain else False
        is_driven = has_varying and not self.lure().rests_at_origin
        return is_driven or self.uncertainty.float32 or bool(self.uncertainty.measurement)

    @property
    def _constants(self) -> dict[str, tuple[float, float]]:
        gain = {} if self.uncertainty.gain_varies else {_GAIN: self.uncertainty.gain}
        return gain | (self.plant.constants if isinstance(self.plant, NonlinearPlant) else {})

    @property
    def constant_names(self) -> list[str]:
        """The uncertain constants: the actuator's gain unless that varies, and then the plant's."""
        return list(self._constants)

    @property
    def ranges(self) -> Array:
        """(low, high) for each of those."""
        return np.array(list(self._constants.values())).reshape(-1, 2)

    def narrowed(self, ranges: Array, delay: int) -> "Loop":
        """The same loop with other `ranges`, and with exactly this delay."""
        given = {name: (float(low), float(high)) for name, (low, high) in zip(self._constants, ranges, strict=True)}
        uncertainty = replace(self.uncertainty, gain=given.pop(_GAIN, self.uncertainty.gain), delay=(delay, delay))
        plant = self.plant.with_parameters(given) if given and isinstance(self.plant, NonlinearPlant) else self.plant
        return replace(self, plant=plant, uncertainty=uncertainty)

    def member(self, values: Array, delay: int) -> "Loop":
        """One exact loop of all those: with these values of the constants, this delay, and all else at its middle."""
        part = self.narrowed(np.column_stack([values, values]), delay)
        plant = part.plant.nominal if isinstance(part.plant, NonlinearPlant) else part.plant
        uncertainty = Uncertainty(np.mean(part.uncertainty.gain), delay=(delay, delay))
        return replace(part, plant=plant, uncertainty=uncertainty)

    @property
    def middle(self) -> "Loop":
        """The exact loop in the middle of all that is uncertain, with no delay. Its equilibrium stands for all."""
        return self.member(self.ranges.mean(axis=1), 0) if self.is_uncertain else self

    @property
    def nominal(self) -> "Loop":
        """The exact loop with each parameter at its middle, a gain of 1 and no delay. Simulations run this one."""
        if not self.is_uncertain:
            return self
        plant = self.plant.nominal if isinstance(self.plant, NonlinearPlant) else self.plant
        return replace(self, plant=plant, uncertainty=EXACT)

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
    def flow(self) -> Flow | None:
        """The plant's differential equation, if answers are about that and not about a map."""
        return self.plant.flow

    @property
    def is_continuous(self) -> bool:
        """Whether the feedback acts at all times, with no samples."""
        return self.plant.dt == 0

    @property
    def is_approximated(self) -> bool:
        """Whether `circuit` and `lure` are only near the loop, as it is a flow of equations. Proofs use a `FlowMap`."""
        return isinstance(self.plant, NonlinearPlant) and self.flow is not None

    @property
    def linear_plant(self) -> Plant:
        """The plant, for work that needs its A and B."""
        if not isinstance(self.plant, Plant):
            raise InputError("Training in TensorFlow needs a linear plant; for this one, use train with Q and R.")
        return self.plant

    def linearised_plant(self, s: Array) -> Plant:
        """The plant for offsets from the state s = (x, memory), and from the input that the controller gives there."""
        plant = self.plant
        if isinstance(plant, Plant):
            return plant
        x = s[: plant.states]
        u = self.decide(x[None], s[None, plant.states :])[0][0]
        if plant.flow is None or self.is_continuous:
            slopes = plant.circuit().jacobian("x", x=x, u=u)
        else:
            rates = plant.flow.jacobian(x, u)
            slopes = np.eye(*rates.shape) + hold_integral(rates[:, : len(x)], plant.flow.period) @ rates
            if plant.flow.is_removed is not None:
                slopes[plant.flow.is_removed] = 0
        C = plant.output_circuit().jacobian("y", x=x)
        A, B = np.hsplit(slopes, [plant.states])
        return Plant(A, B, C, plant.nodes, plant.dt or None, plant.state_names)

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

    @property
    def circuit(self) -> Circuit:
        """One step from s to the next: the plant's outputs, the controller, the input limit and the plant, joined.

        In an uncertain loop, s ends with a delay line for the longest delay. See also `is_approximated`.
        """
        return self._joined[0]

    @cached_property
    def sampled(self) -> SampledLoop | None:
        """The same step as a sample and then the plant's flow, if it has one."""
        if self.flow is None or self.is_continuous:
            return None
        builder, x, u, kept, _ = self._up_to_plant(has_neuron=True)
        parts = builder.stack([self.flow.started(builder, x), u, *kept])
        return SampledLoop(builder.finish(next=with_idle_neuron(builder, parts)), self.flow)

    @cached_property
    def closed_field(self) -> Circuit:
        """Under continuous feedback, from x to dx/dt."""
        assert self.flow is not None
        return self._closed_with(self.flow.derivative)[0]

    @cached_property
    def step_time(self) -> float | None:
        """The time that one step of `circuit` stands for, if that is known."""
        if not self.is_continuous:
            return self.plant.dt
        speed = abs(np.linalg.eigvals(probed_jacobian(self.closed_field, self.plant.states))).max()
        return float(1 / (_STEPS_A_TIME_CONSTANT * (speed or 1.0)))

    @cached_property
    def resting_form(self) -> LureLoop:
        """A Lur'e form with the loop's equilibria and no others. For a flow that is its Euler map.

        RK4 has further fixed points, and so has the exact map wherever an orbit takes just one period.
        """
        is_plain = self.flow is None or (self._is_sparse and not self.is_approximated)
        return self.lure() if is_plain else FlowMap(self, self.step_time or 1.0).lure()

    def step(self, s: Array) -> Array:
        """The next s in simulation, for one a row."""
        if self.is_approximated and self.sampled is not None:
            return self.sampled.step(s)
        return self.circuit.evaluate(s=s)["next"]

    @property
    def controller_signals(self) -> range:
        """The signals of `circuit` that the controller computes, its input limit included."""
        return self._joined[1]

    @property
    def control_circuit(self) -> Circuit:
        """From y and the memory to u, before its limit, and to the next memory."""
        controller = self.controller
        circuit = (
            controller.circuit(as_sparse=self._is_sparse) if isinstance(controller, GRNN) else controller.circuit()
        )
        if strays := [f.name for f in circuit.groups if f.function.is_uncertain]:
            raise InputError(f"{strays[0]} is no activation of a controller; say what is not known by Loop.uncertain.")
        return circuit

    def limited(self, builder: Builder, u: Signal) -> Signal:
        """u within the input limit, as a signal of a circuit that is being built."""
        if self.input_limit is None:
            return u
        return builder.apply([Activation("saturation", *limits) for limits in self.input_limit.T], u)

    @cached_property
    def _joined(self) -> tuple[Circuit, range]:
        if self.is_continuous and self.step_time:
            return runge_kutta(self.closed_field, self.step_time, 1), range(0)
        return self._closed_with(self.plant.circuit())

    def _closed_with(self, dynamics: Circuit) -> tuple[Circuit, range]:
        builder, x, u, kept, computed = self._up_to_plant(has_neuron=dynamics.neurons > 0)
        following = builder.include(dynamics, x=x, u=u)["x"]
        return builder.finish(next=builder.stack([following, *kept])), computed

    def _up_to_plant(self, *, has_neuron: bool) -> tuple[Builder, Signal, Signal, list[Signal], range]:
        """A circuit from s, with x, the plant's u, the rest of the next s, and the controller's signals."""
        plant, controller = self.plant, self.controller
        outputs, control = plant.output_circuit(), self.control_circuit
        has_neuron = bool(has_neuron or self.input_limit is not None or control.neurons or outputs.neurons)
        if not has_neuron and not isinstance(controller, GRNN):
            control = controller.circuit(with_neuron=True)  # A Lur'e loop needs one, if only a linear one.
        own_states = plant.states + controller.memory
        builder = Builder(s=own_states + self.uncertainty.delay[1] * plant.inputs)
        (s,) = builder.inputs
        x = builder.pick(s, slice(plant.states))
        memory = builder.pick(s, slice(plant.states, own_states))
        y = self.uncertainty.measured(builder, builder.include(outputs, x=x)["y"])
        first = len(builder.sizes)
        decided = builder.include(control, y=y, memory=memory)
        u, kept = decided["u"], [decided["memory"]]
        u = self.limited(builder, u)
        if self.uncertainty.float32 and u < first:  # A controller that only passes a value on still rounds it.
            u = builder.affine((np.eye(plant.inputs), u))
        computed = range(first, len(builder.sizes))
        if self.uncertainty != EXACT:
            u, line = self.uncertainty.actuated(builder, u, builder.pick(s, slice(own_states, None)))
            kept.append(line)
        return builder, x, u, kept, computed

    @property
    def _is_sparse(self) -> bool:
        if not isinstance(self.controller, GRNN):
            return False
        return (
            self.plant.states + self.controller.memory > DENSE_STATES or self.plant.circuit().neurons > _DENSE_NEURONS
        )

    @cached_property
    def _lure(self) -> LureLoop:
        nodes = self.nodes if isinstance(self.controller, GRNN) else 1
        with np.errstate(over="ignore", invalid="ignore"):
            return lure_form(self.circuit, self.plant.states, nodes, as_sparse=self._is_sparse)


class FlowMap(Loop):
    """A loop whose flow is written as a map that the theorem applies to.

    That is the map of a `Sampling` or, under continuous feedback, the Euler map of some step.
    """

    form: Sampling | float

    def __init__(self, loop: Loop, form: Sampling | float) -> None:
        set_fields(self, **{own.name: getattr(loop, own.name) for own in fields(Loop)}, form=form)

    @cached_property
    def _joined(self) -> tuple[Circuit, range]:
        assert self.flow is not None
        form = self.form
        return self._closed_with(self.flow.as_map(form) if isinstance(form, Sampling) else self.flow.euler_map(form))

    @property
    def _is_sparse(self) -> bool:
        return False

    @property
    def is_approximated(self) -> bool:
        return False

    def neurons_of_flow(self) -> tuple[Array, Array, Array]:
        """For a `Sampling`: the neurons of the plant's derivative, those that read dx/dt, and those of the error."""
        assert self.flow is not None
        sizes = [self.flow.derivative.neurons, self.flow.states, self.flow.states]
        numbers = np.arange(self.circuit.neurons - sum(sizes), self.circuit.neurons)
        of_derivative, of_rates, of_errors = np.split(numbers, np.cumsum(sizes[:-1]))
        return of_derivative, of_rates, of_errors


AnyLoop: TypeAlias = Loop | LureLoop


def controller_states(loop: AnyLoop) -> int:
    """The length of the controller's memory. A delay line is no part of it."""
    return loop.controller.memory if isinstance(loop, Loop) else loop.states - loop.plant_states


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
