"""The enclosures of a trajectory hold the one that exact arithmetic gives."""

from fractions import Fraction
from itertools import islice

import numpy as np
import pytest
from scipy import sparse

import loopcert as lc
from loopcert.certificates.checker.arithmetic.balls import Ball, FixedMatrix
from loopcert.certificates.checker.reach import trajectory

exact = np.vectorize(Fraction, otypes=[object])


def assert_holds(ball, truth):
    assert (abs(exact(ball.mid) - truth) <= exact(ball.rad)).all()


@pytest.mark.parametrize("stored", [np.array, sparse.csr_array])
@pytest.mark.parametrize("scale", [1.0, 1e-160, 1e-310, 1e150])
def test_a_fixed_matrix_encloses_each_product(stored, scale):
    rng = np.random.default_rng(0)
    for width in (0.0, 1e-17, 0.1):
        M, x = rng.standard_normal((6, 9)) * max(scale, 1e-160), scale * rng.standard_normal(9)
        M_rad, x_rad = width * abs(M) * rng.random(M.shape), width * abs(x) * rng.random(9)
        product = FixedMatrix(Ball(stored(M), stored(M_rad))).times(x, x_rad)
        worst = exact(M) + exact(np.sign(x) * M_rad)
        assert_holds(product, worst @ (exact(x) + exact(np.sign(M[0]) * x_rad)))
        assert_holds(product, exact(M) @ exact(x))


@pytest.mark.parametrize("method", ["dense", "sparse", "zonotopes"])
@pytest.mark.parametrize("seed", range(3))
def test_a_relu_loop_stays_in_its_enclosures(method, seed):
    rng = np.random.default_rng(seed)
    A, B, W1, W2 = (0.4 * rng.standard_normal(shape) for shape in ((3, 3), (3, 1), (4, 3), (1, 4)))
    b1, b2, state = rng.standard_normal(4), rng.standard_normal(1), rng.standard_normal(3)
    loop = lc.Loop(lc.Plant(A, B), lc.Network.mlp([W1, W2], [b1, b2], activation="relu"))
    circuit = loop.circuit
    if method == "zonotopes":
        enclosures = trajectory.by_zonotopes(loop, state, rng.standard_normal(3), np.eye(3) + 0.1 * A)
    else:
        enclosures = trajectory.by_intervals(circuit, state, as_sparse=method == "sparse")
    x = exact(state)
    for ball in islice(enclosures, 15):
        z = np.maximum(exact(W1) @ x + exact(b1), 0)
        x = exact(A) @ x + exact(B) @ (exact(W2) @ z + exact(b2))
        assert_holds(ball, x)
    assert ball.rad.max() < 1e-8
