"""The paper's theorem, in the paper's symbols: Ψ, Q, the augmented system and the LMI.

If P ≻ 0, `lmi(...)` ≺ 0 and the ellipsoid ξᵀ P ξ ≤ 1 keeps every h within the bounds on which the constants hold, then
the loop converges from that ellipsoid. docs/theory.md has the proof.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from loopcert.certificates import Multipliers
from loopcert.systems import GRNN, AnyLoop, Loop, LureLoop
from loopcert.systems.matrices import Array, dense


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The matrices of a linear system in discrete time: x(t+1) = A x + B u, y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array


class Filter(StateSpace):
    """Ψ: ψ(t+1) = A ψ + B [h; z], q = C ψ + D [h; z], from ψ(0) = 0."""


@dataclass(frozen=True, eq=False)
class Augmented(StateSpace):
    """ξ(t+1) = A_Ξ ξ + B_Ξ [h; z], q = C_Ξ ξ + D_Ξ [h; z]."""

    tie: Array
    """The state and the inputs, (ξ, h, z), as rows over the LMI's variables (ξ, z), by the loop's equation for h."""
    loop_states: Array
    """Where s lies in ξ."""

    @cached_property
    def following(self) -> Array:
        """ξ(t+1), as rows over the LMI's variables."""
        return np.hstack([self.A, self.B]) @ self.tie

    @cached_property
    def outputs(self) -> Array:
        """q, as rows over the LMI's variables."""
        return np.hstack([self.C, self.D]) @ self.tie

    def centred(self, lure: LureLoop, gain: Array) -> "Augmented":
        """The loop transformation z = gain·h + w. The variables become (ξ, w), where a narrow sector is well scaled."""
        size, q = len(self.A), len(gain)
        change = np.eye(size + q)
        change[size:] += gain[:, None] * lure.through_layers(gain, self.tie[size : size + q])
        return replace(self, tie=self.tie @ change)

    def scaled(self, root: Array, back: Array, output_norms: Array) -> "Augmented":
        """The same system with the state root·ξ and the outputs q / `output_norms`, and with h eliminated.

        `back` maps the new variables to the old ones, so its first block must be root⁻¹. The new LMI is congruent to
        the old one, for the Lyapunov matrix rootᵀ P root and for Q divided by the norms on both sides.
        """
        A, B = np.hsplit(root @ self.following @ back, [len(root)])
        C, D = np.hsplit(self.outputs @ back / output_norms[:, None], [len(root)])
        return Augmented(A, B, C, D, np.eye(len(back)), self.loop_states)


def iqc_filter(sector: Array, slope: Array | None = None, order: int = 1) -> Filter:
    """Ψ, with q = (ᾱh - z, z - α̲h, a, b, -a(t-1), -b(t-1), …) for a = σ̄h - z and b = z - σ̲h.

    Without `slope` it is the sector's two blocks alone. Order 1 is the paper's Lemma 1.
    """
    static = _factors(sector)
    if slope is None:
        return Filter(np.zeros((0, 0)), np.zeros((0, len(static))), np.zeros((len(static), 0)), static)
    ab, width = _factors(slope), len(static)
    size = order * width
    return Filter(
        A=np.eye(size, k=-width),
        B=np.eye(size, width) @ -ab,
        C=np.eye(2 * width + size, size, k=-2 * width),
        D=np.vstack([static, ab, np.zeros((size, width))]),
    )


def multiplier_matrix(multipliers: Multipliers) -> Array:
    """Q = blockdiag(Q_sec, Q_slop). The paper's Q_slop has d = η0, M_1 = diag(η̄) and M_-1 = diag(η̲)."""
    Q_sec = _off(np.diag(multipliers.mu), np.diag(multipliers.mu))
    if multipliers.d is None or multipliers.taps is None:
        return Q_sec
    K, M = multipliers.order, multipliers.taps
    width = len(Q_sec)
    now = np.diag(multipliers.d) - M[K]
    past = np.hstack([np.zeros((width, 0)), *(_off(M[K + k], M[K - k].T) for k in range(1, K + 1))])
    Q_slop = np.block([[_off(now, now.T), past], [past.T, np.zeros((K * width, K * width))]])
    return block_diag(Q_sec, Q_slop)


def augmented_system(
    loop: AnyLoop, sector: Array, slope: Array | None = None, order: int = 1, *, at_origin: bool = True
) -> Augmented:
    """The loop together with Ψ, over ξ = (x, h(t-1), z(t-1), …, h(t-K), z(t-K), memory).

    A GRNN's memory is z(t-1), so at order 1 ξ = (x, h(t-1), z(t-1)) and the four matrices are the paper's. Without
    `slope`, ξ = s. All signals are offsets from the equilibrium. If that is not `at_origin`, z(t-1) starts
    off its own, and the memory is listed apart.
    """
    lure, psi = loop.lure(), iqc_filter(sector, slope, order)
    x, n, q = lure.plant_states, lure.states, lure.neurons
    history = len(psi.A)
    is_grnn = isinstance(loop, Loop) and isinstance(loop.controller, GRNN) and loop.input_limit is None
    shared = history > 0 and is_grnn and n - x == q and lure.rests_at_origin and at_origin
    size = x + history if shared else n + history
    memory_start = x + q if shared else x + history
    states = np.concatenate([np.arange(x), memory_start + np.arange(n - x)])

    # Each signal as rows over (ξ, h, z).
    rows = np.eye(size + 2 * q)
    xi, z = rows[:size], rows[size + q :]
    s, past = rows[states], rows[x : x + history]
    h = dense(lure.C) @ s + dense(lure.D) @ z
    following = np.empty((size, size + 2 * q))
    following[x : x + history] = np.vstack([h, z, past])[:history]
    following[states] = dense(lure.A) @ s + dense(lure.B) @ z
    filter_state = np.kron(np.eye(history // (2 * q)), psi.B[: 2 * q]) @ past if history else past
    C = psi.C @ filter_state[:, :size]
    tie = np.delete(np.vstack([xi, h, z]), np.s_[size : size + q], axis=1)
    return Augmented(following[:, :size], following[:, size:], C, psi.D, tie, states)


def printed_lmi(system: Augmented, P: Array, Q: Array, rate: float = 1.0) -> Array:
    """The matrix of the paper's Theorem 1, over (ξ, h, z). It is never negative: nothing in it ties h to ξ.

    [ Aᵀ P A - ρ² P + Cᵀ Q C    Aᵀ P B + Cᵀ Q D ]
    [ Bᵀ P A + Dᵀ Q C           Bᵀ P B + Dᵀ Q D ]
    """
    return lmi(replace(system, tie=np.eye(len(system.tie))), P, Q, rate)


def lmi(system: Augmented, P: Array, Q: Array, rate: float = 1.0) -> Array:
    """The matrix of V(t+1) - ρ² V(t) + qᵀ Q q over (ξ, z): the paper's, restricted to h = 𝒞 s + 𝒟 z.

    It is linear in P and Q, which may also be cvxpy expressions.
    """
    now = system.tie[: len(system.A)]
    V_now = now.T @ P @ now
    V_next = system.following.T @ P @ system.following
    return V_next + system.outputs.T @ Q @ system.outputs - rate**2 * V_now


def _factors(interval: Array) -> Array:
    eye = np.eye(len(interval[0]))
    return np.block([[np.diag(interval[1]), -eye], [-np.diag(interval[0]), eye]])


def _off(upper: Array, lower: Array) -> Array:
    """The paper's Q_off = [0, upper; lower, 0]."""
    q = len(upper)
    Q = np.zeros((2 * q, 2 * q))
    Q[:q, q:] = upper
    Q[q:, :q] = lower
    return Q
