"""The reference engine: the theorem's `lmi` with cvxpy unknowns, for Clarabel, SCS or MOSEK.

`Program` supplies the `augmented_system` in well-scaled coordinates. No solver's status is trusted.
"""

import os
import time
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.matrices import Array, Matrix
from loopcert.verify.engines.candidate import FLOOR, Candidate, Objective
from loopcert.verify.engines.conic.program import Program, is_definite, program_size
from loopcert.verify.theorem import lmi, multiplier_matrix
from loopcert.verify.theorem.bounds import Boxes
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.multipliers import ZamesFalb

_ATTEMPTS = {
    "clarabel": ((2e-7, 1e-8), (1e-5, 1e-8), (1e-3, 1e-8)),
    "mosek": ((2e-7, 1e-8), (1e-5, 1e-8), (1e-3, 1e-8)),
    "scs": ((1e-4, 1e-5), (1e-3, 1e-5), (2e-2, 1e-6)),
}
"""(margin, tolerance). Each attempt after the first is also scaled by the answer before."""
_SMALL = 40
"""An LMI of more rows is first tried in sparse coordinates."""
_MOST_SOLVES = 8
"""Attempts and reweightings for volume together."""
_WORTHWHILE_GAIN = 5e-3
"""Reweighting goes on while it widens the region by this share."""
_LEAST_EIGENVALUE = 1e-2
"""As a share of the largest, when an answer sets the next coordinates. Its small eigenvalues are not to be trusted."""
_DOMINANCE_SLACK = 10
"""Dominance is demanded by this many tolerances, since a solver may miss a constraint by about one."""
_LEAST_SECONDS, _MOST_SECONDS = 0.01, 1e9
"""Solvers want a time limit that is positive and finite."""
_SCS_ITERATIONS = 5000
_BYTES_PER_ENTRY = 100
_ASSUMED_MEMORY = 4e9
"""The bytes allowed where the system does not say how many it has."""


class _SolverFailure(Exception):
    """A solver raised an exception. The message names both."""


def memory_needed(rows: int, unknowns: int) -> float:
    """Bytes, roughly, for an LMI of this many rows: a solver stores dense blocks over the entries of each cone."""
    entries = rows * (rows + 1) / 2
    return _BYTES_PER_ENTRY * entries * (entries + unknowns)


def memory_allowed() -> float:
    """Half of the machine's memory, in bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def require_solver(solver: str) -> None:
    """Say in one sentence if MOSEK cannot run."""
    if solver != "mosek":
        return
    try:
        import mosek
    except ImportError:
        raise InputError("MOSEK is not installed; install the mosek extra and a licence, or use Clarabel.") from None
    feature = "pts"
    try:
        with mosek.Env() as environment:
            for feature in ("pts", "pton"):  # The base system, and the extension that conic programs need.
                environment.checkoutlicense(getattr(mosek.feature, feature))
    except mosek.Error:
        lacking = "" if feature == "pts" else " for conic programs (PTON)"
        raise InputError(
            f"MOSEK has no valid licence{lacking}; install one, or use the default solver, Clarabel."
        ) from None


def on_fixed_boxes(
    centred: CentredLoop,
    objective: Objective,
    boxes: Boxes,
    family: ZamesFalb | None,
    solver: str,
    near: Candidate | None = None,
) -> Iterator[Candidate]:
    """Candidates that satisfy the LMI in floating point. Volume is linearised at the region of `near`, if given.

    An exception of the solver is kept in the objective for the verdict, since the next problem may go well.
    """
    x = centred.lure.plant_states
    is_plain = program_size(centred, family)[0] > _SMALL and solver != "scs"
    program = Program.of(centred, boxes, family, objective.rate, plain=is_plain)
    P_x, best = (None, np.inf) if near is None else (near.P[:x, :x], near.cost(objective, x))
    attempts = list(_ATTEMPTS[solver])
    for _ in range(_MOST_SOLVES):
        if program is None or not attempts or objective.out_of_time:
            return
        margin, tolerance = attempts[0]
        seconds = objective.deadline - time.monotonic()
        try:
            answer = _solve(program, program.cost(objective, P_x=P_x), solver, margin, tolerance, seconds)
        except _SolverFailure as failure:
            if not is_plain:  # Else better coordinates are still to be tried.
                objective.solver_failures.append(str(failure))
            answer = None
        is_inside = answer is not None and is_definite(program.gap(*answer)) and is_definite(answer[0])
        if is_plain and not is_inside:
            program, is_plain = Program.of(centred, boxes, family, objective.rate), False
            continue
        if answer is None:
            return
        P, theta = answer
        if not is_inside:
            values, vectors = np.linalg.eigh(P)
            values = np.maximum(values, max(_LEAST_EIGENVALUE * values[-1], FLOOR))
            root = np.linalg.cholesky((vectors * values) @ vectors.T).T @ program.root
            program, attempts = Program.of(centred, boxes, family, objective.rate, root), attempts[1:]
            continue
        candidate = program.candidate(P, theta, "sdp", solver.upper())
        yield candidate
        cost, P_x = candidate.cost(objective, x), candidate.P[:x, :x]
        if objective.kind != "volume" or boxes.is_global or cost > best - _WORTHWHILE_GAIN:
            return
        best = cost


def _multiplier_basis(program: Program) -> Matrix:
    """The theorem's Q is linear in the weights θ. Column k is that of the k-th unit vector, scaled and flattened."""
    scale = np.outer(program.output_norms, program.output_norms)
    basis = (scale * multiplier_matrix(program.weights.multipliers(unit)) for unit in np.diag(program.theta_scale))
    return sparse.vstack([sparse.csr_array(Q.reshape(1, -1)) for Q in basis]).T


def _solve(
    program: Program, cost: Array | None, solver: str, margin: float, tolerance: float, seconds: float
) -> tuple[Array, Array] | None:
    import cvxpy as cp

    n, size = program.system.following.shape
    P = cp.Variable((n, n), symmetric=True)
    theta = cp.Variable(len(program.theta_scale), nonneg=True)
    Q = cp.reshape(_multiplier_basis(program) @ theta, (len(program.output_norms),) * 2, order="C")
    gap = -lmi(program.system, P, Q, program.rate)
    constraints = [(gap + gap.T) / 2 >> (margin if cost is not None else 1.0) * np.eye(size)]
    if program.dominance.shape[0]:
        constraints.append(program.dominance @ theta >= _DOMINANCE_SLACK * tolerance)
    if cost is None:
        objective = cp.Minimize(0)
        constraints.append(P >> np.eye(n))
    else:
        objective = cp.Minimize(cp.sum(cp.multiply(cost * (n / cost.trace()), P)))
        Y = cp.Variable((len(program.rows),) * 2, symmetric=True)
        constraints += [cp.bmat([[Y, program.rows], [program.rows.T, P - FLOOR * np.eye(n)]]) >> 0, cp.diag(Y) <= 1]
    seconds = min(max(seconds, _LEAST_SECONDS), _MOST_SECONDS)
    settings: dict[str, dict[str, float | dict[str, float]]] = {
        "clarabel": {"time_limit": seconds},
        "scs": {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": _SCS_ITERATIONS, "time_limit_secs": seconds},
        "mosek": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(objective, constraints).solve(solver=solver.upper(), **settings[solver])
    except BaseException as error:  # Clarabel's Rust panics are no `Exception`, and MOSEK's errors no `SolverError`.
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        detail = " ".join(str(error).split()).rstrip(".")
        raise _SolverFailure(f"{solver.upper()} raised {type(error).__name__} ({detail})") from error
    if P.value is None or not np.isfinite(P.value).all():
        return None
    return P.value, np.maximum(theta.value, 0.0)
