"""Gated training: its cost against centralised LQR's, and its time against an uncertified epoch's."""

import argparse
import cProfile
import importlib.util
import pstats
import tempfile
import time
from pathlib import Path

import networkx as nx
import numpy as np
from harness import available, oscillators, print_machine, row, table, timed, trained
from scipy import linalg, optimize

import loopcert
from loopcert.threads import blas_threads
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer.learner import Learner
from loopcert.training.trainer.rows import from_rows


def cost_over_lqr(loop):
    """From initial states of standard deviation 0.3, without noise."""
    x0 = 0.3 * np.random.default_rng(12345).standard_normal((4000, loop.plant_states))
    path = loopcert.simulate(loop, x0, 200)
    cost = (path.x**2).sum() + (path.u**2).sum()
    _, X = loop.plant.lqr()
    return float(cost / np.einsum("bi,ij,bj->", x0, X, x0))


def long_run(loop, epochs=3000):
    """About the best that this GRNN can do on this plant: ten times the epochs, without noise or gate."""
    settings = loopcert.Settings(decay_epochs=epochs, noise=0.0, lifetime=1, horizon=15, learning_rate=0.03)
    learner = Learner(loop, settings, Communicator(loop.nodes))
    with blas_threads():
        for epoch in range(1, epochs + 1):
            learner.adopt(learner.propose(epoch)[0], 1.0)
    return loop.with_weights(from_rows(loop.controller, learner.weights))


def best_static_gains(loop):
    """The least cost over LQR's that BFGS finds for u = K x, with a block of K for each node and each link of S.

    The plant is scaled down until K = 0 holds it, and back up in small steps, so that K always stabilises.
    """
    A, B, (n, m, _) = loop.plant.A, loop.plant.B, loop.controller.sizes
    is_free = np.kron((loop.controller.S != 0) | np.eye(loop.nodes, dtype=bool), np.ones((m, n), dtype=bool))
    K, identity = np.zeros(is_free.shape), np.eye(len(A))

    def radius():
        return abs(np.linalg.eigvals(A + B @ K)).max()

    def cost(entries, scale):
        K[is_free] = entries
        if scale * radius() >= 1:
            return 1e12, np.zeros(len(entries))
        closed = scale * (A + B @ K)
        P = linalg.solve_discrete_lyapunov(closed.T, identity + K.T @ K)
        gradient = 2 * (K + scale * B.T @ P @ closed) @ linalg.solve_discrete_lyapunov(closed, identity)
        return np.trace(P), gradient[is_free]

    for _ in range(100):
        scale = min(1.0, 0.97 / radius())
        with blas_threads():
            found = optimize.minimize(cost, K[is_free], args=scale, jac=True, method="L-BFGS-B")
        K[is_free] = found.x
        if scale == 1:
            return float(found.fun / np.trace(loop.plant.lqr()[1]))
    return "none found"


def compare_controllers():
    """Each form from random weights, with two neurons a node, after 300 gated epochs at the default settings."""
    forms = {
        "graph convolutional": ({"hops": (0, 2, 1), "recurrent": False}, False),
        "multi-hop GRNN": ({"hops": (1, 1, 0)}, False),
        "GRNN": ({}, False),
        "GRNN with link weights": ({}, True),
    }
    table("Random blocks", "Controller", "Cost / LQR", "Certified mean radius", "Messages a step")
    for seed in (1, 2, 3, 4):
        given = trained(10, seed, epochs=1)
        S, links = given.controller.S, np.count_nonzero(given.controller.S)
        for name, (form, by_link) in forms.items():
            start = loopcert.Loop(given.plant, loopcert.GRNN.random(S, *given.controller.sizes, **form))
            loop = loopcert.train(start, epochs=300, link_weights=by_link).loop
            result = loopcert.certify(loop)
            radius = result.verdict if result.certificate is None else result.region.mean_radius
            row(f"seed {seed}", name, cost_over_lqr(loop), radius, links * sum(loop.controller.hops))
        row(f"seed {seed}", "best static gains on the links", best_static_gains(given), "", links)


def uncertified_epoch(loop, epochs, *, eager=False):
    """Seconds for the gradient, the update and the test loss, with no certificate and no file."""
    learner = Learner(loop, loopcert.Settings(), Communicator(loop.nodes))
    times = []
    if eager:
        from loopcert.training.tensorflow.autodiff import Autodiff, tf

        learner.backend = Autodiff(loop, lambda x, u: tf.reduce_sum(x**2, 2) + tf.reduce_sum(u**2, 2), compiled=False)
    with blas_threads():
        for epoch in range(epochs + 1):
            learner.adopt(learner.propose(epoch + 1)[0], 1.0)
            times.append(time.perf_counter())
    return float(np.diff(times).mean())


def certified_epoch(loop, out=None):
    times = []
    loopcert.train(loop, epochs=200, out=out, on_epoch=lambda _: times.append(time.perf_counter()))
    return float(np.diff(times).mean())


def stored_run(loop, epochs=300, window=50):
    """A run's size, and an epoch's median time and writes in its first and its last `window` epochs. Linux only."""
    marks = []

    def mark(_):
        counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
        marks.append((1e3 * time.perf_counter(), 1e3 * time.process_time(), int(counts["wchar"]) / 1e3))

    with tempfile.TemporaryDirectory() as folder:
        loopcert.train(loop, epochs=epochs, out=folder, on_epoch=mark)
        files = [path.stat() for path in Path(folder).rglob("*")]
    table(f"A run of {epochs} epochs: files and folders", "Size (MB)", "On disk (MB)")
    row(len(files), sum(file.st_size for file in files) / 1e6, sum(512 * file.st_blocks for file in files) / 1e6)
    table("An epoch of it", "Time (ms)", "Processor time (ms)", "Written (kB)")
    each = np.diff(marks, axis=0)
    row("early", *np.median(each[:window], axis=0))
    row("late", *np.median(each[-window:], axis=0))


def from_the_edge(cases):
    if not available(cases, "barely_stable10"):
        return
    edge = loopcert.load(cases / "barely_stable10.npz")
    table("Start", "Settings", "Cost / LQR after 300 epochs", "Shortened or dropped", "Last spectral radius")
    runs = [("barely_stable10", edge, {"seed": seed}) for seed in range(6)]
    runs += [
        ("barely_stable10", edge, options)
        for options in ({"learning_rate": 0.5}, {"learning_rate": 5.0}, {"gate": "live"})
    ]
    for name, loop, options in runs:
        run = loopcert.train(loop, epochs=300, **options)
        shown = ", ".join(f"{key} {value}" for key, value in options.items()) or "default"
        row(
            name,
            shown,
            cost_over_lqr(run.loop),
            sum(r["step"] < 1 for r in run.epochs),
            run.epochs[-1]["spectral_radius"],
        )


def from_random_weights(cases):
    table(
        "Plant, from random weights",
        "Cost / LQR after 300 epochs",
        "After 3,000 without noise",
        "First certified epoch",
    )
    starts = {
        name: loopcert.load(cases / f"{name}.npz") for name in available(cases, "paper10", "unstable10", "unstable30")
    }
    starts |= {f"ring of 10, seed {seed}": oscillators(nx.cycle_graph(10), seed) for seed in (1, 2)}
    starts |= {f"random blocks, seed {seed}": trained(10, seed, epochs=1) for seed in (1, 2, 3)}
    for name, loop in starts.items():
        loop = loop.with_weights(loopcert.GRNN.random(loop.controller.S, *loop.controller.sizes).weights)
        run = loopcert.train(loop, epochs=300)
        first = next(record["epoch"] for record in run.epochs if record["verdict"] == "certified")
        row(name, cost_over_lqr(run.loop), cost_over_lqr(long_run(run.loop)), first)


def epoch_times(cases):
    loop, rounds = loopcert.load(cases / "unstable10.npz") if available(cases, "unstable10") else trained(10, 1), []
    for _ in range(7):
        with tempfile.TemporaryDirectory() as folder:
            rounds.append([uncertified_epoch(loop, 200), certified_epoch(loop), certified_epoch(loop, folder)])
    times = dict(zip(("uncertified", "certified", "certified, with its files"), np.median(rounds, axis=0), strict=True))
    if importlib.util.find_spec("tensorflow"):
        times["uncertified, eager TensorFlow"] = uncertified_epoch(loop, 10, eager=True)
    table("An epoch at 10 nodes, batch 100, horizon 10", "Time (ms)", "Times the uncertified")
    for name, seconds in times.items():
        row(name, 1e3 * seconds, seconds / times["uncertified"])

    stored_run(loop)

    profile = cProfile.Profile()
    _, total = timed(profile.runcall, certified_epoch, loop)
    table("Part of a certified epoch", "Share")
    spent = {
        (file.rpartition("loopcert/")[2], name): entry[3]
        for (file, _, name), entry in pstats.Stats(profile).stats.items()
    }
    for label, key in {
        "gradient and update": ("training/trainer/learner.py", "propose"),
        "test loss": ("training/trainer/learner.py", "adopt"),
        "eigenvalues": ("verify/search/tracking.py", "__init__"),
        "Riccati equations": ("verify/search/plan.py", "tracking_plan"),
        "checker": ("certificates/checker/__init__.py", "check"),
    }.items():
        row(label, f"{spent[key] / total:.0%}")


def live_against_epoch(epochs=13):
    """The mean time of a gated epoch on rings, at both levels. The first epoch, which seeks P afresh, is left out."""
    table("Nodes", "Epoch level (s)", "Live level (s)", "Live / epoch", "Live / a tenth of the nodes", "Mean live step")
    before = None
    for nodes in (10, 100, 1000, 10_000):
        loop, seconds = oscillators(nx.cycle_graph(nodes)), {}
        for level in ("epoch", "live"):
            times = []
            run = loopcert.train(loop, epochs=epochs, gate=level, on_epoch=lambda _, t=times: t.append(time.time()))
            seconds[level] = float(np.diff(times).mean())
        step = float(np.mean([record["step"] for record in run.epochs]))
        live = seconds["live"]
        row(nodes, seconds["epoch"], live, live / seconds["epoch"], "" if before is None else live / before, step)
        before = live


def main():
    parts = {"edge": from_the_edge, "random": from_random_weights, "epoch": epoch_times}
    parts["controllers"] = lambda cases: compare_controllers()
    parts["live"] = lambda cases: live_against_epoch()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--cases", type=Path, help="the folder of reference loops; without it their rows are skipped")
    given = parser.parse_args()
    if unknown := sorted(set(given.parts) - set(parts)):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    print_machine()
    for name in given.parts or parts:
        parts[name](given.cases)


if __name__ == "__main__":
    main()
