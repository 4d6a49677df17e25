"""From the certificates of the parts of an uncertain loop to one that the checker has accepted for all of it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from loopcert.certificates import Certificate, check
from loopcert.certificates.cells import LEAF, MOST_CELLS, OPEN, Cells, Partition
from loopcert.certificates.certificate import Piece
from loopcert.certificates.checker.proof import Refused
from loopcert.certificates.checker.reach.tree import Tree, cuts
from loopcert.certificates.checker.rulebook import CLAIMS
from loopcert.certificates.checker.rules.piecewise import center_offset, common_region
from loopcert.certificates.checker.rules.region import REGION_FRACTION
from loopcert.systems import Loop
from loopcert.systems.matrices import Array, dense
from loopcert.verify.cells.growing import with_partition
from loopcert.verify.clock import timing_check
from loopcert.verify.robust.parts import loop_of

_SLACKS = (1e-6, 1e-3)
"""The common region is smaller by the first of these fractions that the checker's rounding allows."""


def joined(loop: Loop, parts: list[Certificate], *, may_follow: bool = False) -> Certificate | str:
    """The certificate, or why there is none. If it `may_follow`, its region can be centred on each own equilibrium."""
    parts = sorted(parts, key=lambda part: _distance_from_middle(loop, part))
    first = parts[0]
    if len(parts) == 1 and (loop_of(first).ranges == loop.ranges).all():
        certificate = replace(first, loop=loop)
    else:
        offsets = [np.sqrt((first.center - part.center) @ part.matrix @ (first.center - part.center)) for part in parts]
        follows = max(offsets) >= (REGION_FRACTION if may_follow else 1)
        follows |= any(part.follows_equilibrium for part in parts)
        if follows and not may_follow:
            spread = max(np.linalg.norm(part.center - first.center) for part in parts)
            return f"each plant has a region, but their equilibria lie up to {spread:.3g} apart and they share none"
        slacks = [1 - offset for offset in (map(center_offset, parts) if follows else offsets)]
        matrix = _inside_all([dense(part.matrix) / slack**2 for part, slack in zip(parts, slacks, strict=True)])
        common = replace(_with_worst_claims(loop, parts), follows_equilibrium=True if follows else None)
        for slack in _SLACKS:  # This one rule is quick, and the whole check may take as long as the search did.
            certificate = replace(common, matrix=(1 + slack) * matrix)
            with suppress(Refused):
                common_region(certificate, parts)
                break
    with timing_check():
        answer = check(certificate)
    return certificate if answer else answer.finding


def _distance_from_middle(loop: Loop, part: Certificate) -> tuple[int, float]:
    """The first piece has the longest delay, and so the whole loop's size."""
    own, width = loop_of(part), np.diff(loop.ranges, axis=1)[:, 0]
    apart = (own.ranges.mean(axis=1) - loop.ranges.mean(axis=1)) / np.where(width > 0, width, 1.0)
    return -own.uncertainty.delay[1], float(np.linalg.norm(apart))


def _with_worst_claims(loop: Loop, parts: list[Certificate]) -> Certificate:
    pieces = tuple(Piece(loop_of(part).ranges, loop_of(part).uncertainty.delay[1], part) for part in parts)
    basins = [part.basin for part in parts if part.basin is not None]
    further: dict[str, Any] = dict.fromkeys(name for claim in CLAIMS for name in claim.fields)
    return replace(
        replace(parts[0], **further),  # A further claim stands only if it is joined below.
        loop=loop,
        pieces=pieces,
        rate=max(part.rate for part in parts),
        disturbance=min(part.disturbance for part in parts),
        ultimate_gain=max(part.ultimate_gain for part in parts),
        inner_radius=min(part.inner_radius for part in parts),
        outer_radius=max(part.outer_radius for part in parts),
        residual=max(part.residual or 0.0 for part in parts) or None,
        cover=parts[0].cover,
        basin=_common_cells(basins) if len(basins) == len(parts) else None,
    )


def _inside_all(matrices: list[Array]) -> Array:
    """M ⪰ each of them. Two at a time, the largest such ellipsoid takes the shorter of each pair of common axes."""
    bounded = [matrix for matrix in matrices if matrix.any()]
    if not bounded:
        return matrices[0]
    bounded.sort(key=lambda matrix: -np.linalg.slogdet(matrix)[1])
    common = bounded[0]
    for matrix in bounded[1:]:
        ratios, axes = linalg.eigh(matrix, common)
        root = common @ axes
        common = (root * np.maximum(ratios, 1.0)) @ root.T
    return (common + common.T) / 2


def _common_cells(basins: list[Cells]) -> Cells:
    """The cells that are proved in all. Level by level, `at` is the smallest node of each tree around each cell.

    Those that have an open cell must be cut alike, about one `inner` box.
    """
    trees, x = [Tree.of(cells) for cells in basins], basins[0].box.shape[1]
    low, high, at = np.zeros((1, x)), np.ones((1, x)), np.zeros((len(trees), 1), dtype=int)
    splits, ranks, count = [], [], 1
    inner = next((cells.inner for cells in basins if cells.share < 1), None)
    while len(low):
        at = np.array([_descended(tree, nodes, low, high) for tree, nodes in zip(trees, at, strict=True)])
        lowest, highest, axes = (
            np.array([getattr(tree, name)[nodes] for tree, nodes in zip(trees, at, strict=True)])
            for name in ("lowest", "highest", "axis")
        )
        is_cut = np.isinf(highest).any(axis=0) & np.isfinite(lowest).all(axis=0) & (2 * count <= MOST_CELLS)
        axis = np.where(is_cut, axes[np.isinf(highest).argmax(axis=0), np.arange(len(low))], LEAF)
        splits.append(axis)
        ranks.append(highest.max(axis=0)[~is_cut])
        count += int(is_cut.sum())
        low, high, axis, at = (np.repeat(part[is_cut], 2, axis=0) for part in (low, high, axis, at.T))
        at, left = at.T, np.arange(0, len(low), 2)
        along = axis[left]
        high[left, along] = low[left + 1, along] = cuts(low[left, along], high[left, along], along, inner)

    rank = np.concatenate(ranks)
    is_proved = np.isfinite(rank)
    common = Partition(x, np.concatenate(splits), np.where(is_proved, 0, OPEN), np.where(is_proved, rank, OPEN), inner)
    envelopes = np.array([cells.envelope for cells in basins])
    return replace(
        with_partition(basins[0], common),
        envelope=np.array([envelopes[:, 0].min(axis=0), envelopes[:, 1].max(axis=0)]),
        angles=np.unique(np.concatenate([cells.angles for cells in basins])),
        depth=None,
        outside=None,
    )


def _descended(tree: Tree, nodes: Array, low: Array, high: Array) -> Array:
    nodes, going = nodes.copy(), np.arange(len(nodes))
    while len(going := going[tree.axis[nodes[going]] != LEAF]):
        left, axis = tree.first[nodes[going]], tree.axis[nodes[going]]
        is_left, is_right = high[going, axis] <= tree.high[left, axis], low[going, axis] >= tree.high[left, axis]
        going, left, is_right = (part[is_left | is_right] for part in (going, left, is_right))
        nodes[going] = left + is_right
    return nodes
