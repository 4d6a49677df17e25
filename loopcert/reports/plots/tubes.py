"""A proved tube over time: of a state, of an input, or of what a condition compares, against its limits."""

import ast
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from loopcert.certificates.answer import Answer, Counterexample
from loopcert.certificates.checker.requirements.outcome import Outcome
from loopcert.certificates.statements.requirements import plain
from loopcert.errors import InputError
from loopcert.reports.plots.style import BLUE, GREEN, GREY, HUGE, RED, axes, label
from loopcert.systems.equations.lowering import number_of
from loopcert.systems.equations.syntax import shortened
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.driven import DrivenLoop, delays_of
from loopcert.systems.requirements.specification import Mode
from loopcert.verify.requirements.survey import Trials, points_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATHS = 24
"""More simulated paths than this hide the tube."""
_LEAST_STEPS, _MOST_STEPS = 40, 10_000
"""Of a figure with no horizon."""
_OVERHANG = 1.25
"""Such a figure goes on for this factor past the last step at which anything changes."""


@dataclass(eq=False)
class Quantity:
    """offset + sign·(a column of the ranges), with the `limits` that conditions put on it."""

    name: str
    column: int
    sign: float = 1.0
    offset: float = 0.0
    limits: list[float] = field(default_factory=list)

    def of(self, values: Array) -> Array:
        """From all columns, which are the last axis."""
        return self.offset + self.sign * values[..., self.column]


class Tubes:
    """The proved ranges and some simulated paths over the `times` of a figure, for all figures of one answer."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, certificate = outcome, outcome.certificate
        self.asked = asked = certificate.requirements
        ends = [end for item in asked.items for end in (item.first, item.last) if np.isfinite(end)]
        ends += [tube.steps for own in outcome.tubes for tube in own] + [each.steps for each in certificate.witnesses]
        last = np.clip(_OVERHANG * max(ends, default=0), _LEAST_STEPS, _MOST_STEPS)
        end = asked.end if asked.horizon <= _MOST_STEPS else int(last)
        steps, self.unit = np.arange(int(end) + 1), asked.period or 1.0
        self.end = self.unit * end
        """The last time of a figure. For a flow it may lie after the last of the `times`."""
        self.times, self.ranges = self.unit * steps, outcome.at(steps)
        driven, rng = DrivenLoop(certificate.loop, asked, delays_of(certificate.loop)[-1]), np.random.default_rng(0)
        disturbances = driven.ranges[:, len(driven.constants) :]
        trials = Trials.of(points_in(driven.start, rng, _PATHS), driven.states, disturbances, rng)
        with np.errstate(all="ignore"):
            self.paths = np.array(
                [values for _, _, values in islice(driven.run(trials.starts, trials.inputs), len(steps))]
            )

    def quantities(self, index: int) -> list[Quantity]:
        """What a requirement compares with numbers. Where both sides vary, their difference is compared with zero."""
        found: dict[str, Quantity] = {}
        first = len(self.asked.names.signals) + self.asked.places(index).start
        for column, comparison in enumerate(self.asked.items[index].comparisons, first):
            smaller, larger = comparison.smaller, comparison.larger
            if (limit := number_of(larger)) is not None:
                quantity = Quantity(ast.unparse(smaller.tree), column, -1.0, limit)
            elif (limit := number_of(smaller)) is not None:
                quantity = Quantity(ast.unparse(larger.tree), column, 1.0, limit)
            else:
                quantity = Quantity(ast.unparse(comparison.margin.tree), column)
            found.setdefault(quantity.name, quantity).limits.append(quantity.offset)
        return list(found.values())

    def draw(self, quantity: Quantity, index: int | None, ax: "Axes") -> "Axes":
        """One quantity, with the limits and any counterexample of the requirement of this `index`."""
        low, high = np.sort(quantity.of(self.ranges), axis=0)
        times, shade = self.times, partial(ax.fill_between, color=BLUE, alpha=0.3, lw=0, label="proved tube")
        if (column := self._over_period(quantity)) is not None:
            low, high = np.pad(self.ranges[..., column], [(0, 0), (0, 1)], mode="edge")
            times, shade = np.append(times, self.end), partial(shade, step="post")
        elif self.asked.between_samples:
            shade = partial(shade, label="proved at the samples")
        if (is_proved := np.isfinite(high - low)).any():
            shade(times, low, high, where=is_proved)
        paths = quantity.of(self.paths)
        lines = ax.plot(self.times, np.where(abs(paths) < HUGE, paths, np.nan), color=GREY, lw=0.5, alpha=0.6)
        lines[0].set_label("simulation")
        if index is not None:
            self._draw_requirement(quantity, index, ax)
        return label(ax, "step" if self.asked.period is None else "time", shortened(plain(quantity.name)), legend=True)

    def _over_period(self, quantity: Quantity) -> int | None:
        """For a state or an input of a flow, the column that bounds it between the samples."""
        signals = self.asked.names.signals
        if not self.asked.between_samples or quantity.name not in signals:
            return None
        return self.asked.columns.over_period.start + signals.index(quantity.name)

    def _draw_requirement(self, quantity: Quantity, index: int, ax: "Axes") -> None:
        item, witness = self.asked.items[index], self.outcome.findings[index].witness
        first, last = np.minimum(self.unit * np.array(item.binding_steps), self.end)
        name, colour = {Mode.NEVER: ("keep out", RED), Mode.EVENTUALLY: ("goal", GREEN)}.get(item.mode, ("limit", RED))
        if np.isinf(item.binding_steps[0]):
            first, name = 0.0, "limit in the end"
        for k, limit in enumerate(quantity.limits):
            ax.plot([first, last], [limit, limit], "--", marker="|", color=colour, label=None if k else name)
        if witness is not None:
            broken = Counterexample.of(self.outcome.certificate, witness)
            values = quantity.of(np.hstack([broken.trajectory, broken.inputs, broken.margins]))
            times, states = self.unit * np.arange(len(values)), self.asked.names.states
            if broken.path is not None and quantity.name in states:
                values = broken.path[:, states.index(quantity.name)]
                times = np.linspace(0, self.unit * len(times), len(values))
            ax.plot(
                times,
                np.where(abs(values) < HUGE, values, np.nan),
                "k",
                marker="o",
                markevery=[-1],
                label="counterexample",
            )


def plot_tube(answer: Answer, name: str, ax: "Axes | None" = None) -> "Axes":
    """The proved bounds over time on the state or the input of this name, with simulated paths."""
    signals = answer.certificate.requirements.names.signals
    if name not in signals:
        raise InputError(f"{shortened(str(name))} is no state or input; those are {shortened(', '.join(signals))}.")
    return Tubes(answer.outcome).draw(Quantity(name, signals.index(name)), None, axes(ax))
