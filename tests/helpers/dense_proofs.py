"""Valid certificates with a dense P, and ways to break them."""

from dataclasses import replace
from functools import cache

import numpy as np

import loopcert as lc
from helpers.flows import pendulum_loop
from helpers.support import PENDULUM, pendulum, ring
from loopcert.certificates.checker import rulebook
from loopcert.certificates.checker.proof import Proof, Refused


def bilinear():
    """Its neurons are tanh, then log, then the two of the product."""
    plant = lc.Plant.from_function(lambda x, u: 1.1 * x + u + 0.1 * x * np.log(1 + x), 1, 1)
    return lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.6]]]))


@cache
def valid(kind):
    def with_taps(activation):
        layer = lc.Layer([[2.2, 0.9], [0.1, 0.2]], activation=activation)
        loop = lc.Loop(PENDULUM, lc.Network([layer, lc.Layer([[-1.0, 0.0]])]))
        return lc.certify(loop, bound=0.3, multiplier="zames-falb", objective="feasible")

    makers = {
        "flow": lambda: lc.certify(pendulum_loop(bias=0.5), objective="feasible"),
        "continuous": lambda: lc.certify(pendulum_loop(dt=0), objective="feasible"),
        "plain": lambda: lc.certify(ring(2), bound=1.0, objective="feasible"),
        "biased": lambda: lc.certify(pendulum(biased=True), objective="feasible"),
        "boxed": lambda: lc.certify(ring(2), state_box=0.3, objective="feasible"),
        "covering": lambda: lc.certify(ring(2), cover=0.1, objective="feasible"),
        "product": lambda: lc.certify(ring(6), engine="network"),
        "offset": lambda: lc.certify(lc.LureLoop([[0.5]], [[0.1]], [[1.0]], None, "relu", [0.1])),
        "taps": lambda: with_taps("tanh"),
        "uneven": lambda: with_taps("saturation(-0.2, 2)"),
        "bilinear": lambda: lc.certify(bilinear(), objective="feasible"),
        "delayed": lambda: lc.certify(pendulum().uncertain(delay=(1, 1)), objective="feasible"),
        "noisy": lambda: lc.certify(pendulum().uncertain(measurement=1e-5), objective="feasible"),
        "cone": lambda: lc.certify(lc.LureLoop([[0.5]], [[-2.0]], [[1.0]], None, "relu")),
        "global": lambda: lc.certify(lc.LureLoop([[0.5]], [[-0.4, 0.1]], [[1], [1]], None, ["tanh", "relu"])),
    }
    return makers[kind]().certificate


def broken_rules(certificate):
    """Of its kind and of its claims, but for a basin's. No rule stops the others."""
    broken, claims = [], [claim for claim in rulebook.claims_of(certificate) if "basin" not in claim.fields]
    with np.errstate(all="ignore"):
        proof = Proof(certificate)
        for rule in (*rulebook.RULES[certificate.kind], *(rule for claim in claims for rule in claim.rules)):
            try:
                if rule.__name__ != "accuracy" or proof.at_origin or hasattr(proof, "distances"):
                    rule(proof)
            except Refused:
                broken.append(rule.__name__)
    return broken


def changed(kind, **edits):
    cert = valid(kind)
    return replace(cert, **{name: edit(getattr(cert, name)) for name, edit in edits.items()})


def mutate(value, rng):
    """Change one leaf or one whole branch of a JSON value."""
    if isinstance(value, dict | list) and value and rng.random() < (0.98 if isinstance(value, dict) else 0.75):
        key = rng.choice(list(value)) if isinstance(value, dict) else rng.integers(len(value))
        if rng.random() < 0.05:
            del value[key]
        else:
            value[key] = mutate(value[key], rng)
        return value
    if rng.random() < 0.25:
        wild = [None, "inf", "-inf", "x", [], {}, True, 0, -1, 1e308, 5e-324, 10**400, float("nan"), [value]]
        return wild[rng.integers(len(wild))]
    try:
        return (np.array(value, dtype=float) * rng.choice([0, -1, 0.5, 0.999, 1.001, 2, 30, 1e200])).tolist()
    except (TypeError, ValueError, OverflowError):
        return str(rng.choice(["relu", "sigmoid", "linear", "lure", "mlp", "grnn"]))
