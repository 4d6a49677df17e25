"""Every operator of the table, through each framework, against that framework's own forward pass.

stable-baselines3 is read through PyTorch. Where a framework has no operator of that name, its case is what its users
would write.
"""

import importlib
from typing import NamedTuple

import numpy as np
import pytest
from helpers.keras_models import outputs
from helpers.onnx_graphs import Sketch, runtime

import loopcert as lc
from loopcert.importers.operators import OPERATORS
from loopcert.importers.operators.cells import CELLS

RNG = np.random.default_rng(0)
Y = (2 * RNG.standard_normal((7, 4))).astype("f4")
SCALE, OFFSET, MEAN, VARIANCE = RNG.uniform(0.5, 1.5, (4, 4)).astype("f4")
MATRIX = RNG.standard_normal((4, 3)).astype("f4")


class Case(NamedTuple):
    """Functions of x, of shape (batch, 4), and of the ONNX sketch `s`, of `torch` as `t`, or of `keras` as `k`."""

    onnx: object
    torch: object
    keras: object
    is_positive: bool = False
    """Whether x must be."""


def named(onnx, torch, keras=None, **options):
    """An operator of x alone, by its names."""
    return Case(
        lambda s, x: getattr(s, onnx)(x),
        lambda t, x: (getattr(t, torch, None) or getattr(t.nn.functional, torch))(x),
        lambda k, x: getattr(k.ops, keras or torch)(x),
        **options,
    )


def paired(onnx, torch, keras=None):
    """An operator of two signals, and of a signal and a constant in either order."""

    def pairs(function, x, other):
        return [function(x, other), function(x, SCALE), function(OFFSET, x)]

    return Case(
        lambda s, x: s.Concat(*pairs(getattr(s, onnx), x, s.Exp(s.Sin(x))), axis=1),
        lambda t, x: t.cat(pairs(lambda *given: getattr(t, torch)(*map(t.as_tensor, given)), x, x.sin().exp()), 1),
        lambda k, x: k.ops.hstack(pairs(getattr(k.ops, keras or torch), x, k.ops.exp(k.ops.sin(x)))),
    )


def along_rows(onnx, torch, keras=None):
    return Case(
        lambda s, x: getattr(s, onnx)(x, [1]),
        lambda t, x: getattr(t, torch)(x, 1, keepdim=True),
        lambda k, x: getattr(k.ops, keras or torch)(x, axis=1, keepdims=True),
    )


def onnx_variance(s, x):
    centred = s.Sub(x, s.ReduceMean(x, [1]))
    return s.ReduceMean(s.Mul(centred, centred), [1])


def with_weights(layer, x, *weights):
    u = layer(x)
    layer.set_weights(weights)
    return u


CASES = {
    **{name: named(name.title(), name) for name in ("tanh", "sigmoid", "relu", "sin", "cos", "tan", "sinh", "cosh")},
    **{name: named(name.title(), name) for name in ("exp", "abs", "selu", "softplus", "softsign")},
    **{name: named(name.title(), name, is_positive=True) for name in ("log", "sqrt", "reciprocal")},
    "atan": named("Atan", "atan", "arctan"),
    "negative": named("Neg", "negative"),
    "hard_silu": named("HardSwish", "hardswish", "hard_silu"),
    "mish": named("Mish", "mish")._replace(keras=lambda k, x: k.layers.Activation("mish")(x)),
    "gelu": named("Gelu", "gelu")._replace(keras=lambda k, x: k.activations.gelu(x)),
    "gelu_tanh": Case(
        lambda s, x: s.Gelu(x, approximate="tanh"),
        lambda t, x: t.nn.functional.gelu(x, approximate="tanh"),
        lambda k, x: k.ops.gelu(x),
    ),
    "silu": named("", "silu")._replace(onnx=lambda s, x: s.Mul(x, s.Sigmoid(x))),
    "rsqrt": named("", "rsqrt", is_positive=True)._replace(
        onnx=lambda s, x: s.Pow(x, -0.5), torch=lambda t, x: (x.abs() + 0.1).rsqrt()
    ),
    "expm1": named("", "expm1")._replace(onnx=lambda s, x: s.Sub(s.Exp(x), 1.0)),
    "log1p": named("", "log1p", is_positive=True)._replace(onnx=lambda s, x: s.Log(s.Add(x, 1.0))),
    "log_sigmoid": named("", "logsigmoid", "log_sigmoid")._replace(onnx=lambda s, x: s.Neg(s.Softplus(s.Neg(x)))),
    "hard_sigmoid": named("", "hardsigmoid", "hard_sigmoid")._replace(onnx=lambda s, x: s.HardSigmoid(x, alpha=1 / 6)),
    "add": paired("Add", "add"),
    "subtract": paired("Sub", "subtract"),
    "multiply": paired("Mul", "multiply"),
    "divide": paired("Div", "divide"),
    "maximum": paired("Max", "maximum"),
    "minimum": paired("Min", "minimum"),
    "square": Case(
        lambda s, x: s.Mul(x, x), lambda t, x: x * x + x.square(), lambda k, x: x * x + k.layers.Multiply()([x, x])
    ),
    "power": Case(
        lambda s, x: s.Sum(s.Pow(x, 1.5), s.Pow(x, -2.0), s.Pow(x, 0.0), s.Pow(1.5, x)),
        lambda t, x: x**1.5 + x**-2 + x**0 + 1.5**x,
        lambda k, x: x**1.5 + x**-2.0 + x**0 + 1.5**x,
        is_positive=True,
    ),
    "clip": Case(
        lambda s, x: s.Clip(x, -0.5, 1.0), lambda t, x: x.clamp(-0.5, 1), lambda k, x: k.ops.clip(x, -0.5, 1.0)
    ),
    "leaky_relu": Case(
        lambda s, x: s.LeakyRelu(x, alpha=0.3),
        lambda t, x: t.nn.functional.leaky_relu(x, 0.3),
        lambda k, x: k.ops.leaky_relu(x, 0.3),
    ),
    "elu": Case(
        lambda s, x: s.Elu(x, alpha=0.3), lambda t, x: t.nn.functional.elu(x, 0.3), lambda k, x: k.ops.elu(x, 0.3)
    ),
    "celu": Case(lambda s, x: s.Celu(x, alpha=0.3), lambda t, x: t.celu(x, 0.3), lambda k, x: k.ops.celu(x, 0.3)),
    "soft_shrink": Case(
        lambda s, x: s.Shrink(x, lambd=0.7, bias=0.7),
        lambda t, x: t.nn.functional.softshrink(x, 0.7),
        lambda k, x: k.ops.soft_shrink(x, 0.7),
    ),
    **{name: along_rows(f"Reduce{name.title()}", name) for name in ("sum", "mean", "prod")},
    "max": along_rows("ReduceMax", "amax", "max"),
    "min": along_rows("ReduceMin", "", "min")._replace(torch=lambda t, x: x.min(1).values + x.min()),
    "sum_of_squares": Case(
        lambda s, x: s.ReduceSumSquare(x, [1]), lambda t, x: x[0] @ x[0], lambda k, x: k.ops.sum(x * x, axis=1)
    ),
    "norm": Case(
        lambda s, x: s.Sub(s.ReduceL1(x, [1]), s.ReduceL2(x, [1])),
        lambda t, x: x.norm(1, 1) - x.norm(2, 1),
        lambda k, x: k.ops.norm(x, 1, axis=1) - k.ops.norm(x, axis=1),
    ),
    "var": along_rows("", "var")._replace(onnx=onnx_variance),
    "std": along_rows("", "std")._replace(onnx=lambda s, x: s.Sqrt(onnx_variance(s, x))),
    "cumsum": Case(lambda s, x: s.CumSum(x, 1), lambda t, x: x.cumsum(1), lambda k, x: k.ops.cumsum(x, axis=1)),
    "softmax": Case(
        lambda s, x: s.Softmax(x),
        lambda t, x: x.softmax(1),
        lambda k, x: k.ops.softmax(x) + k.layers.Softmax()(x) + k.layers.Dense(4, "softmax")(x),
    ),
    "glu": named("", "glu")._replace(
        onnx=lambda s, x: s.Mul(s.Slice(x, [0], [2], [1]), s.Sigmoid(s.Slice(x, [2], [4], [1])))
    ),
    "rms_norm": Case(
        lambda s, x: s.RMSNormalization(x, SCALE, epsilon=0.1),
        lambda t, x: t.rms_norm(x, [4], t.tensor(SCALE), 0.1),
        lambda k, x: with_weights(k.layers.RMSNormalization(epsilon=0.1), x, SCALE),
    ),
    "layer_norm": Case(
        lambda s, x: s.LayerNormalization(x, SCALE, OFFSET, epsilon=0.1),
        lambda t, x: t.layer_norm(x, [4], t.tensor(SCALE), t.tensor(OFFSET), 0.1),
        lambda k, x: with_weights(k.layers.LayerNormalization(epsilon=0.1), x, SCALE, OFFSET),
    ),
    "batch_norm": Case(
        lambda s, x: s.BatchNormalization(x, SCALE, OFFSET, MEAN, VARIANCE, epsilon=0.1),
        lambda t, x: t.nn.functional.batch_norm(x, *map(t.tensor, (MEAN, VARIANCE, SCALE, OFFSET)), eps=0.1),
        lambda k, x: with_weights(k.layers.BatchNormalization(epsilon=0.1), x, SCALE, OFFSET, MEAN, VARIANCE),
    ),
    "matmul": Case(
        lambda s, x: s.MatMul(s.Unsqueeze(x, [2]), s.Unsqueeze(s.MatMul(x, MATRIX), [1])),
        lambda t, x: x[:, :, None] @ (x @ t.tensor(MATRIX))[:, None],
        lambda k, x: k.ops.expand_dims(x, 2) @ k.ops.expand_dims(x @ MATRIX, 1),
    ),
    "rnn": Case("RNN", "RNN", "SimpleRNN"),
    "gru": Case("GRU", "GRU", "GRU"),
    "lstm": Case("LSTM", "LSTM", "LSTM"),
}


def through_onnx(case, y, folder):
    """The controller, and the framework's u. A fixed batch also shows that the operator keeps its samples apart."""
    is_cell = isinstance(case, str)
    s = Sketch(opset=23, x=["t", 1, 4] if is_cell else list(y.shape))
    path = s.save(folder, u=s.recurrent(case, "x", inputs=4, width=3)[0] if is_cell else case(s, "x"))
    return lc.load_controller(path, stateful=is_cell), runtime(path)(y[:, None] if is_cell else y)[0]


def through_torch(case, y, folder):
    torch, models = importlib.import_module("torch"), importlib.import_module("helpers.torch_models")
    torch.manual_seed(0)
    if isinstance(case, str):
        layer = getattr(torch.nn, case)(4, 3)
        return lc.from_torch(layer), layer(torch.tensor(y))[0].detach().numpy()
    module = models.Custom(lambda _, x: case(torch, x))
    return lc.from_torch(module, inputs=torch.zeros(1, 4)), [module(row[None]).numpy() for row in torch.tensor(y)]


def through_keras(case, y, folder):
    keras = importlib.import_module("keras")
    keras.utils.set_random_seed(0)
    if isinstance(case, str):
        layer = getattr(keras.layers, case)(3, return_sequences=True, bias_initializer="random_normal")
        model = keras.Sequential([keras.Input((None, 4)), layer])
        return lc.from_keras(model, stateful=True), model(y[None])
    start = keras.Input((4,))
    model = keras.Model(start, case(keras, start))
    model.save(folder / "net.keras")
    return lc.load_controller(folder / "net.keras"), model(y)


READERS = [
    pytest.param("onnx", through_onnx, marks=pytest.mark.needs("onnx", "onnxruntime"), id="onnx"),
    pytest.param("torch", through_torch, marks=pytest.mark.needs("torch"), id="torch"),
    pytest.param("keras", through_keras, marks=pytest.mark.needs("tensorflow"), id="keras"),
]
FUNCTIONS = {
    "square": {"power"},
    "sum_of_squares": {"power"},
    "power": {"sqrt", "power", "exp"},
    "softmax": {"exp", "power", "product"},
    "silu": {"silu"},
    "clip": {"saturation"},
    "layer_norm": {"power", "sqrt", "product"},
}
"""What the circuit must be made of, where another circuit with looser bounds would give the same numbers."""


def test_the_cases_are_those_of_the_table():
    assert CASES.keys() == OPERATORS.keys()


@pytest.mark.parametrize(("framework", "through"), READERS)
@pytest.mark.parametrize("name", OPERATORS)
def test_every_reader_reads_every_operator(name, framework, through, tmp_path):
    y = abs(Y) + 0.5 if CASES[name].is_positive else Y
    controller, expected = through(getattr(CASES[name], framework), y, tmp_path)
    np.testing.assert_allclose(outputs(controller, y), np.reshape(expected, (len(y), -1)), rtol=2e-5, atol=2e-5)
    assert bool(controller.memory) == (name in CELLS)
    if name in FUNCTIONS:
        assert {function.name for function in controller.circuit().groups} == FUNCTIONS[name]
