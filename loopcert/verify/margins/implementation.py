"""The margins that belong to the controller's implementation: its delay, and its rounding to float32."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from loopcert.certificates import Certificate, check
from loopcert.systems.uncertainty import MOST_DELAY
from loopcert.verify.margins.scheduler import Task
from loopcert.verify.robust.joining import joined
from loopcert.verify.robust.members import linearised
from loopcert.verify.robust.parts import loop_of
from loopcert.verify.search.noisy import with_noise

_MOST_DELAY_STATES = 300
"""A longer delay line makes each proof take seconds."""


@dataclass(eq=False)
class Float32(Task):
    """Its one part is the nominal proof `base` if that can take the noise, and else a new one."""

    base: Certificate

    def steps(self) -> Iterator[None]:
        rounded = loop_of(self.base).uncertain(float32=True)
        if check(certificate := with_noise(replace(self.base, loop=rounded))):
            self.search.keep(certificate)
            return
        yield
        if (found := self.search.optimised(rounded, "disturbance")) is None:
            self.obstacle = self.search.reason
        else:
            self.search.keep(found)


@dataclass(eq=False)
class Delays(Task):
    """One part for each delay from 0, unless none is tolerated. `limit` and `has_scanned` are as for a `Side`."""

    base: Certificate
    is_smooth: bool
    limit: int | None = field(default=None, init=False)
    has_scanned: bool = field(default=False, init=False)

    def steps(self) -> Iterator[None]:
        loop, search = loop_of(self.base), self.search
        most = min(MOST_DELAY, max(_MOST_DELAY_STATES // loop.plant.inputs, 1))
        for delay in range(1, most + 1):
            if self.is_smooth and not linearised(loop.uncertain(delay=(delay, delay)), search.rest)[0] < 1:
                self.limit = delay - 1
                break
            while self.obstacle is None and (own := len(search.parts)) <= delay:
                yield
                if (part := search.quick(loop.uncertain(delay=(own, own)))) is None:
                    self.obstacle = search.reason if own else f"even without one {search.reason}"
                else:
                    search.keep(part)
            yield
        self.has_scanned = self.is_smooth
        if len(search.parts) > most:
            self.obstacle = "the search goes no further"

    def proved(self) -> tuple[int, Certificate]:
        """The longest delay, with its certificate. The nominal proof holds without any."""
        longest = len(self.search.parts) - 1
        if longest > 0:
            certificate = joined(loop_of(self.base).uncertain(delay=longest), self.search.parts)
            if isinstance(certificate, Certificate):
                return longest, certificate
            self.obstacle = certificate
        return 0, self.base
