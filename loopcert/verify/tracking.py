"""Sector certificates for a loop whose weights keep moving: the cheapest way first, each from the one before."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate, Multipliers
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.verify import assembly, bounds, instability
from loopcert.verify.engines import descent, riccati
from loopcert.verify.equilibrium import follow_equilibrium
from loopcert.verify.goal import Candidate, Goal
from loopcert.verify.options import Options
from loopcert.verify.result import Result
from loopcert.verify.setting import Setting
from loopcert.verify.verdict import NETWORK_STATES, certify_step

_WIDE = 20.0
"""A box beyond which an activation is as good as unbounded."""


class Tracker:
    """The search for one set of weights. `failure` is the last verdict other than certified.

    If it `is_smooth`, P follows the previous one by descent, which costs more and keeps V from jumping. If it
    `may_keep`, the previous P and boxes are tried first as they are, which costs nothing but the check.
    """

    def __init__(
        self, loop: AnyLoop, previous: Certificate | None, cover: Array | None, *, is_smooth: bool, may_keep: bool
    ) -> None:
        self.previous, self.cover = previous, cover
        if previous is None:
            self.setting = Setting.of(loop, box=cover)
        else:  # An update that unsettles this equilibrium must not pass because another one is stable.
            before = previous.equilibrium[: loop.lure().states]
            self.setting = Setting(loop, loop.lure(), follow_equilibrium(loop, before))
        self.is_smooth, self.may_keep = is_smooth, may_keep and not is_smooth and self.setting.at_origin
        self.radius = instability.spectral_radius(self.setting.lure, instability.nominal_slopes(self.setting))
        self.rests_on_kink = instability.rests_on_kink(self.setting)
        self.failure: Result | None = None

    def certificates(self, rate: float, least_rate: float | None, *, thorough: bool) -> Iterator[Certificate]:
        """Checked certificates with the decay `rate`, or failing that `least_rate`, until the caller has enough.

        A `thorough` search ends by optimising the region, which takes a hundred times longer than the rest.
        """
        setting, previous, lure = self.setting, self.previous, self.setting.lure
        is_sparse = lure.nodes > 1 and lure.states > NETWORK_STATES / 3
        is_sparse = is_sparse if previous is None else sparse.issparse(previous.P)
        is_stable = self.radius < (least_rate or 1.0)
        if is_stable and not is_sparse:
            with suppress(np.linalg.LinAlgError):
                for candidate in self._quick(rate):
                    if isinstance(answer := assembly.checked(setting, candidate, self.cover), Certificate):
                        yield answer
        warm = previous if is_sparse else None
        engine = "network" if warm is not None else "auto" if is_sparse or setting.is_scale_free else "riccati"
        paced = rate if is_stable and not is_sparse and not setting.is_scale_free else least_rate
        for objective in ("feasible", "volume") if thorough else ("feasible",):
            options = Options(None, None, objective, "sector", engine, rate=paced, cover=self.cover, warm_start=warm)
            result = certify_step(setting, options)
            if result.certificate is not None:
                yield result.certificate
                continue
            self.failure = result
            if self.cover is None or not is_stable:
                return

    def _quick(self, rate: float) -> Iterator[Candidate]:
        setting, previous = self.setting, self.previous
        is_stale = previous is None or 1 - rate > 2.5 * (1 - previous.rate)  # The loop has gained much margin.
        if previous is not None and self.may_keep and not is_stale and len(setting.lure.layers) == 1:
            rows = np.zeros((0, setting.lure.states))
            if not previous.is_global:
                rows = setting.matrices[2] / previous.bounds[1][:, None]
            boxes = bounds.Boxes(previous.bounds, previous.sector, rows)
            yield Candidate(boxes, previous.multipliers, previous.P, (1 + rate) / 2, "riccati", "kept")
        if found := riccati.solve_fixed(setting, bounds.unbounded(setting), rate):
            yield found
        if previous is not None and self.is_smooth:
            yield from self._near(previous, rate)
        if setting.is_scale_free:
            return
        if previous is not None and not is_stale and not self.is_smooth:
            yield from riccati.solve_warm(setting, rate, previous)
        covariance = riccati.linear_ellipsoid(setting, instability.nominal_slopes(setting), rate)
        if covariance is not None and (found := riccati.solve_searched(setting, Goal("feasible", rate), covariance)):
            if self.is_smooth:
                yield from descent.centred(setting, found, 60)
            yield found

    def _near(self, previous: Certificate, rate: float) -> Iterator[Candidate]:
        """Candidates whose P is near the last one, so that a short enough step passes the switching condition."""
        setting = self.setting
        if previous.is_global:
            yield Candidate(
                bounds.unbounded(setting), previous.multipliers, previous.P, (1 + rate) / 2, "riccati", "kept"
            )
            return
        boxes = riccati.around(setting, np.linalg.inv(previous.P)).boxes()
        balance = riccati.balance_of(previous.multipliers.mu, previous.sector)
        multipliers = Multipliers(balance / (2 * riccati.spread_of(boxes.sector)))
        kept = Candidate(boxes, multipliers, previous.P, (1 + rate) / 2, "riccati", "kept")
        if np.median(previous.bounds[1]) > _WIDE:  # More growth gains nothing, and P must stay within bounds.
            yield kept
        for pace in (rate, kept.rate):
            yield from descent.centred(setting, replace(kept, rate=pace), 10)
        yield kept
