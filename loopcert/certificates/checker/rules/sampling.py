"""The rules by which the theorem's map stands for a differential equation. docs/theory.md derives them.

While u is held, g = f(x(τ), u) obeys dg/dτ = J(τ) g. So one period moves x by G f(x, u), where G is the integral of
that equation's transition matrix. Bounds on J during the period give bounds on G.
"""

from typing import NamedTuple

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import TINY, Ball, down, up
from loopcert.certificates.checker.arithmetic.exponential import exponential
from loopcert.certificates.checker.proof import Proof, require
from loopcert.certificates.checker.reach.stages import stage_groups
from loopcert.certificates.checker.rebuild import rebuild
from loopcert.certificates.checker.rules.noise import input_errors
from loopcert.systems.flow import Flow, Sampling
from loopcert.systems.loops import FlowMap
from loopcert.systems.matrices import Array

_ROUNDS, _INFLATION = 8, 1.15
"""A guess at how far x travels in a period is made this often, each time this much larger than what was needed."""


def sampling(proof: Proof) -> None:
    """If each h is in its box at a sample, the flow lasts the period, and misses x + Γ f by at most its error."""
    loop = proof.cert.theorem_loop
    if not isinstance(loop, FlowMap) or not isinstance(loop.form, Sampling):
        return
    assert loop.flow is not None
    require(not proof.sparse, "a flow needs a dense P")
    of_derivative, of_rates, _ = loop.neurons_of_flow()
    errors, (low, high) = input_errors(proof), proof.h_box
    low, high = down(low - errors), up(high + errors)
    speed = np.maximum(-low, high)[of_rates]
    deviation = FlowBound(loop.flow, loop.form).deviation(low[of_derivative], high[of_derivative], speed)
    require(np.isfinite(deviation).all(axis=1), "state {} is not proved to stay bounded during a period")
    allowed = np.maximum(down(loop.form.gains[:, None] * loop.form.weights), 0.0)
    require(loop.form.weights >= 0, "a weight of the flow's error is negative")
    require((deviation <= allowed).all(axis=1), "the flow of state {} strays from the map by more than is stated")


def continuous_feedback(proof: Proof) -> None:
    """V falls along each Euler step of the continuous loop, which needs the sector term alone and the LMI."""
    cert = proof.cert
    if cert.euler_step is not None:
        is_plain = cert.multipliers.taps is None and cert.cone is None and cert.basin is None and cert.product is None
        require(is_plain, "continuous feedback takes no taps, no cone, no basin and no product")


class _Integrals(NamedTuple):
    """Bounds on ∫ |Φ| dτ and on ∫ |Φ - exp(J₀ τ)| dτ over the period, for the transition matrix Φ."""

    travel: Array
    deviation: Array


class FlowBound:
    """How far G can be from the stored Γ, given the boxes of the plant's neurons at the sample."""

    def __init__(self, flow: Flow, stored: Sampling) -> None:
        n, self.period, self.jacobian = flow.states, flow.period, stored.jacobian
        model = rebuild(flow.field, n, False)
        self.neurons, self.A, self.B = flow.field.neurons, model.A[:, :n], model.B
        groups = stage_groups(model, np.zeros(self.neurons, dtype=bool))
        is_idle = self.neurons - 1  # The field's last neuron, which has no box.
        groups = [(function, index[index != is_idle]) for function, index in groups]
        self.stages = [(f, index, model.C[index][:, :n], model.D[index]) for f, index in groups if len(index)]
        exact = exponential(self.period * stored.jacobian[None]).mean[0] * Ball.exact(self.period)
        self.error_of_integral = (exact - Ball.exact(stored.integral)).size
        self.majorant = np.where(np.eye(n, dtype=bool), stored.jacobian, abs(stored.jacobian))
        """M, with |exp(J₀ τ)| ≤ exp(M τ)."""
        self.least_travel = self._integrals(np.zeros((n, n))).travel

    def deviation(self, low: Array, high: Array, speed: Array) -> Array:
        """D ≥ |G - Γ|, if at the sample each neuron's input is in [low, high] and |f| ≤ speed. NaN claims nothing.

        Suppose that ∫ |g| dτ stays below some `travel`. That bounds the neurons' inputs, then J, and then that same
        integral. If the last bound is below `travel`, the integral can never reach it.
        """
        needed = Ball.exact(self.least_travel).image(-speed, speed)[1]
        for _ in range(_ROUNDS):
            travel = _INFLATION * needed + TINY
            spread = (self._jacobians(low, high, travel) - Ball.exact(self.jacobian)).size
            if not np.isfinite(spread).all():
                return spread
            integrals = self._integrals(spread)
            needed = Ball.exact(integrals.travel).image(-speed, speed)[1]
            if (is_held := (needed < travel) | (travel == np.inf)).all():
                return (Ball.exact(integrals.deviation) + Ball.exact(self.error_of_integral)).size
        return np.where(is_held[:, None], 0.0, np.full(self.jacobian.shape, np.nan))

    def _jacobians(self, low: Array, high: Array, travel: Array) -> Ball:
        """∂f/∂x during the period. A neuron's input moves by at most its own slopes by x times the travel."""
        slopes_of_z = Ball(*np.zeros((2, self.neurons, len(travel))))
        for function, index, by_x, by_z in self.stages:
            slopes_of_h = by_x + by_z @ slopes_of_z
            _, moved = slopes_of_h.image(-travel, travel)
            box = down(low[index] - moved), up(high[index] + moved)
            slopes = np.where(function.is_defined(*box), function.slopes(*box), np.nan)
            is_held = ~slopes_of_h.size.any(axis=1)
            own = slopes_of_h.scale_rows(Ball.between(*np.where(is_held, 0.0, slopes)))
            slopes_of_z.mid[index], slopes_of_z.rad[index] = own.mid, own.rad
        return self.A + self.B @ slopes_of_z

    def _integrals(self, spread: Array) -> _Integrals:
        """With |J - J₀| ≤ E, |Φ| ≤ exp((M + E) τ), and |Φ - exp(J₀ τ)| is at most that less exp(M τ).

        Both are blocks of one exponential, so that the difference loses no digits.
        """
        n, block = len(spread), np.zeros((2 * len(spread), 2 * len(spread)))
        block[:n, :n] = np.where(spread == 0, self.majorant, up(self.majorant + spread))
        block[:n, n:], block[n:, n:] = spread, self.majorant
        both = (exponential(self.period * block[None]).mean[0, :n] * Ball.exact(self.period)).size
        return _Integrals(both[:, :n], both[:, n:])
