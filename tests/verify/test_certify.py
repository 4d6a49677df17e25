import itertools
import json
import sys
import types
from dataclasses import replace

import numpy as np
import pytest
from helpers.support import PENDULUM, assert_converges, pendulum, random_grnn, ring

import loopcert as lc
from loopcert.verify.engines import candidate
from loopcert.verify.engines.conic import sdp
from loopcert.verify.engines.dense import descent


@pytest.mark.parametrize("seed", range(24))
def test_random_loops_are_certified_exactly_when_their_linearisation_is_stable(seed):
    rng = np.random.default_rng(seed)
    shape = {"nodes": int(rng.integers(1, 5)), "sizes": tuple(rng.permutation([1, 2, 3]))}
    stable = lc.certify(
        random_grnn(seed, rng.uniform(0.3, 0.97), **shape), objective="feasible" if seed % 6 else "volume"
    )
    assert stable.verdict == "certified"
    assert_converges(stable.certificate)
    unstable = lc.certify(random_grnn(seed, 1 + 10 ** rng.uniform(-4, 0), **shape))
    assert (unstable.verdict, unstable.certificate, unstable.region) == ("unstable", None, None)


@pytest.mark.parametrize(
    "options",
    [{"engine": name} for name in ("riccati", "interior", "network")] + [{"solver": "scs"}, {"solver": "clarabel"}],
)
def test_every_engine_gives_both_verdicts(options):
    assert lc.certify(random_grnn(0, 1.001), bound=0.5, **options).verdict == "unstable"
    assert_converges(lc.certify(ring(2), bound=0.5, **options).certificate)


def test_a_scalar_loop_reaches_its_true_region():
    """x⁺ = 1.2 x - tanh(x) converges exactly for |x| below the root of 0.2 x = tanh x."""
    result = lc.certify(lc.LureLoop([[1.2]], [[-1.0]], [[1.0]]), rate=0.99999)
    assert 0.99 * 4.99954 < result.region.radii[0] < 4.99955
    assert 0.9 < lc.tightness(result).ratio <= 1
    assert "not proof" in str(lc.tightness(result))


def test_engines_reach_the_optimum_of_a_plainly_written_sdp():
    import cvxpy as cp

    loop, width = ring(2), 1.0
    A, B, C = (getattr(loop.lure(), name) for name in "ABC")
    P, mu, now = cp.Variable((8, 8), symmetric=True), cp.Variable(4, nonneg=True), np.eye(8, 12)
    h, z, following = C @ now, np.eye(12)[8:], np.hstack([A, B])
    term = (h - z).T @ cp.diag(mu) @ (z - np.tanh(width) / width * h)
    lmi = following.T @ P @ following - now.T @ P @ now + term + term.T
    contained = [P >> np.outer(row, row) / width**2 for row in C]
    best = cp.Problem(cp.Minimize(cp.trace(P[:4, :4])), [lmi << 0, *contained]).solve(solver="CLARABEL")
    for engine in ("auto", "sdp"):
        found = lc.certify(loop, bound=width, objective="trace", multiplier="sector", engine=engine)
        assert found.region.trace == pytest.approx(best, rel=1e-3)


@pytest.mark.slow
def test_the_region_does_not_depend_on_units():
    loop, units = ring(3), np.array([1e3, 1e-3])
    T, grnn = np.tile(units, 3), loop.controller
    plant = lc.Plant(T[:, None] * loop.plant.A.toarray() / T, T[:, None] * loop.plant.B.toarray())
    scaled = lc.Loop(plant, replace(grnn, theta2=grnn.theta2 / units[:, None], theta3=grnn.theta3 / units[:, None]))
    assert lc.certify(scaled).region.mean_radius == pytest.approx(lc.certify(loop).region.mean_radius, rel=0.02)


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "relu", "leaky_relu(0.1)", "saturation"])
def test_biased_networks_are_certified_about_their_true_equilibrium(activation):
    loop = pendulum(activation, biased=True, limit=2.0, widths=(5,))
    result = lc.certify(loop, multiplier="sector")
    assert_converges(result.certificate)
    np.testing.assert_allclose(
        result.region.center, lc.simulate(loop, result.region.center + 1e-5, 2000).x[-1], atol=1e-10
    )
    assert f"{np.linalg.norm(result.region.center):.3g} from the origin" in result.reason


def test_output_feedback_through_a_stacked_rnn():
    layers = [
        lc.Layer([[1.0], [0.0]], activation="tanh", R=[[0, 0], [1, 0]]),
        lc.Layer([[1.3, -1.1]], activation="tanh", R=[[0.05]]),
        lc.Layer([[-10.0]]),
    ]
    assert_converges(
        lc.certify(lc.Loop(replace(PENDULUM, C=[[1, 0]]), lc.Network(layers)), multiplier="sector").certificate
    )


def test_a_state_box_holds_the_region():
    result = lc.certify(ring(3), state_box=[0.3, 0.5])
    reach = np.sqrt(np.diag(np.linalg.inv(result.region.matrix))) / np.tile([0.3, 0.5], 3)
    assert 0.99 < reach.max() <= 1
    assert_converges(result.certificate)


def test_linear_relaxation_beats_intervals_in_a_deep_network():
    options = {"loop": pendulum(widths=(6, 6, 6)), "bound": 0.6, "multiplier": "sector"}
    linear, interval = (lc.certify(propagation=name, **options) for name in ("linear", "interval"))
    assert_converges(linear.certificate)
    assert not interval or linear.region.volume > interval.region.volume


@pytest.mark.slow
def test_a_demanded_rate_and_box_are_met_or_refused():
    result = lc.certify(ring(2), rate=0.8, cover=[0.4, 0.1])
    assert result.certificate.rate <= 0.8
    assert result.region.contains(np.array(list(itertools.product([-1, 1], repeat=4))) * [0.4, 0.1, 0.4, 0.1]).all()
    assert_converges(result.certificate)
    assert "slower rate" in lc.certify(ring(2), rate=0.1).reason
    assert "smaller box" in lc.certify(ring(2), cover=100).reason


@pytest.mark.parametrize(("odd", "best"), [(False, 0.9114), (True, 1.0869)])
def test_published_slopes_are_reached_and_never_passed(odd, best):
    """Example 6 of Carrasco, Heath, Zhang, Ahmad and Wang, IEEE TAC 65(11). Its circle criterion gives 0.651."""

    def verdict(slope, **options):
        activation = lc.Activation("slope_restricted", 0, slope, odd)
        return lc.certify(lc.LureLoop([[0.5, 0], [1, 0]], [[-1], [0]], [[2, 0.92]], None, activation), **options)

    assert verdict(0.645, multiplier="sector").region.is_global
    assert not verdict(0.655, multiplier="sector")
    assert verdict(0.99 * best).region.is_global
    assert not verdict(1.001 * best, multiplier=lc.ZamesFalb(4))


@pytest.mark.slow
def test_repeated_multipliers_enlarge_the_region():
    options = {"loop": pendulum(), "objective": "trace"}
    sector, repeated = (lc.certify(multiplier=kind, **options) for kind in ("sector", lc.ZamesFalb(1, "all")))
    assert repeated.region.trace < 0.99 * sector.region.trace
    assert_converges(repeated.certificate)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "interior"])
@pytest.mark.parametrize(("objective", "sign"), [("trace", -1), ("volume", 1)])
def test_a_richer_multiplier_is_never_worse(objective, sign, engine):
    options = {"loop": pendulum(), "objective": objective, "engine": engine}
    sector, richer = (lc.certify(multiplier=kind, **options).region for kind in ("sector", lc.ZamesFalb(1)))
    assert sign * getattr(richer, objective) >= sign * getattr(sector, objective)


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(descent, "grow", interrupted)
    result = lc.certify(ring())
    assert "Ctrl-C" in result.reason
    assert_converges(result.certificate)


def test_a_time_limit_returns_the_best_so_far(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(candidate, "clock", types.SimpleNamespace(now=lambda: np.inf if next(ticks) > 30 else 0.0))
    result = lc.certify(ring(), time_limit=1000)
    assert "time limit" in result.reason
    assert_converges(result.certificate)


def test_a_solvers_wrong_answer_is_retried_and_then_undecided(monkeypatch):
    calls = []

    def lying(program, *_):
        calls.append(program)
        return np.eye(len(program.root)), np.zeros(len(program.theta_scale))

    monkeypatch.setattr(sdp, "_solve", lying)
    assert lc.certify(ring(2), bound=1.0, solver="scs").verdict == "undecided"
    assert len(calls) == 3


def test_mosek_without_a_licence_gets_one_sentence(monkeypatch):
    def no_licence():
        raise OSError

    monkeypatch.setitem(sys.modules, "mosek", types.SimpleNamespace(Env=no_licence, Error=OSError))
    with pytest.raises(lc.InputError, match=r"^MOSEK has no valid licence;[^.]*\.$"):
        lc.certify(ring(2), solver="mosek")


def test_an_sdp_too_large_is_refused_with_the_engine_to_use():
    with pytest.raises(lc.InputError, match='engine="riccati"'):
        lc.certify(ring(100), engine="sdp")


def test_results_display_as_json_and_in_a_notebook():
    loop = ring(2, gain=-1)
    result = lc.certify(replace(loop, plant=replace(loop.plant, node_names=["<b>", "<b>"])))
    assert json.loads(json.dumps(result.summary(), allow_nan=False))["verdict"] == "unstable"
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


@pytest.mark.parametrize(
    "options", [{"bound": -1}, {"bound": 1, "state_box": 1}, {"engine": "x"}, {"rate": 2}, {"multiplier": "popov"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(lc.InputError, match=next(iter(options))):
        lc.certify(ring(2), **options)
