"""What a report says of the loop itself, and of a verdict that has no certificate."""

import numpy as np

from loopcert.certificates.statements.words import counted, node_name, point
from loopcert.systems import GRNN, AnyLoop, BranchedNetwork, Loop
from loopcert.verify import Result
from loopcert.verify.findings import Mode
from loopcert.verify.instability import mode_shares
from loopcert.verify.reasons import suggests_wrong_sign

Rows = list[tuple[str, str]]
Table = list[tuple[str, ...]]
"""Rows of any one length, of which the first is the head."""

_MOST_NODES = 10
"""Of a list of nodes: what fits on a line."""
_LEAST_ANGLE = 1e-9
"""An eigenvalue nearer than this to the positive real axis is real but for rounding, and does not oscillate."""


def describe(loop: AnyLoop) -> str:
    """The loop in a line."""
    if isinstance(loop, Loop) and loop.is_uncertain:
        return f"{describe(loop.nominal)}, with uncertainty"
    lure = loop.resting_form  # In it, each function of a flow counts once.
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


def diagnosis(result: Result) -> Rows:
    """Where a refused loop goes wrong, and what to try."""
    rows = []
    if result.mode is not None:
        rows.append(("Which mode?", _mode(result.mode)))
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
        if result.loop.flow is not None:
            timing = "the feedback is continuous" if result.loop.is_continuous else "dt is the sampling period"
        advice = (
            f"Check the feedback sign (the input is u = controller(y), with no minus), that {timing}, and "
            "the order and units of the states. If they are right, no certificate exists at this equilibrium: retrain."
        )
    return [*rows, ("What to try?", advice)]


def _mode(mode: Mode) -> str:
    name, value, unit, exponent = "eigenvalue", mode.eigenvalue, "steps", np.log(mode.eigenvalue)
    if mode.pole is not None:
        name, value, unit, exponent = "pole", mode.pole, "units of time", mode.pole
    shown = f"{value.real:.5g}"
    if value.imag != 0:
        shown += f" ± {abs(value.imag):.5g}i"
    text = f"The {name} {shown}. The mode doubles every {np.log(2) / exponent.real:.3g} {unit}"
    if abs(exponent.imag) > _LEAST_ANGLE:
        text += f", and oscillates with a period of {2 * np.pi / abs(exponent.imag):.3g} {unit}"
    return text + "."


def _blamed_nodes(result: Result) -> str:
    nodes = result.nodes[:_MOST_NODES]
    names = [node_name(result.loop, node) for node in nodes]
    if result.mode is not None:
        shares = mode_shares(result.loop.lure(), result.mode.vector)
        names = [f"{name} ({shares[node]:.0%})" for name, node in zip(names, nodes, strict=True)]
    return f"{'Node' if len(names) == 1 else 'Nodes'} {', '.join(names)}."
