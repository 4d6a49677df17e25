"""A loop laid out for the flow of sets: in the coordinates w of a frame, s = origin + frame·w, and stage by stage."""

from dataclasses import dataclass

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import EPS, Ball, identity, up
from loopcert.certificates.checker.arithmetic.nonlinearity import elementary
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Enclosure
from loopcert.certificates.checker.rebuild import Model, rebuild
from loopcert.systems.activations import LINEAR, PRODUCT, Activation
from loopcert.systems.circuit import Affine, Apply, Builder, Circuit
from loopcert.systems.functions import partners
from loopcert.systems.matrices import Array

_BOTTLENECK = 2
"""An affine step that narrows a layer by more than this factor gathers that layer's errors."""
_MOST_GATHERED = 8
"""Gathering costs one backward pass for each entry."""


@dataclass(frozen=True, eq=False)
class Rows:
    """weights @ v[reads] + bias, for v = (w, the neurons' outputs in the order of the stages).

    Computed in floating point, it is off from the true map by at most gain_error·max|v[reads]| + bias_error.
    """

    reads: Array | slice
    weights: Array
    sizes: Array
    """|weights|."""
    bias: Array
    gain_error: Array
    bias_error: Array
    reads_neurons: bool

    @classmethod
    def of(cls, matrix: Ball, bias: Ball, states: int) -> "Rows":
        """Columns that are exactly zero are left out."""
        used = np.flatnonzero(matrix.size.any(axis=0))
        reads: Array | slice = used
        if not len(used):
            reads = slice(0, 1)
        elif used[-1] - used[0] < 2 * len(used):
            reads = slice(used[0], used[-1] + 1)
        part = matrix[:, reads]
        rounding = (part.mid.shape[1] + 4) * EPS
        gain_error = Ball.exact(up(rounding * abs(part.mid) + part.rad)).row_sums().high
        bias_error = up(rounding * abs(bias.mid) + bias.rad)
        weights = np.ascontiguousarray(part.mid)
        columns = bias.mid[:, None], gain_error[:, None], bias_error[:, None]
        return cls(reads, weights, abs(weights), *columns, bool((used >= states).any()))


@dataclass(frozen=True, eq=False)
class Stage:
    """Neurons of one function whose inputs are all known. Their outputs stand at `place` in v.

    `neurons` are their numbers in the loop. A stage with none `gathers`: it passes its input on unchanged, with all
    errors on the way to it summed up as its own.
    """

    rows: Rows
    function: Enclosure
    place: slice
    neurons: Array
    activation: Activation

    @property
    def gathers(self) -> bool:
        return not len(self.neurons)


@dataclass(frozen=True, eq=False)
class Staged:
    """The stages in order, and the rows of the next w. `inverse` encloses the inverse of the frame.

    The circuit's output may go on after the next state. The rows of those further signals are `watched`.
    """

    stages: tuple[Stage, ...]
    following: Rows
    inverse: Ball
    watched: Rows

    @classmethod
    def of(cls, circuit: Circuit, origin: Array, frame: Array, target: tuple[Array, Array] | None = None) -> "Staged":
        """Raises `LinAlgError` if a frame cannot be proved invertible.

        `target` is the origin and the frame of the result, if that is not the next s.
        """
        n, (circuit, numbers) = len(origin), _with_gathering(circuit)
        model, L, T, s0 = rebuild(circuit, n, False), Ball.exact(frame), _inverse(frame), Ball.exact(origin)
        groups = stage_groups(model, numbers < 0)
        order = np.concatenate([index for _, index in groups])
        h, c = Ball.grid([[model.C @ L, model.D[:, order]]]), model.C @ s0 + model.c
        stages, start = [], n
        for function, index in groups:
            place, own = slice(start, start + len(index)), numbers[index]
            if function is elementary.SQRT and _are_sums_of_squares(model, index):
                function = elementary.LENGTH
            activation = next(f for f, members in model.groups.items() if index[0] in members)
            stages.append(Stage(Rows.of(h[index], c[index], n), function, place, own[own >= 0], activation))
            start = place.stop
        outputs, offsets = Ball.grid([[model.A @ L, model.B[:, order]]]), model.A @ s0 + model.b
        zero, to_target = (s0, T) if target is None else (Ball.exact(target[0]), _inverse(target[1]))
        size = len(zero.mid)
        following = Rows.of(to_target @ outputs[:size], to_target @ (offsets[:size] - zero), n)
        return Staged(tuple(stages), following, T, Rows.of(outputs[size:], offsets[size:], n))


def _are_sums_of_squares(model: Model, neurons: Array) -> bool:
    """Whether the inputs of these neurons are never negative, as sums of even powers and absolute values are not."""
    is_square = np.zeros(len(model.c.mid), dtype=bool)
    for f, index in model.groups.items():
        is_square[index] = f.name == "abs" or (f.name == "power" and f.low % 2 == 0)
    weights, bias = model.D[neurons], model.c[neurons]
    adds = ((weights.size == 0) | (is_square & (weights.low > 0))).all() and ((bias.size == 0) | (bias.low > 0)).all()
    return bool(adds and not model.C[neurons].size.any())


def _inverse(frame: Array) -> Ball:
    """With e = ‖I - T L‖ < 1 in the norm of row sums, |L⁻¹ - T| ≤ e / (1 - e) times the largest entry of T's column."""
    T = Ball.exact(np.linalg.inv(frame))
    miss = Ball.exact((identity(len(frame), False) - T @ Ball.exact(frame)).size).row_sums().high.max()
    if not miss < 0.5:
        raise np.linalg.LinAlgError
    return Ball(T.mid, np.tile(up(2 * miss * abs(T.mid).max(axis=0)), (len(frame), 1)))


def _with_gathering(circuit: Circuit) -> tuple[Circuit, Array]:
    """The same circuit with linear neurons at each bottleneck, and each neuron's old number, or -1."""
    builder = Builder(s=circuit.size("s"))
    ours, numbers = list(builder.inputs), []
    for signal, step in circuit.numbered_steps():
        size = circuit.sizes[signal]
        made = builder.copy(step, [ours[source] for source in step.sources], size)
        numbers.append(circuit.neurons_of.get(signal, np.arange(0)))
        layers = [source for source in step.sources if source and isinstance(circuit.steps[source - 1], Apply)]
        widest = max((circuit.sizes[source] for source in layers), default=0)
        if isinstance(step, Affine) and _BOTTLENECK * size < widest and size <= _MOST_GATHERED:
            made = builder.apply(LINEAR, made)
            numbers.append(np.full(size, -1))
        ours.append(made)
    return builder.finish(next=ours[circuit.outputs["next"]]), np.concatenate(numbers)


def stage_groups(model: Model, gathers: Array) -> list[tuple[Enclosure, Array]]:
    """The neurons by depth, and within a depth by function. Those marked in `gathers` get groups of their own."""
    links, waiting, groups = model.D.size, np.ones(len(gathers), dtype=bool), []
    paired = model.groups.get(PRODUCT, np.arange(0))
    while waiting.any():
        ready = waiting & (links @ (1.0 * waiting) == 0)
        ready[paired] &= partners(ready[paired])
        if not ready.any():
            raise np.linalg.LinAlgError
        for f, index in model.groups.items():
            for chosen in (ready & gathers, ready & ~gathers):
                if chosen[index].any():
                    groups.append((nonlinearity.enclosure(f), index[chosen[index]]))
        waiting &= ~ready
    return groups
