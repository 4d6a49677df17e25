"""The report's statements. A figure that is a guarantee is rounded to its safe side."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from loopcert.certificates import Certificate
from loopcert.reports.style import node_name
from loopcert.systems import GRNN, AnyLoop, Loop
from loopcert.verify import Region, Result
from loopcert.verify.instability import mode_shares

Rows = list[tuple[str, str]]


def at_least(value: float, digits: int = 3) -> str:
    """A number that is no more than `value`."""
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(value)):.{digits}g}"


def at_most(value: float, digits: int = 3) -> str:
    """A number that is no less than `value`."""
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(value)):.{digits}g}"


def describe(loop: AnyLoop) -> str:
    """The loop in a line."""
    lure = loop.lure()
    kind = "Lur'e loop"
    if isinstance(loop, Loop):
        kind = (
            "GRNN"
            if isinstance(loop.controller, GRNN)
            else "Recurrent network"
            if loop.controller.memory
            else "Feed-forward network"
        )
    counts = [(lure.nodes, "nodes")] * (lure.nodes > 1) + [
        (lure.plant_states, "plant states"),
        (lure.neurons, "neurons"),
    ]
    sizes = ", ".join(f"{count:,} {name[: -1 if count == 1 else None]}" for count, name in counts)
    return f"{kind}: {sizes} ({', '.join(dict.fromkeys(f.name.replace('_', ' ') for f in lure.groups))})"


def answers(certificate: Certificate) -> Rows:
    """From where, how fast, and under what disturbances."""
    region, loop, rate = Region.of(certificate), certificate.loop, certificate.rate
    where = "From every initial state: the certificate is global."
    if not region.is_global:
        where = (
            f"From an ellipsoid of mean radius {at_least(region.mean_radius)}, which holds every state within "
            f"{at_least(region.radii[0])} of the equilibrium."
        )
        if loop.nodes > 1:
            radii = region.node_radii()
            where += (
                f" Any one node alone may be displaced by {at_least(radii.min())} (least at node "
                f"{node_name(loop, int(radii.argmin()))}), or all nodes at once by {at_least(region.common_radius())}."
            )
    if certificate.product is not None:
        where += " A product of node ellipsoids is certified too, and does not shrink as the network grows."
    if certificate.cover is not None:
        where += " The region holds the box of states that was asked for."
    halving = np.ceil(np.log(0.5) / np.log(rate))
    period = f" ({at_most(halving * loop.plant.dt)} units of time)" if isinstance(loop, Loop) and loop.plant.dt else ""
    factor = at_most(rate, 2 - int(np.floor(np.log10(1 - rate))))
    speed = (
        f"The proved bound on the distance shrinks by a factor of {factor} a step, so it "
        f"halves every {halving:,.0f} steps{period}. The loop itself may be much faster."
    )
    limit = (
        "Any bounded disturbance"
        if region.is_global
        else f"A disturbance of norm up to {at_least(certificate.disturbance)}"
    )
    noise = (
        f"{limit} may be added to the state at every step. In the end the state then stays within "
        f"{at_most(certificate.ultimate_gain)} times that norm of the equilibrium."
    )
    rows = [("From where?", where), ("How fast?", speed), ("With disturbances?", noise)]
    if offset := np.linalg.norm(region.center):
        shown = ", ".join(f"{value:.4g}" for value in region.center[:6]) + ", …" * (len(region.center) > 6)
        rows.insert(0, ("To where?", f"To an equilibrium that is {offset:.3g} from the origin, at ({shown})."))
    return rows


def assumptions(certificate: Certificate) -> str:
    """What the proof takes for granted."""
    lure = certificate.loop.lure()
    parts = ["The plant is exactly the linear discrete-time model in the file, with no delay or measurement error"]
    parts.append("the weights stay fixed, and the controller computes without rounding")
    if lure.states > lure.plant_states:
        parts.append(f"its memory starts at {'the value in the certificate' if certificate.memory.any() else 'zero'}")
    if any(f.name == "slope_restricted" for f in lure.groups):
        parts.append("each activation is any fixed function of the stated slope-restricted class")
    return (
        "; ".join(parts)
        + ". Gaussian noise is unbounded, so under it the claims hold only while it stays within the limit."
    )


def proof(certificate: Certificate) -> Rows:
    """How the proof was made."""
    multipliers = certificate.multipliers
    kind = "sector" if multipliers.taps is None else f"sector and Zames-Falb of order {multipliers.order}"
    shape = "one block a node" if hasattr(certificate.P, "nnz") else "dense"
    return [
        ("Multipliers", kind),
        ("Lyapunov matrix P", f"{certificate.P.shape[0]:,} rows, {shape}"),
        ("Found by (as the file says)", f"{certificate.engine} engine, {certificate.solver}"),
    ]


def trouble(result: Result) -> Rows:
    """Where a refused loop goes wrong, and what to try."""
    loop, rows = result.loop, []
    if (mode := result.mode) is not None:
        value, angle = mode.eigenvalue, abs(np.angle(mode.eigenvalue))
        swing = f", and oscillates with a period of {2 * np.pi / angle:.3g} steps" if angle > 1e-9 else ""
        shown = f"{value.real:.5g}" + f" ± {abs(value.imag):.5g}i" * (value.imag != 0)
        rows.append(
            (
                "Which mode?",
                f"The eigenvalue {shown}. The mode doubles every {np.log(2) / np.log(abs(value)):.3g} steps{swing}.",
            )
        )
    if result.nodes:
        shares = None if mode is None else mode_shares(loop.lure(), mode.vector)
        names = (
            node_name(loop, node) + ("" if shares is None else f" ({shares[node]:.0%})") for node in result.nodes[:10]
        )
        rows.append(("Which nodes?", ", ".join(names) + "."))
    if mode is None:
        advice = (
            "Undecided does not mean unstable. Leave the bounds and the multiplier to the search, drop any demanded "
            "rate or box, and allow more time. A controller with more damping or lower gain is easier to certify."
        )
    else:
        advice = (
            "Check the feedback sign (the input is u = controller(y), with no minus), that A and B are discrete, and "
            "the order and units of the states. If they are right, no certificate exists at this equilibrium: retrain."
        )
    return [*rows, ("What to try?", advice)]
