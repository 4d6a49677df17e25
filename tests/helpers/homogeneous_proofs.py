"""Loops whose equilibrium lies on a kink, and certificates with a cone."""

from dataclasses import replace
from functools import cache

import loopcert as lc


def flip(gain=2.0):
    """x < 0 halves, and x > 0 becomes -1.5 x. No quadratic V falls at each step."""
    return lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network.mlp([[[1.0]], [[-gain]]], activation="relu"))


@cache
def certified(make):
    certificate = lc.certify(make()).certificate
    assert certificate.cone is not None
    return certificate


def with_cone(make, **fields):
    """The claims that follow from the cone are made so weak that only its own rule can object."""
    cert = certified(make)
    weak = {"outer_radius": 1e3 * cert.outer_radius, "ultimate_gain": 1e12, "disturbance": 0.0}
    return replace(cert, cone=replace(cert.cone, **fields), **weak)
