"""Requirements: the time of `prove`, beside that to simulate a million starts in NumPy, with no disturbance."""

import argparse
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from harness import available, isolated, print_machine, row, table, timed
from simulators import BATCHES, ENOUGH_SECONDS, STATES
from threadpoolctl import threadpool_limits

import loopcert

FINITE = "acc single_pendulum tora_remain tora_tanh unicycle double_pendulum_less nav_robust quad airplane cartpole"
ROWS = [*FINITE.split(), "docking_half", "docking", "rail", "gusts", "chatter", "tanks"]
STEPS_FOR_EVER = 500
"""The baseline's steps where there is no horizon. Each of those loops has settled by then."""


def problem(name, cases):
    """The loop and its requirements. `docking_half` is `docking` from half its speeds."""
    folder, stem = cases / "requirements", name.removesuffix("_half")
    document = tomllib.loads((folder / f"{stem}.require.toml").read_text())
    if name == "docking_half":
        document["start"] |= {speed: [end / 2 for end in document["start"][speed]] for speed in ("x3", "x4")}
    if name == "tanks":
        return loopcert.load(folder / "tanks.npz"), document
    plant = cases / "nonlinear" / "gym_pendulum.toml" if name == "chatter" else folder / f"{stem}.toml"
    controller = cases / "nonlinear" / "sb3_ppo.npz" if name == "gusts" else folder / f"{stem}.npz"
    return loopcert.Loop(loopcert.load_plant(plant), loopcert.load_controller(controller)), document


def simulated(name, cases):
    """The seconds for a million starts on one core, from the quickest size of batch."""
    loop, document = problem(name, cases)
    steps = round(document["horizon"] / loop.plant.dt) if "horizon" in document else STEPS_FOR_EVER
    low, high = np.array([np.broadcast_to(document["start"][state], 2) for state in loop.state_names]).T
    best = np.inf
    for batch in BATCHES:
        starts = np.random.default_rng(0).uniform(low, high, (batch, len(low)))
        with threadpool_limits(1):
            _, seconds = timed(loopcert.simulate, loop, starts, steps)
        best = min(best, seconds * STATES / batch)
        if seconds > ENOUGH_SECONDS:
            break
    return best


def proved(name, cases, out):
    """The summary, the cells and the time of `prove`, which includes the check."""
    answer, seconds = timed(loopcert.prove, *problem(name, cases), progress=False)
    answer.certificate.save(out)
    return answer.summary(), sum(len(proof.cells.steps) for proof in answer.certificate.proofs), seconds


def checked(path):
    load, check = loopcert.load_certificate, loopcert.check  # Imported before the clock starts.
    return timed(lambda: check(load(path)))[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"by default all: {', '.join(ROWS)}")
    parser.add_argument("--cases", type=Path, help="the folder of reference loops")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    print_machine()
    table("Loop", "Verdict", "Share", "Cells", "Time (s)", "Memory (GB)", "Check (s)", "Baseline (s)", "Faster")
    with tempfile.TemporaryDirectory() as folder:
        for name in available(options.cases, *(options.rows or ROWS)):
            out, baseline = Path(folder) / f"{name}.json", isolated(simulated, name, options.cases)[0]
            (figures, cells, seconds), _, memory = isolated(proved, name, options.cases, out)
            share = min(requirement["share"] for requirement in figures["requirements"])
            costs = seconds, memory, isolated(checked, out)[0], baseline, baseline / seconds
            row(name, figures["verdict"], share, cells, *costs)


if __name__ == "__main__":
    main()
