"""What does not combine with what. The refusals and the manual's table both come from here.

The checker keeps its own conditions, and never reads this table.
"""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from loopcert.errors import InputError
from loopcert.systems import GRNN, AnyLoop, Loop, NonlinearPlant

_ROUNDING = 1e-12


class Feature(StrEnum):
    """Something about a loop, or something that is asked of it, in the words of a refusal."""

    BOUND = "bound"
    STATE_BOX = "state_box"
    LINEAR_PROPAGATION = 'propagation="linear"'
    WITHIN = "within"
    PROVE = "prove"
    ZAMES_FALB = "a Zames-Falb multiplier"
    RICCATI = "the riccati engine"
    NODE_WISE = "the network or local engine"
    RATE = "rate"
    MARGINS = "margins"
    GATE = "a gate"
    CONTINUOUS = "continuous feedback (dt = 0)"
    FLOW = "the flow of some equations"
    MEMORY = "a controller with memory"
    UNCERTAIN = "an uncertain loop"
    UNMODELLED = "unmodelled dynamics"
    FLOAT32 = "float32"
    EQUATIONS = "a plant of equations"
    OFFSET = "a GRNN that does not rest at the origin"
    LIVE = "a live gate"
    MPI = "mpiexec"
    COST = "a TensorFlow cost"
    PRINTED_GRADIENT = 'gradient="printed"'
    SHARED = "shared weights"
    LINK_WEIGHTS = "a weight for each link"


class Conflict(NamedTuple):
    """`features` that cannot all be had at once, a clause on `why`, and the `remedy`."""

    features: tuple[Feature, ...]
    why: str
    remedy: str


_SECTOR_ONLY = "that engine has sector multipliers only", 'use engine="auto"'
_DENSE_SECTOR = "an uncertain loop takes sector multipliers and a dense P", "leave out multiplier and engine"
_NO_REACH_SET = "the reach sets of cells cannot bound that", "leave out one of them"
_WITH_PERIOD = "give the sampling period as dt"
_NO_SAMPLES = "reach sets go from sample to sample", _WITH_PERIOD

CONFLICTS = (
    Conflict((Feature.BOUND, Feature.STATE_BOX), "each sets the activation bounds", "give one, not both"),
    Conflict(
        (Feature.STATE_BOX, Feature.LINEAR_PROPAGATION),
        "a state_box is propagated by intervals",
        "leave out propagation, or use cover instead",
    ),
    Conflict((Feature.UNCERTAIN, Feature.ZAMES_FALB), *_DENSE_SECTOR),
    Conflict((Feature.UNCERTAIN, Feature.NODE_WISE), *_DENSE_SECTOR),
    Conflict((Feature.ZAMES_FALB, Feature.RICCATI), *_SECTOR_ONLY),
    Conflict((Feature.ZAMES_FALB, Feature.NODE_WISE), *_SECTOR_ONLY),
    Conflict((Feature.WITHIN, Feature.NODE_WISE), "a basin needs a dense P", 'use engine="auto"'),
    Conflict(
        (Feature.WITHIN, Feature.STATE_BOX, Feature.MEMORY),
        "a state_box holds the memory only from its start",
        "leave out state_box",
    ),
    Conflict((Feature.WITHIN, Feature.UNMODELLED), *_NO_REACH_SET),
    Conflict((Feature.WITHIN, Feature.FLOAT32), *_NO_REACH_SET),
    Conflict((Feature.PROVE, Feature.UNMODELLED), _NO_REACH_SET[0], "give a range for the gain, or a disturbance"),
    Conflict((Feature.PROVE, Feature.FLOAT32), _NO_REACH_SET[0], "give a measurement error, or a disturbance"),
    Conflict((Feature.FLOW, Feature.NODE_WISE), "within a period every node acts on every other", 'use engine="auto"'),
    Conflict((Feature.CONTINUOUS, Feature.WITHIN), *_NO_SAMPLES),
    Conflict((Feature.CONTINUOUS, Feature.PROVE), *_NO_SAMPLES),
    Conflict((Feature.CONTINUOUS, Feature.MARGINS), "margins are proved step by step", _WITH_PERIOD),
    Conflict((Feature.CONTINUOUS, Feature.GATE), "training and its gate count steps", _WITH_PERIOD),
    Conflict((Feature.CONTINUOUS, Feature.ZAMES_FALB), "its filter counts steps", "leave out multiplier"),
    Conflict(
        (Feature.CONTINUOUS, Feature.RATE), "that is a factor for each step", "leave out rate, and read decay_rate"
    ),
    Conflict((Feature.LIVE, Feature.UNCERTAIN), "it needs one P, and so an exact loop", 'use the level "epoch"'),
    Conflict(
        (Feature.LIVE, Feature.OFFSET),
        "its weights then move the equilibrium",
        'write the plant in offsets from its operating point, or use the level "epoch"',
    ),
    Conflict((Feature.EQUATIONS, Feature.MPI), "such a plant trains in one process", "leave out mpiexec"),
    Conflict((Feature.EQUATIONS, Feature.COST), "such a plant trains with Q and R", "leave out cost"),
    Conflict((Feature.COST, Feature.MPI), "such a cost trains in one process", "leave out mpiexec"),
    Conflict((Feature.COST, Feature.PRINTED_GRADIENT), "such a cost has exact gradients", "leave out gradient"),
    Conflict((Feature.LINK_WEIGHTS, Feature.SHARED), "they cannot be shared by all nodes", "leave out shared"),
)


def require_compatible(asked: dict[Feature, bool], loop: AnyLoop | None = None) -> None:
    """Refuse the first conflict among the features that are `asked` for, and those of the loop."""
    if asked.get(Feature.LIVE) and isinstance(loop, Loop) and isinstance(loop.controller, GRNN) and loop.plant.dt != 0:
        asked = asked | {Feature.OFFSET: not _rests_at_origin(loop)}
    present = {feature for feature, is_present in (asked | _features_of(loop)).items() if is_present}
    for features, why, remedy in CONFLICTS:
        if present.issuperset(features):
            raise InputError(f"You cannot combine {_together(features)}, as {why}; {remedy}.")


def table() -> str:
    """The conflicts as a Markdown table."""
    rows = [f"| {_together(features)} | {why} | {remedy} |" for features, why, remedy in CONFLICTS]
    return "\n".join(["| These do not combine | Because | Instead |", "|---|---|---|", *rows])


def _features_of(loop: AnyLoop | None) -> dict[Feature, bool]:
    if loop is None:
        return {}
    if not isinstance(loop, Loop):
        return {Feature.MEMORY: loop.states > loop.plant_states}
    return {
        Feature.MEMORY: bool(loop.controller.memory or loop.uncertainty.delay[1]),
        Feature.UNCERTAIN: loop.is_uncertain,
        Feature.UNMODELLED: bool(loop.uncertainty.unmodelled),
        Feature.FLOAT32: loop.uncertainty.float32,
        Feature.EQUATIONS: isinstance(loop.plant, NonlinearPlant),
        Feature.FLOW: loop.is_approximated,
        Feature.CONTINUOUS: loop.is_continuous,
    }


def _rests_at_origin(loop: Loop) -> bool:
    """Whatever the weights are. A plant's constants may cancel there, to within rounding."""
    plant = loop.nominal.plant
    x, u = np.zeros((1, plant.states)), np.zeros((1, plant.inputs))
    offsets = plant.step(x, u), plant.measure(x), loop.grnn.activation(np.zeros(1))
    return all((abs(offset) < _ROUNDING).all() for offset in offsets)


def _together(features: Iterable[Feature]) -> str:
    first, *others = features
    return f"{first} with {' and '.join(others)}"
