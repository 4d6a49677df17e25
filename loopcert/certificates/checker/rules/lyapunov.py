"""The rules on P: it is positive, it decreases, and its ellipsoid keeps every neuron in its box."""

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import Ball, down, up
from loopcert.certificates.checker.arithmetic.definite import positive_floor
from loopcert.certificates.checker.arithmetic.dissection import neuron_nodes
from loopcert.certificates.checker.proof import Proof, require
from loopcert.certificates.checker.reach import subdivision
from loopcert.systems.matrices import Array


def positive(proof: Proof) -> None:
    """P ≻ 0."""
    require(proof.floor is not None, "P is not positive definite")


def decrease(proof: Proof) -> None:
    """V(t+1) - ρ² V(t) + (multiplier terms) < 0 for every nonzero (ξ, z)."""
    cert, multipliers = proof.cert, proof.cert.multipliers
    weighted = proof.above(cert.sector[0]).scale_rows(Ball.exact(multipliers.mu))
    terms = proof.above(cert.sector[1]).T @ weighted  # Half the multiplier terms, with the sign reversed.
    if multipliers.taps is not None:
        K, taps = proof.order, Ball.exact(multipliers.taps)
        a, b = ([proof.above(slope, k) for k in range(K + 1)] for slope in cert.slope[::-1])
        mixed = b[0].scale_rows(Ball.exact(multipliers.d))
        for k in range(K + 1):
            mixed = mixed - taps[K + k] @ b[k]
        terms = terms + a[0].T @ mixed
        for k in range(1, K + 1):
            terms = terms - a[k].T @ (taps[K - k] @ b[0])
    now, following, rate = proof.basis[: proof.size], proof.following(), Ball.exact(cert.rate)
    gap = now.T @ ((proof.P * (rate * rate)) @ now) - following.T @ (proof.P @ following) + terms + terms
    model = proof.model
    neurons = neuron_nodes(model.B.mid, model.D.mid, proof.xi_owners[proof.s_index], model.depth or 1)
    owners = np.concatenate([proof.xi_owners, neurons])
    require(positive_floor(gap, owners) is not None, "the matrix inequality does not hold strictly")


def state_box(proof: Proof) -> None:
    """The ellipsoid keeps x in the state box, and the memory starts in its part of the box and never leaves it."""
    if (box := proof.cert.state_box) is None:
        return
    x, model = proof.x, proof.model
    reach = proof.reach(proof.basis[:x, : proof.size])
    require((box[0, :x] <= -reach) & (reach <= box[1, :x]), "the ellipsoid leaves the state box along state {}")
    if proof.n == x:
        return
    start = Ball.exact(proof.cert.memory) - proof.equilibrium[x : proof.n]
    require((box[0, x:] <= start.low) & (start.high <= box[1, x:]), "entry {} of the memory starts outside its box")
    low, high = _sum(model.A[x:].image(*box), model.B[x:].image(*_z_box(proof)))
    require((box[0, x:] <= low) & (high <= box[1, x:]), "entry {} of the memory leaves its box")


def containment(proof: Proof) -> None:
    """Each h stays in its box, given V ≤ 1 and that the earlier layers stay in theirs.

    Up to three enclosures of h are valid at once: by linear relaxation, by intervals, and from the state box. Where
    they are too wide and the loop has few states, the ellipsoid is cut into pieces.
    """
    cert, model = proof.cert, proof.model
    if np.isinf(cert.bounds).all():
        return
    spread = (Ball.exact(cert.sector) - Ball.exact(proof.gain)).size.max(axis=0)
    w = up(up(spread) * abs(cert.bounds).max(axis=0))
    if proof.is_dynamic.any():  # Their running sum, which is at most 1, can be given back in one step.
        w = np.where(proof.is_dynamic, up(w + up(np.sqrt(up(0.5 / abs(cert.multipliers.mu))))), w)
    reach = proof.reach(proof.h[:, : proof.size])
    enclosures = [_sum((-reach, reach), proof.h[:, proof.size :].image(-w, w))]
    if model.depth != 1 or cert.state_box is not None:
        from_z = model.D.image(*_z_box(proof))
        reach = proof.reach(model.C @ proof.basis[proof.s_index][:, : proof.size])
        enclosures.append(_sum((-reach, reach), from_z))
        if cert.state_box is not None:
            enclosures.append(_sum(model.C.image(*cert.state_box), from_z))
    lows, highs = np.array(enclosures).swapaxes(0, 1)
    inside = (cert.bounds[0] <= lows).any(axis=0) & (highs <= cert.bounds[1]).any(axis=0)
    if not inside.all() and proof.n <= subdivision.MOST_STATES and not proof.sparse:
        inside |= subdivision.stays_in_boxes(proof)
    require(inside, "the ellipsoid lets neuron {} leave its box")


def _z_box(proof: Proof) -> tuple[Array, Array]:
    z_star = proof.equilibrium[proof.n :]
    return _sum(tuple(proof.by_neuron(nonlinearity.values, *proof.h_box)), (-z_star.high, -z_star.low))


def _sum(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, Array]:
    return down(first[0] + second[0]), up(first[1] + second[1])
