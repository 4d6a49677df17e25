"""The answer of `certify` as a control engineer reads it: the equilibrium, and how far each state may go."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from loopcert.cli.printing import print_basin, print_columns, print_fields, print_sentences

if TYPE_CHECKING:
    from loopcert.verify import Region, Result

_FEW_STATES = 6
"""Up to here a basin is mostly far larger than the ellipsoid."""
_NOISE = 1e-12
"""An entry of the equilibrium below this fraction of the largest is rounding."""
_WRITTEN = ("tightness", "certificate", "mat", "reach", "report")


def print_answer(result: "Result", figures: Mapping[str, object], *, verbose: bool, suggests: bool = True) -> None:
    """`figures` are the result's summary, with the files that were written. `verbose` shows all of them."""
    print(f"{figures['verdict']}: {figures['reason']}")
    region = result.region
    if region is not None and not region.is_global:
        print("the ellipsoid, about the equilibrium:")
        _print_states(result, region)
    if isinstance(basin := figures.get("basin"), Mapping):
        print_basin(basin, result.certificate)
    print_sentences("assumptions", result.assumptions)
    if shown := {key: value for key, value in figures.items() if verbose or key in _WRITTEN}:
        print("figures:" if verbose else "also:")
        print_fields(shown)
    if suggests and (step := _next_step(result, figures)):
        print(f"next: {step}")


def _print_states(result: "Result", region: "Region") -> None:
    from loopcert.certificates.statements import rounding, widths
    from loopcert.certificates.statements.words import state_name

    alone, together = widths.alone(region), widths.together(region)
    resolution = widths.resolution(region)
    shown = widths.named_states(region)
    rows = [["state", "rests at", "may start alone at", "or all together at"]]
    for k in shown:
        is_rounding = abs(region.center[k]) < min(_NOISE * abs(region.center).max(), resolution[k])
        at = "0" if is_rounding else rounding.resolved(region.center[k], resolution[k])
        rows.append([state_name(result.loop, k), at, f"± {widths.shown(alone[k])}", f"± {widths.shown(together[k])}"])
    print_columns(rows)
    if len(shown) < len(alone):
        print(f"  Those are the {len(shown)} with the least room, of {len(alone):,} states.")
    if result.loop.nodes > 1:
        one, every = rounding.at_least(region.node_radii().min()), rounding.at_least(region.common_radius())
        print(f"  In any direction, one node may start {one} away, or all nodes {every} each.")


def _next_step(result: "Result", figures: Mapping[str, object]) -> str | None:
    """A refusal's reason ends with its own."""
    from loopcert.systems import Loop

    loop, basin = result.loop, result.basin
    if result.certificate is None:
        return None
    if basin is not None and basin.open_share > 0 and result.stopped and not loop.is_uncertain:
        return "prove more of the box with a longer --time-limit, or with --resume and a certificate saved by --out."
    is_sampled = not loop.is_continuous
    if is_sampled and basin is None and not result.certificate.is_global and loop.plant_states <= _FEW_STATES:
        return "prove your whole operating range with --within BOX."
    if is_sampled and isinstance(loop, Loop) and loop.nodes == 1 and not loop.is_uncertain:
        return "see how wrong the model may be with `loopcert margins`."
    if "certificate" in figures:
        return f"anyone can prove this again with `loopcert check {figures['certificate']}`."
    return "keep the proof with --out cert.json, and see it drawn with --report report.html."
