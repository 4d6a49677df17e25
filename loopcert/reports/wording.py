"""The report's statements. A figure that is a guarantee is rounded to its safe side."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate
from loopcert.certificates.checker import center_error
from loopcert.certificates.statements import widths as room
from loopcert.certificates.statements.coverage import coverage
from loopcert.certificates.statements.rounding import DEFAULT_RESOLUTION, resolved
from loopcert.reports.plots.style import node_name, state_name
from loopcert.systems import GRNN, AnyLoop, BranchedNetwork, Loop
from loopcert.systems.matrices import Array
from loopcert.verify import Region, Result
from loopcert.verify.instability import mode_shares
from loopcert.verify.reasons import center_resolution, suggests_wrong_sign

Rows = list[tuple[str, str]]
Table = list[tuple[str, ...]]
"""Rows of any one length, of which the first is the head."""

_MOST_ENTRIES, _MOST_NODES = 6, 10
"""Of a state and of a list of nodes: what fits on a line."""
_SHOWN_ERROR = 5.1e-4
"""The share of a number that showing it in four digits may change."""
_NO_SPREAD = 1e-9
"""Equilibria closer than this are one point but for rounding."""
_LEAST_ANGLE = 1e-9
"""An eigenvalue nearer than this to the positive real axis is real but for rounding, and does not oscillate."""


def at_least(value: float, digits: int = 3) -> str:
    """A number that is no more than `value`."""
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(value)):.{digits}g}"


def at_most(value: float, digits: int = 3) -> str:
    """A number that is no less than `value`."""
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(value)):.{digits}g}"


def describe(loop: AnyLoop) -> str:
    """The loop in a line."""
    if isinstance(loop, Loop) and loop.is_uncertain:
        return f"{describe(loop.nominal)}, with uncertainty"
    lure = loop.lure()
    sizes = [counted(lure.plant_states, "plant state"), counted(lure.neurons, "neuron")]
    if lure.nodes > 1:
        sizes.insert(0, counted(lure.nodes, "node"))
    functions = dict.fromkeys(f.name.replace("_", " ") for f in lure.groups)
    return f"{_kind(loop)}: {', '.join(sizes)} ({', '.join(functions)})"


def _kind(loop: AnyLoop) -> str:
    if not isinstance(loop, Loop):
        return "Lur'e loop"
    if isinstance(loop.controller, GRNN):
        return loop.controller.name[0].upper() + loop.controller.name[1:]
    if isinstance(loop.controller, BranchedNetwork):
        return "Branched network with memory" if loop.controller.memory else "Branched network"
    if loop.controller.memory:
        return "Recurrent network"
    return "Feed-forward network"


def counted(count: int, noun: str) -> str:
    """A number with its noun."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def point(x: Array, error: Array | float = 0.0, resolution: Array | float = DEFAULT_RESOLUTION) -> str:
    """A plant state, right to the `resolution`, but with no digit that its `error` leaves in doubt."""
    if not x.any() and not np.any(error):
        return "the origin"
    entries = []
    for value, doubt, step in zip(x[:_MOST_ENTRIES], *np.broadcast_arrays(error, resolution, x)[:2], strict=False):
        if doubt > 0:
            decimals = -int(np.ceil(np.log10(2 * doubt)))
            value = round(float(value), decimals)
        entries.append(resolved(value, step))
    if len(x) > _MOST_ENTRIES:
        entries.append("…")
    return f"({', '.join(entries)})"


def center_of(certificate: Certificate) -> str:
    """The equilibrium of a valid certificate, with as many digits as its region needs."""
    return point(certificate.center, center_error(certificate), center_resolution(Region.of(certificate)))


def answers(certificate: Certificate) -> Rows:
    """To where, from where, how fast, and under what disturbances. The certificate must be valid."""
    rows = [
        ("To where?", _destination(certificate)),
        ("From where?", _ellipsoid(certificate)),
        ("How fast?", _speed(certificate)),
        ("With disturbances?", _disturbances(certificate)),
    ]
    if (product := certificate.product) is not None:
        claim = (
            "A product of node ellipsoids is certified too. In it, all nodes may be displaced at once by "
            f"{at_least(Region.of(certificate).product_radius())}. The rate and the disturbance above do not apply to "
            f"it: its own bound shrinks by a factor of {factor(product.rate)} a step, with no disturbance."
        )
        rows.append(("From where else?", claim))
    return rows


def _destination(certificate: Certificate) -> str:
    error, loop = center_error(certificate), certificate.loop
    near = f"within {at_most(certificate.residual)} of " if certificate.residual else ""
    if isinstance(loop, Loop) and np.ptp(loop.ranges, axis=1).any() and error.max() > _NO_SPREAD:
        shown = np.round(certificate.center, 1 - int(np.floor(np.log10(error.max()))))
        spread = at_most((error + abs(shown - certificate.center) + _SHOWN_ERROR * abs(shown)).max())
        return (
            f"To {near}each plant's own equilibrium. In each state, all of those are within {spread} of {point(shown)}."
        )
    text = f"To {near}the equilibrium at {center_of(certificate)}."
    if error.any():
        text += (
            f" That is the region's centre, rounded; the centre is right to {at_most(error.max(), 1)} in each state."
        )
    return text


def _ellipsoid(certificate: Certificate) -> str:
    region, loop = Region.of(certificate), certificate.loop
    if region.is_global:
        return "From every initial state: the certificate is global."
    text = f"From an ellipsoid. {_room(region, loop)}"
    if loop.plant_states > 1:
        text += f" It holds every state within {at_least(region.radii[0])} of its centre."
    if certificate.follows_equilibrium:
        text += " That centre is each plant's own equilibrium: no one set of starts is claimed for all of them."
    if loop.nodes > 1:
        radii = region.node_radii()
        text += (
            f" Any one node alone may be displaced by {at_least(radii.min())} (least at node "
            f"{node_name(loop, int(radii.argmin()))}), or all nodes at once by {at_least(region.ellipsoid_radius())}."
        )
    if certificate.cover is not None and certificate.pieces is not None:
        text += f" Each plant also has an ellipsoid of its own, which holds the box {corners(certificate.cover)}."
    elif certificate.cover is not None:
        text += f" It holds the box {corners(certificate.cover)}."
    if certificate.needs_memory:
        text += f" The {memory(loop)} must start at the value in the certificate: nothing is proved from zero."
    return text


def _room(region: Region, loop: AnyLoop) -> str:
    states = room.named_states(region)

    def listed(widths: Array) -> str:
        return ", ".join(f"{state_name(loop, state)} ± {at_least(room.shown_width(widths)[state])}" for state in states)

    if loop.plant_states == 1:
        return f"The state may start within {at_least(room.shown_width(room.alone(region))[0])} of its centre."
    if len(states) < loop.plant_states:
        return f"The tightest states may each start alone this far from its centre: {listed(room.alone(region))}."
    return (
        f"Each state alone may start this far from its centre: {listed(room.alone(region))}. "
        f"Or all together: {listed(room.together(region))}."
    )


def memory(loop: AnyLoop) -> str:
    """What the loop keeps beside the plant's state, to follow “the”."""
    if not isinstance(loop, Loop) or not loop.uncertainty.delay[1]:
        return "controller's memory"
    return "controller's memory, like the delay line," if loop.controller.memory else "delay line"


def converges(certificate: Certificate) -> str:
    """What the loop is proved to do, as a verb."""
    if certificate.residual:
        return f"ends within {at_most(certificate.residual)} of its equilibrium"
    return "converges"


def corners(box: Array) -> str:
    """A box, to follow “the box”."""
    return f"with the corners {' and '.join(map(_corner, box))}"


def _corner(x: Array) -> str:
    """Every digit, since rounding could move it out of the region."""
    entries = [repr(float(value)) for value in x[:_MOST_ENTRIES]]
    if len(x) > _MOST_ENTRIES:
        entries.append("…")
    return f"({', '.join(entries)})"


def factor(rate: float) -> str:
    """A rate, rounded up, with enough digits to stay below 1."""
    digits = 2 - int(np.floor(np.log10(1 - rate)))
    return at_most(rate, digits)


def _speed(certificate: Certificate) -> str:
    loop = certificate.loop
    halving = np.ceil(np.log(0.5) / np.log(certificate.rate))
    period = ""
    if isinstance(loop, Loop) and loop.plant.dt:
        period = f" ({at_most(halving * loop.plant.dt)} units of time)"
    distance = "the distance"
    if certificate.residual:
        distance += f", beyond the {at_most(certificate.residual)} that noise leaves,"
    return (
        f"The proved bound on {distance} shrinks by a factor of {factor(certificate.rate)} a step, so it halves "
        f"every {halving:,.0f} steps{period}. The distance itself may grow at first, or fall much faster."
    )


def _disturbances(certificate: Certificate) -> str:
    limit = "Any bounded disturbance"
    if not certificate.is_global:
        limit = f"From that ellipsoid, a disturbance of norm up to {at_least(certificate.disturbance)}"
    noise = f", plus the {at_most(certificate.residual)} that noise leaves" if certificate.residual else ""
    return (
        f"{limit} may be added to the plant's state at every step. In the limit, the state is then within "
        f"{at_most(certificate.ultimate_gain)} times that norm of the equilibrium{noise}. "
        "Gaussian noise has no such bound."
    )


def equilibria(result: Result) -> Rows:
    """The point that a verdict without a certificate is about, and for any verdict the others that were found."""
    rows = []
    if result.certificate is None:
        where = "None was singled out." if result.equilibrium is None else f"The one at {point(result.equilibrium)}."
        rows.append(("Which equilibrium?", where))
    if result.other_equilibria:
        others = "; ".join(map(point, result.other_equilibria))
        rows.append(("Other equilibria?", f"Also found, and not covered by this verdict: {others}. There may be more."))
    return rows


def proof(certificate: Certificate) -> Rows:
    """How the proof was made."""
    multipliers = certificate.multipliers
    kind = "sector" if multipliers.taps is None else f"sector and Zames-Falb of order {multipliers.order}"
    if (cone := certificate.cone) is not None:
        kind = (
            f"none: the proof is a cone, which follows the kinks in every direction for up to {cone.steps:,} steps. "
            f"√V may first grow by a factor of {at_most(cone.overshoot)}, so the state may leave the ellipsoid"
        )
    pieces = []
    if certificate.pieces is not None:
        pieces.append(("Pieces", f"{coverage(certificate)} The next three rows are about the first."))
    return [
        *pieces,
        ("Multipliers", kind),
        ("Lyapunov matrix P", f"{certificate.P.shape[0]:,} rows, {_structure(certificate)}"),
        ("Found by (as the file says)", f"{certificate.engine} engine, {certificate.solver}"),
    ]


def _structure(certificate: Certificate) -> str:
    if not sparse.issparse(certificate.P):
        return "dense"
    owners = certificate.loop.lure().state_nodes()
    rows, columns = certificate.P.nonzero()
    if owners.max() > 0 and (owners[rows] == owners[columns]).all():
        return "one block a node"
    return "sparse"


def diagnosis(result: Result) -> Rows:
    """Where a refused loop goes wrong, and what to try."""
    rows = []
    if result.mode is not None:
        rows.append(("Which mode?", _mode(result.mode.eigenvalue)))
    if result.nodes:
        rows.append(("Which nodes?", _blamed_nodes(result)))
    if result.mode is None:
        advice = (
            "Undecided does not mean unstable. Leave the bounds and the multiplier to the search, drop any demanded "
            "rate or box, and allow more time. A controller with more damping or lower gain is easier to certify."
        )
        if result.loop.is_uncertain:
            advice += " So is a narrower uncertainty: loopcert margins shows how far each thing may go alone."
    elif result.loop.is_uncertain:
        advice = "One plant within the uncertainty is unstable, so no certificate exists: narrow it, or retrain."
    elif not suggests_wrong_sign(result.mode):
        advice = "If this is not the operating point that you mean, give equilibrium. If it is, damp that mode."
    else:
        timing = "the plant is discrete" if result.loop.discretisation is None else "the method's step is short enough"
        advice = (
            f"Check the feedback sign (the input is u = controller(y), with no minus), that {timing}, and "
            "the order and units of the states. If they are right, no certificate exists at this equilibrium: retrain."
        )
    return [*rows, ("What to try?", advice)]


def _mode(eigenvalue: complex) -> str:
    shown = f"{eigenvalue.real:.5g}"
    if eigenvalue.imag != 0:
        shown += f" ± {abs(eigenvalue.imag):.5g}i"
    doubling = np.log(2) / np.log(abs(eigenvalue))
    text = f"The eigenvalue {shown}. The mode doubles every {doubling:.3g} steps"
    angle = abs(np.angle(eigenvalue))
    if angle > _LEAST_ANGLE:
        text += f", and oscillates with a period of {2 * np.pi / angle:.3g} steps"
    return text + "."


def _blamed_nodes(result: Result) -> str:
    nodes = result.nodes[:_MOST_NODES]
    names = [node_name(result.loop, node) for node in nodes]
    if result.mode is not None:
        shares = mode_shares(result.loop.lure(), result.mode.vector)
        names = [f"{name} ({shares[node]:.0%})" for name, node in zip(names, nodes, strict=True)]
    return f"{'Node' if len(names) == 1 else 'Nodes'} {', '.join(names)}."
