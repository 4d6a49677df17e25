"""The largest copy of a basin's box, shrunk about the equilibrium, that its proved cells fill."""

from typing import NamedTuple

import numpy as np

from loopcert.certificates.cells import LEAF, OPEN, Cells
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.systems.matrices import Array

_ROUNDING = 1e-13
"""A distance from the equilibrium to a cell, as a fraction of the box, is computed to far better than this."""


class Scaled(NamedTuple):
    """The `box` that is the basin's own, shrunk about the equilibrium by the factor `scale`. There is none for 0."""

    scale: float
    box: Array | None

    @classmethod
    def of(cls, cells: Cells, tree: Tree, equilibrium: Array) -> "Scaled":
        """Both are rounded inward. If the equilibrium is outside the box, no shrunk copy is a part of it."""
        if not (cells.steps == OPEN).any():
            return cls(1.0, cells.box)
        center = anchor(cells, equilibrium)
        place = (center - cells.box[0]) / (cells.box[1] - cells.box[0])
        if not ((cells.box[0] <= center) & (center <= cells.box[1])).all():
            return cls(0.0, None)
        nodes = np.flatnonzero(cells.splits == LEAF)[cells.steps == OPEN]
        # The shrunk box meets an open cell once it has crossed the gap to it along every axis.
        gaps = np.array([place - tree.high[nodes], tree.low[nodes] - place]) - _ROUNDING
        reaches = np.array([place, 1 - place])[:, None] + _ROUNDING
        scale = float((gaps / reaches).max(axis=(0, 2)).min())
        low, high = center + scale * (cells.box - center)
        box = np.array([np.nextafter(low, np.inf), np.nextafter(high, -np.inf)])
        box = np.where(cells.box == center, center, box)  # A face through the equilibrium stays exactly where it is.
        return cls(scale, box) if scale > 0 and (box[0] < box[1]).all() else cls(0.0, None)

    def summary(self) -> dict[str, object]:
        """As plain values."""
        return {"scale": self.scale} | ({} if self.box is None else {"scaled_box": self.box.tolist()})


def anchor(cells: Cells, equilibrium: Array) -> Array:
    """The equilibrium along the axes of the box, moved towards it by whole turns of the basin's angles."""
    center, angles = equilibrium[: cells.box.shape[1]].copy(), cells.angles
    low, high = cells.box[:, angles]
    is_outside = (center[angles] < low) | (high < center[angles])
    center[angles] += 2 * np.pi * is_outside * np.rint(((low + high) / 2 - center[angles]) / (2 * np.pi))
    return center
