"""Large networks: certificates, any graph, up to a million nodes, gated epochs, and ranks."""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

import networkx as nx
import numpy as np
from harness import available, isolated, oscillators, print_machine, row, summary, table, timed

import loopcert

GENTLE = {"learning_rate": 0.005, "consensus": 0.0}
"""The reference loops are trained already."""
EPOCHS = 6
GRAPHS = {
    "scale-free": lambda nodes: nx.barabasi_albert_graph(nodes, 2, seed=0),
    "small-world": lambda nodes: nx.watts_strogatz_graph(nodes, 4, 0.1, seed=0),
    "regular": lambda nodes: nx.random_regular_graph(4, nodes, seed=0),
    "star": lambda nodes: nx.star_graph(nodes - 1),
}
ENGINES = {
    "unstable30": ("auto", "network", "local"),
    "mesh100": ("auto", "network", "local"),
    "chain1000": ("auto", "local"),
    "mesh1024": ("auto", "local"),
    "mesh10000": ("auto", "local"),
}
ROWS = (*ENGINES, *GRAPHS, "growth", "gate", "ranks")


def certificates(cases, names):
    table("Loop", "Engine", "Time (s)", "Memory (GB)", "Mean radius", "One node", "All nodes", "Product")
    runs = [(name, engine) for name in names if name in ENGINES and available(cases, name) for engine in ENGINES[name]]
    for name, engine in runs + [(name, "auto") for name in names if name in GRAPHS]:
        loop = oscillators(GRAPHS[name](10_000)) if name in GRAPHS else cases / f"{name}.npz"
        figures, seconds, memory = isolated(summary, loop, {"engine": engine})
        if figures["verdict"] != "certified":
            row(name, f"{engine}: {figures['verdict']}", seconds, memory, "", "", "", "")
            continue
        radii = (figures[key] for key in ("mean_radius", "one_node_radius", "all_nodes_radius"))
        row(name, figures["engine"], seconds, memory, *radii, "yes" if figures["product"] else "no")


def round_trip(nodes, objective):
    """The times to certify a scale-free graph, to save that, and to load and check it; and the file's size in MB."""
    result, search = timed(loopcert.certify, oscillators(GRAPHS["scale-free"](nodes)), objective=objective)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "certificate.npz"
        _, saving = timed(result.certificate.save, path)
        del result
        verdict, checking = timed(lambda: loopcert.check(loopcert.load_certificate(path)))
        assert verdict, verdict.reason
        return search, saving, checking, search + saving + checking, path.stat().st_size / 1e6


def growth(objective, sizes):
    table("Scale-free nodes", "Certify (s)", "Save (s)", "Load and check (s)", "In all (s)", "File (MB)", "Memory (GB)")
    seen = []
    for nodes in sizes:
        figures, _, memory = isolated(round_trip, nodes, objective)
        seen.append(np.array([*figures, memory]))
        row(f"{nodes:,}", *seen[-1])
        if len(seen) > 1:
            row("ratio", *seen[-1] / seen[-2])


def large_loop(name):
    """A reference loop by its path, or one of 10,000 nodes by the name of its graph."""
    return oscillators(GRAPHS[name](10_000)) if name in GRAPHS else loopcert.load(name)


def gated_epoch(name):
    """The mean time of the epochs after the first."""
    loop, times = large_loop(name), []
    run = loopcert.train(loop, epochs=EPOCHS, on_epoch=lambda _: times.append(time.perf_counter()), **GENTLE)
    assert all(record["step"] > 0 and record["verdict"] == "certified" for record in run.epochs)
    return (times[-1] - times[0]) / (EPOCHS - 1) if times else 0.0


def gate(cases):
    table("A gated epoch", "Time (s)", "Memory (GB)")
    small, large = (isolated(gated_epoch, cases / f"{name}.npz")[::2] for name in ("mesh1024", "mesh10000"))
    row("mesh1024", *small)
    row("mesh10000", *large)
    row("ratio", large[0] / small[0], large[1] / small[1])


def one_rank(name, proof):
    """Run under mpiexec. Prints an epoch's time without and with the gate, and the bytes that this rank's learner sent.

    For the `local` proof a rank alone leads a team of one, as several do by themselves.
    """
    from loopcert.threads import blas_threads
    from loopcert.training.trainer.epochs import communicator_for
    from loopcert.training.trainer.learner import Learner
    from loopcert.verify.engines.local.process_group import ProcessGroup

    loop, times = large_loop(name), []
    communicator = communicator_for(loop)
    learner = Learner(loop, loopcert.Settings(**GENTLE), communicator)
    with blas_threads():
        for epoch in range(1, 5):
            learner.adopt(learner.propose(epoch)[0], 1.0)
            times.append(time.perf_counter())
    del learner
    with ProcessGroup(np.ones(loop.nodes, dtype=bool)).leading() if proof == "local" else nullcontext():
        figures = [(times[-1] - times[0]) / 3, gated_epoch(name), getattr(communicator, "bytes_sent", 0) / 4]
    if communicator.is_root:
        print(json.dumps(figures))


def on_ranks(count, name, proof):
    launcher = Path(sys.executable).with_name("mpiexec")
    job = [sys.executable, __file__, "--rank", name, proof]
    command = [launcher if launcher.exists() else "mpiexec", "-n", str(count), *job]
    return json.loads(subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}))


def ranks(cases):
    """One process takes the local proof of the scale-free graph by itself, and factorises that of the mesh."""
    titles = ("Uncertified epoch (s)", "Speed-up", "Gated epoch (s)", "Speed-up", "Learner's messages (MB a rank)")
    table("One rank, and two", "Proof of one", *titles)
    loops = {"scale-free": ("scale-free", ["auto"])}
    loops |= {name: (cases / f"{name}.npz", ["local", "auto"]) for name in available(cases, "mesh10000")}
    for title, (name, proofs) in loops.items():
        two = on_ranks(2, name, "auto")
        for proof in proofs:
            one = on_ranks(1, name, proof)
            pairs = ((f"{one[k]:.3g}, {two[k]:.3g}", one[k] / two[k]) for k in (0, 1))
            row(title, proof, *(cell for pair in pairs for cell in pair), two[2] / 1e6)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--cases", type=Path, help="the folder of reference loops; without it their rows are skipped")
    parser.add_argument("--objective", default="feasible", choices=("feasible", "volume"), help="for growth")
    parser.add_argument("--million", action="store_true", help="go on to a million nodes, which takes 14 GB")
    given = parser.parse_args()
    if unknown := sorted(set(given.rows) - set(ROWS)):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    names, cases = given.rows or ROWS, given.cases
    print_machine()
    if any(name in ENGINES or name in GRAPHS for name in names):
        certificates(cases, names)
    if "growth" in names:
        growth(given.objective, (10_000, 100_000, 1_000_000)[: 3 if given.million else 2])
    if "gate" in names and available(cases, "mesh1024", "mesh10000"):
        gate(cases)
    if "ranks" in names and importlib.util.find_spec("mpi4py"):
        ranks(cases)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        one_rank(*sys.argv[2:])
    else:
        main()
