"""Requirements as a type: the start box, the horizon, and conditions over windows of time, all in steps."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from loopcert.systems.equations.syntax import Expression
from loopcert.systems.matrices import Array
from loopcert.systems.requirements.names import Names


class Mode(StrEnum):
    """When the conditions of a requirement must hold."""

    ALWAYS = "always"
    NEVER = "never"
    EVENTUALLY = "eventually"
    SETTLES = "settles"


@dataclass(frozen=True, eq=False)
class Comparison:
    """`smaller` ≤ `larger`. Its margin is the larger side less the smaller one."""

    smaller: Expression
    larger: Expression

    @property
    def margin(self) -> Expression:
        """The expression that is positive where the comparison holds with slack."""
        difference = ast.copy_location(ast.BinOp(self.larger.tree, ast.Sub(), self.smaller.tree), self.smaller.tree)
        return replace(self.smaller, tree=difference)

    def without_absolute_value(self) -> "list[Comparison]":
        """abs(a) ≤ b as the two comparisons -b ≤ a ≤ b, whose lesser margin is the same. Any other stays as it is."""
        call = self.smaller.tree
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.func.id == "abs"):
            return [self]
        inner = replace(self.smaller, tree=call.args[0])
        negated = ast.copy_location(ast.UnaryOp(ast.USub(), self.larger.tree), self.larger.tree)
        return [Comparison(replace(self.larger, tree=negated), inner), Comparison(inner, self.larger)]


@dataclass(frozen=True, eq=False)
class Requirement:
    """Its `conditions` as they were written, their `comparisons`, and the `first` and `last` step of its window.

    `last` is infinite for a window without an end. For a flow all times count, and both may lie between two samples.
    """

    name: str
    mode: Mode
    conditions: tuple[str, ...]
    comparisons: tuple[Comparison, ...]
    first: float
    last: float

    @property
    def binding_steps(self) -> tuple[float, float]:
        """The first and the last step that it speaks of. To settle by some step is to hold from that step on."""
        return (self.last, math.inf) if self.mode is Mode.SETTLES else (self.first, self.last)

    @property
    def meaning(self) -> tuple[object, ...]:
        """What two requirements share if they differ only in their names, in spaces or in the order of conditions."""
        margins = frozenset(ast.dump(comparison.margin.tree) for comparison in self.comparisons)
        return self.mode, margins, self.binding_steps


class Columns(NamedTuple):
    """The states and inputs at a sample, and the margins of all comparisons there. For a flow two more parts follow.

    Those are the states and inputs over the period from that sample, and the `deciding` margin of each requirement:
    the least or the greatest value of its least margin over the part of that period that is in its window.
    """

    signals: slice
    margins: slice
    over_period: slice
    deciding: slice
    total: int


@dataclass(frozen=True, eq=False)
class Requirements:
    """What is asked of one loop. `start` has two rows, over the plant's state and then the controller's.

    `horizon` is the last step, or infinite. `period` is the time of a step, if the plant has one. `document` has the
    keys of a requirements file, and gives all of this again when it is read for the same loop.

    If the times `between_samples` count, as they do for a flow, the horizon's `end` may lie after its last step.
    """

    names: Names
    start: Array
    horizon: float
    period: float | None
    items: tuple[Requirement, ...]
    document: Mapping[str, Any]
    between_samples: bool
    end: float

    @cached_property
    def first_places(self) -> Array:
        """Where the comparisons of each requirement begin among all of them."""
        return np.array([self.places(k).start for k in range(len(self.items))], dtype=int)

    @cached_property
    def owners(self) -> Array:
        """The number of the requirement that each comparison belongs to."""
        return np.repeat(np.arange(len(self.items)), [len(item.comparisons) for item in self.items])

    @cached_property
    def binding_steps(self) -> Array:
        """Those of all requirements, as two rows."""
        return np.array([item.binding_steps for item in self.items], dtype=float).reshape(-1, 2).T

    def windows(self, times: Array | None, sets: int) -> Array:
        """The fractions of the period after each set's time that lie in each window, with shape (2, sets, items).

        It is the whole period if the `times` are not known, and where a window does not meet the period at all.
        """
        whole = np.broadcast_to(np.reshape([0.0, 1.0], (2, 1, 1)), (2, sets, len(self.items)))
        if times is None:
            return whole
        begin, end = self.binding_steps[:, None] - times[:, None]
        return np.where((begin < 1) & (end >= 0), np.clip([begin, end], 0.0, 1.0), whole)

    @cached_property
    def takes_greatest(self) -> Array:
        """Whether each is decided by the greatest value over time of its least margin, and not by the least."""
        return np.array([item.mode in (Mode.NEVER, Mode.EVENTUALLY) for item in self.items], dtype=bool)

    @cached_property
    def columns(self) -> "Columns":
        """How the values of one step are laid out."""
        signals, further = len(self.names.signals), int(self.between_samples)
        ends = np.cumsum([0, signals, len(self.comparisons), further * signals, further * len(self.items)]).tolist()
        at_sample, margins, over_period, deciding = (slice(start, stop) for start, stop in pairwise(ends))
        return Columns(at_sample, margins, over_period if further else at_sample, deciding, ends[-1])

    @property
    def comparisons(self) -> list[Comparison]:
        """Those of all requirements, in order."""
        return [comparison for item in self.items for comparison in item.comparisons]

    def places(self, index: int) -> slice:
        """Where one requirement's comparisons stand among those."""
        before = sum(len(item.comparisons) for item in self.items[:index])
        return slice(before, before + len(self.items[index].comparisons))
