"""Requirements as a type: the start box, the horizon, and conditions over windows of time, all in steps."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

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

    `last` is infinite for a window without an end.
    """

    name: str
    mode: Mode
    conditions: tuple[str, ...]
    comparisons: tuple[Comparison, ...]
    first: int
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


@dataclass(frozen=True, eq=False)
class Requirements:
    """What is asked of one loop. `start` has two rows, over the plant's state and then the controller's.

    `horizon` is the last step, or infinite. `period` is the time of a step, if the plant has one. `document` has the
    keys of a requirements file, and gives all of this again when it is read for the same loop.
    """

    names: Names
    start: Array
    horizon: float
    period: float | None
    items: tuple[Requirement, ...]
    document: Mapping[str, Any]

    @property
    def comparisons(self) -> list[Comparison]:
        """Those of all requirements, in order."""
        return [comparison for item in self.items for comparison in item.comparisons]

    def places(self, index: int) -> slice:
        """Where one requirement's comparisons stand among those."""
        before = sum(len(item.comparisons) for item in self.items[:index])
        return slice(before, before + len(self.items[index].comparisons))
