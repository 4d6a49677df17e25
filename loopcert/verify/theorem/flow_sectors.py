"""The map that stands for a flow about one equilibrium, and the sectors of its error for given activation bounds."""

from dataclasses import dataclass, field, replace

import numpy as np

from loopcert.certificates.checker.rules.sampling import FlowBound
from loopcert.systems import Loop
from loopcert.systems.flow import Sampling
from loopcert.systems.integration import hold_integral
from loopcert.systems.loops import FlowMap
from loopcert.systems.matrices import Array

_SLACK = 1.002
"""A sector is this much wider than the checker needs here, as it may need more on another machine."""
_LEAST_WEIGHT = 1e-7
"""Each weight is at least this fraction of the largest in its row, which covers the rounding in Γ."""
_LEAST_GAIN = 1e-14
"""A state whose motion is linear still gets a sector, as a fraction of the period."""
_STRETCH, _STALE = 1.02, 0.1
"""The sectors' growth is measured on bounds this much wider, and again once they have changed by that fraction."""
_EULER_FRACTION = 0.02
"""The Euler step of continuous feedback is this fraction of the longest on which each mode decays fastest. It costs
the proof about half as much of that mode's decay."""


def flow_map(loop: Loop, s: Array) -> FlowMap:
    """The loop as a map that is exact to first order at the equilibrium `s`. Its error neurons have no sector yet."""
    assert loop.flow is not None and loop.sampled is not None
    (x,), (u,), _ = loop.sampled.sample(s[None])
    n, jacobian = len(x), np.nan_to_num(loop.flow.jacobian(x, u)[:, : len(x)], posinf=0, neginf=0)
    integral = hold_integral(jacobian, loop.flow.period)
    return FlowMap(loop, Sampling(jacobian, integral, as_weights(abs(integral) @ abs(integral)), np.zeros(n)))


def euler_map(loop: Loop, s: Array) -> FlowMap:
    """Under continuous feedback, the Euler map with a step that is short beside every mode at `s`."""
    modes = np.linalg.eigvals(np.nan_to_num(loop.closed_field.jacobian("next", s=s), posinf=0, neginf=0))
    fastest = abs(modes).max() or 1.0
    damped = modes[modes.real < -np.sqrt(np.finfo(float).eps) * fastest]
    return FlowMap(loop, _EULER_FRACTION * float((-damped.real / abs(damped) ** 2).min(initial=1 / fastest)))


def as_weights(deviation: Array) -> Array:
    """Weights in the proportions of each row of a bound on |G - Γ|."""
    largest = deviation.max(axis=1, keepdims=True)
    return np.maximum(deviation / np.where(largest > 0, largest, 1.0), _LEAST_WEIGHT)


@dataclass(eq=False)
class FlowSectors:
    """Unlike any other neuron's, the sector of the flow's error depends on the bounds of other neurons.

    `errors` are the neurons that have it, and `causes` those whose bounds set it.
    """

    loop: FlowMap
    _growth: tuple[Array, Array] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        assert isinstance(self.loop.form, Sampling) and self.loop.flow is not None
        self.form, self.bound = self.loop.form, FlowBound(self.loop.flow, self.loop.form)
        self._of_derivative, self._of_rates, self.errors = self.loop.neurons_of_flow()
        self.causes = np.concatenate([self._of_derivative, self._of_rates])

    def deviation(self, boxes: Array) -> Array:
        """The checker's bound on |G - Γ| while each h itself is between the two rows of `boxes`."""
        low, high = boxes[:, self._of_derivative]
        with np.errstate(all="ignore"):
            return self.bound.deviation(low, high, abs(boxes[:, self._of_rates]).max(axis=0))

    def gains(self, boxes: Array) -> Array:
        """The half-width of each sector."""
        return _SLACK * (self.deviation(boxes) / self.form.weights).max(axis=1) + _LEAST_GAIN * self.bound.period

    def growth(self, center: Array, offsets: Array, gains: Array) -> Array:
        """The power of the bounds' size with which these `gains` grow. It changes slowly, so that it is kept."""
        if self._growth is None or not (abs(gains / self._growth[0] - 1) < _STALE).all():
            powers = np.log(self.gains(center + _STRETCH * offsets) / gains) / np.log(_STRETCH)
            self._growth = gains, np.clip(np.nan_to_num(powers), 0.0, 4.0)
        return self._growth[1]

    def stated(self, sector: Array, slope: Array) -> Sampling:
        """What a certificate with these constants stores."""
        return replace(self.form, gains=np.minimum(sector[1], slope[1])[self.errors])
