"""The one sentence that goes with each verdict."""

import numpy as np

from loopcert.certificates import Certificate
from loopcert.systems import AnyLoop, Loop
from loopcert.verify.instability import leading_nodes, mode_shares
from loopcert.verify.options import Options
from loopcert.verify.region import Region
from loopcert.verify.result import Mode, Result, Undecided
from loopcert.verify.setting import Setting


def node_list(loop: AnyLoop, nodes: tuple[int, ...]) -> str:
    """Nodes by name or number, as in "nodes 3, 4"."""
    names = loop.plant.node_names if isinstance(loop, Loop) else None
    return f"node{'s' * (len(nodes) > 1)} " + ", ".join(str(node) if names is None else names[node] for node in nodes)


def certified(certificate: Certificate, region: Region, stopped: str | None) -> str:
    """What was proved."""
    offset = float(np.linalg.norm(certificate.center))
    target = f"an equilibrium {offset:.3g} from the origin" if offset else "the origin"
    if region.is_global:
        return f"The loop converges to {target} from every initial state: the certificate is global."
    memory = ", if the controller's memory starts at its equilibrium value" if certificate.memory.any() else ""
    early = f" (the search was stopped by {stopped})" if stopped else ""
    size = f"an ellipsoid of mean radius {region.mean_radius:.4g}"
    return f"The loop converges to {target} from {size}{memory}{early}."


def unstable(setting: Setting, mode: Mode, radius: float) -> Result:
    """The result for an unstable mode."""
    lure, size = setting.lure, abs(mode.eigenvalue)
    nodes = leading_nodes(mode_shares(lure, mode.vector)) if lure.nodes > 1 else ()
    if any(f.name == "slope_restricted" for f in lure.groups):
        subject = "With a linear function of the class, the loop"
    else:
        subject = "Linearised at its equilibrium, the loop"
    where = f", mostly on {node_list(setting.loop, nodes[:5])}" if nodes else ""
    digits = max(4, 2 - int(np.log10(min(size - 1, 1.0))))
    reason = (
        f"{subject} has an eigenvalue of modulus {size:.{digits}g} > 1{where}; "
        "check the feedback sign, or retrain the controller."
    )
    return Result("unstable", reason, setting.loop, spectral_radius=max(radius, size), mode=mode, nodes=nodes)


def undecided(
    setting: Setting,
    options: Options,
    radius: float | None,
    stopped: str | None,
    refusal: str | None,
    failure: Undecided | None,
) -> str:
    """Why there is no certificate, with the likeliest remedy."""
    if stopped or radius is None:
        return f"The search was stopped by {stopped} before any certificate; allow it more time."
    if options.rate is not None and options.rate < min(radius, 1.0):
        return f"The linearised loop decays by only {radius:.6g} a step, not {options.rate:g}; ask for a slower rate."
    if failure is not None:
        return str(failure)
    if radius >= 1 - 1e-9:
        return (
            f"The linearised loop has spectral radius {radius:.6g}, so it has no margin to certify; "
            "remove any free mode from the plant, or retrain the controller."
        )
    if options.cover is not None and refusal is not None and "cover" in refusal:
        return "The loop is stable near its equilibrium, but no region found holds the box to cover; try a smaller box."
    if options.has_boxes and not setting.is_scale_free:
        name = "state_box" if options.bound is None else "bound"
        step = f"try a smaller {name}, or leave it out to search"
    elif options.rate is not None:
        step = "ask for a slower rate"
    elif options.multiplier == "auto" and options.engine == "auto":
        step = "try a Zames-Falb multiplier of higher order, or lower the controller's gain"
    else:
        step = 'try multiplier="auto" with engine="auto"'
    if options.solver == "scs":
        step = f"use the more accurate Clarabel, or {step}"
    cause = "No certificate was found" if refusal is None else f"The checker refused the answer, as {refusal}"
    return f"{cause}, although the linearised loop is stable (spectral radius {radius:.4g}); {step}."
