"""The dense engines, checker included, against the plain sector LMI in cvxpy."""

import warnings

import cvxpy as cp
import networkx as nx
import numpy as np
from basin import problem
from harness import available, isolated, oscillators, reference_cases, row, summary, table, timed, trained

import loopcert


def baseline(loop, bound, solver):
    """The least trace(P_x) as a solver reports it, and the LMI's largest eigenvalue at its answer."""
    lure = loop.lure()
    n, q, x = lure.states, lure.neurons, lure.plant_states
    P, Y, mu = cp.Variable((n, n), symmetric=True), cp.Variable((q, q), symmetric=True), cp.Variable(q, nonneg=True)
    now, z, following = np.eye(n, n + q), np.eye(n + q)[n:], np.hstack([lure.A, lure.B])
    term = (lure.C @ now - z).T @ cp.diag(mu) @ (z - np.tanh(bound) / bound * lure.C @ now)
    lmi = following.T @ P @ following - now.T @ P @ now + term + term.T
    constraints = [lmi << -1e-6 * np.eye(n + q), cp.bmat([[Y, lure.C], [lure.C.T, P]]) >> 0, cp.diag(Y) <= bound**2]
    with warnings.catch_warnings(action="ignore"):
        value = cp.Problem(cp.Minimize(cp.trace(P[:x, :x])), constraints).solve(solver=solver)
    return float(value), float(np.linalg.eigvalsh(lmi.value)[-1])


def main():
    cases = reference_cases(__doc__)
    bounds = {"paper10": 0.5, "unstable10": 2.0}
    loops = {name: (loopcert.load(cases / f"{name}.npz"), bounds[name]) for name in available(cases, *bounds)}
    loops |= {f"fresh {seed}": (trained(10, seed), 0.5) for seed in (1, 2, 3)}
    table(
        "Loop",
        "Bound",
        "Clarabel (s)",
        "Its trace",
        "Ours, same bound",
        "Faster",
        "Feasible: faster",
        "Searched trace",
        "Faster",
    )
    for name, (loop, bound) in loops.items():
        (best, _), slow = timed(baseline, loop, bound, "CLARABEL")
        fixed, fixed_time = timed(summary, loop, {"bound": bound, "objective": "trace"}, repeats=3)
        _, quick = timed(summary, loop, {"objective": "feasible"}, repeats=15)
        searched, searched_time = timed(summary, loop, {"objective": "trace"})
        faster = [f"{slow / seconds:.{slow < 10 * seconds:d}f}×" for seconds in (fixed_time, quick, searched_time)]
        row(
            name,
            bound,
            slow,
            best,
            fixed["trace"],
            *faster[:2],
            "global" if searched["global"] else searched["trace"],
            faster[2],
        )

    times = {}
    first = next(iter(loops))
    table(f"Solver on {first}", "Time (s)", "Trace", "Largest eigenvalue of the LMI")
    for solver in ("CLARABEL", "SCS", "SDPA"):
        if solver in cp.installed_solvers():
            (value, worst), seconds = timed(baseline, *loops[first], solver)
            row(solver, seconds, value, worst)
            times[solver] = seconds

    table("Default options", "Mean radius", "Time (s)", f"Time / Clarabel on {first}", "Memory (GB)")
    chosen = {"256 × 256 ReLU": problem("fresh_relu", None)[0]}
    for name in available(cases, "sb3_ddpg"):
        chosen[name] = problem(name, cases)[0]
    for name in available(cases, "unstable10", "mixed_units10"):
        chosen[name] = cases / f"{name}.npz"
    for name, loop in chosen.items():
        figures, seconds, memory = isolated(summary, loop)
        row(name, figures["mean_radius"], seconds, seconds / times["CLARABEL"], memory)

    table("Nodes of a ring", "Feasible (s)", "Default (s)", "Engine", "Mean radius")
    for nodes in (10, 20, 50, 100, 200):
        loop = oscillators(nx.cycle_graph(nodes))
        figures, seconds = timed(summary, loop)
        row(
            nodes,
            timed(summary, loop, {"objective": "feasible"})[1],
            seconds,
            figures["engine"],
            figures["mean_radius"],
        )


if __name__ == "__main__":
    main()
