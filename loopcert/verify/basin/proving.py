"""From a certified ellipsoid and a box to a checked basin."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from threading import Event

import numpy as np

from loopcert.certificates import Certificate, check
from loopcert.certificates.cells import LEAF, OPEN, Cells
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.rules import basin as rules
from loopcert.certificates.region import Region
from loopcert.certificates.statements import claims
from loopcert.certificates.statements.rounding import roughly
from loopcert.errors import InputError
from loopcert.files import fingerprint
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.verify import clock
from loopcert.verify.basin import growth
from loopcert.verify.basin.answer import Basin
from loopcert.verify.basin.escapes import periodic_angles
from loopcert.verify.basin.landing import BasinSets, Landing
from loopcert.verify.cells.search import CellSearch, on_first_interrupt
from loopcert.verify.clock import timing_check
from loopcert.verify.findings import Stop
from loopcert.verify.flow_diagnosis import along_paths
from loopcert.verify.options import Options
from loopcert.verify.progress import Status
from loopcert.verify.requirements.budget import Budget
from loopcert.verify.requirements.survey import points_in
from loopcert.verify.result import Result

DEFAULT_SECONDS = 60.0
_CORE_FRACTIONS = (0.999, 0.9, 0.4)
"""The core is the first of these fractions of the ellipsoid that fits in it, given the error of the equilibrium."""
_MOST_LEVEL = 0.9995
"""The rest is slack for another machine's rounding."""
_GLOBAL_SLACK = 1.1
"""Under a global certificate the core is this much larger than the box needs."""
_ENVELOPE_SLACK, _FLOW_SLACK = 1e-3, 0.01
"""The fractions by which the envelope exceeds the core's own: for a map, and for a flow as well."""
_LOOSE, _LEAST_ROOM = 0.8, 0.05
"""The envelope is tightened unless this fraction of the core fits within the reach sets. Where the equilibrium is at
their edge or beyond it, the core may stick out by that fraction of their width."""
_TIGHTENING_SECONDS, _TIGHTENING_CELLS = 2.0, 500
"""That may take as long as the basin did and twice its cells, or at least this much."""
_LAST_FRACTION = 1e-4
"""Where the whole box cannot converge, a search ends once no more than this fraction is open."""
_TROUBLE_PERIODS = 3
"""A flow that breaks down later than this has simply diverged."""
_LARGEST_BOX = 1e30
"""Squares of distances in a larger box, or in one narrower than its inverse, leave the checker's range."""


def require_within_limits(loop: AnyLoop, box: Array) -> None:
    """Say at once if there can be no basin, or if the loop is too large for one to be likely."""
    states, neurons = loop.circuit.size("s"), reach_neurons(loop)
    if states > rules.MOST_STATES or neurons > rules.MOST_NEURONS:
        raise InputError(
            f"within takes loops of up to {rules.MOST_STATES} states, memory included, and {rules.MOST_NEURONS:,} "
            f"neurons; this one has {states:,} and {neurons:,}. Use cover to shape the ellipsoid to your box."
        )
    if abs(box).max() > _LARGEST_BOX or (box[1] - box[0]).min() < 1 / _LARGEST_BOX:
        raise InputError(f"within must lie in ±{_LARGEST_BOX:g}, and be at least {1 / _LARGEST_BOX:g} wide.")
    if box.shape[1] > growth.FEW_STATES:
        warnings.warn(
            f"A box of {box.shape[1]} states is too many to cut into cells, so within will try only briefly. If that "
            "does not prove the box, basin.scale says how far it must be shrunk about the equilibrium.",
            stacklevel=3,
        )


def reach_neurons(loop: AnyLoop) -> int:
    """The neurons that a reach set passes through, with those of a flow counted once."""
    return loop.circuit.neurons if loop.sampled is None else loop.sampled.neurons


def can_be_entered(core: Certificate, box: Array) -> bool:
    """Whether cells can flow into this ellipsoid, or need not. A filter that is the memory must start at zero."""
    return (core.is_global and box.shape[1] == len(core.center)) or not Proof(core).shares_memory


def resumed(loop: AnyLoop, options: Options, box: Array, center: Array) -> Certificate | None:
    """The warm start, if its basin about the equilibrium `center` can be improved. A warning says why not.

    Its cells are checked at the end, with the new ones.
    """
    stored = options.warm_start
    if stored is None or stored.basin is None:
        return None
    if fingerprint(stored.loop) != fingerprint(loop):
        obstacle = "is about another loop"
    else:
        own = replace(stored, loop=loop)
        proofs = own.parts() if loop.is_uncertain else [own]
        if not np.array_equal(stored.basin.box, box):
            obstacle = "is in another box"
        elif not all(map(_is_sound_start, proofs)):
            obstacle = "is refused by the checker"
        elif not any(Region.of(proof).contains(center) for proof in proofs):
            obstacle = "is about another equilibrium"
        elif options.has_boxes or options.cover is not None or stored.rate > (options.rate or 1.0):
            obstacle = "has an ellipsoid that was not made for these options"
        else:
            return own
    warnings.warn(f"The stored basin {obstacle}, so the search starts afresh.", stacklevel=5)
    return None


def _is_sound_start(stored: Certificate) -> bool:
    """Whether it has a basin, and the checker accepts all but the reach sets of its cells, which take it long."""
    if stored.basin is None:
        return False
    none = np.full(len(stored.basin.steps), OPEN)
    return check(replace(stored, basin=replace(stored.basin, share=0.0, steps=none, ranks=none, outside=None))).valid


def with_basin(result: Result, box: Array, deadline: float, status: Status, *, is_interrupted: bool) -> Result:
    """A certified result with the basin added. Cells that its certificate holds already are improved."""
    assert result.certificate is not None
    stored, core = result.certificate.basin, replace(result.certificate, basin=None)
    if not can_be_entered(core, box):
        why = 'A Zames-Falb filter that is the memory cannot start afresh; use multiplier="sector".'
        return without_cells(result, core, box, why)
    cells, stop = find_cells(
        result.certificate,
        box,
        deadline,
        result.spectral_radius,
        status,
        is_interrupted=is_interrupted,
        others=result.other_equilibria,
    )

    status.doing = "checking the cells"
    with nullcontext() if stop == Stop.INTERRUPT else on_first_interrupt(lambda: None), timing_check():
        certificate = replace(core, basin=cells)
        if not (answer := check(certificate)):
            if stored is None or not check(certificate := result.certificate):
                return without_cells(result, core, box, answer.reason)
            stop = Stop.REFUSAL
    status.doing = "simulating the rest of the box"
    basin = with_evidence(certificate)
    reason = result.reason + sentences(basin, certificate, stop)
    return replace(result, reason=reason, certificate=certificate, basin=basin, stopped=stop)


def with_evidence(certificate: Certificate) -> Basin:
    """The basin of a checked certificate. Ctrl-C ends the simulation of the rest of its box, and loses nothing."""
    assert certificate.basin is not None
    try:
        return Basin.of(certificate)
    except KeyboardInterrupt:
        return Basin.without_evidence(certificate.basin, certificate.equilibrium, certificate.basin_target)


def with_unchecked_cells(result: Result, box: Array) -> Result:
    """The ellipsoid alone, after Ctrl-C has stopped the check of the cells."""
    assert result.certificate is not None
    core = replace(result.certificate, basin=None)
    basin = Basin.without_evidence(_no_cells(core, box), core.equilibrium)
    reason = f"{result.reason} Nothing more of the box is proved, as Ctrl-C stopped the work on its cells."
    return replace(result, reason=reason, certificate=core, basin=basin)


def without_cells(result: Result, core: Certificate, box: Array, why: str) -> Result:
    """The ellipsoid `core` alone, with a simulation of the box. `why` is a sentence."""
    reason = f"{result.reason} Nothing more of the box is proved. {why}"
    basin = Basin.beside(core, _no_cells(core.parts()[0], box))
    return replace(result, reason=reason, certificate=core, basin=basin)


def core_frame(core: Certificate) -> Array:
    """The frame of a core just inside the ellipsoid. With no memory, that is the stated region."""
    proof = Proof(core)
    is_region = proof.n == proof.x and not core.is_global
    root = np.linalg.cholesky(np.linalg.inv(core.matrix if is_region else core.P[proof.s_index][:, proof.s_index]))
    for fraction in _CORE_FRACTIONS:
        frame = fraction * root
        if rules.core_level(proof, frame) <= _MOST_LEVEL:
            break
    return frame


def _no_cells(core: Certificate, box: Array) -> Cells:
    """The box as one open cell, around the largest core."""
    proof, frame = Proof(core), core_frame(core)
    no_angles = np.arange(0)
    one_cell = np.array([LEAF]), np.array([OPEN]), np.array([OPEN])
    return Cells(box, 0.0, _core_envelope(proof, 1.0, box, frame), no_angles, frame, _generators(proof.n), *one_cell)


def _generators(states: int) -> int:
    """How many a reach set keeps. Two states gain nothing from more than 8, and six need about 60."""
    return int(np.clip(12 * states - 16, 8, 120))


def _core_envelope(proof: Proof, level: float, box: Array, frame: Array, depth: float | None = None) -> Array:
    """The checker's own, with some slack. Its reach sets for a flow need more of that than its ellipsoid does."""
    level = (1 + _ENVELOPE_SLACK) * rules.final_level(proof, level, depth)
    envelope = rules.core_envelope(proof, level, box.shape[1], frame)
    return envelope if proof.cert.loop.flow is None else envelope + _FLOW_SLACK * np.ptp(envelope, axis=0) * [[-1], [1]]


def _whole_box(core: Certificate, cells: Cells) -> Cells:
    """Under a global certificate, a core that holds the box."""
    flow, proof = CellImages(core, cells), Proof(core)
    distance = flow.core_distance(flow.start(np.zeros((1, flow.x)), np.ones((1, flow.x))))[0]
    frame = _GLOBAL_SLACK * distance * cells.frame
    envelope = _core_envelope(proof, rules.core_level(proof, frame), cells.box, frame)
    return replace(cells, share=1.0, envelope=envelope, frame=frame, steps=np.zeros(1), ranks=np.zeros(1))


def find_cells(
    certificate: Certificate,
    box: Array,
    deadline: float,
    radius: float | None,
    status: Status,
    *,
    is_interrupted: bool,
    others: tuple[Array, ...] = (),
    cut_like: Cells | None = None,
) -> tuple[Cells, Stop | None]:
    """Cells for the checker to judge, and what ended the search if that was not its own end.

    `radius` is the linearised loop's spectral radius, and `others` are the other equilibria that are known. New cells
    that are to be joined with those of `cut_like` get the same inner box.
    """
    core, began, interrupt = replace(certificate, basin=None), clock.now(), Event()
    if is_interrupted:
        interrupt.set()
    start = certificate.basin or replace(_no_cells(core, box), inner=None if cut_like is None else cut_like.inner)
    radius = core.rate if radius is None else radius
    stop, hull, search = None, box, None
    with on_first_interrupt(interrupt.set):
        if certificate.basin is None and core.is_global:
            cells = _whole_box(core, start)
        else:
            goal = Landing(core, replace(start, angles=periodic_angles(core.loop)), radius)
            enough = _LAST_FRACTION if _is_obstructed(others, box, goal.cells.angles) else 0.0
            search = growth.searched(goal, Budget(deadline, interrupt), enough, status, may_grow=cut_like is None)
            assert isinstance(search.goal, Landing)
            cells, stop, hull = _claim(search.goal, search, start.angles), search.stop, search.goal.hull
        if stop is None and cells.share == 1 and cells.depth is None and not interrupt.is_set():
            status.doing, status.share = "tightening the envelope", None
            now, checking = clock.now(), 0.0 if search is None else search.check_seconds
            deadline = min(deadline - checking, now + max(now - began, _TIGHTENING_SECONDS))
            cells = _tightened(core, cells, hull, radius, Budget(deadline, interrupt))
    return cells, stop


def _claim(goal: Landing, search: CellSearch[BasinSets], stored_angles: Array) -> Cells:
    """The angles count modulo 2π only if some cell needs that."""
    cells = goal.claim(search.tree)
    if not goal.has_turned and not len(stored_angles):
        return replace(cells, angles=stored_angles)
    envelope = np.array(cells.envelope)
    envelope[:, cells.angles] = [[-np.inf], [np.inf]]
    return replace(cells, envelope=envelope)


def _tightened(core: Certificate, cells: Cells, hull: Array, radius: float, budget: Budget) -> Cells:
    """If the core reaches far beyond the `hull` of the reach sets, the same box with cells that go deeper into it."""
    proof = Proof(core)
    level, (low, high) = rules.core_level(proof, cells.frame), hull
    center, reach = core.equilibrium[: len(low)], rules.ellipsoid_box(proof, level, len(low)).rad
    room = np.maximum(np.minimum(center - low, high - center), _LEAST_ROOM * (high - low))
    depth = float(np.delete(room / reach, cells.angles).min(initial=1.0))
    if not depth < _LOOSE or proof.shares_memory:
        return cells
    envelope = _core_envelope(proof, level, hull, cells.frame, depth)
    start = replace(_no_cells(core, cells.box), frame=cells.frame, envelope=envelope, angles=cells.angles, depth=depth)
    goal = Landing(core, start, radius)
    new_cells = max(2 * len(cells.steps), _TIGHTENING_CELLS)
    search = CellSearch(goal, start.partition, budget.deadline, new_cells, budget.interrupt)
    search.run(0.0)
    if not search.is_complete:
        return cells
    tighter = _claim(goal, search, cells.angles)
    widths = (np.delete(np.ptp(each.envelope, axis=0), cells.angles) for each in (tighter, cells))
    return tighter if np.prod(np.divide(*widths)) < 1 else cells


def _is_obstructed(others: tuple[Array, ...], box: Array, angles: Array) -> bool:
    """A box that holds another equilibrium, or a whole turn of an angle, has states that do not converge."""
    spans_turn = np.isclose(np.minimum(box[1, angles] - box[0, angles], 2 * np.pi), 2 * np.pi, rtol=_LAST_FRACTION)
    return spans_turn.any() or any(((box[0, : len(x)] <= x) & (x <= box[1, : len(x)])).all() for x in others)


def sentences(basin: Basin, certificate: Certificate, stop: Stop | None) -> str:
    """What to add to the verdict."""
    text = f" {claims.basin(certificate)}"
    if stop is not None and basin.share < 1:
        text += f" That search was stopped by {stop}."
    if basin.escapes:
        text += f" In simulation, {roughly(basin.failing_share)} of the box does not converge: {basin.escapes[0]}."
    loop = certificate.loop.middle
    if basin.share < 1 and loop.is_approximated and loop.sampled is not None and certificate.basin is not None:
        starts = points_in(certificate.basin.box, np.random.default_rng(0))
        s = np.hstack([starts, np.zeros((len(starts), loop.sampled.sampler.size("s") - starts.shape[1]))])
        if trouble := along_paths(loop, loop.sampled.flow, loop.sampled.sample, s, _TROUBLE_PERIODS):
            text += f" In that box, {trouble}."
    return text
