"""From a loop to its named arrays, and their fingerprint."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files.equations import equations_text
from loopcert.files.schema import CONTINUOUS, GRNN_FORM, HOPS, LABELS, LINKS, RECURRENT, UNCERTAINTY, as_texts
from loopcert.files.wiring import wiring_arrays
from loopcert.systems import GRNN, Activation, AnyLoop, BranchedNetwork, Loop, LureLoop, Network, NonlinearPlant
from loopcert.systems.activations import LINEAR, PRODUCT
from loopcert.systems.circuit import Affine, Apply, Circuit, Pick
from loopcert.systems.grnn import ONE_HOP
from loopcert.systems.uncertainty import EXACT

_FIRST_FUNCTIONS = {"tanh", "sigmoid", "relu", "leaky_relu", "saturation", "slope_restricted", "linear"}
"""Those that version 1 knows."""
_KEPT_PLANTS = 2
"""A run asks for its plant's fingerprint several times an epoch, and that of a large graph takes a second."""


def to_arrays(loop: AnyLoop) -> dict[str, Any]:
    """The named arrays of a loop, without those that hold their default. Sparse matrices stay whole."""
    arrays = _of_lure(loop) if isinstance(loop, LureLoop) else _of_closed_loop(loop)
    given = {name: value for name, value in arrays.items() if value is not None}
    return {"format_version": _version(loop, given), **given}


def _version(loop: AnyLoop, arrays: dict[str, object]) -> int:
    """The oldest that can hold the loop, so that older releases open whatever they could have written."""
    names = {text.partition("(")[0] for text in as_texts("activation", arrays.get("activation", []))}
    if isinstance(loop, LureLoop) and PRODUCT in loop.groups:
        raise InputError("A Lur'e form with products cannot be saved; save the loop that it came from.")
    if isinstance(loop, LureLoop) and loop.has_uncertain_neurons:
        raise InputError("The Lur'e form of an uncertain loop cannot be saved; save the loop that it came from.")
    if loop.flow is not None:
        return 3
    is_first = arrays.keys().isdisjoint(("equations", UNCERTAINTY, *GRNN_FORM)) and arrays["kind"] != "branched"
    is_first &= names <= _FIRST_FUNCTIONS
    return 1 if is_first else 2


def fingerprint(loop: AnyLoop) -> str:
    """The SHA-256 of a loop's numbers and activations. Labels, dense or sparse storage and sharing do not count.

    Nor do the continuous matrices from which a linear plant was sampled.
    """
    if isinstance(loop, Loop) and isinstance(loop.controller, GRNN):
        loop = loop.with_weights(loop.controller.node_weights)
    digest = hashlib.sha256()
    arrays = to_arrays(loop)
    if isinstance(loop, Loop) and isinstance(loop.plant, NonlinearPlant):
        arrays["equations"] = plant_fingerprint(loop.plant)
    for name, value in sorted(arrays.items()):
        if name in (*LABELS, *CONTINUOUS, "format_version"):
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


@lru_cache(maxsize=_KEPT_PLANTS)
def plant_fingerprint(plant: NonlinearPlant) -> str:
    """The SHA-256 of what the equations compute, whatever their names and their spacing."""
    digest = hashlib.sha256(repr(plant.angles).encode())
    if plant.ranges:  # The circuit does not show which uncertain numbers are one and the same.
        digest.update(equations_text(plant.equations).encode())
    if (flow := plant.flow) is not None:
        removed = [] if flow.is_removed is None else np.flatnonzero(flow.is_removed).tolist()
        digest.update(f"the flow over {flow.period!r}, without {removed};".encode())
    for circuit in (plant.output_circuit(), plant.circuit() if flow is None else flow.derivative):
        for part in _parts(circuit):
            digest.update(f"{part};".encode())
    return digest.hexdigest()


def _parts(circuit: Circuit) -> Iterator[object]:
    yield circuit.sizes, dict(circuit.outputs)
    for step in circuit.steps:
        yield type(step).__name__, step.sources
        if isinstance(step, Affine):
            for matrix in (*step.matrices, step.bias[None]):
                entries = sparse.coo_array(matrix)
                yield entries.row.tolist(), entries.col.tolist(), entries.data.tolist()
        elif isinstance(step, Pick):
            yield step.index.tolist()
        elif isinstance(step, Apply):
            yield [(str(function), index.tolist()) for function, index in step.groups.items()]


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
    arrays: dict[str, object]
    if isinstance(loop.plant, NonlinearPlant):
        arrays = {"equations": equations_text(loop.plant.equations), "node_names": loop.plant.node_names}
    else:
        arrays = {name: getattr(loop.plant, name) for name in ("A", "B", "C", *LABELS)}
        if (hold := loop.plant.hold) is not None:
            arrays |= zip(CONTINUOUS, (hold.continuous.A, hold.continuous.B), strict=True)
    arrays["input_limit"] = loop.input_limit
    if loop.uncertainty != EXACT:
        arrays[UNCERTAINTY] = json.dumps(asdict(loop.uncertainty))
    if isinstance(loop.controller, GRNN):
        return arrays | _of_grnn(loop.controller)
    if isinstance(loop.controller, BranchedNetwork):
        arrays |= {"kind": "branched", "nodes": None if loop.nodes == 1 else loop.nodes}
        return arrays | wiring_arrays(loop.controller)
    return arrays | _of_network(loop.controller, loop.nodes)


def _of_grnn(controller: GRNN) -> dict[str, object]:
    arrays: dict[str, object] = {"kind": "grnn", "S": controller.S}
    for k, theta in enumerate(controller.weights, 1):
        arrays[f"theta{k}"] = theta if theta.size else None
    arrays[HOPS] = None if controller.hops == ONE_HOP else np.array(controller.hops)
    arrays[RECURRENT] = None if controller.recurrent else np.zeros(1, dtype=bool)
    arrays[LINKS] = controller.links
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
