"""What is wrong with a loop that has no isolated equilibrium, or a mode that no controller of its kind can mend."""

import numpy as np
from scipy import linalg

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.statements.words import listed, point, state_name
from loopcert.errors import InputError
from loopcert.systems import AnyLoop, LureLoop, Plant
from loopcert.systems.matrices import Array, dense
from loopcert.verify.equilibria import newton

_NEGLIGIBLE = 1e-9
"""A coupling this small beside the matrices' own entries counts as none."""
_ROUNDING = 1e-12
"""An input this near a pole, as a fraction of its terms, is at it."""
_MOST_STATES = 300
"""A larger loop gets no diagnosis that takes dense decompositions."""


def state_list(loop: AnyLoop, vector: Array) -> str:
    """The states, at most four, that a direction over s mostly involves."""
    size, x = abs(vector), loop.plant_states
    if size[:x].max() < _NEGLIGIBLE * size.max():
        return "the controller's memory"
    chosen = np.flatnonzero(size[:x] > 0.05 * size[:x].max())
    return listed((state_name(loop, index) for index in chosen.tolist()), 4)


def require_defined(loop: AnyLoop, s: Array) -> None:
    """Refuse equations that have no value, or no slope, at `s` or within rounding of it."""
    lure = loop.lure()
    if not any(f.function.undefined for f in lure.groups):
        return
    h, z = np.zeros(lure.neurons), np.zeros(lure.neurons)
    for layer in lure.layers:  # One at a time, as an infinite z would spoil every later h.
        h[layer] = lure.C[layer] @ s + lure.D[layer] @ z + lure.neuron_bias[layer]
        room = _ROUNDING * (abs(lure.C) @ abs(s) + abs(lure.D) @ abs(z) + abs(lure.neuron_bias))
        for f, index in lure.groups.items():
            index = np.intersect1d(index, layer)
            is_defined = nonlinearity.enclosure(f).is_defined(h[index] - room[index], h[index] + room[index])
            if not is_defined.all():
                raise InputError(
                    f"In {loop.circuit.place_of(index[is_defined.argmin()])}: {f.function.undefined} when the plant is "
                    f"at {point(s[: loop.plant_states])}. Rewrite that term, or give another point as equilibrium."
                )
            z[index] = f(h[index])


def free_mode(loop: AnyLoop, eigenvalue: complex, s: Array | None) -> str | None:
    """If the plant has this eigenvalue at `s` and feedback cannot move it, a clause that says why (Hautus' test)."""
    if loop.lure().states > _MOST_STATES:
        return None
    if isinstance(loop, LureLoop):
        A, B, C = loop.A, loop.B, loop.C
    elif isinstance(loop.plant, Plant):
        A, B, C = loop.plant.A, loop.plant.B, loop.plant.C
    elif s is not None:
        linear = loop.linearised_plant(s)
        A, B, C = linear.A, linear.B, linear.C
    else:
        return None
    shifted = dense(A) - eigenvalue * np.eye(A.shape[0])
    if (unmoved := _null_vector(np.hstack([shifted, dense(B)]).T)) is not None:
        return f"a mode on {state_list(loop, unmoved)} is uncontrolled: no input moves it"
    if C is not None and (unseen := _null_vector(np.vstack([shifted, dense(C)]))) is not None:
        return f"a mode on {state_list(loop, unseen)} is free: the controller does not see it"
    return None


def _null_vector(matrix: Array) -> Array | None:
    """Rows that are not small are scaled to length one, so that a large gain hides nothing."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    _, sizes, directions = linalg.svd(matrix / np.maximum(lengths, 1e-3), full_matrices=False)
    return directions[-1] if sizes[-1] < _NEGLIGIBLE else None


def no_equilibrium(loop: AnyLoop) -> str:
    """Why none was found."""
    lure = loop.lure()
    before = newton.settled(lure, np.zeros(lure.states))
    last = lure.step(before)
    speed, later = last - before, lure.step(last) - last
    cause = free_mode(loop, 1.0, None)
    remedy = "check the biases, the feedback sign and the input limits, or give a guess as equilibrium"
    if cause is not None:
        remedy = f"{cause}, so leave it out of the plant or feed it back"
    if np.isfinite(speed).all() and np.linalg.norm(later - speed) < 1e-6 * np.linalg.norm(speed):
        return (
            f"No equilibrium was found: from rest the loop drifts along {state_list(loop, speed)}, by "
            f"{np.linalg.norm(speed):.3g} a step; {remedy}."
        )
    return f"No equilibrium was found, and from rest the loop does not settle; {remedy}."


def not_enclosed(loop: AnyLoop, s: Array) -> str:
    """Why the equilibrium `s` cannot be proved to be the only one near itself."""
    return line_of_equilibria(loop, s) or (
        f"The equilibrium at {point(s[: loop.plant_states])} sits on a kink, or is isolated by less than rounding, so "
        "it cannot be enclosed; check the biases and the input limits."
    )


def line_of_equilibria(loop: AnyLoop, s: Array) -> str | None:
    """A sentence, if other equilibria lie arbitrarily near `s`."""
    lure = loop.resting_form
    if lure.states > _MOST_STATES:
        return None
    direction = _null_vector(newton.jacobians(lure, s[None])[0] - np.eye(lure.states))
    if direction is None:
        return None
    length = 1e-3 * max(float(np.linalg.norm(s)), 1.0)
    beside = newton.solve(lure, s + np.outer([-length, length], direction))
    if not (np.linalg.norm(beside - s, axis=1) > 0.9 * length).any():
        return None
    cause = free_mode(loop, 1.0, s) or "nothing pulls the state back along it"
    return (
        f"The loop has a line of equilibria through {point(s[: loop.plant_states])}, along "
        f"{state_list(loop, direction)}, so it converges to no single point: {cause}; leave that mode out of the "
        "plant, or feed it back."
    )


def marginal(loop: AnyLoop, s: Array) -> str:
    """Why a loop whose linearisation at `s` has a spectral radius of 1 has no certificate."""
    lure = loop.lure()
    if (line := line_of_equilibria(loop, s)) is not None:
        return line
    start = f"Linearised at {point(s[: loop.plant_states])}, the loop has spectral radius 1 to within rounding"
    if lure.states > _MOST_STATES:
        return f"{start}, so it has no margin to certify; remove any free mode from the plant, or retrain."
    values, vectors = np.linalg.eig(newton.jacobians(lure, s[None])[0])
    slowest = abs(values).argmax()
    if (cause := free_mode(loop, values[slowest], s)) is not None:
        return f"{start}, as {cause}; leave that mode out of the plant, or feed it back."
    return f"{start}, in a mode on {state_list(loop, vectors[:, slowest])}; retrain the controller to damp it."
