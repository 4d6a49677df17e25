"""From an engine's candidate to a certificate that the checker has accepted."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from loopcert.certificates import Certificate, Multipliers
from loopcert.certificates.certificate import Kind
from loopcert.certificates.checker import Check, refusal
from loopcert.systems.matrices import Array, Matrix, block_diagonal, dense, diagonal_blocks
from loopcert.verify.clock import time_is_up, timing_check
from loopcert.verify.engines.candidate import Candidate
from loopcert.verify.engines.dense.riccati import Channels
from loopcert.verify.engines.local.process_group import check_together
from loopcert.verify.equilibria.networks import with_wide_enclosure
from loopcert.verify.search.noisy import with_noise
from loopcert.verify.theorem import augmented_system, lmi, multiplier_matrix
from loopcert.verify.theorem.bounds import reach
from loopcert.verify.theorem.centred_loop import CentredLoop

_SLACKS = (1e-8, 1e-5, 1e-2)
"""Slack for the checker's rounding bounds. An ill-conditioned P needs the larger ones."""
_SPENT_ON_RATE = 0.9
"""The fraction of the LMI's margin that goes to the rate. The checker's rounding needs the rest."""
_SLACK_HELPS = ("containment", "state_box", "region", "radii", "cover")
_ZERO_MEMORY_REACH = 0.98
"""How far out in the ellipsoid a memory of zero may lie. The rest of the way is what is left for x."""
_MOST_BLUR = 0.5
"""A fixed region gives up twice the spread of the equilibria. If that is more than this fraction of it, the spread
exceeds half of what is left, and the checker's rule `accuracy` refuses it."""
OTHER_START = 1000.0
"""The cost of needing another start for the memory: more than any difference in size."""


def checked(centred: CentredLoop, candidate: Candidate, cover: Array | None = None) -> Certificate | Check:
    """The certificate if the checker accepts it, or why not."""
    try:
        is_paced = candidate.kind is not Kind.DENSE
        paced = candidate if is_paced else _fastest(centred, candidate)
        if paced is None:
            return refusal("decrease", "the matrix inequality does not hold strictly")
        for slack in _SLACKS:
            certificate = _certificate(centred, paced, slack, cover)
            if centred.loop.is_noisy:
                certificate = with_noise(certificate)
            with timing_check():
                verdict = check_together(certificate)
            if verdict:
                return certificate
            if verdict.rule == "product":
                return checked(centred, replace(candidate, product=None), cover)
            if verdict.rule not in _SLACK_HELPS or time_is_up():
                break
    except (np.linalg.LinAlgError, ValueError):
        return refusal("positive", "P is singular or out of the range of floating point")
    return verdict


def memory_penalty(centred: CentredLoop, candidate: Candidate) -> float:
    """What a memory that starts at zero, and so off its equilibrium, adds to the candidate's cost."""
    x = centred.lure.plant_states
    memory = centred.equilibrium.s[x:]
    if candidate.boxes.is_global or not memory.any():
        return 0.0
    if candidate.kind.has_sparse_p:  # Whether it holds that memory hardly depends on the candidate.
        return 0.0
    P_s = candidate.P[candidate.loop_states][:, candidate.loop_states]
    offset = np.sqrt(memory @ P_s[x:, x:] @ memory) * reach(dense(candidate.boxes.rows), candidate.covariance()).max()
    return float(-np.log1p(-offset)) if offset < _ZERO_MEMORY_REACH - 1e-3 else OTHER_START


def cover_weights(M: Matrix, extent: Array, nodes: int) -> Array:
    """t with M ≺ diag(t) and Σ t_i extent_i² small: the semidefinite bound on xᵀ M x over a box."""
    blocks = diagonal_blocks(M, nodes) if sparse.issparse(M) else M[None]
    r = extent.reshape(len(blocks), -1, 1)
    blocks = blocks * r * r.swapaxes(1, 2)
    V = np.random.default_rng(0).standard_normal((*r.shape[:2], min(r.shape[1], 12)))
    for _ in range(40):  # Ascent on the dual, max ⟨M, V Vᵀ⟩ over unit rows, whose row norms tend to t.
        V = blocks @ V
        t = np.linalg.norm(V, axis=2, keepdims=True)
        V /= t
    excess = np.linalg.eigvalsh(blocks / np.sqrt(t * t.swapaxes(1, 2)))[:, -1:, None]
    return (t * excess / r**2).ravel() * (1 + 1e-7)


def extent_of(box: Array, center: Array) -> Array:
    """How far a box reaches from `center` along each axis."""
    return abs(box - center).max(axis=0)


def _gap(centred: CentredLoop, candidate: Candidate, P: Array) -> Array:
    """The matrix of ρ² V(t) - V(t+1) - qᵀ Q q, over ξ and the part of z that is off the middle of the sector."""
    sector, multipliers = candidate.boxes.sector, candidate.multipliers
    if multipliers.taps is not None:
        loop, order = centred.theorem_loop, multipliers.order
        system = augmented_system(loop, sector, candidate.slope, order, at_origin=centred.at_origin)
        return -lmi(
            system.centred(centred.lure, sector.mean(axis=0)), P, multiplier_matrix(multipliers), candidate.rate
        )
    # The sector term alone is diagonal here, which spares a large loop the products with a dense Q.
    channels, n = Channels.of(centred, sector, 1.0), len(P)
    following, h = np.hstack([channels.A, channels.B]), np.hstack([channels.C, channels.D])
    weights = 2 * multipliers.mu * channels.spread**2
    terms = h.T @ (weights[:, None] * h) - np.diag(np.append(np.zeros(n), weights))
    gap = -following.T @ P @ following - terms
    gap[:n, :n] += candidate.rate**2 * P
    return gap


def _fastest(centred: CentredLoop, candidate: Candidate) -> Candidate | None:
    """Spend part of a dense LMI's margin on the rate, and raise d to dominate the taps at that rate."""
    P = (candidate.P + candidate.P.T) / 2
    gap, n = _gap(centred, candidate, P), len(P)
    L, failed = lapack.dpotrf(gap, lower=True)
    if failed or not np.isfinite(L).all():
        return None
    root = lapack.dtrtri(L, lower=True)[0][:, :n] @ np.linalg.cholesky(P)
    margin = 1 / _largest_eigenvalue(root.T @ root)
    for fraction in _SPENT_ON_RATE * 0.2 ** np.arange(8):
        rate = float(np.sqrt(max(min(candidate.rate**2 - fraction * margin, 1 - 1e-15), 1e-4 * candidate.rate**2)))
        paced = replace(candidate, P=P, rate=rate, multipliers=_dominant(candidate.multipliers, rate))
        if paced.multipliers.taps is None or not lapack.dpotrf(_gap(centred, paced, P) - 0.05 * gap, lower=True)[1]:
            return paced
    return None


def _dominant(multipliers: Multipliers, rate: float) -> Multipliers:
    if multipliers.taps is None or multipliers.d is None:
        return multipliers
    K = multipliers.order
    total = np.tensordot(rate ** (-2.0 * abs(np.arange(-K, K + 1))), abs(multipliers.taps), 1)
    needed = np.maximum(total.sum(axis=0), total.sum(axis=1)) * (1 + 1e-12) + 1e-100
    return replace(multipliers, d=np.maximum(multipliers.d, needed))


def _largest_eigenvalue(matrix: Matrix, nodes: int = 1) -> float:
    if sparse.issparse(matrix):
        return float(np.linalg.eigvalsh(diagonal_blocks(matrix, nodes)).max())
    return float(linalg.eigvalsh(matrix, subset_by_index=[len(matrix) - 1] * 2, check_finite=False)[0])


def _inverse(centred: CentredLoop, P: Matrix) -> Matrix:
    if not sparse.issparse(P):
        root = lapack.dtrtri(np.linalg.cholesky(P), lower=True)[0]
        return root.T @ root
    order = np.argsort(centred.lure.state_nodes(), kind="stable")
    back = np.argsort(order)
    return block_diagonal(np.linalg.inv(diagonal_blocks(P[order][:, order], centred.lure.nodes)))[back][:, back]


def _scale_for_dynamics(centred: CentredLoop, candidate: Candidate) -> float:
    """Unmodelled dynamics leave their sector by up to 1 / √(2μ), which must fit in what the later boxes allow."""
    if not len(index := np.flatnonzero(centred.overshoot > 1)):
        return 0.0
    allowed = (centred.overshoot - 1) * candidate.boxes.sector[1] * candidate.boxes.bounds[1]
    return float((0.5 / (candidate.multipliers.mu * allowed**2)[index]).max())


def _certificate(centred: CentredLoop, candidate: Candidate, slack: float, cover: Array | None) -> Certificate:
    """Scale P until containment is tight, and read the claims off it."""
    if candidate.kind.has_sparse_p and not centred.at_origin:
        centred = replace(centred, equilibrium=with_wide_enclosure(centred.lure, centred.equilibrium.s))
    lure, rest, boxes, s = centred.lure, centred.equilibrium, candidate.boxes, candidate.loop_states
    x, n, is_sparse = lure.plant_states, lure.states, candidate.kind.has_sparse_p
    inverse = _inverse(centred, candidate.P)
    if boxes.is_global:
        scale = 1 / candidate.P.diagonal()[:x].max()
    else:
        rows = sparse.csr_array(boxes.rows) if is_sparse else dense(boxes.rows)
        scale = max(((rows @ inverse[s][:, s]) * rows).sum(axis=1).max(), 1e-60) * (1 + slack)
        scale = max(scale, _scale_for_dynamics(centred, candidate) * (1 + slack))
    P = candidate.P * scale
    P_x, memory, follows = P[:x, :x], np.zeros(n - x), False
    if boxes.is_global:
        matrix = sparse.csr_array((x, x)) if is_sparse else np.zeros((x, x))
    elif centred.at_origin:
        matrix = P_x
    else:
        P_s, radius = P[s][:, s], rest.radius[:n]
        offset = np.sqrt(max(rest.s[x:] @ P_s[x:, x:] @ rest.s[x:], 0.0))
        # If a memory of zero is not in the ellipsoid, the claim is for the equilibrium's.
        if offset > _ZERO_MEMORY_REACH:
            memory, offset = rest.s[x:], 0.0
        blur = 2 * np.sqrt(radius @ abs(P_s) @ radius) + slack * offset
        follows = centred.may_follow and blur > _MOST_BLUR * (1 - offset)
        if follows:
            memory, offset, blur = rest.s[x:], 0.0, 0.0
        diagonal = (sparse.diags_array if is_sparse else np.diag)(P_x.diagonal())
        matrix = (P_x + 0.01 * slack * diagonal) * (1 + slack) / (1 - offset - blur) ** 2
    inner = (1 - max(slack, 1e-6)) / np.sqrt(_largest_eigenvalue(P_x, lure.nodes))
    outer = (1 + 10 * np.sqrt(slack)) * np.sqrt(_largest_eigenvalue(inverse[:x, :x], lure.nodes) / scale)
    tolerated = (1 - candidate.rate) * inner * (1 - 1e-9)
    if (cone := candidate.cone) is not None:
        outer, tolerated = cone.overshoot * outer, cone.tolerance / cone.overshoot * inner * (1 - 1e-9)
    tolerated /= centred.euler_step or 1.0
    slope = centred.slope(*boxes.bounds) if candidate.slope is None else candidate.slope
    weights = None
    if cover is not None and not boxes.is_global:
        weights = cover_weights(matrix, extent_of(cover, rest.s[:x]), lure.nodes)
    return Certificate(
        loop=centred.loop,
        matrix=matrix,
        center=rest.s[:x],
        memory=memory,
        rate=candidate.rate,
        disturbance=np.inf if boxes.is_global else tolerated,
        ultimate_gain=outer / tolerated,
        equilibrium=np.concatenate([rest.s, rest.z]),
        equilibrium_radius=rest.radius,
        bounds=boxes.bounds,
        sector=boxes.sector,
        slope=slope,
        multipliers=candidate.multipliers.scaled(scale),
        P=P,
        inner_radius=inner,
        outer_radius=outer,
        state_box=boxes.state_box,
        cover=cover,
        cover_weights=weights,
        product=candidate.product,
        local=candidate.local and replace(candidate.local, axes=candidate.local.axes / np.sqrt(scale)),
        engine=candidate.engine,
        solver=candidate.solver,
        follows_equilibrium=True if follows else None,
        cone=cone,
        sampling=None if centred.flow is None else centred.flow.stated(boxes.sector, slope),
        euler_step=centred.euler_step,
    )
