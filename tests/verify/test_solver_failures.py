"""What the user is told when a general SDP solver raises an exception, or lacks a licence."""

import contextlib
import sys
import types

import pytest
from helpers.support import assert_converges, pendulum

import loopcert as lc


def fail(monkeypatch, times):
    """Let the first few solves raise, as a solver does that is out of memory."""
    import cvxpy

    solve, calls = cvxpy.Problem.solve, []

    def failing(problem, **options):
        calls.append(problem)
        if len(calls) <= times:
            raise MemoryError("no room\nfor the factor.")
        return solve(problem, **options)

    monkeypatch.setattr(cvxpy.Problem, "solve", failing)
    return calls


def test_an_exception_is_shown(monkeypatch):
    fail(monkeypatch, times=100)
    result = lc.certify(pendulum(), bound=0.3, objective="feasible", solver="clarabel")
    assert result.verdict == "undecided"
    assert "CLARABEL raised MemoryError (no room for the factor)" in result.reason


def test_the_search_goes_on_after_an_exception(monkeypatch):
    calls = fail(monkeypatch, times=1)
    result = lc.certify(pendulum(), objective="feasible", solver="clarabel")
    assert len(calls) > 1
    assert_converges(result.certificate)


def test_mosek_needs_the_licence_for_conic_programs(monkeypatch):
    def check_out(feature):
        if feature == "PTON":
            raise OSError

    environment = contextlib.nullcontext(types.SimpleNamespace(checkoutlicense=check_out))
    features = types.SimpleNamespace(pts="PTS", pton="PTON")
    mosek = types.SimpleNamespace(Env=lambda: environment, Error=OSError, feature=features)
    monkeypatch.setitem(sys.modules, "mosek", mosek)
    with pytest.raises(lc.InputError, match="no valid licence for conic programs"):
        lc.certify(pendulum(), solver="mosek")
