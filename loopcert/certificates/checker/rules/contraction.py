"""An equilibrium near the stated point of a large loop, with no matrix inverted.

The other rules hold about every point of the enclosure, and so about the stated c itself: √V(f(s) - f(c)) ≤ ρ √V(s - c)
while V(s - c) ≤ 1. So f maps the ellipsoid √V(s - c) ≤ r into itself for r = √V(f(c) - c) / (1 - ρ), if r ≤ 1, and
has a fixed point in it (Brouwer).
"""

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import EPS, Ball, down, up
from loopcert.certificates.checker.proof import Distances, Proof
from loopcert.certificates.checker.rules.krawczyk import FUNCTION_ERROR
from loopcert.systems.matrices import Array


def by_contraction(proof: Proof) -> Distances:
    """The distances from the stated (s, z), given that all other rules hold."""
    cert, model, n = proof.cert, proof.model, proof.n
    s, stated_z = Ball.exact(cert.equilibrium[:n]), Ball.exact(cert.equilibrium[n:])
    z = stated_z
    for _ in range(model.depth or 0):  # Each round makes one more layer right.
        h = proof.inputs_at(Ball.joined([s, z]))
        z = Ball.between(*proof.by_neuron(nonlinearity.values, h.low, h.high))
    miss = model.A @ s + model.B @ z + model.b - s
    terms = model.A.size @ s.size + model.B.size @ z.size + model.b.size + s.size
    error, level = _spread(proof, miss, (z - stated_z).size)
    rounding, _ = _spread(proof, Ball(np.zeros(n), miss.rad + FUNCTION_ERROR * EPS * terms), z.rad + EPS * z.size)
    is_proved = level <= 1 and cert.state_box is None
    return Distances(error if is_proved else np.full(len(error), np.inf), error, rounding)


def _spread(proof: Proof, miss: Ball, z_miss: Array) -> tuple[Array, float]:
    """How far (s, z) can be from the stated point, and r."""
    cert, model = proof.cert, proof.model
    if proof.floor is None or not 0 < cert.rate < 1:
        return np.full(proof.n + proof.q, np.inf), np.inf
    level = float(up(up(np.sqrt((miss @ (proof.P @ miss)).size)) / down(1 - cert.rate)))
    in_s = Ball(np.zeros(proof.n), up(level * proof.reach(proof.basis[: proof.n, : proof.size])))
    steepest, in_z = Ball.exact(abs(cert.sector).max(axis=0)), Ball.exact(np.zeros(proof.q))
    for _ in range(model.depth or 0):
        in_z = steepest * (model.C @ in_s + model.D @ in_z)
    return np.concatenate([in_s.size, up(in_z.size + z_miss)]), level
