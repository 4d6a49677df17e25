"""A weight for each link, and the paper's two predecessors."""

import json
import tracemalloc
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers.runs import ranks
from helpers.support import ROOT, assert_converges, cli, jacobian, network, random_grnn, ring

import loopcert as lc
from loopcert.files import fingerprint, from_arrays, to_arrays
from loopcert.reports import wording
from loopcert.systems import shift_operator
from loopcert.systems.matrices import dense
from loopcert.training.distributed.communication import Communicator
from loopcert.training.gate.interpolation import interpolate
from loopcert.training.trainer.changes import network_at
from loopcert.training.trainer.consensus import Consensus
from loopcert.training.trainer.gradients import MessagePassing
from loopcert.training.trainer.learner import Learner
from loopcert.training.trainer.rows import from_rows, to_rows

STORED = ROOT / "tests" / "stored" / "v2"
FORMS = {
    "links": {"links": True},
    "convolutional": {"hops": (0, 2, 1), "recurrent": False},
    "multi-hop": {"hops": (1, 0, 0)},
    "all hops": {"hops": (2, 3, 2)},
    "links without memory": {"hops": (0, 1, 1), "recurrent": False, "links": True},
}
every_form = pytest.mark.parametrize("form", FORMS)
three_forms = pytest.mark.parametrize("form", list(FORMS)[:3])


def unlike(form):
    """Four unlike nodes with all sizes different. Links are in no order, and one carries nothing."""
    loop, rng, options = random_grnn(3, nodes=4), np.random.default_rng(1), dict(FORMS[form])
    by_link = options.pop("links", False)
    grnn = lc.GRNN.random(loop.grnn.S, 2, 1, 3, **options)
    if by_link:
        grnn = grnn.with_link_weights(spare=np.argwhere(grnn.S.T == 0)[:1])
        grnn = replace(grnn, links=rng.permutation(grnn.links))
    return replace(loop, controller=grnn.with_weights([0.3 * rng.standard_normal(w.shape) for w in grnn.weights]))


def stable(form, graph=None):
    """The damped rotations of `network`, with small weights wherever the form has more."""
    loop, options = network(graph or nx.cycle_graph(4)), dict(FORMS[form])
    by_link = options.pop("links", False)
    grnn = lc.GRNN.random(loop.grnn.S, 2, 2, 2, **options)
    grnn = grnn.with_link_weights() if by_link else grnn
    rng = np.random.default_rng(2)
    weights = [0.02 * rng.standard_normal(theta.shape) for theta in grnn.weights]
    weights[1] += loop.grnn.theta2
    weights[3][:, :2] += loop.grnn.theta4
    return replace(loop, controller=grnn.with_weights(weights))


def by_hand(grnn, x, memory):
    """One sample's u and z, from the documented sums."""
    S, (theta1, theta2, theta3, theta4), (a, b, c) = dense(grnn.S), grnn.node_weights, grnn.hops
    X = x.reshape(grnn.nodes, -1)

    def filtered(signal, theta, exponents):
        blocks = zip(exponents, np.split(theta, len(exponents), axis=1), strict=True)
        return sum(np.einsum("ik,ikl->il", np.linalg.matrix_power(S, k) @ signal, block) for k, block in blocks)

    H = filtered(X, theta2, [0])
    if grnn.recurrent:
        H += filtered(memory.reshape(grnn.nodes, -1), theta1, range(a + 1))
    if grnn.links is not None:
        for (j, i), theta in zip(grnn.links, theta3, strict=True):
            H[i] += S[i, j] * X[j] @ theta
    elif b:
        H += filtered(X, theta3, range(1, b + 1))
    return filtered(np.tanh(H), theta4, range(c + 1)).ravel(), np.tanh(H).ravel()[: grnn.memory]


def signals(loop, batch=3):
    rng = np.random.default_rng(4)
    return rng.standard_normal((batch, loop.plant_states)), rng.standard_normal((batch, loop.grnn.memory))


def by_node(rows, nodes):
    return np.ascontiguousarray(rows.T).reshape(nodes, rows.shape[1] // nodes, len(rows))


@every_form
def test_the_step_and_the_circuits_are_the_documented_sums(form):
    loop = unlike(form)
    grnn, (x, memory) = loop.grnn, signals(loop)
    expected = [np.array(part) for part in zip(*map(by_hand, [grnn] * 3, x, memory), strict=True)]
    circuits = [grnn.circuit(as_sparse=as_sparse).evaluate(y=x, memory=memory) for as_sparse in (False, True)]
    for u, z in (grnn.step(x, memory), *((found["u"], found["memory"]) for found in circuits)):
        np.testing.assert_allclose(u, expected[0], atol=1e-12)
        np.testing.assert_allclose(z, expected[1], atol=1e-12)
    np.testing.assert_allclose(loop.lure().linearised(np.ones(12)), jacobian(loop), atol=1e-6)


@every_form
def test_gradients_equal_finite_differences_of_a_simulation(form):
    loop = unlike(form)
    C = np.random.default_rng(5).standard_normal((8, 8))
    loop = replace(loop, plant=replace(loop.plant, C=C), input_limit=0.5)
    grnn, (x, memory) = loop.grnn, signals(loop)

    def loss(weights):
        path = lc.simulate(loop.with_weights(weights), x, 4, memory=memory)
        return ((path.x**2).sum() + (path.u**2).sum()) / len(x)

    backend = MessagePassing(loop, lc.Settings(), Communicator(4))
    rollout = backend.run(to_rows(grnn), by_node(x, 4), by_node(memory, 4), np.zeros((4, 1, 1, 1)), terminal_factor=1.0)
    assert rollout.losses.sum() == pytest.approx(loss(grnn.weights))
    rng = np.random.default_rng(6)
    for k, gradient in [*enumerate(from_rows(grnn, rollout.gradient))] * 4:
        way = rng.standard_normal(gradient.shape)
        ends = [loss([w + h * way if i == k else w for i, w in enumerate(grnn.weights)]) for h in (1e-6, -1e-6)]
        assert (gradient * way).sum() == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5, abs=1e-7)


@pytest.mark.needs("tensorflow")
@three_forms
def test_tensorflow_agrees(form):
    from loopcert.training.keras import ClosedLoop
    from loopcert.training.tensorflow.autodiff import Autodiff, tf

    loop = unlike(form)
    x, memory = signals(loop)
    given = to_rows(loop.grnn), by_node(x, 4), by_node(memory, 4), np.zeros((3, 4, 2, 3))
    theirs = Autodiff(loop, lambda x, u: tf.reduce_sum(x**2, 2) + tf.reduce_sum(u**2, 2), compiled=False)
    ours = MessagePassing(loop, lc.Settings(), Communicator(4))
    gradients = [backend.run(*given, terminal_factor=2.0).gradient for backend in (ours, theirs)]
    np.testing.assert_allclose(*gradients, rtol=1e-9, atol=1e-12)
    model = ClosedLoop(loop, horizon=3)
    np.testing.assert_allclose(model(x)[:, -1, :8], lc.simulate(loop, x, 3).x[-1], atol=1e-12)
    assert fingerprint(replace(loop, controller=model.cell.export())) == fingerprint(loop)


def test_link_weights_start_from_the_same_controller():
    loop = random_grnn(0)
    x, memory = signals(loop)
    linked = loop.grnn.with_link_weights()
    assert len(linked.links) == np.count_nonzero(loop.grnn.S)
    np.testing.assert_allclose(np.hstack(linked.step(x, memory)), np.hstack(loop.grnn.step(x, memory)), atol=1e-12)


def test_a_links_update_reads_only_nodes_within_reach():
    proposals = []
    for far in (1.0, np.nan):
        loop = stable("links", nx.cycle_graph(30))
        learner = Learner(loop, lc.Settings(horizon=2), Communicator(30))
        learner.weights[learner.rows.owners == 15] *= far
        proposals.append(learner.propose(1)[0])
    owners = learner.rows.owners
    np.testing.assert_array_equal(proposals[0][owners == 0], proposals[1][owners == 0])
    assert np.isnan(proposals[1][owners == 14]).any()


def test_consensus_moves_a_nodes_links_as_it_would_move_the_nodes_own_weight():
    plain = network(nx.wheel_graph(5)).grnn
    linked = plain.with_link_weights()
    ours, theirs = (
        from_rows(grnn, Consensus(grnn, "metropolis", Communicator(5)).pull(to_rows(grnn))) for grnn in (linked, plain)
    )
    theirs[2] = theirs[2][linked.links[:, 1]]
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-15)


def test_a_node_that_hears_nobody_has_no_say_in_link_weights():
    grnn = lc.GRNN.random(shift_operator(nx.path_graph(3, nx.DiGraph)), 2, 1, 2).with_link_weights()
    np.testing.assert_allclose(Consensus(grnn, "metropolis", Communicator(3)).pull(to_rows(grnn)), 0, atol=1e-15)


def test_a_link_takes_the_share_of_the_node_that_hears_it():
    old = unlike("links")
    new, shares = old.with_weights([theta + 1 for theta in old.grnn.weights]), np.array([0, 0.25, 0.5, 1])
    moved = interpolate(old, new, shares).grnn.theta3 - old.grnn.theta3
    np.testing.assert_allclose(moved[:, 0, 0], shares[old.grnn.links[:, 1]], atol=1e-15)


def test_the_gate_refuses_other_links_and_shortens_a_wild_update():
    loop = stable("links")
    gate = lc.Gate(loop)
    with pytest.raises(lc.InputError, match="differs in grnn_links"):
        gate.propose(replace(loop, controller=replace(loop.grnn, links=loop.grnn.links[::-1])))
    weights = list(loop.grnn.weights)
    weights[2] = weights[2] + 5
    assert 0 < gate.propose(weights).step < 1
    assert lc.check(gate.certificate, gate.in_force)


@every_form
def test_a_certificate_holds_in_simulation(form):
    assert_converges(lc.Gate(stable(form)).certificate)


@three_forms
def test_a_node_wise_certificate_holds_in_simulation(form):
    assert_converges(lc.certify(stable(form, nx.cycle_graph(8)), engine="network").certificate, steps=100)


@three_forms
def test_a_gated_run_resumes_and_checks(form, tmp_path):
    loop, settings = stable(form), lc.Settings(epochs=4, batch=20, gate="live", noise=0.001, initial_std=0.05)
    whole = lc.train(loop, settings)
    lc.train(loop, settings, epochs=2, out=tmp_path)
    resumed = lc.train(loop, settings, out=tmp_path, resume=True)
    assert fingerprint(resumed.loop) == fingerprint(whole.loop) != fingerprint(loop)
    assert {record["verdict"] for record in resumed.epochs} == {"certified"}
    assert lc.check_run(tmp_path)


def test_link_weights_reach_a_gain_that_one_sum_cannot():
    """Node 0 must cancel node 1's state and add node 2's, which one weight on their sum cannot do."""
    A, S = np.array([[0.5, 1, -1], [0, 0.5, 0], [0, 0, 0.5]]), np.array([[0.0, 1, 1], [0, 0, 0], [0, 0, 0]])
    loop = lc.Loop(lc.Plant(A, np.eye(3)), lc.GRNN(S, [[0.0]], [[0.5]], [[0.0]], [[-0.5]]))
    options = {"epochs": 40, "decay_epochs": 40, "batch": 30, "horizon": 4, "R": 0.01}
    x = 0.1 * np.eye(3)
    plain, linked = (
        abs(lc.simulate(lc.train(loop, link_weights=flag, **options).loop, x, 1).x[-1]).max() for flag in (False, True)
    )
    assert linked < 0.02 and plain > 0.08


def test_a_failed_link_keeps_its_weight_and_a_new_one_starts_from_its_node(tmp_path):
    loop, changes = ring(5), [{"epoch": 2, "action": "fail", "link": [0, 1]}]
    changes += [
        {"epoch": 3, "action": "join", "link": [0, 2], "weight": 0.1},
        {"epoch": 4, "action": "fail", "node": 4},
    ]
    changes += [{"epoch": 5, "action": "join", "link": [0, 1]}, {"epoch": 5, "action": "join", "node": 4}]
    settings = lc.Settings(link_weights=True, changes=changes, batch=20, gate="off")
    found = {}
    for epochs in (1, 2, 4, 5):
        grnn = lc.train(loop, settings, epochs=epochs, out=tmp_path, resume=True).loop.grnn
        found[epochs] = dict(zip(map(tuple, grnn.links.tolist()), grnn.theta3, strict=True))
        np.testing.assert_array_equal(dense(grnn.S), dense(network_at(loop, settings.changes, epochs).grnn.S))
    np.testing.assert_allclose(found[4][0, 1], found[1][0, 1], atol=1e-15)
    np.testing.assert_allclose(found[2][0, 2], loop.grnn.theta3[2], atol=1e-15)
    assert abs(found[5][0, 1] - found[4][0, 1]).min() > 1e-6 < abs(found[4][0, 2] - found[2][0, 2]).min()


def test_memory_is_linear_in_the_links_of_a_hub():
    peaks = []
    for leaves in (300, 1200):
        loop = stable("links", nx.star_graph(leaves))
        tracemalloc.start()
        Learner(loop, lc.Settings(batch=2, test_samples=1, horizon=2), Communicator(loop.nodes)).propose(1)
        loop.lure()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


@pytest.mark.needs("mpi4py", "pymetis")
@pytest.mark.slow
def test_ranks_give_the_single_process_result(tmp_path):
    loop = stable("links without memory", nx.wheel_graph(6))
    lc.save(loop, tmp_path / "loop.npz")
    (tmp_path / "setup.toml").write_text(
        'epochs = 3\nbatch = 10\n[[changes]]\nepoch = 2\naction = "fail"\nlink = [0, 1]'
    )
    job = ranks(2, "train", tmp_path / "loop.npz", "--config", tmp_path / "setup.toml", "--out", tmp_path / "run")
    errors = job.communicate(timeout=200)[1]
    assert job.returncode == 0, errors
    alone = lc.train(loop, lc.Settings.from_toml(tmp_path / "setup.toml")).loop
    np.testing.assert_allclose(to_rows(lc.load(tmp_path / "run/controller.npz").grnn), to_rows(alone.grnn), atol=1e-9)


def test_the_flag_and_the_reports_name_for_its_result(tmp_path):
    lc.save(ring(3), tmp_path / "loop.npz")
    done = cli("train", tmp_path / "loop.npz", "--link-weights", "--epochs", 2, "--out", tmp_path / "run", "--json")
    assert json.loads(done.stdout)["verdict"] == "certified"
    assert lc.load(tmp_path / "run/controller.npz").grnn.theta3.shape == (6, 2, 2)
    assert wording.describe(lc.load(tmp_path / "run/controller.npz")).startswith("GRNN with link weights")


@every_form
@pytest.mark.parametrize("ending", ["npz", "json", "mat"])
def test_files_keep_the_form(form, ending, tmp_path):
    loop, path = unlike(form), tmp_path / f"loop.{ending}"
    lc.save(loop, path)
    x, memory = signals(loop)
    assert to_arrays(loop)["format_version"] == 2 and fingerprint(lc.load(path)) == fingerprint(loop)
    np.testing.assert_array_equal(lc.load_controller(path).step(x, memory)[0], loop.grnn.step(x, memory)[0])


def test_the_fingerprint_tells_links_apart():
    loop = unlike("links")
    assert fingerprint(replace(loop, controller=replace(loop.grnn, links=loop.grnn.links[::-1]))) != fingerprint(loop)


@pytest.mark.parametrize("name", ["links", "convolutional"])
def test_stored_samples_open(name):
    loop = lc.load(STORED / f"{name}.npz")
    assert lc.check(lc.load_certificate(STORED / f"{name}.json"), loop)
    assert (loop.grnn.links is not None, loop.grnn.recurrent) == (name == "links",) * 2


@pytest.mark.parametrize(
    ("form", "edit", "message"),
    [
        ("links", lambda a: a | {"grnn_links": a["grnn_links"][1:], "theta3": a["theta3"][1:]}, "lacks the link"),
        ("links", lambda a: a | {"grnn_links": a["grnn_links"][[0, *range(8)]]}, "twice"),
        ("links", lambda a: a | {"grnn_links": a["grnn_links"] + 1}, "from 0 to 3"),
        ("links", lambda a: a | {"grnn_links": a["grnn_links"].T}, "one row"),
        ("links", lambda a: a | {"theta3": a["theta3"][0]}, "one matrix a link"),
        ("links", lambda a: a | {"grnn_hops": [0, 2, 0]}, "one hop"),
        ("links", lambda a: a | {"grnn_recurrent": False}, "has no theta1"),
        ("links", lambda a: a | {"grnn_recurrent": 2}, "true or false"),
        ("convolutional", lambda a: a | {"grnn_recurrent": True}, "theta1 is missing"),
        ("convolutional", lambda a: a | {"grnn_hops": [1, 2, 1]}, "no z"),
        ("convolutional", lambda a: a | {"grnn_hops": [0, 1, 1]}, "theta3 must have shape"),
        ("convolutional", lambda a: a | {"grnn_hops": [0, 10**9, 1]}, "whole numbers"),
        ("convolutional", lambda a: a | {"grnn_hops": 2}, "three"),
        ("multi-hop", lambda a: a | {"theta3": a["theta2"]}, "has no theta3"),
    ],
)
def test_a_form_that_does_not_fit_is_refused(form, edit, message):
    with pytest.raises(lc.InputError, match=message):
        from_arrays(edit(to_arrays(stable(form))))


def test_link_weights_that_cannot_be_trained_are_refused():
    with pytest.raises(lc.InputError, match="shared"):
        lc.train(ring(), link_weights=True, shared=True)
    with pytest.raises(lc.InputError, match="no links"):
        lc.train(network(nx.empty_graph(2)), link_weights=True)
    with pytest.raises(lc.InputError, match="one hop"):
        lc.train(stable("multi-hop"), link_weights=True)
