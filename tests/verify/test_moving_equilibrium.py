"""Margins of a constant that moves the equilibrium by many regions, against formulas and plain simulation."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers.piecewise_proofs import following, following_pieces
from helpers.uncertain_loops import plant

import loopcert as lc
from loopcert.certificates.checker import center_error
from loopcert.certificates.statements.assumptions import assumptions
from loopcert.verify.margins.intervals import Axis, Side, proved_interval
from loopcert.verify.margins.scheduler import take_turns
from loopcert.verify.options import Options
from loopcert.verify.robust.parts import PartSearch

STEP, WEIGHT, STIFFNESS, DAMPING, MOST_THRUST = 0.1, 10.0, 0.5, 2.0, 20.0


def lift():
    """A mass hangs on a soft position loop, so it rests far lower if it is heavier. The v³ keeps each region small."""
    following = [f"x + {STEP} * v", f"v + {STEP} * (u / m - {WEIGHT} + 5 * v**3)"]
    controller = lc.Network([lc.Layer([[-STIFFNESS, -DAMPING]], [WEIGHT])])
    return lc.Loop(plant(following, ("x", "v"), parameters={"m": 1.0}), controller, [[0.0], [MOST_THRUST]])


def lifted(x, v, factor, trim=0.0):
    """One step, where `factor` is the gain over the mass."""
    thrust = np.clip(WEIGHT - STIFFNESS * x - DAMPING * v + trim, 0, MOST_THRUST)
    return x + STEP * v, v + STEP * (factor * thrust - WEIGHT + 5 * v**3)


def between(name, low, high):
    """The certificate of the search that `margins` makes, but only as far as these ends."""
    axis, sides = Axis(lift(), name, 1.0), []
    for direction, end in (-1, low), (1, high):
        side = Side(PartSearch(Options(objective="feasible"), np.zeros(2), np.inf, True), axis, direction, False)
        side.limit = end
        sides.append(side)
    with np.errstate(all="ignore"):
        take_turns(sides, np.inf)
    assert not any(side.obstacle for side in sides)
    return proved_interval(*sides)


@pytest.mark.parametrize(("name", "power"), [(None, 1), ("m", -1)])
def test_each_plant_converges_from_the_region_about_its_own_equilibrium(name, power):
    ends, certificate = between(name, 0.7, 1.4)
    assert certificate.follows_equilibrium and len(certificate.pieces) < 20
    error = center_error(certificate)
    for proof in [certificate, *certificate.parts()]:
        offsets = lc.Region.of(proof).boundary(16) - proof.center
        values = np.linspace(*Axis(lift(), name, 1.0).range_in(proof.loop), 9)[:, None]
        height = WEIGHT * (1 - values**-power) / STIFFNESS
        assert (abs(height - certificate.center[0]) <= error[0]).all()
        x, v = height + offsets[:, 0], 0 * height + offsets[:, 1]
        for t in range(600):
            assert np.hypot(x - height, v).max() <= proof.outer_radius * proof.rate**t + 1e-12
            x, v = lifted(x, v, values**power)
    assert WEIGHT * abs(1 / ends[0] - 1 / ends[1]) / STIFFNESS > 5 * lc.Region.of(certificate).radii[-1]


@pytest.mark.slow
def test_the_margins_reach_the_limit_of_the_thrust(tmp_path):
    found = lc.margins(lift(), time_limit=3600)
    limit = MOST_THRUST / WEIGHT
    assert 1 / limit < found.gain[0] < 1.02 / limit
    assert limit / 1.02 < found.parameters["m"][1] < limit
    lc.report(found, tmp_path / "margins.html")


def test_an_integrator_starts_where_it_carries_each_plant_s_weight():
    loop = lift()
    loop = replace(loop, controller=loop.controller.with_state(A=[[1.0]], B=[[STEP, 0.0]], C=[[-0.1]]))
    search = PartSearch(Options(objective="feasible"), np.zeros(3), np.inf, may_follow=True)
    with np.errstate(all="ignore"):
        certificate = search.quick(loop.uncertain(gain=(0.98, 1.02)))
    assert certificate.follows_equilibrium and certificate.needs_memory
    said = " ".join(assumptions(certificate.loop, certificate))
    assert "the true plant's own equilibrium" in said and "starts at zero" not in said and "It states" not in said
    for gain in 0.98, 1.02:
        x, v = (lc.Region.of(certificate).boundary(16) - certificate.center).T
        integral = WEIGHT * (1 - 1 / gain) / 0.1
        for t in range(600):
            assert np.hypot(x, v).max() <= certificate.outer_radius * certificate.rate**t + 1e-12
            (x, v), integral = lifted(x, v, gain, -0.1 * integral), integral + STEP * x


def test_the_memory_starts_at_each_plant_s_own_equilibrium():
    certificate = following(delay=1)
    assert certificate.needs_memory
    offsets = lc.Region.of(certificate).boundary(4)[:, 0] - certificate.center[0]
    for gain in certificate.loop.uncertainty.gain:
        rest = 0.0
        for _ in range(100):
            rest = rest / 2 + gain * (1 - np.tanh(rest) / 5)
        x, under_way = rest + offsets, 1 - np.tanh(rest) / 5
        for t in range(30):
            assert abs(x - rest).max() <= certificate.outer_radius * certificate.rate**t + 1e-12
            x, under_way = x / 2 + gain * under_way, 1 - np.tanh(x) / 5
    for text in lc.check(certificate).reason, " ".join(assumptions(certificate.loop, certificate)):
        assert "must start at its value in the true plant's own equilibrium" in text
        assert "no one set of starts" in text and "start at zero." not in text


def test_such_a_proof_holds_no_fixed_state():
    with pytest.raises(lc.InputError, match="own equilibrium"):
        lc.Region.of(following()).contains(following().center)


@pytest.mark.parametrize("make", [following, following_pieces])
def test_it_is_stored_as_version_3(make, tmp_path):
    make().save(path := tmp_path / "proof.json")
    assert json.loads(path.read_text())["format_version"] == 3
    stored = lc.load_certificate(path)
    assert lc.check(stored, make().loop) and all(part.follows_equilibrium for part in stored.parts())


@pytest.mark.slow
def test_a_traced_plant_is_compared_with_its_function_at_each_equilibrium():
    """On numbers alone the function has a dent, far below the nominal equilibrium, where a gain of 0.7 rests."""

    def dented(x, u):
        dent = (x.dtype != object) * np.maximum(1 - abs(x[0] + 8.5), 0)
        return [x[0] + STEP * x[1], x[1] + STEP * (u[0] - WEIGHT + 5 * x[1] ** 3) + is_dented[0] * dent]

    is_dented = [False]
    loop = lc.Loop(lc.Plant.from_function(dented, 2, 1), lift().controller, lift().input_limit)
    is_dented[0] = True
    assert lc.certify(loop, objective="feasible")
    with pytest.raises(lc.InputError, match="it gives"):
        lc.margins(loop, time_limit=3600)
