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
from loopcert.verify.engines import riccati
from loopcert.verify.goal import Candidate
from loopcert.verify.options import Options
from loopcert.verify.result import Result
from loopcert.verify.setting import Setting
from loopcert.verify.verdict import NETWORK_STATES, certify_step

_WIDE = 4.0
"""Once some box is this wide, a global certificate is worth a try."""


class Tracker:
    """The search for one set of weights. `failure` is the last verdict other than certified."""

    def __init__(self, loop: AnyLoop, previous: Certificate | None, cover: Array | None = None) -> None:
        self.setting, self.previous, self.cover = Setting.of(loop), previous, cover
        self.radius = instability.spectral_radius(self.setting.lure, instability.nominal_slopes(self.setting))
        self.failure: Result | None = None

    def certificates(self, rate: float, least_rate: float | None, *, thorough: bool) -> Iterator[Certificate]:
        """Checked certificates, first with the decay `rate` and then with `least_rate`, until the caller has enough.

        A `thorough` search ends by optimising the region, which takes a hundred times longer than the rest.
        """
        setting, previous, lure = self.setting, self.previous, self.setting.lure
        is_sparse = lure.nodes > 1 and lure.states > NETWORK_STATES / 3
        is_sparse = is_sparse if previous is None else sparse.issparse(previous.P)
        if self.radius < 1 and not is_sparse:
            with suppress(np.linalg.LinAlgError):
                for candidate in self._quick(rate, least_rate or 1.0):
                    if isinstance(answer := assembly.checked(setting, candidate, self.cover), Certificate):
                        yield answer
        warm = previous if is_sparse else None
        engine = "network" if warm is not None else "auto" if is_sparse or setting.is_scale_free else "riccati"
        for objective in ("feasible", "volume") if thorough else ("feasible",):
            options = Options(None, None, objective, "sector", engine, rate=least_rate, cover=self.cover, warm_start=warm)
            result = certify_step(setting, options)
            if result.certificate is not None:
                yield result.certificate
                continue
            self.failure = result
            if self.cover is None or self.radius >= (least_rate or 1.0):
                return

    def _quick(self, rate: float, least_rate: float) -> Iterator[Candidate]:
        setting, previous = self.setting, self.previous
        is_wide = previous is None or previous.bounds[1].max() > _WIDE
        if is_wide and (found := riccati.solve_fixed(setting, bounds.unbounded(setting), rate)):
            yield found
        if previous is None:
            return
        yield from riccati.solve_warm(setting, rate, previous)
        # The last P itself: V does not jump, so a small enough step always passes the switching condition.
        boxes = bounds.unbounded(setting)
        if not previous.is_global:
            boxes = riccati.around(setting, np.linalg.inv(previous.P)).boxes()
        mu = riccati.balance_of(previous.multipliers.mu, previous.sector) / (2 * riccati.spread_of(boxes.sector))
        kept = Candidate(boxes, Multipliers(mu), previous.P, least_rate, "riccati", "previous P")
        yield kept
        if not previous.is_global:
            rows = setting.matrices[2] / previous.bounds[1][:, None]
            if len(setting.lure.layers) == 1 and setting.lure.rests_at_origin:
                same = bounds.Boxes(previous.bounds, previous.sector, rows)
                yield replace(kept, boxes=same, multipliers=previous.multipliers)
