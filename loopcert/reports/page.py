"""One offline HTML file for a result, a certificate or a run. Only what the checker has just proved is claimed."""

import hashlib
import os
import shlex
from pathlib import Path

from loopcert.certificates import Certificate, check, load_certificate
from loopcert.certificates.storage import certificate_bytes
from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.reports import wording
from loopcert.reports.basin_section import proved_part
from loopcert.reports.document import Page, render
from loopcert.reports.run_page import run_page
from loopcert.reports.sections import add_claims, add_diagnosis
from loopcert.threads import blas_threads
from loopcert.training import Run
from loopcert.verify import Result


def report(
    source: Result | Certificate | Run | str | os.PathLike[str], out: str | os.PathLike[str], *, name: str | None = None
) -> str:
    """Write the report of a result, a certificate or a run, or of the file or directory of one.

    name: for a result or a certificate, the file name that the command to check it shows; `cert.json` by default.

    Returns the verdict that it shows: `"certified"`, `"unstable"`, `"undecided"` or `"invalid"`.
    """
    with blas_threads():
        page = _page(source, name or "cert.json")
    write_atomically(out, render(page).encode(errors="replace"))
    return page.verdict


def _page(source: Result | Certificate | Run | str | os.PathLike[str], name: str) -> Page:
    if isinstance(source, Run):
        if source.folder is None:
            raise InputError("A run's report checks its directory; train with out=DIR.")
        source = source.folder
    if isinstance(source, Result):
        if source.certificate is None:
            return _refusal_page(source)
        page = _page(source.certificate, name)
        if page.proved is not None:
            page.answers += wording.equilibria(source)
        return page
    if isinstance(source, Certificate):
        return _certificate_page(source, name, certificate_bytes(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"report takes a Result, a Certificate, a Run or a path, got {type(source).__name__}.")
    path = Path(source)
    if path.is_dir():
        return run_page(path)
    return _certificate_page(load_certificate(path), path.name, path.read_bytes())


def _certificate_page(certificate: Certificate, name: str, content: bytes) -> Page:
    loop = certificate.loop
    command = f"loopcert check {shlex.quote(name)}"
    if answer := check(certificate):
        lead = f"The loop converges from {_start(certificate)}. {answer.reason}"
        page = Page("certified", "Certified stable", lead, loop, command)
        add_claims(page, certificate, None)
    else:
        page = Page("invalid", "Not certified: the certificate is invalid", answer.reason, loop, command)
        page.answers.append(("What to try?", "This says nothing about the loop itself. Certify the loop again."))
    page.provenance.append(("Certificate SHA-256", hashlib.sha256(content).hexdigest()))
    return page


def _start(certificate: Certificate) -> str:
    if certificate.is_global:
        return "every initial state"
    if certificate.basin is None or not certificate.basin.share:
        return "the region below"
    return f"{proved_part(certificate.basin.share)} below, and from an ellipsoid"


def _refusal_page(result: Result) -> Page:
    headline = "Unstable" if result.verdict == "unstable" else "Undecided: no proof either way"
    page = Page(result.verdict, headline, result.reason, result.loop, "loopcert certify LOOP")
    add_diagnosis(page, result, None)
    return page
