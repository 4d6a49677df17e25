"""The layers and weights of a model in memory, and a check of the result against the model's own call."""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.keras.config import MODELS, Layer, is_keras, leaves, substituted
from loopcert.importers.keras.ports import Result
from loopcert.importers.keras.values import TRIAL_STEPS
from loopcert.importers.stepping import run_steps
from loopcert.importers.tensors import unsupported
from loopcert.systems.matrices import Array

Live: TypeAlias = Any
"""An object of Keras 2 or 3, neither of which is imported here."""

_SAMPLES = 8
_MOST_TRIAL_ENTRIES = 100_000
"""A model with a larger input is not run."""
_FRACTION, _FLOOR = 5e-3, 1e-5
"""How far u may be off, as a fraction of its largest value and in itself. A GPU's products are good to about 1e-3."""


def read_live(model: Live) -> tuple[Layer, str]:
    """The model with its weights, and the version of its Keras."""
    if not any(is_keras(base.__module__) for base in type(model).__mro__) or not hasattr(model, "layers"):
        raise InputError(f"from_keras takes a Keras model, got {type(model).__name__}.")
    for part in _walk(model):
        _require_own(part)
    try:
        config = model.get_config()
    except (NotImplementedError, TypeError) as error:
        detail = str(error).strip().partition("\n")[0]
        raise InputError(f"Keras cannot describe this model ({detail}); give constants as numbers or lists.") from None
    tree = Layer.parse({"class_name": type(model).__name__, "config": config})
    _fill(tree, model)
    package = type(model).__module__.partition(".")[0]
    return tree, "2" if package == "tf_keras" else getattr(sys.modules[package], "__version__", "")


def _parts(layer: Live) -> list[Live]:
    if hasattr(layer, "layers") or hasattr(layer, "cells"):
        return list(layer.layers if hasattr(layer, "layers") else layer.cells)
    return [getattr(layer, name) for name in ("layer", "cell") if hasattr(layer, name)]


def _walk(layer: Live) -> Iterator[Live]:
    yield layer
    for part in _parts(layer):
        yield from _walk(part)


def _require_own(layer: Live) -> None:
    """A subclass may compute anything, and so may a function that only bears a known name."""
    if not is_keras(type(layer).__module__):
        raise unsupported(f"The custom class {type(layer).__name__}", "Keras's own layers and models")
    if type(layer).__name__ == "Lambda":
        raise unsupported(f"The layer Lambda {layer.name!r}, which is code,", "Keras's own layers and operations")
    for function in (getattr(layer, name, None) for name in ("activation", "recurrent_activation")):
        module = getattr(function, "__module__", None) or ""
        if function is not None and not is_keras(module) and not module.startswith("tensorflow."):
            name = getattr(function, "__name__", type(function).__name__)
            raise unsupported(f"The custom activation {name} of {layer.name!r}", "one of Keras's own")
        if hasattr(function, "get_config"):
            _require_own(function)


def _fill(layer: Layer, live: Live) -> None:
    if layer.weight_names:
        names = [weight.name.rpartition("/")[2].partition(":")[0] for weight in live.weights]
        layer.take_weights(names, live.get_weights())
    elif layer.kind in MODELS:
        by_name = {part.name: part for part in live.layers}
        for part in layer.parts:
            if part.name in by_name:
                _fill(part, by_name[part.name])
        order = [part.name for part in getattr(live, "_layers", ())]
        if layer.kind == "Sequential" and len(set(order)) < len(order):  # Keras 3 describes a repeated layer once.
            described = {part.name: part for part in layer.parts}
            layer.parts = [described[name] for name in order]
    elif layer.parts:
        for part, inner in zip(layer.parts, _parts(live), strict=True):
            _fill(part, inner)


def check_against_call(model: Live, result: Result) -> list[str]:
    """Refuse a controller that the model's own call contradicts. Returns a note if that could not be tried."""
    shapes = [
        [length or (TRIAL_STEPS if axis else _SAMPLES) for axis, length in enumerate(x.shape)]
        for x in result.ports.inputs
    ]
    is_coarse = any("float16" in str(getattr(part, "compute_dtype", "")) for part in _walk(model))
    if is_coarse or sum(map(math.prod, shapes)) > _MOST_TRIAL_ENTRIES:
        return []
    variables = [variable for part in _walk(model) for variable in _changing_variables(part)]
    before = [_array(variable) for variable in variables]
    try:
        for part in _walk(model):
            for state in _states(part):
                state.assign(np.zeros_like(_array(state)))
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            ours, theirs = _run_both(model, result, shapes)
    except Exception as error:  # Whatever the backend raises; the reading does not rest on this check.
        return [f"The model could not be run to compare it with what was read ({type(error).__name__})."]
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable.assign(value)
    is_finite = np.isfinite(ours).all(axis=1) & np.isfinite(theirs).all(axis=1)
    errors = np.abs(ours - theirs)[is_finite].max(axis=1, initial=0)
    # One row may be off where large weights magnify float32 rounding.
    if (errors > _FRACTION * np.abs(theirs[is_finite]).max(initial=0) + _FLOOR).sum() > 1:
        raise InputError(
            f"The model's own call differs by up to {errors.max():.3g} from what its layers describe. "
            "It may have a changed call method, one layer twice in a Sequential, or weights so large that rounding "
            "decides its output."
        )
    return []


def _run_both(model: Live, result: Result, shapes: list[list[int]]) -> tuple[Array, Array]:
    """u from the controller and from the model on the same inputs, with a row for each sample and step."""
    ports, controller = result.ports, result.controller
    samples, rng = shapes[0][0], np.random.default_rng(0)
    measured = [k for k in range(len(shapes)) if k not in ports.states]
    steps = max(shape[1] if x.has_time else 1 for x, shape in zip(ports.inputs, shapes, strict=True))
    arrays = [np.zeros(shape, np.float32) for shape in shapes]
    places = {source: k for k, source in enumerate(leaves(result.graph.inputs))}
    memory = np.zeros((samples, controller.memory))
    ours: list[Array] = []
    theirs: list[Array] = []
    for _ in range(TRIAL_STEPS if controller.memory or samples < _SAMPLES else 1):
        for k in measured:
            arrays[k] = rng.standard_normal(shapes[k], np.float32)
        outputs = leaves(model(substituted(result.graph.inputs, lambda x: arrays[places[x]]), training=False))
        if result.reading.forgetting:
            if ours and (result.reading.keeping or ports.states):
                break
            memory = np.zeros_like(memory)
        ys = []
        for t in range(steps):
            parts = [arrays[k][:, t] if ports.inputs[k].has_time else arrays[k] for k in measured]
            ys.append(np.hstack([part.reshape(samples, -1) for part in parts]).astype(float))
        rows, memory = run_steps(controller, ys, memory)
        given = _array(outputs[ports.action]).reshape(samples, -1, controller.outputs)
        theirs += list(given.swapaxes(0, 1))
        ours += list(rows[-given.shape[1] :])
        for k, place in ports.states.items():
            arrays[k] = _array(outputs[place])
    return np.vstack(ours), np.vstack(theirs)


def _states(layer: Live) -> list[Live]:
    return leaves(layer.states) if getattr(layer, "stateful", False) and hasattr(layer, "cell") else []


def _changing_variables(layer: Live) -> list[Live]:
    """What a call may change: the state of a stateful layer, and that of a generator of dropout masks."""
    seed = getattr(getattr(layer, "seed_generator", None), "state", None)
    return _states(layer) + ([] if seed is None else [seed])


def _array(tensor: Live) -> Array:
    return np.array(tensor.detach().cpu() if hasattr(tensor, "detach") else tensor)
