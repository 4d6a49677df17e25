"""Each lowering, the Lur'e form and the checker's enclosures, against the model's own step. All sizes differ."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.support import mesh
from scipy import sparse

import loopcert as lc
from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.rebuild import rebuild
from loopcert.systems.functions import FUNCTIONS
from loopcert.systems.matrices import dense
from loopcert.systems.simulation import advance

draw = np.random.default_rng(0).standard_normal
PLANT = lc.Plant(draw((5, 5)), draw((5, 2)), draw((3, 5)))
STACK = lc.Network(
    [
        lc.Layer(draw((4, 3)), draw(4), "sigmoid", draw((4, 4))),
        lc.Layer(draw((7, 4)), draw(7), "linear", draw((7, 7))),
        lc.Layer(draw((6, 7)), draw(6), "leaky_relu(0.3)"),
        lc.Layer(draw((2, 6)), draw(2)),
    ]
)
GRNN = lc.GRNN(draw((4, 4)), draw((4, 5, 5)), draw((4, 3, 5)), draw((3, 5)), draw((4, 5, 2)))
SHUFFLE = [2, 0, 3, 1]
LURE = lc.LureLoop(
    draw((3, 3)),
    draw((3, 4)),
    draw((4, 3)),
    np.tril(draw((4, 4)), -1)[SHUFFLE][:, SHUFFLE],
    ["tanh", "relu", "saturation", "tanh"],
    draw(3),
    draw(4),
    plant_states=2,
)
LOOPS = {
    "stack": lc.Loop(PLANT, STACK),
    "limited": lc.Loop(PLANT, STACK.scaled(2.0, 0.5, [3, -1], 0.1), [[-1, -2], [3, np.inf]]),
    "linear": lc.Loop(PLANT, lc.Network([lc.Layer(draw((4, 3)), draw(4)), lc.Layer(draw((2, 4)), R=draw((2, 2)))])),
    "grnn": lc.Loop(lc.Plant(draw((28, 28)), draw((28, 8)), draw((12, 28))), GRNN, 0.5),
    "sparse grnn": mesh(9),
    "lure": LURE,
    "sparse lure": replace(LURE, A=sparse.csr_array(LURE.A)),
}


def own_step(loop, s):
    if isinstance(loop, lc.LureLoop):
        z = np.zeros((len(s), loop.neurons))
        for _ in range(loop.neurons):
            h = s @ dense(loop.C).T + z @ dense(loop.D).T + loop.neuron_bias
            z = np.stack([f(column) for f, column in zip(loop.activation, h.T, strict=True)], axis=1)
        return s @ dense(loop.A).T + z @ dense(loop.B).T + loop.state_bias
    x, _, memory = advance(loop, s[:, : loop.plant_states], s[:, loop.plant_states :])
    return np.hstack([x, memory])


@pytest.mark.parametrize("controller", [STACK, GRNN])
def test_a_controllers_circuit_is_its_step(controller):
    circuit = controller.circuit()
    y, memory = draw((9, circuit.size("y"))), draw((9, controller.memory))
    found = circuit.evaluate(y=y, memory=memory)
    for name, expected in zip(("u", "memory"), controller.step(y, memory), strict=True):
        np.testing.assert_allclose(found[name], expected, atol=1e-12)


def test_lowering_does_no_arithmetic_on_the_weights():
    used = [matrix for step in LOOPS["stack"].circuit.steps for matrix in getattr(step, "matrices", ())]
    given = [PLANT.A, PLANT.B, PLANT.C, *(m for layer in STACK.layers for m in (layer.W, layer.R) if m is not None)]
    assert sorted(map(id, used)) == sorted(map(id, given))


@pytest.mark.parametrize("name", LOOPS)
def test_the_circuit_and_the_lure_form_take_the_loops_own_step(name):
    loop = LOOPS[name]
    s = np.random.default_rng(1).standard_normal((9, loop.lure().states))
    np.testing.assert_allclose(loop.circuit.evaluate(s=s)["next"], own_step(loop, s), atol=1e-11)
    np.testing.assert_allclose(loop.lure().step(s), own_step(loop, s), atol=1e-11)


@pytest.mark.parametrize("as_sparse", [False, True])
@pytest.mark.parametrize("name", LOOPS)
def test_the_checkers_enclosures_are_narrow_and_agree_with_the_lure_form(name, as_sparse):
    model, lure = rebuild(LOOPS[name].circuit, LOOPS[name].plant_states, as_sparse), LOOPS[name].lure()
    balls = (model.A, model.B, model.C, model.D, model.b, model.c)
    for ball, matrix in zip(balls, (lure.A, lure.B, lure.C, lure.D, lure.state_bias, lure.neuron_bias), strict=True):
        assert (abs(dense(ball.mid) - dense(matrix)) <= 2 * dense(ball.rad)).all()
        assert dense(ball.rad).max() < 1e-11
    assert {f: index.tolist() for f, index in model.groups.items()} == {
        f: index.tolist() for f, index in lure.groups.items()
    }


def test_every_function_has_its_enclosure():
    assert set(FUNCTIONS) == set(nonlinearity.ENCLOSURES)
