"""Whatever is edited in a certificate, if `check` passes then every figure shown holds in simulation."""

import re
from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
from helpers.support import answers_of, pendulum, ring
from scipy import sparse

import loopcert as lc
from loopcert.certificates.checker import center_error
from loopcert.certificates.statements.words import point

STEPS = 120
NUMBER = r"(-?[\d.]*\d(?:e[-+]\d+)?)"


@cache
def genuine(kind):
    # Its memory rests far from zero, where the loop is unstable.
    latch = lc.LureLoop([[1.1, 0], [0, 0.5]], [[-0.6], [0]], [[1, 1]], None, "tanh", [0.1, 10], [-20], 1)
    makers = {
        "biased": lambda: lc.certify(pendulum(biased=True), cover=0.01, objective="feasible"),
        "global": lambda: lc.certify(lc.LureLoop([[0.5]], [[0.1]], [[1.0]], state_bias=[0.1])),
        "memory": lambda: lc.certify(latch, objective="feasible"),
        "product": lambda: lc.certify(ring(3), engine="network"),
    }
    return makers[kind]().certificate


def edits(cert):
    """Each number of the certificate scaled and shifted, alone and with those that must move with it."""
    x = len(cert.center)

    def variants(value):
        yield from (value * factor for factor in (0, -1, 0.5, 1.01, 1e3))
        if not sparse.issparse(value):
            yield from (value + shift for shift in (1e-3, 2.0))

    def edited(record):
        for field in fields(record):
            value = getattr(record, field.name)
            if isinstance(value, float | np.ndarray) or sparse.issparse(value):
                yield from ({field.name: new} for new in variants(value))

    yield from edited(cert)
    for name in ("multipliers", "product"):
        if (part := getattr(cert, name)) is not None:
            yield from ({name: replace(part, **change)} for change in edited(part))
    for shift in (1e-14, 1e-8, 1e-3, 50.0):
        moved = cert.equilibrium + shift
        for radius in (2 * shift, 20 * shift):
            yield {"equilibrium": moved, "center": moved[:x], "equilibrium_radius": cert.equilibrium_radius + radius}
        yield {"center": cert.center + shift, "matrix": 100 * cert.matrix}
    yield {"memory": cert.memory + 0.01, "matrix": 100 * cert.matrix}
    yield {"cover": np.stack([cert.center - 5, cert.center + 5])}


def figure(text, before):
    return float(re.search(re.escape(before) + " " + NUMBER, text)[1])


def assert_shown_figures_hold(cert):
    loop, lure, region, rng = cert.loop, cert.loop.lure(), lc.Region.of(cert), np.random.default_rng(0)
    rows, x = answers_of(cert), len(cert.center)
    summary = lc.Result("certified", "", loop, cert, region).summary()
    rest = lc.simulate(loop, cert.center, STEPS, memory=cert.memory).x[-1].ravel()

    def distances(starts):
        return np.linalg.norm(lc.simulate(loop, starts, STEPS, memory=cert.memory).x - rest, axis=2)

    def directions(nodes):
        u = rng.standard_normal((20, nodes, x // nodes))
        return (u / np.linalg.norm(u, axis=2, keepdims=True)).reshape(20, x)

    assert (abs(cert.center - rest) <= center_error(cert) + 1e-14).all()
    assert summary["equilibrium_offset"] == pytest.approx(np.linalg.norm(rest), abs=1e-10)
    if "the origin" not in rows["To where?"]:
        shown = re.search(r"\((.*?)\)", rows["To where?"])[1].split(", ")
        np.testing.assert_allclose(np.array(shown, dtype=float), rest, rtol=5e-4, atol=1e-12)

    where = rows["From where?"]
    if region.is_global:
        starts = rest + 100 * directions(1)
        bound = 100 * cert.outer_radius / cert.inner_radius
    else:
        ball = figure(where, "within" if x == 1 else "ball of radius")
        starts, bound = [region.boundary(20), cert.center + ball * directions(1)], cert.outer_radius
        if loop.nodes > 1:
            alone = np.arange(x) * loop.nodes // x == np.arange(20)[:, None] % loop.nodes
            starts.append(cert.center + figure(where, "displaced by") * directions(loop.nodes) * alone)
            starts.append(cert.center + figure(where, "at once by") * directions(loop.nodes))
        if cert.cover is not None:
            starts.append(np.where(rng.random((20, x)) < 0.5, *cert.cover))
        starts = np.vstack(starts)
        assert region.level(starts).max() <= 1 + 1e-9
    envelope = bound * figure(rows["How fast?"], "factor of") ** np.arange(STEPS + 1)
    assert (distances(starts).max(axis=1) <= envelope + 1e-12).all()

    if cert.product is not None:
        apart = distances(cert.center + summary["all_nodes_radius"] * directions(loop.nodes))
        assert figure(rows["From where else?"], "at once by") <= summary["all_nodes_radius"]
        assert apart[-1].max() < 1e-6 * apart[0].max()

    noise = rows["With disturbances?"]
    size = 1.0 if region.is_global else figure(noise, "up to")
    s = np.hstack([starts[:20], np.tile(cert.memory, (20, 1))])
    push, h_star = size * directions(1), lure.evaluate(cert.equilibrium[: lure.states])[0]
    for _ in range(STEPS):
        h = lure.evaluate(s)[0] - h_star
        assert ((cert.bounds[0] <= h) & (h <= cert.bounds[1])).all()
        s = lure.step(s)
        s[:, :x] += push
    assert np.linalg.norm(s[:, :x] - rest, axis=1).max() <= figure(noise, "within") * size + envelope[-1] + 1e-12


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["biased", "global", "memory", "product"])
@pytest.mark.slow
def test_an_edited_certificate_is_refused_or_shows_only_true_figures(kind):
    cert, passed, refused = genuine(kind), 0, 0
    assert_shown_figures_hold(cert)
    for change in edits(cert):
        try:
            edited = replace(cert, **change)
        except lc.InputError:
            continue
        if lc.check(edited):
            assert_shown_figures_hold(edited)
            passed += 1
        else:
            refused += 1
    assert min(passed, refused) > 10


def test_check_and_the_report_say_when_the_memory_must_not_start_at_zero():
    cert = genuine("memory")
    assert cert.memory == pytest.approx([20])
    assert "a start at zero is not covered" in lc.check(cert).reason
    assert "a start at zero is not covered" in answers_of(cert)["From where?"]
    assert "memory" not in lc.check(genuine("product")).reason


@pytest.mark.parametrize("slowness", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_ill_conditioned_equilibria_still_check_and_are_within_their_error(slowness, unit):
    import mpmath

    a, b, c, bias = 1 - slowness, -0.5 * slowness * unit, 1 / unit, slowness * unit
    cert = lc.certify(lc.LureLoop([[a]], [[b]], [[c]], state_bias=[bias]), objective="feasible").certificate
    with mpmath.workdps(60):
        exact = mpmath.findroot(lambda x: a * x + b * mpmath.tanh(c * x) + bias - x, (0.7 * unit, 0.71 * unit))
        assert abs(exact - cert.center[0]) <= center_error(cert)[0] < 1e-12 * unit / slowness


def test_a_point_shows_no_digit_in_doubt():
    assert point(np.array([0.24917, -3e-17, 1234.5]), error=np.array([1e-15, 1e-15, 30])) == "x = (0.2492, 0, 1200)"
    assert point(np.zeros(3)) == "the origin"


def test_the_least_radius_of_a_very_flat_region_is_not_overstated():
    M = np.array([[1, 0.5, 0.3], [0.5, 1, 0.2], [0.3, 0.2, 1]]) * np.outer([1, 1e20, 1e-5], [1, 1e20, 1e-5])
    assert lc.Region(M, np.zeros(3)).radii[0] == pytest.approx(1e-20, rel=1e-9, abs=0)
