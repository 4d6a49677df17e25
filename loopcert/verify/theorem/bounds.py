"""Activation bounds [h̲, h̄], and what the ellipsoid must satisfy to keep every h within them.

They come from interval bound propagation (IBP) or from linear relaxation. In names they are `boxes`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array, Matrix, as_box, as_vector, dense, scale_rows
from loopcert.verify.findings import Undecided
from loopcert.verify.theorem.centred_loop import RELATIVE_SLACK, UNDERFLOW_SLACK, CentredLoop

SLACK = 1 + 1e-9
"""Slack for the checker's outward rounding."""
SECTOR_STEP = 1e-4
"""A sector's derivative is a difference over this fraction of the interval."""
_NOW_AND_WIDER = np.array([[1.0], [1 + SECTOR_STEP]])
_FLAT = 3e-9
"""A neuron with a narrower sector is linear, up to the slack that the constants leave beside a kink."""
_FOLDED_FROM = 100
"""With fewer neurons, leaving out the linear ones saves no time."""
_RadiusRule = Callable[[Array, Array], Array]
_SIDES = np.array([[-1.0], [1.0]])
LEAST_BOUND, LARGEST_BOUND = 1e-30, 1e30
"""Between these, the products of a few half-widths neither underflow nor overflow."""
LEAST_FRACTION = 1e-9
"""A neuron that no state moves gets this fraction of its layer's widest bound, as its row is divided by that."""
_LEAST_WIDEST = 1e-20
"""Stands in for that widest bound if no state moves the whole layer."""
_IMAGE_SLACK = 1e-80
"""Added to the radius of an image, so that it exceeds the checker's allowance for underflow."""
_SHRINKING_STEPS, _SETTLED = 200, 1e-9
"""A shrinking box on the controller's state is always invariant, so it may stop early, or at this relative change."""
_GROWING_STEPS, _OVERSHOOT, _DIVERGED = 5000, 1e-4, 1e100
"""One that grows would only approach invariance from inside, so each step overshoots by this fraction."""


@dataclass(frozen=True, eq=False)
class Boxes:
    """`bounds` on h - h* with their `sector`. They hold while |t (s - s*)| ≤ 1 for each of the `rows` t."""

    bounds: Array
    sector: Array
    rows: Matrix
    state_box: Array | None = None

    @property
    def is_global(self) -> bool:
        """Whether nothing is bounded."""
        return self.rows.shape[0] == 0


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Every neuron as z = gain·h + w with |w| ≤ spread·|h|, for |h| ≤ width.

    Then h = linear·s + leak·w, so |linear·s| ≤ radius keeps h within its bounds. Only the w of the `bent` neurons
    count.
    """

    h: Array
    """linear and leak, side by side."""
    bent: Array
    radius: Array
    width: Array
    sector: Array
    sector_change: Array
    """The derivative of the sector by the width; in a product, by the partner's width."""

    @property
    def linear(self) -> Array:
        """The part of h over s."""
        return self.h[:, : self.h.shape[1] - len(self.bent)]

    @property
    def leak(self) -> Array:
        """The part of h over w."""
        return self.h[:, self.h.shape[1] - len(self.bent) :]

    def boxes(self) -> Boxes:
        """The activation bounds, if `linear` is over s itself."""
        return Boxes(_SIDES * self.width, self.sector, self.linear / self.radius[:, None])


def interval_bounds(loop: AnyLoop, *, bound: ArrayLike | None = None, state_box: ArrayLike | None = None) -> Array:
    """Interval bound propagation: the two rows [h̲, h̄], as offsets from the equilibrium's h*.

    It starts from a `bound` on the first layer, or from a `state_box` on x and then runs through the recurrence.
    """
    if bound is not None and state_box is None:
        return from_bound(CentredLoop.of(loop), bound).bounds
    if state_box is None or bound is not None:
        raise InputError("Give either bound or state_box.")
    centred = CentredLoop.of(loop)
    try:
        return from_state_box(centred, state_box).bounds
    except Undecided as failure:
        raise InputError(str(failure)) from None


def unbounded(centred: CentredLoop) -> Boxes:
    """No activation bounds: the premise of a global certificate."""
    lure = centred.lure
    return Boxes(_SIDES * np.full(lure.neurons, np.inf), centred.global_sector, np.zeros((0, lure.states)))


def first_layer_bound(centred: CentredLoop, bound: ArrayLike) -> Array:
    """The user's `bound` as one positive half-width for each neuron of the first layer."""
    widths = as_vector("bound", bound, len(centred.lure.layers[0]))
    if not ((widths >= LEAST_BOUND) & (widths <= LARGEST_BOUND)).all():
        raise InputError(f"bound must be positive, between 1e-30 and 1e30, got {bound!s}.")
    return widths


def from_bound(centred: CentredLoop, bound: ArrayLike) -> Boxes:
    """Fix the first layer's activation bounds; each later layer takes its own from those before.

    Where s also feeds a later layer directly, as a stacked RNN's memory does, that part gets the largest `bound`.
    """
    lure, widths = centred.lure, first_layer_bound(centred, bound)
    radius = np.full(lure.neurons, widths.max())
    radius[lure.layers[0]] = widths
    return from_reach(centred, radius[fed_by_state(centred)])


def fed_by_state(centred: CentredLoop) -> Array:
    """The neurons of the first layer, and the later ones that s feeds directly."""
    return np.union1d(centred.lure.layers[0], np.flatnonzero(abs(centred.lure.C).sum(axis=1)))


def from_reach(centred: CentredLoop, reach: Array) -> Boxes:
    """The activation bounds that follow from |C s| ≤ `reach` for the neurons that are `fed_by_state`."""
    lure, fed = centred.lure, fed_by_state(centred)
    radius = np.zeros(lure.neurons)
    radius[fed] = reach
    bounds = _through_layers(centred, _SIDES * radius)
    return Boxes(bounds, centred.sector(*bounds), scale_rows(1 / reach, lure.C[fed]))


def from_state_box(centred: CentredLoop, state_box: ArrayLike, *, propagate: bool = True) -> Boxes:
    """Propagate a box on x, together with a box on the controller's state that is invariant and holds its start.

    Where no bound narrows any sector there is nothing to `propagate`, and the box only bounds the region.
    """
    lure, rest = centred.lure, centred.equilibrium
    x, n = lure.plant_states, lure.states
    plant = as_box("state_box", state_box, x, lure.nodes) - rest.s[:x]
    radius = np.minimum(-plant[0], plant[1])
    if not (radius > 0).all():
        raise InputError(f"state_box must surround the equilibrium, whose state {radius.argmin()} is outside it.")
    plant_part = sparse.eye_array(x, n, format="csr") if lure.is_sparse else np.eye(x, n)
    rows = scale_rows(1 / radius, plant_part)
    if not propagate:
        return replace(unbounded(centred), rows=rows, state_box=np.hstack([plant, _SIDES * np.full(n - x, np.inf)]))
    start = np.stack([np.minimum(-rest.s[x:], 0), np.maximum(-rest.s[x:], 0)])
    start = SLACK * (start + _SIDES * (2 * rest.radius[x:n] + UNDERFLOW_SLACK))

    def one_step(memory: Array) -> tuple[Array, Array]:
        box = np.hstack([plant, memory])
        bounds = _through_layers(centred, _image(lure.C, box))
        following = _image(lure.A[x:], box) + _image(lure.B[x:], centred.outputs(bounds))
        return bounds, np.stack([np.minimum(following[0], start[0]), np.maximum(following[1], start[1])])

    memory = _invariant(lambda box: one_step(box)[1], start)
    bounds = one_step(memory)[0]
    return Boxes(bounds, centred.sector(*bounds), rows, np.hstack([plant, memory]))


def _invariant(step: Callable[[Array], Array], start: Array) -> Array:
    """A box that `step` maps into itself: down from the activations' range if that is bounded, else up."""
    box = _SIDES * np.full(start.shape, np.inf)
    for _ in range(_SHRINKING_STEPS):
        box, before = step(box), box
        if np.allclose(box, before, rtol=_SETTLED, atol=0):
            break
    if np.isfinite(box).all():
        return box
    box = start
    for _ in range(_GROWING_STEPS):
        following = step(box)
        if (abs(following) <= abs(box)).all():
            return box
        if abs(following).max() > _DIVERGED:
            break
        box = np.where(abs(following) > abs(box), following * (1 + _OVERSHOOT), box)
    raise Undecided("No box on the controller's memory maps into itself; leave out state_box, or give bound instead.")


def _image(matrix: Matrix, box: Array) -> Array:
    """The box of matrix @ v over v in `box`, by centre and radius, widened a little."""
    finite = np.isfinite(box).all(axis=0)
    low, high = np.where(finite, box, 0.0)
    size = abs(matrix)
    radius = SLACK * (size @ ((high - low) / 2 + RELATIVE_SLACK * abs(high + low))) + _IMAGE_SLACK
    return matrix @ ((high + low) / 2) + _SIDES * np.where(size @ ~finite > 0, np.inf, radius)


def _through_layers(centred: CentredLoop, direct: Array) -> Array:
    bounds = direct.copy()
    for layer in centred.lure.layers[1:]:
        bounds[:, layer] += _image(centred.lure.D[layer], centred.outputs(bounds))
    return bounds


def is_flat(sector: Array) -> Array:
    """Whether each neuron is linear within its bounds."""
    return sector[1] - sector[0] < _FLAT


def bent_neurons(centred: CentredLoop, sector: Array) -> Array:
    """Those that a search must treat as nonlinear. In a wide ReLU network most are linear within their bounds."""
    if centred.lure.neurons < _FOLDED_FROM:
        return np.arange(sector.shape[1])
    return np.flatnonzero(~is_flat(sector))


def relax(
    centred: CentredLoop, C: Array, radius_of: _RadiusRule, first: Array | None = None, *, folds: bool = False
) -> Relaxation:
    """Linear relaxation, layer by layer. It is tighter than intervals, since the linear parts may cancel.

    `C` is 𝒞 in any coordinates for s, and `radius_of(rows, neurons)` chooses the radius of a layer's linear rows,
    unless `first` fixes those of the first layer. If it `folds` the neurons that are linear within their bounds, it is
    quicker, and misses a trace of each interval.
    """
    lure, (q, n) = centred.lure, C.shape
    h, z = np.zeros((2, q, n + q))
    h[:, :n] = C
    bent = np.arange(0)
    radius, width = np.zeros(q), np.zeros(q)
    sector, change = np.zeros((2, q)), np.zeros((2, q))
    for depth, (layer, stage) in enumerate(zip(lure.layers, lure.stages, strict=True)):
        own, used = stage.neurons, n + len(bent)
        if depth:
            h[own, :used] += dense(stage.weights) @ z[stage.reads, :used]
        chosen = radius_of(h[own, :n], layer) if depth or first is None else first
        width[own] = radius[own] = np.maximum(chosen, LEAST_FRACTION * max(chosen.max(), _LEAST_WIDEST))
        if depth:
            residual = (sector[1] - sector[0]) / 2 * width * centred.overshoot
            width[own] += SLACK * abs(h[own, n:used]) @ residual[bent]
        near = _NOW_AND_WIDER * width[own]
        now, wider = centred.sector(-near, near, depth).swapaxes(0, 1)
        sector[:, own] = now
        change[:, own] = (wider - now) / (SECTOR_STEP * width[lure.partners[own]])
        added = layer[bent_neurons(centred, now)] if folds else layer
        if depth + 1 < len(lure.layers):
            gain = (now[0] + now[1]) / 2
            z[own, :used] = gain[:, None] * h[own, :used]
            z[added, used + np.arange(len(added))] = 1
        bent = np.concatenate([bent, added])
    if centred.flow is not None:  # Its errors feed no neuron, so their sectors could wait until now.
        near, own = _NOW_AND_WIDER * width, centred.flow.errors
        now, wider = centred.flow_sector(-near, near).swapaxes(0, 1)
        sector[:, own], change[:, own] = now, (wider - now) / (SECTOR_STEP * width[own])
    return Relaxation(h[:, : n + len(bent)], bent, radius, width, sector, change)


def from_radii(centred: CentredLoop, radius: Array) -> Boxes:
    """The activation bounds of the linear relaxation with these radii."""
    return relax(centred, centred.matrices.C, lambda _, layer: radius[layer]).boxes()


def reach(rows: Array, covariance: Array) -> Array:
    """The largest |t s| over the ellipsoid sᵀ covariance⁻¹ s ≤ 1, for each row t."""
    return np.sqrt(np.maximum(((rows @ covariance) * rows).sum(axis=1), 0.0))
