"""Sector certificates for a loop whose weights keep moving: the cheapest way first, each from the one before."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.certificate import Kind
from loopcert.systems.matrices import Array
from loopcert.verify import instability
from loopcert.verify.engines import node_wise
from loopcert.verify.engines.local.process_group import group_at_work
from loopcert.verify.options import Options
from loopcert.verify.result import Result
from loopcert.verify.search import assembly, budgets
from loopcert.verify.search.flow_weights import with_fitted_weights
from loopcert.verify.search.plan import tracking_plan
from loopcert.verify.search.verdict import judge
from loopcert.verify.theorem.centred_loop import CentredLoop


class Tracker:
    """The search for one set of weights. `failure` is the last verdict other than certified.

    If it `is_smooth`, P follows the previous one by descent, which costs more and keeps V from jumping. If it
    `may_keep`, the previous P and boxes are tried first as they are, which costs nothing but the check. If it
    `is_dense`, it starts afresh with a dense P, whatever the previous one was.
    """

    def __init__(
        self,
        centred: CentredLoop,
        previous: Certificate | None,
        cover: Array | None,
        *,
        is_smooth: bool,
        may_keep: bool,
        is_dense: bool = False,
    ) -> None:
        self.centred, loop, lure = with_fitted_weights(centred, previous), centred.loop, centred.lure
        group = group_at_work(loop)
        if group is not None and previous is not None and previous.kind is Kind.LOCAL:
            group.prepare(loop)
        if is_dense:
            self.is_sparse, previous = False, None
        elif previous is None:
            self.is_sparse = lure.nodes > 1 and lure.states > budgets.QUICK_NETWORK_STATES and not loop.is_approximated
        else:
            self.is_sparse = previous.kind.has_sparse_p
        self.previous, self.cover, self.is_smooth = previous, cover, is_smooth
        self.may_keep = may_keep and not is_smooth and self.centred.at_origin
        self.radius = instability.spectral_radius(lure, instability.nominal_slopes(self.centred))
        self.rests_on_kink = instability.rests_on_kink(self.centred)
        """If so, `radius` is only that of the middle slopes, and is not to be quoted."""
        self.failure: Result | None = None

    def certificates(self, rate: float, least_rate: float | None, *, thorough: bool) -> Iterator[Certificate]:
        """Checked certificates with the decay `rate`, or failing that `least_rate`, until the caller has enough.

        A `thorough` search ends by optimising the region, which takes a hundred times longer than the rest.
        """
        centred, is_stable = self.centred, self.radius < (least_rate or 1.0)
        if is_stable and not self.is_sparse:
            with suppress(np.linalg.LinAlgError):
                cheap = tracking_plan(centred, self.previous, rate, is_smooth=self.is_smooth, may_keep=self.may_keep)
                for candidate in cheap:
                    if isinstance(answer := assembly.checked(centred, candidate, self.cover), Certificate):
                        yield answer
        for objective in ("feasible", "volume") if thorough else ("feasible",):
            result = self._judged(self._options(objective, rate if is_stable else least_rate, least_rate))
            if result.certificate is not None:
                yield result.certificate
                continue
            self.failure = result
            if self.cover is None or not is_stable:
                return

    def _judged(self, options: Options) -> Result:
        """A process group starts with the proof that it can divide, and takes a central one only if it finds none."""
        centred = self.centred
        if self.is_sparse and self.previous is None and group_at_work(centred.loop) and not node_wise.obstacle(centred):
            result = judge(centred, replace(options, engine="local"), radius=self.radius)
            if result.verdict != "undecided":
                return result
        return judge(centred, options, radius=self.radius)

    def _options(self, objective: str, rate: float | None, least_rate: float | None) -> Options:
        """Only a dense search over boxes can trade region for the faster rate."""
        engine, warm = "riccati", None
        if self.is_sparse or self.centred.is_scale_free:
            engine, rate = "auto", least_rate
        if self.is_sparse and self.previous is not None:
            engine, warm = "network", self.previous
        return Options(None, None, objective, "sector", engine, rate=rate, cover=self.cover, warm_start=warm)
