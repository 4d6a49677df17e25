"""ONNX's names for the operators of the table, and for those that only it has."""

from functools import reduce

import numpy as np
from scipy import special

from loopcert.errors import InputError
from loopcert.importers.onnx import elementwise, linear, moves, recurrent
from loopcert.importers.onnx.calls import Operator, Refusal
from loopcert.importers.onnx.elementwise import binary, folded, on_constants, unary
from loopcert.importers.onnx.graph import Node
from loopcert.importers.onnx.linear import reduction
from loopcert.importers.operators.elementwise import SELU_ALPHA, SELU_SCALE, add, scaled

_JUMPS = "it switches on a signal, so the controller may jump; write limits with Clip, Min or Max"
_ONLY_GELU = "the error function is read only as part of GELU"
_SWITCHES: dict[str, np.ufunc] = {
    "Equal": np.equal,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Not": np.logical_not,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Sign": np.sign,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Round": np.rint,
}
_SAME_NAME = "Relu Tanh Sigmoid Softplus Softsign Mish Sin Cos Tan Atan Sinh Cosh Exp Log Sqrt Abs Reciprocal"

READERS: dict[str, Operator] = {
    # Constants and shapes
    "Constant": moves.constant,
    "ConstantOfShape": moves.constant_of_shape,
    "Shape": moves.shape,
    "Size": lambda call: np.array(call[0].size),
    "Range": moves.arange,
    "Mod": elementwise.remainder,
    "Erf": on_constants(special.erf, _ONLY_GELU),
    "Erfc": on_constants(special.erfc, _ONLY_GELU),
    **{kind: on_constants(operation, _JUMPS) for kind, operation in _SWITCHES.items()},
    # Moving elements
    "Identity": lambda call: call[0],
    "Cast": moves.cast,
    "CastLike": moves.cast,
    "Dropout": moves.dropout,
    "Reshape": moves.reshape,
    "Flatten": moves.flatten,
    "Squeeze": moves.squeeze,
    "Unsqueeze": moves.unsqueeze,
    "Transpose": moves.transpose,
    "Expand": moves.expand,
    "Tile": moves.tile,
    "Concat": moves.concat,
    "Split": moves.split,
    "SplitToSequence": moves.split_to_sequence,
    "SequenceAt": lambda call: call.fixed(0)[call.fixed(1).item()],
    "Slice": moves.sliced,
    "Gather": moves.gather,
    "GatherElements": moves.gather_elements,
    "ScatterElements": moves.scatter,
    "ScatterND": moves.scatter,
    "Where": moves.where,
    "Pad": moves.pad,
    # Arithmetic
    "Add": binary("add"),
    "Sub": binary("subtract"),
    "Mul": binary("multiply"),
    "Div": elementwise.divide,
    "Neg": unary("negative"),
    "Pow": elementwise.power,
    "Sum": folded("add"),
    "Mean": lambda call: scaled(reduce(add, call.values), 1 / len(call.values)),
    "Max": folded("maximum"),
    "Min": folded("minimum"),
    "Clip": elementwise.clip,
    # Functions
    **{kind: unary(kind.lower()) for kind in _SAME_NAME.split()},
    "LeakyRelu": unary("leaky_relu", alpha=0.01),
    "PRelu": elementwise.prelu,
    "Elu": unary("elu", alpha=1.0),
    "Selu": unary("selu", alpha=SELU_ALPHA, gamma=SELU_SCALE),
    "Celu": unary("celu", alpha=1.0),
    "Gelu": elementwise.gelu,
    "Swish": unary("silu", alpha=1.0),
    "HardSigmoid": unary("hard_sigmoid", alpha=0.2, beta=0.5),
    "HardSwish": unary("hard_silu"),
    "Shrink": elementwise.shrink,
    # Weights, sums and normalisations
    "Gemm": linear.gemm,
    "MatMul": binary("matmul"),
    "Einsum": linear.einsum,
    "Conv": linear.conv,
    "CumSum": linear.cumsum,
    **{f"Reduce{kind}": reduction(kind.lower()) for kind in ("Sum", "Mean", "Prod", "Max", "Min")},
    "ReduceSumSquare": reduction("sum_of_squares"),
    "ReduceL1": reduction("norm", order=1),
    "ReduceL2": reduction("norm", order=2),
    "Softmax": linear.softmax,
    "BatchNormalization": linear.batch_normalization,
    "LayerNormalization": linear.layer_normalization,
    "RMSNormalization": linear.layer_normalization,
    "InstanceNormalization": linear.instance_normalization,
    # Time
    "RNN": recurrent.recurrent,
    "GRU": recurrent.recurrent,
    "LSTM": recurrent.recurrent,
    "Loop": recurrent.loop,
    "If": recurrent.branch,
    # scikit-learn
    "ai.onnx.ml.Scaler": elementwise.scaler,
    "ai.onnx.ml.LinearRegressor": linear.linear_regressor,
    "ai.onnx.ml.ArrayFeatureExtractor": moves.extract_features,
}

_CAUSES = {
    ("Random", "Multinomial", "Bernoulli"): (
        "it draws random numbers, as a sampled action does; export the deterministic policy (deterministic=True)"
    ),
    ("ArgMax", "ArgMin", "Hardmax", "TopK", "OneHot", "Classifier"): (
        "it chooses among discrete values, so the controller jumps; expected continuous actions"
    ),
    ("LogSoftmax", "LogSumExp"): "it gives the probabilities of discrete choices; expected continuous actions",
    ("TreeEnsemble",): "a decision tree jumps",
    ("Quantize", "QLinear", "Integer"): "the model is quantised, so it jumps; export it before quantisation",
}
"""Why some are not in the table, by a part of their names."""


def unknown(node: Node) -> InputError:
    """The refusal of an operator that is not in the table."""
    causes = (cause for parts, cause in _CAUSES.items() if any(part in node.kind for part in parts))
    cause = next(causes, "it is not among the operators that docs/models.md lists, and none is skipped")
    return Refusal(f"The operator {node} is not supported: {cause}.")
