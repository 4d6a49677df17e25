"""Valid certificates with a local proof."""

from dataclasses import replace
from functools import cache

import numpy as np

import loopcert as lc
from helpers.support import ring
from loopcert.certificates import Multipliers


def certified(loop, **options):
    result = lc.certify(loop, **{"engine": "local", "objective": "feasible"} | options)
    assert result.certified, result.reason
    assert result.certificate.local is not None
    return result.certificate


def with_sigmoids(loop, damping=0.7):
    controller = replace(loop.controller, activation="sigmoid", theta4=1.5 * loop.controller.theta4)
    return lc.Loop(lc.Plant(damping * loop.plant.A, loop.plant.B), controller)


@cache
def valid(kind="plain"):
    return certified({"plain": ring(6), "sigmoid": with_sigmoids(ring(6))}[kind], bound=0.5)


def with_zero_taps():
    q = len(valid().multipliers.mu)
    return replace(valid(), multipliers=Multipliers(valid().multipliers.mu, np.zeros(q), np.zeros((1, q, q))))
