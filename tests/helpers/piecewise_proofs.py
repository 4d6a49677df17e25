"""Valid certificates of uncertain loops."""

from dataclasses import replace
from functools import cache

import numpy as np

import loopcert as lc
from helpers.uncertain_loops import certified, pendulum
from loopcert.certificates.certificate import Piece
from loopcert.verify.options import Options
from loopcert.verify.robust.joining import joined
from loopcert.verify.robust.parts import PartSearch


def scalar(*weights, bias=0.0, **uncertainty):
    """x → x / 2 + u, under a chain of tanh neurons with these weights."""
    layers = [lc.Layer([[weight]], activation="tanh") for weight in weights[:-1]]
    controller = lc.Network([*layers, lc.Layer([[weights[-1]]], bias)])
    return lc.Loop(lc.Plant([[0.5]], [[1.0]]), controller).uncertain(**uncertainty)


def in_pieces(loop, *boxes, **options):
    """One piece for each (ranges, delay), joined without the search's help."""
    parts = [certified(loop.narrowed(np.array(ranges), delay), **options).certificate for ranges, delay in boxes]
    worst = {name: max(getattr(part, name) for part in parts) for name in ("rate", "ultimate_gain", "outer_radius")}
    worst |= {name: min(getattr(part, name) for part in parts) for name in ("disturbance", "inner_radius")}
    worst["residual"] = max(part.residual or 0.0 for part in parts) or None
    own = tuple(Piece(part.loop.ranges, part.loop.uncertainty.delay[1], part) for part in parts)
    return replace(parts[0], loop=loop, pieces=own, matrix=4.1 * sum(part.matrix for part in parts), **worst)


@cache
def following(low=0.8, high=1.2, delay=0):
    """One proof for x → x / 2 + gain·(1 - tanh(x) / 5), whose equilibria lie much further apart than it is wide."""
    loop = scalar(1.0, -0.2, bias=1.0, gain=(low, high), delay=(delay, delay))
    search = PartSearch(Options(objective="feasible", bound=0.05), np.array([1.6]), np.inf, may_follow=True)
    certificate = search.quick(loop)
    assert certificate.follows_equilibrium and lc.check(certificate)
    return certificate


@cache
def following_pieces():
    parts = [following(0.8, 1.0), following(1.0, 1.2)]
    return joined(following().loop, parts, may_follow=True)


@cache
def valid(kind):
    """In the pendulum, the neurons of the controller come first and the actuator's tanh last."""
    halves = [[[0.95, 1.0]], [[1.0, 1.05]]]
    makers = {
        "noisy": lambda: certified(scalar(1.0, -0.2, measurement=0.01), bound=1.0),
        "global": lambda: certified(scalar(1.0, -0.2), objective="volume"),
        "gain": lambda: certified(scalar(1.0, -0.2, gain=(0.9, 1.1))),
        "family": lambda: certified(scalar(1.0, -0.2, bias=0.1, gain=(0.9, 1.1))),
        "noise off zero": lambda: certified(scalar(-0.2, bias=0.1, measurement=0.01), objective="volume"),
        "dynamics": lambda: certified(pendulum(unmodelled=0.1)),
        "noisy dynamics": lambda: certified(pendulum(unmodelled=0.1, measurement=1e-6)),
        "noisy basin": lambda: certified(scalar(1.0, -0.2, measurement=0.01), within=0.1),
        "exact basin": lambda: certified(scalar(1.0, -0.2), bound=1.0, within=0.1),
        "basins": lambda: certified(pendulum(delay=1), within=[0.7, 0.9]),
        "periodic basins": lambda: certified(pendulum(delay=1, outputs=["sin(x)", "v"]), within=0.2),
    }
    if kind == "pieces":
        loop = scalar(1.0, -0.2, gain=(0.95, 1.05), delay=1, measurement=1e-3)
        certificate = in_pieces(loop, *((ranges, delay) for delay in (1, 0) for ranges in halves), bound=1.0, cover=0.1)
    elif kind == "apart":
        loop = scalar(1.0, -0.2, bias=0.1, gain=(0.95, 1.05))
        certificate = in_pieces(loop, *((ranges, 0) for ranges in halves), bound=1.0)
    else:
        certificate = makers[kind]().certificate
    assert lc.check(certificate)
    return certificate


def with_piece(cert, k, **fields):
    """Fields of piece k, or else of its proof."""
    piece = cert.pieces[k]
    own = {name: fields.pop(name) for name in ("ranges", "delay") if name in fields}
    piece = replace(piece, proof=replace(piece.proof, **fields), **own)
    return replace(cert, pieces=(*cert.pieces[:k], piece, *cert.pieces[k + 1 :]))


def with_cells(cert, k=None, **fields):
    """Fields of the common basin, or of piece k's."""
    if k is None:
        return replace(cert, basin=replace(cert.basin, **fields))
    return with_piece(cert, k, basin=replace(cert.pieces[k].proof.basin, **fields))
