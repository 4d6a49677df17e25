"""From modules to a controller: find how they are called, follow one call, and compare the result with their own."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from loopcert.errors import InputError
from loopcert.importers.stepping import run_steps
from loopcert.importers.tensors import Model, Tensor
from loopcert.importers.torch import internals
from loopcert.importers.torch.attributes import Snapshot, Unreadable
from loopcert.importers.torch.places import described, place_of
from loopcert.importers.torch.rows import Inputs, Row, Search, unpacked
from loopcert.importers.torch.stages import State, like
from loopcert.importers.torch.tracing import Tracer
from loopcert.systems import BranchedNetwork, Network
from loopcert.systems.matrices import Array

_SCALES = (1.0, 0.1, 1.0, 0.0, 10.0, 0.3, 3.0, 1.0)
"""The sizes of the inputs, one after another, on which the result is compared with the module."""
FLOAT32_TOLERANCE = 1e-4
"""The fraction of an output's largest value that float32's rounding explains in an ordinary network."""
_DOUBLE_TOLERANCE = 1e-6
"""The same for doubles, with slack for the threshold of Softplus."""
_PASS_THE_STATE = "Let forward take the state as an argument and return it."
_SCRIPT_FAULTS = {
    "prim::SetAttr": "keeps a state of its own: it sets an attribute",
    "prim::tolist": "takes values out of PyTorch, by tolist",
}
"""What TorchScript can do unseen by the dispatcher."""


def read(modules: Sequence[nn.Module], inputs: Inputs, output: str | int | None) -> Network | BranchedNetwork:
    """As `from_torch`."""
    _require_readable(modules)
    snapshot = Snapshot(modules)
    with _quietly(snapshot):
        row = Search([part for module in modules for part in unpacked(module)], output, snapshot).row(inputs)
        model = Model(row.shape)
        u = _traced(row, model)
        snapshot.restore()
        _require_no_hidden_state(row, snapshot)
        model.notes += [note for stage in row.stages for note in stage.notes]
        if any(isinstance(layer, internals.Dropout) for module in modules for layer in module.modules()):
            model.notes.append("Dropout was taken as switched off, as it is after eval().")
        controller = model.controller(u)
        note = _compare(row, controller)
    notes = [*controller.notes, *filter(None, [note, _training_note(modules)])]
    return replace(controller, notes=tuple(notes))


def _training_note(modules: Sequence[nn.Module]) -> str | None:
    """Any forward pass may ask for its mode. A frozen TorchScript module has none."""
    layers = (layer for module in modules for layer in module.modules())
    name = next((type(layer).__name__ for layer in layers if getattr(layer, "training", False)), None)
    return name and f"{name} was read in training mode; if it acts otherwise after eval(), call that first."


def relative_gap(ours: Array, theirs: Array) -> float:
    """The largest difference as a fraction of each output's largest value, with one sample a row."""
    is_defined = np.isfinite(theirs)
    size = np.where(is_defined, abs(theirs), 0).max(axis=0)
    with np.errstate(all="ignore"):
        gaps = np.where(is_defined & (ours != theirs), abs(ours - theirs) / size, 0)
    return float(np.nan_to_num(gaps, nan=np.inf).max())


def _require_readable(modules: Sequence[nn.Module]) -> None:
    if not modules:
        raise InputError("from_torch needs at least one module.")
    for module in modules:
        if not isinstance(module, nn.Module):
            raise InputError(
                f"from_torch takes a torch.nn.Module, got {type(module).__name__}. Load a state dict into its module "
                "first; give a stable-baselines3 model to from_sb3."
            )
        for name, tensor in (*module.named_parameters(), *module.named_buffers()):
            if nn.parameter.is_lazy(tensor) or tensor.is_meta:
                raise InputError(f"The weight {name} has no values yet; run the module once, or load its weights.")
            if tensor.is_complex():
                raise InputError(f"The weight {name} has complex values; expected real numbers.")
        for layer in module.modules():
            _require_readable_layer(layer)


def _require_readable_layer(layer: nn.Module) -> None:
    name = type(layer).__name__
    if isinstance(layer, internals.BatchNorm) and (layer.training or layer.running_mean is None):
        raise InputError(f"{name} uses the statistics of its batch; expected running statistics, after eval().")
    graph = getattr(layer, "inlined_graph", None) if isinstance(layer, torch.jit.ScriptModule) else None
    for node, cause in _SCRIPT_FAULTS.items():
        if graph is not None and graph.findNode(node) is not None:
            raise InputError(f"The TorchScript module {layer.original_name} {cause}.")


@contextmanager
def _quietly(snapshot: Snapshot) -> Iterator[None]:
    """Leave no trace. Code that TorchScript has fused cannot be followed."""
    with torch.no_grad(), torch.jit.optimized_execution(False), warnings.catch_warnings(action="ignore"):
        try:
            with internals.uncompiled(), internals.unvalidated_distributions():
                yield
        finally:
            snapshot.restore()


def _tracer(row: Row, model: Model) -> Tracer:
    return Tracer(model, {like(stage.module).dtype for stage in row.stages})


def _traced(row: Row, model: Model) -> Tensor:
    """Add one call to the model, and return u."""
    tracer = _tracer(row, model)
    provenance = tracer.provenance
    y = row.sample(np.ones(row.shape))
    provenance.write(y, model.y)
    states = row.zeros()
    memory = []
    for vector in _vectors(states):
        memory.append(model.state(vector.shape))
        provenance.write(vector, memory[-1])
    try:
        with tracer.following():
            u, following = row(y, states)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The forward pass cannot be followed: it raises {described(error)}.") from error

    def meaning(tensor: torch.Tensor) -> Tensor:
        value = provenance.read(tensor)
        return value if isinstance(value, Tensor) else model.constant(value)

    with torch.inference_mode():
        action = meaning(u)
        for state, vector in zip(memory, _vectors(following), strict=True):
            model.keep(state, meaning(vector))
    return action


def _vectors(states: Sequence[State]) -> list[torch.Tensor]:
    """Views of the states along their last axes. So each layer of a recurrent stack has its own part of the memory."""
    return [part[index] for part in internals.tree_leaves(list(states)) for index in np.ndindex(*part.shape[:-1])]


def _require_no_hidden_state(row: Row, snapshot: Snapshot) -> None:
    """A call may overwrite an attribute, as weight_norm does, if the next call does not read it."""
    y = row.sample(np.ones(row.shape))
    states = row(y, row.start())[1]
    known: set[str] = set()
    while True:
        if drawn := snapshot.drawn():
            raise InputError(f"The module draws random numbers from {drawn[0]}; expected a function of its input.")
        if altered := snapshot.altered():
            raise InputError(f"The module keeps a state of its own: each call changes {altered[0]}. {_PASS_THE_STATE}")
        assigned = snapshot.assigned()
        if set(assigned) <= known:
            break
        known |= set(assigned)
        for table, key in assigned.values():
            table[key] = Unreadable()
        try:
            states = row(y, states)[1]
        except Exception as error:
            raise InputError(
                f"{place_of(error)} keeps a state of its own: it reads what its last call left in "
                f"{' or '.join(assigned)}. {_PASS_THE_STATE}"
            ) from None
    snapshot.restore()


def _compare(row: Row, controller: Network | BranchedNetwork) -> str | None:
    """Refuse a controller that differs from the modules. Returns a note if their own rounding is large."""
    noise = np.random.default_rng(0).standard_normal((len(_SCALES), math.prod(row.shape)))
    samples = [row.sample(scale * values) for scale, values in zip(_SCALES, noise, strict=True)]
    ours = run_steps(controller, _table(samples)[:, None], np.zeros((1, controller.memory)))[0][:, 0]
    gap = relative_gap(ours, _table(_outputs(row, samples, row.start())))
    if gap <= FLOAT32_TOLERANCE:
        return None
    if relative_gap(ours, _in_doubles(row, samples, row.start())) <= _DOUBLE_TOLERANCE:
        return (
            f"The module's own rounding moved u by {gap:.1g} of its size in a trial; the proof is of exact arithmetic."
        )
    if controller.memory and relative_gap(ours, _in_doubles(row, samples, row.zeros())) <= _DOUBLE_TOLERANCE:
        raise InputError(
            "Given no state, the module does not act as from a state of zero, where a controller's memory starts. "
            "To read it from zero, give inputs=(y, state) with an example of each."
        )
    raise InputError(
        f"What was read differs from the module's own forward pass by {gap:.1g} of the size of u. It may keep a state "
        "in a global, draw random numbers, or compute outside PyTorch."
    )


def _outputs(row: Row, samples: Sequence[torch.Tensor], states: Sequence[State]) -> list[torch.Tensor]:
    outputs = []
    try:
        for sample in samples:
            u, states = row(sample, states)
            outputs.append(u.clone())
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The module does not run several times in a row: it raises {described(error)}.") from error
    return outputs


def _in_doubles(row: Row, samples: Sequence[torch.Tensor], states: Sequence[State]) -> Array:
    """To a tracer these inputs are constants, so torch works each operation out in doubles."""
    tracer = _tracer(row, Model(row.shape))
    for part in internals.tree_leaves(list(states)):
        if part is not None:
            tracer.provenance.own(part)
    with tracer.following():
        outputs = _outputs(row, samples, states)
    with torch.inference_mode():
        return _table([tracer.provenance.constant(u) for u in outputs])


def _table(outputs: Sequence[torch.Tensor]) -> Array:
    return np.array([u.cpu().double().numpy().ravel() for u in outputs])
