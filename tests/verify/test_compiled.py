"""The compiled search against the checker's NumPy, on random circuits; and how its kernels come to be loaded."""

import subprocess
import sys
import time
from itertools import product

import numba
import numpy as np
import pytest
from helpers.circuits import FUNCTIONS, UNCERTAIN, random_circuit, random_frame
from helpers.support import ROOT

import loopcert as lc
from loopcert.certificates.cells import Partition
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import WatchedStep, Zonotopes
from loopcert.systems.circuit import Builder
from loopcert.verify import clock, progress
from loopcert.verify.basin.landing import _nodes
from loopcert.verify.cells.growing import GrowingTree
from loopcert.verify.compiled.batches import CompiledStep
from loopcert.verify.compiled.compiler import Kernel
from loopcert.verify.compiled.flights import Chart, arrive
from loopcert.verify.compiled.program import Program
from loopcert.verify.requirements import goals
from loopcert.verify.requirements.blame import BlamingStep

SIZES = np.geomspace(1e-4, 2.0, 21)
"""More sets than a kernel has lanes, up to some that leave a function's domain."""


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def compared(loop, sets, kept):
    """The checker's step and the kernel's, after asserting that their images agree, and are lost together."""
    ours, theirs = CompiledStep(loop, Program.of(loop), sets, 2), BlamingStep(loop, sets, 2)
    image, expected = ours.image(kept, 2), theirs.image(kept, 2)
    is_kept = np.isfinite(expected.radius() + expected.center).all(axis=1)
    assert (np.isfinite(image.radius() + image.center).all(axis=1) == is_kept).all()
    image, expected = image[is_kept], expected[is_kept]
    tolerance = 1e-5 * expected.radius().max(axis=1, keepdims=True)
    assert (abs(image.center - expected.center) <= tolerance).all()
    assert (abs(image.generators[:, :2] - expected.generators[:, :2]).sum(axis=1) <= tolerance).all()
    directions = np.random.default_rng(0).standard_normal((sets.center.shape[1], 5))
    widths = [abs(each.generators @ directions).sum(axis=1) for each in (image, expected)]
    assert (abs(widths[0] - widths[1]) <= 10 * tolerance).all()
    assert (abs(ours.blame() - theirs.blame())[is_kept] <= 10 * tolerance).all()
    return is_kept


def random_sets(rng, frame):
    in_frame, n = np.linalg.inv(frame).T, len(frame)
    generators = SIZES[:, None, None] * rng.uniform(-0.5, 0.5, (len(SIZES), 4, n))
    return Zonotopes(rng.uniform(-0.5, 0.5, (len(SIZES), n)) @ in_frame, generators @ in_frame)


@pytest.mark.parametrize(("seed", "is_uncertain"), [*product(range(40), [False]), *product(range(6), [True])])
def test_the_kernel_s_sets_are_the_checker_s_on_random_circuits(seed, is_uncertain):
    rng, n = np.random.default_rng(seed), 1 + seed % 4
    circuit = random_circuit(rng, n, choices=[*UNCERTAIN, FUNCTIONS[0]] if is_uncertain else FUNCTIONS)
    frame = np.eye(n) + 0.3 * random_frame(rng, n)
    loop = Staged.of(circuit, rng.uniform(-0.5, 0.5, n), frame)
    assert compared(loop, random_sets(rng, frame), kept=(1, 3, 100)[seed % 3])[0]


def one_function(function, weight=1.0):
    builder = Builder(s=2)
    z = builder.apply(function, builder.affine((np.array([[3.0, 0.5]]), 0), bias=np.array([0.8])))
    return builder.finish(next=builder.affine((0.1 * np.eye(2), 0), (weight * np.array([[1.0], [0.5]]), z)))


@pytest.mark.parametrize("function", [*FUNCTIONS, *UNCERTAIN, lc.Activation("unmodelled", 0.1)], ids=str)
def test_each_function_s_line_is_the_checker_s(function):
    loop, rng = Staged.of(one_function(function), np.zeros(2), np.eye(2)), np.random.default_rng(0)
    kept = [compared(loop, random_sets(rng, np.eye(2)), 8).any() for _ in range(10)]
    assert all(kept) == (function.name != "unmodelled")


def test_a_set_is_lost_outside_a_domain_even_if_nothing_reads_the_function():
    loop = Staged.of(one_function(lc.Activation("sqrt"), weight=0.0), np.zeros(2), np.eye(2))
    is_kept = compared(loop, random_sets(np.random.default_rng(0), np.eye(2)), 8)
    assert is_kept.any() and not is_kept.all()


def test_where_rounding_decides_the_kernel_s_sets_are_no_smaller():
    """Beside a pole. A cell that passed here and failed the checker would cost the whole basin."""
    plant = lc.Plant.from_function(lambda x, u: 0.5 * x + u + 1e-9 * x / (x - 1.25), 1, 1)
    loop = Staged.of(lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.1]]])).circuit, np.zeros(1), np.eye(1))
    distances, fractions = np.array(list(product(np.geomspace(1e-9, 1e-3, 13), [0.0, 1e-6, 1e-3, 0.1]))).T
    sets = Zonotopes(1.25 + distances[:, None], (distances * fractions)[:, None, None])
    ours, theirs = CompiledStep(loop, Program.of(loop), sets, 0).image(8, 1), WatchedStep(loop, sets).image(8, 1)
    assert (ours.radius() >= (1 - 1e-6) * theirs.radius()).all()


def test_a_length_and_the_ranges_of_watched_signals():
    builder = Builder(s=2)
    squares = builder.apply(lc.Activation("power", 2), 0)
    length = builder.apply(lc.Activation("sqrt"), builder.affine((np.ones((1, 2)), squares)))
    limited = builder.apply(lc.Activation("saturation"), builder.affine((np.array([[4.0, 1.0]]), 0)))
    following = builder.affine((np.eye(2), 0), (np.array([[0.3], [0.2]]), length))
    loop = Staged.of(builder.finish(next=builder.stack([following, limited, length])), np.zeros(2), np.eye(2))
    sets = random_sets(np.random.default_rng(0), np.eye(2))
    assert compared(loop, sets, 8).all()
    steps = CompiledStep(loop, Program.of(loop), sets, 0), WatchedStep(loop, sets)
    for step in steps:
        step.image(8, 2)
    np.testing.assert_allclose(steps[0].ranges(), steps[1].ranges(), atol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_the_guiding_simulation_is_the_circuit_s(seed):
    """Four steps end in a cell whose rank tells where it is, to a 4,096th of the box along the first state."""
    rng, n = np.random.default_rng(seed), 2
    circuit = random_circuit(rng, n, choices=[f for f in FUNCTIONS if not f.is_class])
    ranks = np.arange(1, 4097)
    tree = GrowingTree(Partition(n, [0] * 4095 + [-1] * 4096, np.ones(4096), ranks), np.ones(n), 0)
    frame = 1e-9 * np.eye(n)  # The core is too small to be met.
    chart = Chart(frame / 40, np.full(n, 0.5), np.zeros(n), np.zeros((n, n)))
    s = starts = rng.uniform(-0.5, 0.5, (37, n))
    for _ in range(4):
        s = circuit.evaluate(s=s)["next"]
    program = Program.of(Staged.of(circuit, np.zeros(n), frame))
    times, met = arrive(program, chart, _nodes(tree), starts / 1e-9, np.zeros(len(s)), 4)
    expected = tree.rank_at(s / 40 + 0.5)
    assert (np.where(times == 4, met, np.inf) == expected).all() and np.isfinite(expected).any()


def test_prove_gives_the_same_answer_with_the_kernel(monkeypatch):
    plant = lc.Plant.from_function(lambda x, u: [x[0] + 0.1 * x[1], x[1] + np.sin(x[0]) + u[0]], ["p", "v"], 1)
    loop = lc.Loop(plant, lc.Network.mlp([[[1.0, 0.3]], [[-3.0]]]))
    asked = {"start": {"p": [-2, 2], "v": [-1, 1]}, "horizon": 40, "require": [{"always": ["-2.15 <= p <= 2.15"]}]}
    images, image = [], CompiledStep.image
    monkeypatch.setattr(CompiledStep, "image", lambda *given: images.append(1) or image(*given))
    answers = []
    for seconds in (np.inf, 0.0):
        assert not images
        monkeypatch.setattr(goals, "_SMALL_QUESTION_SECONDS", seconds)
        answers.append(lc.prove(loop, asked))
    assert images and all(answers) and len(answers[1].certificate.proofs[0].cells.steps) > 1
    assert answers[0].requirements[0].slack == pytest.approx(answers[1].requirements[0].slack, rel=0.01)


def doubled(x):
    return 2 * x


def test_a_kernel_works_where_its_cache_cannot_be_written():
    nowhere = {}
    exec(compile("def doubled(x): return 2 * x", "<no file>", "exec"), nowhere)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(nowhere["doubled"])
    assert Kernel(nowhere["doubled"])(1.5) == 3


def test_a_kernel_is_read_from_its_cache_unless_that_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    first, second = Kernel(doubled), Kernel(doubled)
    assert first(1.5) == second(1.5) == 3
    assert not first._compiled.stats.cache_hits and second._compiled.stats.cache_hits
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert Kernel(doubled)(1.5) == 3


def test_compiling_is_shown_and_is_not_counted_against_the_limit(monkeypatch):
    status, seconds = progress.Status("proving cells"), [time.monotonic()]
    with clock.limited_to(1.0) as limit:
        monkeypatch.setattr(clock.time, "monotonic", lambda: seconds[0])
        with clock.compiling():
            seconds[0] += 15
            assert progress._text(status).startswith("compiling the search")
        assert not clock.time_is_up() and progress._text(status) == "proving cells"
        assert "does not count the 15.0 s of compiling" in limit.excuse()


@pytest.mark.parametrize(
    "words", [["--help"], ["check", "tests/stored/v3/outside.json"], ["certify", "tests/stored/v1/loop.npz"]], ids=str
)
def test_commands_that_search_no_cells_do_not_load_numba(words):
    program = "import sys, loopcert.cli\ntry: loopcert.cli.main()\nfinally: print('numba' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", program, *words], cwd=ROOT, capture_output=True, text=True, check=True)
    assert run.stdout.splitlines()[-1] == "False"
