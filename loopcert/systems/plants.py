"""Linear discrete-time plants, and the ways to make a plant of either kind."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from loopcert.errors import InputError
from loopcert.systems.circuit import Builder, Circuit
from loopcert.systems.equations.description import FLOW, Equations, Parameter
from loopcert.systems.equations.graph import Graph
from loopcert.systems.equations.linear import between_corners, in_continuous_time, with_terms
from loopcert.systems.equations.plant import NonlinearPlant, warn_of_ignored_inputs
from loopcert.systems.equations.python_control import trace_system
from loopcert.systems.equations.tracing import trace_plant
from loopcert.systems.flow import Flow
from loopcert.systems.graphs import GraphLike, adjacency, block_pattern, node_labels
from loopcert.systems.linear_model import LinearModel, as_period, zero_order_hold
from loopcert.systems.matrices import Array, Matrix, MatrixLike, as_array, as_matrix, block_diagonal, dense
from loopcert.systems.state_space import LinearSystem, require_timebase, state_space

if TYPE_CHECKING:
    import control

_RANK_TOLERANCE = 1e-10
"""A new direction shorter than this fraction of ‖A‖ is taken for rounding, in the test of controllability."""
_REALISED = "The plant was a transfer function, so x is the state of a realisation and has no physical units."


@dataclass(frozen=True, eq=False, init=False)
class Plant(LinearModel):
    """x(t+1) = A x(t) + B u(t), y(t) = C x(t). Without `C` the controller sees the whole state.

    A networked plant has `nodes` subsystems of equal size, whose states and inputs are stacked node by node.
    `dt` is the sampling period, if known. It and the names are labels only, unless `from_continuous` made the plant.
    """

    @cached_property
    def flow(self) -> Flow | None:
        """The differential equation from which it was sampled, if any."""
        if self.hold is None:
            return None
        plant, builder = self.hold.continuous, Builder(x=self.states, u=self.inputs)
        x, u = builder.inputs
        return Flow(builder.finish(x=builder.affine((plant.A, x), (plant.B, u))), plant.period)

    def measure(self, x: Array) -> Array:
        """y for each row of x."""
        return x if self.C is None else (self.C @ x.T).T

    def step(self, x: Array, u: Array) -> Array:
        """x(t+1) for each row of x and u."""
        return (self.A @ x.T + self.B @ u.T).T

    def output_circuit(self) -> Circuit:
        """From x to y."""
        builder = Builder(x=self.states)
        (x,) = builder.inputs
        return builder.finish(y=x if self.C is None else builder.affine((self.C, x)))

    def circuit(self) -> Circuit:
        """From x and u to the next x."""
        builder = Builder(x=self.states, u=self.inputs)
        x, u = builder.inputs
        if self.hold is not None:
            return builder.finish(x=builder.copy(self.hold, [x, u], self.states))
        return builder.finish(x=builder.affine((self.A, x), (self.B, u)))

    def adjacency(self) -> Matrix:
        """The sparse 0/1 matrix with entry (i, j) set if node j acts on node i through A or B."""
        return ((block_pattern(self.A, self.nodes) + block_pattern(self.B, self.nodes)) > 0).astype(float)

    def uncertain(
        self,
        parameters: Mapping[str, Parameter],
        *,
        A: Mapping[str, MatrixLike] | None = None,
        B: Mapping[str, MatrixLike] | None = None,
        varying: Sequence[str] = (),
    ) -> NonlinearPlant:
        """This plant with Σ δ A[δ] added to its A, and Σ δ B[δ] to its B, over the named `parameters` δ.

        Each has a value or a range (low, high). It is constant, unless it is among the `varying`. The result is a
        discrete map, even if this plant was sampled from a continuous one; for an uncertain flow, write its equations.
        """
        plant = with_terms(self, parameters, {} if A is None else A, {} if B is None else B, varying)
        return warn_of_ignored_inputs(plant)

    @classmethod
    def from_corners(cls, plants: Sequence["Plant"], *, varying: bool = False) -> NonlinearPlant:
        """Any weighted mean of these plants: a constant one, or if `varying` another in each step.

        It is f1 + share1·(f2 + share2·(…) - f1) for their maps f, with each share from 0 to 1. Like that of
        `uncertain`, the result is a discrete map.
        """
        if not isinstance(plants, list | tuple) or not all(isinstance(plant, Plant) for plant in plants):
            raise InputError("from_corners takes a list of linear plants, as in [Plant(A1, B1), Plant(A2, B2)].")
        return warn_of_ignored_inputs(between_corners(plants, varying=varying))

    @classmethod
    def from_graph(
        cls,
        graph: GraphLike,
        A_self: ArrayLike,
        B_self: ArrayLike,
        A_edge: MatrixLike | None,
        B_edge: MatrixLike | None = None,
    ) -> "Plant":
        """x_i(t+1) = A_self x_i + B_self u_i + Σ_j w_ij (A_edge x_j + B_edge u_j), over edges j → i of weight w_ij.

        `A_self` and `B_self` are one block for all nodes, or a stack with one block a node.
        """
        W = adjacency(graph)
        nodes = W.shape[0]

        def assemble(name: str, own: ArrayLike, edge: MatrixLike | None) -> Matrix:
            blocks = as_array(f"{name}_self", own)
            if blocks.ndim not in (2, 3) or blocks.shape[:-2] not in ((), (nodes,)):
                raise InputError(f"{name}_self must be a matrix or a stack of {nodes}, got shape {blocks.shape}.")
            rows, columns = blocks.shape[-2:]
            matrix = block_diagonal(np.broadcast_to(blocks, (nodes, rows, columns)))
            if edge is None:
                return matrix
            return matrix + sparse.kron(W, as_matrix(f"{name}_edge", edge, (rows, columns)), format="csr")

        return cls(
            assemble("A", A_self, A_edge), assemble("B", B_self, B_edge), nodes=nodes, node_names=node_labels(graph)
        )

    @classmethod
    def on_graph(
        cls,
        graph: GraphLike,
        states: Sequence[str],
        inputs: Sequence[str],
        *,
        link: Mapping[str, str],
        derivative: Mapping[str, str] | None = None,
        next: Mapping[str, str] | None = None,
        dt: float | None = None,
        method: str | None = None,
        substeps: int = 1,
        outputs: Sequence[str] | None = None,
        angles: Sequence[str] = (),
        define: Mapping[str, str] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        varying: Sequence[str] = (),
        node_parameters: Mapping[str, ArrayLike] | None = None,
        link_parameters: Mapping[str, MatrixLike] | None = None,
    ) -> NonlinearPlant:
        """A nonlinear network, from the equations of one node and one link. The arguments are a plant file's keys.

        link: expressions for an edge j → i, in its `weight` and in a node's names with `_j` and `_i` after them. In
            the node's equations, each name is the sum over the edges that end there.
        node_parameters: for each name, one number a node.
        link_parameters: for each name, a matrix whose entry (i, j) belongs to the edge j → i.
        """
        equations = Equations(
            states,
            inputs,
            next=next,
            derivative=derivative,
            outputs=outputs,
            angles=angles,
            parameters={} if parameters is None else parameters,
            define={} if define is None else define,
            dt=dt,
            method=method,
            substeps=substeps,
            varying=varying,
            link=link,
            graph=Graph.of(
                graph,
                {} if node_parameters is None else node_parameters,
                {} if link_parameters is None else link_parameters,
            ),
        )
        return warn_of_ignored_inputs(NonlinearPlant(equations, node_names=node_labels(graph)))

    @classmethod
    def from_continuous(
        cls, A: MatrixLike, B: MatrixLike, C: MatrixLike | None = None, *, dt: float, nodes: int = 1
    ) -> Any:
        """dx/dt = A x + B u, with u held over each period `dt`. Answers are about that differential equation.

        Returns a dense `Plant`, whose A and B are the sampled ones. With dt = 0 the feedback is continuous, and the
        result is a `NonlinearPlant` of the same equations.
        """
        if np.ndim(dt) == 0 and dt == 0 and not isinstance(dt, bool):
            return warn_of_ignored_inputs(in_continuous_time(cls(A, B, C, nodes)))
        given = cls(A, B, C, nodes, dt)
        hold = zero_order_hold(dense(given.A), dense(given.B), as_period(dt))
        note = f"A and B were taken as continuous, and sampled with a zero-order hold of period {given.dt:g}."
        return cls(hold.matrices[0], hold.matrices[1], C, nodes, dt, notes=(note,), hold=hold)

    @classmethod
    def from_function(
        cls,
        function: Callable[..., ArrayLike],
        states: int | Sequence[str],
        inputs: int | Sequence[str],
        *,
        dt: float | None = None,
        method: str | None = None,
        substeps: int = 1,
        outputs: Callable[..., ArrayLike] | None = None,
        angles: Sequence[str | int] = (),
        parameters: Mapping[str, Parameter] | None = None,
        varying: Sequence[str] = (),
    ) -> NonlinearPlant:
        """The plant x(t+1) = function(x, u), or with a `method` dx/dt = function(x, u), traced from NumPy code.

        states, inputs: their names, or their number.
        dt: the sampling period, or 0 for continuous feedback.
        method: `"flow"` for the differential equation itself, with u held over each period. `"euler"` and `"rk4"` put
            that map, in `substeps` steps, in its place. `"discrete"` makes `dt` a mere label.
        outputs: y = outputs(x), which the controller reads. By default the states.
        angles: the states that count modulo 2π.
        parameters: a value or a range (low, high) for each name. Each function gets those that it takes, by keyword.
        varying: the parameters that may change within their ranges in each step.
        """
        plant = trace_plant(
            function,
            states,
            inputs,
            dt=dt,
            method=method,
            substeps=substeps,
            outputs=outputs,
            angles=angles,
            parameters={} if parameters is None else parameters,
            varying=varying,
        )
        return warn_of_ignored_inputs(plant)

    @classmethod
    def from_control(
        cls,
        system: "LinearSystem | control.NonlinearIOSystem",
        *,
        nodes: int = 1,
        dt: float | None = None,
        method: str | None = None,
        substeps: int = 1,
    ) -> "Plant | NonlinearPlant":
        """Convert a python-control or scipy.signal system.

        A continuous one needs the sampling period `dt`, or 0 for continuous feedback. Answers are about the flow of a
        linear one. For a nonlinear one that takes `method="flow"`, and by default they are about its `"rk4"` map. A
        transfer function has no states of its own, so x is that of the library's realisation.
        """
        import control

        if isinstance(system, control.NonlinearIOSystem) and not isinstance(system, control.StateSpace):
            return warn_of_ignored_inputs(replace(trace_system(system, dt, method, substeps), nodes=nodes))
        model, is_own_state = state_space(system, "plant")
        if substeps != 1 or (method is not None and (str(method).lower() != FLOW or model.dt != 0)):
            raise InputError("A linear plant is sampled exactly; leave out method and substeps.")
        notes = () if is_own_state else (_REALISED,)
        if np.any(model.D):
            raise InputError("The plant has a nonzero D; expected no direct feedthrough from u to y.")
        require_timebase("plant", model.dt, dt)
        C = None if np.array_equal(model.C, np.eye(model.nstates)) else model.C
        if model.dt == 0 and dt is not None:
            sampled = cls.from_continuous(model.A, model.B, C, dt=dt, nodes=nodes)
            return replace(sampled, notes=notes + sampled.notes)
        period = dt if model.dt is True else model.dt
        if dt is not None and period != dt:
            raise InputError(f"The plant is already discrete with period {period}, which differs from dt = {dt}.")
        return cls(model.A, model.B, C, nodes, period, notes=notes)

    def is_controllable(self) -> bool:
        """Whether the reachable subspace, grown by orthogonal steps, is the whole state space."""
        A = dense(self.A)
        new = linalg.orth(dense(self.B))
        tolerance = _RANK_TOLERANCE * np.linalg.norm(A)
        basis = new
        while new.shape[1] and basis.shape[1] < self.states:
            step = A @ new
            for _ in range(2):  # The second pass removes what rounding left of the first.
                step -= basis @ (basis.T @ step)
            directions, sizes, _ = np.linalg.svd(step, full_matrices=False)
            new = directions[:, sizes > tolerance]
            basis = np.hstack([basis, new])
        return basis.shape[1] >= self.states

    def lqr(self, Q: MatrixLike | None = None, R: MatrixLike | None = None) -> tuple[Array, Array]:
        """The centralised LQR gain K in u = -K x and the matrix X of its cost xᵀ X x. Q and R default to I."""
        import control

        Q = np.eye(self.states) if Q is None else dense(as_matrix("Q", Q, (self.states, self.states)))
        R = np.eye(self.inputs) if R is None else dense(as_matrix("R", R, (self.inputs, self.inputs)))
        try:
            K, X, _ = control.dlqr(dense(self.A), dense(self.B), Q, R)
        except (ValueError, ArithmeticError) as error:
            raise InputError(f"The plant has no LQR solution ({error}); check that it is stabilisable.") from None
        return np.asarray(K), np.asarray(X)
