"""Hand-built and random ONNX graphs, and onnxruntime's outputs for them."""

import numpy as np


class Sketch:
    """Operators are methods, as in `sketch.Gemm("x", W, transB=1)`. They take names and arrays, and return names."""

    def __init__(self, opset=20, seed=0, **inputs):
        self.opset, self.inputs, self.rng = opset, inputs, np.random.default_rng(seed)
        self.nodes, self.constants = [], []

    def __getattr__(self, kind):
        from onnx import helper

        def operator(*operands, outputs=1, **attributes):
            names = [f"v{len(self.nodes)}_{k}" for k in range(outputs)]
            self.nodes.append(helper.make_node(kind, list(map(self.name, operands)), names, **attributes))
            return names if outputs > 1 else names[0]

        return operator

    def name(self, operand):
        from onnx import numpy_helper

        if isinstance(operand, str):
            return operand
        array = np.asarray(operand)
        array = array.astype("f4") if array.dtype.kind == "f" else array
        self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def draw(self, *shape):
        return (0.6 * self.rng.standard_normal(shape)).astype("f4")

    def layer(self, x, inputs, outputs):
        return self.Gemm(x, self.draw(outputs, inputs), self.draw(outputs), transB=1)

    def recurrent(self, kind, x, *states, inputs=3, width=4, **attributes):
        rows = width * {"RNN": 1, "GRU": 3, "LSTM": 4}[kind]
        weights = self.draw(1, rows, inputs), self.draw(1, rows, width), self.draw(1, 2 * rows)
        return getattr(self, kind)(
            x, *weights, "", *states, hidden_size=width, outputs=2 + (kind == "LSTM"), **attributes
        )

    def model(self, functions=(), **outputs):
        from onnx import TensorProto, helper

        nodes = self.nodes + [helper.make_node("Identity", [value], [name]) for name, value in outputs.items()]
        shapes = self.inputs, dict.fromkeys(outputs)
        ports = [[helper.make_tensor_value_info(n, TensorProto.FLOAT, s) for n, s in side.items()] for side in shapes]
        opsets = [helper.make_opsetid(*entry) for entry in (("", self.opset), ("ai.onnx.ml", 1), ("own", 1))]
        graph = helper.make_graph(nodes, "net", *ports, self.constants)
        return helper.make_model(graph, opset_imports=opsets, functions=functions, ir_version=10)

    def save(self, folder, functions=(), **outputs):
        (folder / "net.onnx").write_bytes(self.model(functions, **outputs).SerializeToString())
        return folder / "net.onnx"


def runtime(path):
    """The file as a function from its inputs, in order, to the list of its outputs."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(path, options)
    names = [port.name for port in session.get_inputs()]
    return lambda *given: session.run(None, {n: np.asarray(v, "f4") for n, v in zip(names, given, strict=True)})


def _conv(s, x, n):
    image = s.Reshape(s.layer(x, n, 10), [0, 2, 5])
    groups, stride = int(s.rng.integers(1, 3)), int(s.rng.integers(1, 3))
    padding = [{"pads": [1, 2], "dilations": [2]}, {"auto_pad": "SAME_UPPER"}, {"auto_pad": "SAME_LOWER"}, {}]
    options = {"group": groups, "strides": [stride], **padding[s.rng.integers(4)]}
    maps = s.Conv(image, s.draw(4, 2 // groups, 2), s.draw(4), **options)
    return s.ReduceSum(s.Mul(maps, s.CumSum(s.Sigmoid(maps), 2)), [2], keepdims=0), 4


def _assignment(s, x, n):
    rows = s.Transpose(x)
    return s.Transpose(s.ScatterND(rows, [[n - 1]], s.Sin(s.Slice(rows, [0], [1])))), n


def _same(build):
    return lambda s, x, n: (build(s, x, n), n)


def _positive(s, x):
    return s.Add(s.Abs(x), 0.5)


_PLAIN = "Relu Tanh Sigmoid Softplus Softsign Sin Cos Atan Neg Abs Selu Elu Gelu Mish HardSwish HardSigmoid LeakyRelu"
_REDUCTIONS = "ReduceSum ReduceMean ReduceMax ReduceMin ReduceProd ReduceL1 ReduceL2 ReduceSumSquare"

# Each takes a sketch and a value of shape (batch, n), and gives a new value and its n.
BLOCKS = {
    **{kind: _same(lambda s, x, n, kind=kind: getattr(s, kind)(x)) for kind in _PLAIN.split()},
    **{
        kind: _same(lambda s, x, n, kind=kind: getattr(s, kind)(_positive(s, s.Tanh(x))))
        for kind in ("Log", "Sqrt", "Reciprocal", "Exp")
    },
    **{
        kind: _same(lambda s, x, n, kind=kind: s.Sub(x, getattr(s, kind)(s.Add(s.Tanh(x), 0.1), [-1])))
        for kind in _REDUCTIONS.split()
    },
    **{
        kind: _same(lambda s, x, n, kind=kind: getattr(s, kind)(s.draw(n), x, s.layer(x, n, n)))
        for kind in ("Min", "Max", "Sum")
    },
    "Mean": _same(lambda s, x, n: s.Mean(x, s.Tanh(x), s.Cos(x))),
    "Tan": _same(lambda s, x, n: s.Tan(s.Tanh(x))),
    "Gemm": lambda s, x, n: (s.Gemm(x, s.draw(n, 4), s.draw(1, 4), alpha=0.7, beta=-2.0), 4),
    "Gemm by columns": lambda s, x, n: (s.Gemm(s.Gemm(s.draw(n, 4), x, transA=1, transB=1), s.draw(4, 2), transA=1), 2),
    "MatMul": lambda s, x, n: (s.MatMul(x, s.Transpose(s.draw(5, n))), 5),
    "MatMul by a vector": lambda s, x, n: (s.Unsqueeze(s.MatMul(x, s.draw(n)), [-1]), 1),
    "outer product": lambda s, x, n: (
        s.Flatten(s.MatMul(s.Unsqueeze(s.layer(x, n, 2), [2]), s.Unsqueeze(x, [1]))),
        2 * n,
    ),
    "Einsum": lambda s, x, n: (s.Einsum(s.draw(3, n), x, equation="oi,bi->bo"), 3),
    "Conv": _conv,
    "skip": _same(lambda s, x, n: s.Add(x, s.Tanh(s.layer(x, n, n)))),
    "product": _same(lambda s, x, n: s.Mul(s.Sigmoid(s.layer(x, n, 1)), x)),
    "Div": _same(lambda s, x, n: s.Div(s.Div(x, 1 + abs(s.draw(n))), _positive(s, s.layer(x, n, 1)))),
    "Sub": _same(lambda s, x, n: s.Sub(s.draw(n), x)),
    "Pow": _same(lambda s, x, n: s.Pow(_positive(s, s.Tanh(x)), s.rng.choice([-2, -0.5, 0.5, 1, 2, 3]))),
    "Clip": _same(lambda s, x, n: s.Clip(s.Clip(x, -0.4), "", 0.7)),
    "PRelu": _same(lambda s, x, n: s.PRelu(x, 2 * s.draw(n))),
    "steep LeakyRelu": _same(lambda s, x, n: s.LeakyRelu(x, alpha=1.5)),
    "Elu with alpha": _same(lambda s, x, n: s.Celu(s.Selu(s.Elu(x, alpha=0.4), alpha=2.0, gamma=0.7), alpha=1.7)),
    "Gelu by tanh": _same(lambda s, x, n: s.Gelu(x, approximate="tanh")),
    "Softmax": _same(lambda s, x, n: s.Softmax(s.Tanh(x))),
    "BatchNormalization": _same(lambda s, x, n: s.BatchNormalization(x, *s.draw(3, n), 0.5 + abs(s.draw(n)))),
    "LayerNormalization": _same(lambda s, x, n: s.LayerNormalization(x, *s.draw(2, n), epsilon=0.1)),
    "Scaler": _same(lambda s, x, n: s.Scaler(x, offset=s.draw(n), scale=s.draw(n), domain="ai.onnx.ml")),
    "Cast": _same(lambda s, x, n: s.CastLike(s.Cast(s.Dropout(x), to=11), x)),
    "Concat": lambda s, x, n: (s.Concat(s.layer(x, n, 2), "x", axis=-1), 5),
    "Split": lambda s, x, n: (s.Split(s.layer(x, n, 5), axis=1, num_outputs=2, outputs=2)[1], 2),
    "Slice": lambda s, x, n: (s.Slice(x, [-1], [-(2**63)], [1], [-2]), (n + 1) // 2),
    "Gather": lambda s, x, n: (s.Gather(x, [-1, 0, 0], axis=1), 3),
    "Pad": lambda s, x, n: (s.Pad(x, [0, 1, 0, 2], 0.3), n + 3),
    "Tile": lambda s, x, n: (s.Tile(s.layer(x, n, 2), [1, 2]), 4),
    "Where": _same(lambda s, x, n: s.Where(s.Less(s.draw(n), 0.0), x, s.Cos(x))),
    "ScatterND": _assignment,
    "Shape": _same(lambda s, x, n: s.Reshape(s.Reshape(x, [-1]), s.Concat(s.Shape(x, end=1), [-1], axis=0))),
    "Expand": _same(lambda s, x, n: s.Add(s.Add(x, s.ConstantOfShape(s.Shape(x))), s.Expand(s.draw(n), s.Shape(x)))),
}


def random_graph(seed, first, batch):
    """A sketch with three inputs and two outputs, and its output. It starts with the block `first`."""
    sketch = Sketch(seed=seed, x=[batch, 3])
    x, n = BLOCKS[first](sketch, "x", 3)
    for name in sketch.rng.choice(list(BLOCKS), sketch.rng.integers(4)):
        x, n = BLOCKS[name](sketch, x, n)
    return sketch, sketch.layer(x, n, 2)
