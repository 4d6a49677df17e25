"""The table of Keras's layers, and the call of any one of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from loopcert.errors import InputError
from loopcert.files.text import FLOAT_BYTES, require_size
from loopcert.importers.keras import activations
from loopcert.importers.keras.calls import Call, Reading
from loopcert.importers.keras.config import CELLS, MODELS, Data, Layer, decoded, leaves
from loopcert.importers.keras.graph import Graph
from loopcert.importers.keras.operations import concatenate, operation, stack
from loopcert.importers.keras.recurrent import bare_cell, dropout, recurrent_layer
from loopcert.importers.keras.values import Mixing, Value, combined, rearranged
from loopcert.importers.operators import OPERATORS
from loopcert.importers.tensors import MOST_STEPS, Tensor, unsupported
from loopcert.systems.matrices import as_array

_LEAST_DEVIATION = 1e-7
"""Keras's epsilon, below which Normalization lets no standard deviation fall."""


class AcrossSteps(InputError):
    """The refusal of a layer that mixes steps or samples."""


def _dense(call: Call) -> Value:
    weights = call.layer.named_weights()
    call.inputs.own_axes(-1)
    function = activations.activation(call.reading, call.layer)
    return function(call.inputs.each(Tensor.dense, weights["kernel"].T, weights.get("bias")))


def _activation(call: Call) -> Value:
    if call.config.get("activation") == "linear":
        return call.inputs.each(Tensor.apply, "linear")
    return activations.of_layer(call.reading, call.layer)(call.inputs)


def _prelu(call: Call) -> Value:
    return combined(OPERATORS["leaky_relu"], call.inputs, call.layer.named_weights()["alpha"])


def _unchanged(call: Call) -> Value:
    dropout(call, call.layer)
    return call.inputs


def _rescaling(call: Call) -> Value:
    x = call.inputs
    scale, offset = (as_array(f"The {key} of {call.layer}", decoded(call.config[key])) for key in ("scale", "offset"))
    if len(x.shape) > len(x.lead) and {scale.shape, offset.shape} <= {(), (1,), x.shape[-1:]}:
        require_size(call.layer, FLOAT_BYTES * x.shape[-1] ** 2)
        return x.each(lambda tensor: tensor.dense(np.diag(np.broadcast_to(scale, x.shape[-1])), offset))
    return combined(lambda tensor, factor, shift: tensor * factor + shift, x, scale, offset)


def _normalization(call: Call) -> Value:
    x, axes = call.inputs, decoded(call.config["axis"])
    given = call.layer.named_weights() or decoded(call.config)
    axes = [] if axes is None else axes
    mean, variance = (x.along(axes, _trimmed(given[key])) for key in ("mean", "variance"))
    if (variance < 0).any():
        raise InputError(f"{call.layer} has a negative variance.")
    deviation = np.maximum(np.sqrt(variance), _LEAST_DEVIATION)
    if call.config.get("invert"):
        return x.each(lambda tensor: tensor * deviation + mean)
    return x.each(lambda tensor: (tensor - mean) / deviation)


def _trimmed(values: Data) -> Data:
    """Without leading axes of length 1, as statistics made with keepdims have."""
    array = as_array("A statistic", values)
    while array.shape[:1] == (1,):
        array = array[0]
    return array


def _batch_normalization(call: Call) -> Value:
    if call.is_training and call.config.get("trainable", True):
        raise unsupported(f"{call.layer}, called with training=True and so on each batch's statistics,", "fixed ones")
    x, axes = call.inputs, decoded(call.config["axis"])
    weights = {name: x.along(axes, _trimmed(array)) for name, array in call.layer.named_weights().items()}
    statistics = weights["moving_mean"], weights["moving_variance"], call.config["epsilon"]
    call.reading.model.notes.append("BatchNormalization was taken with its moving statistics, as outside training.")
    return x.each(OPERATORS["batch_norm"], *statistics, weights.get("gamma", 1), weights.get("beta", 0))


def _layer_normalization(call: Call) -> Value:
    x = call.inputs
    axes = x.own_axes(decoded(call.config["axis"]))
    weights = {name: x.along(axes, array) for name, array in call.layer.named_weights().items()}
    return x.each(OPERATORS["layer_norm"], axes, call.config["epsilon"], weights.get("gamma"), weights.get("beta"))


def _rms_normalization(call: Call) -> Value:
    """Keras broadcasts the scale from the last axis, whichever axes it normalises."""
    x = call.inputs
    axes = x.own_axes(decoded(call.config["axis"]))
    if axes != tuple(range(axes[0], len(x.shape))):
        raise TypeError("it must act on the last axes")
    return x.each(OPERATORS["rms_norm"], axes, call.config["epsilon"], call.layer.named_weights()["scale"])


def _reshape(call: Call) -> Value:
    shape = decoded(call.config["target_shape"])
    return rearranged(lambda a: a.reshape(len(a), *shape), call.inputs)


def _flatten(call: Call) -> Value:
    moves_channels = call.config.get("data_format") == "channels_first" and len(call.inputs.shape) > 1
    return rearranged(lambda a: (np.moveaxis(a, 1, -1) if moves_channels else a).reshape(len(a), -1), call.inputs)


def _permute(call: Call) -> Value:
    return rearranged(lambda a: a.transpose(0, *decoded(call.config["dims"])), call.inputs)


def _merge(name: str, call: Call) -> Value:
    """Keras gives an input of lower rank new axes after the batch."""
    given = leaves(call.inputs)
    rank = max(len(x.shape) for x in given)
    widened = [rearranged(lambda a: np.expand_dims(a, tuple(range(1, 1 + rank - a.ndim))), x) for x in given]
    return combined(lambda *tensors: reduce(OPERATORS[name], tensors), *widened)


def _average(call: Call) -> Value:
    return _merge("add", call).each(OPERATORS["divide"], len(leaves(call.inputs)))


def _time_distributed(call: Call) -> Value:
    x, (inner,) = call.inputs, call.layer.parts
    steps = [Value(x.tensor[:, k], x.lead[:1]) for k in range(x.shape[1])]
    outputs = [call_layer(call.reading, inner, [step], {}, call.is_training) for step in steps]
    return replace(stack([output for (output,) in outputs], axis=1), lead=x.lead)


def _nested_model(call: Call) -> list[Value]:
    graph = Graph(call.layer)
    given = call.inputs
    if isinstance(given, dict) and not isinstance(graph.inputs, dict):
        given = [given[source.layer] for source in leaves(graph.inputs)]
    elif isinstance(given, dict):
        given = {key: given[key] for key in graph.inputs}
    values = leaves(given)
    if call.layer.kind != "Sequential":
        for source, x in zip(leaves(graph.inputs), values, strict=True):
            if len(declared_shape(graph.layers[source.layer]) or x.shape) != len(x.shape):
                what = f"{call.layer}, called on a tensor of another rank than its input's,"
                raise unsupported(what, "the same rank")
    known = graph.given(values)
    caller = partial(call_layer, call.reading, is_training=call.is_training)
    return [graph.run(source, known, caller) for source in leaves(graph.outputs)]


@dataclass(frozen=True)
class Kind:
    """How a class of layers is read. Any option that is set must be among its `options`, or be `_HARMLESS`."""

    read: Callable[[Call], Value | list[Value]]
    options: str = ""
    arguments: tuple[str, ...] = ("training", "mask")
    """The names of the arguments of its call, after the first."""


_CELL = "units activation recurrent_activation use_bias reset_after unit_forget_bias implementation"
_CELL += " dropout recurrent_dropout use_cudnn input_length"
_RECURRENT = "return_sequences return_state stateful unroll zero_output_for_mask cell"
_NOISE = ("Dropout", "AlphaDropout", "GaussianDropout", "SpatialDropout1D", "GaussianNoise")

LAYERS = {
    "Dense": Kind(_dense, "units activation use_bias output_dim init bias"),
    "Activation": Kind(_activation, "activation"),
    "ReLU": Kind(_activation, "negative_slope max_value threshold"),
    "LeakyReLU": Kind(_activation, "negative_slope alpha"),
    "ELU": Kind(_activation, "alpha"),
    "Softmax": Kind(_activation, "axis"),
    "PReLU": Kind(_prelu, "shared_axes"),
    "Rescaling": Kind(_rescaling, "scale offset"),
    "Normalization": Kind(_normalization, "axis mean variance invert"),
    "BatchNormalization": Kind(_batch_normalization, "axis epsilon center scale momentum renorm_momentum synchronized"),
    "LayerNormalization": Kind(_layer_normalization, "axis epsilon center scale"),
    "RMSNormalization": Kind(_rms_normalization, "axis epsilon"),
    "Reshape": Kind(_reshape, "target_shape"),
    "Flatten": Kind(_flatten, "data_format"),
    "Permute": Kind(_permute, "dims"),
    **{kind: Kind(partial(_merge, kind.lower())) for kind in ("Add", "Subtract", "Multiply", "Maximum", "Minimum")},
    "Average": Kind(_average),
    "Concatenate": Kind(lambda call: concatenate(leaves(call.inputs), call.config["axis"]), "axis"),
    "TimeDistributed": Kind(_time_distributed, "layer"),
    **dict.fromkeys(
        ("SimpleRNN", "GRU", "LSTM", "RNN"),
        Kind(recurrent_layer, f"{_CELL} {_RECURRENT}", ("initial_state", "mask", "training")),
    ),
    **dict.fromkeys((*CELLS, "StackedRNNCells"), Kind(bare_cell, f"{_CELL} cells", ("states", "training"))),
    **dict.fromkeys(_NOISE, Kind(_unchanged, "rate noise_shape stddev")),
    **dict.fromkeys(("Identity", "ActivityRegularization"), Kind(_unchanged, "l1 l2")),
    **dict.fromkeys(MODELS, Kind(_nested_model, "layers input_layers output_layers build_input_shape")),
    "InputLayer": Kind(_unchanged, "batch_shape sparse optional"),
}

_HARMLESS = ("name", "trainable", "dtype", "seed", "autocast", "batch_input_shape", "input_dim", "input_dtype")
_HARMLESS_ENDINGS = ("_initializer", "_regularizer", "_constraint", "_serialization__")
_SUPPORTED = "a dense, recurrent, activation, normalisation, merging or reshaping layer of Keras's own"
_CAUSES = {
    "Lambda": ", which is code,",
    "Bidirectional": ", which looks ahead in time,",
}


def declared_shape(layer: Layer) -> list[int | None] | None:
    """The shape of a layer's input with the batch, if its options state it."""
    return decoded(layer.config.get("batch_shape") or layer.config.get("batch_input_shape"))


def require_understood(reading: Reading, layer: Layer) -> None:
    """Refuse a layer of a class that is not in the table, or with an option that is not."""
    if layer.is_custom:
        raise unsupported(f"The custom layer {layer}", _SUPPORTED)
    if layer.is_operation:
        return
    if layer.kind not in LAYERS:
        raise unsupported(f"The layer {layer}{_CAUSES.get(layer.kind, '')}", _SUPPORTED)
    known = (*LAYERS[layer.kind].options.split(), *_HARMLESS)
    for option, value in layer.config.items():
        if option not in known and not option.endswith(_HARMLESS_ENDINGS) and value:
            raise unsupported(f"{layer} with {option}", "a plain layer")
    policy = layer.config.get("dtype") or "float32"
    if isinstance(policy, dict):
        policy = policy["config"].get("name") or policy["class_name"]
    if policy.removeprefix("mixed_") in ("float16", "bfloat16"):
        reading.model.notes.append(f"The model computes in {policy}; it was read without that rounding.")
    elif policy not in ("float32", "float64"):
        raise unsupported(f"{layer} with the dtype {policy}", "floating-point numbers")


def call_layer(
    reading: Reading, layer: Layer, args: list[Data], named: dict[str, Data], is_training: bool = False
) -> list[Value]:
    """The outputs of a layer or an operation. `is_training` says that a model around it was called so."""
    reading.calls += 1
    if reading.calls > MOST_STEPS:
        raise InputError(f"The model has more than the limit of {MOST_STEPS:,} operations.")
    try:
        for part in layer.walk():
            require_understood(reading, part)
        if layer.is_operation:
            outputs = operation(layer, args, named)
        else:
            outputs = leaves(LAYERS[layer.kind].read(_bound(reading, layer, args, named, is_training)))
    except Mixing:
        raise AcrossSteps(
            f"{layer} acts on a window of several steps, or across the samples of a batch, which is not supported; "
            "expected a controller that takes one measurement a step."
        ) from None
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        detail = str(error).rpartition("() ")[2]  # Without the name of our own function.
        raise unsupported(f"{layer}, as it is set up and called here ({detail}),", "its ordinary use") from None
    if not all(math.prod(output.shape) for output in outputs):
        raise InputError(f"{layer} gives an empty tensor.")
    return outputs


def _bound(reading: Reading, layer: Layer, args: list[Data], named: dict[str, Data], is_training: bool) -> Call:
    names = ("inputs", *LAYERS[layer.kind].arguments)
    given = dict(zip(names[: len(args)], args, strict=True)) | named
    inputs = given.pop("inputs" if "inputs" in given else "sequences")
    state = given.pop("states" if "states" in names else "initial_state", None)
    is_training |= bool(given.pop("training", False))
    for name, value in given.items():
        if any(leaf is not None for leaf in leaves(value)):
            raise unsupported(f"{layer}, called with a {name},", "a call on its inputs alone")
    if isinstance(inputs, list) and len(inputs) == 1:
        inputs = inputs[0]
    return Call(reading, layer, inputs, state, is_training)
