"""Loops part of the way from the weights in force to proposed ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from loopcert.errors import InputError
from loopcert.files import fingerprint, to_arrays
from loopcert.files.encoding import plant_fingerprint
from loopcert.files.schema import GRNN_FORM, STEPS
from loopcert.systems import GRNN, AnyLoop, BranchedNetwork, Layer, Loop, LureLoop, Network, NonlinearPlant
from loopcert.systems.circuit import Affine, Circuit
from loopcert.systems.matrices import Array, Matrix
from loopcert.systems.pinning import ends_in_bias, resting_output, shifted
from loopcert.systems.uncertainty import EXACT

_SAME_INPUT = 1e-9
"""Two controllers whose outputs at the operating point differ by less are both pinned to it."""


def require_same_network(old: AnyLoop, new: AnyLoop) -> None:
    """Refuse a proposal that differs in more than its weights."""
    name = _first_difference(old, new)
    if name is not None:
        raise InputError(f"The proposed loop differs in {name}, not in its weights alone; tell the gate by change.")


def with_same_uncertainty(old: AnyLoop, new: AnyLoop) -> AnyLoop:
    """A proposal with all the uncertainty that the gate demands. It may have been built on the nominal plant."""
    if not old.is_uncertain and not new.is_uncertain:
        return new
    if not isinstance(old, Loop) or not isinstance(new, Loop):
        raise InputError("With uncertainty, the gate's loop and a proposal must each have a plant and a controller.")
    if new.uncertainty not in (old.uncertainty, EXACT):
        raise InputError("The proposed loop has another uncertainty than the gate's; tell the gate by change.")
    same = replace(new, plant=old.plant, uncertainty=old.uncertainty)
    if new.plant is not old.plant:
        given = fingerprint(replace(new, uncertainty=old.uncertainty))
        if given not in (fingerprint(same), fingerprint(replace(same, plant=old.nominal.plant))):
            raise InputError(
                "The proposed loop's plant is neither the gate's uncertain one nor the middle of that; "
                "build the proposal on the gate's plant, or tell the gate by change."
            )
    return same


def _first_difference(old: AnyLoop, new: AnyLoop) -> str | None:
    before, after = to_arrays(old), to_arrays(new)
    if isinstance(old, Loop) and isinstance(new, Loop) and before.get("equations") != after.get("equations"):
        marks = [plant_fingerprint(p) if isinstance(p, NonlinearPlant) else None for p in (old.plant, new.plant)]
        if marks[0] != marks[1]:
            return "its equations"
    fixed = ("A", "B", "C", "S", "input_limit", *GRNN_FORM) if isinstance(old, Loop) else ()
    weights = [name for name in before | after if name.startswith(("W", "R")) or name in ("A", "B")]
    for name in ("kind", "activation"):
        if before.get(name) != after.get(name):
            return name
    if before.get(STEPS) != after.get(STEPS):
        return "its network's steps or activations"
    for name in (*fixed, *weights):
        if _shape(before, name) != _shape(after, name):
            return name
    for name in fixed:
        if name in before and not _is_equal(before[name], after[name]):
            return name
    return None


def _shape(arrays: Mapping[str, Matrix], name: str) -> tuple[int, ...] | None:
    return arrays[name].shape if name in arrays else None


def _is_equal(a: Matrix, b: Matrix) -> bool:
    return a is b or (a != b).sum() == 0


def interpolate(old: AnyLoop, new: AnyLoop, share: float | Array) -> AnyLoop:
    """old + share·(new - old) in every weight, for loops of the same network. A GRNN may have one share a node."""
    if isinstance(old, LureLoop):
        names = ("A", "B", "C", "D", "state_bias", "neuron_bias")
        return replace(old, **{name: _between(getattr(old, name), getattr(new, name), share) for name in names})
    proposed = cast(Loop, new)
    if isinstance(old.controller, GRNN):
        shares = [share] * 4
        if isinstance(share, np.ndarray):
            shares = [share[:, None, None]] * 4
            if old.controller.links is not None:  # A link goes as far as the node that hears it.
                shares[2] = share[old.controller.links[:, 1], None, None]
        return old.with_weights(list(map(_between, old.controller.weights, proposed.grnn.weights, shares)))
    if isinstance(old.controller, BranchedNetwork):
        network = cast(BranchedNetwork, proposed.controller)
        wiring = _circuit_between(old.controller.wiring, network.wiring, share)
        return replace(old, controller=replace(network, wiring=wiring))
    layers = []
    for a, b in zip(old.controller.layers, cast(Network, proposed.controller).layers, strict=True):
        R = None if a.R is None else _between(a.R, b.R, share)
        layers.append(Layer(_between(a.W, b.W, share), _between(a.b, b.b, share), a.activation, R))
    return replace(old, controller=Network(layers))


def pinned_between(old: AnyLoop, new: AnyLoop, x: Array | None, share: float | Array) -> AnyLoop:
    """As `interpolate`. If both loops give the same u at the operating point `x`, so does the one between them."""
    between = interpolate(old, new, share)
    if x is None or not isinstance(between, Loop) or not ends_in_bias(between.controller) or np.all(share == 1):
        return between
    y = between.plant.measure(x[None])[0]
    controllers = [cast(Network, cast(Loop, loop).controller) for loop in (old, new, between)]
    try:
        before, after, now = (resting_output(controller, y) for controller in controllers)
    except InputError:  # A memory that does not settle there is not pinned.
        return between
    if not np.allclose(before, after, rtol=_SAME_INPUT, atol=_SAME_INPUT) or (now == before).all():
        return between
    return replace(between, controller=shifted(controllers[-1], before - now))


def _circuit_between(old: Circuit, new: Circuit, share: float | Array) -> Circuit:
    steps = []
    for a, b in zip(old.steps, new.steps, strict=True):
        if isinstance(a, Affine) and isinstance(b, Affine):
            pairs = zip((a.bias, *a.matrices), (b.bias, *b.matrices), strict=True)
            # Rounding must not move what the update leaves alone, such as an integrator's 1.
            bias, *matrices = (x if _is_equal(x, y) else _between(x, y, share) for x, y in pairs)
            a = Affine(a.sources, tuple(matrices), bias)
        steps.append(a)
    return replace(old, steps=tuple(steps))


def _between(before: Matrix, after: Matrix, share: float | Array) -> Matrix:
    return (1 - share) * before + share * after
