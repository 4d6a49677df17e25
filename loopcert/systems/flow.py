"""A plant's differential equation under a sampled controller, and the forms that it takes for each purpose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from loopcert.systems.activations import LINEAR, Activation
from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.integration import ROUGH, Accuracy, Path, adaptive_path, euler, hold_integral, runge_kutta
from loopcert.systems.matrices import Array, identity

MOST_FLOW_STATES = 200
"""Within one period every state acts on every other, so the matrices of a flow are dense."""
_PROBE_SIZES = (0.0, 0.3, 1.0, 1.0, 3.0)
"""A plant does not know its operating point. Its speed is judged at points of about these sizes."""
_ACCURATE_STEP, _STABLE_STEP = 0.4, 2.0
"""RK4 follows a mode λ to four digits while |λ| h is below the first, and damps a stable one below the second."""
_FINE_SUBSTEPS, _MOST_SUBSTEPS = 4, 12
"""A mode that dies out gets at most the first number of substeps for accuracy's sake. Past the second it is stiff."""


@dataclass(frozen=True, eq=False)
class Sampling:
    """One period of a flow as the map x(t+1) = x + Γ f + e, where f = f(x, u) and |e| ≤ gains · (weights @ |f|).

    `integral` is Γ: about ∫ exp(J τ) dτ over the period, for the `jacobian` J of f at the equilibrium.
    """

    jacobian: Array
    integral: Array
    weights: Array
    gains: Array


@dataclass(frozen=True, eq=False)
class Flow:
    """dx/dt = derivative(x, …), with the circuit's other inputs held over each `period`. It is 0 if nothing is sampled.

    The states that `is_removed` marks are those of failed nodes. They are set to zero as a period starts, and stay so.
    """

    derivative: Circuit
    period: float
    is_removed: Array | None = None

    @property
    def states(self) -> int:
        """The length of x."""
        return self.derivative.size("x")

    @cached_property
    def field(self) -> Circuit:
        """The derivative as the "next" of one input s, which is x and then all that is held."""
        builder, given = over_one_input(self.derivative)
        rate = builder.include(self.derivative, **given)["x"]
        return builder.finish(next=with_idle_neuron(builder, rate))

    def started(self, builder: Builder, x: Signal) -> Signal:
        """x as a period starts."""
        if self.is_removed is None:
            return x
        return builder.affine((sparse.csr_array(sparse.diags_array(1.0 * ~self.is_removed)), x))

    def _from_start(self, step: Callable[[Builder, dict[str, Signal]], Signal]) -> Circuit:
        builder = Builder.with_inputs_of(self.derivative)
        given = dict(zip(self.derivative.inputs, builder.inputs, strict=True))
        return builder.finish(x=step(builder, given | {"x": self.started(builder, given["x"])}))

    def as_map(self, sampling: Sampling) -> Circuit:
        """The map of `sampling`. Its neurons are the derivative's, then |f| for each state, and then each state's e."""

        def step(builder: Builder, given: dict[str, Signal]) -> Signal:
            rate, eye = builder.include(self.derivative, **given)["x"], np.eye(self.states)
            bound = builder.affine((sampling.weights, builder.apply(Activation("abs"), rate)))
            error = builder.apply([Activation("flow_error", gain) for gain in sampling.gains.tolist()], bound)
            return builder.affine((eye, given["x"]), (sampling.integral, rate), (eye, error))

        return self._from_start(step)

    def euler_map(self, step: float) -> Circuit:
        """x + step·f."""
        return self._as_period(euler(self.derivative, [step * identity(self.states)]))

    def approximation(self, least_substeps: int = 1) -> Circuit:
        """A map near the flow, with its equilibria and maybe more. It guides searches, and no proof uses it.

        It is RK4, or for a stiff plant the exponential Euler method.
        """
        jacobian = probed_jacobian(self.field, self.states)
        modes = self.period * np.linalg.eigvals(jacobian)
        fastest, lasting = abs(modes).max(), max(abs(modes.imag).max(), modes.real.max())
        needed = max(lasting / _ACCURATE_STEP, fastest / _STABLE_STEP, min(fastest / _ACCURATE_STEP, _FINE_SUBSTEPS))
        if needed > max(_MOST_SUBSTEPS, least_substeps):
            substeps = max(_MOST_SUBSTEPS, least_substeps)
            integral = hold_integral(jacobian, self.period / substeps)
            if np.isfinite(integral).all():
                return self._as_period(euler(self.derivative, [integral] * substeps))
        substeps = max(int(np.ceil(min(needed, _MOST_SUBSTEPS))), least_substeps)
        return self._as_period(runge_kutta(self.derivative, self.period, substeps))

    def _as_period(self, circuit: Circuit) -> Circuit:
        if self.is_removed is None:
            return circuit
        return self._from_start(lambda builder, given: builder.include(circuit, **given)["x"])

    def jacobian(self, x: Array, held: Array) -> Array:
        """The derivative of f by x and by what is held, at one point."""
        return self.field.jacobian("next", s=np.concatenate([x, held]))

    def held_inputs(self, held: Array) -> list[Array]:
        """The derivative's inputs after x, from rows that have them end to end."""
        ends = np.cumsum([0, *(self.derivative.size(name) for name in self.derivative.inputs[1:])])
        return [held[:, start:stop] for start, stop in pairwise(ends)]

    def path(self, x: Array, held: Array, moments: int = 1, accuracy: Accuracy = ROUGH) -> Path:
        """The states after each of this many equal parts of a period, for each row of x and `held`."""
        if self.is_removed is not None:
            x = np.where(self.is_removed, 0.0, x)
        parts = self.held_inputs(held)

        def rate(states: Array, rows: Array) -> Array:
            inputs = parts if len(rows) == len(held) else [part[rows] for part in parts]
            return self.derivative.signals([states, *inputs])[self.derivative.outputs["x"]]

        with np.errstate(all="ignore"):
            if self.is_linear:
                return Path(x + rate(x, np.arange(len(x))) @ self._integrals(moments))
            return adaptive_path(rate, x, self.period * np.arange(1, moments + 1) / moments, accuracy)

    @cached_property
    def is_linear(self) -> bool:
        """Whether f is linear in x, with constant coefficients."""
        moves = self.derivative.dependence("x")
        return not any(moves[signal].any() for signal in self.derivative.neurons_of)

    @cached_property
    def _known_integrals(self) -> dict[int, Array]:
        return {}

    def _integrals(self, moments: int) -> Array:
        if moments not in self._known_integrals:
            jacobian = probed_jacobian(self.field, self.states)
            times = self.period * np.arange(1, moments + 1) / moments
            self._known_integrals[moments] = np.array([hold_integral(jacobian, time).T for time in times])
        return self._known_integrals[moments]


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """One step of a loop in two parts: what the `sampler` computes at a sample, and then the plant's `flow`.

    The sampler's "next" is x, all that the plant's input holds, and the rest of the next s. Further signals may follow.
    """

    sampler: Circuit
    flow: Flow

    @property
    def moving(self) -> int:
        """The length of x and of what is held, together."""
        return self.flow.field.size("s")

    @property
    def neurons(self) -> int:
        """Those of both parts."""
        return self.sampler.neurons + self.flow.field.neurons

    def sample(self, s: Array) -> list[Array]:
        """x, what is held, and the rest of the next s, for each row of s."""
        result = self.sampler.evaluate(s=s)["next"]
        return np.hsplit(result[:, : self.moving + s.shape[1] - self.flow.states], [self.flow.states, self.moving])

    def step(self, s: Array) -> Array:
        """The next s in simulation, for one a row."""
        x, held, rest = self.sample(s)
        return np.hstack([self.flow.path(x, held).states[0], rest])


def over_one_input(circuit: Circuit) -> tuple[Builder, dict[str, Signal]]:
    """A builder whose input s is the circuit's inputs laid end to end, and the signal of each of those."""
    ends = np.cumsum([0, *(circuit.size(name) for name in circuit.inputs)]).tolist()
    builder = Builder(s=ends[-1])
    parts = [builder.pick(builder.inputs[0], slice(start, stop)) for start, stop in pairwise(ends)]
    return builder, dict(zip(circuit.inputs, parts, strict=True))


def with_idle_neuron(builder: Builder, result: Signal) -> Signal:
    """The same result. Reach sets and the Lur'e form need a neuron, if only one that does nothing."""
    builder.apply(LINEAR, builder.affine(bias=np.zeros(1)))
    return result


def probed_jacobian(field: Circuit, states: int) -> Array:
    """The Jacobian by the first `states` entries, at that one of some fixed points which has the median speed."""
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        points = [size * rng.uniform(0.5, 1.0, field.size("s")) for size in _PROBE_SIZES]
        found = [field.jacobian("next", s=point)[:, :states] for point in points]
    found = sorted((each for each in found if np.isfinite(each).all()), key=lambda J: abs(np.linalg.eigvals(J)).max())
    return found[len(found) // 2] if found else np.zeros((states, states))
