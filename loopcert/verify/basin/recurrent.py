"""A basin about a recurrent set: for noise that the ellipsoid bounds only loosely, and for constants that move it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loopcert.certificates.answer import Answer
from loopcert.certificates.cells import LEAF, Cells
from loopcert.certificates.statements.caveats import memory_name, shared_by_nodes
from loopcert.certificates.statements.rounding import at_least, at_most
from loopcert.certificates.statements.words import outer_box
from loopcert.errors import InputError
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.names import Names
from loopcert.systems.requirements.reading import requirements_of
from loopcert.verify.basin.answer import Basin
from loopcert.verify.progress import Status
from loopcert.verify.requirements import proving
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.result import Result

FIRST_FRACTION = 0.4
"""Of the time, for a noisy loop. This search goes first, as that for an ellipsoid may take all the time in vain."""
_PADDING = 1e-3
"""The stated box is wider than the proved one by this fraction, as the checker's sets may be on another machine."""


class UltimateBound(NamedTuple):
    """A `box` of plant states, and the checker's `answer` that the loop settles in it."""

    box: Array
    answer: Answer


def with_ultimate_bound(result: Result, within: Array, bound: UltimateBound) -> Result:
    """The verdict stays the ellipsoid's. If there is none, `within` becomes a basin only if the loop ends inside it."""
    loop, basin, (low, high) = result.loop, result.basin, within[:, : result.loop.plant_states]
    finding = f"From the whole box, reach sets prove that it ends with {outer_box(loop, bound.box)}"
    if within.shape[1] < loop.circuit.size("s"):
        unboxed = memory_name(loop) if within.shape[1] == loop.plant_states else "delay line"
        finding += f", if the {unboxed} starts at zero"
    reason = f"{result.reason} {finding}. {shared_by_nodes(loop)}".strip()
    if basin is not None:
        basin = basin.with_bounds(_envelope(bound.answer, within), bound.box)
    elif ((low <= bound.box[0]) & (bound.box[1] <= high)).all():
        basin = _whole_box(bound.answer, within, bound.box)
    return replace(result, reason=reason, basin=basin, reach=bound.answer)


def ultimate_bound(loop: AnyLoop, box: Array, budget: Budget, status: Status) -> UltimateBound | None:
    """A search with no requirements finds the bound. The checker then proves that the loop settles within it."""
    if budget.is_spent():
        return None
    x, document = loop.plant_states, dict[str, object]()
    try:
        names = Names.of(loop).states
        document["start"] = dict(zip(names, box.T.tolist(), strict=False))
        if box.shape[1] > x:
            document["memory"] = box[:, x:].T.tolist()
        asked = requirements_of(document, loop)
        proving.require_within_limits(loop, asked)
    except InputError:  # `prove` would refuse this loop. The ellipsoid may still take it.
        return None
    plans = proving.searched(loop, asked, budget, status)
    bounds = [bound[:, :x] for plan in plans if (bound := plan.ultimate_bound()) is not None]
    if len(bounds) < len(plans):
        return None
    low, high = np.min(bounds, axis=(0, 1)), np.max(bounds, axis=(0, 1))
    padding = _PADDING * (high - low) + np.finfo(np.float32).eps * np.maximum(-low, high)
    if not np.isfinite(padding).all():
        return None
    ends = [(at_least(least, 4), at_most(most, 4)) for least, most in zip(low - padding, high + padding, strict=True)]
    conditions = [f"{least} <= {name} <= {most}" for name, (least, most) in zip(names, ends, strict=True)]
    asked = requirements_of(document | {"require": [{"name": "ends in this box", "settles": conditions}]}, loop)
    answer = proving.checked(loop, asked, plans, status)
    return UltimateBound(np.array(ends, dtype=float).T, answer) if answer else None


def _envelope(answer: Answer, box: Array) -> Array:
    """The answer's bounds on the plant's states. It has none on the controller's."""
    envelope, x = np.tile([[-np.inf], [np.inf]], box.shape[1]), answer.certificate.loop.plant_states
    envelope[:, :x] = np.array(list(answer.bounds.values())).T[:, :x]
    return envelope


def _whole_box(answer: Answer, box: Array, ultimate: Array) -> Basin:
    """The box as one proved cell, for users to read. Its proof is the answer's certificate."""
    envelope = _envelope(answer, box)
    steps = np.array([max(proof.cells.ranks.max() for proof in answer.certificate.proofs)])
    cells = Cells(box, 1.0, envelope, np.arange(0), np.eye(box.shape[1]), 1, np.array([LEAF]), steps, steps)
    return replace(Basin.without_evidence(cells, box.mean(axis=0), "recurrent set"), ultimate=ultimate)
