"""The differential equation itself, beside its RK4 map: the ellipsoid, the basin and requirements."""

import argparse
from dataclasses import replace
from pathlib import Path

from harness import available, isolated, print_machine, row, table, timed
from requirements import FINITE, problem

import loopcert

PLANTS = {
    "yang_pendulum": "pendulum",
    "yin_pendulum": "yin_pendulum",
    "yang_path": "path",
    "ditl_cartpole": "cartpole",
    "ditl_pvtol": "pvtol",
}
BOXES = {"yang_pendulum": 12, "yang_path": 3, "ditl_cartpole": 0.6}
METHODS = ("rk4", "flow")
REPEATS, LONG_SECONDS = 3, 10
"""Each time is the least of this many, taken in turn with the other method's, unless one run takes this long."""


def with_method(loop, method):
    equations = loop.plant.equations
    substeps = equations.substeps if method == "rk4" else 1
    return replace(loop, plant=replace(loop.plant, equations=replace(equations, method=method, substeps=substeps)))


def published(name, cases, method):
    plant = loopcert.load_plant(cases / "nonlinear" / f"{PLANTS[name]}.toml")
    return with_method(loopcert.Loop(plant, loopcert.load_controller(cases / "nonlinear" / f"{name}.npz")), method)


def ellipsoid(name, cases, method):
    result, seconds = timed(loopcert.certify, published(name, cases, method), progress=False)
    return result.region.mean_radius if result else result.verdict, seconds


def basin(name, cases, method):
    result, seconds = timed(loopcert.certify, published(name, cases, method), within=BOXES[name], progress=False)
    return result.basin.share if result else result.verdict, seconds


def requirements(name, cases, method):
    loop, document = problem(name, cases)
    answer, seconds = timed(loopcert.prove, with_method(loop, method), document, progress=False)
    return answer.verdict, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, help="the folder of reference loops")
    parser.add_argument("rows", nargs="*", metavar="LOOP", help="by default all")
    options = parser.parse_args()
    cases = options.cases
    print_machine()
    table("Question", "Loop", "RK4", "Flow", "RK4 (s)", "Flow (s)", "Slower")
    for question, names in ((ellipsoid, PLANTS), (basin, BOXES), (requirements, [*FINITE.split(), "docking"])):
        for name in available(cases, *(name for name in names if name in (options.rows or names))):
            rounds = []
            while len(rounds) < REPEATS and all(seconds < LONG_SECONDS for done in rounds for _, seconds in done):
                rounds.append([isolated(question, name, cases, method)[0] for method in METHODS])
            (of_map, map_seconds), (of_flow, seconds) = (
                min(runs, key=lambda run: run[1]) for runs in zip(*rounds, strict=True)
            )
            row(question.__name__, name, of_map, of_flow, map_seconds, seconds, seconds / map_seconds)


if __name__ == "__main__":
    main()
