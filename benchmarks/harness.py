"""What the benchmarks share. Each prints Markdown tables, with every speed as a ratio to a baseline of the same run."""

import argparse
import atexit
import multiprocessing
import os
import platform
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import loopcert
from loopcert.systems import shift_operator

_skipped = {}


def reference_cases(description):
    """The folder that `--cases` names, or `None`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", type=Path, help="the folder of reference loops; without it their rows are skipped")
    print_machine()
    return parser.parse_args().cases


def available(cases, *names):
    """These reference loops if there is a folder of them. Else none, and they are named when the script ends."""
    if cases is not None:
        return names
    if not _skipped:
        atexit.register(lambda: print(f"\nSkipped without --cases: {', '.join(_skipped)}."))
    _skipped.update(dict.fromkeys(names))
    return ()


def print_machine():
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}")


def timed(function, *arguments, repeats=1, **options):
    """The result and the median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def _measured(function, arguments):
    return *timed(function, *arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def isolated(function, *arguments):
    """The result, the time and the peak memory in GB, in a fresh process."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measured, function, arguments).result()


def summary(loop, options=None):
    """The figures of `certify`, for a loop or its path."""
    return loopcert.certify(loopcert.load(loop) if isinstance(loop, Path) else loop, **options or {}).summary()


def table(*titles):
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def trained(nodes, seed, epochs=100):
    """A fresh loop: a random plant that is about unstable without control, and a controller trained on it."""
    loop = loopcert.paper_benchmark(nodes, seed=seed)
    A = loop.plant.A * 1.1 / abs(np.linalg.eigvals(loop.plant.A)).max()
    loop = loopcert.Loop(loopcert.Plant(A, loop.plant.B), loop.controller)
    return loopcert.train(loop, epochs=epochs, decay_epochs=epochs, gate="off", seed=seed).loop


def oscillators(graph, seed=0):
    """Unstable rotations on any graph, each under its own node's feedback."""
    rng, S = np.random.default_rng(seed), shift_operator(graph)
    turns = np.exp(1j * rng.uniform(0, 1, S.shape[0]))[:, None, None]
    A = 1.05 * (turns.real * np.eye(2) + turns.imag * np.array([[0, -1], [1, 0]]))
    theta1, theta2, theta3 = 0.03 * rng.standard_normal((3, *A.shape))
    controller = loopcert.GRNN(S, theta1, np.eye(2) + theta2, theta3, -0.6 * A.swapaxes(1, 2))
    return loopcert.Loop(loopcert.Plant.from_graph(S, A, np.eye(2), 0.1 * np.eye(2)), controller)
