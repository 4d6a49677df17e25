"""What is said of requirements: what was asked, what is proved, and how two sets of them differ."""

import math

import numpy as np

from loopcert.certificates.checker.requirements.outcome import Finding, Outcome
from loopcert.certificates.requirements import RequirementsCertificate, Witness
from loopcert.certificates.statements import assumptions as general
from loopcert.certificates.statements.caveats import flow_or_map, shared_by_nodes
from loopcert.certificates.statements.rounding import at_least, at_most, exactly, outward, percent
from loopcert.certificates.statements.words import MOST_LISTED, enumerated, listed, without_controls
from loopcert.printable import Printable
from loopcert.systems.equations.syntax import shortened
from loopcert.systems.requirements.driven import DrivenLoop, delays_of
from loopcert.systems.requirements.specification import Mode, Requirement, Requirements

_MOST_SIDES = 24
"""Of a start box or a start, so that a sentence stays some lines long. The certificate has them all."""


def quoted(name: str) -> str:
    """The user's name for a requirement, safe for a terminal."""
    return f'"{plain(shortened(name))}"'


def plain(text: str) -> str:
    """A user's text on one line, with no control characters."""
    return without_controls(" ".join(text.split()))


def time(asked: Requirements, step: float) -> str:
    """A sample, in the plant's unit of time if it has one."""
    return f"step {step:.0f}" if asked.period is None else f"t = {step * asked.period:.12g}"


def duration(asked: Requirements) -> str:
    """The whole horizon, as in "for ever"."""
    return "for ever" if asked.horizon == math.inf else f"up to {time(asked, asked.end)}"


def demand(asked: Requirements, item: Requirement) -> str:
    """A requirement in words, with the samples that it speaks of."""
    conditions = " and ".join(plain(text) for text in item.conditions)
    first, last = time(asked, item.first), time(asked, item.last)
    if item.mode is Mode.SETTLES:
        return f"{conditions}, from {'some time' if item.last == math.inf else last} on, for ever"
    if item.first == item.last:
        return f"{'not ' if item.mode is Mode.NEVER else ''}({conditions}) at {first}"
    window = f"from {first} on" if item.last == math.inf else f"from {first} to {last}"
    return f"{item.mode} {conditions}, {window}"


def slack(finding: Finding) -> str:
    """A requirement's slack for a table, rounded to its safe side."""
    if finding.verdict == "violated":
        return f"{at_most(finding.slack)} or less"
    return "not bounded" if finding.slack == -math.inf else f"{at_least(finding.slack)} or more"


def status(finding: Finding) -> str:
    """A requirement's verdict for a table."""
    if finding.verdict == "undecided" and finding.share:
        return f"undecided, proved on {percent(finding.share)}"
    return finding.verdict


def table(outcome: Outcome) -> list[tuple[str, ...]]:
    """A head, and a row for each requirement."""
    asked = outcome.certificate.requirements
    rows: list[tuple[str, ...]] = [("requirement", "verdict", "slack", "asks")]
    for item, finding in zip(asked.items, outcome.findings, strict=True):
        rows.append((plain(item.name), status(finding), slack(finding), demand(asked, item)))
    return rows


def interval(low: float, high: float) -> str:
    """The proved bounds of a state or an input."""
    return outward(low, high) if math.isfinite(high - low) else "not bounded"


def verdict(outcome: Outcome) -> str:
    """The sentences of the answer, for a certificate whose rules all hold."""
    certificate, findings = outcome.certificate, outcome.findings
    asked, sentences = certificate.requirements, []
    if outcome.verdict == "certified":
        subject = f"{quoted(findings[0].name)} holds"
        if len(findings) > 1:
            subject = "Both requirements hold" if len(findings) == 2 else f"All {len(findings)} requirements hold"
        sentences.append(f"{subject} from the whole start box{_whatever(certificate)}.")
    else:
        for finding in [finding for finding in findings if finding.witness is not None][:MOST_LISTED]:
            sentences.append(_violation(certificate, finding))
        for finding in [finding for finding in findings if finding.verdict == "undecided"][:MOST_LISTED]:
            part = f"it is proved from {percent(finding.share)} of {_box_name(certificate)}"
            sentences.append(f"{quoted(finding.name)} is undecided: {part if finding.share else 'nothing is proved'}.")
        if (unsaid := sum(finding.verdict != "certified" for finding in findings) - len(sentences)) > 0:
            sentences.append(f"The table lists {unsaid} more that {'is' if unsaid == 1 else 'are'} not certified.")
        if certified := [quoted(finding.name) for finding in findings if finding.verdict == "certified"]:
            sentences.append(
                f"{enumerated(certified)} {'holds' if len(certified) == 1 else 'hold'} from the whole box."
            )
    if asked.horizon < math.inf:
        sentences.append(f"Nothing is said of the time after {time(asked, asked.end)}.")
    if asked.between_samples:
        sentences.append("All times count, between the samples too.")
    elif asked.period is not None:
        sentences.append(f"Only the samples count, which are {asked.period:g} apart.")
    return " ".join(filter(None, [*sentences, shared_by_nodes(certificate.loop), flow_or_map(certificate.loop)]))


def _driven(certificate: RequirementsCertificate) -> DrivenLoop:
    return DrivenLoop(certificate.loop, certificate.requirements, 0)


def _whatever(certificate: RequirementsCertificate) -> str:
    driven = _driven(certificate)
    things = [*driven.constants, *driven.disturbances, *(["the delay"] if len(delays_of(driven.loop)) > 1 else [])]
    return f", over the whole range of {enumerated(things)}" if things else ""


def _box_name(certificate: RequirementsCertificate) -> str:
    name = "the box of starts and constants" if _driven(certificate).constants else "the start box"
    return name + (" or more, with each delay" if len(delays_of(certificate.loop)) > 1 else "")


def _violation(certificate: RequirementsCertificate, finding: Finding) -> str:
    assert finding.witness is not None
    return (
        f"{quoted(finding.name)} is violated, by {at_least(-finding.slack)} or more, from "
        f"{witness_start(certificate, finding.witness)}."
    )


def witness_start(certificate: RequirementsCertificate, witness: Witness) -> str:
    """Where a counterexample starts and what drives it, with every digit."""
    driven, states = _driven(certificate), certificate.requirements.names.states
    text = listed(
        (f"{name} = {exactly(value)}" for name, value in zip(states, witness.start, strict=False)), _MOST_SIDES
    )
    if (memory := witness.start[len(states) :]).any():
        text += f" and the controller's state ({listed(map(exactly, memory))})"
    others = [f"{name} = {exactly(value)}" for name, value in zip(driven.constants, witness.constants, strict=True)]
    if witness.delay:
        others.append(f"a delay of {witness.delay}")
    if driven.disturbances:
        others.append(f"the stored values, step by step, of {enumerated(driven.disturbances)}")
    return f"{text}, with {enumerated(others)}" if others else text


def start_box(asked: Requirements) -> str:
    """The start box with every digit."""
    memory = [f"memory[{k}]" for k in range(asked.start.shape[1] - len(asked.names.states))]
    sides = []
    for name, (low, high) in zip([*asked.names.states, *memory], asked.start.T, strict=True):
        sides.append(f"{name} = {exactly(low)}" if low == high else f"{name} in [{exactly(low)}, {exactly(high)}]")
    return listed(sides, _MOST_SIDES)


def assumptions(certificate: RequirementsCertificate) -> tuple[str, ...]:
    """The loop as it was read, and where it starts."""
    start = f"The loop starts from {start_box(certificate.requirements)}."
    return (*general.assumptions(certificate.loop), Printable(start))


def difference(stored: Requirements | None, given: Requirements) -> str | None:
    """How a certificate's requirements differ from the `given` ones, in anything but names, spaces and order."""
    if stored is None:
        return "it proves convergence, and holds no requirements"
    if not np.array_equal(stored.start, given.start):
        return f"its start box is {start_box(stored)}"
    if stored.end != given.end:
        return "it has no horizon" if stored.end == math.inf else f"its horizon is {time(stored, stored.end)}"
    for ours, theirs, complaint in ((stored, given, "it lacks"), (given, stored, "it also has")):
        meanings = {item.meaning for item in ours.items}
        for item in theirs.items:
            if item.meaning not in meanings:
                return f"{complaint} {quoted(item.name)}: {demand(theirs, item)}"
    return None
