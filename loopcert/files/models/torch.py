"""PyTorch modules, read through their attributes: torch itself is never imported."""

from typing import Any

from loopcert.files.models.chain import Chain, unsupported
from loopcert.systems import Activation, Network

_SUPPORTED = "Sequential, Linear, RNN, RNNCell, Tanh, ReLU, LeakyReLU, Sigmoid, Hardtanh, Flatten or Identity"
_PLAIN = {"Tanh": "tanh", "ReLU": "relu", "Sigmoid": "sigmoid"}


def from_torch(*modules: Any) -> Network:
    """The network of these modules in a row, such as a `Sequential`, or an `RNN` and then its `Linear` read-out."""
    chain = Chain()
    for module in modules:
        _add(chain, module)
    return chain.network()


def _array(tensor: Any) -> Any:
    if tensor is None:
        return 0.0
    return (tensor if tensor.is_complex() else tensor.double()).detach().cpu().numpy()


def _add(chain: Chain, module: Any) -> None:
    name = type(module).__name__
    if not type(module).__module__.startswith("torch.nn.modules."):  # A subclass may compute anything.
        raise unsupported(f"The custom module {name}", _SUPPORTED)
    if module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module):
        raise unsupported(f"{name} with a forward hook", "a module without hooks")
    if name == "Sequential":
        for child in module:
            _add(chain, child)
    elif name == "Linear":
        chain.linear(name, _array(module.weight), _array(module.bias))
    elif name in _PLAIN:
        chain.activate(name, Activation(_PLAIN[name]))
    elif name == "LeakyReLU":
        chain.activate(name, Activation("leaky_relu", module.negative_slope))
    elif name in ("Hardtanh", "ReLU6"):
        chain.activate(name, Activation("saturation", module.min_val, module.max_val))
    elif name in ("RNN", "RNNCell"):
        if getattr(module, "bidirectional", False) or (getattr(module, "dropout", 0) and module.training):
            raise unsupported("An RNN that is bidirectional, or has dropout outside eval()", "a causal, fixed one")
        for ending in [""] if name == "RNNCell" else [f"_l{k}" for k in range(module.num_layers)]:
            W, R, b, c = (
                _array(getattr(module, part + ending, None))
                for part in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
            )
            chain.linear(name, W, b + c, R, Activation(module.nonlinearity))
        chain.notes.append(
            f"The {name} was taken as stateful: its hidden state is passed on from each plant step to the next. "
            "Calling it without that state, or on a window of past inputs, is another controller."
        )
    elif name == "Dropout" and module.training:
        raise unsupported("Dropout in training mode", "a module after eval()")
    elif name == "Dropout":
        chain.notes.append("Dropout was taken as switched off, as it is after eval().")
    elif name not in ("Identity", "Flatten"):
        raise unsupported(f"The module {name}", _SUPPORTED)
