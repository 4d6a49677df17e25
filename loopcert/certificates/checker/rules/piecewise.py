"""The rules on a certificate in pieces: each proves a part of the uncertainty, and the claims hold for all of them."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.arithmetic.balls import Ball, down, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.proof import require
from loopcert.certificates.checker.rules.region import REGION_FRACTION
from loopcert.systems import Loop
from loopcert.systems.flow import Sampling
from loopcert.systems.matrices import Array, dense

_CUTS_A_PIECE = 200
"""Pieces that come from halving need about one cut each. Others get this many before they are refused."""
_SHOWN = ("center", "memory", "equilibrium", "equilibrium_radius", "bounds", "sector", "slope", "P", "state_box")


def coverage(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """With each delay, the pieces' ranges together hold the whole of the uncertain constants."""
    assert isinstance(cert.loop, Loop) and cert.pieces is not None
    require(cert.loop.is_uncertain, "an exact loop takes no pieces")
    least, most = cert.loop.uncertainty.delay
    for delay in range(least, most + 1):
        boxes = [piece.ranges for piece in cert.pieces if piece.delay == delay]
        is_covered = bool(boxes) and _covers(np.array(boxes), cert.loop.ranges)
        require(is_covered, f"no piece holds some values of the uncertain constants, with a delay of {delay}")


def shown_proof(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """The proof that stands at the top, which reports show, is the first piece's."""
    first = parts[0]
    is_same = all(is_equal(getattr(cert, name), getattr(first, name)) for name in _SHOWN)
    for field in fields(first.multipliers):
        is_same &= is_equal(getattr(cert.multipliers, field.name), getattr(first.multipliers, field.name))
    for field in fields(Sampling) if cert.sampling is not None else ():
        is_same &= is_equal(getattr(cert.sampling, field.name), getattr(first.sampling, field.name))
    require(is_same, "the proof at the top is not that of the first piece")


def common_claims(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """No figure is better than the worst piece's."""
    for name in ("rate", "ultimate_gain", "outer_radius"):
        worst = max(getattr(part, name) for part in parts)
        require(getattr(cert, name) >= worst, f"a piece has a larger {name} than is claimed")
    for name in ("disturbance", "inner_radius"):
        require(0 <= getattr(cert, name) <= min(getattr(part, name) for part in parts), f"a piece has a smaller {name}")
    require(cert.rate < 1, "the decay rate is not below 1")


def common_region(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """The ellipsoid lies in each piece's; if it follows the equilibrium, when centred on any that the piece has."""
    M, owners = Ball.exact(dense(cert.matrix)), np.zeros(len(cert.center), dtype=int)
    require(M.mid == M.mid.T, "the region's matrix is not symmetric")
    require(cert.is_global or positive_floor(M, owners) is not None, "the region is no ellipsoid")
    is_fixed = [not part.follows_equilibrium for part in parts]
    require(cert.follows_equilibrium or is_fixed, "piece {} follows the equilibrium, and the whole does not")
    for k, part in enumerate(parts):
        if part.is_global:
            continue
        own, offset = Ball.exact(dense(part.matrix)), Ball.exact(cert.center) - Ball.exact(part.center)
        away = center_offset(part) if cert.follows_equilibrium else up(np.sqrt((offset @ (own @ offset)).size))
        room = down(1 - away)
        fits = room > 0 and positive_floor(M * Ball.exact(down(room * room)) - own, owners) is not None
        require(fits, f"the region exceeds that of piece {k}")


def center_offset(part: Certificate) -> float:
    """How far a true equilibrium can be from the centre of a valid piece's region, as a fraction of that region."""
    return 0.0 if part.follows_equilibrium else REGION_FRACTION


def is_equal(one: Array | None, other: Array | None) -> bool:
    """Whether two fields hold the same numbers, or are both left out."""
    if one is None or other is None:
        return one is other
    return np.array_equal(dense(one), dense(other))


def _covers(boxes: Array, whole: Array) -> bool:
    """Cut the whole along the faces of the boxes, until each part lies in one. A box is one (low, high) a row."""
    waiting = [(whole, boxes)]
    for _ in range(_CUTS_A_PIECE * len(boxes)):
        if not waiting:
            break
        part, near = waiting.pop()
        low, high = part.T
        if ((near[:, :, 0] <= low) & (high <= near[:, :, 1])).all(axis=1).any():
            continue
        near = near[((near[:, :, 0] < high) & (low < near[:, :, 1]) | (low == high)).all(axis=1)]
        is_inside = (low[:, None] < near) & (near < high[:, None])
        if not is_inside.any():
            return False
        axis = is_inside.sum(axis=(0, 2)).argmax()
        faces = np.sort(near[:, axis][is_inside[:, axis]])
        for side in range(2):
            half = part.copy()
            half[axis, side] = faces[len(faces) // 2]
            waiting.append((half, near))
    return not waiting
