"""The report on requirements: their table, and each one's proved tube over time against its limits."""

from functools import partial

from loopcert.certificates.checker.requirements.outcome import Finding, Outcome
from loopcert.certificates.statements import requirements as sentences
from loopcert.certificates.statements.words import counted
from loopcert.reports.document import Page, Section
from loopcert.reports.plots.tubes import Quantity, Tubes
from loopcert.systems.equations.syntax import shortened

_MOST_OF_ONE, _MOST_FIGURES = 4, 40
"""Of one requirement, and of all together. More would make the page slow to write and to read."""
_MOST_SIGNALS = 8
"""States and inputs that get a figure. The table has them all."""
_LEGEND = (
    "Where there is a blue tube, it holds every trajectory from the start box. Grey paths are simulation, not proof."
)


def requirements_page(outcome: Outcome, lead: str, command: str) -> Page:
    """The page of what the checker has just found."""
    certificate, tubes = outcome.certificate, Tubes(outcome)
    page = Page(outcome.verdict, _headline(outcome), lead, certificate.loop, command, table=sentences.table(outcome))
    page.answers.append(("From where?", f"{sentences.start_box(certificate.requirements)}."))
    page.answers.append(("For how long?", f"{sentences.duration(certificate.requirements).capitalize()}."))
    figures_left = _MOST_FIGURES
    for index, finding in enumerate(outcome.findings):
        section = Section(sentences.plain(finding.name), _finding(outcome, index, finding))
        quantities = tubes.quantities(index)
        for quantity in quantities[: min(_MOST_OF_ONE, figures_left)]:
            section.draw(
                f"{sentences.plain(shortened(quantity.name))}. {_LEGEND}", partial(tubes.draw, quantity, index)
            )
        figures_left -= len(section.figures)
        if hidden := len(quantities) - len(section.figures):
            section.notes.append(f"Not drawn: {counted(hidden, 'more expression')}.")
        page.sections.append(section)
    page.sections.append(_bounds(outcome, tubes))
    return page


def _headline(outcome: Outcome) -> str:
    total = len(outcome.findings)
    if outcome.verdict == "certified":
        return "Certified: the requirement holds" if total == 1 else f"Certified: all {total} requirements hold"
    count = sum(finding.verdict == outcome.verdict for finding in outcome.findings)
    return f"{outcome.verdict.capitalize()}: {count} of {counted(total, 'requirement')}"


def _finding(outcome: Outcome, index: int, finding: Finding) -> str:
    asked = outcome.certificate.requirements
    text = f"It asks: {sentences.demand(asked, asked.items[index])}. It is {sentences.status(finding)}."
    if finding.witness is not None:
        text += f" The counterexample starts from {sentences.witness_start(outcome.certificate, finding.witness)}."
    return text


def _bounds(outcome: Outcome, tubes: Tubes) -> Section:
    asked = outcome.certificate.requirements
    section = Section("States and inputs", f"These bounds hold from the whole start box, {sentences.duration(asked)}.")
    section.table = [("name", "bounds"), *((name, sentences.interval(*ends)) for name, ends in outcome.bounds.items())]
    for column, name in enumerate(asked.names.signals[:_MOST_SIGNALS]):
        section.draw(name, partial(tubes.draw, Quantity(name, column), None))
    return section
