"""`loopcert check`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import loopcert
from loopcert.cli.arguments import AsJson, LeastShare, Names, Period, parse_names, require_share, shortfall
from loopcert.cli.printing import finish
from loopcert.cli.prove import finish_with
from loopcert.cli.uncertainty import UncertaintyFlags
from loopcert.errors import InputError

if TYPE_CHECKING:
    from loopcert.certificates import Check, RunCheck


def check(
    source: Annotated[Path, Argument(help="A certificate, or a run directory.")],
    uncertainty: UncertaintyFlags,
    loop: Annotated[Path | None, Option(help="Also prove that it is about this very loop.")] = None,
    dt: Period = None,
    name: Names = None,
    as_json: AsJson = False,
    least_share: LeastShare = None,
    require: Annotated[
        Path | None, Option(metavar="FILE", help="Also prove that it is about these very requirements.")
    ] = None,
) -> None:
    """Prove a certificate or a whole run again, with no solver."""
    from loopcert.certificates import RequirementsCertificate
    from loopcert.certificates.answer import Answer
    from loopcert.certificates.checker.reach.tree import Tree
    from loopcert.certificates.scale import Scaled
    from loopcert.certificates.statements.assumptions import assumptions
    from loopcert.certificates.statements.caveats import only_sampled

    require_share(least_share)
    if least_share is not None and source.is_dir():
        raise InputError("--least-share is a share of the box of a certificate's basin, and a run has none.")
    if require is not None and source.is_dir():
        raise InputError("--require is for a certificate that prove wrote; a run holds no requirements.")
    if loop is None and uncertainty.are_given:
        raise InputError("The flags for uncertainty describe the loop that --loop gives; a certificate holds its own.")
    given = None if loop is None else uncertainty.added_to(loopcert.load(loop, names=parse_names(name), dt=dt))
    if source.is_dir():
        of_run = loopcert.check_run(source, given)
        finish(_figures(of_run), as_json=as_json, is_good=of_run.valid)
    certificate = loopcert.load_certificate(source)
    if least_share is not None and isinstance(certificate, RequirementsCertificate):
        raise InputError("--least-share is for a basin; requirements must hold from the whole start box.")
    answer = loopcert.check(certificate, given, require=require)
    if answer.outcome is not None:
        finish_with(Answer(answer.reason, answer.outcome), {"valid": answer.valid}, as_json=as_json)
    figures = _figures(answer)
    if answer.valid:
        if certificate.pieces:
            figures["pieces"] = len(certificate.pieces)
        if certificate.residual:
            figures["residual"] = certificate.residual
        if certificate.basin is not None:
            scaled = Scaled.of(certificate.basin, Tree.of(certificate.basin), certificate.equilibrium)
            figures["basin"] = certificate.basin.claims(certificate.basin_target) | scaled.summary()
        proved = given if given is not None and not only_sampled(certificate.loop, given) else certificate.loop
        figures["assumptions"] = list(assumptions(proved, certificate))
        missing = shortfall(0.0 if certificate.basin is None else certificate.basin.share, least_share)
        figures["reason"] = answer.reason + missing
        finish(figures, as_json=as_json, is_good=not missing, certificate=certificate)
    finish(figures, as_json=as_json, is_good=False)


def _figures(answer: "Check | RunCheck") -> dict[str, object]:
    verdict = "certified" if answer.valid else "invalid"
    return {"verdict": verdict} | {
        name: value for name, value in asdict(answer).items() if name not in ("finding", "outcome")
    }
