"""`loopcert demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import loopcert
from loopcert.cli.progress import train_with_progress
from loopcert.cli.report import report


def demo(out: Annotated[Path, Option(help="The run directory.")] = Path("loopcert-demo")) -> None:
    """Run the paper's experiment, certify every epoch and write a report."""
    from loopcert.training import PAPER_SETTINGS

    train_with_progress(loopcert.paper_benchmark(stable=True), PAPER_SETTINGS, out, resume=True)
    report(out, out / "report.html")
