"""`loopcert prove`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

from typer import Exit, Option

import loopcert
from loopcert.cli.arguments import AsJson, Report, require_writable
from loopcert.cli.loops import LoopFlags
from loopcert.cli.printing import finish, print_columns, print_fields, print_sentences
from loopcert.cli.uncertainty import UncertaintyFlags

if TYPE_CHECKING:
    from loopcert.certificates.answer import Answer


def prove(
    described: LoopFlags,
    uncertainty: UncertaintyFlags,
    require: Annotated[Path, Option(metavar="FILE", help="A TOML file with the start box and the requirements.")],
    out: Annotated[
        Path | None, Option(help="Write all that is proved here, whatever the verdict: as .json, or packed as .npz.")
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
    time_limit: Annotated[
        float | None, Option(help="Seconds, after which what has been found is checked. By default 60.")
    ] = None,
) -> None:
    """Prove that a loop meets your requirements, or find a trajectory that breaks one."""
    require_writable([out, report], [*described.files, require])
    answer = loopcert.prove(uncertainty.added_to(described.read()), require, time_limit=time_limit, progress=True)
    written = {}
    if out is not None:
        answer.certificate.save(out)
        written["certificate"] = str(out)
    if report is not None:
        loopcert.report(answer, report, name=None if out is None else out.name)
        written["report"] = str(report)
    finish_with(answer, written, as_json=as_json)


def finish_with(answer: "Answer", others: Mapping[str, object], *, as_json: bool) -> NoReturn:
    """Print an answer with some other figures, and exit with the status 0 only if it is certified."""
    from loopcert.certificates.statements import requirements as sentences
    from loopcert.printable import Printable

    if as_json:
        finish(answer.summary() | dict(others), as_json=True, is_good=answer.certified)
    print(f"{answer.verdict}: {answer.reason}")
    print("requirements:")
    print_columns([[str(Printable(cell)) for cell in row] for row in sentences.table(answer.outcome)])
    print(f"bounds, from the whole start box and {sentences.duration(answer.certificate.requirements)}:")
    print_columns([[name, sentences.interval(*ends)] for name, ends in answer.bounds.items()])
    print_sentences("assumptions", answer.assumptions)
    print_fields(others)
    raise Exit(0 if answer else 1)
