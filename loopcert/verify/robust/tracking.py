"""Certificates for an uncertain loop whose weights keep moving."""

from collections.abc import Iterator

import numpy as np

from loopcert.certificates import Certificate
from loopcert.systems import Loop
from loopcert.systems.matrices import Array
from loopcert.verify import clock
from loopcert.verify.options import Options
from loopcert.verify.progress import Status
from loopcert.verify.robust.covering import judge_uncertain
from loopcert.verify.robust.members import extremes, frozen, linearised
from loopcert.verify.search.tracking import Tracker
from loopcert.verify.theorem.centred_loop import CentredLoop


class UncertainTracker(Tracker):
    """Follows the equilibrium of the exact loop in the middle of the uncertainty.

    `radius` is the largest at the middle and the corners. A gate that watched only the middle would let a corner creep
    up to instability, where a proof takes ever more parts.
    """

    def __init__(
        self, loop: Loop, middle: CentredLoop, previous: Certificate | None, cover: Array | None, *, may_keep: bool
    ) -> None:
        super().__init__(middle, previous, cover, is_smooth=False, may_keep=False)
        self.loop, self.starts_anew = loop, previous is None or not may_keep
        if not self.rests_on_kink:
            constant, rest = frozen(loop), self.centred.equilibrium.s
            radii = [linearised(constant.member(*member), rest)[0] for member in extremes(constant)]
            self.radius = max(filter(np.isfinite, radii), default=self.radius)

    def certificates(self, rate: float, least_rate: float | None, *, thorough: bool) -> Iterator[Certificate]:
        """From the previous parts, and then with optimised regions. The worst part sets the rate.

        Those come even if it is not `thorough`: the common part of quick regions can shrink with any update, however
        short. Parts are only ever cut, so if the tracker may not keep them, it first tries the whole anew.
        """
        tries: list[tuple[str, Certificate | None]] = [("feasible", None)] if self.starts_anew else []
        if self.previous is not None:
            tries.append(("feasible", self.previous))
        for objective, warm in [*tries, ("volume", self.previous)]:
            options = Options(objective=objective, rate=least_rate, cover=self.cover, warm_start=warm)
            result = judge_uncertain(self.loop, self.centred, options, Status("gating"), clock.now())
            if result.certificate is None:
                self.failure = result
                return
            yield result.certificate
