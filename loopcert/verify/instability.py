"""Evidence of instability: an eigenvalue of the linearised loop that is outside the unit circle beyond rounding."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from loopcert.certificates.checker.arithmetic.nonlinearity import enclosure
from loopcert.certificates.checker.arithmetic.nonlinearity.piecewise import Piecewise
from loopcert.certificates.checker.rebuild import rebuild
from loopcert.systems import LureLoop
from loopcert.systems.matrices import Array, Matrix, dense
from loopcert.verify.findings import Mode
from loopcert.verify.flow_diagnosis import on_kink
from loopcert.verify.settling import settle
from loopcert.verify.theorem.centred_loop import CentredLoop

_DENSE_EIGENVALUES = 1000
_EPS = np.finfo(float).eps
_DEGENERATE_ERROR = 1e-4
"""Where an equilibrium is not known to be isolated, Newton's method may end this far off: about the cube root of the
rounding error, as a fraction of 1 + |h|."""
_OFF_KINK = 1e-6
"""Along a ray, an input h of this fraction of its terms lies plainly on one side of its kink."""
_NEAR, _LEAVING_FACTOR, _LEAVING_STEPS = 1e-9, 1e3, 1024
"""A simulation starts this near the equilibrium, and has left once it is this many times as far."""


class _Errors(NamedTuple):
    """How far the true linearisation may be from the computed one: in each slope, and in the entries of 𝒜 and ℬ."""

    slopes: Array
    matrices: tuple[Matrix, Matrix] | None = None


def spectral_radius(lure: LureLoop, slopes: Array) -> float:
    """That of the loop with z = slopes·h. For a large loop it is the growth of a random state, an estimate."""
    if lure.states <= _DENSE_EIGENVALUES:
        return float(abs(np.linalg.eigvals(dense(lure.linearised(slopes)))).max())
    operator, growth = _operator(lure, slopes), []
    s = np.random.default_rng(0).standard_normal(lure.states)
    for _ in range(300):
        s = operator @ s
        growth.append(np.linalg.norm(s))
        if not 0 < growth[-1] < np.inf:
            return float(growth[-1])
        s /= growth[-1]
    return float(np.exp(np.log(growth[150:]).mean()))


def may_be_global(centred: CentredLoop, rate: float) -> bool:
    """Whether the sectors without boxes are finite, and the linear loops at both their ends have this rate."""
    sector = centred.global_sector
    return bool(np.isfinite(sector).all()) and all(spectral_radius(centred.lure, slopes) < rate for slopes in sector)


def is_stable_at_kink_ends(centred: CentredLoop) -> bool:
    """Whether the linear loops with all the least and all the greatest slopes are. Every sector holds both."""
    return all(spectral_radius(centred.lure, slopes) < 1 for slopes in _possible_slopes(centred))


def nominal_slopes(centred: CentredLoop) -> Array:
    """σ'(h*); on a kink or for a class of functions, the middle of the possible slopes."""
    low, high = _possible_slopes(centred)
    return np.where(low == high, low, (low + high) / 2)


def nominal_radius(centred: CentredLoop) -> float:
    """The spectral radius at the nominal slopes."""
    return spectral_radius(centred.lure, nominal_slopes(centred))


def find_unstable_mode(centred: CentredLoop, radius: float) -> Mode | None:
    """An unstable mode, given the spectral radius at the nominal slopes.

    For a class of functions it is that of a linear member. On a kink it is a ray along which the loop is linear.
    There is none without an enclosure of the equilibrium, as the slopes there are then not known.
    """
    mode = _mode_of_map(centred, radius)
    if mode is None or centred.euler_step is None:
        return mode
    pole = (mode.eigenvalue - 1) / centred.euler_step
    return replace(mode, eigenvalue=complex(np.exp(pole * (centred.loop.step_time or 1.0))), pole=pole)


def _mode_of_map(centred: CentredLoop, radius: float) -> Mode | None:
    lure, (low, high) = centred.lure, _possible_slopes(centred)
    if centred.equilibrium.obstacle is not None:
        return None
    if rests_on_kink(centred):
        return None if _is_flow_on_kink(centred) else _unstable_ray(centred, _kinked(centred))
    for fraction in (0.5,) if (low == high).all() else (1.0, 0.0, 0.5, 0.75, 0.25):
        slopes = low + fraction * (high - low)
        estimate = radius if fraction == 0.5 else spectral_radius(lure, slopes)
        if estimate > (1 if lure.states <= _DENSE_EIGENVALUES else 0.98):
            found = _worst_eigenpair(lure, slopes, _errors(centred), is_euler=centred.euler_step is not None)
            if found is not None:
                return Mode(*found, slopes, centred.equilibrium.s)
    return None


def rests_on_kink(centred: CentredLoop) -> bool:
    """Whether the loop has no linearisation: a neuron that matters has two slopes at the equilibrium."""
    kinked, lure = _kinked(centred), centred.lure
    if not kinked.any():
        return False
    rng, slopes = np.random.default_rng(0), nominal_slopes(centred)
    probe, others = rng.standard_normal(lure.states), np.where(kinked, rng.uniform(size=lure.neurons), slopes)
    return bool((_operator(lure, slopes) @ probe != _operator(lure, others) @ probe).any())


def leaves_in_simulation(centred: CentredLoop) -> bool:
    """Whether some state very near the equilibrium moves a thousand times as far from it. Evidence, not proof."""
    rest, lure = centred.equilibrium.s, centred.lure
    distance = _NEAR * max(float(abs(rest).max()), 1.0)
    starts = rest + distance * np.random.default_rng(0).standard_normal((32 if lure.states < 2000 else 2, lure.states))
    ends = settle(lure.step, starts, _LEAVING_STEPS).states
    return not abs(ends - rest).max() < _LEAVING_FACTOR * distance


def _errors(centred: CentredLoop, *, on_ray: bool = False) -> _Errors:
    """Those of the equilibrium, of a flow's Γ and of a linear plant's zero-order hold. A ray's slopes are exact."""
    lure, rest, loop = centred.lure, centred.equilibrium, centred.loop
    errors = np.zeros(lure.neurons)
    tolerance = rest.tolerance if rest.is_isolated else _DEGENERATE_ERROR * (1 + abs(rest.h))
    if not on_ray and (not centred.at_origin or centred.flow is not None):
        for f, index in lure.groups.items():
            if not f.is_class:
                least, most = enclosure(f).resting_slopes((rest.h - tolerance)[index], (rest.h + tolerance)[index])
                errors[index] = most - least
    if centred.flow is not None:
        errors[centred.flow.errors] = centred.flow.gains(rest.h + np.outer([-1, 1], tolerance))
    if loop.flow is None or loop.is_approximated:
        return _Errors(errors)
    model = rebuild(loop.circuit, loop.plant_states, lure.is_sparse)
    return _Errors(errors, (model.A.rad, model.B.rad))


def _is_flow_on_kink(centred: CentredLoop) -> bool:
    """Whether the plant has no one Jacobian at the equilibrium, so that its flow is no linear map along a ray."""
    if centred.flow is None or (sampled := centred.loop.sampled) is None:
        return False
    (x,), (u,), _ = sampled.sample(centred.equilibrium.s[None])
    return on_kink(sampled.flow, x, u) is not None


def _step_error(lure: LureLoop, slopes: Array, errors: _Errors, size: Array) -> Array:
    """A bound on how much those `errors` change the linearised step of a state whose entries have this `size`."""
    in_h, in_z, gains = abs(lure.C) @ size, np.zeros(lure.neurons), abs(slopes) + errors.slopes
    for stage in lure.stages:
        own, weights = stage.neurons, abs(stage.weights)
        in_h[own] += weights @ (gains * in_h)[stage.reads]
        in_z[own] = errors.slopes[own] * in_h[own] + abs(slopes[own]) * (weights @ in_z[stage.reads])
    if errors.matrices is None:
        return abs(lure.B) @ in_z
    return abs(lure.B) @ in_z + errors.matrices[0] @ size + errors.matrices[1] @ (gains * in_h)


def _kinked(centred: CentredLoop) -> Array:
    low, high = _possible_slopes(centred)
    kinked = low != high
    for f, index in centred.lure.groups.items():
        kinked[index] &= not f.is_class
    return kinked


def mode_shares(lure: LureLoop, vector: Array) -> Array:
    """The fraction of a mode's energy on each node."""
    energy = np.bincount(lure.state_nodes(), abs(vector) ** 2, minlength=lure.nodes)
    return energy / energy.sum()


def leading_nodes(shares: Array) -> tuple[int, ...]:
    """The nodes, at most ten and largest first, that together hold nine tenths of the `shares`."""
    order = np.argsort(-shares, kind="stable")
    count = np.searchsorted(np.cumsum(shares[order]), 0.9 * shares.sum()) + 1
    return tuple(int(node) for node in order[: min(count, 10)])


def _possible_slopes(centred: CentredLoop) -> Array:
    lure, rest = centred.lure, centred.equilibrium
    step = np.maximum(rest.tolerance, 1e-300)
    slopes = np.tile(lure.slopes(rest.h), (2, 1))
    for f, index in lure.groups.items():
        if f.is_class:
            slopes[:, index] = [[f.low], [f.high]]
        elif f.kinks:
            slopes[:, index] = np.sort(f.derivative(rest.h[index] + np.outer([-1, 1], step[index])), axis=0)
    return slopes


def _operator(lure: LureLoop, slopes: Array, keep: Array | float = 1.0) -> sparse_linalg.LinearOperator:
    """The linearised loop without forming it, since a hub would make it dense."""

    def forward(s: Array) -> Array:
        s = keep * s.ravel()
        return keep * (lure.A @ s + lure.B @ (slopes * lure.through_layers(slopes, (lure.C @ s)[:, None])[:, 0]))

    def backward(s: Array) -> Array:
        s = keep * s.ravel()
        h = direct = slopes * (lure.B.T @ s)
        for _ in lure.layers[1:]:
            h = direct + slopes * (lure.D.T @ h)
        return keep * (lure.A.T @ s + lure.C.T @ h)

    return sparse_linalg.LinearOperator(lure.A.shape, forward, backward, dtype=float)


def _worst_eigenpair(
    lure: LureLoop, slopes: Array, errors: _Errors, *, is_euler: bool = False
) -> tuple[complex, Array] | None:
    """The largest eigenvalue that is outside the unit circle despite the slopes' `errors`, with its eigenvector.

    If the loop `is_euler` step of a continuous one, its real part must exceed 1: only then does that mode grow in time.
    """
    gain = sparse.diags_array(slopes)
    A, B, C, D = (sparse.csr_array(matrix) for matrix in (lure.A, lure.B, lure.C, lure.D))
    links = sparse.block_array([[A, B @ gain], [C, D @ gain]], format="csr")
    links.eliminate_zeros()
    found = list(_eigenpairs(lure, slopes, errors, links, np.real if is_euler else np.abs))
    if not found:
        return None
    largest = max(abs(value) for value, _, _ in found)
    worst = {part[0]: (value, vector, part) for value, vector, part in found if abs(value) > largest * (1 - 1e-9)}
    # Of equal eigenvalues along a one-way chain, only the last has an eigenvector.
    first, drives = next(iter(worst)), links.T.tocsr()
    while True:
        reached = csgraph.breadth_first_order(drives, first, return_predecessors=False)
        last = reached[np.isin(reached, list(worst))][-1]
        if last == first:
            break
        first = last
    value, vector, part = worst[first]
    whole = np.zeros(lure.states, dtype=complex)
    whole[part[part < lure.states]] = vector
    return value, _with_followers(lure, slopes, links, value, whole, np.setdiff1d(reached, part))


def _with_followers(
    lure: LureLoop, slopes: Array, links: Matrix, value: complex, vector: Array, followers: Array
) -> Array:
    """Extend the eigenvector of one strongly connected part to the states and neurons that it drives."""
    n = lure.states
    if not (followers < n).any():
        return vector
    h = lure.through_layers(slopes, (lure.C @ vector)[:, None])[:, 0]
    known = np.concatenate([vector, h])
    known[followers] = 0
    system = sparse.diags_array(np.where(followers < n, value, 1.0)) - links[followers][:, followers]
    solve = sparse_linalg.splu(sparse.csc_array(system, dtype=complex)).solve
    for size in (1.0, 1e-290):  # A long chain can amplify a mode past the range of floating point.
        whole = size * known
        whole[followers] = solve(links[followers] @ whole)
        if np.isfinite(whole).all():
            return whole[:n] / abs(whole[:n]).max()
    closed = sparse.csr_array(lure.linearised(slopes))
    for _ in range(2 * n):
        vector = closed @ vector
        vector /= abs(vector).max()
    return vector


def _eigenpairs(
    lure: LureLoop, slopes: Array, errors: _Errors, links: Matrix, growth: Callable[[Array], Array]
) -> Iterator[tuple[complex, Array, Array]]:
    """Unstable eigenpairs of each strongly connected part, with that part. A chain taken whole shows false ones."""
    n = lure.states
    _, labels = csgraph.connected_components(links, connection="strong")
    order = np.argsort(labels, kind="stable")

    def step_error(states: Array | slice, size: Array) -> Array:
        if not errors.slopes.any() and errors.matrices is None:
            return np.zeros(len(size))
        whole = np.zeros(n)
        whole[states] = size
        return _step_error(lure, slopes, errors, whole)[states]

    for part in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        states = part[part < n]
        if len(part) > 2 * _DENSE_EIGENVALUES and growth is np.abs:
            operator = _operator(lure, slopes, 1.0 * (labels[:n] == labels[part[0]]))
            for value, vector in _sparse_eigenpairs(operator, partial(step_error, slice(None))):
                yield value, vector[states], part
        elif k := len(states):
            block = links[part][:, part].toarray()
            through = np.linalg.solve(np.eye(len(part) - k) - block[k:, k:], block[k:, :k])
            closed = block[:k, :k] + block[:k, k:] @ through
            terms = abs(block[:k, :k]) + abs(block[:k, k:]) @ abs(through)
            for value, vector in _dense_eigenpairs(closed, terms, partial(step_error, states), growth):
                yield value, vector, part


def _dense_eigenpairs(
    matrix: Array, terms: Array, step_error: Callable[[Array], Array], growth: Callable[[Array], Array]
) -> Iterator[tuple[complex, Array]]:
    """Each entry of the `matrix` is a sum whose `terms` have these sizes, and so has their rounding."""
    balanced, (scale, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
    values, left, right = linalg.eig(balanced, left=True)
    size = np.linalg.norm(terms * scale / scale[:, None])
    excess = growth(values) - 1
    for k in np.argsort(-excess):
        if excess[k] <= 0:
            return
        noise = 10 * len(values) * _EPS + np.linalg.norm(step_error(scale * abs(right[:, k])) / scale) / size
        # A cluster of m eigenvalues moves by at most about noise^(1/m), however ill-conditioned each is.
        cluster = np.count_nonzero(abs(values - values[k]) < excess[k])
        simple = noise / max(abs(np.vdot(left[:, k], right[:, k])), 1e-300)
        if excess[k] > size * (min(simple, noise ** (1 / cluster)) if cluster > 1 else simple):
            yield complex(values[k]), scale * right[:, k]
            return


def _sparse_eigenpairs(
    operator: sparse_linalg.LinearOperator, step_error: Callable[[Array], Array]
) -> Iterator[tuple[complex, Array]]:
    def outermost(of: sparse_linalg.LinearOperator) -> tuple[Array, Array]:
        start = np.random.default_rng(0).standard_normal(of.shape[0])
        try:
            return sparse_linalg.eigs(of, k=4, ncv=40, v0=start, tol=1e-10, maxiter=300)
        except sparse_linalg.ArpackNoConvergence as unfinished:
            return unfinished.eigenvalues, unfinished.eigenvectors

    values, right = outermost(operator)
    if not (abs(values) > 1).any():
        return
    left = outermost(operator.T)[1]
    for value, vector in zip(values, right.T, strict=True):
        residual = np.linalg.norm(operator @ vector - value * vector) + 100 * _EPS * abs(value)
        residual += np.linalg.norm(step_error(abs(vector)))
        overlap = abs(vector @ np.hstack([left, left.conj()])).max(initial=0.0)
        if (abs(value) - 1) * overlap > 10 * residual:
            yield complex(value), vector


def _unstable_ray(centred: CentredLoop, kinked: Array) -> Mode | None:
    """Power iteration on the loop's piecewise linear derivative, which is positively homogeneous."""
    lure, rest = centred.lure, centred.equilibrium
    if not centred.at_origin or lure.has_class:
        return None
    left, right = (lure.slopes(np.full(lure.neurons, side * 1e-300)) for side in (-1, 1))
    s = np.random.default_rng(0).standard_normal((8, lure.states))
    s = np.vstack([s, -s])
    for _ in range(400):
        before = s / np.maximum(np.linalg.norm(s, axis=1, keepdims=True), 1e-300)
        h = direct = (lure.C @ before.T).T
        for _ in lure.layers[1:]:
            h = direct + (lure.D @ (np.where(h > 0, right, left) * h).T).T
        slopes = np.where(kinked & (h > 0), right, left)
        s = (lure.A @ before.T + lure.B @ (slopes * h).T).T
    growth = np.linalg.norm(s, axis=1)
    is_ray = (np.linalg.norm(s - growth[:, None] * before, axis=1) < 1e-12 * growth) & (growth > 1 + 1e-4)
    is_used = abs(lure.B).sum(axis=0) + abs(lure.D).sum(axis=0) > 0
    is_homogeneous = all(
        isinstance(enclosure(f), Piecewise) for f, index in lure.groups.items() if is_used[index].any()
    )
    for k in np.argsort(-growth):
        if is_ray[k] and (is_homogeneous or _outlasts_smooth_terms(lure, kinked, before[k], h[k], slopes[k])):
            found = _worst_eigenpair(
                lure, slopes[k], _errors(centred, on_ray=True), is_euler=centred.euler_step is not None
            )
            if found is not None and abs(found[0]) > (1 + growth[k]) / 2:  # Else the growth is only a transient.
                return Mode(complex(growth[k]), before[k], slopes[k], rest.s)
    return None


def _outlasts_smooth_terms(lure: LureLoop, kinked: Array, ray: Array, h: Array, slopes: Array) -> bool:
    """Whether growth along a ray of the loop's derivative is growth of the loop itself.

    Where the ray keeps a neuron on its kink, the terms of second order decide that neuron's slope, and may turn the
    state off the ray. So the ray must grow in states that no such neuron acts on, however indirectly.
    """
    A, B, C, D = (abs(matrix) for matrix in (lure.A, lure.B, lure.C, lure.D))
    gains = np.where(kinked & (slopes == 0), 0.0, np.maximum(abs(slopes), 1.0))  # An inactive ReLU passes nothing on.
    terms = direct = C @ np.full(lure.states, abs(ray).max())
    for _ in lure.layers[1:]:
        terms = direct + D @ (gains * terms)
    in_doubt = kinked & (terms > 0) & (abs(h) <= _OFF_KINK * terms)
    reached = np.zeros(lure.states, dtype=bool)
    while True:
        neurons = in_doubt | (C @ reached + D @ in_doubt > 0)
        states = reached | (A @ reached + B @ in_doubt > 0)
        if (neurons == in_doubt).all() and (states == reached).all():
            return bool(abs(ray[~reached]).max(initial=0.0) > _OFF_KINK * abs(ray).max())
        in_doubt, reached = neurons, states
