"""What a proof about requirements is. Building one checks its shapes only: `check` says what it proves."""

import os
from dataclasses import dataclass

import numpy as np

from loopcert.certificates.cells import MOST_GENERATORS, MOST_STEPS, Partition, whole_number, whole_numbers
from loopcert.certificates.certificate import Certificate
from loopcert.certificates.storage.writing import certificate_bytes
from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array, as_array, set_fields
from loopcert.systems.requirements.driven import DrivenLoop
from loopcert.systems.requirements.reading import MOST_REQUIREMENTS, requirements_of
from loopcert.systems.requirements.specification import Requirements
from loopcert.systems.uncertainty import MOST_DELAY

MOST_PROOFS = (MOST_DELAY + 1) * (MOST_REQUIREMENTS + 2)
"""For each delay, one of all requirements together, one of the bounds alone, and one of each requirement."""


def _shaped(name: str, value: object, shape: tuple[int, ...]) -> Array:
    """JSON forgets the shape of an array that has no entries."""
    array = as_array(name, value)
    if array.shape != shape and (array.size or np.prod(shape)):
        raise InputError(f"{name} must have shape {shape}, got shape {array.shape}.")
    return array.reshape(shape)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Reach sets are computed over w, with s = origin + frame·w + shear·v, and keep `generators` of their errors apart.

    v holds the uncertain constants, each scaled so that its range is [-1, 1].
    """

    origin: Array
    frame: Array
    shear: Array
    generators: int

    def fit_to(self, states: int, constants: int) -> None:
        """Refuse coordinates that are for a loop of another size."""
        set_fields(
            self,
            origin=_shaped("origin", self.origin, (states,)),
            frame=_shaped("frame", self.frame, (states, states)),
            shear=_shaped("shear", self.shear, (states, constants)),
            generators=whole_number("generators", self.generators, 1, MOST_GENERATORS),
        )


@dataclass(frozen=True, eq=False)
class RecurrentSet:
    """The box |w_i| ≤ radius_i, to which each of its `cells` returns at the step of its rank, whatever disturbs it."""

    radius: Array
    cells: Partition


@dataclass(frozen=True, eq=False)
class ReachProof:
    """The claim that, with this `delay`, the requirements whose numbers are in `claims` hold from the proved `cells`.

    The cells divide the start box along its states and constants that have a width. What follows a cell's last step is
    bounded by a core: a `recurrent` set, or the ball |w| ≤ 1 inside the region of attraction of an `ellipsoid`.
    """

    delay: int
    claims: Array
    coordinates: Coordinates
    cells: Partition
    recurrent: RecurrentSet | None = None
    ellipsoid: Certificate | None = None


@dataclass(frozen=True, eq=False)
class Witness:
    """The claim that one trajectory breaks the requirement of this number, as its first `steps` show.

    `start` is the plant's state and then the controller's. `disturbances` has one row a step, and its last row goes
    on for ever. For a break that no finite time can show, the trajectory is in the `recurrent` set after its steps.
    """

    requirement: int
    delay: int
    start: Array
    constants: Array
    disturbances: Array
    steps: int
    coordinates: Coordinates
    recurrent: RecurrentSet | None = None


@dataclass(frozen=True, eq=False)
class RequirementsCertificate:
    """A loop, what is required of it, and the `proofs` and `witnesses` from which the checker decides that."""

    loop: AnyLoop
    requirements: Requirements
    proofs: tuple[ReachProof, ...] = ()
    witnesses: tuple[Witness, ...] = ()

    def __post_init__(self) -> None:
        if len(self.proofs) > MOST_PROOFS or len(self.witnesses) > MOST_REQUIREMENTS:
            raise InputError(f"A certificate holds at most {MOST_PROOFS:,} proofs and {MOST_REQUIREMENTS} witnesses.")
        # Names and steps depend on the loop, so they are worked out from the stated text for this very one.
        set_fields(self, requirements=requirements_of(self.requirements.document, self.loop))
        last = len(self.requirements.items) - 1
        for proof in self.proofs:
            driven = self._fitted(proof)
            proof.coordinates.fit_to(driven.states, len(driven.constants))
            set_fields(proof, claims=whole_numbers("claims", proof.claims, 0, last))
        for witness in self.witnesses:
            driven = self._fitted(witness)
            witness.coordinates.fit_to(driven.states, 0)
            rows = max(as_array("disturbances", witness.disturbances).size // max(len(driven.disturbances), 1), 1)
            set_fields(
                witness,
                requirement=whole_number("requirement", witness.requirement, 0, last),
                start=_shaped("start", witness.start, self.requirements.start.shape[1:]),
                constants=_shaped("constants", witness.constants, (len(driven.constants),)),
                disturbances=_shaped("disturbances", witness.disturbances, (rows, len(driven.disturbances))),
                steps=whole_number("steps", witness.steps, 0, MOST_STEPS),
            )

    def _fitted(self, part: ReachProof | Witness) -> DrivenLoop:
        set_fields(part, delay=whole_number("delay", part.delay, 0, MOST_DELAY))
        driven = DrivenLoop(self.loop, self.requirements, part.delay)
        if part.recurrent is not None:
            set_fields(part.recurrent, radius=_shaped("radius", part.recurrent.radius, (driven.states,)))
        return driven

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file: JSON, or packed if its name ends in `.npz` or the certificate is huge."""
        write_atomically(path, certificate_bytes(self, packed=os.fspath(path).lower().endswith(".npz")))
