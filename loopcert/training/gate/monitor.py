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


def _level(proof: Certificate, s: Array) -> Array:
    """A shorter delay reads only the first part of the line. Uncertain constants may move the equilibrium."""
    if proof.is_global:
        return np.zeros(len(s))
    size = proof.P.shape[0]
    s = s[:, :size] - proof.equilibrium[:size]
    sP = (proof.P @ s.T).T if sparse.issparse(proof.P) else s @ proof.P
    level = (sP * s).sum(axis=1)
    if proof.loop.is_uncertain:
        radius = proof.equilibrium_radius[:size]
        level = (np.sqrt(level) + np.sqrt(radius @ (abs(proof.P) @ radius))) ** 2
    return np.nan_to_num(level, nan=np.inf)


class Monitor:
    """Reports each time that the state leaves a certificate's ellipsoid, over x and the controller's memory.

    `exits` lists those times, counted in calls of `observe`. `on_exit(time, V)` is called at each. Assign to
    `certificate` when the weights change. Under a certificate with a `cone`, the state may leave and come back with no
    noise at all; it is certified whenever it is inside.

    Under uncertainty the memory ends with any delay line, and V is the largest that any of the plants may have.
    Unmodelled dynamics have a state of their own, which this cannot see: then only an exit means anything.
    """

    def __init__(self, certificate: Certificate, on_exit: Callable[[int, float], None] | None = None) -> None:
        self.certificate, self.on_exit = certificate, on_exit
        self.time, self.inside = 0, True
        self.exits: list[int] = []

    def level(self, x: ArrayLike, memory: ArrayLike | None = None) -> Array:
        """V for each state, which is at most 1 inside. Under a global certificate it is 0."""
        cert = self.certificate
        proofs = [piece.proof for piece in cert.pieces or ()] or [cert]
        if any(proof.multipliers.order for proof in proofs):
            raise InputError('A Zames-Falb region is not invariant; monitor a certificate with multiplier="sector".')
        s = loop_states(cert.loop, x, memory)
        with np.errstate(all="ignore"):
            level = np.max([_level(proof, s) for proof in proofs], axis=0)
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
