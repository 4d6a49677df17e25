"""Coordinates for reach sets. Errors are boxed along their axes, so the loop should contract in them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from loopcert.certificates.cells import MOST_STEPS
from loopcert.certificates.requirements import Coordinates
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop
from loopcert.verify.requirements.survey import Survey, slopes

_GENERATORS_A_STATE, _MOST_GENERATORS, _FOR_DISTURBANCES = 25, 200, 150
"""Disturbances add errors in every step. A lightly damped loop needs that many more apart to stay near the truth."""
_LEFT_OF_TRANSIENT = 0.003
"""A box's cells are followed until the linearised loop has left this fraction of their extent."""
_ROUNDNESS = 1e-3
"""The frame is shaped to the late states, with this fraction of a ball added so that none of its axes vanishes."""


def generators_for(driven: DrivenLoop) -> int:
    """How many of its errors a reach set keeps apart."""
    return min(_GENERATORS_A_STATE * driven.states, _MOST_GENERATORS) + _FOR_DISTURBANCES * bool(driven.disturbances)


def plain_coordinates(driven: DrivenLoop, scales: Array, constants: int) -> Coordinates:
    """Each state in the unit of its scale."""
    return Coordinates(
        np.zeros(len(scales)), np.diag(scales), np.zeros((len(scales), constants)), generators_for(driven)
    )


def spread_over(survey: Survey, coordinates: Coordinates) -> float:
    """The size of the simulated trajectories, as a length over w."""
    return float(np.linalg.norm(abs(np.linalg.inv(coordinates.frame)) @ survey.scales)) / 2


@dataclass(frozen=True, eq=False)
class Shape:
    """Coordinates about the late states, the half-widths of those over w, and the linearised loop's `decay` a step."""

    coordinates: Coordinates
    extent: Array
    decay: float

    @classmethod
    def of(cls, survey: Survey, held: Array) -> "Shape":
        """The shear follows the late states across the constants. The linearised loop contracts in the frame."""
        scales, late = survey.scales, survey.late[:, survey.typical]
        has_width = held[0] < held[1]
        constants = survey.trials.inputs(0)[survey.typical, : held.shape[1]]
        v = (2 * (constants - held[0]) / (held[1] - held[0]) - 1)[:, has_width]
        fit = np.linalg.lstsq(np.column_stack([v, np.ones(len(v))]), late.mean(axis=0), rcond=None)[0]
        offsets = (late - v @ fit[:-1] - fit[-1]).reshape(-1, len(scales)) / scales

        shape = offsets.T @ offsets / len(offsets)
        shape += max(_ROUNDNESS * np.trace(shape), _ROUNDNESS**3) * np.eye(len(scales))
        A = survey.late_slopes() * scales / scales[:, None]
        decay = float(abs(np.linalg.eigvals(A)).max())
        if decay < 1 - 1 / MOST_STEPS:
            shape = linalg.solve_discrete_lyapunov(A / ((1 + decay) / 2), shape)
        squares, axes = np.linalg.eigh((shape + shape.T) / 2)
        root = axes * np.sqrt(np.maximum(squares, np.finfo(float).eps * squares.max()))
        w = np.linalg.solve(root, offsets.T).T
        low, high, frame = w.min(axis=0), w.max(axis=0), scales[:, None] * root
        coordinates = Coordinates(fit[-1] + frame @ (low + high) / 2, frame, fit[:-1].T, generators_for(survey.driven))
        if _is_repelling(survey, coordinates.origin):
            decay = 1.0  # Sets near that point only grow, so there is no gain in following them far.
        return cls(coordinates, (high - low) / 2, decay)

    @property
    def depth(self) -> int:
        """After this many steps, little is left of where in a box a trajectory has started."""
        if self.decay >= 1:
            return 1
        return int(np.clip(np.log(_LEFT_OF_TRANSIENT) / np.log(max(self.decay, 0.5)), 1, MOST_STEPS // 3))


def _is_repelling(survey: Survey, point: Array) -> bool:
    """Whether the loop expands near this state, as it does in the middle of a limit cycle."""
    p = survey.trials.inputs(0)[survey.typical].mean(axis=0)
    following, _ = slopes(survey.driven, point[None], p[None], survey.scales)
    return bool(abs(np.linalg.eigvals(np.nan_to_num(following[0, : len(point)], posinf=0, neginf=0))).max() > 1)
