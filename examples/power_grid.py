"""Frequency control of the IEEE 39-bus grid by swing equations: train, gate, certify and report. Writes grid/.

    dδ_i/dt = 2π f_0 Δf_i,    2H_i dΔf_i/dt = P_i + u_i - D Δf_i + Σ_j b_ij sin(δ_j - δ_i)    (per unit)

The states are each machine's angle from its operating point, in rad, and Δf, in Hz. The proof is about these
differential equations themselves, with u held for 50 ms at a time.

From the `tops` package (pip install tops; MIT licence): the reactances of lines, transformers and machines, the
inertias H, and the powers of machines and loads. Assumed: no losses, voltages of 1, constant loads that the machines
share as they would at small angles, the damping D, and a fast source of power u at each generator, such as a battery.

Turning all angles together changes no flow, and no frequency control can bring that mode to rest. G1 stands for the
neighbouring grid and has most of the inertia; it is taken as an infinite bus, and angles are measured from it. The
guarantee is thus that nine machines return to step with G1, with no pole slipped, and says nothing of G1's drift.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import fsolve
from tops.ps_models import ieee39

import loopcert

DAMPING, DT, NEIGHBOURS = 2.0, 0.05, 2  # Assumed: per unit of a machine's rating, seconds, machines that each hears.

data = ieee39.load()
base, f0 = data["base_mva"], data["f"]


def rows(table):
    return [dict(zip(table[0], row, strict=True)) for row in table[1:]]


machines, volts = rows(data["generators"]["GEN"]), {bus["name"]: bus["V_n"] for bus in rows(data["buses"])}
rating = np.array([machine["S_n"] * machine["N_par"] / base for machine in machines])
branches = [(m["name"], m["bus"], m["X_d_t"] / size) for m, size in zip(machines, rating, strict=True)]
branches += [(b["from_bus"], b["to_bus"], b["X"] * b["length"] * base / b["V_n"] ** 2) for b in rows(data["lines"])]
branches += [(b["from_bus"], b["to_bus"], b["X"] * base / (b["S_n"] * b["N_par"])) for b in rows(data["transformers"])]

names, N = [machine["name"] for machine in machines] + list(volts), len(machines)
whole = np.zeros((len(names),) * 2)
for first, second, reactance in branches:
    ends = [names.index(first), names.index(second)]
    whole[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / reactance
shares = -np.linalg.solve(whole[N:, N:], whole[N:, :N]).T
b = -(whole[:N, :N] + shares @ whole[N:, :N])  # Kron reduction to the machines.
loads = np.zeros(len(names))
for load in rows(data["loads"]):
    loads[names.index(load["bus"])] += load["P"]
power = (np.array([machine["P"] for machine in machines]) - shares @ loads[N:])[1:] / base
tie, b, rating, N = b[1:, 0], b[1:, 1:], rating[1:], N - 1  # G1's links become a term of each node.
rest = fsolve(lambda angle: power - tie * np.sin(angle) + (b * np.sin(angle - angle[:, None])).sum(axis=1), np.zeros(N))
print(f"At the operating point, the machines are up to {np.degrees(abs(rest).max()):.0f}° from G1.")

plant = loopcert.Plant.on_graph(
    b,
    ["angle", "frequency"],
    ["u"],
    link={"flow": "weight * (sin(angle_j - angle_i + (rest_j - rest_i)) - sin(rest_j - rest_i))"},
    define={"surplus": "(flow - tie * (sin(angle + rest) - sin(rest))) / rating + u"},
    derivative={"angle": "2 * pi * frequency", "frequency": "(f0 * surplus - D * frequency) / (2 * H)"},
    method="flow",
    dt=DT,
    parameters={"f0": f0, "D": DAMPING},
    node_parameters={"rest": rest, "tie": tie, "rating": rating, "H": [machine["H"] for machine in machines[1:]]},
)
plant = replace(plant, node_names=names[1 : N + 1])

S = np.zeros((N, N))
np.put_along_axis(S, np.argsort(-b, axis=1)[:, :NEIGHBOURS], 1 / NEIGHBOURS, axis=1)
droop = loopcert.GRNN(S, np.zeros((2, 2)), [[0, 1], [1, 0]], np.zeros((2, 2)), [[-0.05], [0]])

settings = loopcert.Settings(
    epochs=30, horizon=30, batch=40, decay_epochs=30, learning_rate=0.02, initial_std=0.1, noise=0.002
)
run = loopcert.train(loopcert.Loop(plant, droop), settings, out="grid", resume=True)
print(f"loss {run.epochs[0]['train_loss']:.3f} at first and {run.epochs[-1]['train_loss']:.3f} at last")
print(loopcert.check_run("grid").reason)
loopcert.report(run, "grid/report.html")
result = loopcert.certify(run.loop, engine="riccati")
print(result.reason)
