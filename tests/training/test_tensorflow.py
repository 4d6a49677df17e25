from dataclasses import replace

import numpy as np
import pytest
from helpers.support import PENDULUM, radius, random_grnn, ring

import loopcert as lc
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer.gradients import MessagePassing
from loopcert.training.trainer.rows import pack

pytestmark = pytest.mark.needs("tensorflow")
draw = np.random.default_rng(0).standard_normal


def quadratic(x, u):
    import tensorflow as tf

    return tf.reduce_sum(x**2, axis=2) + tf.reduce_sum(u**2, axis=2)


@pytest.mark.parametrize(
    "loop", [random_grnn(0), replace(random_grnn(1, activation="leaky_relu(0.1)"), input_limit=0.2), ring(60)]
)
def test_gradients_equal_the_message_passing_ones(loop):
    from loopcert.training.tensorflow.autodiff import Autodiff

    N, (n, _, p) = loop.nodes, loop.controller.sizes
    given = pack(loop.controller.weights), draw((N, n, 5)), draw((N, p, 5)), 0.1 * draw((4, N, n, 5))
    backends = MessagePassing(loop, lc.Settings(), Communicator(N)), Autodiff(loop, quadratic, compiled=False)
    ours, theirs = (backend.run(*given, terminal_factor=2.0) for backend in backends)
    for name in ("losses", "gradient", "x", "z", "first_sample"):
        np.testing.assert_allclose(getattr(theirs, name), getattr(ours, name), rtol=1e-9, atol=1e-12)


def test_any_differentiable_cost_trains_under_the_gate():
    import tensorflow as tf

    def cost(x, u):
        return tf.reduce_sum(tf.sqrt(x**2 + 0.01), axis=2) + 0.1 * tf.reduce_sum(u**4, axis=2)

    run = lc.train(ring(3, gain=0.5), epochs=12, horizon=3, lifetime=1, cost=cost)
    assert run.epochs[-1]["train_loss"] < 0.85 * run.epochs[0]["train_loss"]
    assert lc.check(run.certificate, run.loop)


def test_the_layer_is_the_controller_in_float64():
    import keras

    from loopcert.training.keras import GRNNCell

    loop = random_grnn(0)
    path, cell = lc.simulate(loop, draw((4, 6)), 5), GRNNCell(loop.controller)
    u = keras.layers.RNN(cell, return_sequences=True, dtype="float64")(path.x[:-1].swapaxes(0, 1))
    np.testing.assert_allclose(u, path.u.swapaxes(0, 1), atol=1e-13)
    assert all(map(np.array_equal, cell.export().weights, loop.controller.weights))


@pytest.mark.parametrize(("rate", "is_dropped"), [(1.0, False), (1e5, True)])
def test_the_callback_leaves_only_certified_weights_in_the_model(rate, is_dropped):
    import keras

    from loopcert.training.keras import ClosedLoop, GateCallback

    loop = ring(2)
    model, callback = ClosedLoop(loop, horizon=3), GateCallback(lc.Gate(loop))
    model.compile(keras.optimizers.Adam(rate), "mse")
    history = model.fit(0.3 * draw((16, 4)), np.zeros((16, 3, 8)), epochs=2, verbose=0, callbacks=[callback]).history
    assert history["gate_step"][0] < 1
    assert (history["gate_step"][0] == 0) == is_dropped
    exported = replace(loop, controller=model.cell.export())
    assert lc.check(callback.gate.certificate, exported)
    assert radius(exported) < 1
    if is_dropped:
        assert int(model.optimizer.iterations) == 0
        assert not any(np.any(moment.numpy()) for moment in model.optimizer.variables[2:])


def test_a_float32_network_is_certified_as_it_is_stored():
    import keras

    from loopcert.training.keras import GateCallback

    model = keras.Sequential([keras.Input((2,)), *(keras.layers.Dense(1, f, use_bias=False) for f in ("tanh", None))])
    model.set_weights([np.array([[2.2], [0.9]]), np.array([[-1.0]])])
    gate, x = lc.Gate(lc.Loop(PENDULUM, lc.from_keras(model))), draw((16, 2))
    model.compile(keras.optimizers.Adam(1.3), "mse")
    model.fit(x, x[:, :1], epochs=1, verbose=0, callbacks=[GateCallback(gate, every="batch")])
    assert 0 < gate.decision.step < 1
    assert lc.check(gate.certificate, lc.Loop(PENDULUM, lc.from_keras(model)))
