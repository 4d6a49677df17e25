"""The sentence of each further claim. The certificate must be valid."""

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.certificates.region import Region
from loopcert.certificates.scale import Scaled
from loopcert.certificates.statements.caveats import zero_in_basin
from loopcert.certificates.statements.rounding import at_least, at_most, factor
from loopcert.certificates.statements.words import corners, counted, inner_box, proved_part, state_name
from loopcert.systems import Loop


def noise(certificate: Certificate) -> str:
    """What noise that never dies away leaves. Without such noise there is nothing to say."""
    if not certificate.residual:
        return ""
    return f"Under its noise the loop need not converge, but it {converges(certificate)}."


def converges(certificate: Certificate) -> str:
    """What the loop is proved to do, as a verb."""
    if not certificate.residual:
        return "converges"
    return f"ends within {at_most(certificate.residual)} of its equilibrium{at_samples(certificate)}"


def at_samples(certificate: Certificate) -> str:
    """That what noise leaves of a flow is bounded only there, to follow a distance."""
    return " at the samples" if certificate.residual and certificate.loop.flow is not None else ""


def cover(certificate: Certificate) -> str:
    """The box that the region holds."""
    assert certificate.cover is not None
    if certificate.kind is Kind.PIECEWISE:
        return f"Each plant also has an ellipsoid of its own, which holds the box {corners(certificate.cover)}."
    return f"The region holds the box {corners(certificate.cover)}."


def product(certificate: Certificate) -> str:
    """The product of node ellipsoids."""
    assert certificate.product is not None
    return (
        "A product of node ellipsoids is certified too. In it, all nodes may be displaced at once by "
        f"{at_least(Region.of(certificate).product_radius())}. The region's rate and disturbance do not apply to it: "
        f"its own bound shrinks by a factor of {factor(certificate.product.rate)} a step, with no disturbance."
    )


def basin(certificate: Certificate) -> str:
    """How much of the box is proved, and on which conditions."""
    cells = certificate.basin
    if cells is None or not cells.share:
        return "No cell of the box is proved, and so nothing beyond the ellipsoid."
    verb = "end as near" if certificate.residual else "converge"
    text = f"It is proved to {verb} from {proved_part(cells.share)}"
    if len(cells.angles):
        text += f", with {angle_names(certificate)} taken modulo 2π"
    if certificate.basin_spans_memory:
        text += ", which spans the controller's memory too"
    if zero_in_basin(certificate) and not certificate.is_global:
        text += f", if the {zero_in_basin(certificate)} starts there at zero"
    scaled = Scaled.of(cells, Tree.of(cells), certificate.equilibrium)
    if scaled.box is None or scaled.scale == 1:
        return f"{text}."
    shrunk = f"the box shrunk about the equilibrium to {at_least(scaled.scale)} of its widths"
    return f"{text}. That part holds all of {shrunk}: {inner_box(certificate.loop, scaled.box)}."


def angle_names(certificate: Certificate) -> str:
    """The states that converge from the basin only modulo 2π."""
    assert certificate.basin is not None
    return " and ".join(state_name(certificate.loop, angle) for angle in certificate.basin.angles)


def basin_arrival(certificate: Certificate) -> str:
    """A clause on where the proved part of the box has come to, and how soon."""
    cells, loop = certificate.basin, certificate.loop
    assert cells is not None
    steps = int(cells.ranks.max())
    target = "its own plant's ellipsoid" if certificate.kind is Kind.PIECEWISE else "the ellipsoid"
    if len(certificate.memory):
        target += " over the state and the memory together"
    if len(cells.angles):
        target += ", up to whole turns,"
    text = f"reaches {target} within {counted(steps, 'step')}{duration(loop, steps)}"
    return f"{text}; x alone may then still be outside the stated region" if len(certificate.memory) else text


def duration(loop: object, steps: float) -> str:
    """The time that these steps take, to follow their number."""
    return f" ({at_most(steps * loop.plant.dt)} units of time)" if isinstance(loop, Loop) and loop.plant.dt else ""
