"""The reach sets of cells. Each is followed until it is proved or has grown past hope, and another takes its place."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from loopcert.certificates.checker.reach.cell_images import Reach
from loopcert.certificates.checker.reach.zonotopes import Zonotopes
from loopcert.systems.matrices import Array


@dataclass(eq=False)
class ReachSets:
    """One row for each cell, whose set is that of its step in `times`. A goal adds the fields that it needs.

    It may go on up to its step in `limits`. `pull` sums the lengths that its edges have had. `ranks` is finite once it
    is proved, and `steps` is then how far the checker must follow it.
    """

    nodes: Array
    centers: Array
    generators: Array
    times: Array
    limits: Array
    pull: Array
    steps: Array
    ranks: Array

    @classmethod
    def starting(cls, reach: Reach, nodes: Array, corners: tuple[Array, Array], limits: Array, *further: Array) -> Self:
        """The cells with these lower and upper corners. Generators of zero give them the shape of later sets."""
        sets, count = reach.start(*corners), len(nodes)
        generators = np.concatenate([sets.generators, np.zeros((count, reach.kept, reach.n))], axis=1)
        times, steps, ranks = np.zeros(count, int), np.zeros(count, int), np.full(count, np.inf)
        return cls(nodes, sets.center, generators, times, limits, np.zeros((count, reach.x)), steps, ranks, *further)

    def joined(self, *others: Self) -> Self:
        """These and the others, in order."""
        parts = [self, *others]
        return type(self)(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(self)))

    @property
    def sets(self) -> Zonotopes:
        """The sets at their `times`."""
        return Zonotopes(self.centers, self.generators)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))
