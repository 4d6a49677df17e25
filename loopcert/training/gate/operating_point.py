"""A gate's one operating point: which equilibrium each loop is judged at, and whether that is still the same one."""

from dataclasses import dataclass

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.checker.rules.region import holds_point
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.verify.equilibria import newton
from loopcert.verify.equilibria.choice import follow_equilibrium, other_equilibria
from loopcert.verify.theorem.centred_loop import CentredLoop

_MOST_OF_THE_WAY = 0.5
"""An equilibrium is taken for another one once it has gone this share of the way to the nearest other. If its region
still holds the old point it may go all of the way, as when an unstable point and two stable ones merge."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """`anchor` is the plant state whose nearest equilibrium is meant. If it `is_demanded`, each region must hold it."""

    anchor: Array
    is_demanded: bool

    def of(self, loop: AnyLoop, in_force: Certificate | None) -> CentredLoop:
        """The loop about that equilibrium, stable or not. With weights in force, it is the one that theirs moves to."""
        exact = loop.middle
        if in_force is None:
            return CentredLoop.of(exact, self.anchor)
        return CentredLoop.at(exact, follow_equilibrium(exact, in_force.equilibrium[: exact.lure().states]))


def is_same_equilibrium(
    loop: AnyLoop, before: Array, now: Array, old: Certificate | None, new: Certificate | None
) -> bool:
    """Whether the plant state `now` is the equilibrium `before` of `loop`, as new weights have moved it.

    It is if it lies in the `old` region, or short of every other equilibrium that is found for `loop`.
    """
    if np.array_equal(before, now) or (old is not None and holds_point(old, now)):
        return True
    exact = loop.middle
    rest = newton.with_resting_memory(exact.lure(), before[None])[0]
    distances = [np.linalg.norm(other - before) for other in other_equilibria(exact, rest)]
    if not distances:  # With weights in force a shorter step will do, unless a large network's region is too thin.
        return old is None or old.kind.has_sparse_p
    share = 1.0 if new is not None and holds_point(new, before) else _MOST_OF_THE_WAY
    return bool(np.linalg.norm(now - before) < share * min(distances))
