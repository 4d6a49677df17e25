"""Watching a running plant. Noise can push a state out of the region, and then the certificate says nothing."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array


def loop_states(loop: AnyLoop, x: ArrayLike, memory: ArrayLike | None = None) -> Array:
    """Rows of s = (x, memory), from one state or several. Without `memory`, `x` must be the whole of s."""
    given = [x] if memory is None else [x, memory]
    parts = [np.atleast_2d(np.asarray(part, dtype=float)) for part in given]
    size, own = loop.lure().states, loop.plant_states
    have_same_rows = all(part.ndim == 2 and len(part) == len(parts[0]) for part in parts)
    if not have_same_rows or sum(part.shape[1] for part in parts) != size:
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

    def level(self, x: ArrayLike, memory: ArrayLike | None = None) -> Array:
        """V for each state, which is at most 1 inside. Under a global certificate it is 0."""
        cert = self.certificate
        if cert.multipliers.order:
            raise InputError('A Zames-Falb region is not invariant; monitor a certificate with multiplier="sector".')
        s = loop_states(cert.loop, x, memory)
        with np.errstate(all="ignore"):
            s = s - cert.equilibrium[: s.shape[1]]
            sP = (cert.P @ s.T).T if sparse.issparse(cert.P) else s @ cert.P
            level = (sP * s).sum(axis=1)
        level = 0.0 if cert.is_global else np.nan_to_num(level, nan=np.inf)
        return np.where(np.isfinite(s).all(axis=1), level, np.inf)

    def observe(self, x: ArrayLike, memory: ArrayLike | None = None) -> bool:
        """Take one time step's state, and say whether it is inside."""
        level = float(self.level(x, memory).max())
        if level > 1 and self.inside:
            self.exits.append(self.time)
            if self.on_exit is not None:
                self.on_exit(self.time, level)
        self.time += 1
        self.inside = level <= 1
        return self.inside
