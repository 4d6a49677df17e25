"""The basin as users see it."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from loopcert.certificates import Certificate
from loopcert.certificates.cells import Cells
from loopcert.certificates.checker.reach.tree import Malformed, Tree
from loopcert.certificates.scale import Scaled
from loopcert.certificates.statements.rounding import percent
from loopcert.errors import InputError
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads
from loopcert.verify.basin.escapes import Escape, find_escapes
from loopcert.verify.basin.points import tree_points

_LARGEST_ANGLE = 1e6
"""Up to here, rounding moves an angle that is turned into the box by less than 1e-9."""


@dataclass(frozen=True, eq=False)
class Basin:
    """A box of plant states in three parts: proved to converge, seen not to, and open.

    `share` is proved, for a memory that starts at zero unless the box has axes for it. `failing_share` and the examples
    in `escapes` come from simulation, and are evidence only. The certificate's rate and disturbance do not extend to
    the basin. Under uncertainty a state fails if it does so for one of a few plants at the corners of the ranges.
    """

    failing_share: float
    escapes: tuple[Escape, ...]
    _cells: Cells = field(repr=False)
    _tree: Tree = field(repr=False)
    _steps_to: str = field(default="region", repr=False)
    ultimate: Array | None = None
    """For a noisy loop, a box of plant states in which every trajectory from `box` ends, if that is proved."""
    _scaled: Scaled = field(default=Scaled(0.0, None), repr=False, kw_only=True)

    @classmethod
    def of(cls, certificate: Certificate) -> "Basin":
        """The basin that a certificate claims, with a simulation of the rest of its box."""
        if (cells := certificate.basin) is None:
            raise InputError("This certificate has no basin; certify with within to get one.")
        return cls.beside(certificate, cells)

    @classmethod
    def beside(cls, core: Certificate, cells: Cells) -> "Basin":
        """The same for cells that the certificate does not hold, as none is proved."""
        basin = cls.without_evidence(cells, core.equilibrium, core.basin_target)
        with np.errstate(all="ignore"), blas_threads():
            failing_share, escapes = find_escapes(core, cells, basin._tree)
        return replace(basin, failing_share=failing_share, escapes=escapes)

    @classmethod
    def without_evidence(cls, cells: Cells, equilibrium: Array, steps_to: str = "region") -> "Basin":
        """What these cells claim, with nothing simulated."""
        try:
            tree = Tree.of(cells)
        except Malformed as fault:
            raise InputError(f"The certificate is not valid: {fault}.") from None
        return cls(0.0, (), cells, tree, steps_to, _scaled=Scaled.of(cells, tree, equilibrium))

    def with_bounds(self, envelope: Array, ultimate: Array) -> "Basin":
        """This basin with what another proof has shown of all trajectories from its box."""
        low, high = self._cells.envelope
        both = np.array([np.maximum(low, envelope[0]), np.minimum(high, envelope[1])])
        both[:, self._cells.angles] = self._cells.envelope[:, self._cells.angles]
        return replace(self, _cells=replace(self._cells, envelope=both), ultimate=ultimate)

    @property
    def box(self) -> Array:
        """The box that was asked about, as two rows."""
        return self._cells.box

    @property
    def share(self) -> float:
        """The fraction of the box from which convergence is proved."""
        return self._cells.share

    @property
    def scale(self) -> float:
        """The largest factor by which the box, shrunk about the equilibrium, is proved whole. It is at most 1."""
        return self._scaled.scale

    @property
    def scaled_box(self) -> Array | None:
        """That shrunk box as two rows, or `None` if the scale is 0."""
        return self._scaled.box

    @property
    def volume(self) -> float:
        """The volume of the proved part; in two dimensions, its area."""
        return self._cells.volume

    @property
    def open_share(self) -> float:
        """The fraction that is neither proved nor seen to fail."""
        return max(0.0, 1 - self.share - self.failing_share)

    @property
    def envelope(self) -> Array | None:
        """A box that the trajectories from the proved part never leave. It is unbounded along `angles`."""
        return self._cells.envelope if self.share else None

    @property
    def steps(self) -> int | None:
        """From the proved part, the loop reaches the ellipsoid within this many steps.

        With a memory, that is the ellipsoid of P over the state and the memory together, and not `region`.
        """
        return int(self._cells.ranks.max()) if self.share else None

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are proved to converge only modulo 2π."""
        return tuple(self._cells.angles.tolist())

    def cells(self) -> Array:
        """The proved cells, as an array of shape (count, 2, states) with the lower and the upper corner of each."""
        nodes = self._cells.partition.proved_nodes
        low, high = self.box
        return low + np.stack([self._tree.low[nodes], self._tree.high[nodes]], axis=1) * (high - low)

    def contains(self, x: ArrayLike) -> Array:
        """Whether a state, or each of an array of states, is in the proved part of the box."""
        states, (low, high) = np.asarray(x, dtype=float), self.box
        if states.shape[-1:] != low.shape:
            raise InputError(f"x must have {len(low)} entries along its last axis, got shape {states.shape}.")
        with np.errstate(all="ignore"):
            points = tree_points(states.reshape(-1, len(low)), low, high - low, self._cells.angles)
        is_placed = (abs(states[..., self._cells.angles]) < _LARGEST_ANGLE).all(axis=-1)
        return is_placed & np.isfinite(self._tree.rank_at(points)).reshape(states.shape[:-1])

    def summary(self) -> dict[str, object]:
        """The main figures as plain values. An unbounded side of the envelope is `None`."""
        figures = self._cells.claims(self._steps_to) | self._scaled.summary()
        figures |= {"failing_share": self.failing_share, "open_share": self.open_share}
        if self.ultimate is not None:
            figures["ultimate"] = self.ultimate.tolist()
        figures["escapes"] = [
            {"state": escape.state.tolist(), "fate": escape.fate, "text": str(escape)} for escape in self.escapes
        ]
        return figures

    def __repr__(self) -> str:
        return f"Basin({percent(self.share)} of the box proved)"
