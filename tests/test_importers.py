"""Each importer against its framework's own forward pass."""

import numpy as np
import pytest

import loopcert as lc

INPUTS = np.random.default_rng(0).standard_normal((7, 3))


def outputs(network, inputs=INPUTS):
    """The rows are steps in time."""
    memory, rows = np.zeros((1, network.memory)), []
    for y in inputs:
        u, memory = network.step(y[None], memory)
        rows.append(u[0])
    return np.array(rows)


def onnx_model(path, shape, steps):
    """Each step is (operator, operands with None for the signal, attributes)."""
    from onnx import TensorProto, helper, numpy_helper, save

    nodes, constants = [], []
    for k, (kind, operands, attributes) in enumerate(steps):
        names = [f"s{k}" if operand is None else f"c{k}_{j}" for j, operand in enumerate(operands)]
        constants += [
            numpy_helper.from_array(v, name) for v, name in zip(operands, names, strict=True) if v is not None
        ]
        nodes.append(helper.make_node(kind, names, [f"s{k + 1}"], **attributes))
    ends = [[helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape)] for name in ("s0", f"s{len(steps)}")]
    save(model := helper.make_model(helper.make_graph(nodes, "net", *ends, constants)), path)
    return model


draw = np.random.default_rng(1).standard_normal
GRAPHS = {
    "gemm": (
        ["batch", 3],
        [
            ("Gemm", [None, draw((4, 3)), draw(4)], {"transB": 1, "alpha": 0.5, "beta": -2.0}),
            ("LeakyRelu", [None], {"alpha": 0.25}),
            ("Gemm", [draw((4, 2)), None], {"transA": 1, "transB": 1}),
            ("Tanh", [None], {}),
            ("Gemm", [None, draw((2, 2)), draw((1, 1))], {"transA": 1}),
        ],
    ),
    "matmul": (
        [1, 3],
        [
            ("Sub", [draw(3), None], {}),
            ("MatMul", [None, draw((3, 4))], {}),
            ("Add", [draw(4), None], {}),
            ("Sigmoid", [None], {}),
            ("Div", [None, draw(4)], {}),
            ("Reshape", [None, np.array([-1])], {}),
            ("MatMul", [draw((2, 4)), None], {}),
            ("Clip", [None, np.array(-0.3), np.array(0.8)], {}),
            ("Mul", [None, np.array(3.0)], {}),
        ],
    ),
    "matlab": (
        [1, 1, 1, 3],
        [
            ("Sub", [None, draw((1, 1, 1, 3))], {}),
            ("Conv", [None, draw((4, 1, 1, 3)), draw(4)], {"pads": [0] * 4}),
            ("Relu", [None], {}),
            ("Conv", [None, draw((2, 4, 1, 1)), draw(2)], {}),
            ("Flatten", [None], {}),
        ],
    ),
}


@pytest.mark.needs("onnx")
@pytest.mark.parametrize("name", GRAPHS)
def test_onnx(name, tmp_path):
    from onnx.reference import ReferenceEvaluator

    shape, steps = GRAPHS[name]
    reference = ReferenceEvaluator(onnx_model(tmp_path / "net.onnx", shape, steps))
    expected = [reference.run(None, {"s0": y.reshape(1, *shape[1:])})[0].ravel() for y in INPUTS]
    np.testing.assert_allclose(outputs(lc.load_controller(tmp_path / "net.onnx")), expected, atol=1e-12)


@pytest.mark.needs("onnx")
@pytest.mark.parametrize(
    "step", [("Softmax", [None], {}), ("Conv", [None, draw((1, 1, 1, 2))], {}), ("Mul", [None, None], {})]
)
def test_onnx_refusals_name_the_operator(step, tmp_path):
    onnx_model(tmp_path / "net.onnx", [1, 1, 1, 3], [step])
    with pytest.raises(lc.InputError, match=f"{step[0]} .*not supported"):
        lc.load_controller(tmp_path / "net.onnx")
