"""What a search aims at, and what it hands back."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from loopcert.certificates import Multipliers, Product
from loopcert.certificates.certificate import Cone, Kind, Local
from loopcert.systems.matrices import Array, Matrix, dense, diagonal_blocks
from loopcert.verify import clock
from loopcert.verify.theorem.bounds import Boxes, reach

FLOOR = 1e-6
"""P stays above about this fraction of its start. Along an unobserved state it would fall for ever."""


@dataclass(frozen=True, eq=False)
class Objective:
    """Minimise log det P_x (`"volume"`) or Σ weights_i P_ii (`"trace"`), or stop at once (`"feasible"`).

    V must fall by `rate`² a step. `deadline` is a time on `clock.now`'s clock.
    """

    kind: str
    rate: float = 1.0
    deadline: float = np.inf
    weights: Array | float = 1.0
    memory_weight: float = 1.0
    """How much it counts that the ellipsoid holds a memory of zero."""
    effort: float = 1.0
    """The fraction of the usual steps that descent takes."""
    power: float = 1.0
    """For `"trace"`, descent minimises the trace of this power of P_x."""
    solver_failures: list[str] = field(default_factory=list)
    """The exceptions that a general solver raised in pursuit of this objective, or of one made from it."""

    @property
    def has_deadline(self) -> bool:
        """Whether the user set a time limit."""
        return self.deadline < np.inf

    @property
    def out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return clock.now() > self.deadline


@dataclass(frozen=True, eq=False)
class Candidate:
    """An engine's proposal. It proves nothing until the checker has accepted the certificate made from it.

    P and the multipliers may have any common scale. `rate` is the one that the engine asked of the LMI.
    """

    boxes: Boxes
    multipliers: Multipliers
    P: Matrix
    rate: float
    engine: str
    solver: str
    slope: Array | None = None
    loop_states: Array | slice = field(default_factory=lambda: slice(None))
    product: Product | None = None
    nodes: int = 1
    cone: Cone | None = None
    local: Local | None = None

    @property
    def kind(self) -> Kind:
        """The kind of the proof that it proposes."""
        if self.cone is not None:
            return Kind.HOMOGENEOUS
        if self.local is not None:
            return Kind.LOCAL
        return Kind.NODE_WISE if sparse.issparse(self.P) else Kind.DENSE

    def covariance(self) -> Array:
        """The block of a dense P⁻¹ over s."""
        return np.linalg.inv(self.P)[self.loop_states][:, self.loop_states]

    def tight_covariance(self) -> Array:
        """The same, scaled so that the ellipsoid just keeps every h within its bounds."""
        covariance = self.covariance()
        return covariance / reach(dense(self.boxes.rows), covariance).max() ** 2

    def cost(self, objective: Objective, plant_states: int) -> float:
        """The objective once containment is tight, as a sparse P's already is: minus the log of a radius."""
        if self.boxes.is_global:
            return -np.inf
        P_x = self.P[:plant_states, :plant_states]
        if not self.kind.has_sparse_p:
            P_x = P_x * reach(dense(self.boxes.rows), self.covariance()).max() ** 2
            if objective.power > 1:
                return float(np.log(np.linalg.eigvalsh(P_x)[-1]) / 2)
        if objective.kind == "trace":
            return float(np.log((objective.weights * P_x.diagonal()).sum()) / 2)
        blocks = diagonal_blocks(P_x, self.nodes) if self.kind.has_sparse_p else P_x
        return float(np.sum(np.linalg.slogdet(blocks)[1]) / (2 * plant_states))
