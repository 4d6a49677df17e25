"""Certificates for an uncertain loop whose weights keep moving."""

import time
from collections.abc import Iterator

from loopcert.certificates import Certificate
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array
from loopcert.verify.options import Options
from loopcert.verify.progress import Status
from loopcert.verify.robust.covering import judge_uncertain
from loopcert.verify.search.tracking import Tracker


class UncertainTracker(Tracker):
    """`radius` is that of the exact loop in the middle of the uncertainty, whose equilibrium is the one followed.

    If it `may_keep`, the search starts from the previous parts. They are only ever cut, so at times it starts anew.
    """

    def __init__(
        self, loop: AnyLoop, previous: Certificate | None, cover: Array | None, *, is_smooth: bool, may_keep: bool
    ) -> None:
        assert isinstance(loop, Loop)
        super().__init__(loop.member(loop.ranges.mean(axis=1), 0), previous, cover, is_smooth=False, may_keep=False)
        self.loop, self.warm = loop, previous if may_keep else None

    def certificates(self, rate: float, least_rate: float | None, *, thorough: bool) -> Iterator[Certificate]:
        """The first that is found, and then one with optimised regions. The worst part sets the rate."""
        for objective in ("feasible", "volume"):
            options = Options(objective=objective, rate=least_rate, cover=self.cover, warm_start=self.warm)
            result = judge_uncertain(self.loop, self.local, options, Status("gating"), time.monotonic())
            if result.certificate is None:
                self.failure = result
                return
            yield result.certificate
