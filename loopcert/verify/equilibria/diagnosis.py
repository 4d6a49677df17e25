"""What is wrong with a loop that has no isolated equilibrium, or a mode that no controller of its kind can mend."""

import numpy as np
from scipy import linalg

from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array, dense
from loopcert.verify.equilibria import newton

_NEGLIGIBLE = 1e-9
"""A coupling this small beside the matrices' own entries counts as none."""
_MOST_STATES = 300
"""A larger loop gets no diagnosis that takes dense decompositions."""


def point(x: Array) -> str:
    """A plant state in words."""
    if not x.any():
        return "the origin"
    shown = [f"{value + 0.0:.4g}" for value in x[:6]]
    if len(x) > 6:
        shown.append("…")
    return f"x = ({', '.join(shown)})"


def state_list(loop: AnyLoop, vector: Array) -> str:
    """The states, at most four, that a direction over s mostly involves."""
    size, x = abs(vector), loop.plant_states
    if size[:x].max() < _NEGLIGIBLE * size.max():
        return "the controller's memory"
    chosen = np.flatnonzero(size[:x] > 0.05 * size[:x].max())
    names = [f"x[{index}]" if loop.state_names is None else loop.state_names[index] for index in chosen[:4]]
    if len(chosen) > 4:
        names.append(f"{len(chosen) - 4} more")
    return ", ".join(names)


def free_mode(loop: AnyLoop, eigenvalue: complex) -> str | None:
    """If the open loop has this eigenvalue and feedback cannot move it, a clause that says why (Hautus' test)."""
    lure = loop.lure()
    if lure.states > _MOST_STATES:
        return None
    shifted = dense(lure.A) - eigenvalue * np.eye(lure.states)
    if (unmoved := _null_vector(np.hstack([shifted, dense(lure.B)]).T)) is not None:
        return f"a mode on {state_list(loop, unmoved)} is uncontrolled: no input moves it"
    if (unseen := _null_vector(np.vstack([shifted, dense(lure.C)]))) is not None:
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
    before, last = newton.settle(lure, np.zeros(lure.states))
    speed, later = last - before, lure.step(last) - last
    cause = free_mode(loop, 1.0)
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
    lure = loop.lure()
    if lure.states > _MOST_STATES:
        return None
    direction = _null_vector(newton.jacobians(lure, s[None])[0] - np.eye(lure.states))
    if direction is None:
        return None
    length = 1e-3 * max(float(np.linalg.norm(s)), 1.0)
    beside = newton.solve(lure, s + np.outer([-length, length], direction))
    if not (np.linalg.norm(beside - s, axis=1) > 0.9 * length).any():
        return None
    cause = free_mode(loop, 1.0) or "nothing pulls the state back along it"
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
    if (cause := free_mode(loop, values[slowest])) is not None:
        return f"{start}, as {cause}; leave that mode out of the plant, or feed it back."
    return f"{start}, in a mode on {state_list(loop, vectors[:, slowest])}; retrain the controller to damp it."
