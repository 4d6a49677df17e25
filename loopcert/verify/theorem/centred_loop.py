"""A loop as seen from its equilibrium."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.systems import Activation, AnyLoop, Loop, LureLoop
from loopcert.systems.activations import PRODUCT
from loopcert.systems.loops import FlowMap
from loopcert.systems.matrices import Array, dense
from loopcert.verify.equilibria.choice import Equilibrium, find_equilibrium, same_equilibrium
from loopcert.verify.theorem.constants import sector_about, slope_constants
from loopcert.verify.theorem.flow_sectors import FlowSectors, euler_map, flow_map
from loopcert.verify.theorem.inequality import StateSpace

RELATIVE_SLACK, UNDERFLOW_SLACK = 1e-12, 1e-90
"""A propagated interval is widened by this fraction and this amount, so that it holds the checker's own enclosure."""
_TOLERANCE_ROOM, _NOISE_ROOM = 2.4, 1.3
"""The checker's ball for h* is not centred where ours is, and it takes slopes on boxes that the noise has widened."""
_DYNAMIC_OVERSHOOT = 20.0
"""Unmodelled dynamics can give back at once what they have stored over some hundreds of steps: about its root."""


@dataclass(frozen=True, eq=False)
class CentredLoop:
    """A loop, the discrete one that the theorem is applied to, and its equilibrium. Bounds on h are offsets from h*.

    The two loops differ if the plant is the flow of some equations. A sampled `flow` then sets some of the sectors.
    """

    loop: AnyLoop
    theorem_loop: AnyLoop
    equilibrium: Equilibrium
    flow: FlowSectors | None = None
    has_fitted_weights: bool = False
    may_follow: bool = False
    """Whether a region may be centred on each plant's own equilibrium, if uncertain constants spread those widely."""

    @classmethod
    def of(cls, loop: AnyLoop, guess: Array | None = None, box: Array | None = None) -> "CentredLoop":
        """Find the equilibrium of `loop`, as `find_equilibrium` does."""
        return cls.at(loop, find_equilibrium(loop, guess, box))

    @classmethod
    def at(cls, loop: AnyLoop, rest: Equilibrium) -> "CentredLoop":
        """About an equilibrium of `loop.lure()`."""
        if not isinstance(loop, Loop) or not loop.is_approximated:
            return cls(loop, loop, rest)
        with np.errstate(all="ignore"):
            return cls._as_map(loop, euler_map(loop, rest.s) if loop.is_continuous else flow_map(loop, rest.s), rest.s)

    @classmethod
    def _as_map(cls, loop: Loop, as_map: FlowMap, s: Array) -> "CentredLoop":
        return cls(loop, as_map, same_equilibrium(as_map, s), None if loop.is_continuous else FlowSectors(as_map))

    def with_weights(self, weights: Array) -> "CentredLoop":
        """With these weights on the error of its flow."""
        assert isinstance(self.loop, Loop) and self.flow is not None
        as_map = FlowMap(self.loop, replace(self.flow.form, weights=weights))
        centred = self._as_map(self.loop, as_map, self.equilibrium.s)
        return replace(centred, has_fitted_weights=True, may_follow=self.may_follow)

    @property
    def lure(self) -> LureLoop:
        """The Lur'e form that the theorem is applied to."""
        return self.theorem_loop.lure()

    @property
    def euler_step(self) -> float | None:
        """Under continuous feedback, the time that one step of that form stands for."""
        form = self.theorem_loop.form if isinstance(self.theorem_loop, FlowMap) else None
        return form if isinstance(form, float) else None

    @property
    def center(self) -> Array:
        """x*, the plant's part of the equilibrium."""
        return self.equilibrium.s[: self.lure.plant_states]

    @property
    def rows(self) -> int:
        """The size of the sector LMI: states and neurons."""
        return self.lure.states + self.lure.neurons

    @cached_property
    def at_origin(self) -> bool:
        """Whether the equilibrium is exactly s = 0, h = 0, z = 0, so that it needs no enclosure."""
        return self.lure.rests_at_origin and not self.equilibrium.s.any()

    @property
    def has_gated_memory_off_zero(self) -> bool:
        """Whether products make a memory that does not rest at zero, as in a GRU or an LSTM with biases."""
        x, products = self.lure.plant_states, self.lure.groups.get(PRODUCT, np.arange(0))
        return bool(self.equilibrium.s[x:].any() and abs(self.lure.B[x:][:, products]).sum())

    @cached_property
    def matrices(self) -> StateSpace:
        """𝒜, ℬ, 𝒞 and 𝒟, dense."""
        return StateSpace(dense(self.lure.A), dense(self.lure.B), dense(self.lure.C), dense(self.lure.D))

    @cached_property
    def _everyone(self) -> list["_Group"]:
        return self._groups(np.arange(self.lure.neurons))

    @cached_property
    def _by_layer(self) -> list[list["_Group"]]:
        return [self._groups(layer) for layer in self.lure.layers]

    def _groups(self, neurons: Array) -> list["_Group"]:
        rest, groups = self.equilibrium, []
        for f, index in self.lure.groups.items():
            if len(places := np.flatnonzero(np.isin(neurons, index))):
                star = Ball(rest.h[neurons[places]], rest.tolerance[neurons[places]])
                groups.append(_Group(f, slice(None) if len(places) == len(neurons) else places, star))
        return groups

    def sector(self, low: Array, high: Array, depth: int | None = None) -> Array:
        """[α̲, ᾱ] of every neuron, or of those in the layer `depth`. They run along the last axis."""
        constants = _sectors(self._everyone if depth is None else self._by_layer[depth], low, high)
        if self.flow is not None and depth is None:
            constants[..., self.flow.errors] = self.flow_sector(low, high)
        elif self.flow is not None and depth is not None:  # These stand in until `flow_sector` has all bounds.
            places = np.isin(self.lure.layers[depth], self.flow.errors)
            constants[0][..., places], constants[1][..., places] = -1.0, 1.0
        return constants

    def flow_sector(self, low: Array, high: Array) -> Array:
        """That of the flow's errors. Further rows of bounds must be near the first, and get sectors in proportion."""
        assert self.flow is not None
        rows = np.array([low, high]).reshape(2, -1, self.lure.neurons)
        boxes = self.inputs_within(rows[:, 0])
        gains = self.flow.gains(boxes)
        if low.ndim > 1:
            widths = (rows[1] - rows[0])[:, self.flow.errors]
            rest = self.equilibrium.h
            gains = gains * (widths / widths[0]) ** self.flow.growth(rest, boxes - rest, gains)
        return np.array([-gains, gains])

    def inputs_within(self, bounds: Array) -> Array:
        """Boxes on h itself, with room for the equilibrium's error and for what noise adds."""
        room = _TOLERANCE_ROOM * self.equilibrium.tolerance + _NOISE_ROOM * self._noise_in_h(bounds)
        return self.equilibrium.h + (1 + RELATIVE_SLACK) * bounds + np.outer([-1, 1], room)

    def _noise_in_h(self, bounds: Array) -> Array:
        """What the noisy neurons add to each h, by the largest slopes on these bounds."""
        own, in_h = np.zeros((2, self.lure.neurons))
        if not self.loop.is_noisy:
            return in_h
        for f, places, star in self._everyone:
            own[places] = nonlinearity.enclosure(f).noise(star)
        gains = abs(self._own_slope(*bounds)).max(axis=0)
        for stage in self.lure.stages:
            in_z = np.where(in_h > 0, gains * in_h, 0.0) + own
            in_h[stage.neurons] = abs(stage.weights) @ in_z[stage.reads]
        return in_h

    def sector_of(self, neurons: Array, low: Array, high: Array) -> Array:
        """The same for these neurons. With one factor of a product, they must have the other."""
        return _sectors(self._groups(neurons), low, high)

    def slope(self, low: Array, high: Array) -> Array:
        """[σ̲, σ̄] of every neuron."""
        constants = self._own_slope(low, high)
        if self.flow is not None:
            constants[..., self.flow.errors] = self.flow_sector(low, high)
        return constants

    def _own_slope(self, low: Array, high: Array) -> Array:
        constants = np.empty((2, *low.shape))
        for f, places, star in self._everyone:
            constants[..., places] = slope_constants(f, low[..., places], high[..., places], star.mid, star.rad)
        return constants

    def outputs(self, bounds: Array) -> Array:
        """Bounds on z - z* for h - h* within `bounds`, widened a little."""
        rest = self.equilibrium
        h = rest.h + bounds + np.outer([-1, 1], rest.tolerance)
        z = np.empty(bounds.shape)
        with np.errstate(invalid="ignore"):
            for f, index in self.lure.groups.items():
                z[:, index] = nonlinearity.values(f, *h[:, index])
        z -= rest.z
        slack = 2 * rest.radius[self.lure.states :] + RELATIVE_SLACK * abs(rest.z) + UNDERFLOW_SLACK
        return z + np.array([[-1], [1]]) * (RELATIVE_SLACK * abs(z) + slack)

    @cached_property
    def overshoot(self) -> Array:
        """How far each z may leave its sector's middle in one step, as a multiple of what the sector allows."""
        factors = np.ones(self.lure.neurons)
        for f, index in self.lure.groups.items():
            if nonlinearity.enclosure(f).has_state:
                factors[index] = np.where(abs(self.lure.D[:, index]).sum(axis=0) > 0, _DYNAMIC_OVERSHOOT, 1.0)
        return factors

    @cached_property
    def global_sector(self) -> Array:
        """The sector with no bound on h."""
        everywhere = np.full(self.lure.neurons, np.inf)
        return self.sector(-everywhere, everywhere)

    @cached_property
    def bend(self) -> Array:
        """How far each h can move before its sector widens much. Infinite if the sector never depends on the bounds."""
        reach = np.full(self.lure.neurons, np.inf)
        for f, index in self.lure.groups.items():
            distances = abs(np.subtract.outer(np.array(f.kinks), self.equilibrium.h[index]))
            on_kink = (distances <= self.equilibrium.tolerance[index]).any(axis=0)
            to_kink = distances.min(axis=0, initial=np.inf)
            reach[index] = np.where(on_kink, np.inf, np.minimum(f.function.bend, to_kink))
        return reach

    @property
    def is_scale_free(self) -> bool:
        """Whether no bound narrows any sector, so that a certificate is global or does not exist."""
        return bool(np.isinf(self.bend).all())


class _Group(NamedTuple):
    """The neurons of one function: their places in a list of neurons, and their h*."""

    function: Activation
    places: Array | slice
    star: Ball


def _sectors(groups: list[_Group], low: Array, high: Array) -> Array:
    constants = np.empty((2, *low.shape))
    for f, places, star in groups:
        constants[..., places] = sector_about(f, star, low[..., places], high[..., places])
    return constants
