"""The margins of published controllers, against the exact limits of their linearised loops."""

from dataclasses import replace

import numpy as np
import pytest

import loopcert as lc

KNOWN = {
    "pauli_pendulum": ((0.126, 2.642), 1, 2.2e-3),
    "yin_pendulum": ((0.520, 3.147), 2, 3.3e-3),
    "unstable10": ((0.311, 2.882), 0, 0.129),
}
"""The exact gain and delay, and the largest disturbance that a sweep of `rate` finds."""


@pytest.mark.parametrize("name", KNOWN)
def test_margins(cases, name, tmp_path):
    (low, high), delay, disturbance = KNOWN[name]
    loop = lc.load(cases / f"{name}.npz")
    found = lc.margins(loop, time_limit=3600)
    assert low < found.gain[0] < 1.05 * low and high / 1.05 < found.gain[1] < high
    assert found.exact["gain"] == pytest.approx((low, high), rel=5e-3)
    assert found.delay == found.exact["delay"] == delay
    assert found.disturbance >= disturbance
    about = {"gain": {"gain": found.gain}, "delay": {"delay": delay}, "disturbance": {}, "float32": {"float32": True}}
    for key, uncertainty in about.items():
        found.certificates[key].save(tmp_path / "proof.json")
        assert lc.check(lc.load_certificate(tmp_path / "proof.json"), loop.uncertain(**uncertainty))


def published(cases, plant, controller):
    folder = cases / "nonlinear"
    return lc.Loop(lc.load_plant(folder / f"{plant}.toml"), lc.load_controller(folder / f"{controller}.npz"))


def with_mass(loop, mass):
    return replace(loop, plant=loop.plant.with_parameters({"m": mass}))


def test_every_mass_from_006_to_026_converges(cases):
    loop = published(cases, "yin_pendulum", "yin_pendulum")
    result = lc.certify(with_mass(loop, (0.06, 0.26)), objective="feasible", time_limit=3600)
    assert lc.check(result.certificate, with_mass(loop, (0.06, 0.26)))
    for mass in (0.06, 0.1, 0.2, 0.26):
        assert abs(lc.simulate(with_mass(loop, mass), result.region.boundary(20), 10_000).x[-1]).max() < 1e-6


@pytest.mark.parametrize("masses", [(0.06, 0.30), (0.15, 0.30), (0.29, 0.31), (0.30, 0.30), (0.1, 1.0)])
def test_no_interval_that_holds_a_mass_of_030(cases, masses):
    assert lc.certify(with_mass(published(cases, "yin_pendulum", "yin_pendulum"), masses)).verdict == "unstable"


@pytest.mark.parametrize("width", [1e-5, 1e-3, 1e-2])
def test_a_gain_that_moves_the_equilibrium_of_the_pvtol(cases, width):
    loop = published(cases, "pvtol", "ditl_pvtol").uncertain(gain=(1, 1 + width))
    assert lc.certify(loop, objective="feasible", time_limit=3600)


@pytest.mark.slow
def test_the_gain_margin_of_the_pvtol(cases):
    """At a gain of 1/2 the thrust saturates, and beyond 2.586 the linearised loop is unstable."""
    loop = published(cases, "pvtol", "ditl_pvtol")
    found = lc.margins(loop, time_limit=3600)
    assert 0.5 < found.gain[0] < 0.5 * 1.05 and 2.586 / 1.05 < found.gain[1] < 2.586
    certificate = found.certificates["gain"]
    assert lc.check(certificate, loop.uncertain(gain=found.gain)) and len(certificate.pieces) < 100
    offsets = lc.Region.of(certificate).boundary(20) - certificate.center
    for gain in np.linspace(*found.gain, 7):
        member = loop.uncertain(gain=gain)
        rest = lc.simulate(member, np.zeros((1, 6)), 20_000).x[-1]
        assert abs(lc.simulate(member, rest + offsets, 10_000).x[-1] - rest).max() < 1e-6


def test_a_network_of_twenty_states_with_an_uncertain_matrix(cases):
    loop = lc.load(cases / "unstable10.npz")
    plant = loop.plant.uncertain({"k": (-0.1, 0.1)}, A={"k": loop.plant.A})
    result = lc.certify(replace(loop, plant=plant), objective="feasible", time_limit=3600)
    for factor in (0.9, 1.1):
        member = replace(loop, plant=replace(loop.plant, A=factor * loop.plant.A))
        assert abs(lc.simulate(member, result.region.boundary(20), 500).x[-1]).max() < 1e-6
