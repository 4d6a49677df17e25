import mpmath
import numpy as np
import pytest
from helpers.support import pendulum, random_grnn

import loopcert as lc
from loopcert import verify
from loopcert.certificates import Multipliers


def test_tanh_constants_match_their_formulas():
    for width in (1e-6, 0.5, 3.0, 40.0):
        exact = mpmath.tanh(mpmath.mpf(width))
        for found, low in (
            (verify.sector_constants("tanh", -width, width), exact / width),
            (verify.slope_constants("tanh", -width, width), mpmath.sech(width) ** 2),
        ):
            assert found[0] <= low <= found[0] * (1 + 1e-9)
            assert found[1] == 1


@pytest.mark.parametrize("name", ["tanh", "sigmoid", "relu", "leaky_relu(0.1)", "saturation(-0.5, 1)"])
def test_constants_hold_every_chord_and_little_more(name):
    rng, f = np.random.default_rng(0), lc.Activation.parse(name)
    for _ in range(50):
        center, low, high = rng.normal(), -rng.uniform(0.1, 3), rng.uniform(0.1, 3)
        v = np.concatenate([np.linspace(low, -1e-4, 4000), np.linspace(1e-4, high, 4000)])
        chords, steps = (f(center + v) - f(np.array(center))) / v, np.diff(f(center + v)) / np.diff(v)
        for found, seen in ((verify.sector_constants, chords), (verify.slope_constants, steps)):
            least, most = found(f, low, high, center)
            assert least - 1e-9 <= seen.min() <= least + 0.02
            assert most - 0.02 <= seen.max() <= most + 1e-9


@pytest.mark.parametrize("loop", [random_grnn(0), random_grnn(1, 0.2, activation="relu"), pendulum(limit=0.5)])
def test_interval_bounds_hold_through_the_recurrence(loop):
    lure, rng = loop.lure(), np.random.default_rng(0)
    low, high = verify.interval_bounds(loop, state_box=0.3)
    s = np.zeros((500, lure.states))
    for _ in range(20):
        s[:, : lure.plant_states] = rng.choice([-0.3, 0.3], (500, lure.plant_states))
        h, s = lure.evaluate(s)[0], lure.step(s)
        assert ((low <= h) & (h <= high)).all()


def test_the_printed_lmi_is_the_papers_block_matrix_and_the_lmi_is_its_restriction():
    rng, loop = np.random.default_rng(0), random_grnn(0)
    sector = np.outer([0.2, 1.0], np.ones(loop.lure().neurons))
    system = verify.augmented_system(loop, sector, sector)
    A, B, C, D = system.A, system.B, system.C, system.D
    P, Q = (M + M.T for M in (rng.standard_normal((len(rows), len(rows))) for rows in (A, C)))
    printed = np.block(
        [
            [A.T @ P @ A - 0.81 * P + C.T @ Q @ C, A.T @ P @ B + C.T @ Q @ D],
            [B.T @ P @ A + D.T @ Q @ C, B.T @ P @ B + D.T @ Q @ D],
        ]
    )
    np.testing.assert_allclose(verify.printed_lmi(system, P, Q, 0.9), printed, atol=1e-10)
    np.testing.assert_allclose(verify.lmi(system, P, Q, 0.9), system.tie.T @ printed @ system.tie, atol=1e-10)


def test_the_printed_lmi_is_positive_on_an_explicit_vector():
    """At ξ = 0, z ≠ 0 and h = z/α inside the sector, V rises from zero and no multiplier term is negative."""
    loop, rng, q = random_grnn(0, 0.3), np.random.default_rng(0), 9
    box = np.full(q, 0.5)
    sector, slope = verify.sector_constants("tanh", -box, box), verify.slope_constants("tanh", -box, box)
    system, z = verify.augmented_system(loop, sector, slope), np.ones(q)
    vector = np.concatenate([np.zeros(len(system.A)), z / sector.mean(axis=0), z])
    for _ in range(20):
        root = rng.standard_normal(system.A.shape)
        taps = np.stack([np.diag(rng.random(q)), np.zeros((q, q)), np.diag(rng.random(q))])
        Q = verify.multiplier_matrix(Multipliers(rng.random(q), 2 + rng.random(q), taps))
        assert vector @ verify.printed_lmi(system, root @ root.T, Q) @ vector > 0


@pytest.mark.parametrize("loop", [random_grnn(3, nodes=2), pendulum()])
def test_the_augmented_system_and_the_lmi_agree_with_a_simulation(loop):
    cert, lure = lc.certify(loop, bound=0.3, multiplier="zames-falb").certificate, loop.lure()
    system = verify.augmented_system(loop, cert.sector, cert.slope)
    Q = verify.multiplier_matrix(cert.multipliers)
    M = verify.lmi(system, cert.P, Q, cert.rate)
    s, xi, total = np.zeros(lure.states), np.zeros(len(system.A)), 0.0
    s[: lure.plant_states] = xi[: lure.plant_states] = lc.Region.of(cert).boundary(1)[0]
    for _ in range(30):
        h, z = lure.evaluate(s)
        q = system.C @ xi + system.D @ np.append(h, z)
        following, s = system.A @ xi + system.B @ np.append(h, z), lure.step(s)
        change = following @ cert.P @ following - cert.rate**2 * xi @ cert.P @ xi + q @ Q @ q
        assert np.append(xi, z) @ M @ np.append(xi, z) == pytest.approx(change, abs=1e-7)
        xi, total = following, total + q @ Q @ q
        np.testing.assert_allclose(xi[system.loop_states], s, atol=1e-12)
        assert change < 1e-9
        assert total > -1e-9
        assert xi @ cert.P @ xi < 1


def test_region_geometry():
    region = lc.Region(np.array([[2.0, 1.0], [1.0, 2.0]]), np.array([1.0, 0.0]))
    np.testing.assert_allclose(region.radii, [3**-0.5, 1])
    assert region.volume == pytest.approx(np.pi / 3**0.5)
    assert region.project([0]).radii[0] == pytest.approx((2 / 3) ** 0.5)
    assert region.slice([0]).radii[0] == pytest.approx(0.5**0.5)
    assert region.contains([[1.7, 0], [1.71, 0]]).tolist() == [True, False]
    np.testing.assert_allclose(region.level(region.boundary(5)), 1)
