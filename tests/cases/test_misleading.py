"""The reference cases on which a true verdict once misled."""

import numpy as np
import pytest
from helpers.support import cli

import loopcert as lc


@pytest.fixture
def misleading(cases):
    return cases / "misleading"


def test_a_fallen_pendulum_is_named_and_never_in_force(misleading):
    loop = lc.load(misleading / "fallen.npz")
    with pytest.warns(UserWarning, match=r"at x = \(0.01377, 0\), is unstable"):
        assert lc.certify(loop).equilibrium[0] == pytest.approx(-2.398, abs=1e-3)
    gate = lc.Gate(loop)
    assert gate.in_force is None and gate.decision.equilibrium[0] == pytest.approx(0.014, abs=1e-3)


def test_a_loop_that_is_stable_only_under_euler_says_so(misleading):
    exact = abs(np.e - 2.7 * (np.e - 1))
    with pytest.warns(UserWarning, match=f"is unstable.*{exact:.4g}"):
        lc.certify(lc.load(misleading / "only_euler.npz"))


@pytest.mark.parametrize("name", ["degenerate", "off_the_ray"])
def test_stable_loops_are_not_called_unstable(misleading, name):
    assert lc.certify(lc.load(misleading / f"{name}.npz")).verdict != "unstable"


def test_fast_sampling_shows_no_escape(misleading):
    assert lc.certify(lc.load(misleading / "fast_sampling.npz"), within=[0.55, 1], time_limit=5).basin.escapes == ()


def test_a_far_centre_is_shown_in_full(misleading):
    files = "--plant", misleading / "far_centre.toml", "--controller", misleading / "far_centre.npz"
    assert "350.04 " in cli("certify", *files, "--feedback", "positive", "--equilibrium", 350.04).stdout


def test_steps_with_memory_do_not_lead_into_the_ellipsoid(misleading):
    assert (
        "x alone may then still be outside"
        in cli("certify", misleading / "steps_with_memory.npz", "--within", 1.06).stdout
    )


def test_an_empty_basin_is_valid_and_fails_any_least_share(misleading):
    assert cli("check", misleading / "empty_basin.cert.json").returncode == 0
    assert cli("check", misleading / "empty_basin.cert.json", "--least-share", 0.01).returncode == 1
