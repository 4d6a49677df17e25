"""The equations of a python-control nonlinear system."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.equations.calls import Call
from loopcert.systems.equations.description import FLOW, MAPS
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.equations.recording import Tape, Untraceable
from loopcert.systems.equations.syntax import require_name
from loopcert.systems.equations.terms import Term
from loopcert.systems.equations.tracing import trace_plant
from loopcert.systems.state_space import require_timebase

if TYPE_CHECKING:
    import control


def trace_system(
    system: "control.NonlinearIOSystem", dt: float | None, method: str | None, substeps: int
) -> NonlinearPlant:
    """The plant of a python-control `NonlinearIOSystem`."""
    if hasattr(system, "syslist"):
        raise InputError("An interconnected nonlinear system cannot be traced; write it as one update function.")
    if system.updfcn is None or not system.nstates or not system.ninputs:
        raise InputError("The nonlinear system must state its states and its inputs, and have an update function.")
    require_timebase("plant", system.dt, dt)
    if system.dt == 0:
        method = method or (FLOW if dt == 0 else "rk4")
        if str(method).lower() not in (FLOW, *MAPS):
            raise InputError(f'The plant is continuous, so method must be "flow", "euler" or "rk4", got {method!r}.')
    else:
        period = dt if system.dt is True else system.dt
        if (dt is not None and period != dt) or method not in (None, "discrete"):
            raise InputError(f"The plant is already discrete with period {period}; leave out dt and method.")
        dt, method = period, "discrete"
    plant = _with_most_names(system, partial(trace_plant, dt=dt, method=method, substeps=substeps, angles=()))
    if system.noutputs not in (None, plant.outputs):
        raise InputError(f"The system states {system.noutputs} outputs, but it gives {plant.outputs}.")
    return plant


def _with_most_names(system: "control.NonlinearIOSystem", trace: Callable[..., NonlinearPlant]) -> NonlinearPlant:
    """Its numbers become named parameters. If that cannot be traced, as with a count, the floats do; or else none."""
    time, given = _Unusable("the time t"), dict(system.params)
    no_input = np.full(system.ninputs, _Unusable("the input u in its outputs"))
    states, inputs = _identifiers(system.state_labels, "x"), _identifiers(system.input_labels, "u")

    def traced(named: Mapping[str, float]) -> NonlinearPlant:
        update = Call("The update function", system.updfcn, lambda f, own, x, u: f(time, x, u, given | own), named)
        sensor = Call("The output function", system.outfcn, lambda f, own, x: f(time, x, no_input, given | own), named)
        return trace(update, states, inputs, outputs=None if system.outfcn is None else sensor, parameters=named)

    free = {name: value for name, value in given.items() if _is_name(name) and name not in (*states, *inputs)}
    floats = {name: value for name, value in free.items() if isinstance(value, float) and np.isfinite(value)}
    numbers = {name: value for name, value in free.items() if name in floats or type(value) is int}
    for named in (numbers, floats) if numbers != floats else (numbers,):
        if named:
            with suppress(InputError):
                return _without_unused(traced(named))
    return traced({})


def _without_unused(plant: NonlinearPlant) -> NonlinearPlant:
    equations = plant.equations
    texts = [*equations.define.values(), *equations.dynamics[1].values(), *(equations.outputs or ())]
    words = set(re.findall(r"\w+", " ".join(texts)))
    used = {name: value for name, value in equations.parameters.items() if name in words}
    return replace(plant, equations=replace(equations, parameters=used))


class _Unusable(Term):
    """An argument on which the result must not depend."""

    def __init__(self, what: str) -> None:
        self.tape, self.what = Tape(), what

    @property
    def name(self) -> str:  # type: ignore[override]
        raise Untraceable(f"it depends on {self.what}")


def _identifiers(labels: Sequence[str], letter: str) -> list[str]:
    """python-control's labels as names, or else their numbers."""
    names = [re.sub(r"\W", "", label) for label in labels]
    are_usable = all(map(_is_name, names)) and len(set(names)) == len(labels)
    return names if are_usable else [f"{letter}{k}" for k in range(len(labels))]


def _is_name(text: object) -> bool:
    try:
        require_name("", text)
    except InputError:
        return False
    return True
