"""Loops part of the way from the weights in force to proposed ones."""

from dataclasses import replace
from typing import Any

from loopcert.errors import InputError
from loopcert.files import to_arrays
from loopcert.systems import GRNN, AnyLoop, Layer, Loop, LureLoop, Network
from loopcert.systems.matrices import Array


def require_same_network(old: AnyLoop, new: AnyLoop) -> None:
    """Refuse a proposal that differs in more than its weights."""
    before, after = to_arrays(old), to_arrays(new)
    fixed = ("A", "B", "C", "S", "input_limit") if isinstance(old, Loop) else ()
    shaped = [name for name in before | after if name[0] in "WR" or name in ("A", "B")]
    differs = [name for name in ("kind", "activation") if before[name] != after[name]]
    differs += [name for name in (*fixed, *shaped) if _shape(before, name) != _shape(after, name)]
    differs = differs or [
        name
        for name in fixed
        if name in before and before[name] is not after[name] and (before[name] != after[name]).sum()
    ]
    if differs:
        raise InputError(
            f"The proposed loop differs in {differs[0]}, not in its weights alone; tell the gate by change."
        )


def _shape(arrays: dict[str, Any], name: str) -> Any:
    return arrays[name].shape if name in arrays else None


def interpolate(old: Any, new: Any, share: float | Array) -> AnyLoop:
    """old + share·(new - old) in every weight. A GRNN may have one share a node."""

    def mix(before: Any, after: Any, weight: Any = share) -> Any:
        return None if before is None else (1 - weight) * before + weight * after

    if isinstance(old, LureLoop):
        names = ("A", "B", "C", "D", "state_bias", "neuron_bias")
        return replace(old, **{name: mix(getattr(old, name), getattr(new, name)) for name in names})
    if isinstance(old.controller, GRNN):
        weight = share if isinstance(share, float) else share[:, None, None]
        pairs = zip(old.controller.weights, new.controller.weights, strict=True)
        return old.with_weights([mix(before, after, weight) for before, after in pairs])
    layers = zip(old.controller.layers, new.controller.layers, strict=True)
    return replace(
        old, controller=Network([Layer(mix(a.W, b.W), mix(a.b, b.b), a.activation, mix(a.R, b.R)) for a, b in layers])
    )
