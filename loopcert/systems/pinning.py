"""Shifting a controller's output so that the loop rests at a given operating point: u = π(y) - π(y*) + u*."""

from dataclasses import replace

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.activations import LINEAR
from loopcert.systems.branched import BranchedNetwork
from loopcert.systems.circuit import Affine, Builder
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.layered import Layer, Network
from loopcert.systems.matrices import Array
from loopcert.systems.plants import Plant

_NEWTON_STEPS = 50
_AT_REST = 1e-9
"""A plant rests if one step moves it by less than this fraction of 1 + |x|. A point typed in fewer digits does not."""
_MEMORY_STEPS, _SETTLED = 10_000, 1e-15
"""A controller's memory gets this many steps to settle to this fraction of its size."""


def holding_input(plant: Plant | NonlinearPlant, x: Array, given: Array | None) -> Array:
    """The input u* at which the plant rests at `x`: the `given` one, or else the one that Newton's method finds."""
    nominal = plant.nominal if isinstance(plant, NonlinearPlant) else plant
    u = np.zeros(plant.inputs) if given is None else given
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS + 1):
            miss = nominal.step(x[None], u[None])[0] - x
            if given is not None or not miss.any() or not np.isfinite(miss).all():
                break
            step = np.linalg.lstsq(nominal.circuit().jacobian("x", x=x, u=u)[:, len(x) :], miss)[0]
            if (abs(step) <= _SETTLED * abs(u)).all():
                break
            u = u - step
    if not (abs(miss) <= _AT_REST * (1 + abs(x))).all():
        worst = int(np.nan_to_num(abs(miss), nan=np.inf).argmax())
        name = f"x[{worst}]" if plant.state_names is None else plant.state_names[worst]
        subject = "No input was found that holds" if given is None else "That input does not hold"
        raise InputError(
            f"{subject} the plant at that equilibrium: {name} moves by {miss[worst]:.3g} a step. "
            "Give a state at which the plant can rest, with all of its digits."
        )
    return u


def resting_output(controller: Network | BranchedNetwork, y: Array) -> Array:
    """π(y), once the memory has settled from zero under that constant y."""
    memory = np.zeros((1, controller.memory))
    for _ in range(_MEMORY_STEPS):
        u, following = controller.step(y[None], memory)
        if abs(following - memory).max(initial=0.0) <= _SETTLED * abs(following).max(initial=0.0):
            return u[0]
        memory = following
    raise InputError("The controller's memory does not settle at that equilibrium, so it has no one output to shift.")


def ends_in_bias(controller: object) -> bool:
    """Whether u is the output of an affine map that nothing else reads, so that a shift changes only its bias."""
    if isinstance(controller, Network):
        return controller.layers[-1].activation == LINEAR and controller.layers[-1].R is None
    if not isinstance(controller, BranchedNetwork):
        return False
    wiring, u = controller.wiring, controller.wiring.outputs["u"]
    is_read = u == wiring.outputs["memory"] or any(u in step.sources for step in wiring.steps)
    return not is_read and isinstance(dict(wiring.numbered_steps()).get(u), Affine)


def shifted(controller: Network | BranchedNetwork, shift: Array) -> Network | BranchedNetwork:
    """The controller with `shift` added to u. Its structure is the same for every shift, zero included."""
    eye = np.eye(controller.outputs)
    if isinstance(controller, Network):
        *first, last = controller.layers if ends_in_bias(controller) else (*controller.layers, Layer(eye))
        return replace(controller, layers=(*first, replace(last, b=last.b + shift)))
    wiring = controller.wiring
    if not ends_in_bias(controller):
        builder = Builder(y=controller.inputs, memory=controller.memory)
        made = builder.include(wiring, y=builder.inputs[0], memory=builder.inputs[1])
        wiring = builder.finish(u=builder.affine((eye, made["u"]), bias=shift), memory=made["memory"])
        return replace(controller, wiring=wiring)
    steps = tuple(
        replace(step, bias=step.bias + shift) if signal == wiring.outputs["u"] and isinstance(step, Affine) else step
        for signal, step in wiring.numbered_steps()
    )
    return replace(controller, wiring=replace(wiring, steps=steps))
