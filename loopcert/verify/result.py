"""The answer of `certify`."""

from dataclasses import dataclass
from html import escape
from typing import Any, Literal

import numpy as np

from loopcert.certificates import Certificate
from loopcert.certificates.answer import Answer
from loopcert.certificates.region import Region
from loopcert.certificates.statements.assumptions import assumptions
from loopcert.printable import Printable
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.verify.basin.answer import Basin
from loopcert.verify.findings import Caution, Mode, Stop

_MOST_LISTED = 100
"""A summary lists the entries of an equilibrium up to this many states."""


@dataclass(frozen=True, eq=False)
class Result:
    """A verdict with its reason, and the certificate or the evidence behind it.

    The verdict is about the plant state `equilibrium`. `other_equilibria` are those found beside it; there may be more.
    `spectral_radius` is that of the loop linearised there: an estimate in a large loop, and `None` on a kink. `nodes`
    lists, worst first, those that an unstable mode lives on or that block a proof. A certified result has a `basin` if
    `within` asked for one. The `reason` begins with the sentences of the `cautions`.
    """

    verdict: Literal["certified", "unstable", "undecided"]
    reason: str
    loop: AnyLoop
    certificate: Certificate | None = None
    region: Region | None = None
    spectral_radius: float | None = None
    mode: Mode | None = None
    nodes: tuple[int, ...] = ()
    equilibrium: Array | None = None
    other_equilibria: tuple[Array, ...] = ()
    basin: Basin | None = None
    cautions: tuple[Caution, ...] = ()
    stopped: Stop | None = None
    """What has cut short the last search, which is that for the basin if there is one."""
    reach: Answer | None = None
    """With `within`, for a loop that no one ellipsoid serves well: the proof of where it ends, as `prove` gives it."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "reason", Printable(self.reason))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """Short sentences on what was read, assumed and left out."""
        return assumptions(self.loop, self.certificate)

    @property
    def certified(self) -> bool:
        """Whether the checker accepted a certificate."""
        return self.verdict == "certified"

    def __bool__(self) -> bool:
        return self.certified

    def summary(self) -> dict[str, Any]:
        """The main figures as plain values, ready for JSON. A figure that is unbounded or unknown is left out."""
        figures: dict[str, Any] = {"verdict": self.verdict, "reason": self.reason}
        figures["cautions"] = [caution.sentence for caution in self.cautions] or None
        figures["spectral_radius"] = self.spectral_radius
        figures["nodes"] = list(self.nodes) or None
        if (cert := self.certificate) is not None and (region := self.region) is not None:
            figures |= {"global": region.is_global, "engine": cert.engine, "solver": cert.solver}
            figures |= {"mean_radius": region.mean_radius, "least_radius": float(region.radii[0])}
            figures |= {"trace": region.trace, "log_volume": region.log_volume}
            figures |= {"rate": cert.rate, "disturbance": cert.disturbance, "ultimate_gain": cert.ultimate_gain}
            figures["residual"] = cert.residual
            if cert.decay_rate is not None:  # The rate is that of a step which only the proof has.
                figures |= {"rate": None, "decay_rate": cert.decay_rate}
            if self.loop.nodes > 1:
                figures |= {
                    "one_node_radius": float(region.node_radii().min()),
                    "all_nodes_radius": region.common_radius(),
                }
                figures["product"] = cert.product is not None
            if cert.product is not None:  # `rate` and `disturbance` are the ellipsoid's alone.
                figures["all_nodes_radius_at_rate"] = region.ellipsoid_radius()
            figures["equilibrium_offset"] = float(np.linalg.norm(region.center))
        if self.equilibrium is not None and len(self.equilibrium) <= _MOST_LISTED:
            figures["equilibrium"] = self.equilibrium.tolist()
            figures["other_equilibria"] = [x.tolist() for x in self.other_equilibria] or None
        if self.basin is not None:
            figures["basin"] = self.basin.summary()
        figures["assumptions"] = list(self.assumptions)
        return {name: value for name, value in figures.items() if value is not None and value != np.inf}

    def __repr__(self) -> str:
        return f"Result({self.verdict}: {self.reason})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name.replace('_', ' ')}</th>"
            f"<td>{escape(f'{value:.8g}' if isinstance(value, float) else str(value))}</td></tr>"
            for name, value in self.summary().items()
        )
        return f'<table style="text-align:left">{rows}</table>'
