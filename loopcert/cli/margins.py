"""`loopcert margins`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Option

import loopcert
from loopcert.cli.arguments import AsJson, Equilibrium, Report, make_folder, parse_box, parse_vector, require_writable
from loopcert.cli.loops import LoopFlags
from loopcert.cli.printing import finish, print_columns, print_sentences
from loopcert.errors import InputError

if TYPE_CHECKING:
    from loopcert.systems import Loop
    from loopcert.verify import Margins

_LEFT_OUT = "The loop's own uncertainty is left out: each parameter is at its middle, with a gain of 1 and no delay."


def margins(
    described: LoopFlags,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write each margin's certificate into this folder.")] = None,
    report: Report = None,
    as_json: AsJson = False,
    equilibrium: Equilibrium = None,
    cover: Annotated[
        str | None, Option(metavar="BOX", help="A box that must still be held: R, R1,R2,… or LOW:HIGH.")
    ] = None,
    time_limit: Annotated[float | None, Option(help="Seconds for all margins together, by default 60.")] = None,
) -> None:
    """Prove how far the gain, a delay, a disturbance and each parameter may go."""
    loop = described.read()
    if not isinstance(loop, loopcert.Loop):
        raise InputError(
            "Margins need a plant and a controller; for a Lur'e loop, try certify --objective disturbance."
        )
    if loop.is_uncertain:
        loop = replace(loop, notes=(*loop.notes, _LEFT_OUT))
    box = parse_box("--cover", cover)
    guess = None if equilibrium is None else parse_vector("--equilibrium", equilibrium)
    paths = {} if out is None else _certificate_paths(out, loop)
    require_writable([report, *paths.values()], [*described.files, out])

    found = loopcert.margins(loop, cover=box, equilibrium=guess, time_limit=time_limit, progress=True)

    written = _write_certificates(found, paths)
    if report is not None:
        loopcert.report(found, report, name=written.get("disturbance"))
    if as_json or not found:
        figures = found.summary()
        if written:
            figures["certificates"] = written
        if report is not None:
            figures["report"] = str(report)
        finish(figures, as_json=as_json, is_good=bool(found))
    _finish_with_table(found, out, report)


def _certificate_paths(folder: Path, loop: "Loop") -> dict[str, Path]:
    """Where each margin's certificate goes, by its key. The folder is made."""
    from loopcert.reports.margin_table import parameter_keys

    make_folder(folder, parents=False)
    paths = {key: folder / f"{key}.json" for key in ("gain", "delay", "disturbance", "float32")}
    taken = set()
    for number, (name, key) in enumerate(parameter_keys(loop).items(), start=1):
        # On some file systems, m and M would be one file.
        suffix = f"-{number}" if name.casefold() in taken else ""
        paths[key] = folder / f"parameter-{name}{suffix}.json"
        taken.add(name.casefold())
    return paths


def _write_certificates(found: "Margins", paths: dict[str, Path]) -> dict[str, str]:
    written = {}
    for key, path in paths.items():
        if key in found.certificates:
            found.certificates[key].save(path)
            written[key] = str(path)
        elif path.exists():
            warnings.warn(f"{path} is left as it was; it is no certificate of these margins.", stacklevel=1)
    return written


def _finish_with_table(found: "Margins", out: Path | None, report: Path | None) -> NoReturn:
    from loopcert.reports import margin_table

    print(f"certified: {margin_table.subject(found)}")
    print_columns(margin_table.rows(found))
    print_sentences("meaning", margin_table.meaning(found))
    print_sentences("assumptions", found.nominal.assumptions)
    if out is not None:
        print(f"The certificates are in {out}.")
    if report is not None:
        print(f"The report is in {report}.")
    raise typer.Exit(0)
