"""What a proof by cells is. Building one checks its shapes only: whether it is true is for `check` to say."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.matrices import Array, as_array, set_fields

LEAF = -1
"""In `splits`: the node is a cell."""
OPEN = -1
"""In `steps` and `ranks`: nothing is claimed of the cell."""

MOST_CELLS = 2_000_000
_MOST_ENTRIES = 20_000_000
"""Cells times states, so that the tree fits in 1 GB."""
MOST_STEPS = 10_000
"""The most steps of one cell's reach set."""
MOST_RANK = 2**40
"""Sums of ranks and steps are then exact as floats."""
MOST_GENERATORS = 1000
GRID = 2.0**-40
"""Every cut is at a multiple of this fraction of the box. Centres of cells and of their halves are then floats."""
OUTSIDE_WIDTHS = 4
"""A power of two, so that the cells outside a box have exact places in that box's coordinates."""


@dataclass(frozen=True, eq=False)
class Partition:
    """A box of this many `dimensions`, cut into the leaves of a tree, which is listed level by level.

    `splits` gives the axis along which each node is cut in two. A cell is followed for its `steps`, and its rank says
    by which step it is in the core, if there is one.

    A node is cut in the middle, unless a face of the box `inner` passes through it: then it is cut there. `inner` is in
    fractions of the whole box. It lets one cell hold the equilibrium, where halving would need 2ⁿ of them.
    """

    dimensions: int
    splits: Array
    steps: Array
    ranks: Array
    inner: Array | None = None

    def __post_init__(self) -> None:
        dimensions = whole_number("dimensions", self.dimensions, 1, _MOST_ENTRIES)
        set_fields(
            self,
            dimensions=dimensions,
            splits=whole_numbers("splits", self.splits, LEAF, dimensions - 1),
            steps=whole_numbers("steps", self.steps, OPEN, MOST_STEPS),
            ranks=whole_numbers("ranks", self.ranks, OPEN, MOST_RANK),
        )
        if len(self.splits) > 2 * most_cells(dimensions):
            raise InputError(f"The proof has more than the limit of {most_cells(dimensions):,} cells.")
        if not np.array_equal(self.steps == OPEN, self.ranks == OPEN):
            raise InputError("steps and ranks must list the same cells, and agree on which are open.")
        if self.inner is not None:
            inner = as_array("inner", self.inner)
            if inner.shape != (2, dimensions) or not ((inner >= 0) & (inner <= 1) & (inner % GRID == 0)).all():
                raise InputError(f"inner must be two rows of {dimensions} multiples of 2^-40, from 0 to 1.")
            set_fields(self, inner=inner)

    @classmethod
    def undivided(cls, dimensions: int, inner: Array | None = None) -> "Partition":
        """The box as one open cell."""
        return cls(dimensions, np.array([LEAF]), np.array([OPEN]), np.array([OPEN]), inner)

    @property
    def proved_nodes(self) -> Array:
        """The nodes of the tree that are proved cells."""
        return np.flatnonzero(self.splits == LEAF)[self.steps != OPEN]


@dataclass(frozen=True, eq=False)
class Cells:
    """The claim that the loop converges from some cells of `box`, with all other entries of s starting at zero.

    The box is over the plant's state, or over that and the controller's.

    `splits`, `steps`, `ranks` and `inner` are those of a `Partition`. A cell's image after its steps lies in the core,
    or in cells whose ranks are lower by that much. The core is {equilibrium + frame·w : |w| ≤ 1}, over s.

    `share` of the box is claimed, and that all those trajectories stay in `envelope`. The states in `angles` count
    modulo 2π. A reach set keeps `generators` of its errors apart.

    With a `depth`, a cell that ends in the core ends within |w| ≤ depth, so that the envelope need hold only what
    follows from there. Its rank may then be an earlier step at which it was in the core.

    The cells of `outside` are in a box with the same centre and `OUTSIDE_WIDTHS` times the widths. They are proved as
    the others are, and count for no part of the `share`: they are there for sets that leave the box to land in.
    """

    box: Array
    share: float
    envelope: Array
    angles: Array
    frame: Array
    generators: int
    splits: Array
    steps: Array
    ranks: Array
    depth: float | None = None
    inner: Array | None = None
    outside: Partition | None = None

    def __post_init__(self) -> None:
        box, frame = as_array("box", self.box), as_array("frame", self.frame)
        envelope, share = as_array("envelope", self.envelope, infinite=True), as_array("share", self.share)
        if box.ndim != 2 or len(box) != 2 or not box.size or envelope.shape != box.shape:
            raise InputError(f"box and envelope must be two rows each, got shapes {box.shape} and {envelope.shape}.")
        if not (box[0] < box[1]).all():
            raise InputError(f"box must have its lower ends below its upper ends, got {box.tolist()}.")
        generators = whole_numbers("generators", self.generators, 1, MOST_GENERATORS)
        if share.ndim or len(generators) != 1:
            raise InputError("share and generators must be single numbers.")
        set_fields(self, box=box, frame=frame, envelope=envelope, share=float(share), generators=int(generators[0]))
        if self.depth is not None:
            depth = as_array("depth", self.depth)
            if depth.ndim or not 0 < depth <= 1:
                raise InputError("depth must be one number above 0, and at most 1.")
            set_fields(self, depth=float(depth))
        set_fields(self, angles=whole_numbers("angles", self.angles, 0, box.shape[1] - 1))
        tree = self.partition
        set_fields(self, splits=tree.splits, steps=tree.steps, ranks=tree.ranks, inner=tree.inner)
        if self.outside is not None and getattr(self.outside, "dimensions", None) != tree.dimensions:
            raise InputError(f"outside must be a tree of cells with the box's {tree.dimensions} dimensions.")

    @cached_property
    def partition(self) -> Partition:
        """The tree of cells."""
        return Partition(self.box.shape[1], self.splits, self.steps, self.ranks, self.inner)

    @property
    def volume(self) -> float:
        """The volume of the claimed fraction of the box."""
        return self.share * float(np.prod(self.box[1] - self.box[0]))

    def claims(self, steps_to: str) -> dict[str, object]:
        """What is claimed, as plain values, with where its steps lead. An unbounded side of the envelope is `None`."""
        figures: dict[str, object] = {"box": self.box.tolist(), "share": self.share, "volume": self.volume}
        if self.share:
            figures["envelope"] = [[float(end) if np.isfinite(end) else None for end in row] for row in self.envelope]
            figures |= {"steps": int(self.ranks.max()), "angles": self.angles.tolist()}
            figures["steps_to"] = steps_to
        return figures

    def require_fit(self, plant_states: int, memory: int, states: int) -> None:
        """Refuse cells that are for a loop of another size."""
        if self.box.shape[1] not in (plant_states, plant_states + memory) or self.frame.shape != (states, states):
            raise InputError(
                f"The basin's box and frame must have shapes (2, {plant_states}) and ({states}, {states}), "
                f"got {self.box.shape} and {self.frame.shape}."
            )


def rounded_down(exact: Fraction) -> float:
    """A float that is no larger."""
    return float(exact) if float(exact) <= exact else float(np.nextafter(float(exact), 0))


def most_cells(dimensions: int) -> int:
    """The limit on the cells of one tree."""
    return min(MOST_CELLS, _MOST_ENTRIES // dimensions)


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """A field that must be one whole number in this range."""
    if np.ndim(as_array(name, value)):
        raise InputError(f"{name} must be a single number.")
    return int(whole_numbers(name, value, least, most)[0])


def whole_numbers(name: str, value: object, least: int, most: int) -> Array:
    """A field that must be a row of them, as a read-only array."""
    numbers = np.atleast_1d(as_array(name, value))
    if numbers.ndim != 1 or not ((numbers % 1 == 0) & (least <= numbers) & (numbers <= most)).all():
        raise InputError(f"{name} must hold whole numbers from {least} to {most}, in one row.")
    whole = numbers.astype(np.int64)
    whole.flags.writeable = False
    return whole
