"""An uncertain loop stands for many plants, and a simulation runs one. These are the ones that a report runs."""

from loopcert.certificates import Certificate
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.verify.equilibria import newton
from loopcert.verify.evidence import simulated_member

_MOST_VALUES = 6
"""Of the constants in one caption."""


def about_member(certificate: Certificate) -> str:
    """A sentence to append to the caption of a figure of `simulated_member`. An exact loop needs none."""
    loop = simulated_member(certificate).loop
    if not isinstance(loop, Loop) or not certificate.loop.is_uncertain:
        return ""
    values = [
        f"{name} = {(low + high) / 2:.4g}"
        for name, (low, high) in zip(loop.constant_names, loop.ranges, strict=True)
        if low < high
    ][:_MOST_VALUES]
    if delay := loop.uncertainty.delay[1]:
        values.append(f"a delay of {delay}")
    text = " Simulations run one plant of all those covered, without noise"
    text += f": {', '.join(values)}." if values else "."
    if certificate.follows_equilibrium:
        text += " The ellipsoid is drawn about its equilibrium."
    return text


def nominal_rest(loop: AnyLoop, rest: Array | None) -> tuple[AnyLoop, Array | None]:
    """The nominal loop, and its equilibrium next to the uncertain loop's s = `rest`, if Newton's method finds one."""
    if not isinstance(loop, Loop) or not loop.is_uncertain:
        return loop, rest
    nominal = loop.nominal
    if rest is None:
        return nominal, None
    lure = nominal.lure()
    return nominal, newton.followed(lure, rest[: lure.states])
