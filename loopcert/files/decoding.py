"""From named arrays to a loop, a plant or a controller. Each reader takes what it uses out of `left`."""

import re
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files import unused_entries
from loopcert.files.equations import equations_from_text
from loopcert.files.jsonfile import object_in
from loopcert.files.schema import (
    CONTINUOUS,
    HOPS,
    KINDS,
    LINKS,
    NAME,
    RECURRENT,
    SCALINGS,
    STEPS,
    UNCERTAINTY,
    as_count,
    as_texts,
    require_known_version,
    take,
)
from loopcert.files.sparse_parts import join_sparse
from loopcert.files.wiring import read_branched
from loopcert.systems import (
    GRNN,
    Activation,
    AnyLoop,
    BranchedNetwork,
    Layer,
    Loop,
    LureLoop,
    Network,
    NonlinearPlant,
    Plant,
)
from loopcert.systems.activations import LINEAR, TANH
from loopcert.systems.functions import FUNCTIONS
from loopcert.systems.grnn import ONE_HOP
from loopcert.systems.linear_model import zero_order_hold
from loopcert.systems.matrices import Array, as_array, as_matrix, dense
from loopcert.systems.uncertainty import EXACT, Uncertainty

_DEFAULT_NOTE = f"No activation was given, so {TANH} was assumed."
_SAME_HOLD = 1e-6
"""Two exponentials of one matrix agree to this fraction of the largest entry, even if it is ill-conditioned."""


def from_arrays(arrays: Mapping[str, object], *, strict: bool = False) -> AnyLoop:
    """The loop that named arrays describe. Sparse matrices may be whole or in their four parts.

    An array that means something in another kind of loop is an error, since ignoring it would certify another loop
    than the user's. So is one that looks like a part of this loop. Any other extra array gets a warning and a note,
    unless `strict`.
    """
    left = join_sparse(arrays)
    require_known_version(left)
    left.pop("format_version", None)
    kind = _kind(left)
    loop = _read_lure(left) if kind == "lure" else _read_closed_loop(kind, left)
    if misplaced := sorted(name for name in left if strict or NAME.fullmatch(name)):
        raise InputError(f"{', '.join(misplaced)} has no place in this {kind} loop; remove or rename it.")
    if isinstance(loop, LureLoop):
        unused_entries.refuse_lure_parts(left, loop)
    else:
        unused_entries.refuse_controller_parts(left, loop.controller)
        if isinstance(loop.plant, Plant):
            unused_entries.refuse_plant_parts(left, loop.plant, loop.plant.outputs)
    if not left:
        return loop
    return replace(loop, notes=loop.notes + unused_entries.report_ignored(left, "a loop"))


def _kind(left: dict[str, Any]) -> str:
    if "kind" in left:
        kind = " ".join(as_texts("kind", left.pop("kind"))).strip().lower()
    elif "theta1" in left or RECURRENT in left:
        kind = "grnn"
    elif "W1" in left:
        kind = "mlp"
    else:
        kind = "branched" if STEPS in left else ""
    if kind not in KINDS:
        given = repr(kind) if kind else "none, and there is neither theta1 nor W1"
        raise InputError(f"kind must be one of {', '.join(KINDS)}, got {given}.")
    if STEPS in left and kind != "branched":
        raise InputError(f"{STEPS} has no place in this {kind} loop; remove or rename it.")
    return kind


def _names(left: dict[str, Any], name: str) -> list[str] | None:
    return as_texts(name, left.pop(name)) if name in left else None


def _activations(left: dict[str, Any]) -> list[Activation]:
    texts = [text.strip().lower() for text in as_texts("activation", left.pop("activation", str(TANH)))]
    known: dict[str, Activation] = {}
    classes = [name for name, function in FUNCTIONS.items() if function.is_class and name in texts]
    if classes:
        low, high, odd = _class_parameters(left, classes[0])
        known = {name: Activation(name, low, high, odd) for name in classes}
    known |= {text: Activation.parse(text) for text in set(texts) - set(known)}
    return [known[text] for text in texts]


def _class_parameters(left: dict[str, Any], name: str) -> tuple[float, float, bool]:
    """A class of functions that is given by its bare name has its parameters in `slope` and `odd`."""
    slope = as_array("slope", take(left, "slope", f"{name} activation")).ravel()
    odd = as_array("odd", left.pop("odd", False)).ravel()
    if slope.size != 2 or odd.tolist() not in ([0], [1]):
        raise InputError(f"Expected slope = [low, high] and odd true or false, got {slope[:3]} and {odd[:3]}.")
    return slope[0], slope[1], bool(odd[0])


def _default_notes(left: Mapping[str, object]) -> tuple[str, ...]:
    return () if "activation" in left else (_DEFAULT_NOTE,)


def _read_lure(left: dict[str, Any]) -> LureLoop:
    A, B, C = (take(left, name, "lure loop") for name in "ABC")
    notes = _default_notes(left)
    activations = _activations(left)
    return LureLoop(
        A,
        B,
        C,
        D=left.pop("D", None),
        activation=activations[0] if len(activations) == 1 else activations,
        state_bias=left.pop("state_bias", 0.0),
        neuron_bias=left.pop("neuron_bias", 0.0),
        plant_states=as_count("plant_states", left.pop("plant_states")) if "plant_states" in left else 0,
        nodes=as_count("nodes", left.pop("nodes", 1)),
        state_names=_names(left, "state_names"),
        notes=notes,
    )


def _read_closed_loop(kind: str, left: dict[str, Any]) -> Loop:
    if "equations" not in left:  # The plant's absence explains most else.
        left |= {name: take(left, name, f"{kind} loop") for name in "AB"}
    controller = read_controller(kind, left)
    nodes = controller.nodes if isinstance(controller, GRNN) else 1
    plant = read_nonlinear_plant(left, nodes) if "equations" in left else read_plant(left, nodes)
    return Loop(plant, controller, left.pop("input_limit", None), uncertainty=_uncertainty(left))


def _uncertainty(left: dict[str, Any]) -> Uncertainty:
    if UNCERTAINTY not in left:
        return EXACT
    keys = [field.name for field in fields(Uncertainty)]
    given = object_in("".join(as_texts(UNCERTAINTY, left.pop(UNCERTAINTY))), UNCERTAINTY)
    if given is None or not given.keys() <= set(keys):
        raise InputError(f"{UNCERTAINTY} must hold one JSON object with some of the keys {', '.join(keys)}.")
    return Uncertainty(**given)


def read_plant(left: dict[str, Any], nodes: int = 1) -> Plant:
    """Take the arrays of a plant out of `left`, and build it."""
    A, B = (take(left, name, "plant") for name in "AB")
    if as_array("D", left.pop("D", 0.0)).any():
        raise InputError("D is not zero; expected a plant without direct feedthrough from u to y.")
    nodes = as_count("nodes", left.pop("nodes", nodes))
    state_names = _names(left, "state_names")
    node_names = _names(left, "node_names")
    plant = Plant(A, B, left.pop("C", None), nodes, left.pop("dt", None), state_names, node_names)
    return plant if left.keys().isdisjoint(CONTINUOUS) else _with_hold(plant, left)


def _with_hold(plant: Plant, left: dict[str, Any]) -> Plant:
    """The stored A and B stay as they are, since another machine's exponential may differ in its last digits."""
    stored = dense(plant.A), dense(plant.B)
    A, B = (
        dense(as_matrix(name, take(left, name, "sampled plant"), own.shape))
        for name, own in zip(CONTINUOUS, stored, strict=True)
    )
    with np.errstate(all="ignore"):
        hold = None if plant.dt is None else zero_order_hold(A, B, plant.dt)
    if hold is None or not all(map(_is_same_hold, stored, hold.matrices)):
        raise InputError(
            f"A and B are not {' and '.join(CONTINUOUS)} sampled with the period dt; remove those two if the plant "
            "has been changed."
        )
    return replace(plant, hold=replace(hold, matrices=stored))


def _is_same_hold(stored: Array, computed: Array) -> bool:
    return bool(abs(stored - computed).max() <= _SAME_HOLD * abs(stored).max())


def read_nonlinear_plant(left: dict[str, Any], nodes: int = 1) -> NonlinearPlant:
    """Take a plant's equations out of `left`, and build it."""
    equations = equations_from_text("".join(as_texts("equations", left.pop("equations"))))
    return NonlinearPlant(equations, as_count("nodes", left.pop("nodes", nodes)), _names(left, "node_names"))


def read_controller(kind: str, left: dict[str, Any]) -> GRNN | Network | BranchedNetwork:
    """Take the arrays of a controller out of `left`, and build it. A branched one is also known by its steps."""
    if kind == "branched" or STEPS in left:
        return read_branched(left)
    return _read_grnn(left) if kind == "grnn" else _read_network(left)


def _read_grnn(left: dict[str, Any]) -> GRNN:
    notes = _default_notes(left)
    activations = _activations(left)
    if len(activations) != 1:
        raise InputError(f"activation must have one entry in a grnn loop, got {len(activations)}.")
    hops = as_array(HOPS, left.pop(HOPS, ONE_HOP)).ravel()
    flag = as_array(RECURRENT, left.pop(RECURRENT, True)).ravel().tolist()
    if flag not in ([0], [1]):
        raise InputError(f"{RECURRENT} must be true or false, got {flag[:3]}.")
    recurrent = bool(flag[0])
    links = np.atleast_2d(as_array(LINKS, left.pop(LINKS))) if LINKS in left else None
    S = take(left, "S", "grnn loop")
    is_needed = {"theta1": recurrent, "theta2": True, "theta3": hops[1:2].any(), "theta4": True}
    theta1, theta2, theta3, theta4 = (
        take(left, name, "grnn loop") if is_needed[name] else left.pop(name, ()) for name in is_needed
    )
    activation = activations[0]
    return GRNN(S, theta1, theta2, theta3, theta4, activation, hops=hops, recurrent=recurrent, links=links, notes=notes)


def _read_network(left: dict[str, Any]) -> Network:
    is_given = "activation" in left
    is_list = is_given and np.ndim(left["activation"]) > 0  # A lone name never applies to the last layer.
    notes = list(_default_notes(left))
    activations = _activations(left)
    depth = max((int(name[1:]) for name in left if re.fullmatch(r"W\d{1,4}", name)), default=1)
    weights = [take(left, f"W{k}", f"mlp loop of {depth} layers") for k in range(1, depth + 1)]
    if depth == 1 and not is_list:
        notes = []
        if is_given and activations != [LINEAR]:
            notes = [f"The activation {activations[0]} was not used: only a list of names applies to the last layer."]
    if len(activations) == 1 and (depth > 1 or not is_list):
        activations *= depth - 1
    if len(activations) not in (depth - 1, depth):
        raise InputError(f"activation must have 1, {depth - 1} or {depth} entries, got {len(activations)}.")
    if len(activations) < depth:
        activations.append(LINEAR)
    layers = []
    for k, (W, activation) in enumerate(zip(weights, activations, strict=True), 1):
        layers.append(Layer(W, left.pop(f"b{k}", 0.0), activation, left.pop(f"R{k}", None)))
    if depth > 1 and layers[1].R is not None and unused_entries.shape_of(layers[1].R) == (1, 1):
        notes.append("The number R2 was read as the recurrent weight of layer 2, not as a fit score.")
    scalings = {name: left.pop(name) for name in SCALINGS if name in left}
    return Network(layers, notes=tuple(notes)).scaled(**scalings)
