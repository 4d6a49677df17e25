"""From a loop to its named arrays, and their fingerprint."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.files.schema import FORMAT_VERSION, LABELS
from loopcert.systems import GRNN, Activation, AnyLoop, Loop, LureLoop, Network
from loopcert.systems.activations import LINEAR


def to_arrays(loop: AnyLoop) -> dict[str, Any]:
    """The named arrays of a loop, without those that hold their default. Sparse matrices stay whole."""
    arrays = _of_lure(loop) if isinstance(loop, LureLoop) else _of_closed_loop(loop)
    given = {name: value for name, value in arrays.items() if value is not None}
    return {"format_version": FORMAT_VERSION, **given}


def fingerprint(loop: AnyLoop) -> str:
    """The SHA-256 of a loop's numbers and activations. Labels, dense or sparse storage and sharing do not count."""
    if isinstance(loop, Loop) and isinstance(loop.controller, GRNN):
        loop = loop.with_weights(loop.controller.node_weights)
    digest = hashlib.sha256()
    for name, value in sorted(to_arrays(loop).items()):
        if name in (*LABELS, "format_version"):
            continue
        if sparse.issparse(value):
            entries = value.tocoo()
            index, data = entries.coords, entries.data
        elif isinstance(value, np.ndarray):
            index, data = value.nonzero(), value[value != 0]
        else:
            digest.update(f"{name}={value};".encode())
            continue
        shape = tuple(int(length) for length in value.shape)
        digest.update(f"{name}{shape}{len(data)};".encode())
        digest.update(np.array(index, dtype="<i8").tobytes() + data.astype("<f8").tobytes())
    return digest.hexdigest()


def _of_lure(loop: LureLoop) -> dict[str, object]:
    arrays: dict[str, object] = {"kind": "lure", "A": loop.A, "B": loop.B, "C": loop.C, "state_names": loop.state_names}
    if len(loop.layers) > 1:
        arrays["D"] = loop.D
    if loop.state_bias.any():
        arrays["state_bias"] = loop.state_bias
    if loop.neuron_bias.any():
        arrays["neuron_bias"] = loop.neuron_bias
    if loop.plant_states != loop.states:
        arrays["plant_states"] = loop.plant_states
    if loop.nodes != 1:
        arrays["nodes"] = loop.nodes
    if isinstance(loop.activation, tuple) and len(loop.groups) > 1:
        return arrays | {"activation": [str(activation) for activation in loop.activation]}
    (shared,) = loop.groups
    return arrays | _of_activation(shared)


def _of_closed_loop(loop: Loop) -> dict[str, object]:
    arrays: dict[str, object] = {name: getattr(loop.plant, name) for name in ("A", "B", "C", *LABELS)}
    arrays["input_limit"] = loop.input_limit
    if isinstance(loop.controller, GRNN):
        return arrays | _of_grnn(loop.controller)
    return arrays | _of_network(loop.controller, loop.nodes)


def _of_grnn(controller: GRNN) -> dict[str, object]:
    arrays: dict[str, object] = {"kind": "grnn", "S": controller.S}
    for k, theta in enumerate(controller.weights, 1):
        arrays[f"theta{k}"] = theta
    return arrays | _of_activation(controller.activation)


def _of_network(controller: Network, nodes: int) -> dict[str, object]:
    arrays: dict[str, object] = {"kind": "mlp"}
    if nodes != 1:
        arrays["nodes"] = nodes
    for k, layer in enumerate(controller.layers, 1):
        arrays[f"W{k}"] = layer.W
        if layer.b.any():
            arrays[f"b{k}"] = layer.b
        arrays[f"R{k}"] = layer.R
    *hidden, last = (layer.activation for layer in controller.layers)
    if last == LINEAR and len(set(hidden)) == 1:
        return arrays | _of_activation(hidden[0])
    return arrays | {"activation": [str(layer.activation) for layer in controller.layers]}


def _of_activation(activation: Activation) -> dict[str, object]:
    """One activation for the whole loop. A class has its parameters in arrays of their own."""
    if not activation.is_class:
        return {"activation": str(activation)}
    return {"activation": activation.name, "slope": np.array([activation.low, activation.high]), "odd": activation.odd}
