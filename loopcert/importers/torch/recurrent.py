"""PyTorch's recurrent layers and cells, for one time step of one sample."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.operators import OPERATORS
from loopcert.importers.operators.cells import Cell, split_gates
from loopcert.importers.operators.values import require_constant
from loopcert.importers.tensors import Tensor
from loopcert.importers.torch.tensor_provenance import narrowed
from loopcert.systems.matrices import Array

State: TypeAlias = Tensor | Array | Sequence[Tensor | Array]

_GATES = {"rnn_tanh": (0,), "rnn_relu": (0,), "gru": (1, 0, 2), "lstm": (0, 1, 2, 3)}
"""Where PyTorch keeps the gates, in the order in which a `Cell` lists them."""


def _cell(
    kind: str, x: Tensor | Array, state: State, W: Array, R: Array, b: Array | None = None, c: Array | None = None
) -> tuple[Tensor, ...]:
    """The next h, and for an LSTM its next cell too."""
    parts = _parts(state)
    model = parts[0].model
    x = x if isinstance(x, Tensor) else model.constant(x)
    b, c = (np.zeros(W.shape[0]) if bias is None else bias for bias in (b, c))
    require_constant(W, R, b, c)
    if x.size != W.shape[1]:
        raise InputError("It runs on a sequence or a batch; expected one time step of one sample in each call.")
    name, _, activation = kind.partition("_")
    cell = Cell(split_gates(_GATES[kind], W, R, b, c), OPERATORS[activation or "tanh"])
    return tuple(OPERATORS[name](cell, x, *parts))


def _layers(
    kind: str,
    x: Tensor | Array,
    state: State,
    weights: Sequence[Array],
    has_biases: bool,
    count: int,
    dropout: float,
    training: bool,
    bidirectional: bool,
    batch_first: bool,
) -> tuple[Tensor, ...]:
    """The last layer's output, and the next state of all layers."""
    if bidirectional:
        raise InputError("It is bidirectional; expected a causal layer.")
    parts, each = _parts(state), len(weights) // count
    made = []
    for k in range(count):
        own = weights[k * each : (k + 1) * each]
        h, *cell = _cell(kind, x, [narrowed(part[k]) for part in parts], *own[: 4 if has_biases else 2])
        x = h.dense(own[-1]) if each % 2 else h  # An LSTM with proj_size has one weight more.
        made.append((x, *cell))
    return made[-1][0], *(parts[0].model.concatenate(rows) for rows in zip(*made, strict=True))


def _parts(state: State) -> list[Tensor]:
    parts = list(state) if isinstance(state, Sequence) else [state]
    known = [part for part in parts if isinstance(part, Tensor)]
    if len(known) < len(parts):
        raise InputError(
            "It starts from the same state in each call, as on a window of past inputs. Let forward take the state "
            "and return it, or give the layers in a row, as in from_torch(lstm, readout)."
        )
    return known


RECURRENT: dict[str, Callable[..., tuple[Tensor, ...]]] = {
    **{kind: partial(_layers, kind) for kind in _GATES},
    **{f"{kind}_cell": partial(_cell, kind) for kind in _GATES},
}
