"""A command's answer, for the terminal or as JSON, and its exit status."""

import json
from collections.abc import Mapping
from typing import NoReturn

import typer

_SHOWN_ENTRIES = 8
"""The most entries of a list that the terminal shows, to fit a line. --json has them all."""
_NOT_IN_TABLE = ("verdict", "reason", "valid", "assumptions")


def finish(figures: Mapping[str, object], *, as_json: bool, is_good: bool) -> NoReturn:
    """Print the figures, which have at least a verdict and a reason, and exit."""
    if as_json:
        print(json.dumps(figures))
    else:
        _print_table(figures)
    raise typer.Exit(0 if is_good else 1)


def _print_table(figures: Mapping[str, object]) -> None:
    print(f"{figures['verdict']}: {figures['reason']}")
    for key, value in figures.items():
        if key in _NOT_IN_TABLE or value is None or value == []:
            continue
        print(f"  {key.replace('_', ' '):<19} {_shown(value)}")
    assumptions = figures.get("assumptions")
    if isinstance(assumptions, list | tuple) and assumptions:
        print("assumptions:")
        for sentence in assumptions:
            print(f"  - {sentence}")


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.8g}"
    if not isinstance(value, list):
        return str(value)
    entries = [_shown(entry) for entry in value[:_SHOWN_ENTRIES]]
    if len(value) > _SHOWN_ENTRIES:
        entries.append(f"… {len(value):,} in all")
    return f"[{', '.join(entries)}]"
