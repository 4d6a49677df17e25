"""The Lur'e matrices of a loop's circuit, enclosed in ball arithmetic.

This repeats `systems.lure_form` on purpose: a mistake there, or its rounding, must not both make and approve a proof.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import Ball, identity
from loopcert.certificates.checker.arithmetic.exponential import exponential
from loopcert.systems import Activation
from loopcert.systems.circuit import Affine, Circuit, Continuous, Hold, Multiply, Pick
from loopcert.systems.matrices import Array, Matrix, dense


@dataclass(frozen=True, eq=False)
class Model:
    """Enclosures of the matrices in s(t+1) = A s + B z + b, h = C s + D z + c, and each neuron's activation."""

    A: Ball
    B: Ball
    C: Ball
    D: Ball
    b: Ball
    c: Ball
    groups: dict[Activation, Array]
    memory_is_z: bool
    """Whether the next memory is the whole of z, in its order."""

    @cached_property
    def layers(self) -> list[Array] | None:
        """The neurons in groups that each read only the groups before them, or `None` if D has a cycle."""
        links, waiting, layers = self.D.size, np.ones(len(self.c.mid), dtype=bool), []
        while waiting.any():
            is_ready = waiting & (links @ (1.0 * waiting) == 0)
            if not is_ready.any():
                return None
            layers.append(np.flatnonzero(is_ready))
            waiting &= ~is_ready
        return layers

    @property
    def depth(self) -> int | None:
        """The number of layers, or `None` if D has a cycle."""
        return None if self.layers is None else len(self.layers)

    def rests_at_origin(self) -> bool:
        """Whether the origin is exactly an equilibrium."""
        is_unbiased = not (self.b.size.any() or self.c.size.any())
        return is_unbiased and all(nonlinearity.enclosure(f).fixes_zero for f in self.groups)


@dataclass(frozen=True, eq=False)
class _Signal:
    """rows @ v + offset, for v = (s, z). `entries` says which entry of v each row copies; -1 if it is no copy."""

    rows: Ball
    offset: Ball
    entries: Array


def rebuild(circuit: Circuit, plant_states: int, as_sparse: bool) -> Model:
    """The model of any kind of loop, from its circuit."""
    n, q = circuit.size("s"), circuit.neurons
    basis = identity(n + q, as_sparse)

    def copy_of(entries: Array) -> _Signal:
        return _Signal(basis[entries], Ball.exact(np.zeros(len(entries))), entries)

    signals, neuron_inputs = [copy_of(np.arange(n))], []
    for signal, step in circuit.numbered_steps():
        sources = [signals[source] for source in step.sources]
        if isinstance(step, Affine):
            signals.append(_affine(step, sources, n + q, as_sparse))
        elif isinstance(step, Pick):
            signals.append(_picked(sources, step.index))
        elif isinstance(step, Multiply):
            neuron_inputs += sources
            halves = basis[n + circuit.neurons_of[signal]].mid
            size = circuit.sizes[signal]
            signals.append(
                _Signal(Ball.exact(halves[::2] + halves[1::2]), Ball.exact(np.zeros(size)), np.full(size, -1))
            )
        else:
            neuron_inputs += sources
            signals.append(copy_of(n + circuit.neurons_of[signal]))

    h = _picked(
        neuron_inputs, np.argsort(np.concatenate([circuit.input_numbers(signal) for signal in circuit.neurons_of]))
    )
    following = signals[circuit.outputs["next"]]
    memory_is_z = np.array_equal(following.entries[plant_states:], n + np.arange(q))
    A, B, C, D = following.rows[:, :n], following.rows[:, n:], h.rows[:, :n], h.rows[:, n:]
    return Model(A, B, C, D, following.offset, h.offset, circuit.groups, memory_is_z)


def _picked(sources: list[_Signal], index: Array) -> _Signal:
    if len(sources) == 1:
        rows, offset = sources[0].rows, sources[0].offset
    else:
        rows = Ball.grid([[source.rows] for source in sources])
        offset = Ball.joined([source.offset for source in sources])
    entries = np.concatenate([source.entries for source in sources])
    if np.array_equal(index, np.arange(len(entries))):
        return _Signal(rows, offset, entries)
    return _Signal(rows[index], offset[index], entries[index])


def weights_of(step: Affine) -> list[Ball]:
    """Its matrices. Those of a zero-order hold are balls about the stored ones, which hold the exact ones."""
    if not isinstance(step, Hold):
        return [Ball.exact(matrix) for matrix in step.matrices]
    stored = map(Ball.exact, step.matrices)
    exact = _zero_order_hold(step.continuous)
    return [Ball(own.mid, (true - own).size) for true, own in zip(exact, stored, strict=True)]


@lru_cache(maxsize=1)
def _zero_order_hold(plant: Continuous) -> tuple[Ball, Ball]:
    """A gate checks one plant again and again, and the exponential of a large one takes seconds."""
    hold = exponential(plant.period * plant.A[None])
    assert hold.value is not None
    return hold.value[0], (hold.mean[0] * Ball.exact(plant.period)) @ Ball.exact(plant.B)


def _affine(step: Affine, sources: list[_Signal], width: int, as_sparse: bool) -> _Signal:
    def stored(matrix: Matrix) -> Matrix:
        return sparse.csr_array(matrix) if as_sparse else dense(matrix)

    size, offset, terms = len(step.bias), Ball.exact(step.bias), []
    weights = [Ball.exact(stored(matrix)) for matrix in step.matrices]
    if isinstance(step, Hold):
        weights = [Ball(stored(ball.mid), stored(ball.rad)) for ball in weights_of(step)]
    for matrix, source in zip(weights, sources, strict=True):
        if source.entries.min(initial=0) >= 0 and np.bincount(source.entries).max(initial=0) <= 1:
            moved = Ball.exact(matrix.mid @ source.rows.mid)  # This only moves columns, and so is exact.
            terms.append(Ball(moved.mid, matrix.rad @ source.rows.mid) if isinstance(step, Hold) else moved)
        else:
            terms.append(matrix @ source.rows)
        if source.offset.mid.any() or source.offset.rad.any():
            offset = offset + matrix @ source.offset
    rows = sum(terms[1:], terms[0]) if terms else Ball.exact(stored(sparse.csr_array((size, width))))
    return _Signal(rows, offset, np.full(size, -1))
