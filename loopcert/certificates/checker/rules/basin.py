"""The rules on the basin: cells of a box from which the loop reaches the ellipsoid."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from loopcert.certificates.cells import OPEN, Cells
from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.arithmetic.balls import Ball, down, identity, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.proof import Proof, require
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.reach.following import CellClaim, tree_of
from loopcert.certificates.checker.reach.periodicity import is_periodic
from loopcert.certificates.checker.reach.sampled import Hull, Sampled, advanced, is_lost
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.certificates.checker.reach.zonotopes import Step, Zonotopes
from loopcert.certificates.checker.rules.noise import noise_level
from loopcert.certificates.checker.rules.piecewise import is_equal
from loopcert.systems import Loop
from loopcert.systems.matrices import Array

MOST_STATES, MOST_NEURONS = 100, 4000
"""The largest loop with a basin. A step of one cell costs about states × weights."""
_LEVEL_SLACK = 1e-4
"""The share by which a proved bound on V over the core exceeds the computed one, so that rounding allows it."""


class BasinProof:
    """What the basin's rules share."""

    def __init__(self, proof: Proof) -> None:
        assert proof.cert.basin is not None
        self.proof, self.cells = proof, proof.cert.basin
        self.tree: Tree
        self.outside: Tree | None = None
        self.level: float
        self.broken: set[str]

    def rank_over(self, low: Array, high: Array, enough: Array) -> Array:
        """As `Tree.rank_over`. Each point of a box is in a cell of the basin's own box, or in one outside it."""
        if self.outside is None:
            return self.tree.rank_over(low, high, enough)
        misses_box = ((high < 0) | (low > 1)).any(axis=1)
        inside = self.tree.rank_over(np.maximum(low, 0.0), np.minimum(high, 1.0), enough)
        return np.maximum(np.where(misses_box, 0.0, inside), self.outside.rank_over(low, high, enough))


def partition(basin: BasinProof) -> None:
    """The cells come from halving the box, and so do not overlap."""
    if basin.cells.outside is not None:
        basin.outside = tree_of(basin.cells.outside, is_outside=True)
    basin.tree = tree_of(basin.cells.partition)


def share(basin: BasinProof) -> None:
    """The proved cells fill the stated share of the box."""
    _require_share(basin.cells, basin.tree)


def periodicity(basin: BasinProof) -> None:
    """The loop is periodic in the states that count modulo 2π."""
    angles = basin.cells.angles.tolist()
    is_declared = len(set(angles)) == len(angles) and set(angles) <= set(basin.proof.cert.loop.angles)
    require(is_declared, "the basin takes a state modulo 2π that the plant does not list among its angles")
    require(is_periodic(basin.proof.cert.loop, angles), "the loop is not periodic in its angles")


def entry(basin: BasinProof) -> None:
    """The theorem applies from every s of the core, with a fresh filter state of zero.

    In a loop with no memory, the core also lies in the stated region: that is the ellipsoid which users are shown.
    """
    proof, cert = basin.proof, basin.proof.cert
    has_memory_at_entry = basin.cells.steps.max() > 0 or cert.basin_spans_memory
    basin.level = entry_level(proof, basin.cells.frame, with_any_memory=has_memory_at_entry)
    if proof.n == proof.x and not cert.is_global:
        require(_reach(proof.stored(cert.matrix), basin.cells.frame) <= 1, "the core exceeds the stated region")


def flow(basin: BasinProof) -> None:
    """After its steps, each proved cell lies in the core or, if the box spans all of s, in proved cells."""
    claim, outside = _Landing(basin), basin.cells.outside
    claim.follow(*([] if outside is None or basin.outside is None else [(outside, basin.outside)]))
    basin.broken = claim.broken
    require("flow" not in basin.broken, "a cell of the basin flows neither into the core nor into proved cells")


def order(basin: BasinProof) -> None:
    """A cell's rank is at least its steps plus the ranks of the cells that it lands in, after a step at least.

    With a depth, one that ends in the core may instead have been there at the step of its rank.
    """
    require("order" not in basin.broken, "a cell of the basin rests on cells that are not proved before it")


def envelope(basin: BasinProof) -> None:
    """The stated box holds every flow, and all that follows in the core. It says nothing of angles."""
    cells = basin.cells
    low, high = cells.envelope
    is_free = (low[cells.angles] == -np.inf) & (high[cells.angles] == np.inf)
    require(is_free, "the envelope bounds an angle that counts modulo 2π")
    least, most = core_envelope(basin.proof, final_level(basin.proof, basin.level, cells.depth), len(low), cells.frame)
    require((low <= least) & (most <= high), "the ellipsoid leaves the envelope along state {}")
    require("envelope" not in basin.broken, "the flow of a cell leaves the envelope")


RULES = (partition, share, periodicity, entry, flow, order, envelope)


def common_basin(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """Each proved cell lies in proved cells of every piece, whose other claims are no weaker."""
    cells = cert.basin
    assert cells is not None
    tree = tree_of(cells.partition)
    _require_share(cells, tree)
    nodes, ranks = cells.partition.proved_nodes, cells.ranks[cells.steps != OPEN]
    angles = cells.angles.tolist()
    require(set(angles) <= set(cert.loop.angles), "the basin takes a state modulo 2π that is no angle of the plant")
    require(cells.envelope[:, cells.angles] == [[-np.inf], [np.inf]], "the envelope bounds an angle")
    # Cells are closed and far wider than an ulp, so those that cover this much cover the lower faces too.
    low, high = np.nextafter(tree.low[nodes], np.inf), tree.high[nodes]
    for k, part in enumerate(parts):
        own = part.basin
        require(own is not None and np.array_equal(own.box, cells.box), f"piece {k} has no basin in the stated box")
        assert own is not None
        require(Tree.of(own).rank_over(low, high, ranks) <= ranks, f"a cell is not proved in piece {k}, or later")
        is_inside = (cells.envelope[0] <= own.envelope[0]) & (own.envelope[1] <= cells.envelope[1])
        require(is_inside, f"piece {k} leaves the envelope")
        require(np.isin(own.angles, cells.angles), f"piece {k} converges only modulo 2π")
        require(is_periodic(part.loop, angles), f"piece {k} is not periodic in the angles")
        require(k > 0 or is_equal(own.frame, cells.frame), "the core at the top is not that of the first piece")


def _require_share(cells: Cells, tree: Tree) -> None:
    proved = tree.share_of(cells.partition.proved_nodes)
    require(0 <= Fraction(cells.share) <= proved, "the cells fill less than the stated share of the box")


def entry_level(proof: Proof, frame: Array, *, with_any_memory: bool) -> float:
    """A bound on √V over the core of this frame. It is refused unless the theorem applies from every s of the core.

    Unless it is entered `with_any_memory`, only those s count whose memory is zero.
    """
    cert = proof.cert
    is_small = proof.n <= MOST_STATES and proof.q <= MOST_NEURONS and not proof.sparse
    require(is_small, f"a basin needs a dense P, and at most {MOST_STATES} states and {MOST_NEURONS} neurons")
    require(not (proof.shares_memory and with_any_memory), "a Zames-Falb filter that is the memory cannot start afresh")
    require(cert.state_box is None or proof.n == proof.x, "a state box holds the memory only from its stated start")
    require(
        not (isinstance(cert.loop, Loop) and cert.loop.uncertainty.float32), "a flow does not bound float32's errors"
    )
    level = core_level(proof, frame)
    require(level <= 1 or (cert.is_global and np.isfinite(level)), "the core exceeds the ellipsoid of P")
    return level


def core_level(proof: Proof, frame: Array) -> float:
    """A bound on √V over the core, which lies about the stated point and not the true equilibrium."""
    return float(up(_reach(proof.P[proof.s_index][:, proof.s_index], frame) + offset_level(proof)))


def offset_level(proof: Proof) -> float:
    """A bound on √V at the stated point."""
    offset = Ball(np.zeros(proof.n), proof.equilibrium.rad[: proof.n])
    return float(up(np.sqrt((offset @ (proof.P[proof.s_index][:, proof.s_index] @ offset)).size)))


def final_level(proof: Proof, level: float, depth: float | None) -> float:
    """A bound on √V for ever, once a cell has ended in a core with √V ≤ level. Noise can raise it to λ / (1 - ρ)."""
    if depth is None:
        return max(level, 1.0) if proof.cert.residual else level
    by_noise = up(noise_level(proof) / down(1 - proof.cert.rate))
    return float(max(up(up(depth * level) + offset_level(proof)), by_noise))


def core_envelope(proof: Proof, level: float, entries: int, frame: Array) -> Array:
    """A box, as two rows, that holds the first `entries` of s as long as the theorem bounds √V by this level.

    For a flow it holds x between the samples too, and is infinite if that motion cannot be bounded.
    """
    around, origin = ellipsoid_box(proof, level, entries), proof.cert.equilibrium[: proof.n]
    box = np.array([around.low, around.high])
    if (sampled := proof.cert.loop.sampled) is not None:
        loop = Sampled.of_loop(sampled, origin, frame)
        sets = sublevel_sets(proof, loop.inverse, origin, np.array([up(proof.cert.overshoot * level)]))
        hull = Hull(loop, 1)
        (lost,) = is_lost(advanced(Step(loop, sets), 1, 0, hull.note))
        beyond = np.inf if lost else hull.travel[0] / 2  # Both ends of the period are in the box.
        box[:, : proof.x] = down(box[0, : proof.x] - beyond), up(box[1, : proof.x] + beyond)
    return box


def ellipsoid_box(proof: Proof, level: float, entries: int) -> Ball:
    """The same at the samples alone."""
    reach = up(proof.cert.overshoot * level * proof.reach(proof.basis[proof.s_index[:entries]][:, : proof.size]))
    return proof.equilibrium[:entries] + Ball(np.zeros(entries), reach)


def sublevel_sets(proof: Proof, to_frame: Ball, origin: Array, levels: Array) -> Zonotopes:
    """Boxes over w = to_frame·(s - origin) that hold every s with √V up to each of these levels."""
    per_level = proof.reach(to_frame @ proof.basis[proof.s_index][:, : proof.size])
    equilibrium = to_frame @ (proof.equilibrium[: proof.n] - Ball.exact(origin))
    boxes = Ball(np.zeros((len(levels), proof.n)), up(levels[:, None] * per_level)) + equilibrium
    return Zonotopes.of(boxes, Ball.exact(np.zeros((len(levels), 0, proof.n))))


def _reach(M: Ball, frame: Array) -> float:
    """A bound on √(vᵀ M v) over v = frame·w, |w| ≤ 1."""
    n, L = len(frame), Ball.exact(frame)
    form = L.T @ (M @ L)
    if not np.isfinite(form.size).all():
        return np.inf
    square = (1 + _LEVEL_SLACK) * np.linalg.norm(form.mid, 2)
    if positive_floor(identity(n, False) * Ball.exact(square) - form, np.zeros(n, dtype=int)) is None:
        return np.inf
    return float(up(np.sqrt(square)))


class _Landing(CellClaim):
    """Each cell lands in the core or in cells of a lower rank, and stays in the envelope on its way."""

    gathers = False

    def __init__(self, basin: BasinProof) -> None:
        self.images = CellImages(basin.proof.cert, basin.cells)
        super().__init__(self.images, basin.cells.partition, basin.tree)
        self.basin, self.envelope, self.depth = basin, basin.cells.envelope, basin.cells.depth

    def watch(self, steps: Array, ranks: Array) -> "_LandingWatch":
        return _LandingWatch(self, steps, ranks)


class _LandingWatch:
    def __init__(self, claim: _Landing, steps: Array, ranks: Array) -> None:
        self.claim, self.steps, self.ranks = claim, steps, ranks
        self.stays_inside = np.ones(len(steps), dtype=bool)
        self.last_boxes = np.full((2, len(steps), claim.images.x), np.nan)
        """Around each cell's last set, if that may land in cells. NaN is in none."""
        self.is_in_core, self.was_in_core = np.zeros((2, len(steps)), dtype=bool)

    def advance(self, time: int, sets: Zonotopes, going: int) -> Zonotopes:
        images = self.claim.images
        hull = images.hull(sets)
        self._note(hull)
        if self.claim.depth is not None and len(early := np.flatnonzero(self.ranks[:going] == time)):
            self.was_in_core[early] = images.core_distance(sets[early]) <= 1
        if going < len(sets):
            ending = slice(going, len(sets))
            self.is_in_core[ending] = images.core_distance(sets[ending]) <= (self.claim.depth or 1)
            if images.n == images.x:  # Else the cells are only for a start at zero of the other entries.
                boxes, _ = images.turned_to_box(hull[ending])
                self.last_boxes[:, ending] = boxes.low, boxes.high
        if not going:
            return sets[:0]
        following, between = images.step_with_hull(sets[:going])
        if between is not None:
            self._note(between)
        return following

    def _note(self, hull: Ball) -> None:
        states = self.claim.images.states(hull)
        least, most = self.claim.envelope[:, : states.mid.shape[1]]
        self.stays_inside[: len(states.mid)] &= ((least <= states.low) & (states.high <= most)).all(axis=1)

    def faults(self) -> dict[str, Array]:
        steps, ranks, is_in_core = self.steps, self.ranks, self.is_in_core
        landed_on = self.claim.basin.rank_over(self.last_boxes[0], self.last_boxes[1], ranks - steps)
        lands = is_in_core | np.isfinite(landed_on)
        follows_others = (steps >= 1) & (steps + landed_on <= ranks)
        keeps_order = np.where(is_in_core, (steps <= ranks) | self.was_in_core, follows_others)
        return {"flow": ~lands, "order": ~keeps_order, "envelope": ~self.stays_inside}

    def accept(self) -> None:
        """A basin states its envelope, so nothing is gathered."""
