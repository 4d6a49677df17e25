"""The answer of `certify` as a control engineer reads it: where the loop rests, and how far each state may go."""

from collections.abc import Mapping
from math import floor, log10
from typing import TYPE_CHECKING

from loopcert.cli.printing import print_assumptions, print_basin, print_columns, print_fields

if TYPE_CHECKING:
    from loopcert.verify import Region, Result

_FEW_STATES = 6
"""Up to here a basin is mostly far larger than the ellipsoid."""
_NOISE = 1e-12
"""An entry of the equilibrium below this share of the largest is rounding."""
_WRITTEN = ("tightness", "certificate", "mat", "report")


def print_answer(result: "Result", figures: Mapping[str, object], *, verbose: bool, suggests: bool = True) -> None:
    """`figures` are the result's summary, with the files that were written. `verbose` shows all of them."""
    print(f"{figures['verdict']}: {figures['reason']}")
    region = result.region
    if region is not None and not region.is_global:
        print("the ellipsoid, about the equilibrium:")
        _print_states(result, region)
    if isinstance(basin := figures.get("basin"), Mapping):
        print_basin(basin)
    print_assumptions(result.assumptions)
    if shown := {key: value for key, value in figures.items() if verbose or key in _WRITTEN}:
        print("figures:" if verbose else "also:")
        print_fields(shown)
    if suggests and (step := _next_step(result, figures)):
        print(f"next: {step}")


def _print_states(result: "Result", region: "Region") -> None:
    import numpy as np

    from loopcert.certificates.statements import widths
    from loopcert.certificates.statements.rounding import resolved

    alone, together = widths.shown_width(widths.alone(region)), widths.shown_width(widths.together(region))
    resolution = widths.resolution(region)
    names = result.loop.state_names or [f"x[{k}]" for k in range(len(alone))]
    center = np.where(
        abs(region.center) < np.minimum(_NOISE * abs(region.center).max(), resolution), 0.0, region.center
    )
    shown = widths.named_states(region)
    rows = [["state", "rests at", "may start alone at", "or all together at"]]
    for k in shown:
        at = resolved(center[k], resolution[k])
        rows.append([names[k], at, f"± {_inward(alone[k])}", f"± {_inward(together[k])}"])
    print_columns(rows)
    if len(shown) < len(alone):
        print(f"  Those are the {len(shown)} with the least room, of {len(alone):,} states.")
    if result.loop.nodes > 1:
        one, every = _inward(region.node_radii().min()), _inward(region.common_radius())
        print(f"  In any direction, one node may start {one} away, or all nodes {every} each.")


def _inward(distance: float) -> str:
    """Three digits, rounded down, so that what is shown is proved."""
    unit = 10.0 ** (floor(log10(distance)) - 2)
    return f"{floor(distance / unit) * unit:.3g}"


def _next_step(result: "Result", figures: Mapping[str, object]) -> str | None:
    """A refusal's reason ends with its own."""
    from loopcert.systems import Loop

    loop, basin = result.loop, result.basin
    if result.certificate is None:
        return None
    if basin is not None and basin.open_share > 0 and "stopped by" in result.reason and not loop.is_uncertain:
        return "prove more of the box with a longer --time-limit, or with --resume and a certificate saved by --out."
    if basin is None and not result.certificate.is_global and loop.plant_states <= _FEW_STATES:
        return "prove your whole operating range with --within BOX."
    if isinstance(loop, Loop) and loop.nodes == 1 and not loop.is_uncertain:
        return "see how wrong the model may be with `loopcert margins`."
    if "certificate" in figures:
        return f"anyone can prove this again with `loopcert check {figures['certificate']}`."
    return "keep the proof with --out cert.json, and see it drawn with --report report.html."
