"""The rules on the basin: cells of a box from which the loop reaches the ellipsoid."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from loopcert.certificates.cells import LEAF, OPEN, Cells
from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.arithmetic.balls import Ball, identity, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.proof import Proof, Refused, require
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.reach.periodicity import is_periodic
from loopcert.certificates.checker.reach.tree import Malformed, Tree
from loopcert.certificates.checker.rules.piecewise import is_equal
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.threads import on_all_cores

MOST_STATES, MOST_NEURONS = 100, 4000
"""The largest loop with a basin. A step of one cell costs about states × weights."""
_LEVEL_SLACK = 1e-4
"""The share by which a proved bound on V over the core exceeds the computed one, so that rounding allows it."""
_RETRIES = 4
"""Which generators get boxed can turn on one rounding, so a cell that fails is tried in halves this many times."""


@dataclass
class Findings:
    """What holds of all the cells that have flowed. Threads share it, and only ever turn an entry to false."""

    lands: bool = True
    keeps_order: bool = True
    stays_inside: bool = True


class BasinProof:
    """What the basin's rules share."""

    def __init__(self, proof: Proof) -> None:
        assert proof.cert.basin is not None
        self.proof, self.cells = proof, proof.cert.basin
        self.tree: Tree
        self.level: float
        self.findings: Findings


def partition(basin: BasinProof) -> None:
    """The cells come from halving the box, and so do not overlap."""
    basin.tree = _tree_of(basin.cells)


def share(basin: BasinProof) -> None:
    """The proved cells fill the stated share of the box."""
    _require_share(basin.cells, basin.tree)


def periodicity(basin: BasinProof) -> None:
    """The loop is periodic in the states that count modulo 2π."""
    angles = basin.cells.angles.tolist()
    is_declared = len(set(angles)) == len(angles) and set(angles) <= set(basin.proof.cert.loop.angles)
    require(is_declared, "the basin takes a state modulo 2π that the plant does not list among its angles")
    require(is_periodic(basin.proof.cert.loop.circuit, angles), "the loop is not periodic in its angles")


def entry(basin: BasinProof) -> None:
    """The theorem applies from every s of the core, with a fresh filter state of zero.

    In a loop with no memory, the core also lies in the stated region: that is the ellipsoid which users are shown.
    """
    proof, cert = basin.proof, basin.proof.cert
    is_small = proof.n <= MOST_STATES and proof.q <= MOST_NEURONS and not proof.sparse
    require(is_small, f"a basin needs a dense P, and at most {MOST_STATES} states and {MOST_NEURONS} neurons")
    enters_later = basin.cells.steps.max() > 0
    require(not (proof.shares_memory and enters_later), "a Zames-Falb filter that is the memory cannot start afresh")
    require(cert.state_box is None or proof.n == proof.x, "a state box holds the memory only from its stated start")
    require(
        not (isinstance(cert.loop, Loop) and cert.loop.uncertainty.float32), "a flow does not bound float32's errors"
    )
    basin.level = core_level(proof, basin.cells.frame)
    require(basin.level <= 1 or (cert.is_global and np.isfinite(basin.level)), "the core exceeds the ellipsoid of P")
    if proof.n == proof.x and not cert.is_global:
        require(_reach(proof.stored(cert.matrix), basin.cells.frame) <= 1, "the core exceeds the stated region")


def flow(basin: BasinProof) -> None:
    """After its steps, each proved cell lies in the core or, in a loop with no memory, in proved cells."""
    cells, tree = basin.cells, basin.tree
    flows, nodes, is_proved = CellImages(basin.proof.cert, cells), _proved_nodes(cells), cells.steps != OPEN
    steps, ranks = cells.steps[is_proved], cells.ranks[is_proved]
    longest_first = np.argsort(-steps, kind="stable")
    basin.findings = Findings()

    def follow(batch: Array) -> None:
        _follow(basin, flows, tree.low[nodes[batch]], tree.high[nodes[batch]], steps[batch], ranks[batch], _RETRIES)

    on_all_cores(follow, [longest_first[i : i + flows.batch] for i in range(0, len(steps), flows.batch)])
    require(basin.findings.lands, "a cell of the basin flows neither into the core nor into proved cells")


def order(basin: BasinProof) -> None:
    """A cell's rank is at least its steps plus the ranks of the cells that it lands in, after a step at least."""
    require(basin.findings.keeps_order, "a cell of the basin rests on cells that are not proved before it")


def envelope(basin: BasinProof) -> None:
    """The stated box holds every flow, and all that follows in the core. It says nothing of angles."""
    cells = basin.cells
    low, high = cells.envelope
    is_free = (low[cells.angles] == -np.inf) & (high[cells.angles] == np.inf)
    require(is_free, "the envelope bounds an angle that counts modulo 2π")
    around = core_envelope(basin.proof, max(basin.level, 1.0) if basin.proof.cert.residual else basin.level)
    require((low <= around.low) & (around.high <= high), "the ellipsoid leaves the envelope along state {}")
    require(basin.findings.stays_inside, "the flow of a cell leaves the envelope")


RULES = (partition, share, periodicity, entry, flow, order, envelope)


def common_basin(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """Each proved cell lies in proved cells of every piece, whose other claims are no weaker."""
    cells = cert.basin
    assert cells is not None
    tree = _tree_of(cells)
    _require_share(cells, tree)
    nodes, ranks = _proved_nodes(cells), cells.ranks[cells.steps != OPEN]
    angles = cells.angles.tolist()
    require(set(angles) <= set(cert.loop.angles), "the basin takes a state modulo 2π that is no angle of the plant")
    require(cells.envelope[:, cells.angles] == [[-np.inf], [np.inf]], "the envelope bounds an angle")
    # Cells are closed and far wider than an ulp, so those that cover this much cover the lower faces too.
    low, high = np.nextafter(tree.low[nodes], np.inf), tree.high[nodes]
    for k, part in enumerate(parts):
        own = part.basin
        require(own is not None and (own.box == cells.box).all(), f"piece {k} has no basin in the stated box")
        assert own is not None
        require(Tree.of(own).rank_over(low, high, ranks) <= ranks, f"a cell is not proved in piece {k}, or later")
        is_inside = (cells.envelope[0] <= own.envelope[0]) & (own.envelope[1] <= cells.envelope[1])
        require(is_inside, f"piece {k} leaves the envelope")
        require(np.isin(own.angles, cells.angles), f"piece {k} converges only modulo 2π")
        require(is_periodic(part.loop.circuit, angles), f"piece {k} is not periodic in the angles")
        require(k > 0 or is_equal(own.frame, cells.frame), "the core at the top is not that of the first piece")


def _tree_of(cells: Cells) -> Tree:
    try:
        return Tree.of(cells)
    except Malformed as fault:
        raise Refused(str(fault)) from None


def _require_share(cells: Cells, tree: Tree) -> None:
    proved = tree.share_of(_proved_nodes(cells))
    require(0 <= Fraction(cells.share) <= proved, "the cells fill less than the stated share of the box")


def core_level(proof: Proof, frame: Array) -> float:
    """A bound on √V over the core, which lies about the stated point and not the true equilibrium."""
    P = proof.P[proof.s_index][:, proof.s_index]
    offset = Ball(np.zeros(proof.n), proof.equilibrium.rad[: proof.n])
    return float(up(_reach(P, frame) + up(np.sqrt((offset @ (P @ offset)).size))))


def core_envelope(proof: Proof, level: float) -> Ball:
    """A box that holds x for ever once √V ≤ level."""
    reach = up(proof.cert.overshoot * level * proof.reach(proof.basis[: proof.x, : proof.size]))
    return proof.equilibrium[: proof.x] + Ball(np.zeros(proof.x), reach)


def _proved_nodes(cells: Cells) -> Array:
    return np.flatnonzero(cells.splits == LEAF)[cells.steps != OPEN]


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


def _follow(
    basin: BasinProof, flows: CellImages, low: Array, high: Array, steps: Array, ranks: Array, retries: int
) -> None:
    """Flow a batch of cells, whose `steps` are in falling order, and note in `basin.findings` what fails."""
    found, (least, most) = basin.findings, basin.cells.envelope
    if not found.lands:
        return
    stays_inside, landed_on = np.ones(len(steps), dtype=bool), np.full(len(steps), np.inf)
    is_in_core = np.zeros(len(steps), dtype=bool)
    sets = flows.start(low, high)
    for time in range(steps[0] + 1):
        hull = flows.hull(sets)
        if np.isnan(hull.rad).any(axis=1).all():
            break  # None of these has landed, and none will.
        states = flows.states(hull)
        stays_inside[: len(sets)] &= ((least <= states.low) & (states.high <= most)).all(axis=1)
        going = int((steps > time).sum())
        if going < len(sets):
            ending = slice(going, len(sets))
            is_in_core[ending] = flows.core_distance(sets[ending]) <= 1
            landed_on[ending] = _landing_rank(basin.tree, flows, hull[ending], ranks[ending] - time)
        if going:
            sets = flows.step(sets[:going])
    lands = is_in_core | np.isfinite(landed_on)
    keeps_order = np.where(is_in_core, steps <= ranks, (steps >= 1) & (steps + landed_on <= ranks))

    failed = ~lands | (found.keeps_order & ~keeps_order) | (found.stays_inside & ~stays_inside)
    if failed.any() and retries:
        for half in _halves(flows, low[failed], high[failed]):
            _follow(basin, flows, *half, steps[failed], ranks[failed], retries - 1)
        return
    if not lands.all():
        found.lands = False
    if not keeps_order.all():
        found.keeps_order = False
    if not stays_inside.all():
        found.stays_inside = False


def _landing_rank(tree: Tree, flows: CellImages, hull: Ball, enough: Array) -> Array:
    """Cells are claims for a memory of zero, so a loop with memory cannot land in them."""
    if flows.n > flows.x:
        return np.full(len(enough), np.inf)
    boxes, _ = flows.turned_to_box(hull)
    return tree.rank_over(boxes.low, boxes.high, enough)


def _halves(flows: CellImages, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """Each cell is cut across its longest edge, as the core measures it."""
    edges = np.linalg.norm(flows.start(low, high).generators[:, : flows.x], axis=2)
    is_cut = np.arange(flows.x) == edges.argmax(axis=1)[:, None]
    middle = (low + high) / 2
    return [(low, np.where(is_cut, middle, high)), (np.where(is_cut, middle, low), high)]
