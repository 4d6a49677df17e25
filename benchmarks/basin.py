"""Basins: the share of each box that is proved, beside the time to simulate a million of its states for 300 steps."""

import argparse
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import simulators
from harness import available, isolated, print_machine, row, table, timed

import loopcert
from loopcert.certificates.statements.rounding import percent


class Case(NamedTuple):
    """`plant` names the equations; a linear plant has none. The box is ± `reach` about `center`."""

    plant: str | None
    reach: float | tuple[float, ...]
    controller: str | None = None
    center: float | tuple[float, ...] = 0.0


TURN = (np.pi, 8)
SCG_REST = (0.7241, 0, 0, 0)
REFERENCE = {
    "pauli_pendulum": Case(None, (4, 15)),
    "double_integrator": Case(None, (10, 5)),
    "yang_pendulum": Case("pendulum", 12),
    "yang_path": Case("path", 3),
    "yang_pendulum_small": Case("pendulum", 12),
    "sb3_ppo": Case("gym_pendulum", TURN),
    "sb3_sac": Case("gym_pendulum", TURN),
    "sb3_ddpg": Case("gym_pendulum", TURN),
    "ditl_cartpole": Case("cartpole", 0.75),
    "ditl_pvtol": Case("pvtol", 1),
    "scg_ppo_cartpole": Case("scg_cartpole", 0.25, center=SCG_REST),
    "scg_ppo_cartpole_wide": Case("scg_cartpole", 0.5, "scg_ppo_cartpole", SCG_REST),
}
HARD = {
    "ts_pendulum_small": Case("ts_pendulum_small", (19.2, 64.8)),
    "yang_pendulum_output": Case("yang_pendulum_output", (2.199, 2.199, 0.5498, 0.5498)),
    "yang_pvtol": Case("pvtol", 1),
    "scg_ppo_quad2d": Case("scg_quad2d", (2, 1, 0.85, 1, 0.2, 1.5), center=(0, 0, 1.15, 0, 0, 0)),
}
"""Slow loops, and those with many states."""
BUILT = {"fresh_tanh": Case("pendulum", TURN), "fresh_relu": Case("pendulum", TURN)}
NETWORKS = {"fresh_tanh": ("tanh", 16), "fresh_relu": ("relu", 256)}
"""The activation and the width of the two hidden layers."""
CASES = BUILT | REFERENCE | HARD


def fitted_pendulum(activation, width):
    """Random hidden layers, and a last layer that is fitted to a saturated PD law on and around the box."""
    rng, reach = np.random.default_rng(0), np.array(TURN)
    x = rng.uniform(-1.5, 1.5, (4000, 2)) * reach
    weights = [rng.standard_normal((width, 2)) / reach, rng.standard_normal((width, width)) / np.sqrt(width)]
    biases, features = 0.5 * rng.standard_normal((2, width)), x
    for W, b in zip(weights, biases, strict=True):
        features = simulators.ACTIVATIONS[activation](features @ W.T + b, None)
    torque = -2 * np.tanh(x @ [0.8, 0.1])
    last = np.linalg.solve(features.T @ features + 0.01 * np.eye(width), features.T @ torque)
    layers = [loopcert.Layer(W, b, activation) for W, b in zip(weights, biases, strict=True)]
    network = loopcert.Network([*layers, loopcert.Layer(last[None], [0.0], "linear")])
    plant = loopcert.Plant.from_function(
        lambda x, u: simulators.pendulum(x[0], x[1], u[0]), ["theta", "omega"], ["torque"], dt=0.05, method="euler"
    )
    return loopcert.Loop(plant, network)


def located(cases, stem, *endings):
    paths = [cases / folder / f"{stem}{ending}" for folder in ("nonlinear", "hard") for ending in endings]
    return next((path for path in paths if path.exists()), paths[0])


def problem(name, cases):
    """The loop and its box."""
    case = CASES[name]
    if name in BUILT:
        loop = fitted_pendulum(*NETWORKS[name])
    elif case.plant is None:
        loop = loopcert.load(cases / f"{name}.npz")
    else:
        plant = loopcert.load_plant(located(cases, case.plant, ".toml"))
        loop = loopcert.Loop(plant, loopcert.load_controller(located(cases, case.controller or name, ".npz", ".onnx")))
    return loop, np.outer([-1, 1], np.broadcast_to(case.reach, loop.plant_states)) + case.center


def simulated(name, cases):
    """The baseline's seconds, or NaN if the plant has no simulator of its own."""
    if CASES[name].plant not in (None, *simulators.PLANTS):
        return np.nan
    loop, box = problem(name, cases)
    return simulators.baseline_seconds(loop, CASES[name].plant, box)


def proved(name, cases, time_limit, out):
    """The summary and the time of `certify`, which includes the ellipsoid, the cells, the check and the evidence."""
    loop, box = problem(name, cases)
    result, seconds = timed(loopcert.certify, loop, within=box, time_limit=time_limit, progress=False)
    if result:
        result.certificate.save(out)
    return result.summary(), seconds


def first_use():
    """The seconds that a small basin takes more at its first call than at its second."""
    loop, box = problem("fresh_tanh", None)
    first, second = (timed(loopcert.certify, loop, within=box / 4, progress=False)[1] for _ in range(2))
    return first - second


def checked(path):
    """The time to read a certificate and check it."""
    load, check = loopcert.load_certificate, loopcert.check  # Imported before the clock starts.
    answer, seconds = timed(lambda: check(load(path)))
    assert answer, answer.reason
    return seconds


def measure(name, options, out):
    baseline = isolated(simulated, name, options.cases)[0]
    time_limit = baseline / options.faster if options.faster and baseline > 0 else options.time_limit
    (figures, seconds), _, memory = isolated(proved, name, options.cases, time_limit, out)
    box = ", ".join(f"{reach:.3g}" for reach in np.atleast_1d(CASES[name].reach))
    if "basin" not in figures:
        row(name, box, figures["verdict"], "", "", "", seconds, memory, "", "", baseline, "")
        return
    basin, megabytes = figures["basin"], out.stat().st_size / 1e6
    shares = percent(basin["share"]), basin["scale"], basin["volume"], f"{100 * basin['failing_share']:.2g}%"
    row(name, box, *shares, seconds, memory, megabytes, isolated(checked, out)[0], baseline, baseline / seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--cases", type=Path, help="the folder of reference loops")
    limit = parser.add_mutually_exclusive_group()
    limit.add_argument("--time-limit", type=float, help="seconds for each row, in place of the default")
    limit.add_argument("--faster", type=float, metavar="K", help="limit each row to its baseline's time over K")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in CASES]:
        parser.error(f"there is no row {', '.join(unknown)}; choose from {', '.join(CASES)}")
    names = options.rows or list(CASES)

    print_machine()
    shares = "Proved", "Scale", "Volume", "Seen to fail"
    costs = "Time (s)", "Memory (GB)", "Certificate (MB)", "Check (s)"
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder  # It starts empty, and the rows then find the compiled search there.
        compiling, loading = isolated(first_use)[0], isolated(first_use)[0]
        print(f"Compiling takes {compiling:.1f} s, and each later process loads the result in {loading:.2f} s.")
        table("Loop", "Box ±", *shares, *costs, "Baseline (s)", "Faster")
        for name in names:
            if name in BUILT or available(options.cases, name):
                measure(name, options, Path(folder) / f"{name}.json")


if __name__ == "__main__":
    main()
