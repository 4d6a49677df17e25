"""Frequency control of the IEEE 39-bus grid by swing equations: train, gate, certify and report. Writes grid/.

    dδ/dt = 2π f_0 Δf,    2H dΔf/dt = u - D Δf - L δ    (per unit; the states are δ in rad and Δf in Hz)

From the `tops` package (pip install tops; MIT licence): the reactances of lines, transformers and machines, and the
inertias H. Assumed: no losses, voltages of 1 and small angles, constant loads, the damping D, and a fast source of
power u at each generator, such as a battery.

Turning all angles together changes no flow, so L has a zero eigenvalue and no frequency control can bring that mode
to rest. G1 stands for the neighbouring grid and has most of the inertia; it is taken as an infinite bus, and angles
are measured from it. The guarantee is thus that nine machines return to step with G1, and says nothing of G1's drift.
It is about this linear model: the region reaches angles at which a real grid is far from linear.
"""

from dataclasses import replace

import numpy as np
from tops.ps_models import ieee39

import loopcert

DAMPING, DT, NEIGHBOURS = (
    2.0,
    0.05,
    2,
)  # Assumed: per unit of a machine's rating, seconds, and machines that each hears.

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
L = whole[:N, :N] - whole[:N, N:] @ np.linalg.solve(whole[N:, N:], whole[N:, :N])  # Kron reduction to the machines.
print(f"The free rotation: L times equal angles is {abs(L.sum(axis=1)).max():.0e}.")

L, rating, N = L[1:, 1:], rating[1:], N - 1
inertia = 2 * np.array([machine["H"] for machine in machines[1:]])
A = np.kron(np.eye(N), [[0, 2 * np.pi], [0, 0]]) - np.kron(np.diag(DAMPING / inertia), [[0, 0], [0, 1]])
A -= np.kron(f0 * L / (inertia * rating)[:, None], [[0, 0], [1, 0]])
plant = loopcert.Plant.from_continuous(A, np.kron(np.diag(f0 / inertia), [[0], [1]]), dt=DT, nodes=N)
states = [f"{name} {state}" for name in names[1 : N + 1] for state in ("angle (rad)", "frequency (Hz)")]
plant = replace(plant, node_names=names[1 : N + 1], state_names=states)

S = np.zeros((N, N))
np.put_along_axis(S, np.argsort(L, axis=1)[:, :NEIGHBOURS], 1 / NEIGHBOURS, axis=1)
droop = loopcert.GRNN(S, np.zeros((2, 2)), [[0, 1], [1, 0]], np.zeros((2, 2)), [[-0.05], [0]])

settings = loopcert.Settings(
    epochs=60, horizon=30, batch=40, decay_epochs=60, learning_rate=0.02, initial_std=0.1, noise=0.002
)
run = loopcert.train(loopcert.Loop(plant, droop), settings, out="grid", resume=True)
print(f"loss {run.epochs[0]['train_loss']:.3f} at first and {run.epochs[-1]['train_loss']:.3f} at last")
print(loopcert.check_run("grid").reason)
loopcert.report(run, "grid/report.html")
print(loopcert.certify(run.loop, engine="riccati").reason)
