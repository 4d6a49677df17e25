"""Steps that start from the certificate of a nearby loop. Each yields sector candidates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from loopcert.certificates import Certificate, Multipliers
from loopcert.certificates.certificate import Kind
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.dense import descent, riccati
from loopcert.verify.instability import nominal_slopes
from loopcert.verify.options import Options
from loopcert.verify.search.choice import node_wise_engine
from loopcert.verify.theorem import bounds
from loopcert.verify.theorem.centred_loop import CentredLoop

_WIDE = 20.0
"""A bound beyond which an activation is as good as unbounded."""
_STALE = 2.5
"""A certificate is stale once the loop could have this many times its margin."""
_FOLLOWING_STEPS, _FIRST_STEPS = 10, 60
"""Steps of descent from the previous P, and from a new one."""


def warm_start(centred: CentredLoop, options: Options, rate: float) -> Iterator[Candidate]:
    """A quick try near the user's warm start, which needs no eigenvalue."""
    warm, lure = options.warm_start, centred.lure
    if warm is None or options.objective != "feasible" or options.has_boxes or options.family is not None:
        return
    first_proof = warm.pieces[0].proof if warm.pieces else warm
    fits = first_proof.kind is Kind.DENSE and (warm.P.shape[0], len(warm.multipliers.mu)) == (lure.states, lure.neurons)
    if fits and options.engine in ("auto", "riccati") and not node_wise_engine(centred, options):
        yield from riccati.solve_warm(centred, rate, warm)


def is_stale(previous: Certificate, rate: float) -> bool:
    """Whether the loop has gained so much margin that a new P will be far better."""
    return 1 - rate > _STALE * (1 - previous.rate)


def unchanged(centred: CentredLoop, previous: Certificate, rate: float) -> Iterator[Candidate]:
    """The previous P and activation bounds as they are, which costs nothing but the check."""
    if len(centred.lure.layers) > 1:
        return
    rows = np.zeros((0, centred.lure.states))
    if not previous.is_global:
        rows = centred.matrices.C / previous.bounds[1][:, None]
    yield _kept(bounds.Boxes(previous.bounds, previous.sector, rows), previous.multipliers, previous, rate)


def close_to(centred: CentredLoop, previous: Certificate, rate: float) -> Iterator[Candidate]:
    """Candidates whose P is near the last one, so that a short enough step passes the switching condition."""
    if previous.is_global:
        yield _kept(bounds.unbounded(centred), previous.multipliers, previous, rate)
        return
    boxes = riccati.around(centred, np.linalg.inv(previous.P)).boxes()
    balance = riccati.balance_of(previous.multipliers.mu, previous.sector)
    kept = _kept(boxes, Multipliers(balance / (2 * riccati.spread_of(boxes.sector))), previous, rate)
    if np.median(previous.bounds[1]) > _WIDE:  # More growth gains nothing, and P must stay within bounds.
        yield kept
    for pace in (rate, kept.rate):
        yield from descent.centred(centred, replace(kept, rate=pace), _FOLLOWING_STEPS)
    yield kept


def from_linear_loop(centred: CentredLoop, rate: float, *, is_smooth: bool) -> Iterator[Candidate]:
    """A new start, from an ellipsoid of the linearised loop."""
    covariance = riccati.linear_ellipsoid(centred, nominal_slopes(centred), rate)
    found = None if covariance is None else riccati.solve_searched(centred, Objective("feasible", rate), covariance)
    if found is None:
        return
    if is_smooth:
        yield from descent.centred(centred, found, _FIRST_STEPS)
    yield found


def _kept(boxes: bounds.Boxes, multipliers: Multipliers, previous: Certificate, rate: float) -> Candidate:
    """The previous P, asked for only half the margin."""
    return Candidate(boxes, multipliers, previous.P, (1 + rate) / 2, "riccati", "kept")
