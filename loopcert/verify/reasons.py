"""The one sentence that goes with each verdict."""

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.checker import center_error
from loopcert.certificates.region import Region
from loopcert.certificates.statements import widths
from loopcert.certificates.statements.rounding import DEFAULT_RESOLUTION
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.verify.engines.homogeneous import cone
from loopcert.verify.equilibria import diagnosis
from loopcert.verify.equilibria.diagnosis import point
from loopcert.verify.findings import Mode, Undecided
from loopcert.verify.instability import leading_nodes, leaves_in_simulation, mode_shares, rests_on_kink
from loopcert.verify.options import Options
from loopcert.verify.result import Result
from loopcert.verify.theorem.centred_loop import CentredLoop

_NO_SPREAD = 1e-9
"""Equilibria this near each other, as a share of their size, differ by rounding alone."""
_SHOWN_ERROR = 5e-4
"""By this share, at most, `point` rounds."""
_NO_MARGIN = 1e-9
"""A spectral radius this near 1 is that of a free mode."""
_THIN_MARGIN = 1e-5
"""With less margin than this, P is so ill-conditioned that rounding is what most likely blocks a proof."""
_BARELY_UNSTABLE = 1e-3
"""A mode that grows by less than this a step takes some 700 steps to double."""
_SHOWN_FRACTION = 0.01
"""Two points are shown to this share of their distance."""


def node_list(loop: AnyLoop, nodes: tuple[int, ...]) -> str:
    """Nodes by name or number, as in "nodes 3, 4"."""
    names = loop.plant.node_names if isinstance(loop, Loop) else None
    listed = ", ".join(str(node) if names is None else names[node] for node in nodes)
    return f"nodes {listed}" if len(nodes) > 1 else f"node {listed}"


def certified(certificate: Certificate, region: Region, stopped: str | None) -> str:
    """What was proved."""
    if certificate.loop.is_uncertain:
        return _certified_for_all(certificate, region, stopped)
    target = point(certificate.center, center_resolution(region))
    if certificate.center.any():
        target = f"the equilibrium {target}, {np.linalg.norm(certificate.center):.3g} from the origin,"
    if region.is_global:
        return f"The loop converges to {target} from every initial state: the certificate is global."
    sentence = f"The loop converges to {target} from {_ellipsoid(region)}"
    if certificate.memory.any():
        sentence += ", if the controller's memory starts at its equilibrium value; a start at zero is not covered"
    if stopped:
        sentence += f" (the search was stopped by {stopped})"
    return f"{sentence}."


def _certified_for_all(certificate: Certificate, region: Region, stopped: str | None) -> str:
    spread = float(np.linalg.norm(center_error(certificate)))
    target = point(certificate.center, center_resolution(region))
    offset = float(np.linalg.norm(certificate.center))
    if spread > _NO_SPREAD * (offset + min(certificate.inner_radius, 1.0)):
        target = f"its own equilibrium, which is within {rounded_up(spread + _SHOWN_ERROR * offset)} of {target},"
    elif offset:
        target = f"its equilibrium, near {target},"
    verb = "converges to"
    if certificate.residual:
        verb = f"ends within {rounded_up(certificate.residual)} of"
    start = "every initial state" if region.is_global else _ellipsoid(region)
    if certificate.follows_equilibrium:
        start += " about that equilibrium"
    sentence = f"Whatever is uncertain, the loop {verb} {target} from {start}"
    if certificate.needs_memory:
        source = "the certificate" if certificate.pieces is None else "that plant's piece of the certificate"
        sentence += f", if its memory and any delay line start as {source} states; a start at zero is not covered"
    return f"{sentence} (the search was stopped by {stopped})." if stopped else f"{sentence}."


def _ellipsoid(region: Region) -> str:
    """By its extremes, since a mean says little of a long, thin one."""
    shortest, longest = (f"{radius:.3g}" for radius in region.radii[[0, -1]])
    if shortest == longest:
        return f"an ellipsoid of radius about {shortest}"
    return f"an ellipsoid with half-axes of about {shortest} to {longest}"


def rounded_up(bound: float) -> str:
    """An upper bound in three digits that is still one."""
    return f"{bound * 1.005:.3g}"


def about_map(loop: AnyLoop) -> str:
    """A sentence to append if a map stands for the plant's flow."""
    return "" if loop.discretisation is None else f" This is about {loop.discretisation}, not the continuous flow."


def others(result: Result) -> str:
    """A sentence to append about the other equilibria, if any were found."""
    points = result.other_equilibria
    if not points or result.equilibrium is None:
        return ""
    shown = [point(x, resolution_between(x, result.equilibrium)) for x in points[:3]]
    if len(points) > 3:
        shown.append("more")
    return f" The loop also rests at {' and '.join(shown)}; give equilibrium to ask about another point."


def resolution_between(one: Array, other: Array) -> float:
    """A resolution at which two points are plainly told apart."""
    return min(_SHOWN_FRACTION * float(abs(one - other).max()), DEFAULT_RESOLUTION)


def center_resolution(region: Region) -> Array | float:
    """A resolution at which the rounding of the centre is negligible beside the region."""
    return DEFAULT_RESOLUTION if region.is_global else np.minimum(widths.resolution(region), DEFAULT_RESOLUTION)


def suggests_wrong_sign(mode: Mode) -> bool:
    """Off the origin, a mode that barely grows is mostly the plant's own, where the controller has saturated."""
    return abs(mode.eigenvalue) > 1 + _BARELY_UNSTABLE or not mode.equilibrium.any()


def unstable(centred: CentredLoop, mode: Mode, radius: float) -> Result:
    """The result for an unstable mode."""
    finding, size, nodes = growth(centred, mode), abs(mode.eigenvalue), _nodes_of(centred, mode)
    remedy = "check the feedback sign, or retrain the controller"
    if not suggests_wrong_sign(mode):
        remedy = "give equilibrium if this is not the operating point that you mean, or else add damping to that mode"
    if (cause := diagnosis.free_mode(centred.loop, mode.eigenvalue, mode.equilibrium)) is not None:
        remedy = f"{cause}, so check the plant and what the controller reads"
    reason = f"{finding[0].upper()}{finding[1:]}; {remedy}."
    return Result("unstable", reason, centred.loop, spectral_radius=max(radius, size), mode=mode, nodes=nodes)


def growth(centred: CentredLoop, mode: Mode) -> str:
    """A clause on what grows, and how fast."""
    size, place = abs(mode.eigenvalue), point(centred.center)
    factor = radius_text(size)
    if rests_on_kink(centred):
        finding = f"the loop rests on a kink at {place}, and along one ray from there it grows by {factor} a step"
    elif centred.lure.has_class:
        finding = f"with a linear function of the class, the loop has an eigenvalue of modulus {factor} > 1 at {place}"
    else:
        finding = f"linearised at {place}, the loop has an eigenvalue of modulus {factor} > 1"
    nodes = _nodes_of(centred, mode)
    return f"{finding}, mostly on {node_list(centred.loop, nodes[:5])}" if nodes else finding


def _nodes_of(centred: CentredLoop, mode: Mode) -> tuple[int, ...]:
    return leading_nodes(mode_shares(centred.lure, mode.vector)) if centred.lure.nodes > 1 else ()


def undecided(
    centred: CentredLoop,
    options: Options,
    radius: float | None,
    stopped: str | None,
    refusal: str | None,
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
    if is_linearised and radius >= 1 - _NO_MARGIN:
        return diagnosis.marginal(centred.loop, centred.equilibrium.s)
    if options.cover is not None and refusal is not None and "cover" in refusal:
        return f"No region found about {place} holds the box to cover; try a smaller box."
    cause = f"No certificate was found about {place}"
    if refusal is not None:
        cause = f"The checker refused the answer about {place}, as {refusal}"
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


def radius_text(radius: float) -> str:
    """A spectral radius, with enough digits to tell it from 1."""
    digits = max(4, 2 - int(np.log10(np.clip(abs(radius - 1), 1e-15, 1.0))))
    return f"{radius:.{digits}g}"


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
