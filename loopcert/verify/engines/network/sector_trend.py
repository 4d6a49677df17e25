"""Each neuron's sector as a function of its interval's half-width, for a descent that asks for it at every step."""

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.nonlinearity.smooth import Smooth
from loopcert.systems.matrices import Array
from loopcert.verify.theorem.centred_loop import CentredLoop

_WIDER = 1.02
"""A sector's derivative is a difference up to an interval wider by this factor."""
_DRIFT = 0.04
"""Up to this change of a width, its tangent is off by about 0.1% of the sector's own width."""
_LEAST_WIDTH = 1e-30


class SectorTrend:
    """A sector with no closed form takes hundreds of evaluations, so it follows its tangent for short moves."""

    def __init__(self, centred: CentredLoop) -> None:
        self.centred, count = centred, centred.lure.neurons
        self.drift = np.zeros(count)
        for f, index in centred.lure.groups.items():
            self.drift[index] = _DRIFT * isinstance(nonlinearity.enclosure(f), Smooth)
        self.widths = np.zeros(count)
        self.sector, self.change = np.zeros((2, 2, count))

    def at(self, widths: Array) -> tuple[Array, Array]:
        """The sectors, and their derivatives by the widths."""
        widths = widths + _LEAST_WIDTH
        near = np.outer([1, _WIDER], widths)
        if not self.drift.any():
            return _with_derivative(self.centred.sector(-near, near), near)
        moved = np.flatnonzero(~(abs(widths - self.widths) < self.drift * widths))
        near, self.widths[moved] = near[:, moved], widths[moved]
        sectors = self.centred.sector_of(moved, -near, near)
        self.sector[:, moved], self.change[:, moved] = _with_derivative(sectors, near)
        return self.sector + np.nan_to_num(self.change) * (widths - self.widths), self.change


def _with_derivative(sectors: Array, widths: Array) -> tuple[Array, Array]:
    return sectors[:, 0], (sectors[:, 1] - sectors[:, 0]) / (widths[1] - widths[0])
