"""What a basin takes from reach sets: a tight envelope, cells over the controller's state, and a recurrent core."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.requirements import Pendulum, scalar

import loopcert as lc
from loopcert.certificates.checker.proof import Proof

EXACT = Pendulum(np.array([1.0, 0.6, 0.2]), 2.0, "euler", 0.0, 0.0, 0.0, (1.0, 1.0), False, (0, 0))


def exact_loop():
    return EXACT.loop.nominal


def hull(run, names=("a", "v")):
    return np.array([[run[name].min(), run[name].max()] for name in names]).T


@pytest.fixture(scope="module")
def small():
    return lc.certify(exact_loop(), within=0.01, objective="feasible")


def test_the_envelope_of_a_box_deep_in_the_ellipsoid_is_that_of_its_trajectories(small, tmp_path):
    true = hull(EXACT.sampled([[-0.01, 0.01], [-0.01, 0.01], [0, 0]], 100, 0))
    low, high = small.basin.envelope
    assert (low <= true[0]).all() and (true[1] <= high).all() and (high - low < 1.2 * np.ptp(true, axis=0)).all()
    assert (small.basin.share, small.basin.steps) == (1, 0) and small.region.radii[0] > 0.2
    small.certificate.save(tmp_path / "deep.json")
    assert '"format_version": 3' in (tmp_path / "deep.json").read_text()
    assert lc.check(lc.load_certificate(tmp_path / "deep.json"))


def test_a_depth_is_proved(small):
    def rule(**changes):
        return lc.check(replace(small.certificate, basin=replace(cells, **changes))).rule

    cells = small.certificate.basin
    assert rule(depth=cells.depth / 100) == "flow"
    assert rule(depth=min(4 * cells.depth, 1)) == "envelope"
    assert rule(depth=None) == "order"
    narrow = {"frame": cells.frame * cells.depth, "depth": 1.0, "envelope": 2 * cells.envelope}
    assert rule(**narrow) == "order" and rule(**narrow, ranks=cells.steps) is None
    for depth in (0, 1.5, [0.5]):
        with pytest.raises(lc.InputError, match="depth"):
            rule(depth=depth)


def test_under_noise_a_depth_leaves_room_for_all_that_the_noise_can_do():
    """x(t+1) = x / 2 + w ends anywhere within ±0.02. The one cell has no steps, so only the core's bound holds that."""
    loop = scalar("x + tanh(u) + w", -0.5, parameters={"w": (-0.01, 0.01)}, varying=["w"])
    certificate = lc.certify(loop, within=1e-4, bound=0.5).certificate
    cells = replace(certificate.basin, depth=1e-3, splits=[-1], steps=[0], ranks=[0])
    assert lc.check(replace(certificate, basin=replace(cells, envelope=[[-0.019], [0.019]]))).rule == "envelope"
    assert lc.check(replace(certificate, basin=replace(cells, envelope=[[-0.1], [0.1]])))


def test_cells_extend_over_the_controllers_state(tmp_path):
    result = lc.certify(exact_loop(), within=[1.5, 1], memory=0.8, objective="feasible", time_limit=20)
    basin, run = result.basin, EXACT.sampled([[-1.5, 1.5], [-1, 1], [-0.8, 0.8]], 200, 0)
    assert basin.share == 1 and basin.contains([1, -1, 0.7]) and not basin.contains([1, -1, 0.9])
    assert (basin.envelope[0, :2] <= hull(run)[0]).all() and abs(run["a"][-1]).max() < 1e-6
    assert "spans the controller's memory" in result.reason and "at zero" not in result.reason
    assert lc.report(result, tmp_path / "page.html", margins=False) == "certified"
    assert "memory[0] in [-0.8, 0.8]" in (tmp_path / "page.html").read_text(encoding="utf-8")
    for loop, options, message in ((exact_loop(), {}, "give within"), (scalar("u"), {"within": 1}, "has none")):
        with pytest.raises(lc.InputError, match=message):
            lc.certify(loop, memory=1, **options)


def test_a_state_of_the_controller_from_which_the_loop_fails_is_not_proved():
    """The memory m(t+1) = tanh(4 m - 2) has stable equilibria near -1 and 0.94, and an unstable one near 0.73."""
    layers = [lc.Layer([[0.0]], [-2.0], "tanh", R=[[4.0]]), lc.Layer([[1.0]], [0.0], "linear")]
    loop = lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network(layers))
    basin = lc.certify(loop, within=[[-3], [-1]], memory=1, equilibrium=[-2], time_limit=3).basin
    assert basin.contains([-2, 0.3]) and not basin.contains([-2, 0.9]) and 0.6 < basin.share < 0.87


@pytest.mark.slow
def test_a_disturbance_that_no_ellipsoid_absorbs_leaves_a_recurrent_core():
    """x(t+1) = x - tanh(x) / 2 + w ends within ±artanh(0.8), which is 1.0986."""
    loop = scalar("x + tanh(u) / 2 + w", -1.0, parameters={"w": (-0.4, 0.4)}, varying=["w"])
    result = lc.certify(loop, within=3, bound=0.5)
    assert result.verdict == "undecided" and lc.check(result.reach.certificate, loop)
    assert 1.0986 < result.basin.ultimate[1, 0] < 2.2 and result.basin.envelope[1, 0] >= 3
    assert result.basin.share == 1 and result.summary()["basin"]["steps_to"] == "recurrent set"
    assert "reach sets prove that it ends with x in" in result.reason
    assert lc.certify(loop, within=0.5, bound=0.5).basin is None


def test_beside_an_ellipsoid_the_ultimate_bound_is_that_of_the_reach_sets():
    loop = scalar("x + tanh(u) + w", -0.5, parameters={"w": (-0.01, 0.01)}, varying=["w"])
    result = lc.certify(loop, within=0.5, objective="feasible")
    assert 0.5 <= result.basin.envelope[1, 0] < 0.51
    assert result.certified and 0.02 < result.basin.ultimate[1, 0] < 0.021


def test_an_ultimate_bound_says_where_the_delay_line_starts():
    loop = scalar("x / 2 + tanh(u) + w", -0.1, parameters={"w": (-0.01, 0.01)}, varying=["w"]).uncertain(delay=(1, 1))
    assert lc.certify(loop, within=0.5, objective="feasible").reason.endswith("if the delay line starts at zero.")


def test_a_filter_that_is_the_memory_is_entered_only_with_a_memory_of_zero():
    loop = lc.Loop(lc.Plant([[0.8]], [[1.0]]), lc.GRNN([[0.0]], [[0.1]], [[1.0]], [[0.0]], [[-0.3]]))
    result = lc.certify(loop, within=0.01, multiplier="zames-falb")
    certificate, cells = result.certificate, result.certificate.basin
    assert certificate.is_global and Proof(certificate).shares_memory and result.basin.share == 1

    def with_memory(rows, size):
        return np.hstack([rows, np.tile([[-size], [size]], loop.controller.memory)])

    wider = replace(cells, box=with_memory(cells.box, 1e-9), envelope=with_memory(cells.envelope, np.inf))
    assert lc.check(replace(certificate, basin=wider)).rule == "entry"
    assert lc.certify(loop, within=0.01, memory=0.01).basin.share == 1
