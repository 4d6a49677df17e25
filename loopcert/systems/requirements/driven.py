"""A loop whose uncertain constants and disturbances are inputs, so that each has one value wherever it is used.

The theorem's circuit lets every use of a constant have its own value, in every step. That would blur a set-point.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from loopcert.systems.activations import Activation
from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.equations.lowering import lowered
from loopcert.systems.equations.network import switched_off
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.flow import Flow, over_one_input, with_idle_neuron
from loopcert.systems.integration import PRECISE
from loopcert.systems.loops import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.specification import Requirements
from loopcert.systems.uncertainty import delayed, middle_and_radius

GAIN = "the actuator's gain"
"""No parameter can have this name, nor that of a measurement error."""
MOMENTS = 8
"""A simulation looks at a flow this often in each period."""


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

        u is the input that reaches the plant: after its limit, the delay and the actuator's gain. For a `flow`, the
        "next" has x as it is, and then u and the plant's parameters, in the place of the next x.
        """
        loop, order = self.loop, [*self.constants, *self.disturbances]
        builder = Builder(s=self.states, p=len(order))
        s, p = builder.inputs
        x = builder.pick(s, slice(loop.plant_states))
        of_plant = builder.pick(p, np.array([order.index(name) for name in self._parameters], dtype=int))
        if isinstance(loop, Loop):
            following, u = self._step(builder, loop, x, of_plant)
        else:
            following, u = builder.include(loop.circuit, s=s)["next"], builder.pick(s, slice(0))
        margins = builder.include(self._margins, x=x, u=u, p=of_plant)["values"]
        return builder.finish(next=following, signals=builder.stack([x, u]), margins=margins)

    @cached_property
    def _parameters(self) -> list[str]:
        """Those entries of p that are the plant's."""
        plant = self.loop.plant if isinstance(self.loop, Loop) else None
        names = [*self.constants, *self.disturbances]
        return [name for name in names if isinstance(plant, NonlinearPlant) and name in plant.ranges]

    @cached_property
    def flow(self) -> Flow | None:
        """The plant's differential equation, if it is one. It holds u and the plant's parameters over a period."""
        plant = self.loop.plant if isinstance(self.loop, Loop) else None
        is_open = isinstance(plant, NonlinearPlant) and plant.flow is not None
        return plant.open_flow(self._parameters) if isinstance(plant, NonlinearPlant) and is_open else self.loop.flow

    @property
    def neurons(self) -> int:
        """Those that a reach set passes through."""
        return self.circuit.neurons + (0 if self.flow is None else self.flow.field.neurons)

    def _step(self, builder: Builder, loop: Loop, x: Signal, of_plant: Signal) -> tuple[Signal, Signal]:
        """The next s, and the input that reaches the plant."""
        plant, (s, p) = loop.plant, builder.inputs
        sensor = plant.open_outputs(self._parameters) if isinstance(plant, NonlinearPlant) else plant.output_circuit()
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
        if self.flow is not None:
            following = builder.stack([self.flow.started(builder, x), u, of_plant])
        else:
            dynamics = plant.open_step(self._parameters) if isinstance(plant, NonlinearPlant) else plant.circuit()
            following = builder.include(dynamics, x=x, u=u, p=of_plant)["x"]
        return builder.stack([following, decided["memory"], line]), u

    @cached_property
    def _margins(self) -> Circuit:
        """From x, u and the plant's parameters p to the "values" of all margins."""
        wanted, parameters = [comparison.margin for comparison in self.requirements.comparisons], self._parameters
        plant, names = self.loop.plant if isinstance(self.loop, Loop) else None, self.requirements.names
        if not wanted:
            builder = Builder(x=len(names.states), u=len(names.inputs), p=len(parameters))
            return builder.finish(values=builder.pick(builder.inputs[0], slice(0)))
        numbers = {}
        if isinstance(plant, NonlinearPlant):
            if plant.equations.graph is None:
                return plant.lowered(wanted, parameters)
            numbers = {name: float(np.min(value)) for name, value in plant.equations.parameters.items()}
        return lowered(wanted, "values", numbers, {}, {"x": names.states, "u": names.inputs, "p": parameters})

    @cached_property
    def margin_moves(self) -> Array:
        """Whether each margin reads x, and so changes between the samples."""
        return self._margins.dependence("x")[self._margins.outputs["values"]]

    @cached_property
    def has_curved_margins(self) -> bool:
        """Whether some margin is not linear in x."""
        moves = self._margins.dependence("x")
        return any(moves[signal].any() for signal in self._margins.neurons_of)

    def observer(self) -> Circuit:
        """A circuit over x and what a flow holds. Its "next" is that same input, then x, and then the margins."""
        builder, given = over_one_input(self._margins)
        values = builder.stack([builder.inputs[0], given["x"], builder.include(self._margins, **given)["values"]])
        return builder.finish(next=with_idle_neuron(builder, values))

    def step(self, s: Array, p: Array, time: int | None = None, ignored: Array | bool = False) -> tuple[Array, Array]:
        """The next s and the values of the requirements' `columns`, with one sample a row.

        A flow is watched at some moments of its period, and each state is given where it is furthest from its sample.
        A deciding margin is over its window at this `time`, whose ends are interpolated, and
        leaves out the `ignored` comparisons.
        """
        outputs = self.circuit.evaluate(s=s, p=p)
        following, values = outputs["next"], [outputs["signals"], outputs["margins"]]
        if self.flow is None:
            return following, np.hstack(values)
        x, u, of_plant, rest = np.hsplit(following, np.cumsum(self._margins.sizes[:3]))
        path = np.concatenate([x[None], self.flow.path(x, np.hstack([u, of_plant]), MOMENTS).states])
        held = {name: np.tile(part, (len(path), 1)) for name, part in (("u", u), ("p", of_plant))}
        margins = self._margins.evaluate(x=path.reshape(-1, x.shape[1]), **held)["values"]
        margins = np.where(ignored, np.inf, margins).reshape(len(path), len(s), -1)
        least = np.minimum.reduceat(margins, self.requirements.first_places, axis=2)
        (begin,), (end,) = self.requirements.windows(None if time is None else np.array([time]), 1)
        before, weight = np.divmod(np.clip(np.arange(MOMENTS + 1)[:, None, None], MOMENTS * begin, MOMENTS * end), 1)
        earlier, later = (
            np.take_along_axis(least, np.minimum(k, MOMENTS).astype(int), 0) for k in (before, before + 1)
        )
        least = np.where(weight == 0, earlier, (1 - weight) * earlier + weight * later)
        has_no_value = np.isnan(least).any(axis=0) & np.isfinite(path).all(axis=(0, 2))[:, None]
        extremes = np.fmax.reduce(least, 0, initial=-np.inf), np.fmin.reduce(least, 0, initial=np.inf)
        deciding = np.where(has_no_value, np.nan, np.where(self.requirements.takes_greatest, *extremes))
        furthest = np.take_along_axis(path, abs(path - x).argmax(axis=0)[None], axis=0)[0]
        return np.hstack([path[-1], rest]), np.hstack([*values, furthest, u, deciding])

    def run(
        self, s: Array, inputs: Callable[[int], Array], ignored: Array | bool = False
    ) -> Iterator[tuple[int, Array, Array]]:
        """Each time with its s and its values, without end. `inputs` gives p for a time."""
        for time in count():
            following, values = self.step(s, inputs(time), time, ignored)
            yield time, s, values
            s = following

    def path(self, s: Array, p: Array) -> Array:
        """For a flow, x at each moment of the period after each row of s, with shape (rows, moments, states)."""
        assert self.flow is not None
        x, held, _ = self.sample(s, p)
        return self.flow.path(x, held, MOMENTS, PRECISE).states.swapaxes(0, 1)

    def sample(self, s: Array, p: Array) -> list[Array]:
        """For a flow: x, what is held, and the rest of the next s, with one sample a row."""
        assert self.flow is not None
        return np.hsplit(self.circuit.evaluate(s=s, p=p)["next"], [self.flow.states, self.flow.field.size("s")])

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
        result = builder.stack([outputs.get("next", s), constants, outputs[watched]])
        return builder.finish(next=with_idle_neuron(builder, result))
