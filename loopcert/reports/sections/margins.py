"""What a report says of the margins, and of the trade between the region and the disturbance."""

from dataclasses import replace
from functools import partial

from loopcert.certificates import Certificate, Check, check
from loopcert.certificates.statements import widths
from loopcert.certificates.statements.caveats import at_the_samples, memory_start
from loopcert.certificates.statements.rounding import at_least, at_most, factor
from loopcert.certificates.statements.words import state_name
from loopcert.reports import margin_table
from loopcert.reports.document import Page, Section, figure
from loopcert.reports.plots.margins import plot_margins
from loopcert.reports.plots.regions import can_share_a_figure, plot_trade
from loopcert.systems import Loop, NonlinearPlant
from loopcert.verify import Margins, Region, Result, certify, margins

SECONDS = 4.0
"""For the margins of a report: enough for a small loop, and about what the rest of its page takes."""
_TRADE_SECONDS = SECONDS / 3
"""For the most tolerant certificate, where the margins do not find it on their way."""
MOST_SIZE = 200
"""States and neurons. Past this, a few steps of one search outlast the whole budget."""
_WORTH_SHOWING = 1.1
"""A certificate that tolerates less than this many times the disturbance is no other end of the trade."""
_WIDTH, _ROW_HEIGHT, _HEIGHTS = 4.8, 0.35, (1.5, 3.6)
"""Of the margins' figure, in inches."""
_MARGINS, _TRADE = "Margins", "Region or disturbance"


def add_searched_margins(page: Page, certificate: Certificate) -> None:
    """Search briefly for the margins and the most tolerant certificate, about the same equilibrium and box."""
    loop, lure = certificate.loop, certificate.loop.lure()
    if lure.states + lure.neurons > MOST_SIZE:
        text = (
            f"They are left out, as a report seeks them only up to {MOST_SIZE} states and neurons in all. Run loopcert "
            "margins for them, or certify with the objective “disturbance” for the most tolerant region."
        )
        page.sections.append(Section(_MARGINS, text))
        return
    found = None
    if isinstance(loop, Loop):
        center, cover = certificate.center, certificate.cover
        found = margins(loop, cover=cover, equilibrium=center, time_limit=SECONDS, progress=False)
    if not certificate.is_global:
        tolerant = _most_tolerant(certificate) if found is None or loop.is_uncertain else found.nominal
        _add_trade(page, certificate, tolerant.certificate)
    if found is not None:
        _add_found(page, found, is_uncertain=loop.is_uncertain)


def _most_tolerant(own: Certificate) -> Result:
    return certify(
        own.loop,
        objective="disturbance",
        cover=own.cover,
        equilibrium=own.center,
        time_limit=_TRADE_SECONDS,
        progress=False,
    )


def _add_found(page: Page, found: Margins, *, is_uncertain: bool) -> None:
    origin = (
        f"A search of {SECONDS:g} seconds found them for this report, and the checker passed each. They are no part of "
        "the certificate above: loopcert margins searches for longer, and with --out writes their certificates."
    )
    if not found:
        subject = "nominal loop" if is_uncertain else "loop"
        text = f"A search of {SECONDS:g} seconds proved none for the {subject}. Run loopcert margins to allow longer."
        page.sections.append(Section(_MARGINS, text))
        return
    if is_uncertain:
        origin = (
            "They are the nominal loop's, with none of the uncertainty above, and take nothing away from the "
            f"certificate, which covers all of that uncertainty. {origin}"
        )
    add_margins(page, found, origin, "And the nominal loop's margins?" if is_uncertain else "With what margins?")


def add_margins(page: Page, found: Margins, origin: str, question: str = "With what margins?") -> None:
    """Add margins whose certificates the checker has passed. `origin` says where those are."""
    section = Section(_MARGINS, f"{margin_table.subject(found)} {origin}")
    section.table, section.notes = margin_table.rows(found), margin_table.meaning(found)
    least, most = _HEIGHTS
    height = min(max(_ROW_HEIGHT * (len(found.parameters) + 4), least), most)
    caption = (
        "Each side of a bar has its own scale, from the nominal value to the linearised loop's limit if it has one."
    )
    section.figures.append(figure(caption, partial(plot_margins, found), (_WIDTH, height)))
    page.sections.append(section)

    proved = []
    if found.gain is not None:
        proved.append(f"a gain of {margin_table.interval(found.gain)}")
    if found.delay:
        proved.append("a delay of 1 step" if found.delay == 1 else f"a delay of up to {found.delay} steps")
    if proved:
        start = "near each plant's own equilibrium"
        if (certificate := found.nominal.certificate) is not None and certificate.cover is not None:
            start = "the box"
        text = f"From {start}, one at a time: {', or '.join(proved)}."
        if found.was_stopped:
            text += " A longer search may prove more."
        page.answers.append((question, f"{text} See “{_MARGINS}”."))


def _add_trade(page: Page, own: Certificate, tolerant: Certificate | None) -> None:
    if tolerant is None or tolerant.disturbance < _WORTH_SHOWING * own.disturbance:
        page.sections.append(Section(_TRADE, "A short search found no region that tolerates much more disturbance."))
        return
    section = Section(
        _TRADE,
        "The largest region decays slowest, and so tolerates the least disturbance. Beside this certificate stands the "
        "most tolerant that a short search found, and that the checker passed. Each column holds by itself. To get its "
        "file, certify with the objective “disturbance”.",
    )
    states = widths.named_states(Region.of(own))
    names = ["", *(f"{state_name(own.loop, state)} alone" for state in states)]
    names += ["Least radius", "Rate", "Tolerated disturbance", "Ultimate gain", "Ultimate bound"]
    columns = [["this certificate", *_figures(own, states)], ["tolerant", *_figures(tolerant, states)]]
    section.table = list(zip(names, *columns, strict=True))
    if not tolerant.is_global and can_share_a_figure(own, tolerant):
        caption = "The two ellipsoids."
        if own.loop.plant_states > 2:
            caption += " All other states are at the equilibrium."
        if own.follows_equilibrium:
            caption += " This certificate's is drawn about one plant's equilibrium."
        section.draw(caption, partial(plot_trade, own, tolerant))
    section.notes = [
        "The ultimate gain is the distance from the equilibrium at which x may end, for each unit of disturbance.",
        "The ultimate bound is that distance under the tolerated disturbance, with all that any noise leaves.",
    ]
    section.notes += filter(None, [at_the_samples(tolerant.loop)])
    if tolerant.needs_memory:
        section.notes.append(memory_start(tolerant, "the tolerant certificate"))
    page.sections.append(section)

    offer = "any bounded one" if tolerant.is_global else at_least(tolerant.disturbance)
    page.answers.append(("With more disturbance?", f"Another region tolerates {offer}. See “{_TRADE}”."))


def _figures(certificate: Certificate, states: list[int]) -> list[str]:
    rate, gain = factor(certificate.rate), at_most(certificate.ultimate_gain)
    if certificate.is_global:
        return [*["any"] * len(states), "every state", rate, "any", gain, "in proportion"]
    region = Region.of(certificate)
    bound = certificate.ultimate_gain * certificate.disturbance + (certificate.residual or 0.0)
    radii = [*(f"± {at_least(width)}" for width in widths.alone(region)[states]), at_least(region.radii[0])]
    return [*radii, rate, at_least(certificate.disturbance), gain, at_most(bound)]


def first_fault(found: Margins) -> Check | None:
    """Check each figure again, against a certificate for the very loop that the figure speaks of."""
    loop, base = found.nominal.loop, found.nominal.certificate
    assert isinstance(loop, Loop) and base is not None
    claimed = {"disturbance": loop}
    if found.gain is not None:
        claimed["gain"] = loop.uncertain(gain=found.gain)
    if found.delay is not None:
        claimed["delay"] = loop.uncertain(delay=found.delay)
    if found.float32 is not None:
        claimed["float32"] = loop.uncertain(float32=True)
    for name, key in margin_table.parameter_keys(loop).items():
        if (ends := found.parameters.get(name)) is not None and isinstance(loop.plant, NonlinearPlant):
            claimed[key] = replace(loop, plant=loop.plant.with_parameters({name: ends}))
    for key, subject in claimed.items():
        certificate = found.certificates.get(key)
        if certificate is None or not _backs(certificate, key, found):
            return Check(False, f"The margin “{key}” has no certificate that claims as much.")
        if not (answer := check(certificate, subject)):
            return replace(answer, reason=f"The margin “{key}” fails. {answer.reason}")
    return None


def _backs(certificate: Certificate, key: str, found: Margins) -> bool:
    """Whether it claims the box, and the figures that are no part of its loop."""
    base = found.nominal.certificate
    assert base is not None
    if base.cover is not None and (certificate.cover is None or (certificate.cover != base.cover).any()):
        return False
    if key == "float32":
        return (certificate.residual or 0.0) <= (found.float32 or 0.0)
    if key != "disturbance" or certificate.is_global:
        return True
    if found.disturbance is None or found.ultimate_bound is None:
        return False
    is_bounded = certificate.ultimate_gain * found.disturbance <= found.ultimate_bound
    return is_bounded and found.disturbance <= certificate.disturbance
