"""A command's answer, for the terminal or as JSON, and its exit status."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import typer

if TYPE_CHECKING:
    from loopcert.certificates import Certificate

_SHOWN_ENTRIES = 8
"""The most entries of a list that the terminal shows, to fit a line. --json has them all."""
_NOT_IN_TABLE = ("verdict", "reason", "valid", "assumptions", "basin", "cautions")
_DIGITS = 8


def finish(
    figures: Mapping[str, object], *, as_json: bool, is_good: bool, certificate: "Certificate | None" = None
) -> NoReturn:
    """Print the figures, which have at least a verdict and a reason, and exit. A basin needs its `certificate`."""
    if as_json:
        print(json.dumps(figures))
    else:
        _print_table(figures, certificate)
    raise typer.Exit(0 if is_good else 1)


def _print_table(figures: Mapping[str, object], certificate: "Certificate | None") -> None:
    print(f"{figures['verdict']}: {figures['reason']}")
    print_fields(figures)
    if isinstance(basin := figures.get("basin"), Mapping):
        print_basin(basin, certificate)
    assumptions = figures.get("assumptions")
    if isinstance(assumptions, list | tuple) and assumptions:
        print_sentences("assumptions", assumptions)


def print_fields(figures: Mapping[str, object]) -> None:
    """One a line, but for those that have a place of their own. A proved bound is rounded so that it still holds."""
    from loopcert.certificates.statements.rounding import at_least, at_most

    safe_side = {"residual": at_most, "rate": at_most, "ultimate_gain": at_most, "disturbance": at_least}
    safe_side["decay_rate"] = at_least
    for key, value in figures.items():
        if key not in _NOT_IN_TABLE and value is not None and value != []:
            print(f"  {key.replace('_', ' '):<19} {_shown(value, safe_side.get(key))}")


def print_sentences(heading: str, sentences: Sequence[str]) -> None:
    """One a line, under their heading."""
    print(f"{heading}:")
    for sentence in sentences:
        print(f"  - {sentence}")


def print_columns(rows: Sequence[Sequence[str]]) -> None:
    """A table, with each column as wide as its longest entry."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        print(f"  {'   '.join(cells)}".rstrip())


def print_basin(basin: Mapping[str, Any], certificate: "Certificate | None") -> None:
    """The three parts of the box, and what else is proved of the first."""
    from loopcert.certificates.statements.caveats import undisturbed
    from loopcert.certificates.statements.claims import basin_arrival
    from loopcert.certificates.statements.rounding import at_least, exactly, outward, percent, roughly

    print(f"basin in the box {_box(basin['box'], lambda low, high: f'[{exactly(low)}, {exactly(high)}]')}:")
    print(f"  proved              {percent(basin['share'])}, a volume of {at_least(basin['volume'], 4)}")
    if 0 < basin["scale"] < 1:
        meaning = "the box is proved whole if it is shrunk about the equilibrium by this factor"
        print(f"  scale               {at_least(basin['scale'])}: {meaning}")
    if basin["share"] < 1 and "failing_share" in basin:
        failing = roughly(basin["failing_share"]) if basin["escapes"] else "none"
        print(f"  seen to fail        {failing} (simulation, not proof)")
        for escape in basin["escapes"]:
            print(f"                      {escape['text']}")
        print(f"  open                {roughly(basin['open_share'])}")
    if "ultimate" in basin:
        print(f"  ends within         {_box(basin['ultimate'], outward)}")
    if "envelope" in basin and certificate is not None:
        print(f"  stays within        {_box(basin['envelope'], outward)}, with {undisturbed(certificate.loop)}")
        if not certificate.is_global:
            print(f"  how soon            it {basin_arrival(certificate)}")


def _box(rows: list[list[float | None]], side: Callable[[float, float], str]) -> str:
    """A box, state by state."""
    sides = ["any" if low is None or high is None else side(low, high) for low, high in zip(*rows, strict=True)]
    return " × ".join(sides[:_SHOWN_ENTRIES]) + (" × …" if len(sides) > _SHOWN_ENTRIES else "")


def _shown(value: object, safe_side: Callable[[float, int], str] | None = None) -> str:
    if isinstance(value, float):
        return f"{value:.{_DIGITS}g}" if safe_side is None else safe_side(value, _DIGITS)
    if not isinstance(value, list):
        return str(value)
    entries = [_shown(entry) for entry in value[:_SHOWN_ENTRIES]]
    if len(value) > _SHOWN_ENTRIES:
        entries.append(f"… {len(value):,} in all")
    return f"[{', '.join(entries)}]"
