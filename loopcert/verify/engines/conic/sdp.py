"""The reference engine: the theorem's `lmi` with cvxpy unknowns, for Clarabel, SCS or MOSEK.

`Program` supplies the `augmented_system` in well-scaled coordinates. No solver's status is trusted.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from loopcert.systems.matrices import Array, Matrix
from loopcert.verify import clock
from loopcert.verify.engines.candidate import FLOOR, Candidate
from loopcert.verify.engines.conic.program import Program, is_definite
from loopcert.verify.engines.interface import Engine, Problem
from loopcert.verify.engines.memory import too_large
from loopcert.verify.options import Options
from loopcert.verify.theorem import lmi, multiplier_matrix
from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.multipliers import lmi_rows, lmi_unknowns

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
"""Reweighting goes on while it widens the region by this fraction."""
_LEAST_EIGENVALUE = 1e-2
"""As a fraction of the largest, when an answer sets the next coordinates. Its small eigenvalues are unreliable."""
_DOMINANCE_SLACK = 10
"""Dominance is demanded by this many tolerances, since a solver may miss a constraint by about one."""
_LEAST_SECONDS, _MOST_SECONDS = 0.01, 1e9
"""Solvers want a time limit that is positive and finite."""
_SCS_ITERATIONS = 5000
_BYTES_PER_ENTRY = 100
"""A solver stores dense blocks over the entries of each cone."""


def _refusal(centred: CentredLoop, options: Options) -> str | None:
    if options.solver == "mosek" and (refusal := _mosek_refusal()):
        return refusal
    rows = lmi_rows(centred, options.family)
    entries = rows * (rows + 1) / 2
    needed = _BYTES_PER_ENTRY * entries * (entries + lmi_unknowns(centred, options.family))
    return too_large(centred, options.family, needed)


def _mosek_refusal() -> str | None:
    try:
        import mosek
    except ImportError:
        return "MOSEK is not installed; install the mosek extra and a licence, or use Clarabel."
    feature = "pts"
    try:
        with mosek.Env() as environment:
            for feature in ("pts", "pton"):  # The base system, and the extension that conic programs need.
                environment.checkoutlicense(getattr(mosek.feature, feature))
    except mosek.Error:
        lacking = "" if feature == "pts" else " for conic programs (PTON)"
        return f"MOSEK has no valid licence{lacking}; install one, or use the default solver, Clarabel."
    return None


def _candidates(problem: Problem) -> Iterator[Candidate]:
    """Candidates that satisfy the LMI in floating point.

    An exception of the solver is kept in the objective for the verdict, since the next problem may go well.
    """
    objective, near = problem.objective, problem.near
    solver = problem.options.solver or "clarabel"
    x = problem.centred.lure.plant_states
    is_plain = lmi_rows(problem.centred, problem.family) > _SMALL and solver != "scs"
    program = Program.of(problem, plain=is_plain)
    P_x, best = (None, np.inf) if near is None else (near.P[:x, :x], near.cost(objective, x))
    attempts = list(_ATTEMPTS[solver])
    for _ in range(_MOST_SOLVES):
        if program is None or not attempts or objective.out_of_time:
            return
        failures = [] if is_plain else objective.solver_failures  # If plain, better coordinates are still to be tried.
        answer = _solve(program, program.cost(P_x=P_x), solver, *attempts[0], failures)
        is_inside = answer is not None and is_definite(program.gap(*answer)) and is_definite(answer[0])
        if is_plain and not is_inside:
            program, is_plain = Program.of(problem), False
            continue
        if answer is None:
            return
        P, theta = answer
        if not is_inside:
            values, vectors = np.linalg.eigh(P)
            values = np.maximum(values, max(_LEAST_EIGENVALUE * values[-1], FLOOR))
            root = np.linalg.cholesky((vectors * values) @ vectors.T).T @ program.root
            program, attempts = Program.of(problem, root), attempts[1:]
            continue
        candidate = program.candidate(P, theta, "sdp", solver.upper())
        yield candidate
        cost, P_x = candidate.cost(objective, x), candidate.P[:x, :x]
        if objective.kind != "volume" or problem.boxes.is_global or cost > best - _WORTHWHILE_GAIN:
            return
        best = cost


ENGINE = Engine(_refusal, _candidates)


def _multiplier_basis(program: Program) -> Matrix:
    """The theorem's Q is linear in the weights θ. Column k is that of the k-th unit vector, scaled and flattened."""
    scale = np.outer(program.output_norms, program.output_norms)
    basis = (scale * multiplier_matrix(program.weights.multipliers(unit)) for unit in np.diag(program.theta_scale))
    columns = [(np.flatnonzero(Q), Q[Q != 0]) for Q in basis]
    places, values = map(np.concatenate, zip(*columns, strict=True))
    starts = np.cumsum([0, *(len(column) for column, _ in columns)])
    return sparse.csc_array((values, places, starts), (scale.size, len(columns)))


def _solve(
    program: Program, cost: Array | None, solver: str, margin: float, tolerance: float, failures: list[str]
) -> tuple[Array, Array] | None:
    """P and θ as the solver gives them, if it does. An exception that it raises is added to the `failures`."""
    import cvxpy as cp

    n, size = program.system.following.shape
    P = cp.Variable((n, n), symmetric=True)
    theta = cp.Variable(len(program.theta_scale), nonneg=True)
    Q = cp.reshape(_multiplier_basis(program) @ theta, (len(program.output_norms),) * 2, order="C")
    strictly = (1.0 if cost is None else margin) * np.eye(size)
    constraints = [lmi(program.system, P, Q, program.problem.objective.rate) << -strictly]
    if program.dominance.shape[0]:
        constraints.append(program.dominance @ theta >= _DOMINANCE_SLACK * tolerance)
    if cost is None:
        objective = cp.Minimize(0)
        constraints.append(P >> np.eye(n))
    else:
        objective = cp.Minimize(cp.sum(cp.multiply(cost * (n / cost.trace()), P)))
        Y = cp.Variable((len(program.rows),) * 2, symmetric=True)
        constraints += [cp.bmat([[Y, program.rows], [program.rows.T, P - FLOOR * np.eye(n)]]) >> 0, cp.diag(Y) <= 1]
    seconds = min(max(program.problem.objective.deadline - clock.now(), _LEAST_SECONDS), _MOST_SECONDS)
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
        failures.append(f"{solver.upper()} raised {type(error).__name__} ({detail})")
        return None
    if P.value is None or not np.isfinite(P.value).all():
        return None
    return P.value, np.maximum(theta.value, 0.0)
