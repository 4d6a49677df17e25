"""What limits a claim. Each caveat is worded here once, and is empty where it does not apply."""

from dataclasses import astuple

import numpy as np

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.systems import AnyLoop, Loop, NonlinearPlant, Plant


def memory_name(loop: AnyLoop) -> str:
    """What the loop keeps beside the plant's state, to follow “the”."""
    if not isinstance(loop, Loop) or not loop.uncertainty.delay[1]:
        return "controller's memory"
    return "controller's memory, like the delay line," if loop.controller.memory else "delay line"


def zero_in_basin(certificate: Certificate) -> str:
    """What a basin's cells take to start at zero, to follow “the”."""
    assert certificate.basin is not None
    if certificate.basin.box.shape[1] == len(certificate.basin.frame):
        return ""
    return "delay line" if certificate.basin_spans_memory else memory_name(certificate.loop)


def memory_start(certificate: Certificate, source: str | None = None) -> str:
    """That the region holds only if the memory starts where the certificate, or some other `source`, says."""
    if not certificate.needs_memory:
        return ""
    if source is None:
        source = "the true plant's own piece" if certificate.kind is Kind.PIECEWISE else "the certificate"
    proofs = [certificate] if certificate.pieces is None else [piece.proof for piece in certificate.pieces]
    follows = [proof.follows_equilibrium for proof in proofs]
    start, at_rest = f"as {source} states", "at its value in the true plant's own equilibrium"
    if any(follows):
        start = at_rest if all(follows) else f"{start}, or {at_rest} if the piece follows the equilibrium"
    name = memory_name(certificate.loop)
    return f"From the ellipsoid, the {name} must start {start}; a start at zero is not covered."


def moving_center(certificate: Certificate) -> str:
    """That the region is about each uncertain plant's own equilibrium."""
    if not certificate.follows_equilibrium:
        return ""
    return "The ellipsoid is centred on each plant's own equilibrium: no one set of starts is claimed for all of them."


def flow_or_map(loop: AnyLoop) -> str:
    """That the answer is about the plant's differential equation, or about a map that stands for it."""
    if loop.flow is None:
        return "" if loop.discretisation is None else f"This is about {loop.discretisation}, not the continuous flow."
    if loop.is_continuous:
        return "This is about the differential equation itself, under continuous feedback."
    held = f"This is about the differential equation itself, with u held over each period of {loop.flow.period:g}."
    return f"{held} {held_disturbances(loop)}".rstrip()


def only_sampled(proved: AnyLoop, given: AnyLoop | None) -> str:
    """That a proof is about a linear plant's rounded matrices, while the `given` loop with those has a flow."""
    if given is None or given.flow is None or given.is_approximated:
        return ""
    own, theirs = (
        loop.plant.hold if isinstance(loop, Loop) and isinstance(loop.plant, Plant) else None
        for loop in (proved, given)
    )
    if (
        own is not None
        and theirs is not None
        and all(map(np.array_equal, astuple(own.continuous), astuple(theirs.continuous)))
    ):
        return ""
    return "It is about your plant's sampled A and B as they were rounded, and not about its continuous flow."


def at_the_samples(loop: AnyLoop) -> str:
    """That the figures on a flow's distance from its equilibrium hold only there."""
    return "" if loop.sampled is None else "Rates, disturbances and distances are those at the samples."


def held_disturbances(loop: AnyLoop) -> str:
    """That what varies in time does so only from one period of a flow to the next."""
    if not isinstance(loop, Loop) or loop.flow is None:
        return ""
    varies = loop.uncertainty.gain_varies or (isinstance(loop.plant, NonlinearPlant) and loop.plant.equations.varying)
    return "A disturbance may change at each sample, but not within a period." if varies else ""


def shared_by_nodes(loop: AnyLoop) -> str:
    """That reach sets give an uncertain parameter one value on the whole graph."""
    plant = loop.plant if isinstance(loop, Loop) else None
    if not isinstance(plant, NonlinearPlant) or plant.equations.graph is None or not plant.ranges:
        return ""
    return "In any one step, each uncertain parameter or disturbance has the same value at every node and link."


def undisturbed(loop: AnyLoop) -> str:
    """What a basin's figures leave out, to follow “with”. They do cover the noise that the loop states."""
    return "no further disturbance" if loop.is_noisy else "no disturbance"
