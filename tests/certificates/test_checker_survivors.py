"""Conditions of the checker that `scripts/mutate_checker.py` could remove with no other test failing."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.dense_proofs import valid
from helpers.support import ring
from scipy import sparse

import loopcert as lc
from loopcert.certificates import Multipliers
from loopcert.certificates.checker.arithmetic import definite
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.reach import subdivision
from loopcert.certificates.checker.rules import premises, region

INDEFINITE = [[1.0, 2.0], [2.0, 1.0]]
DEFINITE = [[2.0, 1.0], [1.0, 2.0]]


def eliminated(matrix, fronts):
    fronts = [(np.array(own, dtype=int), np.array(border, dtype=int), children) for own, border, children in fronts]
    return definite._eliminate(sparse.csr_array(matrix), 1e-3, fronts)


def test_a_right_order_of_elimination_tells_definite_from_indefinite():
    fronts = [([0], [1], 0), ([1], [], 1)]
    assert eliminated(DEFINITE, fronts).max() < 1e-12
    assert eliminated(INDEFINITE, fronts) is None


@pytest.mark.parametrize(
    ("matrix", "fronts"),
    [
        pytest.param(DEFINITE, [([0, 1], [], 0), ([], [0], 0), ([], [0], 1), ([], [], 0)], id="spent border"),
        pytest.param(np.eye(2), [([0], [], 0), ([1], [0], 0)], id="spent row left over"),
        pytest.param(np.eye(2), [([0], [1, 1], 0), ([1], [], 1)], id="row listed twice"),
        pytest.param([[1, 0.1, 0.1], [0.1, 1, 0], [0.1, 0, 1]], [([0], [1], 0), ([1, 2], [], 1)], id="missed entry"),
        pytest.param(
            [[1, 0.8, 0], [0.8, 0.5, 0], [0, 0, 9]], [([0], [1], 0), ([2], [], 1), ([1], [], 0)], id="wrong parent"
        ),
        pytest.param(np.diag([1.0, -1.0]), [([0], [], 0)], id="row left out"),
        pytest.param(INDEFINITE, [([0], [1], 0), ([1], [], 0)], id="update left out"),
    ],
)
def test_a_wrong_order_of_elimination_proves_nothing(matrix, fronts):
    assert eliminated(matrix, fronts) is None


def test_a_row_is_not_eliminated_twice():
    """The second time its entries are skipped, so a negative δ stands in for a positive pivot."""
    front = np.array([0]), np.arange(0), 0
    assert definite._eliminate(sparse.csr_array(np.eye(1)), -1.0, [front]) is not None
    assert definite._eliminate(sparse.csr_array(np.eye(1)), -1.0, [front, front]) is None


def roomy_proof(**fields):
    """V = x², and h = x has ten times the room that it needs."""
    return Proof(replace(valid("offset"), P=np.eye(1), bounds=np.array([[-10.0], [10.0]]), **fields))


def test_subdivision_does_not_trust_the_inverse_of_p():
    assert subdivision.stays_in_boxes(roomy_proof())
    proof = roomy_proof()
    proof.inverse = np.eye(1) / 4
    assert not subdivision.stays_in_boxes(proof)


def test_subdivision_takes_no_more_neurons_than_its_rounding_allows(monkeypatch):
    monkeypatch.setattr(subdivision, "MOST_TERMS", 1)
    assert not subdivision.stays_in_boxes(roomy_proof())


def test_subdivision_needs_the_equilibrium_near_the_stated_point():
    assert not subdivision.stays_in_boxes(roomy_proof(equilibrium_radius=np.full(2, 0.01)))


def shares_memory(certificate, order, rows=None, **fields):
    """With taps of this order, and a P that leaves the memory out unless it has other `rows`."""
    q = len(certificate.multipliers.mu)
    multipliers = Multipliers(np.ones(q), np.ones(q), np.zeros((2 * order + 1, q, q)))
    P = np.eye(rows or certificate.loop.plant_states + 2 * order * q)
    return Proof(replace(certificate, multipliers=multipliers, P=P, **fields)).shares_memory


def test_the_filter_stands_for_the_memory_only_if_that_is_z_at_the_origin():
    cert = valid("plain")
    assert shares_memory(cert, 1)
    assert not shares_memory(cert, 0)
    assert not shares_memory(cert, 1, rows=cert.loop.plant_states + 3 * ring(2).lure().neurons)
    assert not shares_memory(cert, 1, equilibrium=cert.equilibrium + 1e-9)
    assert not shares_memory(valid("delayed"), 1)


def test_a_cycle_among_the_neurons_is_refused():
    proof = Proof(valid("global"))
    proof.model = replace(proof.model, D=Ball.exact(np.array([[0.0, 1.0], [1.0, 0.0]])))
    with pytest.raises(Refused, match="cycle"):
        premises.well_formed(proof)


@pytest.mark.parametrize(
    "loop",
    [
        lambda: valid("bilinear").loop,
        lambda: lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network.mlp([[[1.0]], [[-0.1]]])).uncertain(measurement=1e-5),
    ],
)
def test_contraction_takes_no_product_and_nothing_uncertain(loop):
    cert = lc.certify(loop(), objective="feasible", multiplier="sector").certificate
    proof = Proof(cert)
    proof.sparse, proof.at_origin = True, False
    with pytest.raises(Refused, match="a sparse P takes no"):
        premises.equilibrium(proof)


def test_a_rounding_that_overflows_explains_nothing():
    proof = Proof(valid("offset"))
    premises.equilibrium(proof)
    region.accuracy(proof)
    proof.distances = replace(proof.distances, rounding=np.full(2, np.inf))
    with pytest.raises(Refused, match="out of the range"):
        region.accuracy(proof)


@pytest.mark.parametrize("stored", [np.array, sparse.csr_array])
def test_a_point_is_held_only_if_rounding_leaves_no_doubt(stored):
    cert = replace(valid("offset"), center=np.array([3.0]), matrix=stored([[4.0]]))
    held = [region.holds_point(cert, np.array([x])) for x in (2.51, 3.49, 3.5, 3.51, 0.0, np.nan)]
    assert held == [True, True, False, False, False, False]


def test_a_region_that_follows_the_equilibrium_holds_no_fixed_point_unless_it_is_global():
    cert = replace(valid("offset"), matrix=np.eye(1), follows_equilibrium=True)
    assert not region.holds_point(cert, cert.center)
    assert region.holds_point(replace(cert, matrix=np.zeros((1, 1))), cert.center + 1e6)
