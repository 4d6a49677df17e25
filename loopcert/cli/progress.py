"""Training that shows how far it has come."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import loopcert

if TYPE_CHECKING:
    from loopcert.systems import Loop
    from loopcert.training import Run, Settings

_LINES = 10
"""About how many lines a run prints where there is no terminal, so that a log stays short."""


def train_with_progress(loop: "Loop", settings: "Settings", out: Path, *, resume: bool) -> "Run":
    """Train with a progress bar on a terminal, and else with a line for every tenth of the run."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    epochs_a_line = max(settings.epochs // _LINES, 1)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("training", total=settings.epochs)

        def show(record: dict[str, Any]) -> None:
            loss = record["train_loss"] or math.nan
            line = f"loss {loss:.4g}, step {record['step']:.3g}, {record['verdict']}"
            progress.update(task, completed=record["epoch"], description=line)
            if change := record["change"]:
                console.print(f"{'; '.join(change['events'])}: {change['reason']}")
            if not console.is_terminal and record["epoch"] % epochs_a_line == 0:
                console.print(f"epoch {record['epoch']}: {line}")

        return loopcert.train(loop, settings, out=out, resume=resume, on_epoch=show)
