"""How tight a region is: a search by simulation for the nearest state that does not converge. Evidence, not proof."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.certificate import Kind
from loopcert.certificates.region import Region
from loopcert.certificates.statements import widths
from loopcert.errors import InputError
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads
from loopcert.verify.instability import spectral_radius
from loopcert.verify.result import Result
from loopcert.verify.settling import Target, settle

FARTHEST = 1000.0
"""The search goes out to this many times the region."""
_WELL_INSIDE = 0.01
"""At this level of the region's quadratic form a simulation has converged, whatever the memory does."""
_TIME_CONSTANTS, _LEAST_STEPS, _MOST_STEPS = 40, 1024, 4096
"""A simulation runs for this many time constants, within these numbers of steps. The search needs about a hundred."""
_LARGE_STATES, _LEAST_STEPS_OF_LARGE_LOOP = 5000, 256
_CONFIRMING_FACTORS = np.array([1.0, 1.01, 1.03, 1.1, 1.3, 2.0])
"""A flow is simulated this many times as far out as its approximation has failed."""


@dataclass(frozen=True, eq=False)
class Tightness:
    """`state` did not converge in simulation, and the region reaches `ratio` of the way to it.

    So no region of this shape can be more than 1 / `ratio` times as wide. Both are `None` if none was found.
    """

    ratio: float | None
    state: Array | None

    def __str__(self) -> str:
        if self.ratio is None:
            return "Evidence from simulation, not proof: no state tried was seen to fail to converge."
        return (
            f"Evidence from simulation, not proof: the region reaches {self.ratio:.0%} of the way "
            "to the nearest state found that does not converge."
        )


def tightness(certified: Result | Certificate, *, seed: int = 0) -> Tightness:
    """Search along random rays from the centre, then along rays near the best, for a state that does not converge."""
    certificate = certified.certificate if isinstance(certified, Result) else certified
    if certificate is None:
        raise InputError("There is no region to compare with, since the loop is not certified.")
    certificate = simulated_member(certificate)
    region, lure, rng = Region.of(certificate), certificate.loop.lure(), np.random.default_rng(seed)
    if region.is_global:
        return Tightness(None, None)
    x = lure.plant_states
    count, rounds = (96, 14) if lure.states <= 200 else (32, 6) if lure.states <= 5000 else (12, 3)
    best, distance = np.zeros(x), FARTHEST
    with np.errstate(all="ignore"), blas_threads():
        simulation = Settling(certificate)
        simulation.step = lure.step  # For a flow this is only an approximation, and so its find is confirmed below.
        for attempt in range(rounds):
            rays = rng.standard_normal((count, x))
            if lure.nodes > 30:  # In a large network the nearest escape starts at a few nodes.
                chosen = rng.random((count, lure.nodes)) < np.geomspace(3 / lure.nodes, 1, count)[:, None]
                rays *= np.repeat(chosen, x // lure.nodes, axis=1) + 1e-9
            rays = best + 0.8**attempt * rays / np.linalg.norm(rays, axis=1, keepdims=True)
            rays /= np.linalg.norm(rays, axis=1, keepdims=True)
            low, high = 1.0, distance
            for _ in range(9 if attempt == 0 else 5):  # Bisect on the least distance at which any ray fails.
                middle = high ** (0.5 if high == FARTHEST or attempt == 0 else 0.8)
                middle *= low ** (0.5 if high == FARTHEST or attempt == 0 else 0.2)
                failed = simulation.fails(region.from_unit_ball(middle * rays))
                if failed.any():
                    rays, high = rays[failed], middle
                    best, distance = rays[0], middle
                else:
                    low = middle
        if best.any() and certificate.loop.is_approximated:
            further = distance * _CONFIRMING_FACTORS
            failed = Settling(certificate).fails(region.from_unit_ball(further[:, None] * best))
            best, distance = best * failed.any(), further[failed.argmax()]
    if not best.any():
        return Tightness(None, None)
    return Tightness(1 / distance, region.from_unit_ball(distance * best[None])[0])


def simulated_member(certificate: Certificate) -> Certificate:
    """The claims of the whole, on the first piece's loop: the one whose equilibrium is the stated centre."""
    if certificate.kind is not Kind.PIECEWISE:
        return certificate
    return replace(certificate.parts()[0], matrix=certificate.matrix, basin=certificate.basin)


def simulation_step(loop: AnyLoop) -> Callable[[Array], Array]:
    """From rows of s to the next. The Lur'e form is quickest, but that of a flow is only an approximation."""
    return loop.step if loop.is_approximated and not loop.is_continuous else loop.lure().step


class Settling:
    """Simulations from plant states, with the certificate's memory, until they are well inside its region."""

    def __init__(self, certificate: Certificate) -> None:
        self.lure, self.step = certificate.loop.lure(), simulation_step(certificate.loop)
        self.memory = certificate.memory
        self.target = region_as_target(certificate, _WELL_INSIDE)
        least_steps = _LEAST_STEPS_OF_LARGE_LOOP if self.lure.states > _LARGE_STATES else _LEAST_STEPS
        self.steps = int(np.clip(_TIME_CONSTANTS * self.target.time_constant, least_steps, _MOST_STEPS))

    def fails(self, starts: Array) -> Array:
        """Whether each of these states is seen not to converge."""
        s = np.hstack([starts, np.tile(self.memory, (len(starts), 1))])
        return settle(self.step, s, self.steps, self.target).fails


def region_as_target(certificate: Certificate, level: float) -> Target:
    """A simulation arrives there once the region's quadratic form is at most `level`."""
    lure, region = certificate.loop.lure(), Region.of(certificate)
    h, _ = lure.evaluate(certificate.equilibrium[: lure.states])

    def has_arrived(s: Array) -> Array:
        return region.level(s[:, : lure.plant_states]) <= level

    return Target(region.center, widths.alone(region), has_arrived, spectral_radius(lure, lure.slopes(h)))
