"""Keras's activations, whether named, given as functions or given as layers."""

from collections.abc import Callable

from loopcert.errors import InputError
from loopcert.importers.keras.calls import Reading
from loopcert.importers.keras.config import Data, Layer, decoded, is_keras
from loopcert.importers.keras.operations import OPERATIONS, rectifier
from loopcert.importers.keras.values import Value
from loopcert.importers.operators import OPERATORS
from loopcert.importers.tensors import unsupported

Function = Callable[[Value], Value]

_SAME_NAME = "tanh sigmoid relu relu6 leaky_relu elu selu celu gelu silu mish softplus softsign log_sigmoid soft_shrink"

FUNCTIONS: dict[str, Function] = {
    "linear": lambda x: x,
    **{name: OPERATIONS[name] for name in (*_SAME_NAME.split(), "hard_tanh", "hard_sigmoid", "hard_silu")},
    "swish": OPERATIONS["silu"],
    "exponential": OPERATIONS["exp"],
    "softmax": OPERATIONS["softmax_of_last"],
}
"""As Keras 3 defines them. TensorFlow's functions of these names are the same."""

ACTIVATION_LAYERS = ("Activation", "ReLU", "LeakyReLU", "ELU", "Softmax")


def of_layer(reading: Reading, layer: Layer) -> Function:
    """The function of one of the `ACTIVATION_LAYERS`."""
    if layer.kind == "Activation":
        return activation(reading, layer)
    if layer.kind == "Softmax":
        return lambda x: OPERATIONS["softmax"](x, decoded(layer.config["axis"]))
    options = ("alpha", "negative_slope", "max_value", "threshold")
    config = {key: float(decoded(layer.config[key])) for key in options if layer.config.get(key) is not None}
    if layer.kind == "ELU":
        return lambda x: x.each(OPERATORS["elu"], config["alpha"])
    slope = config.get("negative_slope", config.get("alpha", 0.0))
    return lambda x: rectifier(str(layer), x, slope, config.get("max_value"), config.get("threshold", 0.0))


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
        reading.names_leaky_relu = True
    return _named(layer, value)


def _named(layer: Layer, name: Data) -> Function:
    if not isinstance(name, str) or name not in FUNCTIONS:
        raise unsupported(f"The activation {str(name)[:60]} of {layer}", ", ".join(FUNCTIONS))
    return FUNCTIONS[name]


def _of_function(layer: Layer, value: dict[str, Data]) -> Function:
    """A function that is stored with its module, such as tf.nn.tanh or keras.ops.tanh."""
    module = value.get("module") or ""
    kind = value.get("class_name")
    name = value.get("config")
    if kind != "function":
        shown = "lambda" if kind == "__lambda__" else kind
        raise unsupported(f"The activation {shown} of {layer}", "a named activation, or a layer of its own")
    if not is_keras(module) and not module.startswith("tensorflow."):
        raise unsupported(f"The custom activation {str(name)[:60]} of {layer}", "one of Keras's own")
    if name == "gelu" and is_keras(module) and "ops" in module.split("."):
        return lambda x: x.each(OPERATORS["gelu_tanh"])  # keras.ops.gelu approximates by default.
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
    return lambda x: x.each(OPERATORS["hard_sigmoid"], 1 / 6 if major == "3" else 0.2)
