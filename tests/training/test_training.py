from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers.support import radius, random_grnn, ring

import loopcert as lc
from loopcert.systems import shift_operator
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer import optimisers
from loopcert.training.trainer.changes import network_at
from loopcert.training.trainer.consensus import mixing_matrix
from loopcert.training.trainer.gradients import MessagePassing
from loopcert.training.trainer.learner import Learner
from loopcert.training.trainer.rows import pack, unpack

draw = np.random.default_rng(0).standard_normal


def by_node(rows, nodes):
    return np.ascontiguousarray(rows.T).reshape(nodes, -1, len(rows))


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "leaky_relu(0.1)"])
@pytest.mark.parametrize("extras", [False, True])
def test_gradients_equal_finite_differences_of_a_simulation(activation, extras):
    loop, x0, z0 = random_grnn(0, activation=activation), draw((4, 6)), draw((4, 9))
    if extras:
        loop = replace(loop, plant=replace(loop.plant, C=draw((6, 6))), input_limit=0.2)
    roots, R = draw((3, 2, 2)), np.array([0.5, 1, 2])
    Q, weights = roots @ roots.swapaxes(1, 2), pack(loop.controller.weights)

    def losses(rows):
        path = lc.simulate(loop.with_weights(unpack(rows, (2, 1, 3))), x0, 5, memory=z0)
        x = path.x.reshape(6, 4, 3, 2)
        return (np.einsum("tbia,iac,tbic->i", x, Q, x) + R * (path.u**2).sum(axis=(0, 1))) / 4

    backend = MessagePassing(loop, lc.Settings(Q=Q, R=R.reshape(3, 1, 1)), Communicator(3))
    rollout = backend.run(weights, by_node(x0, 3), by_node(z0, 3), np.zeros((5, 1, 1, 1)), terminal_factor=1.0)
    steps = 1e-6 * np.eye(weights.size).reshape(-1, *weights.shape)
    differences = [(losses(weights + step) - losses(weights - step)).sum() / 2e-6 for step in steps]
    np.testing.assert_allclose(rollout.losses, losses(weights))
    np.testing.assert_allclose(rollout.gradient.ravel(), differences, atol=1e-6)


def test_in_one_exchange_a_node_reads_only_its_neighbours():
    loop = ring(9)
    learner = Learner(loop, lc.Settings(), Communicator(9))
    messages = draw((9, 2, 5))
    poisoned = np.where(np.isin(np.arange(9), [3, 4, 5])[:, None, None], messages, np.nan)
    plant, channels = learner.backend.advance, learner.backend.channels
    for exchange in (*plant.forward, *plant.backward, channels.S, channels.St, learner.consensus.mix):
        np.testing.assert_array_equal(exchange(poisoned)[4], exchange(messages)[4])


def test_a_nodes_update_depends_only_on_nodes_within_reach_of_its_messages():
    proposals = []
    for far in (1.0, np.nan):
        learner = Learner(ring(30), lc.Settings(horizon=2), Communicator(30))
        learner.weights[15] *= far
        proposals.append(learner.propose(1)[0])
    np.testing.assert_array_equal(proposals[0][0], proposals[1][0])
    assert np.isnan(proposals[1][14]).all()


def test_the_printed_gradient_drives_the_input_to_zero():
    loop, x0 = ring(3), 0.1 * draw((20, 6))
    runs = (lc.train(loop, epochs=25, gradient=rule, gate="off") for rule in ("printed", "exact"))
    printed, exact = (abs(lc.simulate(run.loop, x0, 1).u).mean() for run in runs)
    assert printed < 0.2 * exact


def test_mixing_rules():
    W = mixing_matrix(shift_operator(nx.gnp_random_graph(12, 0.3, seed=1, directed=True))).toarray()
    np.testing.assert_allclose([W.sum(axis=0), W.sum(axis=1)], 1)
    assert W.min() >= 0
    even = shift_operator(nx.cycle_graph(6))
    assert np.linalg.eigvalsh(mixing_matrix(even, "printed").toarray())[0] == pytest.approx(-1)
    assert np.linalg.eigvalsh(mixing_matrix(even).toarray())[0] == pytest.approx(-1 / 3)


def test_one_epoch_is_the_papers_d_sgd_and_states_carry_over():
    loop, settings = ring(4), lc.Settings(optimizer="sgd", learning_rate=0.01, consensus=1.0, lifetime=None)
    learner = Learner(loop, settings, Communicator(4))
    proposal, rollout, _ = learner.propose(1)
    stepped = pack(loop.controller.weights) - 0.01 * rollout.gradient
    np.testing.assert_allclose(proposal, (stepped + np.roll(stepped, 1, 0) + np.roll(stepped, -1, 0)) / 3)
    np.testing.assert_array_equal(
        learner.samples.draw(2, learner.x, learner.z, keep_first=False)[0][..., :100], rollout.x
    )


@pytest.mark.parametrize(
    ("schedule", "share"), [("constant", 1), ("inverse", 0.5), ("exponential", 0.5), ("cosine", 0.02)]
)
def test_schedules(schedule, share):
    settings = lc.Settings(learning_rate=2, schedule=schedule, decay_epochs=10)
    assert [optimisers.learning_rate(settings, epoch) for epoch in (1, 11)] == pytest.approx([2, 2 * share])


def test_training_from_an_unstable_start_nears_lqr_with_honest_losses():
    run = lc.train(ring(4, gain=-0.2), epochs=120)
    verdicts = [record["verdict"] for record in run.epochs]
    assert verdicts[0] == "unstable"
    assert set(verdicts[verdicts.index("certified") :]) == {"certified"}
    x0 = 0.3 * draw((500, 8))
    path = lc.simulate(run.loop, x0, 60)
    assert (path.x**2).sum() + (path.u**2).sum() < 1.05 * np.einsum("bi,ij,bj->", x0, run.loop.plant.lqr()[1], x0)
    train, test = (np.mean([record[name] for record in run.epochs[-20:]]) for name in ("train_loss", "test_loss"))
    assert test == pytest.approx(train, rel=0.1)
    assert np.mean(run.epochs[-1]["node_test_loss"]) == pytest.approx(run.epochs[-1]["test_loss"])


def test_shared_training_keeps_one_set_of_weights():
    run = lc.train(ring(4, gain=0.5), epochs=15, shared=True, lifetime=1)
    assert run.certificate.loop.controller.theta4.shape == (2, 2)
    assert run.epochs[-1]["train_loss"] < run.epochs[0]["train_loss"]


@pytest.mark.parametrize("activation", ["relu", "leaky_relu(0.3)", "sigmoid", "saturation"])
def test_other_activations_train_under_the_gate(activation):
    loop = random_grnn(1, 0.3, activation=activation)
    run = lc.train(loop, epochs=4, learning_rate=0.01)
    assert [record["verdict"] for record in run.epochs] == ["certified"] * 4
    assert not np.array_equal(run.loop.controller.theta4, loop.controller.theta4)


@pytest.mark.slow
def test_a_reckless_rate_is_survived_with_the_gate_and_not_without(tmp_path):
    loop = ring(4, gain=0.3)
    gated, free = (
        lc.train(loop, epochs=60, learning_rate=3.0, gate=gate, out=tmp_path / gate) for gate in ("epoch", "off")
    )
    assert max(radius(lc.load(gated.folder / record["loop"])) for record in gated.epochs) < 1
    assert any(record["step"] < 1 for record in gated.epochs)
    assert all(record["step"] > 0 for record in gated.epochs[-5:])
    assert radius(gated.loop) < 0.85
    for record in free.epochs:
        assert record["step"] == 1
        assert (record["verdict"] == "unstable") == (radius(lc.load(free.folder / record["loop"])) > 1)
    assert lc.check_run(gated.folder)
    assert "no certificate" in lc.check_run(free.folder).reason


def test_nan_gradients_cost_one_step(monkeypatch):
    real, calls = MessagePassing._backward, iter(range(1, 99))
    monkeypatch.setattr(MessagePassing, "_backward", lambda *given: real(*given) * (np.nan if next(calls) == 2 else 1))
    run = lc.train(ring(3), epochs=4, learning_rate=0.01)
    assert [(record["step"], record["verdict"]) for record in run.epochs] == [
        (step, "certified") for step in (1, 0, 1, 1)
    ]


def test_changes_cut_and_restore_the_right_blocks():
    loop, Change = ring(4), lc.Change
    changes = [Change(1, "fail", link=(0, 1)), Change(2, "fail", node=2, physical=True), Change(3, "join", node=2)]
    changes += [Change(3, "join", link=(0, 1)), Change(4, "join", link=(0, 2), weight=0.7)]
    first, second, third, fourth = (network_at(loop, changes, epoch) for epoch in (1, 2, 3, 4))
    assert (first.controller.S[1, 0], first.controller.S[0, 1]) == (0, pytest.approx(0.5))
    assert abs(first.plant.A - loop.plant.A).sum() == 0
    assert abs(second.plant.A[4:6]).sum() == abs(second.plant.A[:, 4:6]).sum() == abs(second.plant.B[:, 4:6]).sum() == 0
    assert lc.files.fingerprint(third) == lc.files.fingerprint(loop)
    assert fourth.controller.S[2, 0] == 0.7


def test_a_failure_is_certified_at_once_and_told_plainly(tmp_path):
    changes = [lc.Change(2, "fail", link=(0, 1)), lc.Change(3, "fail", node=2), lc.Change(5, "join", node=2)]
    epochs = lc.train(ring(4), epochs=6, learning_rate=0.01, changes=changes, out=tmp_path).epochs
    assert epochs[1]["change"]["verdict"] == epochs[5]["verdict"] == "certified"
    assert "no longer hold" in epochs[2]["change"]["reason"]
    assert epochs[2]["loop"] is None
    assert "changed in epoch 3" in lc.check_run(tmp_path).reason


def test_settings_from_toml(tmp_path):
    path = tmp_path / "setup.toml"
    path.write_text(
        'Epochs = 5\nQ = [1, 2]\nlifetime = inf\n[[changes]]\nepoch = 2\naction = "fail"\nnode = 1\n', "utf-16"
    )
    assert lc.Settings.from_toml(path) == lc.Settings(5, Q=[1, 2], lifetime=None, changes=[lc.Change(2, "fail", 1)])
    for text, message in {
        "learning_rat = 1": "did you mean learning_rate",
        "epochs = 0.5": "epochs must be a whole number",
        "learning_rate = nan": "learning_rate must be",
        'shared = "yes"': "true or false",
        "[[changes]]\nepoch = 1": "action is missing",
        "epochs =": "TOML",
    }.items():
        path.write_text(text)
        with pytest.raises(lc.InputError, match=message):
            lc.Settings.from_toml(path)
