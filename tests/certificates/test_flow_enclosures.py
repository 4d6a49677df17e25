"""The checker's enclosures of a differential equation hold its solutions, as mpmath and SciPy give them."""

import mpmath
import numpy as np
import pytest
from helpers.flows import TERMS, feedback, flow_plant, one_period, random_flow_loop, rate_of, true_path

from loopcert import Loop, Plant
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.arithmetic.exponential import exponential
from loopcert.certificates.checker.reach.sampled import Hull, advanced, is_lost, staged
from loopcert.certificates.checker.reach.zonotopes import Step, Zonotopes
from loopcert.certificates.checker.rebuild import weights_of
from loopcert.certificates.checker.rules.sampling import FlowBound
from loopcert.verify.theorem.flow_sectors import flow_map

MATRICES = {
    "small": [[0.1, -0.3], [0.2, -0.4]],
    "swinging": [[0.0, 1.0], [-900.0, -0.3]],
    "stiff": [[-1.0, 50.0], [-3.0, -2000.0]],
    "nilpotent": [[0.0, 7.0], [0.0, 0.0]],
    "growing": [[6.0, 1.0], [0.5, 2.0]],
}


def exact_exponential(X):
    """exp(X) and its mean over [0, 1], as arrays of mpmath's numbers."""
    n = len(X)
    block = mpmath.expm(mpmath.matrix(np.block([[X, np.eye(n)], [np.zeros((n, 2 * n))]]).tolist()))
    return np.array(block[:n, :n].tolist()), np.array(block[:n, n:].tolist())


def holds(ball, exact):
    return (abs(exact - ball.mid) <= ball.rad).all()


@pytest.mark.parametrize("is_quick", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_the_exponential_holds_mpmaths(name, is_quick):
    X = np.array(MATRICES[name])
    found = exponential(X[None], is_quick=is_quick)
    with mpmath.workdps(60):
        value, mean = exact_exponential(X)
        assert holds(found.mean[0], mean) and (found.value is None or holds(found.value[0], value))
    assert found.mean.rad.max() < 1e-8 * abs(found.mean.mid).max()
    modes, shapes = np.linalg.eig(X + 1e-9 * np.diag([1, 2]))
    times = (np.arange(20_000) + 0.5) / 20_000
    sizes = abs(np.einsum("ik,tk,kj->tij", shapes, np.exp(times[:, None] * modes), np.linalg.inv(shapes)))
    assert (sizes.mean(axis=0) <= found.variation[0] * (1 + 1e-4) + 1e-6).all()


def test_an_exponential_that_overflows_bounds_nothing():
    with np.errstate(all="ignore"):
        found = exponential(np.array([[[1e30]], [[np.nan]], [[800.0]], [[-1.0]]]))
    assert np.isfinite(found.mean.size).ravel().tolist() == [False, False, False, True]


@pytest.mark.parametrize("name", MATRICES)
def test_a_zero_order_hold_is_enclosed_and_not_taken_as_exact(name):
    A, B = np.array(MATRICES[name]), np.array([[0.3], [1.7]])
    enclosed = weights_of(Plant.from_continuous(A, B, dt=0.125).hold)
    with mpmath.workdps(60):
        value, mean = exact_exponential(0.125 * A)
        assert holds(enclosed[0], value) and holds(enclosed[1], 0.125 * mean @ B)
    assert enclosed[0].rad.max() > 0 and enclosed[0].rad.max() < 1e-10


def test_the_hold_of_a_decoupled_plant_keeps_its_zeros():
    A, _ = weights_of(Plant.from_continuous(np.diag([-1.0, 2.0]), np.eye(2), dt=0.3).hold)
    assert A.size[0, 1] == A.size[1, 0] == 0


def followed(loop, low, high, steps):
    """For each period, a box around the states during it, and the set at its end."""
    n = len(low)
    stages = staged(loop, np.zeros(n), np.eye(n))
    sets = Zonotopes(((low + high) / 2)[None], np.diag((high - low) / 2)[None])
    for _ in range(steps):
        hull = Hull(stages, 1)
        with np.errstate(all="ignore"):
            sets = advanced(Step(stages, sets), 20, n, hull.note)
        yield hull.boxes(sets)[0], sets


@pytest.mark.parametrize("term", TERMS)
def test_reach_sets_hold_the_solution_at_and_between_the_samples(term):
    seed = list(TERMS).index(term)
    loop, rng = random_flow_loop(term, seed), np.random.default_rng(seed)
    center = rng.uniform(-0.5, 0.5, 3)
    for radius in (0.0, 0.08):
        signs = rng.choice([-1.0, 1.0], (3 if radius else 1, 3))
        paths = np.array([true_path(loop, center + radius * own, 3) for own in signs])
        for step, (between, sets) in enumerate(followed(loop, center - radius, center + radius, 3)):
            assert ((between.low - 1e-9 <= paths[:, step]) & (paths[:, step] <= between.high + 1e-9)).all()
            # The first generators say where each start has gone, and the others are the errors.
            expected = sets.center + signs @ sets.generators[0, :3]
            errors = abs(sets.generators[0, 3:]).sum(axis=0)
            assert (abs(paths[:, step, -1] - expected) <= errors + 1e-9).all()
        assert errors.max() < (0.03 if radius else 1e-3)


def test_a_stiff_linear_plant_is_followed_in_few_substeps():
    A, B = [[0.0, 1.0, 0.0], [0.0, -1.0, 80.0], [0.0, -1e3, -1e6]], [[0.0], [0.0], [1e6]]
    loop = Loop(Plant.from_continuous(A, B, dt=0.01), feedback([-1.0, -0.1, 0.0], 1.0))
    start = np.array([0.5, 0.0, 0.0])
    ((between, sets),) = followed(loop, start, start, 1)
    u = loop.decide(start[None], np.zeros((1, 0)))[0]
    assert np.allclose(sets.center, loop.plant.step(start[None], u), atol=1e-9) and sets.radius().max() < 1e-4
    for dt in (1e-6, 1e-4, 3e-3):
        (x,) = Plant.from_continuous(A, B, dt=dt).step(start[None], u)
        assert ((between.low <= x) & (x <= between.high)).all()
    assert between.rad.max() < 2


@pytest.mark.parametrize(
    ("derivative", "start"), [("x**2 + u", 30.0), ("-sqrt(x) - 20 + u", 1.0), ("1 / x - 50 + u", -0.0)]
)
def test_a_solution_that_ends_within_the_period_is_lost(derivative, start):
    loop = Loop(flow_plant({"x": derivative}, 0.1), feedback([0.0]))
    ((between, sets),) = followed(loop, np.array([start]), np.array([start]), 1)
    assert is_lost(sets).all() and np.isnan(between.size).all()


@pytest.mark.parametrize("term", TERMS)
def test_the_bound_on_a_period_holds_every_solution_from_the_boxes(term):
    seed = 100 + list(TERMS).index(term)
    loop, rng = random_flow_loop(term, seed, dt=0.1), np.random.default_rng(seed)
    as_map, rate = flow_map(loop, np.zeros(3)), rate_of(loop.plant)
    starts = rng.uniform(-0.4, 0.4, (12, 3))
    h, _ = as_map.lure().evaluate(starts)
    of_derivative, of_rates, _ = as_map.neurons_of_flow()
    boxes = h.min(axis=0)[of_derivative], h.max(axis=0)[of_derivative], abs(h).max(axis=0)[of_rates]
    deviation = FlowBound(loop.flow, as_map.form).deviation(*boxes)
    assert deviation.max() < 0.03
    for x, u in zip(starts, loop.decide(starts, np.zeros((12, 0)))[0], strict=True):
        f = np.array(rate(x, u))
        missed = one_period(rate, x, u, 0.1)[-1] - x - as_map.form.integral @ f
        assert (abs(missed) <= deviation @ abs(f) + 1e-11).all()


def test_that_bound_is_nearly_met_by_a_scalar_plant():
    """For dx/dt = a x with a in [-1, 1] about J₀ = 0, the largest G - Γ is exp(T) - 1 - T."""
    loop = Loop(flow_plant({"x": "sin(x) + u"}, 0.5), feedback([-2.0]))
    form = flow_map(loop, np.array([np.pi / 2])).form
    everywhere = np.array([np.inf])
    (deviation,) = FlowBound(loop.flow, form).deviation(-everywhere, everywhere, everywhere)
    assert Ball.exact(deviation).low == pytest.approx(np.exp(0.5) - 1.5, rel=1e-9)
