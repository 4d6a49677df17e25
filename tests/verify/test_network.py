import tracemalloc
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers.support import assert_converges, mesh, network, ring
from scipy import sparse

import loopcert as lc


@pytest.mark.slow
def test_a_large_loop_gets_a_sparse_certificate_with_true_node_radii(tmp_path):
    loop = mesh(14)
    result = lc.certify(loop)
    result.certificate.save(tmp_path / "cert.json")
    certificate, region = lc.load_certificate(tmp_path / "cert.json"), result.region
    assert lc.check(certificate, loop)
    assert certificate.engine == "network"
    assert certificate.P.nnz <= 16 * loop.nodes
    assert_converges(certificate, steps=100)
    directions = np.random.default_rng(0).standard_normal((loop.nodes, loop.nodes, 2))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    alone = (directions * np.diag(region.node_radii())[:, :, None]).reshape(loop.nodes, -1)
    assert 0.99 < region.level(alone).max() <= 1 + 1e-12
    assert_converges(certificate, region.common_radius() * directions.reshape(loop.nodes, -1), steps=100)


@pytest.mark.slow
def test_the_product_is_invariant_and_does_not_shrink_with_the_network():
    small, large = (lc.certify(ring(nodes), engine="network") for nodes in (20, 500))
    assert large.region.common_radius() > 0.7 * small.region.common_radius()
    product, rng = small.certificate.product, np.random.default_rng(0)
    u = rng.standard_normal((2000, 20, 4, 1))
    s = (product.shapes @ (u / np.linalg.norm(u, axis=2, keepdims=True)))[..., 0]
    after = lc.simulate(small.loop, s[..., :2].reshape(2000, -1), 1, memory=s[..., 2:].reshape(2000, -1))
    s = np.concatenate([part[1].reshape(2000, 20, 2) for part in (after.x, after.memory)], axis=2)
    assert np.linalg.norm(np.linalg.solve(product.shapes, s[..., None]), axis=2).max() <= product.rate


@pytest.mark.slow
def test_no_dense_matrix_is_formed():
    loop = ring(3000)
    tracemalloc.start()
    result = lc.certify(loop, objective="feasible")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sparse.issparse(result.region.matrix)
    assert peak < 8 * loop.plant_states**2 / 2


@pytest.mark.parametrize("options", [{"bound": 1.0}, {"state_box": 0.4}, {"cover": 0.1, "rate": 0.9}])
def test_fixed_boxes_and_demands(options):
    assert_converges(lc.certify(ring(30), engine="network", **options).certificate)


def test_saturated_inputs():
    assert_converges(lc.certify(replace(ring(30), input_limit=0.3), engine="network").certificate)


def test_an_unstable_node_is_found_by_sparse_methods():
    result = lc.certify(ring(700, gain=np.where(np.arange(700) == 123, -0.3, 1.0)))
    assert (result.verdict, result.nodes[0]) == ("unstable", 123)


def test_the_node_that_blocks_the_proof_is_named():
    result = lc.certify(ring(200, gain=np.where(np.arange(200) == 77, 0.15, 1.0)), bound=2.0, engine="network")
    assert (result.verdict, result.nodes[0]) == ("undecided", 77)


@pytest.mark.parametrize("graph", [nx.star_graph(1200), nx.barabasi_albert_graph(2500, 2, seed=0)])
def test_graphs_that_fill_in_get_a_local_proof(graph):
    certificate = lc.certify(network(graph), objective="feasible").certificate
    assert certificate.engine == "local"
    assert_converges(certificate, lc.Region.of(certificate).boundary(4), steps=60)


def test_a_hub_whose_input_acts_on_all_gets_a_clear_refusal():
    loop = network(nx.star_graph(4000))
    B = loop.plant.B + 0.1 * sparse.kron(loop.controller.S, np.eye(2))
    result = lc.certify(lc.Loop(lc.Plant(loop.plant.A, B), loop.controller))
    assert (result.verdict, result.nodes) == ("undecided", (0,))


def test_the_gate_shortens_only_near_the_node_to_blame():
    gate, proposed = lc.Gate(ring(200)), ring(200, gain=np.where(np.arange(200) == 50, -1.0, 1.02))
    before = gate.in_force.controller.theta4
    decision = gate.propose(proposed)
    held = np.flatnonzero((decision.loop.controller.theta4 != proposed.controller.theta4).any(axis=(1, 2)))
    assert 50 in held
    assert abs(held - 50).max() <= 3
    assert not np.array_equal(decision.loop.controller.theta4[0], before[0])
    assert_converges(decision.certificate, steps=200)
