"""Reference loops that were once answered wrongly."""

import numpy as np
import pytest
from helpers.support import assert_converges

import loopcert as lc


def answer(cases, name):
    return lc.certify(lc.load(next((cases / "faults").glob(f"{name}.*"))), objective="feasible")


@pytest.mark.parametrize(
    "name", ["zeroed_bias", "far_saddle", "yang_pendulum_small_linear", "no_equilibrium_found", "dai_quad2d_linear"]
)
def test_certified_at_the_origin(cases, name):
    result = answer(cases, name)
    assert not result.equilibrium.any()
    assert_converges(result.certificate, steps=1000)


def test_certified_where_it_settles(cases):
    result = answer(cases, "sb3_ddpg_linear")
    assert result.certified
    np.testing.assert_allclose(result.equilibrium, [0.0788, 0], atol=1e-4)


def test_the_others_are_told_the_truth(cases):
    assert "zero is not covered" in answer(cases, "needs_memory").reason
    kink, slow = answer(cases, "diverges_on_kink"), answer(cases, "slow")
    assert not kink.certified
    assert "is stable" not in kink.reason
    assert slow.certified or "below what rounding" in slow.reason
