"""Watching a running plant. Noise can push a state out of the region, and then the certificate says nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array


def loop_states(loop: AnyLoop, x: Any, memory: Any = None) -> Array:
    """Rows of s = (x, memory), from one state or several. Without `memory`, `x` must be the whole of s."""
    parts = [np.atleast_2d(np.asarray(part, dtype=float)) for part in ((x,) if memory is None else (x, memory))]
    size, own = loop.lure().states, loop.plant_states
    if any(part.ndim != 2 or len(part) != len(parts[0]) for part in parts) or sum(p.shape[1] for p in parts) != size:
        raise InputError(
            f"The state must have the plant's {own} entries and then the controller's memory of {size - own}; "
            f"got shape {' and '.join(str(np.shape(part)) for part in parts)}."
        )
    return np.hstack(parts)


class Monitor:
    """Reports each time that the state leaves a certificate's ellipsoid, over x and the controller's memory.

    `exits` lists those times, counted in calls of `observe`. `on_exit(time, V)` is called at each. Assign to
    `certificate` when the weights change.
    """

    def __init__(self, certificate: Certificate, on_exit: Callable[[int, float], None] | None = None) -> None:
        self.certificate, self.on_exit = certificate, on_exit
        self.time, self.inside = 0, True
        self.exits: list[int] = []

    def level(self, x: Any, memory: Any = None) -> Array:
        """V for each state, which is at most 1 inside. Under a global certificate it is 0."""
        cert = self.certificate
        if cert.multipliers.order:
            raise InputError('A Zames-Falb region is not invariant; monitor a certificate with multiplier="sector".')
        s = loop_states(cert.loop, x, memory)
        with np.errstate(all="ignore"):
            s = s - cert.equilibrium[: s.shape[1]]
            level = ((cert.P @ s.T).T * s if sparse.issparse(cert.P) else (s @ cert.P) * s).sum(axis=1)
        return np.where(np.isfinite(s).all(axis=1), 0.0 if cert.is_global else np.nan_to_num(level, nan=np.inf), np.inf)

    def observe(self, x: Any, memory: Any = None) -> bool:
        """Take one time step's state, and say whether it is inside."""
        level = float(self.level(x, memory).max())
        if level > 1 and self.inside:
            self.exits.append(self.time)
            if self.on_exit is not None:
                self.on_exit(self.time, level)
        self.time, self.inside = self.time + 1, level <= 1
        return self.inside
