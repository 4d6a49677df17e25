"""“Unstable” is said only where it is proved, and simulation calls a state open until it has seen its fate."""

import io
import sys
import time
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from helpers.support import cli, pendulum

import loopcert as lc
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.rules import premises, region
from loopcert.certificates.statements.claims import basin_arrival
from loopcert.verify import Basin, certification, clock, instability
from loopcert.verify.basin import answer, proving
from loopcert.verify.settling import Fate, Target, settle
from loopcert.verify.theorem.centred_loop import CentredLoop

NO_FEEDBACK = {size: lc.Network.mlp([np.ones((1, size)), [[0.0]]]) for size in (1, 2)}


def loop_of(step, size=2, **options):
    return lc.Loop(lc.Plant.from_function(step, size, 1, **options), NO_FEEDBACK[size])


@pytest.mark.parametrize(("center", "side"), [(40.0, 1), (40.0, -1), (-700.0, -1)])
def test_no_eigenvalue_is_taken_at_a_degenerate_equilibrium(center, side):
    """Both states decay by cubic terms alone, so Newton's method stops beside the equilibrium."""

    def step(x, u):
        e = x[0] - center
        return [x[0] - 0.2 * e**3 + u[0], x[1] * (1 + side * e) - 0.2 * x[1] ** 3]

    loop = loop_of(step)
    for asked in loop, loop.uncertain(gain=(0.9, 1.1)):
        assert lc.certify(asked, objective="feasible").verdict == "undecided"


def test_growth_along_a_ray_on_a_kink_proves_nothing_if_smooth_terms_leave_it():
    def step(x, u, bend):
        a, b = np.maximum(x[0], 0), np.maximum(x[1], 0)
        return [1.2 * np.maximum(a - b, 0) + u[0], 6 * np.minimum(a, b) + bend * x[0] ** 2]

    bent, straight = loop_of(lambda x, u: step(x, u, 2.0)), loop_of(lambda x, u: step(x, u, 0.0))
    assert abs(lc.simulate(bent, [1e-6, 0], 300).x[-1]).max() < 1e-12
    assert lc.certify(bent, objective="feasible").verdict != "unstable"
    assert lc.certify(straight, objective="feasible").verdict == "unstable"


def test_growth_along_a_ray_off_the_kinks_is_unstable_whatever_the_smooth_terms():
    loop = loop_of(lambda x, u: [1.2 * np.maximum(x[0], 0) - x[0] ** 2 + u[0], 0.5 * np.maximum(x[1], 0) + x[0] ** 2])
    assert lc.certify(loop).verdict == "unstable"


def test_the_sign_is_not_blamed_for_a_mode_that_barely_grows_far_out():
    loop = loop_of(lambda x, u: [x[0] + 1e-6 * np.sin(x[0] - 30) + u[0]], 1)
    result = lc.certify(loop, equilibrium=[30])
    assert result.verdict == "unstable" and "sign" not in result.reason


def fates(step, starts, steps=4096, radius=0.9):
    size = len(starts[0])
    target = Target(np.zeros(size), np.ones(size), lambda s: abs(s).max(axis=1) < 0.01, radius)
    with np.errstate(all="ignore"):
        return settle(step, np.array(starts, dtype=float), steps, target).fates.tolist()


def test_each_fate_is_told_from_the_others():
    turn = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    assert fates(lambda s: s + 0.1 * s * (abs(s) - 1) * (2 - abs(s)), [[0.5], [1.5]]) == [Fate.ARRIVES, Fate.RESTS]
    assert fates(lambda s: 1.1 * s, [[1.0]]) == fates(lambda s: s + 0.1, [[1.0]]) == [Fate.DIVERGES]
    assert fates(lambda s: s @ turn, [[1.0, 0.0]]) == [Fate.CYCLES]
    assert fates(lambda s: 0.9999 * s @ turn, [[1.0, 0.0]]) == [Fate.OPEN]
    assert fates(lambda s: (1 - 1e-10) * s, [[1.0]], radius=1 - 1e-10) == [Fate.OPEN]


def test_a_long_excursion_that_slows_down_is_no_escape():
    """A double integrator under a weak brake goes 400 scales out, and turns only after 4,000 steps."""
    assert fates(lambda s: np.column_stack([s[:, 0] + 0.2 * s[:, 1], s[:, 1] - 2.5e-4]), [[0, 1]]) == [Fate.OPEN]


def test_states_that_converge_under_fast_sampling_are_no_escapes():
    def dynamics(x, u):
        return [x[1], -x[0] - 0.2 * x[1] + 0.1 * x[0] ** 3 + u[0]]

    loop = loop_of(dynamics, dt=2e-4, method="euler")
    certificate = lc.certify(loop, bound=0.3, objective="feasible").certificate
    box = np.array([[-1.0, -1.0], [1.0, 1.0]])  # Well inside the potential well, whose rim is at √10.
    basin = Basin.beside(certificate, proving._no_cells(certificate, box))
    assert basin.escapes == () and basin.open_share == 1


def test_nothing_goes_on_once_the_time_is_up():
    calls = []
    with clock.limited_to(1.0) as limit:
        limit.start -= 2
        assert fates(lambda s: calls.append(s) or s, [[1.0]]) == [Fate.OPEN] and not calls
        assert limit.excuse() == ""
        limit.start, limit.longest_check = time.monotonic() - 9, 8.0
        assert "one check, which took 8.0 s" in limit.excuse()


def interrupt(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("owner", "name", "within", "has_cells"),
    [
        (certification, "other_equilibria", None, False),
        (certification.hints, "with_basin_hint", None, False),
        (certification, "require_same_plant", None, False),
        (certification, "other_equilibria", 0.5, None),
        (proving, "check", 0.5, False),
        (answer, "find_escapes", 0.5, True),
    ],
)
def test_ctrl_c_keeps_what_is_checked(monkeypatch, owner, name, within, has_cells):
    original, calls = getattr(owner, name), []

    def once(*arguments):
        calls.append(arguments)
        return interrupt() if len(calls) == 1 else original(*arguments)

    monkeypatch.setattr(owner, name, once)
    result = lc.certify(pendulum(), within=within, objective="feasible")
    assert calls and result.certified and lc.check(result.certificate)
    assert has_cells is None or (result.certificate.basin is not None) == has_cells


@pytest.mark.slow
def test_a_centre_is_shown_finely_enough_for_its_region(tmp_path):
    center = 812.347
    loop = loop_of(lambda x, u: [center + 0.5 * (x[0] - center) + 2e4 * (x[0] - center) ** 3 + u[0]], 1)
    lc.save(loop, tmp_path / "loop.npz")
    done = cli("certify", "loop.npz", "--equilibrium", center, "--report", "page.html", "--no-margins", cwd=tmp_path)
    _, shown, _, width, *_ = next(line for line in done.stdout.splitlines() if "±" in line).split()
    assert abs(float(shown) - center) + float(width) < 0.005  # It diverges from there on.
    assert "(812.347)" in done.stdout and "(812.347)" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_a_basin_says_how_little_it_holds(tmp_path):
    core = lc.certify(pendulum(), objective="feasible").certificate
    empty = replace(core, basin=proving._no_cells(core, np.array([[-9.0, -9.0], [9.0, 9.0]])))
    empty.save(tmp_path / "cert.json")
    lc.report(empty, tmp_path / "page.html", margins=False)
    headline = (tmp_path / "page.html").read_text().partition("<h1")[2].partition("</h1>")[0]
    assert "nothing of the box is proved" in headline and "stable" not in headline
    assert "No cell of the box" in lc.check(empty).reason
    assert cli("check", "cert.json", "--least-share", 0.01, cwd=tmp_path).returncode == 1
    assert cli("check", "cert.json", "--least-share", 0, cwd=tmp_path).returncode == 0


def test_steps_lead_into_the_region_only_without_memory():
    plant = lc.Plant([[1.0]], [[1.0]])
    for recurrence, has_memory in (None, False), ([[0.1]], True):
        loop = lc.Loop(plant, lc.Network([lc.Layer([[0.8]], [0.3], "tanh", recurrence), lc.Layer([[-0.8]], [0.1])]))
        arrival = basin_arrival(lc.certify(loop, within=0.5, objective="feasible").certificate)
        assert ("x alone may then still be outside" in arrival) == has_memory


@pytest.mark.parametrize(
    ("text", "warns"), [("0,5", True), ("0,001", True), ("1,05", True), ("1,5", False), ("0,0", False)]
)
def test_a_possible_decimal_comma_is_read_as_before_with_a_warning(recwarn, text, warns):
    from loopcert.cli.arguments import parse_box

    assert parse_box("--within", text) == [float(word) for word in text.split(",")]
    assert any("decimal comma" in str(warning.message) for warning in recwarn) == warns


def test_an_uncertain_gain_leaves_the_centre_tested():
    loop = pendulum(biased=True).uncertain(gain=(1 - 1e-9, 1 + 1e-9))
    certificate = lc.certify(loop, objective="feasible").certificate
    assert certificate.pieces is None and lc.check(certificate)
    s = certificate.equilibrium[:2] + [1e-7, 0]
    moved = replace(
        certificate,
        center=s,
        equilibrium=np.concatenate([s, loop.lure().evaluate(s)[1]]),
        equilibrium_radius=np.full(len(certificate.equilibrium), 1e-5),
    )
    proof = Proof(moved)
    premises.equilibrium(proof)
    with pytest.raises(Refused, match="off by more than rounding"):
        region.accuracy(proof)


def test_an_answer_prints_under_a_windows_code_page(monkeypatch):
    result, terminal = lc.certify(pendulum(), objective="feasible"), io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", terminal)
    print(result.verdict, result.reason, *result.assumptions, sep="\n", flush=True)
    assert b"2 inputs -> 4 tanh" in terminal.buffer.getvalue() and "2 inputs → 4 tanh" in result.assumptions[0]


def test_a_long_transient_is_no_growing_ray():
    triangular = lc.LureLoop([[0.999, 1e7], [0, 0.999]], [[0.0], [-1e-4]], [[0, 1.0]], None, "relu")
    assert lc.certify(triangular, objective="feasible").verdict != "unstable"


def test_rounding_in_terms_that_cancel_is_no_instability():
    rng = np.random.default_rng(0)
    for _ in range(30):
        B, C = rng.uniform(1e4, 2e4, (2, 2)) * [[1, -1], [1, 1]]
        A = float(1 - Fraction(1, 10**9) - sum(Fraction(b) * Fraction(c) for b, c in zip(B, C, strict=True)))
        exact = Fraction(A) + sum(Fraction(b) * Fraction(c) for b, c in zip(B, C, strict=True))
        loop = lc.LureLoop([[A]], [B], C[:, None], None, "saturation(-1, 1)")
        assert exact > 1 or instability.find_unstable_mode(CentredLoop.of(loop), 2.0) is None
