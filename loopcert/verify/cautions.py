"""Two ways in which a true verdict can mislead: it is about another equilibrium, or about a map that is too coarse."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from loopcert.certificates import Certificate
from loopcert.certificates.statements.rounding import radius_text
from loopcert.certificates.statements.words import point, resolution_between
from loopcert.errors import InputError
from loopcert.systems import GRNN, Loop, NonlinearPlant
from loopcert.systems.linear_model import zero_order_hold
from loopcert.systems.matrices import Array, dense
from loopcert.verify import instability
from loopcert.verify.equilibria import newton
from loopcert.verify.findings import Caution, Undecided
from loopcert.verify.theorem.centred_loop import CentredLoop

_NEARER = 0.999
"""An equilibrium counts as nearer below this fraction of the distance, and so is not the same one found again."""
_MOST_STATES = 1000
"""The exact sampling of a larger loop takes seconds, and is left out."""
_PLAIN_MARGIN = 1e-9
"""Two spectral radii disagree on stability if each is at least this far from 1, on opposite sides."""


def cautions_on(centred: CentredLoop, box: Array | None, *, was_chosen: bool) -> tuple[Caution, ...]:
    """Those on a verdict about this equilibrium. If the user has chosen it, no other one can have been meant."""
    found = (None if was_chosen else _passed_over(centred, box)), coarse_map(centred)
    return tuple(caution for caution in found if caution is not None)


def cautions_on_stored(certificate: Certificate) -> tuple[Caution, ...]:
    """The same for a certificate, which does not say how its equilibrium was chosen."""
    loop, box = certificate.loop, certificate.cover
    if box is None and certificate.basin is not None:
        box = certificate.basin.box
    try:
        with np.errstate(all="ignore"):
            return cautions_on(CentredLoop.of(loop.middle, certificate.center), box, was_chosen=certificate.is_global)
    except (Undecided, InputError):
        return ()


def _passed_over(centred: CentredLoop, box: Array | None) -> Caution | None:
    """An equilibrium that is nearer to the origin, or to the centre of the box, than the one of the verdict."""
    anchor = np.zeros(len(centred.center)) if box is None else box.mean(axis=0)
    distance = np.linalg.norm(centred.center - anchor)
    if distance == 0:
        return None
    try:
        nearest = CentredLoop.of(centred.loop, anchor)
    except (Undecided, InputError):
        return None
    if not np.linalg.norm(nearest.center - anchor) < _NEARER * distance or _are_joined(centred, nearest):
        return None
    radius = instability.nominal_radius(nearest)
    finding = "is not covered" if instability.find_unstable_mode(nearest, radius) is None else "is unstable"
    resolution = resolution_between(nearest.center, centred.center)
    near, far = point(nearest.center, resolution), point(centred.center, resolution)
    subject = f"equilibrium nearest {'the origin' if box is None else 'the centre of the box'}, at {near},"
    return Caution(
        f"only at {far}: the {subject} {finding}",
        f"The {subject} {finding}, and this answer is about another one, at {far}; give equilibrium to choose.",
    )


def _are_joined(one: CentredLoop, other: CentredLoop) -> bool:
    """Whether they are one point found twice, or lie on a line of equilibria."""
    if one.lure.is_sparse:
        return bool(np.allclose(one.equilibrium.s, other.equilibrium.s))
    return bool(newton.are_joined(one.lure, one.equilibrium.s[None], other.equilibrium.s)[0])


def coarse_map(centred: CentredLoop) -> Caution | None:
    """Whether the Euler or RK4 map and the exactly sampled differential equation disagree on stability there."""
    loop, lure = centred.loop, centred.lure
    if not isinstance(loop, Loop) or loop.discretisation is None or lure.states > _MOST_STATES:
        return None
    if lure.has_class or centred.equilibrium.obstacle is not None or instability.rests_on_kink(centred):
        return None
    of_map = dense(lure.linearised(instability.nominal_slopes(centred)))
    exact = _exactly_sampled(loop, centred.equilibrium.s, of_map)
    if not np.isfinite(exact).all():
        return None
    map_radius, exact_radius = (float(abs(np.linalg.eigvals(matrix)).max()) for matrix in (of_map, exact))
    if max(map_radius, exact_radius) < 1 + _PLAIN_MARGIN or min(map_radius, exact_radius) > 1 - _PLAIN_MARGIN:
        return None
    finding = "unstable" if exact_radius > 1 else "stable"
    return Caution(
        f"only as {loop.discretisation}: the differential equation itself is {finding}",
        f"The differential equation itself is {finding} at {point(centred.center)}, unlike {loop.discretisation} that "
        f"this answer is about: linearised and sampled exactly, the loop has spectral radius "
        f'{radius_text(exact_radius)}. Use method "flow", or "rk4" with more substeps.',
    )


def _exactly_sampled(loop: Loop, s: Array, of_map: Array) -> Array:
    """The loop's Jacobian at `s`, with the rows of the plant's map replaced by those of the zero-order hold."""
    plant = loop.plant
    assert isinstance(plant, NonlinearPlant) and plant.dt is not None
    n = plant.states
    one_step = NonlinearPlant(replace(plant.equations, method="euler", substeps=1), plant.nodes)
    euler = replace(loop, plant=one_step).linearised_plant(s)
    # The Euler map less I is the period times the Jacobian, so here one period is one unit of time.
    held = np.hstack(zero_order_hold(dense(euler.A) - np.eye(n), dense(euler.B), 1.0).matrices)
    if (graph := plant.equations.graph) is not None:
        held.reshape(plant.nodes, -1)[graph.removed] = 0
    return np.vstack([held @ np.vstack([np.eye(n, len(s)), _input_jacobian(loop, s)]), of_map[n:]])


def _input_jacobian(loop: Loop, s: Array) -> Array:
    """The derivative by s of the input that reaches the plant."""
    x, memory = np.split(s, [loop.plant_states])
    controller, measured = loop.controller, loop.plant.output_circuit()
    circuit = controller.circuit(as_sparse=False) if isinstance(controller, GRNN) else controller.circuit()
    y = loop.plant.measure(x[None])[0]
    slopes = circuit.jacobian("u", y=y, memory=memory) @ linalg.block_diag(
        measured.jacobian("y", x=x), np.eye(len(memory))
    )
    if loop.input_limit is not None:
        u = controller.step(y[None], memory[None])[0][0]
        slopes[(u < loop.input_limit[0]) | (u > loop.input_limit[1])] = 0
    return np.mean(loop.uncertainty.gain) * slopes
