"""From expressions to steps of a circuit. Parts without a variable are computed at once, in double precision."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.activations import Activation
from loopcert.systems.circuit import Builder, Signal
from loopcert.systems.equations.ranges import Range, folded
from loopcert.systems.equations.syntax import CONSTANTS, Expression, operands
from loopcert.systems.functions import MAX_POWER
from loopcert.systems.matrices import Array, Matrix
from loopcert.systems.uncertainty import times_interval

MAX_STEPS = 20_000
"""The most operations in one step of the plant, with every stage and substep counted."""

_ON_NUMBERS: dict[str, Callable[..., float]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": math.pow,
    "UAdd": operator.pos,
    "USub": operator.neg,
    "abs": abs,
    "min": min,
    "max": max,
    "clip": lambda value, low, high: min(max(value, low), high),
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt")},
}


@dataclass(frozen=True)
class Variable:
    """A signal of the circuit, as opposed to a number."""

    signal: Signal


Value: TypeAlias = Variable | Range | float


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
        needed = set[str]().union(*(expression.names for expression in wanted))
        for name in reversed(list(definitions)):
            if name in needed:
                needed |= definitions[name].names
        for name, expression in definitions.items():
            if name in needed:
                self.values[name] = self._value(expression, expression.tree)
        return [self._signal(self._value(expression, expression.tree)) for expression in wanted]

    def _signal(self, value: Value) -> Signal:
        if isinstance(value, Range):
            return self._times(value, 1.0).signal
        return value.signal if isinstance(value, Variable) else self.builder.affine(bias=np.full(self.width, value))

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
            self._known[key] = self._operate(expression.place_of(node), name, parts)
        return self._known[key]

    def _operate(self, place: str, name: str, parts: list[Value]) -> Value:
        first, last = parts[0], parts[-1]
        if name == "clip" and isinstance(parts[1], float) and isinstance(last, float) and not parts[1] < last:
            raise InputError(f"In {place}: the lower limit must be below the upper one.")
        if not any(isinstance(part, Variable) for part in parts):
            return _without_variables(place, name, parts)
        if name not in ("Mult", "Div"):
            parts = [Variable(self._signal(part)) if isinstance(part, Range) else part for part in parts]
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
            case "clip" if isinstance(parts[1], float) and isinstance(last, float):
                return self._apply(place, Activation("saturation", parts[1], last), first)
            case "clip":
                return self._extreme(place, "min", self._extreme(place, "max", first, parts[1]), last)
        return self._apply(place, Activation(name), first)

    def _sum(self, *terms: tuple[float, Value]) -> Variable:
        """At most one term is a number, and its factor is ±1."""
        constant = sum(factor * value for factor, value in terms if isinstance(value, float))
        scaled = [(self._scaling(factor), value.signal) for factor, value in terms if isinstance(value, Variable)]
        return Variable(self.builder.affine(*scaled, bias=np.full(self.width, float(constant))))

    def _times(self, factor: Range, value: Value) -> Variable:
        return Variable(
            times_interval(self.builder, self._signal(value), factor.low, factor.high, varies=factor.varies)
        )

    def _scaling(self, factor: float | Array) -> Matrix:
        diagonal = np.broadcast_to(factor, self.width)
        return np.diag(diagonal) if self.width == 1 else sparse.diags_array(diagonal, format="csr")

    def _apply(self, place: str, function: Activation, value: Value) -> Value:
        key = (function, value)
        if key not in self._known:
            self._known[key] = Variable(self.builder.apply(function, self._signal(value), place=place))
        return self._known[key]

    def _product(self, place: str, left: Value, right: Value) -> Value:
        if isinstance(left, Range):
            return self._times(left, right)
        if isinstance(right, Range):
            return self._times(right, left)
        if isinstance(left, float):
            return self._sum((left, right))
        if isinstance(right, float):
            return self._sum((right, left))
        if left == right:
            return self._power(place, left, 2.0)
        return Variable(self.builder.multiply(left.signal, right.signal))

    def _power(self, place: str, base: Value, exponent: Value) -> Value:
        if not isinstance(exponent, float):
            raise InputError(f"In {place}: an exponent must be a number; write exp(b * log(a)) for a**b.")
        if not isinstance(base, Variable):
            return _without_variables(place, "Div", [1.0, base])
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
        if isinstance(left, float):
            left, right = right, left
        if isinstance(right, float):
            limits = (right, math.inf) if name == "max" else (-math.inf, right)
            return self._apply(place, Activation("saturation", *limits), left)
        excess = self._apply(place, Activation("relu"), self._sum((1.0, left), (-1.0, right)))
        return self._sum((1.0, right), (1.0, excess)) if name == "max" else self._sum((1.0, left), (-1.0, excess))


def _operation(node: ast.expr) -> str:
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return type(node.op).__name__
    assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return node.func.id


def _without_variables(place: str, name: str, parts: list[Value]) -> Range | float:
    known = [part for part in parts if not isinstance(part, Variable)]
    return folded(place, name, known) if any(isinstance(part, Range) for part in parts) else _number(place, name, parts)


def _number(place: str, name: str, parts: list[Value]) -> float:
    try:
        value = float(_ON_NUMBERS[name](*parts))
    except ZeroDivisionError:
        raise InputError(f"In {place}: this divides by zero.") from None
    except ValueError:
        raise InputError(f"In {place}: this has no real value.") from None
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise InputError(f"In {place}: this is too large for a floating-point number.")
    return value
