"""The checker's rounding bounds, against exact arithmetic."""

from fractions import Fraction
from itertools import product

import mpmath
import numpy as np
import pytest
from scipy import sparse

import loopcert as lc
from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.arithmetic.definite import positive_floor


def exact(matrix):
    return np.vectorize(Fraction, otypes=[object])(matrix.toarray() if sparse.issparse(matrix) else matrix)


def is_positive_definite(M):
    M = M.copy()
    for k in range(len(M)):
        if M[k, k] <= 0:
            return False
        M[k + 1 :] -= np.outer(M[k + 1 :, k], M[k]) / M[k, k]
    return True


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("scale", [1e-170, 1.0, 1e80])
def test_balls_hold_the_exact_result(store, scale):
    rng = np.random.default_rng(0)
    for _ in range(10):
        a, b, c = (
            scale
            * rng.standard_normal((3, 5, 5))
            * 10.0 ** rng.integers(-8, 8, (3, 5, 5))
            * (rng.random((3, 5, 5)) < 0.7)
        )
        A, B, C = (Ball.exact(store(matrix)) for matrix in (a, b, c))
        ball = (A @ B - Ball.exact(store(a @ b))) @ C.T + A * B
        truth = (exact(a) @ exact(b) - exact(a @ b)) @ exact(c).T + exact(a) * exact(b)
        assert (abs(truth - exact(ball.mid)) <= exact(ball.rad)).all()


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_definiteness_is_never_claimed_falsely(store):
    rng, proved = np.random.default_rng(0), 0
    for least in [sign * 10.0**power for sign in (-1, 1) for power in range(-19, -6)] * 3:
        Q, units = np.linalg.qr(rng.standard_normal((6, 6)))[0], 10.0 ** rng.uniform(-6, 6, 6)
        M = (Q * [least, 1e-3, 0.1, 1, 1, 1]) @ Q.T * np.outer(units, units)
        M = (M + M.T) / 2
        floor = positive_floor(Ball.exact(store(M)), np.arange(6))
        assert floor is not None or least < 1e-10
        if floor is not None:
            proved += 1
            assert is_positive_definite(exact(M) - exact(np.diag(floor)))
    assert proved >= 12


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_the_floor_holds_at_every_corner_of_an_uneven_ball(store):
    """The worst members of a ball are mid - D rad D, for the diagonal matrices of signs D (Rohn)."""
    rng, proved = np.random.default_rng(1), 0
    for _ in range(150):
        Q = np.linalg.qr(rng.standard_normal((4, 4)))[0]
        least = 10.0 ** rng.uniform(-12, -1)
        mid, rad = (Q * [least, 0.1, 1, 1]) @ Q.T, least * 10.0 ** rng.uniform(-5, 0.7, (4, 4))
        floor = positive_floor(Ball(store(mid), store(rad)), np.arange(4))
        proved += floor is not None
        for signs in product((1, -1), repeat=4) if floor is not None else ():
            corner = exact(mid) - exact(rad * np.outer(signs, signs)) - exact(np.diag(floor))
            assert is_positive_definite(corner + corner.T)
    assert 30 < proved < 140


def test_a_wide_radius_in_one_row_does_not_spend_the_margin_of_the_others():
    mid = np.array([[1, 1 - 1e-9, 0], [1 - 1e-9, 1, 0], [0, 0, 1]])
    assert positive_floor(Ball(mid, np.diag([0, 0, 0.5])), np.arange(3)) is not None
    assert positive_floor(Ball(mid, np.diag([0, 3e-9, 0])), np.arange(3)) is None


def test_sparse_elimination_finds_the_known_least_eigenvalue_of_a_grid():
    side = 40
    path = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    least = 8 * np.sin(np.pi / (2 * side + 2)) ** 2
    for offset in (-1e-8, 1e-13):
        M = sparse.csr_array(sparse.kronsum(path, path) - (least + offset) * sparse.eye_array(side**2))
        assert (positive_floor(Ball.exact(M), np.arange(side**2)) is not None) == (offset < 0)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("tanh", mpmath.tanh),
        ("sigmoid", mpmath.sigmoid),
        ("leaky_relu(0.25)", lambda h: max(h, h / 4)),
        ("saturation(-0.5, 2)", lambda h: min(max(h, -0.5), 2)),
    ],
)
def test_chords_and_values_hold_in_high_precision(name, function):
    rng, f = np.random.default_rng(0), lc.Activation.parse(name)
    star = rng.standard_normal(60) * 10.0 ** rng.uniform(-9, 1, 60)
    low, high = 10.0 ** rng.uniform(-9, 1.5, (2, 60)) * [[-1], [1]]
    with np.errstate(all="ignore"):
        least, most = nonlinearity.chords(f, Ball.exact(star), low, high)
    bottom, top = nonlinearity.values(f, star, star)
    with mpmath.workdps(80):
        for k, h in enumerate(map(mpmath.mpf, star)):
            assert bottom[k] <= function(h) <= top[k]
            for v in map(mpmath.mpf, np.linspace(low[k], high[k], 30)):
                assert (
                    least[k] - mpmath.mpf(1e-50) <= (function(h + v) - function(h)) / v <= most[k] + mpmath.mpf(1e-50)
                )
