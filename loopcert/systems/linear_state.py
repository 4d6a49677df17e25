"""A linear system beside a network: ξ⁺ = A ξ + B (y - setpoint) + B_u u, and u = net + C ξ + D (y - setpoint)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.activations import Activation
from loopcert.systems.circuit import Builder, Circuit, Signal
from loopcert.systems.linear_model import as_period
from loopcert.systems.matrices import Array, Matrix, MatrixLike, as_limits, as_matrix, as_square, as_vector, dense
from loopcert.systems.plants import Plant
from loopcert.systems.state_space import LinearSystem, require_timebase, state_space

_READ = {"y": "y", "state": "ξ", "both": "y, ξ"}
"""What the network gets, for each value of `reads`."""


@dataclass(frozen=True, eq=False)
class LinearState:
    """The checked, discrete matrices. `None` stands for zero."""

    A: Matrix
    B: Matrix
    C: Matrix | None
    D: Matrix | None
    B_u: Matrix | None
    reads: str
    setpoint: Array
    limit: Array | None
    timing: str
    """Where its period comes from, as the end of a sentence."""

    def around(self, network: Circuit) -> Circuit:
        """From y and the memory to u and the next memory. ξ comes last in the memory."""
        own = network.size("memory")
        builder = Builder(y=len(self.setpoint), memory=own + self.A.shape[0])
        y, memory = builder.inputs
        state = builder.pick(memory, slice(own, None))
        read = builder.stack({"y": [y], "state": [state], "both": [y, state]}[self.reads])
        made = builder.include(network, y=read, memory=builder.pick(memory, slice(own)))
        error = builder.affine((np.eye(len(self.setpoint)), y), bias=-self.setpoint) if self.setpoint.any() else y
        u = made["u"]
        if beside := _given((self.C, state), (self.D, error)):
            u = builder.affine((np.eye(network.size("u")), u), *beside)
        if self.limit is not None:
            u = builder.apply([Activation("saturation", *limits) for limits in self.limit.T], u)
        following = builder.affine(*_given((self.A, state), (self.B, error), (self.B_u, u)))
        return builder.finish(u=u, memory=builder.stack([made["memory"], following]))

    def note(self) -> str:
        """Its equations, for a result's assumptions."""
        error = "(y - setpoint)" if self.setpoint.any() else "y"
        following = f"A ξ + B {error}" + " + B_u u" * (self.B_u is not None)
        u = f"net({_READ[self.reads]})" + " + C ξ" * (self.C is not None) + f" + D {error}" * (self.D is not None)
        if self.limit is not None:
            u = f"clip({u})"
        return (
            f"The network has a linear state beside it: ξ(t+1) = {following} and u = {u}, before any later scaling, "
            f"sign or limit. ξ takes one step for each of the plant's{self.timing}."
        )


def _given(*terms: tuple[Matrix | None, Signal]) -> list[tuple[Matrix, Signal]]:
    return [(matrix, signal) for matrix, signal in terms if matrix is not None]


def linear_state(
    network: Circuit,
    A: "MatrixLike | LinearSystem",
    B: MatrixLike | None,
    C: MatrixLike | None,
    D: MatrixLike | None,
    B_u: MatrixLike | None,
    reads: str,
    setpoint: ArrayLike,
    limit: ArrayLike | None,
    dt: float | None,
) -> LinearState:
    """The arguments of `with_state`, checked against the network."""
    if not isinstance(reads, str) or reads not in _READ:
        raise InputError(f"reads must be one of {', '.join(_READ)}, got {reads!r}.")
    timing = ""
    if hasattr(A, "dt"):
        if not (B is None and C is None and D is None):
            raise InputError("A system brings its own B, C and D; leave them out.")
        model, is_own_state = state_space(A, "system")
        if not is_own_state and (reads != "y" or B_u is not None):
            raise InputError("A transfer function has no state for reads or B_u to mean; give a state-space model.")
        timing = _timing(model.dt, dt)
        dt = dt if model.dt == 0 else None
        A, B, C, D = model.A, model.B, model.C, model.D
    if B is None:
        raise InputError("B is missing; give A and B, or a python-control system in their place.")
    dynamics = as_square("A", A)
    states, outputs = dynamics.shape[0], network.size("u")
    from_y = as_matrix("B", B, (states, None))
    inputs = from_y.shape[1]
    read = {"y": inputs, "state": states, "both": inputs + states}[reads]
    if network.size("y") != read:
        raise InputError(
            f"The network has {network.size('y')} inputs; expected {read} for reads={reads!r}, "
            f"as B has {states} rows for ξ and {inputs} columns for y."
        )
    if reads == "y" and C is None:
        raise InputError('The state would have no effect on u; give C, or reads="state" or "both".')
    from_u = None if B_u is None else as_matrix("B_u", B_u, (states, outputs))
    if dt is not None:
        held = dense(from_y) if from_u is None else np.hstack([dense(from_y), dense(from_u)])
        sampled = Plant.from_continuous(dynamics, held, dt=as_period(dt))
        dynamics, from_y = sampled.A, sampled.B[:, :inputs]
        from_u = None if from_u is None else sampled.B[:, inputs:]
        timing = f", and was sampled from continuous time with a zero-order hold of period {sampled.dt:g}"
    return LinearState(
        dynamics,
        from_y,
        None if C is None else as_matrix("C", C, (outputs, states)),
        None if D is None else as_matrix("D", D, (outputs, inputs)),
        from_u,
        reads,
        as_vector("setpoint", setpoint, inputs),
        None if limit is None else as_limits("limit", limit, outputs),
        timing,
    )


def _timing(own: float | bool | None, dt: float | None) -> str:
    """Refuse a system whose timebase does not go with `dt`, and put a discrete one's period in words."""
    require_timebase("system", own, dt)
    if own is True or own == 0:
        return ""
    if dt is not None and own != dt:
        raise InputError(f"The system is already discrete with period {own}, which differs from dt = {dt}.")
    return f", so its period of {own:g} must be the plant's"
