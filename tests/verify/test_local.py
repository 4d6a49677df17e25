"""The local proof: its rule, its search, its equilibria off the origin, and its division among processes."""

import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers.dense_proofs import broken_rules
from helpers.local_proofs import certified, valid, with_sigmoids, with_zero_taps
from helpers.support import assert_converges, mesh, network, random_grnn, refuse_switch, ring
from scipy import sparse

import loopcert as lc
from loopcert.certificates import Multipliers
from loopcert.certificates.checker import by_nodes, center_error
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.rules.local import shared_squares
from loopcert.certificates.checker.rules.premises import equilibrium_distances
from loopcert.training.distributed.messages import Channel
from loopcert.verify.engines.candidate import Objective
from loopcert.verify.engines.local import links
from loopcert.verify.engines.local.local_descent import LocalDescent
from loopcert.verify.engines.local.node_barrier import NodeBarrier
from loopcert.verify.engines.local.process_group import Member, ProcessGroup, connected_group
from loopcert.verify.engines.network.layout import Layout, Scaled
from loopcert.verify.engines.network.small_blocks import positive_inverse
from loopcert.verify.theorem import augmented_system, lmi, multiplier_matrix
from loopcert.verify.theorem.centred_loop import CentredLoop


def with_coupled_inputs(loop):
    B = sparse.csr_array(loop.plant.B) + 0.1 * sparse.kron(loop.controller.S, np.eye(2))
    return lc.Loop(lc.Plant(loop.plant.A, B), loop.controller)


def with_local(**edits):
    local = valid().local
    return replace(valid(), local=replace(local, **{name: edit(getattr(local, name)) for name, edit in edits.items()}))


def with_share(factor, node=3):
    """The share of this node's own first state."""
    factors = np.ones(valid().local.shares.shape)
    factors[node, 4 * node] = factor
    return with_local(shares=lambda shares: shares * factors)


def with_mu(factor):
    return replace(valid(), multipliers=Multipliers(valid().multipliers.mu * factor))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(valid(), P=valid().P.toarray(), matrix=valid().matrix.toarray()), "needs a sparse P"),
        (lambda: with_local(axes=lambda axes: axes * 0.999), "axes are not those of P"),
        (lambda: with_local(axes=lambda axes: axes * 1.001), "axes are not those of P"),
        (lambda: with_mu(np.arange(12) != 5), "multiplier of neuron 5 is not positive"),
        (lambda: with_share(1.001), "shares of column 12 exceed one"),
        (lambda: with_share(0.0), "node 3 has no share"),
        (lambda: with_share(-1.0), "node 3 has no share"),
        (lambda: with_share(0.01), "does not hold at node 3"),
        (lambda: with_share(1e-320), "does not hold at node 3"),
        (lambda: with_local(owners=lambda owners: (owners + 3) % 6), "has no share"),
        (lambda: with_mu(np.where(np.arange(12) == 5, 100, 1)), "does not hold at node 2"),
        (lambda: with_mu(np.where(np.arange(12) == 5, 1e-3, 1)), "does not hold at node 2"),
        (lambda: replace(valid(), rate=0.5), "does not hold at node"),
        (lambda: replace(valid(), sector=valid().sector - [[1], [0]]), "does not hold at node"),
        (lambda: replace(valid(), loop=ring(6, gain=np.arange(6) != 4)), "does not hold at node 4"),
    ],
)
def test_each_condition_alone_refuses(make, message):
    certificate = make()
    assert message in lc.check(certificate).reason
    assert broken_rules(certificate) == ["decrease"]


def test_a_tiny_share_never_gives_a_negative_radius():
    """The product's rule has the same sum."""
    T, zero = Ball.exact(sparse.csr_array([[1e-118], [1e-118]])), np.zeros(2, dtype=int)
    for share in np.square(2.0**-400 * np.array([1e-30, 0.5, 0.99, 1.01, 1e30])):
        with np.errstate(all="ignore"):
            squares = shared_squares(T, np.arange(2), zero, zero, np.full(2, share))
        assert not (abs(squares.mid.toarray() - 1e-236 / share) > squares.rad.toarray()).any()


def test_taps_and_unmodelled_dynamics_are_refused():
    """Both make only a running sum of the multiplier terms positive."""
    assert "decrease" in broken_rules(with_zero_taps())
    loop = ring(3).uncertain(unmodelled=0.01)
    dense = lc.certify(loop, objective="feasible", multiplier="sector").certificate.parts()[0]
    n, q = dense.P.shape[0], len(dense.multipliers.mu)
    local = replace(valid().local, axes=np.tile(np.eye(4), (3, 1, 1)), owners=np.zeros(q), shares=np.ones((3, n + q)))
    forged = replace(dense, P=sparse.csr_array(dense.P), local=local)
    assert "no unmodelled dynamics" in lc.check(forged).reason


@pytest.mark.parametrize("owners", [np.full(12, 6), np.full(12, -1), np.full(12, 0.5), np.zeros(11)])
def test_owners_must_be_nodes(owners):
    with pytest.raises(lc.InputError, match="owners"):
        with_local(owners=lambda _: owners)


def largest_of_lmi(certificate):
    system = augmented_system(certificate.loop, certificate.sector, None, 0)
    matrix = lmi(system, certificate.P.toarray(), multiplier_matrix(certificate.multipliers), certificate.rate)
    return np.linalg.eigvalsh(matrix)[-1]


@pytest.mark.parametrize("seed", range(4))
def test_the_local_test_implies_the_dense_inequality(seed):
    """Also at the fastest rate that the rule takes, where it has nothing to spare."""
    loop = random_grnn(seed, target=0.25, nodes=1 + seed)
    certificate = certified(replace(loop, input_limit=1.0) if seed % 2 else loop, bound=0.3)
    slow, fast = certificate.rate, 0.0
    for _ in range(12):
        rate = (slow + fast) / 2
        holds = lc.check(replace(certificate, rate=rate)).rule != "decrease"
        slow, fast = (rate, fast) if holds else (slow, rate)
    assert largest_of_lmi(replace(certificate, rate=slow)) < 0
    if seed == 0:  # One node shares nothing, so its test is the inequality itself.
        assert largest_of_lmi(replace(certificate, rate=fast * 0.999)) > 0


class Processes(ProcessGroup):
    """A team in this process, whose other members get and give only bytes."""

    def __init__(self, owner):
        super().__init__(owner == 0)
        self.channel = Channel()
        self.others = [(Member(owner == k), Channel()) for k in range(1, owner.max() + 1)]
        self.jobs = []

    def ask(self, job, *given):
        self.jobs.append(job.__name__)
        order = self.channel.pack(given)
        answers = [channel.pack(job(member, *channel.unpack(order))) for member, channel in self.others]
        return super().ask(job, *given) + [self.channel.unpack(answer) for answer in answers]


@pytest.mark.parametrize("limit", [None, 0.5])
def test_the_gradient_against_finite_differences(limit, monkeypatch):
    """Of Σ tr(S_i²) / 2, with S from the dense G. Three processes have the nodes, and the blocks are in many parts."""
    monkeypatch.setattr(NodeBarrier, "priced", lambda self, S, squarings, nodes: S)
    monkeypatch.setattr(links, "_MOST_BLOCKS", 5)
    loop, rng = replace(random_grnn(1, nodes=4), input_limit=limit), np.random.default_rng(0)
    local = CentredLoop.of(loop)
    layout, q = Layout(local.lure), local.lure.neurons
    with Processes(np.array([0, 1, 2, 1])).leading():
        team = connected_group(loop)
    P = np.tile(np.eye(layout.size), (4, 1, 1))
    sharer = LocalDescent(local, layout, Objective("volume"), None, P, np.zeros(q), 0.2, team, None)
    R = sharer.allowed(P + 0.2 * rng.standard_normal(P.shape))
    point = [np.zeros(P.shape), *rng.uniform(-0.3, 0.3, (2, q)), rng.uniform(0.1, 0.2, q)]

    def scaled(X, u, gain, spread):
        moved = R + X @ R
        return Scaled(layout, moved, np.linalg.inv(moved), u, np.stack([gain - spread, gain + spread]), 0.9)

    proof = sharer.local_proof(scaled(*point))
    shares = np.maximum(proof.shares.toarray(), 1e-12)
    row_nodes = np.concatenate([np.repeat(np.arange(4), layout.size), proof.owners])

    def barrier(values):
        G = scaled(*values).forward(np.eye(local.rows))[0]
        return sum((((G[row_nodes == i] / shares[i]) @ G[row_nodes == i].T) ** 2).sum() / 2 for i in range(4))

    gradient = sharer.gradient(scaled(*point), 1.0, 0.1, 1.0)
    for k, by_part in enumerate(gradient[:4]):
        step = 1e-6 * rng.standard_normal(by_part.shape)
        step = sharer.allowed(step) if k == 0 else step
        ahead, behind = (barrier([*point[:k], point[k] + side * step, *point[k + 1 :]]) for side in (1, -1))
        assert (by_part * step).sum() == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("loop", "options"),
    [
        (network(nx.star_graph(40)), {}),
        (network(nx.barabasi_albert_graph(60, 2, seed=0)), {"objective": "volume"}),
        (with_coupled_inputs(mesh(4)), {}),
        (replace(ring(12), input_limit=0.3), {}),
        (ring(12), {"state_box": 0.2}),
        (ring(12), {"cover": 0.05, "rate": 0.95}),
        (with_sigmoids(ring(12)), {}),
        (with_sigmoids(ring(12), damping=0.8), {"bound": 0.5}),
    ],
)
def test_boundaries_converge(loop, options, tmp_path):
    certified(loop, **options).save(tmp_path / "cert.json")
    assert json.loads((tmp_path / "cert.json").read_text())["format_version"] == 2
    certificate = lc.load_certificate(tmp_path / "cert.json")
    assert lc.check(certificate, loop)
    assert_converges(certificate, steps=150)


def test_a_large_network_off_the_origin():
    loop = with_sigmoids(ring(400))
    certificate = lc.certify(loop, objective="feasible").certificate
    assert sparse.issparse(certificate.P)
    rest = lc.simulate(loop, np.zeros(800), 300).x[-1]
    assert abs(rest).min() > 0 and (abs(rest - certificate.center) <= center_error(certificate)).all()
    assert_converges(certificate, steps=100)


def moved(shift, widening=1.0):
    certificate = valid("sigmoid")
    point = certificate.equilibrium + shift
    return replace(
        certificate, equilibrium=point, center=point[:12], equilibrium_radius=widening * certificate.equilibrium_radius
    )


@pytest.mark.parametrize(
    ("make", "rule"),
    [
        (lambda: moved(0.0, 1e-9), "equilibrium"),
        (lambda: moved(np.where(np.arange(36) == 30, 1e-6, 0)), "equilibrium"),
        (lambda: moved(np.where(np.arange(36) == 3, 1e-6, 0)), "equilibrium"),
        (lambda: replace(moved(0.0), state_box=np.outer([-1, 1], np.full(24, 1e6))), "equilibrium"),
        (lambda: replace(moved(0.0), rate=0.1), "decrease"),
    ],
)
def test_each_premise_of_the_contraction_refuses(make, rule):
    assert lc.check(make()).rule == rule


def test_the_contraction_bounds_the_true_distance():
    rng, rest = np.random.default_rng(0), valid("sigmoid").equilibrium
    for _ in range(20):
        shift = 1e-4 * rng.standard_normal(36) * (rng.random(36) < 0.3)
        assert (abs(shift) <= equilibrium_distances(Proof(moved(shift))).error + 1e-14 * abs(rest)).all()


def test_the_contraction_takes_no_product():
    """Only the sum of its two neurons has a sector."""
    plant = lc.Plant.from_function(lambda x, u: 0.5 * x + u + 0.1 * x * np.tanh(x) + 0.1, 1, 1)
    loop = lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.1]]]))
    dense = lc.certify(loop, multiplier="sector", objective="feasible").certificate
    assert "takes no a·b" in lc.check(replace(dense, P=sparse.csr_array(dense.P))).reason


def test_the_node_that_blocks_the_proof_is_named():
    loop = ring(30, gain=np.where(np.arange(30) == 17, 0.15, 1.0))
    with Processes(np.arange(30) // 15).leading():
        result = lc.certify(loop, bound=2.0, engine="local", objective="feasible")
    assert (result.verdict, result.nodes[0]) == ("undecided", 17)
    assert "17" in result.reason


def test_a_team_finds_the_proof_of_one_process():
    loop = replace(with_coupled_inputs(ring(9)), input_limit=0.5)
    alone, team = certified(loop), Processes(np.arange(9) // 3)
    with team.leading():
        together = certified(loop)
    assert "check" in team.jobs and lc.check(together, loop)
    np.testing.assert_allclose(together.P.toarray(), alone.P.toarray(), rtol=1e-5, atol=1e-8)


def test_reports_are_a_verdict_only_if_they_have_every_node():
    halves, false = [np.arange(6) < 3, np.arange(6) >= 3], with_share(0.01, node=4)
    assert by_nodes.verdict(valid(), [by_nodes.report(valid(), half) for half in halves])
    reports = [by_nodes.report(false, half) for half in halves]
    assert reports[0].fault is None
    assert "at node 4" in by_nodes.verdict(false, reports).reason
    assert "tested node 3" in by_nodes.verdict(false, reports[:1] * 2).reason
    assert not by_nodes.verdict(false, [])


def test_a_message_that_fails_leaves_both_ends_with_the_same_loop():
    ours, theirs, first, second = Channel(), Channel(), ring(3), ring(3, gain=2.0)
    theirs.unpack(ours.pack(first))
    with pytest.raises(TypeError):
        ours.pack([second, object()])
    assert np.array_equal(theirs.unpack(ours.pack(second)).controller.theta4, second.controller.theta4)


def test_the_gate_keeps_a_local_proof_and_holds_back_the_node_to_blame():
    nodes, team = np.arange(60), Processes(np.arange(60) // 30)
    with team.leading():
        gate = lc.Gate(ring(60))
        team.jobs.clear()
        assert gate.propose(ring(60, gain=1.0001)).step == 1
        assert "gradient" not in team.jobs
        proposed = ring(60, gain=np.where(nodes == 45, -1.0, 1.02))
        decision = gate.propose(proposed)
    held = nodes[(decision.loop.controller.theta4 != proposed.controller.theta4).any(axis=(1, 2))]
    assert 45 in held and abs(held - 45).max() <= 3
    assert decision.certificate.local is not None and lc.check(decision.certificate, decision.loop)
    assert_converges(decision.certificate, steps=150)


def test_the_switching_rules_take_a_local_proof():
    assert refuse_switch(valid(), valid(), np.zeros((1, 24)), 5) is None
    assert "outside" in refuse_switch(valid(), valid(), np.full((1, 24), 10.0), 5)
    assert refuse_switch(None, valid("sigmoid"), valid("sigmoid").equilibrium[None, :24], 5) is None


@pytest.mark.parametrize("size", [1, 2, 5, 8])
def test_small_blocks_are_inverted_whatever_their_units(size):
    rng = np.random.default_rng(size)
    roots, units = rng.standard_normal((30, size, 2 * size)), 10.0 ** rng.integers(-6, 7, (30, size, 1))
    blocks, scale = roots @ roots.swapaxes(1, 2), units * units.swapaxes(1, 2)
    assert positive_inverse(blocks * scale) * scale == pytest.approx(np.linalg.inv(blocks), rel=1e-6, abs=1e-9)
