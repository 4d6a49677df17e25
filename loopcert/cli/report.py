"""`loopcert report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import loopcert
from loopcert.cli.arguments import NoMargins, require_writable
from loopcert.cli.printing import finish


def report(
    source: Annotated[Path, Argument(help="A certificate, or a run directory.")],
    out: Annotated[Path, Option(help="The HTML file.")] = Path("report.html"),
    no_margins: NoMargins = False,
) -> None:
    """Check a certificate or a run, and write its report as one offline HTML file."""
    run_files = [*source.glob("**/*.json*"), *source.glob("**/*.npz")]
    require_writable([out], [source, *run_files])
    verdict = loopcert.report(source, out, margins=not no_margins)
    figures = {"verdict": verdict, "reason": f"The report is in {out}."}
    finish(figures, as_json=False, is_good=verdict == "certified")
