"""What a valid certificate says: in a verdict's sentence, in a headline, and as answers to a reader's questions.

`error` is the checker's bound on the distance of each entry of the centre from the true equilibrium, or from any.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.region import Region
from loopcert.certificates.statements import caveats, claims, widths
from loopcert.certificates.statements.coverage import coverage
from loopcert.certificates.statements.rounding import at_least, at_most, factor
from loopcert.certificates.statements.words import node_name, point, proved_part, state_name
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array

_SHOWN_ERROR = 5.1e-4
"""The fraction of a number that showing it in four digits may change."""
_NO_SPREAD = 1e-9
"""Equilibria closer than this fraction of their size and their region's are one point but for rounding."""


def center(certificate: Certificate, error: Array | float = 0.0) -> str:
    """The equilibrium, with as many digits as its region needs."""
    if not certificate.center.any() and not np.any(error):
        return "the origin"
    return point(certificate.center, widths.resolution(Region.of(certificate)), error)


def verdict(certificate: Certificate, error: Array | float, stopped: str | None) -> str:
    """To where and from where, with what limits that. `stopped` is what has cut the search short."""
    region = Region.of(certificate)
    target = _destination(certificate, error)
    if _spread(certificate, error) is not None:
        target += ","
    elif certificate.center.any():
        target += f", {np.linalg.norm(certificate.center):.3g} from the origin,"
    verb = f"ends within {at_most(certificate.residual)} of" if certificate.residual else "converges to"
    start = "every initial state: the certificate is global"
    if not region.is_global:
        shortest, longest = (f"{radius:.3g}" for radius in region.radii[[0, -1]])
        size = (
            f"of radius about {shortest}" if shortest == longest else f"with half-axes of about {shortest} to {longest}"
        )
        start = f"an ellipsoid {size}" + (f" (the search was stopped by {stopped})" if stopped else "")
    sentence = f"{_subject(certificate)} {verb} {target} from {start}."
    if claims.at_samples(certificate):
        sentence += " That distance is at the samples."
    if certificate.decay_rate is not None:
        sentence += f" Its decay rate is at least {at_least(certificate.decay_rate)} per unit of time."
    return " ".join(filter(None, [sentence, caveats.moving_center(certificate), caveats.memory_start(certificate)]))


def headline(certificate: Certificate, cautions: Sequence[str]) -> str:
    """A report's first words. It says "stable" only if no clause of the `cautions`, and no box, narrows that."""
    clauses, cells = list(cautions), certificate.basin
    if cells is not None and not cells.share:
        clauses.append("near the equilibrium only: nothing of the box is proved")
    elif cells is not None and cells.share < 1:
        clauses.append(f"from {proved_part(cells.share)}")
    start = "Certified" if clauses else "Certified stable"
    if certificate.residual:
        clauses.append("up to its noise")
    return f"{start}, {'; '.join(clauses)}" if clauses else start


def lead(certificate: Certificate) -> str:
    """The sentence under that headline."""
    start = "near each plant's own equilibrium" if certificate.follows_equilibrium else "the region below"
    if certificate.is_global:
        start = "every initial state"
    elif certificate.basin is not None and certificate.basin.share:
        start = f"{proved_part(certificate.basin.share)} below, and from an ellipsoid"
    return f"{_subject(certificate)} {claims.converges(certificate)} from {start}."


def answers(certificate: Certificate, error: Array) -> list[tuple[str, str]]:
    """To where, from where, how fast, and under what disturbances."""
    near = f"within {at_most(certificate.residual)} of " if certificate.residual else ""
    where = f"To {near}{_destination(certificate, error)}{claims.at_samples(certificate)}."
    if error.any() and _spread(certificate, error) is None:
        where += (
            f" That is the region's centre, rounded; the centre is right to {at_most(error.max(), 1)} in each state."
        )
    rows = [
        ("To where?", where),
        ("From where?", _ellipsoid(certificate)),
        ("How fast?", _speed(certificate)),
        ("With disturbances?", _disturbances(certificate)),
    ]
    return rows if certificate.product is None else [*rows, ("From where else?", claims.product(certificate))]


def _subject(certificate: Certificate) -> str:
    return "Whatever is uncertain, the loop" if certificate.loop.is_uncertain else "The loop"


def _spread(certificate: Certificate, error: Array | float) -> float | None:
    """How far the equilibria of uncertain constants lie from the centre, if that is more than rounding."""
    loop, spread = certificate.loop, float(np.max(error))
    is_apart = spread > _NO_SPREAD * (abs(certificate.center).max() + min(certificate.inner_radius, 1.0))
    return spread if isinstance(loop, Loop) and np.ptp(loop.ranges, axis=1).any() and is_apart else None


def _destination(certificate: Certificate, error: Array | float) -> str:
    if (spread := _spread(certificate, error)) is None:
        is_origin = not certificate.center.any() and not np.any(error)
        return "the origin" if is_origin else f"the equilibrium {center(certificate, error)}"
    rounded = np.round(certificate.center, 1 - int(np.floor(np.log10(spread))))
    distance = at_most((error + abs(rounded - certificate.center) + _SHOWN_ERROR * abs(rounded)).max())
    return f"its own equilibrium, which in each state is within {distance} of {point(rounded)}"


def _ellipsoid(certificate: Certificate) -> str:
    region, loop = Region.of(certificate), certificate.loop
    if region.is_global:
        return "From every initial state: the certificate is global."
    sentences = ["From an ellipsoid.", _widths(region, loop)]
    if loop.plant_states > 1:
        sentences.append(f"It contains the ball of radius {at_least(region.radii[0])}.")
    sentences.append(caveats.moving_center(certificate))
    if loop.nodes > 1:
        radii = region.node_radii()
        sentences.append(
            f"Any one node alone may be displaced by {at_least(radii.min())} (least at node "
            f"{node_name(loop, int(radii.argmin()))}), or all nodes at once by {at_least(region.ellipsoid_radius())}."
        )
    if certificate.cover is not None:
        sentences.append(claims.cover(certificate))
    return " ".join(filter(None, [*sentences, caveats.memory_start(certificate)]))


def _widths(region: Region, loop: AnyLoop) -> str:
    states = widths.named_states(region)

    def listed(distances: Array) -> str:
        return ", ".join(f"{state_name(loop, state)} ± {widths.shown(distances[state])}" for state in states)

    if loop.plant_states == 1:
        return f"The state may start within {widths.shown(widths.alone(region)[0])} of its centre."
    if len(states) < loop.plant_states:
        return f"The tightest states may each start alone this far from its centre: {listed(widths.alone(region))}."
    return (
        f"Each state alone may start this far from its centre: {listed(widths.alone(region))}. "
        f"Or all together: {listed(widths.together(region))}."
    )


def _speed(certificate: Certificate) -> str:
    if (decay := certificate.decay_rate) is not None:
        return (
            f"The proved bound on the distance decays as exp(−{at_least(decay)} t), so it halves every "
            f"{at_most(np.log(2) / decay)} units of time. The distance itself may grow at first, or fall much faster."
        )
    halving = np.ceil(np.log(0.5) / np.log(certificate.rate))
    distance = "the distance" if certificate.loop.flow is None else "the distance at the samples"
    if certificate.residual:
        distance += f", beyond the {at_most(certificate.residual)} that noise leaves,"
    return (
        f"The proved bound on {distance} shrinks by a factor of {factor(certificate.rate)} a step, so it halves "
        f"every {halving:,.0f} steps{claims.duration(certificate.loop, halving)}. The distance itself may grow at "
        "first, or fall much faster."
    )


def _disturbances(certificate: Certificate) -> str:
    limit = "Any bounded disturbance"
    if not certificate.is_global:
        limit = f"From that ellipsoid, a disturbance of norm up to {at_least(certificate.disturbance)}"
    noise = f", plus the {at_most(certificate.residual)} that noise leaves" if certificate.residual else ""
    where, state = "to the plant's state at every step", "the state"
    if certificate.loop.flow is not None:
        where, state = "to the plant's state at every sample", "the state at the samples"
    if certificate.loop.is_continuous:
        where, state = "to dx/dt at all times", "the state"
    return (
        f"{limit} may be added {where}. In the limit, {state} is then within "
        f"{at_most(certificate.ultimate_gain)} times that norm of the equilibrium{noise}. "
        "Gaussian noise has no such bound."
    )


def proof(certificate: Certificate) -> list[tuple[str, str]]:
    """How the proof was made."""
    multipliers = certificate.multipliers
    kind = "sector" if multipliers.taps is None else f"sector and Zames-Falb of order {multipliers.order}"
    if (cone := certificate.cone) is not None:
        kind = (
            f"none: the proof is a cone, which follows the kinks in every direction for up to {cone.steps:,} steps. "
            f"√V may first grow by a factor of {at_most(cone.overshoot)}, so the state may leave the ellipsoid"
        )
    rows = [
        ("Multipliers", kind),
        ("Lyapunov matrix P", f"{certificate.P.shape[0]:,} rows, {_structure(certificate)}"),
        ("Found by (as the file says)", f"{certificate.engine} engine, {certificate.solver}"),
    ]
    if certificate.kind is Kind.PIECEWISE:
        rows.insert(0, ("Pieces", f"{coverage(certificate)} The next three rows are about the first."))
    return rows


def _structure(certificate: Certificate) -> str:
    if not sparse.issparse(certificate.P):
        return "dense"
    owners = certificate.loop.lure().state_nodes()
    rows, columns = certificate.P.nonzero()
    return "one block a node" if owners.max() > 0 and (owners[rows] == owners[columns]).all() else "sparse"
