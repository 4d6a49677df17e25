"""Families of multipliers, and the free weights that each has on a given loop."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from loopcert.certificates import Multipliers
from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.errors import InputError
from loopcert.systems.matrices import Array, Matrix
from loopcert.verify.theorem.centred_loop import CentredLoop

_CHOICES = {"structure": ("diagonal", "layer", "all"), "direction": ("acausal", "causal", "anticausal")}
_LEAST_SLOPE_WIDTH = 1e-3
"""As a fraction of the upper slope. In a narrower interval, Ψ's two outputs a and b are all but parallel."""


@dataclass(frozen=True)
class ZamesFalb:
    """The sector term plus a Zames-Falb term that looks `order` steps back.

    `structure` says which neurons a tap may join: none but itself (`"diagonal"`), or those that repeat one function
    within a `"layer"` or over `"all"` layers. `direction` keeps the taps M_k of both signs of k (`"acausal"`), of
    k ≥ 0 (`"causal"`) or of k ≤ 0 (`"anticausal"`). `odd` allows negative taps on the neurons that are odd.
    """

    order: int = 1
    structure: str = "diagonal"
    direction: str = "acausal"
    odd: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.order, int | np.integer) or self.order < 0:
            raise InputError(f"order must be a nonnegative whole number, got {self.order!r}.")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, got {value!r}.")

    @property
    def lags(self) -> range:
        """The k of the taps M_k."""
        first = 0 if self.direction == "causal" else -self.order
        last = 0 if self.direction == "anticausal" else self.order
        return range(first, last + 1)


PAPER = ZamesFalb(order=1, odd=False)
"""The paper's Q_slop: d = η0, M_1 = diag(η̄), M_-1 = diag(η̲)."""


class Pairs(NamedTuple):
    """The two outputs q of Ψ that each weight joins: qᵀ Q q = Σ 2 sign θ q_first q_second."""

    first: Array
    second: Array
    sign: Array


@dataclass(frozen=True, eq=False)
class Weights:
    """The free weights θ ≥ 0: μ, then d, then one for each tap, which adds sign·θ to M_lag[row, column]."""

    neurons: int
    order: int | None
    lag: Array
    row: Array
    column: Array
    sign: Array

    @classmethod
    def of(cls, centred: CentredLoop, family: ZamesFalb | None, bounds: Array) -> "Weights":
        """The weights of `family`, or of the sector term alone."""
        q, taps = centred.lure.neurons, [np.zeros((4, 0), dtype=int)]
        if family is None:
            return cls(q, None, *taps[0])
        for group in repeated_groups(centred, family):
            signs = (1, -1) if family.odd and _is_odd(centred, group, bounds) else (1,)
            grid = np.reshape(np.meshgrid(family.lags, group, group, signs, indexing="ij"), (4, -1))
            lag, row, column, _ = grid
            taps.append(grid[:, (lag != 0) | (row != column)])  # The diagonal of M_0 would only repeat d.
        return cls(q, family.order, *np.hstack(taps))

    @cached_property
    def pairs(self) -> Pairs:
        """Where each weight stands in Q."""
        q, own = self.neurons, np.arange(self.neurons)
        if self.order is None:
            return Pairs(own, q + own, np.ones(q))
        # q lists a(t), b(t), -a(t-1), -b(t-1), … after the sector's two blocks.
        i = 2 * q * (1 + np.maximum(-self.lag, 0)) + self.row
        j = 2 * q * (1 + np.maximum(self.lag, 0)) + q + self.column
        sign = np.where(self.lag == 0, -self.sign, self.sign)
        return Pairs(np.r_[own, 2 * q + own, i], np.r_[q + own, 3 * q + own, j], np.r_[np.ones(2 * q), sign])

    def dominance(self, rate: float) -> Matrix:
        """L with L θ ≥ 0 if the taps' row sums and column sums, weighted by ρ^(-2|k|), are at most d."""
        q, count = self.neurons, len(self.lag)
        if self.order is None:
            return sparse.csr_array((0, q))
        cost = -(rate ** (-2.0 * abs(self.lag)))
        d = sparse.eye_array(q, 2 * q, k=q)
        sums = (sparse.coo_array((cost, (at, np.arange(count))), shape=(q, count)) for at in (self.row, self.column))
        return sparse.block_array([[d, part] for part in sums], format="csr")

    def multipliers(self, theta: Array) -> Multipliers:
        """The multipliers that these values of θ stand for."""
        q, theta = self.neurons, np.maximum(theta, 0.0)
        if self.order is None:
            return Multipliers(theta)
        taps = np.zeros((2 * self.order + 1, q, q))
        np.add.at(taps, (self.order + self.lag, self.row, self.column), self.sign * theta[2 * q :])
        return Multipliers(theta[:q], theta[q : 2 * q], taps)


def repeated_groups(centred: CentredLoop, family: ZamesFalb) -> list[Array]:
    """The sets of neurons that taps may join. Only in a loop at the origin do neurons provably share h*."""
    lure, groups = centred.lure, []
    for f, index in lure.groups.items():
        if f.function.is_paired or f.function.is_uncertain:
            continue
        if family.structure == "diagonal" or f.is_class or not centred.at_origin:
            groups += list(index[:, None])
        elif family.structure == "all":
            groups.append(index)
        else:
            groups += [np.intersect1d(index, layer) for layer in lure.layers]
    return [group for group in groups if len(group)]


def lmi_rows(centred: CentredLoop, family: ZamesFalb | None) -> int:
    """An upper bound on the size of the LMI: the states of the loop and of Ψ, and the neurons."""
    return centred.rows + (0 if family is None else 2 * family.order * centred.lure.neurons)


def lmi_unknowns(centred: CentredLoop, family: ZamesFalb | None) -> int:
    """An upper bound on the number of free entries in P and θ, without building them."""
    q = centred.lure.neurons
    states = lmi_rows(centred, family) - q
    unknowns = states * (states + 1) // 2 + q
    if family is None:
        return unknowns
    pairs = sum(len(group) ** 2 for group in repeated_groups(centred, family))
    return unknowns + q + pairs * len(family.lags) * (2 if family.odd else 1)


def common_slopes(centred: CentredLoop, family: ZamesFalb | None, bounds: Array) -> Array:
    """Slope intervals on `bounds`, widened to one for each repeated group, and to a width that keeps Ψ well scaled."""
    slope = centred.slope(*bounds)
    if family is not None:
        for group in repeated_groups(centred, family):
            slope[:, group] = [[slope[0, group].min()], [slope[1, group].max()]]
        scale = np.where(slope[1] == 0, 1.0, abs(slope[1]))
        slope[0] = np.minimum(slope[0], slope[1] - _LEAST_SLOPE_WIDTH * scale)
    return slope


def _is_odd(centred: CentredLoop, group: Array, bounds: Array) -> bool:
    f = next(f for f, index in centred.lure.groups.items() if group[0] in index)
    return nonlinearity.is_odd(f) and centred.at_origin and bool((bounds[0, group] == -bounds[1, group]).all())
