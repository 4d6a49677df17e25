"""`certify` with `within`, against simulation. A search that cannot finish ends by its cells, not by the clock."""

import json
import os
import signal
import sys
import time
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from helpers.support import cli, pendulum, ring

import loopcert as lc
from loopcert import cli as command_line
from loopcert.certificates.cells import LEAF, OPEN
from loopcert.certificates.checker.proof import Proof
from loopcert.verify import Basin, certification, progress
from loopcert.verify.basin import growth, proving
from loopcert.verify.basin.landing import Landing
from loopcert.verify.cells.search import CellSearch

TRAP = 1.2345
NO_HURRY = 1e6


@pytest.fixture(autouse=True, scope="module")
def few_cells():
    with patch.object(growth, "_MOST_CELLS", 1000):
        yield


def certify(loop, within, **options):
    return lc.certify(loop, within=within, **{"objective": "feasible", "time_limit": NO_HURRY} | options)


def scalar(function):
    return lc.Loop(lc.Plant.from_function(function, 1, 1), lc.Network.mlp([[[1.0]], [[-0.1]]]))


def swing(reads=np.sin):
    def derivative(x, u):
        return [x[1], 9.81 * np.sin(x[0]) - x[1] + 8 * u[0]]

    options = {"dt": 0.05, "method": "euler", "outputs": lambda x: [reads(x[0]), x[1]], "angles": ["theta"]}
    plant = lc.Plant.from_function(derivative, ["theta", "omega"], 1, **options)
    return lc.Loop(plant, lc.Network.mlp([[[1.0, 0.2]], [[-3.0]]]))


def grnn():
    thetas = [np.full((2, 1, 1), value) for value in (0.2, 1.0, 0.05, -0.5)]
    return lc.Loop(lc.Plant([[1.1, 0.1], [0.1, 0.9]], np.eye(2)), lc.GRNN([[0, 1], [1, 0]], *thetas))


def rnn():
    """Its memory rests near 0.78."""
    layers = [lc.Layer([[0.5]], [0.8], "tanh", [[0.3]]), lc.Layer([[-1.5]], [1.17])]
    return lc.Loop(lc.Plant([[1.1]], [[1.0]]), lc.Network(layers))


def narrow_well(x, u):
    """Within 1e-7 of the trap every state goes to it, and from twice as far it has no effect."""
    plain = 0.5 * x + u
    return plain + np.clip(2 - 1e7 * abs(x - TRAP), 0, 1) * (TRAP - plain)


def cycling():
    """A rotation that contracts inside a radius of 0.7943 to 0.7948, and has a stable circle of radius 2.5."""

    def step(x, u):
        square = x[0] ** 2 + x[1] ** 2
        gain = 0.7 + 0.6 * np.tanh(square) - 0.5 * np.tanh(square / 9)
        return [gain * (0.8 * x[0] - 0.6 * x[1]) + u[0], gain * (0.6 * x[0] + 0.8 * x[1])]

    return lc.Loop(lc.Plant.from_function(step, 2, 1), lc.Network.mlp([[[1.0, 0.0]], [[-0.001]]]))


def rotating(gain):
    return lc.LureLoop(gain * np.array([[0.8, -0.6], [0.6, 0.8]]), [[-0.3], [-0.3]], [[1, 0]], None, "saturation")


WHOLE = {
    "linear plant": lambda: certify(pendulum(limit=2.0), [0.8, 2], state_box=0.2),
    "off the origin": lambda: certify(pendulum(biased=True), 1),
    "nonlinear plant": lambda: certify(swing(reads=lambda theta: theta), [2, 6], bound=0.5),
    "a turn away": lambda: certify(swing(), [[4.5, -3], [8, 3]], equilibrium=[0, 0]),
    "grnn": lambda: certify(grnn(), 3),
    "rnn": lambda: certify(rnn(), 2, bound=0.2),
    "lure": lambda: certify(rotating(1.02), 3, bound=1.2),
    "zames-falb": lambda: certify(pendulum(), [1.5, 3], bound=0.3, multiplier="zames-falb:1"),
    "global": lambda: certify(rotating(0.5), [[-50, 10], [1000, 20]], objective="volume"),
    "class": lambda: certify(
        lc.LureLoop([[1.1]], [[-0.6, 0.05]], [[1], [1]], None, ["tanh", "slope_restricted(0, 1)"]), 3, bound=0.5
    ),
}
PARTS = {
    "saturating": lambda: certify(pendulum(), [5, 8]),
    "whole turn": lambda: certify(swing(), [np.pi, 4], equilibrium=[0, 0]),
    "grnn in part": lambda: certify(grnn(), 7),
    "narrow well": lambda: certify(scalar(narrow_well), 2),
    "limit cycle": lambda: certify(cycling(), 1.0),
    "pole": lambda: certify(scalar(lambda x, u: 0.5 * x + u + 1e-9 * x / (x - TRAP)), 2),
    "square root": lambda: certify(scalar(lambda x, u: 0.5 * x + u + 0.1 * x * np.sqrt(x + 1)), 2),
    "two wells": lambda: certify(scalar(lambda x, u: 0.5 * x + u + 3 * np.clip(1e3 * (x - 3), 0, 1)), [[-2], [8]]),
}


@cache
def result_of(name):
    return (WHOLE | PARTS)[name]()


def assert_true_in_simulation(result):
    """From random states and from corners of cells, by the controller's own equations and with a memory of zero."""
    basin, cert, rng = result.basin, result.certificate, np.random.default_rng(0)
    corners = rng.permutation(basin.cells())[:100].reshape(-1, basin.box.shape[1])
    samples = rng.uniform(*basin.box, (300, basin.box.shape[1]))
    run = lc.simulate(result.loop, np.vstack([corners, samples[basin.contains(samples)]]), basin.steps + 250)
    assert ((basin.envelope[0] <= run.x) & (run.x <= basin.envelope[1])).all()

    s = np.concatenate([run.x, run.memory], axis=2)
    s -= cert.equilibrium[: s.shape[2]]
    s[..., basin.angles] -= 2 * np.pi * np.rint(s[..., basin.angles] / (2 * np.pi))
    assert abs(s[-1]).max() < 1e-4
    early = s[: basin.steps + 1]
    if len(cert.memory):
        assert (((early @ cert.P) * early).sum(axis=2) <= 1).any(axis=0).all()
    else:
        assert (((early @ cert.matrix) * early).sum(axis=2) <= 1).any(axis=0).all()


@pytest.mark.parametrize("name", WHOLE | PARTS)
def test_what_is_proved_is_true_and_checks_from_its_file(name, tmp_path):
    result = result_of(name)
    basin = result.basin
    assert result.certified and (basin.share == 1) == (name in WHOLE)
    assert (basin.steps == 0) == (name == "global")
    assert_true_in_simulation(result)

    samples = np.random.default_rng(1).uniform(*basin.box, (40_000, basin.box.shape[1]))
    assert basin.contains(samples).mean() == pytest.approx(basin.share, abs=0.01)
    assert np.prod(np.diff(basin.cells(), axis=1), axis=2).sum() == pytest.approx(basin.volume)
    assert basin.share + basin.failing_share + basin.open_share == pytest.approx(1)

    result.certificate.save(tmp_path / "cert.json")
    assert lc.check(stored := lc.load_certificate(tmp_path / "cert.json"), result.loop)
    assert np.array_equal(stored.basin.ranks, result.certificate.basin.ranks)
    assert json.loads(json.dumps(result.summary(), allow_nan=False))["basin"]["share"] == basin.share


def test_the_kinds_of_core_are_those_that_were_meant():
    assert result_of("zames-falb").certificate.multipliers.order == 1
    assert result_of("global").region.is_global
    assert result_of("off the origin").certificate.center.any()


def test_the_basin_holds_from_a_memory_of_zero_though_the_ellipsoid_does_not():
    result = result_of("rnn")
    assert result.certificate.needs_memory
    assert "memory starts there at zero" in result.reason
    assert any("starts at zero for the basin" in sentence for sentence in result.assumptions)


def test_angles_count_modulo_a_turn_only_where_that_is_used_and_proved():
    turned = result_of("a turn away")
    assert turned.basin.angles == (0,) and "theta taken modulo 2π" in turned.reason
    assert turned.basin.summary()["envelope"][0][0] is None
    assert turned.basin.contains([[0, 0], [4 * np.pi, 0], [np.pi, 0], [0, 4]]).tolist() == [True, True, False, False]
    assert not turned.basin.contains([[1e17 * k, 0] for k in range(1, 50)]).any()
    assert not result_of("whole turn").basin.contains([np.pi, 0])
    for basin in (result_of("nonlinear plant").basin, certify(swing(), [1.5, 3], equilibrium=[0, 0]).basin):
        assert basin.share == 1 and basin.angles == () and np.isfinite(basin.envelope).all()
        assert not basin.contains([2 * np.pi, 0])


def test_contains_takes_one_state_or_any_array_of_them():
    basin = result_of("grnn").basin
    assert basin.contains([3, -3]) and basin.contains([0, 0]).shape == ()
    assert not basin.contains([[3.001, 0], [np.nan, 0], [0, -np.inf]]).any()
    assert basin.contains(np.zeros((4, 5, 2))).shape == (4, 5)
    with pytest.raises(lc.InputError, match="2 entries"):
        basin.contains([1, 2, 3])


def test_an_attractor_that_no_grid_would_find_is_left_out():
    loop, basin = result_of("narrow well").loop, result_of("narrow well").basin
    assert abs(lc.simulate(loop, np.linspace(-2, 2, 10_001)[:, None], 30).x[-1]).max() < 1e-6
    caught = TRAP + np.linspace(-1e-7, 1e-7, 21)[:, None]
    assert lc.simulate(loop, caught, 30).x[-1] == pytest.approx(TRAP)
    assert basin.share > 0.999 and not basin.contains(caught).any()


def test_a_limit_cycle_is_seen_to_keep_moving():
    basin = result_of("limit cycle").basin
    corners = abs(basin.cells()).max(axis=1) * np.sign(basin.cells().sum(axis=1))
    furthest = corners[np.argsort(np.linalg.norm(corners, axis=1))[-100:]]
    assert np.linalg.norm(furthest, axis=1).max() < 0.7948
    assert abs(lc.simulate(cycling(), furthest, 300).x[-1]).max() < 1e-6
    assert basin.failing_share == pytest.approx(1 - np.pi * 0.79**2 / 4, abs=0.05)
    (escape,) = basin.escapes
    assert escape.fate == "moves" and np.linalg.norm(escape.end) == pytest.approx(2.5, abs=0.05)


def test_no_proved_cell_holds_a_pole_or_leaves_a_domain():
    pole, root = result_of("pole").basin, result_of("square root").basin
    assert pole.share > 0.999 and not pole.contains([TRAP])
    assert root.share > 0.7 and root.cells().min() > -1
    assert root.failing_share == pytest.approx(0.25, abs=0.02)
    assert "becomes undefined" in str(root.escapes[0])


@pytest.mark.parametrize(("name", "fate"), [("saturating", "diverges"), ("two wells", "rests")])
def test_the_three_parts_agree_with_simulation(name, fate):
    result = result_of(name)
    basin = result.basin
    samples = np.random.default_rng(0).uniform(*basin.box, (3000, basin.box.shape[1]))
    converges = abs(lc.simulate(result.loop, samples, 300).x[-1]).max(axis=1) < 1e-3
    assert basin.failing_share == pytest.approx(1 - converges.mean(), abs=0.04)
    assert basin.share > 0.7 * converges.mean()
    (escape,) = basin.escapes
    assert escape.fate == fate and str(escape) in result.reason and not basin.contains(escape.state)
    end = lc.simulate(result.loop, escape.state, 300).x[-1]
    assert end == pytest.approx(escape.end) if fate == "rests" else abs(end).max() > 1e6


def test_a_box_of_which_nothing_converges():
    result = certify(pendulum(), [[50, 50], [60, 60]])
    basin = result.basin
    assert result.certified and lc.check(result.certificate)
    assert (basin.share, basin.failing_share, basin.envelope, basin.steps, len(basin.cells())) == (0, 1, None, None, 0)
    assert "about 100% of the box does not converge" in result.reason


def test_an_unstable_loop_has_no_basin():
    result = certify(ring(2, gain=0.0), 1)
    assert (result.verdict, result.basin) == ("unstable", None)


def test_cells_that_the_checker_refuses_are_not_reported(monkeypatch):
    def boast(goal, found):
        return replace(goal.cells, share=1.0, splits=LEAF, steps=1, ranks=1)

    stored = result_of("saturating").certificate
    monkeypatch.setattr(Landing, "claim", boast)
    result = certify(pendulum(), [5, 8])
    assert result.certified and result.certificate.basin is None and "Nothing more" in result.reason
    assert result.basin.share == 0 and not result.basin.contains([1, 0])
    assert certify(pendulum(), [5, 8], warm_start=stored).certificate.basin is stored.basin


def test_a_filter_that_is_the_memory_is_not_entered(monkeypatch):
    asked = certify(grnn(), 3, multiplier="zames-falb")
    assert asked.certified and asked.basin.share == 0 and 'multiplier="sector"' in asked.reason

    def prefers_taps(local, options, *arguments, **keywords):
        return asked if options.multiplier == "auto" else judge(local, options, *arguments, **keywords)

    judge = certification.judge
    monkeypatch.setattr(certification, "judge", prefers_taps)
    chosen = certify(grnn(), 3)
    assert chosen.basin.share == 1 and not Proof(chosen.certificate).shares_memory


@pytest.mark.parametrize(
    ("loop", "within", "options", "message"),
    [
        (lambda: ring(26), 1, {}, "up to 100 states"),
        (lambda: pendulum(widths=(4001,)), 1, {}, "4,000 neurons"),
        (pendulum, [1, 2, 3], {}, "within must be"),
        (pendulum, [[0, -1], [0, 1]], {}, "low < high"),
        (pendulum, np.inf, {}, "infinity"),
        (pendulum, 1e200, {}, "within must lie in"),
        (pendulum, 1e-200, {}, "within must lie in"),
        (grnn, 1, {"engine": "network"}, "dense P"),
        (grnn, 1, {"state_box": 0.5}, "state_box"),
    ],
)
def test_what_cannot_have_a_basin_is_refused_before_any_search(loop, within, options, message, monkeypatch):
    monkeypatch.delattr(certification, "judge")
    with pytest.raises(lc.InputError, match=message):
        certify(loop(), within, **options)


def test_many_states_get_a_warning_and_a_try():
    with pytest.warns(UserWarning, match="14 states is too many.*basin.scale"):
        result = certify(ring(7), 0.9)
    assert result.basin.share == 1
    assert_true_in_simulation(result)


def test_a_loose_ellipsoid_suggests_within():
    assert "give within" in lc.certify(pendulum(), bound=0.1).reason
    tight = lc.certify(scalar(lambda x, u: 0.5 * x + u + 0.5 * x**3))
    assert tight.certified and "within" not in tight.reason
    assert "within" not in lc.certify(rotating(0.5)).reason
    assert "give within" not in result_of("linear plant").reason


def with_cells(certificate, **edits):
    return replace(certificate, basin=replace(certificate.basin, **edits))


def unfinished(certificate):
    """With the slower half of its proved cells open again. No cell rests on one of a higher rank."""
    steps, ranks = certificate.basin.steps, certificate.basin.ranks
    is_kept = ranks < np.median(ranks[ranks != OPEN])
    return with_cells(
        certificate, share=0.0, steps=np.where(is_kept, steps, OPEN), ranks=np.where(is_kept, ranks, OPEN)
    )


@pytest.mark.parametrize("name", ["off the origin", "a turn away", "grnn", "saturating"])
def test_going_on_keeps_the_ellipsoid_and_every_cell_and_adds_more(name, tmp_path):
    unfinished(result_of(name).certificate).save(tmp_path / "cert.json")
    stored = lc.load_certificate(tmp_path / "cert.json")
    before, result = Basin.of(stored).cells(), certify(stored.loop, stored.basin.box, warm_start=stored)
    after = result.basin.cells()
    assert np.array_equal(result.certificate.P, stored.P) and result.basin.angles == result_of(name).basin.angles
    assert {cell.tobytes() for cell in before} < {cell.tobytes() for cell in after}
    assert (result.basin.share == 1) == (name in WHOLE)
    assert_true_in_simulation(result)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (lambda cert: replace(cert, loop=ring(1)), {}, "another loop"),
        (lambda cert: with_cells(cert, box=cert.basin.box / 2), {}, "another box"),
        (lambda cert: cert, {"bound": 1.0}, "not made for these options"),
        (lambda cert: replace(cert, matrix=-cert.matrix), {}, "refused by the checker"),
        (lambda cert: with_cells(cert, splits=[0, LEAF]), {}, "refused by the checker"),
        (lambda cert: with_cells(cert, frame=0 * cert.basin.frame), {}, "refused by the checker"),
    ],
)
def test_a_stored_basin_that_does_not_fit_is_left_with_a_warning(edit, options, message):
    with pytest.warns(UserWarning, match=message):
        result = certify(grnn(), 3, warm_start=edit(result_of("grnn").certificate), **options)
    assert result.basin.share == 1 and lc.check(result.certificate, grnn())


def test_a_stored_basin_about_another_equilibrium_is_left():
    first = result_of("two wells")
    with pytest.warns(UserWarning, match="another equilibrium"):
        second = certify(first.loop, first.basin.box, warm_start=first.certificate, equilibrium=[6])
    assert second.basin.contains([[0], [7]]).tolist() == [False, True]


def test_false_stored_cells_are_not_passed_on():
    stored = result_of("saturating").certificate
    steps, ranks = (np.where(values == OPEN, 1, values) for values in (stored.basin.steps, stored.basin.ranks))
    result = certify(pendulum(), [5, 8], warm_start=with_cells(stored, steps=steps, ranks=ranks))
    assert result.certificate.basin is None and result.basin.share == 0


def test_the_basin_of_a_stored_certificate():
    first = result_of("two wells")
    assert Basin.of(first.certificate).summary() == first.basin.summary()
    with pytest.raises(lc.InputError, match="no basin"):
        Basin.of(replace(first.certificate, basin=None))
    with pytest.raises(lc.InputError, match="not valid"):
        Basin.of(with_cells(first.certificate, splits=[0, LEAF]))


@pytest.fixture
def keyboard():
    """A test run in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def once_a_share_is_proved(monkeypatch, action):
    must_stop, actions = CellSearch.must_stop, [action]

    def watched(search):
        if search.share > 0.3 and actions:
            actions.pop()(search)
        return must_stop(search)

    monkeypatch.setattr(CellSearch, "must_stop", watched)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda search: signal.raise_signal(signal.SIGINT), "Ctrl-C"),
        (lambda search: setattr(search, "deadline", -np.inf), "the time limit"),
    ],
)
def test_a_search_that_is_stopped_keeps_a_checked_basin(action, cause, monkeypatch, keyboard):
    once_a_share_is_proved(monkeypatch, action)
    result = certify(pendulum(), [5, 8])
    assert f"stopped by {cause}" in result.reason and result.basin.share > 0.3
    assert lc.check(result.certificate)
    assert_true_in_simulation(result)


def test_ctrl_c_during_the_check_gives_up_the_cells_only_if_it_is_the_second(monkeypatch, keyboard):
    monkeypatch.setattr(proving, "check", lambda cert: signal.raise_signal(signal.SIGINT) or lc.check(cert))
    assert certify(grnn(), 3).basin.share == 1
    once_a_share_is_proved(monkeypatch, lambda search: signal.raise_signal(signal.SIGINT))
    result = certify(pendulum(), [5, 8])
    assert result.basin.share == 0 and result.certificate.basin is None and "Ctrl-C" in result.reason


@pytest.mark.parametrize("asked", [True, False, None])
def test_a_log_gets_progress_lines_if_they_are_asked_for(asked, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.01)
    lines = []

    def wait_for_a_line(search):
        for _ in range(6000 if asked else 5):
            time.sleep(0.01)
            lines.extend(capsys.readouterr().err.splitlines())
            if any("proving cells" in line and " 0.00%" not in line for line in lines):
                break
        search.deadline = -np.inf

    once_a_share_is_proved(monkeypatch, wait_for_a_line)
    certify(pendulum(), [5, 8], progress=asked)
    assert any(line.endswith("% of the box") for line in lines) if asked else not lines


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """The command line in this process, so that it too has few cells. Gives the exit status and all that is printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", None)
    lc.save(pendulum(), "loop.npz")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["loopcert", *line.split()])
        with pytest.raises(SystemExit) as stop:
            command_line.main()
        printed = capsys.readouterr()
        return stop.value.code, printed.out or printed.err

    return run


@pytest.mark.slow
def test_the_command_line_proves_resumes_and_checks(run):
    start = f"certify loop.npz --objective feasible --time-limit {NO_HURRY} --out cert.json"
    status, text = run(f"{start} --within 5,8.0000001 --least-share 0.9")
    assert status == 1 and "below the 90%" in text
    assert "[-5, 5] × [-8.0000001, 8.0000001]" in text and "seen to fail" in text and "diverges" in text
    unfinished(lc.load_certificate("cert.json")).save("cert.json")

    status, text = run(f"{start} --resume cert.json --least-share 0.5 --json")
    second = json.loads(text)["basin"]
    assert status == 0 and second["share"] > 0.5 and second["escapes"][0]["fate"] == "diverges"

    status, text = run("check cert.json --loop loop.npz --json")
    checked = json.loads(text)["basin"]
    assert status == 0 and checked == {name: second[name] for name in checked} and "failing_share" not in checked
    line = next(line for line in run("check cert.json")[1].splitlines() if "stays within" in line)
    shown = np.array(
        [
            json.loads(side)
            for side in line.removeprefix("  stays within").removesuffix(", with no disturbance").split("×")
        ]
    ).T
    assert (shown[0] <= checked["envelope"][0]).all() and (checked["envelope"][1] <= shown[1]).all()

    with_cells(lc.load_certificate("cert.json"), share=0.9).save("cert.json")
    status, text = run("check cert.json --json")
    assert status == 1 and json.loads(text)["rule"] == "share" and "basin" not in json.loads(text)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--least-share 0.5", "--within"),
        ("--within 1 --least-share 99", "from 0 to 1"),
        ("--within 1 --least-share nan", "from 0 to 1"),
        ("--resume plain.json", "no basin"),
        ("--resume other.json", "another loop"),
        ("--resume cert.json --within 1", "leave out --within"),
        ("--resume cert.json --report cert.json", "cert.json"),
    ],
)
def test_the_command_line_refuses(flags, message, run):
    result_of("saturating").certificate.save("cert.json")
    replace(result_of("saturating").certificate, basin=None).save("plain.json")
    result_of("grnn").certificate.save("other.json")
    status, text = run(f"certify loop.npz {flags}")
    assert status == 2 and message in text


def test_a_basin_checks_under_another_kernel_and_thread_count(tmp_path):
    """The oldest kernel runs on every x86-64, and has no fused multiply-add. Other processors ignore its name."""
    from numpy._core._multiarray_umath import __cpu_dispatch__

    other = {"OPENBLAS_CORETYPE": "Prescott", "OPENBLAS_NUM_THREADS": "3"}
    other["NPY_DISABLE_CPU_FEATURES"] = " ".join(__cpu_dispatch__)
    for name in ("whole turn", "off the origin"):
        result_of(name).certificate.save(tmp_path / "cert.json")
        done = cli("check", tmp_path / "cert.json", env=os.environ | other)
        assert done.returncode == 0, done.stdout
