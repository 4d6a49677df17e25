"""Proved margins beside the linearised loops' limits, and their time against the plain sector LMI in cvxpy."""

from dataclasses import replace

from engines import baseline
from harness import available, reference_cases, row, table, timed, trained

import loopcert

BOUND, FRESH_BOUND = 2.0, 0.5
"""Those of the baseline on unstable10 and on a fresh loop, as in engines.py."""
HOVERING = {"nonlinear/ditl_pvtol": "pvtol", "hard/yang_pvtol": "pvtol", "nonlinear/dai_quad2d": "quadrotor"}
"""Each controller, with its plant."""


def span(ends):
    if ends is None:
        return "none"
    return " to ".join("no limit" if end is None else f"{end:.4g}" for end in ends)


def with_mass(loop, masses):
    return replace(loop, plant=loop.plant.with_parameters({"m": masses}))


def moving_equilibria(cases):
    table("Loop whose gain moves its equilibrium", "Gain", "Exact", "Pieces", "Time (s)")
    for name in available(cases, *HOVERING):
        plant = loopcert.load_plant(cases / "nonlinear" / f"{HOVERING[name]}.toml")
        loop = loopcert.Loop(plant, loopcert.load_controller(cases / f"{name}.npz"))
        found, seconds = timed(loopcert.margins, loop, progress=False)
        pieces = len(found.certificates["gain"].parts()) if found.gain else ""
        row(name, span(found.gain), span(found.exact.get("gain")), pieces, seconds)


def main():
    cases = reference_cases(__doc__)
    names = available(cases, "pauli_pendulum", "yin_pendulum", "unstable10")
    loops = {name: loopcert.load(cases / f"{name}.npz") for name in names}
    loops |= {f"fresh {seed}": trained(10, seed) for seed in (1, 2, 3)}
    measured, bound = ("unstable10", BOUND) if names else ("fresh 1", FRESH_BOUND)
    _, slow = timed(baseline, loops[measured], bound, "CLARABEL")
    ratio = f"Time / Clarabel on {measured}"

    table(
        "Loop",
        "Gain",
        "Exact",
        "Delay",
        "Exact",
        "Disturbance",
        "By default",
        "Time (s)",
        ratio,
    )
    for name, loop in loops.items():
        found, seconds = timed(loopcert.margins, loop, time_limit=600, progress=False)
        default = loopcert.certify(loop, progress=False).certificate.disturbance
        gains, delays = (span(found.gain), span(found.exact["gain"])), (found.delay, found.exact["delay"])
        row(name, *gains, *delays, found.disturbance, default, seconds, seconds / slow)

    if not available(cases, "nonlinear/yin_pendulum"):
        return
    moving_equilibria(cases)
    folder = cases / "nonlinear"
    loop = loopcert.Loop(
        loopcert.load_plant(folder / "yin_pendulum.toml"), loopcert.load_controller(folder / "yin_pendulum.npz")
    )
    found = loopcert.margins(loop, time_limit=600, progress=False)
    table("Parameter of the nonlinear yin_pendulum", "Proved", "Exact")
    for name, ends in found.parameters.items():
        row(name, span(ends), span(found.exact[name]))

    table("Its mass", "Verdict", "Pieces", "Mean radius", "Time (s)", ratio)
    for masses in ((0.13, 0.17), (0.06, 0.26), (0.06, 0.30)):
        result, seconds = timed(loopcert.certify, with_mass(loop, masses), progress=False)
        figures = (len(result.certificate.parts()), result.region.mean_radius) if result else ("", "")
        row(span(masses), result.verdict, *figures, seconds, seconds / slow)


if __name__ == "__main__":
    main()
