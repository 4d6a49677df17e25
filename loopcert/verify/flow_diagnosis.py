"""Why a differential equation resists a proof: it is too stiff, escapes within a period, or is not smooth."""

from collections.abc import Callable, Sequence

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.statements.words import point, state_name
from loopcert.systems import AnyLoop
from loopcert.systems.circuit import Apply
from loopcert.systems.flow import Flow
from loopcert.systems.matrices import Array

_PERIODS = 200
"""Trouble is looked for along this many periods of a simulation."""
_STIFF, _FAST = 30.0, 6.0
"""A mode is named as the cause once |λ| T passes the first number, or the second if it swings or grows. A linear plant
is solved exactly, so there only one that swings or grows past the first is."""


def at_point(loop: AnyLoop, flow: Flow, x: Array, held: Array) -> str | None:
    """A clause on a mode that is too fast for the period there, if there is one."""
    with np.errstate(all="ignore"):
        jacobian = flow.jacobian(x, held)[:, : flow.states]
    if not np.isfinite(jacobian).all():
        return None
    modes, shapes = np.linalg.eig(flow.period * jacobian)
    excess = np.maximum(abs(modes.imag), modes.real) / (_STIFF if flow.is_linear else _FAST)
    if not flow.is_linear:
        excess = np.maximum(excess, abs(modes) / _STIFF)
    if excess[worst := excess.argmax()] < 1:
        return None
    participation = abs(shapes[:, worst] * np.linalg.pinv(shapes)[worst])
    return (
        f"the plant is too stiff in {state_name(loop, int(participation.argmax()))}, where a mode "
        f"{'swings' if abs(modes[worst].imag) > abs(modes[worst].real) else 'moves'} {abs(modes[worst]):.3g} times as "
        "fast as the sampling; sample faster, or take that mode out of the model"
    )


def on_kink(flow: Flow, x: Array, held: Array) -> str | None:
    """The place of an expression in x that has a kink at this point, if there is one."""
    return _first_place(flow, x[None], held[None], lambda f, h: np.isclose(h[..., None], f.kinks, atol=1e-12).any(-1))


def along_paths(
    loop: AnyLoop, flow: Flow, sample: Callable[[Array], Sequence[Array]], s: Array, periods: int = _PERIODS
) -> str | None:
    """A clause on the first trouble in simulations from the rows of `s`, if there is any.

    `sample` gives x, what is held, and the rest of the next s.
    """
    x, held, _ = sample(s[:1])
    stiffness = at_point(loop, flow, x[0], held[0])
    with np.errstate(all="ignore"):
        for _ in range(min(periods, _PERIODS)):
            x, held, rest = sample(s)
            if place := _first_place(flow, x, held, lambda f, h: ~nonlinearity.enclosure(f).is_defined(h, h)):
                return f"a simulation comes to where {place} has no value or no slope; keep the states away from there"
            (following,), fastest = flow.path(x, held)
            if fastest is not None:
                start = point(x[np.isnan(following).any(axis=1).argmax()])
                return stiffness or (
                    f"from {start}, {state_name(loop, fastest)} escapes within one period, or leaves the domain of the "
                    "equations; keep the states away from there"
                )
            if not len(s := np.hstack([following, rest])[np.isfinite(following).all(axis=1)]):
                break
    return stiffness


def _first_place(flow: Flow, x: Array, held: Array, is_wrong: Callable[..., Array]) -> str | None:
    """That of the first function of x whose inputs at these rows are so."""
    field, moves = flow.derivative, flow.derivative.dependence("x")
    signals = field.signals([x, *flow.held_inputs(held)])
    for signal, step in field.numbered_steps():
        if isinstance(step, Apply):
            for function, index in step.groups.items():
                h = signals[step.sources[0]][:, index[moves[signal][index]]]
                if (is_wrong(function, h) & np.isfinite(h)).any():
                    return step.place or function.name
    return None
