"""Evidence of instability: an eigenvalue of the linearised loop that is outside the unit circle beyond rounding."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from loopcert.systems import LureLoop
from loopcert.systems.matrices import Array, Matrix, dense
from loopcert.verify.result import Mode
from loopcert.verify.setting import Setting

_DENSE_EIGENVALUES = 1000
_EPS = np.finfo(float).eps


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


def nominal_slopes(setting: Setting) -> Array:
    """σ'(h*); on a kink or for a class of functions, the middle of the possible slopes."""
    low, high = _possible_slopes(setting)
    return np.where(low == high, low, (low + high) / 2)


def find_unstable_mode(setting: Setting, radius: float) -> Mode | None:
    """An unstable mode, given the spectral radius at the nominal slopes.

    For a class of functions it is that of a linear member. On a kink it is a ray along which the loop is linear.
    """
    lure, (low, high) = setting.lure, _possible_slopes(setting)
    kinked = low != high
    for f, index in lure.groups.items():
        kinked[index] &= f.name != "slope_restricted"
    if kinked.any():
        return _unstable_ray(setting, kinked)
    for share in (0.5,) if (low == high).all() else (1.0, 0.0, 0.5, 0.75, 0.25):
        slopes = low + share * (high - low)
        estimate = radius if share == 0.5 else spectral_radius(lure, slopes)
        if estimate > (1 if lure.states <= _DENSE_EIGENVALUES else 0.98):
            found = max(_eigenpairs(lure, slopes), key=lambda pair: abs(pair[0]), default=None)
            if found is not None:
                return Mode(*found, slopes, setting.equilibrium.s)
    return None


def mode_shares(lure: LureLoop, vector: Array) -> Array:
    """The share of a mode's energy on each node."""
    energy = np.bincount(lure.state_nodes(), abs(vector) ** 2, minlength=lure.nodes)
    return energy / energy.sum()


def leading_nodes(shares: Array) -> tuple[int, ...]:
    """The nodes, at most ten and largest first, that together hold nine tenths of the shares."""
    order = np.argsort(-shares, kind="stable")
    count = np.searchsorted(np.cumsum(shares[order]), 0.9 * shares.sum()) + 1
    return tuple(int(node) for node in order[: min(count, 10)])


def _possible_slopes(setting: Setting) -> Array:
    lure, rest = setting.lure, setting.equilibrium
    step = np.maximum(rest.tolerance, 1e-300)
    slopes = np.tile(lure.slopes(rest.h), (2, 1))
    for f, index in lure.groups.items():
        if f.name == "slope_restricted":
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


def _eigenpairs(lure: LureLoop, slopes: Array) -> Iterator[tuple[complex, Array]]:
    """Unstable eigenpairs of each strongly connected part. A one-way chain taken whole shows false ones."""
    n, gain = lure.states, sparse.diags_array(slopes)
    A, B, C, D = (sparse.csr_array(matrix) for matrix in (lure.A, lure.B, lure.C, lure.D))
    links = sparse.block_array([[A, B @ gain], [C, D @ gain]], format="csr")
    links.eliminate_zeros()
    _, labels = csgraph.connected_components(links, connection="strong")
    order = np.argsort(labels, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        states = part[part < n]
        if len(part) > 2 * _DENSE_EIGENVALUES:
            yield from _sparse_eigenpairs(_operator(lure, slopes, 1.0 * (labels[:n] == labels[part[0]])))
        elif k := len(states):
            block = links[part][:, part].toarray()
            closed = block[:k, :k] + block[:k, k:] @ np.linalg.solve(
                np.eye(len(part) - k) - block[k:, k:], block[k:, :k]
            )
            for value, vector in _dense_eigenpairs(closed):
                whole = np.zeros(n, dtype=complex)
                whole[states] = vector
                yield value, whole


def _dense_eigenpairs(matrix: Matrix) -> Iterator[tuple[complex, Array]]:
    balanced, (scale, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
    values, left, right = linalg.eig(balanced, left=True)
    size = np.linalg.norm(balanced)
    noise = 10 * len(values) * _EPS
    for k in np.argsort(-abs(values)):
        # A cluster of m eigenvalues moves by at most about noise^(1/m), however ill-conditioned each is.
        cluster = np.count_nonzero(abs(values - values[k]) < abs(values[k]) - 1)
        simple = noise / max(abs(np.vdot(left[:, k], right[:, k])), 1e-300)
        if abs(values[k]) - 1 > size * (min(simple, noise ** (1 / cluster)) if cluster > 1 else simple):
            yield complex(values[k]), scale * right[:, k]
            return


def _sparse_eigenpairs(operator: sparse_linalg.LinearOperator) -> Iterator[tuple[complex, Array]]:
    def outermost(of: sparse_linalg.LinearOperator) -> tuple[Array, Array]:
        start = np.random.default_rng(0).standard_normal(of.shape[0])
        try:
            return sparse_linalg.eigs(of, k=4, ncv=40, v0=start, tol=1e-10, maxiter=300)
        except sparse_linalg.ArpackNoConvergence as partial:
            return partial.eigenvalues, partial.eigenvectors

    values, right = outermost(operator)
    if not (abs(values) > 1).any():
        return
    left = outermost(operator.T)[1]
    for value, vector in zip(values, right.T, strict=True):
        residual = np.linalg.norm(operator @ vector - value * vector) + 100 * _EPS * abs(value)
        overlap = abs(vector @ np.hstack([left, left.conj()])).max(initial=0.0)
        if (abs(value) - 1) * overlap > 10 * residual:
            yield complex(value), vector


def _unstable_ray(setting: Setting, kinked: Array) -> Mode | None:
    """Power iteration on the loop's piecewise linear derivative, which is positively homogeneous."""
    lure, rest = setting.lure, setting.equilibrium
    if not lure.rests_at_origin or any(f.name == "slope_restricted" for f in lure.groups):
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
    if not is_ray.any():
        return None
    k = int(np.argmax(growth * is_ray))
    return Mode(complex(growth[k]), before[k], slopes[k], rest.s)
