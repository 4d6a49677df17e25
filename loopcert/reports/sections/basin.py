"""What a report says of a basin. Proved figures are rounded to their safe side, and the rest is called simulation."""

from functools import partial

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.cells import percent, roughly
from loopcert.reports.document import Page, Section, figure
from loopcert.reports.members import about_member, simulated_member
from loopcert.reports.plots.basins import plot_basin
from loopcert.reports.plots.style import state_name
from loopcert.reports.wording import Rows, at_least, at_most, converges, memory
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.verify import Basin

_LEAD_SIZE = (6.4, 3.3)
"""In inches: wide and low, so that the answers start on the first screen."""
_MOST_SLICES = 5
"""The leading figure, and two rows of two."""
_MOST_SIDES = 8
"""Of a box: about two lines."""
_DIGITS = 4
_LEAST_FRACTION = 1e-4
"""A smaller estimate is shown as “under 0.01%”."""


def add_basin(page: Page, certificate: Certificate) -> None:
    """Lead with the basin's figure and its claim, and add its section. The checker must have passed the certificate."""
    basin, loop = Basin.of(simulated_member(certificate)), certificate.loop
    first, *others = _slices(certificate, basin.box)
    page.pictures = [figure(_caption(certificate, basin), partial(plot_basin, certificate, states=first), _LEAD_SIZE)]
    page.answers.insert(0, ("How much of the box?", _answer(certificate, basin)))

    section = Section("The basin", f"The box is {_exact_box(loop, basin.box)}.")
    if not certificate.is_global:  # Every slice would be the same blank.
        for states in others:
            names = " and ".join(state_name(loop, state) for state in states)
            section.draw(f"The slice along {names}.", partial(plot_basin, certificate, states=states))
    section.rows = _split(basin) + _guarantees(certificate, basin)
    page.sections.append(section)


def proved_part(share: float) -> str:
    """The proved share in words."""
    return "the whole box" if share == 1 else f"{percent(share)} of the box"


def _slices(certificate: Certificate, box: Array) -> list[list[int]]:
    """Pairs of states, first those along which the box most exceeds the ellipsoid. The last two may overlap."""
    excess = (box[1] - box[0]) * np.sqrt(certificate.matrix.diagonal())
    order = np.argsort(-excess, kind="stable").tolist()
    firsts = [max(0, min(first, len(order) - 2)) for first in range(0, len(order), 2)]
    return [sorted(order[first : first + 2]) for first in firsts[:_MOST_SLICES]]


def _caption(certificate: Certificate, basin: Basin) -> str:
    text = "Starts in blue are proved to " + ("end near the equilibrium" if certificate.residual else "converge")
    text += f", with the {memory(certificate.loop)} at zero." if len(certificate.memory) else "."
    if basin.share < 1:
        text += (
            " A pixel is blue only if all of it is proved, so thin gaps look wider than they are. Crosses and paths, "
            "if any, are simulation, not proof. Grey without crosses is open."
        )
    if certificate.loop.plant_states > 2:
        text += " This is one slice of the box."
        if basin.share < 1:
            text += " Others may have less of it proved, and paths are projected onto it."
    return text + about_member(certificate)


def _answer(certificate: Certificate, basin: Basin) -> str:
    if not basin.share:
        return "No cell of it is proved. Only the ellipsoid below is."
    text = f"The loop {converges(certificate)} from {proved_part(basin.share)}"
    if basin.angles:
        text += f", with {_angle_names(certificate.loop, basin)} taken modulo 2π"
    if certificate.is_global:
        return text + "."
    if len(certificate.memory):
        text += f", if the {memory(certificate.loop)} starts at zero"
    return text + ". The rate and the disturbance below belong to the ellipsoid, and do not extend to this basin."


def _split(basin: Basin) -> Rows:
    """The box in three parts."""
    if basin.share == 1:
        return [("Proved", f"The whole box, a volume of {at_least(basin.volume, _DIGITS)}.")]
    proved = f"{percent(basin.share)} of the box, a volume of {at_least(basin.volume, _DIGITS)}."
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
    loop, start = certificate.loop, "From the proved part, with no disturbance"
    if len(certificate.memory):
        start += " and the memory at zero"
    rows = [("Stays where?", f"{start}, the state never leaves this box: {_outer_box(loop, basin.envelope)}.")]
    if not certificate.is_global:
        period = ""
        if isinstance(loop, Loop) and loop.plant.dt and basin.steps:
            period = f" ({at_most(basin.steps * loop.plant.dt)} units of time)"
        target = "the ellipsoid" if certificate.pieces is None else "its own plant's ellipsoid"
        target += " over the state and the memory together" if len(certificate.memory) else ""
        target += ", up to whole turns," if basin.angles else ""
        steps = "1 step" if basin.steps == 1 else f"{basin.steps:,} steps"
        rows.append(("How soon?", f"{start}, the loop reaches {target} within {steps}{period}."))
    if basin.angles:
        turns = "may end any number of whole turns away from the equilibrium. The loop is proved to be periodic in"
        pronoun = "it" if len(basin.angles) == 1 else "them"
        rows.append(("Which angles?", f"{_angle_names(loop, basin)} {turns} {pronoun}."))
    return rows


def _angle_names(loop: AnyLoop, basin: Basin) -> str:
    return " and ".join(state_name(loop, angle) for angle in basin.angles)


def _exact_box(loop: AnyLoop, box: Array) -> str:
    """Every digit, since rounding could make it larger than what was proved."""
    ends = [[repr(float(end)).removesuffix(".0") for end in side] for side in box.T]
    return _sides(loop, [f"in [{low}, {high}]" for low, high in ends])


def _outer_box(loop: AnyLoop, box: Array) -> str:
    sides = [
        f"in [{at_least(low, _DIGITS)}, {at_most(high, _DIGITS)}]"
        if np.isfinite([low, high]).all()
        else "with no bound"
        for low, high in box.T
    ]
    return _sides(loop, sides)


def _sides(loop: AnyLoop, sides: list[str]) -> str:
    text = ", ".join(f"{state_name(loop, state)} {side}" for state, side in enumerate(sides[:_MOST_SIDES]))
    return text + (", and the other states as in the certificate" if len(sides) > _MOST_SIDES else "")
