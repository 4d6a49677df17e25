"""Krawczyk's map, which proves that an equilibrium lies near the stated point, and how near."""

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import EPS, Ball, identity
from loopcert.certificates.checker.proof import Distances, Proof
from loopcert.systems.matrices import Array

_ROUNDS = 30
"""Off a kink, one round reaches the rounding. On a kink each gains only a constant factor."""
FUNCTION_ERROR = 100
"""The error allowed for an activation, in units of EPS."""


def enclose(proof: Proof) -> Distances:
    """An equilibrium at offset e has e = -R·residual + (I - R J) e, so each bound on |e| gives the next."""
    model, n, size = proof.model, proof.n, proof.n + proof.q
    if proof.at_origin:
        return Distances(np.zeros(size), np.zeros(size), np.zeros(size))
    point = Ball.exact(proof.cert.equilibrium)
    h = proof.inputs_at(point)
    z = Ball.between(*proof.by_neuron(nonlinearity.resting_values, h.low, h.high))
    s = model.A @ point[:n] + model.B @ point[n:] + model.b
    residual = Ball.joined([s, z]) - point
    slopes = Ball.between(*proof.by_neuron(nonlinearity.resting_slopes, proof.h_star.low, proof.h_star.high))
    eye = identity(size, False)
    jacobian = Ball.grid([[model.A, model.B], [model.C.scale_rows(slopes), model.D.scale_rows(slopes)]]) - eye
    R = Ball.exact(np.linalg.inv(jacobian.mid))
    newton_step, remainder = R @ residual, eye - R @ jacobian

    def mapped(radius: Array) -> Array:
        return (newton_step + remainder @ Ball(np.zeros(size), radius)).size

    weights = Ball.grid([[model.A, model.B], [model.C, model.D]]).size
    terms = weights @ point.size + np.concatenate([model.b.size, model.c.size]) + point.size
    own_rounding = R.size @ ((size + FUNCTION_ERROR) * EPS * terms)
    direct_rounding = own_rounding + R.size @ residual.rad
    offset = R.size @ np.maximum(abs(residual.mid) - residual.rad, 0.0)

    image = mapped(proof.cert.equilibrium_radius)
    error, rounding = np.minimum(image, proof.cert.equilibrium_radius), direct_rounding
    for _ in range(_ROUNDS):
        if (error <= rounding).all():
            break
        error = np.minimum(error, mapped(error))
        rounding = direct_rounding + remainder.size @ rounding
    return Distances(image, error, rounding, offset, own_rounding)
