"""How tight a region is: a search by simulation for the nearest state that does not converge. Evidence, not proof."""

from dataclasses import dataclass, replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads
from loopcert.verify.instability import spectral_radius
from loopcert.verify.region import Region
from loopcert.verify.result import Result

FARTHEST = 1000.0
"""The search goes out to this many times the region."""


@dataclass(frozen=True, eq=False)
class Tightness:
    """`state` did not converge in simulation, and the region reaches `ratio` of the way to it.

    So no region of this shape can be more than 1 / `ratio` times as wide. Both are `None` if every state converged.
    """

    ratio: float | None
    state: Array | None

    def __str__(self) -> str:
        if self.ratio is None:
            return "Evidence from simulation, not proof: every state tried converged."
        return (
            f"Evidence from simulation, not proof: the region reaches {self.ratio:.0%} of the way "
            "to the nearest state found that does not converge."
        )


def tightness(certified: Result | Certificate, *, seed: int = 0) -> Tightness:
    """Search along random rays from the centre, then along rays near the best, for a state that does not converge."""
    certificate = certified.certificate if isinstance(certified, Result) else certified
    if certificate is None:
        raise InputError("There is no region to compare with, since the loop is not certified.")
    if certificate.pieces is not None:  # Of many plants, the one to simulate is that whose equilibrium is stated.
        certificate = replace(certificate.parts()[0], matrix=certificate.matrix)
    region, lure, rng = Region.of(certificate), certificate.loop.lure(), np.random.default_rng(seed)
    if region.is_global:
        return Tightness(None, None)
    x = lure.plant_states
    count, rounds = (96, 14) if lure.states <= 200 else (32, 6) if lure.states <= 5000 else (12, 3)
    best, distance = np.zeros(x), FARTHEST
    with np.errstate(all="ignore"), blas_threads():
        settles = Settling(certificate)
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
                failed = ~settles(region.from_unit_ball(middle * rays))
                if failed.any():
                    rays, high = rays[failed], middle
                    best, distance = rays[0], middle
                else:
                    low = middle
    if not best.any():
        return Tightness(None, None)
    return Tightness(1 / distance, region.from_unit_ball(distance * best[None])[0])


class Settling:
    """Whether simulations return to the equilibrium, within many times the linear loop's settling time."""

    def __init__(self, certificate: Certificate) -> None:
        self.lure, self.memory, self.region = certificate.loop.lure(), certificate.memory, Region.of(certificate)
        self.rest = certificate.equilibrium[: self.lure.states]
        radius = spectral_radius(self.lure, self.lure.slopes(self.lure.evaluate(self.rest)[0]))
        self.blocks = int(np.clip(1.0 / max(1 - radius, 1e-6), 6 if self.lure.states > 5000 else 15, 150))

    def __call__(self, starts: Array) -> Array:
        s, x = np.hstack([starts, np.tile(self.memory, (len(starts), 1))]), self.lure.plant_states
        settled, live, before = np.zeros(len(s), dtype=bool), np.arange(len(s)), np.zeros(len(s))
        for block in range(self.blocks):
            peak = np.zeros(len(s))
            for _ in range(4):
                for _ in range(5):
                    s = self.lure.step(s)
                peak = np.maximum(peak, self.region.level(s[:, :x]))
            if block == self.blocks // 2:
                before[live] = peak
            # What is still shrinking at the end gets the benefit of the doubt.
            settled[live] = (peak < 0.01) | ((block == self.blocks - 1) & (peak < 0.98 * before[live]))
            going = ~settled[live] & (peak < 1e24)
            s, live = s[going], live[going]
            if not len(live):
                break
        return settled
