"""Our regions and slopes beside published ones."""

import json

import numpy as np
from harness import available, reference_cases, row, summary, table, timed

import loopcert

TRUE_PLANTS = {
    "yang_pendulum": "pendulum",
    "yang_pendulum_small": "pendulum",
    "yang_path": "path",
    "yin_pendulum": "yin_pendulum",
    "ditl_cartpole": "cartpole",
    "ditl_pvtol": "pvtol",
}


def largest_slope(plant, odd, guess, **options):
    """By bisection within 10% of `guess`, to 0.1%."""
    low, high = 0.9 * guess, 1.1 * guess
    for _ in range(8):
        activation = loopcert.Activation("slope_restricted", 0, middle := (low + high) / 2, odd)
        loop = loopcert.LureLoop(plant["A"], -np.array(plant["B"]), plant["C"], None, activation)
        low, high = (middle, high) if loopcert.certify(loop, **options) else (low, middle)
    return low if low > 0.9 * guess else np.nan


def nonlinear_regions(cases):
    table("Loop on its true plant", "Volume of the ellipsoid", "Time (s)")
    for name in available(cases, *TRUE_PLANTS):
        plant = loopcert.load_plant(cases / "nonlinear" / f"{TRUE_PLANTS[name]}.toml")
        loop = loopcert.Loop(plant, loopcert.load_controller(cases / "nonlinear" / f"{name}.npz"))
        result, seconds = timed(loopcert.certify, loop)
        row(name, result.region.volume, seconds)


def linear_loops(cases):
    pendulum = loopcert.load(cases / "pauli_pendulum.npz")
    table("Loop", "Figure", "Published", "Ours", "Time (s)")
    settings = [(0.2, "sector", 2690.7), (0.3, "sector", 1380.8), (0.4, "sector", 1024.5), (0.5, "sector", 1088.5)]
    settings += [(0.6, "sector", "none"), (1.2, "zames-falb:1:all", 185.07), (1.2, "zames-falb:2:all", 184.51)]
    for bound, multiplier, published in settings:
        figures, seconds = timed(summary, pendulum, {"bound": bound, "multiplier": multiplier, "objective": "trace"})
        ours = f"{figures['trace']:.2f}" if "trace" in figures else "none"
        row("Pauli's pendulum", f"trace, {multiplier}, bound {bound}", str(published), ours, seconds)
    for name, published in (("pauli_pendulum", 0.1128), ("yin_pendulum", "-"), ("double_integrator", "-")):
        result, seconds = timed(loopcert.certify, loopcert.load(cases / f"{name}.npz"))
        row(name, "area, default options", published, result.region.volume, seconds)
    for plant in json.loads((cases / "lure_plants.json").read_text()):
        for name, options in (("circle", {"multiplier": "sector"}), ("zames_falb", {}), ("zames_falb_odd", {})):
            slope, seconds = timed(largest_slope, plant, name.endswith("odd"), plant[name], **options)
            row(
                f"Lur'e example {plant['example']}",
                f"largest slope, {name.replace('_', ' ')}",
                f"{plant[name]:.4f}",
                f"{slope:.4f}",
                seconds / 8,
            )


def main():
    cases = reference_cases(__doc__)
    if available(cases, "pauli_pendulum", "double_integrator", "lure_plants"):
        linear_loops(cases)
    nonlinear_regions(cases)


if __name__ == "__main__":
    main()
