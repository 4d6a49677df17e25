"""Keras's activations, whether named, given as functions or given as layers."""

from collections.abc import Callable

from loopcert.errors import InputError
from loopcert.importers import layers
from loopcert.importers.keras.calls import Reading
from loopcert.importers.keras.config import Data, Layer, decoded, is_keras
from loopcert.importers.tensors import Tensor, unsupported
from loopcert.systems import Activation

Function = Callable[[Tensor], Tensor]

_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805
LEAKY_SLOPE = 0.2
"""The default of leaky_relu, in both Keras and TensorFlow."""
LEAKY_CAUTION = (
    f"leaky_relu was read with Keras's slope {LEAKY_SLOPE}; if it is your own function, use a LeakyReLU layer."
)


def _own(name: str) -> Function:
    return lambda x: x.apply(name)


def _hard_sigmoid(x: Tensor) -> Tensor:
    return layers.clip(x, -3, 3) / 6 + 0.5


def _hard_sigmoid_of_keras_2(x: Tensor) -> Tensor:
    return layers.clip(x, -2.5, 2.5) * 0.2 + 0.5


FUNCTIONS: dict[str, Function] = {
    "linear": lambda x: x,
    **{name: _own(name) for name in ("tanh", "sigmoid", "relu", "elu", "softplus", "silu", "gelu")},
    "swish": _own("silu"),
    "exponential": _own("exp"),
    "relu6": _own("saturation(0, 6)"),
    "hard_tanh": _own("saturation(-1, 1)"),
    "leaky_relu": _own(f"leaky_relu({LEAKY_SLOPE})"),
    "selu": lambda x: layers.elu(x, _SELU_ALPHA) * _SELU_SCALE,
    "softsign": lambda x: x / (x.apply("abs") + 1.0),
    "log_sigmoid": lambda x: -(-x).apply("softplus"),
    "mish": lambda x: x * x.apply("softplus").apply("tanh"),
    "hard_sigmoid": _hard_sigmoid,
    "hard_silu": lambda x: x * _hard_sigmoid(x),
}
"""As Keras 3 defines them. TensorFlow's functions of these names are the same."""

ACTIVATION_LAYERS = ("Activation", "ReLU", "LeakyReLU", "ELU")


def leaky(x: Tensor, slope: float) -> Tensor:
    """A ReLU with any slope left of zero."""
    return layers.prelu(x, slope) if slope else x.apply("relu")


def of_layer(reading: Reading, layer: Layer) -> Function:
    """The function of one of the `ACTIVATION_LAYERS`."""
    if layer.kind == "Activation":
        return activation(reading, layer)
    options = ("alpha", "negative_slope", "max_value", "threshold")
    config = {key: float(decoded(layer.config[key])) for key in options if layer.config.get(key) is not None}
    if layer.kind == "ELU":
        return lambda x: layers.elu(x, config["alpha"])
    slope, top = config.get("negative_slope", config.get("alpha", 0.0)), config.get("max_value")
    return rectifier(str(layer), slope, top, config.get("threshold", 0.0))


def rectifier(name: str, slope: float, top: float | None, threshold: float) -> Function:
    """Keras's ReLU with all its options, which a layer and an operation share. `name` is for a refusal."""
    if threshold:
        raise unsupported(f"{name} with a threshold, at which it jumps,", "a continuous function")
    if top is None:
        return lambda x: leaky(x, slope)
    if not slope:
        return lambda x: x.apply(Activation("saturation", 0.0, top))
    if slope < 0 or top < 0:
        raise unsupported(f"{name} with a negative slope or limit", "values of zero or more")
    return lambda x: layers.clip(leaky(x, slope), high=top)


def activation(reading: Reading, layer: Layer, option: str = "activation") -> Function:
    """The function that an option of a layer names."""
    value = layer.config[option]
    if isinstance(value, dict) and value.get("class_name") in ACTIVATION_LAYERS:
        inner = Layer.parse(value)
        if inner.is_custom:
            raise unsupported(f"The custom activation {inner} of {layer}", "one of Keras's own")
        return of_layer(reading, inner)
    if isinstance(value, dict):
        return _of_function(layer, value)
    if value == "hard_sigmoid":
        return _hard_sigmoid_of(reading, layer)
    if value == "leaky_relu":  # The one name whose namesakes commonly differ: other libraries give it the slope 0.01.
        reading.cautions.append(LEAKY_CAUTION)
    return _named(layer, value)


def _named(layer: Layer, name: Data) -> Function:
    if not isinstance(name, str) or name not in FUNCTIONS:
        raise unsupported(f"The activation {str(name)[:60]} of {layer}", ", ".join(FUNCTIONS))
    return FUNCTIONS[name]


def _of_function(layer: Layer, value: dict[str, Data]) -> Function:
    """A function that is stored with its module, such as tf.nn.tanh or keras.ops.tanh."""
    module, kind, name = value.get("module") or "", value.get("class_name"), value.get("config")
    if kind != "function":
        shown = "lambda" if kind == "__lambda__" else kind
        raise unsupported(f"The activation {shown} of {layer}", "a named activation, or a layer of its own")
    if not is_keras(module) and not module.startswith("tensorflow."):
        raise unsupported(f"The custom activation {str(name)[:60]} of {layer}", "one of Keras's own")
    if name == "gelu" and is_keras(module) and "ops" in module.split("."):
        return _own("gelu_tanh")  # keras.ops.gelu approximates by default, and keras.activations.gelu does not.
    if name == "hard_sigmoid" and "ops" not in module.split("."):
        raise unsupported(f"The activation {module}.hard_sigmoid of {layer}", 'the name "hard_sigmoid"')
    return _named(layer, name)


def _hard_sigmoid_of(reading: Reading, layer: Layer) -> Function:
    major = reading.version.partition(".")[0]
    if major not in ("1", "2", "3"):
        raise InputError(
            f"hard_sigmoid of {layer} differs between Keras 2 and 3, and the file does not say which one saved it."
        )
    slope = "1/6" if major == "3" else "0.2"
    reading.model.notes.append(
        f"hard_sigmoid was read with the slope {slope}, as in Keras {major}; Keras 2 and 3 differ."
    )
    return _hard_sigmoid if major == "3" else _hard_sigmoid_of_keras_2
