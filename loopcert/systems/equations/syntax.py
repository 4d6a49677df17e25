"""Expressions as text. They are parsed, checked against a fixed list of forms, and never run."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise

from loopcert.errors import InputError

MAX_LENGTH = 10_000
"""The most characters in one expression."""
MAX_DEPTH = 200
"""The deepest nesting of operations in one expression. A sum of k terms counts k."""

ARGUMENTS = dict.fromkeys(("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "abs"), 1)
ARGUMENTS |= {"min": 2, "max": 2, "clip": 3}
"""The functions, with the number of arguments that each takes."""
CONSTANTS = {"pi": math.pi}

_SPELLINGS = {"arctan": "atan", "ln": "log", "minimum": "min", "maximum": "max", "fabs": "abs", "sat": "clip"}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5", "*")
    | dict.fromkeys("\u00a0\u2009\u202f\n\r\t\f", " ")
)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = {
    ast.Lt: "write <= for <, as rounding hides the difference",
    ast.Gt: "write >= for >, as rounding hides the difference",
    ast.Eq: "== cannot be proved with rounding; give a tolerance, as in abs(a - b) <= 0.01",
    ast.NotEq: "!= cannot be proved with rounding; use never, with a band such as abs(a - b) <= 0.01",
}
_SHOWN = 60


@dataclass(frozen=True, eq=False)
class Expression:
    """A checked tree, with the place where it stands and its text in UTF-8, whose bytes the tree counts."""

    place: str
    source: bytes
    tree: ast.expr

    @property
    def names(self) -> set[str]:
        """The names that it uses."""
        return {node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name)}

    def place_of(self, node: ast.expr) -> str:
        """The place of one of its parts, in words."""
        return f"{self.place}, at {shortened(self.source[node.col_offset : node.end_col_offset].decode())}"


def require_name(place: str, name: object) -> str:
    """A name that an expression can use."""
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name) or len(name) > _SHOWN:
        raise InputError(
            f"{place} has the name {str(name)[:_SHOWN]!r}; expected up to {_SHOWN} letters, digits and underscores "
            "that do not start with a digit and are no Python keyword."
        )
    if name in ARGUMENTS:
        raise InputError(f"{place} has the name {name}, which is that of a function; choose another.")
    parsed = ast.parse(name, mode="eval").body
    if not isinstance(parsed, ast.Name) or parsed.id != name:
        raise InputError(f"{place} has the name {name}, which Unicode takes for {ast.unparse(parsed)}; write that.")
    return name


def parse(place: str, text: str, known: Collection[str]) -> Expression:
    """An expression in the `known` names. `place` says where it stands, for the messages."""
    text, tree = _tree_of(place, text)
    return _accepted(place, text, tree, known)


def parse_condition(place: str, text: str, known: Collection[str]) -> list[tuple[Expression, Expression]]:
    """A chain of comparisons by <= and >=, as pairs of a smaller and a larger side."""
    text = text.replace("≤", "<=").replace("≥", ">=")
    if stray := re.search(r"(?<![<>=!])=(?!=)", text[:MAX_LENGTH]):
        raise _refusal(place, text, stray.start(), "this is no comparison; write <= or >=")
    text, tree = _tree_of(place, text)
    if isinstance(tree, ast.BoolOp):
        raise InputError(f"{place} joins conditions with a word; list each in quotes of its own, and all must hold.")
    if not isinstance(tree, ast.Compare):
        raise InputError(f'{place} compares nothing in {shortened(text)!r}; expected <= or >=, as in "abs(x) <= 1".')
    sides = [_accepted(place, text, side, known) for side in (tree.left, *tree.comparators)]
    pairs = []
    for operator, (left, right) in zip(tree.ops, pairwise(sides), strict=True):
        if not isinstance(operator, ast.LtE | ast.GtE):
            after = len(text.encode()[: left.tree.end_col_offset].decode())
            index = len(text) - len(text[after:].lstrip(" )"))
            raise _refusal(place, text, index, _COMPARISONS.get(type(operator), "compare with <= or >="))
        pairs.append((left, right) if isinstance(operator, ast.LtE) else (right, left))
    return pairs


def _tree_of(place: str, text: str) -> tuple[str, ast.expr]:
    """The text with plain characters, and its tree, which may still hold any of Python's forms."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{place} has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Name its parts in define."
        )
    text = text.translate(_TYPOGRAPHY).strip()
    if not text:
        raise InputError(f"{place} is empty; expected an expression.")
    if "^" in text:
        raise _refusal(place, text, text.index("^"), "^ is not a power here; write ** instead")
    if stray := re.search(r"[#\\\0]", text):
        raise _refusal(place, text, stray.start(), f"{stray[0]!r} has no meaning in an expression")
    if bar := re.search(r"\|.+\|", text):
        raise _refusal(place, text, bar.start(), "write abs(…) for an absolute value")
    try:
        with warnings.catch_warnings(action="ignore"):
            return text, ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep(place) from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep(place) from None
        cause = f"this is no expression ({getattr(error, 'msg', error)}); write each product with *"
        raise _refusal(place, text, max((getattr(error, "offset", 0) or len(text)) - 1, 0), cause) from None


def _accepted(place: str, text: str, tree: ast.expr, known: Collection[str]) -> Expression:
    level = [tree]
    for _ in range(MAX_DEPTH):
        for node in level:
            if (complaint := _complaint(node, known)) is not None:
                raise _refusal(place, text, len(text.encode()[: node.col_offset].decode()), complaint)
        level = [operand for node in level for operand in operands(node)]
        if not level:
            return Expression(place, text.encode(), tree)
    raise _too_deep(place)


def _too_deep(place: str) -> InputError:
    return InputError(f"{place} is nested deeper than the limit of {MAX_DEPTH}. Name its parts in define.")


def operands(node: ast.expr) -> list[ast.expr]:
    """The parts of an accepted node."""
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return [node.operand]
    return node.args if isinstance(node, ast.Call) else []


def shortened(text: str) -> str:
    """A text cut to the length of a message."""
    return text if len(text) <= _SHOWN else f"{text[: _SHOWN - 1]}…"


def _refusal(place: str, text: str, index: int, cause: str) -> InputError:
    start = max(index - _SHOWN // 2, 0)
    excerpt = shortened(text[start:]) if start == 0 else f"…{shortened(text[start:])}"
    return InputError(f"In {place}, at character {index + 1} of {excerpt!r}: {cause}.")


def _complaint(node: ast.expr, known: Collection[str]) -> str | None:
    if isinstance(node, ast.Constant):
        if type(node.value) not in (int, float):
            return "expected a real number"
        return None if abs(node.value) < 1e308 else "this number is too large"  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return None if node.id in known or node.id in CONSTANTS else _unknown_name(node.id, known)
    if isinstance(node, ast.Call):
        return _call_complaint(node)
    if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, (*_OPERATORS, ast.UAdd, ast.USub)):
        return None
    if isinstance(node, ast.IfExp | ast.Compare | ast.BoolOp):
        return "a condition is not supported; use min, max, clip or abs"
    if isinstance(node, ast.Tuple):
        return "a comma stands outside a function; write decimals with a point"
    return "only numbers, names, + - * / ** and the listed functions may be used"


def _unknown_name(name: str, known: Collection[str]) -> str:
    if name in ARGUMENTS:
        return f"{name} is a function and needs its arguments in brackets"
    listed = [other for other in known if not other.startswith("_")]
    close = get_close_matches(name[:_SHOWN], listed[:1000], 1)
    hint = f"did you mean {close[0]}? " if close else ""
    return f"the name {shortened(name)} is unknown here; {hint}Known are {shortened(', '.join(listed[:40]))}"


def _call_complaint(node: ast.Call) -> str | None:
    if isinstance(node.func, ast.Attribute):
        return f"write {shortened(node.func.attr)}(…) with no module before it"
    if not isinstance(node.func, ast.Name):
        return "a bracket follows a value; write each product with *"
    name = node.func.id
    if name in _SPELLINGS:
        return f"write {_SPELLINGS[name]} for {name}"
    if name not in ARGUMENTS:
        return f"the function {shortened(name)} is unknown; expected one of {', '.join(ARGUMENTS)}"
    if node.keywords or len(node.args) != ARGUMENTS[name]:
        return f"{name} takes {('one argument', 'two arguments', 'a value and two limits')[ARGUMENTS[name] - 1]}"
    return None
