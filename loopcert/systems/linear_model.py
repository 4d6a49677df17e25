"""The matrices of a linear plant, with their sizes and labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from loopcert.errors import InputError
from loopcert.systems.circuit import Continuous, Hold
from loopcert.systems.matrices import (
    Array,
    Matrix,
    MatrixLike,
    as_array,
    as_matrix,
    as_names,
    as_square,
    dense,
    set_fields,
)


def zero_order_hold(A: Array, B: Array, period: float) -> Hold:
    """The step of dx/dt = A x + B u over one period, from the signals x and u."""
    states, size = len(A), len(A) + B.shape[1]
    generator = np.vstack([np.hstack([A, B]), np.zeros((size - states, size))])
    step = linalg.expm(period * generator)[:states]
    return Hold((0, 1), (step[:, :states], step[:, states:]), np.zeros(states), Continuous(A, B, period))


@dataclass(frozen=True, eq=False, init=False)
class LinearModel:
    """The data of a `Plant`, which adds the ways to make one and to use it."""

    A: Matrix
    B: Matrix
    C: Matrix | None
    nodes: int
    dt: float | None
    state_names: tuple[str, ...] | None
    node_names: tuple[str, ...] | None
    notes: tuple[str, ...] = field(kw_only=True)
    hold: Hold | None = field(kw_only=True, repr=False)
    """The continuous plant from which A and B were sampled. A copy with other matrices, or another dt, has none."""

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        nodes: int = 1,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        node_names: Sequence[str] | None = None,
        *,
        notes: tuple[str, ...] = (),
        hold: Hold | None = None,
    ) -> None:
        set_fields(self, A=as_square("A", A))
        set_fields(
            self,
            B=as_matrix("B", B, (self.states, None)),
            C=None if C is None else as_matrix("C", C, (None, self.states)),
        )
        if nodes < 1:
            raise InputError(f"A plant needs at least one node, got {nodes}.")
        if self.states % nodes:
            raise InputError(f"A has {self.states} rows; expected a multiple of the {nodes} nodes.")
        if self.inputs % nodes:
            raise InputError(f"B has {self.inputs} columns; expected a multiple of the {nodes} nodes.")
        set_fields(
            self,
            nodes=nodes,
            dt=None if dt is None else as_period(dt),
            state_names=as_names("state_names", state_names, self.states),
            node_names=as_names("node_names", node_names, nodes),
            notes=notes,
        )
        is_own = hold is not None and hold.continuous.period == self.dt
        if hold is not None and is_own:
            is_own = all(map(np.array_equal, hold.matrices, (dense(self.A), dense(self.B))))
        set_fields(self, hold=hold if is_own else None)

    @property
    def states(self) -> int:
        """The length of x."""
        return self.A.shape[0]

    @property
    def inputs(self) -> int:
        """The length of u."""
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        """The length of y."""
        return self.states if self.C is None else self.C.shape[0]


def as_period(dt: float) -> float:
    period = as_array("dt", dt)
    if isinstance(dt, bool) or period.size != 1 or period.item() <= 0:
        raise InputError(f"dt must be one positive number, got {dt}.")
    return period.item()
