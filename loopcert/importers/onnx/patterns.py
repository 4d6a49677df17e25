"""Activations that exporters write out as several operators, read back as the one function.

The operators behind a value are multiplied out into a polynomial in x and in functions of x. So the order of sums and
products does not matter, and a match is an identity, up to the rounding of constants such as √2. Operators that compare
x with zero give one polynomial for each sign of x.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from loopcert.errors import InputError
from loopcert.importers.onnx.graph import Graph, Node
from loopcert.importers.operators.elementwise import apply, elu, leaky_relu
from loopcert.importers.operators.values import Value
from loopcert.importers.tensors import Tensor
from loopcert.systems.matrices import Array

_Atom: TypeAlias = tuple[str, "_Form"]
"""A function and its argument."""
_Form: TypeAlias = tuple[tuple[tuple[_Atom, ...], float], ...]
"""A sum, in sorted order, of products of atoms with their coefficients."""

_ROUNDING = 3e-7
"""How far a product of a few constants in single precision is from the true one, relatively."""
_DEEPEST = 10
"""The longest path through a pattern. GELU by tanh has 9 operators in a row."""
_MOST_TERMS, _MOST_FACTORS, _MOST_VISITS = 6, 4, 40
"""No pattern is larger."""
_SOFTPLUS_IS_LINEAR = 15.0
"""Beyond this, softplus(x) and x are the same in single precision."""
_ATOMS = ("Sigmoid", "Tanh", "Erf", "Erfc", "Softplus", "Exp", "Elu")
_COMPARISONS = {"Greater": operator.gt, "GreaterOrEqual": operator.ge, "Less": operator.lt, "LessOrEqual": operator.le}
_ALGEBRA = ("Add", "Sub", "Mul", "Div", "Neg", "Pow", "Where", "Not", "Cast", "Identity", *_COMPARISONS)
_PLAIN_ATTRIBUTES = {("Cast", "to"): (1, 11), ("Cast", "saturate"): (0, 1), ("Elu", "alpha"): (1,)}
"""The only attributes that may occur in a pattern. The casts are to single and double precision."""


class _NoMatch(Exception):
    pass


class _Switches(_NoMatch):
    """The form depends on the sign of x."""


def _collected(terms: Iterable[tuple[tuple[_Atom, ...], float]]) -> _Form:
    sums: dict[tuple[_Atom, ...], float] = defaultdict(float)
    for atoms, coefficient in terms:
        sums[tuple(sorted(atoms))] += coefficient
    form = tuple(sorted(term for term in sums.items() if term[1]))
    if len(form) > _MOST_TERMS or any(len(atoms) > _MOST_FACTORS for atoms, _ in form):
        raise _NoMatch
    return form


def _number(value: float) -> _Form:
    return _collected([((), value)])


def _of(function: str, argument: _Form) -> _Form:
    return ((((function, argument),), 1.0),)


def _plus(left: _Form, right: _Form, sign: float = 1.0) -> _Form:
    return _collected([*left, *((atoms, sign * coefficient) for atoms, coefficient in right)])


def _times(*factors: _Form | float) -> _Form:
    product = _number(1.0)
    for factor in factors:
        form = factor if isinstance(factor, tuple) else _number(factor)
        product = _collected((ours + theirs, a * b) for ours, a in product for theirs, b in form)
    return product


def _coefficient(form: _Form, term: _Form) -> float:
    return dict(form).get(term[0][0], 0.0)


def _same(left: _Form, right: _Form) -> bool:
    return len(left) == len(right) and all(
        math.isclose(a, b, rel_tol=_ROUNDING)
        and len(ours) == len(theirs)
        and all(f == g and _same(inner, other) for (f, inner), (g, other) in zip(ours, theirs, strict=True))
        for (ours, a), (theirs, b) in zip(left, right, strict=True)
    )


_X, _ONE = _of("x", ()), _number(1.0)
_ELU, _EXPM1 = _of("Elu", _X), _plus(_of("Exp", _X), _ONE, -1.0)
_CUBIC = _times(math.sqrt(2 / math.pi), _plus(_X, _times(0.044715, _X, _X, _X)))
_FUNCTIONS = (
    ("silu", _times(_X, _of("Sigmoid", _X))),
    ("gelu", _times(0.5, _X, _plus(_ONE, _of("Erf", _times(math.sqrt(0.5), _X))))),
    ("gelu", _times(0.5, _X, _of("Erfc", _times(-math.sqrt(0.5), _X)))),
    ("gelu_tanh", _times(0.5, _X, _plus(_ONE, _of("Tanh", _CUBIC)))),
)


class Patterns:
    """Looks back from a node, through the `values` that the graph has computed so far."""

    def __init__(self, graph: Graph, values: Mapping[str, Value | InputError], notes: list[str]) -> None:
        self.graph, self.values, self.notes = graph, values, notes
        self._visits = 0
        self._sign: int | None = None
        """The sign that x is taken to have. Without one, no comparison can be decided."""

    def match(self, node: Node) -> Value | None:
        """The node's output as one function of an earlier tensor, if it is one."""
        if node.kind not in ("Mul", "Div", "Add", "Where"):
            return None
        for root in self._roots(node):
            x = self.values[root]
            self._visits = 0
            self._sign = None
            try:
                if isinstance(x, Tensor) and (found := self._function(node, root, x)) is not None:
                    return found
            except _NoMatch:
                continue
        return None

    def _roots(self, node: Node) -> list[str]:
        """The values that might be x, nearest first."""
        found, front = {}, [node]
        for _ in range(_DEEPEST):
            names = [name for maker in front for name in maker.inputs if name and name not in found]
            found.update(dict.fromkeys(names))
            makers = (self.graph.makers.get(name) for name in dict.fromkeys(names))
            front = [maker for maker in makers if maker is not None and maker.kind in (*_ATOMS, *_ALGEBRA)]
        return list(found)[:_MOST_VISITS]

    def _function(self, node: Node, root: str, x: Tensor) -> Value | None:
        if node.kind == "Where" and self._is_softplus(node, root):
            self.notes.append("Softplus was read without its switch to x for large x, which is below float32 rounding.")
            smooth = self.values[node.inputs[2]]
            return smooth if isinstance(smooth, Tensor) else None
        try:
            form = self._operation(node, root)
        except _Switches:
            return self._switched(node, root, x)
        return next((apply(name, x) for name, template in _FUNCTIONS if _same(form, template)), None)

    def _switched(self, node: Node, root: str, x: Tensor) -> Value | None:
        """A leaky ReLU or an ELU: x above zero, a multiple of x or of exp x - 1 below, and no jump at zero itself."""
        below, at_zero, above = (self._for_sign(sign, node, root) for sign in (-1, 0, 1))
        is_continuous = any(_same(at_zero, form) for form in (below, above, _number(0.0)))
        if not is_continuous or not (_same(above, _X) or _same(above, _ELU)):
            return None
        for template, function in ((_X, leaky_relu), (_EXPM1, elu), (_ELU, elu)):
            alpha = _coefficient(below, template[-1:])
            if _same(below, _times(alpha, template)):
                return function(x, alpha)
        return None

    def _for_sign(self, sign: int, node: Node, root: str) -> _Form:
        self._visits = 0
        self._sign = sign
        return self._operation(node, root)

    def _is_softplus(self, node: Node, root: str) -> bool:
        """PyTorch writes x where βx > threshold, and else softplus(βx) / β."""
        test = self.graph.makers.get(node.inputs[0]) if len(node.inputs) == 3 else None
        if test is None or test.kind != "Greater" or len(test.inputs) != 2 or node.inputs[1] != root:
            return False
        argument, threshold = (self._form(name, root) for name in test.inputs)
        beta, limit = _coefficient(argument, _X), _coefficient(threshold, _ONE)
        if beta <= 0 or limit < _SOFTPLUS_IS_LINEAR or (argument, threshold) != (_times(beta, _X), _number(limit)):
            return False
        return _same(self._form(node.inputs[2], root), _times(1 / beta, _of("Softplus", argument)))

    def _form(self, name: str, root: str) -> _Form:
        value, x = self.values.get(name), self.values[root]
        self._visits += 1
        if name == root:
            return _X
        if isinstance(value, np.ndarray) and isinstance(x, Tensor):
            if not _is_one_number(value, x.shape):
                raise _NoMatch
            return _number(float(value.flat[0]))
        if name not in self.graph.makers or self._visits > _MOST_VISITS:
            raise _NoMatch
        return self._operation(self.graph.makers[name], root)

    def _operation(self, node: Node, root: str) -> _Form:
        if node.kind not in (*_ATOMS, *_ALGEBRA) or not _is_plain(node):
            raise _NoMatch
        match node.kind, [self._form(name, root) for name in node.inputs]:
            case "Identity" | "Cast", [a]:
                return a
            case "Add" | "Sub", [a, b]:
                return _plus(a, b, 1.0 if node.kind == "Add" else -1.0)
            case "Neg", [a]:
                return _times(-1.0, a)
            case "Mul", [a, b]:
                return _times(a, b)
            case "Div", [a, [[[], divisor]]]:
                return _times(a, 1 / divisor)
            case "Pow", [a, [[[], 2.0 | 3.0 as exponent]]]:
                return _times(*[a] * int(exponent))
            case kind, [a, b] if kind in _COMPARISONS:
                return _number(float(_COMPARISONS[kind](self._signed(_plus(a, b, -1.0)), 0)))
            case "Not", [a]:
                return _plus(_ONE, a, -1.0)
            case "Where", [condition, yes, no] if condition in (_ONE, _number(0.0)):
                return yes if condition == _ONE else no
            case kind, [a] if kind in _ATOMS:
                return _of(kind, a)
        raise _NoMatch

    def _signed(self, form: _Form) -> float:
        """A number with the sign of the form, which must be a multiple of x."""
        factor = _coefficient(form, _X)
        if not math.isfinite(factor) or form != _times(factor, _X):
            raise _NoMatch
        if self._sign is None:
            raise _Switches
        return factor * self._sign


def _is_one_number(value: Array, shape: tuple[int, ...]) -> bool:
    """Whether a constant has the same value throughout, and leaves a tensor of this shape as large as it is."""
    lengths = zip(reversed(value.shape), reversed(shape), strict=False)
    fits = value.ndim <= len(shape) and all(ours in (1, theirs) for ours, theirs in lengths)
    return fits and value.size > 0 and value.dtype.kind in "fiu" and bool((value == value.flat[0]).all())


def _is_plain(node: Node) -> bool:
    """Whether its attributes leave it the operator that its name says."""
    return all(
        isinstance(value, np.ndarray) and value.tolist() in _PLAIN_ATTRIBUTES.get((node.kind, name), ())
        for name, value in node.attributes.items()
    )
