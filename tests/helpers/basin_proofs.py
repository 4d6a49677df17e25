"""Valid certificates with a basin."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

import loopcert as lc
from helpers.support import ring
from loopcert.certificates.cells import LEAF, Cells
from loopcert.certificates.checker.proof import Proof


def scalar(function, angles=(), outputs=None):
    """The controller adds -0.01·tanh(y)."""
    plant = lc.Plant.from_function(lambda x, u: function(x) + u, 1, 1, angles=angles, outputs=outputs)
    return lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.01]]]))


def two_wells(x):
    """Stable at 0 and near 6, and unstable near 3.8."""
    return 0.4 * x + 3.6 * np.clip(x - 3.1, 0, 1)


@cache
def core(kind):
    """Unless it is global, the ellipsoid of a loop with one state is about |x| ≤ 1."""

    def boxed(loop):
        return lc.certify(loop, state_box=1.0, objective="feasible")

    with_memory = lc.LureLoop(np.diag([0.4, 0.4]), [[0.01], [0.01]], [[1, 0]], plant_states=1)
    makers = {
        "plain": lambda: boxed(scalar(lambda x: 0.4 * x)),
        "wells": lambda: boxed(scalar(two_wells)),
        "pole": lambda: boxed(scalar(lambda x: 0.4 * x + 1e-12 * x / (x - 5.1))),
        "bump": lambda: boxed(scalar(lambda x: 0.4 * x - 20 * np.clip(x - 7, 0, 1))),
        "loose": lambda: boxed(scalar(lambda x: 0.4 * x + 0.1 * (np.sin(x) ** 2 + np.cos(x) ** 2 - 1) * x)),
        "turning": lambda: boxed(scalar(lambda x: x - 0.8 * np.sin(x), [0], np.sin)),
        "undeclared": lambda: boxed(scalar(lambda x: x - 0.8 * np.sin(x), [], np.sin)),
        "raw angle": lambda: boxed(scalar(lambda x: x - 0.8 * np.sin(x), [0])),
        "memory": lambda: lc.certify(with_memory, bound=1.0, objective="feasible"),
        "boxed memory": lambda: boxed(with_memory),
        "filter": lambda: lc.certify(ring(2), bound=1.0, multiplier="zames-falb", objective="feasible"),
        "own filter": lambda: lc.certify(scalar(lambda x: 0.4 * x), bound=1.0, multiplier="zames-falb:1"),
        "sparse": lambda: lc.certify(ring(3), engine="network", objective="feasible"),
        "large": lambda: lc.certify(ring(26), bound=1.0, engine="riccati", objective="feasible"),
        "global": lambda: lc.certify(scalar(lambda x: 0.4 * x)),
        "offset": lambda: boxed(scalar(lambda x: 0.4 * x + 0.001)),
    }
    return makers[kind]().certificate


def claim(kind="plain", size=0.99, **fields):
    """The cells [4, 8], [0, 2] and [2, 4], in that order. Under x → 0.4 x each lands in those below it."""
    cert = core(kind)
    s = Proof(cert).s_index
    P = cert.P.toarray() if sparse.issparse(cert.P) else cert.P
    given = {
        "box": [[0], [8]],
        "share": 1.0,
        "envelope": [[-1.1], [8.1]],
        "angles": [],
        "frame": size * np.linalg.cholesky(np.linalg.inv(P[s][:, s])),
        "generators": 8,
        "splits": [0, 0, LEAF, LEAF, LEAF],
        "steps": [1, 1, 1],
        "ranks": [3, 1, 2],
    }
    return replace(cert, basin=Cells(**given | fields))
