"""The command line. Exit status: 0 certified or valid, 1 not, 2 bad input. Each command imports only what it needs."""

import json
import sys
import warnings
from typing import Annotated, NoReturn

import typer
from typer import Option

import loopcert
from loopcert.cli import certify, check, demo, margins, prove, report, train
from loopcert.cli.groups import with_groups
from loopcert.errors import InputError

app = typer.Typer(
    help="Checked stability certificates for neural-network controllers.\n\n"
    "Exit status: 0 certified or valid, 1 not, 2 bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
app.command()(demo.demo)
app.command()(with_groups(certify.certify))
app.command()(with_groups(prove.prove))
app.command()(with_groups(margins.margins))
app.command()(with_groups(check.check))
app.command()(with_groups(train.train))
app.command()(report.report)


def main() -> None:
    """Run the command line."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="loopcert")
    except InputError as error:
        _refuse(str(error))
    except MemoryError:
        _refuse("The input does not fit in the available memory.")


def _refuse(reason: str) -> NoReturn:
    print(f"Error: {reason}", file=sys.stderr)
    if "--json" in sys.argv:
        print(json.dumps({"verdict": "error", "reason": reason}))
    sys.exit(2)


def _version(asked: bool) -> None:
    if asked:
        print(f"loopcert {loopcert.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    _: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    pass
