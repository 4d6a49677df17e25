"""Whether a whole turn of an angle changes the next state by whole turns of angles alone. The arithmetic is exact."""

from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

from loopcert.systems import AnyLoop
from loopcert.systems.circuit import Affine, Apply, Circuit, Pick, Step
from loopcert.systems.matrices import dense

Turns: TypeAlias = dict[int, Fraction]
"""By how many times 2π each entry of a signal changes. Entries that do not change are left out."""

_PERIODS = {"sin": Fraction(1), "cos": Fraction(1), "tan": Fraction(1, 2)}


def is_periodic(loop: AnyLoop, angles: Sequence[int]) -> bool:
    """Whether the loop is well defined with these states taken modulo 2π. In a flow, a turn may not change dx/dt."""
    for angle in angles:
        turn = {int(angle): Fraction(1)}
        if loop.sampled is not None:
            if _through(loop.sampled.sampler, turn) not in ({}, turn) or _through(loop.sampled.flow.field, turn) != {}:
                return False
            continue
        following = _through(loop.circuit, turn)
        if following is None or any(
            entry not in angles or turns.denominator != 1 for entry, turns in following.items()
        ):
            return False
    return True


def _through(circuit: Circuit, turn: Turns) -> Turns | None:
    """The turns of the circuit's result, or `None` if its change is not known to be constant."""
    signals = [turn]
    for step in circuit.steps:
        sizes = [circuit.sizes[source] for source in step.sources]
        if (turns := _after(step, [signals[source] for source in step.sources], sizes)) is None:
            return None
        signals.append(turns)
    return signals[circuit.outputs["next"]]


def _after(step: Step, sources: list[Turns], sizes: list[int]) -> Turns | None:
    """The turns of a step's signal, or `None` if its change is not known to be constant."""
    if not any(sources):
        return {}
    if isinstance(step, Affine):
        return _mapped(step, sources)
    if isinstance(step, Pick):
        joined = {sum(sizes[:k]) + entry: count for k, turns in enumerate(sources) for entry, count in turns.items()}
        return {place: joined[entry] for place, entry in enumerate(step.index) if entry in joined}
    if not isinstance(step, Apply):
        return None
    for function, index in step.groups.items():
        period = _PERIODS.get(function.name)
        for entry, count in sources[0].items():
            if entry in index and (period is None or count % period):
                return None
    return {}


def _mapped(step: Affine, sources: list[Turns]) -> Turns:
    total: Turns = {}
    for matrix, turns in zip(step.matrices, sources, strict=True):
        for entry, count in turns.items():
            for row, weight in enumerate(dense(matrix[:, [entry]])[:, 0]):
                if weight:
                    total[row] = total.get(row, 0) + Fraction(weight) * count
    return {row: count for row, count in total.items() if count}
