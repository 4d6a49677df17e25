"""Large networks: certificates, gated epochs, and ranks."""

import importlib.util
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import networkx as nx
from harness import isolated, oscillators, reference_cases, row, summary, table

import loopcert

GENTLE = {"learning_rate": 0.005, "consensus": 0.0}
"""The reference loops are trained already."""


def gated_epoch(path):
    times = []
    run = loopcert.train(loopcert.load(path), epochs=3, on_epoch=lambda _: times.append(time.perf_counter()), **GENTLE)
    assert all(record["step"] > 0 and record["verdict"] == "certified" for record in run.epochs) or not run.epochs
    return (times[-1] - times[0]) / 2 if times else 0.0


def one_rank(path):
    """Run under mpiexec. Prints an epoch's time without and with the gate, and the bytes that this rank sent in it."""
    from loopcert.threads import blas_threads
    from loopcert.training.learner import Learner
    from loopcert.training.trainer import communicator_for

    loop, times = loopcert.load(path), []
    communicator = communicator_for(loop)
    learner = Learner(loop, loopcert.Settings(**GENTLE), communicator)
    with blas_threads():
        for epoch in range(1, 5):
            learner.adopt(learner.propose(epoch)[0], 1.0)
            times.append(time.perf_counter())
    figures = [(times[-1] - times[0]) / 3, gated_epoch(path), getattr(communicator, "bytes_sent", 0) / 4]
    if communicator.is_root:
        print(json.dumps(figures))


def main():
    cases = reference_cases(__doc__)
    table("Loop", "Engine", "Time (s)", "Memory (GB)", "Mean radius", "One node", "All nodes", "Product")
    seen = {}
    runs = [(name, engine) for name in ("unstable30", "mesh100") for engine in ("auto", "network")]
    for name, engine in runs + [(name, "auto") for name in ("chain1000", "mesh1024", "mesh10000")]:
        figures, *seen[name] = isolated(summary, cases / f"{name}.npz", {"engine": engine})
        radii = (figures[key] for key in ("mean_radius", "one_node_radius", "all_nodes_radius"))
        row(name, figures["engine"], *seen[name], *radii, "yes" if figures["product"] else "no")
    print(f"\nmesh10000 takes {seen['mesh10000'][0] / seen['mesh1024'][0]:.1f} times as long as mesh1024.")

    table("10,000 nodes", "Verdict", "Time (s)", "Memory (GB)")
    for name, graph in (("hub", nx.star_graph(9999)), ("random 4-regular", nx.random_regular_graph(4, 10_000, seed=0))):
        figures, seconds, memory = isolated(summary, oscillators(graph))
        row(name, figures["verdict"], seconds, memory)

    table("A gated epoch", "Time (s)", "Memory (GB)")
    small, large = (isolated(gated_epoch, cases / f"{name}.npz")[::2] for name in ("mesh1024", "mesh10000"))
    row("mesh1024", *small)
    row("mesh10000", *large)
    row("ratio", large[0] / small[0], large[1] / small[1])

    if importlib.util.find_spec("mpi4py"):
        table("Ranks on mesh10000", "Uncertified epoch (s)", "Gated epoch (s)", "Messages from rank 0 (MB an epoch)")
        results, launcher = [], Path(sys.executable).with_name("mpiexec")
        for ranks in ("1", "2"):
            command = [
                launcher if launcher.exists() else "mpiexec",
                "-n",
                ranks,
                sys.executable,
                __file__,
                "--rank",
                cases / "mesh10000.npz",
            ]
            printed = subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
            results.append(json.loads(printed))
            row(ranks, *results[-1][:2], results[-1][2] / 1e6)
        row("speed-up", results[0][0] / results[1][0], results[0][1] / results[1][1], "")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        one_rank(Path(sys.argv[2]))
    else:
        main()
