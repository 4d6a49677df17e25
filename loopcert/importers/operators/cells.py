"""One step of a recurrent cell. Its input and its states are taken as vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array


@dataclass(frozen=True)
class Gate:
    """The weights of W x + b + R h + c. Matrices are outputs × inputs."""

    W: Array
    R: Array
    b: Array
    c: Array

    def __call__(self, x: Tensor, h: Tensor) -> Tensor:
        return x.model.affine((self.W, x), (self.R, h), bias=self.b) + self.c


def split_gates(order: Sequence[int], W: Array, R: Array, b: Array, c: Array) -> list[Gate]:
    """The gates whose weights are stacked in rows. `order` has the place in the stack of each that `Cell` lists."""
    return [Gate(*(np.split(stack, len(order))[place] for stack in (W, R, b, c))) for place in order]


@dataclass(frozen=True)
class Cell:
    """A GRU's `gates` are update, reset and candidate. An LSTM's are input, forget, candidate and output."""

    gates: Sequence[Gate]
    activation: Callable[[Tensor], Tensor]
    gate_activation: Callable[[Tensor], Tensor] = lambda x: x.apply("sigmoid")
    resets_after: bool = True
    """Whether a GRU's reset gate acts on R h + c, and not on h."""


def _rnn(cell: Cell, x: Tensor, h: Tensor) -> list[Tensor]:
    (gate,) = cell.gates
    return [cell.activation(x.model.affine((gate.W, x), (gate.R, h), bias=gate.b + gate.c))]


def _gru(cell: Cell, x: Tensor, h: Tensor) -> list[Tensor]:
    h = h.reshaped([-1])
    *switches, last = cell.gates
    update, reset = (cell.gate_activation(gate(x, h)) for gate in switches)
    recalled = reset * h.dense(last.R, last.c) if cell.resets_after else (reset * h).dense(last.R, last.c)
    candidate = cell.activation(x.model.affine((last.W, x), bias=last.b) + recalled)
    return [candidate + update * (h - candidate)]


def _lstm(cell: Cell, x: Tensor, h: Tensor, c: Tensor) -> list[Tensor]:
    into, forget, candidate, out = (gate(x, h) for gate in cell.gates)
    kept = cell.gate_activation(forget) * c.reshaped([-1])
    following = kept + cell.gate_activation(into) * cell.activation(candidate)
    return [cell.gate_activation(out) * cell.activation(following), following]


CELLS: dict[str, Callable[..., list[Tensor]]] = {"rnn": _rnn, "gru": _gru, "lstm": _lstm}
"""Each takes a `Cell`, the input and the states, and gives the next states. The first state is also the output."""
