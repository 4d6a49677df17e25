"""What a report says of a basin. Proved figures are rounded to their safe side, and the rest is called simulation."""

from functools import partial

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.statements import claims
from loopcert.certificates.statements.caveats import undisturbed, zero_in_basin
from loopcert.certificates.statements.rounding import DIGITS, at_least, percent, roughly
from loopcert.certificates.statements.words import exact_box, outer_box, state_name
from loopcert.reports.document import Page, Section, figure
from loopcert.reports.members import about_member
from loopcert.reports.plots.basins import plot_basin
from loopcert.reports.wording import Rows
from loopcert.systems.matrices import Array
from loopcert.verify import Basin
from loopcert.verify.evidence import simulated_member

_LEAD_SIZE = (6.4, 3.3)
"""In inches: wide and low, so that the answers start on the first screen."""
_MOST_SLICES = 5
"""The leading figure, and two rows of two."""
_LEAST_FRACTION = 1e-4
"""A smaller estimate is shown as “under 0.01%”."""


def add_basin(page: Page, certificate: Certificate) -> None:
    """Lead with the basin's figure and its claim, and add its section. The checker must have passed the certificate."""
    basin, loop = Basin.of(simulated_member(certificate)), certificate.loop
    first, *others = _slices(certificate, basin.box)
    page.pictures = [figure(_caption(certificate, basin), partial(plot_basin, certificate, states=first), _LEAD_SIZE)]
    page.answers.insert(0, ("How much of the box?", _answer(certificate, basin)))

    section = Section("The basin", f"The box is {exact_box(loop, basin.box)}.")
    if not certificate.is_global:  # Every slice would be the same blank.
        for states in others:
            names = " and ".join(state_name(loop, state) for state in states)
            section.draw(f"The slice along {names}.", partial(plot_basin, certificate, states=states))
    section.rows = _split(basin) + _guarantees(certificate, basin)
    page.sections.append(section)


def _slices(certificate: Certificate, box: Array) -> list[list[int]]:
    """Pairs of states, first those along which the box most exceeds the ellipsoid. The last two may overlap."""
    excess = (box[1] - box[0])[: len(certificate.center)] * np.sqrt(certificate.matrix.diagonal())
    order = np.argsort(-excess, kind="stable").tolist()
    firsts = [max(0, min(first, len(order) - 2)) for first in range(0, len(order), 2)]
    return [sorted(order[first : first + 2]) for first in firsts[:_MOST_SLICES]]


def _caption(certificate: Certificate, basin: Basin) -> str:
    text = "Starts in blue are proved to " + ("end near the equilibrium" if certificate.residual else "converge")
    text += f", with the {zero_in_basin(certificate)} at zero." if zero_in_basin(certificate) else "."
    if basin.share < 1:
        text += (
            " A pixel is blue only if all of it is proved, so thin gaps look wider than they are. Crosses and paths, "
            "if any, are simulation, not proof. Grey without crosses is open."
        )
    if basin.box.shape[1] > 2:
        text += " This is one slice of the box."
        if basin.share < 1:
            text += " Others may have less of it proved, and paths are projected onto it."
    return text + about_member(certificate)


def _answer(certificate: Certificate, basin: Basin) -> str:
    text = claims.basin(certificate)
    if basin.share and not certificate.is_global:
        text += " The rate and the disturbance below belong to the ellipsoid, and do not extend to this basin."
    return text


def _split(basin: Basin) -> Rows:
    """The box in three parts."""
    if basin.share == 1:
        return [("Proved", f"The whole box, a volume of {at_least(basin.volume, DIGITS)}.")]
    proved = f"{percent(basin.share)} of the box, a volume of {at_least(basin.volume, DIGITS)}."
    failing = "None of the states tried. That is simulation, not proof."
    if basin.escapes:
        examples = "; ".join(map(str, basin.escapes))
        failing = f"{_estimate(basin.failing_share)} of the box. That is simulation, not proof: {examples}."
    rest = f"{_estimate(basin.open_share)} of the box is neither proved nor seen to fail."
    return [("Proved", proved), ("Seen not to converge", failing), ("Open", rest)]


def _estimate(share: float) -> str:
    return "Under 0.01%" if share < _LEAST_FRACTION else roughly(share).capitalize()


def _guarantees(certificate: Certificate, basin: Basin) -> Rows:
    """What else holds of the trajectories from the proved part."""
    if basin.envelope is None or basin.steps is None:
        return []
    loop, start = certificate.loop, f"From the proved part, with {undisturbed(certificate.loop)}"
    if zero_in_basin(certificate):
        start += f" and the {'delay line' if certificate.basin_spans_memory else 'memory'} at zero"
    rows = [("Stays where?", f"{start}, the state never leaves this box: {outer_box(loop, basin.envelope)}.")]
    if not certificate.is_global:
        rows.append(("How soon?", f"{start}, the loop {claims.basin_arrival(certificate)}."))
    if basin.angles:
        turns = "may end any number of whole turns away from the equilibrium. The loop is proved to be periodic in"
        pronoun = "it" if len(basin.angles) == 1 else "them"
        rows.append(("Which angles?", f"{claims.angle_names(certificate)} {turns} {pronoun}."))
    return rows
