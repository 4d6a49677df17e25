"""Remove each of the checker's conditions in turn, and list those that no test misses.

    python scripts/mutate_checker.py [--only TEXT] [--seconds S] [arguments for pytest]

All happens in a temporary copy of the project, where each condition is wrapped in a switch. The tests run once, and
record in which of them each condition fails: no other test can notice that it is gone. Then each condition is switched
off in a forked process, which runs those tests, fastest first, until one fails. The exit status is 1 if any survives.

A condition is the argument of `require`, an operand of a conjunction, the result of a function that returns `bool`, or
the test of an `if` that raises or gives up. Terms of a bound, such as a rounding error, are no conditions.
"""

import argparse
import ast
import builtins
import os
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).resolve().parent.parent
CHECKER = Path("loopcert/certificates/checker")
SWITCH = "_checker_condition"
FIND_SWITCH = f"{SWITCH} = getattr(__import__('builtins'), '{SWITCH}', lambda number, value: value)"
"""A process that a test starts has no switch, and keeps every condition."""
GIVING_UP = re.compile(r"return (False|None|.*np\.inf|Check\(False.*)")
"""The statements by which a function says that it has proved nothing."""
PATIENCE, LEAST_SECONDS = 10, 20
"""A test that takes this many times as long as before, plus these seconds, has noticed: some conditions bound work."""
MOST_BYTES = 4 * 2**30
"""Other conditions bound the memory, and their removal must not exhaust the machine."""


@dataclass(eq=False)
class Condition:
    """`neutral` is the value with which it refuses nothing. `tests` are those in which it had another."""

    place: str
    text: str
    neutral: bool
    tests: set[pytest.Item] = field(default_factory=set)

    def __str__(self) -> str:
        return f"{self.place}: {self.text}"


class Wrapper(ast.NodeTransformer):
    """Wraps each condition of one file in a call of the switch, and adds it to `conditions`."""

    def __init__(self, path: Path, conditions: list[Condition]) -> None:
        self.path = path
        self.conditions = conditions
        self.returns_bool = False

    def wrapped(self, node: ast.expr, neutral: bool = True) -> ast.expr:
        """A compound condition is not removed as a whole, but part by part."""
        if neutral and is_conjunction(node):
            return self.visit(node)
        if not neutral and isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or):
            return ast.BoolOp(node.op, [self.wrapped(part, neutral) for part in node.values])
        number = ast.Constant(len(self.conditions))
        self.conditions.append(Condition(f"{self.path}:{node.lineno}", ast.unparse(node), neutral))
        return ast.Call(ast.Name(SWITCH, ast.Load()), [number, self.visit(node) if neutral else node], [])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        if not is_conjunction(node):
            return self.generic_visit(node)
        return ast.BoolOp(node.op, [self.wrapped(part) for part in node.values])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not is_conjunction(node):
            return self.generic_visit(node)
        return ast.BinOp(self.wrapped(node.left), node.op, self.wrapped(node.right))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if not is_conjunction(node):
            return self.generic_visit(node)
        links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        parts = [ast.copy_location(ast.Compare(left, [op], [right]), node) for left, op, right in links]
        return ast.BoolOp(ast.And(), [self.wrapped(part) for part in parts])

    def visit_Assert(self, node: ast.Assert) -> ast.AST:
        """It states what is known already."""
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        node.value = self.wrapped(node.value) if isinstance(node.op, ast.BitAnd) else self.visit(node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func).split(".")[-1] != "require":
            return self.generic_visit(node)
        node.args[0] = self.wrapped(node.args[0])
        return node

    def visit_If(self, node: ast.If) -> ast.AST:
        last = node.body[-1]
        refuses = isinstance(last, ast.Raise) or GIVING_UP.fullmatch(ast.unparse(last))
        node.test = self.wrapped(node.test, neutral=False) if refuses else self.visit(node.test)
        node.body = [self.visit(statement) for statement in node.body]
        node.orelse = [self.visit(statement) for statement in node.orelse]
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        outer = self.returns_bool
        self.returns_bool = node.returns is not None and ast.unparse(node.returns) == "bool"
        self.generic_visit(node)
        self.returns_bool = outer
        return node

    def visit_Return(self, node: ast.Return) -> ast.AST:
        if not self.returns_bool or node.value is None or ast.unparse(node.value) in ("True", "False"):
            return self.generic_visit(node)
        return ast.Return(self.wrapped(node.value))


def is_conjunction(node: ast.expr) -> bool:
    """`a and b`, `a & b` or `a < b < c`."""
    if isinstance(node, ast.Compare):
        return len(node.ops) > 1
    return isinstance(node, ast.BoolOp | ast.BinOp) and isinstance(node.op, ast.And | ast.BitAnd)


def wrap_conditions(root: Path) -> list[Condition]:
    """Rewrite the checker under `root`."""
    conditions: list[Condition] = []
    for path in sorted((root / CHECKER).rglob("*.py")):
        tree = Wrapper(path.relative_to(root / CHECKER), conditions).visit(ast.parse(path.read_text("utf-8")))
        tree.body.insert(1, ast.parse(FIND_SWITCH).body[0])  # After the docstring.
        path.write_text(ast.unparse(ast.fix_missing_locations(tree)), "utf-8")
    return conditions


def clear_checker_caches() -> None:
    """What the checker has cached was computed with every condition in place."""
    package = ".".join(CHECKER.parts)
    for name, module in sys.modules.items():
        if name.startswith(package):
            for member in vars(module).values():
                if hasattr(member, "cache_clear"):
                    member.cache_clear()


class Mutations:
    """A pytest plugin that takes over the running of the tests."""

    def __init__(self, conditions: list[Condition], only: str, budget: float) -> None:
        self.conditions = conditions
        self.chosen = [condition for condition in conditions if only in str(condition)]
        self.budget = budget
        self.survivors: list[Condition] = []
        self.removed: Condition | None = None
        self.running: pytest.Item | None = None
        self.seconds: dict[pytest.Item, float] = {}
        """For each test that passes on the whole checker."""

    def switch(self, number: int, value: object) -> object:
        """The value of a condition, or its neutral one if it is the one removed."""
        import numpy as np  # Not before the tests have set its number of threads.

        condition = self.conditions[number]
        is_array = isinstance(value, np.ndarray)
        if condition is self.removed:
            return np.full(np.shape(value), condition.neutral) if is_array else np.bool_(condition.neutral)
        truth = np.asarray(value if is_array or (isinstance(value, list) and value) else bool(value), dtype=bool)
        if self.running is not None and (truth != condition.neutral).any():
            condition.tests.add(self.running)
        return value

    def passes(self, test: pytest.Item) -> bool:
        return not any(report.failed for report in runtestprotocol(test, log=False))

    def tests_of(self, condition: Condition) -> list[pytest.Item]:
        """Fastest first, until the budget is spent."""
        tests = sorted(condition.tests & self.seconds.keys(), key=self.seconds.__getitem__)
        starts = accumulate((self.seconds[test] for test in tests), initial=0.0)
        return [test for test, start in zip(tests, starts, strict=False) if start < self.budget]

    def survives(self, condition: Condition, tests: list[pytest.Item]) -> bool:
        """The fork keeps the certificates that the tests have cached, and takes any damage with it."""
        if child := os.fork():
            return os.waitpid(child, 0)[1] == 0
        try:
            self.removed = condition
            clear_checker_caches()
            resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
            for test in tests:
                signal.alarm(int(PATIENCE * self.seconds[test] + LEAST_SECONDS))
                if not self.passes(test):
                    os._exit(1)
            os._exit(0)
        finally:
            os._exit(1)

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed:
            raise session.Interrupted("some tests cannot be collected")
        for test in session.items:
            self.running = test
            start = time.perf_counter()
            if self.passes(test):
                self.seconds[test] = time.perf_counter() - start
            else:
                print(f"Left out, since it fails with no condition removed: {test.nodeid}", flush=True)
        self.running = None
        print(f"{len(self.seconds)} tests pass in {sum(self.seconds.values()):.0f} s.", flush=True)
        for condition in self.chosen:
            tests = self.tests_of(condition)
            if self.survives(condition, tests):
                self.survivors.append(condition)
                print(
                    f"Survives {len(tests)} of the {len(condition.tests)} tests in which it fails: {condition}",
                    flush=True,
                )
        print(f"{len(self.survivors)} of {len(self.chosen)} conditions survive.")
        return True


def checker_tests(root: Path) -> list[str]:
    """The test files that import a part of the checker, or ask which rule has failed, wherever they lie."""
    marks = re.compile(r"from loopcert\.certificates(\.checker| import .*\bchecker\b)|helpers\.\w+_proofs|\.rule\b")
    files = sorted((root / "tests").rglob("test_*.py"))
    return [str(path.relative_to(root)) for path in files if marks.search(path.read_text("utf-8"))]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="", help="remove only the conditions with this in their place or their text")
    parser.add_argument("--seconds", type=float, default=5.0, help="the time for one condition's tests (default 5)")
    options, for_pytest = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "project"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "dist"))
        mutations = Mutations(wrap_conditions(copy), options.only, options.seconds)
        setattr(builtins, SWITCH, mutations.switch)
        os.chdir(copy)
        sys.path.insert(0, str(copy))
        names_tests = any(Path(argument.partition("::")[0]).exists() for argument in for_pytest)
        tests = [] if names_tests else checker_tests(copy)
        status = pytest.main(["-q", "--no-summary", *for_pytest, *tests], plugins=[mutations])
        os.chdir(ROOT)
    return int(status) or int(bool(mutations.survivors))


if __name__ == "__main__":
    sys.exit(main())
