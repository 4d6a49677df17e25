"""What a basin's proof is. Building one checks its shapes only: whether it is true is for `check` to say."""

from dataclasses import dataclass
from fractions import Fraction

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


@dataclass(frozen=True, eq=False)
class Cells:
    """The claim that the loop converges from some cells of `box`, with the controller's memory starting at zero.

    The cells are the leaves of a tree, listed level by level. `splits` gives the state along which each node is
    halved. A cell's image after its `steps` lies in the core, or in cells whose `ranks` are lower by that much; so
    its rank bounds its steps to the core. The core is {equilibrium + frame·w : |w| ≤ 1}, over s.

    `share` of the box is claimed, and that all those trajectories stay in `envelope`. The states in `angles` count
    modulo 2π. A reach set keeps `generators` of its errors apart.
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

    def __post_init__(self) -> None:
        box, frame = as_array("box", self.box), as_array("frame", self.frame)
        envelope, share = as_array("envelope", self.envelope, infinite=True), as_array("share", self.share)
        if box.ndim != 2 or len(box) != 2 or not box.size or envelope.shape != box.shape:
            raise InputError(f"box and envelope must be two rows each, got shapes {box.shape} and {envelope.shape}.")
        if not (box[0] < box[1]).all():
            raise InputError(f"box must have its lower ends below its upper ends, got {box.tolist()}.")
        generators = _whole("generators", self.generators, 1, MOST_GENERATORS)
        if share.ndim or len(generators) != 1:
            raise InputError("share and generators must be single numbers.")
        set_fields(self, box=box, frame=frame, envelope=envelope, share=float(share), generators=int(generators[0]))
        last_state = box.shape[1] - 1
        set_fields(
            self,
            angles=_whole("angles", self.angles, 0, last_state),
            splits=_whole("splits", self.splits, LEAF, last_state),
            steps=_whole("steps", self.steps, OPEN, MOST_STEPS),
            ranks=_whole("ranks", self.ranks, OPEN, MOST_RANK),
        )
        most_cells = min(MOST_CELLS, _MOST_ENTRIES // box.shape[1])
        if len(self.splits) > 2 * most_cells:
            raise InputError(f"The basin has more than the limit of {most_cells:,} cells.")
        if not np.array_equal(self.steps == OPEN, self.ranks == OPEN):
            raise InputError("steps and ranks must list the same cells, and agree on which are open.")

    @property
    def volume(self) -> float:
        """The volume of the claimed fraction of the box."""
        return self.share * float(np.prod(self.box[1] - self.box[0]))

    def claims(self, *, is_in_pieces: bool = False) -> dict[str, object]:
        """What is claimed, as plain values. An unbounded side of the envelope is `None`.

        The `steps` lead into the stated region, or only into V ≤ 1 over the memory too, or of the plant's own piece.
        """
        figures: dict[str, object] = {"box": self.box.tolist(), "share": self.share, "volume": self.volume}
        if self.share:
            figures["envelope"] = [[float(end) if np.isfinite(end) else None for end in row] for row in self.envelope]
            figures |= {"steps": int(self.ranks.max()), "angles": self.angles.tolist()}
            is_region = len(self.frame) == self.box.shape[1] and not is_in_pieces
            figures["steps_to"] = "region" if is_region else "sublevel set"
        return figures

    def require_fit(self, plant_states: int, states: int) -> None:
        """Refuse cells that are for a loop of another size."""
        if self.box.shape[1] != plant_states or self.frame.shape != (states, states):
            raise InputError(
                f"The basin's box and frame must have shapes (2, {plant_states}) and ({states}, {states}), "
                f"got {self.box.shape} and {self.frame.shape}."
            )


def rounded_down(depths: Array) -> float:
    """The fraction of a box that cells of these depths fill, as a float that is no larger."""
    exact = sum((Fraction(int(count), 2**depth) for depth, count in enumerate(np.bincount(depths))), Fraction(0))
    return float(exact) if float(exact) <= exact else float(np.nextafter(float(exact), 0))


def _whole(name: str, value: object, least: int, most: int) -> Array:
    numbers = np.atleast_1d(as_array(name, value))
    if numbers.ndim != 1 or not ((numbers % 1 == 0) & (least <= numbers) & (numbers <= most)).all():
        raise InputError(f"{name} must hold whole numbers from {least} to {most}, in one row.")
    whole = numbers.astype(np.int64)
    whole.flags.writeable = False
    return whole
