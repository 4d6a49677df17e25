"""One offline HTML file for a result, a certificate, margins or a run. It claims only what is just checked."""

import hashlib
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from loopcert.certificates import Certificate, Check, RequirementsCertificate, check, load_certificate
from loopcert.certificates.answer import Answer
from loopcert.certificates.statements import answers
from loopcert.certificates.storage.writing import certificate_bytes
from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.reports import wording
from loopcert.reports.document import Page, render
from loopcert.reports.requirements_page import requirements_page
from loopcert.reports.run_page import run_page
from loopcert.reports.sections.loop import add_claims, add_diagnosis
from loopcert.reports.sections.margins import add_margins, first_fault
from loopcert.systems import AnyLoop
from loopcert.threads import blas_threads
from loopcert.training import Run
from loopcert.verify import Margins, Result
from loopcert.verify.cautions import cautions_on_stored
from loopcert.verify.findings import Caution

Source: TypeAlias = Result | Answer | Certificate | RequirementsCertificate | Margins | Run | str | os.PathLike[str]


def report(source: Source, out: str | os.PathLike[str], *, name: str | None = None, margins: bool = True) -> str:
    """Write the report of a result, an answer, a certificate, margins or a run, or of the file or directory of one.

    name: the certificate's file name, which the command to check it shows; `cert.json` by default.
    margins: whether to search for a few seconds for a small loop's margins and for its most tolerant region.

    Returns the verdict that it shows: `"certified"`, `"unstable"`, `"violated"`, `"undecided"` or `"invalid"`.
    """
    with blas_threads():
        page = _page(source, name or "cert.json", margins=margins)
    write_atomically(out, render(page).encode(errors="replace"))
    return page.verdict


def _page(source: Source, name: str, *, margins: bool) -> Page:
    if isinstance(source, Run):
        if source.folder is None:
            raise InputError("A run's report checks its directory; train with out=DIR.")
        source = source.folder
    if isinstance(source, Margins):
        return _margins_page(source, name)
    if isinstance(source, Result):
        if source.certificate is None:
            return _refusal_page(source)
        content = certificate_bytes(source.certificate)
        page = _certificate_page(source.certificate, name, content, source.cautions, margins=margins)
        if page.proved is not None:
            page.answers += wording.equilibria(source)
        return page
    if isinstance(source, Answer):
        page = _page(source.certificate, name, margins=False)
        page.lead = f"{page.lead} {source.next_step}".strip()
        return page
    if isinstance(source, Certificate | RequirementsCertificate):
        return _certificate_page(source, name, certificate_bytes(source), None, margins=margins)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"report takes a Result, an Answer, a Certificate, Margins, a Run or a path, got {type(source).__name__}."
        )
    path = Path(source)
    if path.is_dir():
        return run_page(path, margins=margins)
    return _certificate_page(load_certificate(path), path.name, path.read_bytes(), None, margins=margins)


def _certificate_page(
    certificate: Certificate | RequirementsCertificate,
    name: str,
    content: bytes,
    cautions: Sequence[Caution] | None,
    *,
    margins: bool,
) -> Page:
    """A certificate that comes without a result, and so without `cautions`, has them looked for here."""
    loop = certificate.loop
    answer = check(certificate)
    if answer.outcome is not None:
        page = requirements_page(answer.outcome, answer.reason, _check_command(name))
    elif answer and isinstance(certificate, Certificate):
        if cautions is None:
            cautions = cautions_on_stored(certificate)
        lead = " ".join([*(caution.sentence for caution in cautions), answers.lead(certificate), answer.reason])
        headline = answers.headline(certificate, [caution.clause for caution in cautions])
        page = Page("certified", headline, lead, loop, _check_command(name))
        add_claims(page, certificate, None, margins=margins)
    else:
        page = _invalid_page(answer, loop, name)
    page.provenance.append(("Certificate SHA-256", hashlib.sha256(content).hexdigest()))
    return page


def _margins_page(found: Margins, name: str) -> Page:
    """The page of the most tolerant certificate, with the margins as its first section."""
    if found and (fault := first_fault(found)) is not None:
        return _invalid_page(fault, found.nominal.loop, name)
    page = _page(found.nominal, name, margins=False)
    if page.proved is not None:
        origin = "Each has its own certificate, checked again for this page. The rest of it shows the disturbance's."
        add_margins(page, found, origin)
        page.sections.insert(0, page.sections.pop())
    return page


def _invalid_page(answer: Check, loop: AnyLoop, name: str) -> Page:
    page = Page("invalid", "Not certified: the certificate is invalid", answer.reason, loop, _check_command(name))
    page.answers.append(("What to try?", "This says nothing about the loop itself. Certify the loop again."))
    return page


def _check_command(name: str) -> str:
    return f"loopcert check {shlex.quote(name)}"


def _refusal_page(result: Result) -> Page:
    headline = "Unstable" if result.verdict == "unstable" else "Undecided: no proof either way"
    if result.cautions:
        headline += f", {'; '.join(caution.clause for caution in result.cautions)}"
    page = Page(result.verdict, headline, result.reason, result.loop, "loopcert certify LOOP")
    add_diagnosis(page, result, None)
    return page
