"""The equations of a python-control nonlinear system."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.equations.recording import Tape, Untraceable
from loopcert.systems.equations.syntax import require_name
from loopcert.systems.equations.terms import Term
from loopcert.systems.equations.tracing import Call, trace_plant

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
    if system.dt is None:
        raise InputError("The plant has no timebase (dt=None); set its dt to 0 if continuous, or to its period.")
    if system.dt == 0:
        if dt is None:
            raise InputError("The plant is continuous; give the sampling period dt.")
        method = method or "rk4"
        if str(method).lower() not in ("euler", "rk4"):
            raise InputError(f'The plant is continuous, so method must be "euler" or "rk4", got {method!r}.')
    else:
        period = dt if system.dt is True else system.dt
        if (dt is not None and period != dt) or method not in (None, "discrete"):
            raise InputError(f"The plant is already discrete with period {period}; leave out dt and method.")
        dt, method = period, "discrete"
    time, parameters = _Unusable("the time t"), dict(system.params)
    no_input = np.full(system.ninputs, _Unusable("the input u in its outputs"))
    sensor = None
    if system.outfcn is not None:
        sensor = Call("The output function", system.outfcn, lambda x: (time, x, no_input, parameters))
    plant = trace_plant(
        Call("The update function", system.updfcn, lambda x, u: (time, x, u, parameters)),
        _identifiers(system.state_labels, "x"),
        _identifiers(system.input_labels, "u"),
        dt=dt,
        method=method,
        substeps=substeps,
        outputs=sensor,
        angles=(),
    )
    if system.noutputs not in (None, plant.outputs):
        raise InputError(f"The system states {system.noutputs} outputs, but it gives {plant.outputs}.")
    return plant


class _Unusable(Term):
    """An argument on which the result must not depend."""

    def __init__(self, what: str) -> None:
        self.tape, self.what = Tape(), what

    @property
    def name(self) -> str:  # type: ignore[override]
        raise Untraceable(f"it depends on {self.what}")


def _identifiers(labels: Sequence[str], letter: str) -> list[str]:
    """python-control's labels as names, or else their numbers."""
    try:
        names = [require_name(letter, re.sub(r"\W", "", label)) for label in labels]
    except InputError:
        names = []
    return names if len(set(names)) == len(labels) else [f"{letter}{k}" for k in range(len(labels))]
