"""The one sentence that goes with each verdict."""

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.checker import center_error
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.verify.equilibria import diagnosis
from loopcert.verify.equilibria.diagnosis import point
from loopcert.verify.instability import leading_nodes, leaves_in_simulation, mode_shares, rests_on_kink
from loopcert.verify.options import Options
from loopcert.verify.region import Region
from loopcert.verify.result import Mode, Result, Undecided
from loopcert.verify.theorem.local_loop import LocalLoop

_NO_SPREAD = 1e-9
"""Equilibria this near each other, as a share of their size, differ by rounding alone."""
_NO_MARGIN = 1e-9
"""A spectral radius this near 1 is that of a free mode."""
_THIN_MARGIN = 1e-5
"""With less margin than this, P is so ill-conditioned that rounding is what most likely blocks a proof."""


def node_list(loop: AnyLoop, nodes: tuple[int, ...]) -> str:
    """Nodes by name or number, as in "nodes 3, 4"."""
    names = loop.plant.node_names if isinstance(loop, Loop) else None
    listed = ", ".join(str(node) if names is None else names[node] for node in nodes)
    return f"nodes {listed}" if len(nodes) > 1 else f"node {listed}"


def certified(certificate: Certificate, region: Region, stopped: str | None) -> str:
    """What was proved."""
    if certificate.loop.is_uncertain:
        return _certified_for_all(certificate, region)
    target = point(certificate.center)
    if certificate.center.any():
        target = f"the equilibrium {target}, {np.linalg.norm(certificate.center):.3g} from the origin,"
    if region.is_global:
        return f"The loop converges to {target} from every initial state: the certificate is global."
    sentence = f"The loop converges to {target} from an ellipsoid of mean radius {region.mean_radius:.4g}"
    if certificate.memory.any():
        sentence += ", if the controller's memory starts at its equilibrium value; a start at zero is not covered"
    if stopped:
        sentence += f" (the search was stopped by {stopped})"
    return f"{sentence}."


def _certified_for_all(certificate: Certificate, region: Region) -> str:
    spread = float(np.linalg.norm(center_error(certificate)))
    target = point(certificate.center)
    if spread > _NO_SPREAD * (1 + np.linalg.norm(certificate.center)):
        target = f"its own equilibrium, which is within {rounded_up(spread)} of {target},"
    verb = "converges to"
    if certificate.residual:
        verb = f"ends within {rounded_up(certificate.residual)} of"
    start = "every initial state" if region.is_global else f"an ellipsoid of mean radius {region.mean_radius:.4g}"
    if certificate.follows_equilibrium:
        start += " about that equilibrium"
    sentence = f"Whatever is uncertain, the loop {verb} {target} from {start}"
    if certificate.needs_memory:
        sentence += ", if its memory and any delay line start as the certificate states; a start at zero is not covered"
    return f"{sentence}."


def rounded_up(bound: float) -> str:
    """An upper bound in three digits that is still one."""
    return f"{bound * 1.005:.3g}"


def about_map(loop: AnyLoop) -> str:
    """A sentence to append if a map stands for the plant's flow."""
    return "" if loop.discretisation is None else f" This is about {loop.discretisation}, not the continuous flow."


def others(points: tuple[Array, ...]) -> str:
    """A sentence to append about the other equilibria, if any were found."""
    if not points:
        return ""
    shown = [point(x) for x in points[:3]]
    if len(points) > 3:
        shown.append("more")
    return f" The loop also rests at {' and '.join(shown)}; give equilibrium to ask about another point."


def unstable(local: LocalLoop, mode: Mode, radius: float) -> Result:
    """The result for an unstable mode."""
    lure, size = local.lure, abs(mode.eigenvalue)
    nodes = leading_nodes(mode_shares(lure, mode.vector)) if lure.nodes > 1 else ()
    place = point(local.center)
    growth = f"{size:.{_digits(size)}g}"
    if rests_on_kink(local):
        finding = f"The loop rests on a kink at {place}, and along one ray from there it grows by {growth} a step"
    elif lure.has_class:
        finding = f"With a linear function of the class, the loop has an eigenvalue of modulus {growth} > 1 at {place}"
    else:
        finding = f"Linearised at {place}, the loop has an eigenvalue of modulus {growth} > 1"
    if nodes:
        finding += f", mostly on {node_list(local.loop, nodes[:5])}"
    remedy = "check the feedback sign, or retrain the controller"
    if (cause := diagnosis.free_mode(local.loop, mode.eigenvalue, mode.equilibrium)) is not None:
        remedy = f"{cause}, so check the plant and what the controller reads"
    reason = f"{finding}; {remedy}."
    return Result("unstable", reason, local.loop, spectral_radius=max(radius, size), mode=mode, nodes=nodes)


def undecided(
    local: LocalLoop,
    options: Options,
    radius: float | None,
    stopped: str | None,
    refusal: str | None,
    failure: Undecided | None,
) -> str:
    """Why there is no certificate, with the likeliest remedy."""
    place = point(local.center)
    if stopped or radius is None:
        return f"The search about {place} was stopped by {stopped} before any certificate; allow it more time."
    is_linearised = not rests_on_kink(local)
    if is_linearised and options.rate is not None and options.rate < min(radius, 1.0):
        return (
            f"Linearised at {place}, the loop decays by only {radius:.{_digits(radius)}g} a step, not "
            f"{options.rate:g}; ask for a slower rate."
        )
    if failure is not None:
        return str(failure)
    if is_linearised and radius >= 1 - _NO_MARGIN:
        return diagnosis.marginal(local.loop, local.equilibrium.s)
    if options.cover is not None and refusal is not None and "cover" in refusal:
        return f"No region found about {place} holds the box to cover; try a smaller box."
    cause = f"No certificate was found about {place}"
    if refusal is not None:
        cause = f"The checker refused the answer about {place}, as {refusal}"
    if not is_linearised:
        return f"{cause}. The loop rests on a kink there, so it has no linearisation; {_on_kink(local, options)}."
    shown = f"spectral radius {radius:.{_digits(radius)}g}"
    if radius > 1 - _THIN_MARGIN:
        return (
            f"{cause}. The linearised loop has {shown}, and a margin of {1 - radius:.1g} is below what rounding lets "
            "the proof resolve; damp that mode, or sample less often."
        )
    if local.lure.has_class:
        return f"{cause}, although the loop has {shown} at the middle slope of the class; {_step(local, options)}."
    return f"{cause}, although the linearised loop is stable ({shown}); {_step(local, options)}."


def _digits(radius: float) -> int:
    """Enough to tell a spectral radius from 1."""
    return max(4, 2 - int(np.log10(np.clip(abs(radius - 1), 1e-15, 1.0))))


def _on_kink(local: LocalLoop, options: Options) -> str:
    if leaves_in_simulation(local):
        return "in simulation it leaves that point from very near, so retrain the controller"
    return _step(local, options)


def _step(local: LocalLoop, options: Options) -> str:
    if options.has_boxes and not local.is_scale_free:
        name = "state_box" if options.bound is None else "bound"
        step = f"try a smaller {name}, or leave it out to search"
    elif options.rate is not None:
        step = "ask for a slower rate"
    elif options.multiplier == "auto" and options.engine == "auto":
        step = "try a Zames-Falb multiplier of higher order, or lower the controller's gain"
    else:
        step = 'try multiplier="auto" with engine="auto"'
    return f"use the more accurate Clarabel, or {step}" if options.solver == "scs" else step
