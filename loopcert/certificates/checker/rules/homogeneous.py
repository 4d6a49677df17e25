"""The rules of a homogeneous proof, a cone, for an equilibrium at which an activation is not differentiable.

While every h is in its box, a step is one that a positively homogeneous loop may take. So cells on the surface of one
cube stand for all states. Sets flow in the coordinates w of a frame in which V is nearly |w|².
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from loopcert.certificates.certificate import Cone
from loopcert.certificates.checker.arithmetic.balls import Ball, down, identity, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.arithmetic.nonlinearity.base import Enclosure
from loopcert.certificates.checker.arithmetic.nonlinearity.piecewise import Piecewise
from loopcert.certificates.checker.arithmetic.nonlinearity.uncertain import Gain
from loopcert.certificates.checker.proof import Proof, require
from loopcert.certificates.checker.reach.stages import Stage, Staged
from loopcert.certificates.checker.reach.zonotopes import SLACK, Inputs, Step, Zonotopes
from loopcert.certificates.checker.rules.region import require_disturbance, require_ultimate_bound
from loopcert.systems.circuit import Circuit
from loopcert.systems.matrices import Array

MOST_STATES, MOST_NEURONS = 6, 1000
"""The number of cells grows with the power of the states, memory included."""
MOST_WORK = 2e8
"""In steps of one neuron or generator on one cell. This much takes about half a minute."""
_STAGE_WORK = 2000
"""What a stage costs on a batch, however few its cells."""
_LEAST_CELLS, _BATCH = 64, 1024
"""Fewer cells than the first flow no faster, so they are halved further at once."""
_PROBES = 16
"""So many failed cells have their centres flowed, since no halving helps where a single state fails."""
_LEAST_WIDTH = 2.0**-40
"""The ends of cells this wide are still exact."""
_GENERATORS = 48
"""A sector adds errors at every step, which spread fast once they are boxed. With 12, a pendulum's region is tiny."""
_SLACK = 1e-4
"""The share by which the frame exceeds the ellipsoid, so that this can be proved under rounding."""
_STRETCH = 1 + 2 * _SLACK
"""|w| ≤ √V ≤ this times |w|."""


def disturbance(proof: Proof) -> None:
    """A disturbance of up to tolerance / overshoot times the inner radius keeps every h in its box."""
    require_disturbance(proof.cert, _cone_of(proof).tolerance / proof.cert.overshoot)


def ultimate_bound(proof: Proof) -> None:
    """Under it, limsup |x - x*| ≤ outer radius · overshoot / (tolerance · inner radius) · sup |w|."""
    require_ultimate_bound(proof.cert, _cone_of(proof).tolerance / proof.cert.overshoot)


def _cone_of(proof: Proof) -> Cone:
    assert proof.cert.cone is not None
    return proof.cert.cone


def homogeneity(proof: Proof) -> None:
    """A cone is of a small, exactly known loop that rests at the origin, and V depends on s alone."""
    cert = proof.cert
    require(proof.at_origin, "a cone needs a loop that rests exactly at the origin")
    is_small = proof.n <= MOST_STATES and proof.q <= MOST_NEURONS and not proof.sparse
    require(is_small, f"a cone needs a dense P, and at most {MOST_STATES} states and {MOST_NEURONS} neurons")
    is_plain = cert.multipliers.taps is None and cert.state_box is None and cert.product is None
    require(is_plain, "a cone takes no taps, no state box and no product")
    is_uncertain = cert.loop.is_uncertain or any(f.is_unknown for f in proof.model.groups)
    require(not is_uncertain, "a cone takes no uncertain loop")


def cone(proof: Proof) -> None:
    """From every w, |w| falls by ρᵏ within the steps. Until then it keeps to the overshoot, and each h to its box."""
    cert = proof.cert
    frame = frame_of(cert.P)
    L, unit, owners = Ball.exact(frame), identity(proof.size, False), np.zeros(proof.size, dtype=int)
    form = L.T @ (proof.P @ L)
    gaps = form - unit, unit * Ball.exact(down(_STRETCH * _STRETCH)) - form
    require([positive_floor(gap, owners) is not None for gap in gaps], "P is too ill-conditioned for a cone")
    loop = homogeneous(cert.theorem_loop.circuit, frame, cert.bounds, cert.sector)
    is_proved = Surface(loop, cert.bounds, cert.rate, _cone_of(proof)).passes(lambda work: work <= MOST_WORK)
    require(is_proved, "some direction is not proved to keep to the cone's rate, overshoot and boxes")


def frame_of(P: Array) -> Array:
    """L, such that V is a little above |w|² at s = L w."""
    return (1 + _SLACK) * np.linalg.inv(np.linalg.cholesky(P)).T


def homogeneous(circuit: Circuit, frame: Array, bounds: Array, sector: Array) -> Staged:
    """The loop with each function replaced by a positively homogeneous stand-in that holds it on its box."""
    loop = Staged.of(circuit, np.zeros(len(frame)), frame)
    stages = [replace(stage, function=_stand_in(stage, bounds, sector)) for stage in loop.stages]
    return replace(loop, stages=tuple(stages))


def _stand_in(stage: Stage, bounds: Array, sector: Array) -> Enclosure:
    """The same two lines if the only kink in the boxes is at zero, and else any gain in the sector."""
    f, (low, high) = stage.function, bounds[:, stage.neurons]
    if isinstance(f, Piecewise):
        first, last = 0.0 if f.first == 0 else -np.inf, 0.0 if f.last == 0 else np.inf
        if (first == 0 or (f.first <= low).all()) and (last == 0 or (high <= f.last).all()):
            return Piecewise(f.leak, first, last)
    return Gain(*sector[:, stage.neurons])


@dataclass(eq=False)
class Surface:
    """The surface of the cube |w_i| ≤ 1, in cells that are halved until each keeps to the claims.

    The other fields say what the cells that passed have needed: `fill` is a share of the boxes. Only searches use them.
    """

    loop: Staged
    bounds: Array
    rate: float
    cone: Cone
    work: float = 0.0
    steps: int = 0
    overshoot: float = 1.0
    fill: float = 0.0

    def passes(self, affords: Callable[[float], bool]) -> bool:
        """Whether all cells do, with work that the caller `affords`."""
        axes = np.eye(len(self.loop.following.weights))
        centers, halves = np.vstack([axes, -axes]), np.vstack([1 - axes, 1 - axes])
        while True:
            while len(centers) < _LEAST_CELLS and (halves.max(axis=1) > _LEAST_WIDTH).all():
                centers, halves = _halved(centers, halves, halves.argmax(axis=1))
            failed, cuts = np.ones(len(centers), dtype=bool), np.zeros(len(centers), dtype=int)
            for start in range(0, len(centers), _BATCH):
                batch = slice(start, start + _BATCH)
                failed[batch], cuts[batch] = self._flow(centers[batch], halves[batch], affords)
                if not affords(self.work):
                    return False
            if not failed.any():
                return True
            centers, halves, cuts = centers[failed], halves[failed], cuts[failed]
            probes = centers[:: 1 + len(centers) // _PROBES]
            is_too_narrow = halves[np.arange(len(cuts)), cuts] < _LEAST_WIDTH
            if is_too_narrow.any() or self._flow(probes, np.zeros(probes.shape), affords)[0].any():
                return False
            centers, halves = _halved(centers, halves, cuts)

    def _flow(self, centers: Array, halves: Array, affords: Callable[[float], bool]) -> tuple[Array, Array]:
        """Whether each cell fails, and the edge across which it is then best halved."""
        count, n = centers.shape
        sets = Zonotopes(centers, halves[:, :, None] * np.eye(n))
        least = down(np.sqrt((np.maximum(abs(centers) - halves, 0.0) ** 2).sum(axis=1)) * (1 - SLACK))
        pushes = up(self.cone.tolerance * _longest(sets))[:, None, None] * np.eye(n)
        allowed, most_growth = least.copy(), down(self.cone.overshoot / _STRETCH)
        failed, going, effects = np.ones(count, dtype=bool), np.arange(count), halves.copy()
        growth, fill = np.zeros((2, count))
        for time in range(1, self.cone.steps + 1):
            self.work += len(going) * (self.bounds.shape[1] + _GENERATORS) + _STAGE_WORK * (1 + len(self.loop.stages))
            step = _BoxedStep(self.loop, sets, self.bounds)
            image = step.image(_GENERATORS, n)
            sets = Zonotopes(image.center, np.concatenate([image.generators, pushes[going]], axis=1))
            allowed[going] = np.maximum(down(allowed[going] * self.rate), 0.0)
            ratio = up(_longest(sets) / allowed[going])
            growth[going] = np.maximum(growth[going], ratio)
            fill[going] = np.maximum(fill[going], up(step.fill / least[going]))
            effects[going] += np.nan_to_num(np.linalg.norm(sets.generators[:, :n], axis=2)) * (halves[going] > 0)

            is_within = (growth[going] <= most_growth) & (fill[going] <= 1)
            if len(passed := going[is_within & (ratio <= 1)]):
                failed[passed] = False
                self.steps, self.fill = max(self.steps, time), max(self.fill, fill[passed].max())
                self.overshoot = max(self.overshoot, _STRETCH * growth[passed].max())
            goes_on = is_within & (ratio > 1)
            going, sets = going[goes_on], sets[goes_on]
            if not len(going) or not affords(self.work):
                break
        return failed, effects.argmax(axis=1)


class _BoxedStep(Step):
    """A step that notes, for each set, a bound `fill` on the share of its box that any h takes."""

    def __init__(self, loop: Staged, sets: Zonotopes, bounds: Array) -> None:
        super().__init__(loop, sets)
        self.bounds, self.fill = bounds, np.zeros(len(sets))

    def forward(self) -> Iterator[Inputs]:
        for h in super().forward():
            low, high = self.bounds[:, h.stage.neurons, None]
            shares = np.maximum((h.signal[:, 0] - h.radius) / low, (h.signal[:, 0] + h.radius) / high)
            self.fill = np.maximum(self.fill, up(shares.max(axis=0)))
            yield h


def _longest(sets: Zonotopes) -> Array:
    """A bound on |w| over each set: |c + G ε|² ≤ |c|² + 2 Σ_k |c·G_k| + |radius|². That sum is at most the others."""
    along = abs(np.einsum("skn,sn->sk", sets.generators, sets.center)).sum(axis=1)
    square = (sets.center**2).sum(axis=1) + 2 * along + (sets.radius() ** 2).sum(axis=1)
    return up(np.sqrt(up(square * (1 + SLACK))))


def _halved(centers: Array, halves: Array, cuts: Array) -> tuple[Array, Array]:
    """Both halves of each cell. These dyadic numbers are exact."""
    shift = halves / 2 * (np.arange(halves.shape[1]) == cuts[:, None])
    return np.vstack([centers - shift, centers + shift]), np.vstack([halves - shift, halves - shift])
