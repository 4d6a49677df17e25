"""The rules on one proof by reach sets, and on one witness. Each may rely on those before it in its list."""

from dataclasses import replace

import numpy as np

from loopcert.certificates.cells import LEAF, Partition
from loopcert.certificates.certificate import Kind
from loopcert.certificates.checker.proof import Proof, Refused, require
from loopcert.certificates.checker.reach.following import tree_of
from loopcert.certificates.checker.requirements.cores import Box, Core, Ellipsoid
from loopcert.certificates.checker.requirements.model import Model, free_axes
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.certificates.checker.requirements.tubes import Followed
from loopcert.certificates.checker.rules.basin import MOST_NEURONS, MOST_STATES, entry_level
from loopcert.certificates.checker.running import first_fault
from loopcert.certificates.requirements import ReachProof, RecurrentSet, RequirementsCertificate, Witness
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop, delays_of


class Case:
    """What the rules on one proof or witness share."""

    def __init__(self, certificate: RequirementsCertificate, part: ReachProof | Witness) -> None:
        self.part, self.driven = part, DrivenLoop(certificate.loop, certificate.requirements, part.delay)
        self.core: Core | None = None
        self.model: Model
        self.followed: Followed

    @property
    def held(self) -> Array:
        """The box of the entries of p that never change. For a witness those are all, once its last row is reached."""
        if isinstance(self.part, Witness):
            return np.tile(_inputs(self.part)[-1], (2, 1))
        return self.driven.ranges[:, : len(self.driven.constants)]


def modelled(case: Case) -> None:
    """Reach sets cover all that the loop may do, the delay is one that it may have, and the frame is invertible."""
    driven, loop = case.driven, case.driven.loop
    if isinstance(loop, Loop):
        require(not loop.uncertainty.float32, "reach sets do not bound the errors of float32")
        require(not loop.uncertainty.unmodelled, "reach sets do not bound unmodelled dynamics")
    require(driven.delay in delays_of(loop), f"the loop cannot have a delay of {driven.delay}")
    is_small = driven.states + driven.ranges.shape[1] <= MOST_STATES and driven.neurons <= MOST_NEURONS
    require(is_small, f"reach sets take at most {MOST_STATES} states and parameters, and {MOST_NEURONS} neurons")
    case.model = Model(driven, case.part.coordinates, case.held)


def partition(case: Case) -> None:
    """The cells come from halving the start box along its entries that have a width."""
    assert isinstance(case.part, ReachProof)
    cells = case.part.cells
    require(cells.dimensions == len(free_axes(case.driven.start)), "the cells are not those of the start box")
    tree_of(cells)


def recurrence(case: Case) -> None:
    """Every cell of the recurrent set is back in it after one step or more, whatever the disturbances are."""
    if case.part.recurrent is not None:
        case.core = recurrent_core(case.model, case.part.recurrent)


def recurrent_core(model: Model, recurrent: RecurrentSet) -> Box:
    """The core with the bounds that it proves, or a refusal."""
    cells, core = recurrent.cells, Box(model, recurrent.radius)
    reach = model.from_core(recurrent.radius)
    require(cells.dimensions == reach.x, "the cells are not those of the recurrent set")
    require(cells.ranks >= 1, "cell {} of the recurrent set is open, or returns without a step")
    slack = Slack(model.driven.requirements)
    followed = Followed(model, reach, cells, core, slack, np.arange(0), of_core=True)
    followed.follow()
    require(not followed.broken, "a cell of the recurrent set does not return to it")
    core.recur(followed.tube.own, cells.steps, cells.ranks)
    return core


def ellipsoid(case: Case) -> None:
    """The theorem holds for this very loop, which is exact, and applies from every s of the ball |w| ≤ 1."""
    assert isinstance(case.part, ReachProof)
    if case.part.ellipsoid is None:
        return
    loop, coordinates = case.driven.loop, case.part.coordinates
    require(not loop.is_uncertain, "an ellipsoid is the core of an exact loop only")
    theorem = replace(case.part.ellipsoid, loop=loop)
    require(theorem.kind is not Kind.PIECEWISE and not theorem.residual, "the ellipsoid is in pieces, or has noise")
    if (fault := first_fault(theorem)) is not None:
        raise Refused(f"{fault.finding}, by the rule {fault.rule} of the ellipsoid")
    require(coordinates.origin == theorem.equilibrium[: case.model.states], "the core is not about the equilibrium")
    proof = Proof(theorem)
    case.core = Ellipsoid(case.model, proof, entry_level(proof, coordinates.frame, with_any_memory=True))


def conditions(case: Case) -> None:
    """Each requirement that is claimed has a positive slack on every proved cell, over its whole window."""
    assert isinstance(case.part, ReachProof)
    model, slack = case.model, Slack(case.driven.requirements)
    reach = model.from_box(case.driven.start)
    case.followed = Followed(model, reach, case.part.cells, case.core, slack, case.part.claims)
    case.followed.follow()
    require(not case.followed.broken, "the reach sets of a cell do not meet a requirement")


def admissible(case: Case) -> None:
    """The witness starts in the start box, and its constants and disturbances stay in their ranges."""
    witness, driven = case.part, case.driven
    assert isinstance(witness, Witness)
    low, high = driven.requirements.start
    require((low <= witness.start) & (witness.start <= high), "entry {} of the start is outside the start box")
    (low, high), inputs = driven.ranges, _inputs(witness)
    require((low <= inputs) & (inputs <= high), "a constant or a disturbance is outside its range")
    require(len(inputs) <= witness.steps + 1, "the disturbances go on after the last step")


def violation(case: Case) -> None:
    """The opposite of the requirement has a positive slack on the reach sets of that one start."""
    witness, driven = case.part, case.driven
    assert isinstance(witness, Witness)
    inputs, line = _inputs(witness), np.zeros(driven.states - len(witness.start))
    reach = case.model.from_box(np.tile(np.concatenate([witness.start, line, inputs[0]]), (2, 1)))
    cell = Partition(1, np.array([LEAF]), np.array([witness.steps]), np.array([witness.steps]))
    opposite, claims = Slack(driven.requirements, negated=True), np.array([witness.requirement])
    case.followed = Followed(case.model, reach, cell, case.core, opposite, claims, inputs=inputs)
    case.followed.follow(may_halve=False)
    require(not case.followed.broken, "the trajectory is not proved to break its requirement")


def _inputs(witness: Witness) -> Array:
    """p, with one row a step."""
    return np.hstack([np.tile(witness.constants, (len(witness.disturbances), 1)), witness.disturbances])


PROOF_RULES = (modelled, partition, recurrence, ellipsoid, conditions)
WITNESS_RULES = (modelled, admissible, recurrence, violation)
