"""From expressions to steps of a circuit. Parts without a variable are computed at once, in double precision."""

import ast
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeGuard

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.activations import Activation
from loopcert.systems.circuit import Affine, Builder, Circuit, Signal
from loopcert.systems.equations.constants import Constant, Numbers, computed, entries, is_uncertain
from loopcert.systems.equations.ranges import Range
from loopcert.systems.equations.syntax import ARGUMENTS, CONSTANTS, Expression, operands
from loopcert.systems.functions import MAX_POWER
from loopcert.systems.matrices import Array, Matrix
from loopcert.systems.uncertainty import times_interval

MAX_STEPS = 20_000
"""The most operations in one step of the plant, with every stage and substep counted."""
MAX_VALUES = 100_000_000
"""The most values that those make, with one for each node or link of a graph. Each takes about 40 bytes."""


@dataclass(frozen=True)
class Variable:
    """A signal of the circuit, as opposed to a number."""

    signal: Signal


Value: TypeAlias = Variable | Constant


class Lowering:
    """Adds expressions to a circuit. An operation that it has met before on the same values adds nothing again.

    Every variable has `width` entries: one, or one for each node or link of a network.
    """

    def __init__(self, builder: Builder, values: Mapping[str, Value], width: int = 1) -> None:
        self.builder, self.width = builder, width
        self.values: dict[str, Value] = {**CONSTANTS, **values}
        self._known: dict[tuple[object, ...], Value] = {}

    def signals(self, wanted: list[Expression], definitions: Mapping[str, Expression]) -> list[Signal]:
        """A signal for each of the `wanted`. Only the `definitions` that they need are lowered."""
        self.define(names_in(wanted), definitions)
        return [self._signal(self._value(expression, expression.tree)) for expression in wanted]

    def define(self, names: Iterable[str], definitions: Mapping[str, Expression]) -> None:
        """Add to `values` the `definitions` that these names need."""
        needed = names_needed(names, definitions)
        for name, expression in definitions.items():
            if name in needed:
                self.values[name] = self._value(expression, expression.tree)

    def _signal(self, value: Value) -> Signal:
        if isinstance(value, Variable):
            return value.signal
        if isinstance(value, Range):
            return self._times(value, 1.0).signal
        if isinstance(value, Numbers) and value.factor is not None:
            return self._times(value.factor, Numbers(value.values)).signal
        return self.builder.affine(bias=np.full(self.width, entries(value)))

    def _value(self, expression: Expression, node: ast.expr) -> Value:
        if isinstance(node, ast.Constant):
            return float(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            return self.values[node.id]
        name = _operation(node)
        parts = [self._value(expression, operand) for operand in operands(node)]
        key = (name, *(sorted(parts, key=repr) if name in ("Add", "Mult") else parts))
        if key not in self._known:
            if len(self.builder.steps) > MAX_STEPS:
                raise InputError(f"In {expression.place}: the plant passes the limit of {MAX_STEPS:,} operations.")
            if len(self._known) * self.width > MAX_VALUES:
                raise InputError(f"In {expression.place}: the plant passes the limit of {MAX_VALUES:,} values a step.")
            self._known[key] = self._operate(expression.place_of(node), name, parts)
        return self._known[key]

    def _operate(self, place: str, name: str, parts: list[Value]) -> Value:
        first, last = parts[0], parts[-1]
        limits = [entries(part) for part in parts[1:] if name == "clip" and _is_number(part)]
        if len(limits) == 2 and not np.all(limits[0] < limits[1]):
            raise InputError(f"In {place}: the lower limit must be below the upper one.")
        constants = [part for part in parts if not isinstance(part, Variable)]
        if len(constants) == len(parts) and (constant := computed(place, name, constants)) is not None:
            return constant
        if name not in ("Mult", "Div"):
            parts = [Variable(self._signal(part)) if is_uncertain(part) else part for part in parts]
            first, last = parts[0], parts[-1]
        match name:
            case "Add" | "Sub":
                return self._sum((1.0, first), (1.0 if name == "Add" else -1.0, last))
            case "UAdd" | "USub":
                return self._sum((1.0 if name == "UAdd" else -1.0, first))
            case "Mult":
                return self._product(place, first, last)
            case "Div":
                return self._product(place, first, self._power(place, last, -1.0))
            case "Pow":
                return self._power(place, first, last)
            case "min" | "max":
                return self._extreme(place, name, first, last)
            case "clip" if len(limits) == 2:
                return self._apply(place, _saturations(*limits), first)
            case "clip":
                return self._extreme(place, "min", self._extreme(place, "max", first, parts[1]), last)
        return self._apply(place, Activation(name), first)

    def _sum(self, *terms: tuple[Array | float, Value]) -> Variable:
        """At most one term is a number, and its factor is ±1."""
        constant = sum(factor * entries(value) for factor, value in terms if _is_number(value))
        scaled = [(self._scaling(factor), value.signal) for factor, value in terms if isinstance(value, Variable)]
        return Variable(self.builder.affine(*scaled, bias=np.full(self.width, constant, dtype=float)))

    def _times(self, factor: Range, value: Value) -> Variable:
        return Variable(
            times_interval(self.builder, self._signal(value), factor.low, factor.high, varies=factor.varies)
        )

    def _scaling(self, factor: float | Array) -> Matrix:
        diagonal = np.broadcast_to(factor, self.width)
        return np.diag(diagonal) if self.width == 1 else sparse.diags_array(diagonal, format="csr")

    def _apply(self, place: str, functions: Activation | tuple[Activation, ...], value: Value) -> Value:
        key = (functions, value)
        if key not in self._known:
            self._known[key] = self._neurons(place, functions, value)
        return self._known[key]

    def _neurons(self, place: str, functions: Activation | tuple[Activation, ...], value: Value) -> Variable:
        return Variable(self.builder.apply(functions, self._signal(value), place=place))

    def _product(self, place: str, left: Value, right: Value) -> Value:
        if isinstance(left, Variable) and not isinstance(right, Variable):
            left, right = right, left
        if isinstance(left, Range):
            return self._times(left, right)
        if not isinstance(left, Variable):
            scaled = self._sum((entries(left), right))
            return self._times(left.factor, scaled) if isinstance(left, Numbers) and left.factor else scaled
        if left == right:
            return self._power(place, left, 2.0)
        return Variable(self.builder.multiply(left.signal, self._signal(right)))

    def _power(self, place: str, base: Value, exponent: Value) -> Value:
        if not isinstance(exponent, float):
            raise InputError(f"In {place}: an exponent must be a number; write exp(b * log(a)) for a**b.")
        if not isinstance(base, Variable):
            reciprocal = computed(place, "Div", [1.0, base])
            assert reciprocal is not None
            return reciprocal
        if exponent in (0, 1):
            return base if exponent else 1.0
        if exponent == 0.5:
            return self._apply(place, Activation("sqrt"), base)
        if exponent % 1 or abs(exponent) > MAX_POWER:
            raise InputError(
                f"In {place}: an exponent must be a whole number of at most {MAX_POWER} in size, or 0.5; "
                "write exp(b * log(a)) for a**b."
            )
        return self._apply(place, Activation("power", exponent), base)

    def _extreme(self, place: str, name: str, left: Value, right: Value) -> Value:
        if _is_number(left):
            left, right = right, left
        if _is_number(right):
            limits = (entries(right), math.inf) if name == "max" else (-math.inf, entries(right))
            return self._apply(place, _saturations(*limits), left)
        excess = self._apply(place, Activation("relu"), self._sum((1.0, left), (-1.0, right)))
        return self._sum((1.0, right), (1.0, excess)) if name == "max" else self._sum((1.0, left), (-1.0, excess))


def lowered(
    wanted: list[Expression],
    output: str,
    numbers: Mapping[str, Constant],
    definitions: Mapping[str, Expression],
    names: Mapping[str, Sequence[str]],
) -> Circuit:
    """The circuit from the vectors whose entries have these `names` to one `output` that holds the `wanted`."""
    builder = Builder(**{key: len(own) for key, own in names.items()})
    values: dict[str, Value] = dict(numbers)
    for signal, own in zip(builder.inputs, names.values(), strict=True):
        values |= {name: Variable(builder.pick(signal, slice(k, k + 1))) for k, name in enumerate(own)}
    signals = Lowering(builder, values).signals(wanted, definitions)
    return builder.finish(**{output: builder.stack(signals)})


def number_of(expression: Expression) -> float | None:
    """Its value, if it names nothing but pi."""
    if expression.names.difference(CONSTANTS, ARGUMENTS):
        return None
    (constant,) = lowered([expression], "value", {}, {}, {}).steps
    assert isinstance(constant, Affine)
    return float(constant.bias[0])


def _operation(node: ast.expr) -> str:
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return type(node.op).__name__
    assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return node.func.id


def names_in(expressions: Iterable[Expression]) -> set[str]:
    """The names that any of them uses."""
    return set[str]().union(*(expression.names for expression in expressions))


def names_needed(names: Iterable[str], definitions: Mapping[str, Expression]) -> set[str]:
    """These names, and all from which they are defined."""
    needed = set(names)
    for name in reversed(list(definitions)):
        if name in needed:
            needed |= definitions[name].names
    return needed


def _is_number(value: Value) -> TypeGuard[Numbers | float]:
    return isinstance(value, Numbers | float) and not is_uncertain(value)


def _saturations(low: Array | float, high: Array | float) -> Activation | tuple[Activation, ...]:
    if np.ndim(low) == np.ndim(high) == 0:
        return Activation("saturation", float(low), float(high))
    return tuple(Activation("saturation", *limits) for limits in zip(*np.broadcast_arrays(low, high), strict=True))
