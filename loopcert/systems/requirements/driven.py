"""A loop whose uncertain constants and disturbances are inputs, so that each has one value wherever it is used.

The theorem's circuit lets every use of a constant have its own value, in every step. That would blur a set-point.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from loopcert.systems.activations import LINEAR, Activation
from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.equations.lowering import lowered
from loopcert.systems.equations.network import switched_off
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.loops import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.specification import Requirements
from loopcert.systems.uncertainty import delayed, middle_and_radius

GAIN = "the actuator's gain"
"""No parameter can have this name, nor that of a measurement error."""


def delays_of(loop: AnyLoop) -> range:
    """The delays that the loop may have, in steps."""
    least, most = loop.uncertainty.delay if isinstance(loop, Loop) else (0, 0)
    return range(least, most + 1)


@dataclass(frozen=True, eq=False)
class DrivenLoop:
    """`loop` with exactly this `delay`, and with the margins of the `requirements` as further outputs.

    Its state s is x, the controller's state and the delay line. Its input p is the `constants` and then the
    `disturbances`, each of which is held over a step. Callers refuse unmodelled dynamics and float32.
    """

    loop: AnyLoop
    requirements: Requirements
    delay: int

    @property
    def states(self) -> int:
        """The length of s."""
        return self.requirements.start.shape[1] + self.delay * len(self.requirements.names.inputs)

    @property
    def start(self) -> Array:
        """The start box over s and the constants, as two rows. The delay line starts at zero."""
        line = np.zeros((2, self.states - self.requirements.start.shape[1]))
        return np.hstack([self.requirements.start, line, self.ranges[:, : len(self.constants)]])

    @cached_property
    def constants(self) -> dict[str, tuple[float, float]]:
        """The range of each uncertain constant."""
        return self._uncertain(varies=False)

    @cached_property
    def disturbances(self) -> dict[str, tuple[float, float]]:
        """The range of all that may change in each step: varying parameters, a varying gain, and measurement errors."""
        bounds = self.loop.uncertainty.measurement if isinstance(self.loop, Loop) else ()
        errors = {}
        if isinstance(self.loop, Loop) and bounds:
            each = np.broadcast_to(bounds, self.loop.plant.outputs).tolist()
            errors = {f"the error in y[{k}]": (-bound, bound) for k, bound in enumerate(each)}
        return self._uncertain(varies=True) | errors

    @cached_property
    def ranges(self) -> Array:
        """The box of p, as two rows."""
        return np.array([*self.constants.values(), *self.disturbances.values()]).reshape(-1, 2).T

    def _uncertain(self, *, varies: bool) -> dict[str, tuple[float, float]]:
        if not isinstance(self.loop, Loop):
            return {}
        plant, uncertainty, found = self.loop.plant, self.loop.uncertainty, {}
        if isinstance(plant, NonlinearPlant):
            for name, (low, high) in plant.ranges.items():
                if low < high and (name in plant.equations.varying) == varies:
                    found[name] = (low, high)
        if uncertainty.gain[0] < uncertainty.gain[1] and uncertainty.gain_varies == varies:
            found[GAIN] = uncertainty.gain
        return found

    @cached_property
    def circuit(self) -> Circuit:
        """From s and p to the "next" s, the "signals" x and u, and the "margins" of all comparisons.

        u is the input that reaches the plant: after its limit, the delay and the actuator's gain.
        """
        loop, order = self.loop, [*self.constants, *self.disturbances]
        builder = Builder(s=self.states, p=len(order))
        s, p = builder.inputs
        x = builder.pick(s, slice(loop.plant_states))
        plant = loop.plant if isinstance(loop, Loop) else None
        parameters = [name for name in order if isinstance(plant, NonlinearPlant) and name in plant.ranges]
        of_plant = builder.pick(p, np.array([order.index(name) for name in parameters], dtype=int))
        if isinstance(loop, Loop):
            following, u = self._step(builder, loop, x, of_plant, parameters)
        else:
            following, u = builder.include(loop.circuit, s=s)["next"], builder.pick(s, slice(0))
        margins = builder.pick(s, slice(0))
        if self.requirements.items:
            margins = builder.include(self._margins(parameters), x=x, u=u, p=of_plant)["values"]
        return builder.finish(next=following, signals=builder.stack([x, u]), margins=margins)

    def _step(
        self, builder: Builder, loop: Loop, x: Signal, of_plant: Signal, parameters: Sequence[str]
    ) -> tuple[Signal, Signal]:
        """The next s, and the input that reaches the plant."""
        plant, (s, p) = loop.plant, builder.inputs
        if isinstance(plant, NonlinearPlant):
            sensor, dynamics = plant.open_circuits(parameters)
        else:
            sensor, dynamics = plant.output_circuit(), plant.circuit()
        y = builder.include(sensor, x=x, p=of_plant)["y"]
        if loop.uncertainty.measurement:
            eye = np.eye(plant.outputs)
            y = builder.affine((eye, y), (eye, builder.pick(p, slice(-plant.outputs, None))))
        own_states = plant.states + loop.controller.memory
        decided = builder.include(loop.control_circuit, y=y, memory=builder.pick(s, slice(plant.states, own_states)))
        u, line = delayed(builder, loop.limited(builder, decided["u"]), builder.pick(s, slice(own_states, None)))
        order = [*self.constants, *self.disturbances]
        if GAIN in order:
            u = builder.multiply(builder.pick(p, np.full(plant.inputs, order.index(GAIN))), u)
        elif (gain := loop.uncertainty.gain[0]) != 1:
            u = builder.affine((gain * np.eye(plant.inputs), u))
        if isinstance(plant, NonlinearPlant) and plant.equations.graph is not None:
            u = switched_off(builder, u, plant.equations.graph.unactuated, plant.nodes)
        following = builder.include(dynamics, x=x, u=u, p=of_plant)["x"]
        return builder.stack([following, decided["memory"], line]), u

    def _margins(self, parameters: Sequence[str]) -> Circuit:
        wanted = [comparison.margin for comparison in self.requirements.comparisons]
        plant, names = self.loop.plant if isinstance(self.loop, Loop) else None, self.requirements.names
        numbers = {}
        if isinstance(plant, NonlinearPlant):
            if plant.equations.graph is None:
                return plant.lowered(wanted, parameters)
            numbers = {name: float(np.min(value)) for name, value in plant.equations.parameters.items()}
        return lowered(wanted, "values", numbers, {}, {"p": parameters, "x": names.states, "u": names.inputs})

    def step(self, s: Array, p: Array) -> tuple[Array, Array]:
        """The next s, and the values of the states, the inputs and the margins, with one sample a row."""
        outputs = self.circuit.evaluate(s=s, p=p)
        return outputs["next"], np.hstack([outputs["signals"], outputs["margins"]])

    def run(self, s: Array, inputs: Callable[[int], Array]) -> Iterator[tuple[int, Array, Array]]:
        """Each time with its s and its values, without end. `inputs` gives p for a time."""
        for time in count():
            following, values = self.step(s, inputs(time))
            yield time, s, values
            s = following

    def closed(self, held: int, watched: str) -> Circuit:
        """A circuit over s and the first `held` entries of p, which never change. The others take any value in range.

        It has one output, "next": the next state, and then the `watched` output of `circuit`. For the margins no step
        is taken, and so they have a value even where the next state has none.
        """
        builder = Builder(s=self.states + held)
        (state,) = builder.inputs
        s, constants = builder.pick(state, slice(self.states)), builder.pick(state, slice(self.states, None))
        parts = [constants]
        if free := [middle_and_radius(*ends) for ends in self.ranges.T[held:].tolist()]:
            middles, radii = np.array(free).T
            zeros = builder.affine(bias=np.zeros(len(free)))
            deviations = builder.apply([Activation("error", radius) for radius in radii.tolist()], zeros)
            parts.append(builder.affine((np.eye(len(free)), deviations), bias=middles))
        wanted = (watched,) if watched == "margins" else (watched, "next")
        outputs = builder.include(self.circuit.pruned(*wanted), s=s, p=builder.stack(parts))
        builder.apply(LINEAR, builder.affine(bias=np.zeros(1)))  # Reach sets need a neuron, if only an idle one.
        return builder.finish(next=builder.stack([outputs.get("next", s), constants, outputs[watched]]))
