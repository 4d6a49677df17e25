"""The one sentence that goes with each verdict."""

import numpy as np

from loopcert.certificates import Certificate, Check
from loopcert.certificates.checker import center_error
from loopcert.certificates.statements import answers
from loopcert.certificates.statements.caveats import flow_or_map
from loopcert.certificates.statements.rounding import radius_text
from loopcert.certificates.statements.words import node_list, point, resolution_between
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import dense
from loopcert.verify import flow_diagnosis
from loopcert.verify.engines.homogeneous import cone
from loopcert.verify.equilibria import diagnosis
from loopcert.verify.findings import Mode, Stop, Undecided
from loopcert.verify.instability import leading_nodes, leaves_in_simulation, mode_shares, nominal_slopes, rests_on_kink
from loopcert.verify.options import Options
from loopcert.verify.result import Result
from loopcert.verify.theorem.centred_loop import CentredLoop

_NO_MARGIN = 1e-9
"""A spectral radius this near 1 is that of a free mode."""
_THIN_MARGIN = 1e-5
"""With less margin than this, P is so ill-conditioned that rounding is what most likely blocks a proof."""
_BARELY_UNSTABLE = 1e-3
"""A mode that grows by less than this a step takes some 700 steps to double."""


def certified(certificate: Certificate, stopped: Stop | None) -> str:
    """What was proved."""
    return answers.verdict(certificate, center_error(certificate) if certificate.loop.is_uncertain else 0.0, stopped)


def about_map(loop: AnyLoop) -> str:
    """A sentence to append on the plant's flow: that the answer is about it, or about a map that stands for it."""
    return f" {flow_or_map(loop)}".rstrip()


def others(result: Result) -> str:
    """A sentence to append about the other equilibria, if any were found."""
    points = result.other_equilibria
    if not points or result.equilibrium is None:
        return ""
    shown = [point(x, resolution_between(x, result.equilibrium)) for x in points[:3]]
    if len(points) > 3:
        shown.append("more")
    return f" The loop also rests at {' and '.join(shown)}; give equilibrium to ask about another point."


def suggests_wrong_sign(mode: Mode) -> bool:
    """Off the origin, a mode that barely grows is mostly the plant's own, where the controller has saturated."""
    return abs(mode.eigenvalue) > 1 + _BARELY_UNSTABLE or not mode.equilibrium.any()


def unstable(centred: CentredLoop, mode: Mode, radius: float) -> Result:
    """The result for an unstable mode."""
    finding, size, nodes = growth(centred, mode), abs(mode.eigenvalue), _nodes_of(centred, mode)
    remedy = "check the feedback sign, or retrain the controller"
    if not suggests_wrong_sign(mode):
        remedy = "give equilibrium if this is not the operating point that you mean, or else add damping to that mode"
    of_plant = mode.eigenvalue if mode.pole is None else 1 + mode.pole  # As in the Euler map of `linearised_plant`.
    has_one_slope = not (centred.loop.is_approximated and rests_on_kink(centred))
    if has_one_slope and (cause := diagnosis.free_mode(centred.loop, of_plant, mode.equilibrium)) is not None:
        remedy = f"{cause}, so check the plant and what the controller reads"
    reason = f"{finding[0].upper()}{finding[1:]}; {remedy}."
    return Result("unstable", reason, centred.loop, spectral_radius=max(radius, size), mode=mode, nodes=nodes)


def growth(centred: CentredLoop, mode: Mode) -> str:
    """A clause on what grows, and how fast."""
    size, place = abs(mode.eigenvalue), point(centred.center)
    factor = radius_text(size)
    grows, eigenvalue = f"by {factor} a step", f"an eigenvalue of modulus {factor} > 1"
    if mode.pole is not None:
        grows, eigenvalue = f"as exp({mode.pole.real:.4g} t)", f"a pole with the real part {mode.pole.real:.4g} > 0"
    if rests_on_kink(centred):
        finding = f"the loop rests on a kink at {place}, and along one ray from there it grows {grows}"
    elif centred.lure.has_class:
        finding = f"with a linear function of the class, the loop has {eigenvalue} at {place}"
    else:
        finding = f"linearised at {place}, the loop has {eigenvalue}"
    nodes = _nodes_of(centred, mode)
    return f"{finding}, mostly on {node_list(centred.loop, nodes[:5])}" if nodes else finding


def _nodes_of(centred: CentredLoop, mode: Mode) -> tuple[int, ...]:
    return leading_nodes(mode_shares(centred.lure, mode.vector)) if centred.lure.nodes > 1 else ()


def undecided(
    centred: CentredLoop,
    options: Options,
    radius: float | None,
    stopped: Stop | None,
    refusal: Check | None,
    failure: Undecided | None,
) -> str:
    """Why there is no certificate, with the likeliest remedy."""
    place = point(centred.center)
    if stopped or radius is None:
        return f"The search about {place} was stopped by {stopped} before any certificate; allow it more time."
    is_linearised = not rests_on_kink(centred)
    if is_linearised and options.rate is not None and options.rate < min(radius, 1.0):
        return (
            f"Linearised at {place}, the loop decays by only {radius_text(radius)} a step, not "
            f"{options.rate:g}; ask for a slower rate."
        )
    if failure is not None:
        return str(failure)
    if centred.loop.is_continuous and (refusal is None or refusal.rule != "cover"):
        return _in_continuous_time(centred, options, place)
    if is_linearised and radius >= 1 - _NO_MARGIN:
        return diagnosis.marginal(centred.loop, centred.equilibrium.s)
    if refusal is not None and refusal.rule == "cover":
        return f"No region found about {place} holds the box to cover; try a smaller box."
    cause = f"No certificate was found about {place}"
    if refusal is not None:
        cause = f"The checker refused the answer about {place}, as {refusal.finding}"
    if (trouble := _trouble_in_flow(centred)) is not None:
        return f"{cause}. There {trouble}."
    if not is_linearised:
        return f"{cause}. The loop rests on a kink there, so it has no linearisation; {_on_kink(centred, options)}."
    shown = f"spectral radius {radius_text(radius)}"
    if radius > 1 - _THIN_MARGIN:
        return (
            f"{cause}. The linearised loop has {shown}, and a margin of {1 - radius:.1g} is below what rounding lets "
            "the proof resolve; damp that mode, or sample less often."
        )
    if centred.lure.has_class:
        return f"{cause}, although the loop has {shown} at the middle slope of the class; {_step(centred, options)}."
    return f"{cause}, although the linearised loop is stable ({shown}); {_step(centred, options)}."


def _in_continuous_time(centred: CentredLoop, options: Options, place: str) -> str:
    if line := diagnosis.line_of_equilibria(centred.theorem_loop, centred.equilibrium.s):
        return line
    start = f"No certificate was found about {place}"
    if rests_on_kink(centred):
        return (
            f"{start}. The loop rests on a kink there, and under continuous feedback only the sectors can prove that."
        )
    euler_map = dense(centred.lure.linearised(nominal_slopes(centred)))
    poles = (np.linalg.eigvals(euler_map) - 1) / (centred.euler_step or 1.0)
    remedy = _step(centred, options) if options.has_boxes else "give the slowest mode more damping"
    return f"{start}, where the slowest pole of the linearised loop has the real part {poles.real.max():.3g}; {remedy}."


def _trouble_in_flow(centred: CentredLoop) -> str | None:
    if centred.flow is None or (sampled := centred.loop.sampled) is None:
        return None
    (x,), (u,), _ = sampled.sample(centred.equilibrium.s[None])
    if rests_on_kink(centred) and (place := flow_diagnosis.on_kink(sampled.flow, x, u)):
        return f"{place} is on its kink, so that the flow has no linearisation; smooth that term, or add damping"
    return flow_diagnosis.at_point(centred.loop, sampled.flow, x, u)


def _on_kink(centred: CentredLoop, options: Options) -> str:
    if leaves_in_simulation(centred):
        return "in simulation it leaves that point from very near, so retrain the controller"
    if (lacking := cone.obstacle(centred)) is not None:
        return f"{_step(centred, options)} (a proof that follows the kinks needs {lacking})"
    if options.leaves_proof_open and options.rate is None:
        return "not every direction from it could be proved to decay, so give the loop more damping"
    return _step(centred, options)


def _step(centred: CentredLoop, options: Options) -> str:
    if options.has_boxes and not centred.is_scale_free:
        name = "state_box" if options.bound is None else "bound"
        step = f"try a smaller {name}, or leave it out to search"
    elif options.rate is not None:
        step = "ask for a slower rate"
    elif options.multiplier == "auto" and options.engine == "auto":
        step = "try a Zames-Falb multiplier of higher order, or lower the controller's gain"
    else:
        step = 'try multiplier="auto" with engine="auto"'
    return f"use the more accurate Clarabel, or {step}" if options.solver == "scs" else step
