"""A platoon of vehicles that follow at a constant time gap: train, gate, certify and report. Writes platoon/.

Vehicle i has a spacing error e (m) and a speed v (m/s), relative to a leader at constant speed:

    de_i/dt = v_(i-1) - v_i - HEADWAY·u_i,    dv_i/dt = u_i - DRAG·v_i,

with u held for 0.2 s at a time, which is what the proof is about. Every value is assumed, not measured. Without
control the spacing errors never decay, so training starts in simulation with nothing in force.

Guarantee: the errors converge from the reported region. That is not string stability, which is not claimed.
"""

from dataclasses import replace

import networkx as nx
import numpy as np

import loopcert
from loopcert.systems import shift_operator

VEHICLES, DT, HEADWAY, DRAG, MAX_ACCELERATION = 12, 0.2, 1.2, 0.05, 2.0

graph = nx.path_graph([f"car {k}" for k in range(1, VEHICLES + 1)], create_using=nx.DiGraph)
rates = loopcert.Plant.from_graph(
    graph, A_self=[[0, -1], [0, -DRAG]], B_self=[[-HEADWAY], [1]], A_edge=[[0, 1], [0, 0]]
)
plant = replace(loopcert.Plant.from_continuous(rates.A, rates.B, dt=DT, nodes=VEHICLES), node_names=rates.node_names)
start = loopcert.GRNN.random(shift_operator(graph, "adjacency"), n=2, m=1, p=2)
start = start.with_weights([0.2 * (theta - 0.5) for theta in start.weights])
loop = loopcert.Loop(plant, start, input_limit=MAX_ACCELERATION)

settings = loopcert.Settings(
    epochs=60, horizon=25, batch=40, decay_epochs=60, learning_rate=0.05, initial_std=0.5, noise=0.01
)
run = loopcert.train(loop, settings, out="platoon", resume=True)
print("first certificate at epoch", next(record["epoch"] for record in run.epochs if record["certificate"]))
print(loopcert.check_run("platoon").reason)
loopcert.report(run, "platoon/report.html")

result = loopcert.certify(run.loop, engine="riccati")
print(result.reason, f"Any one vehicle may be displaced by {np.min(result.region.node_radii()):.2f} in (m, m/s).")
